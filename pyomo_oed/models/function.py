"""A model that is a Python function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import EPSILON, Array
from ..errors import InputError, ModelError, OEDError, listing, real_number
from ..sensitivities.check import Predictor
from ..sensitivities.evaluation import Evaluation, Response, Status
from ..sensitivities.finite_difference import differentiate
from .model import Model
from .noise import Weighting, as_noise

Function = Callable[[dict[str, Any], dict[str, float]], Any]

# These come from a slip in the code, not from a candidate at which the model has no answer.
_SLIPS = (NameError, KeyError, AttributeError, ImportError)
#: The relative error to expect of a function's value.
_NOISE = 2 * EPSILON


class FunctionModel(Model):
    """Wraps `f(x, theta)`, which takes two dicts and returns a number, a sequence or a dict.

    `jacobian(x, theta)` returns ∂f/∂θ, outputs by parameters: an array, a DataFrame or nested dicts.
    Without it, finite differences are used.
    """

    _numeric_inputs = False

    def __init__(
        self,
        f: Function,
        *,
        inputs: Sequence[str],
        parameters: Mapping[str, float],
        jacobian: Function | None = None,
        noise: Any = 1.0,
        relative: bool = False,
    ) -> None:
        inputs = [inputs] if isinstance(inputs, str) else list(inputs)
        if not callable(f) or not (jacobian is None or callable(jacobian)):
            raise ModelError("f and jacobian must be functions of two dicts, as in f(x, theta).")
        if not isinstance(parameters, (Mapping, pd.Series)):
            raise ModelError('parameters= maps each name to its nominal value, as in {"k": 0.4}.')
        if len(set(inputs)) < len(inputs):
            raise ModelError(f"An input is listed twice in {listing(inputs)}.")
        nominal = {str(name): real_number(value, f"The parameter {name}") for name, value in parameters.items()}
        super().__init__(inputs, nominal, relative)
        self._f, self._jacobian, self._noise = f, jacobian, as_noise(noise)
        self._accuracy = 3e-9 if jacobian is None else 1e-12
        self._differenced = jacobian is None
        self._seen_outputs: list[str] = []
        self._stem = "output" if "y" in inputs else "y"

    def _call(self, function: Function, point: dict[str, Any], theta: Sequence[float]) -> tuple[Any, str | None]:
        """The function's answer, or why it has none."""
        try:
            return function(dict(point), dict(zip(self._parameters, theta))), None
        except OEDError:
            raise
        except _SLIPS as error:
            culprit = "The model's function" if function is self._f else "jacobian="
            raise ModelError(
                f"{culprit} raised {type(error).__name__}: {error}, at {point}. It is called as "
                f"f(x, theta), where x has {listing(self._inputs)} and theta has {listing(self._parameters)}."
            ) from error
        except Exception as error:
            return None, f"could not be solved: {type(error).__name__}: {error}"

    def _outputs(self, point: dict[str, Any], theta: Sequence[float]) -> tuple[Any, str | None]:
        answer, failure = self._call(self._f, point, theta)
        if failure is not None:
            return np.nan, failure
        if isinstance(answer, float) and (self._seen_outputs == [self._stem] or answer != answer):
            return answer, None
        if isinstance(answer, (Mapping, pd.Series)):
            named = {str(name): value for name, value in answer.items()}
        else:
            named = (
                {self._stem: answer}
                if np.ndim(answer) == 0
                else {f"{self._stem}[{i}]": v for i, v in enumerate(np.ravel(answer))}
            )
        if not self._seen_outputs and (both := set(named) & set(self._inputs)):
            raise ModelError(f"{listing(sorted(both))} is the name of both an input and an output. Rename one.")
        self._seen_outputs = self._seen_outputs or list(named)
        if named.keys() != set(self._seen_outputs):
            raise ModelError(
                f"The model's function returns {listing(named)} at {point}, but {listing(self._seen_outputs)} "
                "elsewhere."
            )
        values = [named[name] for name in self._seen_outputs]
        if not values or any(value is None or isinstance(value, str) or np.ndim(value) for value in values):
            raise ModelError(
                f"The model's function must return a number, or a sequence or dict of numbers, not {answer!r}."
            )
        return [np.nan if isinstance(value, complex) else value for value in values], None

    def _matrix(self, answer: Any) -> Array:
        """The user's Jacobian, in the order of the outputs and the parameters."""
        shape = len(self._seen_outputs), len(self._parameters)
        if isinstance(answer, pd.DataFrame):
            answer = (
                {str(name): row for name, row in answer.iterrows()}
                if answer.index.dtype.kind not in "iu"
                else [row for _, row in answer.iterrows()]
            )
        if isinstance(answer, (Mapping, pd.Series)):
            given = dict(answer)
            if set(given) == set(self._parameters) and not any(isinstance(v, Mapping) for v in given.values()):
                answer = np.array([np.ravel(given[name]) for name in self._parameters]).T
            elif set(given) == set(self._seen_outputs):
                answer = [given[name] for name in self._seen_outputs]
        try:
            if isinstance(answer, list):
                answer = [
                    [row[name] for name in self._parameters] if isinstance(row, (Mapping, pd.Series)) else row
                    for row in answer
                ]
            matrix = np.array(answer, dtype=float)
        except (KeyError, TypeError, ValueError):
            matrix = np.zeros((0, 0))
        if matrix.shape != shape and not (matrix.ndim < 2 and min(shape) == 1 and matrix.size == max(shape)):
            raise ModelError(
                f"jacobian= must return a row for each of {listing(self._seen_outputs)} and a column for each "
                f"of {listing(self._parameters)}, not {answer!r}."
            )
        return matrix.reshape(shape)

    def _predicted(self, points: list[dict[str, Any]], theta: Array) -> tuple[Evaluation, Response]:
        nominal = theta.tolist()
        with np.errstate(all="ignore"):
            answers = [self._outputs(point, nominal) for point in points]
        result = Evaluation.blank(len(points), len(self._seen_outputs) or 1, len(theta))
        result.names = list(self._seen_outputs)
        for i, (values, failure) in enumerate(answers):
            result.outputs[i] = values
            if failure:
                result.status[i], result.reasons[i] = Status.UNSOLVED, failure

        def respond(rows: Array, thetas: Array) -> Array:
            outputs = np.empty((len(rows), result.outputs.shape[1]))
            for i, (row, moved) in enumerate(zip(rows.tolist(), thetas.tolist())):
                outputs[i] = self._outputs(points[row], moved)[0]
            return outputs

        return result, respond

    def _deviations(self, result: Evaluation) -> Array:
        return self._weighting(result.names).deviations(result.outputs) if result.names else result.outputs

    def _simulate(self, inputs: pd.DataFrame, theta: Array) -> Evaluation:
        points, nominal = _records(inputs), theta.tolist()
        result, respond = self._predicted(points, theta)
        if self._jacobian is None:
            return differentiate(
                result, respond, dict(zip(self._parameters, nominal)), _NOISE, self._deviations(result)
            )
        with np.errstate(all="ignore"):
            for i in np.flatnonzero(np.isfinite(result.outputs).all(axis=1)).tolist():
                matrix, failure = self._call(self._jacobian, points[i], nominal)
                result.jacobians[i] = np.nan if failure else self._matrix(matrix)
                if failure:
                    result.status[i], result.reasons[i] = Status.UNSOLVED, failure
        return result

    def _predictor(self, inputs: pd.DataFrame, theta: Array) -> tuple[Predictor, list[str]]:
        result, respond = self._predicted(_records(inputs), theta)

        def respond_if_possible(rows: Array, thetas: Array) -> Array:
            try:
                return respond(rows, thetas)
            except ModelError:  # With jacobian=, the function need not have been written for other parameters.
                return np.full((len(rows), result.outputs.shape[1]), np.nan)

        return Predictor(theta, result.outputs, self._deviations(result), respond_if_possible, _NOISE), list(
            result.names
        )

    def _weighting(self, names: Sequence[str]) -> Weighting:
        return Weighting(self._noise, [[name] for name in names])

    def _known_outputs(self) -> Sequence[str] | None:
        return None

    def _chunk_size(self, candidates: int) -> int:
        # A call may take minutes, so even a small space is cut into enough chunks to share and resume.
        return int(np.clip(candidates // 64, 1 if candidates < 64 else 8, 4096))

    def _fingerprint(self, key: str | None) -> bytes:
        if key is None:
            raise InputError(
                "The code of a FunctionModel cannot be fingerprinted, so a cache could serve stale numbers. Pass "
                'a key, as in cache_key="kinetics-v1", and change it whenever the function changes.'
            )
        noise = [
            part.to_dict() if hasattr(part, "to_dict") else part.tolist() if hasattr(part, "tolist") else part
            for part in vars(self._noise).values()
        ]
        return repr((key, self._inputs, self._parameters, self._relative, self._jacobian is None, noise)).encode()


def _records(inputs: pd.DataFrame) -> list[dict[str, Any]]:
    return list(inputs.to_dict("records")) if inputs.shape[1] else [{}] * len(inputs)
