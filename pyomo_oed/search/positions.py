"""Better places for the support points of a design in a continuous space."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.sparse.csgraph import connected_components

from ..arrays import Array, Mask, Rows
from ..criteria.objective import Objective
from ..weights.limits import Limits
from ..weights.newton import settle
from .cube import Cube, pinned, stencil

#: Maps points to their rows, and to whether each is allowed.
RowsAt: TypeAlias = Callable[[Array], tuple[Rows, Mask]]
#: A step of one for L-BFGS-B moves a point by about this share of its natural length.
_UNIT_MOVE = 0.03
#: The relative value of a design that cannot be made: worse than the start, so that the line search turns back.
_PENALTY = 0.1
#: Each evaluation solves the model, and the next round carries on, so few are allowed.
_BRIEFLY = {"maxfun": 40, "maxls": 6, "ftol": 1e-13, "gtol": 1e-9, "maxcor": 20}
#: Points that miss the targets by more than this share need more than a nudge.
_NEARLY_ESTIMABLE = 1e-2


def merged(cube: Cube, points: Array, weights: Array, radius: float) -> tuple[Array, Array]:
    """Each cluster of points as one, at its centre of weight."""
    size, lengths = cube.dimension, cube.sizes(points)
    reach = radius * np.maximum(lengths, lengths[:, None])
    distances = np.abs(points[:, None] - points)
    close = (distances[:, :, :size] <= reach).all(axis=2) & (distances[:, :, size:] == 0).all(axis=2)
    count, labels = connected_components(close)
    totals = np.bincount(labels, weights, count)
    firsts = points[np.unique(labels, return_index=True)[1]]
    # As offsets, so that a coordinate on which a cluster agrees stays exact.
    np.add.at(firsts, labels, (points - firsts[labels]) * (weights / totals[labels])[:, None])
    return firsts, totals


def moved(cube: Cube, objective: Objective, rows_at: RowsAt, points: Array, weights: Array, reweigh: bool) -> Array:
    """Minimises Ψ over the positions of all points together. ∂Ψ/∂xᵢ is −wᵢ ∇φ(xᵢ)."""
    size, measure = cube.dimension, partial(_slopes, cube, objective, rows_at, weights, reweigh)
    first = measure(points, np.ones((len(points), size), bool))
    if first is None:
        return points
    free = ~pinned(points[:, :size], first.gradient) & ~first.blocked[:, None]
    if not free.any():
        return points
    # The curvature in a point's position grows with its weight.
    stretch = (_UNIT_MOVE * cube.sizes(points) / np.sqrt(weights[:, None] + 1e-3))[free]
    lowest, best = 0.0, points

    def relative_value(scaled: Array) -> tuple[float, Array]:
        nonlocal lowest, best
        at = points.copy()
        at[:, :size][free] = np.where(scaled >= 1 / stretch, 1.0, scaled * stretch)
        found = measure(at, free)
        if found is None:
            return _PENALTY, np.zeros(len(scaled))
        value = (found.value - first.value) / first.scale
        if value < lowest:
            lowest, best = value, at
        return value, -found.gradient[free] * stretch / first.scale

    start, bounds = points[:, :size][free] / stretch, list(zip(np.zeros(len(stretch)), 1 / stretch))
    minimize(relative_value, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_BRIEFLY)
    return best


class _Slopes(NamedTuple):
    value: float
    scale: float
    #: −∂Ψ/∂x for each point, and whether it lies next to one that is not allowed.
    gradient: Array
    blocked: Mask


def _slopes(
    cube: Cube, objective: Objective, rows_at: RowsAt, weights: Array, reweigh: bool, points: Array, wanted: Mask
) -> _Slopes | None:
    """None where a point is not allowed, or the design is singular."""
    (trials, use), count = stencil(cube, points, wanted), len(points)
    rows, allowed = rows_at(trials)
    if not allowed[:count].all():
        return None
    shares = settle(objective, rows[:count], Limits.none(count), weights, np.zeros(count, bool)) if reweigh else weights
    local = None if shares is None else objective.local(rows[:count], shares)
    if local is None or shares is None or local.singular or not local.scale:
        return None
    _, gradient, blocked = use(np.where(allowed, local.minorant(None).slopes(rows), -np.inf))
    return _Slopes(local.value, local.scale, gradient * shares[:, None], blocked)


def onto_targets(cube: Cube, objective: Objective, rows_at: RowsAt, points: Array) -> Array:
    """Nudges too few points to where they can estimate the targets: a singular optimum needs exact places."""
    free = np.zeros(points.shape, bool)
    free[:, : cube.dimension] = (points[:, : cube.dimension] > 0) & (points[:, : cube.dimension] < 1)

    def placed(values: Array) -> Array:
        at = points.copy()
        at[free] = values
        return at

    def outside(values: Array) -> Array:
        rows, parts = rows_at(placed(values))[0], []
        for leaf in objective.leaves():
            known = np.vstack([leaf.whiten(rows).reshape(-1, leaf.basis.rank), leaf.prior]).T
            targets = leaf.targets / np.abs(leaf.targets).max()
            parts.append((targets - known @ np.linalg.lstsq(known, targets, rcond=1e-9)[0]).ravel())
        return np.concatenate(parts)

    if not free.any() or np.abs(outside(points[free])).max() > _NEARLY_ESTIMABLE:
        return points
    return placed(least_squares(outside, points[free], bounds=(0, 1), xtol=1e-15, gtol=1e-15, max_nfev=10).x)
