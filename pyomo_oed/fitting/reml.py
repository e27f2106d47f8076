"""Restricted maximum likelihood (REML) for the variance components of a linearised fit, by Fisher scoring.

The deviance is ln det V + ln det(XᵀV⁻¹X) + yᵀPy (Patterson and Thompson, 1971). Its derivative in the factor φₖ is
tr(PVₖ) − yᵀPVₖPy, and the information of the factors is ½ tr(PVᵢPVⱼ). For a small table the traces are exact. For a
large one, the first is a difference of determinants, and the second comes from seeded probes (Hutchinson, 1990), so
the cost stays linear in the data.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array, Mask
from ..models.evaluator import Accuracy
from ..models.table_errors import ErrorPattern, MarginalCovariance
from ..work import spend
from .projection import Projection, WorkingModel
from .sources import ErrorSources

#: The traces are exact if that needs no array with more entries than this, which takes a few milliseconds.
_MOST_EXACT_ENTRIES = 300_000
#: Otherwise so many probes give the information for a step, which needs only to be roughly right.
_PROBES_OF_A_STEP = 16
#: The degrees of freedom get up to this many. Their relative error is then at most sqrt(2 / (probes · freedom)).
_MOST_PROBES = 512
#: They get fewer where the products would have more entries than this.
_MOST_PROBED_ENTRIES = 4_000_000
#: A difference of the determinants is taken over this share of a factor's standard error.
_DIFFERENCE_STEP = 1e-3
#: The iteration ends with a step of less than this many standard errors.
_TOLERANCE = 3e-4
#: It is given up after this many steps. Five are usual.
_MOST_ITERATIONS = 80
#: After a step of less than this many standard errors, Newton's method takes over from scoring.
_NEAR_MINIMUM = 1.0
#: Its curvature, which may be negative, is kept above this share of the expected one.
_LEAST_CURVATURE = 0.2
#: A noise shrinks by at most this factor in a step, since V would be singular without it.
_LARGEST_SHRINKAGE = 1e-3
#: It does not shrink below this share of its variance's standard error, where the data cannot tell it from zero.
AS_GOOD_AS_ZERO = 1e-3
#: Components count only together if the information, scaled to a unit diagonal, has an eigenvalue below this.
CONFOUNDED = 1e-5
#: The model's stated accuracy is only typical, so a residual up to this multiple of it may be the model's own error.
_ERROR_MARGIN = 10
#: No model counts as more accurate than this, since the elimination has rounding errors too.
_BEST_ACCURACY = 1e-9


def resolution_of(accuracy: Accuracy) -> float:
    """Return the relative size below which a residual or a projected sensitivity may be the model's own error."""
    return _ERROR_MARGIN * max(accuracy.error, _BEST_ACCURACY)


class LinearProblem:
    """A `WorkingModel` with its errors. It is solved for any factors, and any inflation of the cells' variances."""

    def __init__(self, model: WorkingModel, sources: ErrorSources, pattern: ErrorPattern, resolution: float) -> None:
        """`pattern` is that of the stated errors, and `resolution` is as `resolution_of` gives it."""
        self.model = model
        self.sources = sources
        self.pattern = pattern
        self.resolution = resolution

    def covariance(self, factors: Array, inflation: Array | float = 0.0) -> MarginalCovariance:
        """Return V."""
        spend(len(self.model.response))
        return self.sources.covariance(self.pattern, self.model.effect_sensitivities, factors, inflation)

    def solve(self, factors: Array, inflation: Array | float = 0.0) -> Projection:
        """Return the generalised least-squares solution."""
        return Projection(self.model, self.covariance(factors, inflation))

    def products(self, columns: Array) -> Array:
        """Return each Vₖ times the columns, as (components, cells, columns)."""
        return self.sources.products(self._stated, columns)

    def quadratic_forms(self, columns: Array) -> Array:
        """Return for each component the sum of xᵀVₖx over the columns x."""
        return np.asarray(np.einsum("kij,ij->k", self.products(columns), columns))

    @cached_property
    def _stated(self) -> MarginalCovariance:
        return self.covariance(np.ones(self.sources.count))


class ComponentInformation(NamedTuple):
    """What the data say of the factors, at one value of them."""

    #: tr(PVₖ).
    traces: Array
    #: ½ tr(PVᵢPVⱼ).
    matrix: Array


class Components(NamedTuple):
    """The estimated factors."""

    factors: Array
    #: Whether they are a minimum of the deviance.
    has_converged: bool


def estimate_components(problem: LinearProblem, start: Array, inflation: Array | float, least: Array) -> Components:
    """Minimise the deviance from the factors `start`. None of them goes below its `least` value."""
    factors = start
    here = problem.solve(factors, inflation)
    is_visible = visible_components(problem, here)
    if not is_visible.any():
        return Components(factors, has_converged=True)
    length = np.inf
    for _ in range(_MOST_ITERATIONS):
        information = information_of(problem, here, factors, inflation, is_visible)
        step = _scoring_step(problem, here, factors, information, is_visible, least, is_near=length < _NEAR_MINIMUM)
        length = np.sqrt(max(step @ information.matrix @ step, 0.0))
        while length > _TOLERANCE:
            there = problem.solve(factors + step, inflation)
            if _deviance(there) < _deviance(here):
                break
            step = step / 2
            length /= 2
        if length <= _TOLERANCE:
            return Components(factors + step, has_converged=True)
        factors = factors + step
        here = there
    return Components(factors, has_converged=False)


