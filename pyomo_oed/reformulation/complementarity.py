"""A complementarity as one equation with a kink, whether or not a transformation of pyomo.mpec has been applied.

The condition a ≥ 0 ⟂ b ≥ 0 is min(a, b) = 0, and l ≤ x ≤ u ⟂ f is mid(x - u, f, x - l) = 0. This is the natural
residual; see Facchinei and Pang, Finite-Dimensional Variational Inequalities and Complementarity Problems (2003), 1.5.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression, identify_variables
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity
from scipy import sparse

from ..components import internals
from ..components.roles import Roles
from ..equations.matching import maximum_matching, underdetermined_columns
from ..errors import ModelError
from ..hints import Block, Component, Node, Rule
from . import members


def complementarities(block: Block) -> list[Component]:
    return members.components_of_class(block, Complementarity)


def replace_complementarities(roles: Roles, time: ContinuousSet | None) -> None:
    """Replace each by its equation, or by limits where other equations determine all of its variables.

    `time` is the set that is integrated over, if there is one.
    """
    components = complementarities(roles.block)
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
            residual = _residual(member.name, *internals.sides_of_complementarity(member))
            is_transformed = component.ctype is not Complementarity
            if is_transformed and (_is_edited(member, used) or is_determined(residual)):
                continue  # Its own constraints say what is meant.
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
        equations[index] = _residual(member.name, *internals.sides_of_complementarity(member)) == 0
    members.add_constraint(component, "_equation", equations, _equation_rule(component.name, users_rule))
    component.parent_block().del_component(component)


def _equation_rule(name: str, users_rule: Rule) -> Rule:
    def rule(block: Block, *index: Hashable) -> Node:
        sides = users_rule(block, *index)
        return pyo.Constraint.Skip if sides is Complementarity.Skip else _residual(name, *sides) == 0

    return rule


def _is_edited(member: Block, used: dict[int, str]) -> bool:
    """Say whether the user has fixed, used or deactivated something that a transformation made."""
    if any(id(variable) in used for variable in members.variables_in(member)):
        return True
    disjuncts = members.own_members(member, Disjunct, active=None)
    variables = [*members.own_members(member, pyo.Var, active=None), *(d.indicator_var for d in disjuncts)]
    parts = [*members.own_members(member, pyo.Constraint, active=None), *disjuncts]
    return any(variable.fixed for variable in variables) or not all(part.active for part in parts)


def _slacks(condition: Node) -> list[Node]:
    """Return the distance from each finite bound of a condition, the lower one first."""
    if not isinstance(condition, (InequalityExpression, RangedExpression)):
        return []
    pairs = itertools.pairwise(condition.args)
    return [greater - less for less, greater in pairs if not _is_absent(less) and not _is_absent(greater)]


def _is_absent(bound: Node | None) -> bool:
    return bound is None or (isinstance(bound, float) and np.isinf(bound))


def _residual(name: str, first: Node, second: Node) -> Node:
    """Return an expression that is zero just where the two conditions are complementary."""
    for condition in (first, second):
        if isinstance(condition, EqualityExpression):
            return condition.args[0] - condition.args[1]
    first_slacks = _slacks(first)
    second_slacks = _slacks(second)
    if len(first_slacks) == len(second_slacks) == 1:
        return _least(*first_slacks, *second_slacks)
    free, slacks = (second, first_slacks) if first_slacks else (first, second_slacks)
    if len(slacks) != 2 or isinstance(free, (InequalityExpression, RangedExpression)):
        raise ModelError(
            f"The Complementarity {name} must have exactly two finite bounds, as in complements(a >= 0, b >= 0)."
        )
    above_lower, below_upper = slacks
    return pyo.Expr_if(free <= -below_upper, -below_upper, _least(free, above_lower))


def _least(a: Node, b: Node) -> Node:
    return pyo.Expr_if(a <= b, a, b)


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
