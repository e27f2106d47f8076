"""The least-squares problem of a fit with drift, random effects, a prior, or weights that the data decide.

The residuals are those of penalised least squares (Lindstrom and Bates, 1990): the whitened cells, then each deviation
over its standard deviation, and then the prior's. The deviations are eliminated by variable projection, with Kaufman's
(1975) Jacobian. So a descent sees an ordinary problem in the parameters alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..models.evaluator import Fittable
from ..models.table_errors import MarginalCovariance
from .linearised import Linearised
from .measurements import Measurements
from .misfit import FailedRow, Misfit, Trial
from .projection import WorkingModel
from .reml import LinearProblem, resolution_of
from .specification import FitSpecification, FitWeights


@dataclass(frozen=True)
class MixedTrial(Trial):
    """The model at one set of parameters and of deviations. Its residuals are those after the `correction`."""

    #: The deviation at each level of each effect.
    deviations: Array
    #: The derivatives of the outputs in those, as (rows of the data, outputs, effects).
    effect_sensitivities: Array
    #: The Gauss-Newton step of the deviations, for these parameters.
    correction: Array
    #: The derivatives of the best deviations in the parameters.
    tangent: Array
    #: The residuals of the cells and of the deviations before the correction.
    uncorrected: Array
    #: A row whose best deviations have not been found, and why.
    unsettled: FailedRow | None = None

    @property
    def gains(self) -> Array:
        """By how much the correction changes each of the `uncorrected` residuals, squared. They add up to its gain."""
        return np.asarray((self.uncorrected - self.residuals[: len(self.uncorrected)]) ** 2)


class GeneralisedMisfit(Misfit):
    """A `Misfit` for any `FitSpecification`. It keeps the deviations at zero, and `EffectsMisfit` moves them."""

    def __init__(
        self,
        model: Fittable,
        data: Measurements,
        specification: FitSpecification,
        searches_first: bool,
        tick: Callable[[int], object] | None = None,
    ) -> None:
        self.specification = specification
        self.weights = specification.first_weights
        self._stated = specification.sources.stated
        #: A relative change of the outputs below this may be the error of the solves.
        self.resolution = resolution_of(model.accuracy)
        super().__init__(model, data, searches_first, tick)

    def reweight(self, outputs: Array, weights: FitWeights | None = None) -> None:
        """Take the noise that these `outputs` have, and any new `weights`."""
        self.weights = weights or self.weights
        self._forget_best(outputs)
        sources = self.specification.sources
        self.pattern = self._stated.pattern(outputs)
        self._noise_covariance = self.pattern.noise.covariance(
            *sources.cell_factors(self.weights.factors), self.weights.inflation
        )
        #: The standard deviation of each deviation.
        self.sizes = sources.sizes(self.weights.factors)
        #: The measurements, whitened by their noise alone.
        self.whitened_values = self._noise_covariance.whiten(self.data.values[self._measured][:, None])[:, 0]
        self.signal = float(np.linalg.norm(self.whitened_values))

    def at(self, theta: Array, is_patient: bool = False) -> Trial | None:
        prior = self.specification.prior
        if prior is not None and prior.excludes(theta).any():
            self.last_failure = FailedRow(0, "would need a value that the prior excludes")
            return None
        return super().at(theta, is_patient)

    def trial_from_outputs(self, theta: Array, outputs: Array, sensitivities: Array) -> Trial:
        return self.keep_if_best(self.linearise(theta, np.zeros(0), outputs, sensitivities))

    def begin_from(self, trial: Trial) -> MixedTrial:
        """Return what `reweighted` does, and have the next trials begin from that one's deviations."""
        return self.reweighted(trial)

    def resumed_from(self, trial: Trial) -> Trial:
        """Return the trial at an earlier one's parameters. New weights move the deviations, which takes a solve."""
        reweighted = self.begin_from(trial)
        return (self.at(trial.theta) if len(reweighted.deviations) else None) or reweighted

    def reweighted(self, trial: Trial) -> MixedTrial:
        """Return an earlier trial under the present weights, without a solve."""
        assert isinstance(trial, MixedTrial)
        jacobians = np.concatenate([trial.sensitivities, trial.effect_sensitivities], axis=2)
        return self.keep_if_best(self.linearise(trial.theta, trial.deviations, trial.outputs, jacobians))

    def linearise(self, theta: Array, deviations: Array, outputs: Array, jacobians: Array) -> MixedTrial:
        """Return the trial for these predictions, whose `jacobians` are in the parameters and then the effects."""
        sensitivities, effect_sensitivities = np.split(jacobians, [len(theta)], axis=2)
        measured = self._measured
        of_effects = effect_sensitivities[measured]
        covariance = MarginalCovariance(self.pattern, self._noise_covariance, of_effects, self.sizes)
        differences = (outputs - self.data.values)[measured]
        at_zero = differences - self._effect_on_cells(of_effects, deviations)
        whitened = self._noise_covariance.whiten(np.column_stack([differences, at_zero, sensitivities[measured]]))
        coefficients, remainder = covariance.elimination(whitened[:, 1:])
        best_deviations = -covariance.units[:, None] * coefficients
        jacobian = remainder[:, 1:] * ~self._is_absorbed(whitened[:, 2:], remainder[:, 1:])
        penalties = deviations / np.where(self.sizes > 0, self.sizes, np.inf)

        residuals = remainder[:, 0]
        prior = self.specification.prior
        if prior is not None:
            residuals = np.concatenate([residuals, prior.residuals(theta)])
            jacobian = np.concatenate([jacobian, prior.jacobian(theta)])
        return MixedTrial(
            theta,
            outputs,
            sensitivities,
            residuals,
            jacobian,
            deviations=deviations,
            effect_sensitivities=effect_sensitivities,
            correction=best_deviations[:, 0] - deviations,
            tangent=best_deviations[:, 1:],
            uncorrected=np.concatenate([whitened[:, 0], penalties]),
        )

    def _effect_on_cells(self, sensitivities: Array, deviations: Array) -> Array:
        """Return Z times the deviations, for Z as (cells, effects)."""
        return np.asarray(np.sum(sensitivities * deviations[self.pattern.deviation_ids], axis=1))

    def _is_absorbed(self, whitened: Array, remainder: Array) -> Mask:
        """Return the parameters for which free effects can stand in, so that only rounding remains of their columns."""
        is_lost = np.linalg.norm(remainder, axis=0) <= self.resolution * np.linalg.norm(whitened, axis=0)
        return np.asarray(is_lost & self._stated.levels.is_free.any())

    def miss_of_jacobian(self, here: Trial, there: Trial) -> float:
        """Kaufman's Jacobian is not quite that of the residuals, so the outputs themselves are compared."""
        assert isinstance(here, MixedTrial) and isinstance(there, MixedTrial)
        measured = self._measured
        of_parameters = (here.sensitivities + there.sensitivities)[measured] @ (there.theta - here.theta)
        of_effects = self._effect_on_cells(
            (here.effect_sensitivities + there.effect_sensitivities)[measured], there.deviations - here.deviations
        )
        miss = (there.outputs - here.outputs)[measured] - (of_parameters + of_effects) / 2
        return float(np.linalg.norm(self._noise_covariance.whiten(miss[:, None])))

    def settled(self, trial: Trial) -> Trial:
        """Return the trial with its deviations as near to the best as they can be found."""
        return trial

    def linear_problem(self, local: Linearised, outputs: Array) -> LinearProblem:
        """Return the fit linearised at a point, in the directions `local.free`, with the noise of these `outputs`."""
        trial = local.trial
        assert isinstance(trial, MixedTrial)
        measured = self._measured
        directions = local.free.forward
        of_effects = trial.effect_sensitivities[measured]
        prior_rows = slice(len(trial.uncorrected), None)
        model = WorkingModel(
            response=(self.data.values - trial.outputs)[measured] + self._effect_on_cells(of_effects, trial.deviations),
            design=trial.sensitivities[measured] @ directions,
            effect_sensitivities=of_effects,
            prior_response=-trial.residuals[prior_rows],
            prior_design=trial.jacobian[prior_rows] @ directions,
        )
        pattern = self._stated.pattern(outputs) if self.noise.relative.any() else self.pattern
        return LinearProblem(model, self.specification.sources, pattern, self.resolution)
