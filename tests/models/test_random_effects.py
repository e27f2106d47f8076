"""A model as a function of its runs' deviations, against closed forms; and the keys of `random_effects=`."""

import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.environ import units as u

import pyomo_oed as oed
from pyomo_oed import RandomEffect
from pyomo_oed.models.effects import Effect, Target
from pyomo_oed.models.evaluator import deviating, effects_of
from pyomo_oed.models.model import evaluator_of

BOTH = RandomEffect(0.1, 0.05)


def batch():
    """c' = -k catalyst T c, from c(0) = 2."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 4))
    m.T = pyo.Var(initialize=1.0, bounds=(0.5, 1.5))
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.catalyst = pyo.Param(initialize=0.8, mutable=True)
    m.c = pyo.Var(m.t)
    m.dc = dae.DerivativeVar(m.c)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * m.catalyst * m.T * m.c[t])
    m.c[0].fix(2.0)
    return m


def declare(m, random_effects, **options):
    roles = {"inputs": ["T", "t"], "parameters": [m.k], "outputs": [m.c], "noise": 0.02} | options
    return oed.ProcessModel(m, random_effects=random_effects, **roles)


def effects_in(model):
    return effects_of(evaluator_of(model), model.outputs)


def with_slopes(closed_form, theta, deviations):
    """Return the outputs, and their derivatives in the parameters and the deviations by complex steps."""
    arguments = np.hstack([np.broadcast_to(theta, (len(deviations), np.shape(theta)[-1])), deviations])
    slopes = [closed_form(*(arguments + 1e-30j * step).T).imag / 1e-30 for step in np.eye(arguments.shape[1])]
    return closed_form(*arguments.T), np.column_stack(slopes)


def deviated(value, absolute, relative):
    return value * np.exp(relative) + absolute


def assert_matches(model, table, closed_form, effects=None, spread=0.05, rtol=2e-6):
    evaluator = evaluator_of(model).for_made_runs()
    effects = effects or effects_in(model)
    deviations = spread * np.random.default_rng(0).standard_normal((len(table), len(effects)))
    theta = evaluator.parameters.nominal
    runs = deviating(evaluator, effects, model.outputs)
    result = runs.simulate(table, theta, deviations)
    outputs, jacobians = with_slopes(closed_form, theta, deviations)
    np.testing.assert_allclose(result.outputs[:, 0], outputs, rtol=rtol)
    np.testing.assert_allclose(result.jacobians[:, 0], jacobians, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(runs.predict(table, theta, deviations).outputs[:, 0], outputs, rtol=rtol)


RUNS = pd.DataFrame({"T": [0.5, 1.0, 1.5, 1.5], "t": [1.0, 2.0, 3.0, 0.5]})


@pytest.mark.parametrize("method", ["kkt", "finite_difference"])
def test_all_kinds_of_effect_on_an_integrated_model(method):
    keys = ["c", "T", "k", "catalyst", "t", "c[0]"]
    model = declare(batch(), dict.fromkeys(keys, BOTH), sensitivities=method, relative=True)
    assert [effect.name for effect in effects_in(model)[::2]] == [*keys[1:], "c"]

    def closed_form(k, *b):
        stated = [RUNS["T"].to_numpy(), k, 0.8, RUNS["t"].to_numpy(), 2.0]
        T, k, catalyst, t, start = (deviated(value, *b[2 * i : 2 * i + 2]) for i, value in enumerate(stated))
        return deviated(start * np.exp(-k * catalyst * T * t), *b[-2:])

    assert_matches(model, RUNS, closed_form)


@pytest.mark.parametrize("jacobian", [None, lambda x, p: [-2 * x["T"] * x["t"] * np.exp(-p["k"] * x["T"] * x["t"])]])
def test_all_kinds_of_effect_on_a_function(jacobian):
    model = oed.FunctionModel(
        lambda x, p: 2 * np.exp(-p["k"] * x["T"] * x["t"]),
        inputs=["T", "t"],
        parameters={"k": 0.5},
        jacobian=jacobian,
        random_effects=dict.fromkeys(["T", "k", "y"], BOTH),
    )

    def closed_form(k, *b):
        rate = deviated(RUNS["T"].to_numpy(), *b[:2]) * deviated(k, *b[2:4])
        return deviated(2 * np.exp(-rate * RUNS["t"].to_numpy()), *b[4:])

    assert_matches(model, RUNS, closed_form, rtol=1e-8)


def tank():
    """1 - c = k catalyst tau c², with units."""
    m = pyo.ConcreteModel()
    m.tau = pyo.Var(initialize=1.0, bounds=(1, 5), units=u.min)
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.catalyst = pyo.Var(initialize=0.8)
    m.catalyst.fix()
    m.c = pyo.Var(initialize=0.5, bounds=(0, 1))
    m.balance = pyo.Constraint(expr=1 - m.c == m.k * m.catalyst * m.tau * m.c**2)
    return m


def test_steady_state_with_a_declared_and_a_further_effect():
    m = tank()
    table = pd.DataFrame({"tau": [1.0, 3.0, 5.0]})
    further = Effect("tau", Target.INPUT, False, 0.1)

    def closed_form(k, on_catalyst, on_tau):
        rate = k * 0.8 * np.exp(on_catalyst) * (table["tau"].to_numpy() + on_tau)
        return (np.sqrt(1 + 4 * rate) - 1) / (2 * rate)

    declared = {"catalyst": RandomEffect(relative=0.1), "tau": RandomEffect(6 * u.s)}
    model = declare(m, declared, inputs=[m.tau])
    assert effects_in(model)[1].size == pytest.approx(0.1)
    assert_matches(pickle.loads(pickle.dumps(model)), table, closed_form, rtol=1e-9)
    model = declare(m, {"catalyst": declared["catalyst"]}, inputs=[m.tau])
    assert_matches(model, table, closed_form, [*effects_in(model), further], rtol=1e-7)
    model = declare(m, None, inputs=[m.tau])
    assert_matches(model, table, lambda k, on_tau: closed_form(k, 0, on_tau), [further], rtol=1e-7)


def test_time_at_and_beyond_the_ends_of_the_horizon():
    model = declare(batch(), {"t": RandomEffect(0.1)})
    runs = deviating(evaluator_of(model), effects_in(model), ["c"])
    table = pd.DataFrame({"T": 1.0, "t": [0.0, 4.0, 0.0, 4.0, 0.0]})
    result = runs.simulate(table, np.array([0.5]), np.array([[0.0], [0.0], [-0.1], [0.1], [-9.0]]))
    c = 2 * np.exp(-0.4 * np.array([0, 4, 0.1, 3.9]))
    np.testing.assert_allclose(result.outputs[:4, 0], [*c[:2], *(2 * c[:2] - c[2:])], rtol=1e-6)
    np.testing.assert_allclose(result.jacobians[:4, 0, 1], -0.4 * c, rtol=1e-6)
    assert "more than the length of the horizon" in result.reasons[4]


def test_input_at_the_edge_of_a_functions_domain():
    def function(x, p):
        return p["a"] * math.exp(math.sqrt(x["x"]) ** 2) + (math.sqrt(x["x"]) if x["root"] else 0)

    model = oed.FunctionModel(function, inputs=["x", "root"], parameters={"a": 3.0}, random_effects={"x": BOTH})
    runs = deviating(evaluator_of(model), effects_in(model)[:1], ["y"])
    table = pd.DataFrame({"x": [0.0, 1e-6, 0.0], "root": [False, True, True]})
    result = runs.simulate(table, np.array([3.0]), np.zeros((3, 1)))
    np.testing.assert_allclose(result.jacobians[:2, 0, 1], [3, 503], rtol=1e-6)
    assert "differences in x do not settle" in result.reasons[2]


def test_held_parameter_keeps_its_effect():
    model = declare(batch(), {"k": RandomEffect(0.1)})
    runs = deviating(evaluator_of(model).holding(np.array([True])), effects_in(model), ["c"])
    result = runs.simulate(RUNS[1:2], np.array([0.5]), np.zeros((1, 1)))
    np.testing.assert_allclose(result.jacobians[0, 0], [0, -3.2 * np.exp(-0.8)], rtol=1e-6)
