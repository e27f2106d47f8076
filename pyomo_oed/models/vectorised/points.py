"""The rows of a table as a user's function gets them: a dict for each single call, or columns for many rows at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...arrays import Array, Ids
from ...hints import Level
from ...work import metered
from .traced import EXACT_INTEGERS

#: A position in a batch, with the inputs and the parameters for it.
SingleCall: TypeAlias = tuple[int, dict[str, Level], list[float]]


class InputColumn(NamedTuple):
    """One input at all rows."""

    #: The levels, whose entries become what a single call gets by `item`.
    levels: Array
    #: The levels as floats, or else a number that stands for each category.
    values: Array
    is_categorical: bool


class FunctionPoints:
    """A table of inputs, which is read in either way when that is first needed."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table
        self._count = len(table)

    def __len__(self) -> int:
        return self._count

    @cached_property
    def records(self) -> list[dict[str, Level]]:
        """Each row as a dict by input name. A model without inputs gets an empty one for each."""
        if self.columns is None:
            return list(self._table.to_dict("records"))
        if not self.columns:
            return [{}] * len(self)
        levels = [column.levels.tolist() for column in self.columns.values()]
        return [dict(zip(self.columns, row)) for row in zip(*levels)]

    @cached_property
    def columns(self) -> dict[str, InputColumn] | None:
        """The inputs by name, or None if any is neither numbers, nor text, nor truth values."""
        columns = {}
        for name, series in self._table.items():
            column = _read_column(series)
            if column is None:
                return None
            columns[name] = column
        return columns

    def varied(self, rows: Ids, changes: Mapping[str, Array]) -> FunctionPoints:
        """Return these rows, with other numbers for some inputs."""
        if self.columns is None:
            return FunctionPoints(self._table.iloc[rows].assign(**changes))
        # Building a table and reading it again would take longer than a formula does on a small batch.
        points = FunctionPoints(self._table)
        columns = {
            name: InputColumn(levels[rows], values[rows], kind) for name, (levels, values, kind) in self.columns.items()
        }
        columns |= {name: InputColumn(values, values, is_categorical=False) for name, values in changes.items()}
        vars(points).update(columns=columns, _count=len(rows))
        return points

    def groups(self, rows: Ids) -> list[Ids] | None:
        """Split the positions in `rows` by the categorical inputs, or return None if there are no such inputs."""
        codes = [column.values[rows] for column in (self.columns or {}).values() if column.is_categorical]
        if not codes:
            return None
        order = np.lexsort(codes)
        begins_a_group = np.diff(np.array(codes)[:, order], axis=1).any(axis=0)
        return np.split(order, np.flatnonzero(begins_a_group) + 1)

    def at(self, row: int) -> dict[str, Level]:
        """Return a new dict of one row, without reading all the others if there are columns."""
        if self.columns is None:
            return dict(self.records[row])
        return {name: column.levels.item(row) for name, column in self.columns.items()}

    def single_calls(self, rows: Ids, thetas: Array, positions: Ids | None = None) -> Iterator[SingleCall]:
        """Return the single calls for a batch of `rows` with their `thetas`, or for some `positions` in it."""
        if positions is None:
            points = map(self.records.__getitem__, rows.tolist())
            return zip(metered(range(len(rows)), 0), points, thetas.tolist())
        return zip(metered(positions.tolist(), 0), map(self.at, rows[positions].tolist()), thetas[positions].tolist())


def _read_column(series: pd.Series) -> InputColumn | None:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf" and series.dtype.itemsize <= 8:
        levels = series.to_numpy()
        values = levels.astype(float)
        is_exact = series.dtype.kind == "f" or (np.abs(values) < EXACT_INTEGERS).all()
        return InputColumn(levels, values, is_categorical=False) if is_exact else None
    levels = series.to_numpy(object)
    if set(map(type, levels)) <= {str, bool}:
        return InputColumn(levels, pd.factorize(levels)[0], is_categorical=True)
    return None
