"""The notes of a joint fit's summary on its rigs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping

from ..errors import listing
from ..models.effects import RUN, Target
from .inference import Inference
from .rig_parts import parts_of, rigs_without_data
from .words import joined


def for_each_rig(notes_on: Callable[[Inference], list[str]], inference: Inference) -> list[str]:
    """Return the notes on a fit. Those on a joint fit are the notes on each rig's part, with its name."""
    parts = parts_of(inference)
    if parts is None:
        return notes_on(inference)
    return [f"Rig {rig}: {note}" for rig, part in parts.items() for note in notes_on(part)]


def notes_on_rigs(inference: Inference) -> list[str]:
    """Return how many measurements each rig has given, and what the fit takes as independent though it may not be."""
    parts = parts_of(inference)
    if parts is None:
        return []
    note = f"Measurements by rig: {listing([f'{rig} {part.data.count:,}' for rig, part in parts.items()], 30)}."
    if absent := rigs_without_data(inference):
        note += f" There are none of {joined(absent, 'or')}, so nothing here tests that model."
    return [note, *_notes_on_like_effects(parts)]


def _notes_on_like_effects(parts: Mapping[str, Inference]) -> list[str]:
    """Return a note for each shared parameter that varies by day, lot or the like in several rigs."""
    rigs = defaultdict(set)
    for rig, part in parts.items():
        for effect in part.errors.levels.effects:
            if effect.target is Target.PARAMETER and effect.per != RUN:
                rigs[effect.name, effect.per].add(rig)
    return [
        f"{name} deviates independently in {joined(sorted(names), 'and')}, even for the same {per!r}. If one deviation "
        "acts on all those rigs, these limits are too narrow."
        for (name, per), names in rigs.items()
        if len(names) > 1
    ]
