"""Goal as a criterion: its optima, what a result says of it, and how it goes with the other options."""

import pickle
import re
from itertools import combinations_with_replacement
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_oed as oed
from pyomo_oed.criteria.goal import checked_goal
from pyomo_oed.fitting.goal_errors import goal_errors
from pyomo_oed.fitting.result import inference_of

DATA = Path(__file__).parents[1] / "data"
TIMES = np.linspace(0, 8, 17)
NOISE = 0.1
TAUS = np.array([1.0, 2.0, 4.0])
GOAL = oed.Goal({"a": 0.05, "k": 0.02})
EARLIER = pd.DataFrame({"t": [0.0, 0.0, 6.0]})


def decay(a=2.0, k=0.5, **options):
    return oed.FunctionModel(
        lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]),
        inputs=["t"],
        parameters={"a": a, "k": k},
        noise=NOISE,
        **options,
    )


def tank(**parameters):
    return oed.FunctionModel(
        lambda x, p: {"left": 1 / (1 + p["k"] * x["tau"]), "heat": p.get("h", 1.0) * p["k"]},
        inputs=["tau"],
        parameters={"k": 0.4, **parameters},
    )


def line():
    return oed.FunctionModel(lambda x, p: p["a"] + p["b"] * x["x"], inputs=["x"], parameters={"a": 1, "b": 2})


def separate(names):
    """A run measures the one parameter that it names, and a run at "none" tells nothing."""
    return oed.FunctionModel(
        lambda x, p: p.get(x["which"], 0.0), inputs=["which"], parameters=dict.fromkeys(names, 1.0)
    )


def rows(times, a=2.0, k=0.5):
    times = np.asarray(times, float)
    return np.column_stack([np.exp(-k * times), -a * times * np.exp(-k * times)]) / NOISE


def information(times, **theta):
    return rows(times, **theta).T @ rows(times, **theta)


def planned_times(plan):
    return np.repeat(plan.design["t"], plan.design["runs"])


def ratio(matrix):
    return (np.diag(np.linalg.inv(matrix)) / np.array([0.05, 0.02]) ** 2).max()


def words(result):
    return " ".join(str(result).split())


@pytest.fixture(scope="module")
def problem():
    return oed.DesignProblem(decay(), oed.Grid({"t": TIMES}))


