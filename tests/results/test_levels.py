"""Every level returns from a run sheet as it was written, whichever program has filled the sheet in."""

import csv
import datetime
import enum
import fractions

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pyomo_oed as oed

DAYS = [datetime.date(2024, 3, 1), datetime.date(2024, 1, 13)]
TEXTS = [
    "01", "1", "02", "1.1", "1.10", "1e3", "1000", "1,3", "1,250", "+5", "5%", "12345678901234567890", "-", "+", "none",
    "None", "NA", "nan", "", " ", " a", "a", "A", "True", "FALSE", "=A1", "'=x", "'01", "@home", "#1", "2024-03-01",
    "1-2", "10:30", "mean", "total", "K", "°C", 'say "no"; twice', "two\nlines", "inf", "run", "ＡＢ",
]  # fmt: skip
OTHERS = [
    True, 7, 0.1 + 0.2, -2.5, *DAYS, pd.Timestamp("2024-05-06 07:08:09"), pd.Timestamp("2024-05-07", tz="UTC"),
    datetime.time(9, 15), pd.Timedelta(minutes=90), (1, "a"),
]  # fmt: skip


def problem_with(levels):
    """Each level has a slope of its own, 1, 2, 3…, and any other value or type is an error."""
    number = {(type(level), level): position for position, level in enumerate(levels)}
    model = oed.FunctionModel(
        lambda x, p: p[f"p{number[type(x['lot']), x['lot']]}"] * x["t"],
        jacobian=lambda x, p: np.eye(len(levels))[number[type(x["lot"]), x["lot"]]] * x["t"],
        inputs=["lot", "t"],
        parameters={f"p{position}": 0.5 for position in range(len(levels))},
    )
    return model, oed.DesignProblem(model, oed.Grid({"lot": levels, "t": [1.5]})), number


