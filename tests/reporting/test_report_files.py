"""A report as a file: it stands alone, keeps the user's text as text, and disturbs nothing."""

import math

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from report_reader import Report

import pyomo_oed as oed
from pyomo_oed.reporting.numbers import error_beside, rounded
from pyomo_oed.reporting.pictures import picture

#: Names that would be markup in a page, a broken formula in a plot, or boxes in Matplotlib's font.
INPUT = '温度 "$x_$"'
OUTPUT = "</td><script>y"
PARAMETER = r"<b>$\frac$ &amp;"
LEVELS = ["$a_$", "<i>触媒"]
#: All that a report is made of.
TAGS = "html head meta title style body header h1 h2 p strong dl dt dd nav a main section div "
TAGS += "table thead tbody tr th td figure img figcaption ul li"


def odd_model():
    def response(x, theta):
        return {OUTPUT: theta[PARAMETER] * x[INPUT] + theta["b"] * (x["kind"] == LEVELS[0])}

    return oed.FunctionModel(response, inputs=[INPUT, "kind"], parameters={PARAMETER: 1.0, "b": 2.0}, noise=0.1)


def odd_plan():
    return oed.DesignProblem(odd_model(), oed.Grid({INPUT: [1, 2], "kind": LEVELS})).exact(3)


def odd_fit():
    data = odd_model().simulate(pd.DataFrame({INPUT: [1, 2, 3] * 2, "kind": np.repeat(LEVELS, 3)}), seed=1)
    return oed.fit(odd_model(), data.assign(note="<!-- \x00 \udc80"))


def decay(**options):
    def response(x, theta):
        return np.exp(-theta["k"] * x["u"] * x["t"])

    return oed.FunctionModel(response, inputs=["u", "t"], parameters={"k": 0.5}, noise=0.02, **options)


def plan_in_panels():
    grid = oed.Grid({"u": [1, 2], "t": [1, 2, 3]})
    return oed.DesignProblem(decay(), grid, sampling=oed.Sampling(2, time="t"), blocks=oed.Blocks(2)).exact(2)


def fit_in_panels():
    model = decay(random_effects={"k": oed.RandomEffect(0.02)})
    runs = pd.DataFrame({"run": np.repeat([1, 2], 4), "u": 1, "t": [1, 2, 3, 4] * 2})
    return oed.fit(model, model.simulate(runs, seed=0))


@pytest.mark.parametrize("make", [odd_plan, odd_fit, plan_in_panels, fit_in_panels])
def test_a_report_stands_alone_and_leaves_pyplot_as_it_was(make, tmp_path):
    subject = make()
    settings = dict(matplotlib.rcParams)
    figures = plt.get_fignums()
    report = Report(subject, tmp_path)
    assert (dict(matplotlib.rcParams), plt.get_fignums()) == (settings, figures)
    assert list(tmp_path.iterdir()) == [report.path]
    assert {tag for tag, _, _ in report.elements} <= set(TAGS.split())
    assert all(attributes["href"].startswith("#") for tag, attributes, _ in report.elements if tag == "a")
    assert "url(" not in report.texts("style")[0]
    assert [png[:4] for png in report.pictures] == [b"\x89PNG"] * 2
    if make in (odd_plan, odd_fit):
        assert PARAMETER in report.opening
        assert set(report.column("kind")) == set(LEVELS)
        assert report.column(INPUT)
        assert "stands for 温度" in report.texts("figcaption")[0]
    if make is odd_fit:
        assert report.column("note")[0] == r"<!-- \x00 \udc80"


def test_a_picture_has_no_formula_of_the_users_and_no_missing_glyph():
    ax = Figure((3, 2)).add_subplot(yscale="log", title="$1 to $2 in 温度")
    ax.plot(["$a$", "触媒"], [1, 1000])
    drawn = picture(lambda: ax, "the test", "A test.")
    assert drawn.caption == "A test. In the picture, (1*) stands for 温度; (2*) stands for 触媒."
    texts = {text.get_text() for text in ax.figure.findobj(Text)}
    assert texts >= {r"\$1 to \$2 in (1*)", r"\$a\$", "(2*)", r"$\mathdefault{10^{3}}$"}


def test_a_picture_that_cannot_be_drawn_is_left_out_with_a_sentence():
    assert picture(lambda: 1 / 0, "the runs", "") == "The picture of the runs is left out, since it could not be drawn."


def test_no_file_of_the_users_is_lost(tmp_path):
    jacobians = oed.DesignProblem.from_jacobians(pd.DataFrame({"x": [1]}), np.ones((1, 1, 1)))
    plan = jacobians.exact(1)
    path = tmp_path / "plan.HTML"
    path.write_text("my own page")
    with pytest.warns(oed.OEDWarning, match="kept"):
        plan.report(path)
    assert (tmp_path / "plan.kept-1.HTML").read_text() == "my own page"
    jacobians.exact(2).report(str(path))  # Its own report is replaced in silence.
    assert "Plan of 2 runs" in path.read_text("utf-8")
    for wrong, message in ((tmp_path / "plan.json", "must end in .html"), (None, "path of a file")):
        with pytest.raises(oed.InputError, match=message):
            plan.report(wrong)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.0552345, 0.000531, "0.05523"),
        (55903.7, 996, "55900"),
        (1.23456, 0.0996, "1.23"),
        (-0.0001, 0.5, "0.00"),
        (6.02214e23, 1.2e20, "6.0221e+23"),
        (1.23456e-9, 5e-12, "1.2346e-09"),
        (1e-12, 1e-8, "0"),
        (1 / 3, 1e-30, "0.333333333333333"),
        (1 / 3, math.nan, "0.333333"),
        (1e300, 1e298, "1.000e+300"),
    ],
)
def test_a_value_ends_at_the_second_digit_of_its_error(value, error, text):
    assert rounded(value, error) == text


def test_an_error_never_reads_as_on_the_wrong_side_of_the_allowed_one():
    assert error_beside(0.010004, 0.01) == "0.010004"
    assert error_beside(0.01251, 0.0126) == "0.0125"
    assert error_beside(0.0123, 0.02) == "0.012"