@pytest.mark.parametrize("relative", [False, True])
def test_parameters_and_a_plants_outputs_against_cvxpy(relative):
    goal = oed.Goal({"a": 0.06, "left": 0.01}, model=tank(), points={"tau": TAUS})
    result = oed.DesignProblem(decay(relative=relative), oed.Grid({"t": TIMES})).solve(goal)
    # The plant is taken at the laboratory's k = 0.5, and not at its own.
    targets = [np.array([1 / 0.06, 0]), *(np.array([0, tau / (1 + 0.5 * tau) ** 2 / 0.01]) for tau in TAUS)]
    weights = cp.Variable(len(TIMES), nonneg=True)
    matrix = rows(TIMES).T @ cp.diag(weights) @ rows(TIMES)
    largest = cp.maximum(*(cp.matrix_frac(target, matrix) for target in targets))
    best = cp.Problem(cp.Minimize(largest), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    assert result.certified
    assert result.value == pytest.approx(best, rel=1e-5)
    assert result.runs_needed() == np.ceil(best)


def test_a_singular_optimum_leaves_the_other_parameter_open():
    result = oed.DesignProblem(line(), oed.Grid({"x": [0, 0.5, 1]})).exact(4, oed.Goal({"a": 0.5}))
    assert result.design["x"].tolist() == [0]
    assert (result.value, result.runs_needed()) == (pytest.approx(4), 4)
    assert "The goal is met: a decides, with a standard error of 0.5 where 0.5 is allowed" in words(result)
    with pytest.raises(oed.UnidentifiableError, match="b will not be as precise"):
        result.runs_needed(oed.Goal({"b": 1}))


def test_own_outputs_beyond_the_space_follow_elfving():
    result = oed.DesignProblem(line(), oed.Grid({"x": [-1, 0, 1]})).solve(oed.Goal({"y": 0.5}, points={"x": [0.5, 3]}))
    assert result.value == pytest.approx(3**2 / 0.5**2, rel=1e-5)
    assert "decided by y at x=3. In these proportions, 36 runs would do." in words(result)


def test_plan_after_earlier_runs_and_a_prior_against_enumeration():
    prior = oed.Prior({"k": 0.5}, sd={"k": 0.06})
    plan = oed.DesignProblem(decay(), oed.Grid({"t": TIMES}), prior=prior).exact(3, GOAL, previous={"t": [0] * 5})
    in_hand = information([0] * 5) + np.diag([0, 0.06**-2])
    best = min(ratio(in_hand + information(times)) for times in combinations_with_replacement(TIMES, 3))
    assert plan.value / 8 == pytest.approx(best, rel=1e-7)

    # Only the new runs grow.
    per_run = information(planned_times(plan)) / 3
    new = next(runs for runs in range(1000) if ratio(in_hand + runs * per_run) <= 1)
    assert plan.runs_needed() == plan.runs_needed(GOAL) == 5 + new
    assert "The goal is not met: k decides" in words(plan)
    assert f"{new} new runs would do, {5 + new} in all" in words(plan)
    assert plan.runs_needed(oed.Goal({"a": 1})) == 5


def test_runs_needed_by_another_design(problem, tmp_path):
    plan = problem.exact(4)
    assert plan.runs_needed(GOAL) == plan.runs_needed({"a": 0.025, "k": 0.04})
    with pytest.raises(oed.InputError, match="Say what is needed"):
        plan.runs_needed()
    later = problem.exact(4, previous=EARLIER)
    per_run = information(planned_times(later)) / 4
    assert later.runs_needed(GOAL) == next(
        3 + runs for runs in range(1000) if ratio(information(EARLIER["t"]) + runs * per_run) <= 1
    )
    later.save(tmp_path / "plan.json")
    assert "goal" not in (tmp_path / "plan.json").read_text()
    with pytest.raises(oed.InputError, match="cannot tell its earlier runs from the new ones"):
        oed.load(tmp_path / "plan.json").runs_needed(GOAL)


def test_saved_pickled_and_stored_results_keep_the_goal(problem, tmp_path):
    plan = problem.exact(12, GOAL, previous=EARLIER)
    plan.save(tmp_path / "plan.json")
    other = oed.Goal({"left": 0.004}, model=tank(), points={"tau": TAUS})
    stored = oed.load(DATA / "result_format_2_goal.json")
    for copy in (oed.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(plan)), stored):
        assert (copy.runs_needed(), copy.runs_needed(other)) == (plan.runs_needed(), plan.runs_needed(other))
        assert "The goal is not met: k decides" in words(copy)
    (tmp_path / "plan.json").write_text((tmp_path / "plan.json").read_text().replace('"allowed", 0.02', '"allowed", 0'))
    with pytest.raises(oed.InputError, match="damaged"):
        oed.load(tmp_path / "plan.json")


@pytest.mark.parametrize("robust", [None, "average"])
def test_runs_serve_the_others_where_none_can_improve_the_worst_target(robust):
    problem = oed.DesignProblem(
        separate("abc"),
        pd.DataFrame({"which": ["none", "a", "b"]}),
        prior=oed.Prior({"c": 1}, sd={"c": 10}),
        scenarios=pd.DataFrame({"a": [1.0, 2.0]}),
    )
    plan = problem.exact(10, oed.Goal({"a": 0.5, "b": 1, "c": 1}), robust=robust)
    assert dict(zip(plan.design["which"], plan.design["runs"])) == {"a": 8, "b": 2}
    assert plan.certified
    assert plan.value / 10 == pytest.approx(100)
    assert "No runs in this space can meet it: the error of c stays at 10 times" in words(plan)
    with pytest.raises(oed.UnidentifiableError, match="c will not be as precise"):
        plan.runs_needed()


def test_one_run_is_not_wasted_on_two_targets_that_tie():
    problem = oed.DesignProblem(separate("ab"), pd.DataFrame({"which": ["none", "a", "b"]}))
    goal = oed.Goal({"a": 0.5, "b": 0.5})
    for ranked in (["a", "b"], ["b", "a"]):
        plan = problem.exact(1, goal, previous={"which": ranked})
        assert plan.design["which"].item() != "none"
        assert plan.value / 3 == pytest.approx(4)
        assert "No number of runs like these would do" in words(plan)


def test_a_goal_that_no_run_touches_still_gives_a_plan():
    prior = oed.Prior({"b": 1}, sd={"b": 0.1})
    plan = oed.DesignProblem(separate("ab"), pd.DataFrame({"which": ["a"]}), prior=prior).exact(2, oed.Goal({"b": 1}))
    assert plan.runs_needed() == 0
    assert "What is known already meets it" in words(plan)


