"""The declaration of a JointModel, and what it gives at points and for tables."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from two_rigs import RUNS, batch, joint, tank

import pyomo_oed as oed

u = pyo.units


def steady(units=None, bounds=(None, None), value=0.5):
    m = pyo.ConcreteModel()
    m.x = pyo.Param(initialize=1, mutable=True)
    m.k = pyo.Var(initialize=value, bounds=bounds, units=units)
    m.k.fix()
    m.y = pyo.Var(initialize=1, units=units)
    m.law = pyo.Constraint(expr=m.y == m.k * m.x)
    return oed.ProcessModel(m, inputs=[m.x], parameters=[m.k], outputs=[m.y], noise=0.1)


def test_names_are_those_of_the_rigs():
    model = joint()
    assert (model.inputs, model.outputs) == (["rig", "t", "n"], ["y", "z"])
    assert model.at({"k": 0.7}).parameters.to_dict() == {"a": 2.0, "k": 0.7, "feed": 30.0}
    assert model.parameters["k"] == 0.5


def test_a_point_is_that_of_its_rig():
    model = joint().at({"k": 1.0})
    point = {"rig": "tank", "t": 1.0, "n": 2}
    assert model.predict(point).to_dict() == {"y": 7.5, "z": 1.0}
    jacobian = np.array([[0, -7.5, 0.25], [0, 1, 0]])
    np.testing.assert_allclose(model.jacobian(point), jacobian, atol=1e-6)
    weighted = jacobian / [[0.3], [0.1]]
    np.testing.assert_allclose(model.information(point), weighted.T @ weighted, atol=1e-4)
    assert model.check(pd.Series({"rig": "batch", "t": 1.0, "n": np.nan}))["agrees"].all()
    with pytest.raises(oed.InputError, match="needs an entry 'rig' with one of batch, tank"):
        model.predict({"t": 1})
    with pytest.raises(oed.InputError, match="For the rig batch: .*'n'"):
        model.predict({"rig": "batch", "t": 1, "n": 1})


def test_equal_rigs_draw_different_noise():
    twins = oed.JointModel({"left": batch(), "right": batch()})
    data = twins.simulate({"rig": ["right", "left"] * 200, "t": 1.0})
    assert data["rig"].tolist() == ["right", "left"] * 200
    left, right = (rows["y"].to_numpy() for _, rows in data.groupby("rig"))
    assert abs(np.corrcoef(left, right)[0, 1]) < 0.25 and left.std() == pytest.approx(0.02, rel=0.2)
    assert joint().simulate(RUNS).groupby("rig")["z"].count().to_dict() == {"batch": 0, "tank": 8}


def test_bounds_are_those_that_all_rigs_allow():
    model = oed.JointModel({"one": steady(bounds=(0, 0.8)), "other": steady(bounds=(0.3, 5))})
    estimates = [oed.fit(model, {"one": {"x": [1, 2], "y": [y, 2 * y]}}).parameters["estimate"]["k"] for y in (0, 1)]
    assert estimates == pytest.approx([0.3, 0.8])


def test_one_unit_may_be_spelt_in_two_ways():
    assert oed.JointModel({"one": steady(u.J), "other": steady(u.N * u.m), "bare": steady()}).parameters["k"] == 0.5


@pytest.mark.parametrize(
    ("rigs", "message"),
    [
        (lambda: [batch(), tank()], "takes a dict of models"),
        (lambda: {1: batch()}, "name of a rig is text"),
        (lambda: {"a": batch(), "A": tank()}, "differ only in their capitals"),
        (lambda: {"a": batch(), "a.b": tank()}, "could be taken for a quantity"),
        (lambda: {"a": joint()}, "is a JointModel itself"),
        (lambda: {"a": batch(inputs=["t", "Rig"])}, "called 'Rig'"),
        (lambda: {"a": batch(), "b": tank().at({"k": 0.4})}, "k is 0.5 for the rig a, but 0.4 for b"),
        (lambda: {"a": batch(), "b": tank(relative=True)}, "b has relative=True, and a has not"),
        (lambda: {"a": steady(1 / u.s), "b": steady(1 / u.min)}, "k is in 1/s for the rig a, but in 1/min for b"),
        (lambda: {"a": steady(bounds=(0, 0.5)), "b": steady(bounds=(1, 2), value=1).at({"k": 0.5})}, "at least 1"),
    ],
)
def test_rigs_that_cannot_be_joined_are_refused(rigs, message):
    with pytest.raises(oed.OEDError, match=message):
        oed.JointModel(rigs())


def test_discrimination_refuses_it_by_name():
    with pytest.raises(oed.InputError, match="first is a JointModel, which a DiscriminationProblem does not take"):
        oed.DiscriminationProblem({"first": joint(), "second": joint()}, oed.Grid({"t": [1, 2]}))
