"""The report of a fit says what its tests found, with the figures of an independent calculation."""

import re

import numpy as np
import pandas as pd
import pytest
import stored_fits
from report_reader import Report

import pyomo_oed as oed
from pyomo_oed.fitting.result import inference_of
from pyomo_oed.reporting import fit_page
from pyomo_oed.reporting.fit_answers import errors_of_twice_the_runs

X = np.repeat([-1.0, -0.5, 0.0, 0.5, 1.0], 2)
#: Replicates differ by about the stated noise, and their means lie on the line.
SCATTER = np.tile([0.08, -0.08], 5)


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    """They take most of the time, and have their own tests."""
    monkeypatch.setattr(fit_page, "picture", lambda draw, subject, caption: caption)


def line(**options):
    def response(x, theta):
        return theta["a"] + theta["b"] * x["x"]

    return oed.FunctionModel(response, inputs=["x"], parameters={"a": 1.0, "b": 1.0}, noise=0.1, **options)


def data(bend=0.0, scatter=1.0):
    return pd.DataFrame({"x": X, "y": 1.23456 + 2 * X + bend * X**2 + scatter * SCATTER})


def test_a_sound_fit_opens_with_rounded_estimates_and_the_gain_of_twice_the_runs(tmp_path):
    report = Report(oed.fit(line(), data()), tmp_path)
    # The errors are 0.1 / √10 and 0.1 / √5.
    assert report.alerts == []
    assert report.answers["found"].startswith("a = 1.235 ± 0.032; b = 2.000 ± 0.045.")
    assert "a lies between 1.173 and 1.297" in report.answers["sure"]
    assert report.answers["fits"].startswith("Yes.")
    assert "by 29 %: a from ± 0.032 to ± 0.022, b from ± 0.045 to ± 0.032" in report.answers["more"]
    assert report.column("miss of y") == ["0.8", "-0.8"] * 5
    assert report.column("Standard deviation") == ["0.1"]


def test_twice_the_runs_are_what_a_fit_of_twice_the_data_gives_under_a_prior_and_shared_errors(tmp_path):
    model = line(random_effects={"y": oed.RandomEffect(0.2, per="day")})
    prior = oed.Prior({"a": 1.2, "b": 2}, sd={"a": 0.1, "b": 0.5})
    once = data().assign(day=[1, 2] * 5)
    fit = oed.fit(model, once, prior=prior)
    twice = oed.fit(model, pd.concat([once, once.assign(day=once["day"] + 2)], ignore_index=True), prior=prior)
    expected = twice.parameters["standard_error"].to_numpy()
    assert errors_of_twice_the_runs(inference_of(fit)) == pytest.approx(expected, rel=1e-6)
    report = Report(fit, tmp_path)
    assert report.column("Error with twice the runs") == [f"{error:.3f}" for error in expected]
    assert "share no error" in report.answers["more"]
    assert "four times" not in report.answers["more"]
    assert report.column("New for each") == ["reading", "day"]
    assert report.column("Spread") == ["standard deviation 0.1", "standard deviation 0.5"]


def test_limits_far_beyond_two_standard_errors_are_pointed_out(tmp_path):
    fit = oed.fit(line(), data().iloc[[0, 5, 8]], estimate_noise=True)
    assert "go by the limits" in Report(fit, tmp_path).answers["sure"]


def test_more_runs_hardly_pay_where_the_prior_tells_most(tmp_path):
    fit = oed.fit(line(), data(), prior=oed.Prior({"a": 1.23, "b": 2}, sd=0.005))
    assert Report(fit, tmp_path).answers["more"].startswith("Hardly.")


def runaway():
    model = oed.FunctionModel(lambda x, p: np.exp(-p["a"] * x["x"]), inputs=["x"], parameters={"a": 1}, noise=0.1)
    with pytest.warns(oed.OEDWarning):
        return oed.fit(model, {"x": [1, 2, 3], "y": [-0.1, -0.1, -0.1]})


