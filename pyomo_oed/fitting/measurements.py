"""The user's data, checked against a model."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, Ids, Mask
from ..errors import InputError, ModelError, listing
from ..hints import TableLike
from ..models.correlated_sensors import links_in_table, warn_of_unnamed_samples
from ..models.covariance import SensorLinks
from ..models.effects import RUN
from ..models.evaluator import Auditable, Described, effects_of
from ..models.grouping import Grouping, heading_of_levels, read_grouping, setting_ids_of
from ..models.log_signs import run_column
from ..models.log_tables import read_runs
from ..models.noise import Weighting
from ..models.readings import Readings, readings_of
from ..models.run_numbers import doubt_of_heading
from ..models.sampling import Sampling
from ..tables.columns import RESERVED, RUN_COUNT, as_frame, holds_numbers, numeric_column, resembling
from ..tables.counts import counts_of
from ..tables.families import families_of, index_of
from ..tables.naming import named_by
from ..tables.source import folded, place, row_name, source_of
from ..tables.stop_column import is_stop_column
from ..tables.strays import warn_of_stray_values
from .pooling import grouping_columns, hint_of_a_long_table
from .row_noise import (
    deviation_columns,
    input_deviations,
    refuse_deviations_of_linked,
    row_deviations,
    warn_of_unused_deviations,
    with_row_deviations,
)

_WHAT = "the data"


class NoMeasurementError(InputError):
    """A table has runs, but no measurement."""

    #: The outputs that it should have.
    outputs: Sequence[str] = ()
    #: Its other columns of numbers, which might be those under wrong names.
    unused: Sequence[str] = ()


@dataclass(frozen=True)
class Measurements:
    """The data of a fit. Only the rows that were made and measured something count, and `row` numbers those."""

    #: The user's whole table, under the model's names and in its units.
    frame: pd.DataFrame
    #: The positions in `frame` of the rows that count.
    rows: Ids
    #: The names of the model's outputs.
    names: list[str]
    #: The measurements, as (rows, outputs), with NaN where there is none.
    values: Array
    #: The number of runs of which each row is the mean.
    counts: Array
    #: The different experiments, with all inputs.
    experiments: pd.DataFrame
    #: The position of each row's experiment among those.
    experiment_ids: Ids
    #: The columns of numbers, or of a few recurring words, that are neither inputs nor outputs.
    unused: list[str]
    #: Which rows share a run, or a level of another column by which a random effect varies.
    grouping: Grouping
    #: The sensor of each row of `frame`.
    readings: Readings | None = None
    #: The noise of each row, or None where all have the model's.
    row_noise: Weighting | None = None
    #: For each output whose rows state their own standard deviations, the column of those.
    sd_columns: dict[str, str] = field(default_factory=dict)
    #: Each row's standard deviation of the inputs for which the rows state one.
    input_deviations: dict[str, Array] = field(default_factory=dict)
    #: The columns of those.
    input_sd_columns: dict[str, str] = field(default_factory=dict)
    #: The covariances between the rows of different sensors that read one sample, if there are any.
    links: SensorLinks | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open the pickles of earlier releases too, which had other names and fewer attributes."""
        present_names = {"own": "experiment_ids", "own_noise": "row_noise"}
        vars(self).update(sd_columns={}, input_deviations={}, input_sd_columns={})
        vars(self).update({present_names.get(name, name): value for name, value in state.items()})
        if "grouping" not in state:
            sensor_ids = np.zeros(len(self.rows), int) if self.readings is None else self.readings.sensor_ids[self.rows]
            runs = {RUN: np.arange(len(self.rows))}
            labels = {RUN: list(self.frame.index[self.rows])}
            vars(self)["grouping"] = Grouping(runs, labels, sensor_ids, None, self.counts, names_runs=False)

    def noise(self, model: Described) -> Weighting:
        """Return the noise by which the rows are weighted."""
        return self.row_noise or model.weighting(self.names)

    @property
    def measured(self) -> Mask:
        """Which cells of `values` hold a measurement."""
        return ~np.isnan(self.values)

    @property
    def measured_names(self) -> list[str]:
        """The outputs that were measured at least once."""
        return [name for name, column in zip(self.names, self.measured.T) if column.any()]

    @property
    def count(self) -> int:
        """The number of measurements."""
        return int(np.count_nonzero(self.measured))

    def where(self, row: int) -> str:
        """Return a row's name for a message, as the user knows it from the table or the file."""
        return row_name(self.frame, int(self.rows[row]))

    def settings(self, row: int) -> pd.DataFrame:
        """Return the inputs of a row, as a table of that one experiment."""
        return self.experiments.iloc[[int(self.experiment_ids[row])]]


