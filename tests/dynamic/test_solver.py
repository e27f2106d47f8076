"""pyomo.dae models against closed forms and against SciPy's integrators."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import snapshot
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from small_odes import decay, declare, one_state

import pyomo_oed as oed
from pyomo_oed.dynamic.integration.native import NativeIntegrator
from pyomo_oed.models.model import evaluator_of


@pytest.fixture(params=["generated", "implicit", "sundials"])
def integrator(request, monkeypatch):
    if request.param == "implicit":
        monkeypatch.setattr(
            NativeIntegrator, "explicit", lambda self, problem: self.implicit(problem, np.zeros(0, int))
        )
    if request.param == "sundials":
        monkeypatch.setattr(NativeIntegrator, "if_supported", lambda system: None)
    return request.param


def complex_step(function, theta):
    return np.array([np.imag(function(theta + 1e-30j * step)) / 1e-30 for step in np.eye(len(theta))]).T


@pytest.mark.pairwise
@pytest.mark.parametrize("method", ["kkt", "finite_difference"])
@pytest.mark.parametrize("size", [1e-12, 1.0, 1e9])
def test_decay_with_its_initial_value_as_a_parameter(integrator, method, size):
    m = one_state(decay, start=size)
    before = snapshot(m)
    model = declare(m, parameters=[m.x[0], m.k], sensitivities=method)
    np.testing.assert_allclose(model.jacobian({"t": 3}), np.exp(-1.5) * np.array([[1, -3 * size]]), rtol=1e-6)
    design = oed.DesignProblem(model, oed.Grid({"t": [5, 2, 0, 2 + 1e-12, 1e-12, 10]})).solve().design
    np.testing.assert_allclose(design, [[0, 0.5], [2, 0.5]], atol=1e-7)
    assert snapshot(m) == before


def test_relative_noise_keeps_the_digits_of_a_vanishing_state(integrator):
    model = declare(one_state(decay), noise=oed.Noise(relative=1))
    assert model.information({"u": 8, "t": 10}).iloc[0, 0] == pytest.approx(80**2, rel=1e-5)


def helper(t):
    return math.sin(t) if t < 4 else 0.0


@pytest.mark.parametrize(
    ("forcing", "integral"),
    [
        (lambda t: pyo.sin(t), 1 - math.cos(7)),
        (lambda t: math.sin(t), 1 - math.cos(7)),
        (lambda t: np.exp(-t) * np.float64(2), 2 - 2 * math.exp(-7)),
        (lambda t: pyo.value(t) ** 2, 343 / 3),
        (helper, 1 - math.cos(4)),
        (lambda t: 100 if 3 < t <= 3.001 else 0, 0.1),
        (lambda t: [1, 2, 3, 4][min(int(t / 3), 3)], 12),
        (lambda t: 1 if t % 2 < 0.5 else 0, 2),
        (lambda t: max(0, t - 5) + abs(t - 1), 2 + 0.5 + 18),
        (lambda t: np.clip(t - 5, 0, None) + np.clip(t, None, 1), 2 + 6.5),
        (lambda t: np.interp(t, [0, 2, 10], [0, 2, 2]), 12),
        (lambda t: pyo.exp(-(((t - 5) / 0.02) ** 2)), 0.02 * math.sqrt(math.pi)),
    ],
)
def test_rules_that_use_the_time(integrator, forcing, integral):
    model = declare(one_state(lambda m, t: m.k * m.u * forcing(t)))
    assert model.jacobian({"t": 7}).iloc[0, 0] == pytest.approx(integral, rel=1e-6)


def test_time_in_expressions_params_blocks_and_closures():
    m = one_state(None)
    m.wave = pyo.Expression(m.t, rule=lambda _, t: m.u * pyo.cos(t))
    m.ramp = pyo.Param(m.t, initialize=lambda _, t: 2 * t)
    m.step = pyo.Param(m.t, default=lambda _, t: 1 if t < 1 else 0, mutable=True)

    @m.Block(m.t)
    def source(b, t):
        b.flow = pyo.Var()
        b.law = pyo.Constraint(expr=b.flow == (3 if t > 5 else 0))

    m.ode = pyo.Constraint(
        m.t, rule=lambda _, t: m.dx[t] == m.k * (m.wave[t] + m.ramp[t] + m.step[t] + m.source[t].flow)
    )
    assert declare(m).jacobian({"t": 7}).iloc[0, 0] == pytest.approx(math.sin(7) + 49 + 1 + 6)


def test_pulse_at_a_time_that_is_an_input(integrator):
    model = declare(one_state(lambda m, t: m.k * pyo.Expr_if(pyo.inequality(m.u, t, m.u + 0.002), 500, 0)))
    assert [model.jacobian({"u": u, "t": 7}).iloc[0, 0] for u in (3.3, 8)] == pytest.approx([1, 0], rel=1e-5)


@pytest.mark.parametrize("kind", ["Var", "Param"])
def test_piecewise_constant_profile(integrator, kind):
    m = one_state(None, points=(0, 2, 5, 10))
    m.f = pyo.Var(m.t, initialize=1) if kind == "Var" else pyo.Param(m.t, initialize=1, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.f[t] * m.x[t])
    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.f[t] * m.k)
    model = declare(m, inputs=[m.f], outputs=[m.x, m.rate], sample_times=[10, 2, 3])
    predicted = model.predict({"f[0]": 0.1, "f[2]": 0.3, "f[10]": 7})
    expected = {
        "x[10]": 2 * np.exp(-3.05),
        "x[2]": 2 * np.exp(-0.1),
        "x[3]": 2 * np.exp(-0.25),
        "rate[10]": 3.5,
        "rate[2]": 0.15,
        "rate[3]": 0.15,
    }
    assert predicted.to_dict() == pytest.approx(expected)
    constant = declare(m, inputs={"f": m.f}, outputs={"end": m.x[10], "ratio": m.x[5] / m.x[2]})
    np.testing.assert_allclose(constant.jacobian({"f": 0.2}), [[-4 * np.exp(-1)], [-0.6 * np.exp(-0.3)]], rtol=1e-6)


def test_initial_conditions_as_constraints_and_steady_state(integrator):
    m = one_state(None)
    m.x[0].unfix()
    m.x[0].setlb(0)
    m.rate = pyo.Var()
    m.arrhenius = pyo.Constraint(expr=m.rate == m.k**2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 2 == m.u / m.k if t == 0 else m.dx[t] == -m.rate * m.x[t])
    expected = complex_step(lambda k: np.sqrt(3 / k) * np.exp(-(k**2) * 2), np.array([0.5]))
    np.testing.assert_allclose(declare(m).jacobian({"u": 3, "t": 2}), expected, rtol=1e-6)

    m = one_state(lambda m, t: (2 if t > 0 else 1) * m.u - m.k * m.x[t])
    m.x[0].unfix()
    m.dx[0].fix(0)
    expected = complex_step(lambda k: (2 - np.exp(-3 * k)) / k, np.array([0.5]))
    np.testing.assert_allclose(declare(m).jacobian({"t": 3}), expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["kkt", "finite_difference"])
def test_implicit_index_one_dae(method):
    m = one_state(None, points=(0, 1, 10))
    m.z = pyo.Var(m.t, bounds=(0, None), initialize=1)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == m.k * m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u * m.z[t])
    model = declare(m, outputs=[m.x, m.z], sensitivities=method)
    for t in (0, 0.5, 6):
        expected = complex_step(
            lambda k, t=t: np.append((2**0.5 + k**0.5 * t / 2) ** 2, (2 * k) ** 0.5 + k * t / 2), np.array([0.5])
        )
        np.testing.assert_allclose(model.jacobian({"t": t}), expected, rtol=1e-6, atol=1e-9)


def network(rates, start, horizon, nominal):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, horizon))
    m.k = pyo.Param(range(len(nominal)), initialize=dict(enumerate(nominal)), mutable=True)
    m.x = pyo.Var(range(len(start)), m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(
        range(len(start)),
        m.t,
        rule=lambda m, i, t: m.dx[i, t] == rates([m.x[j, t] for j in range(len(start))], m.k, pyo)[i],
    )
    for i, value in enumerate(start):
        m.x[i, 0].fix(value)
    return oed.ProcessModel(m, inputs={"t": m.t}, parameters=[m.k], outputs=[m.x], relative=True)


NETWORKS = {
    "Lotka-Volterra": (
        lambda x, k, f: [x[0] * (k[0] - k[1] * x[1]), x[1] * (k[2] * x[0] - 1)],
        [1, 0.3],
        30,
        [1.2, 0.9, 0.7],
    ),
    "Monod": (
        lambda x, k, f: [k[0] * x[0] * x[1] / (k[1] + x[1]), -2 * k[0] * x[0] * x[1] / (k[1] + x[1])],
        [0.05, 10],
        12,
        [0.4, 0.5],
    ),
    "exotherm": (
        lambda x, k, f: [
            -k[0] * f.exp(-k[1] / x[1]) * x[0] ** 1.5,
            60 * k[0] * f.exp(-k[1] / x[1]) * x[0] ** 1.5 - f.tanh(x[1] / 300) * f.sqrt(x[1]) / 9,
        ],
        [1, 330],
        8,
        [2e7, 6000],
    ),
    "Robertson": (
        lambda x, k, f: [
            -k[0] * x[0] + k[1] * x[1] * x[2],
            k[0] * x[0] - k[1] * x[1] * x[2] - k[2] * x[1] ** 2,
            k[2] * x[1] ** 2,
        ],
        [1, 0, 0],
        4000,
        [0.04, 1e4, 3e7],
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_generated_code_cvodes_and_scipy_agree(name, monkeypatch):
    rates, start, horizon, nominal = NETWORKS[name]
    model = network(*NETWORKS[name])
    fast = model.jacobian({"t": horizon}).to_numpy()
    assert evaluator_of(model).solver.horizon.slow_lanes == 0
    monkeypatch.setattr(NativeIntegrator, "if_supported", lambda system: None)
    slow = network(*NETWORKS[name]).jacobian({"t": horizon}).to_numpy()

    def end(k):
        return solve_ivp(lambda t, x: rates(x, k, np), (0, horizon), start, "LSODA", rtol=1e-13, atol=1e-18).y[:, -1]

    steps = 1e-5 * np.diag(nominal)
    differences = np.array([end(nominal + step) - end(nominal - step) for step in steps]).T / 2e-5
    scale = np.abs(fast).max(axis=1, keepdims=True)
    assert np.abs((fast - slow) / scale).max() < 1e-6 and np.abs((fast - differences) / scale).max() < 2e-6


def test_linear_chain_matches_the_matrix_exponential():
    def rates(x, k, f):
        return [(k[(i - 1) % 2] * x[i - 1] if i else 0) - k[i % 2] * x[i] for i in range(12)]

    expected = complex_step(lambda k: expm(4 * np.array(rates(np.eye(12), k, np)))[:, 0], np.array([1.0, 3]))
    np.testing.assert_allclose(
        network(rates, np.eye(12)[0], 4, [1, 3]).jacobian({"t": 4}), expected * [1, 3], rtol=1e-6
    )


def test_blow_up_loses_only_what_follows(integrator, capfd):
    model = declare(one_state(lambda m, t: m.k * m.u * m.x[t] ** 2))  # infinite at t = 1/u
    with pytest.warns(oed.OEDWarning, match="blows up"):
        result = oed.DesignProblem(model, oed.Grid({"u": [0.05, 0.3], "t": [1, 3, 4, 9]})).solve()
    assert result.excluded[["u", "t"]].to_numpy().tolist() == [[0.3, 4], [0.3, 9]] and not result.certified
    assert result.value == pytest.approx(-2 * np.log(4 * 0.9 / 0.1**2), abs=1e-5)
    assert capfd.readouterr() == ("", "")


def test_limits_hold_along_the_whole_path(integrator):
    m = one_state(lambda m, t: m.k * m.u * pyo.cos(t), start=1.0, bounds=(0, None))  # x = 1 + u sin(t) / 2
    m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 2.8)
    result = oed.DesignProblem(declare(m), oed.Grid({"u": [1, 3, 4], "t": [3, 6.2]})).solve()
    assert result.certified and result.excluded.to_numpy().tolist() == [
        [3, 6.2, "breaks the lower bound 0 of x"],
        [4, 3, "breaks the inequality ceiling"],
        [4, 6.2, "breaks the inequality ceiling"],
    ]


def test_candidates_that_differ_in_time_share_a_trajectory():
    model = declare(one_state(decay))
    table = pd.DataFrame({"u": np.tile([1, 2, 0.3], 50), "t": np.random.default_rng(0).uniform(0, 10, 150)})
    result = oed.DesignProblem(model, table).solve()
    assert evaluator_of(model).solver.horizon.lanes == 3
    assert result.value == pytest.approx(
        -2 * np.log((2 * table.u * table.t * np.exp(-table.u * table.t / 2)).max()), abs=1e-6
    )


def test_discretised_model_is_solved_as_it_stands():
    m = one_state(decay)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3)
    step = np.diff(list(m.t))
    expected = complex_step(lambda k: 2 / (1 + k * step[0]) / (1 + k * step[1]), np.array([0.5]))
    np.testing.assert_allclose(declare(m).jacobian({"t": 20 / 3}), expected, rtol=1e-10)
    np.testing.assert_allclose(
        declare(m, inputs=[m.u], sample_times=[0, 20 / 3]).jacobian(), [[0], *expected], rtol=1e-10
    )
    with pytest.raises(oed.InputError, match="nearest valid times are 3.333333 and 6.666667"):
        oed.DesignProblem(declare(m), oed.Grid({"t": [5]}))


def test_variables_that_discretising_left_free_are_named():
    m = one_state(None)
    m.f = pyo.Var(m.t)
    m.f.fix(1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.u * m.f[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    with pytest.raises(oed.ModelError, match=r"1 degree.*f\[5"):
        declare(m)


def test_continuous_switch_is_accepted_and_a_jump_needs_differences():
    model = declare(one_state(lambda m, t: -m.k * m.u * pyo.Expr_if(m.x[t] >= 1, 1, m.x[t])))
    assert model.jacobian({"t": 4}).iloc[0, 0] == pytest.approx(-4 * np.exp(-1), rel=1e-5)
    m = one_state(lambda m, t: -m.u * pyo.Expr_if(m.x[t] >= 1, m.k, 0.1))
    with pytest.raises(oed.ModelError, match="jump"):
        declare(m)
    assert declare(m, sensitivities="finite_difference").jacobian({"t": 4}).iloc[0, 0] == pytest.approx(-0.4, rel=1e-5)


def high_index(m):
    m.z = pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.z[t])
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == m.u * t if t > 0 else pyo.Constraint.Skip)


def own_index(m):
    m.b = pyo.Block(m.t, rule=lambda b, t: b.add_component("e", pyo.Expression(expr=b.index() * b.model().u)))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.b[t].e)


@pytest.mark.parametrize(
    ("rate", "spoil", "message"),
    [
        (decay, lambda m: m.x[0].unfix(), r"free: x\[0\].*initial condition"),
        (decay, lambda m: m.x[10].fix(1), "Fix the state at the first time only"),
        (decay, lambda m: m.add_component("end", pyo.Constraint(expr=m.x[10] == 1)), "not an initial-value problem"),
        (decay, lambda m: m.ode[10].set_value(m.dx[10] == 0), "differs from what its rule gives"),
        (lambda m, t: m.k * m.u * m.x[10], lambda m: None, "another time"),
        (lambda m, t: m.k * m.u * math.erf(t), lambda m: None, "needs a plain number"),
        (None, high_index, "index above one"),
        (None, own_index, "own index"),
    ],
)
def test_what_cannot_be_integrated_is_refused(rate, spoil, message):
    m = one_state(rate)
    spoil(m)
    with pytest.raises(oed.ModelError, match=message):
        declare(m)


def test_integrals_and_times_out_of_range_are_refused():
    m = one_state(decay)
    with pytest.raises(oed.InputError, match="outside t"):
        declare(m).predict({"t": 11})
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    with pytest.raises(oed.ModelError, match="Integral area"):
        declare(m, inputs=[m.u], outputs=[m.area])


@pytest.mark.parametrize("scheme", ["dae.finite_difference", "dae.collocation"])
def test_method_of_lines(scheme):
    def tube():
        m = pyo.ConcreteModel()
        m.t, m.z = ContinuousSet(bounds=(0, 2)), ContinuousSet(bounds=(0, 1))
        m.k, m.u = pyo.Param(initialize=0.5, mutable=True), pyo.Param(initialize=1, mutable=True)
        m.c = pyo.Var(m.z, m.t)
        m.dt, m.dz = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=m.z)
        m.start = pyo.Constraint(m.z, rule=lambda m, z: m.c[z, 0] == 0 if z > 0 else pyo.Constraint.Skip)

        @m.Constraint(m.z, m.t)
        def balance(m, z, t):
            return m.c[z, t] == 1 if z == 0 else m.dt[z, t] == -m.u * m.dz[z, t] - m.k * m.c[z, t]

        pyo.TransformationFactory(scheme).apply_to(m, wrt=m.z, nfe=3)
        return m

    m, twin = tube(), tube()
    pyo.TransformationFactory("dae.collocation").apply_to(twin, wrt=twin.t, nfe=40, ncp=4)
    models = [oed.ProcessModel(b, inputs=[b.t], parameters=[b.k, b.u], outputs=[b.c[1, :]]) for b in (m, twin)]
    first, second = (model.jacobian({"t": 1.5}) for model in models)
    np.testing.assert_allclose(first, second, rtol=1e-6)


def test_param_with_values_and_a_default_is_ambiguous():
    m = one_state(None, points=(0, 5, 10))
    m.f = pyo.Param(m.t, initialize={0: 1, 5: 2}, default=0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u * m.f[t])
    with pytest.raises(oed.ModelError, match="ambiguous"):
        declare(m)


@pytest.mark.parametrize("second", ["k", "u"])
def test_integration_error_is_no_information(second):
    m = one_state(lambda m, t: -m.k * m.x[t])
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.y[0].fix(1)
    m.growth = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.component(second) * m.y[t])
    m.product = pyo.Expression(m.t, rule=lambda m, t: m.x[t] * m.y[t])
    parameters = sorted({"k", second})
    model = declare(m, inputs=[m.t], parameters=parameters, outputs=[m.product])
    with pytest.raises(oed.UnidentifiableError) as caught:
        oed.DesignProblem(model, oed.Grid({"t": range(11)})).solve()
    assert caught.value.parameters == parameters


def test_initial_values_are_numbers_and_edits_of_blocks_count():
    m = one_state(None)
    m.f = pyo.Var(m.t, initialize=lambda m, t: m.u)
    m.f.fix()
    m.ramp = pyo.Param(m.t, initialize=lambda m, t: pyo.value(m.k) * t, mutable=True)

    @m.Block(m.t)
    def source(b, t):
        b.size, b.flow = pyo.Param(initialize=1, mutable=True), pyo.Var()
        b.law = pyo.Constraint(expr=b.flow == b.size)

    for block in m.source.values():
        block.size = 3
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.k * m.u * (m.f[t] + m.ramp[t] + m.source[t].flow * int(t < 2))
    )
    assert declare(m).jacobian({"u": 2, "t": 4}).iloc[0, 0] == pytest.approx(2 * (4 + 4 + 6))
    m.source[10].law.set_value(m.source[10].flow == 5)
    with pytest.raises(oed.ModelError, match="differs from what its rule gives"):
        declare(m)


def test_dose_written_with_abs_is_not_stepped_over(integrator):
    model = declare(one_state(lambda m, t: m.k * pyo.Expr_if(abs(t - m.u) <= 0.001, 500, 0)))
    assert model.jacobian({"u": 3.3, "t": 7}).iloc[0, 0] == pytest.approx(1, rel=1e-5)


def test_bounds_that_a_rule_moves_with_the_time():
    m = one_state(lambda m, t: m.k * m.u * pyo.exp(-t), start=0.0, bounds=lambda m, t: (0, 0.5 + 0.5 * t))
    result = oed.DesignProblem(declare(m), oed.Grid({"u": [1, 8], "t": [3]})).solve()
    assert result.excluded.to_numpy().tolist() == [[8, 3, "breaks the upper bound of x"]]


def test_rule_that_tests_the_type_of_the_time_is_refused():
    with pytest.raises(oed.ModelError, match="testing its type"):
        declare(one_state(lambda m, t: m.k * m.u * (2 if type(t) in (int, float) else 1)))


def test_limits_hold_between_the_stops_of_a_model_with_a_switch(integrator):
    m = one_state(lambda m, t: m.k * m.u * pyo.cos(t) * pyo.Expr_if(t <= m.u + 5, 1, 0), start=1.0, bounds=(0, None))
    result = oed.DesignProblem(declare(m), oed.Grid({"u": [1.5, 3], "t": [6.2]})).solve()
    assert result.excluded.to_numpy().tolist() == [[3, 6.2, "breaks the lower bound 0 of x"]]


def test_edited_expression_in_a_time_indexed_block_is_refused():
    m = one_state(None)
    m.b = pyo.Block(m.t, rule=lambda b, t: b.add_component("rate", pyo.Expression(expr=m.k * m.u * m.x[t])))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.b[t].rate)
    assert declare(m).predict({"t": 2}).item() == pytest.approx(2 / np.e)
    for t in m.t:
        m.b[t].rate.set_value(3 * m.k * m.u * m.x[t])
    with pytest.raises(oed.ModelError, match=r"b\[10\].rate differs from what its rule gives"):
        declare(m)


@pytest.mark.parametrize("form", [lambda x: (0.5, x, 100), lambda x: pyo.inequality(-100, -x, -0.5)])
def test_both_sides_of_a_range_hold(form):
    m = one_state(decay)  # x = 2 exp(−t/2) falls below 0.5 at t = 2.77
    m.safe = pyo.Constraint(m.t, rule=lambda m, t: form(m.x[t]))
    assert oed.DesignProblem(declare(m), oed.Grid({"t": [1, 2.7, 2.8]})).solve().excluded["t"].tolist() == [2.8]


@pytest.mark.parametrize(
    "sign", [lambda z: z / abs(z), lambda z: pyo.sqrt(z**2) / z, lambda z: pyo.atan(1 / z) + pyo.atan(z) * 1.0]
)
def test_jump_without_a_condition_gets_differences_where_it_is_passed(integrator, sign):
    m = one_state(lambda m, t: m.k * m.u, start=0.0)
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.y[0].fix(0)
    m.spill = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == sign(m.x[t] - 1.1) / pyo.value(sign(1.0)) + m.k)
    model = declare(m, outputs=[m.y])  # After the jump, y = t − 2.2/k + k t.
    assert [model.jacobian({"t": t}).iloc[0, 0] for t in (2, 10)] == pytest.approx([2, 18.8], rel=1e-4)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t, u: pyo.Expr_if(t * t - 2 * u * t + u * u <= 1e-6, 500, 0),
        lambda t, u: pyo.Expr_if(pyo.cos(t / 2 - u / 2) >= math.cos(5e-4), 500, 0),
        lambda t, u: pyo.Expr_if(pyo.floor((t - u) / 20 + 1e-4) - pyo.floor((t - u) / 20) >= 1, 500, 0),
        lambda t, u: 500 * (1 - abs(t - u) / 1e-3 + abs(1 - abs(t - u) / 1e-3)),
        lambda t, u: pyo.exp(-(((t - u) / 1e-4) ** 2)) / (1e-4 * math.sqrt(math.pi)),
        lambda t, u: pyo.exp(-(t * t - 2 * u * t + u * u) / 1e-6) / (1e-3 * math.sqrt(math.pi)),
        lambda t, u: 250 * (pyo.tanh((t - u) / 1e-4) - pyo.tanh((t - u - 2e-3) / 1e-4)),
    ],
    ids=["square", "cosine", "floor", "triangle", "bell", "expanded bell", "tanh"],
)
def test_narrow_pulse_at_an_input_however_it_is_written(integrator, pulse):
    model = declare(one_state(lambda m, t: m.k * pulse(t, m.u)))
    assert [model.jacobian({"u": u, "t": 7}).iloc[0, 0] for u in (3.3, 8)] == pytest.approx([1, 0], rel=1e-4, abs=1e-9)


def test_ratio_of_equal_terms_leaves_its_factor_alone(integrator):
    """Mixing rules, such as Wilke's, divide each component's property by its own."""
    m = one_state(None)
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.y[0].fix(5)

    def ratio(c):
        return (1 + c**1.5) / (1 + c**1.5)

    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.u * (m.x[t] * ratio(m.y[t])))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == -2 * m.k * (m.y[t] * ratio(m.x[t])))
    model = declare(m, outputs=[m.x, m.y])
    np.testing.assert_allclose(model.jacobian({"t": 2}).to_numpy().ravel(), [-4 / np.e, -20 / np.e**2], rtol=1e-6)


@pytest.mark.pairwise
@pytest.mark.parametrize("points", [(0, 10), (0, 0.5, 3, 10)])
@pytest.mark.parametrize(
    ("rate", "bounds", "lasts"),
    [
        (lambda x: x**2, (None, 10), 0.8),  # x = 2 / (1 − t)
        (lambda x: -pyo.sqrt(x) - 1e-3, (0.1, None), 4.38),
    ],
    ids=["runaway", "running dry"],
)
def test_bound_that_is_broken_before_a_failure_keeps_the_certificate(integrator, rate, bounds, lasts, points):
    m = one_state(None, points, bounds=bounds)
    m.marker = pyo.Param(m.t, initialize={t: 1 + 1e-9 * t for t in points})
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u * m.marker[t] * rate(m.x[t]))
    times = np.array([0.2, 0.7, 2, 4, 8])
    result = oed.DesignProblem(declare(m), oed.Grid({"u": [1.0], "t": times})).solve()
    assert result.certified and result.excluded.t.tolist() == times[times > lasts].tolist()
    assert result.excluded.reason.str.contains("bound").all()
