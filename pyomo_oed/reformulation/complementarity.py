"""A complementarity as one equation with a kink, whether or not a transformation of pyomo.mpec has been applied.

The condition a ≥ 0 ⟂ b ≥ 0 is min(a, b) = 0, and l ≤ x ≤ u ⟂ f is mid(x - u, f, x - l) = 0. This is the natural
residual; see Facchinei and Pang, Finite-Dimensional Variational Inequalities and Complementarity Problems (2003), 1.5.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import (
    DivisionExpression,
    EqualityExpression,
    Expr_ifExpression,
    InequalityExpression,
    NegationExpression,
    ProductExpression,
    RangedExpression,
    RelationalExpression,
    SumExpression,
    identify_variables,
)
from pyomo.core.expr.numvalue import NumericValue
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity
from scipy import sparse

from ..components import internals
from ..components.paths import timeless
from ..components.roles import Roles
from ..equations.matching import maximum_matching, underdetermined_columns
from ..equations.translate import Translator
from ..errors import ModelError
from ..hints import Block, Component, Node, Rule
from . import members
from .agreement import Sampler, disagreement

#: A side counts as small below this share of its terms at the model's own values, even if it is a single variable.
_SMALL_SHARE = 1e-3
#: The same where those values are zero. It stays above the rounding of a pressure in Pa.
_SMALL_IN_ANY_UNIT = 1e-6
#: A function that is zero where the minimum of its first two arguments is.
_Least: TypeAlias = Callable[[Node, Node, Node | None], Node]


def complementarities(block: Block) -> list[Component]:
    return members.components_of_class(block, Complementarity, active=None)


def replace_complementarities(roles: Roles, time: ContinuousSet | None) -> None:
    """Replace each by its equation, or by limits where other equations determine all of its variables.

    `time` is the set that is integrated over, if there is one.
    """
    components = members.components_of_class(roles.block, Complementarity)
    for component in complementarities(roles.block):
        if not component.active and component.ctype is Complementarity:
            component.parent_block().del_component(component)  # Pyomo cannot give it members at new times.
    if not components:
        return
    blocks = [member for component in components for member in component.values()]
    used = members.uses_elsewhere(roles, blocks)
    is_determined = _Determined(roles, blocks)
    for component in components:
        if members.is_along(component, time):
            _replace_along_time(component, time, used)
            continue
        equations: dict[Hashable, Node] = {}
        limits: dict[Hashable, Node] = {}
        for index, member in members.active_members(component).items():
            residual = _residual(member.name, internals.sides_of_complementarity(member), _least_for_its_size)
            is_transformed = component.ctype is not Complementarity
            if is_transformed and (_is_edited(member, used) or is_determined(residual)):
                continue  # Its own constraints say what is meant.
            _require_agreement(member)
            (limits if is_determined(residual) else equations)[index] = residual
            member.deactivate()
        members.add_constraint(component, "_equation", {i: residual == 0 for i, residual in equations.items()})
        members.add_constraint(component, "_signs", {i: residual >= 0 for i, residual in limits.items()})
        members.add_constraint(component, "_one_is_zero", {i: residual <= 0 for i, residual in limits.items()})


def _replace_along_time(component: Component, time: Any, used: dict[int, str]) -> None:
    users_rule = internals.rule_of_complementarity(component)
    if users_rule is None:
        raise members.needs_discretisation(component, time, "has no rule")
    equations = {}
    for index, member in members.active_members(component).items():
        if _is_edited(member, used):
            raise members.needs_discretisation(component, time, "was changed after its transformation")
        _require_agreement(member)
        _require_index_one(member, time)
        equations[index] = _residual(member.name, internals.sides_of_complementarity(member), _least) == 0
    members.add_constraint(component, "_equation", equations, _equation_rule(component.name, users_rule))
    component.parent_block().del_component(component)


def _require_index_one(member: Block, time: ContinuousSet) -> None:
    """Refuse a side in the states alone, such as a level that must not pass a weir."""
    rates = [rate for rate in member.model().component_objects(DerivativeVar) if not rate.is_fully_discretized()]
    states = {id(rate.get_state_var()) for rate in rates}
    for side in internals.sides_of_complementarity(member):
        unknowns = [variable for variable in identify_variables(side) if timeless(variable, time)[1] is not None]
        is_state = [id(variable.parent_component()) in states for variable in unknowns if not variable.fixed]
        if is_state and all(is_state):
            cause = "restricts the states alone, which makes a DAE of index above one while that side holds"
            raise members.needs_discretisation(member.parent_component(), time, cause)


def _equation_rule(name: str, users_rule: Rule) -> Rule:
    def rule(block: Block, *index: Hashable) -> Node:
        sides = users_rule(block, *index)
        return pyo.Constraint.Skip if sides is Complementarity.Skip else _residual(name, sides, _least) == 0

    return rule


def _is_edited(member: Block, used: dict[int, str]) -> bool:
    """Say whether the user has fixed, used or deactivated something that a transformation made."""
    if any(id(variable) in used for variable in members.variables_in(member)):
        return True
    disjuncts = members.own_members(member, Disjunct, active=None)
    variables = [*members.own_members(member, pyo.Var, active=None), *(d.indicator_var for d in disjuncts)]
    parts = [*members.own_members(member, pyo.Constraint, active=None), *disjuncts]
    return any(variable.fixed for variable in variables) or not all(part.active for part in parts)


def _require_agreement(member: Block) -> None:
    """Refuse what a transformation has made, unless each constraint is one of the sides where its own Vars are zero."""
    inner = {id(variable) for variable in members.variables_in(member)}
    sampler = Sampler(lambda leaf: 0.0 if id(leaf) in inner else leaf)
    constraints = [
        constraint
        for constraint in members.active_constraints(member)
        if not constraint.local_name.startswith(("ccon", "kept"))  # These are products, and bounds from the hull.
    ]
    if not constraints:
        return
    described = [np.zeros_like(sampler(0.0))]
    for side in internals.sides_of_complementarity(member):
        parts = side.args if isinstance(side, RelationalExpression) else [side]
        values = [sampler(part) for part in parts if not _is_absent(part)]
        described += [*values, *(greater - less for less, greater in itertools.pairwise(values))]
    for constraint in constraints:
        if not sampler.agrees(constraint, described):
            raise disagreement(constraint.name, member.name)


def _slacks(condition: Node) -> list[Node]:
    """Return the distance from each finite bound of a condition, the lower one first."""
    if not isinstance(condition, (InequalityExpression, RangedExpression)):
        return []
    pairs = itertools.pairwise(condition.args)
    return [greater - less for less, greater in pairs if not _is_absent(less) and not _is_absent(greater)]


def _is_absent(bound: Node | None) -> bool:
    return bound is None or (isinstance(bound, float) and np.isinf(bound))


def _residual(name: str, sides: tuple[Node, Node], least: _Least) -> Node:
    """Return an expression that is zero just where the two conditions are complementary."""
    first, second = sides
    for condition in sides:
        if isinstance(condition, EqualityExpression):
            return condition.args[0] - condition.args[1]
    first_slacks = _slacks(first)
    second_slacks = _slacks(second)
    if len(first_slacks) == len(second_slacks) == 1:
        return least(first_slacks[0], second_slacks[0], None)
    free, slacks = (second, first_slacks) if first_slacks else (first, second_slacks)
    if len(slacks) != 2 or isinstance(free, (InequalityExpression, RangedExpression)):
        raise ModelError(
            f"The Complementarity {name} must have exactly two finite bounds, as in complements(a >= 0, b >= 0)."
        )
    above_lower, below_upper = slacks
    half_width = (above_lower + below_upper) / 2
    return least(above_lower, -least(below_upper, -free, half_width), half_width)


def _least(a: Node, b: Node, largest_size: Node | None) -> Node:
    """Return the minimum. It is continuous, as the equations of a model that is integrated must be."""
    return pyo.Expr_if(a <= b, a, b)


def _least_for_its_size(a: Node, b: Node, largest_size: Node | None) -> Node:
    """Return the one that is less as a share of its own terms. It has the zeros of the minimum, in any units.

    Beside a flow of 1e-6, the slightest error in a pressure would have Newton's method take the wrong side. Within a
    range, the size of `a` is at most `largest_size`, so that no iterate goes from one bound straight to the other.
    """
    size_of_a = _size(a) if largest_size is None else _least(_size(a), largest_size, None)
    return pyo.Expr_if(a * _size(b) <= b * size_of_a, a, b)


def _size(expression: Node) -> Node:
    """Return a positive measure of an expression's terms."""
    terms = _terms(expression)
    try:
        typical = float(Translator(lambda leaf: float(pyo.value(leaf, exception=False) or 0.0))(terms))
    except ModelError:  # It calls a piecewise linear function.
        typical = 0.0
    return terms + (_SMALL_SHARE * typical if 0 < typical < np.inf else _SMALL_IN_ANY_UNIT)


