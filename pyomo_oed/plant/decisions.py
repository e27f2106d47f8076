"""Which variables the operator sets. The others then follow from the true parameters, so the loss depends on it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.dae import ContinuousSet, DerivativeVar

from ..arrays import Array, Ids
from ..components.internals import declared_bounds
from ..components.paths import open_at
from ..errors import ModelError, listing
from ..hints import Block, Declared
from ..models import declare

#: The evidence that a variable is a decision.
_RANGED, _DEFINED, _NAMED, _STATE = 1, -1, 2, -4
#: A smaller response, in scaled variables, is rounding.
_RESPONDS = 1e-6


class Decisions:
    def __init__(self, block: Block, variables: Sequence[VarData], given: Declared | None) -> None:
        self._names = [variable.name for variable in variables]
        self._local_names = [{v.name, v.local_name, v.parent_component().local_name} for v in variables]
        sets = list(block.model().component_objects(ContinuousSet))
        points = [open_at(variable, sets)[1] for variable in variables]
        first = np.array([any(p == s.first() for p, s in zip(own, sets)) for own in points])
        last = np.array([any(p == s.last() for p, s in zip(own, sets)) for own in points])
        derivatives = [v for v in block.model().component_objects((pyo.Var, DerivativeVar)) if _is_derivative(v)]
        states = {id(derivative.get_state_var()) for derivative in derivatives}
        is_state = np.array([id(variable.parent_component()) in states for variable in variables])
        is_rate = np.array([_is_derivative(variable.parent_component()) for variable in variables])
        #: A discretisation leaves a control at one end of its set without any effect.
        self.may_be_idle = (first | last) & ~is_state
        self._evidence = _evidence(block, variables) + _STATE * (is_rate | (is_state & ~first))
        self._given = None if given is None else _marked(block, variables, given)

    def chosen(self, free: Array, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[Ids, Array]:
        """As many variables as there are `free` moves, which settle the others; and the ranks of all."""
        if self._given is None:
            named = [bool(names & set(inputs)) - bool(names & set(outputs)) for names in self._local_names]
            ranks = self._evidence + _NAMED * np.array(named)
        else:
            ranks = np.where(self._given, 1, self.may_be_idle - 1)
        rest = free.copy()
        chosen: list[int] = []
        for rank in np.unique(ranks)[::-1]:
            peers = np.flatnonzero(ranks == rank)
            while len(chosen) < free.shape[1] and (lengths := np.linalg.norm(rest[peers], axis=1)).max() > _RESPONDS:
                # Among aliases, the first in the model.
                chosen.append(best := int(peers[np.argmax(lengths > 0.5 * lengths.max())]))
                rest -= np.outer(rest @ rest[best], rest[best] / (rest[best] @ rest[best]))
        if self._given is not None and (missing := [self._names[i] for i in chosen if ranks[i] < 0]):
            raise ModelError(
                f"With decisions= held, the model still has {len(missing)} degree(s) of freedom: {listing(missing)} "
                "could move. Name all the variables that are decided, or fix the others."
            )
        return np.sort(chosen), ranks

    def require_unambiguous(self, chosen: Ids, ranks: Array, moves: Array, drifts: Array) -> None:
        """`moves` is the variables' response to the chosen ones, and `drifts` to the parameters with those held."""
        drifting = np.flatnonzero(np.abs(drifts).max(axis=1) > _RESPONDS)
        if self._given is not None:
            if tied := [self._names[i] for i in drifting if self._given[i]]:
                raise ModelError(
                    f"decisions= names more variables than can be set: with the others held, {listing(tied)} follows "
                    "from the equations and the parameters. Name only those that the operator sets."
                )
            return
        could_replace = (np.abs(moves[drifting]) > _RESPONDS) & (ranks[drifting, None] >= ranks[chosen])
        if could_replace.any():
            suspects = np.union1d(drifting[could_replace.any(axis=1)], chosen[could_replace.any(axis=0)])
            raise ModelError(
                f"The optimisation model has {len(chosen)} degree(s) of freedom, and does not show which of "
                f"{listing((self._names[i] for i in suspects), 8)} the operator sets and which then follow. The loss "
                "depends on that. Name the variables that are set, as in DecisionLoss(..., decisions=[m.T])."
            )


def _is_derivative(component: object) -> bool:
    return isinstance(component, DerivativeVar)


def _marked(block: Block, variables: Sequence[VarData], given: Declared) -> Array:
    entries = declare.entries(block, given, "decision")
    free = {id(variable) for variable in variables}
    for entry in entries:
        if not any(id(member) in free for _, member in entry.members):
            raise ModelError(
                f"The decision {entry.members[0][1].name} is not a free variable of the optimisation model. Unfix it, "
                "or leave it out of decisions=."
            )
    named = {id(member) for entry in entries for _, member in entry.members}
    return np.array([id(variable) in named for variable in variables])


def _is_free(side: object) -> bool:
    return isinstance(side, VarData) and not side.fixed


def _evidence(block: Block, variables: Sequence[VarData]) -> Array:
    """A decision has a range that the user gave it. What stands alone on one side of an equation is defined by it."""
    defined: set[int] = set()
    limited: dict[int, set[int]] = defaultdict(set)
    for constraint in block.component_data_objects(pyo.Constraint, active=True):
        if not constraint.equality:
            lower, body, upper = constraint.to_bounded_expression()
            if _is_free(body):
                limited[id(body)] |= {side for side, bound in enumerate((lower, upper)) if bound is not None}
        elif len(alone := [side for side in constraint.expr.args if _is_free(side)]) == 1:
            defined.add(id(alone[0]))
    evidence = []
    for variable in variables:
        # A library such as IDAES bounds its states too, and writes its equations either way round.
        is_users = type(variable.parent_block()).__module__.startswith("pyomo.")
        sides = limited[id(variable)] | _bounded_sides(variable, is_users)
        evidence.append(_RANGED * (len(sides) == 2) + _DEFINED * (is_users and id(variable) in defined))
    return np.array(evidence)


def _bounded_sides(variable: VarData, is_users: bool) -> set[int]:
    declared = (None, None) if is_users else declared_bounds(variable)
    if declared is None:
        return set()
    theirs = [None if bound is None else pyo.value(bound) for bound in declared]
    changed = [
        own is not None and own not in usual for own, *usual in zip(variable.bounds, theirs, variable.domain.bounds())
    ]
    # One end of a range may happen to be the library's, or the domain's.
    return {side for side, own in enumerate(variable.bounds) if own is not None and (is_users or any(changed))}
