"""D-optimality: Ψ(M) = log det(Qᵀ M⁻ Q), the log volume of the confidence region (Wald 1943).

With Q for a subset of the parameters, this is known as Ds-optimality.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, moment_products, transform_rows
from .base import BuiltIn
from .estimation import Estimation
from .labels import Targets, describe, independent_targets
from .objective import Leaf, MatrixExpansion, inversion_curvature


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
        return LogDeterminant(estimation, independent_targets(self.of, estimation.names))

    def __str__(self) -> str:
        return describe("D", self.of)


def _orthonormalise(matrix: Array) -> tuple[Array, float]:
    """Return an orthonormal basis of the columns of the matrix B, and log det BᵀB."""
    basis, triangle = np.linalg.qr(matrix)
    return basis, 2 * float(np.log(np.abs(np.diag(triangle))).sum())


class LogDeterminant(Leaf):
    """The logarithm of the determinant of the targets' covariance."""

    def __init__(self, estimation: Estimation, targets: Array) -> None:
        super().__init__(estimation, targets)
        # A change of basis only adds a constant, so all of the ill-conditioning goes there.
        self.targets, self.offset = _orthonormalise(self.targets)
        #: Whether the targets span all parameters, so that Ψ is −log det M plus a constant.
        self._is_for_all = self.targets.shape[0] == self.targets.shape[1]

    def expand(self, inverse_root: Array, smoothing: float) -> MatrixExpansion:
        """Return the expansion, from the QR factors of RᵀK. The gradient is minus the projector onto its columns."""
        directions, value = _orthonormalise(inverse_root.T @ self.targets)

        def hessian(points: Array) -> Array:
            if self._is_for_all:
                return moment_products(points, points)
            projected = transform_rows(points, directions)
            return inversion_curvature(points, directions) - moment_products(projected, projected)

        return MatrixExpansion(value + self.offset, directions, hessian)

    def values(self, matrices: Array) -> Array:
        if self._is_for_all:
            return self.offset - np.linalg.slogdet(matrices)[1]
        return self.offset + np.linalg.slogdet(self.covariances(matrices))[1]
