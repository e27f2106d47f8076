"""How far a normal approximation lies from the posterior, by importance sampling of both."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ...arrays import Array
from ..draws import TruncatedNormal
from .density import Posterior

#: So many sets of parameters are solved. They give the distance to about a quarter of itself.
_PROBES = 128
#: In one dimension they spread more widely than the approximation by this share, so that they reach its 1 % tails.
#: In more, the share falls with the root of their number, which keeps the weights of the probes alike.
_WIDENING = 0.8


class NormalityTest:
    """The posterior and its approximation at the same probes. These have a seed of their own."""

    def __init__(self, posterior: Posterior, normal: TruncatedNormal, probes: int = _PROBES) -> None:
        # Under Huber's loss the root has a column too many, with which a probe's distance would not give its density.
        rotation, _ = np.linalg.qr(normal.root[normal.bounds.movable].T)
        factor = 1 + _WIDENING / np.sqrt(rotation.shape[1])
        wide = replace(normal, root=factor * normal.root @ rotation)
        self._thetas, squares = wide.draw_with_squares(probes, np.random.default_rng(0))
        self._rises = posterior.rises(self._thetas)
        with np.errstate(all="ignore"):
            self._log_of_probes = -squares / 2 - np.log(self._thetas[:, normal.is_logarithmic]).sum(axis=1)
        self._normal_weights = special.softmax((1 - factor**2) * squares / 2)

    def distance(self, posterior: Posterior) -> float:
        """Return the Hellinger distance, scaled so that a small shift by δ standard deviations gives δ."""
        weights = self._weights(posterior)
        if not weights.any():
            return np.inf
        return float(2 * np.linalg.norm(np.sqrt(weights) - np.sqrt(self._normal_weights)))

    def resampled(self, posterior: Posterior) -> tuple[Array, float]:
        """Return draws of the posterior by systematic resampling of the probes, and their effective number."""
        weights = self._weights(posterior)
        positions = (np.arange(len(weights)) + 0.5) / len(weights)
        return self._thetas[np.searchsorted(np.cumsum(weights), positions)], float(1 / np.sum(weights**2))

    def _weights(self, posterior: Posterior) -> Array:
        """Return the probes' importance weights. They sum to one, unless no probe has any density."""
        log_densities = posterior.log_densities(self._thetas, self._rises)
        is_possible = np.isfinite(log_densities) & np.isfinite(self._log_of_probes)
        weights: Array = np.zeros(len(is_possible))
        if is_possible.any():
            weights[is_possible] = special.softmax(log_densities[is_possible] - self._log_of_probes[is_possible])
        return weights
