"""Tables as people save them, and as runs of a problem."""

import numpy as np
import pandas as pd
import pytest
from files import read, workbook
from text_levels import problem

import pyomo_oed as oed

CLEAN = "feed,Größe,note\n60.5,10,first\n1250.75,20,\n62,0.125,°C\n"


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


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


@pytest.mark.parametrize("runs", [1, 4, 6, 50])
@pytest.mark.parametrize("note", ["T in K; tau in min", "T in K; tau in min; c in mol/m**3", "cloudy | redo"])
@pytest.mark.parametrize("title", ["", "Campaign 3\r\n"])
def test_other_separators_in_a_column_of_text_do_not_split_it(tmp_path, runs, note, title):
    """The layout of run sheets with a `units` column."""
    text = title + "run,T,tau,c,units\r\n" + "".join(f"{i},300,1.5,,{note}\r\n" for i in range(runs))
    table = read(tmp_path, text.encode("utf-8-sig"))
    expected = pd.DataFrame({"run": range(runs), "T": 300, "tau": 1.5, "c": np.nan, "units": note})
    pd.testing.assert_frame_equal(table, expected)


def test_rows_and_columns_that_only_look_like_the_design(tmp_path):
    with pytest.raises(oed.InputError, match="Cell A5 .* sum up"):
        read(tmp_path, "run,Temp\n1,1\n2,9\n,\nAverage,5\n")
    with pytest.raises(oed.InputError, match="may be a measurement"):
        problem().evaluate(read(tmp_path, "Temp,kind,Weight\n1,a,12.5\n2,a,3\n"))
    assert list(read(tmp_path, "Operator,Ann,Lab B\nT,Note,Note\n300,a,b\n")) == ["T", "Note", "Note (C)"]
    assert read(tmp_path, "T,P\nK,bar\n300,1\n").to_dict("list") == {
        "T": [300],
        "P": [1],
        "units": ["T in K; P in bar"],
    }
