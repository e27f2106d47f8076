"""Differences where a parameter is far larger than the feature that it moves."""

import numpy as np
import pytest
from scipy import optimize

import pyomo_oed as oed

OFFSETS = np.linspace(-5, 5, 41)
PEAKS = [(656.3, 0.02), (656.3, 1e-5), (1.7e9, 30.0)]


def gaussian(x, height, centre, width, base):
    return height * np.exp(-(((x - centre) / width) ** 2) / 2) + base


def line(centre, width):
    start = {"height": 1, "centre": centre - width / 2, "width": 0.75 * width, "base": 0.1}
    return oed.FunctionModel(lambda x, p: gaussian(x["x"], **p), inputs=["x"], parameters=start, noise=0.05)


@pytest.mark.parametrize(("centre", "width"), PEAKS)
def test_the_slope_is_found_on_the_top_and_far_out_on_the_flanks(centre, width):
    model = line(centre, width)
    for x in centre + width * OFFSETS:
        distance = (x - (centre - width / 2)) / (0.75 * width)
        slope = model.jacobian({"x": x}).loc["y", "centre"] * 0.75 * width
        assert slope == pytest.approx(distance * np.exp(-(distance**2) / 2), abs=1e-6)


@pytest.mark.parametrize(("centre", "width"), PEAKS)
def test_the_fit_is_that_on_an_axis_about_zero(centre, width):
    y = gaussian(OFFSETS, 1.4, 0, 1, 0.1) + np.random.default_rng(1).normal(0, 0.05, 41)
    expected, covariance = optimize.curve_fit(gaussian, OFFSETS, y, [1, -0.5, 0.75, 0], np.full(41, 0.05), True)
    fit = oed.fit(line(centre, width), {"x": centre + width * OFFSETS, "y": y})
    found = fit.parameters.loc["centre"]
    assert fit.converged
    assert (found["estimate"] - centre) / width == pytest.approx(expected[1], abs=1e-4)
    assert found["standard_error"] / width == pytest.approx(np.sqrt(covariance[1, 1]), rel=1e-3)
