"""How the variances of some functions of the parameters fall as runs are added to the information in hand."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .basis import Basis


class VarianceCurves:
    """The variances gᵀ(F + nM)⁻g after n runs, where F is the information in hand and M that of a run."""

    def __init__(self, gradients: Array, in_hand: Array, per_run: Array, accuracy: float) -> None:
        """`gradients` has a row g for each function. The Gram matrices of the other two arrays are F and M."""
        self._gradients = gradients
        self._in_hand = in_hand
        # Without the directions that are only the sensitivities' errors, which many runs would turn into information.
        self._per_run = Basis(per_run, accuracy).backward
        self._accuracy = accuracy

    def at(self, runs: float) -> Array:
        """Return the variances after so many runs. That of a function which cannot be estimated is infinite."""
        basis = self._basis(runs)
        return self._where_estimable(basis, self._gradients @ basis.forward)

    def floors(self) -> Array:
        """Return the limits of the variances for ever more runs, which come from the directions that no run sees."""
        basis = self._basis(1.0)
        padded = np.vstack([self._per_run @ basis.forward, np.zeros((basis.rank, basis.rank))])
        _, singular_values, vectors = np.linalg.svd(padded, full_matrices=False)
        # F + M is the identity in this basis, and so F is where M vanishes.
        unseen = vectors[singular_values <= basis.noise]
        return self._where_estimable(basis, self._gradients @ basis.forward @ unseen.T)

    def _basis(self, runs: float) -> Basis:
        return Basis(np.vstack([self._in_hand, np.sqrt(runs) * self._per_run]), self._accuracy)

    def _where_estimable(self, basis: Basis, whitened: Array) -> Array:
        return np.where(basis.obstacles(self._gradients.T).any(axis=0), np.inf, np.sum(whitened**2, axis=1))