def _deviance(solution: Projection) -> float:
    return solution.log_determinant + solution.chi_square


def _scoring_step(
    problem: LinearProblem,
    here: Projection,
    factors: Array,
    information: ComponentInformation,
    is_visible: Mask,
    least: Array,
    is_near: bool,
) -> Array:
    """Return the step that minimises the deviance's quadratic model within the factors' lower bounds.

    If the minimum `is_near`, the model has the observed information, with which the steps converge quadratically.
    """
    moving = np.flatnonzero(is_visible)
    products = problem.products(here.scores[:, None])[moving, :, 0]
    score = (products @ here.scores - information.traces[moving]) / 2
    errors = 1 / np.sqrt(information.matrix.diagonal()[moving])
    values = factors[moving]
    floors = np.maximum(_LARGEST_SHRINKAGE * values, np.minimum(AS_GOOD_AS_ZERO * errors, values))
    floors = np.where(problem.sources.may_vanish[moving], 0.0, np.maximum(floors, np.minimum(least[moving], values)))

    # In units of those standard errors, the model is ‖Rx − c‖² with RᵀR the information and Rᵀc the score.
    eigenvalues, vectors = np.linalg.eigh(information.matrix[np.ix_(moving, moving)] * errors * errors[:, None])
    is_known = eigenvalues > CONFOUNDED
    root = (vectors[:, is_known] * np.sqrt(eigenvalues[is_known])).T
    inverse_root = vectors[:, is_known] / np.sqrt(eigenvalues[is_known])
    target = (score * errors) @ inverse_root
    if is_near:
        # The observed information is yᵀPVᵢPVⱼPy less the expected one, which is the identity in these coordinates.
        whitened = here.whiten(products.T * errors) @ inverse_root
        curvatures, axes = np.linalg.eigh(whitened.T @ whitened - np.eye(len(target)))
        stretches = np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
        root = stretches[:, None] * (axes.T @ root)
        target = axes.T @ target / stretches
    # Components that only count together change by one factor, and so keep their stated ratio.
    ratios = vectors[:, ~is_known].T / np.maximum(values / errors, AS_GOOD_AS_ZERO)
    ratios /= np.linalg.norm(ratios, axis=1, keepdims=True)
    matrix = np.vstack([root, ratios])
    lowest = (floors - values) / errors
    above_floors, _ = nnls(
        matrix, np.append(target, np.zeros(len(ratios))) - matrix @ lowest, maxiter=100 * len(moving)
    )
    step = np.zeros(len(factors))
    step[moving] = floors + above_floors * errors - values
    return step


def visible_components(problem: LinearProblem, here: Projection) -> Mask:
    """Return the components that the residuals feel. They miss one for which the parameters can stand in."""
    probes = _signs(len(here.residuals), _PROBES_OF_A_STEP)
    of_noise_alone = here.covariance.noise.whiten_transposed(probes[: len(here.scores)])
    whole = problem.quadratic_forms(of_noise_alone)
    return np.asarray(problem.quadratic_forms(here.root_times(probes)) > problem.resolution**2 * whole)


def information_of(
    problem: LinearProblem, here: Projection, factors: Array, inflation: Array | float, sought: Mask | None = None
) -> ComponentInformation:
    """Return the information at these factors, whose solution is `here`.

    A step needs accurate traces of the `sought` components, and a rough matrix. Without those, the matrix is accurate.
    """
    count = len(factors)
    size = len(here.residuals)
    probe_count = _PROBES_OF_A_STEP
    if sought is None:
        probe_count = int(np.clip(_MOST_PROBED_ENTRIES // (count * size), _PROBES_OF_A_STEP, _MOST_PROBES))
    is_exact = size <= probe_count or count * size**2 <= _MOST_EXACT_ENTRIES
    scores = here.root_times(np.eye(size) if is_exact else _signs(size, probe_count))
    products = problem.products(scores)
    traces = np.einsum("kij,ij->k", products, scores)
    whitened = np.array([here.whiten(product).ravel() for product in products])
    matrix = whitened @ whitened.T / 2
    if is_exact or sought is None:
        return ComponentInformation(traces, matrix)

    for component in np.flatnonzero(sought):
        curvature = matrix[component, component]
        step = _DIFFERENCE_STEP / np.sqrt(curvature)
        there = problem.solve(factors + step * (np.arange(count) == component), inflation)
        # The determinants' second derivative is −2 times the information, which corrects the forward difference.
        traces[component] = (there.log_determinant - here.log_determinant) / step + step * curvature
    return ComponentInformation(traces, matrix)


def _signs(size: int, count: int) -> Array:
    """Return seeded random signs, as columns whose outer products add up to the identity on average."""
    return np.asarray(np.random.default_rng(0).choice([-1.0, 1.0], (size, count)) / np.sqrt(count))
