"""Renaming columns, long tables, and a sheet for each run."""

import numpy as np
import pandas as pd
import pytest
from decay import RATE, decay_model, fitted_rate, remaining
from files import read, workbook

import pyomo_oed as oed
from pyomo_oed.tables import cells
from pyomo_oed.tables import workbook as workbooks

HOURS = [0.1, 0.25, 0.5]
ROWS = [[hours, float(remaining(60 * hours))] for hours in HOURS]
BODY = "".join(f"{hours},{c}\n" for hours, c in ROWS)
LONG = ("species", "value")


@pytest.fixture(scope="module")
def model():
    return decay_model()


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("Zeit (h),c\n" + BODY, "Zeit"),
        ("Zeit (h),c\n" + BODY, "Zeit (h)"),
        ("Zeit（h）,c\n" + BODY, "Zeit（h）"),
        ("Zeit / h,c\n" + BODY, "zeit"),
        ("Zeit in hours,c\n" + BODY, "Zeit"),
        ("Zeit,c\nh,mol/L\n" + BODY, "Zeit"),
        ("Zeit in h\nZeit,c\n" + BODY, "Zeit"),
        ("Zeit,c,units\n" + BODY.replace("\n", ",zeit in h\n"), "Zeit"),
        ("Zeit,c,Zeit unit\n" + BODY.replace("\n", ",h\n"), "Zeit"),
    ],
    ids=range(9),
)
def test_a_renamed_column_keeps_its_unit(tmp_path, model, text, key):
    table = read(tmp_path, text, columns={key: "t"})
    assert table["t"].tolist() == HOURS
    assert fitted_rate(model, table) == pytest.approx(RATE, rel=1e-4)


def test_names_can_be_swapped(tmp_path):
    table = read(tmp_path, "a,b\nh,K\n1,2\n", columns={"a": "b", "b": "a"})
    assert table.to_dict("list") == {"b": [1], "a": [2], "units": ["b in h; a in K"]}


@pytest.mark.parametrize("heading", ["p/p0", "T (measured)", "c (2)"])
def test_what_is_no_unit_goes_with_the_old_name(tmp_path, heading):
    assert list(read(tmp_path, f"{heading},y\n1,2\n", columns={heading: "x"})) == ["x", "y"]


def test_a_unit_at_the_end_of_an_old_name_is_asked_about(tmp_path, model):
    with pytest.raises(oed.InputError, match="time_h"):
        oed.fit(model, read(tmp_path, "time_h,c\n" + BODY, columns={"time_h": "t"}))
    table = read(tmp_path, "time_h,c\n" + BODY, columns={"time_h": "t (h)"})
    assert fitted_rate(model, table) == pytest.approx(RATE, rel=1e-4)


def test_a_renamed_column_still_names_its_cells(tmp_path, model):
    with pytest.raises(oed.InputError, match="cell B3 of runs.csv holds 'soon'"):
        oed.fit(model, read(tmp_path, "c,Zeit\n1,0\n0.5,soon\n", columns={"Zeit": "t"}))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"t": "Zeit"}, "names 't', which .* does not have"),
        ({"Zeit": "c"}, "two columns 'c'"),
        ({"Zeit": "t (min)"}, "converts no numbers"),
        ({"T": "Temp"}, "any of the columns"),
    ],
)
def test_doubtful_renamings_are_refused(tmp_path, columns, message):
    with pytest.raises(oed.InputError, match=message):
        read(tmp_path, "Zeit (h),c,T (K),T (°C)\n1,2,3,4\n", columns=columns)


def test_a_long_table_gets_a_column_for_each_species(tmp_path):
    text = "Tag,Stoff,Wert\n0,parent,100\n0,product,0\n5,parent,74\n5,parent,74\n5,product,6\n9,product,8\n"
    names = {"Tag": "day", "Stoff": "species", "parent": "A"}
    for long in [("species", "Wert"), ("Stoff", "Wert")]:
        table = read(tmp_path, text, long=long, columns=names)
        expected = {"day": [0, 5, 5, 9], "A": [100, 74, 74, np.nan], "product": [0, 6, np.nan, 8]}
        pd.testing.assert_frame_equal(table, pd.DataFrame(expected))


@pytest.mark.parametrize("seed", range(10))
def test_every_value_of_a_long_table_stays_with_its_settings(tmp_path, seed):
    random = np.random.default_rng(seed)
    count = 40
    frame = pd.DataFrame(
        {
            "t": random.integers(0, 4, count),
            "species": random.choice(["A", "B", "C"], count),
            "value": random.integers(1, 5, count) + 0.5,
            "vial": random.choice(["x", "y", None], count),
        }
    )
    table = read(tmp_path, frame.to_csv(index=False), long=LONG)
    back = table.melt(["t", "vial"], var_name="species").dropna(subset="value")

    def records(rows):
        return sorted(rows[list(frame)].fillna("").itertuples(index=False))

    assert records(back) == records(frame)


@pytest.mark.parametrize(
    "text",
    [
        "t (h),species,value,unit\n0.1,c,{0},mol/L\n0.25,c,{4},mmol/L\n0.5,c,{2},mol/L\n0.5,pH,7,-\n",
        "t,species,value,units\nh,,,\n0.1,c,{3},mmol/L\n0.1,other,5,g\n0.25,c,{4},\n0.5,c,{5},\n",
        "t (h),species,value (mmol/L)\n0.1,c,{3}\n0.25,c,{4}\n0.5,c,{5}\n",
        "t,species,value\nh,,mmol/L\n0.1,c,{3}\n0.25,c,{4}\n0.5,c,{5}\n",
        "t (h),species,value\n0.1,c (mmol/L),{3}\n0.25,c (mmol/L),{4}\n0.5,c (mmol/L),{5}\n",
    ],
    ids=range(5),
)
def test_the_units_of_a_long_table_go_with_their_values(tmp_path, model, text):
    values = remaining(60 * np.array(HOURS))
    table = read(tmp_path, text.format(*values, *(1000 * values)), long=LONG)
    assert fitted_rate(model, table.assign(T=320)) == pytest.approx(RATE, rel=1e-4)


