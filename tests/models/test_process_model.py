"""Declaring a Pyomo model and its space."""

import benzene
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import snapshot
from pyomo.environ import units
from small_models import GRID, decay, declare

import pyomo_oed as oed

METHODS = ["kkt", "finite_difference"]


@pytest.mark.parametrize("method", METHODS)
def test_exponential_decay_has_its_textbook_design(method):
    m = decay()
    m.objective, m.unused = pyo.Objective(expr=m.y), pyo.Var()
    before = snapshot(m)
    result = oed.DesignProblem(declare(m, sensitivities=method), GRID).solve()
    np.testing.assert_allclose(result.design, [[0, 0.5], [2, 0.5]], atol=1e-8)
    assert snapshot(m) == before


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("k", "x"), [(0.0, 3.0), (0.0, 1e9), (0.0, 1e-9), (1e-12, 1e12), (1e-12, 1.0), (1e10, 1e-10)])
def test_sensitivities_at_any_size(method, k, x):
    jacobian = declare(decay(k=k), sensitivities=method).jacobian({"x": x})
    np.testing.assert_allclose(jacobian, np.exp(-k * x) * np.array([[1, -2 * x]]), rtol=1e-8)


def test_indexed_blocks_slices_expressions_and_no_constraints():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], initialize=1.0)
    m.b = pyo.Block(["p", "q"])
    for i, block in enumerate(m.b.values()):
        block.k = pyo.Param([1, 2], initialize={1: 1 + i, 2: 3 + i}, mutable=True)
        block.y = pyo.Expression(expr=block.k[1] * m.x[1] + block.k[2] ** 2 * m.x[2])
    model = oed.ProcessModel(
        m, inputs={"x": m.x}, parameters=[m.b[:].k[:]], outputs={"y": m.b[:].y, "twice": 2 * m.b["p"].y}
    )
    jacobian = model.jacobian({"x": 2})
    assert list(jacobian.columns) == ["b[p].k[1]", "b[p].k[2]", "b[q].k[1]", "b[q].k[2]"]
    assert jacobian.T.to_dict("list") == {"y[p]": [2, 12, 0, 0], "y[q]": [0, 0, 2, 16], "twice": [4, 24, 0, 0]}
    separate = oed.ProcessModel(m, inputs=[m.x], parameters=[m.b["p"].k], outputs=[m.b["p"].y])
    assert separate.predict({"x[2]": 0}).tolist() == [1]  # x[1] keeps the model's value


def test_units():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=300, units=units.K), pyo.Var(units=units.Pa)
    m.a = pyo.Param(initialize=2, mutable=True, units=units.bar / units.K)
    m.law = pyo.Constraint(expr=m.y == units.convert(m.a * m.x, units.Pa))
    model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.a], outputs=[m.y], noise=1 * units.bar)
    assert model.information({"x": 540 * units.degR}).iloc[0, 0] == pytest.approx(300**2)
    for space in (oed.Grid({"x": np.array([0.2, 0.4]) * units.kK}), oed.Box({"x": (200 * units.K, 0.4 * units.kK)})):
        result = oed.DesignProblem(model, space).solve()
        assert result.design["x"].tolist() == pytest.approx([400]) and "x [K]" in str(result)
    with pytest.raises(oed.InputError, match="given in m, but the model has it in K"):
        model.predict({"x": 3 * units.m})


def test_param_in_a_constraints_bound_and_a_variables():
    m = pyo.ConcreteModel()
    m.x, m.a = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=2, mutable=True)
    m.y = pyo.Var(bounds=(0, m.a), initialize=1)
    m.law = pyo.Constraint(expr=(m.a * m.x, m.y**2))
    model = oed.ProcessModel(m, inputs=[m.x], parameters=[m.a], outputs=[m.y])
    assert model.jacobian({"x": 0.5}).iloc[0, 0] == pytest.approx(0.25)
    result = oed.DesignProblem(model, oed.Grid({"x": [1, 2, 3]})).solve()
    assert result.design["x"].tolist() == [2] and result.excluded["x"].tolist() == [3]


def test_power_of_zero_has_a_finite_sensitivity():
    m = decay()
    m.law.set_value(m.y == m.a * m.x**m.k)
    assert declare(m).jacobian({"x": 0}).to_numpy().tolist() == [[0, 0]]


@pytest.mark.parametrize("method", METHODS)
def test_bounds_and_inequalities_exclude_with_a_reason(method):
    m = decay(bounds=(0.5, None))
    m.cap = pyo.Constraint(expr=m.y <= 2 * np.exp(-0.25))
    result = oed.DesignProblem(
        declare(m, sensitivities=method), GRID, where=lambda df: (df["y"] > 0.6) & (df.x != 1)
    ).solve()
    reasons = result.excluded.set_index(result.excluded["x"].round(1))["reason"]
    assert reasons[0.4] == "breaks the inequality cap" and reasons[2.8] == "breaks the lower bound of y"
    assert reasons[1.0] == reasons[2.5] == "ruled out by where="
    assert result.certified and result.design["x"].tolist() == pytest.approx([0.5, 2.4])


