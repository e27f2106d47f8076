"""Distances between the runs of one rig, in coordinates that range from zero to one over its space."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from ..arrays import Array, Mask
from ..models.coordinates import are_numbers

#: An input whose largest level is this many times its least is taken in logarithms.
_DECADES = 100
#: This under the root keeps the derivative of a distance finite at zero.
_TINY = 1e-12


class UnitCoordinates:
    """The numeric inputs that a space varies, scaled; and the others, whose levels have no distances."""

    def __init__(self, levels: Mapping[str, Array], time: str | None) -> None:
        """The `time` at which samples are taken is no setting of a run, and is left out."""
        varied = {name: values for name, values in levels.items() if name != time and len(values) > 1}
        self._ranges = {
            name: (float(np.min(values)), float(np.max(values)))
            for name, values in varied.items()
            if are_numbers(values) and np.max(values) > np.min(values)
        }
        self._categories = [name for name, values in varied.items() if not are_numbers(values)]

    @property
    def dimension(self) -> int:
        return len(self._ranges)

    def of(self, runs: pd.DataFrame, count: int) -> Array:
        """Return the coordinates of `count` runs, a row each.

        It reads single columns and uses plain arithmetic, so that it works on whatever a ``where=`` is given.
        """
        columns = [_scaled(np.asarray(runs[name]), low, high) for name, (low, high) in self._ranges.items()]
        return np.column_stack(columns) if columns else np.zeros((count, 0))

    def categories_of(self, runs: pd.DataFrame) -> list[tuple[Hashable, ...]]:
        """Return the levels of the other inputs, for each run."""
        return [tuple(str(runs[name].iloc[row]) for name in self._categories) for row in range(len(runs))]

    def are_in(self, category: tuple[Hashable, ...], runs: pd.DataFrame, count: int) -> Mask:
        """Return which of `count` runs have these levels of the other inputs."""
        is_in = np.ones(count, bool)
        for name, level in zip(self._categories, category):
            is_in &= np.array([str(cell) == level for cell in runs[name]], bool)
        return is_in

    def in_category(self, category: tuple[Hashable, ...], runs: pd.DataFrame) -> Array:
        """Return the coordinates of those runs that have these levels of the other inputs."""
        return self.of(runs, len(runs))[self.are_in(category, runs, len(runs))].astype(float)

    def count(self, runs: pd.DataFrame) -> int:
        """Return the number of runs, which a ``where=`` can learn only from a column."""
        names = [*self._ranges, *self._categories]
        return len(runs[names[0]]) if names else len(runs)

    def count_apart(self, runs: pd.DataFrame, distance: float) -> int:
        """Return how many runs are left if each that is within `distance` of an earlier one is dropped."""
        points = self.of(runs, len(runs)).astype(float)
        kept: dict[tuple[Hashable, ...], list[Array]] = {}
        for point, category in zip(points, self.categories_of(runs)):
            others = kept.setdefault(category, [])
            if not others or np.linalg.norm(np.array(others) - point, axis=1).min() > distance:
                others.append(point)
        return sum(map(len, kept.values()))


def distances(points: Array, others: Array) -> Array:
    """Return the Euclidean distances, as (points, others). The points may be traced numbers."""
    return np.asarray(np.sqrt(((points[:, None] - others[None]) ** 2).sum(axis=2) + _TINY))


def _scaled(values: Array, low: float, high: float) -> Array:
    if high >= _DECADES * low > 0:
        # A run outside the space, such as a blank, may have no logarithm.
        positive = values if values.dtype == object else np.maximum(values, low / _DECADES)
        return np.asarray(np.log(positive / low) / np.log(high / low))
    return np.asarray((values - low) / (high - low))
