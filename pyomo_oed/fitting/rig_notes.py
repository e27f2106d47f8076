"""The notes of a joint fit's summary on its rigs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from ..arrays import Array
from ..errors import listing
from ..models.effects import RUN, Target
from .inference import Inference
from .joint_measurements import JointMeasurements
from .rig_parts import parts_of, rigs_without_data
from .words import joined

#: Data leave a direction open if they give it less than this share of its precision. The rest may be rounding.
_NEGLIGIBLE_PRECISION = 1e-6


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
    if untested := untested_rigs(inference):
        note += (
            f" The runs of {joined(untested, 'and')} have so few different settings that a wrong model of that rig "
            "would meet them too."
        )
    return [note, *_notes_on_like_effects(parts)]


def untested_rigs(inference: Inference) -> list[str]:
    """Return the rigs whose different readings are all met by parameters that the other rigs leave open."""
    data = inference.data
    if not isinstance(data, JointMeasurements) or len(data.parts) < 2:
        return []
    rows, columns = np.nonzero(data.measured)
    local = inference.local
    deviations = inference.data_deviations[rows, columns]
    slopes = local.trial.sensitivities[rows, columns] @ local.basis.forward
    slopes *= (inference.noise_scale or 1.0) / np.where(deviations > 0, deviations, 1.0)[:, None]
    reading_ids = data.experiment_ids[rows] * len(data.names) + columns
    untested = []
    for rig, own_rows in data.row_slices.items():
        is_own = (own_rows.start <= rows) & (rows < own_rows.stop)
        if len(np.unique(reading_ids[is_own])) <= _rank(slopes) - _rank(slopes[~is_own]):
            untested.append(rig)
    return untested


def _rank(slopes: Array) -> int:
    return int(np.count_nonzero(np.linalg.svd(slopes, compute_uv=False) > _NEGLIGIBLE_PRECISION)) if slopes.size else 0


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
