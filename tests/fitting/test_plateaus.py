"""Profile limits where another parameter has run off to a plateau, and is needed again at the limit."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import pyomo_oed as oed

S = np.array([0.1, 0.2, 0.4, 0.6, 0.8, 1])
Y = np.array([0.1, 0.203, 0.404, 0.612, 0.818, 1.03])
NOISE = 0.02


def saturation(s, constant):
    return s / (1 + s / constant)


def squared_saturation(s, constant):
    return s / (1 + (s / constant) ** 2)


def lag(s, rate):
    return s * (1 - np.exp(-rate * s))


def lag_by_time_constant(s, tau):
    return s * (1 - np.exp(-s / tau))


def fitted(shape, nominal, bounds, y=Y):
    model = oed.FunctionModel(
        lambda x, p: p["k"] * shape(x["s"], p["K"]), inputs=["s"], parameters={"k": 1, "K": nominal}, noise=NOISE
    )
    return oed.fit(model, {"s": S, "y": y}, bounds=bounds)


def upper_limit_on_a_grid(shape, y):
    shapes = shape(S, np.logspace(-12, 12, 48001)[:, None])
    slopes = shapes @ y / (shapes**2).sum(axis=1)
    squares = (((slopes[:, None] * shapes - y) / NOISE) ** 2).sum(axis=1)
    level = squares.min() + stats.chi2.ppf(0.95, 1)
    return optimize.brentq(
        lambda k: (((k * shapes - y) / NOISE) ** 2).sum(axis=1).min() - level, slopes[squares.argmin()], 2
    )


@pytest.mark.parametrize(
    ("shape", "nominal", "upper", "y"),
    [
        (saturation, 5, 1e15, Y),
        (saturation, 5, None, Y),
        (saturation, 1e40, None, Y),
        (squared_saturation, 5, None, Y),
        (lag, 1e4, None, Y + 0.02 * (1 - S)),
        (lag_by_time_constant, 1e-9, None, Y + 0.02 * (1 - S)),
    ],
)
def test_a_limit_brings_back_a_parameter_from_its_plateau(shape, nominal, upper, y):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit has not converged")
        fit = fitted(shape, nominal, {"K": (0, upper)}, y)
    assert fit.profile("k")[1] == pytest.approx(upper_limit_on_a_grid(shape, y), rel=1e-5)


@pytest.mark.parametrize("upper", [1e15, None])
def test_bounds_that_were_given_are_not_asked_for(upper):
    with pytest.warns(oed.OEDWarning, match="K ran off .* narrow the bounds"):
        fitted(saturation, 5, {"K": (0, upper)})
