"""Roots are right in any unit of the variables and the equations."""

import os
from collections import Counter

import casadi as ca
import equilibria
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from small_models import decay, declare, saturated, substrate, swept

import pyomo_oed as oed
from pyomo_oed.steady.newton import Newton
from pyomo_oed.steady.square import SquareSystem

#: Set OED_EQUILIBRIA to run more.
TRIALS = int(os.environ.get("OED_EQUILIBRIA", 40))
UNITS = [1e-15, 1e-9, 1.0, 1e9]


@pytest.mark.parametrize("is_dynamic", [False, True], ids=["steady", "dae"])
def test_random_equilibria_are_right_or_warn(is_dynamic):
    trials = [equilibria.trial(seed, is_dynamic) for seed in range(TRIALS // (1 + is_dynamic))]
    assert [trial.description for trial in trials if trial.outcome in ("wrong", "refused")] == []
    outcomes = Counter(trial.outcome for trial in trials if trial.is_unique)
    assert outcomes["right"] >= 0.95 * outcomes.total()


@pytest.mark.pairwise
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("bounds", [(0, None), (None, None)], ids=["bounded", "free"])
@pytest.mark.parametrize("has_input", [True, False], ids=["own input", "no input"])
def test_sweep_and_sensitivities_of_a_saturated_tank(unit, bounds, has_input):
    m = saturated(unit, bounds=bounds, initialize=unit)
    if not has_input:
        m.x.set_value(None)
    model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.v], outputs=[m.c], noise=0.01 * unit)
    times = np.geomspace(1e-3, 1e6, 60)
    np.testing.assert_allclose(swept(model, times), unit * substrate(times), rtol=1e-9)
    slope = (substrate(3 * (1 + 1e-6)) - substrate(3 * (1 - 1e-6))) / 2e-6 / 10
    assert model.jacobian({"x": 3}).iloc[0, 0] == pytest.approx(slope, rel=1e-7)
    assert oed.DesignProblem(model, oed.Grid({"x": times})).solve().certified


@pytest.mark.parametrize("unit", UNITS)
def test_model_whose_own_state_is_all_zeros(unit):
    m = saturated(unit, initialize=0)
    m.x.set_value(0)
    m.balance.set_value(m.x * unit - m.c == m.v * m.c / (0.01 * unit + m.c))
    model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.v], outputs=[m.c])
    feeds = np.append(0, np.geomspace(1e-3, 1e3, 20))
    np.testing.assert_allclose(swept(model, feeds), unit * substrate(1.0, feeds), rtol=1e-9)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_exact_zeros_stand_beside_traces(unit, start):
    """A species that is not fed, a trace of 1e-40 of the bulk, and the square of a difference that cancels."""
    m = decay(a=2 * unit, initialize=unit)
    m.absent, m.product, m.trace = (pyo.Var(initialize=start * unit, bounds=(0, None)) for _ in range(3))
    m.excess, m.square = (pyo.Var(initialize=start * unit) for _ in range(2))
    m.laws = pyo.ConstraintList()
    m.laws.add(m.absent + m.absent * m.y / unit + m.absent**2 / unit == 0.5 * m.product)
    m.laws.add(m.product == 0.3 * m.absent * m.y / unit)
    m.laws.add(m.trace * (m.y + m.trace + m.absent) == 1e-40 * m.y**2)
    m.laws.add((m.excess + m.y) * pyo.exp(m.k * m.x) == m.a)
    m.laws.add(m.square == m.excess**2 / unit)
    model = declare(m, outputs=[m.absent, m.product, m.trace, m.excess])
    for x in (0.3, 1.0, 7.0):
        absent, product, trace, excess = model.predict({"x": x})
        assert absent == product == 0 and abs(excess) < 1e-13 * unit
        assert trace == pytest.approx(2e-40 * unit * np.exp(-0.5 * x), rel=1e-9, abs=0)
        assert model.jacobian({"x": x}).loc["trace", "k"] == pytest.approx(-x * trace, rel=1e-7, abs=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scale", [1.0, 1.5], ids=["as solved", "changed since"])
def test_values_that_are_a_solvers_rounding_say_nothing_of_size(seed, scale):
    random = np.random.default_rng(seed)
    flows, feeds = random.uniform(1, 9, (2, 60))
    m = pyo.ConcreteModel()
    m.K = pyo.Param(initialize=2.0, mutable=True)
    m.scale = pyo.Param(initialize=scale, mutable=True)
    m.tanks = pyo.RangeSet(0, 59)
    m.ion = pyo.Var(m.tanks, initialize=lambda m, i: np.sqrt(2 * feeds[i]))
    m.extent = pyo.Var(m.tanks, initialize=lambda m, i: 1e-16 * random.normal())
    m.product = pyo.Expression(m.tanks, rule=lambda m, i: m.K * m.scale * feeds[i])
    m.equilibrium = pyo.Constraint(m.tanks, rule=lambda m, i: m.ion[i] ** 2 == m.product[i])
    m.balance = pyo.Constraint(m.tanks, rule=lambda m, i: m.extent[i] == flows[i] * (m.ion[i] - pyo.sqrt(m.product[i])))
    model = oed.ProcessModel(m, inputs=[m.scale], parameters=[m.K], outputs=[m.ion[0]])
    assert model.predict().iloc[0] == pytest.approx(np.sqrt(2 * scale * feeds[0]), rel=1e-12)


def test_root_that_a_constant_term_blurs_is_still_found():
    m = decay(initialize=0.1)
    m.law.set_value(pyo.log(1 + m.y) == 1e-10 * m.a * m.k * m.x)
    x = np.linspace(0.1, 4, 40)
    np.testing.assert_allclose(swept(declare(m), x), 1e-10 * x, rtol=1e-4)


@pytest.mark.parametrize("start", [0.5, 1 - 1e-12])
def test_short_steps_beside_a_singularity_are_no_root(start):
    m = decay(initialize=start, bounds=(0, 1))
    m.law.set_value(pyo.log(1 - m.y) == -m.a * m.k * m.x)
    x = np.array([0.1, 1, 5, 20])
    np.testing.assert_allclose(swept(declare(m), x), 1 - np.exp(-x), rtol=1e-12)


@pytest.mark.parametrize("unit", UNITS)
def test_inequality_is_judged_by_its_terms(unit):
    m = decay(a=0.3 * unit, k=0.1 * unit)
    m.law.set_value(m.y == m.a - m.k * m.x)
    m.positive = pyo.Constraint(expr=m.y >= 0)
    result = oed.DesignProblem(declare(m), oed.Grid({"x": [0, 3, 3.000001]})).solve()
    assert result.excluded["x"].tolist() == [3.000001]


@pytest.mark.parametrize("unit", UNITS)
def test_inequality_at_one_time_is_judged_by_its_terms(unit):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Param(initialize=1.0, mutable=True)
    m.k = pyo.Param(initialize=0.1, mutable=True)
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0.3 * unit)
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.u * unit)
    m.left = pyo.Constraint(expr=m.x[1] >= 0)
    model = oed.ProcessModel(m, inputs=[m.u], parameters=[m.k], outputs=[m.x[1]])
    result = oed.DesignProblem(model, oed.Grid({"u": [1, 3, 3.001]})).solve()
    assert result.excluded["u"].tolist() == [3.001]


