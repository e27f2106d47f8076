"""The elimination of random effects from a whitened least-squares problem.

The effects u have the matrix B = [Z; Λ], where Z is whitened and Λ is diagonal: one for a standard normal effect, and
zero for a free one. Eliminating them leaves the part of each column that is orthogonal to B. BᵀB has a small block for
each run, and a border for the effects that several runs share, so a sparse factorisation costs time linear in the runs.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ..arrays import Array, Mask

#: Added to the unit diagonal of the scaled BᵀB, so that free effects which the data leave open do not make it singular.
_RIDGE = 1e-11
#: An effect is open if its share in the null space exceeds this. That of a determined one is of the order of the ridge.
_OPEN_SHARE = 1e-4


class Eliminated(NamedTuple):
    """Some columns, split into their least-squares fit by B and the rest."""

    #: The coefficients, as (effects, columns).
    coefficients: Array
    #: The rest, with a row for each cell and then one for each effect.
    remainder: Array


class Elimination:
    """A factorisation of BᵀB, whose rounding a step of iterative refinement corrects (Björck, 1987)."""

    def __init__(self, matrix: Any, is_free: Mask) -> None:
        """`matrix` is Z, as an array or a sparse array with the shape (cells, effects)."""
        self._matrix = matrix
        self._penalties = (~is_free).astype(float)[:, None]
        self._has_free = bool(is_free.any())
        gram = matrix.T @ matrix
        squared_norms = gram.diagonal() + self._penalties[:, 0]
        self._scales = 1 / np.sqrt(np.where(squared_norms > 0, squared_norms, 1.0))
        if sparse.issparse(gram):
            scaling = _sparse_diagonal(self._scales)
            self._gram = scaling @ gram @ scaling
        else:
            self._gram = gram * self._scales * self._scales[:, None]
        self._diagonal = self._penalties[:, 0] * self._scales**2
        self._factor = self._factorise(_RIDGE)

    def _factorise(self, ridge: float) -> _Factor:
        return _Factor(self._gram, np.maximum(self._diagonal, ridge))

    @property
    def log_determinant(self) -> float:
        """The logarithm of the determinant of BᵀB."""
        return self._factor.log_determinant - 2 * float(np.log(self._scales).sum())

    @cached_property
    def nullity(self) -> int:
        """The number of directions of the free effects that no cell sees, each of which has the ridge as its pivot."""
        if not self._has_free:
            return 0
        return round((self._factorise(10 * _RIDGE).log_determinant - self._factor.log_determinant) / np.log(10))

    @property
    def is_open(self) -> Mask:
        """The free effects that the data do not determine."""
        probes = np.random.default_rng(0).standard_normal((len(self._scales), 4))
        in_null_space = np.abs(_RIDGE * self._factor.solve(probes)).max(axis=1, initial=0.0)
        return np.asarray((in_null_space > _OPEN_SHARE) & (self._penalties[:, 0] == 0))

    def __call__(self, of_cells: Array, of_effects: Array | None = None) -> Eliminated:
        """Split the columns that have these upper and lower parts. The lower part is zero by default."""
        coefficients = np.zeros((len(self._scales), of_cells.shape[1]))
        if of_effects is None:
            of_effects = np.zeros(coefficients.shape)
        scales = self._scales[:, None]
        for _ in range(2 if len(scales) else 0):
            step = scales * self._factor.solve(scales * (self._matrix.T @ of_cells + self._penalties * of_effects))
            coefficients += step
            of_cells = of_cells - self._matrix @ step
            of_effects = of_effects - self._penalties * step
        return Eliminated(coefficients, np.concatenate([of_cells, of_effects]))


class _Factor:
    """The factors of a Gram matrix plus a positive diagonal, dense or sparse as that matrix is."""

    def __init__(self, gram: Any, diagonal: Array) -> None:
        self._sparse = None
        if sparse.issparse(gram):
            matrix = sparse.csc_matrix(gram + _sparse_diagonal(diagonal))
            # A definite matrix needs no pivoting, which would spoil the order that keeps the factors sparse.
            self._sparse = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            self.log_determinant = float(np.log(np.abs(self._sparse.U.diagonal())).sum())
        else:
            self._dense, _ = lapack.dpotrf(gram + np.diag(diagonal)) if len(diagonal) else (gram, 0)
            self.log_determinant = 2 * float(np.log(np.abs(self._dense.diagonal())).sum())

    def solve(self, columns: Array) -> Array:
        if not columns.size:
            return columns
        if self._sparse is not None:
            return np.asarray(self._sparse.solve(columns))
        return np.asarray(lapack.dpotrs(self._dense, columns)[0])


def _sparse_diagonal(values: Array) -> Any:
    return sparse.dia_array((values[None], [0]), shape=(len(values), len(values)))
