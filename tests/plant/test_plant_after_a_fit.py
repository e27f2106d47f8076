"""fit.predict for another model and a specification, and the errors of a goal's targets."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_oed as oed
from pyomo_oed.fitting.goal_errors import goal_errors
from pyomo_oed.fitting.posterior import chain
from pyomo_oed.fitting.result import inference_of

DATA = pd.DataFrame({"x": [0, 1, 2, 3, 4, 5], "y": [1.1, 2.7, 5.3, 6.8, 9.2, 10.8]})
DESIGN = np.column_stack([np.ones(6), DATA["x"]])
ESTIMATES, (SQUARES,), *_ = np.linalg.lstsq(DESIGN, DATA["y"], rcond=None)
UNSCALED = np.linalg.inv(DESIGN.T @ DESIGN)


def line(**options):
    return oed.FunctionModel(
        lambda x, p: p["a"] + p["b"] * x["x"], inputs=["x"], parameters={"a": 1, "b": 2}, noise=0.3, **options
    )


def plant(function, parameters, inputs=(), **options):
    return oed.FunctionModel(lambda x, p: {"z": function(x, p)}, inputs=list(inputs), parameters=parameters, **options)


def mean_fit(values, noise=1.0, **options):
    return oed.fit(
        oed.FunctionModel(lambda x, p: p["m"], inputs=[], parameters={"m": 1}, noise=noise), values, **options
    )


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_linear_plant_has_the_closed_form(estimate_noise):
    fit = oed.fit(line(relative=True), DATA, estimate_noise=estimate_noise)
    other = plant(lambda x, p: p["b"] * x["u"] - p["a"], {"b": 2, "a": 1}, ["u"])
    points = pd.DataFrame({"u": [1.0, 1.2]}, index=["low", "high"])
    table = fit.predict(points, model=other, spec={"z": (0.8, 1.4)})

    gradients = np.column_stack([-np.ones(2), points["u"]])
    errors = np.sqrt(np.diag(gradients @ UNSCALED @ gradients.T) * (SQUARES / 4 if estimate_noise else 0.09))
    law = stats.t(4 if estimate_noise else np.inf, gradients @ ESTIMATES, errors)
    assert list(table) == ["u", "z", "z_confidence_lower", "z_confidence_upper", "z_within_spec"]
    assert list(table.index) == ["low", "high"]
    assert table["z_confidence_upper"].to_numpy() == pytest.approx(law.ppf(0.975))
    assert table["z_within_spec"].to_numpy() == pytest.approx(law.cdf(1.4) - law.cdf(0.8), abs=1e-6)


def test_the_fitted_model_is_a_model_like_any_other():
    fit = oed.fit(line(), DATA)
    arguments = {"points": {"x": [1.0, 7.0]}, "spec": {"y": (None, 3.1)}}
    own = fit.predict(**arguments)
    pd.testing.assert_frame_equal(fit.predict(**arguments, model=fit.model), own, atol=1e-7)
    assert 0.5 < own["y_within_spec"][0] < 0.9
    assert own["y_within_spec"][1] == pytest.approx(0)


def test_curvature_is_followed():
    fit = mean_fit({"y": [0.5]})
    table = fit.predict({}, model=plant(lambda x, p: p["m"] ** 2, {"m": 1}), spec={"z": (None, 1)})
    # The linearised model would say 0.773.
    assert table["z_within_spec"].item() == pytest.approx(stats.ncx2(1, 0.25).cdf(1), abs=0.02)


def test_an_estimate_on_its_bound_is_not_taken_as_known():
    fit = mean_fit({"y": [-0.5]}, bounds={"m": (0, None)})
    table = fit.predict({}, model=plant(lambda x, p: 3 * p["m"], {"m": 1}), spec={"z": (None, 1.5)})
    assert table["z_confidence_upper"].item() == pytest.approx(3 * 1.959964)
    assert table["z_within_spec"].item() == pytest.approx(stats.truncnorm(0.5, np.inf, -0.5).cdf(0.5), abs=0.025)


def test_a_log_normal_prior_shapes_the_chance():
    fit = mean_fit({"y": [1.0]}, noise=1e3, prior=oed.Prior({"m": 1}, factor={"m": 4}))
    chance = fit.predict({"run": [1]}, spec={"y": (0.5, None)})["y_within_spec"].item()
    assert chance == pytest.approx(stats.norm.cdf(1.959964 / 2), abs=0.02)


def test_open_directions():
    model = oed.FunctionModel(lambda x, p: p["a"] + p["b"], inputs=[], parameters={"a": 1, "b": 1}, noise=2)
    fit = oed.fit(model, {"y": [1.0, 2.0, 2.0, 3.0]})
    other = plant(lambda x, p: p["a"] + x["u"] * p["b"], {"a": 1, "b": 1}, ["u"])
    table = fit.predict({"u": [1, 2]}, model=other, spec={"z": (1, None)})
    assert table["z_within_spec"].tolist() == pytest.approx([stats.norm.cdf(1), np.nan], nan_ok=True)
    assert table["z_confidence_upper"][1] == np.inf


def test_failures_of_the_plant_miss_the_specification():
    root = plant(lambda x, p: np.sqrt(p["m"]) if p["m"] > 0 else np.nan, {"m": 1})
    with pytest.warns(oed.OEDWarning, match="no answer for 1[56] %"):
        table = mean_fit({"y": [1.0]}).predict({}, model=root, spec={"z": (None, 100)})
    assert table["z_within_spec"].item() == pytest.approx(stats.norm.cdf(1), abs=0.02)


def test_the_plants_own_variation_is_in_the_band_of_a_run():
    other = plant(lambda x, p: p["m"] * x["u"], {"m": 1}, ["u"], noise=0.1, random_effects={"u": oed.RandomEffect(0.3)})
    with pytest.warns(oed.OEDWarning, match="variation of u.*about 0.74"):
        table = mean_fit({"y": [1.0]}, noise=0.1).predict({"u": [1.0]}, model=other, spec={"z": (0.8, None)})
    assert table["z_within_spec"].item() == pytest.approx(stats.norm.cdf(2))
    assert table["z_prediction_upper"].item() == pytest.approx(1 + 1.959964 * np.sqrt(0.01 + 0.01 + 0.09))


def test_parameters_of_the_plant_alone_keep_their_values():
    fit = mean_fit({"y": [2.0]})
    with pytest.warns(oed.OEDWarning, match="no parameter h"):
        assert fit.predict({}, model=plant(lambda x, p: p["h"] * p["m"], {"h": 5, "m": 1}))["z"].item() == 10
    with pytest.raises(oed.InputError, match="shared by name"):
        fit.predict({}, model=plant(lambda x, p: p["M"], {"M": 1}))


def warming(rate, per):
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=rate, mutable=True, units=per)
    m.t = pyo.Var(initialize=1, units=1 / per * pyo.units.K)
    m.T = pyo.Var(initialize=300, units=pyo.units.K)
    m.law = pyo.Constraint(expr=300 * pyo.units.K + m.k * m.t == m.T)
    return oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.T], noise=0.1)


def test_units_are_converted_or_refused():
    fit = oed.fit(warming(1, 1 / pyo.units.min), {"t": [2], "T": [301]})
    hourly = warming(60, 1 / pyo.units.hour)
    table = fit.predict({"t": [1]}, model=hourly, spec={"T": (327_000 * pyo.units.mK, None)})
    assert table[["T", "T_within_spec"]].iloc[0].tolist() == pytest.approx([330, stats.norm.cdf(1)])
    with pytest.raises(oed.InputError, match="cannot be converted"):
        fit.predict({"t": [1]}, model=warming(1, 1 / pyo.units.kg))
    errors = goal_errors(oed.Goal({"T": 1, "k": 0.1}, model=hourly), inference_of(fit))
    assert errors.loc["T", ["standard_error", "unit"]].tolist() == [pytest.approx(3), "K"]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"Y": (0, 1)}, "the outputs are y"),
        ({"y": 1}, "a lower and an upper"),
        ({"y": (2, 1)}, "lower limit first"),
        ({"y": (np.nan, 1)}, "finite number"),
        ((0, 1), "by output"),
    ],
)
def test_unusable_specifications(spec, message):
    with pytest.raises(oed.InputError, match=message):
        oed.fit(line(), DATA).predict({"x": [1]}, spec=spec)


def test_errors_of_a_goal():
    fit = oed.fit(line(relative=True), DATA, estimate_noise=True)
    table = goal_errors(oed.Goal({"y": 0.2, "b": 0.1}, points={"x": [0, 2.5]}), inference_of(fit))
    assert list(table.index) == ["b", "y at x=0", "y at x=2.5"]
    assert table["allowed"].tolist() == [0.1, 0.2, 0.2]
    assert table.iloc[:2, :4].to_numpy() == pytest.approx(fit.parameters.loc[["b", "a"]].to_numpy())
    assert table["standard_error"].iloc[2] == pytest.approx(np.sqrt(SQUARES / 4 / 6))


def test_a_bound_makes_no_target_precise():
    goal = oed.Goal({"a": 1, "b": 1})
    on_bound = goal_errors(goal, inference_of(oed.fit(line(), DATA, bounds={"a": (None, 0.5)})))
    assert on_bound["standard_error"].to_numpy() == pytest.approx(0.3 * np.sqrt(np.diag(UNSCALED)))
    assert on_bound.loc["a", "upper"] == 0.5
    held = goal_errors(goal, inference_of(oed.fit(line(), DATA, bounds={"a": (1, 1)})))
    assert held["standard_error"].tolist() == pytest.approx([np.nan, 0.3 / np.sqrt(55)], nan_ok=True)
    at_zero = goal_errors(goal, inference_of(oed.fit(line(), DATA.iloc[[0] * 4])))
    assert at_zero["standard_error"].tolist() == pytest.approx([0.15, np.inf])


def test_a_chance_from_a_rejected_model_warns():
    fit = oed.fit(line(), DATA.assign(y=DATA["x"] ** 2))
    with pytest.warns(oed.OEDWarning, match="The data reject this model"):
        fit.predict({"x": [1]}, spec={"y": (0, None)})


def test_a_model_too_slow_for_the_chain_still_has_a_chance(monkeypatch, capsys):
    monkeypatch.setattr(chain, "_WORK_OF_WARM_UP", 1e4)  # It runs out within a step of emcee's.
    model = oed.FunctionModel(lambda x, p: np.exp(-p["k"]), inputs=[], parameters={"k": 1}, noise=0.04)
    fit = oed.fit(model, {"y": [0.37]})
    other = plant(lambda x, p: p["k"] ** 2, {"k": 1})
    with pytest.warns(oed.OEDWarning, match="slow to solve, so this chance rests on about"):
        table = fit.predict({}, model=other, spec={"z": (None, 1.1**2)})
    rates = np.linspace(0.3, 2, 20001)
    density = stats.norm.pdf(np.exp(-rates), 0.37, 0.04)
    assert table["z_within_spec"].item() == pytest.approx(density[rates < 1.1].sum() / density.sum(), abs=0.02)
    assert capsys.readouterr() == ("", "")
