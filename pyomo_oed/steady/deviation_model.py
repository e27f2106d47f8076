"""The user's equations as a Pyomo model in scaled deviation variables, which is the form that sIPOPT gets.

With the root z* at the constants p*, the model is g(z* + D·u, p* + d·v) / r = 0 and v = 0. Its unknowns u and its one
parameter v start at zero, and D, d and r bring all derivatives to order one. So neither Ipopt's absolute tolerances nor
the digits of its solution file depend on the user's units, and a small change is not lost beside a large value.
"""

from __future__ import annotations

import io
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.contrib.piecewise import PiecewiseLinearExpression
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.repn.plugins.nl_writer import NLWriter

from ..arrays import Array
from ..components.deviations import deviated_values
from ..components.internals import is_unit
from ..components.roles import Roles
from ..equations.batched import BUILDING, Batched
from ..equations.external import ExternalCalls, is_literal
from ..equations.symbolic import column
from ..equations.translate import known_value
from ..errors import ModelError
from ..hints import Node
from .square import SquareSystem, constraint_sides

#: The change of v. sIPOPT's answer is linear in it, and a large one stands clear of the rounding in the root.
STEP = 2.0**20


@dataclass(frozen=True)
class Expansion:
    """The point z*, p* and the scales D and r of the formula above."""

    root: Array
    constants: Array
    column_scale: Array
    row_scale: Array


@dataclass(frozen=True)
class _Tangent:
    """The first-order expansion of an external function, which has the function's gradient and needs no library."""

    arguments: list[Node]
    #: It maps the arguments to the value and the gradient.
    function: Batched
    #: The Params that hold the arguments at the root, then the value, then the gradient.
    coefficients: pyo.Param

    def update(self) -> None:
        """Expand the function anew, about the present values of its arguments."""
        point = np.array([[pyo.value(argument, exception=False) for argument in self.arguments]], dtype=float)
        _assign(self.coefficients, np.hstack([point, *self.function(point)])[0])


class DeviationModel:
    """A copy of the user's equations, without their bounds, inequalities or objectives.

    The sweep has checked the bounds and inequalities. Here their barrier would only distort the sensitivities.
    """

    def __init__(self, system: SquareSystem, roles: Roles) -> None:
        model = pyo.ConcreteModel()
        self._model = model
        unknowns = range(len(system.names))
        constants = range(system.constants.numel())
        model.u = pyo.Var(unknowns, initialize=0.0)
        model.v = pyo.Var(initialize=0.0)
        model.root = _mutable(len(unknowns))
        model.column_scale = _mutable(len(unknowns))
        model.row_scale = _mutable(len(unknowns))
        model.constants = _mutable(len(constants))
        model.direction = _mutable(len(constants))
        self._tangents = self._add_equations(system, roles)
        self._add_sensitivity_problem()

    def _add_equations(self, system: SquareSystem, roles: Roles) -> list[_Tangent]:
        """Copy the system's equations in the deviation variables. Return the expansions of its external functions."""
        model = self._model
        constants = [model.constants[i] + model.direction[i] * model.v for i in range(system.constants.numel())]
        values, given = deviated_values(constants, roles.deviations, pyo.exp)
        given |= {id(member): value for value, members in zip(values, roles.constants) for member in members}
        for control in roles.controls:
            given.update({id(member): control.at(values, moment) for moment, member in control.members})
        deviations = {name: model.root[j] + model.column_scale[j] * model.u[j] for j, name in enumerate(system.names)}
        copier = _Copier(model, given, deviations)
        constraints = {c.name: c for c in roles.block.component_data_objects(pyo.Constraint, active=True)}
        model.equations = pyo.ConstraintList()
        for i, name in enumerate(system.equations):
            sides = constraint_sides(constraints[name])
            residual = copier.walk_expression(sides.body) - copier.walk_expression(sides.upper)
            model.equations.add(residual / model.row_scale[i] == 0)
        return copier.tangents

    def _add_sensitivity_problem(self) -> None:
        """Add the objective, and the suffixes that tell sIPOPT to change v from zero to `STEP`."""
        model = self._model
        # ipopt_sens crashes unless Ipopt has taken a step, since only a step leaves it a Hessian for its back-solve.
        # This variable asks for one, and leaves the others at the root.
        model.starter = pyo.Var(initialize=0.0)
        model.first_step = pyo.Constraint(expr=model.starter == 1)
        model.objective = pyo.Objective(expr=0)
        model.nominal = pyo.Constraint(expr=model.v == 0)
        # As floats, these are ignored by the port without a word.
        for name, member in (("sens_state_0", model.v), ("sens_state_1", model.v), ("sens_init_constr", model.nominal)):
            model.add_component(name, pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=pyo.Suffix.INT))
            model.component(name)[member] = 1
        model.sens_state_value_1 = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        model.sens_state_value_1[model.v] = STEP

    def nl_file(self, expansion: Expansion, direction: Array) -> tuple[str, list[int]]:
        """Return the text of the .nl file for d = `direction`, and the file's column of each u."""
        model = self._model
        text = io.StringIO()
        # Threads may share a model, the tangents enter libraries, and Pyomo's writer keeps global state.
        with BUILDING, _quiet_writer():
            _assign(model.root, expansion.root)
            _assign(model.constants, expansion.constants)
            _assign(model.column_scale, expansion.column_scale)
            _assign(model.row_scale, expansion.row_scale)
            _assign(model.direction, direction)
            for tangent in self._tangents:
                tangent.update()
            written = NLWriter().write(model, text, linear_presolve=False, scale_model=False)
        columns = {id(variable): j for j, variable in enumerate(written.variables)}
        missing = [j for j, variable in model.u.items() if id(variable) not in columns]
        if missing:
            raise ValueError(f"{len(missing)} of the unknowns drop out of the equations")
        return text.getvalue(), [columns[id(variable)] for variable in model.u.values()]


