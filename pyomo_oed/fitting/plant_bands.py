"""Another model's predictions at a fit's estimates, with the bands that the fit's covariance gives them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import listing, warn
from ..models.effects import Effect, Target
from ..models.evaluator import Evaluator, deviating, effects_of
from ..models.parameters import Parameters
from ..plant.predictions import Points, PredictingModel, Predictions
from .bands import CONFIDENCE, ENDINGS
from .chances import LinearisedOutputs, Spec, SpecLimits, chances_within, linearised_chances, read_spec
from .inference import Inference
from .released import released_errors, released_quantiles

#: An estimate within this factor of the other model's own value shows that the two are in the same units.
_ALIKE_RATIO = 3.0
#: The model's own variation is worth a warning if it changes a chance by this much, which exceeds the draws' error.
_TELLING_CHANGE = 0.01


def plant_predictions(inference: Inference, model: Evaluator, points: Points, spec: Spec | None) -> pd.DataFrame:
    """Return the table of `Fit.predict` for another model."""
    plant = PredictingModel(model, _compared_parameters(inference, model.parameters))
    predictions = plant.predictions(points, inference.theta, "the points")
    assert predictions.values is not None
    names = predictions.outputs
    limits = None if spec is None else read_spec(spec, names, predictions.units)
    _warn_of_doubts(predictions)
    at_estimates = plant.at(inference.theta).for_made_runs()
    table = model.inputs.of(predictions.points)
    outputs = LinearisedOutputs(at_estimates, plant.values, table, names, predictions.values, predictions.jacobians)

    values = outputs.values
    gradients = outputs.gradients.reshape(-1, len(inference.theta))
    errors = released_errors(inference, gradients).reshape(values.shape)
    quantiles = released_quantiles(inference, CONFIDENCE, gradients).reshape(values.shape)
    effects = effects_of(model, names)
    variances = _variances_of_effects(outputs, effects, plant.values(inference.theta))
    bands = [values, values - quantiles * errors, values + quantiles * errors]
    noise = model.weighting(names).deviations(values)
    if effects or (noise != 1).any():  # A noise of 1 throughout is the default, and says nothing of any instrument.
        margins = quantiles * np.sqrt(errors**2 + noise**2 + variances.sum(axis=2))
        bands += [values - margins, values + margins]
    columns = {
        f"{name}{ending}": band[:, column] for column, name in enumerate(names) for ending, band in zip(ENDINGS, bands)
    }
    if limits is not None:
        columns |= chances_within(inference, outputs, limits)
        _warn_of_variation(outputs, limits, errors, effects, variances)
    predicted = pd.DataFrame(columns, table.index).drop(columns=model.inputs.names, errors="ignore")
    result = pd.concat([table, predicted], axis=1)
    return result.set_axis(points.index) if isinstance(points, pd.DataFrame) and len(points) == len(result) else result


def _compared_parameters(inference: Inference, other: Parameters) -> Parameters:
    """Return the fit's parameters, with the values by which a mismatch of units is judged.

    Those are the first guesses, since an estimate may lie anywhere; but the other model may have the estimate already.
    """
    lab = inference.model.parameters
    own = pd.Series(other.nominal, other.names).reindex(lab.names).to_numpy()
    with np.errstate(all="ignore"):
        is_alike = np.abs(np.log(inference.theta / own)) < np.log(_ALIKE_RATIO)
    return replace(lab, nominal=np.where(is_alike, inference.theta, lab.nominal), relative=False)


def _warn_of_doubts(predictions: Predictions) -> None:
    if predictions.mismatch is not None:
        warn(f"These bands may be wrong: {predictions.mismatch}.")
    if predictions.warning is not None:
        warn(predictions.warning)
    if unshared := dict.fromkeys(name for names in predictions.unshared.values() for name in names):
        warn(
            f"The fit has no parameter {listing(unshared)}, so the bands take the predicting model's own value as "
            "exact. Parameters are shared by name, so correct the name; or, if the value is known, do not declare it "
            "as a parameter."
        )


def _variances_of_effects(outputs: LinearisedOutputs, effects: tuple[Effect, ...], theta: Array) -> Array:
    """Return what each of the model's random effects adds to the variance of a run, as (points, outputs, effects)."""
    if not effects:
        return np.zeros((*outputs.values.shape, 0))
    at_zero = np.zeros((len(outputs.table), len(effects)))
    with np.errstate(all="ignore"):
        result = deviating(outputs.model, effects, outputs.names).simulate(outputs.table, theta, at_zero)
        slopes = result.jacobians[:, :, len(theta) :]
        return np.where(slopes != 0, (slopes * [effect.size for effect in effects]) ** 2, 0.0)


def _warn_of_variation(
    outputs: LinearisedOutputs,
    limits: SpecLimits,
    errors: Array,
    effects: tuple[Effect, ...],
    variances: Array,
) -> None:
    """Warn if a single run of a process that varies has quite another chance than the true value has."""
    # An effect on an output is an error of its measurement, and a free one has no distribution.
    of_process = [i for i, effect in enumerate(effects) if effect.target is not Target.OUTPUT and not effect.is_free]
    columns = list(limits)
    low, high = np.array(list(limits.values())).T
    values = outputs.values[:, columns]
    of_run = np.sqrt(errors**2 + variances[:, :, of_process].sum(axis=2))
    without = linearised_chances(values, errors[:, columns], np.inf, low, high)
    with_variation = linearised_chances(values, of_run[:, columns], np.inf, low, high)
    changes = np.nan_to_num(np.abs(with_variation - without))
    point, column = np.unravel_index(changes.argmax(), changes.shape)
    if changes[point, column] > _TELLING_CHANGE:
        warn(
            "The chance of meeting the specification is that of a run in which nothing deviates. With the variation "
            f"of {listing(dict.fromkeys(effects[i].name for i in of_process))}, a single run at "
            f"{outputs.model.inputs.describe(outputs.table.iloc[[point]])} keeps {outputs.names[columns[column]]} "
            f"within it with a chance of about {with_variation[point, column]:.2f}."
        )
