"""Models without inputs, and with the place of measurement as one."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from small_models import decay, declare

import pyomo_oed as oed


def test_model_without_inputs_judges_one_experiment():
    m = decay()
    function = oed.FunctionModel(lambda x, p: p["k"] ** 2, inputs=[], parameters={"k": 3}, noise=2)
    m.a.fix()
    for model, expected in ((declare(m, inputs=[], parameters=[m.k]), 4 / np.e), (function, 9)):
        assert model.information().iloc[0, 0] == pytest.approx(expected)
        plan = oed.DesignProblem(model, oed.Grid({})).exact(4)
        assert plan.certified and "Plan of 4 runs" in str(plan) and len(plan.run_sheet()) == 4
        assert plan.precision()["standard_error"].item() == pytest.approx((4 * expected) ** -0.5)
    with pytest.raises(oed.InputError, match="space is empty"):
        oed.DesignProblem(declare(decay()), oed.Grid({}))


def field(along):
    """c[species] = exp(−species · k z t)."""
    m = pyo.ConcreteModel()
    m.t, m.z, m.k = ContinuousSet(bounds=(0, 2)), ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=2, mutable=True)
    m.c = pyo.Var(m.z, [1, 2], m.t, initialize=1)
    if along == "z":
        m.dc = DerivativeVar(m.c, wrt=m.t)
        m.law = pyo.Constraint(m.z, [1, 2], m.t, rule=lambda m, z, s, t: m.dc[z, s, t] == -s * m.k * z * m.c[z, s, t])
    else:
        m.law = pyo.Constraint(m.z, [1, 2], m.t, rule=lambda m, z, s, t: m.c[z, s, t] == pyo.exp(-s * m.k * z * t))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4, **({"wrt": m.z} if along == "z" else {}))
    if along == "z":
        m.c[:, :, 0].fix(1)
    return m


@pytest.mark.parametrize("along", ["z", "both"])
def test_place_and_time_are_both_inputs(along):
    m = field(along)
    model = oed.ProcessModel(m, inputs=[m.z, m.t], parameters=[m.k], outputs=[m.c], noise={"c": 1})
    expected = pd.DataFrame({"k": [-0.375 * np.exp(-0.75), -0.75 * np.exp(-1.5)]}, ["c[1]", "c[2]"])
    pd.testing.assert_frame_equal(model.jacobian({"z": 0.25, "t": 1.5}), expected, rtol=1e-6)
    model = oed.ProcessModel(m, inputs={"t": m.t, "z": m.z}, parameters=[m.k], outputs={"y": m.c[:, 1, :]})
    for space in (oed.Grid({"t": [0.5, 1, 2], "z": [0.25, 0.75]}), oed.Box({"t": (0, 2), "z": (0, 1)})):
        design = oed.DesignProblem(model, space).solve().design
        assert (design["t"] * design["z"]).tolist() == pytest.approx([0.5] * len(design), rel=1e-3)
    with pytest.raises(oed.InputError, match="nearest valid places are 0.25 and 0.5"):
        oed.DesignProblem(model, oed.Grid({"t": [1], "z": [0.3]}))
    probe = oed.ProcessModel(m, inputs=[m.z], parameters=[m.k], outputs={"y": m.c[:, 1, :]}, sample_times=[1, 2])
    assert probe.predict({"z": 0.5}).to_dict() == pytest.approx({"y[1]": np.exp(-1), "y[2]": np.exp(-2)})
