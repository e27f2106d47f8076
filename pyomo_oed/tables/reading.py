"""Reading a table of candidates or runs from CSV or Excel, as people save them."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..files import read_for_user, within_memory
from ..hints import FilePath
from .cells import (
    FORMULA,
    MOST_BYTES,
    TOO_LARGE,
    Cell,
    Lines,
    Page,
    is_gap,
    is_value,
    letter_of,
    require_size,
    text_page,
)
from .layout import Layout, layout_of
from .levels import RestoredLevels
from .numbers import evidence, is_number, number, plain_numbers
from .source import Source
from .statements import UNITS, stated_units, statement
from .summaries import summary_row
from .workbook import workbook_page

_logger = logging.getLogger(__name__)


def read_table(
    path: FilePath, *, sheet: str | int | None = None, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read a table of candidates or of runs from a CSV or Excel file, as people save them.

    The separator, the decimal mark, the encoding, a title above the header, notes below the table and merged cells are
    recognised. Where the file is ambiguous, an error names the option that settles it.

    The numbers stay as they are written. They are converted to a model's units when the table is used with one, by the
    units in the headings, such as ``T (°C)``, or in the column ``units``. A row of units becomes that column.

    Parameters
    ----------
    path : str or Path
        A text file, or an ``.xlsx`` workbook.
    sheet : str or int, optional
        The sheet's name, or its position from 0. It is needed if several hold tables.
    decimal : {".", ","}, optional
        The decimal mark. It is needed if the file has only numbers such as ``1,250``.
    encoding : str, optional
        The code page of a text file, such as ``"cp1251"``, if it is neither Unicode nor Windows-1252.

    Returns
    -------
    pandas.DataFrame
        Ready to serve as data for `fit`, as a space, as ``previous=``, or as a design to evaluate. It remembers where
        its cells came from, so that later errors can name them.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in more than one way, or has a row that sums up the others. The
        message names the line or the cell. Also beyond 256 MiB, 2.1 million rows or 25 million cells.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal= must be "." or ",", not {decimal!r}.')
    with within_memory(path):
        content, name = read_for_user(path, MOST_BYTES, TOO_LARGE), Path(path).name
        page = _page(content, sheet, encoding, name)
        layout = layout_of(page.lines, name)
        for line, _ in layout.notes:
            _logger.info("Line %d of %s is a note, and no part of the table.", line, name)
        levels = RestoredLevels.take_from(layout.header[1], layout.body, name)
        frame, positions = _frame(page, layout, decimal, name)
    lines = [line for line, _ in layout.body]
    _refuse_summaries(frame, positions, lines, page, name)
    _refuse_commented_out(layout.body, name)
    frame = levels.put_into(frame)
    stated = {**page.units, **layout.units}
    units = {title: stated[position] for title, position in positions.items() if position in stated}
    letters = {title: letter_of(position) for title, position in positions.items()}
    merged = [title for title, position in positions.items() if position in page.merged]
    frame = _with_units(frame, units, name)
    return Source(name, letters, lines, merged, _units_throughout(frame), layout.remarks).attached_to(frame)


def _frame(page: Page, layout: Layout, decimal: str | None, name: str) -> tuple[pd.DataFrame, dict[str, int]]:
    """With the position of each column in the file."""
    (header_line, header), body, separator = layout.header, layout.body, page.separator
    if separator is not None:
        _require_aligned(header, body, separator, name)
    if len(header) == 1 and body and all(_is_spaced(row[0]) for _, row in body[:20]):
        raise InputError(f"{name} has its columns parted by spaces. Save it with tabs, commas or semicolons.")
    width = max(len(row) for _, row in [(0, header), *body])
    require_size(name, columns=width, cells=width * len(body))
    header = [*header, *[None] * (width - len(header))]
    cells = [[row[i] if i < len(row) else None for _, row in body] for i in range(width)]
    plain = [plain_numbers(column, decimal) for column in cells]
    others = (column for column, found in zip(cells, plain) if found is None and _numeric(column))
    marks = evidence(cell for column in others for cell in column if isinstance(cell, str))
    marks = {decimal} if decimal else marks.union(*(found[1] for found in plain if found is not None))
    columns: dict[str, pd.Series] = {}
    positions: dict[str, int] = {}
    for position, (heading, column) in enumerate(zip(header, cells)):
        if heading is None and all(cell is None for cell in column):
            continue
        letter = letter_of(position)
        title = _title(heading, letter, column, columns)
        if title in columns:
            raise InputError(
                f"The heading {title!r} stands twice in {name}, in cells {letter_of(positions[title])}{header_line} "
                f"and {letter}{header_line}. Rename one."
            )
        try:
            positions[title], found = position, plain[position]
            columns[title] = _column(column, marks, decimal, separator) if found is None else pd.Series(found[0])
        except _Doubt as doubt:
            row, cause = doubt.args
            cell = f"Cell {letter}{body[row][0]} of {name}"
            raise InputError(f"{cell}, in column {title!r}, holds {column[row]!r}, {cause}") from None
    return pd.DataFrame(columns), positions


def _is_spaced(cell: Cell) -> bool:
    return isinstance(cell, str) and not is_number(cell) and sum(map(is_number, cell.split())) > 1


def _page(content: bytes, sheet: str | int | None, encoding: str | None, name: str) -> Page:
    """With only the lines that hold anything, tidied."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls workbook, or has a password. Save it as .xlsx or CSV, without one.")
    is_workbook = content.startswith(b"PK\x03\x04")
    page = workbook_page(content, sheet, name) if is_workbook else text_page(content, encoding, name)
    for _, row in page.lines:
        row[:] = [_tidy(cell, not is_workbook) for cell in row]
    page.lines = [(line, row) for line, row in page.lines if any(cell is not None for cell in row)]
    return page


