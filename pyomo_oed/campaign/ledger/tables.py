"""The tables in which a campaign shows its runs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from ...models.effects import RUN
from ...models.evaluator import units_in
from ...models.rigs.declaration import RIG
from ...results.online_pages import page_titles
from ...results.sheet_files import MAIN_PAGE, as_csv
from ...tables.columns import READS, RUN_COUNT, SENSOR
from ...tables.levels import EXACT_LEVELS, level_statements
from ...tables.statements import UNITS, statement
from .cells import frame_of
from .rigs import COUNT, LABEL, Rig
from .state import Ask, Row, Run

Rigs = Mapping[str | None, Rig]


def told_table(runs: Mapping[int, Run], rigs: Rigs) -> pd.DataFrame:
    """Return all rows that were told of these runs, with their notes."""
    rows = _told_rows(runs, rigs)
    columns = _model_columns(rows, rigs)
    return frame_of(rows, list(dict.fromkeys([*columns, *_headings(rows)])))


def fit_table(runs: Mapping[int, Run], rigs: Rigs) -> pd.DataFrame:
    """Return the rows with only the columns on which a fit rests, so that no note can stand in its way."""
    rows = _told_rows(runs, rigs)
    for row in rows:
        rig = rigs[row.get(RIG) if None not in rigs else None]
        is_stated_by_sampling = row.get(SENSOR) in rig.outputs_by_sensor
        for name in row.keys() - {RUN, *([RIG] if rig.name else []), *rig.columns}:
            del row[name]
        if is_stated_by_sampling:
            row.pop(READS, None)
    return frame_of(rows, _model_columns(rows, rigs))


def failed_table(runs: Mapping[int, Run], rigs: Rigs) -> pd.DataFrame:
    """Return the rows with a value of every input. A logged one holds until its next, or is as it was asked for."""
    rows = _told_rows(runs, rigs)
    last: Row = {}
    for row in rows:
        run = runs[row[RUN]]
        inputs = rigs[run.rig].model.inputs
        known = inputs.defaults | (run.asked[0] if run.asked else {}) | (last if last.get(RUN) == row[RUN] else {})
        row.update({name: known[name] for name in inputs.names if name not in row and name in known})
        last = row
    every_input = [name for rig in rigs.values() for name in rig.model.inputs.names]
    return frame_of(rows, list(dict.fromkeys([*_model_columns(rows, rigs), *every_input, *_headings(rows)])))


def asked_table(runs: Mapping[int, Run], asks: Sequence[Ask], rigs: Rigs) -> pd.DataFrame:
    """Return the rows of these runs as their sheets had them."""
    rows = [_named(number, run) | row for number, run in sorted(runs.items()) for row in run.asked]
    sheets = [ask for ask in asks if runs.keys() & set(ask.runs)] or asks[-1:]
    headings = [heading for ask in sheets for heading in ask.columns] or _model_columns([], rigs)
    return frame_of(rows, list(dict.fromkeys(headings)))


def asked_pages(runs: Mapping[int, Run], asks: Sequence[Ask], rigs: Rigs) -> dict[str, pd.DataFrame]:
    """Return the sheets of a workbook by title. Each rig has its own, with only its own columns."""
    if None in rigs:
        return {MAIN_PAGE: asked_table(runs, asks, rigs)}
    pages = {}
    names = [str(name) for name in rigs if any(run.rig == name for run in runs.values())]
    for name, title in page_titles(names).items():
        table = asked_table({number: run for number, run in runs.items() if run.rig == name}, asks, rigs)
        pages[title] = table.loc[:, table.notna().any() | table.columns.isin(rigs[name].outputs)]
    return pages


def told_csv(runs: Mapping[int, Run], rigs: Rigs) -> bytes:
    """Return the told rows as a file that states its units and levels, so that any campaign can be told it."""
    table = told_table(runs, rigs).rename(columns={COUNT: RUN_COUNT})
    statements: dict[str, list[str | None]] = {UNITS: [None] * len(table), EXACT_LEVELS: [None] * len(table)}
    for rig in rigs.values():
        own = table if rig.name is None else table[table[RIG] == rig.name]
        filled = own.columns[own.notna().any()]
        names = [name for name in rig.model.inputs.names if name in filled and own[name].notna().all()]
        units = {name: unit for name, unit in units_in(rig.model).items() if name in filled and name in rig.columns}
        levels = level_statements(own[names].infer_objects(), names) or [None] * len(own)
        for position, level in zip(own.index, levels):
            statements[UNITS][position] = statement(units) or None
            statements[EXACT_LEVELS][position] = level
    return as_csv(
        table.assign(**{name: cells for name, cells in statements.items() if any(cells) and name not in table})
    )


def _named(number: int, run: Run) -> Row:
    return {RUN: number} if run.rig is None else {RUN: number, RIG: run.rig}


def _headings(rows: Iterable[Row]) -> list[str]:
    return list(dict.fromkeys(heading for row in rows for heading in row))


def _told_rows(runs: Mapping[int, Run], rigs: Rigs) -> list[Row]:
    """Return the rows by run. Where only some have a column that a fit needs filled, the others get its default."""
    rows = []
    for name, rig in rigs.items():
        own = [(number, run) for number, run in runs.items() if run.rig == name and run.told]
        present = set(_headings(row for _, run in own for row in run.told))
        has_counts = any(COUNT in row for run in runs.values() for row in run.told)
        defaults = {
            key: value for key, value in rig.model.inputs.defaults.items() if key in present and key in rig.inputs
        }
        defaults |= {COUNT: 1} if has_counts else {}
        for number, run in own:
            label = {} if run.label is None else {LABEL: run.label}
            rows += [_named(number, run) | defaults | row | label for row in run.told]
    return sorted(rows, key=lambda row: row[RUN])


def _model_columns(rows: Sequence[Row], rigs: Rigs) -> list[str]:
    """Return the headings that mean something to a fit: those that the rows have, and those that it always needs."""
    present = set(_headings(rows))
    columns = [RUN] if None in rigs else [RUN, RIG]
    for rig in rigs.values():
        if not rig.knows_outputs:  # Nothing is known of its runs, and its function is not called for an empty table.
            columns += rig.model.inputs.names
            continue
        needed = {*rig.outputs, *(rig.sd or {}).values(), *([] if rows else rig.inputs)}
        columns += [name for name in rig.columns if name in present or name in needed]
    return list(dict.fromkeys(columns))
