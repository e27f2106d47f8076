"""The summary of a `Result` in words, and the parts that the summary of a `DiscriminationResult` shares."""

from __future__ import annotations

import itertools
import math
from collections import Counter

import numpy as np
import pandas as pd

from ..console import printable_units
from ..errors import listing
from ..summary import Summary, format_value
from ..tables.columns import EXPERIMENT
from ..tables.families import families_of
from .analysis import variance_shares
from .block_summary import block_notes, blocks_in_title, describe_possible_blocks, with_blocks_marked
from .goal import goal_sentences
from .record import Designed, Record, blocks_of, facts_of
from .rig_summary import describe_possible_on_rigs, joint_design_table, rig_notes
from .sample_summary import describe_possible_runs, sample_notes
from .stops import stop_notes

#: A design with more columns than this is too wide for a terminal, and is shown transposed.
_MOST_COLUMNS = 14
#: That helps only for a design with at most this many rows.
_MOST_TRANSPOSED = 8
#: A plan that at most this many starts have reached gets a word of caution.
_FEW_HITS = 2
#: Below this efficiency, a plan of few runs gets a word on why.
_LOOKS_LOW = 0.95
#: The note on the sources of error names at most this many parameters for each, so that it stays short.
_MOST_PARAMETERS = 4
#: The note under a design that has no whole runs.
WEIGHTS_NOTE = "The weight is the share of all runs to make at that experiment."
#: What each criterion aims at, for the heading.
_AIMS = {
    "D": "the smallest joint confidence region of the parameters",
    "A": "the least sum of the parameters' variances",
    "E": "the least variance in the worst direction",
    "I": "the least mean variance of the predictions",
    "G": "the least variance of the worst prediction",
    "decision loss": "the least expected loss from optimising with fitted parameters",
    "lack of fit": "the best chance of noticing a wrong model",
    "c": "the least variance of one combination of the parameters",
}


def percent(efficiency: float) -> str:
    """Return an efficiency in per cent, with more digits near 100. It is rounded down, since it is a lower bound."""
    digits = 4 if efficiency > 0.999 else 1
    return f"{math.floor(efficiency * 10 ** (digits + 2)) / 10**digits:.{digits}f} %"


def title(result: Designed) -> str:
    """Return the start of the heading: what kind of design this is, and by which criterion."""
    facts = facts_of(result)
    after = f", after {facts.previous_runs} earlier runs" if facts.previous_runs else ""
    plan = "Plan of 1 run" if facts.runs == 1 else f"Plan of {facts.runs} runs"
    what = {"weights": "Design", "plan": plan, "given": "Given design"}[facts.kind]
    return f"{what}{blocks_in_title(result)}{after}, by criterion {result.criterion}"


def design_table(result: Designed) -> pd.DataFrame:
    """Return the design as it is shown, with units in its headings."""
    units = {name: printable_units(unit) for name, unit in facts_of(result).units.items()}
    design = with_blocks_marked(result)
    table = design.rename(columns={name: f"{name} [{unit}]" for name, unit in units.items()})
    if table.shape[1] > _MOST_COLUMNS and len(table) <= _MOST_TRANSPOSED:
        # With samples, the numbers must be those of the column ``experiment``, which counts from zero.
        return _transpose(design, units, first_number=1 if result.samples is None else 0)
    if result.samples is not None:
        table.insert(0 if blocks_of(result) is None else 1, EXPERIMENT, np.arange(len(table)))
    return table


def _transpose(design: pd.DataFrame, units: dict[str, str], first_number: int) -> pd.DataFrame:
    """Return a table with a column for each experiment. Adjacent members of a family share a row if they are equal."""
    family_of = {member: name for name, members in families_of(design).items() for member in members}
    texts = {name: tuple(map(format_value, column.tolist())) for name, column in design.items()}
    rows = []
    for (_, values), alike in itertools.groupby(design, lambda name: (family_of.get(name, name), texts[name])):
        first, *others = alike
        label = f"{first} … {others[-1]}" if others else first
        rows.append([f"{label} [{units[first]}]" if first in units else label, *values])
    return pd.DataFrame(rows, columns=["experiment", *map(str, range(first_number, len(design) + first_number))])


