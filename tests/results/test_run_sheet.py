"""Run sheets read back as they were written."""

import openpyxl
import pandas as pd
import pytest
from text_levels import problem

import pyomo_oed as oed


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])
@pytest.mark.parametrize("kind", ["=1+1", "'=x"])
def test_run_sheet_reads_back_as_previous(tmp_path, name, kind):
    design_problem = problem([kind])
    plan = design_problem.exact(6)
    sheet = plan.run_sheet(tmp_path / name, seed=3)
    assert list(sheet) == ["run", "Temp", "kind", "rate", "side"] and sheet["rate"].isna().all()
    assert sheet.equals(plan.run_sheet(seed=3)) and not sheet.equals(plan.run_sheet(seed=4))
    if name.endswith("xlsx"):
        assert openpyxl.load_workbook(tmp_path / name).active["C2"].data_type == "s"
    else:
        assert ",=" not in (tmp_path / name).read_text("utf-8")
    table = oed.read_table(tmp_path / name)
    pd.testing.assert_frame_equal(table, sheet, rtol=1e-15)
    filled = table.assign(rate=1.0, side="below limit")
    assert design_problem.exact(2, previous=filled).value == pytest.approx(
        design_problem.exact(2, previous=plan.design).value
    )


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])
@pytest.mark.parametrize("levels", [[False, True], ["01", "02"]])
def test_levels_keep_their_type_through_a_run_sheet(tmp_path, name, levels):
    model = oed.FunctionModel(
        lambda x, p: p["a"] + p["b"] * (x["kind"] == levels[1]), inputs=["kind"], parameters={"a": 1, "b": 1}
    )
    design_problem = oed.DesignProblem(model, oed.Grid({"kind": levels}))
    design_problem.exact(4).run_sheet(tmp_path / name)
    assert design_problem.evaluate(oed.read_table(tmp_path / name)).efficiency == pytest.approx(1)
