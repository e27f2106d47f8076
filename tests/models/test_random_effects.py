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
from pyomo_oed.models.logs import Log, Logged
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
    with pytest.raises(oed.InputError, match="lies outside t"):
        model.information({"t": 4.1})


def test_input_at_the_edge_of_a_functions_domain():
    def function(x, p):
        return p["a"] * math.exp(math.sqrt(x["x"]) ** 2) + (math.sqrt(x["x"]) if x["root"] else 0)

    model = oed.FunctionModel(function, inputs=["x", "root"], parameters={"a": 3.0}, random_effects={"x": BOTH})
    runs = deviating(evaluator_of(model), effects_in(model)[:1], ["y"])
    table = pd.DataFrame({"x": [0.0, 1e-6, 0.0], "root": [False, True, True]})
    result = runs.simulate(table, np.array([3.0]), np.zeros((3, 1)))
    np.testing.assert_allclose(result.jacobians[:2, 0, 1], [3, 503], rtol=1e-6)
    assert "differences in x do not settle" in result.reasons[2]


def test_a_kink_takes_the_steeper_side_and_a_jump_is_refused():
    def function(x, p):
        return p["a"] * (np.interp(x["x"], [0, 1, 2, 3], [0, 1, 4, 4.5]) + (x["x"] > 2.5))

    model = oed.FunctionModel(function, inputs=["x"], parameters={"a": 1.0}, random_effects={"x": RandomEffect(0.1)})
    table = pd.DataFrame({"x": [1.0, 2.0, 2.0 + 1e-5, 2.5]})
    result = deviating(evaluator_of(model), effects_in(model)).simulate(table, np.ones(1), np.zeros((4, 1)))
    np.testing.assert_allclose(result.jacobians[:3, 0, 1], [3, 3, 0.5], rtol=1e-6)
    assert "differences in x do not settle" in result.reasons[3]


def test_held_parameter_keeps_its_effect():
    model = declare(batch(), {"k": RandomEffect(0.1)})
    runs = deviating(evaluator_of(model).holding(np.array([True])), effects_in(model), ["c"])
    result = runs.simulate(RUNS[1:2], np.array([0.5]), np.zeros((1, 1)))
    np.testing.assert_allclose(result.jacobians[0, 0], [0, -3.2 * np.exp(-0.8)], rtol=1e-6)


