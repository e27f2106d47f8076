"""The functions of other packages that a user's function may call in the sandbox, and their stand-ins.

All of them are pure. A stand-in calls the function itself on constants, and gives the same bits on traced numbers.
"""

from __future__ import annotations

import contextlib
import functools
import math
import operator
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.core.expr

from ...arrays import Array
from .execution_path import Untraceable, current_path
from .traced import (
    Operation,
    Traced,
    apply,
    example_of,
    holds_traced,
    matrix_product,
    power,
    reduction,
    solution,
    values_at_each_row,
)

#: These use a number only through its operators, so they need no stand-in.
_GENERIC = (
    *(abs, all, any, bool, dict, enumerate, filter, len, list, map, max, min, pow, range, reversed, slice, sorted),
    *(str, tuple, zip, math.prod, functools.reduce, operator.add, operator.mul),
    *(ArithmeticError, AssertionError, Exception, NotImplementedError, RuntimeError, ValueError),
)
#: These take one number or two, and are called for one row after another unless NumPy has their equal.
_OF_MATH = (
    *("exp", "expm1", "log", "log10", "log1p", "log2", "sqrt", "pow", "hypot", "fabs", "copysign", "fmod"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "gamma", "lgamma", "radians", "degrees", "floor", "ceil", "trunc", "isnan", "isinf", "isfinite"),
)
#: NumPy has a function of one number under each of these names of `math`, which on some processors rounds otherwise.
_ALSO_IN_NUMPY = ("exp", "expm1", "log", "log10", "log1p", "log2", "sqrt", "fabs", "sin", "cos", "tan", "tanh")
#: Two such functions count as equal if they agree at so many points. A rarer difference of the last bit is harmless.
_PROBES = 2000
#: Pyomo's function of each of these names calls that of `math` when it is given a number.
_ALSO_IN_PYOMO = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh", "atan")
#: These give the same for integers as for floats of their values, as `np.reciprocal` does not.
_EXACT_UFUNCS = (np.add, np.subtract, np.multiply, np.negative, np.abs, np.sign, np.square, np.maximum, np.minimum)
#: These may be called on constants alone.
_FOR_CONSTANTS = (np.arange, np.linspace, np.logspace, np.geomspace, np.eye, np.diag, np.any, np.all)


def stand_in_for(function: object) -> Operation | None:
    """Return what serves for a function in the sandbox, or None if it is not in the library."""
    if type(function) is np.ufunc and id(function) not in _STAND_INS and _is_elementwise(function):
        _register(function, _elementwise(function))
    return _STAND_INS.get(id(function))


def _is_elementwise(ufunc: np.ufunc) -> bool:
    """Say whether it maps numbers to a number, and is NumPy's or SciPy's. One from `frompyfunc` may do anything."""
    modules = (np, sys.modules.get("scipy.special"))
    is_known = any(getattr(module, ufunc.__name__, None) is ufunc for module in modules)
    return is_known and ufunc.signature is None and ufunc.nout == 1


def _elementwise(ufunc: np.ufunc) -> Operation:
    def on_traced(*operands: Any) -> Any:
        if len(operands) != ufunc.nin:
            raise Untraceable("a ufunc is given an array for its result")
        return apply(ufunc, ufunc, *operands, exact=ufunc in _EXACT_UFUNCS)

    return on_traced


def _of_numbers(function: Operation) -> Operation:
    """Return the traced form of a function of plain numbers, which raises an exception outside its domain."""

    def on_rows(*columns: Array | float) -> Array:
        twin = _twin_in_numpy(function) if len(columns) == 1 else None
        if twin is not None:
            return np.asarray(twin(*columns))
        arguments = [column.tolist() for column in np.broadcast_arrays(*columns)]
        try:
            return np.fromiter(map(function, *arguments), float)
        except (ArithmeticError, ValueError):
            return np.array([_or_nan(function, row) for row in zip(*arguments)])

    return lambda *operands: apply(function, on_rows, *operands, may_raise=True, exact=True)


def _or_nan(function: Operation, arguments: tuple[float, ...]) -> float:
    try:
        return float(function(*arguments))
    except (ArithmeticError, ValueError):
        return math.nan


@functools.cache
def _twin_in_numpy(function: Operation) -> Operation | None:
    """Return NumPy's function of the same name if that gives the same bits on this machine, since it is quicker."""
    if function.__name__ not in _ALSO_IN_NUMPY:
        return None
    twin: Operation = getattr(np, function.__name__)
    points = np.geomspace(0.01, 10, _PROBES)
    return twin if twin(points).tolist() == list(map(function, points.tolist())) else None


def _compensated_sum(terms: Iterable[Any], start: Any = 0) -> Any:
    """Stand in for `sum`, which from Python 3.12 on corrects the rounding of plain floats, and of nothing else."""
    terms = [start, *terms]
    kinds = {type(term.example if type(term) is Traced else term) for term in terms}
    if holds_traced(terms) and kinds <= {int, float}:
        return _of_numbers(_sum_of)(*terms)
    return _sum_of(*terms)


def _sum_of(start: Any, *terms: Any) -> Any:
    return sum(terms, start)


def _converting(kind: type) -> Operation:
    return lambda number: apply(kind, np.positive, number)


def _rounded(number: Traced) -> Any:
    return apply(round, np.rint, number, may_raise=True, exact=True)


def _array(entries: Any, dtype: type | None = None) -> Any:
    return apply(lambda example: np.array(example, dtype), np.array, entries, exact=dtype is None)


def _as_array(entries: Any, dtype: type | None = None) -> Any:
    is_already = type(entries) is Traced and np.asarray(entries.example, dtype) is entries.example
    return entries if is_already else _array(entries, dtype)


