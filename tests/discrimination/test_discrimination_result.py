"""What is done with a design that tells models apart."""

import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from rivals import atkinson_fedorov, curve, line

import pyomo_oed as oed

STORED = Path(__file__).parents[1] / "data" / "discrimination_v1.json"


@pytest.fixture(scope="module")
def problem():
    return oed.DiscriminationProblem(atkinson_fedorov(0.05), line(-1, 1, 41), reference="true")


@pytest.fixture(scope="module")
def plan(problem):
    return problem.exact(12)


def test_saved_and_pickled_results_are_whole(plan, tmp_path):
    plan.save(tmp_path / "plan.json")
    for stored in (oed.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(plan))):
        assert str(stored) == str(plan)
        assert stored.runs_needed(0.99) == plan.runs_needed(0.99)
        pd.testing.assert_frame_equal(stored.pairs, plan.pairs)
        pd.testing.assert_frame_equal(stored.run_sheet(), plan.run_sheet())


def test_a_file_of_the_first_format_opens(plan):
    stored = oed.load(STORED)
    assert stored.certified
    assert stored.separation == pytest.approx(plan.separation)
    assert stored.runs_needed() == plan.runs_needed()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"separation": "1"}, "damaged"),
        ({"evidence": {"earlier": [0], "weights": [1], "minima": [[]]}}, "damaged"),
    ],
)
def test_damaged_files(change, message, tmp_path):
    (tmp_path / "plan.json").write_text(json.dumps({**json.loads(STORED.read_text()), **change}))
    with pytest.raises(oed.InputError, match=message):
        oed.load(tmp_path / "plan.json")


def test_the_run_sheet_comes_back_as_earlier_runs(problem, plan, tmp_path):
    sheet = plan.run_sheet(tmp_path / "runs.csv")
    assert list(sheet) == ["run", "x", "y"]
    later = problem.exact(3, previous=oed.read_table(tmp_path / "runs.csv"))
    assert later.run_sheet().run.tolist() == [13, 14, 15]
    assert later.separation == pytest.approx(problem.exact(3, previous=plan).separation)
    assert oed.DesignProblem(atkinson_fedorov()["true"], line(-1, 1, 41)).evaluate(plan).efficiency > 0.5


def test_runs_needed(problem):
    result = problem.solve()
    assert result.runs_needed(0.5) < result.runs_needed() < result.runs_needed(level=0.01)
    assert f"{result.runs_needed()} runs" in str(result)
    with pytest.raises(oed.InputError, match="level < power < 1"):
        result.runs_needed(90)
    with pytest.raises(oed.InputError, match="needs whole runs"):
        result.run_sheet()


def test_a_rival_that_the_runs_cannot_reject_is_named():
    models = {
        "true": curve(lambda x, a: a * x**2, a=1.0),
        "flat": curve(lambda x, a: a, a=1.0),
        "line": curve(lambda x, a, b: a + b * x, a=1.0, b=1.0),
    }
    with pytest.warns(oed.OEDWarning, match="cannot reject line if true is true.*previous="):
        plan = oed.DiscriminationProblem(models, line(0, 1, 11), reference="true").exact(2)
    assert "cannot reject it" in " ".join(str(plan).split())
    with pytest.raises(oed.InputError, match="cannot reject line if true is true"):
        plan.runs_needed()


def test_the_support_lies_at_the_peaks_of_the_difference(problem):
    result = problem.solve()
    ax = oed.plot_sensitivity(result)
    (x, heights), _, (_, support) = (drawn.get_data() for drawn in ax.lines)
    expected = 4.5 - 1.5 * np.exp(x) - 2 * np.exp(-x) - np.polyval(list(result.pairs.parameters[0].values())[::-1], x)
    np.testing.assert_allclose(heights, (expected / 0.05) ** 2, atol=1e-4)
    np.testing.assert_allclose(support, heights.max(), rtol=1e-5)
    assert "criterion T" in oed.plot_design(result).get_title()
    with pytest.raises(oed.InputError, match="use plot_sensitivity"):
        oed.plot_convergence(result)
    plt.close("all")
