"""Values and tables in strict JSON, so that they read back exactly."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..hints import Json


def as_plain(value: object) -> Json:
    """`value` in strict JSON, which has no NaN, infinity, tuples or dates."""
    if isinstance(value, (pd.Timestamp, pd.Timedelta)):
        return {type(value).__name__: value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return as_plain(pd.Timedelta(value))
    if isinstance(value, (datetime.date, datetime.time)) and value is not pd.NaT:
        return {"Timestamp" if isinstance(value, datetime.datetime) else type(value).__name__: value.isoformat()}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, (list, tuple)):
        items = [as_plain(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": [[key, as_plain(item)] for key, item in value.items()]}
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, (bool, int, float, str)):
        return value
    raise InputError(f"The value {value!r} cannot be saved as JSON. Use numbers or text as the inputs' levels.")


def from_plain(value: Json) -> Any:
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    readers: dict[str, Callable[[Json], object]] = {
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "Timestamp": pd.Timestamp,
        "Timedelta": pd.Timedelta,
        "date": datetime.date.fromisoformat,
        "time": datetime.time.fromisoformat,
    }
    return readers[tag](from_plain(content))


def _column(values: pd.Series | pd.Index) -> dict[str, Json]:
    items = values.tolist()
    finite = values.dtype.kind in "biuf" and isinstance(values.dtype, np.dtype) and np.isfinite(values).all()
    column = {"name": as_plain(values.name), "type": str(values.dtype), "values": items if finite else as_plain(items)}
    if isinstance(values.dtype, pd.CategoricalDtype):
        column.update(categories=_column(values.dtype.categories), ordered=values.dtype.ordered)
    return column


def _series(column: dict[str, Json]) -> pd.Series:
    kind = column["type"]
    if "categories" in column:
        kind = pd.CategoricalDtype(_series(column["categories"]), column["ordered"])
    return pd.Series(from_plain(column["values"]), dtype=kind, name=from_plain(column["name"]))


def plain_table(frame: pd.DataFrame) -> dict[str, Json]:
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.equals(pd.RangeIndex(len(frame)))
    return {
        "index": None if numbered else _column(frame.index),
        "columns": [_column(column) for _, column in frame.items()],
    }


def frame_from(table: dict[str, Json]) -> pd.DataFrame:
    frame = pd.concat([_series(column) for column in table["columns"]], axis=1)
    return frame if table["index"] is None else frame.set_axis(pd.Index(_series(table["index"])))
