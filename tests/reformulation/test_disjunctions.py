"""Disjunctions whose choice is fixed or is an input, before and after their transformations."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import snapshot
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction

import pyomo_oed as oed

TRANSFORMATIONS = [None, "gdp.bigm", "gdp.hull", "gdp.binary_multiplication"]


def outlet(order, tau, k=0.5):
    """Return the concentration in a stirred tank for a reaction of this order, and its slope in k."""
    c = {0: 1 - k * tau / 10, 1: 1 / (1 + k * tau), 2: (np.sqrt(1 + 4 * k * tau) - 1) / (2 * k * tau)}[order]
    return c, {0: -tau / 10, 1: -tau * c**2, 2: -tau * c**2 / (1 + 2 * k * tau * c)}[order]


def tank(orders=(1, 2)):
    m = pyo.ConcreteModel()
    m.tau = pyo.Var(bounds=(0, 10), initialize=1)
    m.k = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.c = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.order = Disjunct(orders)
    for order, disjunct in m.order.items():
        if order == 2:  # It has an equation and an unknown more than the others.
            disjunct.rate = pyo.Var(bounds=(0, 1))
            disjunct.law = pyo.Constraint(expr=disjunct.rate == m.k * m.c**2)
        rate = disjunct.rate if order == 2 else m.k * m.c if order else m.k / 10
        disjunct.balance = pyo.Constraint(expr=1 - m.c == m.tau * rate)
    m.choice = Disjunction(expr=list(m.order.values()))
    return m


def transformed(m, name):
    if name is not None:
        pyo.TransformationFactory(name).apply_to(m)
    return m


def declare(m, **choices):
    return oed.ProcessModel(m, inputs={"tau": m.tau, **choices}, parameters=[m.k], outputs=[m.c])


def assert_order(model, order, **choices):
    point = {"tau": 6, **choices}
    assert (model.predict(point)["c"], model.jacobian(point).iloc[0, 0]) == pytest.approx(outlet(order, 6), rel=1e-10)


@pytest.mark.parametrize("name", [*TRANSFORMATIONS, "gdp.fix_disjuncts"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_fixed_choice(name, order):
    m = tank()
    for key, disjunct in m.order.items():
        disjunct.indicator_var.fix(key == order)
    before = snapshot(transformed(m, name))
    assert_order(declare(m), order)
    assert snapshot(m) == before


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_choice_that_follows_from_a_logical_constraint(name):
    m = tank((0, 1, 2))
    m.dimer = pyo.BooleanVar()
    m.dimer.fix(True)
    m.then = pyo.LogicalConstraint(expr=m.dimer.implies(m.order[2].indicator_var))
    assert_order(declare(transformed(m, name)), 2)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
@pytest.mark.parametrize("indicator", ["indicator_var", "binary_indicator_var"])
def test_an_indicator_as_an_input(name, indicator):
    m = transformed(tank(), name)
    before = snapshot(m)
    model = declare(m, first=m.order[1].component(indicator))
    assert_order(model, 1, first=1)
    assert_order(model, 2, first=0)
    assert snapshot(m) == before


@pytest.mark.parametrize("name", TRANSFORMATIONS)
@pytest.mark.parametrize("link", ["sum", "inside", "param"])
def test_an_input_that_is_linked_to_the_indicators(name, link):
    m = tank((0, 1, 2))
    m.n = pyo.Param(initialize=1, mutable=True) if link == "param" else pyo.Var(within=pyo.Integers, bounds=(0, 2))
    if link == "inside":
        for order, disjunct in m.order.items():
            disjunct.link = pyo.Constraint(expr=m.n == order)
    else:
        m.link = pyo.Constraint(expr=m.n == sum(order * d.binary_indicator_var for order, d in m.order.items()))
    model = declare(transformed(m, name), n=m.n)
    for order in range(3):
        assert_order(model, order, n=order)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_nested_disjunctions(name):
    m = tank((1,))
    m.del_component(m.choice)
    m.other = Disjunct()
    m.other.inner = Disjunction(expr=[[1 - m.c == m.tau * m.k / 10], [1 - m.c == m.tau * m.k * m.c**2]])
    m.choice = Disjunction(expr=[m.order[1], m.other])
    zeroth = m.other.inner.disjuncts[0]
    model = declare(transformed(m, name), first=m.order[1].indicator_var, zeroth=zeroth.indicator_var)
    assert_order(model, 1, first=1, zeroth=0)
    assert_order(model, 0, first=0, zeroth=1)
    assert_order(model, 2, first=0, zeroth=0)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_limits_hold_only_in_their_disjunct_and_deactivated_ones_nowhere(name):
    m = tank()
    m.order[1].short = pyo.Constraint(expr=m.tau <= 4)
    m.order[2].short = pyo.Constraint(expr=m.tau <= 2)
    m.order[2].short.deactivate()
    model = declare(transformed(m, name), first=m.order[1].indicator_var, second=m.order[2].indicator_var)
    result = oed.DesignProblem(model, oed.Grid({"tau": [1, 3, 5], "first": [0, 1], "second": [0, 1]})).solve()
    excluded = {tuple(row) for row in result.excluded[["tau", "first", "second"]].to_numpy().tolist()}
    assert excluded == {(5, 1, 0), *((tau, both, both) for tau in (1, 3, 5) for both in (0, 1))}
    assert result.certified


def test_relaxed_indicators_still_choose():
    m = transformed(transformed(tank(), "gdp.bigm"), "core.relax_integer_vars")
    assert_order(declare(m, first=m.order[1].binary_indicator_var), 2, first=0)


def test_a_boolean_variable_as_an_input_is_refused_with_advice_that_works():
    m = tank()
    m.dimer = pyo.BooleanVar()
    m.link = pyo.LogicalConstraint(expr=m.dimer.equivalent_to(m.order[2].indicator_var))
    with pytest.raises(oed.ModelError, match="dimer is a BooleanVar.*Give the indicator_var"):
        declare(m, dimer=m.dimer)
    assert_order(declare(m, dimer=m.order[2].indicator_var), 2, dimer=1)


def test_a_linked_input_in_a_small_unit():
    m = tank()
    m.bore = pyo.Param(initialize=1e-8, mutable=True)
    m.link = pyo.Constraint(expr=m.bore == sum(1e-8 * order * d.binary_indicator_var for order, d in m.order.items()))
    model = declare(m, bore=m.bore)
    assert_order(model, 1, bore=1e-8)
    assert_order(model, 2, bore=2e-8)


def test_a_limit_on_a_discrete_input_within_a_fixed_choice():
    m = tank()
    m.tau.domain = pyo.Integers
    m.order[1].short = pyo.Constraint(expr=m.tau <= 6)
    m.order[1].indicator_var.fix(True)
    assert oed.DesignProblem(declare(m), oed.Grid({"tau": [2, 6, 7]})).solve().excluded["tau"].tolist() == [7]


def test_multiple_big_m():
    m = tank()
    m.order[1].short = pyo.Constraint(expr=m.tau <= 8)
    m.order[2].short = pyo.Constraint(expr=m.tau <= 7)
    constraints = [c for disjunct in m.order.values() for c in disjunct.component_data_objects(pyo.Constraint)]
    big_m = {(constraint, other): (-20, 20) for constraint in constraints for other in m.order.values()}
    pyo.TransformationFactory("gdp.mbigm").apply_to(m, bigM=big_m)
    model = declare(m, first=m.order[1].indicator_var)
    assert_order(model, 2, first=0)
    result = oed.DesignProblem(model, oed.Grid({"tau": [1, 7.5], "first": [0, 1]})).solve()
    assert result.excluded[["tau", "first"]].to_numpy().tolist() == [[7.5, 0]]


def test_designs_fits_differences_and_caches_cover_all_choices(tmp_path):
    m = tank()
    indicator = m.order[1].indicator_var
    model = pickle.loads(pickle.dumps(declare(m, first=indicator)))
    levels = np.linspace(0.5, 10, 20)
    best = -2 * np.log(max(np.abs(outlet(order, levels)[1]).max() for order in (1, 2)))
    grid = oed.Grid({"tau": levels, "first": [False, True]})
    for _ in range(2):
        assert oed.DesignProblem(model, grid, cache=tmp_path).solve().value == pytest.approx(best)
    assert oed.DesignProblem(model, oed.Box({"tau": (0.5, 10), "first": (0, 1)})).solve().value == pytest.approx(best)
    by_differences = oed.ProcessModel(
        m, inputs={"tau": m.tau, "first": indicator}, parameters=[m.k], outputs=[m.c], sensitivities="finite_difference"
    )
    assert oed.DesignProblem(by_differences, grid).solve().value == pytest.approx(best)
    data = pd.DataFrame({"tau": [1, 2, 3, 4], "first": [1, 0, 0, 1]})
    data["c"] = [outlet(2 - first, tau, k=0.3)[0] for tau, first in data.to_numpy()]
    assert oed.fit(model, data).parameters.loc["k", "estimate"] == pytest.approx(0.3)


def decay():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.c = pyo.Var(m.t, bounds=(0, 1))
    m.rate = DerivativeVar(m.c, bounds=(-5, 5))
    m.c[0].fix(1)
    m.first = Disjunct()
    m.second = Disjunct()
    m.first.law = pyo.Constraint(m.t, rule=lambda _, t: m.rate[t] == -m.k * m.c[t])
    m.second.law = pyo.Constraint(m.t, rule=lambda _, t: m.rate[t] == -m.k * m.c[t] ** 2)
    m.choice = Disjunction(expr=[m.first, m.second])
    return m


def test_disjuncts_that_discretising_has_left_behind_are_refused():
    m = decay()
    m.first.indicator_var.fix(True)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    with pytest.raises(oed.ModelError, match="first.law has no members at the times that discretising t added"):
        oed.ProcessModel(m, inputs=[], parameters=[m.k], outputs=[m.c[4]])


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_choice_of_rate_laws_along_the_time(name, caplog):
    m = transformed(decay(), name)
    model = oed.ProcessModel(m, inputs={"t": m.t, "first": m.first.indicator_var}, parameters=[m.k], outputs=[m.c])
    assert model.jacobian({"t": 3, "first": 1}).iloc[0, 0] == pytest.approx(-3 * np.exp(-1.5), rel=1e-5)
    assert model.jacobian({"t": 3, "first": 0}).iloc[0, 0] == pytest.approx(-3 / 2.5**2, rel=1e-5)
    assert not caplog.records


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_an_open_choice_is_refused_with_advice_that_works(name):
    m = transformed(tank(), name)
    with pytest.raises(oed.ModelError, match=r"order\[1\].indicator_var.* could be true or false. Fix the indicator"):
        declare(m)
    m.order[2].indicator_var.fix(True)
    assert_order(declare(m), 2)


def test_an_input_that_leaves_the_choice_open_or_has_none_is_refused():
    m = tank((0, 1, 2))
    with pytest.raises(oed.ModelError, match=r"open at order\[1\].indicator_var = 0"):
        declare(m, first=m.order[1].indicator_var)
    m.order[0].indicator_var.fix(False)
    m.order[2].indicator_var.fix(False)
    with pytest.raises(oed.ModelError, match=r"cannot change the choice.*Unfix order\[0\].indicator_var"):
        declare(m, first=m.order[1].indicator_var)
    m.order[1].indicator_var.fix(False)
    with pytest.raises(oed.ModelError, match="No choice of Disjuncts meets"):
        declare(m)


def test_a_choice_with_a_degree_of_freedom_is_named():
    m = tank()
    m.order[2].law.deactivate()
    with pytest.raises(oed.ModelError, match=r"With order\[1\].indicator_var = 0: .*degree"):
        declare(m, first=m.order[1].indicator_var)
