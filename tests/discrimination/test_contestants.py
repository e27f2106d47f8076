"""Every kind of model as reference and as rival, and what may be certified."""

import contextlib
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from rivals import curve, decay, growth, line, saturation, steady

import pyomo_oed as oed

TRUTH = curve(growth, a=1.0, c=0.8)
BATCHES = oed.Grid({"c0": [0.5, 2.0], "t": np.linspace(0, 4, 17)})


def against(rival, truth=TRUTH, space=None, **options):
    models = {"true": truth, "rival": rival}
    return oed.DiscriminationProblem(
        models, line(0, 4, 21) if space is None else space, reference="true", **options
    ).solve()


def closed(law):
    return oed.FunctionModel(
        lambda x, p: {"c": law(x["c0"], p["k"] * x["t"])}, inputs=["t", "c0"], parameters={"k": 0.5}, noise=0.05
    )


@pytest.mark.parametrize("discretised", [False, True])
def test_dynamic_models_agree_with_their_closed_forms(discretised):
    first, second = closed(lambda c0, kt: c0 * np.exp(-kt)), closed(lambda c0, kt: c0 / (1 + c0 * kt))
    expected = against(second, first, BATCHES)
    for truth in (decay(1, discretised=discretised), first):
        result = against(decay(2, discretised=discretised), truth, BATCHES)
        assert result.separation == pytest.approx(expected.separation, rel=1e-4)
        assert not result.certified


def test_a_box_of_dynamic_runs():
    space = oed.Box({"c0": (0.5, 2), "t": (0, 4)})
    fine = oed.Grid({"c0": np.linspace(0.5, 2, 16), "t": np.linspace(0, 4, 401)})
    result = against(decay(2), decay(1), space)
    assert result.converged
    assert result.separation == pytest.approx(against(decay(2), decay(1), fine).separation, rel=2e-4)


def test_an_ode_that_is_linear_in_its_parameter_is_certified():
    result = against(decay(0), decay(1), BATCHES)
    assert result.certified
    assert result.separation == pytest.approx(
        against(closed(lambda c0, kt: c0 - kt), decay(1), BATCHES).separation, rel=1e-5
    )
    assert not against(decay(1), decay(2), BATCHES).certified


def test_equations_that_are_nonlinear_only_in_the_inputs_are_certified():
    result = against(steady(lambda m: [m.z**3 + m.z == m.x**3 + m.x, m.y * (1 + m.z) == m.a * m.z + m.b], a=1.0, b=0.1))
    assert result.certified
    assert result.separation == pytest.approx(
        against(curve(lambda x, a, b: (a * x + b) / (1 + x), a=1.0, b=0.0)).separation
    )


def swallowing(x, a):
    with contextlib.suppress(TypeError):
        return (a if a < 50 else 1) * x
    return a * x


@pytest.mark.parametrize(
    "rival",
    [
        curve(lambda x, a: (a if a < 50 else 1) * x, a=1.0),
        curve(lambda x, a: a * x + math.floor(a / 50), a=1.0),
        curve(lambda x, a: np.minimum(a, 50) * x, a=1.0),
        curve(swallowing, a=1.0),
        steady(lambda m: [m.y == m.a * m.x + pyo.Expr_if(m.a >= 50, 1, 0)], a=1.0),
        steady(lambda m: [m.z == m.a * m.x, m.y + 1e-9 * m.z * m.y == m.z], a=1.0),
    ],
)
def test_a_rival_that_only_looks_linear_is_not_certified(rival):
    result = against(rival)
    assert result.converged
    assert not result.certified


def test_a_rival_is_linear_once_its_exponent_is_held():
    rival = curve(lambda x, a, n: a * x**n, a=1.0, n=0.3)
    assert against(rival, bounds={"rival": {"n": (0.5, 0.5)}}).certified


def test_a_wrong_jacobian_is_not_certified():
    rival = oed.FunctionModel(
        lambda x, p: p["a"] + p["b"] * x["x"],
        inputs=["x"],
        parameters={"a": 0.1, "b": 0.1},
        jacobian=lambda x, p: [1, x["x"] ** 1.1],
    )
    with pytest.warns(oed.OEDWarning) as caught:
        result = against(rival)
    assert not result.certified
    assert any("may be wrong: in the model rival" in str(warning.message) for warning in caught)


def test_units_are_converted():
    units = pyo.units
    truth = steady(lambda m: [m.y == m.a * (1 - pyo.exp(-0.8 * m.x))], units.min, units.kg, a=1.0)
    rival = steady(lambda m: [m.y == m.v * m.x / (60 + m.x)], units.s, units.g, default=60.0, v=1000.0)
    result = against(rival, truth)
    assert result.separation == pytest.approx(
        against(curve(lambda x, v: saturation(x, v, 1), v=1.0)).separation, rel=1e-6
    )
    assert "x [min]" in str(result)
    with pytest.raises(oed.ModelError, match="y is in m in one model and in kg"):
        against(steady(lambda m: [m.y == m.v * m.x], units.min, units.m, v=1.0), truth)


