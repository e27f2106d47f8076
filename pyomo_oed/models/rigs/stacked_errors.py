"""The errors of the tables of several rigs, as those of their stacked table. No two rigs share any error."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from ...arrays import Array, Ids
from ..covariance import SensorLinks
from ..effects import RUN
from ..grouping import Grouping
from ..noise import Weighting
from ..table_errors import EffectLevels, TableErrors
from .stacked import StackedRigs, noise_side_by_side, qualified_effect, slices_of


def stack_errors(model: StackedRigs, parts: Mapping[str, TableErrors]) -> TableErrors:
    """Return the errors of all rows, rig after rig."""
    rows = slices_of({rig: len(part.measured) for rig, part in parts.items()})
    grouping = stack_groupings({rig: part.grouping for rig, part in parts.items()})
    has_inflation = any(part.inflation is not None for part in parts.values())
    inflations = {rig: 0.0 if part.inflation is None else part.inflation for rig, part in parts.items()}
    return TableErrors(
        stack_noise(model, rows, {rig: part.noise for rig, part in parts.items()}),
        stack_cells(model, rows, {rig: part.measured for rig, part in parts.items()}, 0.0) > 0,
        grouping,
        _stack_levels(model, rows, {rig: part.levels for rig, part in parts.items()}, grouping),
        stack_cells(model, rows, inflations, 0.0) if has_inflation else None,
        stack_links(model, rows, {rig: part.links for rig, part in parts.items()}),
    )


def stack_cells(
    model: StackedRigs, rows: Mapping[str, slice], parts: Mapping[str, Array | float], fill: float
) -> Array:
    """Return each rig's (rows, outputs) as a block of one array, which has `fill` elsewhere."""
    cells = np.full((max(own.stop for own in rows.values()), len(model.outputs)), fill)
    for rig, part in parts.items():
        cells[rows[rig], model.columns[rig]] = part
    return cells


def stack_noise(model: StackedRigs, rows: Mapping[str, slice], parts: Mapping[str, Weighting]) -> Weighting:
    """Return the noise of all rows. It differs by row only if that of some rig does."""
    if not any(part.differs_by_row for part in parts.values()):
        return noise_side_by_side(parts)
    return model.weighting(list(model.outputs)).by_block([(rows[rig], model.columns[rig], parts[rig]) for rig in parts])


def stack_links(
    model: StackedRigs, rows: Mapping[str, slice], parts: Mapping[str, SensorLinks | None]
) -> SensorLinks | None:
    """Return the covariances between the rows of different sensors, or None if no rig has any."""
    linked = {rig: links for rig, links in parts.items() if links is not None}
    if not linked:
        return None
    return SensorLinks(
        np.concatenate([links.rows + rows[rig].start for rig, links in linked.items()]),
        np.concatenate([links.outputs + model.columns[rig].start for rig, links in linked.items()]),
        np.concatenate([links.covariances for links in linked.values()]),
    )


def stack_groupings(parts: Mapping[str, Grouping]) -> Grouping:
    """Return the grouping of all rows, in which each rig's runs and days are its own, whatever their numbers.

    A rig that lacks one of the columns has a level there for each run, which ties none of its runs together.
    """
    level_ids: dict[str, Ids] = {}
    labels: dict[str, list[Hashable]] = {}
    for column in dict.fromkeys(column for part in parts.values() for column in part.level_ids):
        labels[column] = []
        ids = []
        for rig, part in parts.items():
            own_column = column if column in part.level_ids else RUN
            ids.append(part.level_ids[own_column] + len(labels[column]))
            labels[column] += [f"{label} (rig {rig})" for label in part.labels[own_column]]
        level_ids[column] = np.concatenate(ids)
    groupings = parts.values()
    sensors = slices_of({rig: int(part.sensor_ids.max()) + 1 for rig, part in parts.items()})
    times = [np.full(len(part.counts), np.nan) if part.times is None else part.times for part in groupings]
    return Grouping(
        level_ids,
        labels,
        sensor_ids=np.concatenate([part.sensor_ids + sensors[rig].start for rig, part in parts.items()]),
        times=np.concatenate(times) if any(part.times is not None for part in groupings) else None,
        counts=np.concatenate([part.counts for part in groupings]),
        names_runs=all(part.names_runs for part in groupings),
    )


def effect_positions(model: StackedRigs, parts: Mapping[str, EffectLevels]) -> dict[str, Ids]:
    """Return the positions of each rig's effects among all. As for one model, those that it declares come first."""
    declared = {rig: len(effects) for rig, effects in model.effects_by_rig().items()}
    of_declared = slices_of(declared)
    of_others = slices_of({rig: len(levels.effects) - declared[rig] for rig, levels in parts.items()})
    count = sum(declared.values())
    return {rig: np.append(np.r_[of_declared[rig]], count + np.r_[of_others[rig]]).astype(int) for rig in parts}


def _stack_levels(
    model: StackedRigs, rows: Mapping[str, slice], parts: Mapping[str, EffectLevels], grouping: Grouping
) -> EffectLevels:
    """Return the deviations of all rows. An effect has the size zero in the rows of other rigs."""
    positions = effect_positions(model, parts)
    effects = {
        int(position): qualified_effect(rig, effect)
        for rig, levels in parts.items()
        for position, effect in zip(positions[rig], levels.effects)
    }
    stacked = EffectLevels.of([effects[position] for position in sorted(effects)], grouping)
    sizes = np.zeros(len(stacked.sizes))
    for rig, levels in parts.items():
        sizes[stacked.ids[rows[rig]][:, positions[rig]]] = levels.sizes[levels.ids]
    return replace(stacked, sizes=sizes)
