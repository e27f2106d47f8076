"""Matching the columns of a user's table to the model's inputs."""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError, listing
from ..hints import Level, TableLike
from .numbers import is_number, number

#: Columns of designs and run sheets that are never inputs.
RESERVED = ("weight", "runs")
_COUNT_OF_RUNS = re.compile(r"(n|no|num|number)?(of)?(runs|repeats|replicates|repetitions)")
#: Names that are this alike, by difflib's ratio, may be one name misspelt.
_MISSPELT = 0.75


def as_frame(table: TableLike | ArrayLike, what: str) -> pd.DataFrame:
    """A DataFrame from one, from a result, from a list of points, or from a dict of columns or of numbers."""
    table = getattr(table, "design", table) if not isinstance(table, pd.DataFrame) else table
    try:
        if isinstance(table, (Mapping, pd.Series)) and not any(
            isinstance(v, Iterable) and not isinstance(v, str) for _, v in table.items()
        ):
            table = [dict(table)]
        frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
    except (ValueError, TypeError):
        hint = " Read a file with read_table(path)." if isinstance(table, str) or hasattr(table, "suffix") else ""
        raise InputError(
            f"{what} must be a DataFrame with a column for each input, not {type(table).__name__}.{hint}"
        ) from None
    if frame.columns.has_duplicates:
        raise InputError(f"{what} has the column {listing(frame.columns[frame.columns.duplicated()])} twice.")
    return frame


def _folded(name: Hashable) -> str:
    return " ".join(str(name).split()).casefold()


def renaming(columns: Iterable[Hashable], names: Sequence[Hashable], what: str) -> dict[Hashable, Hashable]:
    """The name that each column stands for, ignoring letter case and spaces where that is unambiguous."""
    columns = list(columns)
    result = {column: column for column in columns if column in names}
    for column in (column for column in columns if column not in result):
        fits = [name for name in names if _folded(name) == _folded(column) and name not in columns]
        if len(fits) > 1 or (fits and fits[0] in result.values()):
            raise InputError(f"The column {column!r} of {what} is ambiguous: spell it as one of {listing(fits)}, once.")
        if fits:
            result[column] = fits[0]
    return result


def unknown_name(name: Hashable, inputs: Sequence[str], what: str) -> InputError:
    close = difflib.get_close_matches(str(name), [str(known) for known in inputs], 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"{what} names {name!r}, which is not an input.{hint} The inputs are {listing(inputs, 30)}.")


def aligned(
    frame: pd.DataFrame, inputs: Sequence[str], expected: Sequence[str], harmless: Sequence[str], what: str
) -> pd.DataFrame:
    """`frame` with the inputs' own spelling. Other columns stay, unless they may be a misspelt input.

    That is the case when one of the `expected` inputs is missing and an unknown column holds numbers,
    or when a column's name is close to that of any missing input.
    """
    names = renaming(frame.columns, [*inputs, *harmless, *RESERVED], what)
    for column in (column for column, name in names.items() if name == "weight" != column):
        if not np.isclose(pd.to_numeric(frame[column], errors="coerce").sum(), 1, atol=0.01):
            raise InputError(
                f"The column {column!r} of {what} may be a measurement or the design's weights. Call it 'weight' "
                "if it holds the weights, and something else if not."
            )
    frame = frame.rename(columns=names)
    missing = [name for name in inputs if name not in frame]
    for column in frame.columns:
        if column in inputs or column in harmless or _folded(column) in (*RESERVED, "run"):
            continue
        numeric = pd.api.types.is_numeric_dtype(frame[column]) and frame[column].notna().any()
        similar = difflib.get_close_matches(_folded(column), [_folded(name) for name in missing], 1, _MISSPELT)
        if similar or (numeric and any(name in missing for name in expected)):
            error = unknown_name(column, inputs, what)
            raise InputError(f"{error} Rename or drop the column, or add the missing {listing(missing)}.")
    if len(missing) == len(inputs):
        raise InputError(f"{what} has none of the inputs {listing(inputs)}; its columns are {listing(frame.columns)}.")
    return frame


