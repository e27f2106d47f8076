"""What the plots of a fit's curves share: where a curve is evaluated, and how it and its measurements are drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..fitting.inference import Inference
from ..tables.families import by_stem
from .common import COLOUR_COUNT, with_units
from .sensor_markers import SensorMarkers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A curve is drawn through this many evenly spaced values of its input, besides the measured ones.
_DRAWN_LEVELS = 101
#: More measurements than this would hide their curve, and are drawn as faint dots.
_MOST_MARKERS = 300
#: Outputs share a scale only if the range of all is at most this many times that of each.
MOST_RANGE_RATIO = 10


def curve_numbers_of(table: pd.DataFrame, along: str) -> Ids:
    """Return the number of the curve on which each row lies. Rows that differ only in the input `along` share one."""
    others = [repr(row) for row in table.drop(columns=along).to_numpy(object).tolist()]
    _, numbers = np.unique(others, return_inverse=True)
    return np.asarray(numbers)


def levels_to_draw(inference: Inference, along: str, values: Array) -> Array:
    """Return values of the input `along` between the measured `values`, at which the model can be evaluated."""
    inputs = inference.model.inputs
    axis = inputs.axes.get(along)
    if axis is not None and axis.discretised:
        measured = axis.snap(values)
        return np.asarray(axis.points[(axis.points >= measured.min()) & (axis.points <= measured.max())])
    if any(domain.discrete for domain in inputs.domains.get(along, [])):
        return np.unique(values)
    return np.union1d(np.linspace(values.min(), values.max(), _DRAWN_LEVELS), values)


def group_by_quantity(inference: Inference, columns: list[int]) -> dict[str, list[int]]:
    """Return the outputs under their names with units. Readings of one quantity at several times go together."""
    names = inference.data.names
    return {
        with_units(stem, inference.units.get(members[0])): [names.index(member) for member in members]
        for stem, members in by_stem([names[column] for column in columns]).items()
    }


def draw_fitted(ax: Axes, number: int, x: Array, bands: Array) -> None:
    """Draw the curve of this `number` with its two bands, from the columns that `bands_at` returns."""
    colour = f"C{number % COLOUR_COUNT}"
    curve, curve_low, curve_high, new_low, new_high = np.where(np.isfinite(bands), bands, np.nan).T
    ax.fill_between(x, new_low, new_high, color=colour, alpha=0.1, linewidth=0)
    ax.fill_between(x, curve_low, curve_high, color=colour, alpha=0.25, linewidth=0)
    ax.plot(x, curve, color=colour)


def draw_measured(
    ax: Axes, markers: SensorMarkers, number: int, label: str, x: Array, values: Array, rows: Ids
) -> None:
    """Draw the measurements that belong to the curve of this `number`. Each comes from one of the data's `rows`."""
    colour = f"C{number % COLOUR_COUNT}"
    entry = (label or "measured") if number < COLOUR_COUNT else None
    for is_read, of_sensor in markers.split(rows):
        count = np.isfinite(values[is_read]).sum()
        if not count:
            continue
        style: dict[str, Any] = {"marker": "o", "markersize": 4, **of_sensor}
        if count > _MOST_MARKERS:
            style.update(marker=of_sensor.get("marker", "."), markersize=2, alpha=0.3)
        ax.plot(x[is_read], values[is_read], linestyle="none", color=colour, label=entry, **style)
        entry = None
