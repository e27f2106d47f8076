"""Columns parted by blanks, files without a header, and an instrument's settings above the table."""

import numpy as np
import pandas as pd
import pytest
from files import read, workbook

import pyomo_oed as oed

EXPECTED = {"t": [0, 2.5, 10], "c": [1.002, 0.611, 0.134]}
ALIGNED = "  0.0    1.002\n  2.5    0.611\n 10.0    0.134\n"
COMMAS = "0,1.002\n2.5,0.611\n10,0.134\n"
CELLS = [list(row) for row in zip(*EXPECTED.values())]
REPORT = """Sorption report, page 1
Points:     3 Observations
            2 Columns (t = time)
            3 Repeats

        Start 1     Start 2
  b1 =   1           100      2.1E+02  1.2E+01
  b2 =   1             0.75   5.4E-01  1.0E-01
Residual sum of squares:      1.1E+03

"""

TABLES = {
    "aligned": "    t        c\n" + ALIGNED,
    "single blanks": "t c\n" + COMMAS.replace(",", " "),
    "decimal commas": "t c\n" + COMMAS.replace(",", " ").replace(".", ","),
    "a header as a comment": "# t c\n" + ALIGNED,
    "quoted headings": '"t" "c"\n' + ALIGNED,
    "rulers": "=====\n    t        c\n-----  -------\n" + ALIGNED + "=====\n",
    "a title with commas": "Report\nVersion 3\n(c) 2001, Example Instruments\n\n t  c\n" + ALIGNED,
    "a report with other numbers": REPORT + "Data:  t   c\n" + ALIGNED,
    "a count of points": "3 2\n\nt c\n" + ALIGNED,
    "notes": "t c\n" + ALIGNED + "\nEnd of report\nNote: 2 of 3 were repeated\n",
    "pages": "t c\n0 1.002\n\ft c\n2.5 0.611\n# checked\n10 0.134\n",
    "runs of tabs": "t\tc\n" + COMMAS.replace(",", "\t\t"),
    "blanks over tabs": "t    c\n" + COMMAS.replace(",", "\t"),
    "tabs over blanks": "t\tc\n" + ALIGNED,
    "old line ends": ("t c\n" + ALIGNED).replace("\n", "\r"),
    "settings with units": "format,2.0\npressure_unit,bar\nbasis,molar\nSignal,mV\nt,c\n" + COMMAS,
    "settings with numbers": "Operator,Ann\nGain,5\nMode,fast\nPoints,3\nt,c\n" + COMMAS,
    "settings with two numbers": "Operator,Ann\nRange,200,800\nt,c\n" + COMMAS,
    "wide settings": "Operator,Ann,Lab B,North\nt,c\n" + COMMAS,
    "more settings than rows": "".join(f"Option {i}x,{i}\n" for i in range(60)) + "[Data]\nt,c\n" + COMMAS,
    "settings of the instrument": "Wavelength: 254 nm\nSlit width: 2 nm\nDate: 2024-03-01\n\nt,c\n" + COMMAS,
    "settings with tabs": "".join(f"Option {i}x\ton\n" for i in range(9)) + "t,c\n" + COMMAS,
    "settings with commas": "Lab: A, B\nBy: Ann, Bob\nOn: Mon, Tue\nAt: 1, 2\nt;c\n" + COMMAS.replace(",", ";"),
    "settings in a workbook": workbook(runs=[["Mode", "fast"], ["Gain", 5], ["Range", 2, 8], [], ["t", "c"], *CELLS]),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_table_is_found(tmp_path, name):
    assert read(tmp_path, TABLES[name]).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("header", "headings"),
    [
        ("t (min) c (mol/L)", ["t (min)", "c (mol/L)"]),
        ("t / min c [mol L-1]", ["t / min", "c [mol L-1]"]),
        ("reaction time   c of A", ["reaction time", "c of A"]),
        ('"reaction time" c', ["reaction time", "c"]),
        ("t 254", ["t", "254"]),
    ],
)
def test_headings_with_blanks(tmp_path, header, headings):
    assert read(tmp_path, f"{header}\n{ALIGNED}").to_dict("list") == dict(zip(headings, EXPECTED.values()))


