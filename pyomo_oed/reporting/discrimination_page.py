"""The report of a `DiscriminationResult`."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..design.exact.rounding import efficient_rounding
from ..errors import listing
from ..fitting.words import with_noun
from ..results.discrimination import DiscriminationResult
from ..results.discrimination_record import evidence_of, runs_by_pair
from ..results.discrimination_summary import summary_of
from ..results.power import Lack
from ..results.record import facts_of
from . import design_parts as parts
from .assumptions import UNITS
from .numbers import chance, efficiency_text, rounded, with_unit
from .page import Alert, Answers, Block, Bullets, Column, Page, Section, Statement, Table, analyst_section, sentences
from .tables import number_column

#: The power that a report aims at, and the level of the test. They are the defaults of `runs_needed`.
_POWER = 0.9
_LEVEL = 0.05


def page_of(result: DiscriminationResult) -> Page:
    needed = runs_by_pair(result, _POWER, _LEVEL)
    models = listing(dict.fromkeys([*result.pairs["reference"], *result.pairs["rival"]]))
    efficiency = efficiency_text(result.efficiency)
    purpose = (
        f"The aim is to tell these models apart: {models}. The efficiency of the runs "
        f"{'is certified (proven) to be at least' if result.certified else 'appears to be'} {efficiency} of the best "
        "possible."
    )
    answers = Answers(
        Statement(parts.extent_of(result), purpose),
        _certainty(result, needed),
        Statement("Not known yet.", "That is what these runs are to show. Fit each model to their measurements."),
        _more_runs(result, needed),
    )
    sections = [
        Section("The plan", parts.plan_blocks(result)),
        Section("Telling the models apart", [_pair_table(result, needed)]),
        Section("Pictures", parts.design_pictures(result)),
        parts.data_section(result),
        Section("Assumptions", _assumptions(result)),
        analyst_section(summary_of(result).notes),
    ]
    title = f"{parts.title_of(result)}, to tell models apart"
    return Page(title, _alerts(result, needed), answers, sections, "What is planned")


def _powers(result: DiscriminationResult, repeats: int) -> Array:
    """Return the chance of rejecting each pair's rival, if all runs are made so many times."""
    evidence = evidence_of(result)
    runs = facts_of(result).runs
    assert runs is not None
    new = efficient_rounding(np.array(evidence.shares or evidence.weights), runs, runs)
    counts = np.array(evidence.earlier) + (new if evidence.readings is None else new @ np.array(evidence.readings))
    lacks = [Lack(minima, evidence.experiments, evidence.measured) for minima in evidence.minima]
    return np.array([lack.power(repeats * counts, _LEVEL) for lack in lacks])


def _hopeless(result: DiscriminationResult, needed: list[int | None]) -> str:
    """Return the pairs that no number of these runs tells apart, as a list in words."""
    pairs = result.pairs.itertuples()
    return listing(f"{pair.rival} if {pair.reference} is true" for pair, runs in zip(pairs, needed) if runs is None)


def _alerts(result: DiscriminationResult, needed: list[int | None]) -> list[Alert]:
    alerts = parts.search_alerts(result)
    if nonlinear := listing(result.pairs["rival"][~result.pairs["linear"]].unique()):
        explanation = (
            f"How closely {nonlinear} can imitate another model was found by a search. If that missed a closer fit, "
            "the chances here are too high."
        )
        alerts.append(Alert("Not certified.", explanation))
    if not result.converged and not facts_of(result).shortfall:
        alerts.append(Alert("Not certified as the best plan.", "A better one may exist, or this one breaks a budget."))
    if hopeless := _hopeless(result, needed):
        alerts.append(Alert("These runs cannot tell all models apart.", f"They cannot reject {hopeless}.", True))
    return [*alerts, *parts.stop_alerts(result)]


def _certainty(result: DiscriminationResult, needed: list[int | None]) -> Statement:
    premise = (
        "This is a forecast, which holds if the true model has its assumed values and noise. The test rejects a right "
        f"model {round(100 * _LEVEL)} times in 100."
    )
    if None in needed:
        return Statement("A wrong model would pass.", f"These runs cannot reject {_hopeless(result, needed)}.")
    if facts_of(result).runs is None:
        runs = with_noun(max(filter(None, needed), default=0), "run")
        return Statement(f"With {runs}, each wrong model is rejected with a chance of {chance(_POWER)}.", premise)
    least = chance(_powers(result, 1).min())
    return Statement(f"The chance of rejecting the wrong model that is hardest to tell is {least}.", premise)


def _more_runs(result: DiscriminationResult, needed: list[int | None]) -> Statement:
    if None in needed:
        return Statement("No, not more of the same.", "Only runs at other settings could tell those models apart.")
    enough = max(filter(None, needed), default=0)
    aim = f"A chance of {chance(_POWER)} takes {with_noun(enough, 'run')} in all."
    if facts_of(result).runs is None:
        return Statement(f"Up to {with_noun(enough, 'run')}.", f"{aim} Further ones add little.")
    doubled = f"With twice the runs, the chance would be {chance(_powers(result, 2).min())}."
    return Statement("Yes." if _powers(result, 1).min() < _POWER else "Hardly.", sentences(aim, doubled))


def _pair_table(result: DiscriminationResult, needed: list[int | None]) -> Table:
    pairs = result.pairs
    columns = [Column("If this is true", list(pairs["reference"])), Column("Wrong model", list(pairs["rival"]))]
    if facts_of(result).runs is not None:
        columns.append(number_column("Chance of rejecting it", map(chance, _powers(result, 1))))
    columns.append(number_column(f"Runs for {chance(_POWER)}", ("none" if n is None else f"{n:,}" for n in needed)))
    closest = [", ".join(f"{name} = {value:.4g}" for name, value in values.items()) for values in pairs["parameters"]]
    return Table("Each wrong model is first fitted to the true one.", [*columns, Column("Its closest fit", closest)])


def _assumptions(result: DiscriminationResult) -> list[Block]:
    items = [
        "One of the models is true at its assumed (nominal) values.",
        "The errors of the measurements are normal and independent, and of the stated size.",
        "The chances are those of the chi-square test of lack of fit, with each wrong model linearised at its closest "
        "fit.",
        parts.scope_of_proof(result),
        UNITS,
    ]
    for name, model in parts.models_of(result).items():
        parameters = model.parameters
        values = (
            f"{parameter} = {with_unit(rounded(value), parameters.units.get(parameter))}"
            for parameter, value in zip(parameters.names, parameters.nominal)
        )
        items.append(f"The assumed values of {name}: {', '.join(values)}.")
    return [Bullets(items), *parts.error_blocks(result)]
