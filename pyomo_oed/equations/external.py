"""Pyomo's ExternalFunctions inside CasADi: in closed form where one is known, else by their callbacks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..arrays import Array
from ..errors import ModelError
from .cubic import FUNCTION_NAMES, CubicRoot, cubic_root


class ExternalCalls:
    """Translates calls, and keeps their callbacks alive, which CasADi does not."""

    def __init__(self) -> None:
        self.callbacks: dict[tuple[Any, ...], _Derivative] = {}

    @property
    def names(self) -> list[str]:
        return sorted({callback.function.name for callback in self.callbacks.values()})

    def call(self, node: Any, *arguments: Any) -> Any:
        function = node._fcn
        if isinstance(getattr(function, "_fgh", None), CubicRoot):
            return cubic_root(function._fgh.name, *arguments[:3])
        if function._function in FUNCTION_NAMES and len(arguments) == 3:
            return cubic_root(function._function, *arguments)
        python = hasattr(function, "_fcn_id")  # Its last argument is Pyomo's own number for it.
        layout = [a if isinstance(a, str) else None for a in arguments[: len(arguments) - python]]
        key = (id(function), *layout)
        if key not in self.callbacks:
            if not python:
                _load(function)
            self.callbacks[key] = _Derivative(_Call(function, layout, python), 0)
        numeric = [argument for argument, text in zip(arguments, layout) if text is None]
        return self.callbacks[key](ca.vertcat(*map(ca.SX, numeric)))


def _load(function: Any) -> None:
    try:
        if function._so is None:
            function.load_library()
        if function._function not in function._known_functions:
            raise OSError("the library does not have it")
    except (OSError, TypeError, AttributeError, ValueError) as error:
        raise ModelError(
            f"The external function {function.name} ({function._function}) cannot be loaded from "
            f"{function._library}: {error}. Install its library; for IDAES, run `idaes get-extensions`."
        ) from None


class _Call:
    """The value, gradient or Hessian of an external function of its numeric arguments."""

    def __init__(self, function: Any, layout: Sequence[str | None], python: bool) -> None:
        self.function, self._layout = function, layout
        self._tail = [function._fcn_id] if python else []
        self.numeric = [i for i, text in enumerate(layout) if text is None]
        self._highest = 2
        if python and function._fgh is None:
            self._highest = 0 if function._grad is None else 1 if function._hess is None else 2

    def __call__(self, point: Array, order: int) -> Array:
        if order > self._highest:
            return _differences(lambda moved: self(moved, order - 1), point)
        arguments: list[Any] = [*self._layout, *self._tail]
        for position, value in zip(self.numeric, point.tolist()):
            arguments[position] = value
        try:
            answer = self.function._evaluate(arguments, [isinstance(a, str) for a in arguments], order)[order]
            if order == 2:
                first, second = np.meshgrid(self.numeric, self.numeric)
                high, low = np.maximum(first, second), np.minimum(first, second)
                return np.array(answer, dtype=float)[low + high * (high + 1) // 2]
            return np.array(answer, dtype=float)[self.numeric] if order else np.array(answer, dtype=float)
        except (ArithmeticError, ValueError, TypeError, RuntimeError):
            return np.full((len(point),) * order, np.nan)


def _differences(function: Callable[[Array], Array], point: Array) -> Array:
    """Fourth-order central differences, for derivatives that the function does not supply."""
    columns = []
    for shift in np.diag(2e-4 * np.where(point == 0, 1.0, np.abs(point))):
        near, far = (function(point + k * shift) - function(point - k * shift) for k in (1, 2))
        columns.append((8 * near - far) / (12 * shift.sum()))
    return np.array(columns)


class _Derivative(ca.Callback):
    """Order 0 is the function. Orders 1 and 2 have the signatures that CasADi gives Jacobians."""

    def __init__(self, call: _Call, order: int, name: str = "external") -> None:
        ca.Callback.__init__(self)
        self.function, self._call, self._order = call.function, call, order
        size = len(call.numeric)
        dense, empty = ca.Sparsity.dense, ca.Sparsity
        self._inputs = [dense(size, 1), dense(1, 1), dense(1, size)][: order + 1]
        self._outputs = [[dense(1, 1)], [dense(1, size)], [dense(size, size), empty(size, 1)]][order]
        self._next: _Derivative | None = None
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> Any:
        return self._inputs[i]

    def get_sparsity_out(self, i: int) -> Any:
        return self._outputs[i]

    def eval(self, arguments: Sequence[Any]) -> list[Any]:
        answer = self._call(arguments[0].full().ravel(), self._order)
        return [ca.DM(np.atleast_2d(answer)), *map(ca.DM, self._outputs[1:])]

    def has_jacobian(self) -> bool:
        return self._order < 2

    def get_jacobian(self, name: str, inames: Any, onames: Any, options: Any) -> Any:
        self._next = self._next or _Derivative(self._call, self._order + 1, name)
        inputs = [ca.MX.sym(label, sparsity) for label, sparsity in zip(inames, self._next._inputs)]
        return ca.Function(name, inputs, self._next.call(inputs), inames, onames)
