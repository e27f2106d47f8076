"""What a call with a `Goal` has besides its design: a choice among designs that tie, and the facts for the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from ..arrays import compress_rows, stack_weighted
from ..criteria.base import Criterion
from ..criteria.goal import TIE, Goal, GoalLeaf, TieBreak, targets_of, tie_breaking
from ..design.design import Design
from ..design.options import Options
from ..plant.targets import GoalTargets
from ..results.goal import LARGEST_RATIO, GoalFacts, RunRoots, fewest_new_runs, ratio_curves
from ..results.record import Facts
from ..safety.space import NarrowingSpace
from .optimisation import Optimisation

#: The best proportions are solved to this efficiency, since their number of runs is given only roughly.
_FORECAST_EFFICIENCY = 0.98
#: They are sought only for a plan that has at most this share of its runs needed. A larger one has nearly the same.
_SMALL_PLAN = 0.5
#: Their number of runs is worth a sentence if it is at most this share of that in the plan's own proportions.
_WORTH_TELLING = 0.9
#: They depend on the number of runs, and that on them. The two are found in turn, at most so often.
_MOST_FORECASTS = 4
#: Where no number of runs in some proportions would do, those for so many times the runs are tried.
_GROWTH = 30

#: Whether the results that this thread makes are for a reader.
_is_forecast_wanted: ContextVar[bool] = ContextVar("is_forecast_wanted", default=True)

#: Puts the same call for another criterion.
Solve = Callable[[Criterion], tuple[Optimisation, Design[pd.DataFrame]]]


def break_ties(call: Optimisation, design: Design[pd.DataFrame], solve: Solve) -> Design[pd.DataFrame]:
    """Return a design that is as good for the call's Goal, and does not waste its runs.

    If the runs cannot lower the largest ratio, the criterion is the same whatever they do for the other targets. That
    happens where no run can improve a target, or where two tie and a single run can serve only one. The call's proof
    bounds every design, and so holds for the one that is chosen here.
    """
    goal = call.criterion
    if not isinstance(goal, Goal):
        return design
    leaves = _goal_leaves(call)
    for tie_break in TieBreak:
        if not any(leaf.is_stalled(design.rows, design.weights) for leaf in leaves):
            break
        improvable = np.concatenate([leaf.improvable() for leaf in leaves])
        if not improvable.any():
            break
        if tie_break is TieBreak.IMPROVABLE and improvable.all():
            continue
        other_call, other = solve(tie_breaking(goal, tie_break))
        value = call.objective.value(other.rows, other.weights)
        allowance = abs(call.objective.gap_for(design.rows, design.weights, 1 - TIE))
        if value <= call.objective.value(design.rows, design.weights) + allowance:
            design = replace(other, value=value, proof=replace(design.proof, starts=other.proof.starts))
            call.runs = other_call.runs
            leaves = _goal_leaves(other_call)
    return design


def _goal_leaves(call: Optimisation) -> list[GoalLeaf]:
    return [leaf for leaf in call.objective.leaves() if isinstance(leaf, GoalLeaf)]


def run_roots(call: Optimisation, design: Design[pd.DataFrame]) -> RunRoots | None:
    """Return the nominal information of the earlier runs apart from the design's, if there are earlier runs."""
    if call.earlier is None:
        return None
    size = call.thetas.shape[1]
    earlier = np.sqrt(call.previous_runs) * call.earlier.root(0)
    new = stack_weighted(design.rows[:, 0], call.shares(design))
    return RunRoots(compress_rows(earlier[:, :size]), compress_rows(new[:, :size]))


def with_goal(facts: Facts, call: Optimisation, design: Design[pd.DataFrame], roots: RunRoots | None) -> Facts:
    """Return the facts with those of the call's Goal, if it has one. `roots` are those of `run_roots`."""
    targets = _nominal_targets(call)
    if targets is None:
        return facts
    root = np.array(facts.root)
    of_design = roots or RunRoots(root[:0], root)
    curves = ratio_curves(targets, facts, of_design)
    ratios = curves.at(facts.runs or 1)
    deciding = int(ratios.argmax())
    of_space = of_design._replace(new=call.space.root(0)[:, : root.shape[1]])
    floors = np.minimum(ratio_curves(targets, facts, of_space).floors(), curves.floors())
    is_beyond_reach = floors.max() > LARGEST_RATIO
    goal = GoalFacts(
        target=targets.label(deciding),
        error=float(np.sqrt(ratios[deciding]) * targets.allowed[deciding]),
        allowed=float(targets.allowed[deciding]),
        unit=targets.units.get(targets.name(deciding), ""),
        new_runs=fewest_new_runs(curves),
        beyond_reach=targets.label(int(floors.argmax())) if is_beyond_reach else None,
        least_multiple=float(np.sqrt(floors.max())) if is_beyond_reach else None,
        scenario_share=_scenario_share(call, design),
        roots=None if roots is None else [part.tolist() for part in roots],
    )
    return replace(facts, goal=asdict(goal))


