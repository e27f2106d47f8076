"""The scenarios' own optima on a table, found side by side, against the engine and closed forms."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import pyomo_oed as oed
from pyomo_oed.candidates import table
from pyomo_oed.criteria.over_scenarios import maximum_over, mean_over
from pyomo_oed.criteria.stacked_formulas import stack_of
from pyomo_oed.design.approximate import newton, stacked_newton
from pyomo_oed.design.engine import approximate_design
from pyomo_oed.design.limits import Limits
from pyomo_oed.design.options import Options
from pyomo_oed.sweep.table import Table
from tests.support.scenario_rows import leaves_of, random_rows

BUDGET = oed.Budget("cost", mean=0.3)
RATES = np.array([0.25, 0.5, 1.0, 2.0, 4.0])


@pytest.mark.parametrize(
    ("criterion", "points", "earlier", "options"),
    [
        (oed.DOptimal(), 300, 0, Options()),
        (oed.DOptimal(of=["p1"]), 12, 1, Options(max_weight=0.3)),
        (oed.AOptimal(), 100, 1, Options(budgets=(BUDGET,))),
        (oed.AOptimal(), 100, 0, Options(budgets=(BUDGET,), max_weight=0.15)),
        (oed.COptimal([1, 2, 0]), 50, 0, Options()),
        (oed.EOptimal(), 12, 0, Options()),
    ],
    ids=["D", "Ds with a cap", "A with a budget", "A with both", "c", "E"],
)
def test_the_optima_and_their_bounds_enclose_those_of_the_engine(criterion, points, earlier, options):
    rows = random_rows(points, points, 3, 1, 3)
    costs = np.linspace(0, 1, points)[None][: len(options.budgets)]
    leaves = leaves_of(criterion, rows, earlier)
    stack = stack_of(leaves)
    options = replace(options, efficiency=1 - 1e-8)
    candidates = table.ListedSet(Table.of_arrays(rows), costs, options)
    optima = candidates.separate_optima(stack, mean_over(leaves, np.full(3, 1 / 3), stack))
    assert optima.is_solved.all()
    for leaf, value, bound in zip(leaves, optima.values, optima.bounds):
        design = approximate_design(candidates, leaf, options)
        assert bound <= design.value
        assert design.proof.bound <= value
        assert value - bound <= 1.001 * options.allowed_gap(leaf, design)


def decay_problem(**arguments):
    """Return a problem whose own optimum in each scenario is a single run at t = 1/k."""
    model = oed.FunctionModel(lambda x, p: np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"k": 1.0})
    grid = oed.Grid({"t": 2.0 ** np.arange(-4, 4, 0.25)})
    return oed.DesignProblem(model, grid, scenarios=pd.DataFrame({"k": RATES}), workers=1, **arguments)


def decay_efficiencies(design, best_times):
    def information(times):
        return (times * np.exp(-RATES[:, None] * times)) ** 2

    reached = information(design["t"].to_numpy()) @ design["weight"].to_numpy()
    return reached / information(best_times[:, None])[:, 0]


@pytest.mark.parametrize("criterion", ["D", "A", "E"])
def test_the_engine_solves_only_the_robust_design(criterion):
    problem = decay_problem(where=lambda runs: runs["t"] >= 0.5)
    solve = table.TableSpace.approximate
    with patch.object(table.TableSpace, "approximate", autospec=True, side_effect=solve) as engine:
        result = problem.solve(criterion, robust="worst")
    assert engine.call_count == 1
    expected = decay_efficiencies(result.design, np.maximum(1 / RATES, 0.5))
    np.testing.assert_allclose(result.scenario_efficiency, expected, rtol=1e-6)
    assert result.certified


@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [(stacked_newton, "_MOST_STEPS", 2), (table, "_NUMBERS_AT_ONCE", 0), (table, "_NUMBERS_AT_ONCE", 64)],
    ids=["unsolved", "too large", "in groups"],
)
def test_the_optima_are_found_whatever_the_stack_leaves_over(module, limit, value):
    with patch.object(module, limit, value), patch.object(table, "_SMALLEST_GROUP", 2):
        result = decay_problem().solve(robust="worst")
    np.testing.assert_allclose(result.scenario_efficiency, decay_efficiencies(result.design, 1 / RATES), rtol=1e-6)


def test_following_the_tangent_saves_newton_steps_at_a_kink():
    rows = random_rows(0, 20, 8, 1, 3)
    leaves = leaves_of(oed.DOptimal(), rows)
    objective = maximum_over(leaves, np.ones(8), np.zeros(8), stack_of(leaves))

    def count_steps():
        with patch.object(newton, "_NewtonSystem", side_effect=newton._NewtonSystem) as systems:
            solution = newton.follow_central_path(objective, rows, Limits.none(20), np.full(20, 0.05), 1.0, 1e-9)
        assert solution.gap < 1e-8
        return systems.call_count

    with patch.object(newton._PrimalDualIterate, "predict", lambda iterate, _, __, mu: iterate.expand(mu)):
        without_tangent = count_steps()
    assert count_steps() < 0.75 * without_tangent
