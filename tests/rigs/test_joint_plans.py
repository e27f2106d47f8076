"""Plans for several rigs, against enumeration, CVXPY and closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from random_rigs import PRESSURES, SPACES, RandomRigs, price

import pyomo_oed as oed
from pyomo_oed.candidates.rigs.allocation import nearest_divisions


@pytest.fixture(scope="module")
def rigs():
    return RandomRigs(0)


@pytest.fixture(scope="module")
def problem(rigs):
    return rigs.problem()


def line(name, parameters, **options):
    """A rig that reads first + second · x."""
    first, second = parameters
    return oed.FunctionModel(
        lambda x, p: {"y": p[first] + p[second] * x[name]},
        inputs=[name],
        parameters=dict.fromkeys(parameters, 1.0),
        **options,
    )


@pytest.mark.parametrize(
    ("kind", "seed", "runs", "total"),
    [
        ("plain", 1, 5, 1e9),
        ("plain", 2, 5, 8.5),
        ("sampling", 2, 4, 7.7),
        ("blocks", 1, 5, 1e9),
        ("blocks", 23, 4, 8.4),
    ],
)
def test_plan_equals_enumeration(kind, seed, runs, total):
    """The last case needs the first rig to try several allowances."""
    rigs = RandomRigs(seed, kind)
    plan = rigs.problem().exact(runs, budgets=[oed.Budget(price, total=total)] if total < 1e9 else [])
    assert plan.certified
    assert plan.value == pytest.approx(rigs.best_value(runs, total), abs=1e-6)


@pytest.mark.parametrize("kind", ["plain", "sampling", "blocks"])
def test_weights_under_two_budgets_equal_cvxpy(kind):
    rigs = RandomRigs(3, kind)
    information, sizes, prices = rigs.units()
    weights = cp.Variable(len(sizes), nonneg=True)
    matrix = sum(weights[i] * information[i] / sizes[i] for i in range(len(sizes)))
    limits = [cp.sum(weights) == 1, weights @ (prices / sizes) <= 1.8, cp.sum(weights[: len(PRESSURES)]) <= 0.3]
    expected = cp.Problem(cp.Minimize(-cp.log_det(matrix)), limits).solve(solver="CLARABEL")
    budgets = [oed.Budget(price, mean=1.8), oed.Budget(lambda df: df["rig"] == "cell", mean=0.3)]
    problem = rigs.problem()
    result = problem.solve(budgets=budgets)
    assert result.certified
    assert result.value == pytest.approx(expected, abs=1e-4)
    assert problem.evaluate(result, budgets=budgets).value == pytest.approx(result.value)


def test_free_number_of_runs_equals_enumeration(rigs, problem):
    plan = problem.exact(None, budgets=[oed.Budget(price, total=6.9)])
    runs = plan.design["runs"].sum()
    best = min(rigs.best_value(count, 6.9) - 4 * np.log(count) for count in range(4, 7))
    assert plan.value - 4 * np.log(runs) == pytest.approx(best, abs=1e-6)


def test_box_beside_grid_finds_the_time_of_a_decay():
    decay = oed.FunctionModel(lambda x, p: np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"k": 0.7})
    joint = oed.JointModel({"decay": decay, "line": line("x", "ab")})
    problem = oed.DesignProblem(
        joint, {"decay": oed.Box({"t": (0, 5)}), "line": oed.Grid({"x": [-1, 0, 1]})}, workers=1
    )
    for result in (problem.solve(), problem.exact(3)):
        assert result.converged and not result.certified
        assert result.design["rig"].tolist() == ["decay", "line", "line"]
        assert result.design["t"].iloc[0] == pytest.approx(1 / 0.7, rel=1e-2)
        assert result.design["weight"].tolist() == pytest.approx([1 / 3] * 3, abs=1e-3)


def test_sensor_is_bought_only_if_it_pays():
    joint = oed.JointModel({"cheap": line("x", "ab"), "fine": line("x", "ab")})
    spaces = {"cheap": pd.DataFrame({"x": [-1, 1], "cost": 1}), "fine": oed.Grid({"x": [-1, 1]})}
    sampling = {"fine": oed.Sampling(sensors={"probe": oed.Sensor("y", noise=0.5, install=6)}, run_cost=1)}
    problem = oed.DesignProblem(joint, spaces, sampling=sampling, workers=1)
    assert set(problem.exact(4, budgets=[oed.Budget("cost", total=9.5)]).design["rig"]) == {"cheap"}
    plan = problem.exact(4, budgets=[oed.Budget("cost", total=10)])
    assert set(plan.design["rig"]) == {"fine"}
    assert plan.precision()["standard_error"].tolist() == pytest.approx([0.25, 0.25])


def test_each_rig_is_solved_only_for_its_own_candidates(tmp_path):
    seen = {"left": set(), "right": set()}

    def rig(name, power):
        def function(x, p):
            seen[name].add(float(x["x"]))
            return p["a"] * x["x"] ** power

        return oed.FunctionModel(function, inputs=["x"], parameters={"a": 1.0})

    spaces = {"left": oed.Grid({"x": [2, 3, 4]}), "right": oed.Grid({"x": [2, 5]})}

    def plan():
        joint = oed.JointModel({"left": rig("left", 2), "right": rig("right", 1)})
        options = {"cache": tmp_path, "cache_key": "one", "where": lambda df: (df["rig"] == "right") | (df["x"] < 4)}
        return oed.DesignProblem(joint, spaces, workers=1, **options).exact(1)

    assert plan().value == pytest.approx(-np.log(81))
    assert seen == {"left": {2, 3}, "right": {2, 5}}
    for values in seen.values():
        values.clear()
    assert plan().value == pytest.approx(-np.log(81))
    assert not any(seen.values())


def test_rigs_with_the_same_names_keep_their_caches_apart(tmp_path):
    joint = oed.JointModel(
        {
            "weak": oed.FunctionModel(lambda x, p: p["a"] * x["x"], inputs=["x"], parameters={"a": 1.0}),
            "strong": oed.FunctionModel(lambda x, p: 3 * p["a"] * x["x"], inputs=["x"], parameters={"a": 1.0}),
        }
    )
    spaces = dict.fromkeys(["weak", "strong"], oed.Grid({"x": [1, 2]}))
    result = oed.DesignProblem(joint, spaces, cache=tmp_path, cache_key="v1", workers=1).solve()
    assert result.design["rig"].tolist() == ["strong"]


@pytest.mark.parametrize(
    "where", [lambda df: df["P"] < 1, lambda df: df["P"].between(0, 1), lambda df: (df["P"] < 1) | (df["t"] < 1)]
)
def test_column_of_one_rig_never_rules_out_the_other(rigs, where):
    with pytest.raises(oed.InputError, match="rig still: where= reads 'P', which this rig has not"):
        rigs.problem(where=where)


def test_conditions_for_one_rig(rigs):
    for where in ({"cell": lambda df: df["P"] < 1}, lambda df: (df["rig"] != "cell") | (df.P < 1)):
        excluded = rigs.problem(where=where).solve().excluded
        assert excluded[["rig", "P"]].to_numpy().tolist() == [["cell", 1.5]]
    for where in ({"cell": lambda df: ~(df["Q"] > 1)}, lambda df: ~(df["Q"] > 1)):
        with pytest.raises(oed.InputError, match="'Q'"):
            rigs.problem(where=where)
    result = rigs.problem(where=lambda df: df["rig"] == "cell").solve(oed.DOptimal(of=["d"]))
    assert "where= has ruled out every run on the rig still" in repr(result)


@pytest.mark.parametrize("cost", ["P", lambda df: 2 + df["P"]])
def test_cost_must_be_known_on_every_rig(problem, cost):
    with pytest.raises(oed.InputError, match="rig still: A Budget's cost needs 'P'"):
        problem.exact(5, budgets=[oed.Budget(cost, total=9)])


def test_every_form_of_earlier_runs_counts_the_same(rigs, problem):
    first = problem.exact(6)
    data = rigs.joint.simulate(first, seed=0)
    by_rig = {rig: table.drop(columns="rig").dropna(axis=1) for rig, table in data.groupby("rig")}
    expected = problem.exact(2, previous=first).precision()
    for previous in (data, by_rig, first.run_sheet(), oed.fit(rigs.joint, data)):
        pd.testing.assert_frame_equal(problem.exact(2, previous=previous).precision(), expected, rtol=1e-5)
    assert problem.exact(2, previous=data).run_sheet()["run"].tolist() == [7, 8]
    with pytest.raises(oed.InputError, match="runs are those of a JointModel"):
        oed.DesignProblem(rigs.cell, SPACES["cell"]).exact(3, previous=first)


def test_rig_without_a_space_counts_by_its_earlier_runs(rigs):
    earlier = oed.DesignProblem(rigs.still, SPACES["still"]).exact(3)
    problem = rigs.problem({"cell": SPACES["cell"]})
    rows = [rigs.still_row(T, t) for T, t in earlier.design[["T", "t"]].to_numpy()]
    expected = max(np.linalg.slogdet(np.array([*rows, rigs.cell_row(P)]) / 2)[1] for P in PRESSURES)
    for previous in (earlier, {"still": earlier.design}, oed.fit(rigs.still, rigs.still.simulate(earlier, seed=0))):
        assert problem.exact(1, previous=previous).value == pytest.approx(-2 * expected, abs=1e-5)


def test_result_of_one_model_must_tell_its_rig():
    model = line("x", "ab")
    grid = oed.Grid({"x": [0, 1]})
    problem = oed.DesignProblem(oed.JointModel({"one": model, "two": model}), {"one": grid, "two": grid})
    with pytest.raises(oed.InputError, match="could be that of 'one', 'two'"):
        problem.exact(2, previous=oed.DesignProblem(model, grid).exact(2))


def test_unfilled_rows_of_a_rig_count_for_nothing(rigs, problem):
    data = rigs.joint.simulate(problem.exact(6), seed=0).assign(z=np.nan)
    assert np.isinf(problem.evaluate(data).precision().loc["d", "standard_error"])


def test_lack_of_fit_has_terms_by_rig():
    joint = oed.JointModel({"one": line("x", "ab"), "two": line("u", "ab")})
    levels = [-1, -0.5, 0, 0.5, 1]
    problem = oed.DesignProblem(joint, {"one": oed.Grid({"x": levels}), "two": oed.Grid({"u": levels})})
    plan = problem.exact(2, oed.LackOfFit({"two": lambda runs: runs["u"] ** 2}))
    assert plan.design["rig"].tolist() == ["one", "two"]
    assert plan.design["x"].iloc[0] == plan.design["u"].iloc[1] != 0
    kept = problem.exact(6, oed.LackOfFit(), at_least=[("D", 0.7)])
    assert problem.evaluate(kept).efficiency >= 0.7


def test_safety_narrows_each_rig_and_drops_one_without_a_safe_run():
    joint = oed.JointModel({"one": line("x", "ab"), "two": line("u", "cb", noise=0.1)})
    spaces = {"one": oed.Grid({"x": [0, 1, 2, 3]}), "two": oed.Grid({"u": [2, 3]})}
    scenarios = pd.DataFrame({"b": [1.0, 2.0]})
    problem = oed.DesignProblem(joint, spaces, where=lambda df: df["y"] < 4.5, safety=oed.Safety(0.9, under=scenarios))
    plan = problem.exact(2, oed.DOptimal(of=["b"]))
    assert plan.design["x"].tolist() == [0, 1]
    assert plan.certified and "No run on the rig two is safe enough" in repr(plan)
    with pytest.warns(oed.OEDWarning, match=r"experiment\(s\) 1,"):
        risky = problem.evaluate({"one": {"x": [0]}, "two": {"u": [2]}}, oed.DOptimal(of=["b"]))
    assert risky.risk()[["experiment", "margin", "chance"]].to_numpy().tolist() == [[0, 3.5, 0], [1, 1.5, 0.5]]


@pytest.mark.parametrize("sampling", [None, {"slow": oed.Sampling(1, time="t")}])
def test_robust_plan_equals_that_of_one_merged_model(sampling):
    def decay(rate):
        return oed.FunctionModel(lambda x, p: np.exp(-rate * p["k"] * x["t"]), inputs=["t"], parameters={"k": 1.0})

    scenarios = pd.DataFrame({"k": [0.2, 1, 6]})
    joint = oed.JointModel({"slow": decay(1), "fast": decay(10)})
    spaces = dict.fromkeys(["slow", "fast"], oed.Grid({"t": [0.15, 0.4]}))
    merged = oed.DesignProblem(decay(1), oed.Grid({"t": [0.15, 0.4, 1.5, 4]}), scenarios=scenarios)
    plan = oed.DesignProblem(joint, spaces, scenarios=scenarios, sampling=sampling, workers=1).exact(3, robust="worst")
    assert plan.value == pytest.approx(merged.exact(3, robust="worst").value, abs=1e-5)


def test_simulated_refits_keep_the_promise(problem):
    assert not RandomRigs(4, "blocks").problem().exact(6).monte_carlo(1)["failed"].any()
    table = problem.exact(6).monte_carlo(150)
    assert (table["real_error"] / table["promised_error"]).tolist() == pytest.approx([1] * 4, abs=0.25)


def test_problem_can_be_pickled(problem):
    assert pickle.loads(pickle.dumps(problem)).solve().value == pytest.approx(problem.solve().value)


def test_divisions_into_blocks():
    assert nearest_divisions({"a": 4.4, "b": 2.6}, {"a": 2, "b": 1}, 7)[:2] == [{"a": 4, "b": 3}, {"a": 6, "b": 1}]
    problem = RandomRigs(0).problem(blocks={"still": oed.Blocks(2), "cell": oed.Blocks(4)})
    with pytest.raises(oed.InputError, match="full blocks only"):
        problem.exact(5)
