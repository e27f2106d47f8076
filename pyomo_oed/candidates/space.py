"""What a problem keeps of its space between calls."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..criteria.minorant import Minorant
from ..design.candidate_set import CandidateSet
from ..design.number_of_runs import FreeRuns
from ..design.options import Options
from ..design.solver import DesignSolver, DirectSolver
from ..sweep.sensitivity_table import SensitivityTable


class Offering(NamedTuple):
    """The candidates that a space adds to a union, with one choice of the sensors that cost something to install."""

    #: Makes them under the budgets that are left. It is None if no run can be made without other sensors.
    make_set: Callable[[Options], CandidateSet] | None
    #: What the installing costs under each budget.
    payments: Array


class DesignSpace(DesignSolver):
    """The experiments to choose from, with their sensitivities, on which any number of calls can be made."""

    #: Those of all candidates, or of the first samples of a Box.
    sensitivities: SensitivityTable

    @property
    def block_size(self) -> int | None:
        """The number of runs in a full block, or None if runs are made one by one."""
        return None

    def offerings(self, options: Options) -> Iterator[Offering]:
        """Yield the ways in which this space can be a part of a union. The weights of all count single runs."""
        assert isinstance(self, DirectSolver)
        yield Offering(self.candidates, np.zeros(len(options.budgets)))

    def root(self, scenario: int) -> Array:
        """Return rows R with RᵀR a typical experiment's information, which sets the basis of the criteria."""
        return self.sensitivities.root(scenario)

    def with_free_runs(self) -> DesignSolver:
        """Return a solver that chooses the number of runs too."""
        return FreeRuns(self)

    def for_plans(self) -> DesignSolver:
        """Return a solver whose approximate designs bound all plans of the options' number of runs."""
        return self

    def highest_sensitivity(self, minorant: Minorant) -> float:
        """Return the maximum of a sensitivity function over all experiments, or NaN if only a search could tell."""
        return np.nan

    def count_schedules(self) -> list[float] | None:
        """Return the number of runs with their schedules, and of those with the most samples, if they are finite.

        The second is zero where it would not be telling. A space without sampling has neither.
        """
        return None
