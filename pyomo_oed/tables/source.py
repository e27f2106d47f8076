"""What a table remembers of its file, so that a later error can point at a cell."""

from __future__ import annotations

import json
import zlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .file_columns import with_memory

#: About so many cells of a column show whether it is still as it was read.
_CHECKED = 200


def folded(name: Hashable) -> str:
    """Return a name in lower case and with single spaces, for comparisons that ignore those."""
    return " ".join(str(name).split()).casefold()


@dataclass(frozen=True)
class Source:
    """Where the cells of a table came from. Its fields are keys of ``attrs["source"]``, which pickled tables hold."""

    name: str
    #: The letter of each column in the file.
    letters: dict[str, str]
    #: The line of each row in the file.
    lines: list[int]
    #: The columns in which one number stood for several cells.
    merged: list[str]
    #: What the column of units said when the file was read.
    units: dict[str, str]
    #: Each title or note that names a unit but no column, with that unit.
    remarks: list[tuple[str, str]]

    def attached_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the frame with this in its attrs, in a small and plain form, since pandas copies and stores those.

        Of the lines, only those are kept that do not follow the one before.
        """
        lines = self.lines
        checks = {title: _checksum(column) for title, column in frame.items()}
        frame.attrs["source"] = {**vars(self), "rows": len(lines), "lines": _jumps_of(lines), "checks": checks}
        return with_memory(frame, self.name, self.remarks)


def _jumps_of(lines: list[int]) -> str:
    """Return in JSON each row whose line does not follow the one before, with that line."""
    return json.dumps([[row, line] for row, line in enumerate(lines) if not row or line != lines[row - 1] + 1])


def _checksum(column: pd.Series) -> int:
    """Return a checksum of cells that are spread evenly over the column."""
    return zlib.crc32(repr(column.iloc[:: len(column) // _CHECKED + 1].tolist()).encode())


def is_as_in_file(frame: pd.DataFrame, column: Hashable) -> bool:
    """Return whether the column still has the heading, the rows and the cells with which it was read."""
    return bool(source_of(frame).get("checks", {}).get(column) == _checksum(frame[column]))


def without_stale_lines(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame without its line numbers if its rows may have been sorted since, which pandas does not tell."""
    source = source_of(frame)
    if all(_checksum(frame[title]) == check for title, check in source.get("checks", {}).items() if title in frame):
        return frame
    frame = frame.copy(deep=False)
    frame.attrs = {**frame.attrs, "source": {**source, "rows": None}}
    return frame


def rows_of_file(frame: pd.DataFrame, positions: Sequence[int], types: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Return the rows at these rising positions, with these `types` of some columns.

    If their lines in a file are known, they keep those, and their index counts from zero.
    """
    part = frame.iloc[list(positions)].astype(types)
    part.attrs = dict(frame.attrs)
    source = source_of(without_stale_lines(frame))
    if source.get("rows") != len(frame) or not frame.index.equals(pd.RangeIndex(len(frame))):
        return part
    starts, first_lines = np.array(json.loads(source["lines"])).T
    stretches = np.searchsorted(starts, positions, side="right") - 1
    lines = (first_lines[stretches] + positions - starts[stretches]).tolist()
    part = part.reset_index(drop=True)
    changes = {
        "rows": len(part),
        "lines": _jumps_of(lines),
        "checks": {title: _checksum(part[title]) for title in source["checks"] if title in part},
        "sheets": [[int(np.searchsorted(positions, row)), title] for row, title in source.get("sheets", [])],
    }
    part.attrs = {**part.attrs, "source": {**source, **changes}}
    return part


def source_of(frame: pd.DataFrame) -> dict[str, Any]:
    """Return what `Source` attached to the table. It is empty where the table came from no file."""
    source = frame.attrs.get("source")
    return source if isinstance(source, dict) and "letters" in source else {}


def letter_in_file(frame: pd.DataFrame, column: Hashable) -> str | None:
    """Return the letter of the column in its file, or None if it came from none."""
    letters = source_of(frame).get("letters", {})
    return letters.get(column) or {folded(name): letter for name, letter in letters.items()}.get(folded(column))


def line_in_file(frame: pd.DataFrame, position: int) -> int | None:
    """Return the line of the row at this position in its file, or None if that is not known for sure."""
    source = source_of(frame)
    if source.get("rows") != len(frame) or frame.index[position] != position:
        return None
    row, line = max(jump for jump in json.loads(source["lines"]) if jump[0] <= position)
    return int(line + position - row)


def row_name(frame: pd.DataFrame, position: int) -> str:
    """Return how a message calls the row at this position: by its line, if the table came from a file."""
    line = line_in_file(frame, position)
    return f"row {frame.index[position]}" if line is None else f"line {line} of {_file_of(frame, position)}"


def place(frame: pd.DataFrame, column: Hashable, position: int) -> str:
    """Return how a message calls the place of a value: by its cell, if the table came from a file."""
    letters = source_of(frame).get("letters by sheet", {}).get(_sheet_of(frame, position))
    letter = letter_in_file(frame, column) if letters is None else letters.get(column)
    line = line_in_file(frame, position)
    if letter is None or line is None:
        return f"column {column!r}, row {frame.index[position]}"
    return f"column {column!r}, cell {letter}{line} of {_file_of(frame, position)}"


def _file_of(frame: pd.DataFrame, position: int) -> str:
    """Return the name of a row's file, and that of its sheet if several were read."""
    name = source_of(frame)["name"]
    sheet = _sheet_of(frame, position)
    return str(name) if sheet is None else f"the sheet {sheet!r} of {name}"


def _sheet_of(frame: pd.DataFrame, position: int) -> str | None:
    """Return the name of a row's sheet, if several were read."""
    sheets = [title for first_row, title in source_of(frame).get("sheets", []) if first_row <= position]
    return sheets[-1] if sheets else None
