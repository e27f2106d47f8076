"""The roots of the same runs under one set of parameters after another, as a fit needs them.

Each root is predicted along its tangent dz/dθ from the last one, and corrected by Newton's method (Euler-Newton
continuation; Allgower and Georg, 1990). That costs about a tenth of a whole search.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..sensitivities.evaluation import Evaluation, Status
from .beyond_bounds import continue_across_bounds
from .continuation import follow
from .linearisation import Roots
from .parameter_derivatives import ParameterDerivatives
from .roots import RootFinder

#: The corrector gets this many Newton steps.
_CORRECTOR_STEPS = 5
#: It stops once a step has this relative length, since the next is then about the square of it.
_CORRECTOR_TOLERANCE = 1e-4
#: The solve for the sensitivities gives that next step for free. It must be below this share of its unknown.
_LAST_STEP_TOLERANCE = 1e-8
#: For an unknown that is about zero, it must be below this share of `Newton.floors`.
_LAST_STEP_TOLERANCE_AT_ZERO = 1e-10
#: The minimum step length where the corrector has failed. A fit would rather take a shorter step than wait.
_MIN_STEP = 0.02


class SolverOperations(NamedTuple):
    """What the continuation needs of a solver."""

    #: Maps parameters to outputs and roots, by the whole search.
    search: Callable[[Array], tuple[Evaluation, Array]]
    #: Gives ∂g/∂θ, and says which parameters have a column in it and in dz/dθ.
    derivatives: ParameterDerivatives
    #: Maps z, p and dz/dθ to the outputs with their sensitivities.
    read_outputs: Callable[[Array, Array, Array], Evaluation]


class _Solution(NamedTuple):
    z: Array
    p: Array
    #: dz/dθ
    sensitivities: Array


class ParameterContinuation:
    """Maps parameters to the outputs and sensitivities of the runs whose inputs are `points`.

    It skips the checks of the branch and of the limits. The first roots come from the whole search if it
    `searches_first`, and else from the reference where possible. If it `crosses_bounds`, roots may leave their bounds.
    """

    def __init__(
        self, roots: RootFinder, operations: SolverOperations, points: Array, searches_first: bool, crosses_bounds: bool
    ) -> None:
        self._roots = roots
        self._newton = roots.newton
        self._operations = operations
        self._points = points
        self._searches_first = searches_first
        self._crosses_bounds = crosses_bounds
        #: The latest solution that had a regular root for every run.
        self._last: _Solution | None = None

    def __call__(self, theta: Array) -> Evaluation:
        """Return the outputs and sensitivities for these parameters, and remember the roots for the next call.

        `theta` is one vector, or has a row for each run.
        """
        p = np.hstack([self._points, np.broadcast_to(theta, (len(self._points), theta.shape[-1]))])
        with np.errstate(all="ignore"):
            if self._last is not None:
                z, sensitivities = self._predict_and_correct(self._last, p)
            else:
                first_z = self._from_the_reference(p)
                if first_z is None:
                    searched, first_z = self._operations.search(theta)
                    if np.isnan(first_z).any():
                        return searched
                z = first_z
                _, sensitivities = self._step_and_sensitivities(z, p)
            result = self._operations.read_outputs(z, p, sensitivities)
        result.exclude(np.isnan(z.sum(axis=1)), Status.UNSOLVED, "has no root within the variables' bounds")
        if np.isfinite(sensitivities).all() and np.isfinite(z).all():
            self._last = _Solution(z, p, sensitivities)
        return result

    def _from_the_reference(self, p: Array) -> Array | None:
        """Return the roots that continuation from the reference reaches, or None if the whole search is needed."""
        if self._searches_first or not self._newton.size:
            return None
        reference = self._roots.reference()
        if not len(reference.z):
            return None
        z = self._follow(reference.rows(np.zeros(len(p), int)), p)
        # Where the model's branch has left the bounds, only the whole search tells whether another lies within them.
        if np.isnan(z).any() or not self._newton.is_within_bounds(z, p).all():
            return None
        return z

    def _follow(self, sources: Roots, end: Array) -> Array:
        """Return the roots at the constants `end`, or NaN where the branch ends or leaves bounds that it must keep."""
        paths = follow(self._newton, *sources, end, _MIN_STEP)
        is_inside = self._newton.is_within_bounds(paths.z, end)
        z = np.where((paths.arrived & is_inside)[:, None], paths.z, np.nan)
        has_crossed = np.where(paths.arrived, ~is_inside, paths.has_crossed_bound)
        if self._crosses_bounds and has_crossed.any():
            z[has_crossed] = continue_across_bounds(self._roots, sources.rows(has_crossed), end[has_crossed], _MIN_STEP)
        return z

    def _step_and_sensitivities(self, z: Array, p: Array) -> tuple[Array, Array]:
        """Return the Newton step and dz/dθ, from one factorisation."""
        residuals = self._newton.residuals(z, p)[:, :, None]
        right_sides = np.concatenate([residuals, self._operations.derivatives.of_equations(z, p)], axis=2)
        solutions = -self._newton.back_solve(z, p, right_sides)
        return solutions[:, :, 0], solutions[:, :, 1:]

    def _predict_and_correct(self, last: _Solution, p: Array) -> tuple[Array, Array]:
        """Return the roots at the constants `p` and their sensitivities, from the `last` ones."""
        newton = self._newton
        if not newton.size:
            return last.z, last.sensitivities
        changes = (p - last.p)[:, self._points.shape[1] + self._operations.derivatives.columns]
        if (changes == changes[0]).all():
            predicted = last.z + last.sensitivities @ changes[0]
        else:
            predicted = last.z + np.einsum("rzp,rp->rz", last.sensitivities, changes)
        z = newton.approach(predicted, p, _CORRECTOR_STEPS, _CORRECTOR_TOLERANCE)
        step, sensitivities = self._step_and_sensitivities(z, p)
        tolerance = _LAST_STEP_TOLERANCE * np.abs(z) + _LAST_STEP_TOLERANCE_AT_ZERO * newton.floors
        has_converged = (np.abs(step) <= tolerance).all(axis=1)
        z += step

        # The others get the full convergence test, and then a continuation in several steps.
        doubtful = np.flatnonzero(~(has_converged & newton.is_within_bounds(z, p)))
        if len(doubtful):
            z[doubtful], is_root = newton.iterate(z[doubtful], p[doubtful], _CORRECTOR_STEPS, contracting=True)
            lost = doubtful[~(is_root & newton.is_within_bounds(z[doubtful], p[doubtful]))]
            if len(lost):
                z[lost] = self._follow(Roots(last.z, last.p).rows(lost), p[lost])
            _, sensitivities[doubtful] = self._step_and_sensitivities(z[doubtful], p[doubtful])
        return z, sensitivities
