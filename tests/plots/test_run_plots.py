"""What the plots of a fit draw for each run, against the closed form."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_oed as oed

TIMES = np.array([0.5, 1.0, 2.0, 4.0])
VARYING_RATE = {"k": oed.RandomEffect(relative=0.2)}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def decay(x, p):
    return {"c": np.exp(-p["k"] * x["t"]), "T": 300 + 50 * np.exp(-p["k"] * x["t"])}


def fit_of(rates, **declared):
    runs = np.repeat(np.arange(len(rates)), len(TIMES))
    data = pd.DataFrame({"run": runs + 1, "day": runs // 2 * 7, "t": np.tile(TIMES, len(rates))})
    values = decay(data, {"k": np.array(rates)[runs]})
    model = oed.FunctionModel(decay, inputs=["t"], parameters={"k": 0.5}, noise={"c": 0.01, "T": 1}, **declared)
    return oed.fit(model, data.assign(**values))


def first_order(inputs, **declared):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.k = pyo.Var(initialize=0.5)
    m.feed = pyo.Var(initialize=0)
    m.c = pyo.Var(m.t)
    m.rate = DerivativeVar(m.c)
    m.c[0].fix(1)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.feed - m.k * m.c[t])
    components = [m.component(name) for name in inputs]
    return oed.ProcessModel(m, inputs=components, parameters=[m.k], outputs=[m.c], noise=0.001, **declared)


def test_each_run_has_a_panel_with_the_mean_curve_and_its_own():
    fit = fit_of([0.4, 0.5, 0.65], random_effects=VARYING_RATE)
    panels = oed.plot_fit(fit, output="c").figure.axes
    assert [panel.get_title() for panel in panels] == ["run 1", "run 2", "run 3"]
    mean, own, measured = panels[2].lines
    k = fit.parameters.loc["k", "estimate"]
    np.testing.assert_allclose(mean.get_ydata(), np.exp(-k * mean.get_xdata()))
    np.testing.assert_allclose(own.get_ydata(), np.exp(-k * np.exp(fit.effects.loc[3, "k"]) * own.get_xdata()))
    np.testing.assert_allclose(measured.get_ydata(), np.exp(-0.65 * TIMES))
    assert len(oed.plot_fit(fit).figure.axes) == 6  # The outputs are of unlike sizes.
    assert len(oed.plot_fit(fit, ax=Figure().subplots()).figure.axes) == 1


def test_of_many_runs_the_farthest_are_drawn():
    rates = np.full(40, 0.5)
    rates[-1] = 0.7
    figure = oed.plot_fit(fit_of(rates), by="run").figure
    assert len(figure.axes) == 30 and figure.axes[-2].get_title() == "run 40"


def test_readings_at_fixed_times():
    model = first_order(["feed"], sample_times=[4, 1, 2], random_effects=VARYING_RATE)
    rates = np.array([0.4, 0.6])
    fit = oed.fit(model, {"feed": 0.0, **{f"c[{t}]": np.exp(-rates * t) for t in (1, 2, 4)}})
    t, own = oed.plot_fit(fit).figure.axes[1].lines[1].get_data()
    assert t.tolist() == [1, 2, 4] and own == pytest.approx(np.exp(-0.6 * t), abs=1e-4)
    assert oed.plot_residuals(fit, by="run", against="time").lines[1].get_xdata().tolist() == [1, 2, 4]


def test_logged_runs():
    t = np.arange(5.0)
    logs = [
        pd.DataFrame({"run": run, "t": t, "feed": k * (t >= 2), "c": np.exp(-k * t) + (t > 2) * -np.expm1(k * (2 - t))})
        for run, k in enumerate([0.4, 0.6])
    ]
    fit = oed.fit(first_order(["t", "feed"], random_effects=VARYING_RATE), pd.concat(logs), logged=["feed"])
    assert oed.plot_fit(fit).figure.axes[1].lines[1].get_ydata() == pytest.approx(logs[1]["c"], abs=1e-4)
    assert oed.plot_residuals(fit, against="feed").lines[1].get_xdata() == pytest.approx(pd.concat(logs)["feed"])


def test_residuals_by_group_and_against_a_column():
    fit = fit_of([0.4, 0.5, 0.65])
    first, second = oed.plot_residuals(fit, by="run", against="time").figure.axes
    assert [text.get_text() for text in first.get_legend().get_texts()] == ["run 1", "run 2", "run 3"]
    t, residuals = second.lines[3].get_data()
    assert t == pytest.approx(TIMES) and residuals == pytest.approx(fit.residuals["T"][8:])
    ax = oed.plot_residuals(fit, ax=Figure().subplots(), by="day", against="run")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["c", "T", "day = 0", "day = 7"]


def test_wrong_arguments_are_refused():
    fit = fit_of([0.4, 0.5])
    with pytest.raises(oed.InputError, match="by= must be one of run, t, day"):
        oed.plot_residuals(fit, by="week")
    with pytest.raises(oed.InputError, match="against= must be one of run, time, t"):
        oed.plot_residuals(fit, against=["t"])
    with pytest.raises(oed.InputError, match="Leave out ax="):
        oed.plot_fit(fit, by="run", ax=Figure().subplots())
    with pytest.raises(oed.InputError, match="needs several samples"):
        oed.plot_fit(fit, by="t")


def test_each_sensor_has_its_own_marker():
    probe = pd.DataFrame({"t": np.linspace(0.1, 4, 40), "sensor": "probe"})
    data = pd.concat([pd.DataFrame({"t": TIMES, "sensor": "lab"}), probe], ignore_index=True)
    data = data.assign(run=1, c=np.exp(-0.5 * data["t"]))
    model = oed.FunctionModel(decay, inputs=["t"], parameters={"k": 0.5}, noise=0.01)
    sensors = {"probe": oed.Sensor(["c"]), "lab": oed.Sensor(["c"])}
    fit = oed.fit(model, data, sampling=oed.Sampling(time="t", sensors=sensors))
    for ax in (oed.plot_fit(fit), oed.plot_fit(fit, by="run")):
        _, dots, samples = ax.lines
        np.testing.assert_array_equal(samples.get_xdata(), TIMES)
        assert samples.get_marker() != dots.get_marker() and samples.get_zorder() > dots.get_zorder()
        legend = ax.get_legend() or ax.figure.legends[0]
        assert [text.get_text() for text in legend.get_texts()][-2:] == ["probe", "lab"]
