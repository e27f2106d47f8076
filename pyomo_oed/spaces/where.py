"""Calling the user's functions of the candidates' DataFrame: `where` and costs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, listing

RowFunction = Callable[[pd.DataFrame], Any]


def by_row(function: RowFunction, frame: pd.DataFrame, what: str, in_parts: bool) -> Array:
    """One value for each row. `in_parts` says that `frame` is only a part of the candidates."""

    def call(part: pd.DataFrame) -> Array:
        try:
            answer = function(part.copy())
        except (KeyError, AttributeError) as error:
            raise InputError(
                f"{what} failed with {type(error).__name__}: {error}. Its DataFrame has the columns "
                f"{listing(part.columns, 30)}."
            ) from error
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{what} failed with {type(error).__name__}: {error} It gets whole columns, so write (a) & (b) for "
                "`and`, | for `or`, and np.maximum for max."
            ) from error
        if isinstance(answer, pd.Series) and len(answer) == len(part) and answer.index.isin(part.index).all():
            answer = answer.loc[part.index]
        values = np.asarray(answer)
        if values.shape not in ((), (len(part),)):
            raise InputError(
                f"{what} must return one value for each of the {len(part)} rows it is given, not {values.shape}."
            )
        return np.broadcast_to(values, len(part))

    values = call(frame)
    if in_parts and len(frame) > 1 and values.dtype.kind in "biuf":
        ends = [0, len(frame) // 2, len(frame) - 1]
        alone = np.concatenate([call(frame.iloc[[i]]) for i in ends])
        if not np.allclose(alone.astype(float), values[ends].astype(float), rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"{what} sees the candidates a chunk at a time, so it must judge each row by itself. "
                "Replace terms such as df.max() or df.mean() by their numbers."
            )
    return values


def allowed_by(where: RowFunction, frame: pd.DataFrame, in_parts: bool = False) -> Array:
    mask = by_row(where, frame, "where=", in_parts)
    if mask.dtype != bool:
        raise InputError(f"where= must return True or False for each row, not values of type {mask.dtype}.")
    return mask


def surely_ruled_out(where: RowFunction, frame: pd.DataFrame, outputs: Sequence[str] | None) -> Array:
    """The rows that `where` refuses whatever their outputs are, which therefore need no solution.

    Outputs are given as pandas's "unknown", whose three-valued logic answers just that question.
    Plain numbers then confirm it, since a function may skip unknown values.
    """
    refused = np.full(len(frame), outputs is not None)
    for value in (pd.NA, 0.0, 1e100, -1e100) if outputs is not None else ():
        unknown = {
            name: pd.array(np.full(len(frame), np.nan if value is pd.NA else value), dtype="Float64")
            for name in outputs or ()
        }
        try:
            with np.errstate(all="ignore"):
                answer = where(frame.assign(**unknown))
                mask = pd.Series(answer, index=frame.index).astype("boolean")
        except Exception:  # It cannot do without real outputs. Any fault of its own shows when it gets them.
            return np.zeros(len(frame), bool)
        refused &= ~mask.fillna(True).to_numpy(bool)
        if not refused.any():
            break
    return refused
