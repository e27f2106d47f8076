"""A goal as a criterion: Ψ(M) = max over the targets of gᵀM⁻g / e², for a target's gradient g and allowed error e.

This is G-optimality with a scale for each target, and for parameters the standardised minimax criterion of Dette
(1997). largest_variance.py has the numerics.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Array
from ..components.units import is_quantity
from ..console import printable
from ..errors import InputError, listing
from ..hints import Level
from ..models.evaluator import Evaluator
from ..models.model import Model, evaluator_of
from ..models.parameters import Parameters
from ..plant.predictions import OwnPredictions, Points, PredictingModel, Predictions, predictions_of
from ..plant.targets import GoalTargets, positive_error, read_targets
from .base import BuiltIn
from .estimation import Estimation
from .largest_variance import LargestVariance
from .objective import Leaf
from .prediction import mean_targets

#: What messages call the points.
_POINTS = "the Goal's points"
#: A criterion's name lists this many targets.
_NAMED_TARGETS = 4


class Goal(BuiltIn):
    """The standard errors at which the work may stop, for parameters or for predictions.

    As a criterion, it is the largest ratio of a target's variance to the square of its allowed error. So the design
    reaches the goal in the fewest runs. Parameters that it does not name are still fitted, but need not be estimable.

    Parameters
    ----------
    errors : dict
        The largest standard error to accept, by parameter or by output. Each is a number in that quantity's own units,
        also in a ``relative`` model, or a quantity with units. An indexed name stands for all its members. The 95 %
        limits lie about two standard errors to either side.
    model : ProcessModel or FunctionModel, optional
        The model whose outputs are meant, such as the plant's. It shares parameters with the laboratory's by name, and
        is taken at the laboratory's values. Its noise plays no part. By default, the laboratory's model itself.
    points : Grid, DataFrame or dict of columns, optional
        The inputs at which each of those outputs must be that precise, as for `IOptimal`. By default, ``model`` as it
        stands.

    Raises
    ------
    InputError
        If ``errors`` is not a dict of positive numbers, or ``model`` is not a model.

    Notes
    -----
    As for every criterion, a result's ``value`` is that of one run. Divided by the number of runs, earlier ones
    included, it is the ratio of the whole plan, which meets the goal if that is at most 1. The summary says whether it
    does, and `Result.runs_needed` how many runs would.

    Using it raises `InputError` if a name is unknown, and otherwise the same errors as `IOptimal`.

    Examples
    --------
    >>> line = oed.FunctionModel(lambda x, p: p["a"] + p["b"] * x["x"], inputs=["x"], parameters={"a": 1, "b": 2})
    >>> plan = oed.DesignProblem(line, oed.Grid({"x": [0, 0.5, 1]})).exact(8, oed.Goal({"a": 0.5, "b": 0.5}))
    >>> plan.precision()["standard_error"].round(2).to_dict()
    {'a': 0.5, 'b': 0.71}
    """

    #: Whether the parameters of ``model`` are yet to be compared with the laboratory's, for a mismatch of units.
    _compares_values = True

    def __init__(
        self, errors: Mapping[str, Level] | pd.Series, *, model: Model | None = None, points: Points | None = None
    ) -> None:
        if not isinstance(errors, (Mapping, pd.Series)) or not len(errors):
            raise InputError('A Goal takes the standard errors to reach, by name, as in Goal({"k": 0.001, "E": 90}).')
        if model is not None:
            evaluator_of(model)  # It raises unless this is a model.
        self.errors = {str(getattr(key, "name", key)): error for key, error in errors.items()}
        for name, error in self.errors.items():
            if not is_quantity(error):
                positive_error(error, name)
        self.model = model
        self.points = points

    def _targets(self, lab: Parameters, theta: Array, own_predictions: OwnPredictions) -> GoalTargets:
        predictions = None
        if self.model is not None:
            plant = PredictingModel(evaluator_of(self.model), lab, self._compares_values)
            predictions = plant.predictions({} if self.points is None else self.points, theta, _POINTS)
        elif self.points is not None:
            predictions = own_predictions(self.points, _POINTS)
        return read_targets(self.errors, lab, theta, predictions)

    def _bind(self, estimation: Estimation) -> Leaf:
        lab = estimation.laboratory
        if lab is not None:
            return GoalLeaf(estimation, self._targets(lab.parameters, lab.theta, lab.predictions))
        if self.model is not None or self.points is not None:
            raise InputError("A Goal for outputs needs a model to predict with: pass it to DesignProblem.evaluate.")
        unknown = np.full(len(estimation.names), np.nan)
        parameters = Parameters(list(estimation.names), unknown, relative=False)
        return GoalLeaf(estimation, read_targets(self.errors, parameters, unknown, None))

    def __str__(self) -> str:
        return printable(f"goal for {listing(self.errors, _NAMED_TARGETS)}")

    def __repr__(self) -> str:
        given = {"model": self.model, "points": self.points}
        further = "".join(f", {name}=..." for name, value in given.items() if value is not None)
        return f"Goal({self.errors}{further})"


class GoalLeaf(LargestVariance):
    """The largest ratio of a target's variance to the square of its allowed error."""

    def __init__(self, estimation: Estimation, goal: GoalTargets) -> None:
        gradients = goal.scaled_gradients
        _require_dependence(goal)
        jacobians = gradients[gradients.any(axis=1), None]
        is_few = len(jacobians) <= len(estimation.names)
        super().__init__(estimation, jacobians[:, 0].T if is_few else mean_targets(estimation, jacobians), jacobians)
        self.goal = goal
        if goal.predictions is not None:
            self.mismatch = goal.predictions.mismatch
            self.remarks = goal.predictions.remarks


def _require_dependence(goal: GoalTargets) -> None:
    if not goal.gradients.any():
        raise InputError(f"At {_POINTS}, {listing(goal.outputs)} depends on no parameter, so no run can improve it.")


def targets_of(goal: Goal, lab: Parameters, theta: Array, own_predictions: OwnPredictions) -> GoalTargets:
    """Return the goal's targets, linearised where the laboratory's parameters are `theta`."""
    return goal._targets(lab, theta, own_predictions)  # noqa: SLF001


def absolute_targets(goal: Goal, model: Evaluator, theta: Array) -> GoalTargets:
    """Return the goal's targets for a laboratory's `model` at `theta`, with absolute gradients."""
    nominal = np.where(theta == 0, model.parameters.nominal, theta)  # It also sets a scale, which 0 cannot.
    lab = replace(model.parameters, nominal=nominal, relative=False)

    def own_predictions(points: Points, what: str) -> Predictions:
        (predictions,) = predictions_of(model.at(lab), points, theta[None], (), what)
        return predictions

    return targets_of(goal, replace(lab, nominal=model.parameters.nominal), theta, own_predictions)


def checked_goal(goal: Goal, model: Model) -> Goal:
    """Check a goal against the laboratory's model at its first guess, without any data or sweep.

    Return the goal to use from then on. Its plant's units have passed, so no later estimate is taken for a mismatch.
    """
    if not isinstance(goal, Goal):
        raise InputError(f'The goal must be a Goal, such as Goal({{"k": 0.001}}), not a {type(goal).__name__}.')
    evaluator = evaluator_of(model)
    _require_dependence(absolute_targets(goal, evaluator, evaluator.parameters.nominal))
    checked = copy.copy(goal)
    checked._compares_values = False  # noqa: SLF001
    return checked
