"""The maximum of some numbers, smoothed by a logarithmic barrier: min over t of t − μ Σ log(t − y)."""

from __future__ import annotations

import numpy as np

from ..arrays import Array


def smooth_maximum(values: Array, smoothing: float) -> tuple[float, Array, Array]:
    """The smoothed maximum, its gradient π, which sums to one, and π/√μ.

    The Hessian is D − ddᵀ/Σd, where d = π²/μ and D = diag(d).
    """
    top = float(values.max())
    if smoothing == 0:
        return top, np.eye(len(values))[values.argmax()], np.zeros(len(values))
    distances = (top - values) / smoothing
    level = 1.0
    for _ in range(100):
        shares = 1 / (level + distances)
        total = shares.sum()
        if abs(total - 1) < 1e-14:
            break
        # Newton's method on 1/Σπ, which is concave, rises to the root without overshooting.
        level += total * (total - 1) / (shares @ shares)
    value = top + smoothing * (level + np.log(shares).sum())
    return float(value), shares / total, shares / np.sqrt(smoothing)
