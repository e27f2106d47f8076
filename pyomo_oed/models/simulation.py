"""Runs with the measurements that a model and its noise would give."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import compress

import numpy as np
import pandas as pd

from ..arrays import Ids
from ..errors import InputError, ModelError, generator_of
from ..hints import TableLike
from ..sensitivities.evaluation import Status
from ..tables.columns import RESERVED, RUN_COUNT
from ..tables.counts import counts_of
from ..tables.naming import named_by
from .evaluator import Described, Fittable, predict_checked
from .log_signs import refuse_unnamed_log, run_column
from .readings import readings_of

_WHAT = "the runs"


def simulate_runs(model: Fittable, runs: TableLike, seed: int) -> pd.DataFrame:
    """Return the table of `Model.simulate`: a row for each run, with noise added to the predictions."""
    random = generator_of(seed)
    frame, counts = _read_runs(model, runs)
    result = predict_checked(model, model.inputs.of(frame), model.parameters.nominal)
    failed = ~np.isfinite(result.outputs).all(axis=1) | (result.status == Status.OUTSIDE_BOUNDS)
    if failed.any():
        first = int(failed.argmax())
        raise ModelError(f"The run at {model.inputs.describe(frame.iloc[[first]])} {result.reasons[first]}.")

    rows = np.repeat(np.arange(len(frame)), counts)
    noise, is_read = readings_of(frame, model, None, _WHAT).noise(model, result.names, rows)
    predicted = result.outputs[rows]
    outputs = np.where(is_read, predicted + noise.draw_errors(predicted, random), np.nan)
    is_new = [name not in model.inputs.names for name in result.names]
    names = list(compress(result.names, is_new))

    outdated = _outdated_columns(frame, model.inputs.names, names)
    settings = (frame.drop(columns=outdated) if outdated else frame).take(rows).reset_index(drop=True)
    table = pd.concat([settings, pd.DataFrame(outputs[:, is_new], columns=names)], axis=1)
    table.attrs = {}  # The rows no longer are those of any file.
    return table


def _read_runs(model: Described, runs: TableLike) -> tuple[pd.DataFrame, Ids]:
    """Return the checked rows that are to be run, and how often each is."""
    inputs = model.inputs
    model_names = [*inputs.names, *model.outputs]
    frame = inputs.read(runs, inputs.names, list(model.outputs), _WHAT)
    if run_column(frame, model_names) is not None:
        refuse_unnamed_log(inputs, frame, model.outputs, _WHAT, "the table to fit.predict, with {}")
    counts, are_whole = counts_of(frame, model_names, _WHAT)
    if not are_whole:
        raise InputError("The design has weights, which do not say how many runs to make. Use problem.exact(runs).")
    if not counts.any():
        raise InputError("There are no runs to simulate.")
    is_run = counts > 0
    return frame if is_run.all() else frame[is_run], counts[is_run].astype(int)


def _outdated_columns(frame: pd.DataFrame, inputs: list[str], outputs: list[str]) -> list[Hashable]:
    """Return the columns that count the runs, or that hold earlier values of the simulated outputs."""
    outdated = []
    for column in frame.columns:
        name, _ = named_by(column, [*inputs, *outputs]) or (None, None)
        if column in (*RESERVED, RUN_COUNT) or name in outputs:
            outdated.append(column)
    return outdated
