"""The measured values of a fit in one list, with all that a pattern may depend on, and samples of a long list."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Array, Ids, Mask
from ...errors import OEDError
from ...models.effects import RUN, Effect
from ...models.inputs import Inputs
from ...models.logs import has_logs
from ...models.rigs.declaration import qualified
from ...models.rigs.stacked import slices_of
from ...tables.columns import SENSOR
from ...work import WorkBudget, spend
from ..generalised_misfit import MixedTrial
from ..inference import Inference
from ..measurements import Measurements
from ..rig_parts import parts_of

#: What the time is called where it is no input, as for `sample_times`.
TIME = "time"
#: Trends and shifts are sought in at most so many inputs, since each further test weakens the others.
_MOST_INPUTS = 8
#: The step of a difference in an input, as a share of its range. It may be coarse: any regressor makes a test.
_STEP = 1e-3
#: The work that those differences may take, which is about two seconds' worth.
_WORK_OF_SLOPES = 2e6


class Channel(NamedTuple):
    """One quantity, at all its times, as one sensor reads it."""

    output: str
    #: None if the data have only one sensor.
    sensor: str | None


@dataclass(frozen=True, eq=False)
class Cells:
    """Each array has an entry for each cell, also those in the dicts."""

    channels: list[Channel]
    #: The name of the time, or None if the cells have none.
    time: str | None
    #: The row of the data.
    rows: Ids
    #: The position of the output.
    columns: Ids
    channel_ids: Ids
    #: NaN for a cell without a time.
    times: Array
    #: The number of runs of which the cell is the mean.
    counts: Array
    predicted: Array
    #: The standard deviation of the noise used.
    deviations: Array
    #: For `RUN`, and for each other column that groups the rows, the number of the cell's level.
    level_ids: dict[str, Ids]
    #: The values of the inputs that vary, apart from the time.
    settings: dict[str, Array]
    parameter_slopes: dict[str, Array]
    effect_slopes: dict[Effect, Array]
    input_slopes: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def run_count(self) -> int:
        return len(np.unique(self.level_ids[RUN]))

    @property
    def row_count(self) -> int:
        return len(np.unique(self.rows))

    def without(self, cells: Mask) -> Cells:
        """Return the other cells."""
        changes: dict[str, Any] = {}
        for name in (entry.name for entry in fields(self)):
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                changes[name] = value[~cells]
            elif isinstance(value, dict):
                changes[name] = {key: array[~cells] for key, array in value.items()}
        return replace(self, **changes)

    def beyond_runs(self, most: int) -> Mask:
        """Return the cells to leave out so that `most` runs remain, spread evenly over the table."""
        runs = np.unique(self.level_ids[RUN])
        kept = runs[np.linspace(0, len(runs) - 1, min(most, len(runs))).round().astype(int)]
        return ~np.isin(self.level_ids[RUN], kept)

    def beyond_count(self, most: int) -> Mask:
        """Return the cells to leave out so that about `most` remain. Only the channels with many readings lose any."""
        is_left_out = np.zeros(len(self), bool)
        if len(self) > most:
            counts = np.bincount(self.channel_ids)
            allowance = max(most // int(np.count_nonzero(counts)), 1)
            for channel in np.flatnonzero(counts > allowance):
                members = np.flatnonzero(self.channel_ids == channel)
                # A constant stride could meet the same sample time in every run, which the golden ratio cannot.
                phases = np.arange(len(members)) * (math.sqrt(5) - 1) / 2 % 1
                is_left_out[members] = phases >= allowance / len(members)
        return is_left_out


def cells_of(inference: Inference) -> Cells:
    """Return the cells of a fit, in the order of its `linear_model`."""
    if (parts := parts_of(inference)) is not None:
        return _stacked(inference, {rig: cells_of(part) for rig, part in parts.items()})
    data = inference.data
    grouping = data.grouping
    noise = inference.model.weighting(data.names)
    rows, columns = np.nonzero(data.measured)

    sensor_names, sensor_ids = sensors_of(inference)
    pairs, channel_ids = np.unique(noise.channels[columns] * len(sensor_names) + sensor_ids[rows], return_inverse=True)
    channels = [
        Channel(noise.channel_names[quantity], sensor_names[sensor])
        for quantity, sensor in zip(*np.divmod(pairs, len(sensor_names)))
    ]

    times = noise.moments[columns]
    time = TIME if np.isfinite(times).any() else None
    if time is None and grouping.times is not None:
        time = grouping.time
        times = grouping.times[rows]

    experiment_ids = data.experiment_ids[rows]
    varied = [name for name in _numeric_inputs(data) if name != time and data.experiments[name].nunique() > 1]
    level_ids = {**_unused_levels(data, grouping.run_ids), **grouping.level_ids}
    trial = inference.local.trial
    return Cells(
        channels=channels,
        time=time,
        rows=rows,
        columns=columns,
        channel_ids=channel_ids,
        times=times,
        counts=data.counts[rows],
        predicted=trial.outputs[data.measured],
        deviations=inference.data_deviations[data.measured],
        level_ids={column: ids[rows] for column, ids in level_ids.items()},
        settings={name: data.experiments[name].to_numpy(float)[experiment_ids] for name in varied[:_MOST_INPUTS]},
        parameter_slopes=dict(zip(inference.model.parameters.names, trial.sensitivities[data.measured].T)),
        effect_slopes=_effect_slopes(inference),
    )


def _effect_slopes(inference: Inference) -> dict[Effect, Array]:
    trial = inference.local.trial
    if not isinstance(trial, MixedTrial):
        return {}
    return dict(zip(inference.errors.levels.effects, trial.effect_sensitivities[inference.data.measured].T))


def _stacked(inference: Inference, parts: dict[str, Cells]) -> Cells:
    """Return the cells of a joint fit. Each pattern is confined to one rig, even the shift of a shared parameter."""
    rows, columns = np.nonzero(inference.data.measured)
    places = slices_of({rig: len(cells) for rig, cells in parts.items()})
    channels = slices_of({rig: len(cells.channels) for rig, cells in parts.items()})

    def by_rig(attribute: str, elsewhere: float) -> dict[str, Array]:
        arrays = {}
        for rig, cells in parts.items():
            for name, values in getattr(cells, attribute).items():
                arrays[qualified(rig, name)] = np.full(len(rows), elsewhere)
                arrays[qualified(rig, name)][places[rig]] = values
        return arrays

    level_ids = {column: np.zeros(len(rows), int) for cells in parts.values() for column in cells.level_ids}
    for column, ids in level_ids.items():
        for rig, cells in parts.items():
            # A rig that lacks the column is all one level, in which nothing can shift.
            ids[places[rig]] = ids[: places[rig].start].max(initial=-1) + 1 + cells.level_ids.get(column, 0)
    return Cells(
        channels=[Channel(qualified(rig, name), sensor) for rig in parts for name, sensor in parts[rig].channels],
        time=TIME if any(cells.time is not None for cells in parts.values()) else None,
        rows=rows,
        columns=columns,
        channel_ids=np.concatenate([cells.channel_ids + channels[rig].start for rig, cells in parts.items()]),
        times=np.concatenate([cells.times for cells in parts.values()]),
        counts=inference.data.counts[rows],
        predicted=inference.local.trial.outputs[rows, columns],
        deviations=inference.data_deviations[rows, columns],
        level_ids=level_ids,
        settings=by_rig("settings", np.nan),
        parameter_slopes=by_rig("parameter_slopes", 0.0),
        effect_slopes=_effect_slopes(inference),
    )


def sensors_of(inference: Inference) -> tuple[list[str | None], Ids]:
    """Return the names of the sensors and each row's number among them, also where they share the model's noise."""
    data = inference.data
    names = np.full(len(data.rows), "", object)
    if data.readings is not None and len(data.readings.sensors) > 1:
        names = np.array([name for name, _ in data.readings.sensors], object)[data.readings.sensor_ids[data.rows]]
    elif SENSOR in data.frame and SENSOR not in (*inference.model.inputs.names, *data.names):
        names = data.frame[SENSOR].iloc[data.rows].astype(str).fillna("").to_numpy(object)
    ids, distinct = pd.factorize(names)
    return ([None] if len(distinct) == 1 else list(distinct)), ids


def _numeric_inputs(data: Measurements) -> list[str]:
    return [str(name) for name, column in data.experiments.items() if column.dtype.kind in "iuf"]


def _unused_levels(data: Measurements, run_ids: Ids) -> dict[str, Ids]:
    """Return the levels of each unused column whose values recur, and that groups the rows in a new way."""
    levels: dict[str, Ids] = {}
    for column in data.frame.columns:
        if str(column) not in data.unused or column == SENSOR:
            continue
        ids, labels = pd.factorize(data.frame[column].iloc[data.rows])
        is_new = not any(np.array_equal(ids, pd.factorize(other)[0]) for other in [run_ids, *levels.values()])
        if is_new and ids.min() >= 0 and 2 <= len(labels) <= len(ids) / 2:
            levels[str(column)] = ids
    return levels


def with_input_slopes(cells: Cells, inference: Inference) -> Cells:
    """Add the slopes in those inputs that may take any value, as far as a budget of work allows."""
    data = inference.data
    inputs = inference.model.inputs
    used, positions = np.unique(data.experiment_ids[cells.rows], return_inverse=True)
    table = data.experiments.iloc[used]
    names = [name for name in _numeric_inputs(data) if _is_continuous(inputs, name, has_logs(table))]
    names.sort(key=lambda name: name not in cells.settings)

    slopes = {}
    with WorkBudget(_WORK_OF_SLOPES), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # Nobody has asked for these runs.
        outputs = _outputs_or_nan(inference, table) if names else None
        for name in names[:_MOST_INPUTS]:
            values = table[name].to_numpy(float)
            length = _STEP * (np.ptp(values) or _STEP**0.5 * abs(values[0]) or 1.0)
            steps = np.where(values < (values.min() + values.max()) / 2, length, -length)
            moved = _outputs_or_nan(inference, table.assign(**{name: values + steps}))
            differences = (moved - outputs) / steps[:, None]
            slopes[name] = np.where(np.isfinite(differences), differences, 0.0)[positions, cells.columns]
    return replace(cells, input_slopes=slopes)


def _is_continuous(inputs: Inputs, name: str, is_logged: bool) -> bool:
    """Say whether an input may be moved by itself, and by any amount."""
    if name in inputs.axes:
        return not inputs.axes[name].discretised and not is_logged
    is_of_profile = any(name in course.inputs for course in inputs.courses.values())
    return not is_of_profile and not any(domain.discrete for domain in inputs.domains.get(name, []))


def _outputs_or_nan(inference: Inference, table: pd.DataFrame) -> Array:
    """Return the outputs at the estimates. A function may refuse a value, as where it looks the input up in a dict."""
    spend(len(table))
    try:
        outputs = inference.fitted_model.predict(table, inference.theta).outputs
    except OEDError:
        outputs = np.array(np.nan)
    return np.broadcast_to(outputs, (len(table), len(inference.data.names)))
