"""The tables of several rigs as one, whose first column names each row's rig."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

from ..errors import OEDError, listing, warn
from .source import folded

#: The heading of that column.
RIG = "rig"
#: A float holds every whole number up to this one.
_LARGEST_EXACT = 2**53


def joined(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return one table in which every cell is as it was, so that `part_of` can take it apart again."""
    return _stacked({rig: frame.astype(object) for rig, frame in frames.items()})


def part_of(frame: pd.DataFrame, rig: str) -> pd.DataFrame:
    """Return one rig's rows of a `joined` table, with its own columns."""
    rows = frame[frame[RIG] == rig].drop(columns=RIG)
    return rows.dropna(axis=1, how="all").infer_objects().reset_index(drop=True)


def joined_for_user(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return one table in which numbers stay numbers, with NaN in the columns that a row's rig has not."""
    objects = {rig: [name for name in frame if not _is_safe_beside_gaps(frame[name])] for rig, frame in frames.items()}
    table = _stacked({rig: frame.astype(dict.fromkeys(objects[rig], object)) for rig, frame in frames.items()})
    for name in table.columns[1:]:
        types = [frame[name].dtype if name in frame else None for frame in frames.values() if len(frame)]
        if types and all(kind is not None and str(kind) == str(types[0]) for kind in types):
            table[name] = table[name].astype(types[0])
    return table


def _is_safe_beside_gaps(column: pd.Series) -> bool:
    """Say whether no cell changes its value if the column is joined with gaps, or with another rig's floats."""
    kind = column.dtype.kind if isinstance(column.dtype, np.dtype) else "O"
    return kind == "f" or (kind in "iu" and bool((column.abs() < _LARGEST_EXACT).all()))


def _stacked(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    lengths = [len(frame) for frame in frames.values()]
    columns = {RIG: pd.Series(np.repeat(np.array(list(frames), object), lengths)).infer_objects()}
    for name in dict.fromkeys(name for frame in frames.values() for name in frame):
        parts = [frame[name].to_numpy() if name in frame else np.full(len(frame), np.nan) for frame in frames.values()]
        cells = np.concatenate([part for part in parts if len(part)] or parts)
        columns[name] = pd.Series(cells, dtype=cells.dtype)
    return pd.DataFrame(columns)


def warn_of_several_rigs(table: pd.DataFrame, used: Collection[str], what: str) -> None:
    """Warn if one model is given the rows of several rigs. `used` are the columns that mean something to it."""
    if RIG in map(folded, used):
        return
    for heading in table.columns:
        if folded(heading) == RIG and len(rigs := table[heading].dropna().astype(str).unique()) > 1:
            warn(
                f"In {what}, the column {heading!r} names the rigs {listing(rigs)}, but this one model takes the rows "
                "of all for its own. Use their JointModel, or keep one rig's rows. If the model holds for all of "
                "them, rename the column."
            )


@contextmanager
def naming_rig(rig: str) -> Iterator[None]:
    """Let the message of any error say which rig it concerns."""
    try:
        yield
    except OEDError as error:
        opening = f"For the rig {rig}: "
        if not str(error).startswith(opening):
            error.args = (f"{opening}{error}",)
        raise