#: A fit; whether its first warning is grave, and how that begins; and how the last two answers begin.
TROUBLES = {
    "rejected": (lambda: oed.fit(line(), data(bend=1)), True, "The model does not fit", "No.", "No."),
    "noisy": (lambda: oed.fit(line(), data(scatter=4)), True, "The stated noise", "Its form does", "Not yet."),
    "saturated": (lambda: oed.fit(line(), data()[:4]), False, "The model is untested", "These runs cannot", "Yes, at"),
    "unreplicated": (
        lambda: oed.fit(line(), data().iloc[[0, 3, 4, 7, 8]], estimate_noise=True),
        False,
        "The model is untested",
        "These runs cannot",
        "Yes, a few repeats",
    ),
    "open": (lambda: oed.fit(line(), data()[:2]), True, "The data cannot determine a, b", "These runs", "No, not more"),
    "prior": (
        lambda: oed.fit(line(), data(), prior=oed.Prior({"b": 1}, sd=0.05)),
        True,
        "The data contradict",
        "",
        "Not yet.",
    ),
    "exact": (lambda: oed.fit(line(), data(scatter=0), estimate_noise=True), True, "The model meets", "", "Not yet."),
    "bound": (lambda: oed.fit(line(), data(), bounds={"b": (0, 1.99)}), False, "A bound", "Yes.", "Only if"),
    "twin": (stored_fits.fit_with_a_twin, True, "Quite different values", "", ""),
    "unconverged": (runaway, True, "The fit has not converged", "It cannot be judged", "Not now."),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_trouble_comes_first_and_in_words_without_python(trouble, tmp_path):
    make, is_grave, warning, fits, more = TROUBLES[trouble]
    report = Report(make(), tmp_path)
    assert report.alerts[0][0] == is_grave
    assert report.opening.strip().splitlines()[1].startswith(warning)
    assert report.answers["fits"].startswith(fits)
    assert report.answers["more"].startswith(more)
    assert not re.search(r"\w\(|\w=|_|\bnan\b|\binf\b", report.opening)
    if more.startswith("No"):
        assert "Twice" not in report.opening


def test_a_loaded_fit_has_the_same_report(tmp_path):
    fit = oed.fit(line(), data().assign(remark="fine"), prior=oed.Prior({"b": 2}, factor=2), loss="huber")
    fit.save(tmp_path / "fit.json")
    assert Report(oed.load(tmp_path / "fit.json", model=line()), tmp_path).text == Report(fit, tmp_path).text


def test_long_and_wide_data_are_all_there_in_tables_that_fit_on_paper(tmp_path):
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 600).round(6)
    table = pd.DataFrame({"x": x, "y": (1 + x + 0.1 * random.standard_normal(600)).round(4)})
    table.loc[7, "y"] = np.nan
    table = table.assign(**{f"probe {number}": 1000.125 + number for number in range(12)})
    report = Report(oed.fit(line(), table), tmp_path)
    assert [float(cell) for cell in report.column("x")] == x.tolist()
    assert report.column("probe 11") == ["1011.125"] * 600
    assert report.column("miss of y")[7] == ""
    assert report.texts("summary") == ["Rows 501 to 600"]
    assert max(len("   ".join(rows[1])) for rows in report.tables) < 100


def test_an_estimate_near_zero_has_its_error_as_an_amount(tmp_path):
    report = Report(oed.fit(line(), data().assign(y=1e-4 + 2 * X + SCATTER)), tmp_path)
    assert report.answers["sure"].startswith(
        "a is known to ± 0.032, which does not tell it from zero. b is known to 2.2"
    )


def test_an_estimate_on_its_bound_is_among_the_findings(tmp_path):
    report = Report(oed.fit(line(), data(), bounds={"b": (0, 1.99)}), tmp_path)
    assert report.answers["found"].startswith("a = 1.235 ± 0.032; b = 1.99 (on its bound).")