def test_budgets_and_their_plot(problem):
    def cost(run):
        return 1 + run["t"]

    table = problem.precision_by_budget([0.5, 20, 40, 80], GOAL, cost=cost)
    errors = table[["a_error", "k_error"]] / [0.05, 0.02]
    assert table["goal_ratio"].tolist() == pytest.approx((errors.max(axis=1) ** 2).tolist())
    assert (table["goal_ratio"] <= 1).tolist() == [False, False, False, True]
    assert "goal met from 80" in [text.get_text() for text in oed.plot_budget(table).get_legend().get_texts()]
    assert "Goal not met" in oed.plot_budget(table.iloc[:3]).get_title()
    plan = problem.exact(None, GOAL, budgets=[oed.Budget(cost, total=40)], previous=EARLIER)
    everything = [*EARLIER["t"], *planned_times(plan)]
    assert plan.value / len(everything) == pytest.approx(ratio(information(everything)))

    # This prediction is best measured where it is wanted, which determines neither parameter.
    lone = oed.DesignProblem(line(), oed.Grid({"x": [0.5, 1]}))
    table = lone.precision_by_budget([2, 5], oed.Goal({"y": 0.5}, points={"x": [1]}), cost=lambda run: 1)
    assert oed.plot_budget(table).lines[0].get_ydata() == pytest.approx(100 * np.sqrt([2, 0.8]))
    plt.close("all")


def test_scenarios():
    rates = [0.3, 0.5, 0.9]
    problem = oed.DesignProblem(decay(), oed.Grid({"t": TIMES}), scenarios=pd.DataFrame({"k": rates}))
    plan = problem.exact(32, GOAL, robust="average")
    ratios = np.array([ratio(information(planned_times(plan), k=k)) for k in rates])
    assert plan.value / 32 == pytest.approx(ratios.mean())
    assert (ratios <= 1).tolist() == [True, True, False]
    assert "is met at the nominal parameters" in words(plan)
    assert "met in 66.7 % of the scenarios" in words(plan)


def test_as_a_bound_and_under_one(problem):
    steep = oed.Goal({"a": 1, "k": 0.02})
    bounded = problem.solve("D", at_least=[(steep, 0.95)])
    assert problem.evaluate(bounded, steep).efficiency == pytest.approx(0.95, abs=1e-4)
    assert bounded.runs_needed() == bounded.runs_needed(steep)
    main = problem.solve(steep, at_least=[("D", 0.97)])
    assert problem.evaluate(main).efficiency == pytest.approx(0.97, abs=1e-4)


def test_given_designs(problem):
    given = problem.evaluate({"t": [0, 1, 2, 3]}, GOAL)
    assert given.value / 4 == pytest.approx(ratio(information([0, 1, 2, 3])))
    assert "cannot estimate" in words(problem.evaluate({"t": [0, 0]}, GOAL))
    assert GOAL.value(given.information) == pytest.approx(given.value)


def test_blocks_are_filled():
    model = decay(random_effects={"a": oed.RandomEffect(0.05, per="day")})
    problem = oed.DesignProblem(model, oed.Grid({"t": [0, 1, 2, 3]}), blocks=oed.Blocks(3, name="day"))
    plan = problem.exact(6, GOAL)
    needed = plan.runs_needed()
    assert needed % 3 == 0
    ratios = [(plan.precision(runs)["standard_error"] / [0.05, 0.02]).max() for runs in (needed - 3, needed)]
    assert ratios[0] > 1 >= ratios[1]


def heater(rate_units=None, rate=0.5):
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=rate, mutable=True, units=rate_units)
    m.t = pyo.Var(initialize=1)
    m.y = pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.y == m.k * m.t)
    return oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.y])


def test_errors_may_have_units():
    problem = oed.DesignProblem(heater(pyo.units.min**-1), oed.Grid({"t": [1, 2]}))
    plan = problem.exact(1, oed.Goal({"k": 6 / pyo.units.hour}))
    assert plan.runs_needed() == 25
    assert "0.5 1/min where 0.1 is allowed" in words(plan)
    with pytest.raises(oed.InputError, match="is given in"):
        problem.exact(1, oed.Goal({"k": 6 * pyo.units.kg}))


