"""A parameter set for each row gives what one call for each set does, for every kind of model."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from small_models import ignition
from small_odes import decay, declare, one_state
from tank import stirred_tank, unreacted

import pyomo_oed as oed
from pyomo_oed.dynamic.solver import DynamicSolver
from pyomo_oed.models import parameter_sets
from pyomo_oed.models.evaluator import evaluate, predict_checked
from pyomo_oed.models.model import evaluator_of
from pyomo_oed.models.parameter_sets import predict_sets
from pyomo_oed.models.sensed import Sensed
from pyomo_oed.steady.solver import SteadySolver

TANK_RUNS = {"T": [300.0, 330, 360], "tau": [5.0, 5, 20]}
ODE_RUNS = {"u": [1.0, 1, 2], "t": [2.0, 5, 5]}


def discretised():
    m = one_state(decay)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=10)
    return declare(m)


def with_choice():
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.c = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.order = Disjunct([1, 2])
    for order, disjunct in m.order.items():
        disjunct.balance = pyo.Constraint(expr=1 - m.c == m.k * m.c**order)
    m.choice = Disjunction(expr=list(m.order.values()))
    return oed.ProcessModel(m, inputs={"first": m.order[1].indicator_var}, parameters=[m.k], outputs=[m.c])


def with_jump():
    """The exact sensitivities miss its jump, so the runs beyond that get differences."""
    return declare(one_state(lambda m, t: -m.k * m.u * (2 + (m.x[t] - 1.1) / abs(m.x[t] - 1.1)) / 4))


def formula():
    def response(x, p):
        return unreacted(x["T"], x["tau"], p["k"], p["E"])

    return oed.FunctionModel(response, inputs=["T", "tau"], parameters={"k": 0.05, "E": 6500.0}, relative=True)


KINDS = {
    "linear": (lambda: stirred_tank(relative=True), TANK_RUNS),
    "differences": (lambda: stirred_tank(sensitivities="finite_difference"), TANK_RUNS),
    "nonlinear": (lambda: ignition(0.1, rise=2.0), {"Da": [0.05, 0.1, 0.3]}),
    "integrated": (lambda: declare(one_state(decay)), ODE_RUNS),
    "jump": (with_jump, ODE_RUNS),
    "discretised": (discretised, ODE_RUNS),
    "choice": (with_choice, {"first": [1.0, 0, 1]}),
    "formula": (formula, TANK_RUNS),
}


def draws(model, count, spread=0.3):
    nominal = model.parameters.nominal
    return nominal * np.exp(spread * np.random.default_rng(0).normal(size=(count, len(nominal))))


@pytest.mark.parametrize("kind", KINDS)
def test_rows_in_any_order_get_their_own_parameters(kind):
    build, runs = KINDS[kind]
    model = evaluator_of(build())
    table = pd.DataFrame(runs)
    thetas = draws(model, 3)
    alone = [evaluate(model, table, theta) for theta in thetas]
    sets, rows = np.divmod(np.random.default_rng(1).permutation(9), 3)
    outputs = np.array([result.outputs for result in alone])[sets, rows]
    jacobians = np.array([result.jacobians for result in alone])[sets, rows]

    together = evaluate(model, table.iloc[rows], thetas[sets])
    assert not together.status.any()
    np.testing.assert_allclose(together.outputs, outputs, rtol=1e-10)
    np.testing.assert_allclose(together.jacobians, jacobians, rtol=1e-9)
    np.testing.assert_allclose(model.predict(table.iloc[rows], thetas[sets]).outputs, outputs, rtol=1e-6)
    predictor = model.predictor(table.iloc[rows], thetas[sets])
    moved = predictor.respond(np.arange(9), np.tile(thetas[0], (9, 1)))
    np.testing.assert_allclose(moved, alone[0].outputs[rows], rtol=1e-6)


def test_many_sets_come_in_batches_of_bounded_size(monkeypatch):
    model = evaluator_of(stirred_tank())
    table = pd.DataFrame(TANK_RUNS)
    thetas = draws(model, 1000)
    sizes = []
    values = SteadySolver.values
    monkeypatch.setattr(SteadySolver, "values", lambda *given: sizes.append(len(given[1])) or values(*given))
    monkeypatch.setattr(parameter_sets, "MAX_ROWS", 1200)
    predicted = predict_sets(model, table, thetas)
    assert sizes == [1200, 1200, 600]
    expected = unreacted(table["T"].to_numpy(), table["tau"].to_numpy(), thetas[:, :1], thetas[:, 1:])
    np.testing.assert_allclose(predicted.outputs[:, :, 0], expected, rtol=1e-12)
    assert list(predicted.names) == ["c"] and not predicted.status.any()


@pytest.mark.parametrize("made", [False, True])
def test_each_set_has_its_own_statuses_and_reasons(made):
    model = evaluator_of(stirred_tank())
    model = model.for_made_runs() if made else model
    table = pd.DataFrame({"T": 320.0, "tau": [1.0, 4.0, 30.0]})
    # The second set puts the root beyond its bound or its pole, and the third makes the equation singular.
    thetas = np.array([[0.05, 6500], [-0.1, 6500], [-0.25, 6500], [0.1, 6000]])
    together = predict_sets(model, table, thetas)
    alone = [predict_checked(model, table, theta) for theta in thetas]
    assert together.status.any(axis=1).tolist() == [False, True, True, False]
    assert together.status.tolist() == [result.status.tolist() for result in alone]
    assert together.reasons.tolist() == [result.reasons.tolist() for result in alone]
    np.testing.assert_allclose(together.outputs, [result.outputs for result in alone], rtol=1e-12)


def test_a_broken_limit_ends_a_run_only_in_its_own_set():
    model = Sensed(evaluator_of(ignition(0.1, rise=2.0, most=0.5)), "Da", None)
    table = pd.DataFrame({"Da": [0.1, 0.2, 0.1, 0.2]})
    result = model.simulate(table, np.array([[10.0, 2.0], [10.0, 2.0], [1.0, 2.0], [1.0, 2.0]]))
    assert (result.status != 0).tolist() == [True, True, False, False]


def test_predictions_compute_no_sensitivities(monkeypatch):
    models = [(stirred_tank(), TANK_RUNS), (declare(one_state(decay)), ODE_RUNS)]
    monkeypatch.delattr(SteadySolver, "exact")
    monkeypatch.delattr(DynamicSolver, "exact")
    for model, runs in models:
        assert np.isfinite(model.predict(pd.DataFrame(runs).iloc[0].to_dict())).all()
        assert len(model.simulate(runs)) == 3
