"""Robust designs, comparisons and the ranking of parameters."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import array_problem, cvxpy_optimum, polynomial
from small_functions import TIMES, decay

import pyomo_oed as oed


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_robust_designs_against_cvxpy(criterion):
    rates, times = [0.3, 1.0, 4.0], TIMES.levels["t"]
    problem = oed.DesignProblem(decay(), TIMES, scenarios=pd.DataFrame({"k": rates}))
    each = [np.exp(-k * times)[:, None] * np.column_stack([times**0, -2 * times]) for k in rates]
    optima = [array_problem(rows).solve(criterion).value for rows in each]

    def parts(m):
        return [
            (-cp.log_det(block) if criterion == "D" else cp.tr_inv(block))
            for block in (m[i : i + 2, i : i + 2] for i in (0, 2, 4))
        ]

    joint = np.hstack(each)[:, None]
    average = problem.solve(criterion, robust="average")
    assert (
        average.value == pytest.approx(cvxpy_optimum(joint, lambda m: sum(parts(m)) / 3), rel=1e-6)
        and average.certified
    )
    worst = problem.solve(criterion, robust="worst")
    excess = cvxpy_optimum(
        joint, lambda m: cp.maximum(*(p - o if criterion == "D" else p / o for p, o in zip(parts(m), optima)))
    )
    assert worst.scenario_efficiency.min() == pytest.approx(
        np.exp(-excess / 2) if criterion == "D" else 1 / excess, abs=2e-6
    )
    assert worst.certified and worst.efficiency >= 0.999999 and "each scenario" in str(worst)
    for k, efficiency in zip(rates, worst.scenario_efficiency):
        assert oed.DesignProblem(decay(k), TIMES).evaluate(worst.design, criterion).efficiency == pytest.approx(
            efficiency, abs=2e-6
        )
    assert problem.exact(6, criterion, robust="worst").scenario_efficiency.min() > 0.9 * worst.scenario_efficiency.min()


def test_comparison_table():
    table = polynomial(1).compare({"spread": {"x": [-1, 0, 1]}, "one point": {"x": [1]}}, runs=10)
    assert table["efficiency"].tolist() == pytest.approx([(2 / 3) ** 0.5, 0, 1])
    assert table["equivalent_runs"].tolist() == pytest.approx([10 * 1.5**0.5, np.inf, 10])


def test_ranking_names_what_cannot_be_estimated():
    def f(x, p):
        return p["a"] * p["b"] ** 2 * x["t"] + 0.01 * p["c"] * x["t"] ** 2 + 0 * p["d"]

    table = oed.DesignProblem(
        oed.FunctionModel(f, inputs=["t"], parameters=dict.fromkeys("abcd", 2.0)), TIMES
    ).estimability()
    assert list(table.index) == ["b", "c", "a", "d"] and table["estimable"].tolist() == [False, True, False, False]
    assert table["confounded_with"].tolist() == ["", "", "+0.5 b", "no effect"]


@pytest.mark.parametrize(("criterion", "efficiency"), [("D", 10.0), (oed.COptimal([0, 1]), 100.0)])
def test_compare_credits_runs_that_beat_the_space(criterion, efficiency):
    line = oed.FunctionModel(lambda x, p: p["a"] + p["b"] * x["x"], inputs=["x"], parameters={"a": 1, "b": 2})
    problem = oed.DesignProblem(line, oed.Grid({"x": [0, 0.5, 1]}))
    wide = problem.compare({"wide": {"x": [0, 10]}}, criterion).loc["wide"]
    assert wide["efficiency"] == pytest.approx(efficiency, rel=1e-5)
    assert wide["equivalent_runs"] == pytest.approx(2 / efficiency, rel=1e-5)


def test_a_bad_seed_or_axes_is_named():
    plan = oed.DesignProblem.from_jacobians(pd.DataFrame({"x": [0, 1]}), np.eye(2)).exact(2)
    for seed in (-1, "a"):
        with pytest.raises(oed.InputError, match="seed must be"):
            plan.run_sheet(seed=seed)
    with pytest.raises(oed.InputError, match="one Axes"):
        oed.plot_design(plan, ax=3)


def test_an_unidentifiable_parameter_is_not_blamed_without_the_unsolved_candidates():
    m = pyo.ConcreteModel()
    m.x = pyo.Param(initialize=0, mutable=True)
    m.k = pyo.Param(initialize=1, mutable=True)
    model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs={"y": m.k * m.x * pyo.log(1 - m.x)})
    with pytest.raises(
        oed.UnidentifiableError, match=r"^2 candidate\(s\) could not be solved.*responds to k"
    ) as caught:
        oed.DesignProblem(model, oed.Grid({"x": [0, 2, 3]})).solve()
    assert caught.value.parameters == ["k"]
