"""The tests behind the verdict, against dense linear algebra, SciPy and enumeration."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pyomo_oed as oed
from pyomo_oed.fitting.diagnosis import diagnose
from pyomo_oed.fitting.diagnosis.bad_readings import worst_readings
from pyomo_oed.fitting.diagnosis.patterns import Knots
from pyomo_oed.fitting.diagnosis.significance import NoiseLevel, Regression, Regressors, WithComponents, squares_of
from pyomo_oed.fitting.result import inference_of

RUNS = np.repeat(np.arange(5), 4)
TIMES = np.tile([0.0, 1.0, 2.5, 4.0], 5)
DESIGN = np.column_stack([np.ones(20), TIMES])
SAME_RUN = RUNS[:, None] == RUNS
#: A slope for each run.
SLOPES = Regressors(TIMES, np.arange(20), RUNS)
ESTIMATED = NoiseLevel(is_stated=False, resolution=0.0)


def line(x, p):
    return p["a"] + p["b"] * x["t"]


def residuals_of(y, **declared):
    model = oed.FunctionModel(line, inputs=["t"], parameters={"a": 1, "b": 1}, **declared)
    return inference_of(oed.fit(model, {"run": RUNS, "t": TIMES, "y": y})).linear_model


def least_squares(y, design, covariance):
    root = np.linalg.cholesky(covariance)
    design = np.linalg.solve(root, design)
    y = np.linalg.solve(root, y)
    return float(np.sum((y - design @ np.linalg.lstsq(design, y, rcond=None)[0]) ** 2))


def test_a_pattern_has_the_f_test_of_generalised_least_squares():
    y = np.random.default_rng(0).normal(size=20)
    noise = oed.Noise(0.5, drift=0.8, correlation_time=2)
    residuals = residuals_of(y, noise=noise, random_effects={"y": oed.RandomEffect(0.7)})
    covariance = 0.25 * np.eye(20) + SAME_RUN * (0.64 * np.exp(-abs(TIMES[:, None] - TIMES) / 2) + 0.49)
    before = least_squares(y, DESIGN, covariance)
    after = least_squares(y, np.hstack([DESIGN, SLOPES.dense(20)]), covariance)

    explained = Regression.of(residuals, SLOPES, np.ones(20)).explained
    assert explained == pytest.approx((before - after, 4))  # The common slope is fitted already.
    expected = stats.f.sf((before - after) / 4 / (after / 14), 4, 14)
    assert ESTIMATED.p_value(explained, squares_of(residuals)) == pytest.approx(expected)


def test_the_size_of_a_shift_is_that_of_reml_and_can_be_allowed_for():
    random = np.random.default_rng(1)
    y = random.normal(size=20) + random.normal(0, 2, 5)[RUNS] * TIMES
    residuals = residuals_of(y, noise=1)
    shifts = SAME_RUN * np.outer(TIMES, TIMES)

    def deviance(logarithms):
        covariance = np.exp(2 * logarithms[0]) * np.eye(20) + np.exp(2 * logarithms[1]) * shifts
        information = DESIGN.T @ np.linalg.solve(covariance, DESIGN)
        return (
            np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1] + least_squares(y, DESIGN, covariance)
        )

    best = optimize.minimize(deviance, [0, 0], method="Nelder-Mead")
    component = Regression.of(residuals, SLOPES, np.ones(20)).component(squares_of(residuals), ESTIMATED)
    assert component.size == pytest.approx(np.exp(best.x[1]), rel=0.03)

    allowed = WithComponents(residuals, 2 * SLOPES.dense(20))
    covariance = np.eye(20) + 4 * shifts
    assert allowed.chi_square == pytest.approx(least_squares(y, DESIGN, covariance))
    kept = TIMES != 1
    expected = least_squares(y[kept], DESIGN[kept], covariance[np.ix_(kept, kept)])
    assert allowed.without(~kept).chi_square == pytest.approx(expected)


def test_two_bad_readings_do_not_mask_each_other():
    y = np.random.default_rng(2).normal(size=20)
    y[[3, 9]] += 12
    residuals = residuals_of(y, noise=1)
    found = worst_readings(residuals, np.ones(20, bool), np.ones(20), squares_of(residuals), ESTIMATED)

    pairs = itertools.combinations(range(20), 2)
    left = {pair: least_squares(np.delete(y, pair), np.delete(DESIGN, pair, 0), np.eye(18)) for pair in pairs}
    worst = min(left, key=left.get)
    chance = stats.f.sf((residuals.chi_square - left[worst]) / 2 / (left[worst] / 16), 2, 16)
    assert sorted(found.cells) == list(worst) == [3, 9]
    assert found.p_value == pytest.approx(chance * math.comb(20, 2) * 2 * 3)


def test_the_knots_of_a_drift_have_its_correlation():
    root = Knots(SLOPES, TIMES, RUNS).root(1.5)
    np.testing.assert_allclose(root @ root.T, SAME_RUN * np.exp(-abs(TIMES[:, None] - TIMES) / 1.5), atol=1e-14)


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_all_tests_together_keep_their_level(estimate_noise):
    def two_lines(x, p):
        return {"y": line(x, p), "z": p["b"] * x["t"]}

    model = oed.FunctionModel(two_lines, inputs=["t"], parameters={"a": 1, "b": 1}, noise=1)
    random = np.random.default_rng(3)
    p_values = []
    for _ in range(30):
        data = pd.DataFrame({"run": RUNS, "t": TIMES, "y": random.normal(1 + TIMES), "z": random.normal(TIMES)})
        p_values.append(diagnose(inference_of(oed.fit(model, data, estimate_noise=estimate_noise))).p_value)
    # A valid p-value is below any level at most that often. Without the bound, nearly all would be below 0.25.
    assert np.mean(np.array(p_values) < 0.25) < 0.35
