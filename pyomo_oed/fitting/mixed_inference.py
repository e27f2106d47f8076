"""The errors and tests of a fit with drift, random effects, a prior, Huber's loss, or several estimated sizes.

All rest on the linear mixed model at the estimates, whose weights hold the estimated sizes already.

Under Huber's loss, that model discounts the bad readings, and weights all others in full. Its solution δ is how far
the estimates lie from the best ones that the sound readings allow. So their covariance is that model's, plus δδᵀ. This
covers both the small loss of efficiency and the pull of bad readings that all lie to one side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array, Mask
from ..errors import InputError, ModelError
from ..models.effects import Effect, Target
from ..models.evaluator import Evaluator, deviating, effects_of
from ..models.table_errors import EffectLevels, TableErrors
from .alternation import least_factors
from .effects_misfit import EffectsMisfit
from .estimation import Estimate, misfit_for
from .generalised_misfit import GeneralisedMisfit, MixedTrial
from .huber import deleted_residuals
from .inference import MEETS_THE_DATA, Inference
from .laplace_bias import laplace_bias, widening
from .linear_mixed import LinearMixedModel
from .measurements import Measurements
from .projection import Projection, WorkingModel
from .reml import AS_GOOD_AS_ZERO, LinearProblem
from .small_samples import ComponentUncertainty
from .sources import Estimated, SourceKind
from .specification import FitSpecification, FitWeights

#: A noise has ended at the error of the model's solves if its factor is within this multiple of the least one.
_AT_THE_LEAST = 2.0
#: A weight 1/s² has no finite variance with four degrees of freedom, so a noise with fewer than this is rough.
_ROUGH_FREEDOM = 4.5
#: Among more rough noises than this, one is likely to come out so small that it takes over the fit.
_MOST_ROUGH_NOISES = 3
#: Huber's loss is meant for a few mishaps. A fit that calls more than this share of the readings bad has broken down.
_MOST_BAD_SHARE = 1 / 3
#: Other sources have taken the part of one that has less than this share of the variance which they explain together.
_LOST_SHARE = 0.01


class MixedInference(Inference):
    """The `Inference` of any `FitSpecification`. Its `noise_scale` is 1, since the weights hold all estimated sizes."""

    def __init__(
        self, model: Evaluator, data: Measurements, estimate: Estimate, specification: FitSpecification
    ) -> None:
        super().__init__(model, data, estimate, estimates_noise=False)
        assert estimate.weights is not None
        self.specification = specification
        self.weights: FitWeights = estimate.weights
        self.sources = specification.sources
        self.prior = specification.prior
        self.is_robust = specification.is_robust
        self.estimates_noise = self.sources.count > 0

        misfit = self.misfit()
        problem = misfit.linear_problem(self.local, estimate.weighed_at)
        solution = problem.solve(self.factors, self.weights.discount)
        self._working_model = problem.model
        self.freedom = solution.freedom
        if self.estimates_noise:
            _require_residuals(self.estimated, self.linear_model.without_prior().freedom, data.count)
        #: The root of the covariance, in the directions of `local.free`.
        self._root = np.column_stack([solution.root, solution.step]) if self.is_robust else solution.root
        #: The bias of the estimates, in those directions.
        self._bias = np.zeros(len(solution.step))
        if isinstance(misfit, EffectsMisfit) and estimate.has_errors:
            self._bias = laplace_bias(misfit, self.local, solution)
        #: The chi-square of the readings, of which each bad one counts about 1.
        self.sound_squares = solution.chi_square
        #: The free deviations that the data leave open.
        self.open_deviations = solution.covariance.elimination.is_open
        self._uncertainty = self._component_uncertainty(problem, solution)
        least = least_factors(problem, data.values[data.measured])
        self._meets_the_data = bool((~self.sources.may_vanish & (self.factors <= _AT_THE_LEAST * least)).any())

    def _component_uncertainty(self, problem: LinearProblem, solution: Projection) -> ComponentUncertainty | None:
        if not self.estimates_noise:
            return None
        return ComponentUncertainty(problem, solution, self.factors, self.weights.discount)

    def misfit(self, tick: Callable[[int], object] | None = None) -> GeneralisedMisfit:
        misfit = misfit_for(self.fitted_model, self.data, self.specification, self.estimate.searches_first, tick)
        assert isinstance(misfit, GeneralisedMisfit)
        misfit.reweight(self.estimate.weighed_at, self.weights)
        misfit.begin_from(self.local.trial)
        return misfit

    @property
    def factors(self) -> Array:
        return self.weights.factors

    @property
    def common_scale(self) -> float:
        if self.estimated is Estimated.EACH:
            return np.nan
        return float(np.sqrt(self.factors[0])) if self.estimates_noise else 1.0

    def factor_limits(self, confidence: float) -> Array:
        return np.zeros((2, 0)) if self._uncertainty is None else self._uncertainty.limits(confidence)

    @property
    def factor_freedom(self) -> Array:
        return np.zeros(0) if self._uncertainty is None else self._uncertainty.freedom

    @cached_property
    def errors(self) -> TableErrors:
        errors = self.sources.scaled(self.factors)
        return replace(errors, inflation=self._by_value(self.weights.discount)) if self.bad_readings.any() else errors

    @property
    def bad_readings(self) -> Mask:
        return self._by_value(self.weights.discount) > 0

    @property
    def has_too_many_bad_readings(self) -> bool:
        """Whether they are so many that the fit itself is wrong, and those that are left prove nothing."""
        count = int(np.count_nonzero(self.weights.discount))
        return count > max(1, _MOST_BAD_SHARE * self.data.count)

    @property
    def surprises(self) -> tuple[Array, Array]:
        """A run's own deviations hide its misfit, so with effects each value is predicted from all the others."""
        if not self.errors.levels.effects:
            return super().surprises
        problem = self.misfit().linear_problem(self.local, self.estimate.weighed_at)
        deleted = deleted_residuals(problem, self.factors, self.weights.inflation)
        misses, residuals = (np.where(self.data.measured, self._by_value(cells), np.nan) for cells in deleted)
        return self.data.values - misses, residuals

    @property
    def has_too_many_rough_noises(self) -> bool:
        """Whether so many noises are estimated from so few readings that the limits cannot allow for it."""
        is_rough = ~self.sources.may_vanish & (self.factor_freedom < _ROUGH_FREEDOM)
        return int(is_rough.sum()) > _MOST_ROUGH_NOISES

    def _by_value(self, of_cells: Array) -> Array:
        values = np.zeros(self.data.values.shape)
        values[self.data.measured] = of_cells
        return values

    @property
    def row_deviations(self) -> Array:
        trial = self.local.trial
        assert isinstance(trial, MixedTrial)
        return np.asarray(trial.deviations[self.errors.levels.ids])

    @cached_property
    def linear_model(self) -> LinearMixedModel:
        return LinearMixedModel(self._working_model, replace(self.errors, inflation=None), self.estimate.weighed_at)

    @property
    def root(self) -> Array:
        return np.asarray(self.local.free.forward @ self._root * (1.0 if self.estimate.has_errors else np.nan))

    def quantile(self, confidence: float) -> float:
        """This is the quantile for stated sizes. With estimated ones, each quantity has its own."""
        return float(special.ndtri((1 + confidence) / 2))

    def quantiles(self, confidence: float, gradients: Array) -> Array:
        return self.quantiles_with(confidence, gradients, 0.0, 0.0)

    def quantiles_with(
        self, confidence: float, gradients: Array, variances: Array | float, derivatives: Array | float
    ) -> Array:
        """Return the `quantiles` of quantities with further `variances`, of these `derivatives` in the factors."""
        in_directions = gradients @ self.local.free.forward
        totals = np.sum((in_directions @ self._root) ** 2, axis=1) + variances
        for_bias = widening(in_directions @ self._bias / np.sqrt(np.where(totals > 0, totals, np.inf)), confidence)
        if self._uncertainty is None:
            return for_bias * self.quantile(confidence)
        return np.asarray(for_bias * self._uncertainty.quantiles(confidence, in_directions, totals, derivatives))

    @property
    def biases(self) -> Array:
        return np.asarray(self.local.free.forward @ self._bias)

    def profile_quantile(self, confidence: float, position: int) -> float:
        """The profile keeps the last weights. This makes up for Huber's, whose curvature is not the covariance's."""
        quantile = float(self.quantiles(confidence, np.eye(len(self.theta))[[position]])[0])
        direction = self.local.free.forward[position]
        if not direction.any():
            # A parameter on its bound has no error of its own, so it gets the most cautious quantile of the others.
            return float(self.quantiles(confidence, np.eye(len(self.theta))).max())
        return quantile * float(np.linalg.norm(direction @ self._root) / np.linalg.norm(direction))

    def limits(self, confidence: float) -> tuple[Array, Array]:
        lower, upper = super().limits(confidence)
        if self.prior is None:
            return lower, upper
        is_logarithmic = self.prior.is_logarithmic
        theta = self.theta[is_logarithmic]
        for limit in (lower, upper):
            limit[is_logarithmic] = theta * np.exp(limit[is_logarithmic] / theta - 1)
        return lower, upper

    def deviations(self, outputs: Array) -> Array:
        return self._with_sizes().weighting(self.data.names).deviations(outputs)

    @cached_property
    def data_deviations(self) -> Array:
        deviations = self.errors.noise.deviations(self.local.trial.outputs)
        return np.asarray(deviations / np.sqrt(self.data.counts)[:, None])

    def prediction_margins(self, confidence: float, table: pd.DataFrame, outputs: Array, gradients: Array) -> Array:
        """A new measurement is one of a new run, on a new day, and so has deviations of its own."""
        of_sources = self.sources.of_sources(self.factors)
        variances: Array = np.zeros(outputs.shape)
        derivatives = np.zeros((*outputs.shape, self.sources.count + 1))
        for source_ids, stated in self._stated_variances(table, outputs):
            variances += np.where(stated > 0, of_sources[source_ids] * stated, 0.0)
            components = np.append(self.sources.component_ids, -1)[source_ids]
            derivatives[:, np.arange(outputs.shape[1]), components] += np.where(np.isfinite(stated), stated, 0.0)
        variances = variances.ravel()
        quantiles = self.quantiles_with(
            confidence, gradients, variances, derivatives[:, :, :-1].reshape(len(variances), -1)
        )
        return np.asarray(quantiles * np.sqrt(self.errors_of(gradients) ** 2 + variances)).reshape(outputs.shape)

    def _stated_variances(self, table: pd.DataFrame, outputs: Array) -> list[tuple[Array, Array]]:
        """Return each part of a new measurement's variance as the model states it, with the source of each output."""
        noise = self.model.weighting(self.data.names)
        white = noise.without_drift().deviations(outputs) ** 2
        drift = np.broadcast_to(noise.drift**2, outputs.shape)
        parts = [(self._model_sources(SourceKind.NOISE), white), (self._model_sources(SourceKind.DRIFT), drift)]
        effects = effects_of(self.model, self.data.names)
        if not effects:
            return parts
        at_zero = np.zeros((len(table), len(effects)))
        with np.errstate(all="ignore"):
            jacobians = deviating(self.fitted_model, effects).simulate(table, self.theta, at_zero).jacobians
            for position, effect in enumerate(effects):
                slopes = jacobians[:, :, len(self.theta) + position]
                source_ids = np.full(outputs.shape[1], self._source_of_effect(position))
                parts.append((source_ids, np.where(slopes != 0, (slopes * effect.size) ** 2, 0.0)))
        return parts

    def _model_sources(self, kind: SourceKind) -> Array:
        """Return for each output the source whose factor holds for the model's own noise or drift, or else −1."""
        source_ids = np.full(len(self.data.names), -1)
        if self.estimated is Estimated.NOISE:  # All share one factor, and the first source is such a one.
            source_ids[:] = 0
        for number, source in enumerate(self.sources.sources):
            if source.kind is kind and source.sensor is None:
                source_ids[list(source.outputs)] = number
        return source_ids

    def _source_of_effect(self, position: int) -> int:
        return next((number for number, source in enumerate(self.sources.sources) if source.effect == position), -1)

    def fitted_evaluator(self) -> Evaluator:
        if self._meets_the_data:
            raise ModelError(MEETS_THE_DATA)
        return self._with_sizes().at(replace(self.model.parameters, nominal=self.theta.copy()))

    def _with_sizes(self) -> Evaluator:
        """Return the model with the sizes that the fit used.

        One that came out as zero keeps a trace, so that a later fit of that model still estimates it. One that the
        data cannot determine must not vanish from the next plan, so where others have taken its part, it keeps what
        was stated, or as much of that as the data allow.
        """
        if self._uncertainty is None:
            return self.model
        if self.estimated is Estimated.NOISE:
            return self.model.at(self.model.parameters, self.common_scale)
        totals = self._uncertainty.totals
        is_open = ~self._uncertainty.is_determined & self.sources.may_vanish
        is_lost = is_open & (self.factors < _LOST_SHARE * totals)
        factors = np.maximum(self.factors, np.where(is_lost, np.minimum(totals, 1.0), AS_GOOD_AS_ZERO**2 * totals))
        scales = np.sqrt(self.sources.of_sources(factors))
        of_noise: dict[tuple[str | None, str], tuple[float, float]] = {}
        for source, scale in zip(self.sources.sources, scales):
            for output in source.outputs:
                key = (source.sensor, self.data.names[output])
                white, drift = of_noise.get(key, (1.0, 1.0))
                of_noise[key] = (scale, drift) if source.kind is SourceKind.NOISE else (white, scale)
        effects = effects_of(self.model, self.data.names)
        sizes = [effect.size * scales[self._source_of_effect(position)] for position, effect in enumerate(effects)]
        return self.model.with_sizes(of_noise, sizes)

    @cached_property
    def p_value(self) -> float:
        """With estimated sizes and shared errors, no one scatter of replicates could serve as the measure."""
        if not self.estimates_noise:
            squares = self.linear_model.chi_square if self.has_too_many_bad_readings else self.sound_squares
            return float(special.chdtrc(self.freedom, squares)) if self.freedom else np.nan
        pure_squares, pure_freedom = self.pure_error
        sound = self.linear_model.without(self.weights.discount > 0).without_prior()
        if not 0 < pure_freedom < sound.freedom or self._meets_the_data:
            return np.nan
        lack_of_fit_freedom = sound.freedom - pure_freedom
        lack_of_fit = max(sound.chi_square - pure_squares, 0.0) / lack_of_fit_freedom
        return float(special.fdtrc(lack_of_fit_freedom, pure_freedom, lack_of_fit * pure_freedom / pure_squares))

    @cached_property
    def pure_error(self) -> tuple[float, int]:
        """That is the chi-square of a model with a free value for each output of each experiment."""
        data = self.data
        if self.errors.are_shared or len(data.experiments) == len(data.experiment_ids):
            return 0.0, 0
        is_sound = data.measured & ~self.bad_readings
        grouping = data.grouping.with_levels("experiment", data.experiment_ids, list(range(len(data.experiments))))
        means = [Effect(name, Target.OUTPUT, False, np.inf, "experiment") for name in data.names]
        errors = TableErrors(
            self.errors.noise, is_sound, grouping, EffectLevels.of(means, grouping), links=self.errors.links
        )
        residuals = (data.values - self.local.trial.outputs)[is_sound]
        indicators = np.eye(len(means))[np.nonzero(is_sound)[1]]
        model = WorkingModel(residuals, indicators[:, :0], indicators, residuals[:0], indicators[:0, :0])
        saturated = LinearMixedModel(model, errors, self.estimate.weighed_at)
        if saturated.chi_square <= self.local.error**2:
            return 0.0, 0
        return saturated.chi_square, saturated.freedom


def _require_residuals(estimated: Estimated, freedom: int, count: int) -> None:
    """Raise an InputError if the data alone leave no degree of freedom from which to estimate a size."""
    if freedom < 1:
        raise InputError(
            f"estimate_noise={estimated.value!r} needs more measurements than parameters and free values, and there "
            f"are only {count}. Add runs, or state the noise."
        )
