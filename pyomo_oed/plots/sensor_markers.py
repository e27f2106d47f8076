"""The markers by which a plot of a fit tells the readings of several sensors apart."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Ids, Mask
from ..fitting.diagnosis.cells import sensors_of
from ..fitting.inference import Inference

if TYPE_CHECKING:
    from matplotlib.lines import Line2D

#: Matplotlib's markers for all sensors but the busiest.
_SHAPES = "sD^vPX<>p*"


class SensorMarkers:
    """The sensor with the most rows gets dots. The others get outlined shapes, which lie on top of those."""

    def __init__(self, inference: Inference) -> None:
        self._names, self._ids = sensors_of(inference)
        self._busiest_first = np.argsort(-np.bincount(self._ids), kind="stable")

    def split(self, rows: Ids) -> Iterator[tuple[Mask, dict[str, Any]]]:
        """Yield which of these rows of the data each sensor has read, with the arguments that change its marker."""
        for rank, sensor in enumerate(self._busiest_first):
            is_read = self._ids[rows] == sensor
            if is_read.any():
                yield is_read, self._style(rank)

    def legend_entries(self) -> list[Line2D]:
        """Return an entry for each sensor, if there are several."""
        from matplotlib.lines import Line2D

        if len(self._names) == 1:
            return []
        plain: dict[str, Any] = {"color": "0.6", "linestyle": "none", "marker": "o"}
        return [
            Line2D([], [], label=self._names[sensor] or "no sensor", **{**plain, **self._style(rank)})
            for rank, sensor in enumerate(self._busiest_first[: len(_SHAPES) + 1])
        ]

    def _style(self, rank: int) -> dict[str, Any]:
        if len(self._names) == 1:
            return {}
        if rank == 0:
            return {"markersize": 2.5}
        shape = _SHAPES[(rank - 1) % len(_SHAPES)]
        return {"marker": shape, "markersize": 5, "markeredgecolor": "black", "zorder": 4}
