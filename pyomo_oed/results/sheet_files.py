"""Writing a run sheet to a file that a spreadsheet opens safely and `read_table` reads back."""

from __future__ import annotations

import csv
import datetime
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..files import write_for_user
from ..hints import FilePath
from ..tables.cells import FORMULA, Cell
from ..tables.levels import confusable_texts, stated_columns
from ..tables.references import NOTES_HEADING, reference_in
from ..tables.source import folded

#: The titles of a workbook's sheet of runs, and of its sheet of notes.
MAIN_PAGE = "runs"
NOTES_PAGE = "notes"
#: The width of the notes in characters, which fits a printed page.
_NOTE_WIDTH = 80
#: The height of a line of text, in points.
_LINE_HEIGHT = 15


def is_workbook(path: FilePath) -> bool:
    """Return whether the path's suffix names a workbook and not a CSV file. Any other is an `InputError`."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise InputError(f"A run sheet is written as .csv or .xlsx, not as {Path(path).name}.")
    return suffix == ".xlsx"


def write_sheet(pages: Mapping[str, pd.DataFrame], notes: Sequence[str], path: FilePath) -> None:
    """Write the tables, by their titles. A CSV file holds the main one alone, so that any program can read it."""
    write_for_user(path, _as_excel(pages, notes) if is_workbook(path) else as_csv(pages[MAIN_PAGE]))


def _rows(sheet: pd.DataFrame) -> list[list[Cell]]:
    """Return the header and the runs, with None for an empty cell."""
    cells = sheet.astype(object).where(sheet.notna(), None)
    return [list(sheet.columns), *cells.to_numpy().tolist()]


def as_csv(sheet: pd.DataFrame) -> bytes:
    """Return the content of a CSV file."""
    stated = stated_columns(sheet)
    confusable = [confusable_texts(column) if folded(name) in stated else set() for name, column in sheet.items()]

    def escape(cell: Cell, confusable_levels: set[str]) -> Cell:
        """Put an apostrophe before a text that a spreadsheet would run, or would show like another level."""
        if isinstance(cell, str) and (FORMULA.match(cell) or cell in confusable_levels):
            return f"'{cell}"
        return cell

    text = io.StringIO()
    csv.writer(text).writerows(map(escape, row, confusable) for row in _rows(sheet))
    return text.getvalue().encode("utf-8-sig")  # Without the mark, Excel assumes a code page.


def _for_excel(value: Cell) -> Cell:
    """Return the value itself if a cell can hold it exactly, and else its text."""
    if isinstance(value, (np.number, np.bool_)):
        return value.item()
    if isinstance(value, (datetime.datetime, datetime.time)):
        return value if value.tzinfo is None and not value.microsecond else str(value)
    if isinstance(value, datetime.timedelta):
        return value if not value.microseconds else str(value)
    return value if value is None or isinstance(value, (int, float, datetime.date)) else str(value)


def _as_excel(pages: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> bytes:
    """Return the content of an .xlsx file, with a sheet for each table and one for any notes."""
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, table in pages.items():
        _fill_table(book.create_sheet(title), table)
    if notes:
        _fill_notes(book.create_sheet(NOTES_PAGE), notes)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _fill_table(page: Any, table: pd.DataFrame) -> None:
    """Write a table, with a bold header that stays in view."""
    from openpyxl.styles import Font

    page.freeze_panes = "A2"
    for row, values in enumerate(_rows(table), start=1):
        for column, value in enumerate(map(_for_excel, values), start=1):
            cell = page.cell(row, column)
            _fill_cell(cell, value)
            if row == 1:
                cell.font = Font(bold=True)
            if row == 1 or reference_in(value) is not None:
                dimensions = page.column_dimensions[cell.column_letter]
                dimensions.width = max(12 if row == 1 else dimensions.width, len(str(value)) + 3)


def _fill_notes(page: Any, notes: Sequence[str]) -> None:
    """Write each note as a paragraph, below the heading by which `read_table` knows the sheet."""
    from openpyxl.styles import Alignment, Font

    page.column_dimensions["A"].width = _NOTE_WIDTH
    page.cell(1, 1, NOTES_HEADING).font = Font(bold=True)
    for row, note in enumerate(notes, start=2):
        _fill_cell(page.cell(row, 1), note)
        page.cell(row, 1).alignment = Alignment(wrap_text=True, vertical="top")
        page.row_dimensions[row].height = _LINE_HEIGHT * (len(note) // _NOTE_WIDTH + 2)


def _fill_cell(cell: Any, value: Cell) -> None:
    """Set a workbook's cell so that text stays text, even if it looks like a formula, and numbers keep all digits."""
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if isinstance(value, str) and ILLEGAL_CHARACTERS_RE.search(value):
        raise InputError(f"A workbook cannot hold the control character in {value!r}. Write a .csv file.")
    cell.value = value
    if isinstance(value, str):
        cell.data_type = "s"
        cell.quotePrefix = True
    elif type(value) in (int, float) and math.isfinite(value) and float(f"{value:.16g}") != value:
        cell.value = repr(value)  # openpyxl would round it to 16 digits, and so to another level.
        cell.data_type = "n"
