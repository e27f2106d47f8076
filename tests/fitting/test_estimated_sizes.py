"""Sizes that a fit estimates, against the analysis of variance and a dense restricted likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize, minimize_scalar

import pyomo_oed as oed


def level(x, p):
    return p["a"] + 0 * x["t"]


def one_way(runs, readings, between, seed=0):
    random = np.random.default_rng(seed)
    values = 5 + between * random.normal(size=(runs, 1)) + 0.1 * random.normal(size=(runs, readings))
    run, t = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame({"run": run, "t": t, "y": values.ravel()}), values


def level_model(noise=1.0, size=1e-3):
    effects = {"y": oed.RandomEffect(size)}
    return oed.FunctionModel(level, inputs=["t"], parameters={"a": 1}, noise=noise, random_effects=effects)


@pytest.mark.parametrize("readings", [4, 300])
def test_a_balanced_layout_gives_the_analysis_of_variance(readings):
    table, values = one_way(8, readings, 0.3)
    fit = oed.fit(level_model(), table, estimate_noise="each")
    within = values.var(axis=1, ddof=1).mean()
    of_means = values.mean(axis=1).var(ddof=1)
    limits = stats.t.interval(0.95, 7, values.mean(), np.sqrt(of_means / 8))
    margin = np.ptp(limits) / 2

    np.testing.assert_allclose(fit.noise["size"], np.sqrt([within, of_means - within / readings]), rtol=1e-3)
    np.testing.assert_allclose(fit.parameters.loc["a", ["lower", "upper"]], limits, atol=5e-3 * margin)
    np.testing.assert_allclose(fit.profile("a"), limits, atol=5e-3 * margin)
    band = fit.predict({"t": [0]}).iloc[0]
    assert band.y_confidence_upper == pytest.approx(limits[1], abs=5e-3 * margin)
    williams = np.sqrt(7 * of_means / stats.chi2.ppf([0.975, 0.025], 7) - within / readings)
    np.testing.assert_allclose(fit.noise.loc["y", ["lower", "upper"]].to_numpy(float), williams, rtol=0.02)
    # The fitted model states those sizes.
    again = oed.fit(fit.model, table)
    np.testing.assert_allclose(again.covariance, fit.covariance, rtol=1e-6)


def test_noise_and_drift_maximise_the_dense_restricted_likelihood():
    random = np.random.default_rng(2)
    t = np.tile(np.sort(random.uniform(0, 10, 40)), 12)
    run = np.repeat(np.arange(12), 40)
    parts = [np.eye(40), np.exp(-abs(t[:40] - t[:40, None]) / 2)]
    y = 1 + 0.5 * t + random.multivariate_normal(np.zeros(40), 0.01 * parts[0] + 0.04 * parts[1], 12).ravel()
    design = np.column_stack([np.ones(40), t[:40]])

    def deviance(logarithms):
        covariance = np.tensordot(np.exp(2 * logarithms), parts, 1)
        weighted = np.linalg.solve(covariance, design)
        residuals = y.reshape(12, 40) - design @ np.linalg.solve(
            design.T @ weighted, weighted.T @ y.reshape(12, 40).mean(0)
        )
        squares = np.sum(residuals.T * np.linalg.solve(covariance, residuals.T))
        return 12 * np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(design.T @ weighted)[1] + squares

    expected = np.exp(minimize(deviance, [-2, -2], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}).x)
    noise = oed.Noise(3, drift=0.01, correlation_time=2)
    model = oed.FunctionModel(
        lambda x, p: p["a"] + p["b"] * x["t"], inputs=["t"], parameters={"a": 2, "b": 1}, noise=noise
    )
    fit = oed.fit(model, {"run": run, "t": t, "y": y}, estimate_noise="each")
    np.testing.assert_allclose(fit.noise.loc[["noise of y", "drift of y"], "size"], expected, rtol=1e-3)


def test_one_scale_leaves_the_random_effects_as_stated():
    table, values = one_way(8, 4, 0.3)
    fit = oed.fit(level_model(size=0.3), table, estimate_noise=True)

    def deviance(noise):
        of_means = noise**2 + 4 * 0.3**2
        within = 24 * (np.log(noise**2) + values.var(axis=1, ddof=1).mean() / noise**2)
        return within + 7 * (np.log(of_means) + 4 * values.mean(axis=1).var(ddof=1) / of_means)

    expected = minimize_scalar(deviance, bounds=(0.01, 1), options={"xatol": 1e-9}).x
    assert fit.noise_scale == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(fit.noise["size"], [expected, 0.3], rtol=1e-3)
    assert np.isnan(fit.noise.loc["y", "upper"])


def test_a_single_noise_is_estimated_alike_by_both_options():
    table, _ = one_way(8, 4, 0.0)
    model = oed.FunctionModel(level, inputs=["t"], parameters={"a": 1})
    one = oed.fit(model, table, estimate_noise=True)
    each = oed.fit(model, table, estimate_noise="each")
    pd.testing.assert_frame_equal(each.parameters, one.parameters, rtol=1e-4)
    pd.testing.assert_frame_equal(each.noise, one.noise, rtol=1e-3)
    pd.testing.assert_frame_equal(each.predict({"t": [1]}), one.predict({"t": [1]}), rtol=1e-4)
    assert each.p_value == pytest.approx(one.p_value, rel=1e-6)


def test_sizes_that_only_count_together_keep_their_ratio_and_are_named():
    table, values = one_way(20, 1, 0.3)
    fit = oed.fit(level_model(noise=1.0, size=2.0), table, estimate_noise="each")
    np.testing.assert_allclose(fit.noise["size"], values.std(ddof=1) * np.array([1, 2]) / np.sqrt(5), rtol=1e-3)
    assert (fit.noise["upper"] == np.inf).all()
    limits = stats.t.interval(0.95, 19, values.mean(), stats.sem(values.ravel()))
    np.testing.assert_allclose(fit.parameters.loc["a", ["lower", "upper"]], limits, rtol=1e-4)


def test_the_effect_of_a_single_run_stays_as_stated():
    table, values = one_way(1, 10, 0.3)
    fit = oed.fit(level_model(size=0.5), table, estimate_noise="each")
    np.testing.assert_allclose(fit.noise["size"], [values.std(ddof=1), 0.5], rtol=1e-3)
    assert list(np.isinf(fit.noise["upper"])) == [False, True]


def test_a_size_that_came_out_as_zero_is_estimated_again_from_new_data():
    table, _ = one_way(8, 4, 0.0)
    table["y"] -= table.groupby("run").y.transform("mean") - 5
    first = oed.fit(level_model(), table, estimate_noise="each")
    assert first.noise.loc["y", "size"] == 0 < first.noise.loc["y", "upper"]
    table, _ = one_way(8, 4, 0.3)
    expected = oed.fit(level_model(), table, estimate_noise="each").noise
    pd.testing.assert_frame_equal(oed.fit(first.model, table, estimate_noise="each").noise, expected, rtol=1e-3)


def test_each_sensor_gets_its_own_size():
    random = np.random.default_rng(0)
    sensors = {"probe": oed.Sensor("y", noise=1.0), "analyser": oed.Sensor("y", noise=1.0)}
    sampling = oed.Sampling(sensors=sensors)
    y = 5 + np.append(random.normal(0, 1, 400), random.normal(0, 0.001, 12))
    table = pd.DataFrame({"t": np.arange(412), "y": y, "sensor": ["probe"] * 400 + ["analyser"] * 12})
    model = oed.FunctionModel(level, inputs=["t"], parameters={"a": 1})
    fit = oed.fit(model, table, sampling=sampling, estimate_noise="each")
    expected = [np.sqrt(np.mean((y[:400] - 5) ** 2)), y[400:].std(ddof=1)]
    np.testing.assert_allclose(
        fit.noise.loc[["noise of y by probe", "noise of y by analyser"], "size"], expected, rtol=2e-3
    )
    np.testing.assert_allclose(oed.fit(fit.model, table, sampling=sampling).covariance, fit.covariance, rtol=1e-6)


def test_a_prior_is_not_scaled_with_the_noise():
    table, values = one_way(1, 10, 0.0)
    model = oed.FunctionModel(level, inputs=["t"], parameters={"a": 1}, noise=50.0)
    fit = oed.fit(model, table, prior=oed.Prior({"a": 5.02}, sd={"a": 0.03}), estimate_noise=True)
    noise = 50 * fit.noise_scale
    assert noise == pytest.approx(values.std(ddof=1), rel=0.1)
    precision = 10 / noise**2 + 1 / 0.03**2
    expected = [(values.sum() / noise**2 + 5.02 / 0.03**2) / precision, precision**-0.5]
    np.testing.assert_allclose(fit.parameters.iloc[0, :2], expected, rtol=1e-6)


def test_data_without_residuals_give_no_sizes():
    with pytest.raises(oed.InputError, match="needs more measurements"):
        oed.fit(level_model(), {"t": [0], "y": [1.0]}, estimate_noise="each", prior=oed.Prior({"a": 1}, sd={"a": 1}))
    fit = oed.fit(level_model(), one_way(4, 3, 0)[0].assign(y=5.0), estimate_noise="each")
    assert fit.parameters.estimate["a"] == pytest.approx(5)
    with pytest.raises(oed.ModelError, match="meets the data exactly"):
        oed.DesignProblem(fit.model, oed.Grid({"t": [0, 1]}))


@pytest.mark.parametrize("options", [{"estimate_noise": "all"}, {"estimate_noise": 1}, {"loss": "cauchy"}])
def test_unknown_options_are_refused(options):
    with pytest.raises(oed.InputError, match=f"{next(iter(options))}= is"):
        oed.fit(level_model(), one_way(4, 3, 0)[0], **options)


def test_a_size_from_two_runs_is_rough_and_not_zero():
    table, _ = one_way(2, 10, 0.0)
    fit = oed.fit(level_model(), table.assign(y=table.y + 2 * table.run), estimate_noise="each")
    assert fit.noise.loc["y", "lower"] > 0.5
    assert "as zero" not in " ".join(str(fit).split())


def test_a_size_whose_part_others_took_stays_in_the_fitted_model():
    random = np.random.default_rng(1)
    x = np.linspace(1, 1.2, 12)
    effects = {"x": oed.RandomEffect(0.02)}
    model = oed.FunctionModel(
        lambda x, p: p["a"] * x["x"] ** 2, inputs=["x"], parameters={"a": 1}, noise=0.05, random_effects=effects
    )
    data = {"x": x, "y": x**2 + random.normal(0, 1, 12) * np.linspace(0.12, 0.04, 12)}
    fit = oed.fit(model, data, estimate_noise="each")
    assert fit.noise.loc["x", ["size", "upper"]].tolist() == [0, np.inf]
    assert oed.fit(fit.model, data).noise.loc["x", "size"] == pytest.approx(0.02)


def test_many_noises_from_three_runs_each_draw_a_warning():
    names = [f"y{i}" for i in range(8)]
    model = oed.FunctionModel(lambda x, p: dict.fromkeys(names, p["a"] * x["t"]), inputs=["t"], parameters={"a": 1})
    t = np.linspace(1, 2, 8)
    table = pd.DataFrame(t[:, None] + np.random.default_rng(0).normal(0, 0.1, (8, 8)), columns=names).assign(t=t)
    assert oed.fit(model, table, estimate_noise="each").converged
    with pytest.warns(oed.OEDWarning, match="too few readings for a noise of their own"):
        oed.fit(model, table[:3], estimate_noise="each")
