"""Conditions above the header and Excel's percent format reach the model, or are asked about."""

import io

import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from decay import RATE, decay_model, fitted_rate, remaining
from files import read, workbook

import pyomo_oed as oed

MINUTES = [2, 5, 15]


def body(kelvin, separator=","):
    return "".join(f"{t}{separator}{remaining(t, kelvin):.8f}\n" for t in MINUTES)


HOT = "t,c\n" + body(333.15)


@pytest.fixture(scope="module")
def model():
    return decay_model()


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{above}\n{HOT}"
            for above in [
                "T = 60 °C", "T: 333.15 K", "# T=60°C", "T,60,°C", "T,°C,60", "T (°C),60", "T / K:,333.15", "T (°C) 60",
                "T = 333.15", "Run 7: T = 60 °C; p = 2 bar", "Gain,5\nT,60\nT_unit,°C", "T (°C),p (bar),pH\n60,2,7\n",
            ]
        ),
        "T = 333,15 K\nt;c\n" + body(333.15, ";"),
        "T    :   60 °C\nt  c\n" + body(333.15, "  "),
        "# T = 60 °C\n" + HOT + "# T = 40 °C\n" + body(313.15),
        "T = 60 °C\n" + HOT + "\nT = 40 °C\nt,c\n" + body(313.15),
    ],
    ids=range(16),
)  # fmt: skip
def test_a_condition_with_the_name_of_an_input_is_used(tmp_path, model, text):
    assert fitted_rate(model, read(tmp_path, text)) == pytest.approx(RATE, rel=1e-4)


def test_a_condition_survives_selecting_and_joining(tmp_path, model):
    hot = read(tmp_path, "T = 60 °C\n" + HOT)
    cool = read(tmp_path, "T = 300 K\nt,c\n" + body(300))
    for table in (hot[["t", "c"]], hot.iloc[1:].copy(), pd.concat([hot, cool], ignore_index=True)):
        before = table.copy()
        assert fitted_rate(model, table) == pytest.approx(RATE, rel=1e-4)
        pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("above", ["Hydrolysis at 60 °C", "T = 60 °C"])
def test_joined_tables_ask_about_a_condition_that_has_no_column(tmp_path, model, above):
    parts = [read(tmp_path, HOT), read(tmp_path, f"{above}\n{HOT}")[["t", "c"]]]
    with pytest.raises(oed.InputError, match=above):
        oed.fit(model, pd.concat(parts, ignore_index=True))


@pytest.mark.parametrize("above", ["Temperature: 60 °C", "Temperature (°C),60", "Temperature,333.15"])
def test_a_condition_under_another_name_is_asked_about(tmp_path, model, above):
    with pytest.raises(oed.InputError, match="columns={'Temperature': 'T'}"):
        oed.fit(model, read(tmp_path, f"{above}\n{HOT}"))
    table = read(tmp_path, f"{above}\n{HOT}", columns={"Temperature": "T"})
    assert fitted_rate(model, table) == pytest.approx(RATE, rel=1e-4)


@pytest.mark.parametrize(
    "content",
    [
        "Hydrolysis at 60 °C\n" + HOT,
        "Run_60C\n" + HOT,
        "t = 60 °C\n" + HOT,
        "T = 60 ± 1 °C\n" + HOT,
        "Bath: about 60 °C\n" + HOT,
        "T = 60,5 °C\n" + HOT,
        "T = 60 °C\nT = 70 °C\n" + HOT,
        "T = 60-62 °C\n" + HOT,
        HOT + "\nNote: T = 60 °C\n",
        HOT + "# T = 60 °C\n" + body(333.15),
        workbook(**{"60 °C": [["t", "c"], [1, 0.9]]}),
    ],
    ids=range(11),
)
def test_the_models_own_value_never_replaces_a_stated_one(tmp_path, model, content):
    table = read(tmp_path, content)
    with pytest.raises(oed.InputError, match="60"):
        oed.fit(model, table)
    assert oed.fit(model, table.assign(T=333.15)).parameters.loc["k", "estimate"] > 0


