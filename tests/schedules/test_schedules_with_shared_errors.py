"""Schedules whose readings share errors, against published values, closed forms and a list of all of them."""

import math
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import seeds
from listed_schedules import NOMINAL, Instrument, Rig, random_rig

import pyomo_oed as oed
from pyomo_oed.candidates.schedules.catalogue import LagrangianCosts
from pyomo_oed.candidates.schedules.correlated import branch_and_bound, catalogue
from pyomo_oed.criteria.minorant import Minorant

CHARGE = {"A0": oed.RandomEffect(relative=0.1)}
TIMES = np.arange(1, 25) / 2


def series(x, theta):
    """A → B → C."""
    a = x["A0"] * np.exp(-theta["k1"] * x["t"])
    b = theta["k1"] / (theta["k2"] - theta["k1"]) * (a - x["A0"] * np.exp(-theta["k2"] * x["t"]))
    return {"A": a, "B": b, "C": x["A0"] - a - b}


def batch(sampling, noise=0.02, effects=None, times=TIMES, **options):
    model = oed.FunctionModel(
        series, inputs=["A0", "t"], parameters={"k1": 0.7, "k2": 0.2}, noise=noise, random_effects=effects
    )
    return oed.DesignProblem(model, oed.Grid({"A0": [1.0], "t": times}), sampling=sampling, workers=1, **options)


def of_b(per_run, **options):
    return oed.Sampling(per_run, sensors={"GC": oed.Sensor("B")}, **options)


@pytest.mark.parametrize(
    ("errors", "times", "value", "efficiency"),
    [
        ({"effects": CHARGE}, [1, 5, 10.5, 11], -14.073803, 0.80),
        ({"noise": oed.Noise(drift=0.02, correlation_time=2)}, [1, 5, 8, 11.5], -15.798259, 0.84),
    ],
)
def test_reference_schedules(errors, times, value, efficiency):
    problem = batch(of_b(4), **errors)
    plan = problem.exact(1)
    assert plan.certified and plan.samples["t"].tolist() == times and plan.value == pytest.approx(value, abs=1e-6)
    for_white_noise = problem.evaluate({"A0": [1.0], "t": [[1, 1.5, 6.5, 7]]})
    assert for_white_noise.efficiency == pytest.approx(efficiency, abs=0.006)
    if "effects" in errors:
        assert problem.solve().value == pytest.approx(-14.074028, abs=1e-6)


def assert_same_optimum(rig, result, listed):
    size = max(abs(listed.value), 1e-3)
    assert result.certified and result.value == pytest.approx(listed.value, abs=1e-5 * size)
    assert result.value - result.gap <= listed.value + 1e-7 * size
    expected = rig.information_of(result)
    assert result.information.to_numpy() == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("seed", seeds(3))
def test_designs_equal_those_on_the_list_of_all_schedules(seed):
    rig = random_rig(seed)
    criterion = "DAD"[seed % 3]
    listed = rig.listed()
    problem = rig.problem()
    budget = oed.Budget("cost", mean=0.9 * np.mean([rig.cost(samples) for samples in rig.schedules()]))
    for options in ({"budgets": [budget]}, {"max_weight": 0.2} if seed % 2 else {}):
        assert_same_optimum(rig, problem.solve(criterion, **options), listed.solve(criterion, **options))
    assert problem.exact(2, criterion).value == pytest.approx(listed.exact(2, criterion).value, rel=1e-6)


