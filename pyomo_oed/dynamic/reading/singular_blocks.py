"""Linear equations that look as if they determined their unknowns, but whose coefficients cancel at every state."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...arrays import Array
from ...equations.batched import Batched
from ...equations.symbolic import column, operations
from ...steady.structure import incidence, ordered_blocks
from .agreement import seeded_states
from .elimination import LARGEST_BLOCK, eliminate

#: Coefficients made by these alone have no branch, so samples show their rank at almost every state.
_RATIONAL = {
    ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_ASSIGN, ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ, ca.OP_INV,
    ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV,
}  # fmt: skip
#: A scaled matrix with this reciprocal condition number is singular but for the rounding of its entries.
_SINGULAR = 1e-15
#: Right-hand sides cancel too if their combination is below this share of its terms, which allows for long sums.
_CANCELLED = 1e-9


class SingularBlock(NamedTuple):
    rows: list[int]
    columns: list[int]
    #: The terms without the block's unknowns, if they leave a condition when those cancel; else None.
    condition: ca.SX | None


def find_singular_block(residuals: ca.SX, unknowns: ca.SX) -> SingularBlock | None:
    """Return the first small linear block of a structurally regular system that is singular at all seeded states."""
    if not unknowns.numel():
        return None
    earlier_rows: list[int] = []
    earlier_columns: list[int] = []
    for rows, columns in ordered_blocks(incidence(residuals, unknowns)):
        if 1 < len(rows) <= LARGEST_BLOCK:
            block_unknowns = unknowns[columns]
            matrix = ca.densify(ca.jacobian(residuals[rows], block_unknowns))
            if not ca.depends_on(matrix, block_unknowns) and _is_singular(matrix):
                parts = [ca.vec(matrix), ca.substitute(residuals[rows], block_unknowns, ca.SX.zeros(len(rows)))]
                if earlier_rows:
                    parts = eliminate(residuals[earlier_rows], unknowns[earlier_columns], parts)[2]
                return SingularBlock(rows, columns, None if _cancels(*parts) else parts[1])
        earlier_rows += rows
        earlier_columns += columns
    return None


def _sampled(entries: ca.SX, sides: ca.SX) -> tuple[Array, Array]:
    """Return the matrix and its right-hand side, equilibrated, at the seeded states where they are finite."""
    size = sides.numel()
    symbols = column(ca.symvar(ca.vertcat(entries, sides)) or [ca.SX.sym("unused")])
    states = seeded_states(np.full(symbols.numel(), np.nan), gentle=False)
    with np.errstate(all="ignore"):
        values, right = Batched([symbols], [entries, sides])(states)
        matrices = values.reshape(-1, size, size).transpose(0, 2, 1)
        row_sizes = np.abs(matrices).max(axis=2)
        matrices = matrices / row_sizes[:, :, None]
        matrices = matrices / np.abs(matrices).max(axis=1, keepdims=True)
        right = right / row_sizes
    is_finite = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(right).all(axis=1)
    return matrices[is_finite], right[is_finite]


def _is_singular(matrix: ca.SX) -> bool:
    if not _RATIONAL.issuperset(operations(matrix)[1]):
        return False
    matrices = _sampled(ca.vec(matrix), ca.SX.zeros(matrix.size1()))[0]
    values = np.linalg.svd(matrices, compute_uv=False)
    return bool(len(values) and (values[:, -1] <= _SINGULAR * values[:, 0]).all())


def _cancels(entries: ca.SX, sides: ca.SX) -> bool:
    """Say whether the combination of the equations that removes their unknowns removes the other terms too."""
    matrices, right = _sampled(entries, sides)
    weights = np.linalg.svd(matrices)[0][:, :, -1]
    # A term may drown at states of extreme size, so the majority decides.
    is_cancelled = np.abs((weights * right).sum(axis=1)) <= _CANCELLED * np.abs(right).sum(axis=1)
    return bool(2 * is_cancelled.sum() > len(is_cancelled))
