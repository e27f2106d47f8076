"""`simulate` under random effects and drift: the draws have the stated covariance, and a fit reads them so."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from drifting_probe import decay, plan_with_sensors
from pyomo import dae

import pyomo_oed as oed

RUNS = 4000
TIMES = np.array([3.0, 0.0, 1.0, 7.0])
#: A covariance of about 1 from so many runs has a standard error of 0.02.
CLOSE = 0.09


def line(noise=0.5, **effects):
    def response(x, theta):
        return theta["a"] + theta["b"] * x["t"]

    return oed.FunctionModel(
        response, inputs=["t"], parameters={"a": 1, "b": 0.1}, noise=noise, random_effects=effects or None
    )


def covariance_by_run(values):
    return np.cov(np.reshape(np.asarray(values), (RUNS, -1)).T)


def test_without_shared_errors_the_numbers_are_numpys():
    data = line().simulate({"run": [7, 7], "t": [0, 10], "runs": [2, 1]}, seed=4)
    assert data["run"].tolist() == [7, 7, 7]
    assert data["y"].tolist() == (np.array([1, 1, 2]) + 0.5 * np.random.default_rng(4).standard_normal(3)).tolist()


@pytest.mark.parametrize("time", [2.0, None])
def test_a_counted_run_is_repeated_with_its_own_effect_and_drift(time):
    model = line(oed.Noise(0.3, drift=0.7, correlation_time=time), b=oed.RandomEffect(0.1))
    data = model.simulate({"run": "first", "t": TIMES, "runs": RUNS})
    assert list(data) == ["run", "t", "y"]
    assert data["run"].tolist() == np.repeat(np.arange(RUNS) + 1, 4).tolist()
    drift = 0.7**2 * np.exp(-np.abs(TIMES[:, None] - TIMES) / (time or math.inf))
    assert covariance_by_run(data["y"]) == pytest.approx(
        0.09 * np.eye(4) + drift + 0.01 * np.outer(TIMES, TIMES), abs=CLOSE
    )


def test_runs_with_different_counts_get_their_own_numbers():
    runs = {"run": ["a", "b", "a", "c"], "t": [0, 1, 2, 3], "runs": [2, 1, 2, 0]}
    data = line(1e-9, a=oed.RandomEffect(1.0)).simulate(runs)
    assert data[["run", "t"]].to_numpy().tolist() == [[1, 0], [1, 2], [2, 0], [2, 2], [3, 1]]
    assert (data["y"] - 0.1 * data["t"]).round(6).nunique() == 3
    with pytest.raises(oed.InputError, match="different numbers of runs"):
        line(a=oed.RandomEffect(1.0)).simulate(runs | {"runs": [2, 1, 3, 0]})


def test_a_plan_gives_independent_runs_which_can_be_joined_and_fitted():
    model = line(0.1, a=oed.RandomEffect(1.0))
    plan = oed.DesignProblem(model, oed.Grid({"t": [0, 10]})).exact(10)
    data = pd.concat([model.simulate(plan, seed=seed) for seed in (1, 2)], ignore_index=True)
    fit = oed.fit(model, data)
    assert len(fit.effects) == 20
    assert fit.parameters["standard_error"].tolist() == pytest.approx(plan.precision(20)["standard_error"].tolist())


def test_effects_act_through_the_model_and_a_relative_noise_follows_the_true_value():
    def response(x, theta):
        return {"square": x["x"] ** 2, "rate": theta["k"]}

    effects = {"x": oed.RandomEffect(1.0), "k": oed.RandomEffect(relative=1.0)}
    noise = oed.Noise({"square": 1e-9}, {"rate": 0.01})
    model = oed.FunctionModel(response, inputs=["x"], parameters={"k": 2}, noise=noise, random_effects=effects)
    data = model.simulate({"x": [0.0], "runs": [RUNS]})
    assert (data["x"] == 0).all()
    assert data["square"].mean() == pytest.approx(1, abs=CLOSE)  # To first order, it would be zero.
    assert np.log(data["rate"] / 2).agg(["mean", "std"]).tolist() == pytest.approx([0, 1], abs=CLOSE)


def test_rows_of_one_day_share_its_effect_and_a_free_one_stays_nominal():
    model = line(1e-9, y=oed.RandomEffect(1.0, per="day"), t=oed.RandomEffect(math.inf))
    data = model.simulate({"day": ["Mon", "Tue", "Mon"], "t": [0, 1, 2], "runs": [2, 1, 1]})
    shifts = (data["y"] - 1 - 0.1 * data["t"]).round(6)
    assert shifts.groupby(data["day"]).nunique().tolist() == [1, 1] and shifts.nunique() == 2
    with pytest.raises(oed.InputError, match="Add a column 'day'"):
        model.simulate({"t": [0, 1]})


def test_each_sensor_has_its_own_drift():
    reads = ["y: sd 0.1; y: drift 1, correlation time 2"] * 2 + ["y: sd 0.1; y: drift 0.5"] * 2 + [None]
    runs = {
        "run": 1,
        "t": [0, 1, 0, 1, 1],
        "sensor": ["probe", "probe", "GC", "GC", "all"],
        "reads": reads,
        "runs": RUNS,
    }
    expected = np.diag([0.01, 0.01, 0.01, 0.01, 0.25])
    expected[:2, :2] += [[1, np.exp(-0.5)], [np.exp(-0.5), 1]]
    expected[2:4, 2:4] += 0.25
    assert covariance_by_run(line().simulate(runs)["y"]) == pytest.approx(expected, abs=CLOSE)


def test_a_plan_with_sensors_is_fitted_with_the_precision_that_it_promised():
    plan = plan_with_sensors()
    data = decay().simulate(plan)
    assert data["A"].isna().tolist() == (data["sensor"] == "probe").tolist()
    errors = oed.fit(decay(), data).parameters["standard_error"]
    assert errors.tolist() == pytest.approx(plan.precision()["standard_error"].tolist(), rel=0.05)


def test_the_name_of_a_sensor_is_not_the_unit_of_the_time_beside_it():
    assert decay().simulate({"t": [2], "sensor": ["h"], "reads": ["A: sd 0.01"]})["t"].tolist() == [2]


def test_a_drift_runs_across_the_sample_times_of_one_row():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 7))
    m.k = pyo.Param(initialize=1, mutable=True)
    m.feed = pyo.Param(initialize=1, mutable=True)
    m.c = pyo.Var(m.t, initialize=0)
    m.dc = dae.DerivativeVar(m.c)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed - m.k * m.c[t])
    m.c[0].fix(0)
    times = np.array([1.0, 2.0, 7.0])
    noise = oed.Noise(drift=1.0, correlation_time=2)
    model = oed.ProcessModel(m, inputs=[m.feed], parameters=[m.k], outputs=[m.c], sample_times=times, noise=noise)
    data = model.simulate({"feed": [1], "runs": [RUNS]})
    assert covariance_by_run(data[model.outputs]) == pytest.approx(
        np.exp(-np.abs(times[:, None] - times) / 2), abs=CLOSE
    )


def test_a_draw_at_which_the_model_fails_is_named():
    def root(x, theta):
        return np.sqrt(theta["k"]) * x["t"]

    model = oed.FunctionModel(root, inputs=["t"], parameters={"k": 1}, random_effects={"k": oed.RandomEffect(5.0)})
    with pytest.raises(oed.ModelError, match="deviations that were drawn .* for the random effect on k"):
        model.simulate({"t": [1], "runs": [20]})