@pytest.mark.parametrize("seed", seeds(10))
def test_no_schedule_is_above_the_bound_wherever_the_search_ends(seed, monkeypatch):
    rig = random_rig(100 + seed)
    rig.levels = (1.0,)
    rig.times = (0.3, 0.8, 2.0, 3.1, 4.0)
    random = np.random.default_rng(seed)
    root = random.normal(size=(3, 1 + seed % 3))
    sensitivities = np.array([np.trace(root.T @ rig.information(1.0, run) @ root) for run in rig.schedules()])
    price = random.choice([0.0, 0.05, 0.3]) * sensitivities.max() / 3
    scores = np.sort(sensitivities - price * np.array([rig.cost(run) for run in rig.schedules()]))[::-1]
    prices = price * np.array([sensor.price for sensor in rig.sensors.values()])
    ending = price * (1 + np.array(rig.times)) if price else None
    question = (Minorant(0.0, {0: root}), LagrangianCosts(prices >= 0, prices, 0 * prices, ending))
    schedules = rig.problem()._space.catalogue
    rounding = 1e-6 * sensitivities.max()

    closed = schedules.search(*question)
    assert [closed.scores[0], max(closed.scores[0], closed.unlisted)] == pytest.approx([scores[0]] * 2, abs=rounding)
    top = min(4, len(scores))
    assert schedules.search(*question, top=top).scores == pytest.approx(scores[:top], abs=rounding)
    monkeypatch.setattr(catalogue, "_WORK_PER_CANDIDATE", 0)
    for work, steps in ((1, 1), (1, 3), (1e5, 1)):
        monkeypatch.setattr(catalogue, "_WORK_FOR_A_PROOF", work)
        monkeypatch.setattr(catalogue, "_STEPS_FOR_A_PROOF", steps)
        cut_short = schedules.search(*question)
        assert cut_short.scores.max(initial=cut_short.unlisted) >= scores[0] - rounding


def test_scenarios_have_their_own_errors():
    rig = Rig(3, {"one": Instrument("ab")}, {"p": (True, 0.2)}, levels=(1.0,), relative=0.05, drift=0.2, tau=2.0)
    thetas = [NOMINAL, (1.0, 0.8, 0.6)]
    plan = rig.problem(scenarios=pd.DataFrame(thetas, columns=list("pqr"))).exact(1, robust="average")
    values = [
        np.mean([-np.linalg.slogdet(rig.information(1.0, run, theta))[1] for theta in thetas])
        for run in rig.schedules()
        if len(run) == 2
    ]
    assert plan.certified and plan.value == pytest.approx(min(values), abs=1e-6)


def level(noise, sensors, times, **options):
    model = oed.FunctionModel(lambda x, p: p["a"] + 0 * x["t"], inputs=["t"], parameters={"a": 1.0}, noise=noise)
    return oed.DesignProblem(model, oed.Grid({"t": times}), sampling=oed.Sampling(sensors=sensors, **options))


def test_a_drifting_probe_gets_the_worth_that_it_has():
    """Of n readings of an autoregressive process, the mean has the information 1 + (n − 1)(1 − ρ)/(1 + ρ)."""
    times = np.linspace(0, 10, 201)
    budgets = [oed.Budget("cost", total=10)]

    def plan(noise):
        sensors = {
            "probe": oed.Sensor("y", noise=noise, install=10, online=True),
            "by hand": oed.Sensor("y", noise=0.5, install=10),
        }
        return level(1.0, sensors, times, per_run=2).exact(1, budgets=budgets)

    assert set(plan(1.0).samples["sensor"]) == {"probe"}
    slow = plan(oed.Noise(drift=1, correlation_time=5))
    assert set(slow.samples["sensor"]) == {"by hand"} and slow.information.iloc[0, 0] == pytest.approx(8)
    fast = plan(oed.Noise(drift=1, correlation_time=0.2))
    assert fast.certified and fast.information.iloc[0, 0] == pytest.approx(1 + 200 * math.tanh(0.05 / 0.2 / 2))


def test_a_blank_is_kept_only_where_it_reveals_an_error():
    times = [0.0, 1, 2, 5, 8]
    assert 0 in batch(of_b(None), oed.Noise(0.005, drift=0.02), times=times).exact(1).samples["t"].tolist()
    assert batch(of_b(None), effects=CHARGE, times=times).exact(1).samples["t"].tolist() == times[1:]


