"""The user's data for a JointModel. Each rig's own model reads its rows, with its share of the options."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..arrays import Array
from ..errors import InputError, listing, warn
from ..hints import TableLike
from ..models.evaluator import Evaluator
from ..models.logs import present_values
from ..models.rigs.evaluator import JointEvaluator
from ..models.rigs.shared_sampling import require_same_noise
from ..models.rigs.stacked import StackedRigs
from ..models.rigs.tables import RigTables, joined_by_rig, read_by_rig
from ..models.sampling import Sampling, checked_sampling
from ..tables.families import families_of
from ..tables.levels import refuse_objects
from ..tables.naming import named_by
from ..tables.rig_frames import naming_rig
from .joint_measurements import JointMeasurements, Layout, stack_measurements
from .measurements import NoMeasurementError, read_measurements


def read_joint_measurements(
    joint: JointEvaluator, data: TableLike, thetas: Sequence[Array], sampling: Any, logged: Any, sd: Any
) -> tuple[StackedRigs, JointMeasurements]:
    """Return the rigs that have data as one model, and those data. The arguments are those of `read_measurements`."""
    given = read_by_rig(data, joint.rigs, "the data")
    samplings = (
        _by_rig(sampling, joint, "sampling=") if isinstance(sampling, Mapping) else dict.fromkeys(joint.rigs, sampling)
    )
    if isinstance(sampling, Sampling):
        require_same_noise(sampling, {rig: joint.rigs[rig] for rig in given.tables})
    logs = logged_by_rig(logged, joint)
    deviations = _sd_by_rig(sd, joint, given.tables)
    parts = {}
    unread = {}
    for rig, table in given.tables.items():
        model = joint.rigs[rig]
        own_thetas = [theta[joint.positions[rig]] for theta in thetas]
        with naming_rig(rig):
            refuse_objects(table, model.inputs.names)
            own_sampling = checked_sampling(samplings.get(rig))
            try:
                parts[rig] = read_measurements(
                    model, table, own_thetas, own_sampling, logs.get(rig), deviations.get(rig)
                )
            except NoMeasurementError as error:
                if not _awaits_measurements(error, rig, given):
                    raise
                unread[rig] = error
    if not parts:
        raise InputError(f"The data hold no measurement of any of the rigs {listing(joint.rigs)}.")
    for rig, lack in unread.items():
        if misplaced := [name for name in lack.unused if any(name in part.names for part in parts.values())]:
            warn(
                f"The rig {rig} has no measurement, but its rows have numbers under {misplaced[0]!r}, which is an "
                f"output of another rig. They are not used. If they are values of {listing(lack.outputs)}, move them."
            )
    stacked = StackedRigs(joint, {rig: part.names for rig, part in parts.items()})
    frames = {rig: present_values(parts[rig].frame) if rig in parts else table for rig, table in given.tables.items()}
    frame = joined_by_rig(frames, given.positions, given.index)
    return stacked, stack_measurements(stacked, parts, Layout(frame, {rig: given.positions[rig] for rig in parts}))


def _awaits_measurements(error: NoMeasurementError, rig: str, given: RigTables) -> bool:
    """Say whether a rig's rows are only not filled in yet, and do not hold its measurements under other names."""
    of_others = {heading for other, table in given.tables.items() if other != rig for heading in table}
    own_headings = [*given.tables[rig], *(heading for heading in given.shared_headings if heading not in of_others)]
    has_empty_output = any(named_by(heading, error.outputs) for heading in own_headings)
    return has_empty_output or set(error.unused) <= of_others


def _by_rig(given: Mapping[str, Any], joint: JointEvaluator, what: str) -> dict[str, Any]:
    unknown = [key for key in given if key not in joint.rigs]
    if unknown:
        raise InputError(f"{what} is a dict by rig, but {unknown[0]!r} is not one of {listing(joint.rigs)}.")
    return dict(given)


def logged_by_rig(logged: Any, joint: JointEvaluator) -> dict[str, Any]:
    """Return each rig's `logged=`. Of one list for all, each takes the inputs that it has."""
    if isinstance(logged, Mapping):
        return _by_rig(logged, joint, "logged=")
    names = [logged] if isinstance(logged, str) else logged
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        return dict.fromkeys(joint.rigs, logged)
    shares = {rig: [name for name in names if name in _loggable(model)] for rig, model in joint.rigs.items()}
    unknown = [name for name in names if not any(name in share for share in shares.values())]
    if unknown:
        raise InputError(f"logged= names {unknown[0]!r}, which is no input of a rig that has the time as an input.")
    return {rig: share for rig, share in shares.items() if share}


def _loggable(model: Evaluator) -> set[str]:
    inputs = model.inputs
    return set() if inputs.time is None else {*inputs.names, *inputs.courses, *families_of(inputs.names)}


def _sd_by_rig(sd: Any, joint: JointEvaluator, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """Return each rig's `sd=`. Of one dict for all, each takes the entries whose column it fills."""
    if not isinstance(sd, Mapping) or not sd:
        return dict.fromkeys(joint.rigs, sd)
    if not all(isinstance(column, str) for column in sd.values()):
        if not any(key in joint.rigs or isinstance(value, Mapping) for key, value in sd.items()):
            raise InputError(
                'sd= names the columns that hold standard deviations, as in sd={"c": "c_sd"}. Give a constant one as '
                "noise= of that rig's model."
            )
        return _by_rig(sd, joint, "sd=")
    shares = {
        rig: {name: column for name, column in sd.items() if any(named_by(other, [column]) for other in table)}
        for rig, table in tables.items()
    }
    unused = [column for name, column in sd.items() if not any(name in share for share in shares.values())]
    if unused:
        raise InputError(f"sd= names a column {unused[0]!r}, in which no rig has values.")
    return {rig: share for rig, share in shares.items() if share}
