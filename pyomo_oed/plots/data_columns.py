"""The columns of a fit's data by which a plot may group its rows, or along which it may draw them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..errors import InputError, listing
from ..fitting.diagnosis.cells import TIME
from ..fitting.inference import Inference
from ..models.effects import RUN
from ..models.logs import present_values
from ..summary import format_value
from ..tables.source import folded
from .common import is_numeric, with_units


class Levels(NamedTuple):
    """Groups of the data's rows."""

    column: str
    #: The number of each row's group.
    ids: Ids
    #: What a legend calls each group.
    labels: list[str]

    @property
    def plural(self) -> str:
        """What a title calls the groups."""
        return "runs" if self.column == RUN else f"groups by {self.column}"


class Abscissa(NamedTuple):
    """The horizontal axis of a plot."""

    #: Where each value stands, as (rows, outputs). It is NaN for one that has no place.
    positions: Array
    label: str
    #: The words at 0, 1, 2, …, if the axis is not one of numbers.
    ticks: list[str] | None = None


def levels_of(inference: Inference, by: str) -> Levels:
    """Return the groups that the user's `by=` names."""
    data = inference.data
    grouping = data.grouping
    if isinstance(by, str) and folded(by) == RUN:
        if not grouping.names_runs:
            return Levels(RUN, grouping.run_ids, [data.where(row) for row in range(len(data.rows))])
        return Levels(RUN, grouping.run_ids, [f"run {format_value(label)}" for label in grouping.labels[RUN]])
    ids, words = _as_words(_column(inference, by, "by="))
    return Levels(by, ids, [f"{by} = {word}" for word in words])


def abscissa_of(inference: Inference, against: str) -> Abscissa:
    """Return the axis that the user's `against=` names."""
    data = inference.data
    grouping = data.grouping
    shape = data.measured.shape
    moments = np.array([inference.model.sample_times.get(name, np.nan) for name in data.names])
    is_column = isinstance(against, str) and against in data.frame
    if against in (TIME, "t") and not is_column and np.isfinite(moments).any():
        return Abscissa(np.broadcast_to(moments, shape), TIME)
    if against == TIME and not is_column and grouping.time is not None:
        against = grouping.time
    if against == RUN and not is_column:
        return Abscissa(np.broadcast_to(grouping.run_ids[:, None] + 1.0, shape), RUN)

    column = _column(inference, against, "against=")
    label = with_units(against, inference.units.get(against))
    if is_numeric(column):
        return Abscissa(np.broadcast_to(column.to_numpy(float)[:, None], shape), label)
    ids, words = _as_words(column)
    return Abscissa(np.broadcast_to(ids[:, None] * 1.0, shape), label, words)


def _column(inference: Inference, name: str, argument: str) -> pd.Series:
    """Return an input or another column, for the rows that count. A logged input has its value at the row's time."""
    data = inference.data
    if isinstance(name, str) and name in data.experiments:
        return present_values(data.experiments)[name].iloc[data.experiment_ids]
    if isinstance(name, str) and name in data.frame:
        return data.frame[name].iloc[data.rows]
    has_time = argument == "against=" and (inference.model.sample_times or inference.data.grouping.time is not None)
    choices = dict.fromkeys([RUN, *([TIME] if has_time else []), *data.experiments, *map(str, data.frame)])
    raise InputError(f"{argument} must be one of {listing(choices, 30)}, not {name!r}.")


def _as_words(column: pd.Series) -> tuple[Ids, list[str]]:
    """Return the number of each row's value, and the values as text. Numbers are sorted, and words come as they do."""
    if is_numeric(column):
        values, ids = np.unique(column.to_numpy(), return_inverse=True)
        return ids, ["empty" if pd.isna(value) else format_value(value) for value in values.tolist()]
    ids, words = pd.factorize(column.astype(str).where(column.notna(), "empty"))
    return ids, list(words)
