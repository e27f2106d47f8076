"""Sheets that call one quantity by different names lose nothing in silence."""

import numpy as np
import pandas as pd
import pytest
from decay import RATE, decay_model, fitted_rate, remaining
from files import read, workbook

import pyomo_oed as oed
from pyomo_oed.tables.strays import warn_of_stray_values


@pytest.fixture(scope="module")
def model():
    return decay_model()


def sheet(heading="c", kelvin=320):
    return [["t", heading], *([t, float(remaining(t, kelvin))] for t in (2, 5))]


@pytest.mark.parametrize("heading", ["conc c", "Gehalt"])
def test_an_output_under_another_heading_gives_a_warning(tmp_path, model, heading):
    book = workbook(a=[["T = 320 K"], *sheet()], b=[["T = 320 K"], *sheet(heading)])
    with pytest.warns(oed.OEDWarning, match=f"line 3 of the sheet 'b'.*columns={{'{heading}': 'c'}}"):
        oed.fit(model, read(tmp_path, book, sheet="*"))
    table = read(tmp_path, book, sheet="*", columns={heading: "c"})
    assert table["c"].notna().all()
    assert fitted_rate(model, table) == pytest.approx(RATE, rel=1e-4)


def test_a_log_may_have_other_readings_between_its_samples():
    frame = pd.DataFrame({"run": [1, 1, 2, 2], "stirrer": [300, np.nan, 310, np.nan]})
    measured = {"c": np.array([False, True, False, True])}
    warn_of_stray_values(frame, measured, ["stirrer"], "run", is_log=True)
    with pytest.warns(oed.OEDWarning, match="stirrer"):
        warn_of_stray_values(frame, measured, ["stirrer"], "run", is_log=False)


@pytest.mark.parametrize("first", [["T", 60, "°C"], ["T = 333.15 K"]])
@pytest.mark.parametrize(
    "second",
    [[["Temp", 40, "°C"], *sheet(kelvin=313.15)], [["Temp (°C)", "t", "c"], [40, 2, float(remaining(2, 313.15))]]],
)
def test_a_setting_under_two_names_is_merged(tmp_path, model, first, second):
    book = workbook(a=[first, *sheet(kelvin=333.15)], b=second)
    assert fitted_rate(model, read(tmp_path, book, sheet="*", columns={"Temp": "T"})) == pytest.approx(RATE, rel=1e-4)
