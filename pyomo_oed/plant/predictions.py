"""The Jacobians of a model's predictions at some points, with respect to the laboratory's parameters.

In each function, `what` is how an error message calls the points.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, ModelError
from ..hints import TableLike
from ..models.evaluator import Evaluator, evaluate
from ..models.parameter_sets import for_each_set, sets_per_batch
from ..models.parameters import Parameters
from ..models.rigs.evaluator import JointEvaluator
from ..sensitivities.evaluation import Evaluation, Status
from ..spaces.box import Box
from ..spaces.grid import Grid
from ..sweep.audit import audited_in_each, sample_of
from ..tables.columns import unknown_name
from ..tables.families import by_member
from .sharing import SharedParameters, require_shared

Points: TypeAlias = TableLike | Grid
#: A Grid of points is expanded whole, and a Jacobian is held for each point. So its size is limited.
_MOST_POINTS = 2_000_000
#: A parameter whose effect on an output is below this share of the largest has none, but for rounding.
_ROUNDING = 1e-12
#: What messages call the other model.
PREDICTING_MODEL = "The predicting model"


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
    #: The outputs themselves, as (points, outputs). A laboratory that is only an array of Jacobians has none.
    values: Array | None = None
    #: The units of the outputs that have any.
    units: Mapping[str, str] = field(default_factory=dict)
    #: For each output, the parameters that it depends on and that the laboratory's model lacks, if there are any.
    unshared: Mapping[str, Sequence[str]] = field(default_factory=dict)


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
    units = {name: unit for name, unit in model.outputs.items() if unit}
    return [
        Predictions(
            frame,
            list(result.names),
            result.jacobians,
            mismatch and f"at the points of prediction, {mismatch}",
            values=result.outputs,
            units=units,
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


class PredictingModel:
    """Another model as a function of the laboratory's parameters. Those that it alone has keep their values."""

    def __init__(self, model: Evaluator, lab: Parameters, compares_values: bool = True) -> None:
        """If it `compares_values`, those that look as if they were in different units are refused."""
        if isinstance(model, JointEvaluator):
            raise InputError(
                "model= is one model to predict with, and cannot be a JointModel. Pass the model of one rig; or, for "
                "the laboratory's own rigs, leave out model= and give the points a column 'rig'."
            )
        parameters = model.parameters
        self.model = model
        self._is_shared = np.array([name in lab.names for name in parameters.names])
        if not self._is_shared.any():
            require_shared(parameters.names, lab, PREDICTING_MODEL)
        names = list(compress(parameters.names, self._is_shared))
        values = parameters.nominal[self._is_shared]
        self._shared = SharedParameters(lab, names, values, parameters.units, PREDICTING_MODEL, compares_values)

    def values(self, theta: Array) -> Array:
        """Return the model's parameters where the laboratory's are `theta`, which may have a row for each set."""
        values = np.tile(self.model.parameters.nominal, (*theta.shape[:-1], 1))
        values[..., self._is_shared] = self._shared.values(theta)
        return values

    def at(self, theta: Array) -> Evaluator:
        """Return the same compiled model at the laboratory's `theta`, with absolute sensitivities."""
        parameters = self.model.parameters
        values = self.values(theta)
        nominal = np.where(
            values == 0, parameters.nominal, values
        )  # A nominal value also sets a scale, which 0 cannot.
        return self.model.at(replace(parameters, nominal=nominal, relative=False))

    def predictions(self, points: Points, theta: Array, what: str) -> Predictions:
        """Return the predictions at the laboratory's `theta`, with the Jacobians for the laboratory's parameters."""
        model = self.at(theta)
        (predictions,) = predictions_of(model, points, self.values(theta)[None], model.inputs.names, what)
        sizes = np.abs(model.parameters.nominal)
        effects = np.abs(predictions.jacobians) * np.where(sizes > 0, sizes, 1.0)
        is_unshared = (effects > _ROUNDING * effects.max(axis=2, keepdims=True)).any(axis=0) & ~self._is_shared
        return replace(
            predictions,
            jacobians=self._shared.chain_rule(predictions.jacobians[:, :, self._is_shared], theta),
            remarks=self._shared.remarks(),
            warning=self._shared.warning(),
            unshared={
                output: list(compress(model.parameters.names, row))
                for output, row in zip(predictions.outputs, is_unshared)
                if row.any()
            },
        )


def shared_predictions(model: Evaluator, points: Points, lab: Parameters, theta: Array, what: str) -> Predictions:
    """Return the predictions of another model, all of whose parameters are the laboratory's, at `theta`."""
    require_shared(model.parameters.names, lab, PREDICTING_MODEL)
    return PredictingModel(model, lab).predictions(points, theta, what)
