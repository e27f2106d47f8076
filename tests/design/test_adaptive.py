import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import array_problem, cvxpy_optimum, information, kiefer, polynomial, random_rows, recomputed_gap, seeds

import pyomo_oed as oed
from pyomo_oed.design.approximate import working_set as weights
from pyomo_oed.ipopt import backends

Adaptive = oed.AdaptiveDiscretization
ALGORITHMS = [
    Adaptive(exchange=e, violator=v, batch=b) for e in (True, False) for v in ("worst", "any") for b in (1, None)
]


@pytest.mark.parametrize("seed", seeds(12))
def test_gap_is_never_below_the_recomputed_one(seed):
    random = np.random.default_rng(seed)
    d, outputs = [1, 2, 3, 5, 8, 12, 20, 30][seed % 8], int(random.integers(1, 4))
    p, power = [(0, False), (1, False), (0.3, False), (2.5, True), (7, False)][seed % 5]
    rows = random_rows(seed, int(random.integers(5 * d, 1500)), outputs, d)
    algorithm = Adaptive(solver=["ipopt", "newton"][seed % 2], violator=["worst", "any"][seed % 3 == 0])
    efficiency = [0.999999, 0.9][seed % 7 == 0]
    result = array_problem(rows).solve(
        oed.Kiefer(p, power=power) if p else "D", algorithm=algorithm, efficiency=efficiency
    )
    matrix = information(rows, result)
    value, gradient = kiefer(matrix, p, power)
    assert result.value == pytest.approx(value, rel=1e-10, abs=1e-10)
    assert result.gap >= recomputed_gap(rows, matrix, gradient)
    assert result.certified and result.efficiency >= efficiency
    assert len(result.design) <= d * (d + 1) / 2
    assert result.design["weight"].sum() == pytest.approx(1, abs=1e-14) and (result.design["weight"] > 0).all()
    np.testing.assert_allclose(result.information, matrix, atol=1e-12)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_quadratic_regression(algorithm):
    problem, start = polynomial(2), pd.DataFrame({"x": [-0.5, 0.1, 0.3]})
    for criterion, expected in (("D", [1 / 3] * 3), ("A", [0.25, 0.5, 0.25])):
        design = problem.solve(criterion, algorithm=algorithm, initial=start).design
        np.testing.assert_allclose(design, np.column_stack([[-1, 0, 1], expected]), atol=1e-9)


def test_cubic_regression_finds_the_legendre_points():
    x = np.append(np.linspace(-1, 1, 101), [-(0.2**0.5), 0.2**0.5])
    design = oed.DesignProblem.from_jacobians(pd.DataFrame({"x": x}), np.vander(x, 4)).solve("D").design
    np.testing.assert_allclose(design.sort_values("x"), [[p, 0.25] for p in (-1, -(0.2**0.5), 0.2**0.5, 1)], atol=1e-9)


def test_quadratic_surface_has_kiefers_weights():
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, 21)] * 2))
    rows = np.column_stack([x**0, x, y, x * y, x * x, y * y])
    design = oed.DesignProblem.from_jacobians(pd.DataFrame({"x": x, "y": y}), rows).solve("D").design
    by_kind = design.groupby(design["x"].abs() + design["y"].abs())["weight"].mean()
    np.testing.assert_allclose(by_kind, [0.0962, 0.0802, 0.1458], atol=5e-5)


@pytest.mark.parametrize("seed", range(3))
def test_values_agree_with_cvxpy(seed):
    rows = random_rows(seed, 40, 1 + seed, 4)
    problem = array_problem(rows)
    assert problem.solve("D").value == pytest.approx(cvxpy_optimum(rows, lambda m: -cp.log_det(m)), abs=1e-6)
    assert problem.solve("A").value == pytest.approx(cvxpy_optimum(rows, cp.tr_inv), rel=1e-6)


def test_d_optimal_design_ignores_units():
    rows = random_rows(3, 500, 2, 5)
    plain, scaled = array_problem(rows).solve(), array_problem(rows * [1e-8, 1e-4, 1, 1e5, 1e8]).solve()
    pd.testing.assert_frame_equal(plain.design, scaled.design, atol=1e-8)
    assert scaled.value == pytest.approx(plain.value - 2 * np.log(10), abs=1e-9)


@pytest.mark.parametrize("solver", ["ipopt", "newton"])
@pytest.mark.parametrize("criterion", ["A", "E", oed.Kiefer(0.2), oed.Kiefer(40), oed.Kiefer(20, power=True)], ids=str)
def test_other_criteria_converge_in_any_units(criterion, solver):
    rows = random_rows(3, 300, 1, 4) * ([1e-3, 1e-1, 1, 1e3] if "power" in str(criterion) else [1e-8, 1e-4, 1, 1e8])
    result = array_problem(rows).solve(criterion, algorithm=Adaptive(solver=solver))
    assert result.certified and len(result.design) <= 10


@pytest.mark.parametrize("distance", [1e-4, 1e-6, 1e-8])
def test_nearly_collinear_columns_and_duplicates(distance):
    rows = random_rows(1, 200, 1, 4)
    mixed = np.tile(rows, (3, 1, 1))
    mixed[:, :, 3] = mixed[:, :, 0] + distance * mixed[:, :, 3]
    result, reference = array_problem(mixed).solve(), array_problem(rows).solve()
    assert result.certified and len(result.design) <= 10
    assert result.value == pytest.approx(reference.value - 2 * np.log(distance), abs=1e-6)
    assert array_problem(mixed).solve("A").certified


