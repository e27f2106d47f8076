"""What a saved fit keeps of its model, by which it tells that model from any other.

A model's code cannot be stored, so its equations are recognised by their values: the predictions for the data's
experiments at the estimates, and their sensitivities to the parameters and to the random effects.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Array, Mask
from ...errors import listing
from ...models.effects import Effect, Target
from ...models.evaluator import Evaluator, Fittable, deviating, effects_of, units_in
from ...results.codec import Content
from ...results.json_values import decode_array, decode_value, encode_array, encode_value
from ...sensitivities.evaluation import Status

#: Stated numbers agree to this share, which leaves room for the rounding of a conversion of units.
_SAME_NUMBER = 1e-9
#: Predictions agree to this multiple of the model's accuracy, which is only typical, and differs between machines.
_ERROR_MARGIN = 100
#: They also agree within this share of the noise used, since an output that is zero has only its rounding.
_SHARE_OF_NOISE = 1e-4
#: Sensitivities agree to this share of an output's largest. Finite differences may converge to 1e-3 only.
_SAME_SENSITIVITY = 3e-3
#: What messages call each array of the noise.
_PARTS_OF_NOISE = {
    "absolute": "noise",
    "relative": "relative noise",
    "drift": "drift",
    "correlation_time": "correlation time",
}


class OtherModelError(Exception):
    """The model is not the fitted one. The argument says how it differs."""


@dataclass(frozen=True)
class Declared:
    """All that is known of a model without solving it. The names of the fields are those of the saved format."""

    inputs: list[str]
    parameters: list[str]
    outputs: list[str]
    units: dict[str, str]
    #: The parameters from which the fit began.
    nominal: Array
    #: The factor that earlier fits have put on all noise.
    noise_scale: float
    #: The arrays of the noise by name, without that factor.
    noise: dict[str, Array]
    #: The factors that earlier fits have put on the noise of sensors: for each its sensor, its output and the two.
    sensor_factors: list[tuple[str | None, str, float, float]]
    effects: tuple[Effect, ...]

    @staticmethod
    def of(model: Evaluator, outputs: Sequence[str]) -> Declared:
        """Return the declaration of a model with these `outputs`."""
        weighting = model.weighting(outputs)
        stated = weighting.scaled(1 / weighting.scale)
        noise = {name: getattr(stated, name) for name in _PARTS_OF_NOISE}
        noise["covariance"] = np.zeros(0) if stated.covariance is None else stated.covariance
        return Declared(
            inputs=list(model.inputs.names),
            parameters=list(model.parameters.names),
            outputs=list(outputs),
            units=units_in(model),
            nominal=model.parameters.nominal,
            noise_scale=float(weighting.scale),
            noise=noise,
            sensor_factors=sorted((*key, *factors) for key, factors in weighting.sensor_factors.items()),
            effects=effects_of(model, outputs),
        )

    def encode(self) -> Content:
        return vars(self) | {
            "nominal": encode_array(self.nominal),
            "noise": {name: encode_array(part) for name, part in self.noise.items()},
            "effects": [_encode_effect(effect) for effect in self.effects],
        }

    @staticmethod
    def decode(content: Content) -> Declared:
        converted: Content = {
            "nominal": decode_array(content["nominal"]),
            "noise": {name: decode_array(part) for name, part in content["noise"].items()},
            "sensor_factors": [tuple(entry) for entry in content["sensor_factors"]],
            "effects": tuple(_decode_effect(effect) for effect in content["effects"]),
        }
        return Declared(**(content | converted))

    def require_names(self, kind: str, names: Sequence[str]) -> None:
        """Raise an OtherModelError unless these `names` are those of the `kind` "inputs", "parameters" or "outputs"."""
        fitted = getattr(self, kind)
        if list(names) != fitted:
            raise OtherModelError(
                f"its {kind} are {listing(names, 30) or 'none'}, but the fit's were {listing(fitted, 30) or 'none'}"
            )

    def as_fitted(self, model: Evaluator) -> Evaluator:
        """Return the model with the nominal values and the scale of noise that the fitted one had.

        Those two do not make it another model, so a fit that began at an earlier fit's estimates opens with the model
        as it was declared. It raises an OtherModelError for any other difference, given that the names agree.
        """
        other = Declared.of(model, self.outputs)
        for name in {**self.units, **other.units}:
            if self.units.get(name) != other.units.get(name):
                raise OtherModelError(
                    f"it has {name} in {other.units.get(name, 'no units')}, but the fit had it in "
                    f"{self.units.get(name, 'no units')}"
                )
        self._require_noise(other)
        self._require_effects(other)
        return model.at(replace(model.parameters, nominal=self.nominal), self.noise_scale / other.noise_scale)

    def _require_noise(self, other: Declared) -> None:
        for part, words in _PARTS_OF_NOISE.items():
            for name, fitted, given in zip(self.outputs, self.noise[part], other.noise[part]):
                if not _agree(fitted, given):
                    raise OtherModelError(f"its {words} of {name} is {given:.10g}, but the fit's was {fitted:.10g}")
        if not _agree(self.noise["covariance"], other.noise["covariance"]):
            raise OtherModelError("its noise has another covariance")
        keys = [[entry[:2] for entry in declared.sensor_factors] for declared in (self, other)]
        factors = [[entry[2:] for entry in declared.sensor_factors] for declared in (self, other)]
        if keys[0] != keys[1] or not _agree(*factors):
            raise OtherModelError("it has other estimates of the sensors' noise")

    def _require_effects(self, other: Declared) -> None:
        unsized = [[replace(effect, size=0.0) for effect in declared.effects] for declared in (self, other)]
        if unsized[0] != unsized[1]:
            raise OtherModelError(
                f"its random effects are {_in_words(other.effects)}, but the fit's were {_in_words(self.effects)}"
            )
        for fitted, given in zip(self.effects, other.effects):
            if not _agree(fitted.size, given.size):
                raise OtherModelError(f"{given.label} has the size {given.size:.10g}, but had {fitted.size:.10g}")


@dataclass(frozen=True)
class Response:
    """A model's numbers for some experiments in which nothing deviates. They are NaN where it has none."""

    #: As (experiments, outputs).
    outputs: Array
    #: As (experiments, outputs, parameters + random effects).
    sensitivities: Array
    #: The relative error of the solves.
    accuracy: float

    @staticmethod
    def of(model: Fittable, declared: Declared, experiments: pd.DataFrame, theta: Array) -> Response:
        """Solve the model. Raise an OtherModelError if it turns out to have other outputs than were `declared`."""
        effects = declared.effects
        with np.errstate(all="ignore"):
            if effects:
                deviations = np.zeros((len(experiments), len(effects)))
                result = deviating(model, effects).simulate(experiments, theta, deviations)
            else:
                result = model.simulate(experiments, theta)
        outputs = np.full((len(experiments), len(declared.outputs)), np.nan)
        sensitivities = np.full((*outputs.shape, len(theta) + len(effects)), np.nan)
        if result.names:  # A function that has no answer at all shows no names.
            declared.require_names("outputs", result.names)
            is_solved = result.status <= Status.BREAKS_LIMIT
            outputs[is_solved] = result.outputs[is_solved]
            sensitivities[is_solved] = result.jacobians[is_solved]
        return Response(outputs, sensitivities, model.accuracy.error)

    def encode(self) -> Content:
        return {
            "outputs": encode_array(self.outputs),
            "sensitivities": encode_array(self.sensitivities),
            "accuracy": self.accuracy,
        }

    @staticmethod
    def decode(content: Content) -> Response:
        outputs = decode_array(content["outputs"])
        return Response(outputs, decode_array(content["sensitivities"]), float(content["accuracy"]))

    def differences(self, other: Response, noise: Array, scales: Array) -> tuple[Mask, Mask]:
        """Return where the `other` outputs differ from these, and where its sensitivities do.

        `noise` is a standard deviation of each output. `scales` has a typical change of each parameter and effect.
        """
        accuracy = max(self.accuracy, other.accuracy)
        allowed = _ERROR_MARGIN * accuracy * _largest(self.outputs) + _SHARE_OF_NOISE * noise
        of_outputs = np.isfinite(self.outputs) & ~(np.abs(other.outputs - self.outputs) <= allowed)
        # A sensitivity that is all but zero is judged by the change that it makes in its output.
        allowed = _SAME_SENSITIVITY * _largest(self.sensitivities) + allowed[:, None] / scales
        is_near = np.abs(other.sensitivities - self.sensitivities) <= allowed
        return of_outputs, np.isfinite(self.sensitivities) & ~is_near


def _largest(values: Array) -> Array:
    """Return the largest finite magnitude along the first axis."""
    return np.asarray(np.abs(np.where(np.isfinite(values), values, 0.0)).max(axis=0))


def _agree(fitted: Any, given: Any) -> bool:
    return np.shape(fitted) == np.shape(given) and bool(np.allclose(fitted, given, rtol=_SAME_NUMBER, atol=0))


def _in_words(effects: Sequence[Effect]) -> str:
    """Return a list of random effects for a message."""
    words = [f"{'relative ' if effect.is_relative else ''}on {effect.name} per {effect.per}" for effect in effects]
    return listing(words) or "none"


def _encode_effect(effect: Effect) -> Content:
    return {
        "name": effect.name,
        "target": effect.target.name,
        "is_relative": effect.is_relative,
        "size": encode_value(effect.size),
        "per": effect.per,
        "members": list(effect.members),
        "units": effect.units,
    }


def _decode_effect(content: Content) -> Effect:
    converted: Content = {
        "target": Target[content["target"]],
        "size": float(decode_value(content["size"])),
        "members": tuple(content["members"]),
    }
    return Effect(**(content | converted))