@contextmanager
def without_forecast() -> Iterator[None]:
    """Spare the solves of `runs_in_best_proportions`, for results whose notes nobody reads."""
    token = _is_forecast_wanted.set(False)
    try:
        yield
    finally:
        _is_forecast_wanted.reset(token)


def runs_in_best_proportions(facts: Facts, call: Optimisation, roots: RunRoots | None) -> int | None:
    """Return about how many new runs would meet the Goal if they were planned together, where that is far fewer.

    A few runs serve only the target that decides now, and so repeating them may take very long, or never do.
    """
    if facts.goal is None or facts.runs is None or not _is_forecast_wanted.get() or not _can_forecast(call):
        return None
    goal = GoalFacts(**facts.goal)
    repeated = goal.new_runs or math.inf
    if goal.is_met or goal.beyond_reach is not None or goal.is_absurd(facts.runs):
        return None
    if facts.runs > _SMALL_PLAN * repeated:
        return None
    targets = _goal_leaves(call)[0].goal
    earlier = np.array(facts.root)[:0] if roots is None else roots.earlier
    fewest = math.inf
    runs = goal.new_runs or _GROWTH * facts.all_runs
    for _ in range(_MOST_FORECASTS):
        options = Options(_FORECAST_EFFICIENCY, budgets=call.asked.budgets, runs=runs, deadline=call.asked.deadline)
        best = call.approximate_for(options)
        new = compress_rows(stack_weighted(best.rows[:, 0], best.weights))
        needed = fewest_new_runs(ratio_curves(targets, facts, RunRoots(earlier, new)))
        fewest = min(fewest, needed or math.inf)
        if not (facts.previous_runs or call.prior) or (needed and _WORTH_TELLING * runs <= needed <= runs):
            break
        runs = needed or _GROWTH * runs
    return int(fewest) if fewest < _WORTH_TELLING * repeated else None


def _can_forecast(call: Optimisation) -> bool:
    """Say whether the call's Goal can be solved for more runs under the same rules, and at little cost."""
    asked = call.asked
    if not isinstance(call.criterion, Goal) or call.robustness is not None or asked.at_least:
        return False
    if asked.max_repeats or asked.max_weight or any(budget.total is not None for budget in asked.budgets):
        return False
    is_listed = call.space.is_exhaustive and not isinstance(call.space, NarrowingSpace)
    has_choices = call.experiments.has_choices_within_runs or call.experiments.blocks is not None
    return is_listed and not has_choices and not asked.deadline.has_passed


def _nominal_targets(call: Optimisation) -> GoalTargets | None:
    """Return the targets of the call's criterion if that is a Goal, or else of the first Goal in ``at_least``."""
    criteria = [call.criterion, *(least.criterion for least in call.asked.at_least)]
    goal = next((criterion for criterion in criteria if isinstance(criterion, Goal)), None)
    if goal is None:
        return None
    if goal is call.criterion and call.robustness is None:
        return _goal_leaves(call)[0].goal
    lab = call.laboratory(0)
    return targets_of(goal, lab.parameters, lab.theta, lab.predictions)


def _scenario_share(call: Optimisation, design: Design[pd.DataFrame]) -> float | None:
    """Return the probability of the scenarios in which a robust design for a Goal meets it."""
    if call.robustness is None or call.runs is None or not isinstance(call.criterion, Goal):
        return None
    leaves = sorted(_goal_leaves(call), key=lambda leaf: leaf.scenario)
    ratios = np.array([leaf.value(design.rows, design.weights, call.runs_of_objective) for leaf in leaves])
    return min(float(call.robustness.probabilities @ (ratios <= LARGEST_RATIO)), 1.0)