@pytest.mark.parametrize(
    "title",
    ["60 degrees Celsius", "Reaction at 60°", "Bath 140 F", "run_140F", "60 deg. C", "Bath: 60º", "A 60-degree run"],
)
def test_a_temperature_in_a_title_is_asked_about_in_any_spelling(tmp_path, model, title):
    with pytest.raises(oed.InputError, match=f"no column gives the input T.*{title}"):
        oed.fit(model, read(tmp_path, f"{title}\n{HOT}"))


def test_sheets_that_are_named_by_degrees_are_asked_about(tmp_path, model):
    with pytest.raises(oed.InputError, match="no column gives the input T.*0deg"):
        oed.fit(model, read(tmp_path, sheets_called("40deg", "60deg"), sheet="*"))


@pytest.mark.parametrize(
    "title", ["Blade angle: 45°", "3 degrees of freedom", "Well 3F", "12 degassed vials", "At 46.85 degrees Celsius"]
)
def test_degrees_that_contradict_no_input_change_nothing(tmp_path, model, title):
    assert fitted_rate(model, read(tmp_path, f"{title}\nt,c\n{body(320)}")) == pytest.approx(RATE, rel=1e-4)


@pytest.mark.parametrize(
    "above", ["Pressure: 2 bar", "Run at 320 K", "c = 1 mol/L", "Test,3", "Time: 9:15", "Detector: 250 °C"]
)
def test_a_setting_of_something_else_changes_nothing(tmp_path, model, above):
    assert fitted_rate(model, read(tmp_path, f"{above}\nt,c\n{body(320)}")) == pytest.approx(RATE, rel=1e-4)


def test_a_condition_in_words_is_asked_about(tmp_path, model):
    with pytest.raises(oed.InputError, match="ambient"):
        oed.fit(model, read(tmp_path, "Temperature: ambient\n" + HOT))


def test_a_setting_in_words_reaches_a_function(tmp_path):
    speeds = {"Pd": 2.0, "Pt": 3.0}
    model = oed.FunctionModel(
        lambda x, p: {"y": p["k"] * speeds[x["catalyst"]] * x["t"]}, inputs=["t", "catalyst"], parameters={"k": 2}
    )
    sheets = {name: [["Catalyst:", name], [], ["t", "y"], [1, speed], [2, 2 * speed]] for name, speed in speeds.items()}
    book = workbook(**sheets)
    assert fitted_rate(model, read(tmp_path, book, sheet="Pt")) == pytest.approx(1)
    with pytest.raises(oed.InputError, match="columns={'Catalyst': 'catalyst'}"):
        oed.fit(model, read(tmp_path, book, sheet="*"))
    assert fitted_rate(model, read(tmp_path, book, sheet="*", columns={"Catalyst": "catalyst"})) == pytest.approx(1)


def formatted(rows, **formats):
    book, content = openpyxl.load_workbook(io.BytesIO(workbook(runs=rows))), io.BytesIO()
    for cell, number_format in formats.items():
        book.active[cell].number_format = number_format
    book.save(content)
    return content.getvalue()


def test_the_format_of_a_setting_is_not_that_of_the_column_below(tmp_path, model):
    rows = [["T", 60], ["t", "c"], *([t, float(remaining(t, 333.15))] for t in MINUTES)]
    assert fitted_rate(model, read(tmp_path, formatted(rows, B1='0 "°C"'))) == pytest.approx(RATE, rel=1e-4)


def proportional(unit, output_unit=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1, units=unit)
    m.k = pyo.Param(initialize=1, mutable=True)
    m.y = pyo.Expression(expr=m.k * m.x)
    m.out = pyo.Var(units=output_unit)
    m.law = pyo.Constraint(expr=m.out == m.y)
    return oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.out], noise=0.1)


