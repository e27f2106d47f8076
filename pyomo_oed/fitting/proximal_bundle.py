"""Minima on a kink of the model, as where a breakpoint settles on a data point: a proximal bundle method.

No gradient vanishes at such a minimum. But a convex combination of the gradients on its sides does, which is the
condition of Clarke (1983). Each trial gives a cutting plane under the sum of squares. The next step minimises the
highest plane plus a proximal term (Kiwiel, 1990), which here is the Gauss-Newton curvature. The multipliers of that
quadratic programme are the weights of the combination.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from ..arrays import Array, Mask, compress_rows
from ..criteria.basis import Basis
from .bounds import Bounds
from .descent import MOST_ROUNDS, descend
from .linearised import Linearised
from .misfit import LeastSquaresProblem, Trial

#: The bundle method ends after this many solves, whatever the number of parameters.
_BASE_SOLVES = 30
#: It gets this many more for each parameter.
_SOLVES_PER_PARAMETER = 10
#: It also ends after this many solves in a row at which the model fails.
_MOST_FAILURES = 3
#: A plane is lowered by at least this share of its squared distance, since the sum of squares need not be convex.
_LOCALITY = 0.05
#: The method stops once a step promises less than this share of a squared residual.
_TOLERANCE = 1e-9
#: Below this share its end is a minimum, since the step is then within 1 % of a standard error.
_STATIONARY_GAIN = 1e-5
#: Two Jacobians belong to different sides of a kink if they differ by this share of a column's largest entry.
_JUMP_AT_KINK = 3e-3
#: The first trial lies at most this many standard errors away. If there is a kink, the descent has stalled beside it.
_FIRST_DISTANCE = 1e-2
#: It also moves no parameter by more than this share, so that mere curvature does not pass for a kink.
_FIRST_SHARE = 1e-4
#: A trial with less than this weight leaves the bundle. An interior-point method makes no weight quite zero.
_LEAST_WEIGHT = 1e-6
#: A bound counts as no further than this many standard errors, which keeps the quadratic programme well scaled.
_LARGEST_OFFSET = 1e4
#: Finite differences fail just on a kink, so such a trial is moved by this share of a standard error.
_SIDESTEP = 1e-5


class _BundleStep(NamedTuple):
    """The solution of the quadratic programme."""

    step: Array
    #: The weight of each trial of the bundle in the combination of the gradients.
    weights: Array
    #: What the step promises to take off half the sum of squares, in squared residuals.
    gain: float


def minimise(problem: LeastSquaresProblem, start: Trial, bounds: Bounds, rounds: int = MOST_ROUNDS) -> Linearised:
    """Descend to the nearest minimum, and go on by the bundle method wherever a kink stops the descent.

    If the minimum lies on a kink, its trial has the combination of the Jacobians for which the gradient vanishes.
    """
    return descend(problem, start, bounds, rounds, escape=_bundle_method)


def kinked_parameters(one: Trial, other: Trial) -> Mask:
    """Return the parameters whose derivatives differ between two trials at about the same point."""
    sizes = np.maximum(np.abs(one.jacobian), np.abs(other.jacobian)).max(axis=0)
    return np.asarray(np.abs(one.jacobian - other.jacobian).max(axis=0) > _JUMP_AT_KINK * sizes)


def _bundle_method(problem: LeastSquaresProblem, start: Linearised) -> Linearised | None:
    """Return a minimum on a kink, or else a better point than `start`, or None if there is neither."""
    bounds = start.bounds
    across = _trial_across_kink(problem, start)
    if across is None:
        return None

    bundle = [start.trial, across]
    best = Linearised(problem, min(bundle, key=lambda trial: trial.squares), bounds)
    proposal = _bundle_step(bundle, best)
    for _ in range(_BASE_SOLVES + _SOLVES_PER_PARAMETER * len(start.step)):
        if not proposal.gain > _TOLERANCE:  # Written so that NaN ends the loop too.
            break
        trial = _trial_near(problem, best, proposal.step)
        if trial is None:
            break
        bundle = [old for old, weight in zip(bundle, proposal.weights) if weight > _LEAST_WEIGHT or old is best.trial]
        bundle.append(trial)
        if trial.squares < best.trial.squares:
            best = Linearised(problem, trial, bounds)
        proposal = _bundle_step(bundle, best)

    if proposal.gain <= _STATIONARY_GAIN:
        aggregate = Linearised(problem, _aggregate(best.trial, bundle, proposal.weights), bounds)
        if aggregate.is_stationary:
            return aggregate
    has_gained = best.trial.squares < start.trial.squares - _STATIONARY_GAIN * start.scatter**2
    return best if has_gained else None


def _trial_across_kink(problem: LeastSquaresProblem, start: Linearised) -> Trial | None:
    """Return a trial a little way along the Gauss-Newton step, if the Jacobian jumps on that way."""
    shortening = max(
        start.distance / (_FIRST_DISTANCE * start.scatter), np.abs(start.step / start.sizes).max() / _FIRST_SHARE, 1.0
    )
    trial = _trial_near(problem, start, start.step / shortening)
    if trial is None or not (kinked_parameters(start.trial, trial) & start.bounds.movable).any():
        return None
    return trial


def _trial_near(problem: LeastSquaresProblem, here: Linearised, step: Array) -> Trial | None:
    """Return the trial after this step, or just beside that point if the model fails there."""
    random = np.random.default_rng(0)
    theta = here.trial.theta + step
    for _ in range(_MOST_FAILURES):
        trial = problem.at(here.bounds.clip(theta))
        if trial is not None:
            return trial
        theta = theta + _SIDESTEP * here.scatter * here.basis.forward @ random.normal(size=here.basis.rank)
    return None


def _aggregate(centre: Trial, bundle: list[Trial], weights: Array) -> Trial:
    """Return the trial at the `centre`, with the weighted mean of the bundle's derivatives."""
    sensitivities = sum(weight * trial.sensitivities for weight, trial in zip(weights, bundle))
    jacobian = sum(weight * trial.jacobian for weight, trial in zip(weights, bundle))
    return replace(centre, sensitivities=np.asarray(sensitivities), jacobian=np.asarray(jacobian))


