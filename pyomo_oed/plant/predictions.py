"""The Jacobians of a model's predictions at some points, with respect to the laboratory's parameters.

In each function, `what` is how an error message calls the points.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, ModelError
from ..hints import TableLike
from ..models.evaluator import Evaluator, evaluate
from ..models.parameter_sets import for_each_set, sets_per_batch
from ..models.parameters import Parameters
from ..sensitivities.evaluation import Evaluation, Status
from ..spaces.box import Box
from ..spaces.grid import Grid
from ..sweep.audit import audited_in_each, sample_of
from ..tables.columns import unknown_name
from ..tables.families import by_member
from .sharing import SharedParameters

Points: TypeAlias = TableLike | Grid
#: A Grid of points is expanded whole, and a Jacobian is held for each point. So its size is limited.
_MOST_POINTS = 2_000_000


@dataclass(frozen=True)
class Predictions:
    """The Jacobians of the outputs at some points, and what the user should be told of them."""

    #: The inputs that were given, a row for each point.
    points: pd.DataFrame
    outputs: Sequence[str]
    #: (points, outputs, the laboratory's parameters), on the scale of those parameters and not weighted by noise.
    jacobians: Array
    #: What the audit found wrong with the Jacobians.
    mismatch: str | None = None
    #: What a summary should say.
    remarks: Sequence[str] = ()
    #: Why the parameters of the two models may not be the same, for a caller that has no summary.
    warning: str | None = None


#: Maps points, and what they are called in errors, to the predictions of the laboratory's own model.
OwnPredictions: TypeAlias = Callable[[Points, str], Predictions]


def as_table(points: Points, inputs: Sequence[str], what: str) -> TableLike:
    """Return the points as a table. A Grid over some of the model's `inputs` is expanded."""
    if isinstance(points, Box):
        raise InputError(f"{what} cannot be a Box. Give a Grid over its ranges: thousands of points are no burden.")
    if not isinstance(points, Grid):
        return points
    levels = by_member(points.levels, inputs)
    for name in levels:
        if name not in inputs:
            raise unknown_name(name, inputs, f"The Grid of {what}")
    shape = [len(values) for values in levels.values()]
    count = int(np.prod(shape, dtype=float))
    if count > _MOST_POINTS:
        raise InputError(f"{what} are {count:,}, and at most {_MOST_POINTS:,} can be held. Use a coarser Grid.")
    if not levels:
        return {}
    positions = dict(zip(levels, np.unravel_index(np.arange(count), shape)))
    return {name: values[positions[name]] for name, values in levels.items()}


def _read_points(model: Evaluator, points: Points, expected: Sequence[str], what: str) -> pd.DataFrame:
    """Return the points' inputs in the model's units, a row each."""
    table = as_table(points, model.inputs.names, what)
    if isinstance(table, Mapping) and not table:  # the model as it stands
        return model.inputs.check_table(pd.DataFrame(index=[0]), what)
    frame = model.inputs.read(table, expected, list(model.outputs), what)
    if not len(frame):
        raise InputError(f"{what} are empty. Give at least one point.")
    return frame[[name for name in frame if name in model.inputs.names]].reset_index(drop=True)


def predictions_of(
    model: Evaluator, points: Points, thetas: Array, expected: Sequence[str], what: str
) -> list[Predictions]:
    """Return the predictions' Jacobians with respect to the model's own parameters.

    They are for the first row of `thetas`, and for as many further ones as fit into its batch. The points should have
    the `expected` inputs. Raise `ModelError` if the model cannot be solved at one of them.
    """
    frame = _read_points(model, points, expected, what)
    thetas = thetas[: sets_per_batch(model, model.inputs.of(frame))]
    results = evaluate(model, *for_each_set(frame, thetas)).split(len(thetas))
    for result in results:
        _require_solved(model, frame, result, what)
    mismatches = audited_in_each(model, frame.iloc[sample_of(np.ones(len(frame), bool))], thetas)
    return [
        Predictions(
            frame, list(result.names), result.jacobians, mismatch and f"at the points of prediction, {mismatch}"
        )
        for result, mismatch in zip(results, mismatches)
    ]


def _require_solved(model: Evaluator, frame: pd.DataFrame, result: Evaluation, what: str) -> None:
    """Raise a ModelError that names the first point without numbers, if there is one."""
    is_finite = np.isfinite(result.jacobians.sum(axis=(1, 2)) + result.outputs.sum(axis=1))
    failed = np.flatnonzero((result.status > Status.BREAKS_LIMIT) | ~is_finite)
    if len(failed):
        first = int(failed[0])
        others = f", and {len(failed) - 1:,} more that fail" if len(failed) > 1 else ""
        raise ModelError(
            f"Among {what}, the one at {model.inputs.describe(frame.iloc[[first]])} {result.reasons[first]}. Correct "
            f"or drop it{others}."
        )


def shared_predictions(model: Evaluator, points: Points, lab: Parameters, theta: Array, what: str) -> Predictions:
    """Return the predictions of another model, which shares the laboratory's parameters, where those are `theta`."""
    parameters = model.parameters
    shared = SharedParameters(lab, parameters.names, parameters.nominal, parameters.units, "The predicting model")
    values = shared.values(theta)
    nominal = np.where(values == 0, parameters.nominal, values)  # A nominal value also sets a scale, which 0 cannot.
    absolute = model.at(replace(parameters, nominal=nominal, relative=False))
    (predictions,) = predictions_of(absolute, points, values[None], model.inputs.names, what)
    return replace(
        predictions,
        jacobians=shared.chain_rule(predictions.jacobians, theta),
        remarks=shared.remarks(),
        warning=shared.warning(),
    )
