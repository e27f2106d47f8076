"""Whether roots meet the bounds and inequalities of a square system, each judged by the size of its own terms.

A model that was solved by Ipopt often lies just beyond a bound that is active there. Such a bound gets a *leeway*, so
that the model's own state is not refused.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..arrays import Array, Mask
from ..equations.batched import BUILDING, Batched
from .linearisation import Roots
from .newton import Newton
from .newton_rules import LAST_DIGITS
from .square import is_violated

#: Beyond this share of its typical terms, a limit needs no estimate of its rounding, which costs a factorisation.
_MAYBE_ROUNDING = 1e-9
#: Ipopt relaxes each bound by 1e-8 of itself, and its tolerance on the equations adds to that.
_IPOPT_RELATIVE = 1e-6
#: It also relaxes each bound by 1e-8 absolutely.
_IPOPT_ABSOLUTE = 1e-7
#: The absolute relaxation counts only up to this share of the terms, since a model may be in very small units.
_MAX_SHARE_OF_TERMS = 1e-3
#: Fixed values of order one that should cancel leave this much, and no trace of their size in the equations.
_FOLDED_REMAINDER = 1e-15


def _leeway_for(excess: Array, slack: Array, term_sizes: Array) -> Array:
    """Return how far each bound gives way to a state that Ipopt has left on it.

    The root lies `excess` beyond the bound, and the model's own values lie `slack` within it.
    """
    absolute = np.minimum(_IPOPT_ABSOLUTE, _MAX_SHARE_OF_TERMS * term_sizes)
    tolerance = np.maximum(_IPOPT_RELATIVE * term_sizes, absolute)
    is_active = (excess > 0) & (excess <= tolerance) & (np.abs(slack) <= tolerance)
    return np.where(is_active, 2 * excess, 0.0)


def leeway_of_bounds(newton: Newton, root: Roots, values: Array) -> Array:
    """Return `Newton.leeway` for the one `root` that the model's `values` are."""
    bounds = np.vstack(newton.bounds(root.p))
    outward = np.array([[-1.0], [1.0]])
    excess = outward * (root.z - bounds)
    if not (excess > 0).any():
        return np.zeros(bounds.shape)
    leeway = _leeway_for(excess, values - bounds, newton.natural_sizes(*root) + np.abs(bounds))

    # The remainder of fixed values is linear, and does not answer to the constants as a true trace amount would.
    forcing = newton.residuals(root.z, root.p * (1 + _IPOPT_RELATIVE)) - newton.residuals(*root)
    response = newton.back_solve(*root, forcing[:, :, None])[:, :, 0]
    is_constant = np.abs(response) <= LAST_DIGITS * np.abs(root.z)
    is_remainder = ~newton.nonlinear & is_constant & (excess > 0) & (excess < _FOLDED_REMAINDER)
    return np.where(is_remainder, _FOLDED_REMAINDER, leeway)


class LimitCheck:
    """Judges the limits at roots. `readout` maps z and p to the outputs, and to the values and bounds of the limits."""

    def __init__(self, newton: Newton, readout: Batched) -> None:
        self._newton = newton
        self._readout = readout
        #: Maps z, p and the magnitudes of their changes to a bound on each limit's change. It is built on first use.
        self._terms: Batched | None = None

    def violations(self, roots: Roots, values: Array, bounds: Array, model_state: Roots | None) -> Mask:
        """Return which limits each root breaks. `model_state` is the root that the model's values are, if they are one.

        Without a root, the limits on the inputs alone can still be judged.
        """
        violations = is_violated(values, bounds) & ~np.isnan(values - bounds)
        rows = np.flatnonzero(violations.any(axis=1))
        if not len(rows):
            return violations
        suspects = roots.rows(rows)
        excess = (bounds - values)[rows]
        if model_state is not None:
            excess = excess - self._leeway(model_state)

        term_sizes = self._change_of_limits(suspects, np.abs(suspects.z) + self._newton.sizes, 1.0)
        borderline = np.flatnonzero((violations[rows] & (excess < _MAYBE_ROUNDING * term_sizes)).any(axis=1))
        tolerance = np.zeros(excess.shape)
        if len(borderline):
            tolerance[borderline] = self._rounding_error(suspects.rows(borderline))
        violations[rows] &= excess > tolerance
        return violations

    def _rounding_error(self, roots: Roots) -> Array:
        """Estimate the rounding error of each limit."""
        error_of_unknowns = LAST_DIGITS * np.abs(roots.z)
        if self._newton.size:
            error_of_unknowns += self._newton.rounding_error(*roots)
        return self._change_of_limits(roots, error_of_unknowns, LAST_DIGITS)

    def _leeway(self, model_state: Roots) -> Array:
        """Return how far each limit gives way to the model's own state."""
        _, values, bounds = self._readout(*model_state)
        if not (values < bounds).any():
            return np.zeros(values.shape)
        sizes = np.abs(model_state.z)
        if self._newton.size:
            sizes += self._newton.natural_sizes(*model_state)
        term_sizes = self._change_of_limits(model_state, sizes, 1.0) + np.abs(bounds)
        return _leeway_for(bounds - values, np.zeros(values.shape), term_sizes)

    def _change_of_limits(self, roots: Roots, change_of_unknowns: Array, share_of_constants: float) -> Array:
        """Return a first-order bound on how far each limit moves when the unknowns and constants change that much."""
        if self._terms is None:
            with BUILDING:
                z, p = self._readout.function.sx_in()
                _, values, bounds = self._readout.function.call([z, p])
                changes = ca.SX.sym("changes", z.numel() + p.numel())
                coefficients = ca.fabs(ca.jacobian(values - bounds, ca.vertcat(z, p)))
                self._terms = Batched([z, p, changes], [ca.densify(ca.mtimes(coefficients, changes))])
        changes = np.hstack([np.nan_to_num(change_of_unknowns), share_of_constants * np.abs(roots.p)])
        return np.nan_to_num(self._terms(*roots, changes)[0], posinf=0.0)
