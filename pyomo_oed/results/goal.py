"""What a design does for a `Goal`: whether it meets it, which target decides, and how many runs would do.

Earlier runs and a prior are in hand, and count once. Only the new runs are scaled, in the design's proportions.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..console import printable_units
from ..criteria.goal import Goal, targets_of
from ..criteria.growth import VarianceCurves
from ..design.fewest_runs import least_sufficient
from ..errors import InputError, UnidentifiableError, warn
from ..models.parameters import Parameters
from ..plant.predictions import Points, Predictions
from ..plant.targets import GoalTargets
from .record import Facts, Record, facts_of, sensitivity_of
from .whole_blocks import up_to_whole_blocks

#: A goal is met up to this ratio, since the error of finite differences must not add a run to a whole number.
LARGEST_RATIO = 1 + 1e-9
#: If even this many runs are too few, none suffice. Beyond it, rounding errors could pass for information.
_MOST_RUNS = 10**12
#: A goal that takes more runs than this, which no laboratory makes, has probably been given in the wrong units.
_ABSURD_RUNS = 10**9


class RunRoots(NamedTuple):
    """Rows whose Gram matrices are the information of all earlier runs, and that of the mean new run."""

    earlier: Array
    new: Array


@dataclass(frozen=True)
class GoalFacts:
    """What a result keeps of its Goal, at the nominal parameters. The names are those of the saved format."""

    #: The label of the target with the largest ratio.
    target: str
    #: Its standard error after all runs, or after one run of a design that has shares only.
    error: float
    allowed: float
    #: The unit of both, or "".
    unit: str
    #: The fewest new runs in the design's proportions that meet the goal, or None if no number does.
    new_runs: int | None
    #: A target that no number of any runs in the space can bring to its allowed error, if there is one.
    beyond_reach: str | None
    #: The standard error that this target would keep, as a multiple of the allowed one.
    least_multiple: float | None
    #: For a robust design of a given number of runs, the share of the scenarios in which it meets the goal.
    scenario_share: float | None
    #: The `RunRoots`, if there are earlier runs. They let a loaded result count the runs for another goal.
    roots: list[list[list[float]]] | None

    @property
    def ratio(self) -> float:
        """The largest ratio of a variance to the square of its allowed error."""
        return (self.error / self.allowed) ** 2

    @property
    def is_met(self) -> bool:
        return self.ratio <= LARGEST_RATIO

    def is_absurd(self, runs: int) -> bool:
        """Say whether the goal is out of all proportion to a design of so many new `runs`.

        No variance falls faster than the inverse of their number.
        """
        return _ABSURD_RUNS < self.ratio * runs < np.inf


def goal_facts_of(record: Record) -> GoalFacts | None:
    """Return the facts of the Goal that was the result's criterion, or else the first among its ``at_least``."""
    fields = facts_of(record).goal
    return None if fields is None else GoalFacts(**fields)


def ratio_curves(targets: GoalTargets, facts: Facts, roots: RunRoots) -> VarianceCurves:
    """Return the targets' ratios as functions of the number of new runs."""
    in_hand = roots.earlier if facts.prior_root is None else np.vstack([roots.earlier, facts.prior_root])
    return VarianceCurves(targets.scaled_gradients, in_hand, roots.new, facts.accuracy)


def fewest_new_runs(curves: VarianceCurves) -> int | None:
    """Return the least number of new runs after which all ratios are met, or None if there is none."""
    if curves.floors().max() > LARGEST_RATIO:
        return None
    return least_sufficient(lambda runs: bool(curves.at(runs).max() <= LARGEST_RATIO), fewest=0, most=_MOST_RUNS)


def runs_for_goal(record: Record, goal: Goal | None) -> int:
    """Return the answer of `Result.runs_needed` for a goal, or for the result's own."""
    if goal is None:
        own = goal_facts_of(record)
        if own is None:
            raise InputError(
                'Say what is needed, as in runs_needed(0.05) for 5 % or runs_needed(Goal({"k": 0.001})). Only a design '
                "that was made for a Goal has one of its own."
            )
        new_runs = own.new_runs
        target = own.beyond_reach or own.target
    else:
        targets = _targets(record, goal)
        curves = ratio_curves(targets, facts_of(record), _roots(record))
        new_runs = fewest_new_runs(curves)
        target = targets.label(int(curves.floors().argmax()))
    if new_runs is None:
        raise UnidentifiableError(
            f"However many runs are made in these proportions, {target} will not be as precise as the goal asks. Plan "
            "more runs for the goal, so that they differ; the summary says whether any can reach it.",
            [target] if target in record.information.index else [],
        )
    return up_to_whole_blocks(record, facts_of(record).previous_runs + new_runs)


