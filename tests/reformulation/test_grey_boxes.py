"""An ExternalGreyBoxBlock, with its own Jacobian."""

import copy

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import snapshot
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import sparse

import pyomo_oed as oed


class Tank(ExternalGreyBoxModel):
    """Its equation is the balance 1 - c = k τ c², and its outputs are the conversion and the rate."""

    #: A factor for the derivative of the balance by k.
    error = 1.0

    def input_names(self):
        return ["k", "tau", "c"]

    def equality_constraint_names(self):
        return ["balance"]

    def output_names(self):
        return ["conversion", "rate"]

    def finalize_block_construction(self, block):
        list(block.inputs.values())[-1].setlb(0)

    def set_input_values(self, values):
        self.k, self.tau, self.c = values

    def evaluate_equality_constraints(self):
        if self.tau > 20:
            raise RuntimeError("the tank is too large")
        return np.array([1 - self.c - self.k * self.tau * self.c**2])

    def evaluate_outputs(self):
        return np.array([1 - self.c, self.k * self.c**2])

    def evaluate_jacobian_equality_constraints(self):
        k, tau, c = self.k, self.tau, self.c
        return sparse.coo_matrix([[-tau * c**2 * self.error, -k * c**2, -1 - 2 * k * tau * c]])

    def evaluate_jacobian_outputs(self):
        return sparse.coo_matrix([[0, 0, -1], [self.c**2, 0, 2 * self.k * self.c]])


class TankWithoutJacobian(Tank):
    evaluate_jacobian_outputs = ExternalGreyBoxModel.evaluate_jacobian_outputs


class UncopyableTank(Tank):
    def __deepcopy__(self, memo):
        raise AssertionError("it holds a process")


def concentration(tau, k=0.5):
    c = (np.sqrt(1 + 4 * k * tau) - 1) / (2 * k * tau)
    return c, -tau * c**2 / (1 + 2 * k * tau * c)


def build(box):
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=box)
    m.box.inputs.set_values({"k": 0.5, "tau": 1, "c": 0.7})
    return m


def declare(m, **options):
    inputs = m.box.inputs
    outputs = {"conversion": m.box.outputs["conversion"]}
    return oed.ProcessModel(m, inputs={"tau": inputs["tau"]}, parameters={"k": inputs["k"]}, outputs=outputs, **options)


@pytest.mark.parametrize("box", [Tank, TankWithoutJacobian, UncopyableTank])
def test_equations_and_outputs_agree_with_the_closed_form(box):
    m = build(box())
    before = snapshot(m)
    model = declare(m)
    c, slope = concentration(6)
    assert model.predict({"tau": 6})["conversion"] == pytest.approx(1 - c, rel=1e-10)
    assert model.jacobian({"tau": 6}).iloc[0, 0] == pytest.approx(-slope, rel=1e-7)
    assert snapshot(m) == before


def test_a_design_from_the_model_and_from_its_copies():
    model = declare(build(Tank()))
    levels = np.linspace(0.5, 10, 20)
    best = -2 * np.log(np.abs(concentration(levels)[1]).max())
    for twin in (model, copy.deepcopy(model), cloudpickle.loads(cloudpickle.dumps(model))):
        result = oed.DesignProblem(twin, oed.Grid({"tau": levels})).solve()
        assert result.certified
        assert result.value == pytest.approx(best)


def test_blocks_that_share_one_grey_box_and_the_users_own_variables():
    box = Tank()
    m = pyo.ConcreteModel()
    m.k = pyo.Var(initialize=0.5)
    m.tau = pyo.Var([1, 2], initialize=1)
    m.c = pyo.Var([1, 2], initialize=0.7)
    m.boxes = ExternalGreyBoxBlock([1, 2])
    for i in (1, 2):
        m.boxes[i].set_external_model(box, inputs=[m.k, m.tau[i], m.c[i]])
    m.tau[2].fix(3)
    model = oed.ProcessModel(m, inputs={"tau": m.tau[1]}, parameters=[m.k], outputs=[m.c])
    np.testing.assert_allclose(model.jacobian({"tau": 6})["k"], concentration(np.array([6, 3]))[1], rtol=1e-10)


def test_foreign_objects_on_the_blocks_are_not_copied(caplog):
    m = build(Tank())
    m.solver = UncopyableTank()
    m.workers = [{"first": UncopyableTank()}]
    assert declare(m).predict({"tau": 6}).item() == pytest.approx(1 - concentration(6)[0])
    assert not caplog.records


class IterativeTank(Tank):
    """Its values have the scatter of a solver that starts from its last result and stops at a tolerance."""

    def __init__(self):
        self.random = np.random.default_rng(0)

    def evaluate_equality_constraints(self):
        return super().evaluate_equality_constraints() + 1e-10 * self.random.normal()


def test_a_box_that_solves_only_to_a_tolerance():
    levels = np.linspace(0.5, 10, 20)
    result = oed.DesignProblem(declare(build(IterativeTank())), oed.Grid({"tau": levels})).solve()
    assert result.excluded.empty
    assert result.value == pytest.approx(-2 * np.log(np.abs(concentration(levels)[1]).max()))


def test_a_wrong_jacobian_is_never_certified():
    box = Tank()
    box.error = 1.2
    with pytest.warns(oed.OEDWarning, match="differences"):
        result = oed.DesignProblem(declare(build(box)), oed.Grid({"tau": [1, 2, 4]})).solve()
    assert not result.certified


def test_a_failure_is_quoted():
    with pytest.raises(oed.OEDError, match="the tank is too large"):
        declare(build(Tank())).jacobian({"tau": 30})


def test_a_grey_box_for_each_time_needs_discretising():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(m.t)
    m.rate = DerivativeVar(m.x)
    m.box = ExternalGreyBoxBlock(m.t, external_model=lambda _, t: Tank())
    with pytest.raises(oed.ModelError, match="box has a grey box for each time.*Discretise the model first"):
        oed.ProcessModel(m, inputs=[], parameters=[m.k], outputs=[m.x[1]])
