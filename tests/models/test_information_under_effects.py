"""The information JᵀV⁻¹J of a run under random effects, in a model, a sweep, the audit, the cache and a tracker."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.optimize import minimize_scalar

import pyomo_oed as oed
from pyomo_oed import RandomEffect
from pyomo_oed.models.evaluator import evaluate, weighted_by_noise
from pyomo_oed.models.marginal import MarginalRows
from pyomo_oed.models.model import evaluator_of
from pyomo_oed.models.sensed import Sensed
from pyomo_oed.sweep.audit import Audit
from pyomo_oed.sweep.job import compute

TIMES = np.array([0.5, 1.0, 3.0, 6.0])
EFFECTS = {
    "T": RandomEffect(0.05),
    "k2": RandomEffect(relative=0.1),
    "a[0]": RandomEffect(relative=0.05),
    "b": RandomEffect(0.01, 0.02),
}
SIZES = np.array([0.05, 0.1, 0.05, 0.01, 0.02])


def series(random_effects=EFFECTS, **options):
    """B of A → B → C, whose first step is T times as fast and whose second is u times."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 6))
    m.T = pyo.Var(initialize=1.0)
    m.u = pyo.Var(initialize=1.0)
    m.k1 = pyo.Param(initialize=0.7, mutable=True)
    m.k2 = pyo.Param(initialize=0.2, mutable=True)
    m.a = pyo.Var(m.t)
    m.b = pyo.Var(m.t)
    m.da = dae.DerivativeVar(m.a)
    m.db = dae.DerivativeVar(m.b)
    m.of_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.k1 * m.T * m.a[t])
    m.of_b = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.k1 * m.T * m.a[t] - m.k2 * m.u * m.b[t])
    m.a[0].fix(1.0)
    m.b[0].fix(0.0)
    options = {"noise": oed.Noise(0.01, 0.03), "sample_times": TIMES} | options
    return oed.ProcessModel(
        m, inputs=[m.T, m.u], parameters=[m.k1, m.k2], outputs=[m.b], random_effects=random_effects, **options
    )


def dense_information(T, u, theta, deviations=None):
    """Return JᵀV⁻¹J of the series, by complex steps in its closed form."""

    def outputs(k1, k2, on_T, on_k2, on_a, offset, gain):
        first = k1 * (T + on_T)
        second = k2 * np.exp(on_k2) * u
        b = np.exp(on_a) * first * (np.exp(-first * TIMES) - np.exp(-second * TIMES)) / (second - first)
        return b * np.exp(gain) + offset

    centre = np.append(theta, np.zeros(5))
    joint = np.column_stack([outputs(*(centre + 1e-30j * step)).imag / 1e-30 for step in np.eye(7)])
    J, Z = joint[:, :2], joint[:, 2:] * SIZES
    variances = 0.01**2 + (0.03 * outputs(*centre)) ** 2 if deviations is None else np.full(4, deviations**2)
    return J.T @ np.linalg.solve(np.diag(variances) + Z @ Z.T, J)


def grams(rows):
    return rows.swapaxes(-1, -2) @ rows


@pytest.fixture(scope="module")
def model():
    return series(relative=True)


def test_warfarin_has_the_errors_that_poped_gives():
    times = np.array([0.5, 1, 2, 6, 24, 36, 72, 120])

    def warfarin(x, p):
        return (
            70 * p["ka"] * (np.exp(-p["CL"] * times / p["V"]) - np.exp(-p["ka"] * times)) / (p["V"] * p["ka"] - p["CL"])
        )

    variances = {"CL": 0.07, "V": 0.02, "ka": 0.6}
    model = oed.FunctionModel(
        warfarin,
        inputs=[],
        parameters={"CL": 0.15, "V": 8, "ka": 1},
        noise=oed.Noise(relative=0.1),
        relative=True,
        random_effects={name: RandomEffect(relative=variance**0.5) for name, variance in variances.items()},
    )
    errors = np.sqrt(np.diag(np.linalg.inv(32 * model.information())))
    np.testing.assert_allclose(100 * errors, [4.738, 2.756, 13.926], atol=6e-4)


