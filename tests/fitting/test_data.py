"""The data of a fit, its summary, and the loop from a file to the next plan and back."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from files import read
from tank import stirred_tank, unreacted

import pyomo_oed as oed

RUNS = pd.DataFrame([{"T": T, "tau": tau} for T in (300, 325, 350) for tau in (3, 10, 30)])
TWO = oed.FunctionModel(
    lambda x, p: {"yield": p["a"] * x["x"], "purity": p["a"] + p["b"]}, inputs=["x"], parameters={"a": 1, "b": 1}
)


def text(fit):
    return " ".join(str(fit).split())


def test_the_loop(tmp_path):
    model, truth = stirred_tank(), {"k": 0.07, "E": 6000}
    cells = "".join(
        f"{T - 273.15};{tau};{1e3 * unreacted(T, tau, **truth)}\n" for T, tau in [(310, 5), (320, 20), (330, 5)]
    )
    earlier = read(tmp_path, "T (°C);tau;c [mmol/L]\n" + cells.replace(".", ","))
    first = oed.fit(model, earlier)
    grid = oed.Grid({"T": [300, 325, 350], "tau": [1, 10, 30]})
    plan = oed.DesignProblem(first.model, grid).exact(4, previous=earlier)
    plan.run_sheet(tmp_path / "sheet.xlsx")
    book = openpyxl.load_workbook(tmp_path / "sheet.xlsx")
    for _, T, tau, c, _ in book.active.iter_rows(min_row=2):
        c.value = float(unreacted(T.value, tau.value, **truth))
    book.save(tmp_path / "sheet.xlsx")
    second = oed.fit(first.model, pd.concat([earlier, oed.read_table(tmp_path / "sheet.xlsx")]))
    assert second.parameters["estimate"].to_dict() == pytest.approx(truth)
    np.testing.assert_allclose(second.parameters["standard_error"], plan.precision()["standard_error"], rtol=1e-5)
    assert model.predict({"T": 320, "tau": 10})["c"] == pytest.approx(unreacted(320, 10))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("<0,01", "'<0,01', which is a limit"),
        ("n.d.", "'n.d.', which is a limit"),
        (">1", "which is a limit"),
        ("spilt", "an output that was not measured"),
        ("#DIV/0!", "not a finite number"),
        ("inf", "not a finite number"),
    ],
)
@pytest.mark.parametrize("heading", ["c", "c [mM]"])
def test_a_word_among_the_measurements_is_named(tmp_path, heading, cell, message):
    with pytest.raises(oed.InputError, match=f"cell C4 of runs.csv holds .*{message}"):
        oed.fit(stirred_tank(), read(tmp_path, f"T;tau;{heading}\n310;5;0,9\n320;9;n/a\n350;30;{cell}\n330;5;0,7\n"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": [1, 2], "yeild": [1, 2], "purity": [2, 2]}, "'yeild', which is not an output"),
        ({"x": [1, 2], "yield 1": [1, 2], "yield 2": [1, 2], "purity": [2, 2]}, "replicates take a row each"),
        ({"x": [1, 2], "z": [1, 2]}, "no measurement"),
        ({"x": [1], "yield": [1]}, "2 parameters need at least as many"),
        ({"x": [1, None], "yield": [1, 2]}, "row 1 is empty"),
        ({"x": [1, 2], "yield": [1, 2], "weight": [0.5, 0.5]}, "which a fit does not use"),
        ({"x": [1, 2], "yield [%]": [1, 2]}, "does not say in which units"),
        (pd.DataFrame(columns=["x"]), "no rows"),
        ("runs.csv", "read_table"),
    ],
)
def test_data_that_cannot_be_used(data, message):
    with pytest.raises(oed.InputError, match=message):
        oed.fit(TWO, data)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"z": (0, 1)}}, {"bounds": {"a": 1}}, {"bounds": {"a": (2, 1)}}, {"bounds": {"a": (np.nan, 1)}},
        {"bounds": [(0, 1)]}, {"starts": 0}, {"estimate_noise": 0.1}, {"estimate_noise": True},
    ],
)  # fmt: skip
def test_options_that_cannot_be_used(options):
    with pytest.raises(oed.InputError):
        oed.fit(TWO, {"x": [1], "yield": [1], "purity": [2]}, **options)


def test_the_summary_names_what_was_assumed_or_left_out(tmp_path):
    fit = oed.fit(stirred_tank(), read(tmp_path, "T,c\n300,0.88\n310,\n320,0.72\n330,0.52\n350,0.26\n"))
    assert "taken from the model: tau = 10" in text(fit) and "Left out: 1 row" in text(fit)
    assert "deviations: +3.0 in line 4 of runs.csv: c is 0.72" in text(fit) and "<br>" in fit._repr_html_()
    assert fit.residuals["c"].isna().tolist() == [False, True, False, False, False]
    assert "were not used: pH" in text(oed.fit(stirred_tank(), stirred_tank().simulate(RUNS).assign(pH=7)))


@pytest.mark.parametrize(
    ("noise", "bend", "estimated", "verdict"),
    [
        (0.01, 0, False, "The model fits"),
        (0.001, 0, False, "does not fit"),
        (1.0, 0, False, "closer than the noise allows"),
        (1.0, 0, True, "The model fits: it misses by no more than replicates"),
        (1.0, 0.1, True, "does not fit: it misses by more than replicates"),
    ],
)
def test_verdicts(noise, bend, estimated, verdict):
    data = stirred_tank().simulate(RUNS.assign(runs=2))
    data["c"] += bend * (data["tau"] == 10)
    assert verdict in text(oed.fit(stirred_tank(noise), data, estimate_noise=estimated))
