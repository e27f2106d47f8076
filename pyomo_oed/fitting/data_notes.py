"""The notes of a fit's summary on how the data were read and weighted, and on their largest residuals."""

from __future__ import annotations

import numpy as np

from ..errors import listing
from ..models.logs import has_logs, logs_of
from ..tables.columns import SENSOR
from .inference import Inference
from .words import with_noun

#: The number of the largest residuals that are listed.
_LISTED_RESIDUALS = 3


def notes_on_noise(inference: Inference) -> list[str]:
    """Return a note if the rows are weighted by another noise than the model's, or perhaps should be."""
    data = inference.data
    if data.sd_columns:
        scaling = ", scaled alike" if inference.estimates_noise else ""
        return [
            f"Each row's {listing(data.sd_columns)} is weighted by its own standard deviation. A new measurement, in "
            f"predict and in fit.model, has the model's noise{scaling}."
        ]
    if data.row_noise is not None:
        return ["Each row is weighted by the noise of its sensor."]
    is_known = data.readings is not None and any(sensor is not None for _, sensor in data.readings.sensors)
    if is_known or SENSOR not in data.frame or SENSOR in (*inference.model.inputs.names, *data.names):
        return []
    covariance = inference.model.weighting(data.names).covariance
    is_correlated = covariance is not None and bool(np.triu(covariance, 1).any())
    condition = (
        "If they have their own, or their rows of one sample share its covariance"
        if is_correlated
        else "If they have their own"
    )
    return [
        f"The data name sensors ({listing(data.frame[SENSOR].dropna().astype(str).unique(), 4)}), but every row counts "
        f"with the model's noise. {condition}, pass sampling=."
    ]


def notes_on_links(inference: Inference) -> list[str]:
    """Return a note if the rows of different sensors have a covariance."""
    data = inference.data
    if data.links is None:
        return []
    linked = [data.names[output] for output in np.unique(data.links.outputs)]
    return [f"Where different sensors read {listing(linked)} in one sample, their errors have the model's covariance."]


def note_on_residuals(inference: Inference) -> str:
    """Return a list of the largest residuals, each with its row and its values."""
    data = inference.data
    outputs, residuals = inference.surprises
    sizes = np.nan_to_num(np.abs(residuals), nan=-1)  # Empty cells come last.
    largest_first = np.argsort(-sizes.ravel(), kind="stable")
    lines = ["Worst residuals, in standard deviations:"]
    for cell in largest_first[: min(_LISTED_RESIDUALS, data.count)]:
        row, column = map(int, np.unravel_index(cell, residuals.shape))
        values = f"{data.names[column]} is {data.values[row, column]:.5g}, the model {outputs[row, column]:.5g}"
        lines.append(f"{residuals[row, column]:+.1f} in {data.where(row)}: {values}")
    return "\n".join(lines)


def notes_on_limits(inference: Inference) -> list[str]:
    """Return a note on a run that breaks a limit."""
    if inference.estimate.broken_limit is None:
        return []
    row, reason = inference.estimate.broken_limit
    return [f"At the estimates, the run in {inference.data.where(row)} {reason}."]


def notes_on_data(inference: Inference) -> list[str]:
    """Return the notes on how the table was read."""
    data = inference.data
    inputs = inference.model.inputs
    notes = []
    assumed = [f"{name} = {inputs.defaults[name]:g}" for name in inputs.names if name not in data.frame]
    if assumed:
        notes.append(f"Not in the data, and so taken from the model: {listing(assumed)}.")
    if data.input_sd_columns:
        notes.append(f"Each row's {listing(data.input_sd_columns)} is uncertain by its own standard deviation.")
    notes += _notes_on_logs(inference)
    skipped = len(data.frame) - len(data.rows)
    if skipped:
        left_out = "Used for the log alone" if has_logs(data.experiments) else "Left out"
        notes.append(f"{left_out}: {with_noun(skipped, 'row')} without a measurement.")
    if (data.counts > 1).any():
        notes.append("Each row counts as the mean of as many measurements as it has runs.")
    if data.unused:
        notes.append(f"Columns that are neither inputs nor outputs, and were not used: {listing(data.unused)}.")
    return notes


def _notes_on_logs(inference: Inference) -> list[str]:
    """Return a note on the inputs that were logged, if any were."""
    logs = logs_of(inference.data.experiments)
    if not logs:
        return []
    note = f"Logged during the runs, and held from each row to the next: {listing(logs[0].columns)}."
    if any(log.begins_late for log in logs):
        note += " A log that begins a moment after the start counts from the start."
    return [note]
