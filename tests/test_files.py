import io
import json
import pickle
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import polynomial

import pyomo_oed as oed

CLEAN = "feed,Größe,note\n60.5,10,first\n1250.75,20,\n62,0.125,°C\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = Path(__file__).parent / "data"


def read(tmp_path, content, **options):
    (tmp_path / "runs.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return oed.read_table(tmp_path / "runs.csv", **options)


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(content)
    return content.getvalue()


ROWS = [["feed", "Größe", "note"], [60.5, 10, "first"], [1250.75, 20, None], [62, 0.125, "°C"]]
VARIANTS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1250", "1.250"),
    "declared": "sep=;\r\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "title": "Campaign 7, March\nBatch,7\n\n" + CLEAN,
    "padded title": "Campaign, March;;\n;;\n" + SEMICOLONS,
    "empty rows": "\n" + CLEAN.replace("\n", "\r\n,,\r\n"),
    "spaces": CLEAN.replace(",", " ,\xa0 "),
    "quoted commas": 'feed,Größe,note\n"60,5",10,first\n"1250,75",20,\n62,"0,125",°C\n',
    "excel": workbook(runs=ROWS),
    "excel with title and text": workbook(
        about=[["Read me"]], runs=[["Campaign"], [], *([None, *row] for row in ROWS[:3]), [None, " 62", "0,125", "°C"]]
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(tmp_path, name):
    table = read(tmp_path, VARIANTS[name])
    assert table.fillna({"note": ""}).to_dict("list") == {
        "feed": [60.5, 1250.75, 62],
        "Größe": [10, 20, 0.125],
        "note": ["first", "", "°C"],
    }


@pytest.mark.parametrize(
    "content", ["T\n300,5\n310\n", "Campaign\n\nT\n300.5\n310\n", "Campaign, March\nT;x\n300,5;a\n310;b\n"]
)
def test_narrow_tables(tmp_path, content):
    assert read(tmp_path, content)["T"].tolist() == [300.5, 310]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,250;2\n", r"Cell A2 .* decimal="),
        ("a;b\n1,250;0.5\n", r"Cell A2 .* decimal="),
        ("a;b\n1,5;2\n1.5;3\n", "Cell A2 .* one mark"),
        ("a,b\n1,2\n1,5,3\n", "Line 3 .* decimal comma"),
        ("a,b,a\n1,2,3\n", "twice .* A1 and C1"),
        ("1,2\n3,4\n", "no header"),
        ('a,b\n1,"open\n2,x\n', "line 2 .* never closed"),
        ("", "empty"),
        ("a,b\n1,привет\n".encode("cp1251"), "Line 2 .* encoding="),
        (workbook(one=ROWS, two=ROWS), "one, two.*sheet="),
        (workbook(runs=ROWS)[:300], "not a readable"),
    ],
    ids=range(11),
)
def test_ambiguous_files_are_refused(tmp_path, content, message):
    with pytest.raises(oed.InputError, match=message):
        read(tmp_path, content)


def test_options_settle_the_ambiguity(tmp_path):
    assert read(tmp_path, "a;b\n1,250;2\n", decimal=",")["a"].item() == 1.25
    assert read(tmp_path, "a,b\n1,привет\n".encode("cp1251"), encoding="cp1251")["b"].item() == "привет"
    assert len(read(tmp_path, workbook(one=ROWS, two=ROWS[:2]), sheet="two")) == 1


def problem(kinds=("=1+1", "'=x", "plain")):
    def f(x, theta):
        return {"rate": theta["a"] + theta["b"] * x["Temp"], "side": theta["c"] * len(x["kind"])}

    model = oed.FunctionModel(f, inputs=["Temp", "kind"], parameters={"a": 1, "b": 2, "c": 3})
    return oed.DesignProblem(
        model, oed.Grid({"Temp": np.linspace(0.1, 1 / 3, 4), "kind": kinds}), where=lambda df: df["kind"] != "plain"
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nTEMP ;kind\n0,5;a\n\nhot;b\n", "cell A6 of runs.csv holds 'hot'"),
        ("temp,kind,rate\n,a,1\n", "cell A2 of runs.csv is empty"),
        (workbook(runs=[["Temp", "kind"], [1, "a"], ["=A2*2", "b"]]), "cell A3 of runs.csv holds '=A2"),
        ("Temperature,kind\n1,a\n", "'Temperature', which is not an input"),
    ],
    ids=range(4),
)
def test_bad_cells_are_named_where_they_matter(tmp_path, content, message):
    with pytest.raises(oed.InputError, match=message):
        problem().evaluate(read(tmp_path, content))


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


