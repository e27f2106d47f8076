"""A text file as rows of cells, and the limits on any table's size."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ..errors import InputError
from .numbers import is_number

#: Text, a number, a date or a time; None where it is empty.
Cell: TypeAlias = Any
#: Each row with its line number in the file.
Lines: TypeAlias = list[tuple[int, list[Cell]]]

#: Text that a spreadsheet would run as a formula. In CSV it gets a leading apostrophe, which the reader removes.
FORMULA = re.compile(r"'*[=+\-@\t\r]")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
#: Twice the rows of an Excel sheet, and its columns. A table at these limits takes about 3 GB to read.
MOST_BYTES, _MOST_ROWS, _MOST_COLUMNS, _MOST_CELLS = 2**28, 2_100_000, 16_384, 25_000_000
TOO_LARGE = "Read so large a table with pandas, or give its candidates as a Grid."
_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"}
#: An open quotation mark swallows the rows after it without an error, and so this last one too.
_PROBE = "\n\n."
#: The separator is judged from this many characters. Commas count less, since they may be decimal marks.
_SAMPLE, _COMMAS_COUNT = 200_000, 0.8


@dataclass
class Page:
    lines: Lines
    #: Of a text file.
    separator: str | None = None
    #: The positions of the columns in which one number is merged over several rows.
    merged: set[int] = field(default_factory=set)
    #: For each line with a formula that sums up the cells above it: that cell's position.
    totals: dict[int, int] = field(default_factory=dict)
    #: By position: the unit that a column's number format shows.
    units: dict[int, str] = field(default_factory=dict)


def is_value(cell: Cell) -> bool:
    return isinstance(cell, (int, float, datetime.date, datetime.time)) or (isinstance(cell, str) and is_number(cell))


def is_gap(cell: Cell) -> bool:
    return cell is None or (isinstance(cell, str) and cell.lower() in _MISSING)


def letter_of(position: int) -> str:
    return (letter_of(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)


def require_size(name: str, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    limits = {"rows": (rows, _MOST_ROWS), "columns": (columns, _MOST_COLUMNS), "cells": (cells, _MOST_CELLS)}
    for what, (count, most) in limits.items():
        if count > most:
            raise InputError(f"{name} has more than the limit of {most:,} {what}. {TOO_LARGE}")


def decoded(content: bytes, encoding: str | None, name: str) -> str:
    encoding = encoding or next((known for mark, known in _MARKS if content.startswith(mark)), None)
    if encoding is None and 4 * content[:2000].count(0) > len(content[:2000]):
        encoding = "utf-16-le" if content[1:2000:2].count(0) > content[:2000:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise InputError(f'Unknown encoding {encoding!r}. Use a name such as "cp1252" or "utf-8".') from None
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
    # Western text has a few accents and signs among plain letters. Runs of them mean another alphabet,
    # and pairs such as "Ã¤" mean UTF-8 with a damaged byte.
    if encoding is None and not re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]", content):
        return content.decode("cp1252")
    raise InputError(
        f"Line {line} of {name} is not valid {encoding or 'UTF-8 or Windows-1252'} text. Save the file as "
        'CSV UTF-8, or give its code page, as in encoding="cp1251".'
    )


def _split(text: str, separator: str) -> Lines:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    for row in reader:
        rows.append((line, row))
        line = reader.line_num + 1
    return rows


def _is_punctuation(mark: str, by_comma: list[list[str]]) -> bool:
    """Is `mark` absent from the header, and first seen in a row of data that commas cut just like the row above?"""
    first = next((i for i, row in enumerate(by_comma) if any(mark in cell for cell in row)), 0)
    if not first:
        return False
    above, row = by_comma[first - 1 : first + 1]
    return len(above) == len(row) > 1 and any(is_number(cell.strip()) for cell in row)


def _separator(text: str) -> str:
    """The one that cuts the most lines into equally many cells. Commas may be decimal marks, so they lose ties."""
    sample, best = text[:_SAMPLE], (0.0, ",")
    split = {
        separator: [row for _, row in _split(sample, separator) if any(cell.strip(" \t;|,") for cell in row)]
        for separator in ("\t", ";", "|", ",")
    }
    for separator, rows in split.items():
        if separator != "," and _is_punctuation(separator, split[","]):
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        score = (sum(widths.values()) + max(widths.values(), default=0)) * (_COMMAS_COUNT if separator == "," else 1.0)
        if score > best[0] and (
            separator == "," or 2 * sum(widths.values()) > len(rows) or len(widths) and len(rows[-1]) > 1
        ):
            best = score, separator
    lines = [line.strip() for line in sample.splitlines() if line.strip()]
    if best[1] == "," and len(lines) > 1:
        data = [line for line in lines if re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line)]
        if data and lines[-len(data) :] == data and len(data) < len(lines) and "," not in lines[-len(data) - 1]:
            return ";"  # one column, with decimal commas
    return best[1]


def text_page(content: bytes, encoding: str | None, name: str) -> Page:
    text = decoded(content, encoding, name).rstrip("\x1a\0")
    text = text.replace("\0", "") if 100 * text.count("\0") < len(text) + 200 else text  # padding of old exports
    if "\0" in text:
        raise InputError(f"{name} is neither a text file nor an .xlsx workbook.")
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    try:
        separator = declared[1] if declared else _separator(text)
        count = max(text.count("\n"), text.count("\r"))
        require_size(name, rows=count, cells=count + text.count(separator))
        rows = _split(text + _PROBE, separator)
    except csv.Error as error:
        raise InputError(
            f"{name} cannot be read as CSV: {error}. Look for a quotation mark that is not closed."
        ) from None
    if rows[-1][1] != ["."]:
        raise InputError(f"A quotation mark in line {rows[-1][0]} of {name} is never closed.")
    return Page(rows[:-1], separator)
