"""A result as versioned JSON. Floats are written with all their digits, so they read back exactly."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..files import read_for_user, within_memory, write_for_user
from ..hints import FilePath, Json
from .record import Facts, Record, facts_of
from .soundness import require_sound

KIND = "pyomo_oed result"
VERSION = 2
#: Room for some thirty million excluded candidates, which are what makes a file large.
_MOST_BYTES = 2**32

_SCALARS = ("value", "gap", "efficiency", "converged", "certified", "iterations", "criterion")
_TABLES = ("design", "information", "history", "excluded")
#: Facts that stand beside the others, and may be null.
_OPTIONAL = ("mismatch", "starts", "courses", "sampling", "remarks")


def _plain(value: object) -> Json:
    """`value` in strict JSON, which has no NaN, infinity, tuples or dates."""
    if isinstance(value, (pd.Timestamp, pd.Timedelta)):
        return {type(value).__name__: value.isoformat()}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, (list, tuple)):
        items = [_plain(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": [[key, _plain(item)] for key, item in value.items()]}
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, (bool, int, float, str)):
        return value
    raise InputError(f"The value {value!r} cannot be saved as JSON. Use numbers or text as the inputs' levels.")


def _restored(value: Json) -> Any:
    if isinstance(value, list):
        return [_restored(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    readers: dict[str, Callable[[Json], object]] = {
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "Timestamp": pd.Timestamp,
        "Timedelta": pd.Timedelta,
    }
    return readers[tag](_restored(content))


def _column(values: pd.Series | pd.Index) -> dict[str, Json]:
    items = values.tolist()
    finite = values.dtype.kind in "biuf" and isinstance(values.dtype, np.dtype) and np.isfinite(values).all()
    column = {"name": _plain(values.name), "type": str(values.dtype), "values": items if finite else _plain(items)}
    if isinstance(values.dtype, pd.CategoricalDtype):
        column.update(categories=_column(values.dtype.categories), ordered=values.dtype.ordered)
    return column


def _series(column: dict[str, Json]) -> pd.Series:
    kind = column["type"]
    if "categories" in column:
        kind = pd.CategoricalDtype(_series(column["categories"]), column["ordered"])
    return pd.Series(_restored(column["values"]), dtype=kind, name=_restored(column["name"]))


def _table(frame: pd.DataFrame) -> dict[str, Json]:
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.equals(pd.RangeIndex(len(frame)))
    return {
        "index": None if numbered else _column(frame.index),
        "columns": [_column(column) for _, column in frame.items()],
    }


def _frame(table: dict[str, Json]) -> pd.DataFrame:
    frame = pd.concat([_series(column) for column in table["columns"]], axis=1)
    return frame if table["index"] is None else frame.set_axis(pd.Index(_series(table["index"])))


def write_record(result: Record, path: FilePath) -> None:
    scenarios, setting = result.scenario_efficiency, asdict(facts_of(result))
    content = {
        "format": KIND,
        "version": VERSION,
        **{name: _plain(getattr(result, name)) for name in _SCALARS},
        **{name: _table(getattr(result, name)) for name in _TABLES},
        "scenario_efficiency": None if scenarios is None else _table(scenarios.to_frame()),
        "samples": None if result.samples is None else _table(result.samples),
        **{name: _plain(setting.pop(name)) for name in _OPTIONAL},
        "setting": {name: _plain(value) for name, value in setting.items()},
    }
    text = json.dumps(content, allow_nan=False).encode() + b"\n"
    if len(text) > _MOST_BYTES:
        raise InputError(
            f"The result lists {len(result.excluded):,} excluded candidates, more than a file can hold. Narrow the "
            "space, or save result.design alone."
        )
    write_for_user(path, text)


def read_record(path: FilePath) -> Record:
    with within_memory(path):
        return _record(read_for_user(path, _MOST_BYTES, "Result.save did not write it."), path)


def _from_version_1(content: dict[str, Json]) -> dict[str, Json]:
    """It has no samples, and may lack any of the optional facts."""
    return {**dict.fromkeys(_OPTIONAL), **content, "version": 2, "samples": None, "sampling": None}


def _record(raw: bytes, path: FilePath) -> Record:
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a saved result, or is cut short: it is not valid JSON ({error}).") from None
    if not isinstance(content, dict) or content.get("format") != KIND:
        raise InputError(f"{path} is not a result that Result.save wrote.")
    if type(content.get("version")) is not int:
        raise InputError(f"{path} is damaged: it has no format version. Restore it, or solve again.")
    if content["version"] == 1:
        content = _from_version_1(content)
    content.setdefault("remarks", None)  # Only some criteria have any, and files from before those lack the key.
    if content["version"] != VERSION:
        raise InputError(
            f"{path} has format version {content['version']}, and this release reads up to {VERSION}. Upgrade "
            "pyomo_oed."
        )
    try:
        scenarios = content["scenario_efficiency"]
        record = Record(
            **{name: _restored(content[name]) for name in _SCALARS},
            **{name: _frame(content[name]) for name in _TABLES},
            scenario_efficiency=None if scenarios is None else _frame(scenarios).iloc[:, 0],
            samples=None if content["samples"] is None else _frame(content["samples"]),
            _facts=Facts(
                **{name: _restored(value) for name, value in content["setting"].items()},
                **{name: _restored(content[name]) for name in _OPTIONAL},
            ),
        )
        require_sound(record)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError) as error:
        cause = f"{type(error).__name__}: {error}"[:200]
        raise InputError(f"{path} is damaged: {cause}. Restore it, or solve again.") from None
    return record
