"""Params in someone else's code."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.parmest.examples.reaction_kinetics import simple_reaction_parmest_example as kinetics

import pyomo_oed as oed


def build_immutable():
    m = pyo.ConcreteModel()
    m.x, m.unit = pyo.Var(initialize=3), pyo.Block()
    m.unit.k, m.unit.order = pyo.Param(["A"], initialize=2, mutable=False), pyo.Param(initialize=2)
    m.y = pyo.Expression(expr=m.unit.k["A"] * m.x**m.unit.order)
    return m


def test_params_of_someone_elses_model_become_mutable():
    construct = pyo.Param.construct
    with oed.mutable_params("k"):
        m = build_immutable()
    assert oed.ProcessModel(m, inputs=[m.x], parameters=[m.unit.k], outputs=[m.y]).jacobian().iloc[0, 0] == 9
    with pytest.raises(oed.ModelError, match=r'oed.mutable_params\("order"\)'):
        oed.ProcessModel(m, inputs=[m.x], parameters=[m.unit.order], outputs=[m.y])
    with (
        pytest.raises(oed.InputError, match=r"No Param called unit.k\[A\].*Did you mean k"),
        oed.mutable_params("unit.k[A]"),
    ):
        build_immutable()
    assert pyo.Param.construct is construct and not build_immutable().unit.k.mutable


def test_experiment_whose_inputs_are_immutable_params():
    experiment = kinetics.SimpleReactionExperimentK2Variable({"x1": 0.1, "x2": 200, "y": 0.5})
    model = oed.ProcessModel.from_experiment(experiment, inputs=["x1", "x2"], outputs=["y"], noise=0.01)
    rate = 0.2 * np.exp(-1200 / 250)
    expected = np.exp(-750 * rate) * np.array([[-rate, 750 * rate / 250]])
    np.testing.assert_allclose(model.jacobian({"x1": 0.2, "x2": 250}), expected)
    labelled = oed.ProcessModel.from_experiment(experiment, inputs=["x1", "x2"], noise=0.01)
    assert oed.DesignProblem(labelled, oed.Grid({"x1": [0.05, 0.1, 0.5], "x2": [100, 200, 300]})).solve().certified


def test_param_that_is_computed_from_a_changed_one_is_refused():
    def build():
        m = build_immutable()
        m.twice = pyo.Param(initialize=2 * m.unit.k["A"])

    with pytest.raises(oed.ModelError, match=r"twice is computed from unit.k once"), oed.mutable_params("k"):
        build()
    with oed.mutable_params("k", "twice"):
        build()
