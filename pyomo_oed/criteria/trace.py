"""A, c and I: Ψ(M) = tr(Qᵀ M⁻ Q), a sum of variances. They differ only in Q."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array, matrix_root
from ..errors import InputError
from .base import BuiltIn
from .estimation import Estimation
from .labels import by_parameter, described, square_by_parameter, target_matrix, target_names
from .objective import Leaf, Shape, inversion_curvature


class AOptimal(BuiltIn):
    """The least sum of variances. `weights` is the matrix W of tr(W M⁻), or its diagonal."""

    def __init__(self, of: Any = None, weights: Any = None) -> None:
        self.of, self.weights = of, weights

    def _bind(self, estimation: Estimation) -> Leaf:
        targets = target_matrix(self.of, estimation.names)
        if self.weights is None:
            return _Trace(estimation, targets)
        names = target_names(self.of, estimation.names, targets.shape[1])
        if isinstance(self.weights, Mapping) or np.ndim(self.weights) < 2:
            diagonal = by_parameter(self.weights, names, "weights=")
            if (diagonal < 0).any():
                raise InputError("weights= must not be negative.")
            return _Trace(estimation, targets * np.sqrt(diagonal))
        root = matrix_root(square_by_parameter(self.weights, names, "weights="), "weights=")
        return _Trace(estimation, targets @ root.T)

    def __str__(self) -> str:
        return described("A" if self.weights is None else "weighted A", self.of)


class COptimal(BuiltIn):
    """The least variance of cᵀθ. `c` is a vector, or a dict by parameter name."""

    def __init__(self, c: Any) -> None:
        self.c = c

    def _bind(self, estimation: Estimation) -> Leaf:
        vector = by_parameter(self.c, estimation.names, "c")
        if vector.size != len(vector):
            raise InputError("c must be a vector. For several functions use AOptimal(of=Q).")
        return _Trace(estimation, vector.reshape(-1, 1))

    def __str__(self) -> str:
        return "c"


class IOptimal(BuiltIn):
    """The least prediction variance, summed over the outputs and averaged over `points`."""

    def __init__(self, points: Any) -> None:
        self.points = points

    def _bind(self, estimation: Estimation) -> Leaf:
        if estimation.jacobians is None:
            raise InputError("IOptimal needs a model to predict with: pass it to DesignProblem.evaluate.")
        jacobians = estimation.jacobians(self.points)
        rows = jacobians.reshape(-1, len(estimation.names)) / np.sqrt(len(jacobians))
        basis = estimation.basis()
        basis.require(rows.T, estimation.names)
        # Compressing the raw rows could turn their rounding errors into targets of their own.
        _, lengths, vectors = np.linalg.svd(rows @ basis.forward, full_matrices=False)
        kept = lengths > basis.noise * lengths[0]
        return _Trace(estimation, ((vectors[kept] * lengths[kept, None]) @ basis.backward).T)

    def __str__(self) -> str:
        return "I"


class _Trace(Leaf):
    def __init__(self, estimation: Estimation, targets: Array) -> None:
        if not targets.any():
            raise InputError("The criterion is zero for every design: it puts no weight on any parameter.")
        super().__init__(estimation, targets)

    def shape(self, inverse_root: Array, smoothing: float) -> Shape:
        directions = inverse_root.T @ self.targets
        value = float(np.sum(directions**2))
        return Shape(value, directions, lambda points: inversion_curvature(points, directions))

    def values(self, matrices: Array) -> Array:
        return np.einsum("nii->n", self.covariances(matrices))
