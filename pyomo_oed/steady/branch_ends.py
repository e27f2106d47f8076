"""Why a branch of roots ends short of the constants that were wanted: at a bound, at a fold, or for no known cause."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Ids, Mask
from ..sensitivities.reasons import Cause, Reason, unsolved
from .continuation import ContinuationPaths
from .newton import NO_BOUND, Newton
from .parameter_derivatives import ParameterDerivatives

#: An end lies within this many minimum steps of where the continuation stalls.
_STEPS_TO_THE_END = 32
#: Tangents come from a difference over this share of the minimum step.
_TANGENT_DIFFERENCE = 1e-2
#: Near a fold, Newton's method converges only linearly, and gets this many steps.
_STEPS_NEAR_A_FOLD = 25
#: The cosine below which the tangents of two branches are opposed.
_OPPOSED_COSINE = -0.9
#: An unknown has all but reached a bound when this share of its first distance is left.
_ALL_BUT_REACHED = 0.05
#: From this relative sensitivity on, a root may lie on a fold.
_STEEP_SENSITIVITY = 1e6
#: A regular root survives this relative change of the parameters.
_PERTURBATION = 1e-9
#: It is then found again within this many Newton steps.
_STEPS_AFTER_A_PERTURBATION = 12


@dataclass(frozen=True)
class BranchEnd:
    """Why continuation has found no root within the bounds for a candidate."""

    #: Whether it is known that the branch has none there. Otherwise the solver has merely failed.
    is_explained: bool
    reason: str
    #: The number of the unknown whose bound the branch meets, or −1.
    unknown: int = -1
    is_fold: bool = False


_NO_ROOT = "no regular root of the equations was found"
#: The end of a candidate to which no branch was traced.
UNTRACED_END = BranchEnd(False, unsolved(f"{_NO_ROOT} (bounds and starting values near the solution help)"))


def end_at_bound(newton: Newton, bound: int) -> BranchEnd:
    """Return the end at a bound, as `Newton.first_violated_bound` numbers them."""
    is_upper, unknown = divmod(bound, newton.size)
    side = "upper" if is_upper else "lower"
    return BranchEnd(True, Reason(f"breaks the {side} bound of {newton.names[unknown]}", Cause.BOUND), unknown)


def diagnose_ends(newton: Newton, paths: ContinuationPaths, which: Ids) -> list[BranchEnd]:
    """Return the ends of some of the `paths`, none of which has arrived."""
    has_crossed = paths.has_crossed_bound[which]
    ends = {path: end_at_bound(newton, int(paths.crossed_bound[path])) for path in which[has_crossed].tolist()}
    stalled = which[~has_crossed]
    if len(stalled):
        ends.update(zip(stalled.tolist(), _diagnose_stalled(newton, paths, stalled)))
    return [ends[path] for path in which.tolist()]


def _diagnose_stalled(newton: Newton, paths: ContinuationPaths, stalled: Ids) -> list[BranchEnd]:
    """Return the ends of paths that have stalled within the bounds, by looking a little ahead along their tangents."""
    z, p = paths.last_roots(stalled)
    first_z = paths.first_z[stalled]
    distance = _STEPS_TO_THE_END * paths.local_min_step(stalled)
    tangents = _tangents(newton, paths, stalled, z)
    is_fold = _is_before_a_fold(newton, paths, stalled, tangents)
    bounds_ahead = _bound_ahead(newton, first_z, z, distance[:, None] * tangents, p)
    z_ahead = z + distance[:, None] * np.nan_to_num(tangents)
    p_ahead = paths.constants_at(stalled, np.minimum(paths.position[stalled] + distance, 1.0))
    residuals_ahead = newton.relative_residuals(z_ahead, p_ahead)

    ends = []
    for i in range(len(stalled)):
        relative_tangent = np.nan_to_num(np.abs(tangents[i]) / (np.abs(first_z[i]) + newton.floors))
        steepest = newton.names[relative_tangent.argmax()]
        if is_fold[i]:
            reason = f"has no steady state on the model's branch, which turns back on the way there, most in {steepest}"
            ends.append(BranchEnd(True, reason, is_fold=True))
        elif bounds_ahead[i] != NO_BOUND:
            ends.append(end_at_bound(newton, int(bounds_ahead[i])))
        else:
            ends.append(_unexplained_end(newton, residuals_ahead[i], steepest))
    return ends


def _unexplained_end(newton: Newton, relative_residuals: Array, steepest: str) -> BranchEnd:
    """Return an end that names the equation which fails worst just beyond it."""
    equation = newton.equations[np.nan_to_num(relative_residuals, nan=np.inf, posinf=np.inf).argmax()]
    if np.isnan(relative_residuals).any():
        failure = "is undefined, as a logarithm or a root of a negative number is"
    else:
        failure = f"cannot be met, as {steepest} changes fastest"
    return BranchEnd(False, unsolved(f"{_NO_ROOT}; on the way there, the equation {equation} {failure}"))


def _tangents(newton: Newton, paths: ContinuationPaths, which: Ids, z: Array) -> Array:
    """Return the derivative of the roots `z` by the position, where some paths stand.

    The difference in the constants is taken backward, where the equations are defined.
    """
    positions = paths.position[which]
    shift = _TANGENT_DIFFERENCE * paths.local_min_step(which)
    p = paths.constants_at(which, positions)
    p_behind = paths.constants_at(which, positions - shift)
    forcing = (newton.residuals(z, p) - newton.residuals(z, p_behind)) / shift[:, None]
    return -newton.back_solve(z, p, forcing[:, :, None])[:, :, 0]


def _is_before_a_fold(newton: Newton, paths: ContinuationPaths, which: Ids, tangents: Array) -> Mask:
    """Return which paths stand just short of a fold. There a second root lies close by, and moves the opposite way."""
    z, p = paths.last_roots(which)
    scale = np.abs(paths.first_z[which]) + np.abs(z) + newton.floors
    leap = _STEPS_TO_THE_END * paths.local_min_step(which)[:, None] * tangents
    other_z, has_other_root = newton.iterate(z + leap, p, _STEPS_NEAR_A_FOLD)

    tangent = tangents / scale
    other_tangent = _tangents(newton, paths, which, other_z) / scale
    threshold = _OPPOSED_COSINE * np.linalg.norm(tangent, axis=1) * np.linalg.norm(other_tangent, axis=1)
    is_opposed = np.sum(tangent * other_tangent, axis=1) < threshold

    offset = (other_z - z) / scale
    lies_ahead = np.sum(offset * tangent, axis=1) > 0
    lies_within_leap = np.linalg.norm(offset, axis=1) < np.linalg.norm(leap / scale, axis=1)
    return np.asarray(has_other_root & is_opposed & lies_ahead & lies_within_leap)


def _bound_ahead(newton: Newton, first_z: Array, z: Array, move: Array, p: Array) -> Array:
    """Return the bound that each root has all but reached, and would cross first within the `move`; or `NO_BOUND`.

    Where a stream runs dry the equations turn singular, so the steps stall before any root lies beyond the bound.
    """
    lower, upper = newton.bounds(p)
    distances = np.hstack([z - lower, upper - z])
    first_distances = np.hstack([first_z - lower, upper - first_z])
    approach = np.hstack([-move, move])
    is_near = (approach > 0) & (distances < _ALL_BUT_REACHED * first_distances)
    share_of_move = np.where(is_near, distances / approach, np.inf)
    return np.where(share_of_move.min(axis=1) <= 1, share_of_move.argmin(axis=1), NO_BOUND)


def _parameter_sizes(p: Array, derivatives: ParameterDerivatives) -> Array:
    theta = p[:, -derivatives.parameter_count :]
    return np.where(theta == 0, 1.0, np.abs(theta))


def may_lie_on_a_fold(p: Array, norms: Array, derivatives: ParameterDerivatives) -> Mask:
    """Return the roots that `roots_on_a_fold` must see. `norms` has each column's largest relative entry of dz/dθ."""
    steepness = np.sum(norms * _parameter_sizes(p, derivatives)[:, derivatives.columns], axis=1)
    return np.asarray(steepness > _STEEP_SENSITIVITY)


