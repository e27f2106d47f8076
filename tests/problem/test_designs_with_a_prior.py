"""A prior in designs: against closed forms, enumeration and CVXPY."""

import itertools
import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_oed as oed

TIMES = np.linspace(0, 10, 21)
GRID = oed.Grid({"t": TIMES})
PRIOR = oed.Prior({"a": 2, "k": 0.4}, sd={"a": 0.05}, factor={"k": 1.5})


def decay(**options):
    return oed.FunctionModel(
        lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]),
        inputs=["t"],
        parameters={"a": 2, "k": 0.5},
        noise=0.1,
        **options,
    )


def information(times, k=0.5):
    times = np.asarray(times, float)
    rows = np.exp(-k * times)[:, None] * np.column_stack([np.ones(len(times)), -2 * times]) / 0.1
    return rows.T @ rows


def prior_information(k=0.5):
    return np.diag(np.array([0.05, k * np.log(1.5) / 1.959963984540054]) ** -2)


def times_of(plan):
    return np.repeat(plan.design["t"], plan.design["runs"]).to_numpy()


def errors(matrix):
    return np.sqrt(np.diag(np.linalg.inv(matrix)))


@pytest.fixture(scope="module")
def problem():
    return oed.DesignProblem(decay(), GRID, prior=PRIOR, scenarios={"k": [0.2, 1.0]})


@pytest.mark.parametrize("runs", [1, 2])
@pytest.mark.parametrize("criterion", ["D", "A", "E"])
def test_few_runs_are_the_best_by_enumeration(problem, criterion, runs):
    measure = {"D": np.linalg.det, "A": np.trace, "E": lambda c: np.linalg.eigvalsh(c)[-1]}[criterion]

    def score(times):
        return measure(np.linalg.inv(information(times) + prior_information()))

    plan = problem.exact(runs, criterion)
    assert plan.certified
    assert score(times_of(plan)) == pytest.approx(min(map(score, itertools.product(TIMES, repeat=runs))), rel=1e-6)
    total = information(times_of(plan)) + prior_information()
    assert plan.precision()["standard_error"].to_numpy() == pytest.approx(errors(total), rel=1e-6)
    assert plan.information.to_numpy() == pytest.approx(total / runs, rel=1e-6, abs=1e-6)


def test_weights_over_scenarios_agree_with_cvxpy(problem):
    weights = cp.Variable(len(TIMES), nonneg=True)
    values = []
    for k in (0.2, 1.0):
        new = sum(weights[i] * information([t], k) for i, t in enumerate(TIMES))
        values.append(-cp.log_det((information([7.0], k) + prior_information(k) + 9 * new) / 10))
    optimum = cp.Problem(cp.Minimize(sum(values) / 2), [cp.sum(weights) == 1]).solve(solver="CLARABEL")
    design = problem.solve(runs=9, previous={"t": [7.0]}, robust="average")
    assert design.certified and design.value == pytest.approx(optimum, abs=1e-5)
    assert problem.solve(runs=9, robust="worst").certified


def test_weights_need_the_number_of_runs(problem):
    for call in (problem.solve, lambda: problem.evaluate({"t": [0, 2], "weight": [0.5, 0.5]})):
        with pytest.raises(oed.InputError, match=r"With a prior.*runs=10"):
            call()


def test_the_prior_counts_once_for_any_number_of_runs(problem):
    plan = problem.exact(4)
    of_run = information(times_of(plan)) / 4
    assert plan.precision(40)["standard_error"].to_numpy() == pytest.approx(errors(40 * of_run + prior_information()))
    needed = next(n for n in range(1, 999) if (errors(n * of_run + prior_information()) <= [0.06, 0.015]).all())
    assert plan.runs_needed(0.03) == needed
    covariance = np.linalg.inv(4 * of_run + prior_information())
    assert plan.correlation().iloc[0, 1] == pytest.approx(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()))
    assert plan.prediction_error({"t": [0.0]}).iloc[0, 0] == pytest.approx(np.sqrt(covariance[0, 0]))
    share = np.diag(covariance @ prior_information() @ covariance) / np.diag(covariance)
    assert plan.precision()["prior"].to_numpy() == pytest.approx(share)
    assert plan.precision()["noise of y"].to_numpy() == pytest.approx(1 - share)
    assert "The prior on a, k counts once" in repr(plan)
    with pytest.raises(oed.UnidentifiableError, match="However many runs"):
        problem.exact(1).runs_needed(0.001)


def test_given_designs_count_the_prior_too(problem):
    def determinant(times):
        return np.linalg.det(information(times) + prior_information())

    table = problem.compare({"early": {"t": [0.5, 0.5]}, "late": {"t": [4.0, 4.0]}})
    ratio = table["efficiency"]["early"] / table["efficiency"]["late"]
    assert ratio == pytest.approx(np.sqrt(determinant([0.5, 0.5]) / determinant([4, 4])))
    matched = table["equivalent_runs"]["late"] * information([4.0]) + prior_information()
    assert -np.log(np.linalg.det(matched / 2)) == pytest.approx(table["value"]["optimal weights"], abs=1e-6)