@pytest.mark.parametrize("unit", UNITS)
def test_rounding_below_a_bound_of_zero_is_reported_as_zero(unit):
    m = decay(a=0.3 * unit, k=np.nextafter(0.3 * unit, np.inf), bounds=(0, None))
    m.x = 0.5
    m.law.set_value(m.y == m.a - m.k * m.x)
    assert declare(m).predict({"x": 1}).item() == 0


def test_equation_among_fixed_traces_must_hold():
    m = decay()
    m.given = pyo.Var(initialize=2e-13)
    m.given.fix()
    m.stated = pyo.Constraint(expr=m.given == 1e-13)
    with pytest.raises(oed.ModelError, match="over-specified"):
        declare(m)


@pytest.mark.parametrize("size", [1e-2, 1.0, 1e6])
@pytest.mark.parametrize("limit", ["upper bound", "bound at zero", "inequality"])
def test_state_that_ipopt_left_on_a_limit_is_feasible(size, limit):
    m = decay(a=3 * size, initialize=0.1 * size)
    m.a.fix()
    m.k.fix()
    m.flow = pyo.Var(initialize=0.1, bounds=(0, 100))
    m.law.set_value(m.y + 0.1 * m.y**3 / size**2 == m.a * m.flow**m.k)
    m.spare = pyo.Var(initialize=size, bounds=(0 if limit == "bound at zero" else None, None))
    m.reserve = pyo.Constraint(expr=m.spare == size - m.y)
    if limit == "upper bound":
        m.y.setub(size)
    if limit == "inequality":
        m.most = pyo.Constraint(expr=m.y <= size)
    m.goal = pyo.Objective(expr=1e3 * m.flow, sense=pyo.maximize)
    pyo.assert_optimal_termination(pyo.SolverFactory("oed.ipopt").solve(m))
    best = m.flow.value
    model = declare(m, inputs=[m.flow], outputs=[m.y, m.spare])
    y, spare = model.predict()
    assert y == pytest.approx(size, rel=1e-5) and (spare >= 0 or limit != "bound at zero")
    result = oed.DesignProblem(model, oed.Grid({"flow": [best / 2, best, 1.001 * best]})).solve()
    assert result.excluded["flow"].tolist() == [1.001 * best]


def test_a_trace_whose_sign_is_open_breaks_no_bound():
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    newton = Newton(SquareSystem(z, p, z - p, ca.SX(0), ca.SX(np.inf), np.ones(1), ["z"], None))
    # Far down a chain of traces, as in an absorber, Newton's method may stop at such a point.
    stopped_at = np.array([[-1e-55], [-1e-55]])
    assert newton.is_within_bounds(stopped_at, np.array([[1e-66], [-1e-55]])).tolist() == [True, False]
