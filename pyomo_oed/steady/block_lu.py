"""Sparse LU factorisation in block triangular form, for many matrices that have one pattern.

Only the diagonal blocks need factors, and the entries between them are used as they are (Davis and Palamadai
Natarajan, 2010). A discretised dynamic model has such blocks for each time step. Within a block, the columns are
ordered once by COLAMD (Davis et al., 2004), which bounds the fill whichever rows become the pivots. SuperLU chooses
those anew for each matrix, by partial pivoting, so no solution depends on an earlier one.

A call of SuperLU costs far more than the factors of a small block, so consecutive blocks are joined in *stages*. The
matrix of a stage is block upper triangular, which keeps each pivot within its block.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, spilu, splu

from ..arrays import Array, Ids
from ..equations.matching import UNMATCHED, maximum_matching

#: Within a stage, a block's entries in the columns of earlier blocks fill in. A block begins a new stage if that could
#: make more nonzeros than this, which cost about as much as a further call of SuperLU.
_MAX_COUPLING_FILL = 8000
#: SuperLU's panels and relaxed supernodes pay only in a block of at least this many unknowns, as a PDE has.
_MIN_SUPERNODAL_BLOCK = 5000
#: Without them, the factors of a flowsheet take two thirds of the time.
_COLUMN_BY_COLUMN = {"relax": 1, "panel_size": 1}
#: A row is dense if it has this many times √size entries. That is the usual line for minimum degree orders.
_DENSE_ROW = 10
#: A dense row fills all the rows that it is subtracted from. Scaled by this, it becomes a pivot only for want of
#: another. That may cost it three digits, which iterative refinement restores.
_DENSE_ROW_SCALE = 2.0**-10


class _Stage(NamedTuple):
    """Consecutive blocks that are factorised together. In place of values, its matrices number the nonzeros."""

    #: The places of its equations and unknowns in the permuted matrix.
    places: slice
    #: The entries of these equations in these unknowns.
    diagonal: sparse.csc_matrix
    #: Their entries in the unknowns of all earlier stages.
    coupling: sparse.csr_matrix
    #: The options for SuperLU.
    options: dict[str, int]


class _FactorisedStage(NamedTuple):
    """A stage of one matrix."""

    places: slice
    diagonal: SuperLU
    coupling: sparse.csr_matrix


class BlockLu:
    """The analysis of a square pattern. Factorising does not change it, so threads may share it."""

    def __init__(self, pattern: sparse.csc_matrix) -> None:
        #: The stages, each after those that it needs. A structurally singular pattern has none.
        self._stages: list[_Stage] = []
        size = pattern.shape[0]
        numbers = sparse.csc_matrix((np.arange(pattern.nnz), pattern.indices, pattern.indptr), (size, size)).tocsr()
        equation_of = maximum_matching(numbers)
        if not size or (equation_of == UNMATCHED).any():
            return

        # Each equation takes the number of its unknown, so the diagonal is full.
        matched = numbers[equation_of]
        block_of = _block_numbers(matched)
        stage_of = _stage_numbers(matched, block_of)
        unknowns = np.lexsort((_fill_reducing_ranks(matched, block_of), -block_of, stage_of))
        #: The equation at each place of the permuted matrix.
        self._equations = equation_of[unknowns]
        #: The place of each unknown.
        self._place_of = np.argsort(unknowns)

        permuted = matched[unknowns][:, unknowns]
        block_sizes = np.bincount(block_of)[block_of[unknowns]]
        for start, stop in pairwise([0, *np.cumsum(np.bincount(stage_of)).tolist()]):
            places = slice(start, stop)
            options = _COLUMN_BY_COLUMN if block_sizes[places].max() < _MIN_SUPERNODAL_BLOCK else {}
            self._stages.append(_Stage(places, permuted[places, places].tocsc(), permuted[places, :start], options))

        is_dense = np.diff(numbers.indptr) > _DENSE_ROW * np.sqrt(size)
        #: The numbers of the nonzeros in dense rows.
        self._dense_nonzeros = np.flatnonzero(is_dense[pattern.indices])
        #: The places of those rows.
        self._dense_places = np.flatnonzero(is_dense[self._equations])

    def factorise(self, nonzeros: Array) -> Callable[[Array], Array] | None:
        """Return a function that solves with the matrix of these finite `nonzeros`, or None if that is singular.

        Its right-hand sides and solutions have the shape (size, columns).
        """
        factors = self._factors(nonzeros)
        return None if factors is None else partial(self._substitute, factors)

    def count_multiplications(self, nonzeros: Array) -> int:
        """Return how many multiplications the factors of these finite `nonzeros` take, or zero if there are none."""
        count = 0
        for stage in self._factors(nonzeros) or []:
            below_pivots = np.diff(stage.diagonal.L.indptr).astype(np.int64) - 1
            count += int(below_pivots @ np.bincount(stage.diagonal.U.indices))
        return count

    def _factors(self, nonzeros: Array) -> list[_FactorisedStage] | None:
        """Return the factors of each stage, or None if the matrix is singular."""
        if not self._stages:
            return None
        scaled = nonzeros.copy()
        scaled[self._dense_nonzeros] *= _DENSE_ROW_SCALE
        factors = []
        for stage in self._stages:
            try:
                diagonal = splu(_with_values(stage.diagonal, scaled), permc_spec="NATURAL", **stage.options)
            except RuntimeError:  # A pivot is zero.
                return None
            factors.append(_FactorisedStage(stage.places, diagonal, _with_values(stage.coupling, scaled)))
        return factors

    def _substitute(self, factors: list[_FactorisedStage], right_sides: Array) -> Array:
        """Return the solutions by block forward substitution, in which they overwrite the right-hand sides."""
        work = right_sides.take(self._equations, axis=0)
        work[self._dense_places] *= _DENSE_ROW_SCALE
        for places, diagonal, coupling in factors:
            if coupling.nnz:
                work[places] -= coupling @ work[: places.start]
            work[places] = diagonal.solve(work[places])
        return work.take(self._place_of, axis=0)


def _with_values(numbers: sparse.spmatrix, nonzeros: Array) -> sparse.spmatrix:
    """Return the matrix that has the `nonzeros` of these `numbers`. A shallow copy spares SciPy's checks."""
    matrix = copy.copy(numbers)
    matrix.data = nonzeros.take(numbers.data)
    return matrix


