"""Reads the user's table of other values that the parameters may have, for a robust design."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, listing, warn
from ..hints import TableLike
from ..models.parameters import Parameters
from ..tables.columns import as_frame, numeric_column, renaming
from ..tables.headings import in_model_units


@dataclass(frozen=True)
class Scenarios:
    """A discrete prior distribution of the parameters."""

    #: The nominal values, and then a row for each scenario.
    thetas: Array
    #: One for each scenario, and none for the nominal values. They sum to one.
    probabilities: Array
    #: The index of the user's table.
    labels: pd.Index

    @staticmethod
    def read(table: TableLike, parameters: Parameters) -> Scenarios:
        """Return the scenarios in a table with a row for each. A parameter without a column keeps its nominal value."""
        frame = _checked_table(table, parameters)
        thetas = np.tile(parameters.nominal, (len(frame) + 1, 1))
        for column, name in enumerate(parameters.names):
            if name in frame:
                thetas[1:, column] = numeric_column(frame, name, "scenarios=")
        for theta in thetas:
            parameters.require_scalable(theta)
        _warn_of_values_beyond_bounds(thetas[1:], parameters, frame)
        return Scenarios(thetas, _probabilities(frame, parameters), frame.index)


def _warn_of_values_beyond_bounds(thetas: Array, parameters: Parameters, frame: pd.DataFrame) -> None:
    """Warn of a scenario that the model itself rules out, as a draw from a wide normal prior may be."""
    if parameters.bounds is None:
        return
    lower, upper = parameters.bounds
    is_beyond = ((thetas < lower) | (thetas > upper)) & np.isin(parameters.names, frame.columns)
    if is_beyond.any():
        row, column = np.argwhere(is_beyond)[0]
        warn(
            f"{is_beyond.any(axis=1).sum()} of the scenarios lie beyond the bounds that the model gives its "
            f"parameters, such as {parameters.names[column]} = {thetas[row, column]:.4g}, and the design allows for "
            "them all the same. Drop those rows. A Prior keeps a parameter positive with factor= in place of sd=."
        )


def _checked_table(table: TableLike, parameters: Parameters) -> pd.DataFrame:
    """Return the table in the model's units, with its columns named as the parameters are, or "weight"."""
    names = parameters.names
    frame = as_frame(table, "scenarios=")
    frame = in_model_units(frame, {name: parameters.units.get(name) for name in names}, ["weight"], "scenarios=")
    frame = frame.rename(columns=renaming(frame.columns, [*names, "weight"], "scenarios="))
    has_unknown_column = any(column not in names and column != "weight" for column in frame)
    has_parameter = any(column in names for column in frame)
    if has_unknown_column or not has_parameter or not len(frame):
        raise InputError(
            f"scenarios= needs a row for each scenario, and columns among the parameters {listing(names)} "
            f"and weight; it has {len(frame)} rows and the columns {listing(frame.columns)}."
        )
    return frame


def _probabilities(frame: pd.DataFrame, parameters: Parameters) -> Array:
    """Return the column "weight", normalised. Without one, or if a parameter has that name, all are equally likely."""
    has_weights = "weight" in frame and "weight" not in parameters.names
    weights = numeric_column(frame, "weight", "scenarios=") if has_weights else np.ones(len(frame))
    if (weights <= 0).any():
        raise InputError("The weight of every scenario must be positive. Drop the others.")
    return weights / weights.sum()
