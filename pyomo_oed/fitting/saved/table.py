"""The saved form of a user's whole table, with its row names, its logs and the lines of its file."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress

import pandas as pd

from ...errors import InputError
from ...hints import Json
from ...models.logs import has_logs, present_values
from ...results.codec import Content
from ...results.json_values import decode_table, decode_value, encode_table, encode_value
from ...results.saved_logs import encode_logs, with_logs
from ...tables.source import source_of


def encode_frame(frame: pd.DataFrame, inputs: Collection[str]) -> Content:
    """Return the table in JSON. The `inputs` must be saved exactly, but any other cell or name may become text."""
    table = present_values(frame).reset_index(drop=True)
    table.attrs = {}  # pandas would copy them for each column.
    columns = [_encode_column(cells, must_be_exact=heading in inputs) for heading, cells in table.items()]
    index = [pd.Series(frame.index.get_level_values(level)) for level in range(frame.index.nlevels)]
    is_numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.equals(table.index) and not frame.index.name
    return {
        "columns": columns,
        "index": None if is_numbered else [_encode_column(level, must_be_exact=False) for level in index],
        "logs": encode_logs(frame) if has_logs(frame) else None,
        "source": _encode_source(frame),
    }


def decode_frame(content: Content) -> pd.DataFrame:
    """Return the table that `encode_frame` was given."""
    frame = pd.concat([_decode_column(column) for column in content["columns"]], axis=1)
    if content["logs"] is not None:
        frame = with_logs(frame, content["logs"])
    if content["index"] is not None:
        levels = [pd.Index(_decode_column(level)) for level in content["index"]]
        frame.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if content["source"] is not None:
        frame.attrs["source"] = decode_value(content["source"])
    return frame


def encode_label(label: object) -> Json:
    """Return a name in JSON, as text if it has no other form there."""
    try:
        return encode_value(label)
    except InputError:
        return str(label)


def _encode_column(cells: pd.Series, must_be_exact: bool) -> Content:
    """Return one column in JSON: as it is if it reads back, and else as text."""
    content: Content = {"name": encode_label(cells.name)}
    with suppress(InputError, TypeError, ValueError):
        content["cells"] = encode_table(cells.to_frame("cells"))
        _decode_column(content)
        return content
    if must_be_exact:
        raise InputError(
            f"The fit cannot be saved, since the input {cells.name} has levels such as {cells.iloc[0]!r}, which a file "
            "cannot hold. Use numbers or text as its levels, and look the objects up inside the model's function."
        )
    texts = [None if is_gap else str(cell) for cell, is_gap in zip(cells, cells.isna())]
    return content | {"cells": encode_table(pd.DataFrame({"cells": texts}, dtype=object))}


def _decode_column(content: Content) -> pd.Series:
    cells = decode_table(content["cells"])["cells"]
    cells.name = decode_value(content["name"])
    return cells


def _encode_source(frame: pd.DataFrame) -> Json:
    """Return what the table remembers of its file, by which a summary names lines; or None."""
    with suppress(InputError):
        return encode_value(source_of(frame) or None)
    return None
