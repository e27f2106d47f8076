"""exact(None) and the table of budgets, against every number of runs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import seeds
from schedules import value_of

import pyomo_oed as oed


def decay(**options):
    model = oed.FunctionModel(
        lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"a": 2, "k": 0.5}
    )
    return oed.DesignProblem(model, options.pop("space", oed.Grid({"t": np.linspace(0, 6, 13)})), **options)


def hours(total):
    return [oed.Budget(lambda df: 1 + df["t"], total=total)]


@pytest.mark.parametrize("seed", seeds(6))
def test_plans_equal_enumeration(seed):
    random, criterion = np.random.default_rng(seed), "DAE"[seed % 3]
    costs = random.integers(3, 10, 6)
    rows, most = random.normal(size=(6, 2)) * costs[:, None] ** random.uniform(0.3, 1), 2 if seed % 4 == 3 else None
    previous = {"n": [0, 0, 1]} if seed % 2 else None
    problem = oed.DesignProblem.from_jacobians({"n": range(6), "cost": costs}, rows)
    plan = problem.exact(None, criterion, budgets=[oed.Budget("cost", total=20)], previous=previous, max_repeats=most)
    counts = np.array(list(itertools.product(*(range(min(20 // cost, most or 20) + 1) for cost in costs))))
    counts = counts[counts @ costs <= 20] + np.array([2, 1, 0, 0, 0, 0]) * (seed % 2)
    best = value_of(np.einsum("pn,ni,nj->pij", counts, rows, rows), criterion).min()
    runs = plan.design["runs"].sum() + 3 * (seed % 2)
    assert value_of(runs * plan.information.to_numpy(), criterion) == pytest.approx(best, rel=1e-9)
    assert plan.value == pytest.approx(value_of(plan.information.to_numpy(), criterion), rel=1e-9)
    assert plan.certified and plan.design["runs"] @ plan.design["cost"] <= 20


def test_many_runs_reach_the_best_information_for_the_money():
    """With a run's information divided by its cost, the shares of the budget are a plain design."""
    t = np.linspace(0, 6, 13)
    rows = np.column_stack([np.exp(-t / 2), -2 * t * np.exp(-t / 2)]) / np.sqrt(1 + t)[:, None]
    best = oed.DesignProblem.from_jacobians({"t": t}, rows).solve().value - 2 * np.log(5000)
    plan = decay().exact(None, budgets=hours(5000))
    reached = plan.value - 2 * np.log(plan.design["runs"].sum())
    assert plan.efficiency == pytest.approx(np.exp((best - reached) / 2), abs=1e-5) and plan.efficiency > 0.999


def test_in_a_box_and_over_scenarios():
    def whole(plan):
        return plan.value - 2 * np.log(plan.design["runs"].sum())

    assert (
        whole(decay(space=oed.Box({"t": (0, 6)})).exact(None, budgets=hours(7)))
        <= whole(decay().exact(None, budgets=hours(7))) + 1e-6
    )
    problem = decay(scenarios=pd.DataFrame({"k": [0.2, 1.0]}))
    each = [whole(problem.exact(runs, budgets=hours(7), robust="average")) for runs in range(2, 7)]
    assert whole(problem.exact(None, budgets=hours(7), robust="average")) == pytest.approx(min(each))
    worst = problem.exact(None, budgets=hours(7), robust="worst")
    assert worst.value == pytest.approx(-2 * np.log(worst.scenario_efficiency.min()), abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "for a total budget"),
        ({"budgets": [oed.Budget("t", total=5)]}, "does not limit the number of runs"),
        ({"budgets": hours(2)}, r"would do is total=2\.5\."),
        ({"budgets": hours(9), "criterion": oed.TwoStage("D", np.eye(2), 0.5)}, "Use previous="),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(oed.InputError, match=message):
        decay().exact(None, **options)


def test_precision_by_budget():
    problem = decay()
    table = problem.precision_by_budget([12, 2, 6], cost=lambda df: 1 + df["t"])
    plan = problem.exact(None, budgets=hours(6))
    assert table.index.tolist() == [2, 6, 12] and (table["spent"] <= table.index).all()
    assert table.loc[2, "runs"] == 0 and table.loc[2, "k_error"] == np.inf
    assert table.loc[6, "k_relative_error"] == plan.precision()["relative_error"]["k"]
    lines = oed.plot_budget(table).lines
    assert [line.get_label() for line in lines] == ["a", "k"]
    assert lines[1].get_ydata() == pytest.approx(100 * table["k_relative_error"].iloc[1:])
    with pytest.raises(oed.InputError, match="would do"):
        problem.precision_by_budget([1, 2], cost=lambda df: 1 + df["t"])
