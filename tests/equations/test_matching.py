"""Matchings, against dense assignment and Pyomo's Dulmage-Mendelsohn partition."""

import faulthandler
import itertools

import numpy as np
import pytest
from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from pyomo_oed.equations.matching import UNMATCHED, maximum_matching, minimum_cost_matching
from pyomo_oed.steady.structure import partition


@pytest.fixture(autouse=True)
def end_a_hang():
    """A loop in compiled code cannot be ended in any other way."""
    faulthandler.dump_traceback_later(600, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def random_patterns():
    rng = np.random.default_rng(0)
    for _ in range(200):
        yield rng.random(rng.integers(1, 12, 2)) < rng.uniform(0, 0.5)


def ladder(layers):
    """Return a square pattern in which 2**layers alternating paths lead nowhere, and one leads to the free column."""
    dead_ends = sparse.kron(sparse.eye(layers, k=1), np.ones((2, 2))) + sparse.eye(2 * layers)
    detour = sparse.eye(layers + 1, layers + 2) + sparse.eye(layers + 1, layers + 2, k=1)
    entrance = np.zeros((1, 3 * layers + 2))
    entrance[0, [0, layers + 2, layers + 3]] = 1
    pattern = sparse.vstack([sparse.block_diag([detour, dead_ends]), sparse.csr_matrix(entrance)]).tocsr()
    pattern.eliminate_zeros()
    return pattern


def test_maximum_matching_has_as_many_pairs_as_a_dense_assignment():
    for dense in random_patterns():
        row_of = maximum_matching(sparse.csr_matrix(dense))
        columns = np.flatnonzero(row_of != UNMATCHED)
        assert dense[row_of[columns], columns].all()
        assert len(set(row_of[columns])) == len(columns) == dense[linear_sum_assignment(dense, maximize=True)].sum()


def test_partition_agrees_with_pyomo():
    for dense in random_patterns():
        free, dependent, surplus, crowded = partition(sparse.csr_matrix(dense))
        rows, columns = dulmage_mendelsohn(sparse.coo_matrix(dense))
        assert (len(free), len(surplus)) == (len(columns.unmatched), len(rows.unmatched))
        assert sorted(free + dependent) == sorted(columns.unmatched + columns.underconstrained)
        assert sorted(surplus + crowded) == sorted(rows.unmatched + rows.overconstrained)


def test_partition_without_equations_or_unknowns():
    assert partition(sparse.csr_matrix((0, 2))) == ([0, 1], [], [], [])
    assert partition(sparse.csr_matrix((2, 0))) == ([], [], [0, 1], [])
    assert partition(sparse.csr_matrix((0, 0))) == ([], [], [], [])


def test_deep_layered_patterns_neither_hang_nor_overflow_the_stack():
    pattern = ladder(3000)
    size = pattern.shape[0]
    assert sorted(maximum_matching(pattern)) == sorted(minimum_cost_matching(pattern)) == list(range(size))
    with_idle_unknown = sparse.hstack([pattern, sparse.csr_matrix((size, 1))]).tocsr()
    assert partition(with_idle_unknown) == ([size], [], [], [])


@pytest.mark.parametrize("levels", [np.log([1, 2, 3, 5]), np.linspace(-400, 700, 997), [0.0]])
def test_least_cost_is_that_of_a_dense_assignment(levels):
    rng = np.random.default_rng(1)
    for size in rng.integers(1, 30, 150):
        is_stored = (rng.random((size, size)) < rng.random()) | rng.permutation(np.eye(size, dtype=bool))
        dense = np.where(is_stored, rng.choice(levels, (size, size)), np.inf)
        column_of = minimum_cost_matching(sparse.csr_matrix((dense[is_stored], np.nonzero(is_stored))))
        assert sorted(column_of) == list(range(size))
        assert dense[range(size), column_of].sum() == pytest.approx(dense[linear_sum_assignment(dense)].sum())


def test_tied_logarithms_give_the_largest_product():
    for order in itertools.permutations(range(3)):
        slopes = np.array([[1.0, 1, 2], [1, 1, 2], [5, 1, 3]])[:, order]
        column_of = minimum_cost_matching(sparse.csr_matrix(np.log(5) + 1 - np.log(slopes)))
        assert slopes[range(3), column_of].prod() == 10


def test_a_singular_pattern_has_no_least_cost():
    with pytest.raises(ValueError, match="no perfect matching"):
        minimum_cost_matching(sparse.csr_matrix([[1.0, 0], [1, 0]]))
