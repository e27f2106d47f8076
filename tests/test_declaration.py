"""What a model says besides its equations is followed or refused, and never ignored."""

import ast
import math
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numeric_expr import ProductExpression, UnaryFunctionExpression
from pyomo.gdp import Disjunct

import pyomo_oed as oed


def stages(component):
    m = pyo.ConcreteModel()
    m.n, m.y, m.k = component, pyo.Var(initialize=1), pyo.Param(initialize=0.3, mutable=True)
    m.law = pyo.Constraint(expr=m.y == pyo.exp(-m.k * m.n))  # n exp(−k n) is highest at n = 10/3.
    return m


def declare(m):
    return oed.ProcessModel(m, inputs=[m.n], parameters=[m.k], outputs=[m.y])


@pytest.mark.parametrize("kind", [pyo.Var, lambda **options: pyo.Param(mutable=True, **options)], ids=["Var", "Param"])
@pytest.mark.parametrize(
    ("domain", "best"),
    [
        (lambda: pyo.PositiveIntegers, 3),
        (lambda: pyo.Binary, 1),
        (lambda: pyo.RangeSet(1, 9, 4), 5),
        (lambda: pyo.Set(initialize=[1, 2.5, 7]), 2.5),
        (lambda: pyo.PercentFraction, 1),
    ],
)
@pytest.mark.parametrize("space", [oed.Box({"n": (0.2, 10)}), oed.Grid({"n": np.linspace(0, 10, 61)})], ids=type)
def test_design_keeps_to_the_domain_of_an_input(kind, domain, best, space):
    result = oed.DesignProblem(declare(stages(kind(within=domain(), initialize=1))), space).solve()
    assert result.design["n"].tolist() == pytest.approx([best], rel=1e-5)


def test_values_outside_a_domain_are_named():
    model = declare(stages(pyo.Var(within=pyo.Integers, initialize=1)))
    with pytest.raises(oed.ModelError, match="has n outside its domain, Integers"):
        model.predict({"n": 2.5})
    with pytest.raises(oed.InputError, match="no value from 2.2 to 2.8"):
        oed.DesignProblem(model, oed.Box({"n": (2.2, 2.8)}))
    with pytest.raises(oed.InputError, match="levels="):
        oed.DesignProblem(model, oed.Box({"n": (0, 1e9)}))
    with pytest.raises(oed.ModelError, match="PositiveReals"):
        declare(stages(pyo.Param(within=pyo.PositiveReals, initialize=1, mutable=True))).predict({"n": 0})


@declare_custom_block("Unit", new_ctype=True)
class UnitData(BlockData):
    pass


class Rule(ActiveComponent):
    def __init__(self):
        super().__init__(ctype=Rule)

    def construct(self, data=None):
        self._constructed = True


class Doubled(ProductExpression):
    def _apply_operation(self, result):
        return 2 * result[0] * result[1]


def limited(m, block):
    m.extra = block
    block.limit = pyo.Constraint(expr=m.n <= 2)


def switched(m):
    m.on = pyo.BooleanVar(initialize=True)
    m.law.set_value(m.y == pyo.Expr_if(m.on, m.k * m.n, 0))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: limited(m, Disjunct()), "Disjunct extra is not transformed"),
        (lambda m: limited(m, Unit()), "Unit extra is of a kind"),  # noqa: F821
        (lambda m: m.add_component("extra", Rule()), "Rule extra is of a kind"),
        (lambda m: m.add_component("extra", pyo.LogicalConstraint(expr=pyo.lor(m.n <= 2, m.n >= 5))), "Logical"),
        (lambda m: m.law.set_value(m.y == UnaryFunctionExpression((m.k * m.n,), "erf", math.erf)), "erf.*cannot be"),
        (lambda m: m.law.set_value(m.y == Doubled((m.k, m.n))), "cannot be read: Doubled"),
        (switched, "logical variable on"),
    ],
)
def test_what_cannot_be_read_is_refused(spoil, message):
    m = stages(pyo.Var(initialize=1))
    spoil(m)
    with pytest.raises(oed.ModelError, match=message):
        declare(m)


def test_what_imposes_nothing_is_accepted():
    m = stages(pyo.Var(initialize=1))
    limited(m, Disjunct())
    m.extra.indicator_var.fix(False)
    m.on = pyo.BooleanVar()
    m.on.fix(True)
    m.settled, m.off, m.empty = pyo.LogicalConstraint(expr=m.on), Rule(), Unit()  # noqa: F821
    m.off.deactivate()
    m.alias = pyo.Reference(m.law, ctype=None)
    assert declare(m).predict({"n": 4}).item() == pytest.approx(math.exp(-1.2))


def test_private_attributes_of_pyomo_are_read_in_one_module():
    """Any private name that the package uses but never defines belongs to another package."""
    files = [path for path in Path(oed.__file__).parent.rglob("*.py") if path.name != "internals.py"]
    defined, used = set(), set()
    for node in (node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8")))):
        if isinstance(node, ast.Attribute):
            own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
            (defined if own else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef | ast.Name):
            defined.add(getattr(node, "name", None) or node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr", "setattr"):
            used.add(getattr(node.args[1], "value", ""))
    foreign = {name for name in used - defined if isinstance(name, str) and name[:1] == "_" and name[:2] != "__"}
    assert foreign == {"_getframe", "_exit", "_external"}  # of sys, os and IDAES
