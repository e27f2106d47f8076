"""Calls of a PiecewiseLinearFunction that Pyomo has replaced: by a transformation, or by one of its linear pieces."""

from __future__ import annotations

from collections.abc import Iterator

import pyomo.environ as pyo
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_mutable_parameters

from ..components import internals
from ..components.roles import Roles
from ..errors import ModelError, listing, warn
from ..hints import Block, Member, Node
from . import members

#: The cure that ends each message about a call with Params.
_USE_A_VARIABLE = "Make its argument a Var, which may be fixed, instead of a Param."


def _piecewise_functions(block: Block) -> list[Block]:
    """Return every PiecewiseLinearFunction of the whole model, since a block may call one that lies outside it."""
    components = members.components_of_class(block.model(), PiecewiseLinearFunction, active=None)
    return [function for component in components for function in component.values()]


def transformed_calls(block: Block) -> list[tuple[Member, Node]]:
    """Return each Expression in which a transformation has put a Var, with the call that it stands for."""
    calls = (call for function in _piecewise_functions(block) for call in internals.calls_of(function))
    return [(expression, call) for expression, call in calls if expression.expr.is_variable_type()]


def restore_calls(roles: Roles) -> None:
    """Put each call back in the place of its substitute, and remove the block that defined the substitute."""
    substitutes = []
    for expression, call in transformed_calls(roles.block):
        substitute = expression.expr
        if substitute.fixed or not substitute.parent_block().active:
            raise ModelError(
                f"{substitute.name} stands for {call}, but is fixed or on a deactivated block. Undo that, or declare "
                "the model before its transformation."
            )
        substitutes.append(substitute)
        expression.expr = call
    blocks = [substitute.parent_block() for substitute in substitutes]
    used = members.uses_elsewhere(roles, blocks)
    if used:
        raise ModelError(
            "A variable that the transformation of a PiecewiseLinearFunction made is used by "
            f"{listing(dict.fromkeys(used.values()))}. "
            "Use the call of the function there, and declare the model before its transformation."
        )
    for component in members.parent_components(blocks):
        component.parent_block().del_component(component)


def refuse_pinned_calls(roles: Roles) -> None:
    """Refuse a call whose arguments are declared Params. Pyomo keeps only the piece that their values lay in.

    No record of such a call remains, so it is recognised by an expression that has the coefficients of one of the
    pieces.
    """
    groups = [*roles.constants, roles.deviating_members()]
    has_declared_params = any(member.is_parameter_type() for group in groups for member in group)
    functions = _piecewise_functions(roles.block)
    if not has_declared_params or not functions:
        return
    declared_ids = roles.declared_ids()
    expressions = [constraint.expr for constraint in members.active_constraints(roles.block)]
    expressions += [output.member for output in roles.outputs]
    nodes_by_coefficients = {
        _coefficients(node): node
        for node in _constant_operations(expressions)
        if any(id(param) in declared_ids for param in identify_mutable_parameters(node))
    }
    for function in functions:
        for coefficients in _coefficients_of_pieces(function):
            # A single number, such as a factor of two, could be there by chance.
            if len(coefficients) > 1 and coefficients in nodes_by_coefficients:
                raise ModelError(
                    f"{function.name} was called with Params alone, so Pyomo has replaced it by its one piece "
                    f"{nodes_by_coefficients[coefficients]}, which is wrong outside that piece. {_USE_A_VARIABLE}"
                )
        if function.active and not internals.calls_of(function):
            warn(
                f"{function.name} was never called with a Var. If it was called with a Param that is an input or a "
                f"parameter, Pyomo has kept only one of its pieces, and the results are wrong. {_USE_A_VARIABLE}"
            )


def _constant_operations(expressions: list[NumericValue]) -> Iterator[NumericValue]:
    """Yield each operation, at any depth, that holds no variable."""
    seen = set()
    while expressions:
        node = expressions.pop()
        if id(node) in seen or not hasattr(node, "is_expression_type") or not node.is_expression_type():
            continue
        seen.add(id(node))
        expressions += node.args
        if not node.is_potentially_variable():
            yield node


def _coefficients(node: Node) -> tuple[float, ...]:
    """Return the terms and factors that are numbers in a sum of products, in their order."""
    if isinstance(node, (int, float)):
        return (float(node),)
    kind = node.getname() if node.is_expression_type() else None
    if kind == "sum":
        return tuple(number for term in node.args for number in _coefficients(term))
    if kind == "prod":
        return tuple(float(factor) for factor in node.args if isinstance(factor, (int, float)))
    return ()


def _coefficients_of_pieces(function: Block) -> list[tuple[float, ...]]:
    """Return the coefficients of each linear piece, as they appear when it is called with Params."""
    vertices, linear_functions = internals.simplices_of(function)
    argument = pyo.Param(initialize=0.0, mutable=True)
    argument.construct()
    return [_coefficients(piece(*[argument] * len(vertices[0][0]))) for piece in linear_functions]
