"""The same runs under many sets of parameters, solved in a few batches of bounded size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, distinct_rows
from ..sensitivities.evaluation import Evaluation
from .evaluator import Fittable, Sweepable, predict_checked

#: A batch has at most this many rows, however few trajectories they share, which bounds the memory of its results.
MAX_ROWS = 2**16
#: Its sensitivities are at most this many numbers, for the same reason.
_MAX_SENSITIVITIES = 2**22
#: A batch of outputs alone is this many chunks of a sweep, since it is so quick that the fixed cost of a call matters.
_CHUNKS_OF_VALUES = 16


class SetPredictions(NamedTuple):
    """The predictions for some runs under each of many sets of parameters."""

    #: The outputs, as (sets, runs, outputs). They are NaN where there are none.
    outputs: Array
    #: The `Status` of each run, as (sets, runs).
    status: Array
    #: Why each run is excluded, or None, as (sets, runs).
    reasons: Array
    #: The names of the outputs.
    names: Sequence[str]


def sets_per_batch(model: Sweepable, table: pd.DataFrame, chunks: int = 1) -> int:
    """Return how many sets of parameters fill so many `chunks` with these runs. It never depends on the workers."""
    solves = len(table)
    time = model.inputs.time
    if time is not None and all(dtype.kind in "biuf" for dtype in table.dtypes):
        settings, _ = distinct_rows(table.drop(columns=time).to_numpy(float))
        solves = len(settings)
    sensitivities = max(len(model.outputs), 1) * len(model.parameters.names)
    rows = min(MAX_ROWS, _MAX_SENSITIVITIES // sensitivities)
    return max(1, min(chunks * model.chunk_size(MAX_ROWS) // solves, rows // len(table)))


def for_each_set(table: pd.DataFrame, thetas: Array) -> tuple[pd.DataFrame, Array]:
    """Return the table once for each row of `thetas`, one after another, and the parameters of its rows."""
    if len(thetas) == 1:
        return table, thetas[0]
    rows = np.tile(np.arange(len(table)), len(thetas))
    return table.take(rows).reset_index(drop=True), np.repeat(thetas, len(table), axis=0)


def simulate_sets(model: Sweepable, table: pd.DataFrame, thetas: Array) -> Iterator[Evaluation]:
    """Yield what `simulate` gives for each row of `thetas`. The first is solved alone, since most faults show there."""
    yield model.simulate(table, thetas[0])
    if len(thetas) == 1:
        return
    size = sets_per_batch(model, table)
    for first in range(1, len(thetas), size):
        batch = thetas[first : first + size]
        yield from model.simulate(*for_each_set(table, batch)).split(len(batch))


def predict_sets(model: Fittable, frame: pd.DataFrame, thetas: Array) -> SetPredictions:
    """Return the outputs of a checked table of runs for each row of `thetas`, without any sensitivities.

    Each set gets the roots, statuses and reasons that `predict_checked` gives for it alone. Only the failure of an
    external function that a reason quotes may be another set's.
    """
    table = model.inputs.of(frame)
    size = sets_per_batch(model, table, _CHUNKS_OF_VALUES)
    parts = []
    for first in range(0, len(thetas), size):
        result = predict_checked(model, *for_each_set(table, thetas[first : first + size]))
        parts.append(SetPredictions(result.outputs, result.status, result.reasons, result.names))

    # A function that has had no answer yet does not know how many outputs it has.
    names = parts[-1].names
    width = parts[-1].outputs.shape[1]
    outputs = np.concatenate([np.broadcast_to(part.outputs, (len(part.outputs), width)) for part in parts])
    shape = (len(thetas), len(table))
    return SetPredictions(
        outputs.reshape(*shape, width),
        np.concatenate([part.status for part in parts]).reshape(shape),
        np.concatenate([part.reasons for part in parts]).reshape(shape),
        names,
    )
