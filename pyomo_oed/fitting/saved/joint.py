"""The file format of a joint fit: each rig's model and data as for a fit of its own, and one estimate."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from ...arrays import Array, Ids
from ...errors import listing
from ...hints import FilePath
from ...models.evaluator import Evaluator
from ...models.rigs.evaluator import JointEvaluator
from ...models.rigs.stacked import StackedRigs
from ...results.codec import Attributes, Content, FileFormat
from ...results.json_values import decode_array, encode_array
from ..inference import Inference
from ..joint_measurements import JointMeasurements, Layout, stack_measurements
from ..rig_parts import parts_of
from .data import SavedData
from .estimate import SavedEstimate
from .format import describe, recognised, refusing_other_models, require_same_equations
from .signature import Declared, OtherModelError, Response
from .table import decode_frame, encode_frame


@dataclass(frozen=True)
class SavedRigs:
    """What a file keeps of all rigs, even of those without data. The names of the fields are those of the format."""

    names: list[str]
    parameters: list[str]
    units: dict[str, str]
    #: The parameters from which the fit began.
    nominal: Array
    #: The factor that earlier fits have put on each rig's noise.
    noise_scales: list[float]

    def encode(self) -> Content:
        return vars(self) | {"nominal": encode_array(self.nominal)}

    @staticmethod
    def decode(content: Content) -> SavedRigs:
        converted: Content = {"nominal": decode_array(content["nominal"])}
        return SavedRigs(**(content | converted))


class SavedPart(NamedTuple):
    """A rig that has data."""

    model: Declared
    response: Response
    data: SavedData
    #: The positions of its rows in the table of all.
    positions: Ids


@dataclass(frozen=True)
class SavedJointFit:
    """A joint fit without its model."""

    rigs: SavedRigs
    parts: dict[str, SavedPart]
    #: The rows of all rigs, in the user's order.
    table: pd.DataFrame
    estimate: SavedEstimate


def _encode_parts(parts: dict[str, SavedPart]) -> list[Content]:
    return [
        {
            "rig": rig,
            "model": part.model.encode(),
            "response": part.response.encode(),
            "data": part.data.encode(),
            "positions": encode_array(part.positions),
        }
        for rig, part in parts.items()
    ]


def _decode_parts(entries: list[Content]) -> dict[str, SavedPart]:
    return {
        entry["rig"]: SavedPart(
            Declared.decode(entry["model"]),
            Response.decode(entry["response"]),
            SavedData.decode(entry["data"]),
            decode_array(entry["positions"], int),
        )
        for entry in entries
    }


def _validate(saved: SavedJointFit) -> None:
    """Raise a ValueError unless the parts fit together."""
    rigs = saved.rigs
    parts = saved.parts.values()
    shape = np.sum([part.data.values.shape for part in parts], axis=0)
    is_valid = {
        "rigs": rigs.nominal.shape == (len(rigs.parameters),) and len(rigs.noise_scales) == len(rigs.names),
        "parts": set(saved.parts) <= set(rigs.names)
        and all(part.data.is_consistent and len(part.positions) == len(part.data.frame) for part in parts),
        "table": all(part.positions.max() < len(saved.table) for part in parts),
        "estimate": saved.estimate.fits(np.empty(shape), len(rigs.parameters)),
    }
    for name, holds in is_valid.items():
        if not holds:
            raise ValueError(f"the entry {name} does not fit the others")


JOINT_FIT_FORMAT = FileFormat(
    name="pyomo_oed joint fit",
    version=1,
    record_class=SavedJointFit,
    sections=(
        Attributes(["rigs"], SavedRigs.encode, SavedRigs.decode),
        Attributes(["parts"], _encode_parts, _decode_parts),
        Attributes(["table"], lambda table: encode_frame(table, ()), decode_frame),
        Attributes(["estimate"], SavedEstimate.encode, SavedEstimate.decode),
    ),
    validate=_validate,
    has_checksum=True,
    made_by="fit",
    describe_excess=lambda saved: (
        f"The fit's {len(saved.table):,} rows are more than a file can hold. Save fit.parameters and fit.covariance "
        "alone."
    ),
)


def save_joint_fit(inference: Inference, path: FilePath) -> None:
    """Write a joint fit to a file, which takes one solve of each rig that has data."""
    data = inference.data
    assert isinstance(data, JointMeasurements)
    joint = cast(StackedRigs, inference.model).joint
    parameters = joint.parameters
    scales = [float(rig.noise_scale) for rig in joint.rigs.values()]
    rigs = SavedRigs(list(joint.rigs), parameters.names, parameters.units, parameters.nominal, scales)
    parts = {rig: SavedPart(*describe(part), data.positions[rig]) for rig, part in (parts_of(inference) or {}).items()}
    JOINT_FIT_FORMAT.write(SavedJointFit(rigs, parts, data.frame, SavedEstimate.of(inference)), path)


def restore_joint_fit(saved: SavedJointFit, model: object, path: FilePath) -> Inference:
    """Return the fit of this model, or raise an InputError if another was fitted. `path` serves the message."""
    with refusing_other_models(path):
        joint = _as_fitted(saved.rigs, model)
        parts = {}
        for rig, part in saved.parts.items():
            with _naming(rig):
                recognised(joint.rigs[rig], part.model, part.data, saved.estimate.theta[joint.positions[rig]])
            parts[rig] = part.data.measurements(joint.rigs[rig], part.model.outputs)
        stacked = StackedRigs(joint, {rig: part.names for rig, part in parts.items()})
        layout = Layout(saved.table, {rig: part.positions for rig, part in saved.parts.items()})
        inference = saved.estimate.inference(cast(Evaluator, stacked), stack_measurements(stacked, parts, layout))
        for rig, fitted in (parts_of(inference) or {}).items():
            with _naming(rig):
                require_same_equations(saved.parts[rig].model, saved.parts[rig].response, fitted)
    return inference


def _as_fitted(rigs: SavedRigs, model: object) -> JointEvaluator:
    """Return the model with the nominal values and the scales of noise that the fitted one had."""
    if not isinstance(model, JointEvaluator):
        raise OtherModelError(f"it is the model of one rig, but the fit's was a JointModel of {listing(rigs.names)}")
    for kind, given, fitted in [
        ("rigs", list(model.rigs), rigs.names),
        ("parameters", model.parameters.names, rigs.parameters),
    ]:
        if given != fitted:
            raise OtherModelError(f"its {kind} are {listing(given, 30)}, but the fit's were {listing(fitted, 30)}")
    if model.parameters.units != rigs.units:
        raise OtherModelError(f"its parameters have the units {model.parameters.units}, but the fit's had {rigs.units}")
    joint = model.at(replace(model.parameters, nominal=rigs.nominal))
    scales = zip(joint.rigs.items(), rigs.noise_scales)
    return joint.with_rigs({name: rig.at(rig.parameters, scale / rig.noise_scale) for (name, rig), scale in scales})


@contextmanager
def _naming(rig: str) -> Iterator[None]:
    try:
        yield
    except OtherModelError as difference:
        raise OtherModelError(f"for the rig {rig}, {difference}") from None
