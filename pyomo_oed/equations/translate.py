"""Pyomo expressions as CasADi expressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.dae import Integral

from ..errors import ModelError
from .external import ExternalCalls

_UNARY = {
    name: getattr(ca, "fabs" if name == "abs" else name)
    for name in "log log10 sin cos tan sinh cosh tanh asin acos atan exp sqrt asinh acosh atanh ceil floor abs".split()  # noqa: SIM905
}


def _less(strict: bool, left: Any, right: Any) -> Any:
    return ca.SX(left) < right if strict else ca.SX(left) <= right


def _power(base: Any, exponent: Any) -> Any:
    exponent = ca.SX(exponent)
    if exponent.is_constant():
        return ca.SX(base) ** exponent
    # d/dn 0ⁿ is 0, but the general rule gives 0 · log 0.
    vanishing = ca.logic_and(ca.SX(base) == 0, exponent > 0)
    return ca.if_else(vanishing, base * (exponent == 1), ca.if_else(vanishing, 1.0, base) ** exponent)


_OPERATIONS: list[tuple[type, Callable[..., Any]]] = [
    (nodes.SumExpression, lambda node, *terms: reduce(lambda a, b: a + b, terms) if terms else 0.0),
    (nodes.ProductExpression, lambda node, a, b: a * b),
    (nodes.DivisionExpression, lambda node, a, b: ca.SX(a) / b),
    (nodes.NegationExpression, lambda node, a: -a),
    (nodes.PowExpression, lambda node, a, b: _power(a, b)),
    (nodes.UnaryFunctionExpression, lambda node, a: _UNARY[node.getname()](a)),
    (nodes.Expr_ifExpression, lambda node, test, a, b: ca.if_else(ca.SX(test), a, b)),
    (MaxExpression, lambda node, *terms: reduce(ca.fmax, terms)),
    (MinExpression, lambda node, *terms: reduce(ca.fmin, terms)),
    (nodes.EqualityExpression, lambda node, a, b: ca.SX(a) == b),
    (nodes.InequalityExpression, lambda node, a, b: _less(node.strict, a, b)),
    (
        nodes.RangedExpression,
        lambda node, a, b, c: ca.logic_and(_less(node.strict[0], a, b), _less(node.strict[1], b, c)),
    ),
]


def known_value(component: Any) -> float:
    """The value of a fixed Var or a Param."""
    value = pyo.value(component, exception=False)
    if value is None or math.isnan(value):
        raise ModelError(f"{component.name} is held constant, but has no value. Give it one.")
    return float(value)


class Translator(nodes.StreamBasedExpressionVisitor):
    """`resolve` gives the symbol or number that stands for a Var or a Param."""

    def __init__(self, resolve: Callable[[Any], Any], external: ExternalCalls | None = None) -> None:
        super().__init__()
        self._resolve = resolve
        self.external = external or ExternalCalls()
        # Each entry holds its node, so that no id is used again while it is a key.
        self._done: dict[int, tuple[Any, Any]] = {}
        #: For each place where the value may jump: the node, the condition or argument, and the jump.
        self.switches: list[tuple[Any, Any, Any]] = []
        self._operations: dict[type, Callable[..., Any]] = {}

    def __call__(self, expression: Any) -> Any:
        return ca.SX(self.walk_expression(expression))

    def has_translated(self, node: Any) -> bool:
        return id(node) in self._done

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        if type(child) in native_types:
            if child is None and node is not None and node.is_named_expression_type():
                raise ModelError(f"The Expression {node.name} is empty.")
            return False, child if isinstance(child, str) else float(child)
        if id(child) in self._done:
            return False, self._done[id(child)][1]
        if child.is_expression_type():
            return True, None
        if isinstance(child, _PyomoUnit):
            result = 1.0  # Pyomo writes conversion factors into the expression itself.
        elif not child.is_numeric_type() or child.is_constant():
            result = child()
        else:
            result = self._resolve(child)
        self._done[id(child)] = child, result
        return False, result

    def exitNode(self, node: Any, arguments: list[Any]) -> Any:
        kind = type(node)
        if kind not in self._operations:
            self._operations[kind] = self._operation(node)
        result = self._operations[kind](node, *arguments)
        if isinstance(node, nodes.Expr_ifExpression):
            self.switches.append((node, ca.SX(arguments[0]), ca.SX(arguments[1]) - arguments[2]))
        elif isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in ("floor", "ceil"):
            self.switches.append((node, ca.SX(arguments[0]), ca.SX(1)))
        self._done[id(node)] = node, result
        return result

    def _operation(self, node: Any) -> Callable[..., Any]:
        if node.is_named_expression_type():
            return _named
        if isinstance(node, nodes.ExternalFunctionExpression):
            return self.external.call
        for kind, operation in _OPERATIONS:
            if isinstance(node, kind):
                return operation
        raise ModelError(f"The expression {node} is of a kind that has no derivative: {type(node).__name__}.")


def _named(node: Any, value: Any) -> Any:
    if getattr(node, "ctype", None) is Integral:
        raise ModelError(
            f"The Integral {node.name} is a trapezoid over a set that is not discretised. Discretise the "
            "model, or write the integral as a state whose derivative is the integrand."
        )
    return value
