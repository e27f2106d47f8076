"""No planned run exceeds the allowed chance, and the plan is as good as the best one at half of that chance."""

import numpy as np
import pandas as pd
import pytest
from hazardous import (
    DOSE_PRIOR,
    LINE_PRIOR,
    LOG_SD,
    accumulated,
    chance_above,
    chance_of_overheating,
    dosed,
    heated_tank,
    largest_feed,
    line,
)
from scipy.stats import norm

import pyomo_oed as oed

SPACES = {"grid": oed.Grid({"x": np.linspace(0, 10, 501)}), "box": oed.Box({"x": (0, 10)})}
spaces = pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)


def below_nine(df):
    return df["y"] <= 9


def assert_uses_the_allowed_chance(chances, allowed):
    """These models tell the more the nearer they come to the limit, so the riskiest run shows how good a plan is."""
    assert allowed / 2 < np.max(chances) <= allowed


@spaces
@pytest.mark.parametrize("probability", [0.8, 0.99])
def test_normal_line(space, probability):
    problem = oed.DesignProblem(line(), space, where=below_nine, safety=oed.Safety(probability, under=LINE_PRIOR))
    plan = problem.exact(4)
    chances = chance_above(plan.design["x"])
    assert_uses_the_allowed_chance(chances, 1 - probability)
    assert plan.certified == isinstance(space, oed.Grid)
    risk = plan.risk()
    assert risk["margin"].to_numpy() == pytest.approx(8 - plan.design["x"].to_numpy())
    assert risk["chance"].to_numpy() == pytest.approx(chances, abs=0.15 * (1 - probability))


def test_a_constraint_of_a_box():
    box = oed.Box({"x": (0, 10)}, constraints=lambda x: [x["y"] <= 9, x["x"] >= 1])
    design = oed.DesignProblem(line(), box, safety=oed.Safety(0.9, under=LINE_PRIOR)).solve()
    assert design.design["x"].min() == pytest.approx(1)
    assert_uses_the_allowed_chance(chance_above(design.design["x"]), 0.1)
    assert list(design.risk()["limit"][:2]) == ["constraints= on y", "constraints= on x"]


@spaces
@pytest.mark.parametrize(
    "where",
    [lambda df: (df["y"] - df["x"]).between(-1, 3), lambda df: (df["y"] - df["x"] - 1).abs() <= 2],
    ids=["two limits", "one limit"],
)
def test_both_sides_share_the_chance(space, where):
    plan = oed.DesignProblem(line(), space, where=where, safety=oed.Safety(0.9, under=LINE_PRIOR)).exact(2)
    x = plan.design["x"].to_numpy()
    assert_uses_the_allowed_chance(2 * norm.sf(2 / np.hypot(0.5, 0.2 * x)), 0.1)


@spaces
def test_a_failure_of_the_model_is_unsafe(space):
    def fails_above_nine(x, p):
        y = p["a"] + p["b"] * x["x"]
        return y + 0 * np.sqrt(9 - y)

    model = oed.FunctionModel(fails_above_nine, inputs=["x"], parameters={"a": 1, "b": 1})
    safety = oed.Safety(0.9, under=LINE_PRIOR)
    is_grid = isinstance(space, oed.Grid)
    # On a Grid, even the candidates that fail at the nominal parameters void no certificate.
    where = None if is_grid else lambda df: df["x"] <= 7.5
    plan = oed.DesignProblem(model, space, where=where, safety=safety).exact(2)
    assert plan.certified == is_grid
    assert_uses_the_allowed_chance(chance_above(plan.design["x"]), 0.1)
    failures = plan.risk().query("limit == 'the model fails'")
    assert failures["chance"].max() == pytest.approx(chance_above(plan.design["x"]).max(), abs=0.01)


@pytest.mark.parametrize("space", [oed.Grid({"tau": np.linspace(1, 10, 181)}), oed.Box({"tau": (1, 10)})], ids=SPACES)
def test_bound_of_a_steady_state(space):
    plan = oed.DesignProblem(heated_tank(), space, safety=oed.Safety(0.9, under=DOSE_PRIOR)).exact(1)
    tau = plan.design["tau"].item()
    assert_uses_the_allowed_chance(chance_of_overheating(tau), 0.1)
    margin = 70 - 100 * 0.5 * tau / (1 + 0.5 * tau)
    assert plan.risk().set_index("limit").loc["T <= 370", "margin"] == pytest.approx(margin)
    assert f"is {margin:.3g} K, to the limit T <= 370" in " ".join(str(plan).split())