@pytest.mark.parametrize(
    ("heading", "second", "formats"),
    [
        ("x", 0.2, {"A2": "0%", "A3": "0.0%"}),
        ("x", 0.2, {"A2": "0%"}),
        ("x (%)", 0.2, {"A2": "0%", "A3": "0.00 %"}),
        ("x (wt%)", 20, {"A2": "0%"}),
        ("x [%]", 20, {"A2": "0%", "A3": '0"%"'}),
    ],
)
def test_a_percentage_is_what_the_sheet_shows(tmp_path, heading, second, formats):
    table = read(tmp_path, formatted([[heading, "out"], [0.07, 14], [second, 40]], **formats))
    assert fitted_rate(proportional(pyo.units.percent), table) == pytest.approx(2)
    if heading == "x":
        assert table["x"].tolist() == [0.07, 0.2]
        assert fitted_rate(proportional(None), table) == pytest.approx(200)


def test_percentages_that_were_saved_as_text(tmp_path):
    table = read(tmp_path, "x;out\n7,5%;15\n20 %;40\n")
    assert fitted_rate(proportional(pyo.units.percent), table) == pytest.approx(2)


def test_a_percentage_beside_its_unit_in_a_long_table(tmp_path):
    rows = [["t", "name", "value", "unit"], [1, "x", 0.07, "%"], [1, "m", 12, "g"]]
    table = read(tmp_path, formatted(rows, C2="0%"), long=("name", "value"))
    assert table.to_dict("list") == {"t": [1], "x": [7], "m": [12], "units": ["x in %; m in g"]}


@pytest.mark.parametrize("formats", [{"A2": "0%"}, {"A2": '0 "s"', "A3": '0 "min"'}])
def test_a_column_in_two_formats_is_refused(tmp_path, formats):
    with pytest.raises(oed.InputError, match="A2 and A3 .* one number format"):
        read(tmp_path, formatted([["x", "out"], [0.07, 14], [20, 40]], **formats))


def noted(note, kelvin=333.15):
    first, *rest = body(kelvin).splitlines()
    return f"t,c,notes\n{first},{note}\n" + "".join(f"{row},\n" for row in rest)


def sheets_called(*titles):
    return workbook(**{title: [["t", "c"], [2, 0.9], [5, 0.78]] for title in titles})


@pytest.mark.parametrize(
    "content",
    [
        *map(noted, ["T = 60 °C", "new batch; T: 60", "raised to T=60°C", "T = 60 ± 1 °C", "T60"]),
        sheets_called("T60", "T40"),
        sheets_called("run1_T_60", "run2_T_40"),
        sheets_called("Temp 60"),
        "Hydrolysis T60\n" + HOT,
    ],
    ids=range(9),
)
def test_a_note_or_a_label_with_the_name_of_an_input_is_asked_about(tmp_path, model, content):
    table = read(tmp_path, content, sheet="*")
    with pytest.raises(oed.InputError, match="no column gives the input T.*60"):
        oed.fit(model, table)
    assert fitted_rate(model, table.assign(T=333.15)) > 0


def test_the_notes_of_any_dataframe_are_read(model):
    with pytest.raises(oed.InputError, match="column 'notes', row 1 says 'T = 60 °C'"):
        oed.fit(model, {"t": [2, 5], "c": [0.9, 0.78], "notes": [None, "T = 60 °C"]})


@pytest.mark.parametrize(
    "content",
    ["Oven: 60\n" + HOT, "Held at 60\n" + HOT, noted("bath at 60 °C"), sheets_called("T1", "T2"), sheets_called("60")],
    ids=range(5),
)
def test_a_number_that_may_be_an_input_gives_a_warning(tmp_path, model, content):
    table = read(tmp_path, content, sheet="*")
    with pytest.warns(oed.OEDWarning, match="own value 320 is used"):
        oed.fit(model, table)
    assert fitted_rate(model, table.assign(T=333.15)) > 0


@pytest.mark.parametrize("note", ["T = 320 K", "vial 12", "2 min late", "batch: 17", "2024-03-01T09:00"])
def test_a_note_about_something_else_changes_nothing(tmp_path, model, note):
    assert fitted_rate(model, read(tmp_path, noted(note, 320))) == pytest.approx(RATE, rel=1e-4)


