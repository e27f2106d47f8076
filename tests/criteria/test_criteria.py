import benzene
import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import array_problem, cvxpy_optimum, information, moments, polynomial, random_rows, seeds, slope_along
from small_odes import decay, declare, one_state

import pyomo_oed as oed
from pyomo_oed.criteria.base import bind
from pyomo_oed.criteria.estimation import Estimation
from pyomo_oed.design.approximate import conic
from pyomo_oed.design.limits import Limits

SOLVERS = [oed.AdaptiveDiscretization(solver=name) for name in ("ipopt", "newton")]
Q = np.array([[1.0, 0], [2, 1], [0, -1], [0.5, 0]])
PRIOR = np.diag([3.0, 0, 1, 0])
W = np.array([[2.0, 1, 0, 0], [1, 2, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1]])


class TraceOfSquare(oed.Criterion):
    """tr M⁻², as a user would write it."""

    def value(self, information):
        return np.sum(np.linalg.inv(information) ** 2)

    def gradient(self, information):
        return -2 * np.linalg.matrix_power(np.linalg.inv(information), 3)


def through_covariance(function, targets=None):
    def objective(m):
        q = np.eye(m.shape[0]) if targets is None else targets
        bound = cp.Variable((q.shape[1],) * 2, symmetric=True)
        return function(bound), [cp.bmat([[m, q], [q.T, bound]]) >> 0]

    return objective


def partial_d(m):
    inner = cp.Variable((2, 2), symmetric=True)
    return -cp.log_det(inner), [m - Q @ inner @ Q.T >> 0]


def largest_variance(m):
    return cp.inv_pos(cp.lambda_min(m))


CASES = {
    "D of Q": (oed.DOptimal(of=Q), partial_d),
    "A of Q": (oed.AOptimal(of=Q), lambda m: cp.matrix_frac(Q, m)),
    "A by name": (
        oed.AOptimal(of=["theta[3]", "theta[1]"], weights={"theta[1]": 4, "theta[3]": 1}),
        lambda m: cp.matrix_frac(np.eye(4)[:, [3, 1]] * [1, 2], m),
    ),
    "weighted A": (oed.AOptimal(weights=W), through_covariance(lambda c: cp.trace(W @ c))),
    "c": (oed.COptimal(Q[:, 0]), lambda m: cp.matrix_frac(Q[:, 0], m)),
    "E": ("E", largest_variance),
    "E of Q": (oed.EOptimal(of=Q), through_covariance(cp.lambda_max, Q)),
    "Kiefer": (oed.Kiefer(2, of=Q), through_covariance(lambda c: cp.norm(c, "fro"), Q)),
    "own": (TraceOfSquare(), through_covariance(lambda c: cp.square(cp.norm(c, "fro")))),
    "two-stage D": (oed.TwoStage("D", PRIOR, 0.4), lambda m: -cp.log_det(0.4 * PRIOR + 0.6 * m)),
    "two-stage E": (oed.TwoStage("E", PRIOR, 0.4), lambda m: largest_variance(0.4 * PRIOR + 0.6 * m)),
    "average": (oed.Average(["D", "E"], weights=[0.3, 2]), lambda m: -0.3 * cp.log_det(m) + 2 * largest_variance(m)),
    "worst": (oed.Worst([oed.COptimal(c) for c in np.eye(4)]), through_covariance(lambda c: cp.max(cp.diag(c)))),
    "nested": (
        oed.Worst([oed.Average(["A", "E"]), oed.TwoStage(oed.Worst(["A", oed.COptimal(Q[:, 1])]), PRIOR, 0.2)]),
        lambda m: cp.maximum(
            (cp.tr_inv(m) + largest_variance(m)) / 2,
            cp.tr_inv(0.2 * PRIOR + 0.8 * m),
            cp.matrix_frac(Q[:, 1], 0.2 * PRIOR + 0.8 * m),
        ),
    ),
}


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize("name", CASES)
def test_values_agree_with_cvxpy(name, seed):
    criterion, objective = CASES[name]
    rows = random_rows(seed, 60, 1 + seed % 2, 4)
    expected = cvxpy_optimum(rows, objective)
    for algorithm in SOLVERS:
        result = array_problem(rows).solve(criterion, algorithm=algorithm)
        assert result.value == pytest.approx(expected, rel=1e-6, abs=1e-6)
        assert result.certified and result.value - result.gap <= expected + 1e-7 and len(result.design) <= 10


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize(
    "criterion", ["D", "A", oed.Kiefer(0.4), oed.Kiefer(3, power=True), *(c for c, _ in CASES.values())], ids=str
)
def test_gradients_and_hessians_match_differences(criterion, outputs):
    rows, weights = random_rows(5, 7, outputs, 4), np.random.default_rng(0).dirichlet(np.ones(7) * 5)
    criterion = oed.criteria.names.as_criterion(criterion)
    objective = bind(
        criterion, Estimation([f"theta[{i}]" for i in range(4)], rows.reshape(-1, 4), 1e-13, np.zeros((0, 4)))
    )

    def at(w):
        return objective.local(rows[:, None], w, 0.05)

    local = at(weights)
    np.testing.assert_allclose(
        -local.sensitivity, [slope_along(lambda w: at(w).smoothed, weights, e) for e in np.eye(7)], rtol=1e-6, atol=1e-8
    )
    hessian = local.hessian()
    np.testing.assert_allclose(
        hessian,
        [-slope_along(lambda w: at(w).sensitivity, weights, e) for e in np.eye(7)],
        atol=1e-6 * np.abs(hessian).max(),
    )
    minorant = local.minorant(np.random.default_rng(1).normal(size=7))
    for other in np.random.default_rng(2).dirichlet(np.ones(7), 20):
        assert minorant.constant - other @ minorant.sensitivity(rows[:, None]) <= objective.value(rows[:, None], other)

    if not isinstance(criterion, oed.AOptimal) or criterion.of is None:
        matrix, change = np.tensordot(weights, moments(rows), 1), moments(rows)[0]
        slope = slope_along(criterion.value, matrix, change)
        assert np.sum(criterion.gradient(matrix) * change) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("algorithm", SOLVERS)
