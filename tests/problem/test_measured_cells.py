"""The errors that a design promises for a table are those of a fit to it: an empty cell is no measurement."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from tank import stirred_tank

import pyomo_oed as oed

OUTPUTS = ["A", "B", "C"]
THETA = {"k1": 0.3, "k2": 0.1}
GRID = oed.Grid({"u": [1.0, 2.0], "t": [1.0, 3.0, 6.0, 12.0]})
BOX = oed.Box({"u": (1.0, 2.0), "t": (1.0, 12.0)})
CORRELATED = 1e-4 * np.array([[4.0, 3.0, -1.0], [3.0, 9.0, 2.0], [-1.0, 2.0, 4.0]])
#: The absolute part, the relative part and the covariance of the model's noise.
NOISES = {
    "absolute": ([0.01, 0.02, 0.03], 0.0, None),
    "relative": ([0.005] * 3, 0.04, None),
    "correlated": ([0.0] * 3, 0.02, CORRELATED),
}
#: The outputs of each sensor, and its own noise in the same form.
SENSORS = {
    "GC": ([0, 1], ([0.004, 0.006], 0.01, 1e-5 * np.array([[2.0, 1.5], [1.5, 2.0]]))),
    "UV": ([1, 2], None),
}


def series(x, p):
    a = np.exp(-p["k1"] * x["t"])
    b = p["k1"] / (p["k2"] - p["k1"]) * (a - np.exp(-p["k2"] * x["t"]))
    return {"A": x["u"] * a, "B": x["u"] * b, "C": x["u"] * (1 - a - b)}


def noise_of(parts, names):
    absolute, relative, covariance = parts
    return oed.Noise(dict(zip(names, absolute)), relative, covariance)


def model_with(noise="absolute", **options):
    noise = noise_of(NOISES[noise], OUTPUTS)
    return oed.FunctionModel(series, inputs=["u", "t"], parameters=THETA, noise=noise, **options)


def sampling_with_sensors():
    sensors = {}
    for name, (ids, parts) in SENSORS.items():
        names = [OUTPUTS[i] for i in ids]
        sensors[name] = oed.Sensor(names, noise=parts and noise_of(parts, names))
    return oed.Sampling(per_run=2, sensors=sensors)


def closed_form(table, theta, noise="absolute", scale=1.0):
    """Return the information of the filled cells, by complex steps. A table without outputs measures all."""
    total = np.zeros((2, 2))
    for row in table.to_dict("records"):
        outputs = np.array(list(series(row, theta).values()))
        steps = [series(row, {**theta, name: theta[name] + 1e-30j}) for name in theta]
        jacobian = 1e30 * np.array([list(step.values()) for step in steps]).imag.T
        ids, parts = SENSORS.get(row.get("sensor"), ([0, 1, 2], None))
        absolute, relative, shared = parts or NOISES[noise]
        own = ids if parts else [0, 1, 2]
        covariance = np.zeros((3, 3))
        covariance[np.ix_(own, own)] = np.diag(np.square(absolute) + (relative * outputs[own]) ** 2)
        covariance[np.ix_(own, own)] += 0 if shared is None else shared
        filled = [i for i in ids if not np.isnan(row.get(OUTPUTS[i], 0.0))]
        kept = scale**2 * covariance[np.ix_(filled, filled)]
        total += row.get("runs", 1) * jacobian[filled].T @ np.linalg.solve(kept, jacobian[filled])
    return total


def errors_from(information):
    return np.sqrt(np.diag(np.linalg.inv(information)))


def promised(result):
    return result.precision()["standard_error"].to_numpy()


def gappy_table(random, with_sensors=False):
    """Return six runs of three samples, with any share of the cells empty and perhaps a run or a column lost."""
    runs = np.repeat(np.arange(6), 3)
    table = pd.DataFrame({"run": runs + 1, "u": random.uniform(0.5, 2.5, 6)[runs], "t": random.uniform(1, 14, 18)})
    table["runs"] = random.integers(1, 4, 6)[runs]
    is_kept = random.random((18, 3)) < random.uniform(0.2, 0.9)
    is_kept[runs == random.integers(1, 9)] = False
    is_kept[:, 0] &= random.random() < 0.8
    is_kept[:3, 1] = True
    if with_sensors:
        table["sensor"] = random.choice(list(SENSORS), 18)
        is_kept &= np.array([np.isin(range(3), SENSORS[name][0]) for name in table["sensor"]])
    values = pd.DataFrame(series(table, THETA)) + 0.02 * random.normal(size=(18, 3))
    return pd.concat([table, values.where(is_kept)], axis=1)


@pytest.mark.parametrize("seed", range(18))
def test_the_promised_errors_are_those_of_a_fit_for_any_gaps(seed):
    random = np.random.default_rng(seed)
    noise = list(NOISES)[seed % 3]
    sampling = [None, oed.Sampling(per_run=2), sampling_with_sensors()][seed // 3 % 3]
    table = gappy_table(random, with_sensors=bool(sampling and sampling.sensors))
    model = model_with(noise, relative=bool(seed % 2))
    fit = oed.fit(model, table, sampling=sampling, estimate_noise=seed >= 9)
    theta = fit.parameters["estimate"].to_dict()
    information = closed_form(table, theta, noise, fit.noise_scale)
    assert fit.parameters["standard_error"].to_numpy() == pytest.approx(errors_from(information), rel=1e-4)

    problem = oed.DesignProblem(fit.model, GRID, sampling=sampling, workers=1)
    judged = problem.evaluate(table)
    for result in (judged, problem.evaluate(fit), problem.evaluate(judged)):
        assert promised(result) == pytest.approx(errors_from(information), rel=1e-6)
        assert result.value == pytest.approx(judged.value)
    for previous in (table, fit, judged)[seed % 2 :]:
        plan = problem.exact(1, previous=previous)
        new = closed_form(plan.run_sheet().drop(columns=OUTPUTS), theta, noise, fit.noise_scale)
        assert plan.certified
        assert promised(plan) == pytest.approx(errors_from(information + new), rel=1e-6)
        assert set(plan.run_sheet()["run"]) == {judged.design["runs"].sum() + 1}


def test_gaps_count_on_a_box_and_the_summary_says_so():
    table = gappy_table(np.random.default_rng(0))
    plan = oed.DesignProblem(model_with("correlated"), BOX, workers=1).exact(1, previous=table)
    information = closed_form(table, THETA, "correlated") + closed_form(plan.design, THETA, "correlated")
    assert promised(plan) == pytest.approx(errors_from(information), rel=1e-6)
    assert f"only {table[OUTPUTS].count().sum()} of 54 values were measured" in " ".join(str(plan).split())


def test_gaps_count_in_every_scenario():
    table, scenarios = gappy_table(np.random.default_rng(1)), pd.DataFrame({"k1": [0.2, 0.5], "k2": [0.05, 0.15]})
    problem = oed.DesignProblem(model_with("relative"), GRID, scenarios=scenarios, workers=1)
    plan = problem.exact(2, "A", previous=table, robust="average")
    both = pd.concat([table, plan.design.assign(A=0.0, B=0.0, C=0.0)])
    matrices = [closed_form(both, theta, "relative") / both["runs"].sum() for theta in scenarios.to_dict("records")]
    assert plan.value == pytest.approx(np.mean([np.trace(np.linalg.inv(matrix)) for matrix in matrices]), rel=1e-6)


@pytest.fixture(scope="module")
def problem():
    return oed.DesignProblem(model_with(), GRID, workers=1)


RUNS = pd.DataFrame({"u": 1.0, "t": [1.0, 4.0, 9.0]})
ONE_B = RUNS.assign(A=0.5, B=[0.2, np.nan, np.nan], C=np.nan)


@pytest.mark.parametrize(
    "table",
    [
        ONE_B.drop(columns="C"),
        ONE_B.assign(B=[0.2, "n/a", ""]),
        ONE_B.assign(B=pd.array([0.2, None, None], "Float64")),
        ONE_B.rename(columns={"A": "a ", "B": "B (mol/l)"}),
        ONE_B.assign(**{"B (predicted)": 0.3}),
        ONE_B.assign(units="B in mol/l"),
        ONE_B.assign(B=["0,2 mol/l", None, "-"]),
        ONE_B.set_axis([7, 7, 2]),
    ],
)
def test_gaps_in_every_spelling(problem, table):
    assert promised(problem.evaluate(table)) == pytest.approx(errors_from(closed_form(ONE_B, THETA)), rel=1e-6)


@pytest.mark.parametrize(
    "table", [RUNS, RUNS.assign(A=np.nan, B=None, C=""), RUNS.assign(conc_A=0.5, conc_B=1, conc_C=2)]
)
def test_a_table_without_measurements_is_a_list_of_runs(problem, table):
    assert promised(problem.evaluate(table)) == pytest.approx(errors_from(closed_form(RUNS, THETA)), rel=1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (RUNS.assign(B=[0.2, "vial broke", 0.1]), "holds 'vial broke'"),
        (RUNS.assign(B=[0.2, "n.d.", 0.1]), "holds 'n.d.'"),
        (RUNS.assign(species=["A", "B", "A"], value=0.2), r"long=\('species', 'value'\)"),
        (RUNS.assign(A=0.5, conc_B=0.2), "'conc_B', which is not an output"),
        (RUNS.assign(conc_B=[0.2, np.nan, np.nan]), "'conc_B', which is not an output"),
    ],
)
def test_cells_that_may_or_may_not_be_measurements_are_refused(problem, table, message):
    with pytest.raises(oed.InputError, match=f"In previous=.*{message}"):
        problem.exact(1, previous=table)


def test_a_reading_beyond_the_instruments_range_counts_with_a_remark(problem):
    judged = problem.evaluate(ONE_B.assign(B=["<0.01", None, None]))
    assert judged.value == problem.evaluate(ONE_B).value
    assert "1 cell(s) state a limit" in " ".join(str(judged).split())


def test_what_was_not_measured_needs_no_solution_and_no_noise():
    model = oed.FunctionModel(series, inputs=["u", "t"], parameters=THETA, noise=oed.Noise(relative=0.05))
    problem = oed.DesignProblem(model, GRID, workers=1)
    table = pd.DataFrame({"u": 1.0, "t": [0.0, 4.0, -1e9], "A": [1, 0.3, np.nan], "B": [np.nan, 0.5, np.nan]})
    assert promised(problem.evaluate(table)) == pytest.approx(promised(problem.evaluate(table.iloc[[1]])))
    with pytest.raises(oed.InputError, match="the output B is zero, and so is its relative noise"):
        problem.evaluate(table.fillna({"B": 0.0}).iloc[:2])


def test_a_filled_sheet_of_sensors_needs_no_sampling(problem):
    sheet = oed.DesignProblem(model_with(), GRID, sampling=sampling_with_sensors(), workers=1).exact(3).run_sheet()
    data = model_with().simulate(sheet)
    assert promised(problem.evaluate(data)) == pytest.approx(errors_from(closed_form(data, THETA)), rel=1e-6)


def test_a_fit_keeps_its_own_weights_in_a_problem_with_other_noise_and_order():
    table = gappy_table(np.random.default_rng(2))
    fit = oed.fit(model_with("correlated"), table, estimate_noise=True)

    def backwards(x, p):
        return dict(reversed(series(x, p).items()))

    other = oed.FunctionModel(backwards, inputs=["t", "u"], parameters=THETA, noise=5.0)
    information = closed_form(table, THETA, "correlated", fit.noise_scale)
    judged = oed.DesignProblem(other, GRID, workers=1).evaluate(fit)
    assert promised(judged) == pytest.approx(errors_from(information), rel=1e-6)


def decay_in(time, amount):
    m = pyo.ConcreteModel()
    m.t = pyo.Var(initialize=1.0, units=time)
    m.k = pyo.Var(initialize=0.3, units=1 / pyo.units.min)
    m.c = pyo.Var(initialize=1.0, units=amount)
    m.t.fix()
    m.k.fix()
    start = pyo.units.convert(1.0 * pyo.units.mol, amount)
    m.law = pyo.Constraint(expr=m.c == start * pyo.exp(-m.k * pyo.units.convert(m.t, pyo.units.min)))
    return oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.c], noise=0.01)


def test_a_fit_is_converted_to_the_units_of_the_problem():
    fit = oed.fit(decay_in(pyo.units.min, pyo.units.mol), {"t": [1, 3, 5], "c": [0.75, 0.4, 0.22]})
    other = decay_in(pyo.units.s, pyo.units.mmol).at(fit.parameters["estimate"])
    judged = oed.DesignProblem(other, oed.Grid({"t": [60, 200]}), workers=1).evaluate(fit)
    assert judged.design["t"].tolist() == pytest.approx([60, 180, 300])
    assert promised(judged) == pytest.approx(fit.parameters["standard_error"].to_numpy(), rel=1e-6)


def test_a_plan_and_its_earlier_runs_are_converted_to_the_units_of_the_problem():
    minutes = oed.DesignProblem(decay_in(pyo.units.min, pyo.units.mol), oed.Grid({"t": [3]}), workers=1)
    seconds = oed.DesignProblem(decay_in(pyo.units.s, pyo.units.mol), oed.Grid({"t": [120]}), workers=1)
    plan = seconds.exact(1, previous=minutes.exact(1, previous={"t": [1]}))
    times = np.array([1, 3, 2])
    assert promised(plan) == pytest.approx([0.01 / np.linalg.norm(times * np.exp(-0.3 * times))])


def test_a_fit_that_does_not_suit_the_problem_is_refused(problem):
    def at_one(x, p):
        return series({**x, "u": 1.0}, p)

    def with_more(x, p):
        return {**series(x, p), "D": p["k1"]}

    fit = oed.fit(oed.FunctionModel(at_one, inputs=["t"], parameters=THETA), ONE_B)
    with pytest.raises(oed.InputError, match="has no input u"):
        problem.exact(1, previous=fit)
    fit = oed.fit(oed.FunctionModel(with_more, inputs=["u", "t"], parameters=THETA), ONE_B.assign(D=0.3))
    with pytest.raises(oed.InputError, match="D was measured"):
        problem.exact(1, previous=fit)
    with pytest.raises(oed.InputError, match="from_jacobians"):
        oed.DesignProblem.from_jacobians(RUNS, np.eye(3)).exact(3, previous=fit)


@pytest.mark.parametrize("with_sensors", [False, True])
@pytest.mark.parametrize("from_fit", [False, True])
def test_a_plan_brings_its_earlier_runs_along(tmp_path, with_sensors, from_fit):
    sampling = sampling_with_sensors() if with_sensors else None
    table = gappy_table(np.random.default_rng(3), with_sensors)
    model = model_with("correlated")
    previous = oed.fit(model, table, sampling=sampling) if from_fit else table
    first = oed.DesignProblem(model, GRID, sampling=sampling, workers=1).exact(1, previous=previous)
    first.save(tmp_path / "first.json")

    # The information of every stage must follow the new parameters.
    theta = {"k1": 0.4, "k2": 0.07}
    problem = oed.DesignProblem(model.at(theta), GRID, sampling=sampling, workers=1)
    second = problem.exact(1, previous=oed.load(tmp_path / "first.json"))
    third = problem.exact(1, previous=pickle.loads(pickle.dumps(second)))
    sheets = [plan.run_sheet().drop(columns=OUTPUTS) for plan in (first, second, third)]
    information = sum(closed_form(runs, theta, "correlated") for runs in (table, *sheets))
    assert promised(third) == pytest.approx(errors_from(information), rel=1e-6)
    assert np.diff([sheet["run"].max() for sheet in sheets]).tolist() == [1, 1]


def test_a_plan_from_jacobians_brings_its_earlier_runs_along():
    problem = oed.DesignProblem.from_jacobians({"x": [0, 1]}, np.eye(2))
    second = problem.exact(1, previous=problem.exact(2, previous={"x": [0] * 5}))
    assert promised(second) == pytest.approx(np.array([5, 3]) ** -0.5)


def test_a_file_without_its_earlier_runs_opens_and_warns_as_previous(tmp_path, problem):
    path = tmp_path / "plan.json"
    plan = problem.exact(2, previous=ONE_B)
    plan.save(path)
    content = json.loads(path.read_text())
    del content["observations"]  # as an earlier release wrote it
    path.write_text(json.dumps(content))
    assert str(oed.load(path)) == str(plan)
    with pytest.warns(oed.OEDWarning, match="without 3 of its earlier runs"):
        later = problem.exact(1, previous=oed.load(path))
    assert later.value == problem.exact(1, previous=plan.design).value


def test_a_stored_plan_with_its_earlier_runs_still_serves():
    """The file must never be regenerated. It holds one run after a fit to ONE_B."""
    plan = oed.load(Path(__file__).parent.parent / "data" / "result_format_2_observations.json")
    later = oed.DesignProblem(model_with(), GRID, workers=1).exact(1, previous=plan)
    information = sum(closed_form(runs, THETA) for runs in (ONE_B, plan.design, later.design))
    assert promised(later) == pytest.approx(errors_from(information), rel=1e-6)


@pytest.mark.parametrize("field", ["counts", "run_ids", "sensor_ids", "noise", "measured", "sensors", "settings"])
def test_damaged_earlier_runs_are_refused(tmp_path, problem, field):
    path = tmp_path / "plan.json"
    problem.exact(1, previous=oed.fit(model_with(), ONE_B)).save(path)
    for wrong in ([-1, 0, 9], [], "high", {}):
        content = json.loads(path.read_text())
        content["observations"][0][field] = wrong
        (tmp_path / "damaged.json").write_text(json.dumps(content))
        with pytest.raises(oed.InputError, match="damaged"):
            oed.load(tmp_path / "damaged.json")


def test_the_estimated_noise_is_applied_once_around_the_whole_loop(tmp_path):
    sampling, table = sampling_with_sensors(), gappy_table(np.random.default_rng(4), with_sensors=True)
    fit = oed.fit(model_with(), table, sampling=sampling, estimate_noise=True)
    assert fit.noise_scale > 1.5
    assert oed.fit(fit.model, table, sampling=sampling, estimate_noise=True).noise_scale == pytest.approx(1, rel=1e-4)
    plan = oed.DesignProblem(fit.model, GRID, sampling=sampling, workers=1).exact(3)
    sheet, theta = plan.run_sheet(), fit.parameters["estimate"].to_dict()
    is_read = fit.model.simulate(sheet)[OUTPUTS].notna()
    sheet[OUTPUTS] = pd.DataFrame(series(sheet, theta)).where(is_read)
    for options in ({}, {"sampling": sampling}):
        errors = oed.fit(fit.model, sheet, **options).parameters["standard_error"].to_numpy()
        assert errors == pytest.approx(promised(plan), rel=1e-6)


def test_a_cache_tells_an_estimated_noise_from_a_stated_one(tmp_path):
    data = {"T": [300, 320, 340, 350], "tau": 10, "c": [0.8, 0.7, 0.3, 0.3]}
    fit = oed.fit(stirred_tank(noise=0.01), data, estimate_noise=True)
    estimates = fit.parameters["estimate"]
    stated = stirred_tank(noise=0.01 * fit.noise_scale).at(estimates)
    grid, sampling = oed.Grid({"T": [300, 350], "tau": [2, 20]}), oed.Sampling(sensors={"UV": oed.Sensor("c", noise=1)})
    plans = [oed.DesignProblem(own, grid, sampling=sampling, cache=tmp_path).exact(2) for own in (stated, fit.model)]
    assert promised(plans[1]) == pytest.approx(fit.noise_scale * promised(plans[0]))


def test_a_foreign_heading_of_one_output_does_not_credit_the_others_in_silence():
    model = oed.FunctionModel(
        lambda x, p: {"A": p["a"] * x["x"], "B": p["a"] + p["b"]}, inputs=["x"], parameters={"a": 1, "b": 1}
    )
    problem = oed.DesignProblem(model, oed.Grid({"x": [1, 2]}))
    with pytest.warns(oed.OEDWarning, match="even B. If 'conc_A' holds measurements of A"):
        problem.evaluate({"x": [1, 2], "conc_A": [1.1, 1.9]})
    problem.evaluate({"x": [1, 2], "conc_A": [1.1, 1.9], "conc_B": [2.1, 1.9]})
