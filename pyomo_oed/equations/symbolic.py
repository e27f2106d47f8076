"""Building, differentiating and comparing CasADi expressions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import casadi as ca
import numpy as np

from ..arrays import Array, Mask

#: An expression, or a plain number that stands for one.
Symbolic: TypeAlias = ca.SX | float


def column(entries: Sequence[Symbolic]) -> ca.SX:
    """Return the entries as one dense symbolic column, which may be empty."""
    stacked = ca.vcat([ca.SX(0, 1), *entries])
    return stacked if stacked.is_dense() else ca.densify(stacked)


def by_rows(matrix: ca.SX) -> ca.SX:
    """Return a matrix as a column, row after row, so that its values reshape to it in NumPy's order."""
    return ca.densify(ca.vec(matrix.T))


def sparsity_of(pattern: Mask) -> ca.Sparsity:
    """Return the true entries of a matrix as CasADi's pattern."""
    rows, columns = np.nonzero(pattern)
    return ca.Sparsity.triplet(*pattern.shape, rows.tolist(), columns.tolist())


def sparse_symbols(name: str, pattern: Mask) -> ca.SX:
    """Return a matrix with a symbol for each true entry of the `pattern`, and structural zeros elsewhere."""
    return ca.SX.sym(name, sparsity_of(pattern))


def entries_by_rows(matrix: ca.SX, pattern: Mask) -> ca.SX:
    """Return the entries of a matrix that the `pattern` marks as a dense column, row after row."""
    if pattern.all():
        return by_rows(matrix)
    return column([ca.project(matrix.T, sparsity_of(pattern.T)).nz[:].reshape((-1, 1))])


def depends(expression: ca.SX, symbols: ca.SX) -> Array:
    """Return, for each of the symbols, whether `expression` depends on it."""
    if not symbols.numel() or not expression.numel():
        return np.zeros(symbols.numel(), bool)
    return np.array(ca.which_depends(expression, symbols, 1, False), dtype=bool)


def which_depend(expressions: ca.SX, symbols: ca.SX) -> Array:
    """Return, for each of the expressions, whether it depends on any of the symbols."""
    if not symbols.numel() or not expressions.numel():
        return np.zeros(expressions.numel(), bool)
    return np.array(ca.which_depends(expressions, symbols, 1, True), dtype=bool)


def operations(expression: ca.SX) -> tuple[ca.Function, list[int]]:
    """Return a function that computes `expression`, and the operation code of each of its instructions."""
    function = ca.Function("whole", [column(ca.symvar(expression))], [expression])
    return function, [function.instruction_id(k) for k in range(function.n_instructions())]


def nodes_of(expression: ca.SX, kinds: Sequence[int]) -> list[ca.SX]:
    """Return the subexpressions whose operation code is one of `kinds`."""
    function, codes = operations(expression)
    positions = [k for k, code in enumerate(codes) if code in kinds]
    nodes = function.instructions_sx() if positions else []
    return [nodes[k] for k in positions]


def directional(expression: ca.SX, symbols: ca.SX, seeds: ca.SX) -> ca.SX:
    """Return the directional derivatives ∂expression/∂symbols · seeds, with a column for each column of `seeds`."""
    if not min(expression.numel(), *seeds.shape):
        return ca.SX(expression.numel(), seeds.shape[1])
    # The Jacobian is sparse, so an infinite derivative in a symbol that has no seed does no harm.
    return ca.mtimes(ca.jacobian(expression, symbols), seeds)


def directional_from_zero(expression: ca.SX, symbols: ca.SX, seeds: ca.SX) -> ca.SX:
    """Return the directional derivatives, with ∞ · 0 taken as zero for the symbols under a fractional power.

    A rate such as √c has an infinite derivative where c starts at zero. The sensitivity of c is then zero too.
    """
    powers = nodes_of(expression, (ca.OP_POW, ca.OP_CONSTPOW))
    roots = [node for node in powers if node.dep(1).is_constant() and 0 < float(node.dep(1)) < 1]
    roots += nodes_of(expression, (ca.OP_SQRT,))
    is_under_root = depends(column(roots), symbols)
    if not is_under_root.any() or not seeds.numel():
        return directional(expression, symbols, seeds)

    jacobian = ca.jacobian(expression, symbols)
    regular = np.flatnonzero(~is_under_root).tolist()
    total = ca.mtimes(jacobian[:, regular], seeds[regular, :])
    for i in np.flatnonzero(is_under_root).tolist():
        derivatives = jacobian[:, i]
        terms = ca.mtimes(derivatives, seeds[i, :])
        # CasADi's truth values are the numbers 0 and 1. The last factor keeps the column's sparsity.
        is_infinite = (1 - (ca.fabs(derivatives) < np.inf)) * ca.SX(derivatives.sparsity(), 1)
        is_indeterminate = ca.project(ca.mtimes(is_infinite, seeds[i, :] == 0), terms.sparsity())
        total += ca.if_else(is_indeterminate, ca.SX(*terms.shape), terms)
    return total


def directional_beyond_error(expression: ca.SX, symbols: ca.SX, seeds: ca.SX, error: float) -> ca.SX:
    """Return the directional derivatives, with zero for each whose terms cancel to within their relative `error`."""
    products = directional(expression, symbols, seeds)
    if not products.nnz():
        return products
    jacobian = ca.jacobian(expression, symbols)
    sizes = ca.mtimes(ca.fabs(jacobian), ca.fabs(seeds))
    terms_per_row = np.bincount(np.array(jacobian.row(), dtype=int))
    rows = np.flatnonzero(terms_per_row > 1).tolist()
    if rows:
        has_cancelled = ca.fabs(products[rows, :]) < error * sizes[rows, :]
        products[rows, :] = products[rows, :] * (1 - has_cancelled)
    return products


def share_subexpressions(expression: ca.SX) -> ca.SX:
    """Return the expression after common subexpression elimination.

    CasADi's `cse` tells symbols apart by name, so where a·(b/b) simplifies it may return a namesake of a. The symbols
    therefore get distinct names meanwhile.
    """
    symbols = column(ca.symvar(expression))
    distinct = ca.SX.sym("distinct", symbols.numel())
    return ca.substitute(ca.cse(ca.substitute(expression, symbols, distinct)), distinct, symbols)


def same_operations(first: ca.SX, second: ca.SX) -> bool:
    """Return whether the two expressions apply the same operations to the same symbols, step by step."""
    symbols = column(ca.symvar(ca.vertcat(first, second)))
    return len({fingerprint(ca.Function("side", [symbols], [side])) for side in (first, second)}) == 1


def fingerprint(*functions: ca.Function) -> bytes:
    """Return bytes that are equal only for functions with the same operations and constants."""
    return "".join(function.serialize() for function in functions).encode()
