"""The covariance of an estimate from the linearised model, and the tests of the fit.

The formulas are those of Bates and Watts (1988). With a stated noise, limits come from the normal distribution, and the
fit is judged by a chi-square test. With an estimated noise they come from Student's t, and the fit is judged by the F
test of lack of fit against pure error.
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
from ..models.evaluator import Evaluator, Fittable, units_in
from ..models.prior import ParameterPrior
from ..models.table_errors import TableErrors
from .estimation import Estimate, as_fitted
from .linear_mixed import LinearMixedModel
from .measurements import Measurements
from .misfit import Misfit
from .projection import WorkingModel
from .replicates import pure_error
from .sources import ErrorSources, Estimated
from .stated_errors import stated_errors

MEETS_THE_DATA = "The model meets the data exactly, so the estimated noise is zero. State the noise instead."


class Inference:
    """An estimate with its data, and all that follows from the two. `MixedInference` extends it beyond a plain fit."""

    #: What the fit was told of the parameters.
    prior: ParameterPrior | None = None
    #: Whether the loss is Huber's.
    is_robust = False

    def __init__(self, model: Evaluator, data: Measurements, estimate: Estimate, estimates_noise: bool) -> None:
        """`model` has the stated noise and the nominal parameters from which the fit began."""
        self.model = model
        self.data = data
        self.estimate = estimate
        self.estimates_noise = estimates_noise
        #: The problem, linearised at the estimates.
        self.local = estimate.local
        self.theta = estimate.local.trial.theta
        self.squares = estimate.local.trial.squares
        #: The degrees of freedom of the residuals.
        self.freedom = data.count - self.local.free.rank
        if estimates_noise and not self.freedom:
            raise InputError(
                f"estimate_noise=True needs more measurements than parameters, and there are {data.count} of each. "
                "Add runs, or state the noise."
            )
        #: The noise that is used, as a multiple of the stated one.
        self.noise_scale = float(np.sqrt(self.squares / self.freedom)) if estimates_noise else 1.0

    @property
    def units(self) -> dict[str, str]:
        """The units of the outputs, parameters and inputs that have any."""
        return units_in(self.model)

    @cached_property
    def fitted_model(self) -> Fittable:
        """The model as the fit solved it."""
        return as_fitted(self.model, self.local.bounds)

    def misfit(self, tick: Callable[[int], object] | None = None) -> Misfit:
        """Return a new least-squares problem of the data, with the weights of the estimate."""
        misfit = Misfit(self.fitted_model, self.data, self.estimate.searches_first, tick)
        misfit.reweight(self.estimate.weighed_at)
        return misfit

    def quantile(self, confidence: float) -> float:
        """Return how many standard errors to either side make an interval of this confidence."""
        probability = (1 + confidence) / 2
        return float(special.stdtrit(self.freedom, probability) if self.estimates_noise else special.ndtri(probability))

    def quantiles(self, confidence: float, gradients: Array) -> Array:
        """Return the same for quantities with these gradients in the parameters, a row each."""
        return np.full(len(gradients), self.quantile(confidence))

    def profile_quantile(self, confidence: float, position: int) -> float:
        """Return the value of the profile t statistic at the limits of one parameter."""
        return self.quantile(confidence)

    def limits(self, confidence: float) -> tuple[Array, Array]:
        """Return the lower and the upper limits of the parameters, from the linearised model."""
        margins = self.quantiles(confidence, np.eye(len(self.theta))) * np.sqrt(np.diag(self.covariance))
        return self.theta - margins, self.theta + margins

    def prediction_margins(self, confidence: float, table: pd.DataFrame, outputs: Array, gradients: Array) -> Array:
        """Return how far a new measurement at these points may lie from their `outputs`, as (points, outputs)."""
        errors = self.errors_of(gradients).reshape(outputs.shape)
        return np.asarray(self.quantile(confidence) * np.hypot(errors, self.deviations(outputs)))

    @cached_property
    def sources(self) -> ErrorSources:
        """The sources of the errors, as they were stated."""
        return ErrorSources(stated_errors(self.model, self.data), self.data.readings, Estimated(self.estimates_noise))

    @property
    def estimated(self) -> Estimated:
        """Which sizes were estimated."""
        return self.sources.estimated

    @property
    def factors(self) -> Array:
        """The factor on the stated variance of each of the components of `sources`."""
        return np.full(self.sources.count, self.noise_scale**2)

    @property
    def common_scale(self) -> float:
        """The one factor by which all of the stated noise was scaled, or NaN if each part has its own."""
        return self.noise_scale

    def factor_limits(self, confidence: float) -> Array:
        """Return the lower and the upper limits of the `factors`, as two rows."""
        tails = np.array([[1 - confidence], [1 + confidence]]) / 2
        return np.asarray(self.factors * self.freedom / special.chdtri(max(self.freedom, 1), tails))

    @property
    def factor_freedom(self) -> Array:
        """The degrees of freedom with which each of the `factors` is known."""
        return np.full(self.sources.count, float(self.freedom))

    @cached_property
    def errors(self) -> TableErrors:
        """The errors of the data with the sizes that the fit used, and with any bad readings discounted."""
        return self.sources.scaled(self.factors)

    @property
    def biases(self) -> Array:
        """By how much random effects make each estimate too large. The limits allow for it."""
        return np.zeros(len(self.theta))

    @property
    def surprises(self) -> tuple[Array, Array]:
        """What the model expects of each value, and by how many standard deviations the measurement exceeds that."""
        return self.local.trial.outputs, self.residuals

    @property
    def bad_readings(self) -> Mask:
        """The values that Huber's loss has found to be bad, as (rows, outputs)."""
        return np.zeros(self.data.values.shape, bool)

    @property
    def row_deviations(self) -> Array:
        """The estimated deviation of each row, as (rows, effects), for the effects of `errors`."""
        return np.zeros((len(self.data.rows), 0))

    @cached_property
    def linear_model(self) -> LinearMixedModel:
        """The fit linearised at the estimates, with the sizes that it used. No reading is discounted."""
        measured = self.data.measured
        trial = self.local.trial
        scale = self.noise_scale or 1.0
        design = trial.sensitivities[measured] @ self.local.free.forward * scale
        response = (self.data.values - trial.outputs)[measured]
        model = WorkingModel(response, design, design[:, :0], response[:0], design[:0])
        errors = self.errors if self.noise_scale else self.sources.stated
        return LinearMixedModel(model, errors, self.estimate.weighed_at)

    def fitted_evaluator(self) -> Evaluator:
        """Return the model at the estimates, with the sizes that the fit used."""
        if not self.noise_scale:
            raise ModelError(MEETS_THE_DATA)
        return self.model.at(replace(self.model.parameters, nominal=self.theta.copy()), self.noise_scale)

    @property
    def root(self) -> Array:
        """A matrix L for which LLᵀ is the covariance, in the directions that the data determine."""
        return self.local.free.forward * (self.noise_scale if self.estimate.has_errors else np.nan)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the estimates.

        The row and column of a held or undetermined parameter are NaN, but the variance of an undetermined one is
        infinite.
        """
        matrix = self.root @ self.root.T
        local = self.local
        has_no_error = local.held | local.undetermined
        matrix[has_no_error] = np.nan
        matrix[:, has_no_error] = np.nan
        matrix[local.undetermined, local.undetermined] = np.inf
        return matrix

    def errors_of(self, gradients: Array) -> Array:
        """Return the standard errors of quantities with these gradients, a row each, by the delta method.

        The error of a quantity that the data do not determine is infinite.
        """
        is_undetermined = self.local.free.obstacles((gradients * ~self.local.held).T).any(axis=0)
        return np.where(is_undetermined, np.inf, np.linalg.norm(gradients @ self.root, axis=1))

    def deviations(self, outputs: Array) -> Array:
        """Return the standard deviations of new measurements, by the model's noise as the fit scaled it."""
        return self.noise_scale * self.model.weighting(self.data.names).deviations(outputs)

    @cached_property
    def data_deviations(self) -> Array:
        """The standard deviation of each value in the data, by the noise that the fit used."""
        deviations = self.data.noise(self.model).deviations(self.local.trial.outputs)
        return np.asarray(self.noise_scale * deviations / np.sqrt(self.data.counts)[:, None])

    @cached_property
    def residuals(self) -> Array:
        """The measured less the predicted values, in standard deviations."""
        differences = self.data.values - self.local.trial.outputs
        deviations = self.data_deviations
        return np.asarray(differences / np.where(deviations > 0, deviations, np.inf))

    @cached_property
    def p_value(self) -> float:
        """The chance of so large a misfit if the model is right, or NaN where there is no test."""
        if not self.estimates_noise:
            return float(special.chdtrc(self.freedom, self.squares)) if self.freedom else np.nan
        pure_squares, pure_freedom = self.pure_error
        if not 0 < pure_freedom < self.freedom or pure_squares <= self.local.error**2:
            return np.nan
        lack_of_fit = max(self.squares - pure_squares, 0.0)
        lack_of_fit_freedom = self.freedom - pure_freedom
        f_statistic = lack_of_fit / lack_of_fit_freedom / (pure_squares / pure_freedom)
        return float(special.fdtrc(lack_of_fit_freedom, pure_freedom, f_statistic))

    @cached_property
    def pure_error(self) -> tuple[float, int]:
        """The sum of squares that no model could take away, since replicates disagree, and its degrees of freedom."""
        data = self.data
        if len(data.experiments) == len(data.experiment_ids):
            return 0.0, 0
        residuals = data.values - self.local.trial.outputs
        return pure_error(residuals, data.measured, self.misfit().whitening, data.experiment_ids)
