"""The part of a space that a campaign avoids, since runs have failed there.

The best runs tend to lie where a rig is pushed hardest, so a planner that avoided only the failed settings would try
their neighbours one by one. The outcomes, +1 for a success and −1 for a failure, are therefore smoothed by Gaussian
process regression with a Matérn kernel and the prior mean +1. A run is allowed where the posterior mean reaches a
level. At zero, the border lies about halfway from the successes to the failures, so a campaign bisects its way to the
true one. The level rises with the share of the runs that has been lost, which keeps that share small.
"""

from __future__ import annotations

from collections.abc import Hashable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Mask
from ..hints import RowFunction
from .coordinates import UnitCoordinates, distances

#: The variance of an outcome. It keeps an accident right beside a success from tilting the whole surface.
_NUGGET = 0.002
#: Runs that are nearer than this have the same settings, but for the precision with which those are set and noted.
_SAME_SETTINGS = 0.005
#: The level is zero up to the first share of lost runs, and reaches its highest at the second. On the reactor of
#: benchmarks/campaigns.py, a level that stays at zero loses a third of the runs.
_LOST_SHARES = (0.075, 0.2)
_HIGHEST_LEVEL = 0.5


class Caution(Enum):
    """The kernel's length, in units of the inputs' ranges. A failure far from any success rules out that radius.

    A campaign tries them in this order, until one leaves its goal in reach. The first is long, so that the border goes
    on along inputs that have no part in the failures.
    """

    WIDE = 1.2
    MEDIUM = 0.35
    NARROW = 0.1
    LEAST = 0.01


class Outcomes(NamedTuple):
    """What has worked on one rig and what has not, with a row for each run or sample."""

    coordinates: UnitCoordinates
    succeeded: pd.DataFrame
    failed: pd.DataFrame


class _Surface(NamedTuple):
    """The regression for the runs of one category."""

    category: tuple[Hashable, ...]
    centres: Array
    coefficients: Array
    #: The settings that have failed. They are ruled out even where the nugget lets the mean pass above zero.
    failures: Array


class AvoidingFailures:
    """A ``where=`` that is the user's own, and also rules out the neighbourhood of failed runs.

    It is made of plain comparisons, which a Box traces as constraints and a sweep applies before it solves.
    """

    def __init__(self, where: RowFunction | None, outcomes: Outcomes, caution: Caution) -> None:
        """Runs with another catalyst, say, tell nothing of where one fails."""
        coordinates, succeeded, failed = outcomes
        self._where = where
        self._coordinates = coordinates
        self._length = caution.value
        self._level = np.interp(len(failed) / (len(failed) + len(succeeded)), _LOST_SHARES, (0.0, _HIGHEST_LEVEL))
        self._surfaces = []
        for category in dict.fromkeys(coordinates.categories_of(failed)):
            successes, failures = _by_majority(
                coordinates.in_category(category, succeeded), coordinates.in_category(category, failed)
            )
            if len(failures):
                self._surfaces.append(_regression(category, successes, failures, self._length))

    def __call__(self, runs: pd.DataFrame) -> Any:
        count = self._coordinates.count(runs)
        points = self._coordinates.of(runs, count)
        is_allowed = np.ones(count, bool)
        for surface in self._surfaces:
            is_other = ~self._coordinates.are_in(surface.category, runs, count)
            is_allowed &= is_other | self._are_promising(surface, points)
        return is_allowed if self._where is None else self._where(runs) & is_allowed

    def _are_promising(self, surface: _Surface, points: Array) -> Mask:
        means = 1 + _kernel(points, surface.centres, self._length) @ surface.coefficients
        are_apart = distances(points, surface.failures) >= _SAME_SETTINGS
        return np.asarray((means >= self._level) & are_apart.all(axis=1))


def _kernel(points: Array, others: Array, length: float) -> Array:
    """Return the Matérn covariances of smoothness 3/2."""
    scaled = distances(points, others) * (np.sqrt(3) / length)
    return np.asarray((1 + scaled) * np.exp(-scaled))


def _regression(category: tuple[Hashable, ...], successes: Array, failures: Array, length: float) -> _Surface:
    centres = np.vstack([successes, failures])
    deviations = np.repeat([0.0, -2.0], [len(successes), len(failures)])
    covariance = _kernel(centres, centres, length) + _NUGGET * np.eye(len(centres))
    return _Surface(category, centres, np.linalg.solve(covariance, deviations), failures)


def _by_majority(successes: Array, failures: Array) -> tuple[Array, Array]:
    """Return the distinct successes and failures. Settings that have done both count as what they did more often.

    A tie counts as a success, since a setting that has worked is more likely to have had an accident than a fluke.
    """

    def work(points: Array) -> Mask:
        good = (distances(points, successes) < _SAME_SETTINGS).sum(axis=1)
        bad = (distances(points, failures) < _SAME_SETTINGS).sum(axis=1)
        return np.asarray(good >= bad)

    return np.unique(successes[work(successes)], axis=0), np.unique(failures[~work(failures)], axis=0)


def count_accidents(outcomes: Outcomes) -> int:
    """Return how many runs have failed at settings that have also worked."""
    coordinates, succeeded, failed = outcomes
    count = 0
    for category in dict.fromkeys(coordinates.categories_of(failed)):
        apart = distances(coordinates.in_category(category, failed), coordinates.in_category(category, succeeded))
        count += int((apart < _SAME_SETTINGS).any(axis=1).sum())
    return count
