"""DecisionLoss against closed forms, differences of optima, and simulated campaigns."""

import pickle
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import least_squares, minimize_scalar
from series import (
    RATES,
    batch,
    bench,
    collocated_batch,
    intermediate,
    laboratory,
    loss_of,
    tank,
    tank_profit,
    with_rates,
)

import pyomo_oed as oed

FEW = np.linspace(0.5, 15, 30)
THETA = np.array(list(RATES.values()))


def text(result):
    return " ".join(str(result).split())


def best_tau(theta):
    found = minimize_scalar(lambda tau: -tank_profit(tau, *theta), bounds=(0.1, 20), options={"xatol": 1e-10})
    return found.x


def loss_by_differences(result, regret):
    """½ tr(∇²regret M⁻¹), along the axes of the covariance."""
    steps = 1e-3 * np.linalg.cholesky(np.linalg.inv(result.information)).T
    return sum(regret(THETA + step) + regret(THETA - step) for step in steps) / 2e-6


def tank_regret(theta):
    return tank_profit(best_tau(THETA), *THETA) - tank_profit(best_tau(theta), *THETA)


@pytest.mark.parametrize(("plant", "relative"), [(batch, False), (batch, True), (collocated_batch, False)])
def test_reference_values(plant, relative):
    result = bench(relative=relative).solve(loss_of(plant()))
    assert result.certified
    assert result.value == pytest.approx(2.33033, rel=2e-5)
    np.testing.assert_allclose(result.design[["t", "weight"]], [[0.99, 0.540], [7.12, 0.460]], atol=0.011)
    assert "2.33/N" in text(result)
    assert "= 2.5055," in text(result)
    assert "back-off" not in text(result)


def test_states_follow_the_true_parameters():
    result = bench(FEW).solve(loss_of(tank()))
    assert result.value == pytest.approx(loss_by_differences(result, tank_regret), rel=2e-3)


def test_the_loss_is_that_of_campaigns_that_refit_and_optimise_again():
    noise, generator = 0.01, np.random.default_rng(1)
    plan = bench(FEW, noise=noise).exact(10, loss_of(tank()))
    times, regrets = np.repeat(plan.design.t.to_numpy(), plan.design.runs), []
    for _ in range(1500):
        measured = intermediate(times, *THETA) + noise * generator.standard_normal(len(times))
        regrets.append(
            tank_regret(least_squares(lambda k, y=measured: intermediate(times, *k) - y, THETA, method="lm").x)
        )
    stated, saving = map(
        float, re.search(r"these runs: (\S+)\. One more run saves about (\S+), if", text(plan)).groups()
    )
    assert stated == pytest.approx(plan.value / 10, rel=1e-3)
    assert saving == pytest.approx(stated / 11, rel=1e-2)
    assert np.mean(regrets) == pytest.approx(stated, rel=0.12)  # The mean's own standard error is 3.7 %.


def test_earlier_runs_count_in_the_stated_loss():
    plan = bench(FEW, noise=0.01).exact(4, loss_of(batch()), previous=pd.DataFrame({"t": [1.0, 2.0, 9.0]}))
    assert f"after these runs: {plan.value / 7:.4g}" in text(plan)


def test_the_loss_of_a_plan_that_chooses_its_number_of_runs():
    plan = bench(FEW).exact(None, loss_of(batch()), budgets=[oed.Budget(lambda x: 1 + 0 * x["t"], total=9)])
    assert f"after these runs: {plan.value / 9:.4g}" in text(plan)


def test_scenarios_have_their_own_optima():
    scenarios, criterion = pd.DataFrame({"k1": [0.5, 1.2], "k2": [0.1, 0.3]}), loss_of(batch())
    result = oed.DesignProblem(laboratory(), oed.Grid({"t": FEW}), scenarios=scenarios).solve(
        criterion, robust="average"
    )
    each = []
    for row in scenarios.to_dict("records"):
        model = laboratory(row)
        each.append(oed.DesignProblem(model, oed.Grid({"t": FEW})).evaluate(result, criterion).value)
    assert result.value == pytest.approx(np.mean(each), rel=1e-6)
    assert f"{np.mean(each):.4g}/N" in text(result)


