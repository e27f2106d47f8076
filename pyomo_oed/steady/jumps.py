"""Telling a step along a branch from a jump to another, as from an ignited state to an extinguished one.

Newton's method can converge on the other branch as smoothly as on its own. But along one branch, the tangents account
for the change of the root. Across a jump they are far too short, or they point backward between the two branches.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Ids, Mask
from .branches import USUAL, Walk, follow
from .linearisation import Roots
from .newton import Newton

#: A step that changes no unknown by this share of its magnitude is taken for no jump.
_SLIGHT = 0.01
#: The tangents are taken at these shares of the chord between the two roots.
_SHARES = np.linspace(0, 1, 5)
#: The longest of them must account for this share of the change.
_LEAST_ACCOUNTED = 0.7
#: A tangent longer than this stands near a fold, where the backward stretch can hide between two samples.
_MOST_ACCOUNTED = 3.0
#: The share of the step over which the equations are differenced in the constants.
_DIFFERENCE = 1e-5


def is_continuous(newton: Newton, before: Roots, after: Roots) -> Mask:
    """Return which steps from `before` to `after` show no sign of a jump. A long and winding one may fail too."""
    weights = newton.nonlinear / (np.maximum(np.abs(before.z), np.abs(after.z)) + newton.floors)
    changes = (after.z - before.z) * weights
    passes = np.asarray(np.abs(changes).max(axis=1) < _SLIGHT)
    if not len(lanes := np.flatnonzero(~passes)):
        return passes
    before = before.rows(lanes)
    after = after.rows(lanes)

    def along(start: Array, end: Array, shares: Array) -> Array:
        return np.vstack([(1 - share) * start + share * end for share in shares])

    z = along(before.z, after.z, _SHARES)
    p = along(before.p, after.p, _SHARES)
    # Each difference points inward, since the equations may be undefined beyond the ends.
    shifts = np.where(_SHARES < 1, _DIFFERENCE, -_DIFFERENCE)
    forcing = newton.residuals(z, along(before.p, after.p, _SHARES + shifts)) - newton.residuals(z, p)
    newton.charge(len(z))
    tangents = -newton.back_solve(z, p, forcing[:, :, None]).reshape(len(_SHARES), len(lanes), -1)
    tangents *= weights[lanes] / shifts[:, None, None]
    accounted = np.sum(tangents * changes[lanes], axis=2) / np.sum(changes[lanes] ** 2, axis=1)
    longest = np.fmax.reduce(accounted)
    passes[lanes] = (np.fmin.reduce(accounted) > -_SLIGHT) & (longest > _LEAST_ACCOUNTED) & (longest < _MOST_ACCOUNTED)
    return passes


def follow_without_jumps(
    newton: Newton, z: Array, start: Array, end: Array, shortest: float = USUAL, until: float = np.inf
) -> Walk:
    """Like `follow`, but each step that may be a jump is taken again, shorter. That costs several times as much."""

    def allows(lanes: Ids, before: Roots, after: Roots, lengths: Array) -> Mask:
        return is_continuous(newton, before, after)

    return follow(newton, z, start, end, shortest, until, allows)
