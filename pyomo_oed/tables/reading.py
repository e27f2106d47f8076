"""Reading a table of candidates or runs from CSV or Excel, as people save them."""

from __future__ import annotations

import datetime
import json
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..files import read_for_user
from ..hints import FilePath
from .cells import FORMULA, Cell, Lines, excel_rows, text_rows
from .numbers import evidence, is_number, number

_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"}

_SUMMARY = re.compile(r"(average|avg|mean|median|total|sum|std|stdev|std dev)[.:]?", re.IGNORECASE)
_UNITS = re.compile(r"([µumckM]?(K|°?C|Pa|bar|s|min|h|g|mol|[lL]|m|W|J|M)\^?[23²³]?[/*· ]?)+|%|1/\w+")
#: The header is sought among this many first rows.
_HEADER_WITHIN = 500


def read_table(
    path: FilePath, *, sheet: str | int | None = None, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read a table of candidates or of runs from a CSV or Excel file, as people save them.

    The separator, the decimal mark, the encoding and a title above the header are recognised. Where the file is
    ambiguous, an error names the option that settles it.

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
        Ready to serve as a space, as ``previous=``, or as a design to evaluate. It remembers where its cells came from,
        so that later errors can name them.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in more than one way. The message names the line or the cell.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal= must be "." or ",", not {decimal!r}.')
    name = Path(path).name
    lines, separator = _lines(read_for_user(path), sheet, encoding, name)
    (header_line, header), *body = _from_header(lines, name)
    body = [(line, row) for line, row in body if row != header and not _is_comment(row)]
    if separator is not None:
        _require_aligned(header, body, separator, name)
    width = max(len(row) for _, row in [(0, header), *body])
    header, numbers = [*header, *[None] * (width - len(header))], [line for line, _ in body]
    cells = [[row[i] if i < len(row) else None for _, row in body] for i in range(width)]
    texts = (cell for column in cells if _numeric(column) for cell in column if isinstance(cell, str))
    marks = {decimal} if decimal else evidence(texts)
    columns: dict[str, pd.Series] = {}
    letters: dict[str, str] = {}
    for position, (heading, column) in enumerate(zip(header, cells)):
        if heading is None and all(cell is None for cell in column):
            continue
        letter = _letter(position)
        title = _title(heading, letter, column, columns)
        if title in columns:
            raise InputError(
                f"The heading {title!r} stands twice in {name}, in cells {letters[title]}{header_line} and "
                f"{letter}{header_line}. Rename one."
            )
        try:
            letters[title], columns[title] = letter, _column(column, marks, decimal, separator)
        except _Doubt as doubt:
            row, cause = doubt.args
            cell = f"Cell {letter}{numbers[row]} of {name}"
            raise InputError(f"{cell}, in column {title!r}, holds {column[row]!r}, {cause}") from None
    return _with_source(pd.DataFrame(columns), name, letters, numbers)


def _lines(content: bytes, sheet: str | int | None, encoding: str | None, name: str) -> tuple[Lines, str | None]:
    """The lines that hold anything, tidied; and the separator of a text file."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls workbook, or has a password. Save it as .xlsx or CSV, without one.")
    is_workbook = content.startswith(b"PK\x03\x04")
    lines, separator = (excel_rows(content, sheet, name), None) if is_workbook else text_rows(content, encoding, name)
    tidied = [(line, [_tidy(cell, not is_workbook) for cell in row]) for line, row in lines]
    return [(line, row) for line, row in tidied if any(cell is not None for cell in row)], separator


def _title(heading: Cell, letter: str, column: list[Cell], earlier: Mapping[str, pd.Series]) -> str:
    title = f"column {letter}" if heading is None else " ".join(str(heading).split())
    is_second_column_of_notes = title in earlier and not any(map(_is_value, [*column, *earlier[title].dropna()]))
    return f"{title} ({letter})" if is_second_column_of_notes else title


def _with_source(frame: pd.DataFrame, name: str, letters: dict[str, str], lines: list[int]) -> pd.DataFrame:
    """So that a later error can point at a cell. Small and plain, since pandas copies and stores attrs."""
    jumps = [[row, line] for row, line in enumerate(lines) if not row or line != lines[row - 1] + 1]
    frame.attrs["source"] = {"name": name, "letters": letters, "rows": len(lines), "lines": json.dumps(jumps)}
    return frame


class _Doubt(Exception):
    """The position of a cell that could be misread, and why."""


def _letter(position: int) -> str:
    return (_letter(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)


def _tidy(cell: Cell, from_text: bool) -> Cell:
    if not isinstance(cell, str):
        return cell
    cell = cell.strip().strip("\u200b\ufeff\0")
    if from_text and cell.startswith("'") and FORMULA.match(cell):
        cell = cell[1:]
    return cell or None


def _is_value(cell: Cell) -> bool:
    return isinstance(cell, (int, float, datetime.date, datetime.time)) or (isinstance(cell, str) and is_number(cell))


def _is_comment(row: list[Cell]) -> bool:
    return (
        isinstance(row[0], str)
        and bool(re.match(r"#(?![A-Z/0]+[!?]?$)|```", row[0]))
        and all(cell is None for cell in row[1:])
    )


def _is_heading(cell: Cell) -> bool:
    """Not a number, a unit in brackets, a spreadsheet's error or a remark such as "about 300"."""
    if _is_value(cell) or str(cell).lower() in (*_MISSING, "inf"):
        return False
    return not re.match(r"[\[(]|#[A-Z]|.* [-+]?\d[\d.,]*$", str(cell))


def _from_header(rows: Lines, name: str) -> Lines:
    """Drops a title. The header is the widest row of words above the numbers."""
    if not rows:
        raise InputError(f"{name} is empty.")
    sample = [[cell for cell in row if cell is not None] for _, row in rows[:_HEADER_WITHIN]]
    usual = Counter(len(row) for row in sample[len(sample) // 2 :]).most_common(1)[0][0]
    numbers = [sum(map(_is_value, row)) for row in sample]
    worded = [i for i, row in enumerate(sample) if 2 * numbers[i] < len(row) and not _is_comment(rows[i][1])]
    # A title's line such as "Batch, 7" may look like data, but no full row of words follows real data.
    first = next((i for i in worded if not numbers[i] and len(sample[i]) >= usual), 0)
    if any(2 * count >= usual and count > 1 for count in numbers[:first]):
        first = 0
    data = next((i for i in range(first, len(sample)) if numbers[i]), None)
    if data is not None and data in worded and data == first and not any(numbers[data + 1 :]):
        data = None
    above = [i for i in worded if data is None or i < data]
    widest = max((len(sample[i]) for i in above), default=0)
    if not above or 2 * widest < usual:
        raise InputError(
            f"{name} has no header: line {rows[data or 0][0]} holds numbers. Put the columns' names above it."
        )
    fitting = [i for i in above if len(sample[i]) >= (min(widest, usual) if data is None else widest)]
    if data is not None:  # A title can be as wide as the table, and so is a row of units.
        headings = [i for i in fitting if all(map(_is_heading, sample[i]))]
        units = [i for i in headings if i - 1 in fitting and all(_UNITS.fullmatch(str(c)) for c in sample[i])]
        fitting = [i for i in headings if i not in units][-1:] or fitting
    return rows[fitting[0] :]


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
                f"Line {line} of {name} has {len(row)} cells, up to cell {_letter(len(row) - 1)}{line}, but the "
                f"header has {len(header)}.{hint}"
            )


def _numeric(column: list[Cell]) -> bool:
    return all(
        cell is None or not isinstance(cell, str) or cell.lower() in _MISSING or is_number(cell) for cell in column
    )


def _column(column: list[Cell], marks: set[str], decimal: str | None, separator: str | None) -> pd.Series:
    """Numbers if every cell is one or is empty; else the cells as they are."""
    words = [position for position, cell in enumerate(column) if isinstance(cell, str) and not is_number(cell)]
    if words and words[0] >= max(1, len(column) - 3) and all(_SUMMARY.fullmatch(column[i]) for i in words):
        raise _Doubt(words[0], "so its row seems to sum up the others, and would count as a run. Delete it.")
    if words and all(str(cell).lower() in ("true", "false") for cell in column):
        return pd.Series([str(cell).lower() == "true" for cell in column])
    if not any(map(_is_value, column)) or not _numeric(column):
        return pd.Series(column, dtype=None if any(cell is not None for cell in column) else float)
    texts = [cell for cell in column if isinstance(cell, str)]
    seen = {decimal} if decimal else evidence(texts)
    # Other columns can show that a mark is decimal, but never that it marks thousands.
    own, mixed = seen or {mark for mark in marks if any(mark in text for text in texts)}, len(seen) > 1
    if not own and separator == "," and not any("," in text for text in texts):
        own = {"."}  # Where commas separate, a point is never a mark of thousands.
    values = []
    for position, cell in enumerate(column):
        if not isinstance(cell, str) or cell.lower() in _MISSING:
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
