"""Finding the members of a kind in a model, and putting Constraints in their place."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunct

from ..components.paths import time_position, timeless
from ..components.roles import Roles
from ..errors import ModelError
from ..hints import Block, Component, Member, Node, Rule

#: The kinds of block whose constraints count.
CONTAINERS = (pyo.Block, Disjunct)


def components_of_class(
    block: Block, kind: type[Component] | tuple[type[Component], ...], active: bool | None = True
) -> list[Component]:
    """Return the components of a Python class. Their ctype is no guide, since a transformation may have changed it."""
    components = block.component_objects(active=active, descend_into=CONTAINERS)
    return [component for component in components if isinstance(component, kind) and not component.is_reference()]


def active_members(component: Component) -> dict[Hashable, Member]:
    """Return the active members of a component, by index."""
    return {index: member for index, member in component.items() if member.active}


def parent_components(members: Iterable[Member]) -> list[Component]:
    """Return the components that the members belong to, each once."""
    components = (member.parent_component() for member in members)
    return list({id(component): component for component in components}.values())


def direct_members(block: Block, kind: type, active: bool | None = True) -> list[Member]:
    """Return the members of a ctype that are on the block itself, and not on a block within it."""
    return list(block.component_data_objects(kind, active=active, descend_into=False))


def active_constraints(block: Block) -> Iterator[ConstraintData]:
    """Yield the active constraints of the block, with those of its active Disjuncts."""
    return block.component_data_objects(pyo.Constraint, active=True, descend_into=CONTAINERS)


def variables_in(block: Block) -> list[VarData]:
    """Return the variables that are declared within a block, active or not."""
    return [
        variable
        for component in block.component_objects(pyo.Var, descend_into=CONTAINERS)
        if not component.is_reference()
        for variable in component.values()
    ]


def is_within(member: Member, block_ids: Collection[int]) -> bool:
    """Return whether one of the blocks with these ids holds the member, at any depth."""
    parent = member.parent_block()
    while parent is not None and id(parent) not in block_ids:
        parent = parent.parent_block()
    return parent is not None


def uses_elsewhere(roles: Roles, blocks: Iterable[BlockData]) -> dict[int, str]:
    """Return the variables of these blocks that are needed outside them.

    The result maps the id of each to the name of something that uses it.
    """
    blocks = list(blocks)
    block_ids = {id(block) for block in blocks}
    inner = {id(variable) for block in blocks for variable in variables_in(block)}
    if not inner:
        return {}
    users = [(c.name, c.expr) for c in active_constraints(roles.block) if not is_within(c, block_ids)]
    users += [(f"the output {output.names[0]}", output.member) for output in roles.outputs]
    users += [("the declaration", member) for members in roles.constants for member in members]
    users += [("a random effect", member) for member in roles.deviating_members()]
    return {
        id(variable): name
        for name, expression in users
        for variable in identify_variables(expression)
        if id(variable) in inner
    }


def is_along(component: Component, time: ContinuousSet | None) -> bool:
    """Return whether the component is indexed by `time`, and so gains members at new times.

    It is refused if a block that holds it is indexed by `time`.
    """
    if time is None:
        return False
    _, time_of_block = timeless(component.parent_block(), time)
    if time_of_block is not None:
        raise ModelError(
            f"{component.name} lies in a block that is indexed by {time.name}, which cannot be followed between its "
            "points. Discretise the model."
        )
    return time_position(component, time) is not None


def needs_discretisation(component: Component, time: ContinuousSet, cause: str) -> ModelError:
    """Return the error for a component that cannot be integrated. `cause` completes a sentence about it."""
    return ModelError(
        f"{component.name} {cause}. So it cannot be integrated along {time.name}. Discretise the model first, and add "
        f"{component.local_name} after that."
    )


def add_constraint(like: Component, suffix: str, relations: Mapping[Hashable, Node], rule: Rule | None = None) -> None:
    """Add a Constraint beside a component, with its index and its name followed by `suffix`.

    The members are `relations`. The rule builds those at new times, and is tested against the others like any rule.
    """
    parent = like.parent_block()
    index = [like.index_set()] if like.is_indexed() else []
    constraint = pyo.Constraint(*index) if rule is None else pyo.Constraint(*index, rule=rule)
    parent.add_component(unique_component_name(parent, like.local_name + suffix), constraint)
    for key in [key for key in constraint if key not in relations]:
        constraint[key].deactivate()
    for key, relation in relations.items():
        constraint[key] = relation
