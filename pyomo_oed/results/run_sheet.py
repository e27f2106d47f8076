"""The run sheet: a plan's runs in the order in which they are to be made, with room for the measurements."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Ids
from ..errors import InputError, generator_of, listing
from ..hints import FilePath
from ..tables.columns import EXPERIMENT, READS, RESERVED, SENSOR
from ..tables.levels import EXACT_LEVELS, level_statements, stated_columns
from ..tables.rig_frames import RIG, joined_for_user, naming_rig
from ..tables.source import folded
from ..tables.statements import UNITS, statement
from ..tables.stop_column import stop_heading
from .carried import without_carried
from .online_pages import page_titles, split_online
from .order.changeovers import Changeover, changeover_costs
from .order.cheapest import Saving, cheapest_order
from .order.runs import SheetRuns, random_order
from .record import Designed, blocks_of, facts_of, sampling_of
from .rigs import record_of_rig, records_by_rig, rig_facts_of
from .sheet_files import MAIN_PAGE, is_workbook, write_sheet
from .stops import stop_cells

_logger = logging.getLogger(__name__)

#: The key in a sheet's ``attrs`` that says what its order costs and saves.
_ORDER = "order"
#: One function for all rigs, or a dict by rig.
Changeovers: TypeAlias = Changeover | Mapping[str, Changeover]


def make_run_sheet(
    record: Designed,
    path: FilePath | None,
    seed: int,
    changeover: Changeovers | None,
    separate_online: bool,
    rig: str | None = None,
) -> pd.DataFrame:
    """Return the run sheet, and write it if there is a `path`. `Result.run_sheet` describes the arguments."""
    if "runs" not in record.design:
        raise InputError("A run sheet needs whole runs, and this design has weights. Use problem.exact(runs).")
    if not isinstance(separate_online, (bool, np.bool_)):
        raise InputError(f"separate_online= must be True or False, not {separate_online!r}.")
    has_pages = path is not None and is_workbook(path)
    if separate_online and not has_pages:
        raise InputError(
            "separate_online=True gives each online sensor a sheet of its own in a workbook, so it needs the path of "
            "an .xlsx file. Give one, or leave the option out for one table with all readings."
        )
    random = generator_of(seed)
    if rig is not None or rig_facts_of(record) is not None:
        return _sheet_of_rigs(record, path, random, changeover, separate_online, rig)
    sheet, saving = _sheet_of_one_model(record, changeover, random)
    if path is not None:
        pages, notes = split_online(record, sheet) if separate_online else ({MAIN_PAGE: sheet}, [])
        write_sheet(pages, notes if saving is None else [saving.note, *notes], path)
    if saving is not None:
        _logger.info("%s", saving.note)
        sheet.attrs[_ORDER] = asdict(saving)
    return sheet


def _sheet_of_one_model(
    record: Designed, changeover: Any, random: np.random.Generator
) -> tuple[pd.DataFrame, Saving | None]:
    order, saving = _order_runs(record, changeover, random)
    sheet = _renumber_blocks(record, _list_runs(record, order))
    return _with_outputs_and_statements(record, _with_stops(record, sheet, order)), saving


def _sheet_of_rigs(
    record: Designed,
    path: FilePath | None,
    random: np.random.Generator,
    changeover: Changeovers | None,
    separate_online: bool,
    only: str | None,
) -> pd.DataFrame:
    """Return the sheets of all rigs as one table, or that of `only` one. A workbook keeps them apart."""
    if only is not None:
        record_of_rig(record, only)
    records = records_by_rig(record)
    rigs = rig_facts_of(record) or {}
    changeovers = changeover if isinstance(changeover, Mapping) else dict.fromkeys(rigs, changeover)
    if unknown := [name for name in changeovers if name not in rigs]:
        raise InputError(f"order= names {unknown[0]!r}, but the rigs are {listing(map(repr, rigs))}.")
    sheets = {}
    savings = {}
    # Each rig draws by itself, so that its sheet is the same alone as among the others.
    for (name, own), own_seed in zip(records.items(), random.integers(2**63, size=len(records)).tolist()):
        if only in (None, name):
            with naming_rig(name):
                sheets[name], saving = _sheet_of_one_model(own, changeovers.get(name), generator_of(own_seed))
            if saving is not None:
                savings[name] = saving
    notes = [f"On the rig {name}: {saving.note}" for name, saving in savings.items()]
    for note in notes:
        _logger.info("%s", note)
    table = _joined_sheets(_with_shared_levels(sheets), [name for rig in sheets for name in rigs[rig].outputs])
    if path is not None and is_workbook(path):
        titles = page_titles(sheets)
        pages: dict[str, pd.DataFrame] = {}
        for name, title in titles.items():
            own_pages = {title: _joined_sheets({name: sheets[name]}, ())}
            if separate_online:
                own_pages, own_notes = split_online(records[name], own_pages[title], title, [*titles.values(), *pages])
                notes += own_notes
            pages |= own_pages
        write_sheet(pages, notes, path)
    elif path is not None:
        write_sheet({MAIN_PAGE: table}, notes, path)
    if savings:
        table.attrs[_ORDER] = {name: asdict(saving) for name, saving in savings.items()}
    return table


def _with_shared_levels(sheets: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return the sheets with a statement of each level in a column whose cells are of different kinds on two rigs.

    A file reads a column as a whole, so that one rig's numbers would become text beside another's. So would True and
    False beside its gaps.
    """
    kinds: dict[Hashable, set[tuple[bool, bool]]] = {}
    for sheet in sheets.values():
        stated = stated_columns(sheet)
        for name, column in sheet.drop(columns=EXACT_LEVELS, errors="ignore").dropna(axis=1, how="all").items():
            kinds.setdefault(name, set()).add((column.dtype.kind in "iuf", folded(name) in stated))
    mixed = [name for name, of_rigs in kinds.items() if len(of_rigs) > 1]
    if len(sheets) > 1:
        mixed += [name for sheet in sheets.values() for name, column in sheet.items() if column.dtype.kind == "b"]
    completed = dict(sheets)
    for rig, sheet in sheets.items():
        stated = stated_columns(sheet)
        if unstated := [name for name in mixed if name in sheet and folded(name) not in stated]:
            names = [name for name in sheet if name in unstated or folded(name) in stated]
            completed[rig] = sheet.assign(**{EXACT_LEVELS: level_statements(sheet[names], (), always=names)})
    return completed


