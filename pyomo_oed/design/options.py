"""The options of one call of `solve` or `exact`, checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import pandas as pd

from ..criteria.base import Criterion
from ..criteria.names import as_criterion
from ..criteria.objective import Objective
from ..errors import InputError, real_number, whole_number
from ..spaces.budget import Budget, as_budgets
from .approximate.adaptive import AdaptiveDiscretization
from .approximate.vertex_direction import VertexDirection
from .design import Design, Support
from .termination import Deadline

#: The default stopping rule. A design that meets it counts as optimal.
DEFAULT_EFFICIENCY = 0.999999
#: The algorithm for the subproblems that the user has not asked for by name. On those, Ipopt only costs time.
QUICK_ALGORITHM = AdaptiveDiscretization(solver="newton")
#: Despite a time limit, the weights that a plan is rounded from reach this efficiency, which takes a few scans.
_USEFUL_EFFICIENCY = 0.5
#: A subproblem's share of the gap at that efficiency is at least this, so that it too can be cut short.
_LEAST_SHARE_IN_HASTE = 0.1

Algorithm: TypeAlias = AdaptiveDiscretization | VertexDirection
#: What the user gives as `at_least`: pairs of a criterion and an efficiency, or a dict of the same.
AtLeast: TypeAlias = Iterable[tuple[str | Criterion, float]] | Mapping[str | Criterion, float]


class LeastEfficiency(NamedTuple):
    """A further criterion, with the efficiency that it must keep."""

    criterion: Criterion
    efficiency: float


@dataclass(frozen=True)
class Options:
    """What one call asks for. `DesignProblem.solve` and `DesignProblem.exact` describe the fields."""

    efficiency: float = DEFAULT_EFFICIENCY
    eps: float | None = None
    algorithm: Algorithm = QUICK_ALGORITHM
    initial: pd.DataFrame | None = None
    budgets: tuple[Budget, ...] = ()
    max_weight: float | None = None
    #: The number of new runs, where it is known.
    runs: int | None = None
    max_repeats: int | None = None
    deadline: Deadline = field(default_factory=Deadline)
    #: The seed of all random choices in the search for an exact design.
    seed: int = 0
    #: The solvers do not read this. It reaches them as part of the objective.
    at_least: tuple[LeastEfficiency, ...] = ()
    #: Whether the candidates are one part of a union. They then need not meet the limits, or fill a design, alone.
    is_part: bool = False

    def __post_init__(self) -> None:
        if not 0 < real_number(self.efficiency, "efficiency") <= 1:
            raise InputError(f"efficiency is a fraction above 0 and at most 1, such as 0.999, not {self.efficiency}.")
        if self.eps is not None and real_number(self.eps, "eps") < 0:
            raise InputError(f"eps must not be negative, but is {self.eps}.")
        if self.max_weight is not None and not 0 < real_number(self.max_weight, "max_weight") <= 1:
            raise InputError(f"max_weight is a share above 0 and at most 1, not {self.max_weight}.")
        if not isinstance(self.algorithm, Algorithm):
            raise InputError(
                f"algorithm= takes AdaptiveDiscretization(...) or VertexDirection(...), not {self.algorithm!r}."
            )

    @property
    def most_repeats(self) -> int:
        """The most runs that a plan may have at one point."""
        runs = self.runs or 1
        return min(self.max_repeats or runs, runs)

    def allowed_gap(self, objective: Objective, design: Design[Support]) -> float:
        """Return ε, the gap that the stopping rule allows this design."""
        if self.eps is not None:
            return self.eps
        return objective.gap_for(design.rows, design.weights, self.efficiency)

    def tightened(self, factor: float) -> Options:
        """Return the same options with `factor` times the allowed gap."""
        eps = None if self.eps is None else self.eps * factor
        least_efficiency = self.deadline.least_efficiency ** max(factor, _LEAST_SHARE_IN_HASTE)
        deadline = replace(self.deadline, least_efficiency=least_efficiency)
        return replace(self, efficiency=self.efficiency**factor, eps=eps, deadline=deadline)


def plan_options(
    runs: int | None,
    budgets: Iterable[Budget],
    max_repeats: int | None,
    time_limit: float | None = None,
    seed: int = 0,
    at_least: AtLeast | None = (),
) -> Options:
    """Check the arguments of `exact`, and start its clock."""
    repeats = None if max_repeats is None else whole_number(max_repeats, "max_repeats")
    budgets = as_budgets(budgets)
    if runs is None and all(budget.total is None for budget in budgets):
        raise InputError(
            "exact(None) chooses the number of runs for a total budget. Give one, as in "
            'budgets=[Budget("cost", total=9000)], or give the number of runs.'
        )
    return Options(
        budgets=budgets,
        runs=None if runs is None else whole_number(runs, "runs"),
        max_repeats=repeats,
        deadline=_deadline(time_limit),
        seed=_checked_seed(seed),
        at_least=as_least_efficiencies(at_least),
    )


def as_least_efficiencies(at_least: AtLeast | None) -> tuple[LeastEfficiency, ...]:
    """Check the argument `at_least`."""
    if at_least is None:
        return ()
    pairs = at_least.items() if isinstance(at_least, Mapping) else at_least
    malformed = InputError(
        f'at_least= takes a list of criteria, each with its least efficiency, as in [("D", 0.9)], not {at_least!r}.'
    )
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise malformed
    checked = []
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise malformed
        criterion = as_criterion(pair[0])
        efficiency = real_number(pair[1], f"The efficiency of {criterion} in at_least=")
        if not 0 < efficiency <= 1:
            raise InputError(
                f"An efficiency in at_least= is a fraction above 0 and at most 1, such as 0.9, not {pair[1]}."
            )
        checked.append(LeastEfficiency(criterion, efficiency))
    return tuple(checked)


def _deadline(time_limit: float | None) -> Deadline:
    if time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf):
        return Deadline()
    seconds = real_number(time_limit, "time_limit")
    if seconds < 0:
        raise InputError(f"time_limit is a number of seconds and cannot be negative, as {time_limit!r} is.")
    return Deadline(seconds, _USEFUL_EFFICIENCY)


def _checked_seed(seed: int) -> int:
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
    return int(seed)
