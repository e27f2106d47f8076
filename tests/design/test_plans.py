"""Whole runs, against enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import array_problem, moments, random_rows, seeds

import pyomo_oed as oed
from pyomo_oed.candidates import table_moves

VALUES = {
    "D": lambda eigenvalues: -np.log(eigenvalues).sum(axis=1),
    "A": lambda eigenvalues: (1 / eigenvalues).sum(axis=1),
    "E": lambda eigenvalues: 1 / eigenvalues[:, 0],
}


def enumerated(rows, runs, criterion, most=None, costs=None, total=np.inf, earlier=()):
    plans = np.array(list(itertools.combinations_with_replacement(range(len(rows)), runs)))
    allowed = np.array([np.bincount(plan).max() <= (most or runs) for plan in plans])
    if costs is not None:
        allowed &= costs[plans].sum(axis=1) <= total
    matrices = (moments(rows)[plans[allowed]].sum(axis=1) + moments(rows)[list(earlier)].sum(axis=0)) / (
        runs + len(earlier)
    )
    eigenvalues = np.linalg.eigvalsh(matrices)
    return VALUES[criterion](eigenvalues[eigenvalues[:, 0] > 1e-9]).min()


@pytest.mark.parametrize("enumerating", [True, False])
@pytest.mark.parametrize("seed", seeds(4))
def test_exact_matches_enumeration(seed, enumerating, monkeypatch):
    if not enumerating:
        monkeypatch.setattr(table_moves, "_MOST_ENUMERATED", 0)
    rows, criterion, runs = random_rows(seed, 12, 1, 3), "DAE"[seed % 3], 3 + seed % 4
    costs = np.random.default_rng(seed).integers(1, 9, 12).astype(float)
    problem, total = array_problem(rows, cost=costs), np.sort(costs)[:runs].sum() + 3
    plan = problem.exact(runs, criterion)
    assert plan.value == pytest.approx(enumerated(rows, runs, criterion)) and plan.design["runs"].sum() == runs
    optimum = problem.solve(criterion).value
    assert plan.efficiency == pytest.approx(
        np.exp((optimum - plan.value) / 3) if criterion == "D" else optimum / plan.value, abs=2e-6
    )
    plan = problem.exact(runs, criterion, max_repeats=1, budgets=[oed.Budget("cost", total=total)])
    assert plan.value == pytest.approx(enumerated(rows, runs, criterion, 1, costs, total))
    assert plan.design["runs"].max() == 1 and costs[plan.design["i"]].sum() <= total
    plan = problem.exact(2, criterion, previous=pd.DataFrame({"i": [0], "runs": [2]}))
    assert plan.value == pytest.approx(enumerated(rows, 2, criterion, earlier=[0, 0]))


def test_no_swap_with_any_candidate_improves_a_plan():
    rows = random_rows(0, 5000, 1, 5)
    plan = array_problem(rows).exact(7)
    each, total = moments(rows), 7 * plan.information.to_numpy()
    best = max(np.linalg.slogdet((total - each[i] + each) / 7)[1].max() for i in plan.design["i"])
    assert -best >= plan.value - 1e-9


@pytest.mark.parametrize("seed", range(40))
def test_small_degenerate_problems_end_with_the_best_plan_or_an_error(seed):
    random = np.random.default_rng(seed)
    rows, costs = random.integers(-1, 2, (8, 1, 3)).astype(float), random.integers(1, 4, 8).astype(float)
    runs, total = int(random.integers(2, 5)), int(random.integers(5, 10))
    try:
        expected = enumerated(rows, runs, "A", None, costs, total)
    except ValueError:  # No plan is both affordable and regular.
        with pytest.raises(oed.OEDError):
            array_problem(rows, cost=costs).exact(runs, "A", budgets=[oed.Budget("cost", total=total)])
    else:
        plan = array_problem(rows, cost=costs).exact(runs, "A", budgets=[oed.Budget("cost", total=total)])
        assert plan.value == pytest.approx(expected)


@pytest.mark.parametrize("criterion", ["E", oed.Kiefer(2)], ids=str)
def test_plan_among_candidates_of_wildly_different_information(criterion):
    random = np.random.default_rng(203)
    rows = random.standard_cauchy((30_000, 1, 3)) * np.exp(3 * random.normal(size=(30_000, 1, 1)))
    problem = array_problem(rows, cost=random.uniform(1, 5, 30_000))
    for budgets in ([], [oed.Budget("cost", mean=2.5)]):
        plan = problem.exact(4, criterion, budgets=budgets)
        assert plan.value == pytest.approx(problem.evaluate(plan.design, criterion).value) and plan.efficiency > 0


@pytest.mark.pairwise
@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("enumerating", [True, False])
@pytest.mark.parametrize(
    ("last", "size", "runs", "total"), [(12, 2, 3, 6), (25, 2, 2, 3), (20, 3, 4, 9), (16, 2, 4, 5)]
)
def test_plan_that_can_afford_weak_runs_only(last, size, runs, total, enumerating, criterion, monkeypatch):
    if not enumerating:
        monkeypatch.setattr(table_moves, "_MOST_ENUMERATED", 0)
    t = np.arange(last + 1.0)
    rows = np.exp(t)[:, None] * np.vander(t, size)
    plan = array_problem(rows, t=t).exact(runs, criterion, budgets=[oed.Budget("t", total=total)])
    plans = itertools.combinations_with_replacement(range(total + 1), runs)
    matrices = [rows[list(p)].T @ rows[list(p)] / runs for p in plans if sum(p) <= total and len(set(p)) >= size]
    best = min(-np.linalg.slogdet(m)[1] if criterion == "D" else np.trace(np.linalg.inv(m)) for m in matrices)
    assert plan.value == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(("factors", "runs", "criterion"), [(11, 12, "D"), (11, 12, "A"), (15, 16, "D")])
def test_orthogonal_plans_of_two_level_factors(factors, runs, criterion):
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=factors)))
    problem = oed.DesignProblem.from_jacobians(
        pd.DataFrame(corners).add_prefix("x"), np.c_[np.ones(len(corners)), corners]
    )
    plan = problem.exact(runs, criterion)
    levels = np.c_[np.ones(runs), plan.design.iloc[:, :factors]]
    np.testing.assert_array_equal(levels.T @ levels, runs * np.eye(runs))
    assert plan.certified and plan.efficiency > 0.99999
