"""A saved fit is the fit, opens only with its own model, and shows any damage."""

import json
import math
from fractions import Fraction
from functools import cache

import numpy as np
import pandas as pd
import pytest
from drifting_probe import decay, plan_with_sensors
from stored_fits import DATA, demand, full_fit, plain_fit, reactor

import pyomo_oed as oed

PLAIN = DATA / "fit_format_1.json"
ALL_OPTIONS = DATA / "fit_format_1_all_options.json"
TABLE = pd.DataFrame({"t": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19, 16, 15.6, 19.8]})
the_reactor = cache(reactor)


def assert_same(loaded, fit, rtol=1e-9):
    for name in ("parameters", "covariance", "residuals", "noise", "effects"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name), rtol=rtol, atol=1e-12)
    for name in ("chi_square", "p_value", "noise_scale", "converged"):
        assert getattr(loaded, name) == pytest.approx(getattr(fit, name), rel=rtol, nan_ok=True)
    assert str(loaded) == str(fit)


def reloaded(fit, model, folder):
    fit.save(folder / "fit.json")
    json.loads((folder / "fit.json").read_text(), parse_constant=pytest.fail)
    loaded = oed.load(folder / "fit.json", model=model)
    assert_same(loaded, fit)
    return loaded


@pytest.mark.parametrize(
    ("declared", "table", "options"),
    [
        ({}, TABLE, {"estimate_noise": True, "starts": 3}),
        ({"noise": oed.Noise(0.5, 0.1)}, TABLE.assign(runs=[1, 2, 1, 0, 3, 1]), {"bounds": {"k": (0, 0.4)}}),
        ({}, TABLE.assign(y_sd=[1, 2, 1, 2, 1, 2], t_sd=0.1), {"sd": {"y": "y_sd", "t": "t_sd"}}),
        ({}, TABLE, {"prior": oed.Prior({"a": 15, "k": 0.5}, covariance=[[1, 0.05], [0.05, 0.01]]), "loss": "huber"}),
        ({"noise": oed.Noise(1, drift=1, correlation_time=2)}, TABLE.assign(run=1), {"estimate_noise": True}),
        ({"random_effects": {"y": oed.RandomEffect(math.inf)}}, TABLE.assign(run=[1, 1, 1, 2, 2, 2]), {}),
    ],
)
def test_a_loaded_fit_does_all_that_the_fit_did(tmp_path, declared, table, options):
    fit = oed.fit(demand(**declared), table, **options)
    loaded = reloaded(fit, demand(**declared), tmp_path)
    assert loaded.profile("k", 0.3) == pytest.approx(fit.profile("k", 0.3), rel=1e-6)
    pd.testing.assert_frame_equal(loaded.predict({"t": [6]}), fit.predict({"t": [6]}))
    pd.testing.assert_frame_equal(loaded.model.information({"t": 2}), fit.model.information({"t": 2}))
    if "random_effects" not in declared:
        plans = [
            oed.DesignProblem(each.model, oed.Grid({"t": [1, 3, 9]})).exact(2, previous=each) for each in (loaded, fit)
        ]
        assert plans[0].value == pytest.approx(plans[1].value)
    loaded.save(tmp_path / "again.json")
    assert_same(oed.load(tmp_path / "again.json", model=demand(**declared)), fit)


def test_a_fit_with_every_option(tmp_path):
    fit = full_fit()
    loaded = reloaded(fit, the_reactor(), tmp_path)
    pd.testing.assert_frame_equal(loaded.scenarios(3), fit.scenarios(3))
    assert oed.plot_fit(loaded) and oed.plot_residuals(loaded)


def test_a_loaded_fit_brings_its_sensors_to_a_design(tmp_path):
    fit = oed.fit(decay(), decay().simulate(plan_with_sensors()), estimate_noise=True)
    loaded = reloaded(fit, decay(), tmp_path)
    problem = oed.DesignProblem(fit.model, oed.Grid({"t": [5, 60]}))
    assert problem.exact(1, previous=loaded).value == pytest.approx(problem.exact(1, previous=fit).value)


def test_loading_makes_no_search():
    calls = []
    oed.load(PLAIN, model=demand(lambda k: calls.append(k) or k))
    assert np.allclose([k for k in calls if isinstance(k, float)], 0.531, rtol=0.1)


def test_the_stored_files_open():
    assert_same(oed.load(PLAIN, model=demand()), plain_fit(), rtol=1e-5)
    fit = oed.load(ALL_OPTIONS, model=the_reactor())
    assert fit.parameters["estimate"].tolist() == pytest.approx([0.0406519, 1.09788], rel=1e-5)
    assert fit.parameters["standard_error"].tolist() == pytest.approx([0.000687636, 0.00416072], rel=1e-3)
    assert fit.noise.loc["catalyst", "size"] == pytest.approx(0.036646, rel=1e-4)
    assert fit.effects.loc["R4", "catalyst"] == pytest.approx(0.042446, rel=1e-4)


