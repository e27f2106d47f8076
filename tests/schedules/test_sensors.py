"""Sensors, limits along a run, and what a user may get wrong."""

import batch_sensors
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import seeds
from schedules import THETA, Case, series, series_model, slopes, subsets, value_of
from sweeps import fork_workers

import pyomo_oed as oed

GRID = oed.Grid({"u": [0.5, 2], "t": range(11)})


def text(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("seed", seeds(1))
def test_steady_state_sensors_against_every_kit(seed):
    random = np.random.default_rng(seed)
    terms, installs = random.normal(size=(6, 2, 3)), random.integers(10, 60, 6)

    def rows(x):
        return terms[:, 0] + x * terms[:, 1]

    model = oed.FunctionModel(lambda x, p: rows(x["x"]) @ list(p.values()), inputs=["x"], parameters=THETA)
    sensors = {f"s{i}": oed.Sensor(f"y[{i}]", install=price, online=i == 0) for i, price in enumerate(installs)}
    problem = oed.DesignProblem(model, oed.Grid({"x": [-1, 0, 1]}), sampling=oed.Sampling(sensors=sensors, run_cost=5))
    plan = problem.exact(2, budgets=[oed.Budget("cost", total=100)])
    free = problem.exact(None, budgets=[oed.Budget("cost", total=100)])
    values = {}
    for kit in map(list, subsets(range(6), 1)):
        each = np.array([rows(x)[kit].T @ rows(x)[kit] for x in (-1, 0, 1)])
        for runs in range(1, (100 - installs[kit].sum()) // 5 + 1):
            counts = [(a, b, runs - a - b) for a in range(runs + 1) for b in range(runs + 1 - a)]
            values[runs] = min(values.get(runs, np.inf), value_of(np.tensordot(counts, each, 1)).min())
    assert plan.certified and plan.value - 3 * np.log(2) == pytest.approx(values[2], rel=1e-7)
    assert free.value - 3 * np.log(free.design["runs"].sum()) == pytest.approx(min(values.values()), rel=1e-7)
    assert list(plan.samples) == ["experiment", "sensor"] and "Sensors, by experiment" in text(plan)


def test_correlated_outputs_are_selected_before_the_covariance_is_inverted():
    covariance = np.array([[1, 0.8, 0.5], [0.8, 1, 0.7], [0.5, 0.7, 1]])
    model = oed.FunctionModel(
        lambda x, p: p["a"] * x["x"] * np.array([1, -1, 2]),
        inputs=["x"],
        parameters={"a": 1},
        noise=oed.Noise(covariance=covariance),
    )

    def solved(*sensors):
        sampling = oed.Sampling(sensors={f"s{i}": sensor for i, sensor in enumerate(sensors)})
        return oed.DesignProblem(model, oed.Grid({"x": [1]}), sampling=sampling).solve()

    pair = oed.Sensor(["y[0]", "y[2]"])
    expected = np.array([1, 2]) @ np.linalg.solve(covariance[::2, ::2], [1, 2])
    assert solved(pair).information.iloc[0, 0] == pytest.approx(expected)
    twice = solved(pair, oed.Sensor("y[2]", noise=oed.Noise(relative=0.1)))
    assert twice.information.iloc[0, 0] == pytest.approx(expected + 100) and "independent" not in text(twice)
    assert "count as independent" in text(solved(pair, oed.Sensor("y[2]")))
    together = solved(oed.Sensor("y")).information.iloc[0, 0]
    assert solved(pair, oed.Sensor("y[1]")).information.iloc[0, 0] == pytest.approx(together)


def test_a_kit_that_is_far_weaker_than_the_rest_still_counts():
    sensors = {
        "good": {"outputs": ["A", "B"], "noise": 1e-5, "install": 1000},
        "A": {"outputs": ["A"], "noise": 1e-3, "install": 1},
        "B": {"outputs": ["B"], "noise": 10.0, "install": 1},
    }
    case = Case([1.0], [0.5, 2, 6], 2, sensors=sensors)
    result = case.problem().solve(runs=2, budgets=[oed.Budget("cost", total=5)])
    assert result.certified and result.value == pytest.approx(case.as_candidates(["A", "B"]).solve().value, abs=1e-4)


def closed_form(bound):
    m = pyo.ConcreteModel()
    m.u, m.t = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=1, mutable=True)
    m.a, m.k = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=0.5, mutable=True)
    m.y = pyo.Var(bounds=(None, bound))
    m.hump = pyo.Constraint(expr=m.y == m.a * m.u * m.t * pyo.exp(-m.k * m.t))
    return oed.ProcessModel(m, inputs=[m.u, m.t], parameters=[m.a, m.k], outputs=[m.y])