@pytest.mark.parametrize("rows", ["  t   c\n  h   mol/L\n", "  h   mol/L\n  t   c\n", "# t c\n# [h] [mol/L]\n"])
def test_a_row_of_units_among_blanks(tmp_path, rows):
    assert read(tmp_path, rows + ALIGNED).to_dict("list") == {**EXPECTED, "units": ["t in h; c in mol/L"] * 3}


def test_whole_numbers_that_look_like_thousands(tmp_path):
    for header, options in [("x y\n", {}), ("", {"columns": ["x", "y"]})]:
        assert read(tmp_path, header + "1 250\n2 500\n", **options).to_dict("list") == {"x": [1, 2], "y": [250, 500]}


def test_gaps_and_text_keep_their_columns_where_these_are_aligned(tmp_path):
    text = (
        "sample      t      a      b   remark\n"
        "A 1       0.0           2.0\n"
        "A2        1.0    1.5    2.5\n"
        "A3        2.0    1.7\n"
        "A4        3.0    1.9    2.9   pump off\n"
        "A5        4.0    2.1    3.1\n"
    )
    expected = {
        "sample": ["A 1", "A2", "A3", "A4", "A5"],
        "t": [0, 1, 2, 3, 4],
        "a": [0, 1.5, 1.7, 1.9, 2.1],
        "b": [2, 2.5, 0, 2.9, 3.1],
        "remark": ["", "", "", "pump off", ""],
    }
    assert read(tmp_path, text).fillna({"a": 0, "b": 0, "remark": ""}).to_dict("list") == expected


@pytest.mark.parametrize(("header", "width"), [("time c", 2), ("date time c", 3)])
def test_a_time_stamp_is_as_many_cells_as_the_header_says(tmp_path, header, width):
    table = read(tmp_path, f"{header}\n2024-03-01 09:00:00 1.5\n2024-03-01 09:05:00 1.2\n")
    assert table.shape == (2, width) and table["c"].tolist() == [1.5, 1.2]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("catalyst type\nZSM 5\nZSM 11\n", {"catalyst type": ["ZSM 5", "ZSM 11"]}),
        ("feed rate\n1 250\n2 500\n", {"feed rate": [1250, 2500]}),
        ("sample name,c\nRun 1,5\nRun 2,7\n", {"sample name": ["Run 1", "Run 2"], "c": [5, 7]}),
        ("a\tb\tc\nRun 1\t2.5\t\nRun 2\t3.5\t1\n", {"a": ["Run 1", "Run 2"], "b": [2.5, 3.5], "c": [0, 1]}),
        ("a, b\n1, 2\n3, 4\n", {"a": [1, 3], "b": [2, 4]}),
        ("a ; b\n1 ; 2\n3 ; 4\n", {"a": [1, 3], "b": [2, 4]}),
        ("mix,note\nA,from 10 20 30\nB,from 5 6 7\n", {"mix": ["A", "B"], "note": ["from 10 20 30", "from 5 6 7"]}),
    ],
)
def test_blanks_within_cells_part_nothing(tmp_path, text, expected):
    assert read(tmp_path, text).fillna(0).to_dict("list") == expected


@pytest.mark.parametrize("seed", range(20))
def test_printed_tables_read_as_their_numbers(tmp_path, seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=(random.integers(1, 30), random.integers(2, 7))) * 10.0 ** random.integers(0, 4)
    frame = pd.DataFrame(values.round(4)).add_prefix("x")
    if seed % 2:
        frame.iloc[:, 1:] = frame.iloc[:, 1:].mask(random.random(frame.iloc[:, 1:].shape) < 0.15)
    text = frame.to_string(index=False, na_rep=["", "NaN", "-"][seed % 3], float_format="{:.4f}".format)
    pd.testing.assert_frame_equal(read(tmp_path, REPORT * (seed % 4 == 0) + text), frame)