def test_order_of_candidates_has_no_effect():
    table = pd.DataFrame(np.random.default_rng(0).uniform([60, 1], [70, 300], (300, 2)), columns=["feed", "volume"])
    model = benzene.declare(benzene.build())
    first, second = (oed.DesignProblem(model, t).solve() for t in (table, table.sample(frac=1, random_state=1)))
    pd.testing.assert_frame_equal(first.design, second.design, check_exact=True)


def free(m):
    m.z = pyo.Var()
    m.law.set_value(m.y == m.a * m.k * m.x + m.z)


def immutable(m):
    m.p = pyo.Param(initialize=3)
    return {"parameters": [m.a, m.p]}


def immutable_member(m):
    m.p = pyo.Param([1], initialize=3)
    return {"parameters": [m.p[1]]}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (free, "1 degree.*z"),
        (lambda m: m.y.fix(1), "over-specified.*law.*unfix one of y"),
        (lambda m: m.law.deactivate(), "free.*y"),
        (immutable, "p is an immutable Param"),
        (immutable_member, "immutable Param"),
        (lambda m: m.law.set_value(m.y == m.a * m.x + pyo.value(m.k)), "parameter k never reaches"),
        (lambda m: m.law.set_value(m.y == m.a + m.k * pyo.value(m.x)), "input x never reaches"),
        (lambda m: m.k.set_value(0) or {"relative": True}, "k is zero"),
        (lambda m: m.k.set_value(None), "k has no value"),
        (lambda m: {"parameters": [m.a, m.x]}, "x is declared twice"),
        (lambda m: {"outputs": [m.law]}, "law must be a Var or an expression"),
        (lambda m: {"outputs": ["z"]}, "'z' is not a component"),
    ],
)
def test_model_errors_name_the_cause(spoil, message):
    m = decay()
    options = spoil(m) or {}
    before = snapshot(m)
    with pytest.raises(oed.ModelError, match=message):
        declare(m, **options)
    assert snapshot(m) == before


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cancelling", [False, True])
def test_unidentifiable_parameters_are_named(method, cancelling):
    m = decay()
    m.b = pyo.Var(initialize=3e7)
    factor = pyo.exp(pyo.log(m.b * (1 + m.x))) / m.b if cancelling else m.b * 1e-7
    m.law.set_value(m.y == m.a * factor * pyo.exp(-m.k * m.x))
    problem = oed.DesignProblem(declare(m, parameters=[m.a, m.k, m.b], sensitivities=method), GRID)
    with pytest.raises(oed.UnidentifiableError) as caught:
        problem.solve()
    assert caught.value.parameters == (["b"] if cancelling else ["a", "b"])
    assert problem.solve(oed.DOptimal(of=["k"])).certified


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        (lambda: oed.Grid({"xx": [1]}), {}, "'xx', which is not an input. Did you mean 'x'"),
        (lambda: pd.DataFrame({"time": [1.0]}), {}, "'time', which is not an input"),
        (lambda: oed.Grid({"x": [1, np.nan]}), {}, "NaN"),
        (lambda: pd.DataFrame({"x": [1, np.nan]}), {}, "column 'x', row 1 is empty or NaN"),
        (lambda: oed.Grid({"x": []}), {}, "empty"),
        (lambda: pd.DataFrame({"x": []}), {}, "empty"),
        (lambda: GRID, {"where": lambda df: df.x > 9}, "empty.*where"),
        (lambda: GRID, {"where": lambda df: df["T"] > 9}, "columns x, y"),
        (lambda: GRID, {"where": lambda df: df.x}, "True or False"),
        (lambda: oed.Grid({"x": np.arange(5000)}), {"where": lambda df: df.x < df.x.mean()}, "each row by itself"),
        (lambda: {"x": [1]}, {}, "Grid"),
    ],
)
def test_bad_spaces(space, options, message):
    with pytest.raises(oed.InputError, match=message):
        oed.DesignProblem(declare(decay()), space(), **options)


@pytest.mark.parametrize(
    "where",
    [
        lambda df: (df.x == 0) | np.isclose(df.y, 2 / np.e),
        lambda df: (df.x == 0) | (np.abs(df["y"].to_numpy() - 2 / np.e) < 1e-3),
        lambda df: df.index.isin(df.query("x == 0 or 0.735 < y < 0.736").index),
        lambda df: ~((df.x > 0) & ~(2 * df.y).between(1.47, 1.472)),
    ],
)
def test_where_is_never_judged_without_the_outputs_that_it_uses(where):
    result = oed.DesignProblem(declare(decay()), GRID, where=where).solve()
    assert result.design["x"].tolist() == [0, 2] and len(result.excluded) == 39


def test_rounding_alone_is_no_information():
    m = decay()
    m.law.set_value(m.y == m.x / (1 + m.k * m.x) + m.k * m.x**2 / (1 + m.k * m.x))
    with pytest.raises(oed.UnidentifiableError):
        oed.DesignProblem(declare(m, parameters=[m.k]), GRID).solve()