def test_the_model_is_left_alone_and_the_criterion_pickles():
    m = tank()
    m.k1 = 0.6
    before = [(v.name, v.value, v.fixed) for v in m.component_data_objects(pyo.Var)], len(list(m.component_objects()))
    criterion = loss_of(m)
    result = bench(FEW).solve(criterion)
    after = [(v.name, v.value, v.fixed) for v in m.component_data_objects(pyo.Var)], len(list(m.component_objects()))
    assert (before, m.k1.value) == (after, 0.6)
    assert "k1 = 0.7 in place of 0.6" in text(result)
    assert bench(FEW).solve(pickle.loads(pickle.dumps(criterion))).value == pytest.approx(result.value)


def test_the_summary_has_units_and_is_saved(tmp_path):
    m = batch()
    m.profit.expr = 50 * pyo.units.kg * m.profit.expr
    plan = bench(FEW).exact(5, loss_of(m))
    assert f"{plan.value / 5:.4g} kg" in text(plan)
    plan.save(tmp_path / "plan.json")
    assert str(oed.load(tmp_path / "plan.json")) == str(plan)


def test_an_unclear_decision_must_be_named():
    m = tank(ranges=(0.01, 1))
    with pytest.raises(oed.ModelError, match=r"which of .*a.* the operator sets.*decisions="):
        bench(FEW).solve(loss_of(m))
    assert bench(FEW).solve(loss_of(m, decisions=[m.tau])).value == pytest.approx(
        bench(FEW).solve(loss_of(tank())).value
    )

    def regret(theta):  # A controller holds the outlet's a at what was thought best.
        held = 1 / (1 + theta[0] * best_tau(theta))
        return tank_profit(best_tau(THETA), *THETA) - tank_profit((1 / held - 1) / THETA[0], *THETA)

    controlled = bench(FEW).solve(loss_of(m, decisions=m.a))
    assert controlled.value == pytest.approx(loss_by_differences(controlled, regret), rel=2e-3)
    with pytest.raises(oed.ModelError, match="more variables than can be set"):
        bench(FEW).solve(loss_of(m, decisions=[m.tau, m.a]))


@pytest.mark.pairwise
@pytest.mark.parametrize("with_rate", [False, True])
@pytest.mark.parametrize("times", [(None, None), (0, None), (0, 20), (0.1, 20)])
@pytest.mark.parametrize("ranges", [(None, None), (0, None), (0, 1), (0, 10), (1e-6, 10)])
def test_physical_bounds_never_make_a_state_the_decision(ranges, times, with_rate):
    m = tank(ranges)
    m.tau.bounds = times
    m.second.set_value(m.b == m.tau * (m.k1 * m.a - m.k2 * m.b))
    if with_rate:
        m.rate = pyo.Var(initialize=0.3)
        m.law = pyo.Constraint(expr=m.rate == m.k1 * m.a)
        m.first.set_value(1 - m.a == m.tau * m.rate)
    try:
        summary = text(bench(FEW).solve(loss_of(m)))
    except oed.ModelError as error:
        assert re.search("which of .*tau.* the operator sets", str(error))
        assert with_rate or ranges[0], "the balance shows that a is a state"
    else:
        assert "The decisions are tau =" in summary and "were inferred" in summary


@pytest.mark.parametrize("ranges", [(280, 400), (None, None)])
def test_an_input_of_the_laboratory_may_be_a_state_of_the_plant(ranges):
    m = with_rates()
    m.t, m.jacket = pyo.Var(initialize=340, bounds=ranges), pyo.Var(initialize=330, bounds=(280, 420))
    m.c = pyo.Var(initialize=0.3, bounds=(0, None))
    m.mass = pyo.Constraint(expr=1 - m.c == m.k1 * pyo.exp(25e3 * m.k2 * (1 / 330 - 1 / m.t)) * m.c)
    m.heat = pyo.Constraint(expr=300 - m.t + 60 * (1 - m.c) + 2 * (m.jacket - m.t) == 0)
    m.cost = pyo.Objective(expr=1000 * m.c + 0.1 * (m.jacket - 300) ** 2)
    with pytest.raises(oed.ModelError, match="which of t, jacket the operator sets"):
        bench(FEW).solve(loss_of(m))


