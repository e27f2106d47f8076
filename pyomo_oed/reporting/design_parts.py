"""What the pages of both kinds of result share: the runs, their pictures, and what is proven of them."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from ..design.termination import Termination
from ..errors import listing
from ..fitting.words import with_noun
from ..models.evaluator import Evaluator
from ..models.joint_observations import JointObservations
from ..models.observations import Observations
from ..plots.common import with_units
from ..plots.design import plot_design
from ..plots.profiles import plot_profiles
from ..results.block_summary import describe_possible_blocks
from ..results.carried import input_columns
from ..results.circumstances import Circumstances
from ..results.discrimination import DiscriminationResult
from ..results.record import Designed, blocks_of, facts_of, observations_of, sampling_of, sensitivity_of
from ..results.result import Result
from ..results.rig_summary import describe_possible_on_rigs
from ..results.rigs import records_by_rig, rig_facts_of
from ..results.sample_summary import describe_possible_runs
from ..results.stops import stops_of
from ..summary import format_value
from ..tables.columns import EXPERIMENT, SENSOR
from .assumptions import error_table, stated_errors
from .numbers import percent
from .page import Alert, Block, Bullets, Column, Section, Table, on_rig, sentences
from .pictures import picture
from .tables import cell_text, column_of, columns_of, number_column

_Record = TypeVar("_Record", bound=Designed)

#: How each way of stopping short completes the sentence "The search for the best plan …".
_ENDINGS = {
    Termination.ITERATION_LIMIT: "used up its allowed steps",
    Termination.TIME_LIMIT: "ran out of time",
    Termination.WORK_LIMIT: "used up its allowed work",
    Termination.PRECISION_LIMIT: "reached the limit of the computer's precision",
    Termination.STALLED: "made no more progress",
    Termination.UNREACHABLE: "was asked for an accuracy that it cannot reach",
}
#: The table of excluded candidates has so many reasons, since each failed solve may have one of its own.
_MOST_REASONS = 10


def circumstances_of(result: Designed) -> Circumstances | None:
    """Return what only a result with its problem knows. One that was loaded or unpickled has none."""
    function = sensitivity_of(result)
    return None if function is None else function.circumstances


def models_of(result: Designed) -> dict[str, Evaluator]:
    circumstances = circumstances_of(result)
    return {} if circumstances is None else dict(circumstances.models())


def by_rig(result: _Record) -> dict[str, _Record]:
    """Return the part of each rig that has runs. The result of a single model is that of the rig ""."""
    return records_by_rig(result) or {"": result}


def experiment_numbers(result: Designed) -> list[str]:
    """Return the number of each row of the design, as the plots have it. Each rig counts its own."""
    if records := records_by_rig(result):
        return [f"{number} of {rig}" for rig, record in records.items() for number in experiment_numbers(record)]
    first = 1 if result.samples is None else 0
    return [str(first + row) for row in range(len(result.design))]


def title_of(result: Designed) -> str:
    facts = facts_of(result)
    if "runs" not in result.design:
        return "Review of a given design" if facts.kind == "given" else "Design of experiments"
    runs = with_noun(int(result.design["runs"].sum()), "run")
    return f"Review of a given plan of {runs}" if facts.kind == "given" else f"Plan of {runs}"


def extent_of(result: Designed) -> str:
    """Return a sentence on how many runs there are, and at how many settings."""
    records = by_rig(result)
    parts = [_extent_on(record, rig) for rig, record in records.items()]
    parts += [f"none{on_rig(rig)}" for rig in rig_facts_of(result) or () if rig not in records]
    if earlier := facts_of(result).previous_runs:
        parts.append(f"after {with_noun(earlier, 'earlier run')}")
    return f"{'; '.join(parts)}."


def _extent_on(record: Designed, rig: str) -> str:
    design = record.design
    count = len(design)
    if record.samples is None:  # Blocks may have the same settings.
        count = len(design[input_columns(record)].astype(str).drop_duplicates()) if input_columns(record) else 1
    if "runs" in design:
        amount = with_noun(int(design["runs"].sum()), "run")
    else:
        amount = f"{percent(design['weight'].sum())} of the runs" if rig else "Any number of runs"
    blocks = blocks_of(record)
    in_blocks = "" if blocks is None else f", in blocks of up to {blocks.size}"
    return f"{amount}{on_rig(rig)} at {with_noun(count, 'setting')}{in_blocks}"


def search_alerts(result: Designed) -> list[Alert]:
    """Return each reason for which the search proves less than a certificate would."""
    facts = facts_of(result)
    alerts = []
    if facts.mismatch:
        explanation = (
            "The model's computed response to its parameters could not be confirmed, and every figure here rests on "
            "it. The notes for the analyst say where."
        )
        alerts.append(Alert("Not certified, and the plan may be wrong.", explanation, is_grave=True))
    if facts.shortfall:
        endings = {code.value: words for code, words in _ENDINGS.items()}
        ending = endings.get(facts.status or "", "stopped early")
        explanation = f"The search for the best plan {ending}. This is the best that it had found; a better may exist."
        alerts.append(Alert("Not converged, and not certified.", explanation, is_grave=True))
    if facts.searched:
        explanation = "The settings range freely, so not all could be tried. The search may have missed a better plan."
        alerts.append(Alert("Not certified as the best plan.", explanation))
    if facts.unsolved:
        explanation = (
            f"The model could not be solved for {with_noun(facts.unsolved, 'candidate')}, which might be better."
        )
        alerts.append(Alert("Not certified: some settings could not be judged.", explanation))
    return alerts


def stop_alerts(result: Designed) -> list[Alert]:
    """Return a warning of runs that break a limit of the model unless they are stopped, or even so."""
    numbers = experiment_numbers(result)
    alerts = []
    if late := [stop for stop in stops_of(result) if not stop.is_in_time]:
        cases = listing(f"experiment {numbers[stop.experiment]} passes {stop.limit}" for stop in late)
        alerts.append(Alert("Some runs break a limit.", f"By a brief peak, {cases}.", is_grave=True))
    if timely := [numbers[stop.experiment] for stop in stops_of(result) if stop.is_in_time]:
        explanation = f"Experiment {listing(dict.fromkeys(timely))} would break a limit after its last reading."
        alerts.append(Alert("Some runs must be stopped in time.", explanation))
    return alerts


def plan_blocks(result: Designed) -> list[Block]:
    """Return the tables of the runs to make."""
    return [block for rig, record in by_rig(result).items() for block in _run_blocks(record, rig)]


def _run_blocks(result: Designed, rig: str) -> list[Block]:
    design = result.design
    facts = facts_of(result)
    columns = [number_column("Experiment", experiment_numbers(result))]
    for name, column in zip(design, columns_of(design, facts.units)):
        if name != "weight":
            columns.append(column)
        elif "runs" not in design:
            columns.append(number_column("share of the runs", map(percent, design["weight"])))
    caption = f"The settings{on_rig(rig)}, and how often to run each."
    if facts.kind == "plan":
        caption += " Make the runs in the order of the run sheet, not in this one."
    blocks: list[Block] = [Table(caption, columns)]
    if (grouped := blocks_of(result)) is not None:
        shared = f"They have one value of {listing(grouped.shared)}." if grouped.shared else None
        blocks.append(sentences(f"Runs of the same {grouped.name} are made together.", shared))
    return [*blocks, *_sample_blocks(result, rig), *_stop_blocks(result)]


def _sample_blocks(result: Designed, rig: str) -> list[Block]:
    """Return a table with a row for each sensor of each experiment, and the cost if there are prices."""
    sampling = sampling_of(result)
    samples = result.samples
    if sampling is None or samples is None:
        return []
    facts = facts_of(result)
    groups = samples.groupby([EXPERIMENT, SENSOR], sort=False, dropna=False)
    keys = groups.size().index
    columns = [column_of("Experiment", keys.get_level_values(EXPERIMENT))]
    if sampling.reads:
        columns.append(column_of("Sensor", keys.get_level_values(SENSOR)))
    if sampling.time is not None and sampling.time in samples:
        heading = with_units(sampling.time, facts.units.get(sampling.time))
        times = [", ".join(map(cell_text, rows[sampling.time].dropna().tolist())) for _, rows in groups]
        columns.append(Column(f"Read at {heading}", times))
    blocks: list[Block] = [Table(f"The samples of each run{on_rig(rig)}.", columns)]
    if sampling.prices is not None and facts.runs is not None:
        run_price, installation = sampling.prices
        blocks.append(f"The cost{on_rig(rig)} is {run_price * facts.runs + installation:,.10g} in all.")
    return blocks


def _stop_blocks(result: Designed) -> list[Block]:
    numbers = experiment_numbers(result)
    items = [
        f"Experiment {numbers[stop.experiment]}: stop at {stop.moment(format_value(stop.last_reading), False)}, "
        f"{'or it breaks' if stop.is_in_time else 'though by then it has passed'} {stop.limit}."
        for stop in stops_of(result)
    ]
    return [Bullets(items)] if items else []


def design_pictures(result: Result | DiscriminationResult, rig: str = "") -> list[Block]:
    """Return the picture of the profiles in time that the runs set, or else that of where the runs lie."""
    courses = facts_of(result).courses or {}
    if any(set(course["inputs"]) <= set(result.design) for course in courses.values()):
        caption = f"How the settings{on_rig(rig)} change with time in each experiment."
        return [picture(partial(plot_profiles, result), "the profiles", caption)]
    if not input_columns(result):
        return []
    caption = f"Where the runs{on_rig(rig)} lie, and how many of them each setting gets."
    return [picture(partial(plot_design, result), "the runs", caption)]


def data_section(result: Designed) -> Section:
    """Return the settings of the earlier runs, and the reasons for which candidates were left out."""
    blocks: list[Block] = []
    counted = 0
    for stage in observations_of(result):
        if counted >= facts_of(result).previous_runs:  # What follows is the evaluated design itself.
            break
        counted += round(stage.run_counts.sum())
        parts = stage.parts if isinstance(stage, JointObservations) else {"": stage}
        blocks += [_earlier_table(part, rig) for rig, part in parts.items() if len(part.counts)]
    if not blocks and not facts_of(result).previous_runs:
        blocks.append("The plan rests on the model, and counts no earlier runs.")
    if reasons := Counter(result.excluded["reason"]).most_common(_MOST_REASONS):
        columns = [
            number_column("Candidates", (f"{count:,}" for _, count in reasons)),
            Column("Reason", [str(reason) for reason, _ in reasons]),
        ]
        blocks.append(Table(f"The commonest reasons why {len(result.excluded):,} candidates were left out.", columns))
    return Section("Data", blocks)


def _earlier_table(stage: Observations, rig: str) -> Table:
    columns = [column_of("No.", pd.Index(stage.run_ids + 1)), *columns_of(stage.settings, stage.units)]
    if not np.all(stage.counts == 1):
        columns.append(column_of("times made", pd.Index(stage.counts)))
    return Table(f"Earlier runs{on_rig(rig)} that the plan counts on. It keeps their settings only.", columns)


def error_blocks(result: Designed) -> list[Block]:
    """Return the errors of the measurements that the plan assumes, as far as the result knows them."""
    blocks: list[Block] = []
    for name, model in models_of(result).items():
        caption = f"The errors that are assumed for {name}." if name else "The errors that are assumed."
        blocks.append(error_table(list(stated_errors(model)), caption))
    if circumstances_of(result) is None:
        sources = facts_of(result).sources
        counted = f"It allows for the {listing(sources)}." if sources else None
        blocks.append(sentences("This plan was stored without its model, so the noise's size is not shown.", counted))
    elif not blocks:
        blocks.append("The plan was made from a table of sensitivities and their noise, without a model.")
    for rig, record in by_rig(result).items():
        sampling = sampling_of(record)
        if sampling is not None and sampling.reads:
            columns = [Column("Sensor", list(sampling.reads)), Column("Reads", list(sampling.reads.values()))]
            caption = f"The sensors{on_rig(rig)}. A standard deviation (sd) given here replaces the model's noise."
            blocks.append(Table(caption, columns))
    return blocks


def scope_of_proof(result: Result | DiscriminationResult) -> str:
    """Return what the certificate covers, or would have covered."""
    facts = facts_of(result)
    if not result.certified:
        return "There is no certificate that this plan is the best, for the reasons at the top of this report."
    candidates = describe_possible_runs(result) or f"{facts.candidates:,} allowed candidates"
    if isinstance(result, Result) and facts.rigs is not None:
        candidates = describe_possible_on_rigs(result)
    return (
        f"The certificate proves the stated efficiency against all {describe_possible_blocks(result, candidates)}, "
        "within any budgets. It says nothing of other settings, nor that the model, its assumed values or its noise "
        "are right."
    )
