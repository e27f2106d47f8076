"""I- and G-optimality: the mean and the largest, over some points, of the predictions' summed variances.

I-optimality is a trace criterion (Atkinson, Donev and Tobias 2007). largest_variance.py has the numerics of G.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.model import Model, evaluator_of
from ..plant.predictions import Points, Predictions, shared_predictions
from .base import BuiltIn
from .estimation import Estimation
from .largest_variance import LargestVariance
from .objective import Leaf
from .trace import TraceLeaf


class _PredictionCriterion(BuiltIn):
    """A criterion for the predictions of a model at some points."""

    #: The default serves instances that earlier releases pickled, which lack this attribute.
    model: Model | None = None

    def __init__(self, points: Points, model: Model | None = None) -> None:
        if model is not None:
            evaluator_of(model)  # It raises unless this is a model.
        self.points = points
        self.model = model

    def _predictions(self, estimation: Estimation) -> Predictions:
        """Return the predictions' Jacobians at the points, with respect to the laboratory's parameters."""
        name = type(self).__name__
        lab = estimation.laboratory
        if lab is None:
            raise InputError(f"{name} needs a model to predict with: pass it to DesignProblem.evaluate.")
        what = f"{name}'s points"
        if self.model is None:
            predictions = lab.predictions(self.points, what)
        else:
            predictions = shared_predictions(evaluator_of(self.model), self.points, lab.parameters, lab.theta, what)
        if not predictions.jacobians.any():
            raise InputError(f"At {what}, no prediction depends on a parameter, so every design is as good as another.")
        return predictions


class IOptimal(_PredictionCriterion):
    """The most precise predictions: their variance, summed over the outputs and averaged over some points.

    Parameters
    ----------
    points : Grid, DataFrame or dict of columns
        The inputs at which the model is to predict well, a row each. They may lie outside the space. Inputs that are
        left out keep their values in a Pyomo model, so ``{}`` is that model as it stands.
    model : ProcessModel or FunctionModel, optional
        The model that is to predict, such as the plant's. It shares parameters with the laboratory's by name, and is
        taken at the laboratory's values. Its noise plays no part. By default, the laboratory's model itself.

    Raises
    ------
    InputError
        If ``model`` is not a model.

    Notes
    -----
    The outputs are summed in their own units. The criterion needs a problem, so its `value` and `gradient` cannot be
    applied to a bare matrix. Using it raises `InputError` if the points do not fit the model, `ModelError` if the
    model cannot be solved at one, and `UnidentifiableError` if it has a parameter that the laboratory cannot estimate.
    """

    def _bind(self, estimation: Estimation) -> Leaf:
        predictions = self._predictions(estimation)
        leaf = TraceLeaf(estimation, mean_targets(estimation, predictions.jacobians))
        return _with_notes(leaf, predictions)

    def __str__(self) -> str:
        return "I"


class GOptimal(_PredictionCriterion):
    """No poor prediction: their variance, summed over the outputs, at the worst of some points.

    Parameters
    ----------
    points : Grid, DataFrame or dict of columns
        The inputs at which the model is to predict well, as for `IOptimal`.
    model : ProcessModel or FunctionModel, optional
        The model that is to predict, as for `IOptimal`. By default, the laboratory's model itself.

    Raises
    ------
    InputError
        If ``model`` is not a model.

    Notes
    -----
    Using it raises the same errors as `IOptimal`.
    """

    def _bind(self, estimation: Estimation) -> Leaf:
        predictions = self._predictions(estimation)
        leaf = LargestVariance(estimation, mean_targets(estimation, predictions.jacobians), predictions.jacobians)
        return _with_notes(leaf, predictions)

    def __str__(self) -> str:
        return "G"


def _with_notes(leaf: Leaf, predictions: Predictions) -> Leaf:
    """Pass on to the leaf what a summary must say of the predictions, and return the leaf."""
    leaf.mismatch = predictions.mismatch
    leaf.remarks = predictions.remarks
    return leaf


def mean_targets(estimation: Estimation, jacobians: Array) -> Array:
    """Return Q with few columns such that QQᵀ is the mean of KᵀK over the points' Jacobians K."""
    rows = jacobians.reshape(-1, len(estimation.names)) / np.sqrt(len(jacobians))
    basis = estimation.basis()
    basis.require(rows.T, estimation.names)
    # Compressing the raw rows could turn their rounding errors into targets of their own.
    _, singular_values, vectors = np.linalg.svd(rows @ basis.forward, full_matrices=False)
    kept = singular_values > basis.noise * singular_values[0]
    whitened = vectors[kept] * singular_values[kept, None]
    return np.asarray((whitened @ basis.backward).T)
