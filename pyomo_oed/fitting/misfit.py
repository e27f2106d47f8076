"""The least-squares problem of a fit: the whitened residuals and their Jacobian, as a function of the parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.evaluator import Described, Fittable
from ..models.parameter_sets import for_each_set
from ..sensitivities.evaluation import Evaluation, Status
from ..work import WorkBudget, spend
from .measurements import Measurements

#: Each solve is charged this much besides its steps. That limits the solves of a function, whose cost is unknown.
_WORK_OF_A_SOLVE = 4000
#: A solve is given up after this many times the work of the costliest one that has succeeded.
_ALLOWANCE_FACTOR = 30
#: No solve is given up before this much work, which is about a second's worth.
_LEAST_ALLOWANCE = 1.5e6
_TOO_COSTLY = "or another one takes far too long to solve"


@dataclass(frozen=True)
class Trial:
    """The model at one set of parameters."""

    theta: Array
    #: The predictions, as (rows of the data, outputs).
    outputs: Array
    #: Their derivatives, as (rows of the data, outputs, parameters).
    sensitivities: Array
    #: Predicted less measured, whitened, with an entry for each measurement.
    residuals: Array
    #: The derivatives of the residuals, as (measurements, parameters).
    jacobian: Array

    @property
    def squares(self) -> float:
        """The sum of the squared residuals."""
        return float(self.residuals @ self.residuals)

    @property
    def is_finite(self) -> bool:
        """Whether the residuals and the Jacobian can be squared without overflow."""
        return bool(np.isfinite(self.squares + np.sum(self.jacobian**2)))


_AnyTrial = TypeVar("_AnyTrial", bound=Trial)
_Solved = TypeVar("_Solved")


class LeastSquaresProblem(Protocol):
    """What a descent asks of the function that it minimises."""

    @property
    def model(self) -> Described:
        """The model, for its parameters' nominal values and its accuracy."""

    @property
    def signal(self) -> float:
        """The norm of the whitened measurements, against which rounding and the solver's error are judged."""

    def at(self, theta: Array) -> Trial | None:
        """Return the trial at these parameters, or None where the model fails."""


class FailedRow(NamedTuple):
    """A row of the data for which the model could not be solved."""

    row: int
    reason: str


