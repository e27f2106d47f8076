"""Each kind of run sheet survives the way out, through a file, back in, and through the folder."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from ledgers import decay
from pyomo import dae
from pyomo.environ import units as u

import pyomo_oed as oed
from pyomo_oed.campaign.ledger.ledger import Ledger

GRID = oed.Grid({"t": [0, 1, 2, 4, 8], "T": [300, 350]})
SENSORS = {"GC": oed.Sensor("y", noise=0.01), "probe": oed.Sensor("y", noise=0.1, online=True)}


def reactor(temperature_unit=u.K, **options):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 10))
    m.T = pyo.Param(initialize=300, mutable=True, units=temperature_unit)
    m.feed = pyo.Var(m.t, initialize=0.0, bounds=(0, 1))
    m.k = pyo.Param(initialize=0.3, mutable=True)
    m.c = pyo.Var(m.t, units=u.mol / u.l)
    m.dc = dae.DerivativeVar(m.c, wrt=m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] - m.k * m.T / 300 * m.c[t])
    m.c[0].fix(2)
    inputs = [m.t, m.T, oed.Profile(m.feed, [0, 5])]
    return oed.ProcessModel(m, inputs=inputs, parameters=[m.k], outputs=[m.c], noise=0.02, **options)


def assert_same_fit(ledger, model, table, **options):
    """The resumed folder, and a new campaign that is told its data.csv, give the fit of the table itself."""
    expected = oed.fit(model, table, **options).parameters
    resumed = Ledger(ledger.path, model, **options)
    heir = Ledger(ledger.path.with_name("heir"), model, **options)
    heir.tell(ledger.path / "data.csv")
    for one in (resumed, heir):
        pd.testing.assert_frame_equal(oed.fit(model, one.measured, **options).parameters, expected, rtol=1e-6)
    assert not resumed.model_changed
    assert not resumed.tell(table)
    assert not resumed.tell(resumed.data)


def test_samples_come_back_by_sensor_and_without_their_settings(tmp_path):
    model = decay(random_effects={"a": oed.RandomEffect(0.05)})
    sampling = oed.Sampling(2, sensors=SENSORS)
    ledger = Ledger(tmp_path / "night", model, sampling=sampling)
    plan = oed.DesignProblem(model, GRID, sampling=sampling).exact(2).run_sheet()
    data = model.simulate(ledger.ask(plan, {}), seed=1)
    with pytest.raises(oed.InputError, match="has no t, sensor"):
        ledger.tell(data[["run", "y"]])
    for _, part in data.groupby("sensor"):
        ledger.tell(part[["run", "t", "sensor", "y"]].iloc[::-1])
    extra = data[data["sensor"] == "GC"].iloc[[0]].assign(t=3, y=0.7)
    ledger.tell(extra)
    with pytest.raises(oed.InputError, match="value 333 of T"):
        ledger.tell(extra.assign(t=5, T=333))
    with pytest.raises(oed.InputError, match="value 0.5 of t"):
        ledger.tell(data.iloc[[1]].assign(t=0.5))
    ledger.tell({"run": ledger.ask(plan, {})["run"].unique()[:1]})
    assert len(ledger.failed) == (plan["run"] == 1).sum()
    assert ledger.data["reads"].notna().all()
    assert_same_fit(ledger, model, pd.concat([data, extra]).sort_values("run"), sampling=sampling)

    ledger = Ledger(ledger.path, model, sampling=sampling)
    ledger.tell(extra.assign(T=333), replace=True)
    assert set(ledger.data.query("run == 1")["T"]) == {333}
    assert len(ledger.measured) == len(data) + 1


def test_samples_without_numbers_find_their_runs(tmp_path):
    sheet = pd.DataFrame({"run": [1, 1, 2, 2], "T": 300.0, "t": [1.0, 5, 2, 5], "y": np.nan})
    rows = decay().simulate(sheet).drop(columns="run")
    old = decay().simulate({"T": [320.0] * 3 + [330.0], "t": [1.0, 2, 3, 1]})
    ledger = Ledger(tmp_path / "night", decay(), sampling=oed.Sampling(2))
    ledger.ask(sheet, {})
    ledger.tell(rows.iloc[:1])
    ledger.tell(pd.concat([rows, old]))
    assert ledger.data["run"].tolist() == [1, 1, 2, 2, 3, 3, 3, 4]
    assert ledger.data["y"].tolist() == [*rows["y"], *old["y"]]

    sharing = Ledger(tmp_path / "day", decay(random_effects={"a": oed.RandomEffect(0.05)}), sampling=oed.Sampling(2))
    sharing.ask(sheet, {})
    with pytest.raises(oed.InputError, match="samples of a run share errors"):
        sharing.tell(rows)


def test_blocks_are_numbered_on(tmp_path):
    model = decay(random_effects={"y": oed.RandomEffect(0.05, per="day")})
    blocks = oed.Blocks(2, shared="T", name="day")
    ledger = Ledger(tmp_path / "night", model, blocks=blocks)
    plan = oed.DesignProblem(model, GRID, blocks=blocks).exact(4).run_sheet()
    data = model.simulate(pd.concat([ledger.ask(plan, {}), ledger.ask(plan, {})]))
    assert data["day"].tolist() == [1, 1, 2, 2, 3, 3, 4, 4]
    with pytest.raises(oed.InputError, match="Add a column 'day'"):
        ledger.tell({"t": [7], "T": [320], "y": [0.2]})
    ledger.tell(data[["run", "y"]].iloc[:4])
    ledger.tell(data.drop(columns="run").iloc[:3:-1])
    assert ledger.data["day"].tolist() == data["day"].tolist()
    assert_same_fit(ledger, model, data.drop(columns="run"))
    with pytest.warns(oed.OEDWarning, match="count as one day"):
        Ledger(ledger.path, model, blocks=blocks).tell({"day": [4], "t": [7], "T": [320], "y": [0.2]})


def test_units_profiles_and_standard_deviations(tmp_path):
    model = reactor()
    sd = {"c": "c_sd (mmol/l)"}
    ledger = Ledger(tmp_path / "night", model, sd=sd)
    space = oed.Grid({"t": [2, 8], "feed[0]": [0, 1], "feed[5]": [0, 1]})
    problem = oed.DesignProblem(model, space)
    data = model.simulate(ledger.ask(problem.exact(3).run_sheet(), {})).assign(**{sd["c"]: [10.0, 20, 30]})
    problem.exact(1, previous=ledger.pending)
    other = pd.DataFrame({"run": data["run"], "T (°C)": 26.85, "c (mmol/l)": 1000 * data["c"], sd["c"]: data[sd["c"]]})
    with pytest.raises(oed.InputError, match="is empty, but c was measured"):
        ledger.tell(other.drop(columns=sd["c"]))
    other.to_excel(tmp_path / "lab.xlsx", index=False)
    ledger.tell(tmp_path / "lab.xlsx")
    assert_same_fit(ledger, model, data, sd=sd)
    with pytest.raises(oed.InputError, match="they have T in K, and it has"):
        Ledger(ledger.path, reactor(u.degR))


def test_logs_arrive_before_their_samples(tmp_path):
    model = reactor()
    ledger = Ledger(tmp_path / "night", model, logged=["feed", "T"])
    ledger.ask(pd.DataFrame({"run": [1, 2], "t": 8.0, "T": 310.0, "feed[0]": 0.5, "feed[5]": 1.0, "c": np.nan}), {})
    log = pd.DataFrame({"run": 1, "t": [0, 3, 5, 8], "T": [309, 311, np.nan, 310], "feed": [0.5, 0.4, 1.0, np.nan]})
    ledger.tell(log)
    ledger.tell({"run": [2]})
    assert ledger.failed[model.inputs].notna().all(axis=None)
    ledger.tell({"run": [1, 1], "t": [5, 8], "c": [1.5, 2.5]})
    assert_same_fit(ledger, model, log.assign(c=[np.nan, np.nan, 1.5, 2.5]), logged=["feed", "T"])


def test_text_levels_and_means_of_runs(tmp_path):
    factors = {"01": 1.0, "1": 2.0, "=é": 3.0}
    model = oed.FunctionModel(
        lambda x, p: p["a"] * factors[x["lot"]] + p["b"] * len(range(x["n"])),
        inputs=["lot", "n"],
        parameters={"a": 1, "b": 1},
    )
    ledger = Ledger(tmp_path / "night", model)
    given = pd.DataFrame({"lot": list(factors), "n": [1, 2, 5], "runs": 1})
    data = model.simulate(
        ledger.ask(oed.DesignProblem(model, given.drop(columns="runs")).evaluate(given).run_sheet(), {})
    )
    ledger.tell(oed.read_table(ledger.path / "pending.csv").assign(y=data["y"], n=lambda table: table["n"] * 1.0))
    mean = pd.DataFrame({"run": [9], "lot": "01", "n": 3, "y": 4.1, "runs": 4})
    ledger.tell(mean)
    assert_same_fit(ledger, model, pd.concat([data.assign(runs=1), mean]))


def test_several_rigs(tmp_path):
    joint = oed.JointModel({"flask": decay(), "tank": reactor()})
    ledger = Ledger(tmp_path / "night", joint)
    spaces = {"flask": GRID, "tank": oed.Grid({"t": [2, 8], "feed[0]": [0, 1]})}
    sheet = ledger.ask(oed.DesignProblem(joint, spaces).exact(5).run_sheet(), {})
    data = joint.simulate(sheet)
    assert set(data["rig"]) == {"flask", "tank"}
    ledger.tell(data[["run", "y", "c"]].iloc[::2])
    ledger.tell({"flask": data[data["rig"] == "flask"][["t", "T", "y"]]})
    data.to_csv(tmp_path / "lab.csv", index=False)
    ledger.tell(tmp_path / "lab.csv")
    assert ledger.pending.empty
    assert_same_fit(ledger, joint, data)
    with pytest.raises(oed.InputError, match="a JointModel with the rig flask"):
        Ledger(ledger.path, decay())


def test_a_workbook_has_a_sheet_for_each_rig(tmp_path):
    joint = oed.JointModel({"flask": decay(), "tank": reactor()})
    spaces = {"flask": GRID, "tank": oed.Grid({"t": [2, 8], "feed[0]": [0, 1]})}
    path = tmp_path / "runs.xlsx"
    campaign = oed.Campaign(tmp_path / "night", joint, spaces, goal=oed.Goal({"k": 1e-3}))
    with pytest.raises(oed.InputError, match="keeps a copy of its runs"):
        campaign.ask(5, tmp_path / "night" / "data.csv")
    data = joint.simulate(campaign.ask(5, path))
    pages = pd.read_excel(path, sheet_name=None)
    assert list(pages["flask"]) == ["run", "rig", "t", "T", "y"]
    assert "y" not in pages["tank"]

    ledger = Ledger(tmp_path / "night", joint)

    def fill_in(rig, output):
        pages[rig][output] = data.loc[data["rig"] == rig, output].to_numpy()
        with pd.ExcelWriter(path) as book:
            for title, page in pages.items():
                page.to_excel(book, sheet_name=title, index=False)

    fill_in("flask", "y")
    with pytest.warns(oed.OEDWarning, match="data of tank, no measurement is filled in"):
        ledger.tell(path)
    fill_in("tank", "c")
    ledger.tell(path)
    np.testing.assert_allclose(ledger.measured[["run", "y", "c"]], data[["run", "y", "c"]])
