"""The file format of a fit. Files of every earlier release must stay readable."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...hints import FilePath
from ...models.evaluator import Evaluator
from ...models.rigs.evaluator import JointEvaluator
from ...results.codec import Attributes, FileFormat
from ..inference import Inference
from .data import SavedData
from .estimate import SavedEstimate
from .signature import Declared, OtherModelError, Response


@dataclass(frozen=True)
class SavedFit:
    """A fit without its model."""

    model: Declared
    #: The model's numbers for the data's different experiments, at the estimates.
    response: Response
    data: SavedData
    estimate: SavedEstimate


def _validate(saved: SavedFit) -> None:
    """Raise a ValueError unless the parts fit together."""
    parameter_count = len(saved.model.parameters)
    columns = (len(saved.model.outputs), parameter_count + len(saved.model.effects))
    is_valid = {
        "model": saved.model.nominal.shape == (parameter_count,),
        "response": saved.response.sensitivities.shape == (*saved.response.outputs.shape, columns[1])
        and saved.response.outputs.shape[1] == columns[0],
        "data": saved.data.is_consistent and saved.data.values.shape[1] == columns[0],
        "estimate": saved.estimate.fits(saved.data.values, parameter_count),
    }
    for name, holds in is_valid.items():
        if not holds:
            raise ValueError(f"the entry {name} does not fit the others")


def _part(name: str, kind: Any) -> Attributes:
    return Attributes([name], kind.encode, kind.decode)


FIT_FORMAT = FileFormat(
    name="pyomo_oed fit",
    version=1,
    record_class=SavedFit,
    sections=(
        _part("model", Declared),
        _part("response", Response),
        _part("data", SavedData),
        _part("estimate", SavedEstimate),
    ),
    validate=_validate,
    has_checksum=True,
    made_by="fit",
    describe_excess=lambda saved: (
        f"The fit's {len(saved.data.frame):,} rows are more than a file can hold. Save fit.parameters and "
        "fit.covariance alone."
    ),
)


def save_fit(inference: Inference, path: FilePath) -> None:
    """Write a fit to a file, which takes one solve of the model."""
    FIT_FORMAT.write(SavedFit(*describe(inference), SavedEstimate.of(inference)), path)


def describe(inference: Inference) -> tuple[Declared, Response, SavedData]:
    """Return what a file keeps of a fit's model and of its data."""
    data = inference.data
    declared = Declared.of(inference.model, data.names)
    response = Response.of(inference.fitted_model, declared, data.experiments, inference.theta)
    return declared, response, SavedData.of(data, inference.model)


def restore_fit(saved: SavedFit, model: Evaluator, path: FilePath) -> Inference:
    """Return the fit of this model, or raise an InputError if another was fitted. `path` serves the message."""
    with refusing_other_models(path):
        if isinstance(model, JointEvaluator):
            raise OtherModelError("it is a JointModel, but the fit's was that of one rig")
        model = recognised(model, saved.model, saved.data, saved.estimate.theta)
        inference = saved.estimate.inference(model, saved.data.measurements(model, saved.model.outputs))
        require_same_equations(saved.model, saved.response, inference)
    return inference


@contextmanager
def refusing_other_models(path: FilePath) -> Iterator[None]:
    """Turn an OtherModelError into an error for the user."""
    try:
        yield
    except OtherModelError as difference:
        raise InputError(
            f"{path} holds the fit of another model: {difference}. Pass the model that was given to fit, which may "
            "be the .model of an earlier fit; or fit this one anew."
        ) from None


def recognised(model: Evaluator, declared: Declared, data: SavedData, theta: Array) -> Evaluator:
    """Return `Declared.as_fitted` of the model, or raise an OtherModelError if it has other names."""
    declared.require_names("inputs", model.inputs.names)
    declared.require_names("parameters", model.parameters.names)
    experiments, _ = data.experiments(model)
    # Only a call shows the outputs of a function.
    outputs = list(model.outputs) or model.predict(experiments, theta).names
    declared.require_names("outputs", outputs or declared.outputs)
    return declared.as_fitted(model)


def require_same_equations(declared: Declared, fitted: Response, inference: Inference) -> None:
    """Raise an OtherModelError unless the fit's model has the saved predictions and sensitivities."""
    model = inference.fitted_model
    experiments = inference.data.experiments
    given = Response.of(model, declared, experiments, inference.theta)
    noise = np.where(inference.data.measured, inference.data_deviations, np.inf).min(axis=0)
    noise = np.where(np.isfinite(noise), noise, inference.deviations(inference.local.trial.outputs).min(axis=0))
    sizes = [effect.size if 0 < effect.size < np.inf else 1.0 for effect in declared.effects]
    of_outputs, of_sensitivities = fitted.differences(given, noise, np.append(inference.local.sizes, sizes))
    # On a kink, rounding decides which side a sensitivity belongs to.
    of_sensitivities[:, :, np.flatnonzero(np.isin(declared.parameters, inference.estimate.on_kink))] = False
    if not (of_outputs.any() or of_sensitivities.any()):
        return
    if of_outputs.any():
        place = tuple(np.argwhere(of_outputs)[0])
        quantity = declared.outputs[place[1]]
        values = (given.outputs[place], fitted.outputs[place])
    else:
        place = tuple(np.argwhere(of_sensitivities)[0])
        causes = [*declared.parameters, *(effect.label for effect in declared.effects)]
        quantity = f"the sensitivity of {declared.outputs[place[1]]} to {causes[place[2]]}"
        values = (given.sensitivities[place], fitted.sensitivities[place])
    point = model.inputs.describe(experiments.iloc[[place[0]]])
    now = f"{values[0]:.8g}" if np.isfinite(values[0]) else "not defined"
    raise OtherModelError(f"with the estimates, at {point}, {quantity} is {now}, but was {values[1]:.8g}")