def test_a_broken_limit_ends_the_schedule_though_the_curve_returns():
    sampling = oed.Sampling(sensors={"probe": oed.Sensor("y", online=True)})
    result = oed.DesignProblem(
        closed_form(1.3), oed.Grid({"u": [2], "t": [0.5, 1, 2, 6, 8]}), sampling=sampling
    ).solve()
    assert result.samples["t"].tolist() == [0.5, 1] and result.excluded["t"].tolist() == [2, 6, 8]


def test_an_integrated_run_ends_at_its_limit():
    m = batch_sensors.build()
    m.B.setub(0.9)
    grid = oed.Grid({"T": [300, 350], "A0": [2], "t": range(2, 121, 2)})
    plan = oed.DesignProblem(batch_sensors.declare(m), grid, sampling=oed.Sampling(2, 4)).exact(2)
    k1, k2 = (k * np.exp(E * (1 / 325 - 1 / 350)) for k, E in ((0.04, 5000), (0.012, 7000)))
    hot = 2 * k1 / (k2 - k1) * (np.exp(-k1 * np.arange(2, 121, 2)) - np.exp(-k2 * np.arange(2, 121, 2)))
    assert plan.certified and plan.samples.query("experiment == 1")["t"].max() == 2 * (hot > 0.9).argmax()


def test_where_bars_single_samples_of_a_table_with_its_own_times_and_costs():
    table = pd.DataFrame({"u": [1, 1, 1, 1, 2, 2], "t": [8, 1, 2, 4, 3, 0.5], "cost": [9, 1, 2, 4, 30, 30]})
    sampling = oed.Sampling(per_run=2, run_cost=1)
    problem = oed.DesignProblem(series_model(), table, where=lambda df: df["t"] != 2, sampling=sampling)
    plan = problem.exact(1, budgets=[oed.Budget("cost", total=9.5)])
    assert plan.samples["t"].tolist() == [1, 4] and "Cost: 5 in all" in text(plan) and "all 9 possible" in text(plan)


def test_discretised_times_meet_a_spacing_despite_their_rounding():
    m = batch_sensors.build()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=9)
    grid = oed.Grid({"T": [300, 350], "A0": [2], "t": list(m.t)})
    problem = oed.DesignProblem(batch_sensors.declare(m), grid, sampling=oed.Sampling(10, 120 / 9))
    assert problem.exact(2).samples.groupby("experiment").size().tolist() == [9, 9]


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_cache_tells_sensors_apart_and_workers_agree(tmp_path, monkeypatch):
    fork_workers(monkeypatch)

    def value(noise, **options):
        sampling = oed.Sampling(2, sensors={"one": oed.Sensor("B", noise=noise), "two": oed.Sensor("A")})
        return oed.DesignProblem(series_model(), GRID, sampling=sampling, **options).solve().value

    cached = {"cache": tmp_path, "cache_key": "series"}
    assert value(0.5, **cached) == pytest.approx(value(0.5, workers=2))
    assert value(0.01, **cached) == value(0.01, **cached) == pytest.approx(value(0.01))


def test_a_wrong_jacobian_fails_the_audit():
    model = oed.FunctionModel(series, inputs=["u", "t"], parameters=THETA, jacobian=lambda x, p: 1.1 * slopes(x, p))
    with pytest.warns(oed.OEDWarning, match="differences"):
        result = oed.DesignProblem(model, GRID, sampling=oed.Sampling(3, sensors={"b": oed.Sensor("B")})).solve()
    assert not result.certified


