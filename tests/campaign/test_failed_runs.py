"""A campaign keeps away from where runs have failed, but not from more than it must."""

import flow_reactor
import numpy as np
import pandas as pd
import pytest
from flow_laboratory import FlowLaboratory

import pyomo_oed as oed
from pyomo_oed.campaign.coordinates import UnitCoordinates
from pyomo_oed.campaign.failures import AvoidingFailures, Caution, Outcomes

LINE = oed.FunctionModel(lambda x, p: p["a"] + p["b"] * x["x"], inputs=["x"], parameters={"a": 0, "b": 1}, noise=0.1)
SQUARE = UnitCoordinates({"x": np.array([0.0, 1.0]), "z": np.array([0.0, 1.0])}, None)


def points(*pairs):
    return pd.DataFrame(list(pairs), columns=["x", "z"], dtype=float)


def allows(succeeded, failed, *pairs):
    where = AvoidingFailures(None, Outcomes(SQUARE, points(*succeeded), points(*failed)), Caution.WIDE)
    return where(points(*pairs)).tolist()


def test_a_failure_rules_out_its_neighbourhood_and_two_all_between_them():
    worked = [(0, 0), (0, 1), (0.5, 0), (0.5, 1)] * 8
    asked = [(1, 0.9), (0.9, 0), (0.6, 0)]
    assert allows(worked, [(1, 1)], *asked) == [False, True, True]
    assert allows(worked, [(1, 1), (1, 0.3)], *asked) == [False, False, True]


def test_the_border_keeps_further_off_where_many_runs_have_been_lost():
    assert allows([(0, 0)] * 20, [(1, 0)], (0.4, 0), (0.6, 0)) == [True, False]
    assert allows([(0, 0)] * 2, [(1, 0)], (0.2, 0), (0.4, 0)) == [True, False]


def test_a_setting_that_works_as_often_as_it_fails_stays_allowed():
    assert allows([(0, 0), (1, 1)], [(1, 1)], (1, 1), (0.95, 1)) == [True, True]
    assert allows([(0, 0), (1, 1)], [(1, 1), (1, 1)], (1, 1)) == [False]


@pytest.mark.parametrize("caution", list(Caution))
def test_every_failure_is_ruled_out(caution):
    random = np.random.default_rng(0)
    for _ in range(20):
        runs = points(*np.unique(random.integers(0, 11, (15, 2)), axis=0) / 10)
        has_failed = random.random(len(runs)) < 0.4
        where = AvoidingFailures(None, Outcomes(SQUARE, runs[~has_failed], runs[has_failed]), caution)
        assert not where(runs)[has_failed].any()


def test_a_failure_with_one_catalyst_leaves_the_other_alone():
    coordinates = UnitCoordinates({"x": np.array([0.0, 1.0]), "catalyst": np.array(["Pd", "Pt"], object)}, None)
    runs = pd.DataFrame({"x": [1.0, 1.0], "catalyst": ["Pd", "Pt"]})
    where = AvoidingFailures(None, Outcomes(coordinates, runs[:0], runs[:1]), Caution.WIDE)
    assert where(runs).tolist() == [False, True]


def finish(campaign, works, batch=4):
    random = np.random.default_rng(1)
    while not campaign.done:
        sheet = campaign.ask(batch)
        readings = 1 + 2 * sheet["x"] + random.normal(0, 0.1, len(sheet))
        campaign.tell(sheet.assign(y=readings.where(works(sheet))))
    return campaign


@pytest.mark.parametrize("space", [oed.Grid({"x": np.linspace(-1, 1, 41)}), oed.Box({"x": (-1, 1)})], ids=repr)
def test_few_runs_are_lost_and_the_users_where_still_holds(tmp_path, space):
    campaign = oed.Campaign(tmp_path, LINE, space, goal=oed.Goal({"b": 0.04}), where=lambda df: df["x"] >= -0.9)
    data = finish(campaign, lambda sheet: sheet["x"] < 0.6, batch=6).data
    assert campaign.status == "goal met"
    assert data["y"].isna().sum() <= len(data) / 3
    assert data["x"].min() >= -0.9 - 1e-9