def test_published_singular_and_kinked_optima(algorithm):
    # The slope of a parabola at zero needs only the two ends (Elfving).
    result = polynomial(2).solve(oed.COptimal([0, 1, 0]), algorithm=algorithm)
    np.testing.assert_allclose(result.design, [[-1, 0.5], [1, 0.5]], atol=1e-8)
    assert result.certified and result.value == pytest.approx(1)
    assert result.precision(4)["standard_error"].tolist() == pytest.approx([np.inf, 0.5, np.inf])
    # A prediction inside the range is best made by measuring there.
    result = polynomial(3).solve(oed.COptimal(0.3 ** np.arange(4)), algorithm=algorithm)
    assert result.certified and result.design.to_numpy().tolist() == [[pytest.approx(0.3), 1]]
    # E for a parabola (Pukelsheim and Studden), and for a line, whose two eigenvalues coincide.
    result = polynomial(2).solve("E", algorithm=algorithm)
    np.testing.assert_allclose(result.design, [[-1, 0.2], [0, 0.6], [1, 0.2]], atol=1e-5)
    result = polynomial(1).solve("E", algorithm=algorithm, eps=1e-9)
    assert result.certified and np.linalg.eigvalsh(result.information) == pytest.approx([1, 1])


def test_clarabels_dual_certifies_e():
    rows = random_rows(0, 30, 1, 4)
    leaf = bind(oed.TwoStage("E", PRIOR, 0.3), Estimation(list("abcd"), rows[:, 0] / 30**0.5, 1e-13, np.zeros((0, 4))))
    answer = conic.conic_weights(leaf, rows[:, None], Limits.none(30))
    assert 0 <= answer.gap < 1e-8 * answer.local.value


def test_weighted_a_counterexample_returns_its_infimum():
    result = array_problem(np.eye(2)).solve(oed.AOptimal(weights=np.diag([1, 0])))
    assert result.value == pytest.approx(1, abs=1e-12) and result.certified and result.design["i"].tolist() == [0]


@pytest.mark.parametrize("kind", [oed.DOptimal, oed.AOptimal, oed.EOptimal, lambda of: oed.Kiefer(3, of)])
def test_nuisance_parameters_may_be_unidentifiable(kind):
    rows = random_rows(0, 80, 1, 3)
    tangled = array_problem(np.concatenate([rows, 1e9 * rows[:, :, 2:], 0 * rows[:, :, :1]], axis=2))
    names = ["theta[0]", "theta[1]"]
    assert tangled.solve(kind(of=names)).value == pytest.approx(
        array_problem(rows).solve(kind(of=names)).value, rel=1e-6
    )
    assert tangled.solve(kind(of=np.array([0, 0, 1, 1e9, 0]))).certified
    with pytest.raises(
        oed.UnidentifiableError, match=r"theta\[2\], theta\[3\] on the outputs cannot be told apart"
    ) as caught:
        tangled.solve(kind(of=["theta[0]", "theta[2]"]))
    assert caught.value.parameters == ["theta[2]", "theta[3]"]


def line(**options):
    return oed.FunctionModel(
        lambda x, p: p["a"] + p["b"] * x["x"], inputs=["x"], parameters={"a": 1, "b": 2}, **options
    )


