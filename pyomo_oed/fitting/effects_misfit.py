"""The inner problem of a fit with random effects: the best deviations for given parameters.

The deviations fall into independent clusters, as a rule one for each run. Each takes Gauss-Newton steps of its own
length, while one solve of the model serves them all. The iteration is inexact (Dembo, Eisenstat and Steihaug, 1982):
it begins on the tangent from an earlier trial, and ends once what is left is small beside the parameters' step. So a
trial usually costs a single solve.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Array, Ids, Mask
from ..models.deviations import DeviatingModel
from ..models.evaluator import Fittable, deviating
from ..sensitivities.evaluation import Evaluation, Status
from .generalised_misfit import GeneralisedMisfit, MixedTrial
from .measurements import Measurements
from .misfit import FailedRow, Trial
from .reml import resolution_of
from .specification import FitSpecification

#: The deviations may leave this share of the squared step that has led to a trial.
_FORCING = 1e-2
#: They may never leave more than this share of the sum of squares, since nothing says that another step will follow.
_LOOSEST = 1e-4
#: They need leave no less than this share of one squared residual.
_TIGHTEST = 1e-10
#: They count as found if they leave less than this share, as the parameters do within 1 % of a standard error.
_FOUND = 1e-4
#: Deviations from a second start replace the first if they take this share of one squared residual off their cluster.
_BETTER = 1e-2
#: A tangent is followed for at most so many standard deviations, since a long step of the parameters leaves it.
_LONGEST_PREDICTION = 2.0
#: Gauss-Newton converges only linearly where the residuals are large, but three steps are usual.
_MOST_ITERATIONS = 40
#: A step that fails or gains nothing is shortened by this factor.
_SHORTENING = 0.3
#: A step grows by at most this factor, which is less, so that a cluster at an obstacle comes to rest.
_LENGTHENING = 2.0
#: A cluster is given up at this share of its Gauss-Newton step.
_SHORTEST_STEP = 1e-3
#: The secant estimate of the best length is kept between these multiples of the Gauss-Newton step.
_SECANT_RANGE = (0.1, 8.0)
#: An iteration that leaves more than this share of the last gain may have reached the error of the model's solves.
_STAGNATION = 0.25
#: Fewer than one in ten thousand true deviations exceed so many standard deviations.
_UNLIKELY = 4.0
_NOT_FOUND = "has no best values of its random effects that could be found, as where they lie on a kink of the model"


class _Continuation:
    """Solves the rows of the data at one set of parameters and deviations after another."""

    def __init__(self, model: DeviatingModel, table: pd.DataFrame, searches_first: bool) -> None:
        self._solve = model.continuation(table, searches_first)
        self._none = np.zeros((len(table), len(model.effects)))
        self._has_begun = False

    def __call__(self, theta: Array, deviations: Array | None = None) -> Evaluation:
        """The roots are first found without deviations, where the model's own branch is known, and then followed."""
        if deviations is None:
            deviations = self._none
        if deviations.any() and not self._has_begun:
            self._solve(theta, self._none)
        self._has_begun = True
        return self._solve(theta, deviations)


