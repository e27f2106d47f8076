"""Fits with random effects and drift, against dense generalised least squares and SciPy on all unknowns at once."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.optimize import least_squares, minimize

import pyomo_oed as oed
from pyomo_oed.fitting.effects_misfit import EffectsMisfit
from pyomo_oed.fitting.result import inference_of
from pyomo_oed.models import table_errors


def two_lines(x, p):
    return {"y": p["a"] + p["b"] * x["t"], "z": p["b"] * x["t"] ** 2}


def random_table(random):
    """Return rows of six runs with gaps, in any order. Days cut across runs, and even change within one."""
    size = 45
    table = pd.DataFrame({"run": random.integers(0, 6, size), "t": random.uniform(0, 3, size).round(1)})
    table["day"] = np.array(["Mon", "Tue", "Wed"])[random.integers(0, 3, size)]
    table["y"] = np.where(random.random(size) < 0.8, 1 + 2 * table.t + random.normal(0, 0.3, size), np.nan)
    table["z"] = np.where(random.random(size) < 0.6, 2 * table.t**2 + random.normal(0, 0.3, size), np.nan)
    return table


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_linear_fit_is_generalised_least_squares(seed, is_sparse, monkeypatch):
    if is_sparse:
        monkeypatch.setattr(table_errors, "_MOST_DENSE_ENTRIES", 0)
    table = random_table(np.random.default_rng(seed))
    cross = 0.004 * (seed % 2)
    correlation_time = [0.7, None][seed // 2 % 2]
    is_free = seed >= 4
    white = np.array([[0.01, cross], [cross, 0.02]])
    noise = oed.Noise(covariance=white, drift={"y": 0.2, "z": 0.1}, correlation_time=correlation_time)
    effects = {
        "b": oed.RandomEffect(0.15),
        "y": oed.RandomEffect(0.3, per="day"),
        "z": oed.RandomEffect(np.inf if is_free else 0.2),
    }
    model = oed.FunctionModel(two_lines, inputs=["t"], parameters={"a": 2, "b": 1}, noise=noise, random_effects=effects)
    fit = oed.fit(model, table)

    cells = table.reset_index().melt(["index", "run", "t", "day"]).dropna()
    t = cells.t.to_numpy()
    is_z = (cells.variable == "z").to_numpy()
    same = {name: cells[name].to_numpy() == cells[name].to_numpy()[:, None] for name in cells}
    design = np.column_stack([~is_z, np.where(is_z, t**2, t)])
    drift = np.where(is_z, 0.1, 0.2) ** 2 * np.exp(-abs(t - t[:, None]) / (correlation_time or np.inf))
    covariance = same["index"] * white[np.ix_(is_z * 1, is_z * 1)] + same["run"] * same["variable"] * drift
    covariance += 0.15**2 * same["run"] * np.outer(design[:, 1], design[:, 1])
    covariance += 0.3**2 * same["day"] * np.outer(~is_z, ~is_z)
    if is_free:
        design = np.column_stack([design, *(is_z & (cells.run == run) for run in cells.run[is_z].unique())])
    else:
        covariance += 0.2**2 * same["run"] * np.outer(is_z, is_z)
    weighted = np.linalg.solve(covariance, design)
    expected_covariance = np.linalg.inv(design.T @ weighted)
    estimates = expected_covariance @ weighted.T @ cells.value
    residuals = cells.value.to_numpy() - design @ estimates
    chi_square = residuals @ np.linalg.solve(covariance, residuals)

    np.testing.assert_allclose(fit.parameters.estimate, estimates[:2], rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, expected_covariance[:2, :2], rtol=1e-5, atol=1e-9)
    assert fit.chi_square == pytest.approx(chi_square, rel=1e-6)
    assert fit.p_value == pytest.approx(stats.chi2.sf(chi_square, len(t) - design.shape[1]), rel=1e-4)


def decay(x, p):
    return x["c0"] * np.exp(-p["k"] * np.exp(p["E"] * (x["T"] - 300)) * x["t"])


def batches(seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        [(run, 290 + 4 * run, t) for run in range(6) for t in (0.5, 1, 2, 4)], columns=["run", "T", "t"]
    )
    true = table.assign(c0=random.uniform(0.6, 1.5, 6)[table.run], T=table["T"] + random.normal(0, 1, 6)[table.run])
    rates = 0.4 * np.exp(random.normal(0, 0.2, 6))[table.run]
    return table.assign(c0=1.0, y=decay(true, {"k": rates, "E": 0.05}) + random.normal(0, 0.01, len(table)))


def decay_model(**effects):
    effects = {"k": oed.RandomEffect(relative=0.2), "T": oed.RandomEffect(1), "c0": oed.RandomEffect(np.inf), **effects}
    parameters = {"k": 2.0, "E": 0.01}
    return oed.FunctionModel(decay, inputs=["c0", "T", "t"], parameters=parameters, noise=0.01, random_effects=effects)


def joint_solution(table, held_k=None):
    run, T, t, y = (table[name].to_numpy() for name in ("run", "T", "t", "y"))

    def residuals(unknowns):
        k, energy = unknowns[:2]
        rates, baths, charges = unknowns[2:].reshape(3, -1)
        true = {"c0": 1 + charges[run], "T": T + baths[run], "t": t}
        predicted = decay(true, {"k": (held_k or k) * np.exp(rates[run]), "E": energy})
        return np.concatenate([(predicted - y) / 0.01, rates / 0.2, baths])

    return least_squares(residuals, np.r_[0.4, 0.05, np.zeros(18)], xtol=1e-14, ftol=1e-14, gtol=1e-12)


def test_a_nonlinear_fit_and_its_profile_are_those_of_all_unknowns_together():
    table = batches()
    fit = oed.fit(decay_model(), table)
    joint = joint_solution(table)
    np.testing.assert_allclose(fit.parameters.estimate, joint.x[:2], rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(joint.jac.T @ joint.jac)[:2, :2], rtol=1e-3)
    np.testing.assert_allclose(fit.effects[["k", "T", "c0"]].T, joint.x[2:].reshape(3, -1), atol=1e-4)
    assert list(fit.effects.index) == list(range(6))
    for limit in fit.profile("k"):
        assert 2 * (joint_solution(table, limit).cost - joint.cost) == pytest.approx(3.8415, abs=5e-3)
    draws = fit.scenarios(2000)
    np.testing.assert_allclose(draws.std(), fit.parameters.standard_error, rtol=0.1)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).effects, fit.effects)


def test_starts_and_bounds_hold_with_random_effects():
    table = batches()
    fit = oed.fit(decay_model(), table, starts=4, bounds={"k": (0.6, 5)})
    assert fit.converged
    np.testing.assert_allclose(fit.parameters.estimate, [0.6, joint_solution(table, 0.6).x[1]], rtol=1e-4)


def test_a_parameter_for_which_free_values_can_stand_in_has_no_estimate():
    effects = {"y": oed.RandomEffect(np.inf)}
    model = oed.FunctionModel(two_lines, inputs=["t"], parameters={"a": 2, "b": 1}, random_effects=effects)
    fit = oed.fit(model, random_table(np.random.default_rng(0)))
    assert list(np.isinf(fit.parameters.standard_error)) == [True, False]


def test_a_free_value_that_no_reading_sees_is_open():
    table = random_table(np.random.default_rng(0))
    table.loc[table.run == 2, "z"] = np.nan
    effects = {"z": oed.RandomEffect(np.inf)}
    model = oed.FunctionModel(two_lines, inputs=["t"], parameters={"a": 2, "b": 1}, random_effects=effects)
    values = oed.fit(model, table).effects["z"]
    assert list(values.index[values.isna()]) == [2]


def test_a_row_that_is_a_mean_has_a_smaller_effect():
    effects = {"y": oed.RandomEffect(3)}
    model = oed.FunctionModel(
        lambda x, p: p["a"] * x["x"], inputs=["x"], parameters={"a": 1}, noise=4, random_effects=effects
    )
    fit = oed.fit(model, {"x": [1, 1], "y": [2.0, 7.0], "runs": [1, 4]})
    np.testing.assert_allclose(fit.parameters.iloc[0, :2], [6, 5 / np.sqrt(5)], rtol=1e-6)


def test_the_band_of_a_new_measurement_holds_a_new_run():
    effects = {"b": oed.RandomEffect(0.15)}
    noise = oed.Noise(0.3, drift=0.2)
    model = oed.FunctionModel(two_lines, inputs=["t"], parameters={"a": 2, "b": 1}, noise=noise, random_effects=effects)
    band = oed.fit(model, random_table(np.random.default_rng(0)).drop(columns="day")).predict({"t": [2]}).iloc[0]
    added = (band.z_prediction_upper - band.z) ** 2 - (band.z_confidence_upper - band.z) ** 2
    assert added == pytest.approx(1.959964**2 * (0.3**2 + 0.2**2 + (0.15 * 4) ** 2), rel=1e-5)


def peak(x, p):
    return p["h"] * np.exp(-((x["x"] - p["centre"]) ** 2))


def test_deviations_are_not_left_on_the_far_side_of_a_peak():
    x = np.linspace(-1.5, 1.5, 10)
    random = np.random.default_rng(1)
    y = peak({"x": x + random.normal(0, 0.05, 10)}, {"h": 1, "centre": 0}) + random.normal(0, 0.002, 10)
    effects = {"x": oed.RandomEffect(0.05)}
    model = oed.FunctionModel(
        peak, inputs=["x"], parameters={"h": 1.2, "centre": 0.6}, noise=0.002, random_effects=effects
    )
    fit = oed.fit(model, {"x": x, "y": y})

    def residuals(unknowns):
        predicted = peak({"x": x + unknowns[2:]}, dict(zip(["h", "centre"], unknowns)))
        return np.append((predicted - y) / 0.002, unknowns[2:] / 0.05)

    joint = least_squares(residuals, np.r_[1, np.zeros(11)], xtol=1e-14, ftol=1e-14)
    assert fit.converged
    assert fit.chi_square == pytest.approx(2 * joint.cost, rel=1e-5)


def blurred_peak(seed):
    """Return a model and data whose errors in x are so large that Gauss-Newton misjudges the curvature."""
    random = np.random.default_rng(seed)
    x = np.linspace(-1.5, 1.5, 11)
    y = peak({"x": x + random.normal(0, 0.3, 11)}, {"h": 1, "centre": 0}) + random.normal(0, 0.1, 11)
    effects = {"x": oed.RandomEffect(0.3)}
    parameters = {"h": 1.2, "centre": 0.3}
    return oed.FunctionModel(peak, inputs=["x"], parameters=parameters, noise=0.1, random_effects=effects), {
        "x": x,
        "y": y,
    }


def test_secant_steps_spare_solves_where_the_residuals_are_large(monkeypatch):
    solves = []
    solve = EffectsMisfit.solve
    monkeypatch.setattr(EffectsMisfit, "solve", lambda *arguments: solves.append(1) or solve(*arguments))
    assert oed.fit(*blurred_peak(8)).converged
    assert len(solves) < 200  # It takes about 40, and with full Gauss-Newton steps over 1,000.


def test_sizes_that_swing_to_and_fro_are_damped():
    assert oed.fit(*blurred_peak(5), estimate_noise="each").converged


def test_a_deviation_beyond_the_models_range_is_no_silent_minimum():
    def line(x, p):
        return p["a"] + p["b"] * x["x"] if x["x"] >= 0 else np.nan

    data = {"x": [0.01, 1, 2, 3], "y": [0.7, 2.1, 3.0, 3.9]}
    effects = {"x": oed.RandomEffect(0.1)}
    model = oed.FunctionModel(line, inputs=["x"], parameters={"a": 1, "b": 1}, noise=0.05, random_effects=effects)
    with pytest.warns(oed.OEDWarning, match="row 0 needs a deviation at which it"):
        assert not oed.fit(model, data).converged


def test_rows_of_a_run_share_the_stated_error_of_a_setting_but_not_that_of_their_time():
    table = batches().assign(T_sd=1.0, t_sd=0.05, reading=range(24))
    plain = oed.FunctionModel(decay, inputs=["c0", "T", "t"], parameters={"k": 0.4, "E": 0.05}, noise=0.1)
    effects = {"T": oed.RandomEffect(1), "t": oed.RandomEffect(0.05, per="reading")}
    declared = oed.FunctionModel(
        decay, inputs=plain.inputs, parameters=plain.parameters, noise=0.1, random_effects=effects
    )
    expected = oed.fit(declared, table, sd={}).parameters
    pd.testing.assert_frame_equal(oed.fit(plain, table, sd={"T": "T_sd", "t": "t_sd"}).parameters, expected, rtol=1e-5)
    with pytest.raises(oed.InputError, match="different standard deviations"):
        oed.fit(plain, table.assign(T_sd=np.linspace(1, 2, 24)), sd={"T": "T_sd"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: pd.concat([table, table.assign(T=table["T"] + 2)], ignore_index=True), "begin again at row 24"),
        (lambda table: table.assign(run=table.run.where(table.t == 0.5)), "row 1 is empty"),
        (lambda table: table.rename(columns={"run": "Batch no."}), "rename it to 'run'"),
        (lambda table: table.assign(runs=np.arange(1, 25)), "means of different numbers of runs"),
    ],
)
def test_runs_that_cannot_be_told_apart_are_refused(change, message):
    with pytest.raises(oed.InputError, match=message):
        oed.fit(decay_model(), change(batches()))


def test_the_order_of_the_rows_does_not_matter():
    table = batches()
    expected = oed.fit(decay_model(), table).parameters
    for reordered in (table.sort_values(["t", "run"]), table.sample(frac=1, random_state=0)):
        pd.testing.assert_frame_equal(oed.fit(decay_model(), reordered).parameters, expected, rtol=1e-4)


def test_a_missing_column_of_levels_and_an_unknown_time_are_refused():
    with pytest.raises(oed.InputError, match="Add a column 'day'"):
        oed.fit(decay_model(y=oed.RandomEffect(0.1, per="day")), batches())
    data = {"run": [1, 1, 1], "hour": [1, 1, 2], "y": [1, 1.1, 2]}
    noise = oed.Noise(drift=0.1, correlation_time=2)
    model = oed.FunctionModel(lambda x, p: p["a"] * x["hour"], inputs=["hour"], parameters={"a": 1}, noise=noise)
    with pytest.raises(oed.InputError, match="no input is known to be their time"):
        oed.fit(model, data)
    with pytest.raises(oed.InputError, match="would make a reading exact"):
        oed.fit(model, data, sampling=oed.Sampling(time="hour"))


def test_the_limits_allow_for_the_bias_of_many_short_runs():
    random = np.random.default_rng(0)
    t = np.linspace(0.5, 6, 1500)
    y = 2 * np.exp(-0.5 * np.exp(random.normal(0, 0.1, len(t))) * t) + random.normal(0, 0.02, len(t))
    model = oed.FunctionModel(
        lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]),
        inputs=["t"],
        parameters={"a": 2, "k": 0.5},
        noise=0.02,
        random_effects={"k": oed.RandomEffect(relative=0.1)},
    )
    fit = oed.fit(model, {"t": t, "y": y})
    a = fit.parameters.loc["a"]
    assert a.estimate - 2 > 3 * a.standard_error
    assert a.lower < 2

    # The exact likelihood, by Gauss-Hermite quadrature over each run's deviation, has no such bias.
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def deviance(theta):
        predicted = theta[0] * np.exp(-theta[1] * np.outer(t, np.exp(0.1 * nodes)))
        return -2 * np.log(np.exp(-(((y[:, None] - predicted) / 0.02) ** 2) / 2) @ weights).sum()

    exact = minimize(deviance, [2, 0.5], method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-3}).x
    np.testing.assert_allclose(inference_of(fit).biases, fit.parameters.estimate - exact, rtol=0.15)


def test_joined_sheets_of_one_plan_draw_a_warning_but_a_second_instrument_does_not():
    table = batches()
    with pytest.warns(oed.OEDWarning, match="begin again at row 24"):
        oed.fit(decay_model(), pd.concat([table, batches(1)], ignore_index=True))
    effects = {"b": oed.RandomEffect(0.15)}
    model = oed.FunctionModel(two_lines, inputs=["t"], parameters={"a": 2, "b": 1}, random_effects=effects)
    wide = random_table(np.random.default_rng(0)).drop(columns="day").sort_values("run")
    stacked = pd.concat([wide.drop(columns="z").dropna(), wide.drop(columns="y").dropna()], ignore_index=True)
    pd.testing.assert_frame_equal(oed.fit(model, stacked).parameters, oed.fit(model, wide).parameters, rtol=1e-6)


def test_earlier_runs_must_be_numbered_as_for_a_fit():
    model = decay_model(c0=oed.RandomEffect(0.1))
    problem = oed.DesignProblem(model, oed.Grid({"c0": [1.0], "T": [290, 310], "t": [0.5, 1]}))
    table = batches()
    with pytest.raises(oed.InputError, match="rename it to 'run'"):
        problem.exact(2, previous=table.rename(columns={"run": "batch"}))
    with pytest.raises(oed.InputError, match="begin again"):
        problem.exact(2, previous=pd.concat([table, table], ignore_index=True))
    assert "Check this" in str(problem.exact(2, previous=table.drop(columns="run")))
    assert "Check this" not in str(problem.exact(2, previous=table))


def test_a_poor_guess_leaves_no_composition_beyond_the_azeotrope():
    def pressure(x, p):
        first = x["x"]
        second = 1 - first
        of_first = 60 * first * np.exp(second**2 * (p["A"] + 2 * (p["B"] - p["A"]) * first))
        return of_first + 45 * second * np.exp(first**2 * (p["B"] + 2 * (p["A"] - p["B"]) * second))

    x = np.linspace(0, 1, 11)
    y = np.array([47.588, 60.472, 67.887, 71.282, 72.398, 73.027, 73.145, 72.411, 69.821, 66.889, 60.088])
    effects = {"x": oed.RandomEffect(0.01)}
    model = oed.FunctionModel(pressure, inputs=["x"], parameters={"A": 1, "B": 1}, noise=0.02, random_effects=effects)

    def residuals(unknowns):
        predicted = pressure({"x": x + 0.01 * unknowns[2:]}, dict(zip("AB", unknowns)))
        return np.append((predicted - y) / 0.02, unknowns[2:])

    joint = least_squares(residuals, np.r_[1.6, 1.1, np.zeros(11)], xtol=1e-12, ftol=1e-12)
    np.testing.assert_allclose(oed.fit(model, {"x": x, "y": y}).parameters.estimate, joint.x[:2], rtol=1e-4)


def test_one_run_beside_a_fold_gives_no_huge_bias():
    m = pyo.ConcreteModel()
    m.Da = pyo.Param(initialize=0.02, mutable=True)
    m.k = pyo.Param(initialize=1, mutable=True)
    m.B = pyo.Param(initialize=8, mutable=True)
    m.x = pyo.Var(initialize=0.024, bounds=(0, 1))
    m.balance = pyo.Constraint(expr=m.x == m.k * m.Da * (1 - m.x) * pyo.exp(m.B * m.x))
    effects = {"Da": oed.RandomEffect(relative=0.02)}
    model = oed.ProcessModel(
        m, inputs=[m.Da], parameters=[m.k, m.B], outputs=[m.x], noise=0.002, random_effects=effects
    )
    data = {
        "Da": [0.01, 0.02, 0.03, 0.04, 0.045, 0.05, 0.052, 0.054, 0.06, 0.07, 0.08],
        "x": [0.01, 0.021, 0.039, 0.061, 0.075, 0.099, 0.124, 0.13, 0.995, 0.995, 0.996],
    }
    k = oed.fit(model, data).parameters.loc["k"]
    assert k.lower < 1 < k.upper < k.estimate + 4 * k.standard_error


def test_the_worst_residual_is_not_hidden_by_its_runs_deviation():
    effects = {"x": oed.RandomEffect(0.3)}
    model = oed.FunctionModel(
        lambda x, p: p["a"] + x["x"], inputs=["x"], parameters={"a": 1}, noise=0.04, random_effects=effects
    )
    fit = oed.fit(model, {"x": np.arange(10), "y": np.arange(10) + 1 + 3 * (np.arange(10) == 4)})
    assert f"+{2.7 / np.hypot(0.3, 0.04):.1f} in row 4: y is 8, the model 5.3" in str(fit)