def test_a_total_budget_by_enumeration(problem):
    plans = [times for n in range(1, 5) for times in itertools.combinations_with_replacement(TIMES[:7], n)]
    best = max(np.linalg.det(information(t) + prior_information()) for t in plans if len(t) + sum(t) <= 4)
    plan = problem.exact(None, budgets=[oed.Budget(lambda df: 1 + df["t"], total=4)])
    total = information(times_of(plan)) + prior_information()
    assert np.linalg.det(total) == pytest.approx(best)
    assert plan.value == pytest.approx(-np.log(np.linalg.det(total / len(times_of(plan)))))
    table = problem.precision_by_budget([4], cost=lambda df: 1 + df["t"])
    assert table["k_error"].iloc[0] == pytest.approx(errors(total)[1])


@pytest.mark.parametrize("space", [GRID, oed.Box({"t": (0, 10)})])
@pytest.mark.parametrize("sampling", [None, oed.Sampling(per_run=2, spacing=1)])
def test_one_run_on_any_space_with_relative_sensitivities(space, sampling):
    plan = oed.DesignProblem(decay(relative=True), space, prior=PRIOR, sampling=sampling).exact(1)
    total = information(times_of(plan) if sampling is None else plan.samples["t"]) + prior_information()
    assert plan.precision()["standard_error"].to_numpy() == pytest.approx(errors(total), rel=1e-6)
    covariance = np.linalg.inv(total)
    share = np.diag(covariance @ prior_information() @ covariance) / np.diag(covariance)
    assert plan.precision()["prior"].to_numpy() == pytest.approx(share, rel=1e-6)
    schedules = itertools.combinations(TIMES[::2], 1 if sampling is None else 2)
    assert np.linalg.det(total) >= 0.9999 * max(np.linalg.det(information(t) + prior_information()) for t in schedules)


def test_a_prior_separates_confounded_parameters():
    candidates = pd.DataFrame({"x": [1.0, 2.0]})
    jacobians = pd.DataFrame({"p": [1.0, 2.0], "q": [1.0, 2.0]})
    problem = oed.DesignProblem.from_jacobians(candidates, jacobians, prior=oed.Prior({"q": 0}, sd=3))
    table = problem.estimability()
    assert table["estimable"].all() and table["needs_prior"].all()
    precision = problem.exact(1).precision()
    assert precision["standard_error"].to_numpy() == pytest.approx([np.sqrt(9.25), 3])
    assert precision["noise"].to_numpy() == pytest.approx([0.25 / 9.25, 0])
    with pytest.raises(oed.InputError, match="from_jacobians does not know"):
        oed.DesignProblem.from_jacobians(candidates, jacobians, prior=oed.Prior({"q": 1}, factor=3))


def test_a_log_normal_prior_needs_its_sign_in_every_scenario():
    with pytest.raises(oed.InputError, match="its value in scenario 2 is -0.1"):
        oed.DesignProblem(decay(), GRID, prior=PRIOR, scenarios={"k": [0.2, -0.1]}).exact(1, robust="average")


def test_a_chain_of_saved_plans_keeps_one_prior(problem, tmp_path):
    first = problem.exact(1)
    first.save(tmp_path / "first.json")
    loaded = oed.load(tmp_path / "first.json")
    pd.testing.assert_frame_equal(loaded.precision(7), first.precision(7))
    plain = oed.DesignProblem(decay(), GRID)
    second = plain.exact(1, previous=loaded)
    third = problem.exact(2, previous=second)
    total = information(np.concatenate([times_of(plan) for plan in (first, second, third)])) + prior_information()
    assert third.precision()["standard_error"].to_numpy() == pytest.approx(errors(total))
    other = oed.Prior({"a": 2, "k": 0.4}, sd={"a": 0.06}, factor={"k": 1.5})
    with pytest.raises(oed.InputError, match="another prior on a than"):
        oed.DesignProblem(decay(), GRID, prior=other).exact(1, previous=second)
    plain.exact(2).save(tmp_path / "plain.json")
    assert not {"prior", "prior_root", "sources"} & set(json.loads((tmp_path / "plain.json").read_text())["setting"])


def test_a_discrimination_passes_the_prior_on(problem):
    line = oed.FunctionModel(lambda x, p: p["a"] - p["b"] * x["t"], inputs=["t"], parameters={"a": 2, "b": 0.2})
    rivals = oed.DiscriminationProblem({"decay": decay(), "line": line}, GRID, reference="decay")
    later = oed.DesignProblem(decay(), GRID).exact(1, previous=rivals.exact(3, previous=problem.exact(1)))
    assert later.precision()["prior"].min() > 0.01


def test_draws_beyond_the_models_bounds_are_not_used_in_silence():
    m = pyo.ConcreteModel()
    m.t = pyo.Var(initialize=1)
    m.k = pyo.Var(initialize=0.1, bounds=(0, None))
    model = oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs={"c": pyo.exp(-m.k * m.t)}, noise=0.01)
    draws = oed.Prior({"k": 0.1}, sd={"k": 0.1}).scenarios(30)
    with pytest.warns(oed.OEDWarning, match=f"{(draws.k < 0).sum()} of the scenarios lie beyond the bounds"):
        oed.DesignProblem(model, oed.Grid({"t": [1, 10]}), scenarios=draws)
