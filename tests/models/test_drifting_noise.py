"""A drift within one row of readings, in a run sheet, and in a cache's fingerprint."""

import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from drifting_probe import SENSORS, SHEET, decay, plan_with_sensors

import pyomo_oed as oed
from pyomo_oed.models.model import evaluator_of, with_evaluator
from pyomo_oed.models.noise import Weighting
from pyomo_oed.models.readings import readings_of
from pyomo_oed.models.sensed import Sensed

u = pyo.units
TIMES = np.array([30.0, 60.0, 180.0])


def at_three_times(noise):
    """Return the noise of a quantity that is read at the TIMES, and of another that is read once."""
    outputs = [["c1", "c"], ["c2", "c"], ["c3", "c"], ["T"]]
    return Weighting(noise, outputs, None, [*TIMES, None], ["c", "c", "c", "T"], "s")


@pytest.mark.parametrize(
    ("absolute", "relative", "time"), [(0.1, 0.05, 50), (0, 0, 50), (0.1, 0, None), (0, 0.05, None)]
)
def test_one_row_has_the_covariance_of_an_ornstein_uhlenbeck_process(absolute, relative, time):
    weighting = at_three_times(oed.Noise(absolute, relative, drift={"c": 0.3, "T": 0.2}, correlation_time=time))
    random = np.random.default_rng(0)
    outputs = random.uniform(1, 2, (2, 4))
    jacobians = random.normal(size=(2, 4, 2))
    drift = np.diag([0, 0, 0, 0.2**2])
    drift[:3, :3] = 0.3**2 * np.exp(-np.abs(TIMES[:, None] - TIMES) / (time or math.inf))
    expected = np.array([drift + np.diag(absolute**2 + (relative * row) ** 2) for row in outputs])
    assert weighting.covariances(outputs) == pytest.approx(expected)
    assert weighting.deviations(outputs) ** 2 == pytest.approx(np.diagonal(expected, 0, 1, 2))
    assert weighting.without_drift().covariances(outputs) == pytest.approx(expected - drift)

    rows, noiseless = weighting.apply(outputs, jacobians)
    assert not noiseless.any()
    assert rows.swapaxes(1, 2) @ rows == pytest.approx(jacobians.swapaxes(1, 2) @ np.linalg.solve(expected, jacobians))

    def trace(outputs, jacobians):
        return np.sum(weighting.apply(outputs, jacobians)[0] ** 2)

    of_outputs, of_jacobians = weighting.vjp(outputs, jacobians, 2 * rows)
    along_outputs = 1e-6 * random.normal(size=outputs.shape)
    along_jacobians = 1e-6 * random.normal(size=jacobians.shape)
    ahead = trace(outputs + along_outputs, jacobians + along_jacobians)
    behind = trace(outputs - along_outputs, jacobians - along_jacobians)
    change = np.sum(of_outputs * along_outputs) + np.sum(of_jacobians * along_jacobians)
    assert (ahead - behind) / 2 == pytest.approx(change, rel=1e-5)


def test_readings_that_differ_by_no_noise_are_never_taken_for_exact():
    with pytest.raises(oed.InputError, match="c1, c2, c3 share a drift that is constant"):
        at_three_times(oed.Noise(drift=0.3))
    weighting = at_three_times(oed.Noise(relative=0.05, drift=0.3))
    outputs = np.array([[1.0, 0.0, 1e-12, 0.0], [1.0, 1.0, 0.0, 0.0]])
    _, noiseless = weighting.apply(outputs, np.ones((2, 4, 1)))
    assert noiseless.tolist() == [[False, True, True, False], [False] * 4]
    with pytest.raises(oed.InputError, match="c2, c3 share a drift"):
        weighting.whitening(outputs)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"correlation_time": 5}, "the noise has none"),
        ({"drift": -1}, "The drift is a standard deviation"),
        ({"drift": [1, 2]}, "The drift .* must be a finite number"),
        ({"drift": 1, "correlation_time": 0}, "correlation time must be positive"),
        ({"drift": 1, "correlation_time": -5 * u.s}, "correlation time must be positive"),
        ({"drift": 1, "correlation_time": 5 * u.kg}, "correlation time is given in kg"),
        ({"drift": {"x": 1}}, "The drift names x"),
        ({"drift": {"c": 1}, "correlation_time": {"T": 5}}, "T has a correlation time, but no drift"),
        ({"drift": 1, "correlation_time": {"c": 5, "c2": 6}}, "different correlation times"),
    ],
)
def test_misuse_is_refused(arguments, message):
    with pytest.raises(oed.InputError, match=message):
        at_three_times(oed.Noise(0.1, **arguments))