def roots_on_a_fold(
    newton: Newton, z: Array, p: Array, sensitivities: Array, derivatives: ParameterDerivatives
) -> dict[int, str]:
    """Return the rows whose `sensitivities` dz/dθ are only a division by rounding error, each with its reason.

    Those sensitivities are huge, and the root is lost when the parameters change in their ninth digit.
    """
    count = derivatives.parameter_count
    sizes = _parameter_sizes(p, derivatives)
    changes = (np.abs(sensitivities) @ sizes[:, derivatives.columns, None])[:, :, 0]
    steepness = changes * newton.nonlinear / (np.abs(z) + newton.floors)
    suspects = np.flatnonzero(steepness.max(axis=1, initial=0.0) > _STEEP_SENSITIVITY)
    if not len(suspects):
        return {}

    shift = np.zeros((len(suspects), p.shape[1]))
    shift[:, -count:] = _PERTURBATION * sizes[suspects] * np.random.default_rng(0).uniform(0.5, 1.5, count)
    forward = newton.iterate(z[suspects], p[suspects] + shift, _STEPS_AFTER_A_PERTURBATION)
    backward = newton.iterate(z[suspects], p[suspects] - shift, _STEPS_AFTER_A_PERTURBATION)
    reasons = {}
    for row in suspects[~(forward.is_root & backward.is_root)].tolist():
        steepest = newton.names[steepness[row].argmax()]
        reasons[row] = f"lies just where the model's branch turns back, so {steepest} has no finite slope"
    return reasons
