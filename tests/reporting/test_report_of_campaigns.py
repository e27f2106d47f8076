"""The report of a campaign, from before its first run to each way in which it can end."""

import re

import numpy as np
import pandas as pd
import pytest
from report_reader import Report

import pyomo_oed as oed
from pyomo_oed.campaign import report as campaign_report
from pyomo_oed.campaign.progress import Outcome, Progress, Standing
from pyomo_oed.reporting import fit_page


@pytest.fixture(autouse=True)
def without_pictures_of_the_fit(monkeypatch):
    monkeypatch.setattr(fit_page, "picture", lambda draw, subject, caption: caption)


def test_a_campaign_is_reported_from_its_start_to_its_goal(tmp_path):
    model = oed.FunctionModel(lambda x, p: p["b"] * x["x"], inputs=["x"], parameters={"b": 1.0}, noise=0.1)
    grid = oed.Grid({"x": np.linspace(0, 1, 11)})
    with oed.Campaign(tmp_path / "night & day", model, grid, goal=oed.Goal({"b": 0.04})) as campaign:
        report = Report(campaign, tmp_path)
        assert report.texts("h1") == ["Campaign night & day"]
        assert report.answers["found"] == "Nothing yet. Runs made: 0."

        campaign.tell({"run": [1, 2, 3], "x": [1, 1, 0.3], "y": [2.05, 1.95, np.nan], "remark": ["", "", "<clogged>"]})
        sheet = campaign.ask(2)
        report = Report(campaign, tmp_path)
        assert report.alerts[0] == (False, "The campaign is still running. All figures are provisional.")
        assert report.answers["found"].startswith("b = 2.000 ± 0.071.")
        assert report.answers["found"].endswith("Runs made: 3. Of those, 1 failed. Still awaited: 2.")
        assert "a standard error of 0.071 where 0.04 is allowed" in report.answers["sure"]
        assert "about 3.1 times the runs" in report.answers["more"]  # 0.1² / 2 / 0.04²
        assert report.column("run") == ["4", "5", "3", "1", "2"]  # Those pending, failed, and fitted.
        assert "<clogged>" in report.column("remark")
        assert len(report.pictures) == 1

        campaign.tell(sheet.assign(y=2 * sheet["x"] + [0.07, -0.07]))
        while not campaign.done:
            sheet = campaign.ask(4)
            campaign.tell(sheet.assign(y=2 * sheet["x"] + [0.07, -0.07, 0.07, -0.07]))
        report = Report(campaign, tmp_path)
    assert report.alerts == []
    assert report.answers["found"].startswith("The goal is met. b = ")
    assert report.answers["fits"].startswith("Yes.")
    assert report.answers["more"].startswith("Not for this goal.")
    assert report.column("Within it") == ["yes"]


@pytest.mark.parametrize("outcome", [code for code in Outcome if code not in (Outcome.RUNNING, Outcome.GOAL_MET)])
def test_every_way_of_stopping_short_is_the_first_warning(outcome):
    nothing = pd.DataFrame()
    standing = Standing(outcome, "Raise max_runs= to go on.")
    page = campaign_report.page_of(
        Progress("night", standing, None, None, nothing, nothing, nothing, nothing, [], 8, [])
    )
    assert page.alerts[0].is_grave
    assert not re.search(r"\w\(|\w=", " ".join(map(str, [*page.alerts[0], *sum(page.answers, ())])))
