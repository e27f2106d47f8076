"""The linear solver on the patterns that it gives to LU, against dense solutions and known ones."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_oed as oed
from pyomo_oed.steady import block_lu, linear
from pyomo_oed.steady.block_lu import BlockLu
from pyomo_oed.steady.compiled.fill import has_too_much_fill
from pyomo_oed.steady.linear import LinearSolver
from pyomo_oed.steady.newton_rules import PivotPoint


def canonical(matrix):
    matrix = sparse.csc_matrix(matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def pattern_of(matrix):
    return ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())


def solve(matrix, right_sides):
    return LinearSolver(pattern_of(matrix))(matrix.data[None], right_sides[None])[0]


def diffusion(size):
    return sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size))


def plate(side):
    return canonical(sparse.kronsum(diffusion(side), diffusion(side)))


def time_steps(steps, size):
    """Return the matrix of implicit Euler steps of one-dimensional diffusion."""
    each_step = sparse.kron(sparse.identity(steps), diffusion(size) + sparse.identity(size))
    return canonical(each_step - sparse.eye(steps * size, k=-size))


def shuffled(matrix, rng):
    size = matrix.shape[0]
    return canonical(matrix[rng.permutation(size)][:, rng.permutation(size)])


def with_element_growth(size, entry):
    """Return Wilkinson's matrix, whose last column grows by 1 + `entry` at each pivot. It stores its zeros too."""
    dense = np.eye(size) - entry * np.tri(size, k=-1)
    dense[:, -1] = 1.0
    matrix = sparse.csc_matrix(np.ones((size, size)))
    matrix.data = dense.ravel(order="F")
    return matrix


@pytest.fixture
def factor_sizes(monkeypatch):
    """The number of nonzeros in the factors of each call of SuperLU."""
    sizes = []
    splu = block_lu.splu

    def counted(*arguments, **options):
        factors = splu(*arguments, **options)
        sizes.append(factors.nnz)
        return factors

    monkeypatch.setattr(block_lu, "splu", counted)
    return sizes


@pytest.fixture
def without_qr(monkeypatch):
    monkeypatch.setattr(linear, "_MAX_FILL_RATIO", 0)
    monkeypatch.setattr(linear, "_FREE_FILL", 0)


@pytest.mark.parametrize("seed", range(12))
def test_random_block_triangular_matrices_agree_with_a_dense_solve(seed, monkeypatch):
    monkeypatch.setattr(block_lu, "_MAX_COUPLING_FILL", [0, 50, 10_000][seed % 3])
    rng = np.random.default_rng(seed)
    blocks = [rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.3) for size in rng.choice([1, 2, 20], 25)]
    dense = sparse.block_diag([block + 5 * np.eye(len(block)) for block in blocks]).toarray()
    dense += np.tril(rng.normal(size=dense.shape) * (rng.random(dense.shape) < 0.02))
    dense[-1] += 0.01
    matrix = shuffled(canonical(dense), rng)
    right_sides = rng.normal(size=(len(dense), 3))
    solutions = BlockLu(matrix).factorise(matrix.data)(right_sides)
    assert solutions == pytest.approx(np.linalg.solve(matrix.toarray(), right_sides), abs=1e-10)


def test_a_chain_of_time_steps_has_no_fill_between_them(factor_sizes):
    matrix = shuffled(time_steps(20, 120), np.random.default_rng(0))
    known = np.sin(np.arange(2400.0))[:, None]
    assert solve(matrix, matrix @ known) == pytest.approx(known, abs=1e-12)
    assert 0 < sum(factor_sizes) < 2 * matrix.nnz


def test_small_blocks_share_one_call_of_superlu(factor_sizes):
    matrix = time_steps(200, 4)
    BlockLu(matrix).factorise(matrix.data)
    assert len(factor_sizes) == 1


def test_a_pattern_with_little_fill_is_left_to_qr(factor_sizes):
    matrix = time_steps(500, 4)
    known = np.sin(np.arange(2000.0))[:, None]
    assert solve(matrix, matrix @ known) == pytest.approx(known, abs=1e-10)
    assert not factor_sizes


def test_the_columns_of_a_block_are_ordered_for_little_fill(factor_sizes):
    matrix = shuffled(plate(40), np.random.default_rng(0))
    solve(matrix, np.ones((1600, 1)))
    assert 0 < sum(factor_sizes) < 15 * matrix.nnz


def test_a_balance_over_all_unknowns_does_not_fill_the_factors(factor_sizes):
    size = 2000
    matrix = canonical(sparse.bmat([[diffusion(size) / 4, np.ones((size, 1))], [np.ones((1, size)) / size, None]]))
    known = np.sin(np.arange(size + 1.0))[:, None]
    assert solve(matrix, matrix @ known) == pytest.approx(known, abs=1e-8)
    assert 0 < sum(factor_sizes) < 3 * matrix.nnz


def test_a_dense_matrix_takes_the_textbook_number_of_multiplications():
    matrix = canonical(np.random.default_rng(0).normal(size=(30, 30)))
    assert BlockLu(matrix).count_multiplications(matrix.data) == (30**3 - 30) // 3


