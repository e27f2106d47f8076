"""Components that cannot be read are refused, unless they impose nothing."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numeric_expr import ProductExpression, UnaryFunctionExpression
from pyomo.gdp import Disjunct
from stages import declare, stages

import pyomo_oed as oed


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
        (lambda m: limited(m, Disjunct()), "extra.indicator_var could be true or false"),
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
