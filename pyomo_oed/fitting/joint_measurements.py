"""The data of several rigs, stacked into those of one least-squares problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Ids
from ..models.logs import present_values
from ..models.readings import Readings
from ..models.rigs.declaration import qualified
from ..models.rigs.stacked import StackedRigs, slices_of
from ..models.rigs.stacked_errors import stack_cells, stack_groupings, stack_links, stack_noise
from ..models.rigs.tables import joined_by_rig
from ..models.sampling import Sensor
from ..tables.columns import ALL_OUTPUTS
from .measurements import Measurements


@dataclass(frozen=True)
class JointMeasurements(Measurements):
    """The `Measurements` of `StackedRigs`. The rows that count come rig after rig.

    The `frame` has the user's order and each rig's own names. What says how a table was read is left to the `parts`.
    """

    #: The data of each rig that has any, as its own model has read them.
    parts: dict[str, Measurements] = field(default_factory=dict)
    #: The positions in `frame` of the rows of each part's frame.
    positions: dict[str, Ids] = field(default_factory=dict)

    @property
    def row_slices(self) -> dict[str, slice]:
        """Each rig's place among the rows that count."""
        return slices_of({rig: len(part.rows) for rig, part in self.parts.items()})

    def where(self, row: int) -> str:
        rig, rows = next((rig, rows) for rig, rows in self.row_slices.items() if row < rows.stop)
        return f"{self.parts[rig].where(row - rows.start)} (rig {rig})"


class Layout(NamedTuple):
    """The user's rows of all rigs."""

    #: One table with a column `rig`. It includes the rows of any rig that has no measurement yet.
    frame: pd.DataFrame
    #: The positions there of the rows of each rig that has data.
    positions: dict[str, Ids]

    @staticmethod
    def of(frames: Mapping[str, pd.DataFrame]) -> Layout:
        """Return the layout in which rig follows rig."""
        lengths = {rig: len(frame) for rig, frame in frames.items()}
        positions = {rig: np.r_[rows] for rig, rows in slices_of(lengths).items()}
        return Layout(joined_by_rig(frames, positions, pd.RangeIndex(sum(lengths.values()))), positions)


def stack_measurements(
    model: StackedRigs, parts: Mapping[str, Measurements], layout: Layout | None = None
) -> JointMeasurements:
    """Return the data of all rigs."""
    frame, positions = layout or Layout.of({rig: present_values(part.frame) for rig, part in parts.items()})
    rows = slices_of({rig: len(part.rows) for rig, part in parts.items()})
    experiments = slices_of({rig: len(part.experiments) for rig, part in parts.items()})
    noise = stack_noise(model, rows, {rig: part.noise(model.rigs[rig]) for rig, part in parts.items()})
    return JointMeasurements(
        frame=frame,
        rows=np.concatenate([positions[rig][part.rows] for rig, part in parts.items()]),
        names=list(model.outputs),
        values=stack_cells(model, rows, {rig: part.values for rig, part in parts.items()}, np.nan),
        counts=np.concatenate([part.counts for part in parts.values()]),
        experiments=model.table({rig: part.experiments for rig, part in parts.items()}),
        experiment_ids=np.concatenate([part.experiment_ids + experiments[rig].start for rig, part in parts.items()]),
        unused=[],
        grouping=stack_groupings({rig: part.grouping for rig, part in parts.items()}),
        readings=_stack_readings(parts, positions, len(frame)),
        row_noise=noise if noise.differs_by_row else None,
        input_sd_columns={
            qualified(rig, name): column
            for rig, part in parts.items()
            for name, column in part.input_sd_columns.items()
        },
        links=stack_links(model, rows, {rig: part.links for rig, part in parts.items()}),
        parts=dict(parts),
        positions=dict(positions),
    )


def _stack_readings(parts: Mapping[str, Measurements], positions: Mapping[str, Ids], row_count: int) -> Readings:
    """Return the sensors of all rigs, numbered as by `stack_groupings`. A row that does not count has the first."""
    sensors: list[tuple[str, Sensor | None]] = []
    sensor_ids = np.zeros(row_count, int)
    for rig, part in parts.items():
        own_sensors = [(ALL_OUTPUTS, None)] if part.readings is None else part.readings.sensors
        sensor_ids[positions[rig][part.rows]] = part.grouping.sensor_ids + len(sensors)
        sensors += own_sensors[: part.grouping.sensor_ids.max() + 1]
    return Readings(sensors, sensor_ids)
