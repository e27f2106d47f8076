"""A number or an array within a user's function, with its value at each of many rows.

Every operation is done twice. On the `example` it is done just as the first row's single call does it, so Python and
NumPy themselves decide its type, its shape and whether it is allowed. On the `row_values` it is done for all rows,
along a last axis that the function cannot see. So no sum, index or broadcast can mix rows. Whatever has no definition
here raises an exception.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from ...arrays import Array
from .execution_path import Untraceable, current_path

#: Floats hold all integers below this exactly.
EXACT_INTEGERS = 2**53
_FLOATS = (float, np.float64)
_INTEGERS = (int, np.int64)
_BOOLEANS = (bool, np.bool_)
#: The types of number whose arithmetic floats can reproduce. That of a float32, say, rounds differently.
NUMBERS = frozenset({*_FLOATS, *_INTEGERS, *_BOOLEANS})

Operation = Callable[..., Any]


def example_of(operand: Any) -> Any:
    """Return what the first row's single call has in the place of an operand."""
    kind = type(operand)
    if kind is Traced:
        return operand.example
    if kind in NUMBERS or (kind is np.ndarray and operand.dtype.type in NUMBERS):
        return operand
    if isinstance(operand, (list, tuple)):
        return [example_of(entry) for entry in operand]
    raise Untraceable(f"an operand is a {kind.__name__}")


def values_of(operand: Any) -> Any:
    """Return an operand as floats that broadcast along the rows."""
    kind = type(operand)
    if kind is Traced:
        return operand.row_values
    if kind in _FLOATS:
        return operand
    if isinstance(operand, (list, tuple)):
        return np.stack([values_at_each_row(entry) for entry in operand])
    if _type_of_entries(operand) in _INTEGERS and not np.all(abs(operand) < EXACT_INTEGERS):
        raise Untraceable("an integer is too large for a float")
    return operand.astype(float)[..., None] if kind is np.ndarray else float(operand)


def values_at_each_row(operand: Any) -> Array:
    """Return an operand as floats with a full axis of rows."""
    values = values_of(operand)
    if type(operand) is Traced:
        return np.asarray(values)
    return np.broadcast_to(values, (*np.shape(values)[:-1], current_path.get().rows))


def holds_traced(operand: Any) -> bool:
    """Return whether it is traced, or is a nested sequence with a traced entry."""
    return type(operand) is Traced or (isinstance(operand, (list, tuple)) and any(map(holds_traced, operand)))


def _type_of_entries(example: Any) -> type:
    return example.dtype.type if type(example) is np.ndarray else type(example)


def apply(single: Operation, on_rows: Operation, *operands: Any, may_raise: bool = False, exact: bool = False) -> Any:
    """Return the result of an operation, which is `single` in a single call and `on_rows` for the values.

    An operation that `may_raise` an arithmetic error, or turn complex, must give no finite value there. One that is
    `exact` gives the same for integers as for floats of their values. A truth value is returned as the first row has
    it, and the rows that disagree leave the path.
    """
    path = current_path.get()
    try:
        example = single(*map(example_of, operands))
    except (ArithmeticError, ValueError):
        example = None
    is_array = type(example) is np.ndarray
    path.count_operation(example.size if is_array else 1)
    values = on_rows(*map(values_of, operands))
    if may_raise:
        path.require(np.isfinite(values))
    if values.shape != ((*example.shape, path.rows) if is_array else (path.rows,)):
        raise Untraceable("an operation gives another shape on many rows")

    kind = _type_of_entries(example)
    if kind in _FLOATS:
        return Traced(example, values)
    if kind in _BOOLEANS:
        path.keep(values == np.asarray(example)[..., None])
        return example
    if kind in _INTEGERS and exact:
        path.require(np.abs(values) < EXACT_INTEGERS)
        return Traced(example, values + 0.0)  # An integer has no negative zero.
    raise Untraceable(f"an operation gives a {kind.__name__}")


def power(base: Any, exponent: Any, single: Operation = operator.pow) -> Any:
    """Return the power, by the routine that a single call uses, since the last bits of NumPy's routines differ."""
    examples = [example_of(base), example_of(exponent)]
    if holds_traced(exponent) and np.asarray(examples[1]).dtype.kind == "i":
        apply(np.less, np.less, exponent, 0)  # The sign decides whether a power of integers is an integer.
    is_of_scalars = single is operator.pow and all(type(example) in NUMBERS for example in examples)
    return apply(single, np.float_power if is_of_scalars else single, base, exponent, may_raise=True, exact=True)