def mistimed_decay(kind):
    options = {"noise": 0.02, "random_effects": {"t": RandomEffect(0.1)}}
    if kind == "function":
        return oed.FunctionModel(
            lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"a": 2, "k": 0.5}, **options
        )
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.y = pyo.Var(m.t)
    m.dy = dae.DerivativeVar(m.y)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == -m.k * m.y[t])
    m.y[0].fix(2.0)
    return oed.ProcessModel(m, inputs=[m.t], parameters={"a": m.y[0], "k": m.k}, outputs=[m.y], **options)


@pytest.mark.parametrize("kind", ["function", "integrated"])
def test_mistimed_samples_move_the_design(kind):
    model = mistimed_decay(kind)
    result = oed.DesignProblem(model, oed.Grid({"t": np.linspace(0, 10, 101)})).solve()
    assert result.certified
    assert result.design["t"].tolist() == pytest.approx([0, 3.5])
    information = (model.information({"t": 0}) + model.information({"t": 3.5})) / 2
    assert -np.linalg.slogdet(information)[1] == pytest.approx(-10.833090, abs=2e-6)


def test_the_model_shows_only_the_users_parameters(model):
    point = {"T": 1.2, "u": 0.8}
    plain = series(None, relative=True).at({"k2": 0.3})
    moved = model.at({"k2": 0.3})
    pd.testing.assert_series_equal(moved.parameters, plain.parameters)
    pd.testing.assert_frame_equal(moved.jacobian(point), plain.jacobian(point), rtol=1e-6)
    assert moved.check(point)["agrees"].tolist() == [True] * 8
    theta = np.array([0.7, 0.3])
    np.testing.assert_allclose(
        moved.information(point), dense_information(1.2, 0.8, theta) * np.outer(theta, theta), 1e-5
    )


RUNS = pd.DataFrame({"T": [0.6, 1.0, 1.7], "u": [1.0, 2.0, 0.5]})
THETAS = np.array([[0.7, 0.2], [0.9, 0.1], [0.5, 0.35]])


def test_a_relative_effect_follows_each_scenario(model):
    rows = compute(evaluator_of(model), THETAS, RUNS).rows
    expected = [
        [dense_information(*run, theta) * np.outer(theta, theta) for theta in THETAS] for run in RUNS.to_numpy()
    ]
    np.testing.assert_allclose(grams(rows), expected, rtol=1e-5)
    assert Audit(evaluator_of(model)).mismatch(RUNS, rows, THETAS) is None
    assert "out of date" in Audit(evaluator_of(model)).mismatch(RUNS, 1.1 * rows, THETAS)


def test_two_sensors_share_the_effects_of_their_sample(model):
    sensors = {"fine": oed.Sensor(["b"], noise=0.03), "rough": oed.Sensor(["b"], noise=0.04)}
    rows = compute(Sensed(evaluator_of(model), None, sensors), THETAS[:1], RUNS).rows
    expected = [dense_information(*run, THETAS[0], 0.024) * np.outer(THETAS[0], THETAS[0]) for run in RUNS.to_numpy()]
    np.testing.assert_allclose(grams(rows)[:, 0], expected, rtol=1e-5)


def test_effects_are_never_dropped(model):
    evaluator = evaluator_of(model)
    with pytest.raises(TypeError, match="evaluate_with_effects"):
        weighted_by_noise(evaluator, evaluate(evaluator, RUNS, THETAS[0]))


def test_the_tracker_differentiates_through_the_covariance(model):
    weights = np.array([[2.0, 0.5], [0.5, 1.0]])
    tracked = evaluator_of(model).tracker()(RUNS, THETAS, anew=True)
    gradients = tracked.vjp(2 * tracked.rows @ weights, np.zeros_like(tracked.outputs))

    def score(run, theta):
        return np.sum(weights * dense_information(*run, theta) * np.outer(theta, theta))

    expected = [
        [(score(run + step, theta) - score(run - step, theta)) / 2e-5 for step in 1e-5 * np.eye(2)]
        for run, theta in zip(RUNS.to_numpy(), THETAS)
    ]
    np.testing.assert_allclose(gradients, expected, rtol=1e-4)


