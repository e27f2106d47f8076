"""Solving a DAE's equations for those derivatives and algebraic variables in which they are linear."""

from __future__ import annotations

from collections.abc import Sequence
from graphlib import TopologicalSorter
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from .batched import column
from .structure import incidence

_LARGEST_BLOCK = 8


def eliminate(residuals: Any, unknowns: Any, expressions: Sequence[Any]) -> tuple[list[int], Any, list[Any]]:
    """The unknowns that remain, their equations, and `expressions` without the others."""
    if not unknowns.numel():
        return [], residuals, list(expressions)
    matrix = incidence(residuals, unknowns)
    equation_of = maximum_bipartite_matching(matrix, perm_type="row")
    needs = matrix[equation_of].tocoo()
    count, labels = connected_components(needs, connection="strong")
    order: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
    for block, earlier in zip(labels[needs.row].tolist(), labels[needs.col].tolist()):
        if block != earlier:
            order.add(block, earlier)
    kept, symbols, definitions = [], [], []
    for block in order.static_order():
        members = np.flatnonzero(labels == block).tolist()
        own, equations = unknowns[members], residuals[equation_of[members].tolist()]
        slope = ca.jacobian(equations, own)
        if len(members) > _LARGEST_BLOCK or ca.depends_on(slope, own):
            kept += members
            continue
        rest = ca.substitute(equations, own, ca.SX.zeros(len(members)))
        symbols += ca.vertsplit(own)
        definitions += ca.vertsplit(
            ca.densify(-rest / slope if len(members) == 1 else -ca.solve(slope, rest))
        )
    results = [column([residuals[int(i)] for i in equation_of[kept]]), *expressions]
    if symbols:
        results = ca.substitute_inplace(symbols, definitions, results, False)[1]
    return kept, ca.densify(results[0]), [ca.densify(result) for result in results[1:]]
