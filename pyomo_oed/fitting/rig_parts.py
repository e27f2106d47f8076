"""A joint fit as each of its rigs sees it: in that rig's own names, with its own rows and its own parameters.

Such a part stands in for an `Inference` in predictions, plots, notes and the next plan. Its errors are those of the
whole fit. It has no least-squares problem of its own, so tests, profiles and scenarios need the whole.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..arrays import Array, Ids
from ..models.evaluator import Evaluator, Fittable, deviating, effects_of
from ..models.rigs.stacked import StackedRigs
from ..models.rigs.stacked_errors import effect_positions
from .inference import Inference
from .joint_measurements import JointMeasurements
from .measurements import Measurements, discover_outputs
from .misfit import Trial
from .mixed_inference import MixedInference
from .sources import ErrorSource, ErrorSources
from .specification import FitWeights
from .stated_errors import stated_errors


class _Local(NamedTuple):
    """What a part has of `Linearised`."""

    trial: Trial
    sizes: Array


class _Outputs(NamedTuple):
    """What a rig without data has of `Measurements`."""

    names: list[str]
    experiments: pd.DataFrame


class RigView(Inference):
    """What a joint fit says of one rig's parameters."""

    def __init__(self, whole: Inference, rig: str) -> None:
        self.whole = whole
        self.rig = rig
        joint = _stacked(whole.model).joint
        self._positions = joint.positions[rig]
        self.model = joint.rigs[rig]
        self.theta = whole.theta[self._positions]
        self.estimate = whole.estimate
        self.estimates_noise = whole.estimates_noise
        self.is_robust = whole.is_robust
        self.noise_scale = whole.noise_scale
        self.squares = whole.squares
        self.freedom = whole.freedom

    def widened(self, gradients: Array) -> Array:
        """Return gradients in this rig's parameters as those in the parameters of all rigs."""
        wide = np.zeros((*gradients.shape[:-1], len(self.whole.theta)))
        wide[..., self._positions] = gradients
        return wide

    def narrowed(self, thetas: Array) -> Array:
        """Return this rig's parameters among sets of those of all rigs."""
        return thetas[..., self._positions]

    @cached_property
    def fitted_model(self) -> Fittable:
        return _stacked(self.whole.fitted_model).joint.rigs[self.rig]

    def fitted_evaluator(self) -> Evaluator:
        return _stacked(self.whole.fitted_evaluator()).joint.rigs[self.rig]

    @property
    def root(self) -> Array:
        return np.asarray(self.whole.root[self._positions])

    @cached_property
    def covariance(self) -> Array:
        return self.whole.covariance[np.ix_(self._positions, self._positions)]

    def limits(self, confidence: float) -> tuple[Array, Array]:
        lower, upper = self.whole.limits(confidence)
        return lower[self._positions], upper[self._positions]

    def errors_of(self, gradients: Array) -> Array:
        return self.whole.errors_of(self.widened(gradients))

    def quantiles(self, confidence: float, gradients: Array) -> Array:
        return self.whole.quantiles(confidence, self.widened(gradients))

    @property
    def common_scale(self) -> float:
        return self.whole.common_scale

    @cached_property
    def p_value(self) -> float:
        return self.whole.p_value


class UnmeasuredRig(RigView):
    """A rig without data, which serves for predictions alone."""

    def __init__(self, whole: Inference, rig: str, outputs: list[str]) -> None:
        super().__init__(whole, rig)
        self.data = cast(Measurements, _Outputs(outputs, pd.DataFrame()))

    def prediction_margins(self, confidence: float, table: pd.DataFrame, outputs: Array, gradients: Array) -> Array:
        names = self.data.names
        scale = self.common_scale if np.isfinite(self.common_scale) else 1.0
        variances = (scale * self.model.weighting(names).deviations(outputs)) ** 2
        if effects := effects_of(self.model, names):
            at_zero = np.zeros((len(table), len(effects)))
            slopes = deviating(self.fitted_model, effects).simulate(table, self.theta, at_zero).jacobians
            slopes = slopes[:, :, len(self.theta) :]
            with np.errstate(invalid="ignore"):  # A free effect has an infinite size.
                spreads = np.where(slopes != 0, slopes * [effect.size for effect in effects], 0.0)
            variances = variances + np.sum(spreads**2, axis=2)
        margins = self.quantiles(confidence, gradients) * np.sqrt(self.errors_of(gradients) ** 2 + variances.ravel())
        return np.asarray(margins.reshape(outputs.shape))