def priced(noise, effects=CHARGE, times=TIMES):
    sensors = {name: oed.Sensor(name, per_sample=1) for name in "ABC"}
    return batch(oed.Sampling(5, sensors=sensors), noise, effects, times)


EIGHT_READINGS = [oed.Budget("cost", mean=8)]
DRIFT = oed.Noise(0.02, drift=0.02, correlation_time=2)


@pytest.fixture
def searches(monkeypatch):
    """Give proofs a small budget, and record the work of each search."""
    monkeypatch.setattr(catalogue, "_WORK_FOR_A_PROOF", 4e6)
    work = []
    run = branch_and_bound.ScheduleTree.run

    def counted_run(self, *arguments):
        run(self, *arguments)
        work.append(self.work_after_roots)

    monkeypatch.setattr(branch_and_bound.ScheduleTree, "run", counted_run)
    return work


def test_a_gap_that_stays_open_lowers_the_efficiency_and_says_so(searches, monkeypatch):
    monkeypatch.setattr(catalogue, "_WORK_FOR_A_PROOF", 6e6)
    closed = priced(DRIFT).solve(budgets=EIGHT_READINGS, efficiency=0.9)
    assert closed.certified
    monkeypatch.setattr(catalogue, "_STEPS_FOR_A_PROOF", 1)
    with pytest.warns(oed.OEDWarning, match="more branching than its budget of work allows"):
        result = priced(DRIFT).solve(budgets=EIGHT_READINGS, efficiency=0.9)
    assert not result.certified and result.efficiency < 0.9
    assert result.value - result.gap <= closed.value


def test_a_local_search_finds_the_design_where_the_bounds_mislead(searches):
    with pytest.warns(oed.OEDWarning, match="budget of work"):
        result = priced(oed.Noise(drift=0.02, correlation_time=2)).solve(budgets=EIGHT_READINGS)
    assert result.value < -17.1  # It is -16.66 without.


def test_a_plan_is_certified_despite_a_small_open_gap(searches, monkeypatch):
    monkeypatch.setattr(catalogue, "_WORK_FOR_A_PROOF", 1)
    monkeypatch.setattr(catalogue, "_WORK_PER_CANDIDATE", 0)
    problem = batch(of_b(16), effects=CHARGE, times=np.arange(1, 61) / 5)
    with pytest.warns(oed.OEDWarning, match="budget of work"):
        assert 0.99 < problem.solve().efficiency < 0.99999
    assert problem.exact(1).certified


def test_free_samples_leave_only_the_end_to_choose(monkeypatch):
    monkeypatch.setattr(catalogue, "_WORK_FOR_A_PROOF", 1.5e7)
    problem = batch(oed.Sampling(run_cost="t"), DRIFT, CHARGE, np.arange(1, 61) / 5)
    result = problem.solve(budgets=[oed.Budget("cost", mean=5)])
    assert result.certified


def test_searches_that_fail_get_ever_less_work(searches):
    sensors = {name: oed.Sensor(name, per_sample=1, install=1) for name in "AB"}
    problem = batch(oed.Sampling(6, sensors=sensors), oed.Noise(drift=0.02, correlation_time=5), CHARGE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oed.OEDWarning)
        problem.solve(runs=1, budgets=[oed.Budget("cost", total=8)])
    assert sum(work > 3e6 for work in searches) <= 1 < sum(work > 8e5 for work in searches)


def test_caches_and_pickles_keep_the_joint_sensitivities(tmp_path):
    expected = batch(of_b(3), DRIFT, CHARGE).solve().value
    cached = batch(of_b(3), DRIFT, CHARGE, cache=tmp_path, cache_key="series")
    assert cached.solve().value == pytest.approx(expected, abs=1e-6)
    assert pickle.loads(pickle.dumps(cached)).solve().value == pytest.approx(expected, abs=1e-6)
    # One sample a run needs no joint sensitivities, and must neither read nor spoil these.
    alone = batch(of_b(1), DRIFT, CHARGE, cache=tmp_path, cache_key="series")
    assert alone.solve().value == pytest.approx(batch(of_b(1), DRIFT, CHARGE).solve().value)
    assert batch(of_b(3), DRIFT, CHARGE, cache=tmp_path, cache_key="series").solve().value == pytest.approx(expected)


