"""Parameters that enter only the outputs of a square system."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import spectra

import pyomo_oed as oed
from pyomo_oed.models.model import evaluator_of
from pyomo_oed.sensitivities.evaluation import Status
from pyomo_oed.steady.newton import Newton

GAINS = np.linspace(1, 2, 20)
RUNS = pd.DataFrame({"tau": [1.0, 4.0, 9.0]})


def sensed_tank(with_rate=True):
    """Second order in a stirred tank, read by many sensors. The rate constant stands amid their gains."""
    m = pyo.ConcreteModel()
    m.tau = pyo.Param(initialize=2, mutable=True)
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.gain = pyo.Param(range(len(GAINS)), initialize=dict(enumerate(GAINS)), mutable=True)
    m.c = pyo.Var(initialize=0.5, bounds=(0, 1))
    m.balance = pyo.Constraint(expr=1 - m.c == m.k * m.tau * m.c**2)
    m.signal = pyo.Expression(range(len(GAINS)), rule=lambda m, i: m.gain[i] ** 2 * m.c)
    gains = list(m.gain.values())
    parameters = [*gains[:5], m.k, *gains[5:]] if with_rate else gains
    return evaluator_of(oed.ProcessModel(m, inputs=[m.tau], parameters=parameters, outputs=[m.signal], noise=0.1))


def closed_form(tau, k=0.5, gains=GAINS):
    c = (np.sqrt(1 + 4 * k * tau) - 1) / (2 * k * tau)
    dc_dk = -tau * c**2 / (1 + 2 * k * tau * c)
    return np.insert(np.diag(2 * gains * c), 5, gains**2 * dc_dk, axis=1)


def test_they_share_one_back_solve(monkeypatch):
    model = sensed_tank()
    widths = []
    back_solve = Newton.back_solve

    def counted(self, z, p, right_sides):
        widths.append(right_sides.shape[2])
        return back_solve(self, z, p, right_sides)

    monkeypatch.setattr(Newton, "back_solve", counted)
    jacobians = model.simulate(RUNS, model.parameters.nominal).jacobians
    np.testing.assert_allclose(jacobians, [closed_form(tau) for tau in RUNS.tau], rtol=1e-11)
    assert max(widths, default=0) < 5


def test_a_fit_continues_its_roots_in_the_other_parameters():
    model = sensed_tank()
    simulate = model.continuation(RUNS, searches_first=False)
    for factor in (1.0, 1.1, 0.8):
        jacobians = simulate(factor * model.parameters.nominal).jacobians
        expected = [closed_form(tau, 0.5 * factor, GAINS * factor) for tau in RUNS.tau]
        np.testing.assert_allclose(jacobians, expected, rtol=1e-7)


@pytest.mark.parametrize("with_rate", [True, False])
def test_the_tracker_differentiates_their_sensitivities(with_rate):
    model = sensed_tank(with_rate)
    tracked = model.tracker()(RUNS, model.parameters.nominal, anew=True)
    weights = np.random.default_rng(0).normal(size=tracked.rows.shape)

    def rows(shift):
        jacobians = np.array([closed_form(tau + shift) for tau in RUNS.tau]) / 0.1
        return jacobians if with_rate else np.delete(jacobians, 5, axis=2)

    np.testing.assert_allclose(tracked.rows, rows(0), rtol=1e-9)
    expected = np.sum(weights * (rows(1e-5) - rows(-1e-5)), axis=(1, 2)) / 2e-5
    np.testing.assert_allclose(tracked.vjp(weights, np.zeros(tracked.outputs.shape))[:, 0], expected, rtol=1e-6)


def test_a_discretised_spectrum_agrees_with_the_closed_form():
    m = spectra.batch()
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=20, ncp=5)
    model = spectra.declare(m)
    expected = spectra.jacobian(2.0, 0.5, evaluator_of(model).parameters.nominal)
    np.testing.assert_allclose(model.jacobian({"u": 0.5, "t": 2.0}), expected, rtol=1e-6)


def test_singular_equations_leave_their_sensitivities_undefined():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1, mutable=True)
    m.gain = pyo.Param([0, 1], initialize=2, mutable=True)
    m.z = pyo.Var(initialize=1)
    m.balance = pyo.Constraint(expr=m.u * m.z == m.u)
    m.signal = pyo.Expression([0, 1], rule=lambda m, i: m.gain[i] * m.z)
    model = evaluator_of(oed.ProcessModel(m, inputs=[m.u], parameters=[m.gain], outputs=[m.signal], noise=0.1))
    result = model.simulate(pd.DataFrame({"u": [1.0, 0.0]}), model.parameters.nominal)
    result.exclude_undefined()
    assert result.status.tolist() == [Status.ALLOWED, Status.UNSOLVED]

    derivatives = model.solver._derivatives
    assert np.isnan(derivatives.of_outputs(np.ones((1, 1)), np.ones((1, 3)), np.full((1, 1, 1), np.nan))).all()
