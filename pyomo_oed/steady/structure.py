"""Which equations determine which unknowns."""

from __future__ import annotations

from graphlib import TopologicalSorter

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..equations.matching import inverse_matching, maximum_matching, underdetermined_columns


def incidence(residuals: ca.SX, unknowns: ca.SX) -> sparse.csr_matrix:
    shape = residuals.numel(), unknowns.numel()
    rows, columns = ca.jacobian_sparsity(residuals, unknowns).get_triplet() if min(shape) else ([], [])
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=shape)


def _blocks(matrix: sparse.csr_matrix) -> tuple[Array, Array]:
    """For each unknown of a square system: its equation, and the number of the block that it must be solved in."""
    equation_of = maximum_matching(matrix)
    return equation_of, connected_components(matrix[equation_of], connection="strong")[1]


def ordered_blocks(matrix: sparse.csr_matrix) -> list[tuple[list[int], list[int]]]:
    """Equations and unknowns of each block of a square system, after the blocks that it needs."""
    equation_of, labels = _blocks(matrix)
    needs = matrix[equation_of].tocoo()
    members: dict[int, list[int]] = {}
    for unknown, block in enumerate(labels.tolist()):
        members.setdefault(block, []).append(unknown)
    order: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(members, ()))
    for block, earlier in zip(labels[needs.row].tolist(), labels[needs.col].tolist()):
        if block != earlier:
            order.add(block, earlier)
    return [(equation_of[members[block]].tolist(), members[block]) for block in order.static_order()]


def nonlinear_unknowns(jacobian: ca.SX, unknowns: ca.SX) -> Array:
    """The unknowns whose block is not linear in its own unknowns."""
    if not unknowns.numel():
        return np.zeros(0, bool)
    rows, columns = (np.array(side, dtype=int) for side in jacobian.sparsity().get_triplet())
    equation_of, labels = _blocks(sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=jacobian.shape))
    curved = incidence(ca.vec(jacobian.nz[:]), unknowns).tocoo()
    block = labels[np.argsort(equation_of)[rows[curved.row]]]
    return np.isin(labels, block[(block == labels[columns[curved.row]]) & (block == labels[curved.col])])


def partition(matrix: sparse.csr_matrix) -> tuple[list[int], list[int], list[int], list[int]]:
    """Unknowns that no equation is left for, and those that depend on them; the same for surplus equations."""
    equation_of = maximum_matching(matrix)
    free, dependent = underdetermined_columns(matrix, equation_of)
    surplus, crowded = underdetermined_columns(matrix.T, inverse_matching(equation_of, matrix.shape[0]))
    return free, dependent, surplus, crowded