def matrix_product(left: Any, right: Any, single: Operation = operator.matmul) -> Any:
    """Return the product of vectors or matrices."""
    ranks = [np.ndim(example_of(left)), np.ndim(example_of(right))]
    if not set(ranks) <= {1, 2}:
        raise Untraceable("a factor is neither a vector nor a matrix")

    def on_rows(left_values: Array, right_values: Array) -> Array:
        lefts = _rows_first(left_values[None] if ranks[0] == 1 else left_values)
        rights = _rows_first(right_values[:, None] if ranks[1] == 1 else right_values)
        products = _rows_last(lefts @ rights)
        return products.reshape(*left_values.shape[: ranks[0] - 1], *right_values.shape[1:-1], -1)

    return apply(single, on_rows, left, right)


def solution(matrix: Any, right_side: Any) -> Any:
    """Return the solution of a linear system with one right side."""
    if [np.ndim(example_of(matrix)), np.ndim(example_of(right_side))] != [2, 1]:
        raise Untraceable("a linear system has several right sides")

    def on_rows(matrices: Array, right_sides: Array) -> Array:
        return _rows_last(np.linalg.solve(_rows_first(matrices), _rows_first(right_sides)[:, :, None])[:, :, 0])

    return apply(np.linalg.solve, on_rows, matrix, right_side)


def reduction(single: Operation, operand: Any, axis: int | None = None) -> Any:
    """Return a sum or the like over one axis of the operand, or over all."""

    def on_rows(values: Array) -> Array:
        by_row = _rows_first(values)
        if axis is None:
            return _rows_last(single(by_row.reshape(len(by_row), -1), axis=1))
        return _rows_last(single(by_row, axis=axis if axis < 0 else axis + 1))

    return apply(lambda example: single(example, axis=axis), on_rows, operand)


def _rows_first(values: Array) -> Array:
    """Return each row's numbers together in memory, so that NumPy adds them up in the order of a single call."""
    return np.ascontiguousarray(np.moveaxis(values, -1, 0))


