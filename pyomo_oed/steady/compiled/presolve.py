"""The presolve of aliases x = y, and of the unknowns that linear rows fix. Those can be half of a flowsheet.

Newton's method is invariant under linear substitutions. So from a start that meets these rows, the smaller system has
the same iterates, and their entries have the same relative steps. That would not hold for rows such as x = y + c, or
x = u, which are left to the elimination.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...arrays import Array, Ids, Mask
from ...codegen.translation import InstructionGraph

#: What `Reduction.classes` has for an unknown that is fixed.
FIXED = -1


class Reduction(NamedTuple):
    """A square system in fewer unknowns, each of which stands for a class of aliases."""

    #: The number of each unknown's class, or `FIXED`.
    classes: Ids
    #: One unknown of each class.
    representatives: Ids
    #: The value of each unknown that is fixed.
    values: Array
    #: The equations that are left.
    equations: Ids
    #: The others.
    dropped: Ids

    @staticmethod
    def identity(size: int) -> Reduction:
        """Return the system as it is."""
        everything = np.arange(size)
        return Reduction(everything, everything, np.zeros(size), everything, everything[:0])

    def holds_at(self, z: Array) -> bool:
        """Return whether all of these points meet the dropped equations exactly."""
        implied = np.where(self.classes == FIXED, self.values, z.take(self.representatives[self.classes], axis=1))
        return bool(np.array_equal(z, implied) or np.array_equal(z, implied, equal_nan=True))

    def least_in_each_class(self, numbers: Array) -> Array:
        """Return the least of each class's `numbers`, which has one for each unknown."""
        least = np.full(len(self.representatives) + 1, np.inf)
        np.minimum.at(least, self.classes, numbers)
        return least[:FIXED]

    def sum_in_each_class(self, numbers: Array) -> Array:
        """Return the sum of each class's `numbers`."""
        return np.bincount(self.classes - FIXED, numbers, len(self.representatives) + 1)[1:].astype(float)


def presolve(function: ca.Function, graph: InstructionGraph, rows: Ids, columns: Ids) -> Reduction:
    """Return the reduction of a system whose `function` gives the residuals and these nonzeros of their Jacobian."""
    size = function.nnz_in(0)
    coefficients = graph.constant_results(1)
    offsets = function(np.zeros(size), np.zeros(function.nnz_in(1)))[0].full()[:, 0]
    sums = np.bincount(rows, coefficients, size)
    # A constant Jacobian alone would let a step function pass.
    is_linear = graph.is_short_rational(0, group=0) & np.isfinite(sums + offsets)
    in_linear_row = is_linear[rows]
    linear = sparse.csr_matrix(
        (coefficients[in_linear_row], (rows[in_linear_row], columns[in_linear_row])), (size, size)
    )

    values, is_fixing = _fixed_values(linear, offsets)
    is_free = np.isnan(values)
    is_alias = ~is_fixing & (np.diff(linear.indptr) == 2) & (sums == 0) & (offsets == 0)
    first, second = linear[is_alias].indices.reshape(-1, 2).T
    links = sparse.csr_matrix((np.ones(len(first)), (first, second)), (size, size))
    _, components = connected_components(links, directed=False)
    _, firsts, free_classes = np.unique(components[is_free], return_index=True, return_inverse=True)
    classes = np.full(size, FIXED)
    classes[is_free] = free_classes

    is_dropped = is_alias | is_fixing
    # A singular system has another number of equations left, and a wholly fixed one none to run.
    if not 0 < len(firsts) == np.count_nonzero(~is_dropped):
        return Reduction.identity(size)
    representatives = np.flatnonzero(is_free)[firsts]
    return Reduction(classes, representatives, values, np.flatnonzero(~is_dropped), np.flatnonzero(is_dropped))


def _fixed_values(linear: sparse.csr_matrix, offsets: Array) -> tuple[Array, Mask]:
    """Solve each row of `linear` · z + `offsets` = 0 that has one unknown left, for as long as there is one.

    Return the values, with NaN for the other unknowns, and the rows that have given them.
    """
    size = len(offsets)
    starts, columns, coefficients = (part.tolist() for part in (linear.indptr, linear.indices, linear.data))
    by_columns = linear.tocsc()
    open_counts = np.diff(linear.indptr).tolist()
    values: dict[int, float] = {}
    is_fixing = np.zeros(size, bool)
    pending = [row for row, count in enumerate(open_counts) if count == 1]
    while pending:
        row = pending.pop()
        terms = dict(zip(columns[starts[row] : starts[row + 1]], coefficients[starts[row] : starts[row + 1]]))
        unknown = next((column for column in terms if column not in values), None)
        if unknown is None or terms[unknown] == 0:
            continue
        known = offsets[row] + sum(terms[column] * values[column] for column in terms if column != unknown)
        values[unknown] = 0.0 - known / terms[unknown]
        is_fixing[row] = True
        for other in by_columns.indices[by_columns.indptr[unknown] : by_columns.indptr[unknown + 1]].tolist():
            open_counts[other] -= 1
            if open_counts[other] == 1:
                pending.append(other)
    all_values = np.full(size, np.nan)
    all_values[list(values)] = list(values.values())
    return all_values, is_fixing
