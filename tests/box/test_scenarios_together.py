"""A Box solves all its scenarios in one batch, and finds their own optima side by side."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pyomo.dae as dae
import pyomo.environ as pyo
import pytest

import pyomo_oed as oed
from pyomo_oed.candidates.box import separate_optima
from pyomo_oed.candidates.box.derivatives import RunDerivatives
from pyomo_oed.candidates.box.space import BoxSpace
from pyomo_oed.criteria.base import bind
from pyomo_oed.criteria.estimation import Estimation
from pyomo_oed.criteria.over_scenarios import mean_over
from pyomo_oed.criteria.stacked_formulas import stack_of
from pyomo_oed.design.options import Options
from pyomo_oed.models.model import evaluator_of
from tests.support.tank import stirred_tank

CONSTANTS = np.array([0.5, 1.0, 3.0])


def michaelis_menten(x, p):
    return p["V"] * x["s"] / (p["K"] + x["s"])


def root_determinants(low, high):
    """Return √det M for V = 1, in each scenario, of equal weights at two concentrations."""
    return low * high * (high - low) / (2 * (CONSTANTS + low) ** 2 * (CONSTANTS + high) ** 2)


def own_optima(function, space, **arguments):
    """Return the optima that the Box finds side by side."""
    model = oed.FunctionModel(function, inputs=[*space.ranges, *space.levels], parameters={"V": 1.0, "K": 1.0})
    problem = oed.DesignProblem(model, space, workers=1, **arguments)
    box = problem._experiments.space(np.column_stack([np.ones(4), [1.0, *CONSTANTS]]))
    leaves = [
        bind(oed.DOptimal(), Estimation(["V", "K"], box.root(number), 1e-8, np.zeros((0, 2)), scenario=number))
        for number in (1, 2, 3)
    ]
    stack = stack_of(leaves)
    return box.separate_optima(stack, mean_over(leaves, np.full(3, 1 / 3), stack), Options(efficiency=1 - 1e-7))


def optimal_root_determinants(highest):
    """The optimum has half its weight at the `highest` concentration s, and half at Ks/(2K + s)."""
    return root_determinants(CONSTANTS * highest / (2 * CONSTANTS + highest), highest)


@pytest.mark.parametrize(
    ("function", "space", "arguments"),
    [
        (michaelis_menten, oed.Box({"s": (0, 20)}), {}),
        (michaelis_menten, oed.Box({"s": (0, 30)}), {"where": lambda runs: runs["s"] <= 20}),
        (michaelis_menten, oed.Box({"s": (0, 30)}, constraints=lambda runs: runs["s"] <= 20), {}),
        (lambda x, p: x["e"] * michaelis_menten(x, p), oed.Box({"s": (0, 20)}, levels={"e": [0.5, 1.0]}), {}),
    ],
    ids=["free", "where", "constraints", "levels"],
)
def test_each_scenario_gets_its_closed_form(function, space, arguments):
    with patch.object(separate_optima, "_GROUP_SIZE", 2):
        optima = own_optima(function, space, **arguments)
    expected = -2 * np.log(optimal_root_determinants(20.0))
    assert optima.is_solved.all()
    np.testing.assert_allclose(optima.values, expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(optima.bounds, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("rounds", "designs_by_the_engine"), [(5, 1), (0, 4)])
def test_only_a_scenario_whose_gap_stays_open_goes_to_the_engine(rounds, designs_by_the_engine):
    model = oed.FunctionModel(michaelis_menten, inputs=["s"], parameters={"V": 1.0, "K": 1.0})
    problem = oed.DesignProblem(model, oed.Box({"s": (0, 20)}), scenarios=pd.DataFrame({"K": CONSTANTS}), workers=1)
    with (
        patch.object(separate_optima, "_MOST_ROUNDS", rounds),
        patch.object(BoxSpace, "approximate", autospec=True, side_effect=BoxSpace.approximate) as engine,
    ):
        result = problem.evaluate(pd.DataFrame({"s": [1.0, 10.0]}), robust="average")
    expected = root_determinants(1.0, 10.0) / optimal_root_determinants(20.0)
    np.testing.assert_allclose(result.scenario_efficiency, expected, rtol=1e-6)
    assert engine.call_count == designs_by_the_engine


def test_an_ascent_into_a_gap_of_another_scenario_confirms_nothing():
    """No sample falls into the gap, and it is there only for K = 3. But it holds the best point for K = 1."""

    def with_gap(x, p):
        return np.nan if p["K"] > 2 and abs(x["s"] - 20 / 22) < 1e-3 else michaelis_menten(x, p)

    assert not own_optima(with_gap, oed.Box({"s": (0, 20)})).is_solved[1]


def batch_reactor():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 20))
    m.T, m.tau = pyo.Var(initialize=320), pyo.Var(initialize=10)
    m.k, m.E = pyo.Var(initialize=0.05), pyo.Var(initialize=6500)
    m.c = pyo.Var(m.t)
    m.rate = dae.DerivativeVar(m.c)
    m.start = pyo.Constraint(expr=m.c[0] == m.tau * m.k)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == -m.k * pyo.exp(m.E * (1 / 320 - 1 / m.T)) * m.c[t])
    return oed.ProcessModel(m, inputs=[m.T, m.tau], parameters=[m.k, m.E], outputs=[m.c[20]], relative=True)


@pytest.mark.parametrize("declare", [lambda: stirred_tank(relative=True), batch_reactor], ids=["steady", "dynamic"])
def test_a_tracker_takes_parameters_for_each_run(declare):
    evaluator = evaluator_of(declare())
    runs = pd.DataFrame({"T": [310.0, 330.0, 330.0], "tau": [3.0, 8.0, 8.0]})
    thetas = np.array([[0.05, 6500], [0.08, 5000], [0.05, 6500]])

    def track(table, theta):
        tracked = evaluator.tracker()(table, theta, True)
        return tracked.rows, tracked.outputs, tracked.vjp(tracked.rows, tracked.outputs)

    one_at_a_time = zip(*(track(runs.iloc[[number]], theta) for number, theta in enumerate(thetas)))
    for together, expected in zip(track(runs, thetas), one_at_a_time):
        np.testing.assert_allclose(together, np.concatenate(expected), rtol=1e-4)


def test_the_adjoint_of_all_scenarios_agrees_with_differences():
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(4), initialize=0.5)
    m.a, m.b, m.y = pyo.Var(initialize=1.0), pyo.Var(initialize=2.0), pyo.Var(initialize=1.0, bounds=(None, 3))
    m.law = pyo.Constraint(expr=m.y * (1 + m.b * m.u[0]) == m.a * pyo.exp(m.u[1] * m.u[2]) + m.b * m.u[3])
    model = oed.ProcessModel(m, inputs=[m.u], parameters=[m.a, m.b], outputs=[m.y])
    box = oed.Box({f"u[{i}]": (0, 1) for i in range(4)})
    problem = oed.DesignProblem(model, box, workers=1)
    differentiable = problem._experiments.space(np.array([[1, 2], [1.5, 1], [0.5, 3]]))._whole.model.differentiable()
    assert differentiable.exact_axes
    random = np.random.default_rng(0)
    points = random.uniform(0.2, 0.8, (5, 4))
    roots = random.normal(size=(5, 3, 2, 2))
    own_scenarios = np.array([2, 1, 1, 2, 1])
    limits = np.array([0, 2])

    def functions(at):
        values = differentiable.values(at)
        by_scenario = np.sum((values.rows @ roots) ** 2, axis=(2, 3))
        return np.column_stack([by_scenario.sum(axis=1), by_scenario[range(5), own_scenarios], values.slack[:, limits]])

    expected = np.dstack([(functions(points + step) - functions(points - step)) / 2e-5 for step in 1e-5 * np.eye(4)])
    derivatives = RunDerivatives(differentiable, points)
    of_own = RunDerivatives(differentiable, points, own_scenarios=own_scenarios)
    np.testing.assert_allclose(derivatives.gradient(roots), expected[:, 0], rtol=1e-5)
    np.testing.assert_allclose(of_own.gradient(roots[range(5), own_scenarios, None]), expected[:, 1], rtol=1e-5)
    np.testing.assert_allclose(derivatives.constraints(limits).normals, expected[:, 2:], rtol=1e-5)
