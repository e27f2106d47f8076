"""One fit of several rigs, against SciPy on the stacked residuals and against fits of each rig by itself."""

import math
import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import stored_fits
from scipy import linalg, optimize, stats
from two_rigs import RUNS, STORED, VARYING, batch, decay, joint, stored_model, tables, tank

import pyomo_oed as oed
from pyomo_oed.fitting.form import Form, form_of
from pyomo_oed.fitting.result import inference_of
from pyomo_oed.fitting.rig_fits import misfitting_rigs

u = pyo.units


def differences(theta, data):
    """Return measured less predicted: the batch's, the tank's y, and the tank's z."""
    a, k, feed = theta
    first = data["batch"]
    second = data["tank"]
    return [
        (first.y - a * np.exp(-k * first.t)).to_numpy(),
        (second.y - feed / (1 + k * second.t) ** second.n).to_numpy(),
        (second.z - k * second.t).to_numpy(),
    ]


def whitened(theta, data):
    return np.concatenate([part / sd for part, sd in zip(differences(theta, data), (0.02, 0.3, 0.1))])


def by_scipy(residuals, **options):
    best = optimize.least_squares(residuals, [2, 0.5, 30], "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14, **options)
    return best.x, np.linalg.inv(best.jac.T @ best.jac), 2 * best.cost


def assert_equals(fit, theta, covariance):
    np.testing.assert_allclose(fit.parameters["estimate"], theta, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


def one_table(data):
    table = pd.concat([rows.assign(Rig=rig.title()) for rig, rows in data.items()], ignore_index=True)
    return table.sample(frac=1, random_state=0)


def words(fit):
    return " ".join(repr(fit).split())


@cache
def plain_fit():
    return oed.fit(joint(), tables())


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_it_is_least_squares_on_the_stacked_residuals(estimate_noise):
    data = tables()
    theta, covariance, squares = by_scipy(lambda theta: whitened(theta, data))
    fit = oed.fit(joint(), data, estimate_noise=estimate_noise, starts=4)
    variance = squares / 33 if estimate_noise else 1.0
    assert_equals(fit, theta, variance * covariance)
    assert fit.chi_square == pytest.approx(squares)
    np.testing.assert_allclose(fit.residuals.loc["tank", "z"], whitened(theta, data)[28:] / variance**0.5, atol=1e-3)
    assert fit.residuals.loc["batch", "z"].isna().all()
    information = sum(
        fit.model.information({"rig": rig, **point})
        for rig, runs in RUNS.items()
        for point in runs.drop(columns="run").to_dict("records")
    )
    np.testing.assert_allclose(np.linalg.inv(information), fit.covariance, rtol=1e-3)


def test_one_shuffled_table_is_the_same_and_keeps_its_rows():
    table = one_table(tables())
    fit = oed.fit(joint(), table)
    pd.testing.assert_frame_equal(fit.parameters, plain_fit().parameters, rtol=1e-5)
    assert fit.residuals.index.equals(table.index)
    np.testing.assert_allclose(fit.residuals.sort_index(), plain_fit().residuals, atol=1e-3)


def test_a_function_gets_its_whole_numbers_despite_the_gaps_of_other_rigs():
    def stages(x, p):
        return sum(p["k"] for _ in range(x["n"]))

    model = oed.JointModel({"batch": batch(), "stages": oed.FunctionModel(stages, inputs=["n"], parameters={"k": 0.5})})
    table = one_table({"batch": tables()["batch"], "stages": pd.DataFrame({"n": [1, 2], "y": [0.6, 1.2]})})
    assert oed.fit(model, table).converged


def test_a_prior_counts_once_and_bounds_hold():
    data = tables()
    expected = by_scipy(lambda theta: np.append(whitened(theta, data), (theta[1] - 0.58) / 0.01))
    assert_equals(oed.fit(joint(), data, prior=oed.Prior({"k": 0.58}, sd={"k": 0.01})), *expected[:2])
    theta, _, _ = by_scipy(lambda theta: whitened(theta, data), bounds=([0, 0, 0], [9, 0.55, 99]))
    np.testing.assert_allclose(oed.fit(joint(), data, bounds={"k": (0, 0.55)}).parameters["estimate"], theta, 1e-5)


def test_hubers_loss_names_the_rig_of_a_bad_reading():
    data = tables()
    data["tank"].loc[3, "y"] += 6
    theta, _, _ = by_scipy(lambda theta: whitened(theta, data), loss="huber", f_scale=1.345)
    fit = oed.fit(joint(), data, loss="huber")
    np.testing.assert_allclose(fit.parameters["estimate"], theta, rtol=2e-4)
    assert "pull: tank.y in row 3 (rig tank)." in words(fit)


def test_runs_with_the_same_numbers_share_no_error():
    of_batch = {"noise": oed.Noise(0.02, drift=0.03, correlation_time=2)}
    of_tank = {
        "noise": oed.Noise(covariance=[[0.09, 0.02], [0.02, 0.01]]),
        "random_effects": {"y": oed.RandomEffect(0.5)},
    }
    data = tables(of_batch, of_tank)
    times = np.array([0.5, 1, 2, 4])
    of_a_batch = 0.02**2 * np.eye(4) + 0.03**2 * np.exp(-np.abs(times[:, None] - times) / 2)
    of_tanks = np.kron([[0.09 + 0.25, 0.02], [0.02, 0.01]], np.eye(8))
    root = np.linalg.cholesky(linalg.block_diag(*[of_a_batch] * 5, of_tanks))
    theta, covariance, _ = by_scipy(lambda theta: np.linalg.solve(root, np.concatenate(differences(theta, data))))
    fit = oed.fit(joint(of_batch, of_tank), data)
    assert_equals(fit, theta, covariance)
    assert "in 13 runs on 2 rigs" in words(fit) and fit.effects.index.tolist() == [("tank", run) for run in range(1, 9)]


def test_profile_scenarios_and_predictions():
    data = tables()
    fit = plain_fit()
    for limit in fit.profile("k"):
        held = optimize.least_squares(lambda rest, k=limit: whitened([rest[0], k, rest[1]], data), [2, 30])
        assert 2 * held.cost - fit.chi_square == pytest.approx(stats.chi2.ppf(0.95, 1), rel=2e-2)
    np.testing.assert_allclose(fit.scenarios(1000).std(), fit.parameters["standard_error"], rtol=0.15)

    k, error = fit.parameters.loc["k", ["estimate", "standard_error"]]
    points = pd.DataFrame({"rig": ["tank", "batch"], "t": [2.0, 0.0], "n": [1, None]}, ["p", "q"])
    predicted = fit.predict(points, spec={"z": (None, 2 * (k + error))})
    assert predicted.index.tolist() == ["p", "q"] and math.isnan(predicted["z"]["q"])
    assert predicted["y"]["q"] == pytest.approx(fit.parameters["estimate"]["a"])
    assert predicted["z_prediction_upper"]["p"] == pytest.approx(2 * k + 1.959964 * math.hypot(2 * error, 0.1))
    assert predicted["z_within_spec"]["p"] == pytest.approx(stats.norm.cdf(1), abs=0.02)
    assert fit.predict({"batch": oed.Grid({"t": [1, 2, 3]})})["rig"].tolist() == ["batch"] * 3


def test_rigs_that_share_nothing_get_their_own_fits_under_every_option():
    """One has logs, sensors, drift, sd= and effects by run and day. The other has free offsets and uncertain times."""
    other = oed.FunctionModel(
        lambda x, p: {"A": p["a"] * np.exp(-p["rate"] * x["t"])},
        inputs=["t"],
        parameters={"a": 2.0, "rate": 0.5},
        noise=0.02,
        random_effects={"A": oed.RandomEffect(math.inf, per="day")},
    )
    runs = pd.DataFrame({"day": np.repeat([1, 2], 10), "t": np.tile(np.linspace(0.2, 5, 10), 2), "t_sd": 0.02})
    data = {"other": other.simulate(runs), "reactor": stored_fits.campaign()}
    options = {
        "other": {"sd": {"t": "t_sd"}},
        "reactor": {"sampling": oed.Sampling(sensors=stored_fits.SENSORS), "sd": {"A": "A_sd"}, "logged": ["lamp"]},
    }
    data["reactor"] = data["reactor"].drop(index=10)
    models = {"other": other, "reactor": stored_fits.reactor()}
    fit = oed.fit(
        oed.JointModel(models),
        data,
        estimate_noise="each",
        sampling={"reactor": options["reactor"]["sampling"]},
        sd={"t": "t_sd", "A": "A_sd"},
        logged=["lamp"],
    )
    for rig, model in models.items():
        alone = oed.fit(model, data[rig], estimate_noise="each", **options[rig])
        pd.testing.assert_frame_equal(fit.parameters.loc[alone.parameters.index], alone.parameters, rtol=5e-3)
        sizes = fit.noise[fit.noise.index.str.contains(rig)]
        np.testing.assert_allclose(sorted(sizes["size"]), sorted(alone.noise["size"]), rtol=2e-2, atol=2e-4)
        effects = fit.effects.loc[rig, alone.effects.columns]
        np.testing.assert_allclose(effects, alone.effects, rtol=2e-2, atol=5e-4)
        point = {name: [1.0] for name in model.inputs}
        own = alone.predict(point, logged=[])
        pd.testing.assert_frame_equal(fit.predict({rig: point}, logged=[])[own.columns], own, rtol=1e-2, atol=1e-4)
    assert "Rig reactor: Logged during the runs" in words(fit)


def test_a_name_may_have_other_units_in_each_rig(tmp_path):
    def rig(unit):
        m = pyo.ConcreteModel()
        m.t = pyo.Param(initialize=1, mutable=True, units=unit)
        m.k = pyo.Param(initialize=1, mutable=True, units=1 / u.min)
        m.y = pyo.Expression(expr=m.k * u.convert(m.t, u.min))
        return oed.ProcessModel(m, inputs=[m.t], parameters=[m.k], outputs=[m.y], noise=0.1)

    model = oed.JointModel({"quick": rig(u.s), "slow": rig(u.hour)})
    path = tmp_path / "runs.csv"
    path.write_text("rig,t (min),y\nslow,30,60\nquick,1,2\nslow,60,120\nquick,2,4.1\n")
    fit = oed.fit(model, oed.read_table(path))
    assert fit.parameters["estimate"]["k"] == pytest.approx(2, rel=1e-4)
    assert "+1.0 in line 5 of runs.csv (rig quick)" in words(fit)
    with pytest.raises(oed.InputError, match="For the rig quick: .*cell C5 of runs.csv"):
        path.write_text("rig,t (min),y\nslow,30,60\nquick,1,2\nslow,60,120\nquick,2,<4\n")
        oed.fit(model, oed.read_table(path))


def test_each_rig_is_solved_only_for_its_own_rows():
    times = set()

    def watched(x, p):
        times.add(float(x["t"]))
        return decay(x, p)

    model = oed.FunctionModel(watched, inputs=["t"], parameters={"a": 2.0, "k": 0.5}, noise=0.02)
    oed.fit(oed.JointModel({"tank": tank(), "batch": model}), {**tables(), "batch": {"t": [7, 8], "y": [0.03, 0.02]}})
    assert times == {7, 8}


@pytest.mark.parametrize("waiting", [None, pd.DataFrame(), RUNS["tank"].assign(y=np.nan)])
def test_a_rig_may_have_no_data_yet(waiting):
    data = tables()["batch"]
    alone = oed.fit(batch(), data)
    fit = oed.fit(joint(), {"batch": data, "tank": waiting})
    pd.testing.assert_frame_equal(fit.parameters.loc[["a", "k"]], alone.parameters, rtol=1e-5)
    assert fit.parameters.loc["feed", ["estimate", "standard_error"]].tolist() == [30, np.inf]
    assert "There are none of tank" in words(fit)
    predicted = fit.predict({"rig": ["tank"], "t": [1], "n": [1]}).iloc[0]
    margin = 1.959964 * math.hypot(alone.parameters["standard_error"]["k"], 0.1)
    assert predicted["y_confidence_upper"] == np.inf
    assert predicted["z_prediction_upper"] - predicted["z"] == pytest.approx(margin, rel=1e-4)


def test_other_starts_leave_the_parameters_of_a_rig_without_data():
    wave = oed.FunctionModel(lambda x, p: np.sin(p["w"] * x["t"]), inputs=["t"], parameters={"w": 1.0}, noise=0.05)
    data = wave.at({"w": 4.0}).simulate({"t": np.linspace(0.1, 4, 12)})
    fit = oed.fit(oed.JointModel({"wave": wave, "tank": tank()}), {"wave": data}, bounds={"w": (0.5, 6)}, starts=12)
    assert fit.model.parameters.tolist() == [pytest.approx(4, rel=0.01), 30, 0.5]


def test_a_rig_whose_runs_cannot_test_it_is_named():
    data = tables()
    data["tank"] = data["tank"][data["tank"]["t"] == 1].drop(columns="z")
    assert "The runs of tank have so few different settings" in words(oed.fit(joint(), data))
    assert "so few different settings" not in words(plain_fit())


def test_the_verdict_blames_the_rig_that_misfits():
    assert form_of(inference_of(plain_fit())) is Form.PASSED
    data = tables()
    data["batch"]["y"] += 0.05 * data["batch"]["t"] ** 2
    fit = oed.fit(joint(), data)
    assert form_of(inference_of(fit)) is Form.REJECTED and misfitting_rigs(inference_of(fit)) == ["batch"]
    assert "The rig batch, fitted alone: The model does not fit" in words(fit)
    assert "The rig tank fits when it is fitted alone" in words(fit)


def test_the_verdict_names_the_parameter_on_which_sound_rigs_disagree():
    fit = oed.fit(joint(), {**tables(), "batch": batch().at({"k": 0.45}).simulate(RUNS["batch"], seed=1)})
    assert form_of(inference_of(fit)) is Form.REJECTED and misfitting_rigs(inference_of(fit)) == []
    assert "The rigs disagree: k is 0.4" in words(fit)


def test_the_verdict_says_when_one_factor_cannot_serve_the_noise_of_all_rigs():
    fit = oed.fit(joint(of_batch={"noise": 0.5}), tables(), estimate_noise=True)
    assert "One factor does not suit the noise of all rigs" in words(fit) and "disagree" not in words(fit)


def test_it_is_saved_and_pickled(tmp_path):
    stored = oed.load(STORED, model=stored_model().at({"k": 3.0}))
    assert stored.parameters["estimate"]["k"] == pytest.approx(0.6, rel=0.05) and "none of idle" in words(stored)
    for fit, model in [(stored, stored_model()), (oed.fit(joint(), one_table(tables())), joint())]:
        fit.save(tmp_path / "fit.json")
        for twin in (oed.load(tmp_path / "fit.json", model=model), pickle.loads(pickle.dumps(fit))):
            assert repr(twin) == repr(fit)
            for table in ("covariance", "residuals", "noise", "effects"):
                pd.testing.assert_frame_equal(getattr(twin, table), getattr(fit, table))


def test_a_saved_fit_refuses_another_model():
    changed = oed.FunctionModel(
        lambda x, p: 1.01 * decay(x, p), inputs=["t"], parameters={"a": 2.0, "k": 0.5}, **VARYING
    )
    for model, message in [
        (None, "JointModel of the rigs batch, idle, tank"),
        (batch(), "it is the model of one rig"),
        (joint(VARYING), "its rigs are batch, tank"),
        (oed.JointModel({"batch": changed, "idle": batch(), "tank": tank()}), "for the rig batch, with the estimates"),
        (oed.JointModel({"batch": batch(**VARYING), "idle": batch(), "tank": tank(noise=1)}), "rig tank, its noise"),
    ]:
        with pytest.raises(oed.InputError, match=message):
            oed.load(STORED, model=model)
    with pytest.raises(oed.InputError, match="it is a JointModel"):
        oed.load(stored_fits.DATA / "fit_format_1.json", model=joint())


def test_each_rig_has_a_panel():
    fit = plain_fit()
    panels = oed.plot_residuals(fit, against="t").figure.axes
    assert [panel.get_title() for panel in panels] == ["batch", "tank"]
    np.testing.assert_allclose(panels[0].lines[1].get_ydata(), fit.residuals.loc["batch", "y"])
    assert len(oed.plot_fit(fit).figure.axes) == 2
    assert oed.plot_fit(fit, output="tank.y", ax=panels[0]).get_title().startswith("tank")
    with pytest.raises(oed.InputError, match="get a panel each"):
        oed.plot_fit(fit, ax=panels[0])
    with pytest.raises(oed.InputError, match="No rig with data has output='w'"):
        oed.plot_fit(fit, output="w")
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data["batch"], {}, "which rig made each row"),
        (lambda data: {"cell": data["batch"]}, {}, "'cell' is not one of the rigs batch, tank"),
        (lambda data: one_table({"cell": data["batch"]}), {}, "holds 'Cell'"),
        (lambda data: {"batch": one_table(data)}, {}, "the table of the rig batch has rows of tank"),
        (lambda data: {**data, "batch": data["batch"].rename(columns={"y": "signal"})}, {}, "rig batch: .* no measure"),
        (lambda data: one_table({**data, "batch": data["batch"].rename(columns={"y": "signal"})}), {}, "rig batch"),
        (lambda data: {**data, "tank": data["tank"].drop(columns="n")}, {}, "For the rig tank"),
        (lambda data: {}, {}, "no measurement of any of the rigs"),
        (dict, {"sd": {"y": "spread"}}, "'spread', in which no rig has values"),
        (dict, {"logged": ["T"]}, "logged= names 'T'"),
        (dict, {"sampling": {"cell": None}}, "sampling= is a dict by rig"),
    ],
)
def test_data_that_cannot_be_assigned_are_refused(change, options, message):
    with pytest.raises(oed.InputError, match=message):
        oed.fit(joint(), change(tables()), **options)
