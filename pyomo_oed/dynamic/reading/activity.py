"""Deactivating between the set's points what the user has deactivated at them."""

from __future__ import annotations

import pyomo.environ as pyo

from ...components.paths import Path, locate
from ...hints import Block, Member
from .tracing import Tracer
from .trajectory import by_time


def carry_over_deactivations(tracer: Tracer) -> set[Path]:
    """A rule builds active members. Constraints and blocks that are off at all later points are off in between too.

    Returns their paths. Any other pattern is left for the witnesses to judge.
    """
    at = by_time(_members(tracer.block), tracer.time)
    built = [member for moment in tracer.probes for member in at[moment].items()]
    switched_off = {path for path in dict(built) if _is_switched_off(tracer, path)}
    for path, member in built:
        if path in switched_off:
            member.deactivate()
    return switched_off


def _members(block: Block) -> list[Member]:
    return list(block.component_data_objects((pyo.Constraint, pyo.Block)))


def _is_switched_off(tracer: Tracer, path: Path) -> bool:
    own = {point: member for point in tracer.points if (member := locate(tracer.original, path, point)) is not None}
    later = [member for point, member in own.items() if point != tracer.points[0]]
    if not later or any(member.active for member in later):
        return False
    tracer.rebuild()  # The rule itself may have deactivated them.
    rebuilt = [locate(tracer.clone, path, point) for point, member in own.items() if not member.active]
    return any(member is not None and member.active for member in rebuilt)