def read_measurements(
    model: Auditable,
    data: TableLike,
    thetas: Iterable[Array],
    sampling: Sampling | None = None,
    logged: Iterable[str] | None = None,
    sd: Mapping[str, str] | None = None,
) -> Measurements:
    """Check the user's data, and convert them to the model's names and units. The last arguments are those of `fit`.

    Where only running the model shows its outputs, it is run at each of the `thetas` in turn until it answers.
    """
    inputs = model.inputs
    given = as_frame(data, "The data")
    if not len(given):
        raise InputError("The data have no rows.")
    units = {name: unit or model.implied_units.get(name) for name, unit in model.outputs.items()}
    if not units:
        units = dict.fromkeys(discover_outputs(model, given, thetas))
    names = list(units)
    model_names = [*inputs.names, *names]

    sd_columns = deviation_columns(sd, given, names, inputs.names)
    frame = read_runs(inputs, given, logged, [*names, *sd_columns.values()], _WHAT, measured=units)
    frame = frame.drop(columns=list(sd_columns.values()))
    input_sd_columns = {name: sd_columns.pop(name) for name in list(sd_columns) if name in inputs.names}
    effects = effects_of(model, names)
    group_names = list(dict.fromkeys(effect.per for effect in effects if effect.per != RUN))
    group_headings = [heading_of_levels(frame, name, _WHAT) for name in group_names]
    counts = _read_counts(frame, model_names)
    values, unused = measured_values(frame, inputs.names, names, _WHAT)
    unused = [column for column in unused if column not in group_headings]
    refuse_lost_outputs(values, unused, inputs.names, names, _WHAT)
    measured = ~np.isnan(values)
    other_columns = [
        column
        for column in frame.columns
        if column not in (*model_names, *group_headings) and not is_stop_column(column, frame[column])
    ]
    rows = np.flatnonzero((counts > 0) & measured.any(axis=1))
    if not len(rows):
        error = NoMeasurementError(
            f"The data hold no measurement: they need numbers under at least one of the outputs {listing(names)}. "
            f"Their columns are {listing(given.columns, 30)}.{hint_of_a_long_table(frame, other_columns, names)}"
        )
        error.outputs = names
        error.unused = unused
        raise error
    run = run_column(frame, model_names)
    warn_of_stray_values(frame, dict(zip(names, measured.T)), unused, run, is_log=bool(logged))

    table = inputs.of(frame).iloc[rows]
    inputs.refuse_early_rows(frame, rows, _WHAT)
    for name in inputs.axes:
        inputs.check_levels(name, table[name].to_numpy())

    readings = readings_of(frame, model, sampling, _WHAT)
    noise, is_read = readings.noise(model, names, rows)
    refuse_unread_values(frame, readings, names, rows, ~is_read & measured[rows], _WHAT)
    if sd_columns or input_sd_columns:
        _refuse_counts_with_deviations(counts[rows])
    for output, column in sd_columns.items():
        is_measured = measured[:, names.index(output)]
        deviations = row_deviations(given, units, model_names, output, column, is_measured)
        noise = with_row_deviations(noise, given, rows, is_measured[rows], output, column, deviations)
    if sd is None:
        warn_of_unused_deviations(unused, values, names, "Pass {} to use it, or sd={{}} to leave it aside")

    experiments, experiment_ids = distinct_settings(table)
    of_inputs = {
        name: input_deviations(given, frame, inputs, model_names, rows, name, column)
        for name, column in input_sd_columns.items()
    }
    read_groups = partial(
        read_grouping,
        frame,
        rows,
        inputs,
        names,
        _WHAT,
        sensor_ids=readings.sensor_ids[rows],
        counts=counts[rows],
        columns=group_names,
        time=None if sampling is None else sampling.time,
    )
    is_strict = bool(effects or of_inputs) or noise.has_drift
    grouping = read_groups(is_strict=is_strict)
    varies_by_run = noise.has_drift or any(effect.per == RUN for effect in effects)
    if varies_by_run and not grouping.names_runs:
        doubt = doubt_of_heading(frame.iloc[rows], other_columns, _WHAT)
        if doubt is not None:
            raise InputError(doubt)
    links = links_in_table(model.weighting(names), readings, rows, measured[rows], table, grouping.run_ids, _WHAT)
    if not grouping.names_runs:
        warn_of_unnamed_samples(model.weighting(names), readings, rows, table, _WHAT)
    if links is not None:
        refuse_deviations_of_linked(links, sd_columns, names)
        if not is_strict:  # The numbers of the runs matter after all, so any doubt of them must be told.
            read_groups(is_strict=True)
    labelled_values = pd.DataFrame(values[rows], columns=names)
    unused += grouping_columns(frame.iloc[rows], other_columns, experiments, experiment_ids, labelled_values, _WHAT)
    return Measurements(
        frame=frame,
        rows=rows,
        names=names,
        values=values[rows],
        counts=counts[rows],
        experiments=experiments,
        experiment_ids=experiment_ids,
        unused=unused,
        grouping=grouping,
        readings=readings,
        row_noise=noise if noise.differs_by_row else None,
        sd_columns=sd_columns,
        input_deviations=of_inputs,
        input_sd_columns=input_sd_columns,
        links=links,
    )


