"""The predictions that a criterion asks for in one scenario after another, solved for several at a time."""

from __future__ import annotations

from typing import NamedTuple

from ..arrays import Array
from ..plant.predictions import Points, Predictions
from .experiments import Experiments


def predictions_at(experiments: Experiments, theta: Array, points: Points, what: str) -> Predictions:
    """Return the predictions for one set of parameters."""
    (predictions,) = experiments.predictions(points, what, theta[None])
    return predictions


class _Batch(NamedTuple):
    #: Holding these keeps their identity from passing to other points.
    points: Points
    by_scenario: dict[int, Predictions]


class ScenarioPredictions:
    """Serves the binding of one criterion, during which the user's points cannot change."""

    def __init__(self, experiments: Experiments, thetas: Array) -> None:
        self._experiments = experiments
        self._thetas = thetas
        #: The latest batch for each of the criterion's tables of points, by its identity.
        self._batches: dict[int, _Batch] = {}

    def of(self, scenario: int, points: Points, what: str) -> Predictions:
        """Return the predictions in one scenario."""
        batch = self._batches.get(id(points))
        if batch is None or scenario not in batch.by_scenario:
            predictions = self._experiments.predictions(points, what, self._thetas[scenario:])
            batch = _Batch(points, dict(enumerate(predictions, start=scenario)))
            self._batches[id(points)] = batch
        return batch.by_scenario[scenario]
