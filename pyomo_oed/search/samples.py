"""Points that space-filling samples miss, but that a search cannot start without."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, compressed, largest, squared_norms, stacked
from ..criteria.basis import Basis
from ..finite.options import Options
from ..spaces.budget import Budget, per_run
from .climb import climb
from .pool import BoxModel, Pool

#: A sample with this share of all information in some direction may lie on the flank of a narrow peak.
_LONELY = 0.3
#: A peak must outweigh all samples together by this factor to call for a new basis.
_TOWERING = 100
#: Each new basis can reveal a further peak.
_MOST_BASES = 5
#: Climbs start from this many samples, so that not all end on a lesser hill.
_STARTS = 8
#: In the logarithm of the leverage. Only a peak's order of magnitude matters here.
_ROUGHLY = 0.01


def with_hidden_peaks(
    model: BoxModel, samples: Pool, root: Array, scenario: int, accuracy: float
) -> tuple[Pool, Array]:
    """The samples and the root of their mean information, with any peak of which they see only the far tail.

    Such a peak could otherwise outweigh the basis by more than floating point can hold.
    """
    count = len(model.samples)
    for _ in range(_MOST_BASES):
        forward = Basis(root, accuracy).forward
        leverages = squared_norms(samples.rows[:, scenario], forward) / count
        if leverages.max() < _LONELY or not model.cube.dimension:
            break
        height = partial(_log_leverage, model, scenario, forward)
        peaks, heights = climb(model.cube, height, samples.points[largest(leverages, _STARTS)], _ROUGHLY)
        if heights.max() < np.log(_TOWERING * count):
            break
        found = model.pool(peaks)
        tall = stacked(found.rows[:, scenario], np.full(len(found), 1 / count))
        samples, root = samples + found, compressed(np.vstack([root, tall * root.any(axis=0)]))
    return samples, root


def _log_leverage(model: BoxModel, scenario: int, forward: Array, points: Array) -> Array:
    rows, allowed = model.rows_at(points)
    return np.where(allowed, np.log(squared_norms(rows[:, scenario], forward) + 1e-300), -np.inf)


def with_cheapest(model: BoxModel, pool: Pool, options: Options) -> Pool:
    """A budget that no sample meets may still be met between them."""
    for budget in options.budgets:
        costs = model.costs([budget], pool, np.ones(len(pool), bool))[0]
        if costs.min() >= per_run(budget, options.runs):
            starts = pool.points[largest(-costs, _STARTS)]
            pool += model.pool(climb(model.cube, partial(_saving, model, budget), starts, 1e-12 * np.ptp(costs))[0])
    return pool


def _saving(model: BoxModel, budget: Budget, points: Array) -> Array:
    at, allowed = model.evaluate(points)
    return np.where(allowed, -model.costs([budget], at, allowed)[0], -np.inf)


def neighbours_of(points: Array) -> Array:
    """About two along each axis, and a few more since the points are irregular."""
    count = min(len(points), 2 * points.shape[1] + 5)
    return np.reshape(KDTree(points).query(points, count)[1], (len(points), -1))