def test_a_duty_that_is_computed_from_the_temperature_is_no_decision():
    m = with_rates()
    m.T, m.c, m.duty = pyo.Var(initialize=340, bounds=(300, 400)), pyo.Var(initialize=0.3, bounds=(0, 1)), pyo.Var()
    rate = m.k1 * pyo.exp(25e3 * m.k2 * (1 / 330 - 1 / m.T)) * m.c
    m.mass = pyo.Constraint(expr=1 - m.c == rate)
    m.heat = pyo.Constraint(expr=m.duty == m.T - 300 - 5 * rate)
    m.cost = pyo.Objective(expr=1000 * m.c + 0.1 * m.duty**2)
    assert "The decisions are T =" in text(bench(FEW).solve(loss_of(m)))


def quadratic(objective, *constraints, start=0.3, bounds=(-5, 5)):
    m = with_rates()
    m.u, m.v = (pyo.Var(bounds=bounds, initialize=start) for _ in "uv")
    m.cost = pyo.Objective(expr=objective(m) + 0 * m.u)
    m.limits = pyo.ConstraintList()
    for constraint in constraints:
        m.limits.add(constraint(m))
    return m


def bowl(m):
    return (m.u - m.k1) ** 2 + (m.v - m.k2) ** 2


def assert_weights(m, weights):
    result = bench(FEW).solve(loss_of(m))
    assert result.value == pytest.approx(np.trace(np.array(weights) @ np.linalg.inv(result.information)), rel=1e-6)
    return text(result)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_objective_may_have_any_scale(scale):
    assert_weights(quadratic(lambda m: scale * bowl(m)), scale * np.eye(2))


def test_active_constraints():
    assert "back-off" not in assert_weights(quadratic(bowl, lambda m: m.u <= 0.5), [[0, 0], [0, 1]])
    assert_weights(quadratic(bowl, lambda m: m.u <= 0.5, lambda m: 2 * m.u <= 1), [[0, 0], [0, 1]])
    assert_weights(quadratic(bowl, lambda m: m.u + m.v <= 0), [[0.5, -0.5], [-0.5, 0.5]])
    assert_weights(quadratic(bowl, *[lambda m: m.u + m.v == 0] * 2), [[0.5, -0.5], [-0.5, 0.5]])
    # The nearest point of a circle: the multiplier brings the constraint's curvature in.
    across, length = np.array([0.2, -0.7]), np.hypot(0.7, 0.2)
    assert_weights(quadratic(bowl, lambda m: m.u**2 + m.v**2 <= 0.25), 0.5 * np.outer(across, across) / length**3)


def test_a_constraint_that_moves_needs_a_back_off():
    summary = assert_weights(quadratic(bowl, lambda m: m.u <= m.k1 / 2), [[0.25, 0], [0, 1]])
    assert "lies on limits[1], which moves with the parameters" in summary
    plan = bench(FEW, noise=0.01).exact(8, loss_of(quadratic(bowl, lambda m: m.u <= m.k1 / 2)))
    assert f"costs about {0.7 * 2 * plan.precision().standard_error['k1'] / 2:.3g}" in text(plan)


def test_a_limit_within_reach_is_told():
    criterion = loss_of(quadratic(bowl, lambda m: m.u <= 0.71))
    assert "in doubt whether the optimum lies on limits[1]" in text(bench(FEW, noise=0.05).exact(4, criterion))
    assert "in doubt" not in text(bench(FEW, noise=1e-4).exact(4, criterion))


