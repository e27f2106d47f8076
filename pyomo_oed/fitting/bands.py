"""Predictions at the estimates, with confidence and prediction bands from the linearised model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Array, Mask
from ..errors import InputError, ModelError
from ..hints import TableLike
from ..models.log_tables import read_runs
from ..models.logs import has_logs, logged_in, present_values
from ..sensitivities.evaluation import Status
from ..spaces.grid import Grid
from ..tables.columns import as_frame
from ..tables.families import by_member
from .chances import LinearisedOutputs, Spec, SpecLimits, chances_within, read_spec
from .inference import Inference
from .measurements import distinct_settings
from .rig_parts import RigView

#: The confidence level of all limits and bands that are shown.
CONFIDENCE = 0.95
#: What follows an output's name in the columns of a prediction.
ENDINGS = ("", "_confidence_lower", "_confidence_upper", "_prediction_lower", "_prediction_upper")


def bands_at(inference: Inference, table: pd.DataFrame) -> tuple[Array, Array]:
    """Return the predictions and their bands, as (points, outputs, `ENDINGS`), and a reason for each point.

    Where the model fails, the bands are NaN and the reason says why. Elsewhere it names a broken limit, or is None.
    """
    result = inference.fitted_model.simulate(table, inference.theta)
    result.exclude_undefined()
    solved = np.isfinite(result.outputs.sum(axis=1) + result.jacobians.sum(axis=(1, 2)))
    solved &= result.status <= Status.BREAKS_LIMIT
    bands = np.full((len(table), len(inference.data.names), len(ENDINGS)), np.nan)
    if solved.any():
        outputs = result.outputs[solved]
        gradients = result.jacobians[solved].reshape(-1, len(inference.theta))
        confidence = (inference.quantiles(CONFIDENCE, gradients) * inference.errors_of(gradients)).reshape(
            outputs.shape
        )
        prediction = inference.prediction_margins(CONFIDENCE, table[solved], outputs, gradients)
        offsets = np.stack([0 * outputs, -confidence, confidence, -prediction, prediction], axis=2)
        bands[solved] = outputs[:, :, None] + offsets
    return bands, result.reasons


def _were_made(inference: Inference, table: pd.DataFrame) -> Mask:
    """Return which rows of the table are experiments of the data."""
    made = inference.data.experiments
    _, experiment_ids = distinct_settings(pd.concat([made, table], ignore_index=True))
    return np.asarray(experiment_ids[len(made) :] < len(made))


def predictions(
    inference: Inference, points: TableLike | Grid, logged: Sequence[str] | None = None, spec: Spec | None = None
) -> pd.DataFrame:
    """Return the table of `Fit.predict`. Raise a ModelError if the model has no answer at some point."""
    inputs = inference.model.inputs
    limits = None if spec is None else read_spec(spec, inference.data.names, inference.model.outputs)
    table = _read_points(inference, points, logged)
    bands, reasons = bands_at(inference, table)
    is_refused = np.isnan(bands[:, 0, 0])
    # Only a run that was made is excused from the variables' bounds, so the model as declared judges the others.
    doubtful = np.flatnonzero(pd.notna(reasons) & ~is_refused & ~_were_made(inference, table))
    if len(doubtful):
        as_declared = inference.model.predict(table.iloc[doubtful], inference.theta)
        is_refused[doubtful] = np.isnan(as_declared.outputs[:, 0])
    if is_refused.any():
        row = int(is_refused.argmax())
        raise ModelError(f"At the estimates, the run at {inputs.describe(table.iloc[[row]])} {reasons[row]}.")
    columns = [f"{name}{ending}" for name in inference.data.names for ending in ENDINGS]
    predicted = pd.DataFrame(bands.reshape(len(table), -1), table.index, columns)
    if limits is not None:
        predicted = predicted.assign(**_own_chances(inference, table, limits))
    return pd.concat([present_values(table), predicted.drop(columns=inputs.names, errors="ignore")], axis=1)


def _own_chances(inference: Inference, table: pd.DataFrame, limits: SpecLimits) -> dict[str, Array]:
    """Return the columns of chances for the fitted model's own outputs."""
    model = inference.fitted_model
    result = model.simulate(table, inference.theta)
    names = inference.data.names
    if isinstance(inference, RigView):  # The draws are those of all rigs' parameters.
        gradients = inference.widened(result.jacobians)
        outputs = LinearisedOutputs(model, inference.narrowed, table, names, result.outputs, gradients)
        return chances_within(inference.whole, outputs, limits)
    outputs = LinearisedOutputs(model, lambda thetas: thetas, table, names, result.outputs, result.jacobians)
    return chances_within(inference, outputs, limits)


def _read_points(inference: Inference, points: TableLike | Grid, logged: Sequence[str] | None) -> pd.DataFrame:
    """Return the user's points as a table of all inputs."""
    inputs = inference.model.inputs
    experiments = inference.data.experiments
    if isinstance(points, Grid):
        levels = by_member(points.levels, inputs.names)
        points = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    # Points need not be runs that anyone made, so they are suspected of being a log only if the data were one.
    if logged is None and not has_logs(experiments):
        logged = []
    frame = read_runs(inputs, as_frame(points, "the points"), logged, inference.data.names, "the points")
    if not len(frame):
        raise InputError("There are no points to predict.")
    # An input that the data hold constant keeps that value, which need not be the model's own.
    for name, column in experiments.items():
        if name in frame:
            continue
        if column.nunique() > 1 or name in logged_in(experiments):
            raise InputError(f"The points lack the column {name}, which the data vary. Add it.")
        frame[name] = column.iloc[0]
    return inputs.of(frame)