def _block_numbers(matched: sparse.csr_matrix) -> Ids:
    """Return the number of each unknown's diagonal block. A block needs only those with lower numbers."""
    by_columns = matched.tocsc()
    graph = ca.Sparsity(*by_columns.shape, by_columns.indptr.tolist(), by_columns.indices.tolist())
    # CasADi's form is upper triangular, so its last block is the first to be solved.
    count, unknowns, starts = graph.scc()
    block_of = np.empty(len(unknowns), int)
    block_of[unknowns] = np.repeat(np.arange(count)[::-1], np.diff(starts))
    return block_of


def _stage_numbers(matched: sparse.csr_matrix, block_of: Ids) -> Ids:
    """Return the number of each unknown's stage."""
    entries = matched.tocoo()
    between = block_of[entries.row] != block_of[entries.col]
    block_sizes = np.bincount(block_of)
    # This has an entry for each block and each unknown of an earlier block that it needs.
    needs = sparse.csr_matrix(
        (np.ones(between.sum()), (block_of[entries.row[between]], entries.col[between])),
        (len(block_sizes), len(block_of)),
    )
    begins_stage = block_sizes * np.diff(needs.indptr) > _MAX_COUPLING_FILL
    return np.asarray(np.cumsum(begins_stage)[block_of])


def _fill_reducing_ranks(matched: sparse.csr_matrix, block_of: Ids) -> Ids:
    """Return the place of each unknown in COLAMD's order of the diagonal blocks.

    SciPy gives that order only along with factors. So it gets the incomplete ones of an identity matrix that stores
    zeros in this pattern, which cost next to nothing.
    """
    entries = matched.tocoo()
    within = block_of[entries.row] == block_of[entries.col]
    rows = entries.row[within]
    columns = entries.col[within]
    identity = sparse.csc_matrix(((rows == columns).astype(float), (rows, columns)), matched.shape)
    return np.asarray(spilu(identity, permc_spec="COLAMD").perm_c)
