"""Which equations determine which unknowns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from graphlib import TopologicalSorter

import casadi as ca
import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..equations.matching import inverse_matching, maximum_matching, underdetermined_columns
from ..equations.symbolic import depends
from ..errors import ModelError, listing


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


def likeliest_first(
    unknowns: Sequence[int],
    names: Sequence[str],
    variables: Sequence[VarData] | None,
    constraints: Sequence[ConstraintData],
) -> list[int]:
    """Any of them could be the one that was left free.

    One that an equation defines is unlikely, as is one with the many digits of a solution, or one of many members.
    """
    family = {j: re.sub(r"\[.*?\]", "", names[j]) for j in unknowns}
    sizes = Counter(family.values())
    if variables is None:
        return sorted(unknowns, key=lambda j: sizes[family[j]])
    # Of `y == x` it is y that is defined.
    lone = (
        next((side for side in c.expr.args if getattr(side, "is_variable_type", bool)()), None) for c in constraints
    )
    defined = {id(side) for side in lone}
    values = {j: variables[j].value for j in unknowns}
    solved = {j: value is not None and float(f"{value:.6g}") != value for j, value in values.items()}
    return sorted(unknowns, key=lambda j: (solved[j], id(variables[j]) in defined, sizes[family[j]]))


def _felt_part(matrix: sparse.csr_matrix, loose: list[int], felt: Array) -> list[int]:
    """Of the `loose` unknowns, those that equations link to one that is `felt`."""
    part = matrix[:, loose]
    labels = connected_components(part.T @ part, directed=False)[1]
    return np.array(loose)[np.isin(labels, labels[felt[loose]])].tolist()


def require_square(
    residuals: ca.SX,
    unknowns: ca.SX,
    constraints: Sequence[ConstraintData],
    names: Sequence[str],
    note: str = "",
    variables: Sequence[VarData] | None = None,
    felt: ca.SX | None = None,
) -> None:
    """With the `variables`, and the outputs and limits as `felt`, the message is more to the point."""
    matrix = incidence(residuals, unknowns)
    free, dependent, surplus, crowded = partition(matrix)
    problems = []
    if free:
        loose = [*free, *dependent]
        loose = loose if felt is None else _felt_part(matrix, loose, depends(felt, unknowns)) or loose
        count = len(set(free) & set(loose))
        involved = likeliest_first(loose, names, variables, constraints)
        problems.append(
            f"The model has {count} degree(s) of freedom: these variables are free, or depend on free ones, the "
            f"likeliest first: {listing((names[j] for j in involved), 30)}. Fix {count} of them, or declare them as "
            "inputs or parameters."
        )
    if surplus:
        involved_rows = [*surplus, *crowded]
        held = {v.name: 0 for i in involved_rows for v in identify_variables(constraints[i].expr) if v.fixed}
        shared = [names[j] for j in np.unique(matrix[involved_rows].indices)]
        problems.append(
            f"The model is over-specified by {len(surplus)} equation(s) among "
            f"{listing((constraints[i].name for i in involved_rows), 30)}"
            + (f", which all compete to determine {listing(shared)}" if shared else "")
            + ". Deactivate a constraint"
            + (f", or unfix one of {listing(held, 30)}" if held else "")
            + ", or declare fewer inputs. A condition on the inputs alone belongs in the space or in where=."
        )
    if problems:
        raise ModelError(" ".join([*problems, note]).strip())
