"""The part of a space that a campaign avoids, since runs have failed there.

The best runs tend to lie where a rig is pushed hardest, so a planner that avoided only the failed settings would try
their neighbours one by one. Each failure therefore rules out a ball around it. Where failures confirm each other, the
region that works is taken to be convex, and each rules out the half-space beyond a plane that parts it from the convex
hull of the successes. Both recede as runs succeed near them, so a campaign approaches the edge from the safe side.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from ..arrays import Array, Mask
from ..hints import RowFunction
from .coordinates import UnitCoordinates

#: A run may go this share of the way from the successes to a failure. At a half, every second such run would fail.
_ADVANCE = 0.35
#: A ball has at most this radius, in units of the inputs' ranges, since one failure may be an accident.
_LARGEST_RADIUS = 0.25
#: Runs that are nearer than this have the same settings, but for the precision with which those are set and noted.
_SAME_SETTINGS = 0.01
#: A weight that makes least squares keep the sum of a convex combination at one.
_SUM_WEIGHT = 1e3


class Caution(Enum):
    """How much is ruled out. A campaign tries them in this order, until one leaves its goal in reach."""

    BEYOND_FAILURES = "half-spaces and balls"
    NEAR_FAILURES = "balls"
    AT_FAILURES = "the failed settings alone"


class _Avoided(NamedTuple):
    """The balls and the half-spaces n·x > b, for the runs of one category."""

    category: tuple[Hashable, ...]
    centres: Array
    radii: Array
    normals: Array
    offsets: Array


class AvoidingFailures:
    """A ``where=`` that is the user's own, and also rules out the neighbourhood of failed runs.

    It is made of plain comparisons, which a Box traces as constraints and a sweep applies before it solves.
    """

    def __init__(
        self,
        where: RowFunction | None,
        coordinates: UnitCoordinates,
        succeeded: pd.DataFrame,
        failed: pd.DataFrame,
        caution: Caution,
    ) -> None:
        """The two tables have a row for each run."""
        self._where = where
        self._coordinates = coordinates
        self._avoided = list(_avoided_by_category(coordinates, succeeded, failed, caution))

    def __call__(self, runs: pd.DataFrame) -> Any:
        count = self._coordinates.count(runs)
        points = self._coordinates.of(runs, count)
        is_allowed = np.ones(count, bool)
        for avoided in self._avoided:
            is_allowed &= _are_outside(avoided, points) | ~self._coordinates.are_in(avoided.category, runs, count)
        return is_allowed if self._where is None else self._where(runs) & is_allowed


def _are_outside(avoided: _Avoided, points: Array) -> Mask:
    is_outside = np.ones(len(points), bool)
    for centre, radius in zip(avoided.centres, avoided.radii):
        is_outside &= ((points - centre) ** 2).sum(axis=1) >= radius**2
    for normal, offset in zip(avoided.normals, avoided.offsets):
        is_outside &= (points * normal).sum(axis=1) <= offset
    return is_outside


def _avoided_by_category(
    coordinates: UnitCoordinates, succeeded: pd.DataFrame, failed: pd.DataFrame, caution: Caution
) -> Iterator[_Avoided]:
    """Runs with another catalyst, say, tell nothing of where this one fails."""
    for category in dict.fromkeys(coordinates.categories_of(failed)):
        successes, failures = (
            coordinates.of(runs, len(runs))[coordinates.are_in(category, runs, len(runs))].astype(float)
            for runs in (succeeded, failed)
        )
        successes, failures = _by_majority(successes, failures)
        centres = np.unique(failures, axis=0)
        radii = _radii(centres, successes, caution)
        normals = np.zeros((0, coordinates.dimension))
        offsets = np.zeros(0)
        if caution is Caution.BEYOND_FAILURES and len(successes):
            normals, offsets = _planes(centres, failures, successes)
        yield _Avoided(category, centres, radii, normals, offsets)


def _distances(points: Array, others: Array) -> Array:
    return np.asarray(np.linalg.norm(points[:, None] - others[None], axis=2))


def _by_majority(successes: Array, failures: Array) -> tuple[Array, Array]:
    """Return the successes and the failures, where settings that have done both count as what they did more often.

    A tie counts as a success, since a setting that has worked is more likely to have had an accident than a fluke.
    """

    def work(points: Array) -> Mask:
        good = (_distances(points, successes) < _SAME_SETTINGS).sum(axis=1)
        bad = (_distances(points, failures) < _SAME_SETTINGS).sum(axis=1)
        return np.asarray(good >= bad)

    return successes[work(successes)], failures[~work(failures)]


def _radii(centres: Array, successes: Array, caution: Caution) -> Array:
    nearest = _distances(centres, successes).min(axis=1, initial=np.inf)
    largest = _SAME_SETTINGS if caution is Caution.AT_FAILURES else _LARGEST_RADIUS
    return np.asarray(np.clip((1 - _ADVANCE) * nearest, _SAME_SETTINGS / 2, largest))


def _planes(centres: Array, failures: Array, successes: Array) -> tuple[Array, Array]:
    """Return the unit normals and the offsets of the planes beyond which at least two runs have failed."""
    normals = []
    offsets = []
    for centre in centres:
        foot = _nearest_in_hull(centre, successes)
        distance = np.linalg.norm(centre - foot)
        if distance < _SAME_SETTINGS:
            continue
        normal = (centre - foot) / distance
        offset = normal @ foot + _ADVANCE * distance
        if np.count_nonzero(failures @ normal > offset) >= 2:
            normals.append(normal)
            offsets.append(offset)
    return np.array(normals), np.array(offsets)


def _nearest_in_hull(point: Array, vertices: Array) -> Array:
    """Return the projection of a point on the convex hull of the vertices."""
    vertices = np.unique(vertices, axis=0)
    matrix = np.vstack([(vertices - point).T, np.full(len(vertices), _SUM_WEIGHT)])
    weights, _ = nnls(matrix, np.append(np.zeros(len(point)), _SUM_WEIGHT), maxiter=100 * len(vertices))
    return np.asarray(weights @ vertices / weights.sum())