def test_caution_gives_way_where_it_would_rule_out_all_that_tells_the_slope(tmp_path):
    space = oed.Grid({"x": [-1, 0.7, 0.75, 1]})
    campaign = finish(oed.Campaign(tmp_path, LINE, space, goal=oed.Goal({"b": 0.05})), lambda sheet: sheet["x"] < 1)
    assert campaign.fit.parameters.loc["b", "standard_error"] < 0.05


def test_failures_that_strike_anywhere_do_not_shrink_the_space(tmp_path):
    campaign = oed.Campaign(tmp_path, LINE, oed.Grid({"x": np.linspace(-1, 1, 21)}), goal=oed.Goal({"b": 0.01}))
    campaign.tell({"x": [-1, -1, -1, 0, 0, 1], "y": [-1, np.nan, -1.1, 1, np.nan, np.nan]})
    assert campaign.ask(4)["x"].max() > 0.5


def test_samples_move_forward_where_runs_end_early(tmp_path):
    space = oed.Grid({"x": np.linspace(0, 1, 11)})
    campaign = oed.Campaign(tmp_path, LINE, space, goal=oed.Goal({"b": 0.1}), sampling=oed.Sampling(2, time="x"))
    data = finish(campaign, lambda sheet: sheet["x"] < 0.65).data
    assert campaign.status == "goal met"
    assert data["y"].isna().mean() < 0.3


def test_a_joint_campaign_goes_on_when_one_rig_drops_out(tmp_path):
    joint = oed.JointModel({"good": LINE, "broken": LINE})
    spaces = {"good": oed.Grid({"x": np.linspace(-1, 1, 9)}), "broken": oed.Grid({"x": [-3, 3]})}
    campaign = oed.Campaign(tmp_path, joint, spaces, goal=oed.Goal({"b": 0.05}))
    data = finish(campaign, lambda sheet: sheet["rig"] == "good", batch=6).data
    assert campaign.status == "goal met"
    assert 0 < (data["rig"] == "broken").sum() <= 6


def test_a_where_for_all_rigs_holds_before_and_after_a_failure_and_a_misspelt_rig_is_refused(tmp_path):
    other = oed.FunctionModel(lambda x, p: p["b"] * x["z"], inputs=["z"], parameters={"b": 1}, noise=0.1)
    joint = oed.JointModel({"line": LINE, "other": other})
    spaces = {"line": oed.Grid({"x": [-1, 0, 1]}), "other": oed.Grid({"z": [1, 2, 3, 9]})}
    goal = oed.Goal({"a": 0.01, "b": 0.01})
    with pytest.raises(oed.InputError, match="names 'ohter'"):
        oed.Campaign(tmp_path, joint, spaces, goal=goal, where={"ohter": lambda df: df["z"] < 5})
    campaign = oed.Campaign(tmp_path, joint, spaces, goal=goal, where=lambda df: (df["rig"] == "line") | (df["z"] < 5))
    assert campaign.ask(3)["z"].max() == 3
    campaign.cancel()
    campaign.tell({"line": pd.DataFrame({"x": [-1, 1], "y": [np.nan, 3.0]})})
    assert campaign.ask(4)["z"].max() == 3


def test_a_rig_that_gives_nothing_ends_the_loop(tmp_path):
    campaign = oed.Campaign(tmp_path, LINE, oed.Grid({"x": np.linspace(-1, 1, 201)}), goal=oed.Goal({"b": 0.05}))
    assert finish(campaign, lambda sheet: sheet["x"] > 1, batch=10).status == "runs fail"


def test_a_campaign_on_a_reactor_that_clogs_finds_the_truth(tmp_path):
    laboratory = FlowLaboratory(0)
    goal = oed.Goal({name: 3 * error for name, error in flow_reactor.ERRORS.items()})
    model = flow_reactor.dynamic_model()
    campaign = oed.Campaign(tmp_path, model, flow_reactor.GRID, goal=goal, prior=flow_reactor.PRIOR, loss="huber")
    while not campaign.done:
        campaign.tell(laboratory(campaign.ask(8)))
    estimates = campaign.fit.parameters
    assert campaign.status == "goal met"
    assert ((estimates["estimate"] - pd.Series(laboratory.truth)).abs() < 4 * estimates["standard_error"]).all()
    assert 0 < laboratory.runs_lost < 0.4 * laboratory.runs_made
