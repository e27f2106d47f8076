"""How messages name members: many at once, and one that stands for all times."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pyomo.common.numeric_types import RegisterNumericType
from pyomo.dae import ContinuousSet

from ..hints import Component, Member
from .paths import Path, label, open_at


class AnyTime(float):
    """A time that the user's model does not have. It indexes like its number, but prints as `t`.

    Pyomo makes a member's name from its index. So a member at such a time is called `volume[t]` in every message,
    whether ours, Pyomo's or that of a user's rule.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        return "t"


# Pyomo would otherwise register it at first sight, with a warning.
RegisterNumericType(AnyTime)


def name_at_any_time(path: Path) -> str:
    """Return a name such as `tank[t].c[A]`."""
    return label(path, AnyTime())


def slice_over_time(path: Path) -> str:
    """Return the Python code for the members at all times, such as `tank[:].c['A']`."""
    steps = []
    for name, index in path:
        parts = ", ".join(":" if part is ... else repr(part) for part in index)
        steps.append(f"{name}[{parts}]" if index else name)
    return ".".join(steps)


def name_of_members(members: Sequence[Member]) -> str:
    """Return one name for the members of an input: a slice if they differ only in their time or place."""
    first = members[0]
    if len(members) == 1:
        return str(first.name)
    sets = list(first.model().component_objects(ContinuousSet))
    points = [open_at(member, sets)[1] for member in members]
    varying = [along for along, coordinates in zip(sets, zip(*points)) if len(set(coordinates)) > 1]
    paths = {open_at(member, varying)[0] for member in members}
    if len(paths) == 1:
        return slice_over_time(paths.pop())
    return f"{first.name} and {len(members) - 1} more"


def full_names(members: Iterable[Component]) -> list[str]:
    """Return each member's `name`. That of each block is built only once, whereas Pyomo builds it for every member."""
    block_names: dict[int, str] = {}

    def name_of(member: Component) -> str:
        block = member.parent_block()
        if block is None or block.parent_block() is None:
            return str(member.name)
        if id(block) not in block_names:
            block_names[id(block)] = name_of(block)
        return f"{block_names[id(block)]}.{member.getname(fully_qualified=True, relative_to=block)}"

    return [name_of(member) for member in members]
