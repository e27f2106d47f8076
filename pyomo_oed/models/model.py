"""What every model offers: predictions, Jacobians and information at a point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..components.units import magnitude
from ..errors import InputError, ModelError, listing
from ..sensitivities.check import Predictor, check
from ..sensitivities.evaluation import Evaluation, Status
from ..tables.columns import RESERVED, numeric_column, place, unknown_name
from .domains import Domain
from .noise import Weighting


class Model(ABC):
    """Members with an underscore serve the rest of this package."""

    #: Singular values of the scaled sensitivities below this cannot be told from their error.
    _accuracy = 1e-12
    #: The input that is the time of measurement.
    _time: str | None = None
    _numeric_inputs = True
    #: Are the sensitivities differences themselves?
    _differenced = False

    def __init__(self, inputs: Sequence[str], nominal: Mapping[str, float], relative: bool) -> None:
        self._inputs, self._parameters = list(inputs), list(nominal)
        self._theta = np.array(list(nominal.values()), dtype=float)
        self._relative = bool(relative)
        self._defaults: dict[str, float] = {}
        self._units: dict[str, str] = {}
        self._domains: dict[str, list[Domain]] = {}
        if not self._parameters:
            raise ModelError("A model needs at least one parameter.")
        for name in set(RESERVED) & set(inputs):
            raise ModelError(f"An input cannot be called {name!r}, which is a column of every design. Rename it.")
        self._require_scalable(self._theta)

    def _require_scalable(self, theta: Array) -> None:
        zero = [name for name, value in zip(self._parameters, theta) if value == 0]
        if zero and self._relative:
            raise ModelError(
                f"relative=True scales each parameter by its nominal value, but that of {listing(zero)} is zero. "
                "Give it a nonzero value, or use relative=False."
            )

    def predict(self, point: Mapping[str, Any] | None = None) -> pd.Series:
        """The outputs at the nominal parameters."""
        result = self._at(point, need_jacobian=False)
        return pd.Series(result.outputs[0], index=list(result.names))

    def jacobian(self, point: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """∂y/∂θ, not weighted by noise; times the nominal θ if the model is `relative`."""
        result = self._at(point)
        return pd.DataFrame(result.jacobians[0], index=list(result.names), columns=self._parameters)

    def information(self, point: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """JᵀΣ⁻¹J of one run."""
        result = self._at(point)
        rows = self._weighted(result)[0]
        if result.status[0] != Status.ALLOWED:
            raise InputError(f"At {point}, {result.reasons[0]}. Give the noise an absolute part.")
        return pd.DataFrame(rows.T @ rows, index=self._parameters, columns=self._parameters)

    def check(self, point: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Set the Jacobian at one point beside differences of the predictions.

        This is the comparison that audits every result before it is certified.

        Parameters
        ----------
        point : dict, optional
            The inputs by name. Those that are left out keep their values in the model.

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
            If the model cannot be solved at the point, or breaks a limit there.
        """
        result = self._at(point)
        predictor, names = self._predictor(self._inputs_of(self._frame(point)), self._theta)
        scale = self._theta if self._relative else np.ones(len(self._theta))
        jacobians = result.jacobians / scale
        weighted = jacobians[0] / np.where(predictor.deviations[0] > 0, predictor.deviations[0], np.inf)[:, None]
        found = check(predictor, np.zeros(1, int), jacobians, np.linalg.norm(weighted, axis=0), self._tolerance)
        columns = {
            "jacobian": result.jacobians,
            "differences": found.differences * scale,
            "uncertainty": found.uncertainty * np.abs(scale),
            "agrees": ~found.wrong & (found.confirmed | np.isfinite(found.uncertainty)),
        }
        index = pd.MultiIndex.from_product([names, self._parameters], names=["output", "parameter"])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    @property
    def _tolerance(self) -> float:
        """The relative error of a sensitivity that passes the audit. Differences may settle to 1e-3 only."""
        return 3e-3 if self._differenced else 3e-4

    def _frame(self, point: Any) -> pd.DataFrame:
        point = {} if point is None else point
        if not isinstance(point, (Mapping, pd.Series)):
            raise InputError(f"A point is a dict from input name to value, not {type(point).__name__}.")
        for name in dict(point):
            if name not in self._inputs and name not in RESERVED:
                raise unknown_name(name, self._inputs, "The point")
        return self._cleaned(pd.DataFrame([dict(point)], index=[0]), "the point")

    def _at(self, point: Any, need_jacobian: bool = True) -> Evaluation:
        frame = self._frame(point)
        result = self._evaluate(frame, self._theta)
        predicted = result.status[0] == Status.UNSOLVED and np.isfinite(result.outputs).all()
        if result.status[0] != Status.ALLOWED and (need_jacobian or not predicted):
            raise ModelError(f"The run at {self._describe(frame)} {result.reasons[0]}.")
        return result

    def _describe(self, frame: pd.DataFrame) -> str:
        """The first row's inputs, for a message."""
        values = {name: column.iloc[0] for name, column in self._inputs_of(frame).items()}
        return (
            listing(
                f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}" for name, value in values.items()
            )
            or "the model's own settings"
        )

    def _cleaned(self, frame: pd.DataFrame, what: str, complete: bool = True) -> pd.DataFrame:
        """`frame` with its inputs checked, and as numbers in the model's units."""
        missing = [name for name in self._inputs if name not in frame and name not in self._defaults]
        if missing and complete:
            raise InputError(
                f"No value for {listing(missing)}: give it in {what}, since the model has no single value for it."
            )
        frame = frame.copy()
        for name in (name for name in self._inputs if name in frame):
            if frame[name].dtype == object:
                frame[name] = pd.Series(
                    [magnitude(v, self._units.get(name), name) for v in frame[name]], frame.index
                ).infer_objects()
            text = frame[name].dtype.kind not in "iuf" and not self._numeric_inputs
            # From a file, a column that mixes numbers and words is a typing error, not a list of categories.
            mixed = (
                text and "source" in frame.attrs and frame[name].astype(str).str.fullmatch(r"[-+\d.,' ]+").mean() >= 0.5
            )
            if not text or mixed:
                values = numeric_column(frame, name, what)
                frame[name] = values if self._numeric_inputs or mixed else frame[name]
            elif frame[name].isna().any():
                raise InputError(f"In {what}, {place(frame, name, int(frame[name].isna().argmax()))} is empty or NaN.")
        return frame

    def _with_defaults(self, frame: pd.DataFrame) -> pd.DataFrame:
        missing = {name: self._defaults[name] for name in self._inputs if name not in frame}
        return pd.concat([frame, pd.DataFrame(missing, index=frame.index)], axis=1) if missing else frame

    def _inputs_of(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self._with_defaults(frame)[self._inputs]

    def _evaluate(self, frame: pd.DataFrame, theta: Array) -> Evaluation:
        inputs = self._inputs_of(frame)
        result = self._simulate(inputs, theta)
        for name, domains in self._domains.items():
            for domain in domains:
                outside = ~domain.holds(inputs[name].to_numpy(float))
                result.status[outside] = Status.BREAKS_LIMIT
                result.reasons[outside] = f"has {name} outside its domain, {domain.name}"
        if self._relative:
            result.jacobians *= theta
        result.exclude_undefined()
        return result

    def _weighted(self, result: Evaluation) -> Array:
        """The noise-weighted Jacobians: zero where there are no numbers. Marks noiseless candidates."""
        outputs, jacobians = result.outputs, result.jacobians
        if not result.names:
            return np.zeros((len(outputs), 1, len(self._parameters)))
        if result.status.any():
            valid = (
                np.isfinite(outputs).all(axis=1)
                & np.isfinite(jacobians).all(axis=(1, 2))
                & (result.status <= Status.BREAKS_LIMIT)
            )
            outputs[~valid] = np.nan
            outputs, jacobians = (
                np.where(valid[:, None], outputs, 1.0),
                np.where(valid[:, None, None], jacobians, 0.0),
            )
        rows, noiseless = self._weighting(result.names).apply(outputs, jacobians)
        for column in np.flatnonzero(noiseless.any(axis=0)).tolist():
            reason = f"the output {result.names[column]} is zero, and so is its relative noise"
            result.exclude(noiseless[:, column], Status.NOISELESS, reason)
        return rows

    @property
    def _threaded(self) -> bool:
        """Does the work run in compiled code that threads can share?"""
        return False

    def _check_levels(self, name: str, values: Array) -> None:
        """Refuse times or places of measurement at which the model cannot be read."""
        return None

    def _grid_of(self, name: str) -> Array | None:
        """The only values that an input can take, if it is a discretised set."""
        return None

    @abstractmethod
    def _simulate(self, inputs: pd.DataFrame, theta: Array) -> Evaluation:
        """Outputs, with their names, and absolute sensitivities."""

    @abstractmethod
    def _predictor(self, inputs: pd.DataFrame, theta: Array) -> tuple[Predictor, list[str]]:
        """The outputs alone, for any parameters near `theta`; and their names."""

    @abstractmethod
    def _weighting(self, names: Sequence[str]) -> Weighting:
        """The noise of these outputs."""

    @abstractmethod
    def _known_outputs(self) -> Sequence[str] | None:
        """The outputs' names, if they are known without solving."""

    @abstractmethod
    def _chunk_size(self, candidates: int) -> int:
        """How many trajectories or steady states to solve together. Never depends on the workers."""

    @abstractmethod
    def _fingerprint(self, key: str | None) -> bytes:
        """All that the sensitivities depend on, but the parameters and the candidates."""
