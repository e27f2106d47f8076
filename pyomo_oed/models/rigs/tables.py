"""The user's tables for several rigs: one with a column `rig`, or a dict of one for each."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Ids
from ...errors import InputError, listing
from ...hints import TableLike
from ...tables.columns import as_frame
from ...tables.rig_frames import RIG
from ...tables.source import folded, place, rows_of_file
from ..grouping import level_as_text
from .declaration import spelling_of

#: Larger whole numbers, such as pressures in Pa, stay floats, since their powers would overflow as integers.
_LARGEST_COUNT = 10_000


class RigTables(NamedTuple):
    """The rows of each rig that has any, in the order of the rigs."""

    #: Each rig's table, without the column `rig`.
    tables: dict[str, pd.DataFrame]
    #: The position of each of its rows among all.
    positions: dict[str, Ids]
    #: The labels of all rows: those of the user's one table, or else pairs of a rig and a label of its table.
    index: pd.Index
    #: The headings of one table for all rigs, of which each rig has kept only those that it fills.
    shared_headings: list[Hashable]


def split_by_rig(
    given: TableLike | Mapping[str, TableLike], rigs: Collection[str], what: str
) -> dict[str, pd.DataFrame]:
    """Return the `tables` of `read_by_rig`."""
    return read_by_rig(given, rigs, what).tables


def read_by_rig(given: TableLike | Mapping[str, TableLike], rigs: Collection[str], what: str) -> RigTables:
    """Return the rows of each of the `rigs`. `what` is the name of the table in messages."""
    if isinstance(given, Mapping) and RIG not in map(folded, given):
        return _from_dict(given, rigs, what)
    frame = as_frame(given, f"{what[0].upper()}{what[1:]}")
    if not len(frame):
        return RigTables({}, {}, frame.index, [])
    heading = _heading_of_rigs(frame, what)
    if heading is None:
        raise InputError(
            f"In {what}, which rig made each row? Add a column {RIG!r} with one of {listing(rigs)}, or give a dict "
            "with a table for each rig."
        )
    names = _rig_of_each_row(frame, heading, rigs, what)
    is_kept = names != ""
    tables = {}
    positions = {}
    for rig in rigs:
        if (names == rig).any():
            tables[rig] = _own_rows(frame, np.flatnonzero(names == rig), heading)
            positions[rig] = np.flatnonzero(names[is_kept] == rig)
    return RigTables(tables, positions, frame.index[is_kept], list(frame.columns))


def _from_dict(given: Mapping[str, TableLike | None], rigs: Collection[str], what: str) -> RigTables:
    unknown = [key for key in given if key not in rigs]
    if unknown:
        raise InputError(
            f"In {what}, {unknown[0]!r} is not one of the rigs {listing(rigs)}. Give a dict with a table for each rig, "
            f"or one table with a column {RIG!r}."
        )
    tables = {}
    headings: list[Hashable] = []
    for rig in rigs:
        table = given.get(rig)
        if table is None or (isinstance(table, Mapping) and not table):
            continue
        frame = as_frame(table, f"The table of the rig {rig}")
        heading = _heading_of_rigs(frame, what)
        if heading is not None and len(frame):
            others = set(_rig_of_each_row(frame, heading, rigs, what)) - {rig, ""}
            if others:
                raise InputError(
                    f"In {what}, the table of the rig {rig} has rows of {listing(sorted(others))}. Leave those out, or "
                    "pass one table for all rigs in place of the dict."
                )
            headings += list(frame.columns)
            frame = _without(frame, [heading, *_empty_columns(frame)])
        if len(frame):
            tables[rig] = frame
    ends = np.cumsum([len(table) for table in tables.values()])
    positions = {rig: np.arange(end - len(table), end) for (rig, table), end in zip(tables.items(), ends)}
    rig_of_rows = [rig for rig, table in tables.items() for _ in range(len(table))]
    labels = pd.Index([label for table in tables.values() for label in table.index], tupleize_cols=False)
    return RigTables(tables, positions, pd.MultiIndex.from_arrays([rig_of_rows, labels], names=[RIG, None]), headings)


def _heading_of_rigs(frame: pd.DataFrame, what: str) -> Hashable | None:
    headings = [heading for heading in frame.columns if folded(heading) == RIG]
    if len(headings) > 1:
        raise InputError(f"In {what}, the columns {listing(headings)} all name the rig. Keep one.")
    return headings[0] if headings else None


def _rig_of_each_row(frame: pd.DataFrame, heading: Hashable, rigs: Collection[str], what: str) -> np.ndarray:
    """Return the name of each row's rig, whatever its capitals. It is empty for a row that is wholly so."""
    by_spelling = {spelling_of(rig): rig for rig in rigs}
    codes, cells = pd.factorize(frame[heading])
    names = np.array([by_spelling.get(spelling_of(level_as_text(cell)), "") for cell in cells] + [""], object)[codes]
    for row in np.flatnonzero(names == "").tolist():
        if frame.iloc[row].notna().any():
            fault = "is empty" if codes[row] < 0 else f"holds {level_as_text(frame[heading].iloc[row])!r}"
            raise InputError(f"In {what}, {place(frame, heading, row)} {fault}. Name one of the rigs {listing(rigs)}.")
    return np.asarray(names)


def _own_rows(frame: pd.DataFrame, positions: Ids, heading: Hashable) -> pd.DataFrame:
    """Return one rig's rows with the columns that they fill, in the types that they would have had by themselves."""
    part = frame.iloc[positions]
    foreign = [heading, *_empty_columns(part)]
    types = {}
    for name, column in part.drop(columns=foreign).items():
        # The gaps in other rigs' rows have turned whole numbers into floats, and a function may count with those.
        has_foreign_gaps = column.notna().all() and frame[name].isna().any()
        if column.dtype == float and has_foreign_gaps and _are_whole(column.to_numpy()):
            types[name] = np.dtype(int)
        elif column.dtype == object:
            types[name] = column.infer_objects().dtype
    return _without(rows_of_file(frame, positions.tolist(), types), foreign)


def _are_whole(values: np.ndarray) -> bool:
    return bool(((np.abs(values) <= _LARGEST_COUNT) & (values == np.round(values))).all())


def _empty_columns(frame: pd.DataFrame) -> list[Hashable]:
    """Return the headings under which there are only gaps and empty text."""
    return [
        heading
        for heading, column in frame.items()
        if all(isinstance(cell, str) and not cell.strip() for cell in column.dropna())
    ]


def _without(frame: pd.DataFrame, headings: list[Hashable]) -> pd.DataFrame:
    return frame.drop(columns=list(dict.fromkeys(headings)))


def joined_by_rig(parts: Mapping[str, pd.DataFrame], positions: Mapping[str, Ids], index: pd.Index) -> pd.DataFrame:
    """Return one table with a column `rig`, in which the rows of each of the `parts` stand at their `positions`."""
    headings = list(dict.fromkeys(heading for part in parts.values() for heading in part.columns))
    pieces = []
    for rig, part in parts.items():
        piece = pd.DataFrame(part).dropna(axis=1, how="all").set_axis(positions[rig])
        piece.attrs = {}
        pieces.append(piece.assign(**{RIG: rig}))
    return pd.concat(pieces).sort_index().reindex(columns=[RIG, *headings]).set_axis(index)
