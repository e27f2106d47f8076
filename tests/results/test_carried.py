"""The other columns of a table of candidates reach the plan, its sheet and its file."""

import datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from tank import stirred_tank

import pyomo_oed as oed

LINE = oed.FunctionModel(lambda x, p: p["a"] + p["b"] * x["x"], inputs=["x"], parameters={"a": 1, "b": 2})
TABLE = pd.DataFrame(
    {
        "id": ["003", "001", "002"],
        "x": [1.0, 0.0, 0.5],
        "made": [datetime.date(2024, 1, day) for day in (3, 1, 2)],
        "price": [np.nan, 2.5, 1.0],
        "tags": [["c"], ["a"], ["b"]],
        "run": [13, 11, 12],
        "replicates": [3, 2, 2],
        "Y": [30, 10, 20],
        "y": [3.1, 0.9, 2.0],
    }
)
CARRIED = {
    "id": ["001", "003"],
    "made": [datetime.date(2024, 1, 1), datetime.date(2024, 1, 3)],
    "price": [2.5, np.nan],
    "tags": ["['a']", "['c']"],
    "candidate run": [11, 13],
    "candidate replicates": [2, 3],
    "candidate Y": [10, 30],
}


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_other_columns_go_to_the_laboratory_and_back(tmp_path, ending):
    problem = oed.DesignProblem(LINE, TABLE)
    plan = problem.exact(2)
    pd.testing.assert_frame_equal(plan.design, pd.DataFrame({"x": [0.0, 1.0], "weight": 0.5, "runs": 1, **CARRIED}))
    plan.save(tmp_path / "plan.json")
    loaded = oed.load(tmp_path / "plan.json")
    pd.testing.assert_frame_equal(loaded.design, plan.design)
    loaded.run_sheet(tmp_path / f"runs.{ending}")
    table = oed.read_table(tmp_path / f"runs.{ending}").sort_values("x", ignore_index=True)
    pd.testing.assert_frame_equal(table[list(CARRIED)], pd.DataFrame(CARRIED))
    assert table["y"].isna().all()
    assert oed.fit(LINE, table.assign(y=[1, 4])).parameters["estimate"].tolist() == pytest.approx([1, 3])
    assert problem.exact(2, previous=table).value == pytest.approx(problem.exact(2, previous=plan).value)
    assert problem.solve(initial=plan).value == pytest.approx(plan.value)


def test_plots_draw_only_the_inputs():
    plan = oed.DesignProblem(LINE, TABLE).exact(2)
    assert oed.plot_design(plan).get_ylabel() == "runs"
    assert oed.plot_sensitivity(plan).get_xlabel() == "x"
    plt.close("all")


def test_a_carried_column_keeps_its_unit():
    table = pd.DataFrame({"T": [300, 350], "tau": 5, "V": 2.0, "units": "V in mL"})
    assert "V in mL" in oed.DesignProblem(stirred_tank(), table).exact(2).run_sheet()["units"].iloc[0]


def test_a_carried_column_is_not_taken_for_the_unit_of_its_neighbour(tmp_path):
    table = pd.DataFrame({"tau": 5, "T": [300, 350, 320], "rig": ["C", "C", "X"]})
    problem = oed.DesignProblem(stirred_tank(), table, where=lambda df: df["rig"] == "C")
    problem.exact(2).run_sheet(tmp_path / "runs.csv")
    assert sorted(problem.evaluate(oed.read_table(tmp_path / "runs.csv")).design["T"]) == [300, 350]


def test_a_column_that_changes_along_a_run_goes_with_its_sample(tmp_path):
    model = oed.FunctionModel(
        lambda x, p: p["a"] * x["c"] * np.exp(-p["k"] * x["t"]), inputs=["c", "t"], parameters={"a": 1, "k": 0.5}
    )
    table = pd.DataFrame([{"c": c, "t": t, "flask": f"F{c}", "vial": f"V{c}{t}"} for c in (1, 2) for t in range(4)])
    plan = oed.DesignProblem(model, table, sampling=oed.Sampling(2, time="t")).exact(1)
    plan.save(tmp_path / "plan.json")
    sheet = oed.load(tmp_path / "plan.json").run_sheet()
    assert list(plan.design) == ["c", "weight", "runs", "flask"]
    assert sheet[["flask", "t", "vial"]].to_dict("list") == {"flask": ["F2"] * 2, "t": [0, 2], "vial": ["V20", "V22"]}


def test_a_plan_that_tells_models_apart_names_its_candidates(tmp_path):
    curve = oed.FunctionModel(lambda x, p: p["c"] * x["x"] ** 2, inputs=["x"], parameters={"c": 1})
    plan = oed.DiscriminationProblem({"curve": curve, "line": LINE}, TABLE, reference="curve").exact(4)
    plan.save(tmp_path / "plan.json")
    sheet = oed.load(tmp_path / "plan.json").run_sheet()
    assert dict(zip(sheet["x"], sheet["id"])) == {0: "001", 0.5: "002", 1: "003"}