@pytest.mark.parametrize("sizes", [[0.3, 0.0, 2.0], [0.3, math.inf, 1e6], [math.inf, 1.0, math.inf]])
def test_marginal_rows_and_their_gradient_match_the_schur_complement(sizes):
    random = np.random.default_rng(0)
    joint, direction = random.standard_normal((2, 4, 6, 5))
    precisions = np.diag([0, 0, *(1 / np.maximum(sizes, 1e-9) ** 2)])

    def schur(columns):
        return np.linalg.inv(np.linalg.inv(grams(columns) + precisions)[:, :2, :2])

    marginal = MarginalRows(joint, np.array(sizes), 1e-12)
    np.testing.assert_allclose(grams(marginal.rows), schur(joint), rtol=1e-9)
    slopes = np.trace(schur(joint + 1e-6 * direction) - schur(joint - 1e-6 * direction), axis1=1, axis2=2) / 2e-6
    np.testing.assert_allclose(np.sum(marginal.vjp(2 * marginal.rows) * direction, axis=(1, 2)), slopes, rtol=1e-6)


def test_what_a_free_effect_absorbs_carries_no_information():
    # A free T absorbs k1. A free charge and a free gain are one and the same, and cost only one degree of freedom.
    free = RandomEffect(math.inf)
    information = series({"T": free}).information()
    assert not information["k1"].any()
    assert information.loc["k2", "k2"] > 1000
    column = np.arange(1.0, 4.0)[None, :, None]
    rows = MarginalRows(np.concatenate([column**2, 0.1 * column, 0.7 * column], axis=2), np.full(2, np.inf), 1e-12).rows
    assert grams(rows).item() == pytest.approx(98 - 36**2 / 14)


def test_the_audit_finds_a_wrong_sensitivity_to_an_effect():
    def square_with_a_wrong_slope(arguments, fgh, fixed):
        return arguments[0] ** 2, [3 * arguments[0]], [3.0]

    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.k = pyo.Param(initialize=2.0, mutable=True)
    m.square = pyo.ExternalFunction(fgh=square_with_a_wrong_slope)
    options = {"inputs": [m.x], "parameters": [m.k], "outputs": {"y": m.k * m.square(m.x)}}
    grid = oed.Grid({"x": [1.0, 2.0]})
    assert oed.DesignProblem(oed.ProcessModel(m, **options), grid).solve().certified
    wrong = oed.ProcessModel(m, random_effects={"x": RandomEffect(0.1)}, **options)
    with pytest.warns(oed.OEDWarning, match="to the random effect on x"):
        assert not oed.DesignProblem(wrong, grid).solve().certified


def test_the_fingerprint_tells_effects_apart(model):
    def fingerprints(evaluator, sizes):
        resized = evaluator.with_sizes({}, sizes)
        return [evaluator.fingerprint("key"), resized.fingerprint("key")]

    def function(random_effects):
        declared = oed.FunctionModel(lambda x, p: 1, inputs=["t"], parameters={"k": 1}, random_effects=random_effects)
        return evaluator_of(declared)

    all_of_them = [
        *fingerprints(evaluator_of(model), 2 * SIZES),
        *fingerprints(function({"y": RandomEffect(0.1)}), [0.3]),
        *fingerprints(function({"y": RandomEffect(0.2)}), [0.4]),
        function({"y": RandomEffect(relative=0.1)}).fingerprint("key"),
        function({"k": RandomEffect(0.1)}).fingerprint("key"),
        function(None).with_sizes({(None, "y"): (2.0, 1.0)}, []).fingerprint("key"),
        function(None).fingerprint("key"),
    ]
    assert len(set(all_of_them)) == len(all_of_them)
    assert function({}).fingerprint("key") == function(None).fingerprint("key")


def test_a_box_finds_the_best_time_of_a_mistimed_sample():
    def log_variance(t):
        y = 2 * np.exp(-0.5 * t)
        return np.log((0.02**2 + (0.05 * y) ** 2) / (t * y) ** 2)

    result = oed.DesignProblem(mistimed_decay("integrated"), oed.Box({"t": (0, 10)})).solve()
    best = minimize_scalar(log_variance, bounds=(1, 10)).x
    assert result.design["t"].tolist() == pytest.approx([0, best], abs=5e-3)