def test_a_checked_goal_lets_the_estimates_move_far():
    model = heater(pyo.units.min**-1)
    goal = oed.Goal({"left": 0.1}, model=tank(), points={"tau": [1]})
    moved = oed.DesignProblem(model.at({"k": 9}), oed.Grid({"t": [1, 2]}))
    with pytest.raises(oed.InputError, match="different units"):
        moved.solve(goal)
    assert moved.solve(checked_goal(goal, model)).value == pytest.approx((0.01 / 2 / 0.1) ** 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: oed.Goal(0.05), "takes the standard errors"),
        (lambda: oed.Goal({"k": 0}), "largest standard error to accept"),
        (lambda: oed.Goal({"k": np.nan}), "finite number"),
        (lambda: oed.Goal({"K": 1}), "Did you mean 'k'"),
        (lambda: oed.Goal({"y": 1}), "with points= or model="),
        (lambda: oed.Goal({"lift": 1}, model=tank(), points={"tau": [1]}), "Did you mean 'left'"),
        (lambda: oed.Goal({"k": 1}, model=tank(), points={"tau": [1]}), "names none of the outputs"),
        (lambda: oed.Goal({"left": 1}, model=tank()), "No value for tau"),
        (lambda: oed.Goal({"left": 1}, model=tank(), points={"tau": [0]}), "depends on no parameter"),
        (lambda: oed.Goal({"heat": 1}, model=tank(h=2), points={"tau": [1]}), "parameter h, which no experiment"),
    ],
)
def test_refusals_need_no_sweep(make, message):
    with pytest.raises(oed.InputError, match=message):
        checked_goal(make(), decay())


def test_a_plants_own_parameter_does_no_harm_to_other_outputs(problem):
    with_own, without = (oed.Goal({"left": 1}, model=plant, points={"tau": [1]}) for plant in (tank(h=2), tank()))
    assert problem.solve(with_own).value == pytest.approx(problem.solve(without).value)


def test_rigs_share_the_runs_for_their_own_outputs():
    joint = oed.JointModel({"batch": decay(), "tank": tank(k=0.5)})
    spaces = {"batch": oed.Grid({"t": [0, 2]}), "tank": oed.Grid({"tau": [1, 2]})}
    points = {"batch": {"t": [1.0]}, "tank": {"tau": [2.0]}}
    goal = checked_goal(oed.Goal({"y": 0.03, "left": 0.01}, points=points), joint)
    plan = oed.DesignProblem(joint, spaces).exact(6, goal)
    gradients = np.array([rows([1.0])[0] * NOISE / 0.03, [0, 0.5 / 0.01]])
    assert plan.value == pytest.approx(np.diag(gradients @ np.linalg.inv(plan.information) @ gradients.T).max())

    fit = oed.fit(joint, {"batch": decay().simulate({"t": [0, 1, 2]})})
    errors = goal_errors(goal, inference_of(fit))
    assert list(errors.index) == ["y at rig=batch, t=1", "left at rig=tank, tau=2"]
    of_plant = fit.predict({"tau": [2.0]}, model=tank())
    assert errors["upper"].iloc[1] == pytest.approx(of_plant["left_confidence_upper"].item())
    with pytest.raises(oed.InputError, match="cannot be a JointModel"):
        fit.predict(points, model=joint)


@pytest.mark.parametrize("earlier", [[0.0, 0.0, 6.0], [0.0] * 8 + [2.0] * 3])
def test_a_small_plan_tells_the_runs_of_the_best_proportions(problem, earlier, tmp_path):
    plan = problem.exact(1, GOAL, previous={"t": earlier})
    counts = cp.Variable(len(TIMES), nonneg=True)
    matrix = information(earlier) + rows(TIMES).T @ cp.diag(counts) @ rows(TIMES)
    is_met = [cp.matrix_frac(target, matrix) <= 1 for target in np.diag([1 / 0.05, 1 / 0.02])]
    fewest = np.ceil(cp.Problem(cp.Minimize(cp.sum(counts)), is_met).solve(cp.CLARABEL))
    told = re.search(r"meets the goal with about (\d+) new runs", words(plan))
    if len(earlier) > 3:  # The first parameter is known well enough, so the one run is the right one to repeat.
        assert told is None
        assert plan.runs_needed() <= len(earlier) + fewest + 1
        return
    assert fewest <= int(told[1]) <= fewest + 1
    plan.save(tmp_path / "plan.json")
    assert told[0] in words(oed.load(tmp_path / "plan.json"))


def test_counts_that_cannot_be_made_say_so(problem):
    assert "more repeats of a run than were allowed" in words(problem.exact(4, GOAL, max_repeats=1))
    assert "Check the units" in words(problem.exact(2, oed.Goal({"k": 1e-9})))
