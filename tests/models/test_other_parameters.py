"""`model.at` and `model.simulate`."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from tank import stirred_tank, unreacted

import pyomo_oed as oed

GRID = oed.Grid({"T": [300, 325, 350], "tau": [1, 10, 30]})


def test_at_shares_the_compiled_model_and_leaves_it_alone():
    model = stirred_tank(relative=True)
    other, point = model.at({"k": 24 / pyo.units.h}), {"T": 340, "tau": 3}
    assert type(other) is oed.ProcessModel and other._evaluator.solver is model._evaluator.solver
    c = unreacted(340, 3, k=0.4)
    assert other.predict(point)["c"] == pytest.approx(c) and other.jacobian(point)["k"]["c"] == pytest.approx(c * c - c)
    assert model.predict(point)["c"] == pytest.approx(unreacted(340, 3))


@pytest.mark.parametrize("values", [{"kk": 1}, {"k": "fast"}, {"k": np.nan}, [0.4]])
def test_at_refuses_what_is_no_parameter(values):
    with pytest.raises(oed.InputError):
        stirred_tank().at(values)


@pytest.mark.parametrize("kind", ["pyomo", "function"])
def test_a_cache_tells_other_parameters_and_another_noise_apart(tmp_path, kind):
    function = oed.FunctionModel(
        lambda x, p: {"c": unreacted(**x, **p)}, inputs=["T", "tau"], parameters={"k": 0.05, "E": 6500}, noise=0.01
    )
    model = stirred_tank() if kind == "pyomo" else function
    fit = oed.fit(model, model.simulate(oed.DesignProblem(model, GRID).exact(6)), estimate_noise=True)
    for own in (model, model.at(fit.parameters["estimate"]), fit.model):
        cached = oed.DesignProblem(own, GRID, cache=tmp_path, cache_key="same")
        assert cached.solve().value == pytest.approx(oed.DesignProblem(own, GRID).solve().value)


def test_simulated_noise_has_the_stated_covariance():
    noise = oed.Noise(relative={"y[0]": 0.1}, covariance=[[1, -0.6], [-0.6, 0.5]])
    model = oed.FunctionModel(lambda x, p: [p["a"] * x["x"], 2.0], inputs=["x"], parameters={"a": 10}, noise=noise)
    data = model.simulate({"x": [2], "runs": [20_000]}, seed=1)
    assert list(data) == ["x", "y[0]", "y[1]"]
    np.testing.assert_allclose(data.mean(), [2, 20, 2], atol=0.07)
    np.testing.assert_allclose(data.iloc[:, 1:].cov(), [[5, -0.6], [-0.6, 0.5]], rtol=0.08)


def test_simulate_fills_a_run_sheet_and_needs_whole_runs():
    model = stirred_tank()
    problem = oed.DesignProblem(model, GRID)
    sheet = problem.exact(4).run_sheet()
    data = model.simulate(sheet, seed=3)
    pd.testing.assert_frame_equal(data, model.simulate(sheet, seed=3))
    assert (
        data["run"].tolist() == [1, 2, 3, 4] and 0 < np.abs(data["c"] - unreacted(data["T"], data["tau"])).max() < 0.05
    )
    with pytest.raises(oed.InputError, match="weights"):
        model.simulate(problem.solve())