def test_a_stored_cache_with_joint_sensitivities_still_opens(tmp_path):
    """The folder must never be regenerated. It is that of y = k t, and so not of this function."""
    shutil.copytree(Path(__file__).parents[1] / "data" / "cache_format_1_joint", tmp_path / "cache")
    noise = oed.Noise(1.0, drift=1.0)
    model = oed.FunctionModel(lambda x, p: 100 * p["k"] * x["t"], inputs=["t"], parameters={"k": 2}, noise=noise)
    options = {"sampling": oed.Sampling(), "cache": tmp_path / "cache", "cache_key": "k times t"}
    information = oed.DesignProblem(model, oed.Grid({"t": [1.0, 3.0]}), **options).solve().information
    assert information.iloc[0, 0] == pytest.approx(10 - 16 / 3)


def test_free_effects_that_take_up_all_samples_are_named():
    free = {name: oed.RandomEffect(math.inf) for name in ("A0", "B")}
    with pytest.raises(oed.UnidentifiableError, match="the free value of A0, B"):
        batch(of_b(2), effects=free).solve()
    assert batch(of_b(3), effects=free).solve().certified


def test_what_cannot_be_described_is_refused():
    with pytest.raises(oed.InputError, match="differences would be exact"):
        batch(of_b(2), oed.Noise(drift=0.02))
    with pytest.raises(oed.InputError, match="VertexDirection scans all"):
        batch(of_b(2), DRIFT).solve(algorithm=oed.VertexDirection())
    linked = oed.Noise(covariance=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], drift=1.0, correlation_time=2)
    with pytest.raises(oed.InputError, match="online sensor probe drifts, and also shares"):
        batch(oed.Sampling(2, sensors={"GC": oed.Sensor("A"), "probe": oed.Sensor("B", online=True)}), linked)
    many = oed.FunctionModel(
        lambda x, p: p["a"] * x["u"] * np.arange(11),
        inputs=["u"],
        parameters={"a": 1},
        noise=oed.Noise(covariance=np.eye(11) + 1),
    )
    sensors = {f"s{number}": oed.Sensor(f"y[{number}]") for number in range(11)}
    with pytest.raises(oed.InputError, match="links 11 sensors"):
        oed.DesignProblem(many, oed.Grid({"u": [1.0]}), sampling=oed.Sampling(sensors=sensors))


@pytest.mark.parametrize("blocks", [None, oed.Blocks(1, name="sample")])
def test_an_effect_of_each_sample_is_not_taken_for_one_of_a_block(blocks):
    with pytest.raises(oed.InputError, match="but not to each sample"):
        batch(of_b(3), effects={"t": oed.RandomEffect(0.2, per="sample")}, blocks=blocks)


def test_two_joined_sheets_of_one_run_each_are_noticed():
    problem = batch(of_b(3), effects=CHARGE)
    model = oed.FunctionModel(
        series, inputs=["A0", "t"], parameters={"k1": 0.7, "k2": 0.2}, noise=0.02, random_effects=CHARGE
    )
    sheet = model.simulate(problem.exact(1).run_sheet())
    joined = pd.concat([sheet, sheet], ignore_index=True)
    with pytest.raises(oed.InputError, match="the times of one number in the column 'run' begin again at row 3"):
        problem.exact(1, previous=joined)
    with pytest.warns(oed.OEDWarning, match="the times of one number"):
        oed.fit(model, joined)
    assert oed.fit(model, joined.sort_values("t")).converged and oed.fit(model, sheet[::-1]).converged
