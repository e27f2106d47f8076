"""The predictions of several rigs, at points that each name their rig."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..errors import InputError, listing
from ..models.rigs.evaluator import JointEvaluator
from ..models.rigs.tables import split_by_rig
from ..spaces.grid import Grid
from ..tables.columns import as_frame
from ..tables.rig_frames import joined_for_user, naming_rig
from .predictions import Points, Predictions, as_table, predictions_of


def points_by_rig(points: Points, rigs: Sequence[str], what: str) -> Mapping[str, Points]:
    """Return each rig's points, from a dict by rig, or from a table or a Grid with the column `RIG`."""
    if (
        isinstance(points, Mapping)
        and points
        and all(isinstance(own, (Mapping, pd.DataFrame, Grid)) for own in points.values())
    ):
        return points
    table = as_table(points, list(points.levels) if isinstance(points, Grid) else [], what)
    return split_by_rig(as_frame(table, what), rigs, what)


def joint_predictions(parts: Mapping[str, Predictions], positions: Mapping[str, Ids], size: int) -> Predictions:
    """Return those of each rig in turn, for all `size` parameters.

    An output that a point's rig has not has the value NaN there, and depends on no parameter.
    """
    outputs = pd.Index(list(dict.fromkeys(output for part in parts.values() for output in part.outputs)))
    jacobians = []
    values = []
    units: dict[str, str] = {}
    for name, part in parts.items():
        columns = outputs.get_indexer(part.outputs)
        jacobians.append(np.zeros((len(part.jacobians), len(outputs), size)))
        jacobians[-1][:, columns[:, None], positions[name]] = part.jacobians
        values.append(np.full((len(part.jacobians), len(outputs)), np.nan))
        values[-1][:, columns] = part.values
        for output, unit in part.units.items():
            if units.setdefault(output, unit) != unit:
                raise InputError(
                    f"The output {output} is in {units[output]} on one rig, and in {unit} on {name}, so its "
                    "predictions cannot stand side by side. Give the points of one rig at a time."
                )
    return Predictions(
        points=joined_for_user({name: part.points for name, part in parts.items()}),
        outputs=list(outputs),
        jacobians=np.concatenate(jacobians),
        mismatch=next((part.mismatch for part in parts.values() if part.mismatch), None),
        values=np.concatenate(values),
        units=units,
    )


def predictions_of_rigs(joint: JointEvaluator, points: Points, theta: Array, what: str) -> Predictions:
    """Return the predictions of a JointModel at `theta`, for a caller that has no design problem."""
    parts = {}
    for name, own_points in points_by_rig(points, list(joint.rigs), what).items():
        if name not in joint.rigs:
            raise InputError(f"In {what}, {name!r} is not one of the rigs {listing(joint.rigs)}.")
        with naming_rig(name):
            (parts[name],) = predictions_of(joint.rigs[name], own_points, theta[None, joint.positions[name]], (), what)
    if not parts:
        raise InputError(f"{what} are empty. Give at least one point.")
    return joint_predictions(parts, joint.positions, len(theta))