def test_a_word_under_one_species_leaves_the_others_numbers(tmp_path):
    table = read(tmp_path, "t;species;value\n0;A;1,5\n0;B;<0,1\n1;A;1.250,5\n1;B;0,3\n", long=LONG)
    assert table["A"].tolist() == [1.5, 1250.5] and table["B"][0] == "<0,1"


@pytest.mark.parametrize(
    ("text", "long", "message"),
    [
        ("t,species,value\n0,A,1\n1,,2\n", LONG, "Line 3 .* nothing under 'species'"),
        ("t,species,value\n0,A,1\n1,t,2\n", LONG, "both under 'species' and as a column"),
        ("t,species,value,unit\n0,A,1,g\n1,A,2,mg\n2,A,3,\n", LONG, "Line 4 .* Fill in its unit"),
        ("t,species,value (g),unit\n0,A,1,mg\n", LONG, "two units"),
        ("t,name,value\n0,A,1\n", LONG, "'species', which is no column"),
        ("t,species,value\n0,A,1\n", "species", "must name two columns"),
        ("t,species,value\n" + "".join(f"{i},s{i},1\n" for i in range(5100)), LONG, "limit of .* cells"),
    ],
    ids=range(7),
)
def test_doubtful_long_tables_are_refused(tmp_path, text, long, message):
    with pytest.raises(oed.InputError, match=message):
        read(tmp_path, text, long=long)


def run_at(kelvin, above=()):
    return [*above, ["t (h)", "c"], *([hours, float(remaining(60 * hours, kelvin))] for hours in HOURS)]


def test_each_sheet_is_a_run_with_its_own_units_and_conditions(tmp_path, model):
    minutes = [["T = 310 K"], ["c", "t"], [None, "min"], *([float(remaining(t, 310)), t] for t in (5, 20))]
    book = workbook(about=[["Read me"]], hot=run_at(333.15, [["T (°C)", 60]]), cool=minutes)
    table = read(tmp_path, book, sheet="*")
    assert table["run"].tolist() == ["hot"] * 3 + ["cool"] * 2
    assert fitted_rate(model, table) == pytest.approx(RATE, rel=1e-4)
    assert read(tmp_path, book, sheet=[2, "hot"])["run"].tolist() == ["cool"] * 2 + ["hot"] * 3


def test_runs_that_sheets_number_themselves_stay_apart(tmp_path):
    rows = [["run", "t", "c"], [1, 0, 1.0], [1, 5, 0.5], [2, 0, 0.9]]
    table = read(tmp_path, workbook(a=rows, b=rows), sheet="*")
    assert table["run"].tolist() == ["a: 1", "a: 1", "a: 2", "b: 1", "b: 1", "b: 2"]


def test_all_options_work_together(tmp_path):
    def rows(hour):
        return [[f"{hour}:{minute}:00", name, minute + len(name)] for minute in (10, 40) for name in ("A", "BB")]

    table = read(tmp_path, workbook(a=rows(9), b=rows(14)), sheet="*", columns=["t", *LONG], long=LONG, start="first")
    assert table["t"].dt.total_seconds().tolist() == [0, 1800, 0, 1800]
    assert table.drop(columns="t").to_dict("list") == {"run": list("aabb"), "A": [11, 41] * 2, "BB": [12, 42] * 2}


def test_an_error_names_the_sheet(tmp_path, model):
    table = read(tmp_path, workbook(a=run_at(320), b=[["t (h)", "c"], [1, 0.5], [2, "lost"]]), sheet="*")
    with pytest.raises(oed.InputError, match="cell B3 of the sheet 'b' of runs.csv holds 'lost'"):
        oed.fit(model, table)


@pytest.mark.parametrize(
    ("other", "sheet", "message"),
    [
        (run_at(320), None, r"sheet='\*'"),
        ([["t (h)", "c"], ["1", "0.5"], ["2", "0.2"]], None, r"sheet='\*'"),
        ([["slope", "offset"], [1, 2]], "*", "no column in common"),
        ([["t", "c"], [1, 2]], "*", "a unit on the sheet 'a', and none on 'b'"),
        (run_at(320), ["a", 0], "twice"),
        (run_at(320), [], "is empty"),
        (run_at(320), ["a", "z"], "no sheet 'z'"),
    ],
    ids=range(7),
)
def test_doubtful_workbooks_are_refused(tmp_path, other, sheet, message):
    with pytest.raises(oed.InputError, match=message):
        read(tmp_path, workbook(a=run_at(320), b=other), sheet=sheet)


@pytest.mark.parametrize(
    ("module", "limit", "value"), [(workbooks, "_MOST_SHEETS", 2), (cells, "_MOST_CELLS", 20), (cells, "_MOST_ROWS", 9)]
)
def test_the_limits_hold_for_all_sheets_together(tmp_path, monkeypatch, module, limit, value):
    monkeypatch.setattr(module, limit, value)
    assert len(read(tmp_path, workbook(a=run_at(320), b=run_at(320)), sheet="*")) == 6
    with pytest.raises(oed.InputError, match=f"limit of {value} "):
        read(tmp_path, workbook(a=run_at(320), b=run_at(320), c=run_at(320)), sheet="*")
