"""Channels: the outputs of a Pyomo model that are one quantity, read at several fixed times."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from pyomo.dae import ContinuousSet

from ..components.paths import Path, is_discretised, label, timeless
from ..components.roles import Output
from ..hints import Block
from ..tables.families import by_stem

#: Among several discretised sets, the one with such a name is the time.
_NAMES_OF_TIME = ("t", "time")


class Channels(NamedTuple):
    """The channel of each output."""

    #: An output that is read only once is a channel by itself, under its own name.
    names: list[str]
    #: The fixed time at which each output is read, if it has one.
    moments: list[float | None]
    #: The names of the sets along which the outputs vary, if it cannot be told which of them is the time.
    undecided: list[str]
    #: The set to which the moments belong.
    time: ContinuousSet | None = None


def channels_of(block: Block, outputs: Sequence[Output], time: ContinuousSet | None) -> Channels:
    """Return the channels. `time` is the set along which outputs are read, if the declaration says which that is."""
    candidates = [time] if time is not None else _possible_times(block, outputs)
    time = candidates[0] if len(candidates) == 1 else None
    names = [output.names[0] if output.moment is None else output.names[1] for output in outputs]
    moments = [output.moment for output in outputs]
    if time is None:
        return Channels(names, moments, [along.name for along in candidates])

    # Members that are listed one by one form a channel if their names and their paths differ only in the time.
    stem_of = {name: stem for stem, members in by_stem(names).items() for name in members}
    groups: dict[tuple[str, Path], list[int]] = {}
    for position, output in enumerate(outputs):
        if output.path is None:
            path, moments[position] = timeless(output.member, time)
            if moments[position] is not None:
                is_pyomos_name = output.names[0] == getattr(output.member, "name", None)
                groups.setdefault((label(path) if is_pyomos_name else stem_of[names[position]], path), []).append(
                    position
                )
    uses = Counter([*names, *(stem for stem, _ in groups)])
    for (stem, path), positions in groups.items():
        if len(positions) > 1:
            for position in positions:
                names[position] = stem if uses[stem] == 1 else f"{stem} ({label(path)})"
    return Channels(names, moments, [], time)


def _possible_times(block: Block, outputs: Sequence[Output]) -> list[ContinuousSet]:
    """Return the sets that may be the time: of those along which the outputs vary, the likeliest."""
    sets = [
        along
        for along in block.model().component_objects(ContinuousSet)
        if len({timeless(output.member, along)[1] for output in outputs} - {None}) > 1
    ]
    integrated = [along for along in sets if not is_discretised(along)]
    named = [along for along in sets if along.local_name.strip("_").lower() in _NAMES_OF_TIME]
    return integrated or named or sets