def test_support_is_small_where_every_point_is_optimal():
    angles = np.linspace(0, np.pi, 60, endpoint=False)
    problem = array_problem(np.column_stack([np.cos(angles), np.sin(angles)]))
    result = problem.solve(initial=pd.DataFrame({"i": range(60)}))
    assert len(result.design) <= 3 and result.value == pytest.approx(np.log(4))


@pytest.mark.parametrize("algorithm", ALGORITHMS[1::2])
@pytest.mark.parametrize("eps", [0, 1e-30])
def test_unreachable_eps_ends_with_a_warning(algorithm, eps):
    with pytest.warns(oed.OEDWarning, match="floating point"):
        result = array_problem(random_rows(0, 300, 1, 4)).solve(eps=eps, algorithm=algorithm)
    assert not result.converged and not result.certified and 0 < result.gap < 1e-10 and result.iterations < 40


@pytest.mark.parametrize(
    "algorithm", [Adaptive(max_iterations=1), Adaptive(time_limit=0, violator="any"), oed.VertexDirection(3)]
)
def test_limits_warn_and_keep_a_valid_gap(algorithm):
    rows = random_rows(0, 40000, 1, 6)
    with pytest.warns(oed.OEDWarning, match="max_iterations|time_limit"):
        result = array_problem(rows).solve(algorithm=algorithm)
    matrix = information(rows, result)
    assert not result.certified and result.gap == pytest.approx(recomputed_gap(rows, matrix, kiefer(matrix, 0)[1]))


def test_any_stops_at_the_first_chunk_with_a_violator():
    rows = random_rows(0, 100_000, 1, 3)
    history = (
        array_problem(rows).solve(algorithm=Adaptive(violator="any"), initial=pd.DataFrame({"i": range(3)})).history
    )
    assert history["scanned"].iloc[0] < 40_000 and np.isnan(history["gap"].iloc[0])
    assert history["scanned"].iloc[-1] == 100_000


def test_batch_one_is_the_papers_update():
    problem = array_problem(random_rows(0, 500, 1, 4))
    growing = problem.solve(algorithm=Adaptive(exchange=False, batch=1)).history
    assert (np.diff(growing["points"]) == 1).all()
    exchanged = problem.solve(algorithm=Adaptive(batch=1)).history
    assert (exchanged["points"].to_numpy()[1:] == exchanged["support"].to_numpy()[:-1] + 1).all()


@pytest.mark.parametrize("exchange", [True, False])
def test_tolerance_sequences(exchange):
    asked = []

    def tolerance(k):
        asked.append(k)
        return 0.5**k

    problem = array_problem(random_rows(2, 300, 1, 3))
    result = problem.solve(
        eps=1e-4, algorithm=Adaptive(exchange, weight_tolerance=tolerance, violator_tolerance=tolerance)
    )
    assert result.certified and result.gap <= 1e-4 - 0.5 ** (result.iterations - 1)
    assert sorted(set(asked)) == list(range(result.iterations))
    assert (
        problem.solve(eps=1e-2, algorithm=Adaptive(exchange, weight_tolerance=1e-3, violator_tolerance=5e-3)).gap
        <= 5e-3
    )
    with pytest.raises(oed.InputError, match="below eps"):
        problem.solve(eps=1e-4, algorithm=Adaptive(violator_tolerance=1e-3))


def test_singular_start_is_completed():
    assert len(polynomial(3).solve(initial=pd.DataFrame({"x": [0.0, 0.0]})).design) >= 4
    with pytest.raises(oed.InputError, match="not a candidate"):
        polynomial(3).solve(initial=pd.DataFrame({"x": [0.123]}))


@pytest.mark.parametrize("backend", ["casadi", backends.default_backend()])
def test_ipopt_solves_the_weight_problem(backend, monkeypatch):
    answers, original = [], weights.ipopt_weights
    monkeypatch.setattr(backends, "default_backend", lambda: backend)
    monkeypatch.setattr(
        weights, "ipopt_weights", lambda *arguments: answers.append(original(*arguments)) or answers[-1]
    )
    problem = array_problem(random_rows(0, 400, 1, 5))
    by_ipopt, by_newton = problem.solve(), problem.solve(algorithm=Adaptive(solver="newton"))
    assert len(answers) == by_ipopt.iterations
    np.testing.assert_allclose(answers[-1][answers[-1] > 1e-5], by_ipopt.design["weight"], atol=1e-6)
    pd.testing.assert_frame_equal(by_ipopt.design, by_newton.design, atol=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda: Adaptive(violator="best"),
        lambda: Adaptive(batch=0),
        lambda: Adaptive(weight_tolerance=-1),
        lambda: oed.Kiefer(0),
        lambda: polynomial(1).solve("Z"),
        lambda: polynomial(1).solve(efficiency=99),
        lambda: polynomial(1).solve(eps=float("nan")),
        lambda: polynomial(3).solve(oed.Kiefer(1e-4)),
        lambda: array_problem(np.array([[1.0], [np.nan]])),
        lambda: array_problem(np.zeros((0, 2))),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(oed.InputError):
        call()
