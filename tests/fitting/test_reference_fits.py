"""Fits with errors in the inputs and with a prior give published and separately computed values."""

import numpy as np
import pandas as pd
import pytest

import pyomo_oed as oed


def test_pearsons_line_with_yorks_weights():
    data = pd.DataFrame(
        {
            "x": [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4],
            "y": [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5],
            "x_sd": np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5,
            "y_sd": np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5,
        }
    )
    line = oed.FunctionModel(lambda x, p: p["a"] + p["b"] * x["x"], inputs=["x"], parameters={"a": 5, "b": -1})
    fit = oed.fit(line, data, sd={"x": "x_sd", "y": "y_sd"})
    assert fit.parameters["estimate"].tolist() == pytest.approx([5.47991, -0.480533], rel=2e-5)
    assert fit.parameters["standard_error"].tolist() == pytest.approx([0.29497, 0.057985], rel=1e-4)
    assert fit.chi_square == pytest.approx(11.8664, abs=2e-4)


def test_oxygen_demand_with_a_prior():
    demand = oed.FunctionModel(
        lambda x, p: p["a"] * (1 - np.exp(-p["k"] * x["t"])), inputs=["t"], parameters={"a": 15, "k": 0.5}, noise=1
    )
    data = {"t": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19, 16, 15.6, 19.8]}
    fit = oed.fit(demand, data, prior=oed.Prior({"a": 15, "k": 0.5}, sd={"a": 0.1**0.5, "k": 0.1}))
    assert fit.parameters["estimate"].tolist() == pytest.approx([15.83505, 0.721086], rel=5e-5)
    assert fit.parameters["standard_error"].tolist() == pytest.approx([0.27915, 0.065466], rel=2e-4)