def _bundle_step(bundle: list[Trial], centre: Linearised) -> _BundleStep:
    """Solve the quadratic programme around the `centre`, in coordinates x whose unit is a standard error."""
    theta = centre.trial.theta
    unit = centre.scatter
    # A parameter may have no effect on one side of a kink, so the metric takes the Jacobians of all sides.
    jacobians = np.vstack([trial.jacobian * centre.bounds.movable for trial in bundle]) / np.sqrt(len(bundle))
    to_parameters = Basis(compress_rows(jacobians), centre.accuracy).forward * unit

    # Each trial's linear model of the residuals gives a cutting plane at the centre.
    gradients = []
    linearisation_errors = []
    for trial in bundle:
        change = trial.jacobian @ (theta - trial.theta)
        residuals = trial.residuals + change
        gradients.append(residuals @ trial.jacobian @ to_parameters / unit**2)
        miss = abs(centre.trial.squares - residuals @ residuals) / 2
        linearisation_errors.append(max(miss, _LOCALITY * change @ change) / unit**2)

    # Each bound is a row a with a·x ≤ room.
    rows = np.vstack([-to_parameters, to_parameters])
    room = np.append(theta - centre.bounds.lower, centre.bounds.upper - theta)
    lengths = np.linalg.norm(rows, axis=1)
    is_limit = np.isfinite(room) & (lengths > 0)
    normals = np.vstack([gradients, rows[is_limit] / lengths[is_limit, None]])
    offsets = np.minimum(np.append(linearisation_errors, room[is_limit] / lengths[is_limit]), _LARGEST_OFFSET)

    multipliers = _dual_solution(normals, offsets, len(bundle))
    x = -multipliers @ normals
    gain = float(x @ x / 2 + multipliers @ offsets)
    return _BundleStep(to_parameters @ x, multipliers[: len(bundle)], gain)


def _dual_solution(normals: Array, offsets: Array, planes: int) -> Array:
    """Return the multipliers of: minimise ½‖x‖² + v, with `normals` x ≤ `offsets` + v in the first `planes` rows.

    The other rows are the same without v.
    """
    count, size = normals.shape
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE / 100
    # The variables are x and then v.
    hessian = sparse.csc_matrix(np.diag(np.append(np.ones(size), 0.0)))
    gradient = np.append(np.zeros(size), 1.0)
    column_of_v = np.where(np.arange(count) < planes, -1.0, 0.0)
    constraints = sparse.csc_matrix(np.column_stack([normals, column_of_v]))
    solver = clarabel.DefaultSolver(
        hessian, gradient, constraints, offsets, [clarabel.NonnegativeConeT(count)], settings
    )
    multipliers = np.maximum(solver.solve().z, 0.0)
    # With weights that sum to one, the gain is a true bound, however roughly the programme was solved.
    return np.asarray(multipliers / multipliers[:planes].sum())
