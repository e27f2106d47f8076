"""Whole runs, budgets, robust designs and the expected precision."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import array_problem, cvxpy_optimum, moments, polynomial, random_rows
from scipy.optimize import curve_fit

import pyomo_oed as oed
from pyomo_oed.plans import search as exact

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
@pytest.mark.parametrize("seed", range(12))
def test_exact_matches_enumeration(seed, enumerating, monkeypatch):
    if not enumerating:
        monkeypatch.setattr(exact, "_MOST_ENUMERATED", 0)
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


def test_too_few_runs_and_too_little_money():
    with pytest.raises(oed.InputError, match="at least 4 are needed"):
        polynomial(3).exact(2)
    with pytest.raises(oed.InputError, match="at least 3 are needed"):
        array_problem(random_rows(0, 50, 2, 5)).exact(1)
    assert polynomial(3).exact(2, oed.COptimal([0, 1, 0, 1])).design["x"].tolist() == [-1, 1]
    problem = array_problem(random_rows(0, 6, 1, 3), cost=[2.0, 3, 4, 5, 6, 7])
    with pytest.raises(oed.InputError, match="mean=2\\."):
        problem.solve(budgets=[oed.Budget("cost", mean=1)])
    with pytest.raises(oed.InputError, match="Anything above mean=2"):
        problem.solve(budgets=[oed.Budget("cost", mean=2)])
    for total in (5, 10):
        with pytest.raises(oed.InputError, match="total=11\\."):
            problem.exact(4, budgets=[oed.Budget("cost", total=total)])
    assert problem.exact(4, budgets=[oed.Budget("cost", total=11)]).design["runs"].tolist() == [2, 1, 1]
    with pytest.raises(oed.InputError, match="max_weight must be at least 0.1666"):
        problem.solve(max_weight=0.1)
    with pytest.raises(oed.InputError, match="not all together"):
        problem.solve(budgets=[oed.Budget("cost", mean=3), oed.Budget(lambda df: -df["cost"], mean=-4)])


@pytest.mark.parametrize("solver", ["ipopt", "newton"])
@pytest.mark.parametrize("cap", [None, 0.08])
@pytest.mark.parametrize(
    ("criterion", "objective"),
    [
        ("D", lambda m: -cp.log_det(m)),
        ("A", cp.tr_inv),
        ("E", lambda m: cp.inv_pos(cp.lambda_min(m))),
        (oed.COptimal([1, 0, 2]), lambda m: cp.matrix_frac(np.array([1, 0, 2]), m)),
    ],
)
def test_limits_agree_with_cvxpy(criterion, objective, cap, solver):
    rows = random_rows(1, 120, 1, 3)
    money, hours = (rows**2).sum(axis=(1, 2)), np.random.default_rng(0).uniform(0, 1e4, 120)
    expected = cvxpy_optimum(rows, objective, lambda w: [money @ w <= 4, hours / 1e4 @ w <= 0.2, w <= (cap or 1)])
    budgets = [oed.Budget("money", mean=4), oed.Budget(lambda df: df["hours"], mean=2000)]
    result = array_problem(rows, money=money, hours=hours).solve(
        criterion, budgets=budgets, max_weight=cap, algorithm=oed.AdaptiveDiscretization(solver=solver)
    )
    weights = result.design["weight"]
    assert result.value == pytest.approx(expected, rel=1e-6, abs=1e-6) and result.certified
    assert weights @ result.design["money"] <= 4 + 1e-10 and weights.max() <= (cap or 1) + 1e-12


def test_limits_with_no_room_inside():
    rows = random_rows(0, 10, 1, 2)
    problem = array_problem(rows, cost=[1.0] * 5 + [2.0] * 5)
    result = problem.solve(budgets=[oed.Budget("cost", mean=1)])
    assert result.certified and result.value == pytest.approx(array_problem(rows[:5]).solve().value)
    assert problem.solve(max_weight=0.1).design["weight"].tolist() == pytest.approx([0.1] * 10)
    assert problem.exact(10, max_repeats=1).design["runs"].tolist() == [1] * 10


def decay(k=1.0, **options):
    return oed.FunctionModel(
        lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"a": 2, "k": k}, **options
    )


TIMES = oed.Grid({"t": np.linspace(0, 6, 61)})


def test_cost_of_a_predicted_output():
    result = oed.DesignProblem(decay(), TIMES).solve(budgets=[oed.Budget("y", mean=0.8)])
    assert result.design["weight"] @ (2 * np.exp(-result.design["t"])) == pytest.approx(0.8) and result.certified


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


@pytest.mark.parametrize("relative", [False, True])
def test_predicted_standard_errors_are_the_real_ones(relative):
    earlier = pd.DataFrame({"t": [2.0, 3.0, 3.0]})
    plan = oed.DesignProblem(decay(0.5, noise=0.02, relative=relative), TIMES).exact(9, previous=earlier)
    times, random = np.append(earlier["t"], plan.run_sheet()["t"]), np.random.default_rng(0)

    def curve(t, a, k):
        return a * np.exp(-k * t)

    fits = np.array(
        [curve_fit(curve, times, random.normal(curve(times, 2, 0.5), 0.02), [2, 0.5])[0] for _ in range(1500)]
    )
    precision = plan.precision(12)
    np.testing.assert_allclose(precision["standard_error"], fits.std(axis=0), rtol=0.06)
    pd.testing.assert_frame_equal(precision, plan.precision())
    assert plan.correlation().loc["a", "k"] == pytest.approx(np.corrcoef(fits.T)[0, 1], abs=0.06)
    needed = plan.runs_needed(0.003)
    assert plan.precision(needed)["relative_error"].max() <= 0.003 < plan.precision(needed - 1)["relative_error"].max()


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


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("enumerating", [True, False])
@pytest.mark.parametrize(
    ("last", "size", "runs", "total"), [(12, 2, 3, 6), (25, 2, 2, 3), (20, 3, 4, 9), (16, 2, 4, 5)]
)
def test_plan_that_can_afford_weak_runs_only(last, size, runs, total, enumerating, criterion, monkeypatch):
    if not enumerating:
        monkeypatch.setattr(exact, "_MOST_ENUMERATED", 0)
    t = np.arange(last + 1.0)
    rows = np.exp(t)[:, None] * np.vander(t, size)
    plan = array_problem(rows, t=t).exact(runs, criterion, budgets=[oed.Budget("t", total=total)])
    plans = itertools.combinations_with_replacement(range(total + 1), runs)
    matrices = [rows[list(p)].T @ rows[list(p)] / runs for p in plans if sum(p) <= total and len(set(p)) >= size]
    best = min(-np.linalg.slogdet(m)[1] if criterion == "D" else np.trace(np.linalg.inv(m)) for m in matrices)
    assert plan.value == pytest.approx(best, rel=1e-7)