def _read_counts(frame: pd.DataFrame, model_names: list[str]) -> Array:
    """Return the number of runs of which each row is the mean."""
    counts, are_whole = counts_of(frame, model_names, _WHAT)
    if not are_whole:
        raise InputError(
            "The data have a column 'weight', which a fit does not use. Drop it; or call it 'runs' if each row is the "
            "mean of so many runs. The outputs' precision is the model's noise=."
        )
    return counts


def _refuse_counts_with_deviations(counts: Array) -> None:
    """Raise if a row is a mean, since its standard deviation could then be that of the mean or of one run."""
    if (counts > 1).any():
        raise InputError(
            "sd= gives the standard deviation of each row's value, but the data also count several runs in a row. "
            "Drop the counts; if the standard deviations are those of single runs, first divide them by the root of "
            "the counts."
        )


def discover_outputs(model: Auditable, data: pd.DataFrame, thetas: Iterable[Array]) -> list[str]:
    """Return the names of the outputs, by running the model on the first row, or else on all."""
    table = model.inputs.of(model.inputs.read(data, [], [], _WHAT))
    for theta in thetas:
        for part in (table.iloc[:1], table):
            names = model.predictor(part, theta).names
            if names:
                return list(names)
    reason = model.simulate(table.iloc[:1], model.parameters.nominal).reasons[0] or "has no finite output"
    raise ModelError(f"No run of the data can be solved. The first, at {model.inputs.describe(table)}, {reason}.")


def measured_values(
    frame: pd.DataFrame, inputs: Sequence[str], outputs: Sequence[str], what: str
) -> tuple[Array, list[str]]:
    """Return the (rows, outputs) values, NaN where nothing was measured, and the unused columns of numbers.

    This alone decides which cells are measurements, for a fit and for a design. No unit is converted here.
    """
    headings = {name: columns[0] for name, columns in output_headings(frame, inputs, outputs).items()}
    values = np.full((len(frame), len(outputs)), np.nan)
    for name, column in headings.items():
        if column in source_of(frame).get("merged", []):
            raise InputError(
                f"In {what}, a measurement of {name} is merged over several cells, and would count as often. Unmerge "
                "it, and leave it in one cell."
            )
        values[:, outputs.index(name)] = numeric_column(frame, column, what, gaps=True)
    known = {*inputs, *headings.values(), *RESERVED, RUN_COUNT}
    others = [column for column in frame.columns if column not in known and folded(column) != "run"]
    return values, [str(column) for column in others if holds_numbers(frame[column])]


def output_headings(frame: pd.DataFrame, inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, list[Hashable]]:
    """Return the columns that stand for each output that has any. One with the bare name comes first."""
    names = {*inputs, *outputs}
    headings: dict[str, list[Hashable]] = {}
    for column in sorted(frame.columns, key=lambda column: column not in names):
        name, _ = named_by(column, names) or (None, None)
        if name is not None and name not in inputs:
            headings.setdefault(name, []).append(column)
    return headings


def refuse_lost_outputs(
    values: Array, unused: Sequence[str], inputs: Sequence[str], outputs: Sequence[str], what: str
) -> None:
    """Raise if an `unused` column seems to hold an output that has no values.

    It is usual that an output was not measured, so one that stands under another heading would pass for that.
    """
    absent = [name for name, column in zip(outputs, values.T) if np.isnan(column).all() and name not in inputs]
    for column in unused:
        alike = resembling(column, absent) or families_of(absent).get(column)
        if alike:
            is_indexed = index_of(alike[0]) is not None
            hint = " For a row a sample, make the time an input in place of sample_times=." if is_indexed else ""
            opening = "The data have" if what == _WHAT else f"In {what}, there is"
            raise InputError(
                f"{opening} a column {column!r}, which is not an output, and no values of {listing(alike, 3)}. "
                f"Rename or drop it. The outputs are {listing(outputs, 30)}; replicates take a row each.{hint}"
            )


def refuse_unread_values(
    frame: pd.DataFrame, readings: Readings, outputs: Sequence[str], rows: Ids, unread: Mask, what: str
) -> None:
    """Raise if any cell of these `rows` is marked in `unread`: it has a value that its sensor cannot have given."""
    if unread.any():
        row, column = np.argwhere(unread)[0]
        sensor_name, _ = readings.sensors[readings.sensor_ids[rows[row]]]
        raise InputError(
            f"In {what}, {place(frame, outputs[column], rows[row])} has a value, but the sensor of that row, "
            f"{sensor_name}, does not read {outputs[column]}. Move it to the row of "
            "the sensor that gave it."
        )


def distinct_settings(table: pd.DataFrame) -> tuple[pd.DataFrame, Ids]:
    """Return the different rows, in the order in which they first come, and the position of each row among them."""
    codes = setting_ids_of(table)
    _, first_rows = np.unique(codes, return_index=True)
    return table.iloc[first_rows], codes
