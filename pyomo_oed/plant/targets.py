"""The targets of a goal: parameters, and outputs at points, each with the standard error that is allowed."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..components.units import magnitude
from ..console import printable
from ..errors import InputError, listing, real_number
from ..hints import Level
from ..models.parameters import Parameters
from ..tables.families import by_member, families_of
from .predictions import PREDICTING_MODEL, Predictions
from .sharing import require_shared


@dataclass(frozen=True)
class GoalTargets:
    """The targets in order: first the parameters, then each output at one point after another."""

    #: The names of the parameters among them.
    parameters: Sequence[str]
    #: The names of the outputs among them.
    outputs: Sequence[str]
    #: None if the targets are all parameters.
    predictions: Predictions | None
    #: The units by name, for those that have any.
    units: Mapping[str, str]
    #: The position of each target's name among the `parameters` and, after them, the `outputs`.
    name_ids: Ids
    #: The row of each target's point. A parameter has −1.
    point_ids: Ids
    #: Each target's value, which is NaN for a laboratory that is only an array of Jacobians.
    values: Array
    #: Each target's allowed standard error, in its own units.
    allowed: Array
    #: A row for each target: its derivatives, on the scale of the laboratory's sensitivities.
    gradients: Array

    @property
    def scaled_gradients(self) -> Array:
        """The gradients in units of the allowed errors, so that a variance of 1 just meets the goal."""
        return np.asarray(self.gradients / self.allowed[:, None])

    def name(self, position: int) -> str:
        """Return the name of a target's parameter or output."""
        return str([*self.parameters, *self.outputs][self.name_ids[position]])

    def label(self, position: int) -> str:
        """Return a target in words, as in "purity at T=350"."""
        name = self.name(position)
        point = self.point_ids[position]
        if self.predictions is None or point < 0:
            return name
        cells = {str(key): column.iloc[point] for key, column in self.predictions.points.items()}
        settings = [_setting(key, value) for key, value in cells.items() if pd.isna(value) is not True]
        return printable(f"{name} at {', '.join(settings)}" if settings else name)


def _setting(name: str, value: object) -> str:
    return f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"


def read_targets(
    errors: Mapping[str, Level], lab: Parameters, theta: Array, predictions: Predictions | None
) -> GoalTargets:
    """Match the user's `errors` to the outputs of any `predictions`, and the other names to the parameters."""
    outputs = [] if predictions is None else list(predictions.outputs)
    output_names = {*outputs, *families_of(outputs)}
    of_outputs = by_member({name: error for name, error in errors.items() if name in output_names}, outputs)
    of_parameters = by_member({name: error for name, error in errors.items() if name not in output_names}, lab.names)
    for name in of_parameters:
        if name not in lab.names:
            raise _unknown_target(name, lab.names, outputs)

    positions = [lab.names.index(name) for name in of_parameters]
    units = {name: lab.units[name] for name in of_parameters if lab.units.get(name)}
    point_ids = [np.array([-1]) for _ in positions]
    values = [theta[positions]]
    allowed = [np.array([_allowed_error(name, error, units) for name, error in of_parameters.items()])]
    gradients = [np.diag(theta if lab.relative else np.ones(len(theta)))[positions]]
    if predictions is not None:
        if not of_outputs:
            raise InputError(
                f"The Goal has model= or points=, but names none of the outputs, which are {listing(outputs, 30)}. "
                "A goal for parameters alone needs neither."
            )
        predicted = predictions.values
        units |= {name: unit for name, unit in predictions.units.items() if name in of_outputs}
        for name, error in of_outputs.items():
            require_shared(predictions.unshared.get(name, ()), lab, PREDICTING_MODEL)
            column = outputs.index(name)
            rows = np.arange(len(predictions.points))
            if predicted is not None:  # A point on one rig has no value for the outputs of another.
                rows = np.flatnonzero(~np.isnan(predicted[:, column]))
            point_ids.append(rows)
            values.append(np.full(len(rows), np.nan) if predicted is None else predicted[rows, column])
            allowed.append(np.full(len(rows), _allowed_error(name, error, units)))
            gradients.append(predictions.jacobians[rows, column])
    return GoalTargets(
        parameters=list(of_parameters),
        outputs=list(of_outputs),
        predictions=predictions,
        units=units,
        name_ids=np.repeat(np.arange(len(point_ids)), [len(rows) for rows in point_ids]),
        point_ids=np.concatenate(point_ids),
        values=np.concatenate(values),
        allowed=np.concatenate(allowed),
        gradients=np.vstack(gradients),
    )


def _allowed_error(name: str, error: Level, units: Mapping[str, str]) -> float:
    """Return an allowed error, which may have units, as a number in the target's own."""
    what = f"The Goal's error for {name}"
    return positive_error(magnitude(error, units.get(name), what, difference=True), name)


def positive_error(error: object, name: str) -> float:
    """Return the allowed error of the target `name` as a number. Raise `InputError` unless it is positive."""
    number = real_number(error, f"The Goal's error for {name}")
    if number <= 0:
        raise InputError(f"The Goal's error for {name} is the largest standard error to accept, so not {number:g}.")
    return number


def _unknown_target(name: str, parameters: Sequence[str], outputs: Sequence[str]) -> InputError:
    """Return the error for a name that is no target, with the one that was probably meant."""
    known = {known.lower(): known for known in (*parameters, *outputs)}
    close = difflib.get_close_matches(name.lower(), known, 1)
    hint = f" Did you mean {known[close[0]]!r}?" if close else ""
    if outputs:
        others = f"The outputs are {listing(outputs, 30)}."
    else:
        others = "For an output, say where it is to be predicted, with points= or model=."
    return InputError(
        f"The Goal names {name!r}, which is no parameter{' or output' if outputs else ''}.{hint} The parameters are "
        f"{listing(parameters, 30)}. {others}"
    )