WITHOUT_HEADER = {
    "commas": COMMAS,
    "blanks": ALIGNED,
    "a title": "Run seven\n" + COMMAS,
    "a title over blanks": "The seventh run of Monday\n" + ALIGNED,
    "settings": "Gain,5\nPoints,3\n" + COMMAS,
    "a workbook": workbook(runs=[["Run seven"], [], *([None, *row] for row in CELLS)]),
}


@pytest.mark.parametrize("name", WITHOUT_HEADER)
def test_a_file_without_a_header_needs_the_names(tmp_path, name):
    assert read(tmp_path, WITHOUT_HEADER[name], columns=["t", "c"]).to_dict("list") == EXPECTED
    with pytest.raises(oed.InputError, match="no header.* columns="):
        read(tmp_path, WITHOUT_HEADER[name])


@pytest.mark.parametrize("first", ["A,0,n.d.", "A,-,-", "A,0,", "blank,start,1.0"])
def test_a_first_row_with_words_is_not_taken_for_a_header(tmp_path, first):
    table = read(tmp_path, f"{first}\nB,1,0.5\nC,2,0.25\nD,3,0.1\n", columns=["sample", "t", "c"])
    assert table["sample"].tolist() == [first.split(",")[0], "B", "C", "D"]


def test_a_first_row_with_a_word_is_kept_below_a_title(tmp_path):
    assert len(read(tmp_path, "By,Ann\n0,,n.d.\n1,2,3\n2,3,4\n\nEnd\nof it\n", columns=["t", "a", "b"])) == 3


def test_a_named_row_that_stands_apart_is_asked_about(tmp_path):
    with pytest.raises(oed.InputError, match="Line 1 .* a setting or a run"):
        read(tmp_path, "Gain,5\n\nA,1\nB,2\nC,3\n", columns=["sample", "c"])


def test_a_setting_that_stands_apart_is_no_row(tmp_path):
    assert read(tmp_path, "Gain,5\n\n" + COMMAS, columns=["t", "c"]).to_dict("list") == EXPECTED


def test_a_first_row_of_times_is_no_header(tmp_path):
    with pytest.raises(oed.InputError, match="no header"):
        read(tmp_path, "0:00:00,start\n0:05:00,open\n0:10:00,shut\n")


@pytest.mark.parametrize("above", ["Zeit (h),Konz (mol/L)\n", "h,mol/L\n", "Zeit,Konz\nh,mol/L\n"])
def test_names_for_a_file_that_has_a_header_keep_its_units(tmp_path, above):
    table = read(tmp_path, above + COMMAS, columns=["t", "c"])
    assert table.to_dict("list") == {**EXPECTED, "units": ["t in h; c in mol/L"] * 3}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (COMMAS, {"columns": ["t"]}, "1 names, but .* 2 columns"),
        (ALIGNED, {"columns": ["t", "c", "d"]}, "3 names, but .* 2 columns"),
        (COMMAS, {"columns": ["t", "t"]}, "a name of its own"),
        (COMMAS, {"columns": "tc"}, "must be a list"),
        (COMMAS, {"columns": {"t", "c"}}, "must be a list"),
        ("t a b\n0 1 2\n1 3\n2 4 5\n", {}, "Line 3 .* which is which"),
        ("t c\n0 1\n1 3\n2 5\nMean 3\n", {}, "sum up"),
        ("Option,on\n" * 501 + "t,c\n" + COMMAS, {}, "limit of 500 lines"),
        ("Option: on\n" * 1501 + "t c\n" + ALIGNED, {}, "limit of 500 lines"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_refused(tmp_path, text, options, message):
    with pytest.raises(oed.InputError, match=message):
        read(tmp_path, text, **options)
