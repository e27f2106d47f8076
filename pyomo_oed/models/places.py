"""Discretised sets, besides the time, whose points are inputs: where in a unit the outputs are measured."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import TypeAlias

from pyomo.core.base.component_namer import index_repr
from pyomo.dae import ContinuousSet

from ..components.paths import Path, index_at, label, open_at
from ..components.roles import Output
from ..errors import ModelError
from ..hints import Index, Member
from .declare import Entry, outputs


def outputs_by_place(
    found: Sequence[Entry],
    time: ContinuousSet | None,
    places: Sequence[ContinuousSet],
    sample_times: Sequence[float] | None,
) -> list[list[Output]]:
    """The same outputs for each combination of the places' points, the last place varying fastest."""
    if not places:
        return [outputs(found, time, sample_times)]
    families = [family for entry in found for family in _families(entry, time, places)]
    for number, place in enumerate(places):
        if all(where[number] is None for _, _, by_place in families for where in by_place):
            raise ModelError(
                f"No output is indexed by {place.name}, so the place of measurement has no effect. Pass the "
                "indexed Var."
            )
    result = []
    for point in itertools.product(*places):
        entries = [
            Entry(key, _members_at(key, by_place, point), entry.indexed, entry.key) for key, entry, by_place in families
        ]
        result.append(outputs(entries, time, sample_times))
    return result


_ByPlace: TypeAlias = dict[Index, list[tuple[Index, Member]]]


def _families(
    entry: Entry, time: ContinuousSet | None, places: Sequence[ContinuousSet]
) -> list[tuple[str | None, Entry, _ByPlace]]:
    """Each output of the entry with its name, and its members over time for each place."""
    anywhere = (None,) * len(places)
    if not entry.indexed:
        return [(entry.key, entry, {anywhere: entry.members})]
    families: dict[Path, _ByPlace] = {}
    indices: dict[Path, list[tuple[Hashable, ...]]] = {}
    for index, member in entry.members:
        path, (moment, *where) = open_at(member, [time, *places])
        families.setdefault(path, {}).setdefault(tuple(where), []).append(((moment,), member))
        indices.setdefault(path, []).append(index)
    found: list[tuple[str | None, Entry, _ByPlace]] = []
    for path, by_place in families.items():
        own = tuple(parts[0] for parts in zip(*indices[path]) if len(set(parts)) == 1)
        key = label(path) if entry.key is None else entry.key + (index_repr(index_at(own, None)) if own else "")
        # A set that the entry holds one point of, as in m.c[:, 0.5], is not chosen.
        varied = [len(set(parts)) > 1 for parts in zip(*by_place)]
        opened = {
            tuple(p if v else None for p, v in zip(where, varied)): members for where, members in by_place.items()
        }
        found.append((key, entry, opened))
    return found


def _members_at(key: str | None, by_place: _ByPlace, point: tuple[float, ...]) -> list[tuple[Index, Member]]:
    pattern = next(iter(by_place))
    where = tuple(None if own is None else part for own, part in zip(pattern, point))
    if where not in by_place:
        raise ModelError(f"The output {key} does not exist at the place {point}. Define it at every point.")
    return by_place[where]
