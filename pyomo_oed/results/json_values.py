"""Values and tables in strict JSON, so that they read back exactly.

Strict JSON has no NaN, infinity, tuples or dates, and only text as keys. Such a value is written as an object with a
single key, its tag: ``{"float": "inf"}``, ``{"tuple": [1, 2]}``. A dict is tagged too, so every object is a tag.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError
from ..hints import Json

#: Maps each tag to the function that rebuilds a value from what stands under the tag.
_DECODERS: dict[str, Callable[[Json], object]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "Timestamp": pd.Timestamp,
    "Timedelta": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
}


def encode_value(value: object) -> Json:
    """Return `value` in strict JSON, or raise `InputError` if it has no such form."""
    if isinstance(value, (pd.Timestamp, pd.Timedelta)):
        return {type(value).__name__: value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return encode_value(pd.Timedelta(value))
    if isinstance(value, (datetime.date, datetime.time)) and value is not pd.NaT:
        tag = "Timestamp" if isinstance(value, datetime.datetime) else type(value).__name__
        return {tag: value.isoformat()}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, list):
        return [encode_value(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [encode_value(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[key, encode_value(item)] for key, item in value.items()]}
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, (bool, int, float, str)):
        return value
    raise InputError(f"The value {value!r} cannot be saved as JSON. Use numbers or text as the inputs' levels.")


def decode_value(value: Json) -> Any:
    """Return the value that `encode_value` was given."""
    if isinstance(value, list):
        return [decode_value(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _DECODERS[tag](decode_value(content))


def encode_array(array: Array) -> dict[str, Json]:
    """Return an array of numbers as its shape and a flat list. Finite numbers need no tags."""
    values = array.ravel().tolist()
    return {"shape": list(array.shape), "values": values if np.isfinite(array).all() else encode_value(values)}


def decode_array(content: dict[str, Json], dtype: type = float) -> Array:
    """Return the array that `encode_array` was given."""
    values = [decode_value(value) if isinstance(value, dict) else value for value in content["values"]]
    return np.array(values, dtype).reshape(content["shape"])


def encode_table(frame: pd.DataFrame) -> dict[str, Json]:
    """Return a table column by column, with each one's dtype. An index that just counts the rows is left out."""
    is_numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.equals(pd.RangeIndex(len(frame)))
    return {
        "index": None if is_numbered else _encode_column(frame.index),
        "columns": [_encode_column(column) for _, column in frame.items()],
    }


def decode_table(table: dict[str, Json]) -> pd.DataFrame:
    """Return the table that `encode_table` was given."""
    frame = pd.concat([_decode_column(column) for column in table["columns"]], axis=1)
    if table["index"] is None:
        return frame
    return frame.set_axis(pd.Index(_decode_column(table["index"])))


def _encode_column(values: pd.Series | pd.Index) -> dict[str, Json]:
    """Return a column's name, dtype and cells. Finite numbers need no tags, which spares a call for each cell."""
    cells = values.tolist()
    is_numeric = values.dtype.kind in "biuf" and isinstance(values.dtype, np.dtype)
    if not (is_numeric and np.isfinite(values).all()):
        cells = encode_value(cells)
    column = {"name": encode_value(values.name), "type": str(values.dtype), "values": cells}
    if isinstance(values.dtype, pd.CategoricalDtype):
        column["categories"] = _encode_column(values.dtype.categories)
        column["ordered"] = values.dtype.ordered
    return column


def _decode_column(column: dict[str, Json]) -> pd.Series:
    dtype = column["type"]
    if "categories" in column:
        dtype = pd.CategoricalDtype(_decode_column(column["categories"]), column["ordered"])
    return pd.Series(decode_value(column["values"]), dtype=dtype, name=decode_value(column["name"]))
