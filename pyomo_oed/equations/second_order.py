"""A vector function with the first and second derivatives that the adjoint of its sensitivities needs.

The sensitivities of F(w) are ∂F/∂w · S, where S = ∂w/∂θ. A gradient of those with respect to w has second derivatives
of F, but only in one weighted sum, which reverse-mode differentiation gives without forming any Hessian.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ..arrays import Array, Ids, Mask
from .batched import Batched
from .symbolic import directional, sparse_symbols


def zero_nonfinite(values: Array) -> Array:
    """Return the derivatives with those that are not finite set to zero.

    A square root has an infinite one at zero. The search that uses these derivatives checks each step by its value.
    """
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0.0, neginf=0.0)


class _SensitivityGradient(NamedTuple):
    """The gradient of ⟨weights, ∂F/∂w · S⟩, as a function of only those weights and sensitivities that can matter."""

    function: Batched
    #: The positions of those in their matrices, counted row by row.
    sensitivities: Ids
    weights: Ids


class SecondOrderFunction:
    """The function F(w, fixed), for batches with a row for each lane. No derivative is taken in `fixed`."""

    def __init__(self, symbols: ca.SX, fixed: ca.SX, expressions: ca.SX, pattern: Mask) -> None:
        """`symbols` are w. The first of them have sensitivities S, whose entries are zero outside the `pattern`."""
        self._symbols = symbols
        self._fixed = fixed
        self._expressions = expressions
        self._pattern = pattern
        jacobian = ca.jacobian(expressions, symbols)
        self.shape: tuple[int, int] = jacobian.shape
        self._first = Batched([symbols, fixed], [expressions, jacobian])
        rows, columns = jacobian.sparsity().get_triplet()
        self._rows = np.array(rows, dtype=np.intc)
        self._columns = np.array(columns, dtype=np.intc)
        self._column_ends = np.array(jacobian.colind()[1:], dtype=np.intc)

    def dense(self, w: Array, fixed: Array) -> tuple[Array, Array]:
        """Return F, and ∂F/∂w as an array (lanes, functions, symbols)."""
        values, entries = self._first(w, fixed)
        jacobians = np.zeros((len(w), *self.shape))
        jacobians[:, self._rows, self._columns] = zero_nonfinite(entries)
        return values, jacobians

    def sparse(self, w: Array, fixed: Array) -> tuple[Array, BlockJacobians]:
        """Return F, and ∂F/∂w of all lanes as one sparse matrix."""
        values, entries = self._first(w, fixed)
        lanes = np.arange(len(w))[:, None]
        rows = self._rows + self.shape[0] * lanes
        column_ends = self._column_ends + len(self._rows) * lanes
        shape = (len(w) * self.shape[0], len(w) * self.shape[1])
        matrix = sparse.csc_matrix((zero_nonfinite(entries).ravel(), rows.ravel(), np.append(0, column_ends)), shape)
        return values, BlockJacobians(matrix)

    @cached_property
    def _second(self) -> _SensitivityGradient:
        """The function behind `sensitivity_gradient`. It is built on first use."""
        sensitivities = sparse_symbols("s", self._pattern)
        product = directional(self._expressions, self._symbols[: len(self._pattern), 0], sensitivities).T
        weights = ca.SX.sym("s", product.sparsity())
        gradient = ca.densify(ca.gradient(ca.densify(ca.dot(weights, product)), self._symbols))
        function = Batched([self._symbols, self._fixed, sensitivities.T, weights], [gradient])
        return _SensitivityGradient(function, np.flatnonzero(self._pattern), np.array(product.sparsity().find(), int))

    def sensitivity_gradient(self, w: Array, fixed: Array, sensitivities: Array, weights: Array) -> Array:
        """Return the gradient in w of ⟨weights, ∂F/∂w · S⟩, with the `sensitivities` S held fixed."""
        second = self._second
        sensitivities = sensitivities.reshape(len(w), -1).take(second.sensitivities, axis=1)
        weights = weights.reshape(len(w), -1).take(second.weights, axis=1)
        (gradient,) = second.function(w, fixed, sensitivities, weights)
        return zero_nonfinite(gradient)


class BlockJacobians:
    """The Jacobians of all lanes, as a block-diagonal sparse matrix. They multiply arrays (lanes, ·, columns)."""

    def __init__(self, matrix: sparse.csc_matrix) -> None:
        self._matrix = matrix

    def times(self, *parts: Array) -> Array:
        """Return J V for each lane, where the `parts`, one below the other, make up V."""
        return _product(self._matrix, np.concatenate(parts, axis=1))

    def transposed_times(self, weights: Array) -> Array:
        """Return Jᵀ W for each lane."""
        return _product(self._matrix.T, weights)


def _product(matrix: sparse.spmatrix, stack: Array) -> Array:
    """Multiply a block-diagonal matrix by a stack that has a matrix for each block."""
    count, _, width = stack.shape
    return np.asarray(matrix @ stack.reshape(matrix.shape[1], width)).reshape(count, matrix.shape[0] // count, width)
