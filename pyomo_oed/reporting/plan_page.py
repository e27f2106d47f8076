"""The report of a `Result`."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..design.options import DEFAULT_EFFICIENCY
from ..fitting.words import with_noun
from ..plots.ellipses import plot_ellipses
from ..plots.samples import plot_samples
from ..results.analysis import PRIOR, covariance_after, variance_shares
from ..results.circumstances import Breach
from ..results.goal import goal_facts_of
from ..results.record import blocks_of, facts_of, observations_of, sampling_of, sensitivity_of
from ..results.result import Result
from ..results.stated_prior import StatedPrior
from ..results.summary import summary_of
from ..results.whole_blocks import up_to_whole_blocks
from ..safety.report import as_percent
from . import design_parts as parts
from .assumptions import UNITS, prior_blocks
from .goal_answers import goal_alerts, goal_standing, runs_for_the_goal
from .numbers import MISSING, efficiency_text, error_text, percent, rounded
from .page import (
    Alert,
    Answers,
    Block,
    Bullets,
    Column,
    Page,
    Section,
    Statement,
    Table,
    analyst_section,
    on_rig,
    sentences,
)
from .pictures import picture
from .precision import (
    MOST_NAMED,
    Precision,
    gain_of_twice_the_runs,
    relative_precision,
    reservations,
    worth_of_more_runs,
)
from .tables import name_column, number_column

#: A design of shares promises errors only for some number of runs. Its report takes this many as an example.
_EXAMPLE_RUNS = 100
#: What each criterion aims at, by its name.
_AIMS = {
    "D": "to pin down the parameters together, as tightly as possible",
    "A": "to make the parameters' errors small on average",
    "E": "to pin down the combination of the parameters that is least known",
    "I": "to make the predictions precise on average",
    "G": "to make the least precise prediction as good as possible",
    "c": "to pin down one combination of the parameters",
    "decision loss": "to lose as little as possible by running the plant on fitted values",
    "lack of fit": "to notice if the model is wrong",
}
#: What each broken rule means to the reader.
_BREACHES = {
    Breach.SAFETY: Alert("These runs are not safe enough.", "Some are too likely to break a limit.", is_grave=True),
    Breach.BUDGET: Alert("These runs cost more than the budget allows.", "So they are not certified.", is_grave=True),
    Breach.BLOCKS: Alert("These runs break the rules of the blocks.", "So they are not certified.", is_grave=True),
    Breach.EFFICIENCY: Alert("These runs fall short of a second aim that was set.", "So they are not certified."),
}
#: How the source of error that every plan has begins its name, among those of `Facts.sources`.
_PLAIN_NOISE = "noise of "


def page_of(result: Result) -> Page:
    facts = facts_of(result)
    runs = facts.all_runs if facts.runs is not None else up_to_whole_blocks(result, _EXAMPLE_RUNS)
    precision = _precision(result, runs)
    answers = Answers(
        _what_is_planned(result), _certainty(result, precision, runs), _adequacy(result), _more_runs(result, precision)
    )
    sections = [
        Section("The plan", [*parts.plan_blocks(result), *_risk_blocks(result)]),
        Section("Expected precision", _precision_blocks(result, precision, runs)),
        Section("Pictures", _pictures(result, precision, runs)),
        parts.data_section(result),
        Section("Assumptions", _assumptions(result)),
        analyst_section(summary_of(result).notes),
    ]
    return Page(parts.title_of(result), _alerts(result, precision), answers, sections, "What is planned")


def _precision(result: Result, runs: int) -> Precision:
    facts = facts_of(result)
    return Precision(
        names=list(result.information.index),
        units=facts.units,
        values=np.array(facts.nominal),
        covariance=covariance_after(facts, runs),
        doubled=np.sqrt(np.diag(covariance_after(facts, 2 * runs))),
        has_prior=facts.prior is not None,
        has_shared_errors=_has_shared_errors(result),
    )


def _has_shared_errors(result: Result) -> bool:
    """Say whether readings share errors. Without a prior, only then does a result keep the sources of its errors."""
    facts = facts_of(result)
    if facts.prior is None or facts.sources is None:
        return facts.sources is not None
    # A free effect is no source, since it adds no variance.
    blocks = [blocks_of(record) for record in parts.by_rig(result).values()]
    return any(rules and rules.effects for rules in blocks) or not all(
        source.startswith(_PLAIN_NOISE) for source in facts.sources
    )


def _alerts(result: Result, precision: Precision) -> list[Alert]:
    alerts = []
    if not math.isfinite(result.value):
        explanation = f"They leave {precision.undetermined or 'what was asked for'} open. Add runs at other settings."
        alerts.append(Alert("These runs cannot estimate the parameters.", explanation, is_grave=True))
    alerts += [*_breach_alerts(result), *parts.search_alerts(result)]
    if not result.certified and not alerts:
        explanation = f"Its efficiency is at least {efficiency_text(result.efficiency)}, so a better plan may exist."
        alerts.append(Alert("Not certified as the best plan.", explanation))
    if precision.undetermined and math.isfinite(result.value):
        alerts.append(Alert(f"These runs cannot estimate {precision.undetermined}.", "Their aim does not need it."))
    if (goal := goal_facts_of(result)) is not None:
        alerts += goal_alerts(result, goal)
    return [*alerts, *parts.stop_alerts(result)]


def _breach_alerts(result: Result) -> list[Alert]:
    """Return the rules that a design breaks. A stored result has kept those only as words, which are passed on."""
    circumstances = parts.circumstances_of(result)
    if circumstances is not None:
        return [_BREACHES[breach] for breach in circumstances.breaches]
    facts = facts_of(result)
    if result.converged or facts.shortfall or not facts.remarks:
        return []
    is_certain = facts.kind != "given" or result.efficiency >= DEFAULT_EFFICIENCY
    gist = f"Not certified: these runs {'break' if is_certain else 'may not be the best, or may break'} a rule."
    explanation = "Before making them, see the notes for the analyst for any budget or limit of safety that they break."
    return [Alert(gist, explanation, is_grave=is_certain)]


def _what_is_planned(result: Result) -> Statement:
    purpose = f"The aim is {_aim(result)}."
    if result.scenario_efficiency is not None:
        worst = efficiency_text(result.scenario_efficiency.min())
        scenarios = with_noun(len(result.scenario_efficiency), "scenario")
        purpose += f" That is over {scenarios} of the parameters, in the worst of which the efficiency is {worst}."
    goal = goal_facts_of(result)
    standing = None if goal is None else goal_standing(result, goal)
    return Statement(parts.extent_of(result), sentences(purpose, standing, _efficiency(result), _largest_risk(result)))


def _aim(result: Result) -> str:
    """Return in words what a criterion such as "D" or "A for k, E, worst over scenarios" aims at."""
    criterion = result.criterion if result.scenario_efficiency is None else result.criterion.rpartition(",")[0]
    name, _, targets = criterion.partition(" for ")
    if name == "goal":
        return f"to reach the precision that is wanted of {targets}"
    if targets and name in _AIMS:
        return f"to pin down {targets}"
    return _AIMS.get(criterion.partition(",")[0], f"the best score by the criterion {criterion}")


def _efficiency(result: Result) -> str | None:
    if not math.isfinite(result.value):
        return None
    facts = facts_of(result)
    if result.certified:
        basis = "is certified (proven) to be"
    elif facts.searched or facts.unsolved or facts.mismatch:
        basis = "appears to be"
    else:
        basis = "is"
    return f"The efficiency of the runs {basis} at least {efficiency_text(result.efficiency)} of the best possible."


def _more_runs(result: Result, precision: Precision) -> Statement:
    if (goal := goal_facts_of(result)) is not None:
        return runs_for_the_goal(result, goal, gain_of_twice_the_runs(precision))
    circumstances = parts.circumstances_of(result)
    if circumstances is not None and circumstances.is_saturated and not precision.undetermined:
        return Statement("To test the model, or if smaller errors are needed.", gain_of_twice_the_runs(precision))
    return worth_of_more_runs(precision)


def _largest_risk(result: Result) -> str | None:
    risk = facts_of(result).risk
    if risk is None or not risk["chance_of_any"]:
        return None
    largest = max(risk["chance_of_any"])
    if not largest:
        return "No run broke a limit in any of the simulated cases."
    return f"The largest chance that a run breaks a limit is {as_percent(largest)}."


def _certainty(result: Result, precision: Precision, runs: int) -> Statement:
    positions = precision.loosest_first()
    if not positions:
        return Statement("No precision can be promised.", "These runs determine none of the parameters.")
    errors = [f"{precision.names[i]} {precision.amount(i, precision.errors[i])}" for i in positions[:MOST_NAMED]]
    if facts_of(result).runs is None:
        occasion = f"With {runs:,} runs, for example,"
    else:
        occasion = "Once the runs are made and fitted,"
    which = "" if len(positions) <= MOST_NAMED else " of the least certain parameters"
    explanation = sentences(
        f"{occasion} expect these standard errors{which}: {', '.join(errors)}.",
        "The true value lies within two standard errors about 19 times in 20.",
        "This is a forecast, which holds if the assumed values and noise are about right.",
        reservations(precision),
    )
    return Statement(relative_precision(precision, "will be") or "It is a forecast.", explanation)


def _adequacy(result: Result) -> Statement:
    circumstances = parts.circumstances_of(result)
    premise = "The plan takes the model to be right. Only a fit to the measurements can test that."
    if circumstances is None:
        return Statement("Not known yet.", f"{premise} The notes for the analyst say if these runs are too few for it.")
    if circumstances.is_saturated:
        explanation = (
            "They have so few different settings that a wrong model would meet them too. If the model is in doubt, "
            "add runs at other settings."
        )
        return Statement("Not known, and these runs cannot show it.", explanation)
    is_judged = "runs" in result.design and math.isfinite(result.value)
    if is_judged and not any(stage.logged for stage in observations_of(result)):
        premise += " These runs have enough different settings for such a test."
    return Statement("Not known yet.", premise)


def _risk_blocks(result: Result) -> list[Block]:
    if not (facts_of(result).risk or {}).get("limit"):
        return []
    risk = result.risk()
    numbers = parts.experiment_numbers(result)
    columns = [
        number_column("Experiment", (numbers[row] for row in risk["experiment"])),
        Column("Limit", list(risk["limit"])),
        number_column("Margin", (MISSING if math.isnan(margin) else f"{margin:.3g}" for margin in risk["margin"])),
        number_column("Chance of breaking it", map(percent, risk["chance"])),
    ]
    caption = (
        "How near each run comes to each limit at the assumed values, and its chance of breaking it in simulation."
    )
    return [Table(caption, columns)]


def _precision_blocks(result: Result, precision: Precision, runs: int) -> list[Block]:
    columns = [
        name_column("Parameter", precision.names, precision.units),
        number_column("Assumed value", map(rounded, precision.values)),
        number_column("Standard error", ("not estimable" if np.isinf(e) else error_text(e) for e in precision.errors)),
        number_column("Share of the value", map(percent, precision.relative_errors)),
        number_column("With twice the runs", map(error_text, precision.doubled)),
    ]
    blocks: list[Block] = [Table(f"What {with_noun(runs, 'run')} in all should give.", columns)]
    shares = variance_shares(facts_of(result), runs)
    if len(shares) > 1:
        columns = [name_column("Parameter", precision.names, {})]
        for source, of_source in shares.items():
            cells = (MISSING if np.isnan(share) else f"{100 * share:.0f} %" for share in of_source)
            columns.append(number_column("prior knowledge" if source == PRIOR else source, cells))
        blocks.append(Table("Where each variance comes from. The largest source is the one to improve.", columns))
    return blocks


def _sample_pictures(result: Result, rig: str) -> list[Block]:
    sampling = sampling_of(result)
    if sampling is None or sampling.time is None:
        return []
    subject = f"the samples{on_rig(rig)}"
    if sensitivity_of(result) is None:
        return [f"The picture of {subject} is left out, since the plan was stored without its model."]
    caption = f"The predicted course of each run{on_rig(rig)}, with a marker at each sample."
    return [picture(partial(plot_samples, result), subject, caption)]


def _pictures(result: Result, precision: Precision, runs: int) -> list[Block]:
    blocks = []
    for rig, record in parts.by_rig(result).items():
        blocks += [*parts.design_pictures(record, rig), *_sample_pictures(record, rig)]
    pair = [precision.names[position] for position in sorted(precision.loosest_first()[:2])]
    if len(pair) == 2:
        caption = f"Where the estimates of {pair[0]} and {pair[1]} should fall, 19 times in 20."
        draw = partial(plot_ellipses, {"these runs": result}, pair, runs=runs)
        blocks.append(picture(draw, "the expected precision", caption))
    return blocks


def _assumptions(result: Result) -> list[Block]:
    facts = facts_of(result)
    items = [
        "The errors come from the model, linearised at the assumed (nominal) values in the table of the expected "
        "precision. They are reliable if they are small, and if those values are near the truth.",
        "The errors of the measurements are taken to be normal, and independent but for what is listed below.",
        parts.scope_of_proof(result),
        UNITS,
    ]
    if facts.previous_runs:
        items.insert(1, "The earlier runs count in every figure, and twice the runs means repeating those too.")
    blocks: list[Block] = [Bullets(items), *parts.error_blocks(result)]
    blocks += prior_blocks(None if facts.prior is None else StatedPrior(**facts.prior), facts.units)
    if result.scenario_efficiency is not None:
        columns = [
            Column("Scenario", [str(label) for label in result.scenario_efficiency.index]),
            number_column("Efficiency", map(efficiency_text, result.scenario_efficiency)),
        ]
        blocks.append(Table("The plan in each scenario, against the best design for that one alone.", columns))
    return blocks