class EffectsMisfit(GeneralisedMisfit):
    """A `GeneralisedMisfit` whose trials have the best deviations."""

    solves_in_batches = False

    def __init__(
        self,
        model: Fittable,
        data: Measurements,
        specification: FitSpecification,
        searches_first: bool,
        tick: Callable[[int], object] | None = None,
    ) -> None:
        levels = specification.sources.stated.levels
        self._deviating = deviating(model, levels.effects, data.names)
        #: The deviations that act on each row.
        self._ids = levels.ids
        self._last: MixedTrial | None = None
        # Replicates no longer share a solve, since each has its own deviations.
        by_row = data.experiments.iloc[data.experiment_ids].reset_index(drop=True)
        data = replace(data, experiments=by_row, experiment_ids=np.arange(len(by_row)))
        super().__init__(model, data, specification, searches_first, tick)
        self.resolution = resolution_of(self._deviating.accuracy)

        #: The cluster of each of a trial's `uncorrected` residuals.
        self._clusters = self.pattern.cluster_ids
        cell_clusters, deviation_clusters = np.split(self._clusters, [len(self.pattern.noise.rows)])
        self._deviation_clusters: Ids = deviation_clusters
        self._row_clusters: Ids = np.zeros(len(by_row), int)
        self._row_clusters[self.pattern.noise.rows] = cell_clusters

    def _restart(self) -> None:
        """Have the next trial begin without deviations, and from the model's own roots."""
        self.continuation = _Continuation(self._deviating, self.data.experiments, self._searches_first)
        self._last = None

    def begin_from(self, trial: Trial) -> MixedTrial:
        self._last = self.reweighted(trial)
        return self._last

    def solve_ordinarily(self, theta: Array) -> Evaluation:
        """The deviations are those of the trial that was last begun from, or zero."""
        return self._deviating.simulate(self.data.experiments, theta, self._present_deviations()[self._ids])

    def _present_deviations(self) -> Array:
        return np.zeros(len(self.sizes)) if self._last is None else self._last.deviations

    def trial_from_outputs(self, theta: Array, outputs: Array, sensitivities: Array) -> Trial:
        """This serves the result of `solve_ordinarily`."""
        return self.linearise(theta, self._present_deviations(), outputs, sensitivities)

    def solve(self, theta: Array, deviations: Array) -> Evaluation:
        """Solve each row with these deviations, continuing from the last roots."""
        assert isinstance(self.continuation, _Continuation)
        return self.continuation(theta, deviations[self._ids])

    def _solve_within_budget(self, theta: Array, deviations: Array, is_patient: bool = False) -> Evaluation | None:
        return self._within_budget(lambda: self.solve(theta, deviations), is_patient, _is_solved)

    def _solve_trial(self, theta: Array, is_patient: bool) -> Trial | None:
        start, squared_step = self._prediction(theta)
        trial = self._first_trial(theta, start, is_patient)
        if trial is None:
            return None
        self._last = self._iterate(trial, min(_FORCING * squared_step, _LOOSEST * trial.squares))
        return self.keep_if_best(self._last)

    def _prediction(self, theta: Array) -> tuple[Array, float]:
        """Return the deviations on the tangent from the nearest known trial, and the squared length of that way."""
        if self._last is None:
            return np.zeros(len(self.sizes)), np.inf
        known = [trial for trial in (self._last, self.best) if isinstance(trial, MixedTrial)]
        steps = [np.sum((trial.jacobian @ (theta - trial.theta)) ** 2) + trial.gains.sum() for trial in known]
        nearest = known[int(np.argmin(steps))]
        longest = _LONGEST_PREDICTION * self.sizes
        along_tangent = np.clip(nearest.tangent @ (theta - nearest.theta), -longest, longest)
        correction = nearest.correction if nearest.unsettled is None else 0.0
        return (nearest.deviations + correction + along_tangent) * (self.sizes > 0), float(min(steps))

    def _first_trial(self, theta: Array, deviations: Array, is_patient: bool) -> MixedTrial | None:
        """Return the trial at these deviations. A cluster that fails with them begins without any."""
        result = self._solve_within_budget(theta, deviations, is_patient)
        if result is not None and deviations.any() and (failed := _failed_rows(result)).any():
            deviations = np.where(self._clusters_of(failed)[self._deviation_clusters], 0.0, deviations)
            result = self._solve_within_budget(theta, deviations, is_patient)
        if result is None or self._has_failed(result):
            return None
        trial = self.linearise(theta, deviations, result.outputs, result.jacobians)
        return trial if self._is_comparable(trial) else None

    def _iterate(self, trial: MixedTrial, tolerance: float) -> MixedTrial:
        """Move the deviations until their Gauss-Newton step would take less than `tolerance` off the squares."""
        errors = self.resolution * np.sqrt(self._by_cluster(self.whitened_values**2))
        lengths = np.ones(len(errors))
        obstacles: dict[int, FailedRow] = {}
        last_gain = np.inf
        for _ in range(_MOST_ITERATIONS):
            is_moving = lengths >= _SHORTEST_STEP
            gain = self._by_cluster(trial.gains)[is_moving].sum()
            is_at_error = _STAGNATION * last_gain < gain <= errors @ errors
            if gain <= max(tolerance, _TIGHTEST * _squared_scatter(trial)) or is_at_error:
                break
            last_gain = gain
            trial, lengths = self._step(trial, lengths * is_moving, errors, obstacles)

        allowed = max(tolerance, _FOUND * _squared_scatter(trial), errors @ errors)
        is_unsettled = self._by_cluster(trial.gains) > allowed
        return self._without_correction(trial, is_unsettled, obstacles) if is_unsettled.any() else trial

    def _step(
        self, trial: MixedTrial, lengths: Array, errors: Array, obstacles: dict[int, FailedRow]
    ) -> tuple[MixedTrial, Array]:
        """Try a step of these `lengths` in each cluster, keep those that gain, and return the next lengths too.

        `errors` has the error of each cluster's residuals. A row at which the model fails is entered in `obstacles`.
        """
        deviations = trial.deviations + lengths[self._deviation_clusters] * trial.correction
        result = self._solve_within_budget(trial.theta, deviations)
        if result is None:
            return trial, lengths * _SHORTENING
        failed = _failed_rows(result)
        if failed.any():
            result.exclude_undefined()
            for row in np.flatnonzero(failed).tolist():
                obstacles[int(self._row_clusters[row])] = FailedRow(row, result.reasons[row])

        # A NaN would spread through the factors to other clusters.
        is_kept = ~self._clusters_of(failed)
        candidate = self._merged(trial, is_kept, deviations, result.outputs, result.jacobians)
        squares = self._by_cluster(trial.uncorrected**2)
        is_lower = self._by_cluster(candidate.uncorrected**2) <= squares + 2 * errors * np.sqrt(squares)
        if not is_lower.all():
            is_kept &= is_lower
            candidate = self._merged(trial, is_kept, deviations, result.outputs, result.jacobians)

        # The gradient along the step has fallen from the first of these products to the second.
        rows = slice(len(trial.uncorrected))
        step = trial.uncorrected - trial.residuals[rows]
        slope_before = self._by_cluster(step**2)
        slope_after = self._by_cluster(step * (candidate.uncorrected - candidate.residuals[rows]))
        is_convex = slope_after < slope_before
        secant = lengths * slope_before / np.where(is_convex, slope_before - slope_after, 1.0)
        secant = np.clip(np.where(is_convex, secant, 2 * lengths), *_SECANT_RANGE)
        secant = np.where(slope_before > errors**2, secant, 1.0)
        return candidate, np.where(is_kept, np.minimum(secant, _LENGTHENING * lengths), _SHORTENING * lengths)

    def _merged(
        self, trial: MixedTrial, is_new: Mask, deviations: Array, outputs: Array, jacobians: Array
    ) -> MixedTrial:
        """Return the trial with these deviations and predictions in the clusters that are new."""
        if not is_new.all():
            is_new_row = is_new[self._row_clusters]
            old_jacobians = np.concatenate([trial.sensitivities, trial.effect_sensitivities], axis=2)
            deviations = np.where(is_new[self._deviation_clusters], deviations, trial.deviations)
            outputs = np.where(is_new_row[:, None], outputs, trial.outputs)
            jacobians = np.where(is_new_row[:, None, None], jacobians, old_jacobians)
        return self.linearise(trial.theta, deviations, outputs, jacobians)

    def _without_correction(self, trial: MixedTrial, is_unsettled: Mask, obstacles: dict[int, FailedRow]) -> MixedTrial:
        """Return the trial with the true residuals of the clusters whose correction cannot be had."""
        residuals = trial.residuals.copy()
        is_restored = is_unsettled[self._clusters]
        residuals[: len(is_restored)][is_restored] = trial.uncorrected[is_restored]
        cluster = int(is_unsettled.argmax())
        row = FailedRow(int((self._row_clusters == cluster).argmax()), _NOT_FOUND)
        if cluster in obstacles:
            row = FailedRow(obstacles[cluster].row, f"needs a deviation at which it {obstacles[cluster].reason}")
        return replace(trial, residuals=residuals, unsettled=row)

    def settled(self, trial: Trial) -> Trial:
        """The deviations have followed the parameters from their start, and may have been left in a poor minimum.

        A composition on the far side of an azeotrope is one. So they are also sought from zero.
        """
        assert isinstance(trial, MixedTrial)
        with np.errstate(all="ignore"):
            other = self._first_trial(trial.theta, np.zeros(len(self.sizes)), is_patient=False)
            if other is not None:
                margin = _BETTER * _squared_scatter(trial)
                other = self._iterate(other, margin)
                is_better = self._by_cluster(other.uncorrected**2) < self._by_cluster(trial.uncorrected**2) - margin
                if is_better.any():
                    jacobians = np.concatenate([other.sensitivities, other.effect_sensitivities], axis=2)
                    trial = self._merged(trial, is_better, other.deviations, other.outputs, jacobians)
            self.best = None
            self._last = self._iterate(self.reweighted(trial), 0.0)
        return self.keep_if_best(self._last)

    def has_unlikely_deviation(self, trial: Trial) -> bool:
        """Say whether any of a trial's deviations is far larger than its size allows."""
        assert isinstance(trial, MixedTrial)
        return bool((np.abs(trial.deviations) > _UNLIKELY * self.sizes).any())

    def is_plausible(self, trial: Trial) -> bool:
        """Say whether a minimum fits so well, by the present weights, that no other is worth seeking."""
        freedom = max(len(trial.residuals) - len(self.sizes), 1)
        is_close = trial.squares <= freedom + _UNLIKELY * np.sqrt(2 * freedom)
        return bool(is_close) and not self.has_unlikely_deviation(trial) and not self.weights.inflation.any()

    def _by_cluster(self, values: Array) -> Array:
        """Return each cluster's sum of values, which belong to the cells and perhaps then to the deviations."""
        return np.bincount(self._clusters[: len(values)], values, self._clusters.max() + 1)

    def _clusters_of(self, rows: Mask) -> Mask:
        """Return the clusters that have any of these rows."""
        return np.bincount(self._row_clusters[rows], minlength=self._clusters.max() + 1) > 0


def _failed_rows(result: Evaluation) -> Mask:
    """Return the rows without numbers, or with numbers too large to square."""
    squares = np.sum(result.outputs**2, axis=1) + np.sum(result.jacobians**2, axis=(1, 2))
    return np.asarray(~(squares < np.sqrt(np.finfo(float).max)) | (result.status > Status.BREAKS_LIMIT))


def _is_solved(result: Evaluation) -> bool:
    return not _failed_rows(result).any()


def _squared_scatter(trial: Trial) -> float:
    return trial.squares / len(trial.residuals)