@contextmanager
def _quiet_writer() -> Iterator[None]:
    """Drop this thread's warnings from Pyomo's writer, which evaluates even the branch that an Expr_if guards."""
    thread = threading.get_ident()

    def is_from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger = logging.getLogger("pyomo.repn.util")
    logger.addFilter(is_from_another_thread)
    try:
        yield
    finally:
        logger.removeFilter(is_from_another_thread)


def _mutable(size: int) -> pyo.Param:
    """Return a vector of mutable Params."""
    return pyo.Param(range(size), mutable=True, initialize=1.0, within=pyo.Reals)


def _assign(param: pyo.Param, values: Array) -> None:
    """Set all the values of a vector of Params."""
    param.store_values(dict(enumerate(values.tolist())), check=False)


class _Copier(nodes.StreamBasedExpressionVisitor):
    """Copies expressions into `model`, with the `given` members replaced by id, and the `unknowns` by name."""

    def __init__(self, model: pyo.ConcreteModel, given: dict[int, Node], unknowns: dict[str, Node]) -> None:
        super().__init__()
        self._model = model
        self._given = given
        self._unknowns = unknowns
        #: Each node with its copy, by id. Holding the node keeps its id from being used again.
        self._done: dict[int, tuple[Node, Node]] = {}
        #: The expansions of external functions. An inner call comes before the call that uses it.
        self.tangents: list[_Tangent] = []
        model.shared = pyo.Expression(pyo.NonNegativeIntegers)

    def initializeWalker(self, expression: Node) -> tuple[bool, object]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: NumericValue | None, child: NumericValue, index: int) -> tuple[bool, object]:
        """Return whether Pyomo's walker should descend into the `child`, and if not, its copy."""
        if type(child) in native_types:
            return False, child
        if isinstance(node, nodes.ExternalFunctionExpression) and is_literal(child):
            return False, child.value
        if id(child) not in self._done:
            if child.is_expression_type():
                return True, None
            self._done[id(child)] = child, self._copy_leaf(child)
        _, copy = self._done[id(child)]
        return False, copy

    def _copy_leaf(self, leaf: NumericValue) -> Node:
        """Return what stands for a leaf: an expression in u or v, or a number."""
        if id(leaf) in self._given:
            return self._given[id(leaf)]
        if is_unit(leaf):
            return 1.0
        if leaf.is_constant():
            return leaf()
        if leaf.is_variable_type() and not leaf.fixed:
            return self._unknowns[leaf.name]
        return known_value(leaf)

    def exitNode(self, node: NumericValue, arguments: list[Node]) -> Node:
        """Return the copy of a `node`, whose `arguments` are copies already."""
        if node.is_named_expression_type():
            copy = self._model.shared.add(len(self._model.shared), arguments[0])
        elif isinstance(node, nodes.ExternalFunctionExpression):
            copy = self._expand_external_function(node, arguments)
        elif isinstance(node, PiecewiseLinearExpression):
            raise ModelError(f'sIPOPT cannot call the function {node.pw_linear_function.name}. Use "kkt".')
        else:
            copy = _with_arguments(node, arguments)
        self._done[id(node)] = node, copy
        return copy

    def _expand_external_function(self, node: NumericValue, arguments: list[Node]) -> Node:
        """Return the first-order expansion of a call, with Params as its coefficients."""
        varying = {i: ca.SX.sym("x") for i, argument in enumerate(arguments) if type(argument) not in native_types}
        symbolic_arguments = [varying.get(i, argument) for i, argument in enumerate(arguments)]
        value = ca.SX(ExternalCalls().call(node, *symbolic_arguments))
        if not varying:
            return float(value)
        symbols = column(list(varying.values()))
        count = len(varying)
        coefficients = _mutable(2 * count + 1)
        self._model.add_component(f"tangent_{len(self.tangents)}", coefficients)
        function = Batched([symbols], [ca.densify(value), ca.densify(ca.gradient(value, symbols))])
        tangent = _Tangent([arguments[i] for i in varying], function, coefficients)
        self.tangents.append(tangent)
        point = [coefficients[i] for i in range(count)]
        gradient = [coefficients[count + 1 + i] for i in range(count)]
        terms = (derivative * (x - x0) for derivative, x, x0 in zip(gradient, tangent.arguments, point))
        return coefficients[count] + sum(terms)


def _with_arguments(node: NumericValue, arguments: list[Node]) -> Node:
    """Return the same operation on other arguments, which may be variable where the node's own were not."""
    if isinstance(node, nodes.SumExpression):
        return nodes.SumExpression(arguments)
    if isinstance(node, nodes.ProductExpression):
        return nodes.ProductExpression(tuple(arguments))
    # Pyomo's writer knows neither of these.
    if isinstance(node, MaxExpression):
        return reduce(lambda a, b: pyo.Expr_if(a >= b, a, b), arguments)
    if isinstance(node, MinExpression):
        return reduce(lambda a, b: pyo.Expr_if(a <= b, a, b), arguments)
    return node.create_node_with_local_data(tuple(arguments))
