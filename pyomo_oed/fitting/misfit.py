"""The weighted residuals of the data and their slopes, as a function of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.evaluator import Evaluator
from ..sensitivities.evaluation import Evaluation, Status
from .measurements import Measurements


@dataclass(frozen=True)
class Trial:
    """The model at one set of parameters."""

    theta: Array
    #: Of each row of the data: the predictions, and their sensitivities.
    outputs: Array
    sensitivities: Array
    #: Predicted less measured, made standard and independent; and the slopes of that.
    residuals: Array
    jacobian: Array

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)


class Residuals(Protocol):
    """What a descent asks of a misfit."""

    model: Evaluator
    signal: float

    def at(self, theta: Array) -> Trial | None: ...


class Misfit:
    """The weights stand still until `reweigh` moves them."""

    def __init__(
        self, model: Evaluator, data: Measurements, searches_first: bool, tick: Callable[[int], object] | None = None
    ) -> None:
        """Each solve follows the roots of the last. `tick` hears of every one."""
        self.model, self.data, self._searches_first, self._tick = model, data, searches_first, tick
        self.noise, self._measured = data.noise(model), data.measured
        #: The row of the data that failed last, and why.
        self.failure = 0, ""
        self.restart()
        self.reweigh(_stand_ins(data))

    def restart(self) -> None:
        """Forget the last solve, as for a start far from it."""
        self._simulate = self.model.follower(self.data.experiments, self._searches_first)

    def reweigh(self, outputs: Array) -> None:
        """By the noise that these `outputs` have."""
        data, self.weighed_at = self.data, outputs
        if len(noiseless := np.argwhere(self._measured & (self.noise.deviations(outputs) == 0))):
            row, column = noiseless[0]
            raise InputError(
                f"In {data.where(row)}, the model's {data.names[column]} is zero, and so is its relative noise. Add an "
                "absolute part, as in Noise(absolute=..., relative=...), or empty that cell."
            )
        whitening = self.noise.whitening(outputs, self._measured)
        self.whitening = whitening * np.sqrt(data.counts).reshape(-1, *[1] * (whitening.ndim - 1))
        #: The length of the measurements themselves, by which rounding is judged.
        self.signal = float(np.linalg.norm(self.whitened(data.values[:, :, None])))

    def whitened(self, columns: Array) -> Array:
        """From (rows, outputs, ·) to (measurements, ·)."""
        columns = np.where(self._measured[:, :, None], columns, 0.0)
        is_diagonal = self.whitening.ndim == 2
        return np.asarray(self.whitening[:, :, None] * columns if is_diagonal else self.whitening @ columns)[
            self._measured
        ]

    def at(self, theta: Array) -> Trial | None:
        """None where the model fails for any run."""
        if self._tick is not None:
            self._tick(1)
        with np.errstate(all="ignore"):
            return self.judged(theta, self._simulate(theta))

    def judged(self, theta: Array, result: Evaluation) -> Trial | None:
        # A run that was made may break an inequality: its numbers hold all the same.
        failed = ~np.isfinite(result.outputs.sum(axis=1) + result.jacobians.sum(axis=(1, 2)))
        failed |= result.status > Status.BREAKS_LIMIT
        if failed.any():
            result.exclude_undefined()
            row = int(failed[self.data.own].argmax())
            self.failure = row, result.reasons[self.data.own[row]]
            return None
        trial = self.trial(theta, result.outputs[self.data.own], result.jacobians[self.data.own])
        if not np.isfinite(trial.squares + np.sum(trial.jacobian**2)):
            self.failure = int(np.abs(trial.outputs).max(axis=1).argmax()), "has predictions too large to compare"
            return None
        return trial

    def trial(self, theta: Array, outputs: Array, sensitivities: Array) -> Trial:
        both = self.whitened(np.concatenate([(outputs - self.data.values)[:, :, None], sensitivities], axis=2))
        return Trial(theta, outputs, sensitivities, both[:, 0], both[:, 1:])


def _stand_ins(data: Measurements) -> Array:
    """For the first weights, which must not rest on a poor guess: the measurements, with no zero and no gap."""
    sizes = np.nan_to_num(np.abs(data.values))
    usual = np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in sizes.T])
    return np.where(sizes > 0, sizes, usual)
