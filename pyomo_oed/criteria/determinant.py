"""D: Ψ(M) = log det(Qᵀ M⁻ Q), the log volume of the confidence region."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, moment_products, transformed
from .base import BuiltIn
from .estimation import Estimation
from .labels import Targets, described, independent_targets
from .objective import Leaf, Shape, inversion_curvature


class DOptimal(BuiltIn):
    """The smallest joint confidence region of the parameters: Ψ = ln det M⁻¹.

    The usual choice, and the same as ``"D"``. It does not depend on the parameters' units.

    Parameters
    ----------
    of : list of str or matrix, optional
        The parameters that matter, by name; an indexed name stands for all its members. Or a matrix Q, with a row for
        each parameter, for the functions Qᵀθ. The others are still estimated, but their errors do not count, and they
        need not be identifiable. By default, all parameters.

    Notes
    -----
    Names and shapes are checked when the criterion is used, which raises `InputError` if they do not fit the model.
    """

    def __init__(self, of: Targets = None) -> None:
        self.of = of

    def _bind(self, estimation: Estimation) -> Leaf:
        return _Determinant(estimation, independent_targets(self.of, estimation.names))

    def __str__(self) -> str:
        return described("D", self.of)


def _orthonormal(matrix: Array) -> tuple[Array, float]:
    """An orthonormal basis of the columns of B, and log det BᵀB."""
    basis, triangle = np.linalg.qr(matrix)
    return basis, 2 * float(np.log(np.abs(np.diag(triangle))).sum())


class _Determinant(Leaf):
    def __init__(self, estimation: Estimation, targets: Array) -> None:
        super().__init__(estimation, targets)
        # A change of basis only adds a constant, so all of the ill-conditioning goes there.
        self.targets, self._offset = _orthonormal(self.targets)
        self._whole = self.targets.shape[0] == self.targets.shape[1]

    def shape(self, inverse_root: Array, smoothing: float) -> Shape:
        directions, value = _orthonormal(inverse_root.T @ self.targets)

        def hessian(points: Array) -> Array:
            if self._whole:
                return moment_products(points, points)
            projected = transformed(points, directions)
            return inversion_curvature(points, directions) - moment_products(projected, projected)

        return Shape(value + self._offset, directions, hessian)

    def values(self, matrices: Array) -> Array:
        if self._whole:
            return self._offset - np.linalg.slogdet(matrices)[1]
        return self._offset + np.linalg.slogdet(self.covariances(matrices))[1]
