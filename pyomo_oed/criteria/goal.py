"""A goal as a criterion: Ψ(M) = max over the targets of gᵀM⁻g / e², for a target's gradient g and allowed error e.

This is G-optimality with a scale for each target, and largest_variance.py has the numerics.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto

import numpy as np
import pandas as pd

from ..arrays import Array, Mask, Rows, stack_weighted
from ..components.units import is_quantity
from ..console import printable
from ..errors import InputError, listing
from ..hints import Level
from ..models.evaluator import Evaluator
from ..models.model import Model, evaluator_of
from ..models.parameters import Parameters
from ..models.rigs.evaluator import JointEvaluator
from ..models.rigs.stacked import StackedRigs
from ..plant.predictions import OwnPredictions, Points, PredictingModel, Predictions, predictions_of
from ..plant.rigs import predictions_of_rigs
from ..plant.targets import GoalTargets, positive_error, read_targets
from .base import BuiltIn
from .estimation import Estimation
from .growth import VarianceCurves
from .largest_variance import LargestVariance
from .objective import Leaf
from .prediction import mean_targets
from .trace import TraceLeaf

#: What messages call the points.
_POINTS = "the Goal's points"
#: A criterion's name lists this many targets.
_NAMED_TARGETS = 4
#: Two ratios tie if they differ by less than this share, which is what the algorithms' default efficiency resolves.
TIE = 1e-6


class TieBreak(Enum):
    """What chooses among designs that all leave the largest ratio as it was."""

    #: The largest ratio among the targets that some run can improve.
    IMPROVABLE = auto()
    #: The sum of all ratios.
    SUM = auto()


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
        stands. Those of a laboratory that is a `JointModel` have a column ``rig``, or are a dict by rig.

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
    #: What `tie_breaking` has put in the place of the largest ratio.
    _tie_break: TieBreak | None = None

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
            targets = self._targets(lab.parameters, lab.theta, lab.predictions)
        elif self.model is None and self.points is None:
            unknown = np.full(len(estimation.names), np.nan)
            targets = read_targets(self.errors, Parameters(list(estimation.names), unknown, False), unknown, None)
        else:
            raise InputError("A Goal for outputs needs a model to predict with: pass it to DesignProblem.evaluate.")
        _require_dependence(targets)
        gradients = targets.scaled_gradients[targets.gradients.any(axis=1)]
        if self._tie_break is TieBreak.SUM:
            return TraceLeaf(estimation, _spanning(estimation, gradients))
        if self._tie_break is TieBreak.IMPROVABLE and (is_improvable := _improvable(estimation, gradients)).any():
            gradients = gradients[is_improvable]
        return GoalLeaf(estimation, targets, gradients)

    def __str__(self) -> str:
        return printable(f"goal for {listing(self.errors, _NAMED_TARGETS)}")

    def __repr__(self) -> str:
        given = {"model": self.model, "points": self.points}
        further = "".join(f", {name}=..." for name, value in given.items() if value is not None)
        return f"Goal({self.errors}{further})"


class GoalLeaf(LargestVariance):
    """The largest ratio of a target's variance to the square of its allowed error."""

    def __init__(self, estimation: Estimation, goal: GoalTargets, gradients: Array) -> None:
        """`gradients` are the scaled ones of those of the `goal`'s targets that count."""
        super().__init__(estimation, _spanning(estimation, gradients), gradients[:, None])
        self.goal = goal
        self._estimation = estimation
        self._gradients = gradients
        if goal.predictions is not None:
            self.mismatch = goal.predictions.mismatch
            self.remarks = goal.predictions.remarks

    def is_stalled(self, rows: Rows, weights: Array) -> bool:
        """Say whether the design leaves the largest ratio as the information in hand had it."""
        if not len(self.prior):
            return False
        root = stack_weighted(rows[:, self.scenario], weights)[:, : len(self._estimation.names)]
        curves = VarianceCurves(self._gradients, self._estimation.prior, root, self._estimation.accuracy)
        ratios = curves.at(self._estimation.share)
        is_largest = ratios >= (1 - TIE) * ratios.max()
        return bool((ratios >= (1 - TIE) * curves.at(0.0))[is_largest].any())

    def improvable(self) -> Mask:
        """Return whether some run can improve each target."""
        return _improvable(self._estimation, self._gradients)


def _improvable(estimation: Estimation, gradients: Array) -> Mask:
    curves = VarianceCurves(gradients, estimation.prior, estimation.root, estimation.accuracy)
    return np.asarray(curves.floors() < (1 - TIE) * curves.at(0.0))


def _spanning(estimation: Estimation, gradients: Array) -> Array:
    """Return Q with few columns such that QQᵀ is a multiple of the sum of ggᵀ over the `gradients` g."""
    return gradients.T if len(gradients) <= len(estimation.names) else mean_targets(estimation, gradients[:, None])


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
        rigs = model.joint if isinstance(model, StackedRigs) else model
        if isinstance(rigs, JointEvaluator):
            return predictions_of_rigs(rigs.at(lab), points, theta, what)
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


def tie_breaking(goal: Goal, tie_break: TieBreak) -> Goal:
    """Return the criterion that judges the goal's targets in this other way."""
    other = copy.copy(goal)
    other._tie_break = tie_break  # noqa: SLF001
    return other
