"""Parameters that enter only the outputs of an initial-value problem, and values without sensitivities."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import spectra
from small_odes import declare, one_state

import pyomo_oed as oed
from pyomo_oed.dynamic import solver
from pyomo_oed.dynamic.integration.augmented import SensitivitySystem
from pyomo_oed.dynamic.integration.horizon import Horizon
from pyomo_oed.dynamic.integration.native import NativeIntegrator
from pyomo_oed.dynamic.sensitivity_pattern import SensitivityPattern
from pyomo_oed.models.model import evaluator_of
from pyomo_oed.sensitivities.evaluation import Status

RUNS = pd.DataFrame({"u": [0.5, 0.5, 1.3, 2.0], "t": [0.7, 10.0, 4.0, 0.0]})
KINDS = ["plain", "dae", "statics", "switch", "variables"]


@pytest.fixture
def derived(monkeypatch):
    """The number of parameters with sensitivity equations, in each system that is derived."""
    counts = []
    derive = SensitivitySystem.__init__

    def counted(self, *arguments):
        derive(self, *arguments)
        counts.append(self.parameter_count)

    monkeypatch.setattr(SensitivitySystem, "__init__", counted)
    return counts


def assert_like_closed_form(model):
    theta = model.parameters.nominal
    outputs = [spectra.absorbances(t, u, theta) for u, t in RUNS.to_numpy()]
    np.testing.assert_allclose(model.predict(RUNS, theta).outputs, outputs, rtol=1e-7)
    jacobians = [spectra.jacobian(t, u, theta) for u, t in RUNS.to_numpy()]
    np.testing.assert_allclose(model.simulate(RUNS, theta).jacobians, jacobians, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_rate_constants_and_the_charge_get_sensitivity_equations(kind, derived):
    model = evaluator_of(spectra.declare(spectra.batch(kind=kind)))
    assert_like_closed_form(model)
    assert set(derived) == {0, 3}


def test_leaving_them_out_changes_neither_the_steps_nor_the_cache(monkeypatch):
    def solved():
        model = evaluator_of(spectra.declare(spectra.batch(2, kind="statics"), sample_times=[1, 10]))
        return model.simulate(RUNS[["u"]], model.parameters.nominal).jacobians, model.fingerprint(None)

    jacobians, fingerprint = solved()
    monkeypatch.setattr(solver, "find_sensitivity_pattern", lambda dae: SensitivityPattern.full(8, 2, 9))
    with_all, their_fingerprint = solved()
    np.testing.assert_allclose(jacobians, with_all, rtol=1e-12)
    assert fingerprint == their_fingerprint


def test_stiff_equations_and_a_pickle():
    model = spectra.declare(spectra.batch(k1=1e5))
    assert_like_closed_form(evaluator_of(pickle.loads(pickle.dumps(model))))


@pytest.mark.parametrize("kind", ["statics", "dae"])
def test_sundials(kind, monkeypatch):
    monkeypatch.setattr(NativeIntegrator, "if_supported", lambda system: None)
    assert_like_closed_form(evaluator_of(spectra.declare(spectra.batch(2, kind=kind))))


def test_no_parameter_need_enter_the_equations():
    m = spectra.batch(2)
    model = oed.ProcessModel(m, inputs={"u": m.u, "t": m.t}, parameters=[m.s], outputs=[m.absorbance], noise=0.1)
    expected = np.kron(np.eye(2), spectra.concentrations(2.0, 1.5, 2.0, 0.2, 1.5))
    np.testing.assert_allclose(model.jacobian({"u": 1.5, "t": 2.0}), expected, rtol=1e-6)


def test_a_parameter_reaches_the_states_through_a_chain_of_initial_equations():
    m = one_state(lambda m, t: 0 * m.k)
    m.x[0].unfix()
    m.gain = pyo.Param(initialize=3, mutable=True)
    m.first, m.second = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.chain = pyo.ConstraintList(rule=[m.first == m.k**2, m.second == m.first * m.u, m.x[0] == m.second])
    m.signal = pyo.Expression(m.t, rule=lambda m, t: m.gain * m.x[t])
    model = declare(m, parameters=[m.gain, m.k], outputs=[m.signal])
    k = m.k.value
    np.testing.assert_allclose(model.jacobian({"u": 2, "t": 1}), [[2 * k**2, 12 * k]], rtol=1e-9)


@pytest.mark.parametrize("sample_times", [None, [0.5, 3, 10]], ids=["timed", "sampled"])
@pytest.mark.parametrize("kind", ["plain", "statics", "switch", "variables"])
def test_the_tracker_agrees_with_the_closed_form(kind, sample_times):
    model = evaluator_of(spectra.declare(spectra.batch(2, kind=kind), sample_times, noise=1.0))
    theta = model.parameters.nominal
    runs = RUNS[["u"]] if sample_times else RUNS

    def closed_form(function, shift):
        by_time = np.array([[function(s, u + shift, theta) for s in sample_times or [t]] for u, t in RUNS.to_numpy()])
        return by_time.swapaxes(1, 2).reshape(len(RUNS), -1, *by_time.shape[3:])

    def derivative(function):
        return (closed_form(function, 1e-5) - closed_form(function, -1e-5)) / 2e-5

    tracked = model.tracker()(runs, theta, anew=True)
    np.testing.assert_allclose(tracked.rows, closed_form(spectra.jacobian, 0), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(model.simulate(runs, theta).jacobians, tracked.rows, rtol=1e-6, atol=1e-7)
    weights = np.random.default_rng(0).normal(size=tracked.rows.shape)
    expected = np.sum(weights * derivative(spectra.jacobian), axis=(1, 2))
    np.testing.assert_allclose(tracked.vjp(weights, np.zeros(tracked.outputs.shape))[:, 0], expected, atol=1e-4)
    of_outputs = tracked.jvp(np.arange(tracked.outputs.shape[1]), np.zeros(0, int))[:, :, 0]
    np.testing.assert_allclose(of_outputs, derivative(spectra.absorbances), atol=1e-4)


def test_a_logged_input_moves_the_statics_of_the_outputs():
    m = spectra.batch(2, kind="statics")
    model = oed.ProcessModel(m, inputs={"u": m.u, "t": m.t}, parameters=[m.s], outputs=[m.absorbance], noise=0.01)
    t = np.arange(9.0)
    u = np.where(t < 3, 0.3, 1.2)
    bands = 1.1 * spectra.absorptivities(2)
    absorbances = bands @ spectra.concentrations(np.append(0, np.cumsum(u[:-1])), 1.0, 2.0, 0.2, 1.5)
    data = pd.DataFrame({"t": t, "u": u, **dict(zip(evaluator_of(model).outputs, absorbances))})
    fit = oed.fit(model, data, logged=["u"])
    np.testing.assert_allclose(fit.parameters.iloc[:, 0], bands.ravel(), rtol=1e-5)


def test_a_prediction_derives_no_sensitivity_equations(derived):
    model = evaluator_of(spectra.declare(spectra.batch()))
    model.predict(RUNS, model.parameters.nominal)
    assert derived == [0]


def test_values_come_in_parts_and_share_trajectories_with_the_statuses_of_the_sensitivities(monkeypatch):
    model = evaluator_of(spectra.declare(spectra.batch(kind="variables")))
    random = np.random.default_rng(0)
    order = random.permutation(100 * len(RUNS))
    runs = pd.concat([RUNS] * 100).iloc[order]
    thetas = np.repeat(model.parameters.nominal * random.uniform(0.5, 2, (100, 15)), len(RUNS), axis=0)[order]
    lane_counts = []
    integrate = Horizon.integrate

    def counted(self, states, *arguments):
        lane_counts.append(len(states))
        return integrate(self, states, *arguments)

    monkeypatch.setattr(Horizon, "integrate", counted)
    monkeypatch.setattr(solver, "_NUMBERS_PER_PART", 5000)
    values = model.predict(runs, thetas)
    assert sum(lane_counts) == 300 and max(lane_counts) < 100

    expected = [spectra.absorbances(t, u, theta) for (u, t), theta in zip(runs.to_numpy(), thetas)]
    np.testing.assert_allclose(values.outputs, expected, rtol=1e-7)
    exact = model.simulate(runs, thetas)
    assert set(values.status) == {Status.ALLOWED, Status.BREAKS_LIMIT}
    assert values.reasons.tolist() == exact.reasons.tolist()
