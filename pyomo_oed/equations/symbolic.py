"""Building, differentiating and comparing CasADi expressions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import casadi as ca
import numpy as np

from ..arrays import Array

#: An expression, or a plain number that stands for one.
Symbolic: TypeAlias = ca.SX | float


def column(entries: Sequence[Symbolic]) -> ca.SX:
    """A dense symbolic column, which may be empty."""
    stacked = ca.vcat([ca.SX(0, 1), *entries])
    return stacked if stacked.is_dense() else ca.densify(stacked)


def by_rows(matrix: ca.SX) -> ca.SX:
    """A matrix as a column whose values reshape to it in NumPy's order."""
    return ca.densify(ca.vec(matrix.T))


def depends(expression: ca.SX, symbols: ca.SX) -> Array:
    """For each symbol, whether `expression` holds it."""
    if not symbols.numel() or not expression.numel():
        return np.zeros(symbols.numel(), bool)
    return np.array(ca.which_depends(expression, symbols, 1, False), dtype=bool)


def which_depend(expressions: ca.SX, symbols: ca.SX) -> Array:
    """For each of `expressions`, whether it holds any of the symbols."""
    if not symbols.numel() or not expressions.numel():
        return np.zeros(expressions.numel(), bool)
    return np.array(ca.which_depends(expressions, symbols, 1, True), dtype=bool)


def operations(expression: ca.SX) -> tuple[ca.Function, list[int]]:
    """A function that computes `expression`, and the operation of each of its instructions."""
    function = ca.Function("whole", [column(ca.symvar(expression))], [expression])
    return function, [function.instruction_id(k) for k in range(function.n_instructions())]


def directional(expression: ca.SX, symbols: ca.SX, seeds: ca.SX) -> ca.SX:
    """∂expression/∂symbols · seeds."""
    if not min(expression.numel(), *seeds.shape):
        return ca.SX(expression.numel(), seeds.shape[1])
    # The Jacobian is sparse, so an infinite slope in a symbol whose seed is zero does no harm.
    return ca.mtimes(ca.jacobian(expression, symbols), seeds)


def beyond_error(expression: ca.SX, symbols: ca.SX, seeds: ca.SX, error: float) -> ca.SX:
    """Like `directional`, but zero where its terms cancel to within their relative `error`."""
    slopes = directional(expression, symbols, seeds)
    if not slopes.nnz():
        return slopes
    jacobian = ca.jacobian(expression, symbols)
    sizes = ca.mtimes(ca.fabs(jacobian), ca.fabs(seeds))
    for row in np.flatnonzero(np.bincount(np.array(jacobian.row(), dtype=int)) > 1).tolist():
        slopes[row, :] = slopes[row, :] * (1 - (ca.fabs(slopes[row, :]) < error * sizes[row, :]))
    return slopes


def without_repeats(expression: ca.SX) -> ca.SX:
    """With equal subexpressions shared.

    CasADi's `cse` tells symbols apart by name, so where a·(b/b) simplifies it may return a namesake of a.
    """
    symbols = column(ca.symvar(expression))
    distinct = ca.SX.sym("distinct", symbols.numel())
    return ca.substitute(ca.cse(ca.substitute(expression, symbols, distinct)), distinct, symbols)


def confuses_namesakes(expression: ca.SX) -> bool:
    """Would `cse` alone get it wrong?"""
    return not same_operations(ca.cse(expression), without_repeats(expression))


def same_operations(first: ca.SX, second: ca.SX) -> bool:
    """Do the two compute alike, step by step, from the same symbols?"""
    symbols = column(ca.symvar(ca.vertcat(first, second)))
    return len({fingerprint(ca.Function("side", [symbols], [side])) for side in (first, second)}) == 1


def fingerprint(*functions: ca.Function) -> bytes:
    """Equal only for functions with the same operations and constants."""
    return "".join(function.serialize() for function in functions).encode()
