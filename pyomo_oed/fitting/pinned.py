"""A fit in which just enough parameters are held for the data to determine the rest.

That changes nothing that the data determine, and gives such quantities a posterior to draw from.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from .bounds import Bounds
from .inference import Inference
from .linearised import Linearised
from .mixed_inference import MixedInference


def with_undetermined_pinned(inference: Inference) -> Inference:
    """Return the fit with one parameter held at its estimate for each direction that the data leave open."""
    local = inference.local
    movable = np.flatnonzero(local.bounds.movable)
    _, pivots = qr(local.basis.null_space[:, movable], mode="r", pivoting=True)
    pinned = movable[pivots[: len(movable) - local.basis.rank]]
    lower, upper = np.array(local.bounds)
    lower[pinned] = inference.theta[pinned]
    upper[pinned] = inference.theta[pinned]
    estimate = replace(inference.estimate, local=Linearised(inference.misfit(), local.trial, Bounds(lower, upper)))
    if isinstance(inference, MixedInference):
        return MixedInference(inference.model, inference.data, estimate, inference.specification)
    return Inference(inference.model, inference.data, estimate, inference.estimates_noise)
