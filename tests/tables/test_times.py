"""Durations and clock times reach the model in its unit, or are asked about."""

import datetime

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from decay import RATE, decay_model, fitted_rate, remaining
from files import read, workbook
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

MINUTES = [0, 5.5, 30, 90]
VALUES = remaining(MINUTES).tolist()
SPANS = [datetime.timedelta(minutes=minutes) for minutes in MINUTES]


def after(start, form=None):
    moments = [datetime.datetime.fromisoformat(start) + span for span in SPANS]
    return [moment.strftime(form) for moment in moments] if form else moments


def text(cells, heading="t", above=""):
    return f"{above}{heading};c\n" + "".join(f"{cell};{value}\n" for cell, value in zip(cells, VALUES))


def book(cells):
    return workbook(runs=[["t", "c"], *zip(cells, VALUES)])


@pytest.fixture(scope="module")
def model():
    return decay_model()


DURATIONS = {
    "h:mm:ss": text(SPANS),
    "with a heading": text(SPANS, "t (hh:mm:ss)"),
    "under minutes": text(SPANS, "t (min)"),
    "with days": text(map(pd.Timedelta, SPANS)),
    "fractions": text(["0", "00:05:30,0", "00:30:00,0", "01:30:00,0"]),
    "m:ss": text(["0:00", "5:30", "30:00", "90:00"], "t (mm:ss)"),
    "m:ss under minutes": text(["0:00", "5:30", "30:00"], "t [min]"),
    "m:ss in a row of units": text(["0:00", "5:30", "30:00", "90:00"]).replace("c\n", "c\nmm:ss;mol/L\n"),
    "h:mm": text(["0:00", "0:05:30", "0:30", "1:30"], "t (h:mm)"),
    "blanks": text(SPANS).replace(";", "   "),
    "Excel's durations": book(SPANS),
    "Excel's times": book([moment.time() for moment in after("2024-03-01")]),
}

CLOCKS = {
    "time of day": text(after("2024-03-01 09:15", "%H:%M:%S")),
    "past midnight": text(after("2024-03-01 23:50", "%H:%M:%S")),
    "past noon": text(after("2024-03-01 11:50", "%I:%M:%S %p")),
    "ISO": text(after("2024-02-29 23:50", "%Y-%m-%dT%H:%M:%S")),
    "day first": text(after("2024-03-01 23:50", "%d.%m.%Y %H:%M:%S")),
    "month first": text(after("2024-03-31 23:50", "%m/%d/%Y %H:%M:%S")),
    "either first": text(after("2024-03-01 09:15", "%m/%d/%Y %H:%M:%S")),
    "summer time": text(["2024-03-31T01:50+01:00", "2024-03-31T01:55:30+01:00", "2024-03-31T03:20+02:00"]),
    "a column of dates": text(after("2024-03-01 23:50", "%Y-%m-%d;%H:%M:%S"), "date;t"),
    "Excel's stamps": book(after("2024-03-01 23:50")),
    "Excel's times": book([moment.time() for moment in after("2024-03-01 23:50")]),
}


@pytest.mark.parametrize("name", DURATIONS)
def test_durations(tmp_path, model, name):
    assert fitted_rate(model, read(tmp_path, DURATIONS[name])) == pytest.approx(RATE, rel=1e-4)


@pytest.mark.parametrize("name", CLOCKS)
def test_clock_times_count_from_the_first_row_and_say_so(tmp_path, model, name):
    with pytest.warns(oed.OEDWarning, match="first row of each run.* start='first'"):
        assert fitted_rate(model, read(tmp_path, CLOCKS[name])) == pytest.approx(RATE, rel=1e-4)
    assert fitted_rate(model, read(tmp_path, CLOCKS[name], start="first")) == pytest.approx(RATE, rel=1e-4)


def test_a_dataframe_may_hold_durations_too(model):
    assert fitted_rate(model, pd.DataFrame({"t": SPANS, "c": VALUES})) == pytest.approx(RATE, rel=1e-4)


@pytest.mark.parametrize(
    ("content", "start", "expected"),
    [
        (text(["9:20", "9:45"]), "9:15", [5, 30]),
        (text(["9:20", "9:45"]), datetime.time(9, 15), [5, 30]),
        (text(["0:05:00", "0:30:00"]), "23:50", [15, 40]),
        (text(["2:00:00", "20:00:00", "0:30:00"]), "0:00", [120, 1200, 30]),
        (text(["2024-03-02 09:00", "2024-03-03 09:00"]), "2024-03-01 21:00", [720, 2160]),
        (text(["2024-03-01", "2024-03-03"]), "first", [0, 2880]),
        (text(["9:20:00", "9:45:00"], above="Start time: 9:15:00\n"), "Start time", [5, 30]),
        (text(["A;9:15;9:20", "B;8:00;8:30"], "run;began;t"), "began", [5, 30]),
        (text(["A;14:00", "B;9:00", "A;14:10", "B;9:30"], "run;t"), "first", [0, 0, 10, 30]),
        (text(["1;9:00", "2;10:00"], "day;t"), "first", [0, 1500]),
    ],
    ids=range(10),
)
def test_the_start_of_a_run(tmp_path, content, start, expected):
    assert (read(tmp_path, content, start=start)["t"] / pd.Timedelta("1min")).tolist() == expected