def test_a_spacing_that_is_too_wide_names_what_would_do():
    with pytest.raises(oed.InputError, match=r"per_run=3, or spacing=3, or"):
        oed.DesignProblem(series_model(), GRID, sampling=oed.Sampling(4, 4))
    plan = oed.DesignProblem(series_model(), GRID, sampling=oed.Sampling(4, 3)).exact(1)
    assert len(plan.samples) == 4 and plan.samples["t"].diff().min() == 3


PRICED = {"sensors": {"GC": oed.Sensor(["A", "B"], install=5, per_sample=1)}}


@pytest.mark.parametrize(
    ("sampling", "options", "message"),
    [
        ({"per_run": 0}, {}, "per_run must be"),
        ({"spacing": -1}, {}, "must not be negative"),
        ({"time": "hour"}, {}, "not an input"),
        ({"sensors": [oed.Sensor("A")]}, {}, "a Sensor for each name"),
        ({"sensors": {"GC": oed.Sensor("C")}}, {}, "GC reads 'C', but the outputs are A, B"),
        ({"sensors": {"GC": oed.Sensor("A", noise={"B": 1})}}, {}, "For the sensor GC"),
        (PRICED, {"budgets": [oed.Budget("cost", mean=9)]}, "Give runs="),
        (PRICED, {"budgets": [oed.Budget(lambda df: df["cost"] ** 2, mean=9)]}, "fixed, positive factor"),
        (PRICED, {"budgets": [oed.Budget(lambda df: df["cost"] * df["u"], mean=9)]}, "fixed, positive factor"),
        (PRICED, {"budgets": [oed.Budget("cost", total=6)], "runs": 2}, "would do is total=7"),
    ],
)
def test_mistakes(sampling, options, message):
    with pytest.raises(oed.InputError, match=message):
        oed.DesignProblem(series_model(), GRID, sampling=oed.Sampling(**sampling)).solve(**options)


def test_samples_need_a_time_and_sensors_must_tell_enough():
    model = oed.FunctionModel(lambda x, p: p["a"] * x["hour"], inputs=["hour"], parameters={"a": 1})
    with pytest.raises(oed.InputError, match=r"Sampling\(time="):
        oed.DesignProblem(model, oed.Grid({"hour": [1, 2, 3]}), sampling=oed.Sampling(2))
    plan = oed.DesignProblem(model, oed.Grid({"hour": [1, 2, 3]}), sampling=oed.Sampling(2, time="hour")).exact(2)
    assert plan.run_sheet()["hour"].tolist() == [2, 3, 2, 3] and list(plan.design) == ["weight", "runs"]
    with pytest.raises(oed.UnidentifiableError, match="k2"):
        oed.DesignProblem(series_model(), GRID, sampling=oed.Sampling(2, sensors={"a": oed.Sensor("A")})).solve()


def test_the_example_buys_the_probe_only_with_the_larger_budget():
    problem = oed.DesignProblem(
        batch_sensors.declare(batch_sensors.build()), batch_sensors.GRID, sampling=batch_sensors.SAMPLING
    )
    kits = [
        set(problem.solve(runs=runs, budgets=[oed.Budget("cost", total=total)]).samples["sensor"])
        for runs, total in ((3, 5000), (17, 15000))
    ]
    assert kits == [{"GC"}, {"GC", "probe"}]


@pytest.mark.parametrize("heading", ["cost [EUR]", "Costs", "price"])
def test_a_cost_under_another_heading_is_not_lost(heading):
    table, budgets = pd.DataFrame({"u": 1, "t": [1, 2, 4], heading: 50}), [oed.Budget("cost", total=120)]
    with pytest.raises(oed.InputError, match="would not count"):
        oed.DesignProblem(series_model(), table, sampling=oed.Sampling(2, run_cost=10)).exact(None, budgets=budgets)
    for cost in (heading, lambda df: df[heading] + 10):
        problem = oed.DesignProblem(series_model(), table, sampling=oed.Sampling(2, run_cost=cost))
        assert problem.exact(None, budgets=budgets).design["runs"].sum() == 2