def _refuse_summaries(frame: pd.DataFrame, positions: dict[str, int], lines: list[int], page: Page, name: str) -> None:
    for line in sorted(page.totals.keys() & set(lines)):
        raise InputError(
            f"Cell {letter_of(page.totals[line])}{line} of {name} has a formula over the cells above it, so its row "
            "seems to sum up the others, and is no run. Delete it."
        )
    if (found := summary_row(frame, lines)) is not None:
        row, title = found
        cell = f"Cell {letter_of(positions[title])}{lines[row]} of {name}, in column {title!r},"
        label = frame[title].iloc[row]
        if not isinstance(label, str):
            raise InputError(
                f"Line {lines[row]} of {name} stands apart, and holds the means or the sums of the rows above it. "
                "Delete it if it sums up the runs. If it is a run, write it like the others, right below them."
            )
        raise InputError(f"{cell} holds {label!r}, so its row seems to sum up the others, and is no run. Delete it.")


def _refuse_commented_out(body: Lines, name: str) -> None:
    """Unless all runs are numbered that way."""
    marked = [line for line, row in body if isinstance(row[0], str) and re.match(r"#\s*[\da-z]", row[0])]
    if 0 < 2 * len(marked) < len(body):
        raise InputError(f"Line {marked[0]} of {name} seems to be commented out. Delete it, or else its '#'.")


def _with_units(frame: pd.DataFrame, units: dict[str, str], name: str) -> pd.DataFrame:
    """In a column as a run sheet has, which stays with its rows when tables are joined."""
    own = frame[UNITS].dropna().unique().tolist() if UNITS in frame else []
    is_stated = all(stated_units(cell) is not None for cell in own)
    if units and not (is_stated and len(own) <= 1):
        raise InputError(f"{name} has both a row of units and a column {UNITS!r}. Keep one of them.")
    # One statement holds for the whole file, also for rows that were added below it.
    if units or (is_stated and len(own) == 1 and frame[UNITS].isna().any()):
        frame[UNITS] = "; ".join([*own, *([statement(units)] if units else [])])
    return frame


def _units_throughout(frame: pd.DataFrame) -> dict[str, str]:
    cells = frame[UNITS].unique() if UNITS in frame else []
    return dict(stated_units(cells[0]) or []) if len(cells) == 1 else {}


def _title(heading: Cell, letter: str, column: list[Cell], earlier: Mapping[str, pd.Series]) -> str:
    title = f"column {letter}" if heading is None else " ".join(str(heading).split())
    is_second_column_of_notes = title in earlier and not any(map(is_value, [*column, *earlier[title].dropna()]))
    return f"{title} ({letter})" if is_second_column_of_notes else title


class _Doubt(Exception):
    """The position of a cell that could be misread, and why."""


def _tidy(cell: Cell, from_text: bool) -> Cell:
    if not isinstance(cell, str):
        return cell
    cell = cell.strip().strip("\u200b\ufeff\0")
    if from_text and cell.startswith("'") and FORMULA.match(cell):
        cell = cell[1:]
    return cell or None


def _require_aligned(header: list[Cell], body: Lines, separator: str, name: str) -> None:
    """A row with too many cells may have shifted its values into the wrong columns."""
    cure = " A decimal comma in a comma-separated file does that: use semicolons, or decimal points."
    hint = cure if separator == "," else ""
    regular = any(len(row) == len(header) for _, row in body)
    for line, row in body:
        # Among regular rows, even an empty extra cell shows that a comma has pushed the values along.
        if any(cell is not None for cell in row[len(header) :]) or (
            len(row) > len(header) and regular and separator == ","
        ):
            raise InputError(
                f"Line {line} of {name} has {len(row)} cells, up to cell {letter_of(len(row) - 1)}{line}, but the "
                f"header has {len(header)}.{hint}"
            )


def _numeric(column: list[Cell]) -> bool:
    return all(not isinstance(cell, str) or is_gap(cell) or is_number(cell) for cell in column)


def _column(column: list[Cell], marks: set[str], decimal: str | None, separator: str | None) -> pd.Series:
    """Numbers if every cell is one or is empty; else the cells as they are."""
    has_text = any(isinstance(cell, str) for cell in column)
    if has_text and all(str(cell).lower() in ("true", "false") for cell in column):
        return pd.Series([str(cell).lower() == "true" for cell in column])
    if not any(map(is_value, column)) or not _numeric(column):
        return pd.Series(column, dtype=None if any(cell is not None for cell in column) else float)
    texts = [cell for cell in column if isinstance(cell, str)]
    seen = {decimal} if decimal else evidence(texts)
    # Other columns can show that a mark is decimal, but never that it marks thousands.
    own, mixed = seen or {mark for mark in marks if any(mark in text for text in texts)}, len(seen) > 1
    if not own and separator == "," and not any("," in text for text in texts):
        own = {"."}  # Where commas separate, a point is never a mark of thousands.
    values = []
    for position, cell in enumerate(column):
        if not isinstance(cell, str) or is_gap(cell):
            values.append(float("nan") if cell is None or isinstance(cell, str) else cell)
            continue
        readings = {number(cell, mark) for mark in own or ".,"} - {None}
        if not readings or (mixed and "," in cell):
            raise _Doubt(position, "but the column's decimal mark is the other one. Use one mark throughout.")
        if len(readings) > 1:
            raise _Doubt(
                position, 'where the mark could be a decimal or mark thousands. Say which: decimal="." or decimal=",".'
            )
        values.append(readings.pop())
    return pd.Series(values)
