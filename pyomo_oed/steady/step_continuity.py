"""A test that tells a step along a branch from a jump to another, as from an ignited state to an extinguished one.

Newton's method can converge on the other branch as smoothly as on its own. But along one branch, the tangents account
for the change of the root, and the chord stays near the branch. Across a jump the tangents are far too short, or point
backward between the two branches, or the chord passes far from any root.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Ids, Mask
from .branch_ends import diagnose_ends
from .continuation import FINE_STEP, USUAL_STEP, ContinuationPaths, follow
from .linearisation import Roots
from .newton import Newton

#: A step that changes no unknown by this share of its magnitude is taken for no jump.
_SLIGHT_CHANGE = 0.01
#: The tangents are taken at these positions on the chord between the two roots.
_CHORD_POSITIONS = np.linspace(0, 1, 5)
#: No tangent may point backward by more than this share of the chord.
_MAX_BACKWARD_TANGENT = 0.01
#: The longest tangent must account for this share of the chord.
_MIN_LONGEST_TANGENT = 0.7
#: A tangent longer than this stands near a fold, where the backward stretch can hide between two positions.
_MAX_TANGENT = 3.0
#: The Newton step from a point of the chord must be shorter than this share of the chord.
_MAX_DISTANCE_FROM_BRANCH = 0.15
#: The minimum step round a sharp bend. It must stay above the rounding of a position.
_MIN_STEP_ROUND_A_BEND = 1e-13
#: The share of the step over which the equations are differenced in the constants.
_DIFFERENCE = 1e-5


def is_continuous(newton: Newton, before: Roots, after: Roots) -> Mask:
    """Return which steps from `before` to `after` show no sign of a jump. A long and winding one may fail too."""
    weights = newton.nonlinear / (np.maximum(np.abs(before.z), np.abs(after.z)) + newton.floors)
    chords = (after.z - before.z) * weights
    passes = np.asarray(np.abs(chords).max(axis=1) < _SLIGHT_CHANGE)
    tested = np.flatnonzero(~passes)
    if not len(tested):
        return passes

    tangents, newton_steps = _measure_along_chords(
        newton, before.rows(tested), after.rows(tested), chords[tested], weights[tested]
    )
    longest_tangent = np.fmax.reduce(tangents)
    passes[tested] = (
        (np.fmin.reduce(tangents) > -_MAX_BACKWARD_TANGENT)
        & (longest_tangent > _MIN_LONGEST_TANGENT)
        & (longest_tangent < _MAX_TANGENT)
        & (np.fmax.reduce(np.abs(newton_steps)) < _MAX_DISTANCE_FROM_BRANCH)
    )
    return passes


def _measure_along_chords(
    newton: Newton, before: Roots, after: Roots, chords: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the tangents and the Newton steps at points of the chords, as arrays (positions, chords).

    Each is projected on its chord, and given as a share of it. The `chords` are scaled by the `weights` already.
    """
    z = _interpolate(before.z, after.z, _CHORD_POSITIONS)
    p = _interpolate(before.p, after.p, _CHORD_POSITIONS)
    # Each difference points inward, since the equations may be undefined beyond the ends.
    shifts = np.where(_CHORD_POSITIONS < 1, _DIFFERENCE, -_DIFFERENCE)
    residuals = newton.residuals(z, p)
    forcing = newton.residuals(z, _interpolate(before.p, after.p, _CHORD_POSITIONS + shifts)) - residuals
    newton.count_steps(len(z))
    moves = -newton.back_solve(z, p, np.stack([forcing, residuals], axis=2))
    moves = moves.reshape(len(_CHORD_POSITIONS), len(chords), newton.size, 2)
    projections = ((chords * weights)[:, None, :] @ moves)[:, :, 0, :]
    from_forcing, from_residuals = np.moveaxis(projections, 2, 0) / np.sum(chords**2, axis=1)
    return from_forcing / shifts[:, None], from_residuals


def _interpolate(start: Array, end: Array, positions: Array) -> Array:
    """Return the rows between `start` and `end` at the first position, then those at the second, and so on."""
    return np.vstack([(1 - position) * start + position * end for position in positions])


def follow_without_jumps(
    newton: Newton, z: Array, start: Array, end: Array, min_step: float = USUAL_STEP, work_limit: float = np.inf
) -> ContinuationPaths:
    """Continue as `follow` does, but shorten each step that may be a jump. That costs several times as much."""

    def accepts(which: Ids, before: Roots, after: Roots, step_lengths: Array) -> Mask:
        return is_continuous(newton, before, after)

    paths = follow(newton, z, start, end, min_step, work_limit, accepts)
    if min_step > FINE_STEP or newton.step_count > work_limit:
        return paths

    # Where two branches nearly meet, the bend is sharper than the minimum step, and yet no end.
    stalled = np.flatnonzero(~paths.arrived & ~paths.has_crossed_bound)
    at_bend = stalled[[not branch_end.is_fold for branch_end in diagnose_ends(newton, paths, stalled)]]
    if len(at_bend):
        finer = follow(newton, z[at_bend], start[at_bend], end[at_bend], _MIN_STEP_ROUND_A_BEND, work_limit, accepts)
        paths.z[at_bend[finer.arrived]] = finer.z[finer.arrived]
        paths.position[at_bend[finer.arrived]] = 1.0
    return paths