def _targets(record: Record, goal: Goal) -> GoalTargets:
    """Return the goal's targets at the result's nominal parameters."""
    facts = facts_of(record)
    names = list(record.information.index)
    nominal = np.array(facts.nominal)
    lab = Parameters(names, nominal, facts.relative, {name: facts.units[name] for name in names if name in facts.units})

    def own_predictions(points: Points, what: str) -> Predictions:
        function = sensitivity_of(record)
        if function is None or function.predictions is None:
            raise InputError(
                "A result that was loaded or unpickled has no model to predict with. Give the Goal model=."
            )
        return function.predictions(points, what)

    targets = targets_of(goal, lab, nominal, own_predictions)
    if targets.predictions is not None:
        if targets.predictions.mismatch is not None:
            warn(f"This number of runs may be wrong: {targets.predictions.mismatch}.")
        if targets.predictions.warning is not None:
            warn(targets.predictions.warning)
    return targets


def _roots(record: Record) -> RunRoots:
    """Return the information of the earlier runs apart from that of the new ones."""
    facts = facts_of(record)
    if not facts.previous_runs:
        root = np.array(facts.root)
        return RunRoots(root[:0], root)
    function = sensitivity_of(record)
    if function is not None and function.roots is not None:
        return RunRoots(*function.roots)
    own = goal_facts_of(record)
    if own is None or own.roots is None:
        raise InputError(
            "A result that was loaded or unpickled cannot tell its earlier runs from the new ones, unless it was made "
            "for a Goal. Use problem.evaluate(result, goal, previous=...).runs_needed()."
        )
    return RunRoots(*map(np.array, own.roots))


def goal_sentences(record: Record) -> list[str]:
    """Return the summary's notes on the goal, if the result has one."""
    goal = goal_facts_of(record)
    if goal is None:
        return []
    notes = [f"{_standing(goal, record)} {_outlook(goal, record)}"]
    if goal.scenario_share is not None:
        notes.append(f"It is met in {100 * goal.scenario_share:.3g} % of the scenarios.")
    return notes


def _standing(goal: GoalFacts, record: Record) -> str:
    """Return the sentences that say whether the goal is met, and which target decides."""
    where = "" if record.scenario_efficiency is None else " at the nominal parameters"
    if facts_of(record).runs is None:
        return f"The goal{where} is decided by {goal.target}."
    if np.isinf(goal.error):
        return f"The goal is not met{where}: these runs cannot estimate {goal.target}."
    digits = 3
    while not goal.is_met and f"{goal.error:.{digits}g}" == f"{goal.allowed:.{digits}g}":
        digits += 1
    unit = f" {printable_units(goal.unit)}" if goal.unit else ""
    return (
        f"The goal is {'met' if goal.is_met else 'not met'}{where}: {goal.target} decides, with a standard error of "
        f"{goal.error:.{digits}g}{unit} where {goal.allowed:.{digits}g} is allowed."
    )


def _outlook(goal: GoalFacts, record: Record) -> str:
    """Return the sentences that say how many runs would do."""
    earlier = facts_of(record).previous_runs
    if goal.beyond_reach is not None:
        return (
            f"No runs in this space can meet it: the error of {goal.beyond_reach} stays at {goal.least_multiple:.3g} "
            "times the allowed one or more. Measure another output, widen the space, or ask less of that target."
        )
    if goal.new_runs is None and goal.is_absurd(facts_of(record).runs or 1):
        return "A billion runs like these would not do. Check the units of the allowed error."
    if goal.new_runs is None:
        return "No number of runs like these would do. Plan more at once, so that they differ."
    if not goal.new_runs:
        return "What is known already meets it, without any new run."
    total = up_to_whole_blocks(record, earlier + goal.new_runs)
    new = total - earlier
    runs = f"{new:,} new" if earlier else f"{new:,}"
    in_all = f", {total:,} in all" if earlier else ""
    return f"In these proportions, {runs} run{'' if new == 1 else 's'} would do{in_all}.{beyond_the_rules(record, new)}"


def beyond_the_rules(record: Record, new_runs: int) -> str:
    """Return a sentence to append, if so many runs in the plan's proportions repeat one more often than is allowed."""
    facts = facts_of(record)
    most_repeats = (facts.asked or {}).get("max_repeats")
    if not most_repeats or not facts.runs or facts.blocks or facts.rigs or "runs" not in record.design:
        return ""
    if new_runs * record.design["runs"].max() <= most_repeats * facts.runs:
        return ""
    return " That takes more repeats of a run than were allowed."


def best_proportions_sentence(new_runs: int) -> str:
    """Return the note on how many runs meet the goal in the best proportions."""
    return f"One larger plan, in the best proportions, meets the goal with about {new_runs:,} new runs."