def _joining(single: Operation) -> Operation:
    """Return the traced form of a function that joins a sequence of numbers and vectors into one vector."""

    def on_rows(*parts: Array | float) -> Array:
        rows = current_path.get().rows
        return np.vstack([np.broadcast_to(part, (*np.shape(part)[:-1], rows)) for part in parts])

    def on_traced(parts: Any) -> Any:
        if any(np.ndim(example_of(part)) > 1 for part in parts):
            raise Untraceable("matrices are joined")
        return apply(lambda *examples: single(examples), on_rows, *parts)

    return on_traced


def _differences(entries: Any) -> Any:
    return apply(np.diff, functools.partial(np.diff, axis=-2), entries)


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return apply(np.where, np.where, condition, if_true, if_false, exact=True)


def _clip(operand: Any, low: Any, high: Any) -> Any:
    if low is None:
        return apply(np.minimum, np.minimum, operand, high, exact=True)
    if high is None:
        return apply(np.maximum, np.maximum, operand, low, exact=True)
    return apply(np.clip, np.clip, operand, low, high, exact=True)


def _interpolate(points: Any, knots: Any, levels: Any) -> Any:
    if holds_traced([knots, levels]):
        raise Untraceable("the table of an interpolation varies")
    in_table = functools.partial(np.interp, xp=knots, fp=levels)
    return apply(in_table, in_table, points)


def _polynomial(coefficients: Any, points: Any) -> Any:
    return apply(np.polyval, np.polyval, coefficients, points)


def _allocating(function: Operation) -> Operation:
    """Return the stand-in for `np.zeros` or the like. Its floats are traced, so that they can be filled in."""

    def stand_in(first: Any, dtype: Any = None) -> Any:
        example = function(example_of(first) if function in _LIKE else first, dtype=_plain(dtype))
        if example.dtype != float:
            return example
        current_path.get().count_operation(example.size)
        return Traced(example, values_at_each_row(example).copy())

    return stand_in


def _error_state(**settings: str) -> contextlib.nullcontext[None]:
    """Stand in for `np.errstate`. A pass ignores all errors, as a single call does, so only that may be asked."""
    if set(settings.values()) != {"ignore"}:
        raise Untraceable("NumPy is asked to report errors")
    return contextlib.nullcontext()


def _plain(argument: Any) -> Any:
    """Return the type that a stand-in replaces, as in `dtype=float`, and any other argument as it is."""
    return _TYPES.get(id(argument), argument)


def _register(function: Callable[..., Any], on_traced: Operation | None) -> None:
    """Add a function to the library, with its form for traced arguments if it has one."""

    def stand_in(*arguments: Any, **options: Any) -> Any:
        arguments = tuple(map(_plain, arguments))
        options = {name: _plain(option) for name, option in options.items()}
        if not holds_traced([*arguments, *options.values()]):
            result = function(*arguments, **options)
            if type(result) is np.ndarray and result.dtype == object:
                raise Untraceable("an array holds objects")
            return result
        if on_traced is None:
            raise Untraceable(f"{function.__name__} is given a traced number")
        return on_traced(*arguments, **options)

    _STAND_INS[id(function)] = stand_in
    if isinstance(function, type):
        _TYPES[id(stand_in)] = function


def _fill_library() -> None:
    for name in _OF_MATH:
        _register(getattr(math, name), _of_numbers(getattr(math, name)))
    for name in _ALSO_IN_PYOMO:
        _STAND_INS[id(getattr(pyomo.core.expr, name))] = _STAND_INS[id(getattr(math, name))]
    for function in (np.sum, np.prod, np.mean, np.max, np.min, np.amax, np.amin, np.cumsum):
        _register(function, functools.partial(reduction, function))
    for constant_only in _FOR_CONSTANTS:
        _register(constant_only, None)
    for allocator in (np.zeros, np.ones, *_LIKE):
        _STAND_INS[id(allocator)] = _allocating(allocator)
    _STAND_INS[id(np.empty)] = _STAND_INS[id(np.zeros)]
    _STAND_INS[id(np.empty_like)] = _STAND_INS[id(np.zeros_like)]
    _STAND_INS[id(sum)] = _compensated_sum if sys.version_info >= (3, 12) else sum
    _STAND_INS[id(np.errstate)] = _error_state
    _register(float, _converting(float))
    _register(np.float64, _converting(np.float64))
    _register(int, _of_numbers(int))
    _register(round, _rounded)
    _register(np.power, functools.partial(power, single=np.power))
    _register(np.dot, functools.partial(matrix_product, single=np.dot))
    _register(np.matmul, matrix_product)
    _register(np.array, _array)
    _register(np.asarray, _as_array)
    _register(np.concatenate, _joining(np.concatenate))
    _register(np.hstack, _joining(np.hstack))
    _register(np.append, lambda first, second: _joining(np.hstack)([first, second]))
    _register(np.stack, lambda parts: apply(np.stack, np.array, parts))
    _register(np.diff, _differences)
    _register(np.linalg.solve, solution)
    _register(np.where, _where)
    _register(np.clip, _clip)
    _register(np.interp, _interpolate)
    _register(np.polyval, _polynomial)


#: These take an array for its shape and type alone.
_LIKE = (np.zeros_like, np.ones_like)
#: The stand-ins, by the id of their function, since a user's object need not be hashable. Libraries keep those alive.
_STAND_INS: dict[int, Any] = {id(function): function for function in _GENERIC}
#: The types, by the id of their stand-in.
_TYPES: dict[int, type] = {}
_fill_library()
