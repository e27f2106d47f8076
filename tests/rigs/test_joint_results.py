"""The sheets, files and plots of a plan for two Pyomo models that use the same names in different units."""

import math
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import units

import pyomo_oed as oed

DATA = Path(__file__).parents[1] / "data"


def reactor():
    """A batch that makes c, and must be stopped before that passes a limit."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.feed = pyo.Param(initialize=1.0, mutable=True, units=units.kg)
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.y[0].fix(0)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.k * (m.feed / units.kg - m.y[t]))
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] <= 1.8)
    return oed.ProcessModel(m, inputs=[m.feed, m.t], parameters=[m.k], outputs=[m.y], noise=0.01)


def scales():
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.tare = pyo.Param(initialize=2.0, mutable=True)
    m.feed = pyo.Param(initialize=1.0, mutable=True, units=units.g)
    m.y = pyo.Var(units=units.g)
    m.balance = pyo.Constraint(expr=m.y == m.tare * units.g + m.k * m.feed)
    return oed.ProcessModel(m, inputs=[m.feed], parameters=[m.tare, m.k], outputs=[m.y], noise=1.0)


def make_problem():
    joint = oed.JointModel({"reactor": reactor(), "scales/2": scales()})
    spaces = {
        "reactor": oed.Grid({"feed": [1, 2], "t": [1, 2, 3]}),
        "scales/2": pd.DataFrame({"feed": [5, 20], "lot": ["01", "1"], "day": pd.to_datetime(["2024-03-01"] * 2)}),
    }
    sampling = {"reactor": oed.Sampling(2)}
    return joint, oed.DesignProblem(joint, spaces, sampling=sampling, blocks={"scales/2": oed.Blocks(2)}, workers=1)


@pytest.fixture(scope="module")
def made():
    joint, problem = make_problem()
    return joint, problem, problem.exact(3, previous=problem.exact(3))


def test_sheet_has_each_rigs_own_units_stops_and_numbers(made):
    _, _, plan = made
    sheet = plan.run_sheet()
    assert sheet["run"].tolist() == [4, 4, 5, 6]
    assert sheet["units"].tolist() == ["feed in kg"] * 2 + ["y in g; feed in g"] * 2
    assert sheet["stop"].notna().tolist() == [True, True, False, False]
    alone = plan.run_sheet(rig="scales/2")
    assert alone[["run", "block", "feed"]].to_numpy().tolist() == [[5, 2, 20], [6, 2, 5]]
    assert "t" not in alone
    assert "feed [kg]" in repr(plan) and "feed [g]" in repr(plan)
    with pytest.raises(oed.InputError, match="the rigs are"):
        plan.run_sheet(rig="oven")


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_sheet_comes_back_and_is_fitted(made, tmp_path, suffix):
    joint, _, plan = made
    path = tmp_path / f"runs.{suffix}"
    plan.run_sheet(path)
    table = oed.read_table(path)
    assert table["lot"].dropna().tolist() == ["1", "01"]
    table["y"] = [2 - 2 * math.exp(-1), 2 - 2 * math.exp(-1.5), 12, 4.5]
    assert oed.fit(joint, table).parameters["estimate"].to_dict() == pytest.approx({"k": 0.5, "tare": 2.0}, rel=1e-5)


def test_workbook_has_a_sheet_for_each_rig_and_no_copy_counts(made, tmp_path):
    path = tmp_path / "runs.xlsx"
    made[2].run_sheet(path)
    book = openpyxl.load_workbook(path)
    assert book.sheetnames == ["reactor", "scales 2"]
    assert [cell.value for cell in book["reactor"][1]] == ["run", "rig", "feed", "t", "stop", "y", "units"]
    book.copy_worksheet(book["reactor"])
    book.save(path)
    with pytest.raises(oed.InputError, match="would count twice"):
        oed.read_table(path)


@pytest.mark.parametrize("levels", [["01", "x"], ["low", "high"]])
def test_one_column_holds_text_for_one_rig_and_numbers_for_another(tmp_path, levels):
    texts = oed.FunctionModel(lambda x, p: p["ab"[levels.index(x["u"])]], inputs=["u"], parameters={"a": 1, "b": 1})
    numbers = oed.FunctionModel(lambda x, p: p["c"] * x["u"] * x["on"], inputs=["u", "on"], parameters={"c": 1})
    joint = oed.JointModel({"texts": texts, "numbers": numbers})
    spaces = {"texts": oed.Grid({"u": levels}), "numbers": oed.Grid({"u": [0.25, 0.5], "on": [False, True]})}
    sheet = oed.DesignProblem(joint, spaces).exact(3).run_sheet(tmp_path / "runs.csv")
    table = oed.read_table(tmp_path / "runs.csv")
    assert table["u"].tolist() == sheet["u"].tolist()
    assert table["on"].iloc[-1] is True


def test_one_name_in_two_units_is_not_compared(made):
    joint, problem, _ = made
    with pytest.raises(oed.InputError, match="in kg on 'reactor', in g on 'scales/2'"):
        problem.exact(3, budgets=[oed.Budget("feed", total=30)])
    spaces = {"reactor": oed.Grid({"feed": [1], "t": [1]}), "scales/2": oed.Grid({"feed": [1, 20]})}
    with pytest.raises(oed.InputError, match="where= reads 'feed'"):
        oed.DesignProblem(joint, spaces, where=lambda df: df["feed"] < 10, workers=1)


def test_result_survives_files_and_pickles(made, tmp_path):
    _, problem, plan = made
    plan.save(tmp_path / "plan.json")
    stored = oed.load(DATA / "result_format_2_rigs.json")
    for copy in (oed.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(plan)), stored):
        pd.testing.assert_frame_equal(copy.run_sheet(), plan.run_sheet())
    assert problem.evaluate(plan, previous=stored).value == pytest.approx(problem.evaluate(plan, previous=plan).value)
    sheet = oed.read_table(DATA / "run_sheet_with_rigs.xlsx")
    assert problem.evaluate(sheet).value == pytest.approx(problem.evaluate(plan).value)


def test_plots_say_which_rig_they_show(made):
    _, _, plan = made
    assert [ax.get_title().partition(":")[0] for ax in oed.plot_design(plan).figure.axes] == ["reactor", "scales/2"]
    assert oed.plot_samples(plan).get_title().startswith("reactor")
    assert oed.plot_design(plan, "feed", rig="scales/2").get_xlabel() == "feed [g]"
    plt.close("all")
