"""Local maximisation in the unit cube, from many starts side by side so that the model solves batches."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .cube import Cube, Function
from .edge import along_edge
from .quasi_newton import quasi_newton

#: A climb is resumed at most this often after a change of levels.
_MOST_SWITCHES = 5
#: An axis is scanned at this many places. A hill within just over one of their steps is the point's own.
_PLACES_ON_AN_AXIS, _OWN_HILL = 9, 0.13


def climb(cube: Cube, function: Function, starts: Array, tolerance: float) -> tuple[Array, Array]:
    """Local maxima and their values. `tolerance` is the gain that is not worth another step."""
    points, values = starts.copy(), function(starts)
    live = np.flatnonzero(np.isfinite(values))
    for _ in range(_MOST_SWITCHES):
        if cube.dimension and len(live):
            points[live], values[live], blocked = quasi_newton(cube, function, points[live], tolerance)
            edge = live[blocked]
            if len(edge):
                points[edge], values[edge] = along_edge(cube, function, points[edge], values[edge], tolerance)
        live = _switch_levels(cube, function, points, values, live, tolerance)
        if not len(live):
            break
    return points, values


def along_axes(cube: Cube, function: Function, points: Array) -> Array:
    """For each point, the two best other hills on the lines through it along the axes.

    With many inputs, samples lie too thinly to find a peak that differs from a known one in a single input.
    """
    size, places = cube.dimension, np.linspace(0, 1, _PLACES_ON_AN_AXIS)
    if size < 3:
        return points[:0]
    trials = np.tile(points[:, None, None], (1, size, len(places), 1))
    for axis in range(size):
        trials[:, axis, :, axis] = places
    values = function(trials.reshape(-1, points.shape[1])).reshape(trials.shape[:3])
    padded = np.pad(values, ((0, 0), (0, 0), (1, 1)), constant_values=-np.inf)
    hills = (
        (values >= padded[:, :, :-2])
        & (values >= padded[:, :, 2:])
        & (np.abs(places - points[:, :size, None]) > _OWN_HILL)
    )
    heights = np.where(hills, values, -np.inf).reshape(len(points), -1)
    best, every = np.argsort(-heights, axis=1)[:, :2], np.arange(len(points))[:, None]
    return trials.reshape(len(points), -1, points.shape[1])[every, best][np.isfinite(heights[every, best])]


def _switch_levels(
    cube: Cube, function: Function, points: Array, values: Array, live: Array, tolerance: float
) -> Array:
    """Moves each point to its best level of each discrete input, in place. Returns those that moved."""
    moved = np.zeros(len(live), bool)
    if not len(live):
        return live
    for axis, count in enumerate(cube.level_counts, start=cube.dimension):
        trials = np.repeat(points[live], count, axis=0)
        trials[:, axis] = np.tile(np.arange(count), len(live))
        found = function(trials).reshape(len(live), count)
        better = found.max(axis=1) > values[live] + tolerance
        points[live[better], axis], values[live[better]] = (found.argmax(axis=1)[better], found.max(axis=1)[better])
        moved |= better
    return live[moved]
