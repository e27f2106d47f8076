"""Calling the user's functions of the candidates' DataFrame, which are ``where=`` and the costs.

``where=`` may use outputs, which take a solution of the model. To spare that where the inputs alone decide, the
function is first evaluated with the outputs unknown, in Kleene's three-valued logic.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..arrays import Array, Mask
from ..errors import InputError, listing
from ..hints import RowFunction
from ..sensitivities.reasons import Cause, Reason

#: With this priority, which is above that of a DataFrame, pandas leaves an operator to the other operand.
_ABOVE_PANDAS = 10_000


class ForeignColumnError(InputError):
    """A function for all rigs rests on a column that one of them has not."""


class ExtendedWhere(ABC):
    """The user's ``where=``, if any, together with a further condition of the package's."""

    def __init__(self, where: RowFunction | None, breach: str) -> None:
        """`breach` says what is wrong with a run that fails the further condition."""
        self._where = where
        #: Why a run is excluded.
        self.reason = Reason(breach if where is None else f"ruled out by where=, or {breach}", Cause.WHERE)

    @abstractmethod
    def further_allows(self, frame: pd.DataFrame) -> Mask:
        """Return which runs meet the further condition."""

    def __call__(self, frame: pd.DataFrame) -> Any:
        if isinstance(frame, _InputsOnly):  # Only the user's condition can rule a run out before it is solved.
            return _ThreeValued(np.False_, np.True_) if self._where is None else self._where(frame)
        is_allowed = np.ones(len(frame), bool) if self._where is None else allowed_by(self._where, frame).copy()
        if is_allowed.any():
            is_allowed[is_allowed] = self.further_allows(frame[is_allowed])
        return is_allowed


def call_by_row(function: RowFunction, frame: pd.DataFrame, what: str, in_parts: bool) -> Array:
    """Return the function's value for each row. Errors call the function `what`.

    `in_parts` says that `frame` is only a part of the candidates. A row's value must then not depend on the other rows,
    which is checked at three of them.
    """
    values = _call(function, frame, what)
    if in_parts and len(frame) > 1 and values.dtype.kind in "biuf":
        checked = [0, len(frame) // 2, len(frame) - 1]
        alone = np.concatenate([_call(function, frame.iloc[row : row + 1], what) for row in checked])
        if not np.allclose(alone.astype(float), values[checked].astype(float), rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"{what} sees the candidates a chunk at a time, so it must judge each row by itself. "
                "Replace terms such as df.max() or df.mean() by their numbers."
            )
    return values


def _call(function: RowFunction, frame: pd.DataFrame, what: str) -> Array:
    """Return one value for each row, in the rows' order, and explain the usual ways in which the function fails."""
    try:
        answer = function(frame.copy())
    except ForeignColumnError:
        raise
    except (KeyError, AttributeError) as error:
        raise InputError(
            f"{what} failed with {type(error).__name__}: {error}. Its DataFrame has the columns "
            f"{listing(frame.columns, 30)}."
        ) from error
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{what} failed with {type(error).__name__}: {error} It gets whole columns, so write (a) & (b) for "
            "`and`, | for `or`, and np.maximum for max."
        ) from error
    if isinstance(answer, pd.Series) and not answer.index.equals(frame.index):
        is_sorted_anew = len(answer) == len(frame) and answer.index.isin(frame.index).all()
        answer = answer.loc[frame.index] if is_sorted_anew else answer
    values = np.asarray(answer)
    if values.shape not in ((), (len(frame),)):
        hint = ' Write df["T"], since df.T is the transpose.' if "T" in frame else ""
        raise InputError(
            f"{what} must return one value for each of the {len(frame)} rows it is given, not {values.shape}.{hint}"
        )
    return np.broadcast_to(values, len(frame))


def allowed_by(where: RowFunction, frame: pd.DataFrame, in_parts: bool = False) -> Array:
    """Return whether ``where=`` allows each row. `in_parts` is as for `call_by_row`."""
    mask = call_by_row(where, frame, "where=", in_parts)
    if mask.dtype != bool:
        raise InputError(f"where= must return True or False for each row, not values of type {mask.dtype}.")
    return mask