@pytest.mark.pairwise
@pytest.mark.parametrize("blocks", [None, oed.Blocks(2)], ids=["single", "blocks"])
@pytest.mark.parametrize("sampling", [None, oed.Sampling(per_run=2)], ids=["once", "sampled"])
@pytest.mark.parametrize(
    "space",
    [
        oed.Grid({"feed": np.linspace(0.2, 1.5, 131), "t": [1, 2, 3]}),
        oed.Box({"feed": (0.2, 1.5)}, levels={"t": [1, 3]}),
    ],
    ids=SPACES,
)
def test_a_trajectory_is_safe_to_the_end_of_its_horizon(space, sampling, blocks):
    """The samples end at t = 3, but the limit is nearest at t = 10."""
    safety = oed.Safety(0.9, under=DOSE_PRIOR)
    plan = oed.DesignProblem(dosed(), space, sampling=sampling, blocks=blocks, safety=safety).exact(2)
    feeds = plan.design["feed"].to_numpy()
    assert largest_feed(0.05) < feeds.min() <= feeds.max() <= largest_feed(0.1)
    assert plan.risk()["margin"].to_numpy() == pytest.approx(2 - accumulated(feeds, 0.5), rel=1e-5)
    assert "stop" not in plan.run_sheet()


@pytest.mark.parametrize(
    ("effects", "variance"),
    [
        ({"x": oed.RandomEffect(0.8)}, lambda x: 0.64),
        ({"b": oed.RandomEffect(0.1)}, lambda x: 0.01 * x**2),
        ({"y": oed.RandomEffect(0.8, per="block")}, lambda x: 0.64),
    ],
    ids=["input", "parameter", "output of a block"],
)
def test_random_effects_add_to_the_uncertainty(effects, variance):
    safety = oed.Safety(0.9, under=oed.Prior({"a": 1, "b": 1}, sd={"a": 0.5, "b": 1e-9}))
    model = line(random_effects=effects)
    plan = oed.DesignProblem(model, SPACES["grid"], where=below_nine, safety=safety, blocks=oed.Blocks(2)).exact(2)
    x = plan.design["x"].to_numpy()
    assert_uses_the_allowed_chance(norm.sf((8 - x) / np.sqrt(0.25 + variance(x))), 0.1)


def test_random_effects_alone_make_a_run_unsafe():
    model = dosed(random_effects={"feed": oed.RandomEffect(relative=0.1)})
    grid = oed.Grid({"feed": np.linspace(0.2, 1.5, 131), "t": [1, 10]})
    plan = oed.DesignProblem(model, grid, safety=oed.Safety(0.9)).exact(2)
    assert_uses_the_allowed_chance(norm.sf(np.log(2 / accumulated(plan.design["feed"], 0.5)) / 0.1), 0.1)
    assert "the random effects, with k, gain taken as known" in " ".join(str(plan).split())


def test_a_condition_sees_the_input_as_it_really_is():
    model = line(random_effects={"x": oed.RandomEffect(0.5)})
    plan = oed.DesignProblem(model, SPACES["grid"], where=lambda df: df["x"] <= 6, safety=oed.Safety(0.9)).exact(2)
    assert_uses_the_allowed_chance(norm.sf((6 - plan.design["x"]) / 0.5), 0.1)


def test_a_condition_that_singles_out_settings_sees_the_set_points():
    model = line(random_effects={"x": oed.RandomEffect(0.5)})
    grid = oed.Grid({"x": range(11)})
    plan = oed.DesignProblem(model, grid, where=lambda df: df["x"].isin([1, 4, 7]), safety=oed.Safety(0.9)).exact(2)
    assert list(plan.design["x"]) == [1, 7]


def test_under_a_fit():
    data = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1.2, 1.7, 3.1, 4.1]})
    fit = oed.fit(line(noise=0.3), data)
    safety = oed.Safety(0.9, under=fit)
    plan = oed.DesignProblem(fit.model, SPACES["grid"], where=below_nine, safety=safety).exact(2, previous=fit)
    rows = np.column_stack([np.ones(4), data["x"]])
    covariance = 0.09 * np.linalg.inv(rows.T @ rows)
    planned = np.column_stack([np.ones(len(plan.design)), plan.design["x"]])
    means = planned @ np.linalg.lstsq(rows, data["y"], rcond=None)[0]
    assert_uses_the_allowed_chance(norm.sf((9 - means) / np.sqrt(np.sum(planned @ covariance * planned, axis=1))), 0.1)


@pytest.mark.parametrize(
    "space",
    [oed.Grid({"u": np.linspace(1, 9, 161), "t": [0, 1]}), oed.Box({"u": (1, 9)}, levels={"t": [0, 1]})],
    ids=SPACES,
)
def test_the_samples_of_a_run_are_safe_together(space):
    """The two samples break the limit independently, so each may have only half of the chance."""

    def response(x, p):
        return x["u"] * (p["a"] * x["t"] + p["b"] * (1 - x["t"]))

    model = oed.FunctionModel(response, inputs=["u", "t"], parameters={"a": 1, "b": 1})
    safety = oed.Safety(0.9, under=oed.Prior({"a": 1, "b": 1}, factor=2))
    sampling = oed.Sampling(per_run=2, time="t")
    plan = oed.DesignProblem(model, space, where=below_nine, sampling=sampling, safety=safety).exact(1)
    u = plan.design["u"].item()
    assert_uses_the_allowed_chance(1 - norm.cdf(np.log(9 / u) / LOG_SD) ** 2, 0.1)
    if isinstance(space, oed.Grid):
        # Runs with one sample each could go further, and the bound must allow for them.
        assert plan.efficiency < 0.95