class Misfit:
    """The `LeastSquaresProblem` of a model and its data.

    Each solve continues from the roots of the last. The weights stay fixed until `reweight` is called, even where the
    noise is relative.
    """

    #: Whether `at_each` can solve many trials in one batch.
    solves_in_batches = True
    #: Whether a batch of `at_each` has been given up. A start that is so costly once tends to stay so.
    _has_costly_start = False

    def __init__(
        self, model: Fittable, data: Measurements, searches_first: bool, tick: Callable[[int], object] | None = None
    ) -> None:
        """`searches_first` is that of `Fittable.continuation`. `tick` advances a progress bar by a number of solves."""
        self.model = model
        self.data = data
        self._searches_first = searches_first
        self._tick = tick
        self.noise = data.noise(model)
        self._measured = data.measured
        self.last_failure = FailedRow(0, "")
        #: The most work that a successful solve has taken.
        self._most_work = 0.0
        self._restart()
        self.reweight(_outputs_for_first_weights(data))

    def _restart(self) -> None:
        #: Solves the model for all experiments, starting from the roots of its last call.
        self.continuation = self.model.continuation(self.data.experiments, self._searches_first)

    def reweight(self, outputs: Array) -> None:
        """Weight the data by the noise that these `outputs` have, and forget the best trial."""
        self._forget_best(outputs)
        self.whitening = self.noise.whitening(outputs, self._measured).of_means(self.data.counts)
        self.signal = float(np.linalg.norm(self._whiten(self.data.values[:, :, None])))

    def _forget_best(self, outputs: Array) -> None:
        """Begin anew with the noise of these `outputs`, or raise an InputError if that is zero for a measurement."""
        data = self.data
        noiseless = np.argwhere(self._measured & (self.noise.deviations(outputs) == 0))
        if len(noiseless):
            row, column = noiseless[0]
            raise InputError(
                f"In {data.where(row)}, the model's {data.names[column]} is zero, and so is its relative noise. Add an "
                "absolute part, as in Noise(absolute=..., relative=...), or empty that cell."
            )
        self.weighed_at = outputs
        #: The trial with the least sum of squares under these weights.
        self.best: Trial | None = None
        self.continuation_of_best = self.continuation

    def _whiten(self, columns: Array) -> Array:
        """Whiten (rows, outputs, columns), and keep the measured cells, as (measurements, columns)."""
        columns = np.where(self._measured[:, :, None], columns, 0.0)
        return self.whitening.apply(columns)[self._measured]

    def at(self, theta: Array, is_patient: bool = False) -> Trial | None:
        """Return the trial, or None where the model fails for any run.

        A solver takes longest where it fails in the end, as on a trajectory that blows up. So unless it `is_patient`,
        a solve that takes far more work than any before counts as failed.
        """
        with np.errstate(all="ignore"):
            return self._solve_trial(theta, is_patient)

    def _solve_trial(self, theta: Array, is_patient: bool) -> Trial | None:
        return self._within_budget(lambda: self.trial_from_solve(theta, self.continuation(theta)), is_patient)

    def _within_budget(
        self, solve: Callable[[], _Solved | None], is_patient: bool, succeeded: Callable[[_Solved], bool] = bool
    ) -> _Solved | None:
        """Return the result of one solve, or None if it takes too much work. One that `succeeded` sets the measure."""
        result = None
        with self._budget(1, is_patient) as budget:
            result = solve()
        if budget.has_run_out:
            self.last_failure = FailedRow(0, _TOO_COSTLY)
        elif result is not None and succeeded(result):
            self._most_work = max(self._most_work, budget.spent + _WORK_OF_A_SOLVE)
        return result

    def at_each(self, thetas: Sequence[Array], is_patient: bool = False) -> list[Trial | None]:
        """Return what `at` does for each of the `thetas`, from one batch of ordinary solves.

        If that takes far more work than it should, they are solved one by one, so that only the costly ones fail.
        """
        count = len(thetas)
        if count > 1 and not self._has_costly_start:
            with self._budget(count, is_patient) as budget, np.errstate(all="ignore"):
                results = self.model.simulate(*for_each_set(self.data.experiments, np.array(thetas))).split(count)
                trials = [self.trial_from_solve(theta, result) for theta, result in zip(thetas, results)]
                if all(trial is not None for trial in trials):
                    self._most_work = max(self._most_work, budget.spent / count + _WORK_OF_A_SOLVE)
                return trials
            self._has_costly_start = True
        return [self.at(theta, is_patient) for theta in thetas]

    def _budget(self, count: int, is_patient: bool) -> WorkBudget:
        """Charge so many solves, and return their budget: the allowance of one, and the usual work of the others."""
        spend(count * _WORK_OF_A_SOLVE)
        heartbeat = None
        if self._tick is not None:
            self._tick(count)
            heartbeat = partial(self._tick, 0)
        allowance = math.inf
        if self._most_work and not is_patient:
            allowance = max(_ALLOWANCE_FACTOR * self._most_work, _LEAST_ALLOWANCE) + (count - 1) * self._most_work
        return WorkBudget(allowance, heartbeat=heartbeat)

    def solve_afresh(self, theta: Array, is_patient: bool = False) -> Trial | None:
        """Return what `at` does, without continuing from the last solve."""
        self._restart()
        return self.at(theta, is_patient)

    def solve_ordinarily(self, theta: Array) -> Evaluation:
        """Solve all experiments with the usual search for roots, and judge their limits."""
        return self.model.simulate(self.data.experiments, theta)

    def trial_from_solve(self, theta: Array, result: Evaluation) -> Trial | None:
        """Return the trial for the `result` of all experiments. If one has failed, note why and return None."""
        if self._has_failed(result):
            return None
        experiment_ids = self.data.experiment_ids
        trial = self.trial_from_outputs(theta, result.outputs[experiment_ids], result.jacobians[experiment_ids])
        return trial if self._is_comparable(trial) else None

    def _has_failed(self, result: Evaluation) -> bool:
        """Say whether any experiment has no numbers, and note why."""
        experiment_ids = self.data.experiment_ids
        failed = ~np.isfinite(result.outputs.sum(axis=1) + result.jacobians.sum(axis=(1, 2)))
        # A run that was made may break an inequality: its numbers hold all the same.
        failed |= result.status > Status.BREAKS_LIMIT
        if failed.any():
            result.exclude_undefined()
            row = int(failed[experiment_ids].argmax())
            self.last_failure = FailedRow(row, result.reasons[experiment_ids[row]])
        return bool(failed.any())

    def _is_comparable(self, trial: Trial) -> bool:
        """Say whether the trial is finite, and note the row to blame if it is not."""
        if not trial.is_finite:
            row = int(np.abs(trial.outputs).max(axis=1).argmax())
            self.last_failure = FailedRow(row, "has predictions too large to compare")
        return trial.is_finite

    def trial_from_outputs(self, theta: Array, outputs: Array, sensitivities: Array) -> Trial:
        """Return the trial for predictions of each row of the data, and keep it if it is the best so far."""
        differences = outputs - self.data.values
        whitened = self._whiten(np.concatenate([differences[:, :, None], sensitivities], axis=2))
        return self.keep_if_best(Trial(theta, outputs, sensitivities, whitened[:, 0], jacobian=whitened[:, 1:]))

    def miss_of_jacobian(self, here: Trial, there: Trial) -> float:
        """Return by how much the mean Jacobian of two trials misses the change of the residuals between them."""
        predicted_change = (here.jacobian + there.jacobian) @ (there.theta - here.theta) / 2
        return float(np.linalg.norm(there.residuals - here.residuals - predicted_change))

    def keep_if_best(self, trial: _AnyTrial) -> _AnyTrial:
        """Keep the trial if it is the best so far, and return it."""
        is_better = self.best is None or trial.squares < self.best.squares
        if is_better and trial.is_finite:
            self.best = trial
            self.continuation_of_best = self.continuation
        return trial


def _outputs_for_first_weights(data: Measurements) -> Array:
    """Return the magnitudes of the measurements, with the output's median in place of each zero and each gap.

    The first weights of a relative noise must not rest on predictions from a poor guess.
    """
    magnitudes = np.nan_to_num(np.abs(data.values))
    medians = np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in magnitudes.T])
    return np.where(magnitudes > 0, magnitudes, medians)