def place(frame: pd.DataFrame, column: Hashable, position: int) -> str:
    """Where a value stands: its cell, if the table came from a file."""
    label, source = frame.index[position], frame.attrs.get("source")
    if isinstance(source, dict) and source.get("rows") == len(frame) and label == position:
        letters = {_folded(name): letter for name, letter in source["letters"].items()}
        row, line = max(jump for jump in json.loads(source["lines"]) if jump[0] <= position)
        if _folded(column) in letters:
            return f"column {column!r}, cell {letters[_folded(column)]}{line + position - row} of {source['name']}"
    return f"column {column!r}, row {label}"


def numeric_column(frame: pd.DataFrame, column: Hashable, what: str) -> Array:
    """The column as finite floats."""
    series = frame[column]
    if series.dtype.kind in "biuf" and isinstance(series.dtype, np.dtype):
        values = series.to_numpy(float)
    elif series.dtype.kind in "mM":
        values = np.full(len(series), np.nan)
    else:
        values = pd.to_numeric(series.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(values).all():
        # In a column that one word has kept as text, blame the word and not a decimal comma.
        wrong = np.flatnonzero(~np.isfinite(values))
        position = int(next((i for i in wrong if not is_number(str(series.iloc[i]))), wrong[0]))
        cell = series.iloc[position]
        shown = "is empty or NaN" if pd.isna(cell) else f"holds {str(cell)!r}, which is not a finite number"
        raise InputError(f"In {what}, {place(frame, column, position)} {shown}. Correct it, or drop the row.")
    return values


def like_levels(frame: pd.DataFrame, column: Hashable, levels: Array, what: str) -> pd.Series | Array:
    """The column in the types of the space's own levels, which a file forgets: "01" reads as 1, and False as text."""
    if levels.dtype.kind in "iuf":
        return frame[column] if frame[column].dtype.kind in "iuf" else numeric_column(frame, column, what)

    def spelling(value: Level) -> str | float:
        text = _folded(int(value) if isinstance(value, (bool, np.bool_)) else value)
        text = {"true": "1", "false": "0"}.get(text, text)
        parsed = number(text, ".")
        return text if parsed is None else parsed

    known, values = levels.tolist(), []
    for position, value in enumerate(frame[column]):
        fits = [level for level in known if type(level) is type(value) and level == value]
        fits = fits or [level for level in known if spelling(level) == spelling(value)]
        # New text is a level off the grid. Anything else would reach the model in a type that it does not expect.
        if len(fits) != 1 and (fits or not all(isinstance(item, str) for item in [value, *known])):
            raise InputError(
                f"In {what}, {place(frame, column, position)} holds {value!r}. Use one of {listing(known)}."
            )
        values.append(fits[0] if fits else value)
    return pd.Series(values, frame.index)


def counts_of(frame: pd.DataFrame, what: str) -> tuple[Array, bool]:
    """How much each row counts, and whether that is a number of runs."""
    column = "runs" if "runs" in frame else "weight" if "weight" in frame else None
    alike = [name for name in frame if _COUNT_OF_RUNS.fullmatch(re.sub(r"[\W_]", "", _folded(name)))]
    if column is None and alike:
        raise InputError(f"{what} has a column {alike[0]!r}. If it counts the runs, call it 'runs'; otherwise drop it.")
    counts = np.ones(len(frame)) if column is None else numeric_column(frame, column, what)
    wrong = (counts < 0) | ((counts % 1 != 0) & (column == "runs"))
    if wrong.any():
        kind = "a whole number, not negative" if column == "runs" else "zero or more"
        raise InputError(f"In {what}, {place(frame, column, int(wrong.argmax()))} must be {kind}.")
    return counts, column != "weight"