def _unsupported(*_: object, **__: object) -> NoReturn:
    """Stand for an operation whose result cannot be known without the outputs."""
    raise TypeError


class _ThreeValued:
    """A condition that is true, false or unknown in each row, held as where it is certain and where it is possible."""

    # NumPy and pandas must leave the operators to this class.
    __array_ufunc__ = None
    __pandas_priority__ = _ABOVE_PANDAS

    def __init__(self, certain: Mask | np.bool_, possible: Mask | np.bool_) -> None:
        self.certain = certain
        self.possible = possible

    @staticmethod
    def of(mask: object) -> _ThreeValued:
        """Return a condition as a three-valued one. Raise TypeError unless it is Boolean and in the rows' order."""
        if isinstance(mask, _ThreeValued):
            return mask
        values = np.asarray(mask)
        is_reordered = isinstance(mask, pd.Series) and not mask.index.is_monotonic_increasing
        if values.dtype != bool or is_reordered:
            raise TypeError
        return _ThreeValued(values, values)

    def __and__(self, other: object) -> _ThreeValued:
        condition = _ThreeValued.of(other)
        return _ThreeValued(self.certain & condition.certain, self.possible & condition.possible)

    def __or__(self, other: object) -> _ThreeValued:
        return ~(~self & ~_ThreeValued.of(other))

    def __invert__(self) -> _ThreeValued:
        return _ThreeValued(~self.possible, ~self.certain)

    __rand__ = __and__
    __ror__ = __or__
    __bool__ = __array__ = __eq__ = __ne__ = _unsupported


class _UnknownOutput:
    """An output that has not been computed. It can be calculated with and compared, and nothing else."""

    __array_ufunc__ = None
    __pandas_priority__ = _ABOVE_PANDAS

    def _calculate(self, *_: object) -> _UnknownOutput:
        return self

    def between(self, *_: object, **__: object) -> Any:
        """Return the result of any comparison: unknown. It serves as __eq__ too, so its hint cannot be narrower."""
        return _ThreeValued(np.False_, np.True_)

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _calculate
    __pow__ = __neg__ = __abs__ = abs = _calculate
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = between
    __bool__ = __array__ = __iter__ = _unsupported


class _InputsOnly:
    """A stand-in for the DataFrame. It gives only single columns by name, so no other use can go unnoticed."""

    def __init__(self, frame: pd.DataFrame, inputs: Sequence[str]) -> None:
        self._frame = frame
        self._inputs = inputs

    def __getitem__(self, name: object) -> pd.Series | _UnknownOutput:
        if not isinstance(name, str):
            raise TypeError
        return self._frame[name].copy() if name in self._inputs else _UnknownOutput()

    def with_constant(self, name: str, value: object) -> _InputsOnly:
        return _InputsOnly(self._frame.assign(**{name: value}), [*self._inputs, name])

    __getattr__ = __getitem__


def with_constant(frame: pd.DataFrame, name: str, value: object) -> pd.DataFrame:
    """Return what a user's function gets, be it a table or a stand-in, with a further column of one known value."""
    return frame.with_constant(name, value) if isinstance(frame, _InputsOnly) else frame.assign(**{name: value})


def surely_ruled_out(where: RowFunction, frame: pd.DataFrame, inputs: Sequence[str]) -> Array:
    """Return whether ``where=`` refuses each row whatever its outputs are, so that it needs no solution."""

    def possible(part: pd.DataFrame) -> Mask | np.bool_:
        answer = where(_InputsOnly(part.reset_index(drop=True), inputs))
        return _ThreeValued.of(answer).possible

    try:
        return ~call_by_row(possible, frame, "where=", in_parts=True)
    except Exception:  # It cannot do without real outputs. Any fault of its own shows when it gets them.
        return np.zeros(len(frame), bool)