def test_rows_keep_their_names_and_their_lines_in_the_file(tmp_path):
    TABLE.to_csv(tmp_path / "bottles.csv", index=False)
    fit = oed.fit(demand(), oed.read_table(tmp_path / "bottles.csv"))
    assert "line 4 of bottles.csv" in str(reloaded(fit, demand(), tmp_path))
    labels = pd.MultiIndex.from_product(
        [["left", "right"], pd.date_range("2024-03-01", periods=3)], names=["rig", None]
    )
    odd = TABLE.assign(
        note=[Fraction(1, 3), None, b"x", {1}, "ok", 2], month=pd.period_range("2024-01", periods=6, freq="M")
    )
    for index in (labels, pd.RangeIndex(6, name="bottle"), list("abcdea")):
        reloaded(oed.fit(demand(), odd.set_axis(index)), demand(), tmp_path)


def test_a_fit_that_has_not_converged_stays_so(tmp_path):
    with pytest.warns(oed.OEDWarning, match="has not converged"):
        fit = oed.fit(demand(), TABLE, time_limit=1e-9)
    assert not reloaded(fit, demand(), tmp_path).converged


def test_levels_are_saved_if_they_are_numbers_or_text(tmp_path):
    model = oed.FunctionModel(lambda x, p: p["k"] * len(str(x["vessel"])), inputs=["vessel"], parameters={"k": 1})
    reloaded(oed.fit(model, {"vessel": ["glass", "steel jar", 250], "y": [5, 9.5, 3]}), model, tmp_path)
    fit = oed.fit(model, {"vessel": [Fraction(1, 3), Fraction(10, 3)], "y": [3, 4.5]})
    with pytest.raises(oed.InputError, match="the input vessel has levels such as"):
        fit.save(tmp_path / "other.json")
    assert not (tmp_path / "other.json").exists()


def test_other_nominal_values_and_an_estimated_scale_make_no_other_model(tmp_path):
    first = plain_fit()
    assert_same(oed.load(PLAIN, model=first.model), first, rtol=1e-5)
    reloaded(oed.fit(first.model, TABLE[1:]), demand(), tmp_path)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"inputs": ["t", "T"]}, "its inputs are t, T, but the fit's were t"),
        ({"parameters": {"k": 0.5, "a": 15}}, "its parameters are k, a, but the fit's were a, k"),
        ({"noise": 1.001}, "its noise of y is 1.001, but the fit's was 1"),
        ({"noise": oed.Noise(1, drift=0.1)}, "its drift of y is 0.1"),
        (
            {"random_effects": {"t": oed.RandomEffect(0.1)}},
            "its random effects are on t per run, but the fit's were none",
        ),
        ({"rate": lambda k: 1.001 * k}, "with the estimates, at t=1, y is 7.89"),
        ({"rate": lambda k: k**2 / 0.531091}, "the sensitivity of y to k"),
        ({"rate": lambda k: k * np.nan}, "y is not defined"),
    ],
)
def test_another_model_is_refused(other, message):
    with pytest.raises(oed.InputError, match=f"holds the fit of another model: .*{message}"):
        oed.load(PLAIN, model=demand(**other))


def test_other_outputs_and_other_effects_are_refused():
    renamed = oed.FunctionModel(lambda x, p: {"z": p["a"] * p["k"]}, inputs=["t"], parameters={"a": 1, "k": 1})
    with pytest.raises(oed.InputError, match="its outputs are z"):
        oed.load(PLAIN, model=renamed)
    with pytest.raises(oed.InputError, match="effect on catalyst has the size 0.06, but had 0.05"):
        oed.load(ALL_OPTIONS, model=reactor(varying=0.06))
    with pytest.raises(oed.InputError, match="the sensitivity of A to the relative random effect on catalyst"):
        oed.load(ALL_OPTIONS, model=reactor(order=2))


def test_load_says_what_it_needs():
    with pytest.raises(oed.InputError, match=r"needs its model: .* the parameters a, k and the outputs y"):
        oed.load(PLAIN)
    with pytest.raises(oed.InputError, match="must be a ProcessModel"):
        oed.load(PLAIN, model="demand")
    with pytest.raises(oed.InputError, match="takes no model="):
        oed.load(DATA / "result_format_2.json", model=demand())


def test_damage_shows_and_formatting_does_not(tmp_path):
    path = tmp_path / "fit.json"
    text = PLAIN.read_text()
    content = json.loads(text)
    damaged = {
        text[:-40]: "cut short",
        text.replace("15.6", "16.6"): "has been changed since it was saved. Restore it, or fit again",
        json.dumps(content | {"version": 2}): "has format version 2, and this release reads up to 1",
        **{
            json.dumps({key: content[key] for key in content if key != lost}): "is damaged"
            for lost in list(content)[1:]
        },
    }
    for changed, message in damaged.items():
        path.write_text(changed)
        with pytest.raises(oed.InputError, match=message):
            oed.load(path, model=demand())
    path.write_text(json.dumps(json.loads(text.replace("19.0,", "19,")), indent=2, sort_keys=True))
    assert oed.load(path, model=demand()).converged


def test_saving_keeps_another_file(tmp_path):
    path = tmp_path / "fit.json"
    path.write_text("notes")
    with pytest.warns(oed.OEDWarning, match="is kept as"):
        plain_fit().save(path)
    plain_fit().save(path)
    assert (tmp_path / "fit.kept-1.json").read_text() == "notes" and len(list(tmp_path.iterdir())) == 2
