"""Columns with units, as columns under the model's own names and in its units."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError
from .columns import numeric_column
from .source import folded, letter_in_file, place, source_of
from .spelling import bare, is_unit
from .statements import UNITS, stated_units
from .units import conversion, converted

_UNIT_AFTER_NAME = re.compile(r"\s*(\[.*\]|\(.*\)|\{.*\})|(?:\s*/|\s+in\s|\s*,)\s*(.+)|\s*([°º℃%].*)")
#: Two columns hold the same quantity if they differ by no more than the rounding of one.
_SAME = 1e-3


def named_by(column: Hashable, names: Collection[str]) -> tuple[str, str | None] | None:
    """The name that a heading stands for, and the unit after it. Letter case counts only where it must."""
    if column in names:
        return str(column), None
    heading = " ".join(str(column).split())
    for spelt in (str, str.casefold):
        found: list[tuple[str, str | None]] = []
        for name in (name for name in names if spelt(heading[: len(name)]) == spelt(name)):
            if unit := _UNIT_AFTER_NAME.fullmatch(heading[len(name) :]):
                found.append((name, bare(unit[unit.lastindex or 0])))
            elif len(heading) == len(name):
                found.append((name, None))
        longest = [pair for pair in found if len(pair[0]) == max(len(name) for name, _ in found)]
        if found:
            return longest[0] if len(longest) == 1 else None
    return None


def in_model_units(
    frame: pd.DataFrame, units: Mapping[str, str | None], others: Iterable[str], what: str
) -> pd.DataFrame:
    """`frame` with one column for each of the names in `units` that it has. Those of the `others` stay as they are.

    Tables that were joined may have a name under several headings, each in its own rows.
    """
    names, headed = {*units, *others}, dict[str, dict[Hashable, str | None]]()
    for column in frame.columns:
        if (found := named_by(column, names)) is not None and found[0] in units:
            headed.setdefault(found[0], {})[column] = found[1]
    stated, result = _Stated(frame, names, what), frame.copy(deep=False)
    letters, merged = dict(source_of(frame).get("letters", {})), list(source_of(frame).get("merged", []))
    for name, headings in headed.items():
        columns = _telling(frame, name, headings)
        parts = {
            c: _values(frame, c, headings[c], stated.of(c, name, units[name]), name, units[name], what) for c in columns
        }
        result = result.drop(columns=columns[1:]).rename(columns={columns[0]: name}) if columns != [name] else result
        if len(columns) > 1 or parts[columns[0]] is not None:
            result[name] = _joined(frame, parts, what)
        if letter := letter_in_file(frame, columns[0]):
            letters[name] = letter
        merged += [name] * any(column in merged for column in columns)
    result = result.drop(columns=stated.columns) if stated.columns else result
    if source_of(frame):
        result.attrs = {
            **frame.attrs,
            "source": {**source_of(frame), "letters": letters, "merged": merged, "units": {}},
        }
    return result


def _telling(frame: pd.DataFrame, name: str, headings: Mapping[Hashable, str | None]) -> list[Hashable]:
    """Beside a column "T" in the same rows, "T (measured)" is something else."""
    columns = sorted(headings, key=lambda column: (column != name, headings[column] is not None))
    if len(columns) == 1 or headings[columns[0]] is not None:
        return columns
    taken = frame[columns[0]].notna()
    # A second plain spelling stays too, and is refused later.
    return columns[:1] + [c for c in columns[1:] if frame[c].notna().any() and not (frame[c].notna() & taken).any()]


def _values(
    frame: pd.DataFrame,
    column: Hashable,
    heading: str | None,
    by_row: Mapping[str, Array],
    name: str,
    own: str | None,
    what: str,
) -> Array | None:
    """In the model's units; None where they are so already. `by_row` marks the rows for which a unit is stated."""
    if heading is None and not by_row:
        return None
    where, filled = f"In {what}, the column {column!r}", frame[column].notna().to_numpy()
    by_row = {unit: rows & filled for unit, rows in by_row.items() if (rows & filled).any()}
    if heading is not None and filled.any():
        for unit in by_row:
            if conversion(unit, name, own, where) != conversion(heading, name, own, where):
                raise InputError(f"{where} is in {heading}, but the table's units say {unit}. Correct one of them.")
        by_row = {heading: filled}
    if all(conversion(unit, name, own, where) == (1, 0) for unit in by_row):
        return None
    if (np.sum(list(by_row.values()), axis=0) > 1).any():
        raise InputError(f"{where} has two units in one row, of {' and '.join(by_row)}. Keep one.")
    values = numeric_column(frame, column, what, gaps=True).copy()
    for unit, rows in by_row.items():
        values[rows] = converted(values[rows], unit, name, own, where)
    return values


