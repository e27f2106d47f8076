"""The solution of many sparse linear systems that have one sparsity pattern."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ..arrays import Array
from ..equations.batched import BUILDING, Batched
from ..interrupt import checkpoint
from .block_lu import BlockLu

#: QR is possible while its factors have at most this many times as many nonzeros as the matrix.
_MAX_FILL_RATIO = 40
#: The factors may have this many nonzeros more, since small ones are cheap whatever their fill.
_FREE_FILL = 10_000
#: QR is preferred up to this much work for each nonzero. The gallery's flowsheets are quicker by QR up to 20, about as
#: quick at 70, and seven times slower at 150.
_MAX_WORK_RATIO = 100
#: QR may take this much work more, which costs about as much as the Python around one LU factorisation.
_FREE_WORK = 100_000
#: A solution by LU is refined while its backward error is above this. Without element growth it is about 1e-16.
_REFINEMENT_TOLERANCE = 1e-14
#: Refinement that has not converged in so many steps gains too few digits in each to be relied on.
_MAX_REFINEMENTS = 3
#: A solution is rejected above this backward error. The rounding of a residual with 100,000 terms stays below it.
_MAX_BACKWARD_ERROR = 1e-10


class LinearSolver:
    """Solves by CasADi's sparse QR where that is cheap, and otherwise by LU in block triangular form.

    QR needs no pivoting and no Python for each system, so it is the quicker on most flowsheets. But it fills in as AᵀA
    does, so LU takes the patterns with long rows or much fill. Element growth can spoil LU even with partial pivoting
    (Wright, 1993). So each of its solutions must pass a test of the backward error, or else is left to QR.

    A solution depends only on its own matrix and right-hand sides. Several threads may call one object at once.
    """

    def __init__(self, pattern: ca.Sparsity) -> None:
        self._prepare(pattern, _cost_of_qr(pattern))

    def _prepare(self, pattern: ca.Sparsity, qr_cost: _QrCost) -> None:
        self._pattern = pattern
        self._qr_cost = qr_cost
        #: The solver that goes first, unless QR does.
        self._lu = None if qr_cost.is_low else _RefinedLu(pattern)
        #: The compiled solve by QR for each number of right-hand sides.
        self._functions: dict[int, Batched] = {}

    def __getstate__(self) -> dict[str, object]:
        return {"_pattern": self._pattern, "_qr_cost": tuple(self._qr_cost)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        pattern = state["_pattern"]
        # Earlier releases did not store the cost.
        self._prepare(pattern, _QrCost(*state["_qr_cost"]) if "_qr_cost" in state else _cost_of_qr(pattern))

    def __call__(self, nonzeros: Array, right_sides: Array) -> Array:
        """Return the solutions, which are not finite where a matrix is singular.

        `nonzeros` has a row for each system. `right_sides` and the solutions have the shape (systems, size, columns).
        """
        if self._lu is None:
            return self._solve_by_qr(nonzeros, right_sides)
        solutions = np.full(right_sides.shape, np.nan)
        for system in np.flatnonzero(np.isfinite(nonzeros).all(axis=1)):
            checkpoint()
            with np.errstate(all="ignore"):
                by_lu = self._lu.solve(nonzeros[system], right_sides[system])
            if by_lu is not None:
                solutions[system] = by_lu
            elif self._qr_cost.is_affordable:
                solutions[system] = self._solve_by_qr(nonzeros[[system]], right_sides[[system]])[0]
        return solutions

    def _solve_by_qr(self, nonzeros: Array, right_sides: Array) -> Array:
        count, size, width = right_sides.shape
        by_columns = right_sides.transpose(0, 2, 1).reshape(count, size * width)
        solutions = self._qr_function(width)(nonzeros, by_columns)[0]
        return solutions.reshape(count, width, size).transpose(0, 2, 1)

    def _qr_function(self, width: int) -> Batched:
        """Return the compiled solve for `width` right-hand sides."""
        if width not in self._functions:
            with BUILDING:
                matrix = ca.MX.sym("matrix", self._pattern)
                right_side = ca.MX.sym("side", self._pattern.size1(), width)
                solution = ca.solve(matrix, right_side, "qr", {"eps": 0.0})
                self._functions.setdefault(width, Batched([matrix, right_side], [solution]))
        return self._functions[width]


class _RefinedLu:
    """Solves by LU, with iterative refinement where the backward error calls for it (Higham, 2002, chapter 12)."""

    def __init__(self, pattern: ca.Sparsity) -> None:
        #: The row of each nonzero.
        self._rows = np.array(pattern.row(), dtype=int)
        #: The pattern as a matrix. Each system takes a copy that shares its indices.
        self._ones = sparse.csc_matrix((np.ones(pattern.nnz()), self._rows, pattern.colind()), pattern.shape)
        self._analysis = BlockLu(self._ones)

    def solve(self, nonzeros: Array, right_sides: Array) -> Array | None:
        """Return the solutions of one system, or None if they are too inexact. Those of a singular one are NaN."""
        substitute = self._analysis.factorise(nonzeros)
        if substitute is None:
            return np.full(right_sides.shape, np.nan)
        matrix = copy.copy(self._ones)
        matrix.data = np.ascontiguousarray(nonzeros)
        norm = np.bincount(self._rows, np.abs(nonzeros)).max()

        solutions = substitute(right_sides)
        residuals = right_sides - matrix @ solutions
        error = _backward_error(norm, right_sides, solutions, residuals)
        for _ in range(_MAX_REFINEMENTS):
            if error <= _REFINEMENT_TOLERANCE:
                break
            solutions += substitute(_finite_part(residuals))
            residuals = right_sides - matrix @ solutions
            error = _backward_error(norm, right_sides, solutions, residuals)
        return solutions if error <= _MAX_BACKWARD_ERROR else None


def _backward_error(norm: float, right_sides: Array, solutions: Array, residuals: Array) -> float:
    """Return the largest ‖b − Ax‖ / (‖A‖ ‖x‖) of any column, in the maximum norm. `norm` is ‖A‖.

    An undefined entry of a right-hand side spoils only the unknowns that depend on it, and the others are judged.
    """
    if not np.isfinite(residuals.sum()):
        is_undefined = ~np.isfinite(right_sides).all(axis=0)
        residuals = np.where(is_undefined, _finite_part(residuals), residuals)
        solutions = _finite_part(solutions)
    errors = _column_norms(residuals) / (norm * _column_norms(solutions) + np.finfo(float).tiny)
    return float(errors.max(initial=0.0))


def _finite_part(values: Array) -> Array:
    """Return the `values` with zeros for those that are not finite."""
    return np.where(np.isfinite(values), values, 0.0)


def _column_norms(columns: Array) -> Array:
    """Return the largest magnitude in each column."""
    # NumPy reduces a contiguous row many times as fast as a column.
    return np.asarray(np.abs(columns.T, order="C").max(axis=1))


class _QrCost(NamedTuple):
    """What the QR factorisation of a pattern would cost."""

    #: Whether its factors stay sparse.
    is_affordable: bool
    #: Whether it is also quicker than LU.
    is_low: bool


def _cost_of_qr(pattern: ca.Sparsity) -> _QrCost:
    """Judge the cost of QR by its symbolic factorisation."""
    max_nonzeros = _MAX_FILL_RATIO * pattern.nnz() + _FREE_FILL
    # A row makes a dense block of its own length in AᵀA, which shows without the symbolic factorisation.
    longest_row = np.bincount(np.array(pattern.row(), dtype=int), minlength=1).max()
    if not pattern.nnz() or longest_row**2 >= max_nonzeros:
        return _QrCost(is_affordable=False, is_low=False)
    reflectors, triangle, *_ = pattern.qr_sparse(True)
    is_affordable = bool(reflectors.nnz() + triangle.nnz() < max_nonzeros)
    # A Householder reflection is applied to about as many columns as it has entries.
    work = np.sum(np.diff(reflectors.colind()) ** 2)
    return _QrCost(is_affordable, is_low=is_affordable and bool(work <= _MAX_WORK_RATIO * pattern.nnz() + _FREE_WORK))
