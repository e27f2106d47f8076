"""The same three runs in the forms that laboratories give them: each is read rightly, or refused for its cause."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from files import read, workbook
from tank import stirred_tank

import pyomo_oed as oed

RUNS = {"T": [310, 320, 350], "tau": [6, 30, 12]}
BODY, HOURS, CELSIUS = "310,6\n320,30\n350,12\n", "310,0.1\n320,0.5\n350,0.2\n", "36.85,6\n46.85,30\n76.85,12\n"
PLAIN = "T,tau\n" + BODY
NAMED, NUMBERED = "sample,T,tau\nA1,310,6\nA2,320,30\nA3,350,12\n", "run,T,tau\n1,310,6\n2,320,30\n3,350,12\n"
CELLS = [[310, 0.1], [320, 0.5], [350, 0.2]]


def beside(text, first=None, last=None):
    """With a further column."""
    rows = zip(first or [None] * 4, text.splitlines(), last or [None] * 4)
    return "".join(",".join(str(cell) for cell in row if cell is not None) + "\n" for row in rows)


RIGHT = {
    **{f"heading {h}": f"{h},tau\n{CELSIUS}" for h in ["T (°C)", "T [degC]", "T / °C", "T in C", "t(ºC)", "T °C"]},
    **{f"heading {h}": f"T,{h}\n{HOURS}" for h in ["tau [h]", "tau/h", "TAU (Hours)", '"tau, hr"', '"tau\n(h)"']},
    "own units": "T [K],tau [Min]\n" + BODY,
    "Fahrenheit": "T (°F),tau (s)\n98.33,360\n116.33,1800\n170.33,720\n",
    "both units": "T [K],T [°C],tau\n310,36.85,6\n320,46.85,30\n350,76.85,12\n",
    "set and measured": beside(PLAIN, last=["T (measured)", 311, 319, 350.5]),
    **{f"below {u}": f"T,tau\n{u}\n{HOURS}" for u in ["K,h", "[K],[h]", "(K),(h)", ",h", "-,hours"]},
    "below in words": "T,tau\nin Kelvin,in hours\n" + HOURS,
    **{f"above {u}": f"{u}\nT,tau\n{HOURS}" for u in ["K,h", "[K],[h]", ",h", "Kelvin,hours"]},
    "above, in longer headings": "Temperature (K),Time (h)\nT,tau\n" + HOURS,
    "above, under a title": "Project,Ester\nK,h\nT,tau\n" + HOURS,
    "below, under a title": "Project,Ester\nT,tau\nK,h\n" + HOURS,
    "labelled units": "run,T,tau\nUnits:,K,h\n1,310,0.1\n2,320,0.5\n3,350,0.2\n",
    "one for no unit": "run,T,tau\n1,K,h\n1,310,0.1\n2,320,0.5\n3,350,0.2\n",
    "units in a note": "T,tau\n" + HOURS + "\nNote: tau in hours.\n",
    "units in a title": "Campaign 3 (tau in h)\nT,tau\n" + HOURS,
    **{
        f"units in {text}": f"T,tau\n{HOURS}\n{text}\n"
        for text in ["Units: T=K; tau=h", "tau [h]", "* residence time (tau) measured in hours", "tau/h"]
    },
    "a quantity in a note": PLAIN + "\nNote: the bath was at T = 25 °C for 2 h\n",
    "a unit of something else": "Pressure unit,bar\n\n" + PLAIN,
    "unit on the right": "T,Unit,tau,Unit\n36.85,°C,0.1,h\n320,K,0.5,h\n350,K,0.2,h\n",
    "unit on the right, once": "T,tau,\n310,0.1,h\n320,0.5,\n350,0.2,\n",
    "constants at the side": beside(PLAIN, last=["Constants", "V (mL)", "m (g)", ""]),
    "the other case": "t,T (°C),tau\n1,36.85,6\n2,46.85,30\n3,76.85,12\n",
    "units column": beside("T,tau\n" + HOURS, last=["units", *["T in K; tau in h"] * 3]),
    "units column, once": beside("T,tau\n" + HOURS, last=["units", "tau in h", "", ""]),
    "units by row": "T,tau,units\n310,6,tau in min\n320,0.5,tau in h\n76.85,12,T in °C\n",
    "unit of one column": "T,tau,tau unit\n310,6,min\n320,0.5,h\n350,720,s\n",
    "a unit of the plant": beside(PLAIN, last=["unit", "R1", "R2", "R1"]),
    "pages": "T,tau\nK,h\n310,0.1\nT,tau\nK,h\n320,0.5\n350,0.2\n",
    "unused output": beside(PLAIN, last=["c [wt%]", 1, "<0.01", 3]),
    "numbered headings": "Project,Ester,Lab,North\n" + beside(PLAIN, last=["c 1,c 2", "1,2", "1,2", "1,2"]),
    "wavelengths": beside(PLAIN, last=["254,280,310", "1,2,3", "1,2,3", "1,2,3"]),
    "wavelengths under a title": "Project,Ester,Lab,North\n" + beside(PLAIN, last=["254,280", "1,2", "1,2", "1,2"]),
    "a heading like a unit": "Project,Ester,Lab\n" + beside(PLAIN, last=["K", 1, 2, 3]),
    "title with a letter": "Batch,C\n" + PLAIN,
    **{
        f"note {i}": table + note
        for i, note in enumerate([
            "Note: pump changed\n", "\nOperator,Ann\nDate,2024-03-01\n", "* repeated, since the pump failed, twice\n",
            "\nNotes\n1) Ann\n2) Bob\n3) Eve\n4) Max\n5) Tom\n", "\nPressure:,1.013\n", "the pump was changed today\n",
        ])
        for table in [PLAIN if i % 2 else NAMED]
    },
    "notes with semicolons": PLAIN.replace(",", ";") + ";\nChecked by Ann, 3 March;\n",
    "levels": beside(PLAIN, first=["level", "low", "average", "high"]),
    "extremes": beside(PLAIN, first=["level", "min", "mid", "max"]),
    "standards": beside(PLAIN, first=["sample", "Std 1", "Std 2", "S3"]),
    "remarks": beside(PLAIN, last=["remark", "total reflux", "", "mean of two analyses"]),
    "numbering": NUMBERED,
    "spaces": PLAIN.replace(",", "  "),
    "merged headings": workbook(
        ["A1:C1", "A2:A3", "B2:C2"],
        runs=[["Campaign"], ["run", "Conditions"], [None, "T", "tau [h]"], *([i, *row] for i, row in enumerate(CELLS))],
    ),
    "heading merged over the units": workbook(["A1:A2"], runs=[["T", "tau"], [None, "h"], *CELLS]),
    "merged note": workbook(["A6:B7"], runs=[["T", "tau (h)"], *CELLS, [], ["All at one bar"]]),
}  # fmt: skip

REFUSED = {
    "unknown unit": ("T [K],tau [moons]\n" + BODY, "'moons', which is not a unit"),
    "unknown unit below": ("T,tau\ndegC,moons\n" + BODY, "'moons', which is not a unit"),
    "unknown unit above": ("K,moons\nT,tau\n" + BODY, "'moons', which is not a unit"),
    "metres": ("T,tau (m)\n" + BODY, "cannot be converted to the model's min"),
    "a power": ("T,tau [9**9**9**9]\n" + BODY, "not a unit"),
    "heading against column": (beside("T,tau [h]\n" + HOURS, last=["units", *["tau in min"] * 3]), "units say min"),
    "heading against row": ("T,tau [h]\nK,min\n" + HOURS, "units say min"),
    "two rows": ("K,h\nT,tau\nK,min\n" + HOURS, "two units"),
    "units change": ("T,tau\nK,min\n310,6\nK,h\n320,0.5\n", "cell A4"),
    "bare unit": (beside("T,tau\n" + HOURS, first=["unit", "h", "h", "h"]), "what is in which unit"),
    "blank unit": ("T,tau,tau unit\n310,6,min\n320,0.5,h\n350,0.2,\n", "cell C4 .* Fill in its unit"),
    **{
        f"loose {text}": (f"T,tau\n{HOURS}\n{text}\n", "Put its unit in the heading")
        for text in ["All times in hours", "Time unit: h", "K,h"]
    },
    "namesake": ("t,Temperature,tau\n1,310,6\n2,320,30\n", "the column 't' or 'Temperature'"),
    "commented out": (NUMBERED + "#4,330,5\n", "Line 5 .* commented out"),
    "a gap among spaces": ("T tau\n310 6\n320\n350 12\n", "Line 3 .* Write - for a value"),
    "two columns": ("T [K],T [°C],tau\n310,36.85,6\n320,50,30\n", "cell B3 .* disagrees"),
    "units in cells": ("T,tau\n310,6 min\n320,0.5 h\n", "cell B2"),
    "suffix": ("T,tau_h\n" + HOURS, "'tau_h', which is not an input"),
    **{
        f"summary {label}": (table + f"{label},326.7,16\n", "Cell A5 .* sum up")
        for label in ["Average", "Mean (n=3)", "Mittelwert", "Ø", "mean of runs"]
        for table in [NAMED if len(label) % 2 else NUMBERED]
    },
    "mean and deviation": (NUMBERED + "Mean,326.7,16\nSD,20.8,12.5\n", "Cell A5 .* sum up"),
    "wrong mean": (NAMED + "Average,300,10\n", "Cell A5 .* sum up"),
    "deviation": (NAMED + "\nStd. dev.,20.8,12.5\n", "Cell A6 .* sum up"),
    "extremes": (NAMED + "Min,310,6\nMax,350,30\n", "Cell A5 .* sum up"),
    "group mean": ("sample,T,tau\nA1,310,6\nA2,320,30\nMean A,315,18\nB1,350,12\n", "Cell A4 .* sum up"),
    "label on the right": ("T,tau,note\n310,6,\n320,30,\n350,12,\n326.67,16,mean\n", "Cell C5 .* sum up"),
    "no label": (NAMED + ",326.67,16\n", "Line 5 .* means or the sums"),
    "no label, apart": (PLAIN + "\n326.67,16\n", "Line 6 .* means or the sums"),
    "formula": (workbook(runs=[["T", "tau"], *CELLS, ["=AVERAGE(A2:A4)", 0.3]]), "Cell A5 .* formula"),
    "word among runs": ("T,tau\n310,6\nDay two\n320,30\n", "cell A3"),
    "word in the last run": (PLAIN + "tbd,5\n", "cell A5"),
    **{
        f"runs {numbers}": (beside(PLAIN, first=["Runs", *numbers]), "number the runs, or count")
        for numbers in [(1, 2, 3), (3, 1, 2), (101, 102, 105), (1, 1, 2)]
    },
    "runs last": (beside(PLAIN, last=["runs", 1, 2, 3]), "number the runs, or count"),
    **{
        f"counts as {name}": (beside(PLAIN, last=[name, 3, 1, 2]), "count how often")
        for name in ["reps", "n", "Count", "No. of runs", "# repeats"]
    },
}


@pytest.fixture(scope="module")
def problem():
    return oed.DesignProblem(stirred_tank(), oed.Grid({"T": [300, 325, 350], "tau": [1, 10, 30]}))


@pytest.mark.parametrize("name", RIGHT)
def test_forms_that_are_read(tmp_path, problem, name):
    design = problem.evaluate(read(tmp_path, RIGHT[name])).design
    assert design[["T", "tau", "runs"]].to_dict("list") == {**RUNS, "runs": [1, 1, 1]}


@pytest.mark.parametrize("name", REFUSED)
def test_forms_that_are_refused(tmp_path, problem, name):
    with pytest.raises(oed.InputError, match=REFUSED[name][1]):
        problem.evaluate(read(tmp_path, REFUSED[name][0]))


@pytest.mark.parametrize("column", [["runs", 3, 3, 1], ["runs", 6, 2, 4], ["Run count", 1, 2, 3]])
def test_counts_in_a_file(tmp_path, problem, column):
    assert problem.evaluate(read(tmp_path, beside(PLAIN, last=column))).design["runs"].tolist() == column[1:]


def test_the_runs_of_a_dataframe_count(tmp_path, problem):
    for table in (pd.DataFrame({"runs": [1, 2, 3], **RUNS}), read(tmp_path, PLAIN).assign(runs=[1, 2, 3])):
        assert problem.evaluate(table).design["runs"].tolist() == [1, 2, 3]


def test_a_centre_point_is_a_run(tmp_path):
    assert len(read(tmp_path, "run,T,tau\n1,300,5\n2,340,5\n3,300,15\n4,340,15\n5,320,10\n")) == 5


def test_merged_settings_hold_for_their_rows_but_a_measurement_does_not(tmp_path):
    rows = [["T", "tau", "c"], [310, 6, 0.85], [None, 30, 0.55], [350, 12, 0.2]]
    assert read(tmp_path, workbook(["A2:A3"], runs=rows))["T"].tolist() == [310, 310, 350]
    with pytest.raises(oed.InputError, match="c is merged"):
        oed.fit(stirred_tank(), read(tmp_path, workbook(["A2:A3", "C2:C3"], runs=rows)))


@pytest.mark.parametrize("heading", ["tau [min]", "tau_min", "time"])
def test_a_space_never_drops_a_column_that_looks_like_an_input(tmp_path, heading):
    with pytest.raises(oed.InputError, match="tbd|not an input"):
        oed.DesignProblem(stirred_tank(), read(tmp_path, f"T,{heading}\n310,5\n320,20\n330,tbd\n"))


def test_tables_in_different_units_can_be_joined(tmp_path, problem):
    texts = ["T (°C),tau\n36.85,6\n", "T,tau\nK,h\n320,0.5\n", "t,TAU\n350,12\n"]
    joined = pd.concat([read(tmp_path, text) for text in texts], ignore_index=True)
    before = joined.copy()
    assert problem.evaluate(joined).design[["T", "tau"]].to_dict("list") == RUNS
    pd.testing.assert_frame_equal(joined, before)


def test_units_are_not_lost_with_their_column(tmp_path, problem):
    with pytest.raises(oed.InputError, match="was in h in its file"):
        problem.evaluate(read(tmp_path, "T,tau\nK,h\n" + HOURS)[["T", "tau"]])
    with pytest.raises(oed.InputError, match="units name a column 'time'"):
        problem.evaluate(read(tmp_path, "T,time\nK,h\n" + HOURS).rename(columns={"time": "tau"}))
    assert len(problem.evaluate(read(tmp_path, "T,tau\nK,min\n" + BODY)[["T", "tau"]]).design) == 3


def test_candidates_and_scenarios_are_converted_too(tmp_path):
    scenarios = read(tmp_path, "k [1/h]\n3\n")
    problem = oed.DesignProblem(stirred_tank(), read(tmp_path, "T,tau [h]\n" + HOURS), scenarios=scenarios)
    robust, nominal = problem.solve(robust="average"), problem.solve()
    assert set(robust.design["tau"]) <= set(RUNS["tau"]) and np.isclose(robust.value, nominal.value)


def test_a_unit_in_the_number_format_is_read(tmp_path, problem):
    book = openpyxl.load_workbook(io.BytesIO(workbook(runs=[["T", "tau"], *CELLS])))
    for cell in book.active["B"]:
        cell.number_format = '0.0\\ "h"'
    book.save(tmp_path / "runs.xlsx")
    assert problem.evaluate(oed.read_table(tmp_path / "runs.xlsx")).design["tau"].tolist() == RUNS["tau"]


def test_a_sorted_table_names_no_line_of_its_file(tmp_path, problem):
    table = read(tmp_path, "T,tau\n350,6\n320,x\n330,12\n").sort_values("T", ignore_index=True)
    with pytest.raises(oed.InputError, match="column 'tau', row 0 holds"):
        problem.evaluate(table)
