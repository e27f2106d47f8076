"""The rows that were asked for and are not back, and the search for the one that a told row answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .cells import clashes, comparable, is_number
from .rigs import Rig
from .state import Row, Run

#: A setting is the one that was asked for if it misses it by at most this share of the range that the runs cover.
_NEAR = 0.05
#: Any other setting that is awaited must then be at least this many times as far away.
_CLEAR_LEAD = 3
#: Distances below this are the rounding of a file.
_EXACT = 1e-9


class Scales:
    """The range that each input covers in a rig's runs, as a yardstick for how far two rows are apart."""

    def __init__(self, rig: Rig, runs: Mapping[int, Run]) -> None:
        self._rig = rig
        asked = [row for run in runs.values() if run.rig == rig.name for row in run.asked]
        told = [row for run in runs.values() if run.rig == rig.name for row in run.told]
        self._ranges = {}
        for name in rig.inputs:
            levels = [row[name] for row in (*asked, *told) if is_number(row.get(name))]
            if not levels:
                continue
            spread = max(levels) - min(levels)
            size = abs(levels[0]) or 1.0
            has_one_setpoint = len({row[name] for row in asked if name in row}) == 1
            # The scatter around a single setpoint is no range. By that yardstick, every run would miss it by far.
            is_one_level = spread == 0 or (has_one_setpoint and spread <= _NEAR * size)
            self._ranges[name] = size if is_one_level else spread

    def columns(self, rows: Sequence[Row]) -> dict[str, Array]:
        """Return the inputs and the sensor of these rows, in the form that `distances` takes."""
        columns = {}
        for name in self._rig.keys:
            cells = [row.get(name) for row in rows]
            if name in self._ranges and all(map(is_number, cells)):
                columns[name] = np.array(cells, float)
            elif None not in cells:
                columns[name] = np.fromiter(map(comparable, cells), object, len(cells))
        return columns

    def distances(self, cells: Row, columns: Mapping[str, Array], count: int) -> Array:
        """Return for each of so many rows the largest difference from the `cells`, in shares of the ranges."""
        distances = np.zeros(count)
        for name, column in columns.items():
            if name not in cells:
                continue
            if column.dtype == float and is_number(cells[name]):
                distances = np.maximum(distances, np.abs(column - cells[name]) / self._ranges[name])
            else:
                level = comparable(cells[name])
                distances[[other != level for other in column]] = np.inf
        return distances

    def distance(self, cells: Row, row: Row, names: Sequence[str]) -> float:
        """Return that distance from one row, in the inputs with these `names`."""
        columns = {name: column for name, column in self.columns([row]).items() if name in names}
        return float(self.distances(cells, columns, 1)[0])


class Answer(NamedTuple):
    """The run to which a told row belongs."""

    run: int
    #: Whether no other run awaited the same row.
    is_unique: bool


class AwaitedRows:
    """The rows of one rig that have not come back. Each can be taken once."""

    def __init__(self, rig: Rig, runs: Mapping[int, Run], scales: Scales) -> None:
        self._rig = rig
        self._scales = scales
        awaited = [(number, row) for number, run in sorted(runs.items()) for row in _awaited_rows(rig, run)]
        self._numbers = np.array([number for number, _ in awaited], int)
        self._rows = [row for _, row in awaited]
        self._columns = scales.columns(self._rows)
        self._is_free = np.ones(len(awaited), bool)
        self._is_begun = np.zeros(len(awaited), bool)

    @property
    def are_all_taken(self) -> bool:
        """Whether no row is awaited any more."""
        return not self._is_free.any()

    def take(self, rows: Sequence[Row]) -> list[Answer | None]:
        """Return the run that each of these rows answers, if any clearly does. Exact answers come first."""
        answers = [self._take_one(row, _EXACT) for row in rows]
        return [answer or self._take_one(row, _NEAR) for row, answer in zip(rows, answers)]

    def _take_one(self, cells: Row, tolerance: float) -> Answer | None:
        if self.are_all_taken:
            return None
        distances = self._scales.distances(cells, self._columns, len(self._rows))
        least = distances[self._is_free].min()
        if least > tolerance:
            return None
        nearest = np.flatnonzero(self._is_free & (distances <= _CLEAR_LEAD * least + _EXACT))
        rivals = {self._rig.key(self._rows[position], self._rig.keys) for position in nearest}
        if len(rivals) > 1:
            return None
        in_its_block = [p for p in nearest if not clashes(self._rows[p], cells, self._rig.groups)] or list(nearest)
        chosen = next((position for position in in_its_block if self._is_begun[position]), in_its_block[0])
        self._is_free[chosen] = False
        self._is_begun |= self._numbers == self._numbers[chosen]
        return Answer(int(self._numbers[chosen]), len(in_its_block) == 1)


def _awaited_rows(rig: Rig, run: Run) -> list[Row]:
    """Return all rows of a pending run; or, of one that is back in part, the other samples."""
    if run.rig != rig.name or run.is_cancelled or len(run.told) >= len(run.asked):
        return []
    told = {rig.key(row, rig.positions) for row in run.told}
    settings = {name: run.told[0][name] for name in rig.settings if run.told and name in run.told[0]}
    return [row | settings for row in run.asked if rig.key(row, rig.positions) not in told]
