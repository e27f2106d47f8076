"""A continuous or mixed space, and its map from the unit cube."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ..arrays import Array
from ..components.units import is_quantity
from ..errors import InputError, listing, real_number
from ..hints import Level
from .grid import level_array


class Box:
    """Candidate experiments: any values within a range for each input.

    A Box suits many inputs, where no `Grid` fits. It is searched and not enumerated, so a design on it is never
    ``certified``: the search could miss a narrow peak.

    Parameters
    ----------
    ranges : dict
        For each continuous input's name, its ``(low, high)``, in the model's units unless they carry their own. An
        integer input takes the whole values of its range, and a discretised time the points of its grid.
    levels : dict, optional
        For inputs that have a few values only: a list of those.

    Raises
    ------
    InputError
        If there is no input, a range is not a pair or is empty, or an input has both a range and levels.

    Examples
    --------
    >>> box = oed.Box({"T": (300, 400)}, levels={"catalyst": ["Pt", "Pd"]})
    """

    def __init__(
        self, ranges: Mapping[str, Iterable[Level]], levels: Mapping[str, Iterable[Level] | Level] | None = None
    ) -> None:
        if not isinstance(ranges, Mapping) or not (ranges or levels):
            raise InputError('The space is empty. A Box takes ranges by input name: Box({"T": (300, 400)}).')
        self.levels = {name: level_array(name, values) for name, values in (levels or {}).items()}
        if both := set(ranges) & set(self.levels):
            raise InputError(f"{listing(sorted(both))} has both a range and levels. Give one of them.")
        self.ranges: dict[str, tuple[Level, Level]] = {}
        for name, ends in ranges.items():
            pair = tuple(ends) if np.iterable(ends) else ()
            if len(pair) != 2:
                raise InputError(f"The range of {name!r} must be a pair (low, high). A list of values goes in levels=.")
            if not any(map(is_quantity, pair)):
                pair = tuple(real_number(end, f"A bound of {name!r}") for end in pair)
                if pair[0] > pair[1]:
                    raise InputError(f"The range of {name!r} is empty: {pair[0]:g} is above {pair[1]:g}.")
            self.ranges[name] = pair[0], pair[1]

    def __repr__(self) -> str:
        return f"Box({self.ranges}, levels={ {name: list(values) for name, values in self.levels.items()} })"


class UnitBox:
    """A point holds a coordinate in [0, 1] for each range, and then a level's number for each other input."""

    def __init__(self, ranges: Mapping[str, Array], levels: Mapping[str, Array], time: str | None) -> None:
        self.ranges, self.levels, self._time = dict(ranges), dict(levels), time
        self.columns = [*ranges, *levels]
        self.low, self.high = np.array(list(ranges.values()), dtype=float).reshape(-1, 2).T
        self.level_counts = np.array([len(values) for values in levels.values()], dtype=int)

    def frame(self, points: Array) -> pd.DataFrame:
        shares = points[:, : len(self.low)]
        values = np.where(shares >= 1, self.high, np.minimum(self.low + shares * (self.high - self.low), self.high))
        chosen = [
            levels[numbers.astype(int)] for levels, numbers in zip(self.levels.values(), points[:, len(self.low) :].T)
        ]
        return pd.DataFrame(dict(zip(self.columns, [*values.T, *chosen])))

    def points(self, frame: pd.DataFrame, what: str) -> Array:
        shares = (frame[list(self.ranges)].to_numpy(float) - self.low) / (self.high - self.low)
        numbers = np.array([pd.Index(levels).get_indexer(frame[name]) for name, levels in self.levels.items()])
        if (np.abs(shares - 0.5) > 0.5 + 1e-12).any() or (numbers < 0).any():
            raise InputError(f"{what} has a point outside the Box.")
        return np.column_stack([np.clip(shares, 0, 1), *numbers])

    def samples(self, times_more: int = 1) -> Array:
        """Seeded, space-filling points, with extra ones on the faces, where optimal points tend to lie."""
        from scipy.stats import qmc

        size, random = len(self.low), np.random.default_rng(0)
        combinations = math.prod(self.level_counts.tolist())
        timed = self._time in self.columns and self._time is not None
        others = size - (self._time in self.ranges)
        count = (min(128 * others, 1024) if timed else min(1024 * others, 4096)) * min(combinations, 4) * times_more
        count = max(count, min(combinations * 4, 8192), 1)
        unit = qmc.Sobol(len(self.columns), seed=0).random_base2(math.ceil(math.log2(count)))
        # Each quarter of the sequence fills the space by itself.
        faces, low_end = unit[len(unit) // 2 :, :size], unit[: len(unit) // 4, :size]
        faces[...] = np.clip(1.5 * faces - 0.25, 0, 1)
        # Over a range of decades, even spacing would leave all but the top one unexplored.
        decades = (self.low >= 0) & (self.low < 0.01 * self.high)
        low_end[:, decades] = np.maximum(self.low[decades] / self.high[decades], 1e-7) ** low_end[:, decades]
        unit[:, size:] = np.floor(unit[:, size:] * self.level_counts)
        sides = [2] * size + self.level_counts.tolist()
        if math.prod(sides) <= 1024:
            corners = np.array(list(itertools.product(*map(range, sides))), dtype=float)
        else:
            corners = random.integers(0, sides, (1024, len(sides))).astype(float)
        points = np.vstack([corners, unit])
        if timed:  # More times along a trajectory cost almost nothing.
            axis, repeats = self.columns.index(str(self._time)), 32 if others else 1024
            spread = (np.arange(repeats) + random.random((len(points), 1))) / repeats
            spread[:, 1::4] **= 6
            spread[:, 0], spread[:, -1] = 0.0, 1.0
            points = np.repeat(points, repeats, axis=0)
            points[:, axis] = spread.ravel() if axis < size else np.round(spread.ravel() * (sides[axis] - 1))
        return np.unique(points, axis=0)