def _terms(node: Node) -> Node:
    """Return the value that an expression would have if none of its terms cancelled."""
    if isinstance(node, SumExpression):
        return sum(map(_terms, node.args))
    if isinstance(node, ProductExpression):
        return _terms(node.args[0]) * _terms(node.args[1])
    if isinstance(node, DivisionExpression):
        return _terms(node.args[0]) / abs(node.args[1])
    if isinstance(node, Expr_ifExpression):
        return pyo.Expr_if(node.args[0], _terms(node.args[1]), _terms(node.args[2]))
    if isinstance(node, NegationExpression) or (isinstance(node, NumericValue) and node.is_named_expression_type()):
        return _terms(node.args[0])
    return abs(node)


class _Determined:
    """Tells whether the model's other equations leave none of an expression's variables free."""

    def __init__(self, roles: Roles, blocks: list[Block]) -> None:
        self._declared = {id(member) for group in roles.constants for member in group}
        self._declared |= {id(member) for control in roles.controls for _, member in control.members}
        block_ids = {id(block) for block in blocks}
        equations = [
            constraint
            for constraint in roles.block.component_data_objects(pyo.Constraint, active=True)
            if constraint.equality and not members.is_within(constraint, block_ids)
        ]
        column_of: dict[int, int] = {}
        rows = []
        columns = []
        for row, equation in enumerate(equations):
            for variable_id in self._unknowns(equation.expr):
                rows.append(row)
                columns.append(column_of.setdefault(variable_id, len(column_of)))
        pattern = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (len(equations), len(column_of)))
        free, dependent = underdetermined_columns(pattern, maximum_matching(pattern)) if rows else ([], [])
        undetermined = {*free, *dependent}
        self._determined = {variable_id for variable_id, column in column_of.items() if column not in undetermined}

    def _unknowns(self, expression: Node) -> list[int]:
        variables = identify_variables(expression, include_fixed=False)
        return [id(variable) for variable in variables if id(variable) not in self._declared]

    def __call__(self, expression: Node) -> bool:
        return self._determined.issuperset(self._unknowns(expression))
