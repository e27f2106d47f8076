"""Standard errors in which an estimate that has ended on a bound is as uncertain as the data leave it.

The fit's covariance takes such a parameter as known. A quantity that depends on it would then look precise by accident.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .inference import Inference


def released_errors(inference: Inference, gradients: Array) -> Array:
    """Return the standard errors of quantities with these gradients, a row each, as if no bound were active.

    A parameter that equal bounds hold still counts as known.
    """
    local = inference.local
    errors = inference.errors_of(gradients)
    if not (local.held & local.bounds.movable).any():
        return errors
    with_bound = np.sum((gradients @ local.free.forward) ** 2, axis=1)
    without_bound = np.sum((gradients @ local.basis.forward) ** 2, axis=1)
    added = inference.noise_scale**2 * np.maximum(without_bound - with_bound, 0.0)
    is_undetermined = local.basis.obstacles((gradients * local.bounds.movable).T).any(axis=0)
    return np.where(is_undetermined, np.inf, np.sqrt(errors**2 + added))