def _joined_sheets(sheets: Mapping[str, pd.DataFrame], outputs: Sequence[str]) -> pd.DataFrame:
    """Return one table that begins with the run and the rig. The `outputs` and the statements of several come last."""
    table = joined_for_user(sheets)
    last = [name for name in dict.fromkeys([*outputs, UNITS, EXACT_LEVELS]) if name in table]
    first = [name for name in ("run", EXPERIMENT, RIG) if name in table]
    return table[[*first, *(name for name in table if name not in (*first, *last)), *last]]


def _order_runs(
    record: Designed, changeover: Changeover | None, random: np.random.Generator
) -> tuple[Ids, Saving | None]:
    """Return the design's row for each run in turn, and what that order saves unless it is random."""
    design = record.design
    rows = np.repeat(np.arange(len(design)), design["runs"])
    blocks = blocks_of(record)
    if blocks is None or blocks.name not in design:
        runs = SheetRuns(rows, np.zeros(len(rows), int), np.array([False]))
    else:
        numbers, _ = pd.factorize(design[blocks.name].iloc[rows], use_na_sentinel=False)
        runs = SheetRuns(rows, numbers, np.bincount(numbers) < blocks.size)
    if changeover is None:
        return rows[random_order(runs, random)], None
    kinds, costs = changeover_costs(record, rows, changeover)
    order, saving = cheapest_order(runs._replace(kinds=kinds), costs, random)
    return rows[order], saving


def _renumber_blocks(record: Designed, sheet: pd.DataFrame) -> pd.DataFrame:
    """Give out the design's block numbers anew, in the order of the sheet. Blocks that the user named keep that."""
    blocks = blocks_of(record)
    if blocks is None or blocks.name not in sheet or facts_of(record).kind != "plan":
        return sheet
    positions, numbers = pd.factorize(sheet[blocks.name])
    return sheet.assign(**{blocks.name: np.sort(numbers)[positions]})