@pytest.mark.parametrize(("matrix", "is_refused"), [(plate(90), True), (time_steps(40, 50), False)])
def test_a_pde_in_two_dimensions_is_refused_a_tape_beforehand(matrix, is_refused):
    ones = np.ones(matrix.shape[0])
    assert has_too_much_fill(pattern_of(matrix), PivotPoint(matrix.data, ones, ones)) == is_refused


def test_moderate_element_growth_is_mended_by_refinement(without_qr):
    matrix = with_element_growth(40, 0.9)
    known = np.sin(np.arange(40.0))[:, None]
    assert np.abs(BlockLu(matrix).factorise(matrix.data)(matrix @ known) - known).max() > 1e-9
    assert solve(matrix, matrix @ known) == pytest.approx(known, abs=1e-12)


def test_ruinous_element_growth_is_left_to_qr(factor_sizes):
    matrix = with_element_growth(400, 0.9)
    known = np.sin(np.arange(400.0))[:, None]
    assert solve(matrix, matrix @ known) == pytest.approx(known, abs=1e-9)
    assert factor_sizes


def test_ruinous_element_growth_gives_no_number_where_qr_is_too_costly(without_qr):
    matrix = with_element_growth(200, 0.9)
    assert np.isnan(solve(matrix, np.sin(np.arange(200.0))[:, None])).all()


@pytest.mark.parametrize("entry", [0.0, np.nan, np.inf])
def test_a_singular_or_undefined_matrix_spoils_only_its_own_solution(entry):
    matrix = plate(40)
    nonzeros = np.tile(matrix.data, (2, 1))
    nonzeros[0, matrix.indices == 7] = entry
    solutions = LinearSolver(pattern_of(matrix))(nonzeros, np.ones((2, 1600, 1)))
    assert not np.isfinite(solutions[0]).all()
    assert matrix @ solutions[1] == pytest.approx(1.0, abs=1e-10)


@pytest.mark.parametrize("dense", [np.zeros((3, 3)), [[1.0, 0, 0], [1, 0, 0], [1, 1, 1]]])
def test_a_structurally_singular_matrix_has_no_solution(dense, without_qr):
    assert np.isnan(solve(canonical(dense), np.ones((3, 1)))).all()


def test_an_undefined_right_side_spoils_only_the_unknowns_that_depend_on_it(without_qr):
    matrix = time_steps(3, 5)
    known = np.sin(np.arange(30.0)).reshape(15, 2)
    right_sides = matrix @ known
    right_sides[-1, 0] = np.nan
    known[10:, 0] = np.nan
    assert solve(matrix, right_sides) == pytest.approx(known, abs=1e-12, nan_ok=True)


def test_solutions_depend_on_no_earlier_call_nor_thread_nor_pickling(factor_sizes):
    rng = np.random.default_rng(0)
    matrix = shuffled(time_steps(20, 120), rng)
    nonzeros = matrix.data * rng.uniform(0.9, 1.1, (8, 1, matrix.nnz))
    right_sides = rng.normal(size=(8, 1, 2400, 2))
    solver = LinearSolver(pattern_of(matrix))
    at_once = solver(nonzeros[::-1, 0], right_sides[::-1, 0])[::-1]
    with ThreadPoolExecutor(4) as pool:
        one_by_one = np.concatenate(list(pool.map(pickle.loads(pickle.dumps(solver)), nonzeros, right_sides)))
    assert np.array_equal(one_by_one, at_once)
    assert factor_sizes


def test_a_solver_from_an_earlier_pickle_is_analysed_anew(factor_sizes):
    matrix = plate(40)
    solver = LinearSolver.__new__(LinearSolver)
    solver.__setstate__({"_pattern": pattern_of(matrix), "_by_qr": True, "_functions": {}})
    assert matrix @ solver(matrix.data[None], np.ones((1, 1600, 1)))[0] == pytest.approx(1.0, abs=1e-10)
    assert factor_sizes


def test_the_sensitivity_of_a_discretised_pde_has_its_closed_form(factor_sizes):
    """A sine is a mode of the discrete heat equation, which each implicit Euler step divides by 1 + D u λ."""
    steps = 40
    cells = 50
    m = pyo.ConcreteModel()
    m.D = pyo.Param(initialize=20.0, mutable=True)
    m.u = pyo.Param(initialize=1.0, mutable=True)
    m.c = pyo.Var(range(steps + 1), range(cells + 1), initialize=0.5)
    for i in range(cells + 1):
        m.c[0, i].fix(np.sin(np.pi * i / cells))
    m.c[:, 0].fix(0)
    m.c[:, cells].fix(0)

    @m.Constraint(range(1, steps + 1), range(1, cells))
    def balance(m, t, i):
        return m.c[t, i] - m.c[t - 1, i] == m.D * m.u * (m.c[t, i - 1] - 2 * m.c[t, i] + m.c[t, i + 1])

    model = oed.ProcessModel(m, inputs={"u": m.u}, parameters={"D": m.D}, outputs={"c": m.c[steps, cells // 2]})
    rate = 1.5 * (2 - 2 * np.cos(np.pi / cells))
    expected = -steps * rate / (1 + 20 * rate) ** (steps + 1)
    assert model.jacobian({"u": 1.5}).iloc[0, 0] == pytest.approx(expected, rel=1e-9)
    assert factor_sizes