def _rows_last(values: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def _binary(single: Operation, on_rows: Operation, may_raise: bool = False) -> Operation:
    return lambda left, right: apply(single, on_rows, left, right, may_raise=may_raise, exact=True)


def _unary(single: Operation, on_rows: Operation) -> Operation:
    return lambda operand: apply(single, on_rows, operand, exact=True)


def _reflected(method: Operation) -> Operation:
    return lambda self, other: method(other, self)


def _in_place(method: Operation) -> Operation:
    """Return the augmented assignment, which changes an array for all who hold it, and replaces a number."""

    def assign(self: Traced, other: Any) -> Any:
        result = method(self, other)
        if type(self.example) is not np.ndarray:
            return result
        self[...] = result
        return self

    return assign


def _reducing(single: Operation) -> Operation:
    return lambda self, axis=None: reduction(single, self.as_numpy(), axis)


class Traced:
    """What the function takes for a number, or for an array of numbers."""

    __slots__ = ("example", "row_values")
    #: This makes NumPy's arrays and scalars leave their operators to this class.
    __array_ufunc__ = None

    def __init__(self, example: Any, row_values: Array) -> None:
        #: The very number or array that the first row's single call has.
        self.example = example
        #: Its values at all rows, as floats, with the rows along a further last axis.
        self.row_values = row_values

    __add__ = _binary(operator.add, np.add)
    __sub__ = _binary(operator.sub, np.subtract)
    __mul__ = _binary(operator.mul, np.multiply)
    __truediv__ = _binary(operator.truediv, np.divide, may_raise=True)
    __floordiv__ = _binary(operator.floordiv, np.floor_divide, may_raise=True)
    __mod__ = _binary(operator.mod, np.remainder, may_raise=True)
    __pow__ = power
    __matmul__ = matrix_product

    __radd__ = _reflected(__add__)
    __rsub__ = _reflected(__sub__)
    __rmul__ = _reflected(__mul__)
    __rtruediv__ = _reflected(__truediv__)
    __rfloordiv__ = _reflected(__floordiv__)
    __rmod__ = _reflected(__mod__)
    __rpow__ = _reflected(power)
    __rmatmul__ = _reflected(matrix_product)

    __iadd__ = _in_place(__add__)
    __isub__ = _in_place(__sub__)
    __imul__ = _in_place(__mul__)
    __itruediv__ = _in_place(__truediv__)
    __ifloordiv__ = _in_place(__floordiv__)
    __imod__ = _in_place(__mod__)
    __ipow__ = _in_place(power)

    __neg__ = _unary(operator.neg, np.negative)
    __pos__ = _unary(operator.pos, np.positive)
    __abs__ = _unary(abs, np.abs)

    __lt__ = _binary(operator.lt, np.less)
    __le__ = _binary(operator.le, np.less_equal)
    __gt__ = _binary(operator.gt, np.greater)
    __ge__ = _binary(operator.ge, np.greater_equal)
    __eq__ = _binary(operator.eq, np.equal)
    __ne__ = _binary(operator.ne, np.not_equal)

    sum = _reducing(np.sum)
    prod = _reducing(np.prod)
    mean = _reducing(np.mean)
    max = _reducing(np.max)
    min = _reducing(np.min)
    cumsum = _reducing(np.cumsum)

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise Untraceable("a traced number is used as a plain one")

    __float__ = __int__ = __complex__ = __array__ = __repr__ = __str__ = __format__ = __imatmul__ = _refuse

    def __bool__(self) -> bool:
        return bool(self != 0)

    def _pinned(self) -> Any:
        """Return the example, and go on with only those rows that have the same value."""
        current_path.get().keep(self.row_values == self.row_values[..., :1])
        return self.example

    def __index__(self) -> int:
        operator.index(self.example)  # A float is refused before any row leaves the path.
        return operator.index(self._pinned())

    def __hash__(self) -> int:
        return hash(self._pinned())

    def as_numpy(self) -> Traced:
        """Return itself if it has the methods of an array, which Python's own numbers lack."""
        if not isinstance(self.example, (np.ndarray, np.generic)):
            raise Untraceable("a method of arrays is called on a plain number")
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.example.shape)

    @property
    def size(self) -> int:
        return int(self.example.size)

    @property
    def T(self) -> Traced:
        rank = self.example.ndim
        return Traced(self.example.T, self.row_values.transpose(*reversed(range(rank)), rank))

    def copy(self) -> Traced:
        return Traced(self.example.copy(), self.row_values.copy())

    def reshape(self, *shape: Any) -> Traced:
        example = self.example.reshape(*shape)
        values = self.row_values.reshape(*example.shape, -1)
        is_view = np.may_share_memory(example, self.example)
        if is_view and not np.may_share_memory(values, self.row_values):
            raise Untraceable("a change of the array would not show in its other shape")
        return Traced(example, values if is_view else values.copy())

    def ravel(self) -> Traced:
        return self.reshape(-1) if self.example.flags.c_contiguous else self.flatten()

    def flatten(self) -> Traced:
        return Traced(self.example.flatten(), self.row_values.reshape(self.size, -1).copy())

    def tolist(self) -> list[Any]:
        if self.example.ndim > 1:
            return [part.tolist() for part in self]
        return list(map(Traced, self.example.tolist(), self.row_values.copy()))

    def dot(self, other: Any) -> Any:
        return matrix_product(self, other, np.dot)

    def __len__(self) -> int:
        return len(self.example)

    def __iter__(self) -> Iterator[Traced]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: Any) -> Traced:
        """A part is a view of the values just where it is a view of the example."""
        key = _plain_key(key)
        example = self.example[key]
        current_path.get().count_operation(example.size)
        values = self.row_values[(*key, slice(None))]
        may_be_view = type(example) is np.ndarray and type(self.example) is np.ndarray
        return Traced(example, values if may_be_view else values.copy())

    def __setitem__(self, key: Any, entry: Any) -> None:
        if self.example.dtype != float:
            raise Untraceable("an array of integers would round what it is given")
        key = _plain_key(key)
        current_path.get().count_operation(1)
        self.example[key] = example_of(entry)
        self.row_values[(*key, slice(None))] = values_of(entry)


def _plain_key(key: Any) -> tuple[Any, ...]:
    """Return an index as a tuple, with a plain integer for each traced one."""
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(operator.index(part) if type(part) is Traced else part for part in parts)