def test_the_drift_and_its_time_may_have_units():
    noise = oed.Noise(0.01, drift=20 * u.mmol / u.L, correlation_time=0.5 * u.hour)
    weighting = pickle.loads(pickle.dumps(evaluator_of(decay(noise)).weighting(["A", "B"])))
    assert weighting.drift == pytest.approx([0.02, 0.02])
    assert weighting.correlation_time == pytest.approx([30, 30])


def noise_of_rows(model, table, sampling=None):
    evaluator = evaluator_of(model)
    readings = readings_of(table, evaluator, sampling, "the data")
    noise, _ = readings.noise(evaluator, ["A", "B"], np.arange(len(table)))
    return noise


def test_a_sheet_states_the_drift_and_a_stored_one_reads_back():
    stored = oed.read_table(SHEET)
    sheet = plan_with_sensors().run_sheet()
    assert set(sheet["reads"]) == set(stored["reads"])
    for sampling in (None, oed.Sampling(sensors=SENSORS)):
        noise = noise_of_rows(decay(), stored, sampling)
        by_probe = (stored["sensor"] == "probe").to_numpy()
        assert noise.absolute[by_probe, 1] == pytest.approx(0)
        assert noise.drift[by_probe, 1] == pytest.approx(0.02)
        assert noise.correlation_time[by_probe, 1] == pytest.approx(45)
        assert noise.drift[~by_probe][0] == pytest.approx([0.004, 0])
        assert np.isinf(noise.correlation_time[~by_probe]).all()

    other = SENSORS | {"probe": oed.Sensor("B", noise=oed.Noise(drift=0.02, correlation_time=40))}
    with pytest.raises(oed.InputError, match="does not agree with the sensor probe"):
        noise_of_rows(decay(), stored, oed.Sampling(sensors=other))


def test_a_cell_may_be_in_other_units_and_must_be_whole():
    def noise_of(cell):
        return noise_of_rows(decay(), pd.DataFrame({"t": [1], "sensor": ["probe"], "reads": [cell]}))

    noise = noise_of("B: sd 0.01; B: drift 20 [mmol/l], correlation time 1.5 [h]")
    assert (noise.drift[0, 1], noise.correlation_time[0, 1]) == pytest.approx((0.02, 90))
    for cell in ("B: drift 0.02", "B: sd 0.01; A: drift 0.02", "B: sd 0.01; B: drift 0.02 for 45", "B: sd 1.2.3"):
        with pytest.raises(oed.InputError, match="cannot be read"):
            noise_of(cell)
    with pytest.raises(oed.InputError, match="not a unit that is known"):
        noise_of("B: sd 0.01; B: drift 0.02, correlation time 45 [moments]")


def test_estimated_factors_reach_the_sensors_of_their_names_but_not_the_sheet():
    factors = {("probe", "B"): (1.0, 3.0), ("GC", "A"): (0.0, 2.0), ("eye", "A"): (5.0, 1.0), (None, "A"): (2.0, 1.0)}
    declared = decay()
    model = with_evaluator(declared, evaluator_of(declared).with_sizes(factors, []).with_sizes(factors, []))
    table = pd.DataFrame({"t": 1, "sensor": ["probe", "GC", "eye", "all"]})
    noise = noise_of_rows(model, table, oed.Sampling(sensors=SENSORS | {"eye": oed.Sensor("A")}))
    assert noise.drift[[0, 1], [1, 0]] == pytest.approx([0.02 * 9, 0.004 * 4])
    assert noise.absolute[1:, 0] == pytest.approx([0, 0.05 * 4 * 25, 0.05 * 4])
    only_inheriting = noise_of_rows(model, table[2:3], oed.Sampling(sensors={"eye": oed.Sensor("A")}))
    assert only_inheriting.absolute[0, 0] == pytest.approx(0.05 * 4 * 25)

    plan = plan_with_sensors(model)
    assert set(plan.run_sheet()["reads"]) == set(oed.read_table(SHEET)["reads"])
    assert (plan.precision()["standard_error"] > plan_with_sensors().precision()["standard_error"]).all()


@pytest.mark.parametrize("kind", ["function", "pyomo", "sensor"])
def test_every_part_of_a_drift_is_in_the_fingerprint(kind):
    def fingerprint(noise):
        if kind == "function":
            model = oed.FunctionModel(lambda x, p: p["k"] * x["t"], inputs=["t"], parameters={"k": 1}, noise=noise)
            return evaluator_of(model).fingerprint("key")
        if kind == "pyomo":
            return evaluator_of(decay(noise)).fingerprint(None)
        return Sensed(evaluator_of(decay()), "t", {"probe": oed.Sensor("B", noise=noise)}).fingerprint(None)

    drifts = [{}, {"drift": 0.1}, {"drift": 0.2}, {"drift": 0.2, "correlation_time": 5}]
    assert len({fingerprint(oed.Noise(0.1, **drift)) for drift in drifts}) == len(drifts)
    assert fingerprint(oed.Noise(0.1, drift=0.0)) == fingerprint(0.1)
