"""Comparing the cells of rows, and turning rows into tables and back."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...results.json_values import decode_value, encode_value
from .state import Row

#: Numbers that agree in so many digits are one. A spreadsheet keeps 15, and a conversion of units costs a few.
_DIGITS = 10
#: A number that is written with fewer digits has more likely lost its trailing zeros than been rounded so far.
LEAST_DIGITS = 3


def is_number(cell: object) -> bool:
    return isinstance(cell, (int, float)) and not isinstance(cell, bool)


def comparable(cell: Any) -> Hashable:
    """Return a cell in a form that is equal for cells that are the same."""
    if is_number(cell):
        return float(f"{cell:.{_DIGITS}g}")
    return cell if isinstance(cell, Hashable) else repr(cell)


def are_same(one: Any, other: Any) -> bool:
    """Say whether two cells are the same, but for the rounding of a file."""
    if is_number(one) and is_number(other):
        return math.isclose(one, other, rel_tol=10.0 ** (1 - _DIGITS))
    return bool(one == other)


def clashes(one: Row, other: Row, names: Iterable[str]) -> list[str]:
    """Return the names under which both rows have a cell, but not the same one."""
    return [name for name in names if name in one and name in other and not are_same(one[name], other[name])]


def significant_digits(number: float) -> int:
    """Return the number of digits with which a reading is written."""
    mantissa, _, _ = f"{abs(number):.{_DIGITS}e}".partition("e")
    return len(mantissa.replace(".", "").rstrip("0"))


def shared_digits(one: Any, other: Any) -> int | None:
    """Return the digits of the shorter of two cells, if that is the other one rounded or the same. Otherwise None."""
    if not (is_number(one) and is_number(other)):
        return 0 if one == other else None
    digits = min(significant_digits(one), significant_digits(other))
    with np.errstate(over="ignore"):
        if one == float(np.float32(other)) or other == float(np.float32(one)):
            return digits
    form = f".{max(digits, LEAST_DIGITS)}g"
    return digits if format(one, form) == format(other, form) else None


def rows_of(frame: pd.DataFrame, exact: Iterable[str]) -> list[Row]:
    """Return the rows as they will read back from the folder. A cell with no such form becomes text, unless `exact`."""
    exact = set(exact)
    rows: list[Row] = [{} for _ in range(len(frame))]
    for heading, column in frame.items():
        is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        for row, cell, is_empty in zip(rows, column.tolist(), column.isna().tolist()):
            if not is_empty and not (isinstance(cell, str) and not cell.strip() and heading not in exact):
                row[str(heading)] = cell if is_plain else _storable(cell, str(heading), heading in exact)
    return rows


def _storable(cell: object, heading: str, must_be_exact: bool) -> Any:
    if isinstance(cell, str) and not must_be_exact:
        return cell.encode(errors="replace").decode()  # A file's name may hold bytes that no text file can.
    try:
        return decode_value(encode_value(cell))
    except (InputError, TypeError, ValueError):
        if not must_be_exact:
            return str(cell)
    raise InputError(
        f"A campaign cannot store the level {cell!r} of {heading}. Use numbers or text as its levels, and look the "
        "objects up inside the model's function."
    )


def frame_of(rows: Sequence[Row], columns: Sequence[str]) -> pd.DataFrame:
    """Return these columns of the rows as a table."""
    return pd.DataFrame({name: _column_of([row.get(name, np.nan) for row in rows]) for name in columns})


def _column_of(cells: list[Any]) -> pd.Series:
    return pd.Series(cells, dtype=None if cells else float)