def test_outputs_are_matched_by_name_and_weighed_by_the_references_noise():
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])
    noise = oed.Noise(relative={"p": 0.1}, covariance=covariance)
    truth = oed.FunctionModel(
        lambda x, p: {"p": x["x"] ** 2, "q": p["a"] * x["x"]}, inputs=["x"], parameters={"a": 1.0}, noise=noise
    )
    rival = oed.FunctionModel(
        lambda x, p: {"q": p["b"], "p": p["b"] * x["x"]}, inputs=["x"], parameters={"b": 1.0}, noise=99, relative=True
    )
    result, x = against(rival, truth, line(0, 2, 5)), np.linspace(0, 2, 5)
    errors = np.linspace(0, 3, 30_001)[:, None, None] * np.column_stack([x, x**0]) - np.column_stack([x**2, x])
    inverses = np.linalg.inv(covariance + (0.1 * x**2)[:, None, None] ** 2 * np.diag([1, 0]))
    assert result.certified
    assert result.separation == pytest.approx(
        np.einsum("bxi,xij,bxj->bx", errors, inverses, errors).max(axis=1).min(), rel=1e-3
    )


def test_a_model_may_lack_an_input_and_levels_may_be_words():
    truth = oed.FunctionModel(
        lambda x, p: p["k"] * x["x"] * {"Pt": 1, "Pd": 2}[x["metal"]], inputs=["metal", "x"], parameters={"k": 1.0}
    )
    for space in (
        oed.Grid({"x": np.linspace(0, 1, 300), "metal": ["Pt", "Pd"]}),
        oed.Box({"x": (0, 1)}, {"metal": ["Pt", "Pd"]}),
    ):
        result = against(curve(lambda x, a: a * x, a=1.0), truth, space)
        assert result.separation == pytest.approx(0.25)
        assert sorted(result.design.metal) == ["Pd", "Pt"]


def test_where_holds_for_each_true_model():
    models = {"growth": TRUTH, "saturation": curve(saturation, v=2.0, k=1.0)}
    for space in (line(0, 4, 41), oed.Box({"x": (0, 4)})):
        both = oed.DiscriminationProblem(models, space, where=lambda df: df["y"] <= 1.2 + 1e-9).solve()
        assert both.design.x.max() == pytest.approx(1.5, abs=1e-3)
    alone = oed.DiscriminationProblem(
        models, line(0, 4, 41), reference="growth", where=lambda df: df["y"] <= 1.2
    ).solve()
    assert alone.design.x.max() == 4


def test_only_the_references_limits_exclude():
    limited = steady(lambda m: [m.y == m.a * m.x**2, m.y <= 4], a=1.0)
    straight = steady(lambda m: [m.y == m.a * m.x, m.y <= 0.1], a=1.0)
    result = against(straight, limited)
    assert result.certified
    assert result.design.x.max() == 2
    assert len(result.excluded) == 10


def test_runs_at_which_a_rival_fails_forbid_a_certificate():
    with pytest.warns(oed.OEDWarning, match="could not be solved for rival"):
        result = against(curve(lambda x, a, b: a + b * math.log(x), a=1.0, b=1.0))
    assert not result.certified
    assert result.excluded.x.tolist() == [0]


def test_workers_give_the_same_design():
    one, two = (
        against(decay(2), decay(1), oed.Grid({"c0": np.linspace(0.5, 2, 700), "t": [1, 4]}), workers=n) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one.design, two.design)


def other(inputs, output="y"):
    return oed.FunctionModel(lambda x, p: {output: p["a"]}, inputs=inputs, parameters={"a": 1.0})


@pytest.mark.parametrize(
    ("models", "options", "error", "message"),
    [
        ([TRUTH, TRUTH], {}, oed.InputError, "dict of two or more"),
        ({"a": TRUTH}, {}, oed.InputError, "dict of two or more"),
        ({"a": TRUTH, "b": other(["x"])}, {"reference": "c"}, oed.InputError, "one of the names a, b"),
        ({"a": TRUTH, "b": other(["x"])}, {"bounds": {"c": (0, 1)}}, oed.InputError, "dict by model name"),
        ({"a": TRUTH, "b": other(["x"])}, {"bounds": {"b": {"k": (0, 1)}}}, oed.InputError, "For the model b: .*'k'"),
        ({"a": TRUTH, "b": other(["x"], "rate")}, {}, oed.ModelError, "a has y, and b has rate"),
        ({"a": TRUTH, "b": other(["X"])}, {}, oed.ModelError, "share inputs by name"),
    ],
)
def test_slips_are_named(models, options, error, message):
    with pytest.raises(error, match=message):
        oed.DiscriminationProblem(models, line(0, 4, 5), **options).solve()


def test_an_input_that_the_models_hold_at_different_values_must_be_given():
    models = {"a": decay(1), "b": closed(lambda c0, kt: c0 - kt)}
    with pytest.raises(oed.InputError, match="No value for c0"):
        oed.DiscriminationProblem(models, oed.Grid({"t": [1, 2, 3]}))
