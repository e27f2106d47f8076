"""The tables of a joint fit, in each rig's own names. A row is empty under the columns of other rigs."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..models.effects import RUN
from ..models.rigs.stacked import StackedRigs
from ..models.rigs.tables import joined_by_rig, read_by_rig
from ..spaces.grid import Grid
from ..tables.families import by_member, families_of
from ..tables.rig_frames import RIG, naming_rig
from .bands import predictions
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


def predictions_by_rig(inference: Inference, points: Any, logged: Any, spec: Any) -> pd.DataFrame:
    """Return the table of `Fit.predict` for a joint fit. The last arguments are the user's, unchecked."""
    assert isinstance(inference.model, StackedRigs)
    joint = inference.model.joint
    if isinstance(points, Mapping):
        inputs = {rig: model.inputs.names for rig, model in joint.rigs.items()}
        points = {key: _listed(value, inputs.get(key, [])) for key, value in points.items()}
    given = read_by_rig(_listed(points, []), joint.rigs, "the points")
    if not given.tables:
        raise InputError("There are no points to predict.")
    logs = logged_by_rig(logged, joint)
    views = {}
    for rig, table in given.tables.items():
        with naming_rig(rig):
            views[rig] = view_of(inference, rig, table)
    specs = _spec_by_rig(spec, views, joint.rigs)
    tables = {}
    for rig, table in given.tables.items():
        with naming_rig(rig):
            tables[rig] = predictions(views[rig], table, logs.get(rig), specs.get(rig))
    index = pd.RangeIndex(len(given.index)) if given.index.names[0] == RIG else given.index
    predicted = joined_by_rig(tables, given.positions, index)
    inputs_first = [RIG, *(name for rig in tables for name in joint.rigs[rig].inputs.names), *predicted.columns]
    return predicted[list(dict.fromkeys(inputs_first))]


def _spec_by_rig(spec: Any, views: Mapping[str, Inference], rigs: Collection[str]) -> dict[str, Any]:
    """Return each rig's `spec=`. Of one dict for all, each takes the outputs that it has."""
    if not isinstance(spec, Mapping) or not spec:
        return dict.fromkeys(views, spec)
    if all(key in rigs and isinstance(limits, Mapping) for key, limits in spec.items()):
        return dict(spec)
    shares: dict[str, Any] = {}
    for key, limits in spec.items():
        name = str(getattr(key, "name", key))
        owners = [rig for rig, view in views.items() if name in (*view.data.names, *families_of(view.data.names))]
        if not owners:
            raise InputError(f"spec= names {name!r}, which is no output of {listing(views)}.")
        if len({views[rig].model.outputs.get(name) for rig in owners}) > 1:
            raise InputError(
                f"spec= names {name}, which has different units in {listing(owners)}. Give each rig its own limits, as "
                f"in spec={{{owners[0]!r}: {{{name!r}: (low, high)}}}}."
            )
        for rig in owners:
            shares.setdefault(rig, {})[name] = limits
    return shares


def _listed(points: Any, inputs: list[str]) -> Any:
    """Return a Grid as a table of its points, and anything else as it is."""
    if not isinstance(points, Grid):
        return points
    levels = by_member(points.levels, inputs)
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
