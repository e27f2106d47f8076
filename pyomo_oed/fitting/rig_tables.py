"""The tables of a joint fit, in each rig's own names. A row is empty under the columns of other rigs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..models.effects import RUN
from ..models.rigs.declaration import RIG
from ..models.rigs.stacked import StackedRigs
from ..models.rigs.tables import joined_by_rig, naming_rig, read_by_rig
from ..spaces.grid import Grid
from ..tables.families import by_member
from .inference import Inference
from .joint_measurements import JointMeasurements
from .joint_reading import logged_by_rig
from .rig_parts import parts_of, view_of
from .sizes import deviation_table


def residual_table(inference: Inference) -> pd.DataFrame:
    """Return the table `Fit.residuals`, of one model or of several rigs."""
    data = inference.data
    residuals = np.full((len(data.frame), len(data.names)), np.nan)
    residuals[data.rows] = inference.residuals
    if not isinstance(data, JointMeasurements):
        return pd.DataFrame(residuals, data.frame.index, data.names)
    own_names = [name for part in data.parts.values() for name in part.names]
    # Where rigs share an output's name, each row has a number from one of them at most.
    columns = {name: np.fmax.reduce(residuals[:, np.array(own_names) == name], axis=1) for name in own_names}
    return pd.DataFrame(columns, data.frame.index)


def effect_table(inference: Inference) -> pd.DataFrame:
    """Return the table `Fit.effects`. That of a joint fit has the rig as a first level of its index."""
    data = inference.data
    if not isinstance(data, JointMeasurements):
        return deviation_table(inference)
    tables = {rig: deviation_table(part) for rig, part in (parts_of(inference) or {}).items()}
    tables = {rig: table for rig, table in tables.items() if table.shape[1]} or tables
    for rig, table in tables.items():
        if table.index.name != RUN and data.frame.index.names[0] != RIG:  # Its rows are those of the user's one table.
            table.index = data.frame.index[data.rows[data.row_slices[rig]]]
        table.index = table.index.to_flat_index()
    names = {table.index.name for table in tables.values()}
    return pd.concat(tables, names=[RIG, names.pop() if len(names) == 1 else None])


def predictions_by_rig(
    inference: Inference, points: Any, logged: Any, predict: Callable[[Inference, pd.DataFrame, Any], pd.DataFrame]
) -> pd.DataFrame:
    """Return the table of `Fit.predict` for a joint fit. `predict` takes one rig's part, points and `logged=`."""
    assert isinstance(inference.model, StackedRigs)
    joint = inference.model.joint
    if isinstance(points, Mapping):
        inputs = {rig: model.inputs.names for rig, model in joint.rigs.items()}
        points = {key: _listed(value, inputs.get(key, [])) for key, value in points.items()}
    given = read_by_rig(_listed(points, []), joint.rigs, "the points")
    if not given.tables:
        raise InputError("There are no points to predict.")
    logs = logged_by_rig(logged, joint)
    tables = {}
    for rig, table in given.tables.items():
        with naming_rig(rig):
            tables[rig] = predict(view_of(inference, rig, table), table, logs.get(rig))
    index = pd.RangeIndex(len(given.index)) if given.index.names[0] == RIG else given.index
    predicted = joined_by_rig(tables, given.positions, index)
    inputs_first = [RIG, *(name for rig in tables for name in joint.rigs[rig].inputs.names), *predicted.columns]
    return predicted[list(dict.fromkeys(inputs_first))]


def _listed(points: Any, inputs: list[str]) -> Any:
    """Return a Grid as a table of its points, and anything else as it is."""
    if not isinstance(points, Grid):
        return points
    levels = by_member(points.levels, inputs)
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
