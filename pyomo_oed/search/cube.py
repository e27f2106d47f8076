"""The unit cube in which a Box is searched, and gradients in it.

A point's first `dimension` coordinates are continuous; any others are level numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..arrays import Array

#: Maps points to values, which are −∞ for points that are not allowed.
Function: TypeAlias = Callable[[Array], Array]

#: The step of a central difference, as a share of the natural length: about the cube root of the rounding error.
_STEP = 1e-5
#: The least natural length, and what is added where a range passes zero, since small values are then nothing special.
_SHORTEST, _AROUND_ZERO = 1e-4, 0.1


@dataclass(frozen=True)
class Cube:
    #: For each continuous input: its lower bound over its range, which tells the size of its values.
    origins: Array
    level_counts: Array

    @property
    def dimension(self) -> int:
        return len(self.origins)

    def sizes(self, points: Array) -> Array:
        """A natural length for each coordinate. It is short near the low end of a range of decades."""
        return np.clip(
            np.abs(self.origins + points[:, : self.dimension]), _SHORTEST + _AROUND_ZERO * (self.origins < 0), 1.0
        )


def stencil(cube: Cube, points: Array, wanted: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array, Array]]]:
    """The points at which to evaluate for gradients in the `wanted` coordinates, and how to use the values.

    That gives each point's value, its gradient, and whether a neighbour was not allowed.
    """
    rows, axes = np.nonzero(wanted)
    centre, step = points[rows, axes], _STEP * cube.sizes(points)[rows, axes]
    ends = np.array([np.minimum(centre + step, 1.0), np.maximum(centre - step, 0.0)])
    moved = np.array([points[rows], points[rows]])
    moved[:, np.arange(len(rows)), axes] = ends

    def use(values: Array) -> tuple[Array, Array, Array]:
        own, sides = values[: len(points)], values[len(points) :].reshape(2, -1)
        barred = ~np.isfinite(sides)
        sides, places = np.where(barred, own[rows], sides), np.where(barred, centre, ends)
        gradient, blocked = np.zeros(wanted.shape), np.zeros(len(points), bool)
        with np.errstate(invalid="ignore"):
            gradient[rows, axes] = np.nan_to_num((sides[0] - sides[1]) / (places[0] - places[1]))
        blocked[rows[barred.any(axis=0)]] = True
        return own, gradient, blocked

    return np.vstack([points, *moved]), use


def pinned(places: Array, gradient: Array) -> Array:
    """The coordinates at a bound that the gradient presses against."""
    return ((places <= 0) & (gradient <= 0)) | ((places >= 1) & (gradient >= 0))
