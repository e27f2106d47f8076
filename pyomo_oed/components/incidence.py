"""Which variables and Params the expressions of a Pyomo model hold."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from scipy import sparse

from ..hints import Member, Node


def leaves_of(expression: Node) -> list[Member]:
    """Return the variables and the mutable Params of an expression."""
    if not hasattr(expression, "is_expression_type"):
        return []
    return [*identify_variables(expression), *identify_mutable_parameters(expression)]


def incidence_of_unknowns(
    equations: Sequence[Iterable[VarData]], declared: Collection[int]
) -> tuple[sparse.csr_matrix, dict[int, int]]:
    """Return the incidence matrix of the variables that are neither fixed nor declared, and their columns by id.

    `equations` has the variables of each row, and `declared` the ids of the inputs and parameters.
    """
    column_of: dict[int, int] = {}
    rows = []
    columns = []
    for row, variables in enumerate(equations):
        for variable in variables:
            if not variable.fixed and id(variable) not in declared:
                rows.append(row)
                columns.append(column_of.setdefault(id(variable), len(column_of)))
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (len(equations), len(column_of))), column_of
