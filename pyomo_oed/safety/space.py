"""A space of safe runs: solve, test the design's runs under all draws, narrow the space, and repeat.

The narrowed space always holds all safe runs, as far as the draws can tell. So the engine's bound on it is a bound on
all safe designs, and a design whose own runs pass the test is the answer.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Array
from ..candidates.space import DesignSpace
from ..criteria.basis import Basis
from ..criteria.minorant import Minorant
from ..criteria.objective import Objective
from ..criteria.stack import LeafStack
from ..design.design import Design
from ..design.options import Options
from ..design.solver import DesignSolver, SeparateOptima
from ..design.termination import Shortfall, Termination
from ..errors import InfeasibleError, InputError, ModelError, OEDError, UnidentifiableError
from ..sweep.sensitivity_table import SensitivityTable
from .acceptance import Acceptance
from .region import Narrowing, SafeRegion
from .safest import no_safe_run_error, safest_run

_Answer = TypeVar("_Answer", Design[pd.DataFrame], SeparateOptima | None)

#: On a Box, the rounds end with an error after this many. On a table each removes a candidate, so they end anyway.
_MOST_ROUNDS_ON_A_BOX = 40
#: Of the support points of all scenarios' own optima on a Box, this many are tested. They all differ, but lie close.
_TESTED_ON_A_BOX = 12
_SAMPLES_TOGETHER = Shortfall(
    Termination.STALLED,
    "the samples of the best runs are safe one by one but not together, and safer ones were taken in their place",
)


class NarrowingSpace(DesignSpace):
    """The loop, for a space that learns which of its runs are unsafe."""

    def __init__(self, whole: DesignSpace, parameters: Sequence[str], accuracy: float) -> None:
        """`accuracy` is the relative error of the sensitivities to the `parameters`."""
        self.is_exhaustive = whole.is_exhaustive
        self.whole = whole
        self._parameters = parameters
        self._accuracy = accuracy

    @property
    @abstractmethod
    def has_relaxation(self) -> bool:
        """Whether the `current` space may lack runs that are clearly safe, so that bounds must rest on `relaxed`."""

    @abstractmethod
    def current(self) -> DesignSpace:
        """Return the space without the runs that are known to be unsafe, or raise an error if none is left."""

    @abstractmethod
    def relaxed(self) -> DesignSpace:
        """Return a space that has all runs which are clearly safe."""

    @abstractmethod
    def narrowing(self) -> Any:
        """Return what is known so far of the safe runs, as `Experiments.narrowed` takes it."""

    @abstractmethod
    def learn(self, support: pd.DataFrame, is_many_optima: bool, round_number: int) -> bool:
        """Test the runs of a design or of many, and return whether that has changed the space."""

    @property
    def sensitivities(self) -> SensitivityTable:  # type: ignore[override]
        return self.current().sensitivities

    def root(self, scenario: int) -> Array:
        """Return that of the whole space, so that a criterion stays the same from round to round."""
        return self.whole.root(scenario)

    def highest_sensitivity(self, minorant: Minorant) -> float:
        return self.current().highest_sensitivity(minorant)

    def count_schedules(self) -> list[float] | None:
        return self.current().count_schedules()

    def approximate(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return _SafeSolver(self, _itself).approximate(objective, options)

    def exact(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        return _SafeSolver(self, _itself).exact(objective, options)

    def separate_optima(self, stack: LeafStack, mean: Objective, options: Options) -> SeparateOptima | None:
        return _SafeSolver(self, _itself).separate_optima(stack, mean, options)

    def affords_optimum(self, runs: int) -> bool:
        return self.whole.affords_optimum(runs)

    def with_free_runs(self) -> DesignSolver:
        return _SafeSolver(self, _with_free_runs)

    def for_plans(self) -> DesignSolver:
        return _SafeSolver(self, _for_plans)

    def until_safe(self, solve: Callable[[DesignSpace], _Answer], objective: Objective) -> _Answer:
        """Return the first answer of `solve` whose runs are all safe."""
        for round_number in count(1):
            space = self.current()
            try:
                if space is not self.whole:
                    self._require_estimable(space, objective)
                answer = solve(space)
            except (InputError, UnidentifiableError) as error:
                if space is not self.whole:
                    error.args = (f"{error} Only the runs that are safe enough count, so a lower Safety may help too.",)
                raise
            if answer is None or not self.learn(answer.support, isinstance(answer, SeparateOptima), round_number):
                return answer
            if not self.is_exhaustive and round_number >= _MOST_ROUNDS_ON_A_BOX:
                break
        raise OEDError(
            f"After {_MOST_ROUNDS_ON_A_BOX} searches of the Box, the best runs that were found are still not safe "
            "enough. The safe runs may form an irregular region. Use a Grid, which does not depend on its shape."
        )

    def _require_estimable(self, space: DesignSpace, objective: Objective) -> None:
        """Raise an UnidentifiableError if only unsafe runs can estimate what the criterion asks for."""
        leaves = objective.leaves()
        scenario = leaves[0].scenario
        root = space.root(scenario)
        basis = Basis(root, self._accuracy)
        rows = np.zeros((1, scenario + 1, *root.shape))
        rows[0, scenario] = root @ basis.forward @ basis.backward
        if all(np.isfinite(leaf.value(rows, np.ones(1))) for leaf in leaves if leaf.scenario == scenario):
            return
        names = self._parameters
        raise UnidentifiableError(
            f"No design on the {space.sensitivities.count:,} candidate(s) that are left can estimate what the "
            "criterion asks for. Add mild runs to the space, or give the problem a prior=, with which the first runs "
            "need not estimate everything.",
            [name for name, obstacles in zip(names, basis.obstacles(np.eye(root.shape[1]))) if obstacles.any()],
        )


class SafeSpace(NarrowingSpace):
    """Any space of one model, with only its safe runs."""

    def __init__(
        self,
        whole: DesignSpace,
        narrowed: Callable[[Narrowing], DesignSpace],
        acceptance: Acceptance,
        region: SafeRegion,
    ) -> None:
        """`narrowed` builds a part of the `whole` space."""
        model = acceptance.hazards.premises.model
        super().__init__(whole, model.parameters.names, model.accuracy.error)
        self.acceptance = acceptance
        self.region = region
        self._narrowed = narrowed
        self._current = whole
        self._version = 0

    @property
    def has_relaxation(self) -> bool:
        return self.region.has_relaxation

    def narrowing(self) -> Narrowing:
        return self.region.narrowing(self.whole.sensitivities)

    def relaxed(self) -> DesignSpace:
        return self._narrowed(self.region.relaxation(self.whole.sensitivities))

    def current(self) -> DesignSpace:
        while self._version != self.region.version:
            try:
                self._current = self._narrowed(self.narrowing())
                self._version = self.region.version
            except (InputError, ModelError):
                # The whole space was built without an error, so what this one lacks is a safe run.
                acceptance = self.acceptance
                safest = safest_run(acceptance, self.whole.sensitivities)
                is_safe = acceptance.rejection(acceptance.try_first(safest)) is None
                if not (is_safe and self.region.readmit(safest)):
                    raise no_safe_run_error(acceptance, safest, self.is_exhaustive) from None
        return self._current

    def learn(self, support: pd.DataFrame, is_many_optima: bool, round_number: int) -> bool:
        if is_many_optima and not self.is_exhaustive:
            support = support.iloc[:: max(1, len(support) // _TESTED_ON_A_BOX)]
        return self.region.learn(self.acceptance.hazards.runs_of(support), round_number)


def _itself(space: DesignSpace) -> DesignSolver:
    return space


def _with_free_runs(space: DesignSpace) -> DesignSolver:
    return space.with_free_runs()


def _for_plans(space: DesignSpace) -> DesignSolver:
    return space.for_plans()


class _SafeSolver(DesignSolver):
    """Puts each call to one of the solvers of the narrowed space, until the answer is safe."""

    def __init__(self, space: NarrowingSpace, solver_of: Callable[[DesignSpace], DesignSolver]) -> None:
        self._space = space
        self._solver_of = solver_of
        self.is_exhaustive = space.is_exhaustive

    def affords_optimum(self, runs: int) -> bool:
        return self._solver_of(self._space.whole).affords_optimum(runs)

    def approximate(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        solve = partial(self._approximate, objective, options)
        design = self._with_true_bound(self._space.until_safe(solve, objective), solve)
        if self._space.has_relaxation and design.gap > options.allowed_gap(objective, design):
            return design.with_shortfall(design.proof.shortfall or _SAMPLES_TOGETHER)
        return design

    def exact(self, objective: Objective, options: Options) -> Design[pd.DataFrame]:
        if self.is_exhaustive:
            # A plan's bound is that of the optimal weights, and is tight only if those are safe too.
            with suppress(InfeasibleError):  # The plan's own error will say more.
                self._space.until_safe(partial(self._approximate, objective, options), objective)

        def solve(space: DesignSpace) -> Design[pd.DataFrame]:
            return self._solver_of(space).exact(objective, options)

        return self._with_true_bound(self._space.until_safe(solve, objective), solve)

    def separate_optima(self, stack: LeafStack, mean: Objective, options: Options) -> SeparateOptima | None:
        def solve(space: DesignSpace) -> SeparateOptima | None:
            return self._solver_of(space).separate_optima(stack, mean, options)

        optima = self._space.until_safe(solve, mean)
        return None if self._space.has_relaxation else optima

    def _approximate(self, objective: Objective, options: Options, space: DesignSpace) -> Design[pd.DataFrame]:
        return self._solver_of(space).approximate(objective, options)

    def _with_true_bound(
        self, design: Design[pd.DataFrame], solve: Callable[[DesignSpace], Design[pd.DataFrame]]
    ) -> Design[pd.DataFrame]:
        """Return the design with a bound that also holds for any safe runs which the narrowed space lacks."""
        if not self._space.has_relaxation:
            return design
        return design.with_bound(min(design.proof.bound, solve(self._space.relaxed()).proof.bound))