@pytest.mark.parametrize("relative", [False, True])
def test_i_optimal_extrapolation(relative):
    problem = oed.DesignProblem(line(noise=0.5, relative=relative), oed.Grid({"x": np.linspace(-1, 1, 21)}))
    result = problem.solve(oed.IOptimal(pd.DataFrame({"x": [3.0]})))  # Hoel and Levine
    np.testing.assert_allclose(result.design, [[-1, 1 / 3], [1, 2 / 3]], atol=1e-8)
    assert result.value == pytest.approx(0.25 * 9)


def test_previous_runs_off_the_grid_and_singular_alone():
    problem = oed.DesignProblem(line(), oed.Grid({"x": np.linspace(-1, 1, 21)}))
    previous = pd.DataFrame({"x": [1.05, 1.05], "y": [3.0, 3.1], "note": ["a", None]})
    result = problem.solve("D", previous=previous, runs=1)
    assert result.design.to_numpy().tolist() == [[-1, 1]]
    np.testing.assert_allclose(result.information, np.array([[3, 1.1], [1.1, 3.205]]) / 3)
    prior = line().information({"x": 1.05}).iloc[::-1, ::-1]
    assert problem.solve(oed.TwoStage("D", prior, 2 / 3)).value == pytest.approx(result.value)
    # The candidates alone could not estimate both parameters.
    assert oed.DesignProblem(line(), oed.Grid({"x": [0]})).solve(previous=previous, runs=2).certified
    with pytest.raises(oed.InputError, match="runs="):
        problem.solve(previous=previous)
    with pytest.raises(oed.InputError, match="names c, but the parameters are a, b"):
        problem.solve(oed.TwoStage("D", prior.rename(index={"a": "c"}, columns={"a": "c"}), 0.5))


def test_own_criterion_gives_the_built_in_design():
    rows = random_rows(0, 500, 1, 5)
    own, built_in = (array_problem(rows).solve(criterion) for criterion in (TraceOfSquare(), oed.Kiefer(2, power=True)))
    np.testing.assert_allclose(information(rows, own), information(rows, built_in), atol=1e-7)
    assert own.certified


@pytest.mark.parametrize(
    ("value", "gradient", "message"),
    [
        (lambda m: np.trace(np.linalg.inv(m)), lambda m: -np.linalg.inv(m), "not the derivative"),
        (lambda m: -np.linalg.det(m), lambda m: -np.linalg.det(m) * np.linalg.inv(m), "not convex"),
        (lambda m: np.trace(m), lambda m: np.eye(len(m)), "check the sign"),
    ],
)
def test_faulty_own_criterion_is_refused(value, gradient, message):
    criterion = oed.Criterion()
    criterion.value, criterion.gradient = value, gradient
    with pytest.raises(oed.InputError, match=message):
        polynomial(2).solve(criterion)


def kinds_of_problem():
    m = one_state(decay)
    yield (
        oed.DesignProblem(declare(m, parameters=[m.x[0], m.k]), oed.Grid({"t": np.linspace(0, 10, 41)})),
        {"t": [3.3]},
    )
    yield (
        oed.DesignProblem(
            benzene.declare(benzene.build()), oed.Grid({"feed": [60, 70], "volume": np.geomspace(1, 900, 30)})
        ),
        {"volume": [7]},
    )
    yield oed.DesignProblem(line(), oed.Grid({"x": np.linspace(-1, 2, 31)})), {"x": [0.33, 5]}


def test_every_criterion_certifies_with_every_kind_of_model():
    for problem, points in kinds_of_problem():
        first = np.array([1.0, 0])
        criteria = [
            "D",
            "A",
            "E",
            oed.DOptimal(first),
            oed.Kiefer(0.5),
            oed.COptimal([1, 1]),
            oed.IOptimal(points),
            TraceOfSquare(),
        ]
        criteria += [oed.TwoStage("E", np.eye(2), 0.1), oed.Average(["D", "A"]), oed.Worst(["E", oed.COptimal([1, 1])])]
        for criterion in criteria:
            optimum, plan = problem.solve(criterion), problem.exact(3, criterion)
            assert optimum.certified and plan.value >= optimum.value - optimum.gap
            assert problem.evaluate(optimum.design, criterion).value == pytest.approx(optimum.value, rel=1e-6, abs=1e-6)


def test_design_beyond_the_span_of_the_candidates_is_not_flattered():
    problem = oed.DesignProblem(line(), oed.Grid({"x": [0]}))
    with pytest.raises(oed.InputError, match="Widen the space"):
        problem.evaluate({"x": [1.0]}, oed.DOptimal(of=["a"]))


@pytest.mark.parametrize("name", ["ME", "modified E", "condition_number"])
def test_modified_e_says_what_to_use(name):
    with pytest.raises(oed.InputError, match='not convex.*Use "E"'):
        oed.Average([name])
