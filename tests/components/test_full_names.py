"""The names of many members at once, against Pyomo's own."""

import pyomo.environ as pyo
import pytest

from pyomo_oed.components.naming import full_names


@pytest.mark.parametrize("kind", [pyo.ConcreteModel, pyo.Block])
def test_full_names_are_those_that_pyomo_gives(kind):
    m = pyo.ConcreteModel() if kind is pyo.ConcreteModel else pyo.Block(concrete=True)
    m.x = pyo.Var()
    m.unit = pyo.Block([(0.5, "a b"), (1, "1")])
    for unit in m.unit.values():
        unit.add_component("odd.name", pyo.Block())
        inner = unit.component("odd.name")
        inner.c = pyo.Var(["A,B", 2])
        inner.add_component("T[0]", pyo.Var())
        inner.balance = pyo.Constraint(expr=inner.c[2] == m.x)
    m.alias = pyo.Reference(m.unit[1, "1"].component("odd.name").c)
    members = [*m.component_data_objects((pyo.Var, pyo.Constraint)), *m.alias.values(), pyo.Var(name="loose")]
    assert full_names(members) == [member.name for member in members]
