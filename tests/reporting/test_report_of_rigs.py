"""The reports of a JointModel show each rig under its own names."""

import numpy as np
from report_reader import Report

import pyomo_oed as oed


def joint():
    batch = oed.FunctionModel(lambda x, p: np.exp(-p["k"] * x["t"]), inputs=["t"], parameters={"k": 0.5}, noise=0.02)
    tank = oed.FunctionModel(
        lambda x, p: p["feed"] / (1 + p["k"] * x["tau"]), inputs=["tau"], parameters={"k": 0.5, "feed": 2.0}, noise=0.1
    )
    return oed.JointModel({"batch": batch, "<tank>": tank})


def test_a_joint_plan_has_a_table_a_picture_and_the_noise_of_each_rig(tmp_path):
    spaces = {"batch": oed.Grid({"t": [1, 2]}), "<tank>": oed.Grid({"tau": [0, 2]})}
    plan = oed.DesignProblem(joint(), spaces).exact(4, previous={"rig": ["batch"], "t": [7]})
    report = Report(plan, tmp_path)
    runs = plan.design.groupby("rig")["runs"].sum()
    assert f"{runs['<tank>']} runs on the rig <tank> at 1 setting" in report.answers["found"]
    assert (report.column("t"), report.column("tau")) == (["2", "7"], ["0"])
    assert report.column("Standard deviation") == ["0.02", "0.1"]
    assert len(report.pictures) == 3


def test_a_joint_fit_has_the_data_a_picture_and_the_noise_of_each_rig(tmp_path):
    data = {"batch": {"t": [1, 2, 4], "y": [0.6, 0.38, 0.13]}, "<tank>": {"tau": [0, 2], "y": [2.05, 0.9]}}
    report = Report(oed.fit(joint(), data), tmp_path)
    assert report.alerts == []
    assert (report.column("t"), report.column("tau")) == (["1", "2", "4"], ["0", "2"])
    assert len(report.column("miss of y")) == 5
    assert report.column("Standard deviation") == ["0.02", "0.1"]
    assert len(report.pictures) == 3
