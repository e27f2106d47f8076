"""Mistakes that would let one rig's runs or numbers pass for those of another, which has the same names."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.environ import units

import pyomo_oed as oed

SPACES = {"slow": oed.Grid({"t": [0.5, 1, 2]}), "quick": oed.Grid({"t": [30, 60, 120]})}
RUNS = pd.DataFrame({"rig": ["slow", "slow", "quick", "quick"], "t": [0.5, 2, 30, 120]})


def line(offset, time, mass, **options):
    """Return the model y = offset + k t, with the slope in g/h."""
    m = pyo.ConcreteModel()
    m.t = pyo.Var(initialize=1, units=time)
    m.k = pyo.Param(initialize=1.0, mutable=True, units=units.g / units.hr)
    m.add_component(offset, pyo.Param(initialize=1.0, mutable=True, units=mass))
    m.y = pyo.Var(units=mass)
    m.balance = pyo.Constraint(expr=m.y == m.component(offset) + units.convert(m.k * m.t, mass))
    return oed.ProcessModel(m, inputs=[m.t], parameters=[m.k, m.component(offset)], outputs=[m.y], **options)


@pytest.fixture(scope="module")
def rigs():
    return {"slow": line("a", units.hr, units.g), "quick": line("b", units.min, units.mg)}


@pytest.fixture(scope="module")
def joint(rigs):
    return oed.JointModel(rigs)


@pytest.fixture(scope="module")
def data(joint):
    return joint.simulate(RUNS)


def test_one_model_warns_of_the_rows_of_several_rigs(rigs, data):
    slow = rigs["slow"]
    problem = oed.DesignProblem(slow, SPACES["slow"], workers=1)
    for use in (slow.simulate, problem.evaluate, lambda runs: problem.exact(2, previous=runs)):
        with pytest.warns(oed.OEDWarning, match="names the rigs slow, quick"):
            use(RUNS)
        use(RUNS[:2])
    with pytest.warns(oed.OEDWarning, match="names the rigs slow, quick"):
        oed.fit(slow, data)
    oed.fit(slow, data.assign(y=data["y"].where(data["rig"] == "slow")))


def test_one_model_may_vary_by_rig():
    model = line("a", units.hr, units.g, random_effects={"y": oed.RandomEffect(1.0, per="rig")})
    assert oed.fit(model, model.simulate(RUNS)).effects is not None


def test_fit_or_plan_under_the_key_of_another_rig_is_refused(rigs, joint, data):
    problem = oed.DesignProblem(joint, SPACES, workers=1)
    fit = oed.fit(rigs["slow"], data[:2])
    plan = oed.DesignProblem(rigs["slow"], SPACES["slow"], workers=1).exact(2)
    for result in (fit, plan):
        with pytest.raises(oed.InputError, match="under 'quick' was made with the model of the rig 'slow'"):
            problem.exact(2, previous={"quick": result})
        errors = problem.exact(2, previous={"slow": result}).precision()["standard_error"]
        assert errors["k"] == pytest.approx(1 / np.sqrt((1500**2 + 1.5**2) / 2), rel=1e-4)


def test_different_priors_of_two_rigs_are_named(rigs, joint, data):
    fits = {
        "slow": oed.fit(rigs["slow"], data[:2], prior=oed.Prior({"a": 1}, sd={"a": 1})),
        "quick": oed.fit(rigs["quick"], data[2:], prior=oed.Prior({"b": 1}, sd={"b": 1})),
    }
    with pytest.raises(oed.InputError, match="priors of the rigs slow and quick differ on a, b"):
        oed.DesignProblem(joint, SPACES, workers=1).exact(2, previous=fits)


@pytest.mark.parametrize(
    "options",
    [
        {"spacing": 1},
        {"always": 1},
        {"run_cost": "t"},
        {"run_cost": lambda df: 10 + df["t"]},
        {"sensors": {"scales": oed.Sensor("y", noise=0.1)}},
    ],
)
def test_one_sampling_with_plain_numbers_is_refused_for_different_units(joint, options):
    with pytest.raises(oed.InputError, match="on 'slow', in .* on 'quick'. Give each rig its own Sampling"):
        oed.DesignProblem(joint, SPACES, sampling=oed.Sampling(2, **options), workers=1)


def test_one_sampling_with_units_holds_for_all_rigs(joint):
    sensors = {"scales": oed.Sensor("y", noise=0.1 * units.g)}
    sampling = oed.Sampling(None, 80 * units.min, sensors=sensors, run_cost=5)
    sheet = oed.DesignProblem(joint, SPACES, sampling=sampling, workers=1).exact(2).run_sheet()
    assert sheet["t"].tolist() == [0.5, 2, 30, 120]


def test_fit_refuses_plain_numbers_for_all_rigs(joint, data):
    sampling = oed.Sampling(sensors={"scales": oed.Sensor("y", noise=0.1)})
    with pytest.raises(oed.InputError, match="noise of the sensor scales has no unit"):
        oed.fit(joint, data.assign(sensor="scales"), sampling=sampling)
    with pytest.raises(oed.InputError, match="names the columns"):
        oed.fit(joint, data, sd={"y": 0.1})


def test_rigs_that_a_spreadsheet_would_merge_are_refused(rigs):
    with pytest.raises(oed.InputError, match="cannot tell the rigs"):
        oed.JointModel(dict(zip(["1.1", "1.10"], rigs.values())))


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_rigs_with_numbers_for_names_come_back_from_their_sheet(rigs, tmp_path, suffix):
    names = ["01", "1.10"]
    joint = oed.JointModel(dict(zip(names, rigs.values())))
    problem = oed.DesignProblem(joint, dict(zip(names, SPACES.values())), workers=1)
    plan = problem.exact(4)
    plan.run_sheet(tmp_path / f"runs.{suffix}")
    assert problem.evaluate(oed.read_table(tmp_path / f"runs.{suffix}")).value == pytest.approx(plan.value)


def time_and_temperature():
    """Return a joint model and its spaces, of which one rig has only the input t, and the other only T."""
    timed = oed.FunctionModel(lambda x, p: p["k"] * x["t"], inputs=["t"], parameters={"k": 1})
    heated = oed.FunctionModel(lambda x, p: p["k"] * x["T"], inputs=["T"], parameters={"k": 1})
    spaces = {"timed": oed.Grid({"t": [1, 2]}), "heated": oed.Grid({"T": [3, 4]})}
    return oed.JointModel({"timed": timed, "heated": heated}), spaces


def test_a_budget_of_time_does_not_charge_another_rig_its_temperature():
    problem = oed.DesignProblem(*time_and_temperature(), workers=1)
    with pytest.raises(oed.InputError, match="rig heated: A Budget's cost needs 't'"):
        problem.exact(2, budgets=[oed.Budget("t", total=10)])


def test_a_misspelt_rig_in_a_function_gets_a_warning():
    joint, spaces = time_and_temperature()
    with pytest.warns(oed.OEDWarning, match="where= compares .* 'Timed'"):
        problem = oed.DesignProblem(joint, spaces, where=lambda df: (df.rig != "Timed") | (df["t"] < 2), workers=1)
    for cost in (lambda df: np.where(df["rig"] == "hot", 5, 1), lambda df: df["rig"].isin(["timed", "hot"])):
        with pytest.warns(oed.OEDWarning, match="cost compares .* with 'hot', which"):
            problem.exact(2, budgets=[oed.Budget(cost, total=6)])
    without_space = oed.DesignProblem(joint, {"timed": spaces["timed"]}, workers=1)
    without_space.exact(2, budgets=[oed.Budget(lambda df: df["rig"] == "heated", total=1)])


def test_readings_under_the_heading_of_another_rig_are_not_dropped_in_silence():
    first = oed.FunctionModel(lambda x, p: {"c": p["k"] * x["t"]}, inputs=["t"], parameters={"k": 1})
    second = oed.FunctionModel(lambda x, p: {"q": p["k"] * x["t"]}, inputs=["t"], parameters={"k": 1})
    table = {"rig": ["first", "first", "second"], "t": [1, 2, 3], "c": [1.1, 1.9, 3.2], "q": [np.nan] * 3}
    with pytest.warns(oed.OEDWarning, match="second has no measurement, .* under 'c'"):
        oed.fit(oed.JointModel({"first": first, "second": second}), table)
