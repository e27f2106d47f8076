"""Huber's loss where the data are wild, or their errors shared."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import pyomo_oed as oed
from pyomo_oed.fitting.result import inference_of


def decay_data(seed=0):
    t = np.linspace(0.2, 8, 30)
    return pd.DataFrame({"t": t, "y": 2 * np.exp(-0.5 * t) + np.random.default_rng(seed).normal(0, 0.01, 30)})


def decay_model(noise=0.01):
    parameters = {"a": 1.0, "k": 1.0}
    return oed.FunctionModel(
        lambda x, p: p["a"] * np.exp(-p["k"] * x["t"]), inputs=["t"], parameters=parameters, noise=noise
    )


def bad_rows(fit):
    return np.flatnonzero(inference_of(fit).bad_readings.any(axis=1)).tolist()


@pytest.mark.parametrize("estimate_noise", [False, True])
@pytest.mark.parametrize("row", [0, 12, 29])
def test_a_lost_decimal_point_hardly_moves_the_fit(row, estimate_noise):
    data = decay_data()
    clean = oed.fit(decay_model(), data.drop(index=row), estimate_noise=estimate_noise).parameters
    data.loc[row, "y"] = 1234.0
    fit = oed.fit(decay_model(), data, loss="huber", estimate_noise=estimate_noise)
    assert fit.converged
    assert bad_rows(fit) == [row]
    # The reading still pulls a little, and the errors allow for just that.
    pull = fit.parameters.estimate - clean.estimate
    np.testing.assert_allclose(fit.parameters.standard_error, np.hypot(clean.standard_error, pull), rtol=0.05)
    assert (abs(pull) < 3 * clean.standard_error).all()


def test_bad_readings_do_not_hide_each_other_from_an_estimated_noise():
    data = decay_data()
    rows = [5, 11, 17, 22, 27]
    data.loc[rows, "y"] += [0.1, -0.1, 0.1, 0.1, -0.1]
    fit = oed.fit(decay_model(1.0), data, loss="huber", estimate_noise=True)
    assert bad_rows(fit) == rows
    assert fit.noise_scale == pytest.approx(0.01, rel=0.3)


def test_under_shared_errors_the_fit_is_that_of_the_convex_programme():
    random = np.random.default_rng(3)
    run, t = np.indices((5, 8)).reshape(2, -1)
    same_run = run == run[:, None]
    covariance = 0.01 * np.eye(40) + same_run * (1 + 0.04 * np.exp(-abs(t - t[:, None]) / 3))
    y = 1 + 0.5 * t + random.multivariate_normal(np.zeros(40), covariance)
    y[[3, 20]] += 1.5  # That is less than runs differ, but far more than neighbours do.
    model = oed.FunctionModel(
        lambda x, p: p["a"] + p["b"] * x["t"],
        inputs=["t"],
        parameters={"a": 2, "b": 1},
        noise=oed.Noise(0.1, drift=0.2, correlation_time=3),
        random_effects={"y": oed.RandomEffect(1)},
    )
    fit = oed.fit(model, {"run": run, "t": t, "y": y}, loss="huber")

    theta = cp.Variable(2)
    shifts = cp.Variable(40)
    precision = np.linalg.inv(covariance)
    residuals = np.linalg.cholesky(precision).T @ (y - theta[0] - theta[1] * t - shifts)
    cp.Problem(
        cp.Minimize(cp.sum_squares(residuals) / 2 + 1.345 * np.sqrt(precision.diagonal()) @ cp.abs(shifts))
    ).solve("CLARABEL")
    assert (abs(fit.parameters.estimate - theta.value) < 0.01 * fit.parameters.standard_error).all()
    assert bad_rows(fit) == [3, 20]
    np.testing.assert_allclose(fit.profile("b"), fit.parameters.loc["b", ["lower", "upper"]], rtol=1e-3)


def test_a_fit_that_calls_most_readings_bad_is_not_passed():
    with pytest.warns(oed.OEDWarning, match="of 30 readings bad"):
        fit = oed.fit(decay_model(1e-4), decay_data(), loss="huber")
    assert fit.p_value < 1e-6
