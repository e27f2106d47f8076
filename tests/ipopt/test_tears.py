"""Tear streams without a MIP solver."""

import itertools

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.network import Arc, Port, SequentialDecomposition

import pyomo_oed as oed


@pytest.mark.parametrize("options", [{}, {"tear_solver": "cbc"}, {"tear_solver": "glpk"}, {"tear_solver": "bonmin"}])
def test_recycle_converges_whichever_solver_is_named(options, caplog, capfd):
    m = pyo.ConcreteModel()
    m.unit = pyo.Block([1, 2])
    for unit in m.unit.values():
        unit.x = pyo.Var(initialize=1)
        unit.y = pyo.Var(initialize=1)
        unit.inlet = Port(initialize={"flow": unit.x})
        unit.outlet = Port(initialize={"flow": unit.y})
    m.there = Arc(source=m.unit[1].outlet, destination=m.unit[2].inlet)
    m.back = Arc(source=m.unit[2].outlet, destination=m.unit[1].inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    with oed.embedded_ipopt():
        SequentialDecomposition(**options).run(m, lambda unit: unit.y.set_value(1 + unit.x.value / 2))
    assert m.unit[1].y.value == pytest.approx(2, abs=1e-4)
    assert not caplog.records and capfd.readouterr() == ("", "")


def cost_in_pyomos_mip(model, binaries, tears):
    """Return infinity if a cycle is left whole."""
    for edge, binary in enumerate(binaries):
        binary.value = int(edge in tears)
    counts = [pyo.value(cycle) for cycle in model.component_data_objects(pyo.Expression)]
    model.max_cycle_tears.value = max(counts, default=0)
    return pyo.value(model.obj) if all(counts) else np.inf


def graphs():
    yield nx.MultiDiGraph([(0, 1), (1, 2)])
    # Edges 0-1 and 1-2 would do, but both lie in the long cycle. Pyomo prefers more tears, one in each cycle.
    yield nx.MultiDiGraph([(0, 1), (1, 2), (2, 0), (1, 0), (1, 0), (2, 1), (2, 1)])
    # Some cycle must be torn twice.
    yield nx.MultiDiGraph(itertools.permutations(range(3), 2))
    for seed in range(8):
        yield nx.MultiDiGraph(np.random.default_rng(seed).integers(4, size=(8, 2)).tolist())


@pytest.mark.parametrize("graph", list(graphs()))
def test_tears_are_optimal_for_pyomos_mip(graph):
    decomposition = SequentialDecomposition()
    with oed.embedded_ipopt():
        tears = decomposition.tear_set(graph)
    model, binaries = decomposition.select_tear_mip_model(graph)
    subsets = (np.flatnonzero(torn) for torn in itertools.product([0, 1], repeat=len(binaries)))
    least = min(cost_in_pyomos_mip(model, binaries, subset) for subset in subsets)
    assert cost_in_pyomos_mip(model, binaries, tears) == least


def test_mip_solver_that_is_installed_keeps_its_place():
    class TearsEverything:
        def __init__(self, solver_io):
            pass

        def available(self, exception_flag):
            return True

        def solve(self, model, value):
            for variable in model.component_data_objects(pyo.Var):
                variable.value = value

    pyo.SolverFactory.register("tears_everything")(TearsEverything)
    try:
        decomposition = SequentialDecomposition(tear_solver="tears_everything", tear_solver_options={"value": 1})
        with oed.embedded_ipopt():
            assert decomposition.tear_set(nx.MultiDiGraph([(0, 1), (1, 0)])) == [0, 1]
    finally:
        pyo.SolverFactory.unregister("tears_everything")
