"""The chance of meeting a specification where the parameters lie in a curved valley."""

import numpy as np
import pytest
from scipy import stats

import pyomo_oed as oed
from pyomo_oed.fitting import chances


def parabola(x, p):
    return p["b"] + 3 * p["a"] ** 2


def test_a_prediction_that_is_linear_in_the_data_needs_no_draws(monkeypatch):
    parameters = {"a": 1.0, "b": 1.0}
    laboratory = oed.FunctionModel(
        lambda x, p: {"u": p["a"], "v": parabola(x, p)}, inputs=[], parameters=parameters, noise=0.2
    )
    fit = oed.fit(laboratory, {"u": [1.0], "v": [4.0]})
    monkeypatch.setattr(chances, "draws_for_chances", None)
    predicted = fit.predict(
        {}, model=oed.FunctionModel(parabola, inputs=[], parameters=parameters), spec={"y": (3.8, None)}
    )
    assert predicted["y_within_spec"].item() == pytest.approx(stats.norm.cdf(1), abs=1e-4)


def test_one_that_is_curved_in_the_data_follows_the_draws():
    parameters = {"a": 1.0, "b": 1.0}
    fit = oed.fit(
        oed.FunctionModel(lambda x, p: {"u": p["a"], "v": p["b"]}, inputs=[], parameters=parameters, noise=0.5),
        {"u": 1, "v": 1},
    )
    predicted = fit.predict(
        {}, model=oed.FunctionModel(parabola, inputs=[], parameters=parameters), spec={"y": (1.5, None)}
    )
    a, b = np.random.default_rng(1).normal(1, 0.5, (2, 100_000))
    assert predicted["y_within_spec"].item() == pytest.approx(np.mean(b + 3 * a**2 > 1.5), abs=0.02)