@pytest.mark.parametrize("runs", [1, 4, 6, 50])
@pytest.mark.parametrize("note", ["T in K; tau in min", "T in K; tau in min; c in mol/m**3", "cloudy | redo"])
@pytest.mark.parametrize("title", ["", "Campaign 3\r\n"])
def test_other_separators_in_a_column_of_text_do_not_split_it(tmp_path, runs, note, title):
    """The layout of run sheets with a `units` column."""
    text = title + "run,T,tau,c,units\r\n" + "".join(f"{i},300,1.5,,{note}\r\n" for i in range(runs))
    table = read(tmp_path, text.encode("utf-8-sig"))
    expected = pd.DataFrame({"run": range(runs), "T": 300, "tau": 1.5, "c": np.nan, "units": note})
    pd.testing.assert_frame_equal(table, expected)


def assert_same(first, second):
    for name in ("design", "information", "history", "excluded"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)
    for name in ("value", "gap", "efficiency", "converged", "certified", "iterations"):
        assert getattr(first, name) == getattr(second, name)
    assert str(first) == str(second) and first.precision(5).equals(second.precision(5))


def test_save_and_load_round_trip(tmp_path):
    model = oed.FunctionModel(lambda x, p: np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"k": 1})
    robust = oed.DesignProblem(
        model, oed.Grid({"t": range(5)}), scenarios=pd.DataFrame({"k": [1, 2]}, index=["slow", "fast"])
    )
    results = [
        problem().exact(5),
        polynomial(2).solve("E"),
        polynomial(2).evaluate({"x": [0]}),
        robust.solve(robust="worst"),
    ]
    for result in results:
        result.save(tmp_path / "result.json")
        json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
        assert_same(result, oed.load(tmp_path / "result.json"))
        assert_same(result, pickle.loads(pickle.dumps(result)))
    assert [path.name for path in tmp_path.iterdir()] == ["result.json"]


def test_result_of_format_1_still_loads():
    """The file was written by the first release. It must never be regenerated."""
    plan = oed.load(SAVED / "result_format_1.json")
    assert plan.design["runs"].tolist() == [3, 3] and plan.certified and len(plan.excluded) == 4
    assert plan.precision()["standard_error"]["c"] == pytest.approx(1 / 4 / 6**0.5)
    assert len(plan.run_sheet()) == 6 and "Plan of 6 runs" in str(plan)


def test_failed_save_keeps_the_old_file_and_bad_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "result.json"
    polynomial(1).solve().save(path)
    text = path.read_text()
    with monkeypatch.context() as patch, pytest.raises(oed.InputError, match="No space"):
        patch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space left on device")))
        polynomial(2).solve().save(path)
    assert path.read_text() == text and len(list(tmp_path.iterdir())) == 1
    for content, message in (
        (text[:99], "cut short"),
        ("[]", "not a result"),
        (text.replace('"version": 1', '"version": 2'), "Upgrade"),
        (text.replace('"design"', '"x"'), "damaged"),
    ):
        path.write_text(content)
        with pytest.raises(oed.InputError, match=message):
            oed.load(path)


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])
@pytest.mark.parametrize("levels", [[False, True], ["01", "02"]])
def test_levels_keep_their_type_through_a_run_sheet(tmp_path, name, levels):
    model = oed.FunctionModel(
        lambda x, p: p["a"] + p["b"] * (x["kind"] == levels[1]), inputs=["kind"], parameters={"a": 1, "b": 1}
    )
    design_problem = oed.DesignProblem(model, oed.Grid({"kind": levels}))
    design_problem.exact(4).run_sheet(tmp_path / name)
    assert design_problem.evaluate(oed.read_table(tmp_path / name)).efficiency == pytest.approx(1)


def test_rows_and_columns_that_only_look_like_the_design(tmp_path):
    with pytest.raises(oed.InputError, match="Cell A5 .* sum up"):
        read(tmp_path, "run,Temp\n1,1\n2,9\n,\nAverage,5\n")
    with pytest.raises(oed.InputError, match="may be a measurement"):
        problem().evaluate(read(tmp_path, "Temp,kind,Weight\n1,a,12.5\n2,a,3\n"))
    assert list(read(tmp_path, "Operator,Ann,Lab B\nT,Note,Note\n300,a,b\n")) == ["T", "Note", "Note (C)"]
    assert list(read(tmp_path, "T,P\nK,bar\n300,1\n")) == ["T", "P"]
