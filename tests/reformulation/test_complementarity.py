"""Complementarities, before and after their transformations."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import seeds, snapshot
from omlt import OmltBlock
from omlt.neuralnet import NetworkDefinition, ReluBigMFormulation, ReluComplementarityFormulation
from omlt.neuralnet.layer import DenseLayer, InputLayer
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.mpec import Complementarity, complements
from scipy.optimize import nnls

import pyomo_oed as oed

TRANSFORMATIONS = [
    [],
    ["mpec.standard_form"],
    ["mpec.simple_nonlinear"],
    ["mpec.nl"],
    ["mpec.simple_disjunction"],
    ["mpec.simple_disjunction", "gdp.bigm"],
    ["mpec.simple_disjunction", "gdp.hull"],
]
#: Each condition, and the least and the largest value that it leaves to z = a u - 1.
CONDITIONS = {
    "lower": (lambda z, free: complements(z - free >= 0, z >= 0), 0, np.inf),
    "upper": (lambda z, free: complements(z <= 2, free >= z), -np.inf, 2),
    "range": (lambda z, free: complements(pyo.inequality(0, z, 2), z - free), 0, 2),
    "turned": (lambda z, free: complements(z - free, pyo.inequality(0, z, 2)), 0, 2),
}


def clipped(condition, transformations=()):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=1, bounds=(0, 5))
    m.a = pyo.Param(initialize=1.5, mutable=True)
    m.z = pyo.Var(bounds=(-10, 10))
    m.free = pyo.Var(bounds=(-10, 10))
    m.layer = pyo.Constraint(expr=m.free == m.a * m.u - 1)
    m.clip = Complementarity(expr=condition(m.z, m.free))
    for name in transformations:
        pyo.TransformationFactory(name).apply_to(m)
    return m


def declare(m):
    return oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs=[m.z])


# Pyomo's own mpec.nl fails on a range.
FORMS = [(kind, names) for kind in CONDITIONS for names in TRANSFORMATIONS if names != ["mpec.nl"] or kind == "lower"]


@pytest.mark.parametrize(("kind", "transformations"), FORMS, ids=str)
def test_each_form_clips(kind, transformations):
    condition, low, high = CONDITIONS[kind]
    m = clipped(condition, transformations)
    before = snapshot(m)
    model = declare(m)
    for u in (0.2, 1.2, 3.0):
        free = 1.5 * u - 1
        assert model.predict({"u": u})["z"] == pytest.approx(np.clip(free, low, high), abs=1e-12)
        assert model.jacobian({"u": u}).iloc[0, 0] == pytest.approx(u * (low < free < high), abs=1e-12)
    assert snapshot(m) == before


@pytest.mark.parametrize("transformations", [[], ["mpec.simple_nonlinear"]], ids=" ".join)
def test_a_condition_on_determined_variables_is_a_limit(transformations):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=1)
    m.v = pyo.Var(initialize=0)
    m.a = pyo.Param(initialize=1.5, mutable=True)
    m.one_feed = Complementarity(expr=complements(m.u >= 0, m.v >= 0))
    for name in transformations:
        pyo.TransformationFactory(name).apply_to(m)
    model = oed.ProcessModel(m, inputs=[m.u, m.v], parameters=[m.a], outputs={"y": m.a * (m.u + 2 * m.v)})
    result = oed.DesignProblem(model, oed.Grid({"u": [0, 1], "v": [0, 1]})).solve()
    assert result.excluded[["u", "v"]].to_numpy().tolist() == [[1, 1]]


def test_a_side_that_the_user_has_fixed_is_kept():
    m = clipped(CONDITIONS["lower"][0], ["mpec.standard_form"])
    m.clip.v.fix(0.25)
    assert declare(m).predict({"u": 2})["z"] == pytest.approx(2.25)


def test_one_bound_is_refused():
    with pytest.raises(oed.ModelError, match="clip must have exactly two finite bounds"):
        declare(clipped(lambda z, free: complements(z >= 0, z - free)))


@pytest.mark.parametrize("seed", seeds(2))
def test_linear_complementarity_problems_in_any_unit_agree_with_nnls(seed):
    random = np.random.default_rng(seed)
    size = 5
    factor = random.normal(size=(size + 3, size))
    offset, direction = random.normal(size=(2, size + 3))
    z_units, w_units = 10.0 ** random.integers(-4, 5, (2, size))
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=0.1)
    m.a = pyo.Param(initialize=1.5, mutable=True)
    m.z = pyo.Var(range(size))

    def condition(m, i):
        residuals = factor @ [m.z[j] / z_units[j] for j in range(size)] - offset - [d * m.a * m.u for d in direction]
        return complements(m.z[i] >= 0, w_units[i] * (factor[:, i] @ residuals) >= 0)

    m.optimal = Complementarity(range(size), rule=condition)
    model = declare(m)
    for u in (-2.5, 0.5, 2.5):
        below, z, above = (nnls(factor, offset + a * u * direction)[0] for a in (1.5 - 1e-6, 1.5, 1.5 + 1e-6))
        np.testing.assert_allclose(model.predict({"u": u}) / z_units, z, atol=1e-9)
        np.testing.assert_allclose(model.jacobian({"u": u})["a"] / z_units, (above - below) / 2e-6, atol=1e-6)
    result = oed.DesignProblem(model, oed.Grid({"u": np.linspace(-3, 3, 200)})).solve()
    assert result.certified
    assert result.excluded.empty


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(("flow", "pressure"), [(1, 1), (1e-6, 1e5), (1e5, 1e-6)])
def test_a_limited_flow_in_any_unit(flow, pressure, power):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=2 * pressure)
    m.a = pyo.Param(initialize=pressure / flow**power, mutable=True)
    m.z = pyo.Var(initialize=2 ** (1 / power) * flow)
    loss = m.a * m.z**power + pressure * (m.z / flow + 1)
    m.valve = Complementarity(expr=complements(pyo.inequality(0, m.z, 1.2 * flow), loss - m.u))
    model = declare(m)
    levels = np.linspace(0.13, 6.1, 20)
    free = np.maximum(levels - 1, 0)
    expected = np.minimum(free / 2 if power == 1 else np.sqrt(0.25 + free) - 0.5, 1.2)
    np.testing.assert_allclose([model.predict({"u": u})["z"] / flow for u in pressure * levels[::3]], expected[::3])
    assert oed.DesignProblem(model, oed.Grid({"u": pressure * levels})).solve().excluded.empty


def tank():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.u = pyo.Var(initialize=1)
    m.a = pyo.Param(initialize=3.0, mutable=True)
    m.level = pyo.Var(m.t)
    m.overflow = pyo.Var(m.t)
    m.rate = DerivativeVar(m.level)
    m.level[0].fix(0)
    m.balance = pyo.Constraint(m.t, rule=lambda _, t: m.rate[t] == m.u - m.overflow[t])
    return m


def test_a_side_in_the_states_alone_is_of_a_high_index_unless_it_is_deactivated():
    m = tank()
    m.weir = Complementarity(m.t, rule=lambda _, t: complements(m.overflow[t] >= 0, m.level[t] <= 1))
    with pytest.raises(oed.ModelError, match="weir restricts the states alone.*index above one"):
        oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs=[m.level[2]])
    m.weir.deactivate()
    m.drain = pyo.Constraint(m.t, rule=lambda _, t: m.overflow[t] == m.a * m.level[t])
    model = oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs=[m.level[2]])
    assert model.predict().item() == pytest.approx((1 - np.exp(-6)) / 3, rel=1e-5)


@pytest.mark.parametrize("transformations", [[], ["mpec.simple_nonlinear"]], ids=" ".join)
def test_an_overflow_along_the_time(transformations):
    m = tank()
    m.weir = Complementarity(
        m.t, rule=lambda _, t: complements(m.overflow[t] >= 0, m.overflow[t] - m.a * (m.level[t] - 1) >= 0)
    )
    for name in transformations:
        pyo.TransformationFactory(name).apply_to(m)
    model = oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs={"level": m.level[2]})
    assert model.predict()["level"] == pytest.approx(1 + (1 - np.exp(-3)) / 3, rel=1e-5)
    assert model.jacobian().iloc[0, 0] == pytest.approx(np.exp(-3) / 3 - (1 - np.exp(-3)) / 9, rel=1e-4)


def network(formulation, sizes=(2, 12, 12, 1)):
    """Return a model in which the parameter scales one input of a random ReLU network, and that network in NumPy."""
    random = np.random.default_rng(1)
    layers = [(random.normal(size=shape), random.normal(size=shape[1])) for shape in zip(sizes, sizes[1:])]
    definition = NetworkDefinition(scaled_input_bounds={0: (-5, 5), 1: (-5, 5)})
    previous = InputLayer([sizes[0]])
    definition.add_layer(previous)
    for number, (weights, biases) in enumerate(layers, 1):
        activation = "linear" if number == len(layers) else "relu"
        layer = DenseLayer([len(weights)], [len(biases)], weights, biases, activation=activation)
        definition.add_layer(layer)
        definition.add_edge(previous, layer)
        previous = layer
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=1)
    m.a = pyo.Param(initialize=1.5, mutable=True)
    m.net = OmltBlock()
    m.net.build_formulation(formulation(definition))
    m.first = pyo.Constraint(expr=m.net.inputs[0] == m.a * m.u)
    m.second = pyo.Constraint(expr=m.net.inputs[1] == 1 - m.u)

    def forward(u, a):
        values = np.column_stack([a * u, 1 - u])
        for weights, biases in layers[:-1]:
            values = np.maximum(values @ weights + biases, 0)
        return (values @ layers[-1][0] + layers[-1][1]).ravel()

    return m, forward


def test_omlts_relu_network_agrees_with_its_forward_pass():
    m, forward = network(ReluComplementarityFormulation)
    model = oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs={"y": m.net.outputs[0]})
    levels = np.linspace(-3, 3, 301)
    slopes = (forward(levels, 1.5 + 1e-7) - forward(levels, 1.5 - 1e-7)) / 2e-7
    for u, y, slope in list(zip(levels, forward(levels, 1.5), slopes))[::60]:
        assert model.predict({"u": u})["y"] == pytest.approx(y, rel=1e-9)
        assert model.jacobian({"u": u}).iloc[0, 0] == pytest.approx(slope, abs=1e-5)
    result = oed.DesignProblem(model, oed.Grid({"u": levels})).solve()
    assert result.certified
    assert result.excluded.empty
    assert result.value == pytest.approx(-2 * np.log(np.abs(slopes).max()), abs=1e-5)


def test_omlts_big_m_formulation_is_pointed_to_the_other():
    m, _ = network(ReluBigMFormulation, sizes=(2, 3, 1))
    with pytest.raises(oed.ModelError, match="ReluComplementarityFormulation"):
        oed.ProcessModel(m, inputs=[m.u], parameters=[m.a], outputs={"y": m.net.outputs[0]})
