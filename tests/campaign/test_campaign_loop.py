"""A campaign stops when it should, and says why. The laboratories are plain functions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pyomo_oed as oed

GRID = oed.Grid({"x": np.linspace(-1, 1, 21)})
TIMES = oed.Grid({"t": np.geomspace(0.02, 50, 40)})


def line(x, theta):
    return theta["a"] + theta["b"] * x["x"]


def decay(x, theta):
    return np.exp(-theta["k"] * x["t"])


LINE = oed.FunctionModel(line, inputs=["x"], parameters={"a": 0, "b": 1}, noise=0.1)
DECAY = oed.FunctionModel(decay, inputs=["t"], parameters={"k": 1}, noise=0.02)


def laboratory(truth, noise=0.1, seed=0):
    random = np.random.default_rng(seed)
    return lambda sheet: sheet.assign(y=truth(sheet) + random.normal(0, noise, len(sheet)))


def straight(sheet):
    return 1 + 2 * sheet["x"]


def finish(campaign, make, batch=4):
    for _ in range(60):
        if campaign.done:
            return campaign
        campaign.tell(make(campaign.ask(batch)))
    raise AssertionError(f"It does not stop:\n{campaign}")


def line_campaign(folder, errors=None, model=LINE, space=GRID, **options):
    return oed.Campaign(folder, model, space, goal=oed.Goal(errors or {"b": 0.03}), workers=1, **options)


def test_it_stops_soon_after_the_runs_that_the_closed_form_needs(tmp_path):
    campaign = finish(line_campaign(tmp_path), laboratory(straight))
    x = campaign.data["x"]
    error = 0.1 / np.sqrt(((x - x.mean()) ** 2).sum())
    assert campaign.status == "goal met"
    assert campaign.fit.parameters.loc["b", "standard_error"] == pytest.approx(error)
    assert error <= 0.03
    assert len(x) <= 20  # Twelve runs at the ends would do, and four are checks.


def test_a_curvature_that_the_best_runs_would_hide_is_found(tmp_path):
    campaign = line_campaign(tmp_path, {"b": 0.06})
    make = laboratory(lambda sheet: straight(sheet) + 0.6 * sheet["x"] ** 2)
    campaign.tell(make(campaign.ask(4)))
    assert set(campaign.data["x"]) == {-1, 1}
    assert campaign.fit.parameters.loc["b", "standard_error"] < 0.06
    assert not campaign.done
    assert finish(campaign, make).status == "model does not fit"


def test_huber_does_not_explain_a_misfit_away_as_bad_readings(tmp_path):
    campaign = line_campaign(tmp_path, {"b": 0.02}, loss="huber")
    make = laboratory(lambda sheet: straight(sheet) + 0.7 * sheet["x"].between(-0.7, 0.3))
    assert finish(campaign, make, batch=8).status == "model does not fit"
    campaign.report(tmp_path / "report.html")
    assert "show none" not in (tmp_path / "report.html").read_text("utf-8")


def test_one_large_sheet_has_its_checks(tmp_path):
    campaign = line_campaign(tmp_path)
    sheet = campaign.ask(20)
    campaign.tell(laboratory(straight, seed=1)(sheet))
    assert sheet["run"].tolist() == list(range(1, 21))
    assert campaign.status == "goal met"


def test_a_chance_misfit_gets_further_checks_and_fades(tmp_path):
    campaign = line_campaign(tmp_path)
    sheet = campaign.ask(20)
    misses = np.resize([0.145, -0.145], 20)
    ordered = sheet.sort_values("x")
    campaign.tell(ordered.assign(y=straight(ordered) + misses))
    assert 1e-5 < campaign.fit.p_value < 0.01
    assert not campaign.done
    assert finish(campaign, laboratory(straight, noise=0.05)).status == "goal met"


def test_an_understated_noise_does_not_pass_for_a_met_goal(tmp_path):
    campaign = finish(line_campaign(tmp_path), laboratory(straight, noise=0.4))
    assert campaign.status == "model does not fit"


def test_an_estimated_noise_is_replicated_and_counts_by_students_t(tmp_path):
    box = oed.Box({"t": (0.1, 10)})
    campaign = oed.Campaign(tmp_path, DECAY, box, goal=oed.Goal({"k": 0.05}), estimate_noise=True, workers=1)
    finish(campaign, laboratory(lambda sheet: np.exp(-0.4 * sheet["t"]), noise=0.02), batch=2)
    assert campaign.status == "goal met"
    assert campaign.data["t"].duplicated().sum() >= 4


def test_well_spread_runs_that_nobody_asked_for_are_checks_and_clustered_ones_are_not(tmp_path):
    plane = oed.FunctionModel(line, inputs=["x", "z"], parameters={"a": 0, "b": 1}, noise=0.1)
    grid = oed.Grid({"x": np.linspace(-1, 1, 9), "z": np.linspace(-1, 1, 9)})
    for name, levels, is_done in (("spread", [-1, -0.3, 0.3, 1], True), ("clustered", [-1, -0.8, 0.8, 1], False)):
        runs = pd.DataFrame([(x, z) for x in levels for z in levels], columns=["x", "z"])
        campaign = line_campaign(tmp_path / name, {"b": 0.05}, plane, grid)
        campaign.tell(laboratory(straight, seed=1)(runs))
        assert campaign.done == is_done


def test_two_levels_cannot_test_a_line(tmp_path):
    campaign = finish(line_campaign(tmp_path, space=oed.Grid({"x": [-1, 1]})), laboratory(straight, seed=1))
    assert campaign.status == "model cannot be tested"


def test_a_wrong_narrow_prior_does_not_pass_for_knowledge(tmp_path):
    prior = oed.Prior({"b": 1.8}, sd={"b": 0.02})
    campaign = finish(line_campaign(tmp_path, prior=prior), laboratory(straight, seed=1))
    assert campaign.status == "estimates are ambiguous"
    assert "prior" in repr(campaign)


def test_a_second_minimum_is_named_unless_the_goal_is_the_same_there(tmp_path):
    def square(x, theta):
        return theta["a"] + (theta["b"] - 1) ** 2 * x["x"]

    model = oed.FunctionModel(square, inputs=["x"], parameters={"a": 1, "b": 2}, noise=0.1)
    options = {"model": model, "bounds": {"b": (-3, 5)}}
    for target, status in (("b", "estimates are ambiguous"), ("a", "goal met")):
        campaign = line_campaign(tmp_path / target, {target: 0.05}, **options)
        assert finish(campaign, laboratory(straight, seed=1)).status == status


def test_a_local_minimum_is_not_taken_for_a_misfit(tmp_path):
    wave = oed.FunctionModel(lambda x, p: np.sin(p["w"] * x["x"]), inputs=["x"], parameters={"w": 1}, noise=0.1)
    campaign = line_campaign(tmp_path, {"w": 0.05}, wave, oed.Grid({"x": np.linspace(0, 3, 16)}), bounds={"w": (0, 6)})
    data = laboratory(lambda sheet: np.sin(4 * sheet["x"]))(pd.DataFrame({"x": np.linspace(0, 3, 16)}))
    campaign.tell(data)
    assert oed.fit(wave, data, bounds={"w": (0, 6)}).p_value < 1e-6
    assert campaign.fit.parameters.loc["w", "estimate"] == pytest.approx(4, abs=0.1)


def test_a_goal_that_no_run_can_serve_is_refused_before_any_is_made(tmp_path):
    campaign = line_campaign(tmp_path, space=oed.Grid({"x": [0.5]}))
    assert campaign.status == "goal is out of reach"
    with pytest.raises(oed.InputError, match="No further runs"):
        campaign.ask(2)


def test_a_goal_that_would_take_a_million_runs_is_given_up_early(tmp_path):
    campaign = finish(line_campaign(tmp_path, {"b": 1e-4}), laboratory(straight, seed=1))
    assert campaign.status == "goal is out of reach"
    assert len(campaign.data) <= 20
    assert "32 times" in " ".join(repr(campaign).split())  # 0.1 / sqrt(1000) / 1e-4


def test_max_runs_counts_pending_runs_and_shortens_the_last_sheet(tmp_path):
    campaign = line_campaign(tmp_path, max_runs=6)
    first = campaign.ask(4)
    second = campaign.ask(4)
    assert len(second) == 2
    assert not campaign.done
    with pytest.raises(oed.InputError, match="6 pending runs"):
        campaign.ask(1)
    campaign.tell(laboratory(straight)(pd.concat([second, first])))
    assert campaign.status == "runs are spent"


def test_a_total_budget_holds_for_the_whole_campaign_also_when_it_is_resumed(tmp_path):
    space = pd.DataFrame({"x": np.linspace(-1, 1, 5), "cost": 3.0})
    options = {"space": space, "budgets": [oed.Budget("cost", total=20)]}
    make = laboratory(straight)
    with line_campaign(tmp_path, **options) as campaign:
        campaign.tell(make(campaign.ask(4)))
        campaign.ask(2)
        campaign.cancel()
    campaign = finish(line_campaign(tmp_path, **options), make)
    assert campaign.status == "budget is spent"
    assert len(campaign.data) == 6


def test_single_runs_without_a_prior_differ_while_they_are_pending(tmp_path):
    campaign = line_campaign(tmp_path)
    assert {campaign.ask(1)["x"].item(), campaign.ask(1)["x"].item()} == {-1, 1}
    assert campaign.fit is None


def test_vessels_that_ask_at_the_same_moment_get_different_runs(tmp_path):
    campaign = line_campaign(tmp_path)
    with ThreadPoolExecutor(2) as pool:
        sheets = list(pool.map(campaign.ask, [1, 1]))
    assert set(pd.concat(sheets)["x"]) == {-1, 1}


def test_a_pending_run_counts_beside_the_fit(tmp_path):
    campaign = line_campaign(tmp_path)
    campaign.tell(laboratory(straight)(campaign.ask(2)))
    assert {campaign.ask(1)["x"].item(), campaign.ask(1)["x"].item()} == {-1, 1}


def test_the_first_runs_suit_the_prior_and_not_the_nominal_value(tmp_path):
    times = {}
    for factor in (1.01, 30):
        prior = oed.Prior({"k": 0.2}, factor=factor)
        campaign = oed.Campaign(tmp_path / str(factor), DECAY, TIMES, goal=oed.Goal({"k": 1e-4}), prior=prior)
        times[factor] = campaign.ask(6)["t"]
    assert np.allclose(times[1.01], 5, rtol=0.15)
    assert times[30].max() > 5 * times[30].min()


def test_draws_at_which_no_run_is_allowed_leave_the_first_plan_at_the_priors_mean(tmp_path):
    def guarded(x, theta):
        return decay(x, theta) if theta["k"] > 0 else np.nan

    model = oed.FunctionModel(guarded, inputs=["t"], parameters={"k": 1}, noise=0.02)
    campaign = oed.Campaign(tmp_path, model, TIMES, goal=oed.Goal({"k": 0.01}), prior=oed.Prior({"k": 1}, sd={"k": 2}))
    assert np.allclose(campaign.ask(2)["t"], 1, rtol=0.15)


def test_a_held_parameter_need_not_be_estimable(tmp_path):
    def product(x, theta):
        return theta["a"] + theta["b"] * theta["c"] * x["x"]

    model = oed.FunctionModel(product, inputs=["x"], parameters={"a": 0, "b": 1, "c": 3}, noise=0.1)
    campaign = finish(line_campaign(tmp_path, model=model, bounds={"c": (1, 1)}), laboratory(straight, seed=1))
    assert campaign.status == "goal met"
    assert campaign.fit.parameters.loc["b", "estimate"] == pytest.approx(2, abs=0.1)


def test_safe_runs_get_bolder_under_the_fit_and_keep_the_limit(tmp_path):
    model = oed.FunctionModel(lambda x, p: p["k"] * x["x"], inputs=["x"], parameters={"k": 1}, noise=0.1)
    campaign = line_campaign(
        tmp_path,
        {"k": 0.001},
        model,
        oed.Grid({"x": np.arange(1, 41) / 2}),
        where=lambda runs: runs["y"] <= 10,
        prior=oed.Prior({"k": 1}, factor=3),
        safety=oed.Safety(0.99),
    )
    first = campaign.ask(3)
    campaign.tell(laboratory(lambda sheet: 1.3 * sheet["x"])(first))
    second = campaign.ask(3)
    assert first["x"].max() <= 10 / 3 ** (2.326 / 1.96)
    assert 6.5 <= second["x"].max() <= 10 / 1.3


def test_safety_goes_back_to_the_prior_while_the_fit_fails_its_test(tmp_path):
    model = oed.FunctionModel(lambda x, p: p["k"] * x["x"], inputs=["x"], parameters={"k": 1}, noise=0.1)
    options = {"where": lambda runs: runs["y"] <= 10, "prior": oed.Prior({"k": 1}, factor=3)}
    campaign = line_campaign(
        tmp_path, {"k": 0.001}, model, oed.Grid({"x": np.arange(1, 41) / 2}), safety=oed.Safety(0.99), **options
    )
    campaign.tell({"x": [0.5, 1, 2], "y": [0.1, 0.4, 3.0]})
    assert campaign.ask(2)["x"].max() <= 10 / 3 ** (2.326 / 1.96)


def test_the_order_of_the_data_does_not_change_the_fit_or_the_next_sheet(tmp_path):
    outcomes = []
    for step in (1, -1):
        campaign = oed.Campaign(tmp_path / str(step), DECAY, TIMES, goal=oed.Goal({"k": 0.002}))
        data = laboratory(lambda sheet: np.exp(-0.3 * sheet["t"]), noise=0.02)(campaign.ask(4))
        for row in range(4)[::step]:
            campaign.tell(data.iloc[[row]])
        outcomes.append((campaign.fit.parameters, campaign.ask(3)))
    for one, other in zip(*outcomes):
        pd.testing.assert_frame_equal(one, other)


def test_a_changed_model_is_noticed_and_fitted_anew(tmp_path):
    make = laboratory(lambda sheet: straight(sheet) + 0.6 * sheet["x"] ** 2, seed=1)
    with line_campaign(tmp_path) as campaign:
        assert finish(campaign, make).status == "model does not fit"
    parabola = oed.FunctionModel(
        lambda x, p: line(x, p) + p["c"] * x["x"] ** 2, inputs=["x"], parameters={"a": 0, "b": 1, "c": 1}, noise=0.1
    )
    with pytest.warns(oed.OEDWarning, match="model has changed"):
        campaign = line_campaign(tmp_path, model=parabola)
    assert campaign.fit.parameters.loc["c", "estimate"] == pytest.approx(0.6, abs=0.2)
    assert finish(campaign, make).status == "goal met"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": {"c": 1}}, "c"),
        ({"loss": "robust"}, "loss"),
        ({"space": oed.Grid({"z": [1, 2]})}, "z"),
        ({"bounds": {"b": (1, 1)}}, "equal bounds"),
        ({"max_runs": 0}, "max_runs"),
        ({"safety": 0.9}, "safety"),
        ({"safety": oed.Safety(0.9)}, "prior="),
        ({"robust": "mean"}, "robust"),
    ],
)
def test_a_wrong_argument_is_refused_before_the_folder_is_made(tmp_path, options, message):
    with pytest.raises(oed.InputError, match=message):
        line_campaign(tmp_path / "new", **options)
    assert not (tmp_path / "new").exists()


def test_checks_go_to_where_the_fitted_model_expects_nothing(tmp_path):
    def peak(x, theta):
        return theta["A"] * np.exp(-(((x["x"] - theta["m"]) / theta["w"]) ** 2))

    model = oed.FunctionModel(peak, inputs=["x"], parameters={"A": 1, "m": 3, "w": 1}, noise=0.05)
    bounds = {"A": (0, 5), "m": (0, 10), "w": (0.3, 3)}
    campaign = line_campaign(tmp_path, {"A": 0.5}, model, oed.Grid({"x": np.linspace(0, 10, 51)}), bounds=bounds)
    made = pd.DataFrame({"x": [2.2, 3.0, 3.8] * 3})
    campaign.tell(laboratory(lambda runs: peak(runs, {"A": 1, "m": 3, "w": 1}), noise=0.03)(made))
    checks = campaign.ask(4)["x"]
    assert checks.between(6.4, 7.4).any()
    assert checks.max() > 9.5


def test_blocks_that_are_asked_for_one_by_one_need_not_each_estimate_all(tmp_path):
    def plane(x, theta):
        return line(x, theta) + theta["c"] * x["T"]

    model = oed.FunctionModel(plane, inputs=["x", "T"], parameters={"a": 0, "b": 1, "c": 1}, noise=0.1)
    space = oed.Grid({"x": [-1, 0, 1], "T": [1, 2, 3]})
    campaign = line_campaign(tmp_path, {"c": 0.1}, model, space, blocks=oed.Blocks(4, shared="T"))
    assert not campaign.done
    assert {campaign.ask(4)["T"].mean(), campaign.ask(4)["T"].mean()} == {1, 3}


def test_a_sheet_that_is_too_large_for_max_repeats_does_not_end_the_campaign(tmp_path):
    space = oed.Grid({"x": [-1, 0, 1]})
    campaign = line_campaign(tmp_path, space=space)
    campaign.tell(laboratory(straight)(campaign.ask(8)))
    campaign = line_campaign(tmp_path, space=space, max_repeats=1)
    assert not campaign.done
    assert len(campaign.ask(8)) < 8


def test_a_scenario_without_a_solution_for_a_run_that_was_made_leaves_a_nominal_plan(tmp_path):
    def root(x, theta):
        return np.sqrt(theta["a"] - x["x"]) if theta["a"] > x["x"] else np.nan

    model = oed.FunctionModel(root, inputs=["x"], parameters={"a": 3}, noise=0.1)
    options = {"scenarios": pd.DataFrame({"a": [1.5, 3]}), "robust": "average"}
    campaign = line_campaign(tmp_path, {"a": 0.01}, model, **options)
    campaign.tell({"x": [2, 2], "y": [0.5, 1.5]})
    with pytest.warns(oed.OEDWarning, match="not by robust="):
        assert campaign.ask(2)["x"].tolist() == [1, 1]


def test_suspicious_residuals_count_in_place_of_the_stated_noise(tmp_path):
    campaign = line_campaign(tmp_path, {"b": 0.026})
    runs = campaign.ask(20).sort_values("x")
    campaign.tell(runs.assign(y=straight(runs) + np.resize([0.118, -0.118], 20)))
    assert 0.05 < campaign.fit.p_value < 0.1
    assert campaign.fit.parameters.loc["b", "standard_error"] < 0.026
    assert "times the stated noise" in " ".join(repr(campaign).split())
    assert not campaign.done


def test_single_runs_under_a_total_budget_are_not_taken_for_its_end(tmp_path):
    parabola = oed.FunctionModel(
        lambda x, p: line(x, p) + p["c"] * x["x"] ** 2, inputs=["x"], parameters={"a": 0, "b": 1, "c": 1}, noise=0.1
    )
    space = pd.DataFrame({"x": [-1, 0.5, 1], "cost": 3.0})
    budgets = [oed.Budget("cost", total=13)]
    campaign = line_campaign(tmp_path, model=parabola, space=space, criterion="D", budgets=budgets)
    assert len(finish(campaign, laboratory(straight), batch=1).data) == 4
    assert campaign.status == "budget is spent"


def test_a_failed_audit_of_the_goals_model_is_shown(tmp_path):
    plant = oed.FunctionModel(
        line, inputs=["x"], parameters={"a": 0, "b": 1}, jacobian=lambda x, theta: np.array([[1.0, 0.1 * x["x"]]])
    )
    campaign = oed.Campaign(tmp_path, LINE, GRID, goal=oed.Goal({"y": 0.1}, model=plant, points={"x": [5.0]}))
    campaign.tell({"x": [-1, 0, 1], "y": [-1.0, 1.1, 3.0]})
    assert "The errors of the goal may be wrong" in " ".join(repr(campaign).split())
