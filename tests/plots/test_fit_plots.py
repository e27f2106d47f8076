"""What the plots of a fit draw, against the closed form."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pyomo.dae import ContinuousSet, DerivativeVar
from tank import stirred_tank, unreacted

import pyomo_oed as oed


def fit_of(runs):
    model = stirred_tank()
    return oed.fit(model, data := model.simulate(runs)), data


def test_a_curve_for_each_setting_of_the_other_input():
    fit, data = fit_of(pd.DataFrame([{"T": T, "tau": tau} for T in (300, 350) for tau in (1, 3, 10, 30)]))
    ax = oed.plot_fit(fit, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("tau [min]", "c [mol/l]")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["T = 300", "T = 350"]
    tau, c = ax.lines[2].get_data()
    np.testing.assert_allclose(c, unreacted(350, tau, *fit.parameters["estimate"]))
    np.testing.assert_array_equal(ax.lines[3].get_ydata(), data["c"].where(data["T"] == 350))
    assert len(oed.plot_fit(fit, "T", "c", ax=Figure().subplots()).collections) == 8
    for wrong in ({"input": "P"}, {"output": "d"}):
        with pytest.raises(oed.InputError, match="must be one of"):
            oed.plot_fit(fit, **wrong)


def test_scattered_runs_get_a_parity_plot_and_an_outlier_its_name():
    random = np.random.default_rng(0)
    fit, data = fit_of({"T": random.uniform(300, 350, 12), "tau": random.uniform(1, 30, 12)})
    predicted, measured = oed.plot_fit(fit, ax=Figure().subplots()).lines[0].get_data()
    np.testing.assert_allclose(predicted.astype(float), unreacted(data["T"], data["tau"], *fit.parameters["estimate"]))
    assert measured.tolist() == data["c"].tolist()
    data.loc[7, "c"] += 0.06
    ax = oed.plot_residuals(fit := oed.fit(fit.model, data), ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[1].get_ydata(), fit.residuals["c"])
    assert [text.get_text() for text in ax.texts] == ["row 7"]
    with pytest.raises(oed.InputError, match="what fit returns"):
        oed.plot_residuals(data)


def test_readings_at_fixed_times_are_drawn_as_time_courses():
    m = pyo.ConcreteModel()
    m.t, m.k, m.c0 = ContinuousSet(bounds=(0, 4)), pyo.Var(initialize=0.5), pyo.Var(initialize=1)
    m.c = pyo.Var(m.t)
    m.rate = DerivativeVar(m.c)
    m.start = pyo.Constraint(expr=m.c[0] == m.c0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == -m.k * m.c[t])
    model = oed.ProcessModel(m, inputs=[m.c0], parameters=[m.k], outputs=[m.c], noise=0.01, sample_times=[4, 1, 2])
    fit = oed.fit(model, model.simulate({"c0": [1, 2]}))
    t, c = oed.plot_fit(fit, ax=Figure().subplots()).lines[2].get_data()
    assert t.tolist() == [1, 2, 4] and c == pytest.approx(2 * np.exp(-fit.parameters["estimate"]["k"] * t))