def edit(path, change):
    """Change the rows of a file in place, by their headings."""
    if path.suffix == ".csv":
        with open(path, newline="", encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows({**row, **change(position, row)} for position, row in enumerate(rows))
        return
    book = openpyxl.load_workbook(path)
    header, *rows = book.active.rows
    for position, row in enumerate(rows):
        cells = {heading.value: cell for heading, cell in zip(header, row)}
        for heading, value in change(position, {name: cell.value for name, cell in cells.items()}).items():
            cells[heading].value = value
    book.save(path)


def typed(values):
    return [(type(value), value) for value in values]


def measurements(sheet, number):
    return [1.5 * (1 + number[key]) for key in typed(sheet["lot"])]


def drawn_levels(seed):
    """Together, the seeds use every level. Text alone is the usual case, so half of them have nothing else."""
    random = np.random.default_rng(seed // 5)
    pool = TEXTS + OTHERS * (seed // 5 % 2)
    return [pool[position] for position in random.permutation(len(pool))[seed % 5 :: 5]]


LEVELS = [
    *map(drawn_levels, range(10)),
    ["01", "1"], ["1.1", "1.10"], ["x", "x\u200b"],
    ["", "NA", "-"], ["mean", "total", "sum"], [1, "1"], [False, True], DAYS,
    [pd.Timestamp(day) for day in DAYS], [0.1 + 0.2, 0.3],
]  # fmt: skip


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("levels", LEVELS, ids=range(len(LEVELS)))
def test_round_trip(tmp_path, ending, levels):
    model, problem, number = problem_with(levels)
    plan = problem.evaluate(pd.DataFrame({"lot": levels, "t": 1.5}))
    path = tmp_path / f"runs.{ending}"
    sheet = plan.run_sheet(path)
    assert typed(oed.read_table(path)["lot"]) == typed(sheet["lot"])
    values = measurements(sheet, number)
    if levels != [0.1 + 0.2, 0.3] and (ending == "csv" or 0.1 + 0.2 not in levels):  # openpyxl would round these.
        edit(path, lambda row, _: {"y": values[row]})
    table = oed.read_table(path).assign(y=values)
    assert typed(table["lot"]) == typed(sheet["lot"])
    assert problem.evaluate(table).value == pytest.approx(plan.value)
    estimates = oed.fit(model, table[["lot", "t", "y"]], starts=1).parameters["estimate"]
    assert estimates.tolist() == pytest.approx(np.arange(len(levels)) + 1)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("levels", [["01", "02"], ["none", "5"], ["1.10", "1,3", "-"], DAYS], ids=range(4))
def test_a_sheet_that_went_through_pandas(tmp_path, ending, levels):
    model, problem, number = problem_with(levels)
    plan = problem.exact(2 * len(levels))
    sheet = plan.run_sheet()
    sheet["y"] = measurements(sheet, number)
    path = tmp_path / f"runs.{ending}"
    (sheet.to_csv if ending == "csv" else sheet.to_excel)(path, index=False)
    for table in (oed.read_table(path), (pd.read_csv if ending == "csv" else pd.read_excel)(path)):
        assert oed.fit(model, table, starts=1).parameters["estimate"].tolist() == pytest.approx(
            np.arange(len(levels)) + 1
        )
        later = problem.exact(len(levels), previous=table)
        assert later.precision()["standard_error"].tolist() == pytest.approx([1 / 1.5 / 3**0.5] * len(levels))


def rewritten(tmp_path, ending, levels, cells):
    """Read a sheet with a run for each level, whose cells have been replaced."""
    path = tmp_path / f"runs.{ending}"
    sheet = problem_with(levels)[1].exact(len(levels)).run_sheet(path)
    order = [levels.index(level) for level in sheet["lot"]]
    edit(path, lambda row, _: {"lot": cells[order[row]]})
    return oed.read_table(path)["lot"].iloc[np.argsort(order)].tolist()


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("levels", "cells", "expected"),
    [
        (["01", "1.10", "1e3", "5%"], [1, 1.1, "1.00E+03", 0.05], None),
        (DAYS, ["3/1/2024", "13.01.24"], None),
        (["01", "1"], ["'01", "'1"], None),
        (["01", "02", "03"], [2, "04", "spare"], ["02", "04", "spare"]),
        (["none", "5"], ["none", 7], ["none", "7"]),
        (DAYS, [DAYS[1], datetime.date(2024, 6, 1)], [DAYS[1], datetime.date(2024, 6, 1)]),
    ],
    ids=range(6),
)
def test_cells_that_were_rewritten_or_changed(tmp_path, ending, levels, cells, expected):
    assert rewritten(tmp_path, ending, levels, cells) == (expected or levels)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("levels", "cells", "message"),
    [
        (["01", "1"], [1, 1], "may stand for any of the levels"),
        (["1.1", "1.10"], [1.1, 1.1], "may stand for any of the levels"),
        (["01", "02"], [1, 3], "none of the planned levels"),
        (["1-2", "a"], ["02-Jan", "a"], "none of the planned levels"),
    ],
    ids=range(4),
)
def test_ambiguous_cells_are_refused(tmp_path, ending, levels, cells, message):
    with pytest.raises(oed.InputError, match=f"Cell B. .* column 'lot', .*{message}"):
        rewritten(tmp_path, ending, levels, cells)


def test_levels_that_a_spreadsheet_would_show_as_one_are_marked(tmp_path):
    problem_with(["1.1", "1.10", "02"])[1].exact(3).run_sheet(tmp_path / "runs.csv")
    assert set(pd.read_csv(tmp_path / "runs.csv")["lot"]) == {"'1.1", "'1.10", "02"}


def test_levels_stay_when_their_column_is_renamed(tmp_path):
    problem_with(["01", "02"])[1].exact(2).run_sheet(tmp_path / "runs.csv")
    table = oed.read_table(tmp_path / "runs.csv").rename(columns={"lot": "batch"}).sort_values("batch")
    model = oed.FunctionModel(
        lambda x, p: p["a"] + p["b"] * (x["batch"] == "02"), inputs=["batch"], parameters={"a": 2, "b": 1}
    )
    assert oed.fit(model, table.assign(y=[1, 3])).parameters["estimate"].tolist() == pytest.approx([1, 2])


def test_plain_levels_need_no_statement():
    assert list(problem_with(["A", "C", "none", "Pd/C", "lot 2"])[1].exact(5).run_sheet()) == ["run", "lot", "t", "y"]


def test_a_sheet_of_an_earlier_release_reads_as_it_did(tmp_path):
    (tmp_path / "runs.csv").write_text("run,lot,t,y\r\n1,02,1.5,\r\n2,01,1.5,\r\n", encoding="utf-8-sig", newline="")
    table = oed.read_table(tmp_path / "runs.csv")
    assert table["lot"].tolist() == [2, 1]
    assert problem_with(["01", "02"])[1].evaluate(table).design["lot"].tolist() == ["02", "01"]


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("levels", [list(enum.Enum("Lot", "A B")), [fractions.Fraction(1, 3), 2]], ids=range(2))
def test_objects_return_through_a_space_but_not_into_a_fit(tmp_path, ending, levels):
    model, problem, _ = problem_with(levels)
    problem.exact(2).run_sheet(tmp_path / f"runs.{ending}")
    table = oed.read_table(tmp_path / f"runs.{ending}")
    assert problem.evaluate(table).efficiency == pytest.approx(1)
    with pytest.raises(oed.InputError, match="Put the objects back"):
        oed.fit(model, table.assign(y=1.0))
    table["lot"] = table["lot"].map({str(level): level for level in levels} | {2: 2})
    assert oed.fit(model, table.assign(y=1.5)).parameters["estimate"].tolist() == pytest.approx([1, 1])