@pytest.mark.parametrize(
    "text",
    ["T = 60 ± 0.5 °C\n" + HOT, "T = 60 °C (jacket)\n" + HOT, f"T = 60 °C\n{HOT}\nT = 313.15 K\nt,c\n{body(313.15)}"],
    ids=range(3),
)
def test_renaming_is_not_advised_where_it_cannot_work(tmp_path, model, text):
    with pytest.raises(oed.InputError, match="Add a column 'T'") as error:
        oed.fit(model, read(tmp_path, text))
    assert "columns=" not in str(error.value)


def test_a_condition_below_the_table_is_to_be_stated_above_it(tmp_path, model):
    with pytest.raises(oed.InputError, match="Add a column 'T'.* state it above its rows") as error:
        oed.fit(model, read(tmp_path, f"{HOT}\nT = 60 °C\n"))
    assert "columns=" not in str(error.value)


def test_the_number_of_a_run_on_its_sheet_is_no_setting(tmp_path, model):
    rows = [["run", "t", "c"], *([t, t, float(remaining(t))] for t in MINUTES)]
    table = read(tmp_path, workbook(Monday=rows, Tuesday=rows), sheet="*")
    assert fitted_rate(model, table) == pytest.approx(RATE, rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "x (%),out (%)\n7.5,15\n20,40\n",
        "x,out\n7.5%,15%\n20%,40%\n",
        "x (g/kg),out (-)\n75,0.15\n200,0.4\n",
        "x (mol/mol),out (1)\n0.075,0.15\n0.2,0.4\n",
        "x = 20 %\nout,vial\n0.4,a\n0.4,b\n",
    ],
    ids=range(5),
)
def test_a_dimensionless_quantity_may_be_given_in_percent(tmp_path, text):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1, units=pyo.units.dimensionless)
    m.k = pyo.Param(initialize=1, mutable=True)
    m.out = pyo.Var(units=pyo.units.dimensionless)
    m.law = pyo.Constraint(expr=m.out == m.k * m.x)
    model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.out], noise=0.1)
    assert fitted_rate(model, read(tmp_path, text)) == pytest.approx(2)


def test_a_percentage_for_a_model_without_units_is_explained(tmp_path):
    with pytest.raises(oed.InputError, match="units=, such as dimensionless"):
        oed.fit(proportional(None), read(tmp_path, "x,out\n7.5%,15\n20%,40\n"))


@pytest.mark.parametrize(
    ("text", "long"),
    [
        ("x,out,sd,unit\n0.1,20,1,%\n0.2,40,2,%\n", None),
        ("x,out,sd,Units\n0.1,20,1,%\n0.2,400,20,g/kg\n", None),
        ("x,name,value,sd,unit\n0.1,out,20,1,%\n0.2,out,400,20,g/kg\n", ("name", "value")),
    ],
    ids=range(3),
)
def test_a_unit_after_the_standard_deviation_holds_for_the_value_too(tmp_path, text, long):
    model = proportional(None, pyo.units.dimensionless)
    fitted = oed.fit(model, read(tmp_path, text, long=long), sd={"out": "sd"})
    plain = oed.fit(model, {"x": [0.1, 0.2], "out": [0.2, 0.4], "sd": [0.01, 0.02]}, sd={"out": "sd"})
    assert fitted.parameters.loc["k", "estimate"] == pytest.approx(2)
    pd.testing.assert_frame_equal(fitted.parameters, plain.parameters)


@pytest.mark.parametrize("heading", ["rsd", "x_sd"])
def test_a_unit_after_another_deviation_is_asked_about(tmp_path, heading):
    table = read(tmp_path, f"x,out,{heading},unit\n0.1,0.2,5,%\n0.2,0.4,5,%\n")
    with pytest.raises(oed.InputError, match="does not say what is in which unit"):
        oed.fit(proportional(None, pyo.units.dimensionless), table)