def fed_tank(feed=None, discretised=False):
    """Two species that are fed, c' = share[s] feed(t) - k c. The feed is a Var that is not fixed, unless given."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=[0, 1, 2])
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.share = pyo.Param(["A", "B"], initialize={"A": 1.0, "B": 3.0}, mutable=True)
    m.feed = pyo.Var(m.t, initialize=1.0) if feed is None else pyo.Param(m.t, initialize=feed, mutable=True)
    m.c = pyo.Var(m.t, ["A", "B"])
    m.dc = dae.DerivativeVar(m.c, wrt=m.t)
    m.balance = pyo.Constraint(
        m.t, ["A", "B"], rule=lambda m, t, s: m.dc[t, s] == m.share[s] * m.feed[t] - m.k * m.c[t, s]
    )
    m.c[0, :].fix(0.0)
    if discretised:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2, ncp=5)
    return m


def content(k, first_feed, second_feed):
    """Return c[A] at t = 2."""
    return (1 - np.exp(-k)) / k * (first_feed * np.exp(-k) + second_feed)


def fed_content(k, absolute, relative):
    return content(k, deviated(1.0, absolute, relative), deviated(2.0, absolute, relative))


def test_a_profile_deviates_as_one_and_a_step_by_itself():
    m = fed_tank()
    roles = {"inputs": {"F": oed.Profile(m.feed, [0, 1])}, "outputs": [m.c[2, "A"]]}
    model = declare(m, pyo.ComponentMap([(m.feed, BOTH), (m.feed[1], RandomEffect(0.2))]), **roles)
    assert [effect.moved for effect in effects_in(model)] == [("F[0]", "F[1]")] * 2 + [("F[1]",)]
    table = pd.DataFrame({"F[0]": [1.0], "F[1]": [2.0]})
    assert_matches(model, table, lambda k, a, r, step: fed_content(k, a, r) + content(k, 0, step))


@pytest.mark.parametrize(("feed", "second"), [({0: 1, 1: 2, 2: 2}, 2.0), (lambda m, t: 1.0, 1.0)])
def test_a_constant_over_time_deviates_as_one(feed, second):
    m = fed_tank(feed)
    model = declare(m, {"feed": BOTH}, inputs=[], outputs=[m.c[2, "A"]])
    assert_matches(
        model, pd.DataFrame(index=range(2)), lambda k, *b: content(k, deviated(1.0, *b), deviated(second, *b))
    )


def test_a_logged_input_deviates():
    m = fed_tank()
    model = declare(m, {"F": BOTH}, inputs={"F": m.feed, "t": m.t}, outputs=[m.c[:, "A"]])
    cell = Logged(Log({"F": ["F"]}, np.array([0.0, 1.0]), np.array([[1.0], [2.0]]), False), 1, 0)
    table = pd.DataFrame({"F": [cell, cell], "t": 2.0})
    assert_matches(model, table, fed_content)
    mistimed = deviating(evaluator_of(model), [Effect("t", Target.INPUT, False, 0.1)])
    with pytest.raises(oed.InputError, match="error in t cannot be combined with the log of F"):
        mistimed.predict(table, np.array([0.5]), np.zeros((2, 1)))


def test_a_continuation_follows_runs_that_part():
    m = fed_tank(discretised=True)
    model = declare(m, {"F": RandomEffect(0.1)}, inputs={"F": m.feed, "t": m.t}, outputs=[m.c[:, "A"]])
    table = pd.DataFrame({"F": 1.0, "t": [1.0, 2.0, 1.0, 2.0]})
    solve = deviating(evaluator_of(model), effects_in(model)).continuation(table, searches_first=True)
    for shifts in ([0, 0, 0, 0], [0.1, 0.1, -0.2, -0.2], [-0.3, -0.3, 0.1, 0.1]):
        result = solve(np.array([0.5]), np.array(shifts, float)[:, None])
        gains = 2 * (1 - np.exp(-0.5 * table["t"]))
        np.testing.assert_allclose(result.outputs[:, 0], (1 + np.array(shifts)) * gains, rtol=1e-7)
        np.testing.assert_allclose(result.jacobians[:, 0, 1], gains, rtol=1e-7)


@pytest.mark.parametrize("sample_times", [[0, 1, 2], None])
def test_times_share_a_deviation_and_species_get_one_each(sample_times):
    m = fed_tank(1.0)
    declared = {"c": RandomEffect(0.1), "c[B]": RandomEffect(0.2, per="day"), "share": RandomEffect(relative=0.3)}
    model = declare(m, declared, inputs=[], sample_times=sample_times)
    assert [(effect.name, effect.size, effect.per, effect.members) for effect in effects_in(model)] == [
        ("share[A]", 0.3, "run", ()),
        ("share[B]", 0.3, "run", ()),
        ("c[A]", 0.1, "run", ("c[0,A]", "c[1,A]", "c[2,A]")),
        ("c[B]", 0.2, "day", ("c[0,B]", "c[1,B]", "c[2,B]")),
    ]
    assert [m.share["A"].value, m.c[0, "A"].fixed, len(m.t)] == [1.0, True, 3]


def test_a_component_whose_members_have_several_roles():
    m = fed_tank(1.0)
    model = declare(m, {"share": RandomEffect(0.1)}, inputs=[], parameters=[m.share["A"]], sample_times=2)
    assert [effect.target for effect in effects_in(model)] == [Target.PARAMETER, Target.CONSTANT]


def test_an_experiment_takes_effects_on_its_immutable_params():
    class Experiment:
        def get_labeled_model(self):
            m = pyo.ConcreteModel()
            m.k = pyo.Var(initialize=3.0)
            m.gain = pyo.Param(initialize=2.0)
            m.y = pyo.Expression(expr=m.gain * m.k)
            return m

    roles = {"inputs": [], "parameters": ["k"], "outputs": ["y"], "noise": 4.0}
    model = oed.ProcessModel.from_experiment(Experiment(), random_effects={"gain": RandomEffect(1.0)}, **roles)
    assert model.information().loc["k", "k"] == pytest.approx(2**2 / (4**2 + 3**2))


def with_extras():
    m = batch()
    m.zero = pyo.Param(initialize=0.0, mutable=True)
    m.unused = pyo.Param(initialize=1.0, mutable=True)
    m.frozen = pyo.Param(initialize=1.0)
    m.stages = pyo.Param(initialize=2, within=pyo.PositiveIntegers, mutable=True)
    m.wave = pyo.Param(m.t, initialize=lambda m, t: 1 + t * (4 - t), mutable=True)
    m.rate = pyo.Expression(expr=m.k * m.T)
    return m


@pytest.mark.parametrize(
    ("key", "effect", "options", "message"),
    [
        ("catalist", BOTH, {}, "does not have. Did you mean 'catalyst'"),
        ("c[", BOTH, {}, "does not have"),
        ("T", BOTH, {"outputs": ["c", "T"]}, "both the input T and the output T"),
        ("c[0]", BOTH, {"inputs": ["T"], "sample_times": [0, 1]}, r"both the output c\[0\] and the constant c\[0\]"),
        ("t", BOTH, {"inputs": ["T"], "sample_times": [1]}, "make the ContinuousSet an input"),
        ("zero", BOTH, {}, "zero is zero"),
        ("unused", BOTH, {}, "random effect on unused.* never reaches"),
        ("frozen", BOTH, {}, "immutable Param"),
        ("stages", BOTH, {}, "whole values"),
        ("wave", BOTH, {}, "follows a rule of t"),
        ("rate", BOTH, {}, "which the model computes"),
        ("balance", BOTH, {}, "which is a Constraint"),
        ("k", RandomEffect(math.inf), {}, "Leave it out of parameters="),
        ("k", RandomEffect(1 * u.K), {}, "given in K"),
        ("k", 0.1, {}, "absolute or relative"),
    ],
)
def test_refused_keys(key, effect, options, message):
    with pytest.raises(oed.OEDError, match=message):
        declare(with_extras(), {key: effect}, **options)


def test_a_component_that_is_both_set_and_measured_needs_names():
    m = batch()
    roles = {"inputs": [m.T, m.t], "outputs": {"c": m.c, "T_read": m.T}}
    with pytest.raises(oed.ModelError, match="both the input T and the output T_read"):
        declare(m, pyo.ComponentMap([(m.T, BOTH)]), **roles)
    model = declare(m, {"T": RandomEffect(1.0), "T_read": RandomEffect(2.0)}, **roles)
    assert [effect.target for effect in effects_in(model)] == [Target.INPUT, Target.OUTPUT]


def test_the_time_of_a_discretised_model_cannot_deviate():
    m = fed_tank(discretised=True)
    with pytest.raises(oed.ModelError, match="only at the points of the discretised set t"):
        declare(m, {"t": BOTH}, inputs={"F": m.feed, "t": m.t})


@pytest.mark.parametrize(("key", "message"), [("z", "does not have"), ("solvent", "'water', which are no numbers")])
def test_refused_keys_of_a_function(key, message):
    model = oed.FunctionModel(lambda x, p: p["k"], inputs=["solvent"], parameters={"k": 1}, random_effects={key: BOTH})
    with pytest.raises(oed.OEDError, match=message):
        model.information({"solvent": "water"})


@pytest.mark.parametrize(
    "arguments", [(), (-1,), (math.nan,), ("1",), (0, math.inf), (math.inf, 0.1), (1, 0, ""), (1, 0, "runs")]
)
def test_refused_sizes(arguments):
    with pytest.raises(oed.InputError):
        RandomEffect(*arguments)