def _verdict(result: Record) -> str:
    """Return the note that says whether the result is certified, or the gravest reason why it is not."""
    facts = facts_of(result)
    if not math.isfinite(result.value):
        return "These runs cannot estimate the parameters: add runs at other conditions."
    if facts.mismatch:
        return f"Not certified, and the design may be wrong: {facts.mismatch}."
    if facts.shortfall:
        return f"Not converged, and not certified: the algorithm stopped because {facts.shortfall}."
    if facts.searched:
        return "Not certified: on a Box the bounds rest on a search, which could have missed a better experiment."
    if facts.unsolved:
        return f"Not certified: {facts.unsolved:,} candidate(s) could not be solved, and the bounds ignore them."
    candidates = describe_possible_runs(result) or f"{facts.candidates:,} allowed candidates"
    if facts.rigs is not None:
        candidates = describe_possible_on_rigs(result)
    proof = f"the bounds are proven over all {describe_possible_blocks(result, candidates)}."
    if result.certified:
        return f"Certified: {proof}"
    # A design that reaches the optimum, and yet is not certified, has broken a budget or the blocks.
    return f"Not certified, as it breaks those limits; {proof}" if result.efficiency == 1 else f"Not optimal; {proof}"


def _search_note(reached: int, starts: int) -> str:
    """Return the note on a plan that `reached` of all the `starts` of a search led to."""
    note = f"Search: {reached} of {starts} starts reached this plan, and none a better one."
    if reached <= _FEW_HITS:
        note += " So rare a find may not be the very best."
    return note


def _efficiency_note(result: Record) -> str:
    facts = facts_of(result)
    best = "the best possible design" if facts.kind == "weights" else "the optimal weights"
    note = f"Efficiency: at least {percent(result.efficiency)} of {best}."
    if facts.starts is not None and result.efficiency < _LOOKS_LOW:
        note += " Few runs cannot match those, and the bound is loose, so it says little about the plan."
    return note


def _source_notes(result: Record) -> list[str]:
    """Return a note on the prior, and one on the largest source of each parameter's error, where there are such."""
    facts = facts_of(result)
    notes = []
    if facts.prior is not None:
        notes.append(f"The prior on {listing(facts.prior['mean'])} counts once, beside the runs.")
    shares = pd.DataFrame(variance_shares(facts, facts.all_runs or 1), index=result.information.index).dropna()
    if shares.empty:
        return notes
    parts = []
    for source, largest in shares.max(axis=1).groupby(shares.idxmax(axis=1), sort=False):
        parameters = listing((f"{name} ({100 * share:.0f} %)" for name, share in largest.items()), _MOST_PARAMETERS)
        parts.append(f"the {source} for {parameters}")
    return [*notes, f"Largest share of the variance: {'; '.join(parts)}. See .precision()."]


def _notes(result: Record) -> list[str]:
    """Return the notes under the table, in order."""
    facts = facts_of(result)
    notes = [] if "runs" in result.design else [WEIGHTS_NOTE]
    notes += goal_sentences(result)
    notes += rig_notes(result)
    notes += block_notes(result)
    notes += sample_notes(result)
    notes += stop_notes(result)
    notes += facts.remarks or []
    notes += _source_notes(result)
    if facts.starts is not None:
        notes.append(_search_note(*facts.starts))
    # A goal's ratio is met at 1, which a reader would look for in this value.
    per_run = " for one run" if facts.goal is not None and result.scenario_efficiency is None else ""
    notes += [
        _efficiency_note(result),
        f"Criterion value: {result.value:.7g}{per_run} (lower is better), at most {result.gap:.2g} above the optimum.",
        _verdict(result),
    ]
    if result.scenario_efficiency is not None:
        each = listing(f"{label}: {percent(value)}" for label, value in result.scenario_efficiency.items())
        notes.append(f"Efficiency in each scenario: {each}.")
    return notes + exclusion_notes(result.excluded)


def exclusion_notes(excluded: pd.DataFrame) -> list[str]:
    """Return a note with the commonest reasons for which candidates were excluded, if any were."""
    counts = Counter(excluded["reason"]).most_common()
    causes = listing((f"{count:,} × {reason}" for reason, count in counts), 3)
    return [f"Excluded: {causes}. See .excluded."] if causes else []


def summary_of(result: Record) -> Summary:
    """Return the heading, the table and the notes that are printed for the result."""
    heading = title(result)
    name, _, _ = result.criterion.partition(",")  # A robust design's criterion goes on after a comma.
    if name in _AIMS:
        heading += f": {_AIMS[name]}"
    table = design_table(result) if facts_of(result).rigs is None else joint_design_table(result)
    return Summary(heading, table, _notes(result))
