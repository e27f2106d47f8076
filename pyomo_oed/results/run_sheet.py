"""Writing a run sheet that a spreadsheet opens safely and `read_table` reads back."""

from __future__ import annotations

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Ids
from ..errors import InputError, generator_of
from ..files import write_for_user
from ..hints import FilePath
from ..tables.cells import FORMULA, Cell
from ..tables.columns import EXPERIMENT, READS, RESERVED, SENSOR
from ..tables.statements import UNITS, statement
from .record import Designed, facts_of, sampling_of


def sheet_of(record: Designed, seed: int) -> pd.DataFrame:
    design, facts = record.design, facts_of(record)
    if "runs" not in design:
        raise InputError("A run sheet needs whole runs, and this design has weights. Use problem.exact(runs).")
    order = generator_of(seed).permutation(np.repeat(np.arange(len(design)), design["runs"]))
    sheet = _listed(record, order, "run", np.arange(len(order)) + 1 + facts.previous_runs)
    empty = pd.DataFrame(np.nan, sheet.index, [name for name in facts.outputs if name not in sheet])
    sheet = pd.concat([sheet, empty], axis=1)
    units = statement({name: unit for name, unit in facts.units.items() if name in sheet})
    if units and UNITS not in sheet:
        sheet[UNITS] = units
    return sheet


def _listed(record: Designed, order: Ids, column: str, numbers: Ids) -> pd.DataFrame:
    """These experiments, under these numbers; with samples, a row for each of those."""
    table = record.design.drop(columns=list(RESERVED), errors="ignore").iloc[order].reset_index(drop=True)
    if column not in table:
        table.insert(0, column, numbers)
    if record.samples is None or (facts := sampling_of(record)) is None:
        return table
    own = [np.flatnonzero(record.samples[EXPERIMENT] == experiment) for experiment in range(len(record.design))]
    places = record.samples.iloc[np.concatenate([own[experiment] for experiment in order])].reset_index(drop=True)
    table = table.iloc[np.repeat(table.index, [len(own[experiment]) for experiment in order])].reset_index(drop=True)
    if facts.time is not None:
        table[facts.time] = places[facts.time]
    if facts.reads:
        table[SENSOR], table[READS] = places[SENSOR], places[SENSOR].map(facts.reads)
    return table


def as_table(record: Designed) -> pd.DataFrame:
    """What stands for a result where runs are asked for."""
    design, every = record.design, np.arange(len(record.design))
    if record.samples is None:
        return design
    if "runs" in design:
        order = np.repeat(every, design["runs"])
        return _listed(record, order, "run", np.arange(len(order)) + 1 + facts_of(record).previous_runs)
    table = _listed(record, every, EXPERIMENT, every)
    return table.assign(weight=design["weight"].to_numpy()[table[EXPERIMENT]])


def write_sheet(sheet: pd.DataFrame, path: FilePath) -> None:
    rows = [
        list(sheet.columns),
        *([None if pd.isna(cell) else cell for cell in row] for row in sheet.astype(object).to_numpy()),
    ]
    writers = {".csv": _as_csv, ".xlsx": _as_excel}
    if Path(path).suffix.lower() not in writers:
        raise InputError(f"A run sheet is written as .csv or .xlsx, not as {Path(path).name}.")
    write_for_user(path, writers[Path(path).suffix.lower()](rows))


def _as_csv(rows: list[list[Cell]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        ["'" + cell if isinstance(cell, str) and FORMULA.match(cell) else cell for cell in row] for row in rows
    )
    return text.getvalue().encode("utf-8-sig")  # Without the mark, Excel assumes a code page.


def _as_excel(rows: list[list[Cell]]) -> bytes:
    import openpyxl

    book = openpyxl.Workbook()
    page = book.active
    page.title, page.freeze_panes = "runs", "A2"
    for number, row in enumerate(rows, start=1):
        for column, value in enumerate(row, start=1):
            cell = page.cell(number, column, value)
            if isinstance(value, str):
                cell.data_type, cell.quotePrefix = "s", True
            if number == 1:
                cell.font = openpyxl.styles.Font(bold=True)
                page.column_dimensions[cell.column_letter].width = max(12, len(str(value)) + 3)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
