"""The user's tables as a report's."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ..plots.common import with_units
from .page import Column

#: The user's numbers keep so many digits: more than an instrument gives, but not the rounding of a conversion.
_DIGITS = 10
#: A float holds every whole number below this one, such as the number of a sample.
_LARGEST_WHOLE = 2**53


def cell_text(cell: object) -> str:
    """Return a cell as the user wrote it. An empty one stays empty."""
    if isinstance(cell, (float, np.floating)):
        number = float(cell)
        if math.isnan(number):
            return ""
        return str(int(number)) if number.is_integer() and abs(number) < _LARGEST_WHOLE else f"{number:.{_DIGITS}g}"
    return "" if cell is None or cell is pd.NA or cell is pd.NaT else str(cell)


def column_of(heading: str, cells: pd.Series | pd.Index) -> Column:
    """Return one of the user's columns."""
    if cells.dtype == np.float32:  # Its digits beyond the seventh are none of the user's.
        cells = cells.astype(str).astype(float)
    return Column(heading, [cell_text(cell) for cell in cells.tolist()], cells.dtype.kind in "iuf")


def columns_of(frame: pd.DataFrame, units: Mapping[str, str]) -> list[Column]:
    """Return all columns of a table, with units in their headings."""
    return [column_of(with_units(str(name), units.get(name)), cells) for name, cells in frame.items()]


def name_column(heading: str, names: Iterable[str], units: Mapping[str, str]) -> Column:
    """Return a column of quantities, each with its unit."""
    return Column(heading, [with_units(name, units.get(name)) for name in names])


def number_column(heading: str, cells: Iterable[str]) -> Column:
    """Return a column of numbers that are rounded already."""
    return Column(heading, list(cells), is_numeric=True)
