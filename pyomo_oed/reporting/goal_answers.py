"""What the report of a plan says of its `Goal`."""

from __future__ import annotations

import math

from ..fitting.words import with_noun
from ..results.goal import GoalFacts, best_proportions_sentence, beyond_the_rules
from ..results.record import facts_of
from ..results.result import Result
from ..results.whole_blocks import up_to_whole_blocks
from .design_parts import circumstances_of
from .numbers import against_allowed, percent
from .page import Alert, Statement, sentences


def goal_alerts(result: Result, goal: GoalFacts) -> list[Alert]:
    if goal.beyond_reach is not None:
        explanation = f"No number of the allowed runs makes {goal.beyond_reach} as precise as it asks."
        return [Alert("The goal is out of reach.", explanation, is_grave=True)]
    if facts_of(result).runs is not None and not goal.is_met:
        return [Alert("These runs will not meet the goal.", f"They leave {goal.target} too uncertain.")]
    return []


def goal_standing(result: Result, goal: GoalFacts) -> str:
    """Return the sentences on whether the runs meet the goal, and on the target that decides."""
    if facts_of(result).runs is None:
        return f"The hardest target of the goal is {goal.target}."
    if math.isinf(goal.error):
        return f"The runs cannot estimate {goal.target}, which the goal asks for."
    verb = "should meet" if goal.is_met else "will not meet"
    error = against_allowed(goal.error, goal.allowed, goal.unit)
    text = f"The runs {verb} the goal: {goal.target} decides, with {error}."
    if goal.scenario_share is None:
        return text
    return f"{text} That is at the assumed values; it is met in {percent(goal.scenario_share)} of the scenarios."


def runs_for_the_goal(result: Result, goal: GoalFacts, gain: str) -> Statement:
    """Return whether more runs would pay. `gain` says what twice the runs would give."""
    facts = facts_of(result)
    if goal.beyond_reach is not None:
        return Statement("No.", "The goal needs another kind of measurement or a wider range of settings.")
    circumstances = circumstances_of(result)
    best = None
    if circumstances is not None and circumstances.best_runs is not None:
        best = best_proportions_sentence(circumstances.best_runs)
    if goal.new_runs is None and best is not None:
        return Statement("Yes, but not more of the same.", best)
    if goal.new_runs is None and goal.is_absurd(facts.runs or 1):
        return Statement("No.", "A billion runs like these would not meet the goal. Check its units.")
    if goal.new_runs is None:
        return Statement("No, not more of the same.", "The goal needs runs at further settings.")
    if not goal.new_runs:
        return Statement("No.", "What is known already meets the goal, without any new run.")
    new_runs = up_to_whole_blocks(result, facts.previous_runs + goal.new_runs) - facts.previous_runs
    planned = "" if facts.runs is None else f", where the plan has {facts.runs:,}"
    enough = f"In these proportions, it takes {with_noun(new_runs, 'new run')}{planned}."
    enough = sentences(enough + beyond_the_rules(result, new_runs), best)
    if facts.runs is None:
        return Statement("Until the goal is met.", sentences(enough, gain))
    return Statement("Not for the goal." if goal.is_met else "Yes, to meet the goal.", sentences(enough, gain))