def _with_stops(record: Designed, sheet: pd.DataFrame, order: Ids) -> pd.DataFrame:
    """Return the runs of the experiments in `order`, with a column that says when to stop them if any must be."""
    cells = stop_cells(record)
    if not cells.keys() & set(order.tolist()):
        return sheet
    if record.samples is not None:
        sample_counts = np.bincount(record.samples[EXPERIMENT], minlength=len(record.design))
        order = np.repeat(order, sample_counts[order])
    facts = facts_of(record)
    heading = stop_heading([*sheet.columns, *facts.outputs, *facts.units])
    return sheet.assign(**{heading: [cells.get(experiment) for experiment in order.tolist()]})


def _with_outputs_and_statements(record: Designed, sheet: pd.DataFrame) -> pd.DataFrame:
    """Return the runs with empty columns for the outputs, and with the columns that state units and levels."""
    design = record.design
    facts = facts_of(record)
    settings = sheet.drop(columns=[SENSOR, READS], errors="ignore") if record.samples is not None else sheet
    levels = level_statements(settings, without_carried(design).columns)
    empty = pd.DataFrame(np.nan, sheet.index, [name for name in facts.outputs if name not in sheet])
    sheet = pd.concat([sheet, empty], axis=1)
    units = statement({name: unit for name, unit in facts.units.items() if name in sheet})
    if units and UNITS not in sheet:
        sheet[UNITS] = units
    if levels is not None and EXACT_LEVELS not in sheet:
        sheet[EXACT_LEVELS] = levels
    return sheet


def _list_runs(record: Designed, order: Ids) -> pd.DataFrame:
    """Return a run of each experiment in `order`, numbered on from the earlier runs."""
    numbers = np.arange(len(order)) + 1 + facts_of(record).previous_runs
    return _list_experiments(record, order, "run", numbers)


def _list_experiments(record: Designed, order: Ids, heading: str, numbers: Ids) -> pd.DataFrame:
    """Return the design's rows `order`, with their `numbers` under `heading`. With samples, each sample gets a row."""
    table = record.design.drop(columns=list(RESERVED), errors="ignore").iloc[order].reset_index(drop=True)
    if heading not in table:
        table.insert(0, heading, numbers)
    sampling = sampling_of(record)
    if record.samples is None or sampling is None:
        return table
    by_experiment = [np.flatnonzero(record.samples[EXPERIMENT] == number) for number in range(len(record.design))]
    sample_rows = [by_experiment[number] for number in order]
    samples = record.samples.iloc[np.concatenate(sample_rows)].reset_index(drop=True)
    table = table.iloc[np.repeat(table.index, [len(rows) for rows in sample_rows])].reset_index(drop=True)
    if sampling.time is not None:
        table[sampling.time] = samples[sampling.time]
    carried = samples.columns[samples.columns.get_loc(SENSOR) + 1 :]
    for name in carried:
        table[name] = samples[name]
    if sampling.reads:
        table[SENSOR] = samples[SENSOR]
        table[READS] = samples[SENSOR].map(sampling.reads)
    return table


def as_table(record: Designed) -> pd.DataFrame:
    """Return the table that stands for a result where runs are asked for: its design, joined with any samples."""
    design = record.design
    if record.samples is None:
        return design
    if records := records_by_rig(record):
        return _joined_sheets({rig: _as_rows(own) for rig, own in records.items()}, ())
    return _as_rows(record)


def _as_rows(record: Designed) -> pd.DataFrame:
    """Return a row for each run or each sample of one model; or for a design of weights, of each experiment."""
    design = record.design
    experiments = np.arange(len(design))
    if "runs" in design:
        return _list_runs(record, np.repeat(experiments, design["runs"]))
    table = _list_experiments(record, experiments, EXPERIMENT, experiments)
    table = table.assign(weight=design["weight"].to_numpy()[table[EXPERIMENT]])
    return table if record.samples is not None else table.drop(columns=EXPERIMENT)