class RigPart(RigView):
    """One rig's part of a plain fit."""

    def __init__(self, whole: Inference, rig: str) -> None:
        super().__init__(whole, rig)
        assert isinstance(whole.data, JointMeasurements)
        self.data = whole.data.parts[rig]
        self._rows = whole.data.row_slices[rig]
        self._columns = _stacked(whole.model).columns[rig]
        #: Which of the whole's measured values are this rig's.
        self._cells = np.isin(np.nonzero(whole.data.measured)[0], np.r_[self._rows])
        trial = whole.local.trial
        own_trial = Trial(
            self.theta,
            trial.outputs[self._rows, self._columns],
            trial.sensitivities[self._rows, self._columns][:, :, self._positions],
            residuals=np.zeros(0),
            jacobian=np.zeros((0, len(self.theta))),
        )
        self.local = cast(Any, _Local(own_trial, whole.local.sizes[self._positions]))


class MixedRigPart(RigPart, MixedInference):
    """One rig's part of any other fit."""

    whole: MixedInference

    def __init__(self, whole: MixedInference, rig: str, effect_ids: Ids) -> None:
        """`effect_ids` has the positions of its effects among those of the `whole`."""
        super().__init__(whole, rig)
        self._effect_ids = effect_ids
        self.sources = ErrorSources(stated_errors(self.model, self.data), self.data.readings, whole.estimated)
        #: The whole's component for each of its own.
        self._components = np.zeros(self.sources.count, int)
        for source, component in zip(self.sources.sources, self.sources.component_ids):
            if component >= 0:
                number = whole.sources.sources.index(self._in_whole(source))
                self._components[component] = whole.sources.component_ids[number]
        weights = whole.weights
        self.weights = FitWeights(
            weights.factors[self._components], weights.inflation[self._cells], weights.discount[self._cells]
        )
        levels = self.sources.stated.levels
        ids_in_whole = whole.sources.stated.levels.ids[self._rows][:, effect_ids]
        self.open_deviations = np.zeros(len(levels.sizes), bool)
        self.open_deviations[levels.ids] = whole.open_deviations[ids_in_whole]

    def _in_whole(self, source: ErrorSource) -> ErrorSource:
        if source.effect is not None:
            return replace(source, effect=int(self._effect_ids[source.effect]))
        return replace(source, outputs=tuple(self._columns.start + output for output in source.outputs))

    def factor_limits(self, confidence: float) -> Array:
        return self.whole.factor_limits(confidence)[:, self._components]

    @property
    def factor_freedom(self) -> Array:
        return self.whole.factor_freedom[self._components]

    @property
    def row_deviations(self) -> Array:
        return self.whole.row_deviations[self._rows][:, self._effect_ids]

    def deviations(self, outputs: Array) -> Array:
        wide = np.ones((len(outputs), len(self.whole.data.names)))
        wide[:, self._columns] = outputs
        return self.whole.deviations(wide)[:, self._columns]

    def quantiles_with(
        self, confidence: float, gradients: Array, variances: Array | float, derivatives: Array | float
    ) -> Array:
        wide = np.zeros((len(gradients), self.whole.sources.count))
        wide[:, self._components] = derivatives
        return self.whole.quantiles_with(confidence, self.widened(gradients), variances, wide)


def parts_of(inference: Inference) -> dict[str, Inference] | None:
    """Return the part of each rig that has data, or None for the fit of one model."""
    data = inference.data
    if not isinstance(data, JointMeasurements):
        return None
    if not isinstance(inference, MixedInference):
        return {rig: RigPart(inference, rig) for rig in data.parts}
    model = _stacked(inference.model)
    levels = {rig: stated_errors(model.rigs[rig], part).levels for rig, part in data.parts.items()}
    return {rig: MixedRigPart(inference, rig, ids) for rig, ids in effect_positions(model, levels).items()}


def view_of(inference: Inference, rig: str, table: pd.DataFrame) -> Inference:
    """Return what predicts for a rig. A function without data may have to be run on the `table` to show its outputs."""
    parts = parts_of(inference) or {}
    if rig in parts:
        return parts[rig]
    joint = _stacked(inference.model).joint
    model = joint.rigs[rig]
    outputs = list(model.outputs) or discover_outputs(model, table, [inference.theta[joint.positions[rig]]])
    return UnmeasuredRig(inference, rig, outputs)


def rigs_without_data(inference: Inference) -> list[str]:
    """Return the names of those rigs. The fit of one model has none."""
    model = inference.model
    return [rig for rig in model.joint.rigs if rig not in model.rigs] if isinstance(model, StackedRigs) else []


def _stacked(model: object) -> StackedRigs:
    assert isinstance(model, StackedRigs)
    return model
