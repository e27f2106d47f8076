"""What every model offers its user: predictions, Jacobians and information at a point."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, ModelError
from ..hints import Level, Point, TableLike
from ..interrupt import interruptible
from ..sensitivities.check import check
from ..sensitivities.evaluation import Evaluation, Status
from .evaluator import Evaluator, evaluate, evaluate_with_effects, predict_checked, weighted_by_noise
from .simulation import simulate_runs

_Kind = TypeVar("_Kind", bound="Model")
_Solve: TypeAlias = Callable[[Evaluator, pd.DataFrame, Array], Evaluation]


class Model:
    """The base of `ProcessModel`, `FunctionModel` and `JointModel`."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs, as a table's columns and a point's keys have them."""
        return list(self._evaluator.inputs.names)

    @property
    def outputs(self) -> list[str]:
        """The names of the outputs, in the order of `predict`.

        A `FunctionModel` learns them from its function. If that has not been called yet, it is called once, with
        every input at 1. Where it has no answer there, this is a `ModelError` until the model has been used.
        """
        return self._evaluator.output_names()

    @property
    def parameters(self) -> pd.Series:
        """The nominal values by name, in the model's units. It is a copy: `at` gives a model with other values."""
        parameters = self._evaluator.parameters
        return pd.Series(parameters.nominal, index=list(parameters.names), copy=True)

    @interruptible
    def predict(self, point: Point | None = None) -> pd.Series:
        """Compute the outputs of one experiment, at the nominal parameters.

        Parameters
        ----------
        point : dict, optional
            The inputs by name, as numbers in the model's units or as quantities with units. Those that are left out
            keep their values in a Pyomo model.

        Returns
        -------
        pandas.Series
            The outputs by name, without noise.

        Raises
        ------
        InputError
            If the point names an unknown input, or lacks one that has no value in the model.
        ModelError
            If the model cannot be solved at the point, or breaks a bound or an inequality there.
        """
        result = self._solve(point, _predict)
        return pd.Series(result.outputs[0], index=list(result.names))

    @interruptible
    def jacobian(self, point: Point | None = None) -> pd.DataFrame:
        """Compute the sensitivities of one experiment: how each output responds to each parameter.

        Parameters
        ----------
        point : dict, optional
            The inputs by name, as numbers in the model's units or as quantities with units. Those that are left out
            keep their values in a Pyomo model.

        Returns
        -------
        pandas.DataFrame
            ∂y/∂θ, with a row for each output and a column for each parameter. It is not weighted by the noise. In a
            ``relative`` model, each column is multiplied by its parameter's nominal value.

        Raises
        ------
        InputError
            If the point names an unknown input, or lacks one that has no value in the model.
        ModelError
            If the model cannot be solved at the point, or breaks a bound or an inequality there.
        """
        result = self._solve(point)
        return pd.DataFrame(result.jacobians[0], index=list(result.names), columns=self._evaluator.parameters.names)

    @interruptible
    def information(self, point: Point | None = None) -> pd.DataFrame:
        """Compute the Fisher information of one run of one experiment.

        Parameters
        ----------
        point : dict, optional
            The inputs by name, as numbers in the model's units or as quantities with units. Those that are left out
            keep their values in a Pyomo model.

        Returns
        -------
        pandas.DataFrame
            JᵀV⁻¹J, labelled by parameter on both sides. J is `jacobian`, and V the covariance of the measurements: that
            of the noise, plus ZΩZᵀ for random effects with the covariance Ω and the sensitivities Z.

        Raises
        ------
        InputError
            If the point names an unknown input, or lacks one that has no value in the model; or if an output
            has no noise there.
        ModelError
            If the model cannot be solved at the point, or breaks a bound or an inequality there.
        """
        result = self._solve(point, evaluate_with_effects)
        names = self._evaluator.parameters.names
        rows = weighted_by_noise(self._evaluator, result)[0]
        if result.status[0] != Status.ALLOWED:
            raise InputError(f"At {point}, {result.reasons[0]}. Give the noise an absolute part.")
        return pd.DataFrame(rows.T @ rows, index=names, columns=names)

    @interruptible
    def check(self, point: Point | None = None) -> pd.DataFrame:
        """Set the Jacobian at one point beside differences of the predictions.

        This is the comparison that audits every result before it is certified.

        Parameters
        ----------
        point : dict, optional
            The inputs by name, as numbers in the model's units or as quantities with units. Those that are left out
            keep their values in a Pyomo model.

        Returns
        -------
        pandas.DataFrame
            A row for each output and parameter. ``jacobian`` is the entry of `jacobian`, ``differences`` the same
            slope from the predictions, and ``uncertainty`` an estimate of the differences' own error. ``agrees`` is
            false where the two differ by far more than that, or where the model allows no differences.

        Raises
        ------
        InputError
            If the point names an unknown input, or lacks one that has no value in the model.
        ModelError
            If the model cannot be solved at the point, or breaks a bound or an inequality there.
        """
        model = self._evaluator
        result = self._solve(point)
        parameters = model.parameters
        tolerance = model.accuracy.audit_tolerance
        predictor = model.predictor(model.inputs.of(model.inputs.frame(point)), parameters.nominal)
        scale = parameters.nominal if parameters.relative else np.ones(len(parameters.names))
        jacobians = result.jacobians / scale
        deviations = predictor.deviations[0]
        weighted = jacobians[0] / np.where(deviations > 0, deviations, np.inf)[:, None]
        comparison = check(predictor, np.zeros(1, int), jacobians, np.linalg.norm(weighted, axis=0), tolerance)
        columns = {
            "jacobian": result.jacobians,
            "differences": comparison.differences * scale,
            "uncertainty": comparison.uncertainty * np.abs(scale),
            "agrees": ~comparison.wrong & (comparison.confirmed | np.isfinite(comparison.uncertainty)),
        }
        index = pd.MultiIndex.from_product([predictor.names, parameters.names], names=["output", "parameter"])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def at(self: _Kind, parameters: Mapping[str, Level] | pd.Series) -> _Kind:
        """Get the same model with other nominal parameters.

        Nothing is read or compiled again, and this model stays as it is.

        Parameters
        ----------
        parameters : dict or Series
            Values by parameter name, as numbers in the model's units or as quantities with units. Those that are left
            out keep theirs.

        Returns
        -------
        ProcessModel or FunctionModel
            Of the same kind as this one.

        Raises
        ------
        InputError
            If a name is not a parameter, or a value is not a finite number.
        ModelError
            If a value is zero in a ``relative`` model.

        Examples
        --------
        >>> model = oed.FunctionModel(lambda x, p: p["k"] * x["t"], inputs=["t"], parameters={"k": 1.0})
        >>> model.at({"k": 0.4}).predict({"t": 5}).to_dict()
        {'y': 2.0}
        """
        return with_evaluator(self, self._evaluator.at(self._evaluator.parameters.at(parameters)))

    @interruptible
    def simulate(self, runs: TableLike, *, seed: int = 0) -> pd.DataFrame:
        """Make up the data of some runs: the model's outputs at the nominal parameters, with all its random errors.

        Random effects act through the model itself. The rows with one value in their column ``per`` share them, as the
        rows of a run share a drift. The table shows the inputs as they were set. A free effect has no distribution,
        and stays at its nominal value.

        Parameters
        ----------
        runs : DataFrame, dict of columns, or Result
            A plan, a run sheet, or any table with a column for each input. Rows with one value in a column ``run`` are
            one run; without that column, each row is one. A column ``runs`` repeats them, and under random effects,
            drift or correlated sensors the runs are then numbered anew.
        seed : int, default 0
            The same seed gives the same noise.

        Returns
        -------
        pandas.DataFrame
            A row for each run, with its inputs and its noisy outputs in the model's units: data that `fit` takes.

        Raises
        ------
        InputError
            If the table cannot be read as runs, has weights only, or lacks the column of an effect's ``per``.
        ModelError
            If the model cannot be solved for a run, with the deviations that were drawn for it.
        """
        return simulate_runs(self._evaluator, runs, seed)

    def _solve(self, point: Point | None, solve: _Solve = evaluate) -> Evaluation:
        """Solve the model at one of the user's points, or raise a ModelError that says why it has no answer."""
        model = self._evaluator
        frame = model.inputs.frame(point)
        result = solve(model, frame, model.parameters.nominal)
        if result.status[0] != Status.ALLOWED:
            raise ModelError(f"The run at {model.inputs.describe(frame)} {result.reasons[0]}.")
        return result


def _predict(model: Evaluator, frame: pd.DataFrame, theta: Array) -> Evaluation:
    return predict_checked(model, model.inputs.of(frame), theta)


def evaluator_of(model: Model) -> Evaluator:
    """Return the model's side for the rest of the package, which is kept out of its public members."""
    if not isinstance(model, Model):
        cure = "Pass its .model" if isinstance(getattr(model, "model", None), Model) else "Wrap it in one"
        raise InputError(f"The model must be a ProcessModel or a FunctionModel, not {type(model).__name__}. {cure}.")
    return model._evaluator  # noqa: SLF001


def with_evaluator(model: _Kind, evaluator: Evaluator) -> _Kind:
    """Return a model of the same kind around another evaluator."""
    twin = copy.copy(model)
    twin._evaluator = evaluator  # noqa: SLF001
    return twin