def test_excel_shows_a_long_duration_as_a_date(tmp_path, model):
    table = read(tmp_path, book([datetime.time(12), datetime.datetime(1900, 1, 1, 1)]))
    assert model.simulate(table)["t"].tolist() == [720, 1500]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(["0:00", "5:30", "9:00"]), r"'t \(h:mm\)' or 't \(m:ss\)'"),
        (text(["1:00:00", "2:00:00", "4:00:00"]), "a duration or a time of day"),
        (text(["9:00:00", "17:00:00", "0:30:00"]), "a duration or a time of day"),
        (text(["0:00:00", "20:00:00", "0:00:00", "20:00:00"]), "a duration or a time of day"),
        (text(["10:00:00", "12:00:00"]), "a duration or a time of day"),
        (text(["0:00:00", "5:30:00"], "t (min)"), "typed 5:30"),
        (text(["0:00:00", "0:05:00", "7"]), "cell A4 .* where the other rows have times"),
        (text(["5:00 PM", "8:00 AM"]), "cell A3 .* add a column of dates"),
        (text(["01/02/2024 09:00", "01/03/2024 09:00"]), "the day or the month"),
        (text(["2024-03-01 09:00", "10:00:00"]), "without a date"),
        (text(["9:20:00", "9:25:00"], above="Start time: 9:15:00\n"), "start='Start time'"),
        (text(["0:05:00;1", "0:10:00;2"], "T;t"), "has T in K"),
    ],
    ids=range(12),
)
def test_doubtful_times_are_refused(tmp_path, model, content, message):
    with pytest.raises(oed.InputError, match=message):
        oed.fit(model, read(tmp_path, content))


def test_a_model_without_units_is_told_how_to_get_numbers(tmp_path):
    model = oed.FunctionModel(lambda x, p: {"c": np.exp(-p["k"] * x["t"])}, inputs=["t"], parameters={"k": 0.1})
    for content in (text(SPANS), book(SPANS)):
        with pytest.raises(oed.InputError, match="pd.Timedelta"):
            oed.fit(model, read(tmp_path, content))
        table = read(tmp_path, content, start="0:00")
        table["t"] = table["t"] / pd.Timedelta("1min")
        assert fitted_rate(model, table) == pytest.approx(RATE, rel=1e-4)


@pytest.mark.parametrize("form", ["%d-%b-%Y", "%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%Y-%b-%d", "%d%b%Y"])
def test_stamps_with_the_name_of_the_month(tmp_path, form):
    stamps = [datetime.datetime(2024, 2, 29, 23, 50), datetime.datetime(2024, 3, 1, 0, 5)]
    text = "t;c\n" + "".join(f"{stamp.strftime(form)} {stamp:%H:%M:%S};1\n" for stamp in stamps)
    for start, expected in (("first", [0, 15]), ("2024-02-29 23:45", [5, 20])):
        assert (read(tmp_path, text, start=start)["t"] / pd.Timedelta("1min")).tolist() == expected


@pytest.mark.parametrize("logged", [None, ["u"]])
def test_a_row_before_the_start_is_named(tmp_path, logged):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 20))
    m.k = pyo.Param(initialize=1, mutable=True)
    m.u = pyo.Param(initialize=1, mutable=True)
    m.y = pyo.Var(m.t, units=pyo.units.K)
    m.dy = DerivativeVar(m.y, units=pyo.units.K / pyo.units.min)
    m.y[0].fix(0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.k * m.u)
    model = oed.ProcessModel(m, inputs=[m.t, m.u], parameters=[m.k], outputs=[m.y], noise=0.1)
    table = read(tmp_path, "t,u,y\n8:58:00,1,0\n9:00:00,1,0\n9:05:00,1,10\n", start="9:00")
    with pytest.raises(oed.InputError, match="line 2 of runs.csv has t = -2.*Drop the rows"):
        oed.fit(model, table, logged=logged)
    assert oed.fit(model, table.iloc[1:], logged=logged).parameters.loc["k", "estimate"] == pytest.approx(2, rel=1e-4)