def _joined(frame: pd.DataFrame, parts: Mapping[Hashable, Array | None], what: str) -> Array:
    (first, joined), *rest = [(c, frame[c].to_numpy() if v is None else v) for c, v in parts.items()]
    for column, values in rest:
        both = np.flatnonzero(pd.notna(joined) & pd.notna(values))
        old, new = (pd.to_numeric(side[both], errors="coerce").astype(float) for side in (joined, values))
        if len(clashes := both[~np.isclose(old, new, rtol=_SAME, atol=0)]):
            raise InputError(
                f"In {what}, {place(frame, column, int(clashes[0]))} disagrees with the column {first!r}. Drop the "
                "one that does not count."
            )
        joined = np.where(pd.isna(joined), values, joined)
    return pd.Series(joined).infer_objects().to_numpy()


class _Stated:
    """The units that other columns state: "units" for all, or "tau unit" for one."""

    def __init__(self, frame: pd.DataFrame, names: set[str], what: str) -> None:
        self._frame, self._what, self._names = frame, what, names
        #: By heading: each unit, with the rows that are in it.
        self._rows: dict[str, dict[str, Array]] = {}
        self.columns: list[Hashable] = []
        for column in (column for column in frame.columns if column not in names):
            if found := re.fullmatch(r"(?:(.+?)[ _.(]+)?units?\)?", str(column), re.IGNORECASE):
                self._read(column, found[1])
        self._refuse_renamed()

    def _read(self, column: Hashable, of: str | None) -> None:
        codes, cells = pd.factorize(self._frame[column].astype(object))
        if of is not None and named_by(of, self._names) is None:
            return
        statements = [stated_units(cell) if of is None else [(of, str(cell).strip())] for cell in cells]
        is_telling = any(is_unit(unit) for pairs in statements for _, unit in pairs or [])
        for code, (cell, pairs) in enumerate(zip(cells, statements)):
            if (
                pairs is None
                and str(cell).strip()
                and (is_telling or is_unit(cell) and len(cells) <= 3 and cell not in "ACFLMNPSV")
            ):
                raise InputError(
                    f"In {self._what}, {place(self._frame, column, int((codes == code).argmax()))} holds {cell!r}, "
                    'which does not say what is in which unit. Write it as "T in K; tau in min", or drop the column.'
                )
            for heading, unit in pairs or []:
                own = self._rows.setdefault(heading, {})
                own[unit] = own.get(unit, False) | (codes == code)
        if any(statements):
            self.columns.append(column)

    def _refuse_renamed(self) -> None:
        """The unit of a column that is gone may be that of one that has appeared."""
        stated, present = set(map(folded, self._rows)), set(map(folded, self._frame.columns))
        gone = [h for h in self._rows if folded(h) not in present and named_by(h, self._names) is None]
        new = [c for c in self._frame.columns if c in self._names and folded(c) not in stated]
        new = [c for c in new if letter_in_file(self._frame, c) is None]
        if gone and new:
            raise InputError(
                f"In {self._what}, the units name a column {gone[0]!r}, which is not there. If it is now called "
                f"{new[0]!r}, rename it in the column {UNITS!r} or in the file too. Otherwise put it back."
            )

    def of(self, column: Hashable, name: str, own: str | None) -> dict[str, Array]:
        """The units of a column that stands for `name`."""
        spellings = [column, *([] if name in self._frame and column != name else [name])]
        for key in spellings:
            same = [h for h in self._rows if h == key or folded(h) == folded(key) and h not in self._frame]
            if same:
                return self._rows[min(same, key=lambda heading: heading != key)]
        lost = source_of(self._frame).get("units", {}).get(column) if UNITS not in self._frame else None
        where = f"In {self._what}, the column {column!r}"
        if lost is not None and own is not None and conversion(lost, name, own, where) != (1, 0):
            raise InputError(
                f"{where} was in {lost} in its file, and the model has it in {own}, but the column {UNITS!r} that says "
                "so is gone. Keep that column; or, if you have converted the numbers, call table.attrs.clear()."
            )
        return {}