def test_a_better_optimum_elsewhere_is_told():
    m = quadratic(lambda m: (m.u**2 - m.k1) ** 2 + 0.1 * m.u + (m.v - m.k2) ** 2, start=1)
    assert "is better by" in text(bench(FEW).solve(loss_of(m)))


@pytest.mark.parametrize(
    ("m", "message"),
    [
        (quadratic(bowl, lambda m: m.u <= 0.7), r"degenerate: it just touches limits\[1\]"),
        (quadratic(bowl, bounds=(0.2, 5)), "degenerate: it just touches the lower bound of v"),
        (quadratic(bowl, lambda m: m.u <= m.k2, lambda m: m.u <= 0.2), "degenerate"),
        (quadratic(lambda m: (m.u - m.k1) ** 4 + (m.v - m.k2) ** 2), "degenerate|not unique"),
        (quadratic(lambda m: (m.u + m.v - m.k1 * m.k2) ** 2), "not unique: u, v can move"),
        (quadratic(lambda m: (m.u * m.v - m.k1 * m.k2) ** 2), "not unique|degenerate"),
        (quadratic(lambda m: (m.u**2 - m.k1) ** 2 + (m.v - m.k2) ** 2), "not unique: u = -0.8367 in place of 0.8367"),
        (quadratic(lambda m: (m.u**2 - m.k1) ** 2 + (m.v - m.k2) ** 2, start=0), "not unique"),
        (quadratic(lambda m: abs(m.u - m.k1) + (m.v - m.k2) ** 2), "degenerate|no optimum"),
        (quadratic(lambda m: pyo.exp(-m.k1 * m.u) + (m.v - m.k2) ** 2, bounds=(0, None)), "degenerate|not unique"),
        (quadratic(lambda m: m.k1 * m.u + m.k2 * m.v), "does not move with the parameters: it lies on the lower"),
        (quadratic(lambda m: m.u + m.v, lambda m: m.u >= m.k1, lambda m: m.v >= m.k2), "back-off"),
        (quadratic(bowl, lambda m: m.u >= 6), "finds no optimum"),
        (quadratic(bowl, lambda m: m.u == 1, lambda m: m.v == 1), "no freedom"),
    ],
)
def test_irregular_optima_are_refused(m, message):
    with pytest.raises(oed.ModelError, match=message):
        bench(FEW).solve(loss_of(m))


def test_models_that_cannot_be_read():
    m = batch()
    m.unused = pyo.Param(initialize=1, mutable=True)
    with pytest.raises(oed.ModelError, match="k3 appears neither"):
        oed.DecisionLoss(m, {"k1": m.k1, "k3": m.unused})
    with pytest.raises(oed.UnidentifiableError, match="rate"):
        bench(FEW).solve(oed.DecisionLoss(m, {"rate": m.k1}))
    m.t.domain = pyo.Integers
    with pytest.raises(oed.ModelError, match="t is discrete"):
        loss_of(m)
    m.profit.deactivate()
    with pytest.raises(oed.ModelError, match="one active Objective"):
        loss_of(m)
    with pytest.raises(oed.ModelError, match="not FunctionModel"):
        oed.DecisionLoss(laboratory(), {})


def test_a_control_profile_whose_first_value_has_no_effect():
    """x' = k1 u, with the cost x(1) + k2 ∫u²: u = −k1/2k2 throughout, and an error δu costs k2 δu²."""
    m = with_rates()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.effort, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(-9, 9))
    m.dx, m.deffort = DerivativeVar(m.x), DerivativeVar(m.effort)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k1 * m.u[t])
    m.spending = pyo.Constraint(m.t, rule=lambda m, t: m.deffort[t] == m.u[t] ** 2)
    m.x[0].fix(0)
    m.effort[0].fix(0)
    m.cost = pyo.Objective(expr=m.x[1] + m.k2 * m.effort[1])
    with pytest.raises(oed.ModelError, match="t is not discretised"):
        loss_of(m)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    slopes = np.array([-1 / 0.4, 0.7 / 0.08])
    assert_weights(m, 0.2 * np.outer(slopes, slopes))
