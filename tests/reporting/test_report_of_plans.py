"""The report of a result, of every kind of problem and of every stored format."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from report_reader import Report
from scipy import stats

import pyomo_oed as oed
from pyomo_oed.reporting import design_parts, plan_page

STORED = Path(__file__).parents[1] / "data"
GRID = oed.Grid({"x": [-1, 0, 1]})


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    """They take most of the time, and have their own tests."""
    for module in (design_parts, plan_page):
        monkeypatch.setattr(module, "picture", lambda draw, subject, caption: caption)


def line(**options):
    def response(x, theta):
        return theta["a"] + theta["b"] * x["x"]

    return oed.FunctionModel(response, inputs=["x"], parameters={"a": 1.0, "b": 2.0}, noise=0.1, **options)


def test_a_certified_plan_opens_with_its_forecast(tmp_path):
    report = Report(oed.DesignProblem(line(), GRID).exact(4), tmp_path)
    assert report.alerts == []
    assert report.answers["found"].startswith("4 runs at 2 settings.")
    assert "certified" in report.answers["found"]
    assert "a ± 0.050, b ± 0.050" in report.answers["sure"]
    assert report.answers["fits"].startswith("Not known, and these runs cannot show it.")
    assert "a from ± 0.050 to ± 0.035" in report.answers["more"]
    assert (report.column("x"), report.column("runs")) == (["-1", "1"], ["2", "2"])
    assert report.column("Standard deviation") == ["0.1"]
    assert "against all 3 allowed candidates" in report.text


def test_a_prior_counts_once_and_earlier_runs_are_listed(tmp_path):
    problem = oed.DesignProblem(line(), GRID, prior=oed.Prior({"b": 2}, sd=0.05))
    report = Report(problem.evaluate({"x": [-1, 1]}, previous={"x": [-1, 0, 1]}), tmp_path)
    # The information on b is 400 from the runs and 400 from the prior, and that on a is 500.
    assert report.column("With twice the runs") == [f"{1000**-0.5:.3f}", f"{1200**-0.5:.3f}"]
    assert report.column("No.") == ["1", "2", "3"]
    assert "enough different settings" in report.answers["fits"]


def test_blocks_that_share_an_effect_gain_only_from_new_blocks(tmp_path):
    model = line(random_effects={"y": oed.RandomEffect(0.3, per="day")})
    report = Report(oed.DesignProblem(model, GRID, blocks=oed.Blocks(2, name="day")).exact(4), tmp_path)
    assert report.column("With twice the runs")[0] == f"{np.sqrt(0.3**2 / 4 + 0.1**2 / 8):.2f}"
    assert "share no error" in report.answers["more"]
    assert report.column("day") == ["1", "1", "2", "2"]


def test_a_goal_says_how_many_runs_it_takes(tmp_path):
    problem = oed.DesignProblem(line(), GRID)
    short = Report(problem.exact(4, oed.Goal({"b": 0.0251})), tmp_path)
    assert short.alerts[0][1].startswith("These runs will not meet the goal.")
    assert short.answers["more"].startswith(
        "Yes, to meet the goal. In these proportions, it takes 16 new runs, where the plan has 4."
    )
    enough = Report(problem.exact(16, oed.Goal({"b": 0.0251})), tmp_path)
    assert (enough.alerts, enough.answers["more"][:17]) == ([], "Not for the goal.")


def warned(make):
    with pytest.warns(oed.OEDWarning):
        return make()


def cut_short():
    problem = oed.DesignProblem(line(), oed.Grid({"x": np.linspace(-1, 3, 50)}))
    return warned(lambda: problem.solve("A", algorithm=oed.VertexDirection(max_iterations=2)))


def too_dear():
    budget = oed.Budget(lambda run: run["x"] + 2, mean=1.5)
    return warned(lambda: oed.DesignProblem(line(), GRID).evaluate({"x": [-1, 1]}, budgets=[budget]))


def unsafe():
    prior = oed.Prior({"a": 1, "b": 2}, sd=0.3)
    problem = oed.DesignProblem(line(), GRID, where=lambda run: run["y"] <= 3.1, safety=oed.Safety(0.95, under=prior))
    return warned(lambda: problem.evaluate({"x": [-1, 1]}))


#: A result; whether its first warning is grave, and how that begins.
TROUBLES = {
    "box": (lambda: oed.DesignProblem(line(), oed.Box({"x": (-1, 1)})).solve(), False, "Not certified"),
    "poor": (lambda: oed.DesignProblem(line(), GRID).evaluate({"x": [0, 1]}), False, "Not certified"),
    "singular": (lambda: oed.DesignProblem(line(), GRID).evaluate({"x": [0, 0]}), True, "These runs cannot estimate"),
    "unconverged": (cut_short, True, "Not converged"),
    "dear": (too_dear, True, "These runs cost more"),
    "unsafe": (unsafe, True, "These runs are not safe enough"),
    "stored unsafe": (lambda: pickle.loads(pickle.dumps(unsafe())), True, "Not certified: these runs break a rule"),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_trouble_comes_first_and_in_words_without_python(trouble, tmp_path):
    make, is_grave, warning = TROUBLES[trouble]
    report = Report(make(), tmp_path)
    assert report.alerts[0][0] == is_grave
    assert report.opening.strip().splitlines()[1].startswith(warning)
    assert "certified (proven)" not in report.text
    assert not re.search(r"\w\(|\w=|_|\bnan\b|\binf\b", report.opening)


def test_an_array_has_no_values_and_a_robust_plan_has_scenarios(tmp_path):
    array = oed.DesignProblem.from_jacobians(pd.DataFrame({"x": [0, 1]}), np.eye(2)[:, None, :] / 0.2).exact(2)
    report = Report(array, tmp_path)
    assert report.column("Standard error") == ["0.20", "0.20"]
    assert not re.search(r"\bnan\b", report.text)
    robust = oed.DesignProblem(line(), GRID, scenarios={"a": [1, 2, 3]}).exact(2, robust="worst")
    assert Report(robust, tmp_path).column("Scenario") == ["0", "1", "2"]


def test_the_chance_of_telling_models_apart_is_that_of_the_noncentral_chi_square(tmp_path):
    def parabola(x, theta):
        return theta["c"] * x["x"] ** 2

    bent = oed.FunctionModel(parabola, inputs=["x"], parameters={"c": 0.25}, noise=0.1)
    plan = oed.DiscriminationProblem({"bent": bent, "straight": line()}, GRID, reference="bent").exact(4)
    answers = Report(plan, tmp_path).answers
    # The best line misses each of the four runs by c / 2.
    once, twice = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, np.array([4, 8]) * (0.125 / 0.1) ** 2)
    assert f"is {100 * once:.0f} %" in answers["sure"]
    assert answers["more"].startswith("Yes.")
    assert f"would be {100 * twice:.0f} %" in answers["more"]


@pytest.mark.parametrize(
    "path", sorted([*STORED.glob("result_*.json"), *STORED.glob("discrimination_*.json")]), ids=lambda path: path.stem
)
def test_every_stored_result_has_a_report(path, tmp_path):
    result = oed.load(path)
    report = Report(result, tmp_path)
    assert result.certified or report.alerts
    assert "stored without its model" in report.text
    assert not re.search(r"\bnan\b|\bNone\b", report.text.partition("These are the notes")[0])
