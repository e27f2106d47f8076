"""Standard errors in which an estimate that has ended on a bound is as uncertain as the data leave it.

The fit's covariance takes such a parameter as known. A quantity that depends on it would then look precise by accident.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .inference import Inference


def has_active_bound(inference: Inference) -> bool:
    """Say whether an estimate has ended on a bound. One that equal bounds hold does not count."""
    local = inference.local
    return bool((local.held & local.bounds.movable).any())


def released_errors(inference: Inference, gradients: Array) -> Array:
    """Return the standard errors of quantities with these gradients, a row each, as if no bound were active.

    A parameter that equal bounds hold still counts as known.
    """
    local = inference.local
    errors = inference.errors_of(gradients)
    if not has_active_bound(inference):
        return errors
    with_bound = np.sum((gradients @ local.free.forward) ** 2, axis=1)
    without_bound = np.sum((gradients @ local.basis.forward) ** 2, axis=1)
    added = inference.noise_scale**2 * np.maximum(without_bound - with_bound, 0.0)
    is_undetermined = local.basis.obstacles((gradients * local.bounds.movable).T).any(axis=0)
    return np.where(is_undetermined, np.inf, np.sqrt(errors**2 + added))


def released_quantiles(inference: Inference, confidence: float, gradients: Array) -> Array:
    """Return how many of the `released_errors` to either side make an interval of this confidence."""
    quantiles = inference.quantiles(confidence, gradients)
    if not has_active_bound(inference):
        return quantiles
    # The fit has none for a parameter on its bound, so all get the most cautious of the other parameters'.
    return np.fmax(quantiles, np.fmax.reduce(inference.quantiles(confidence, np.eye(len(inference.theta)))))
