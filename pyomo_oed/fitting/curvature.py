"""Sets of parameters that follow a curved valley of the misfit, to test a linearised prediction cheaply.

Much of a model's curvature lies only in how its parameters are written (Bates and Watts, 1988). The parameters are then
far from normal, while a prediction that the data pin down is as good as linear in those data. So each probe is a normal
shift of the fitted values, and Newton's method finds the parameters that give it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array
from .inference import Inference

#: So many probes give the typical size of an error to about a tenth.
_PROBES = 48
#: They spread more widely than the estimates by this factor, so that some reach three standard errors in any direction.
_WIDENING = 1.4
#: With an estimated noise they spread further, as the limits at this level do.
_CONFIDENCE = 0.95
#: Newton's method takes at most so many steps. Where it needs more, the model is too curved anyway.
_MOST_STEPS = 5
#: It ends within this many standard errors of each probe, which is small beside any error that matters.
_REACHED = 2e-3
#: The misfit may differ from its linearisation by this share of the mean rise. More is a curvature of the model itself.
_INTRINSIC = 0.05


class Probes(NamedTuple):
    """Sets of parameters, a row each, that change the fitted values alike."""

    #: The shifts from the estimates that would do so in the linearised model.
    shifts: Array
    #: The parameters that do so in the model itself.
    thetas: Array


def probes_along_valley(inference: Inference) -> Probes | None:
    """Return the probes, or None where bounds, failures or the model's own curvature shape the estimates' errors."""
    local = inference.local
    scale = inference.noise_scale
    is_regular = not ((local.held & local.bounds.movable) | local.undetermined).any() and local.free.rank > 0
    if not (is_regular and scale and inference.estimate.has_errors) or inference.is_robust or inference.estimate.twin:
        return None
    misfit = inference.misfit()
    if not misfit.solves_in_batches:
        return None
    forward = scale * local.free.forward
    tangent = local.trial.jacobian @ forward / scale**2
    widest = inference.quantiles(_CONFIDENCE, np.eye(len(inference.theta))).max() / special.ndtri((1 + _CONFIDENCE) / 2)
    targets = _WIDENING * widest * np.random.default_rng(0).standard_normal((_PROBES, forward.shape[1]))
    shifts = targets @ forward.T
    thetas = inference.theta + shifts
    for _ in range(_MOST_STEPS):
        if (local.bounds.clip(thetas) != thetas).any():
            return None
        trials = [trial for trial in misfit.at_each(list(thetas)) if trial is not None]
        if len(trials) < _PROBES:
            return None
        misses = np.array([(trial.residuals - local.trial.residuals) @ tangent for trial in trials]) - targets
        if np.abs(misses).max() <= _REACHED:
            rises = np.array([trial.squares - local.trial.squares for trial in trials]) / scale**2
            expected = np.sum(targets**2, axis=1)
            return Probes(shifts, thetas) if np.abs(rises - expected).mean() <= _INTRINSIC * expected.mean() else None
        slopes = np.array([tangent.T @ trial.jacobian @ forward for trial in trials])
        thetas = thetas - (np.linalg.pinv(slopes) @ misses[:, :, None])[:, :, 0] @ forward.T
    return None
