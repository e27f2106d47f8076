"""The units that a table states apart from its headings, as far as they concern a model."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from ..arrays import Mask
from ..errors import InputError
from .columns import SENSOR
from .deviation_headings import names_deviation_of
from .file_columns import MOST_UNITS, OF_ONE_COLUMN, file_remarks
from .levels import stated_columns
from .lost_units import LostUnits
from .naming import named_by
from .source import folded, letter_in_file, place, source_of
from .spelling import is_clear_unit, is_unit
from .statements import UNITS, stated_units
from .units import conversion, needs_conversion

#: The heading of a column of statements. Merging two tables adds a suffix to each one's.
_OF_ALL_COLUMNS = re.compile(r"unit|units([_.]\w+)?")


class StatedUnits:
    """The units that other columns state: "units" for all; or for one, "tau unit" or a column of units to its right."""

    def __init__(
        self,
        frame: pd.DataFrame,
        units: Mapping[str, str | None],
        names: Collection[str],
        what: str,
        sd: str | None = None,
    ) -> None:
        """`units` has the model's own for the names that are read, among all its `names`.

        `sd` is the one of those that is not the model's, but heads a column of standard deviations.
        """
        self._frame = frame
        self._units = units
        self._names = names
        self._what = what
        #: By heading: each unit, with the rows that are in it.
        self._rows: dict[Hashable, dict[str, Mask]] = {}
        #: Those that hold nothing but units.
        self.columns: list[Hashable] = []
        levels = stated_columns(frame)
        for before, left, column in zip([None, None, *frame.columns], [None, *frame.columns], frame.columns):
            # A sensor may be called "h" or "K", and on a run sheet its column stands to the right of the time.
            if folded(column) in levels or folded(column) == SENSOR:
                continue
            if folded(column) in ("unit", UNITS) and self._is_deviation(left, before, sd):
                # In "c, sd, unit", the unit is that of c, which its standard deviation shares.
                left = before
            is_unknown_text = frame[column].dtype.kind not in "biufmM" and named_by(column, names) is None
            if is_unknown_text or self._owner(column):
                self._read(column, left)
        self._refuse_renamed()
        self._lost = LostUnits(frame, self._rows, what)

    def _is_deviation(self, column: Hashable, of: Hashable, sd: str | None) -> bool:
        """Return whether a column, such as "sd" or "c_sd", holds the standard deviations of the column `of`."""
        owner = named_by(of, self._names)
        if owner is None or (column != sd and named_by(column, self._units)):
            return False
        return names_deviation_of(str(column), owner.name)

    def _owner(self, column: Hashable) -> str | None:
        """Return "tau" for a heading such as "tau unit", if that is one of the model's names."""
        match = OF_ONE_COLUMN.fullmatch(str(column)) if column not in self._names else None
        return match[1] if match and named_by(match[1], self._names) else None

    def _read(self, column: Hashable, left: Hashable) -> None:
        """Take note of the units in a column, if it holds any. `left` is the column that they may belong to."""
        try:
            codes, cells = pd.factorize(self._frame[column].astype(object))
        except TypeError:  # Cells that cannot be compared.
            return
        if _OF_ALL_COLUMNS.fullmatch(folded(column)) and any(map(stated_units, cells)):
            statements = [stated_units(cell) for cell in cells]
            if not any(is_unit(unit) for pairs in statements for _, unit in pairs or []) and None in statements:
                return
        elif owner := self._owner(column) or self._neighbour(column, left, list(cells)):
            statements = [[(str(owner), str(cell).strip())] for cell in cells]
            # One unit, written once, holds for the column.
            if len(cells) == 1 and self._is_one_file():
                codes = np.zeros_like(codes)
        else:
            return
        for code, pairs in enumerate(statements):
            if pairs is None:
                raise self._unclear(column, int((codes == code).argmax()))
            for heading, unit in pairs:
                rows_by_unit = self._rows.setdefault(heading, {})
                rows_by_unit[unit] = rows_by_unit.get(unit, False) | (codes == code)
        if len(cells) > 1 and self._is_one_file():
            self._refuse_blanks(column, codes < 0, {heading for pairs in statements for heading, _ in pairs or []})
        self.columns.append(column)

    def _is_one_file(self) -> bool:
        """Return whether the table is from one file. In joined tables, the rows without a unit are those of another."""
        return bool(source_of(self._frame))

    def _neighbour(self, column: Hashable, left: Hashable, cells: list[str]) -> Hashable:
        """Return the column on the left, if this one holds its units. Letters such as M and L may be levels."""
        if not 0 < len(cells) <= MOST_UNITS or not all(map(is_clear_unit, cells)):
            return None
        name, _ = named_by(left, self._names) or (None, None)
        model_unit = self._units.get(name or "")
        if model_unit is not None and all(needs_conversion(cell, model_unit) is not None for cell in cells):
            return left
        is_sure = any(len(cell) > 1 or cell in "Ksh%" for cell in cells) and cells != ["min"]
        if is_sure and (
            name in self._units
            or any(needs_conversion(c, model_unit) for c in cells for model_unit in self._units.values())
        ):
            raise self._unclear(column, int(self._frame[column].notna().argmax()))
        return None

    def _unclear(self, column: Hashable, row: int) -> InputError:
        return InputError(
            f"In {self._what}, {place(self._frame, column, row)} holds {self._frame[column].iloc[row]!r}, which does "
            f'not say what is in which unit. Write it as "T in K; tau in min" under {UNITS!r}, or drop the column.'
        )

    def _refuse_blanks(self, column: Hashable, blank: Mask, headings: set[str]) -> None:
        """Refuse a value without a unit, where the unit of other rows would change it."""
        for heading in (heading for heading in headings if heading in self._frame):
            match = named_by(heading, self._names)
            model_unit = self._units.get(match.name) if match else None
            rows = blank & self._frame[heading].notna().to_numpy()
            if rows.any() and any(needs_conversion(unit, model_unit) for unit in self._rows[heading]):
                raise InputError(
                    f"In {self._what}, {place(self._frame, column, int(rows.argmax()))} is empty, and other rows give "
                    f"{heading} in {' or '.join(self._rows[heading])}. Fill in its unit."
                )

    def _refuse_renamed(self) -> None:
        """Refuse a unit for a column that is gone, since it may be that of a column that has appeared."""
        stated = set(map(folded, self._rows))
        present = set(map(folded, self._frame.columns))
        gone = [
            heading
            for heading in self._rows
            if folded(heading) not in present and named_by(heading, self._names) is None
        ]
        new = [column for column in self._frame.columns if column in self._units and folded(column) not in stated]
        new = [column for column in new if letter_in_file(self._frame, column) is None]
        if gone and new:
            raise InputError(
                f"In {self._what}, the units name a column {gone[0]!r}, which is not there. If it is now called "
                f"{new[0]!r}, rename it in the column {UNITS!r} or in the file too. Otherwise put it back."
            )

    def of(self, column: Hashable, name: str, has_heading: bool) -> dict[str, Mask]:
        """Return the rows in each stated unit, for a column that stands for `name`. Refuse one that has lost its unit.

        `has_heading` says that the column's heading gives a unit too.
        """
        units = self._stated_for(column, name)
        if has_heading:
            return units
        model_unit = self._units[name]
        if model_unit is not None:
            if not units:
                self._refuse_lost(column, name, model_unit)
            self._lost.check(column, name, model_unit, units)
        return units

    def of_others(self) -> dict[str, str]:
        """Return the unit of each column that is not the model's, if all its rows have the same."""
        others = [heading for heading in self._rows if heading in self._frame and not named_by(heading, self._names)]
        return {str(heading): next(iter(self._rows[heading])) for heading in others if len(self._rows[heading]) == 1}

    def _stated_for(self, column: Hashable, name: str) -> dict[str, Mask]:
        """Return what is stated under the column's heading, or else under the model's name if no column has that."""
        keys = [column] if name in self._frame else [column, name]
        for key in keys:
            if key in self._rows:
                return self._rows[key]
            for heading, units in self._rows.items():
                if folded(heading) == folded(key) and heading not in self._frame:
                    return units
        return {}

    def _refuse_lost(self, column: Hashable, name: str, model_unit: str) -> None:
        """Refuse a column without a unit, if its file gave it one, or has a remark on a unit that would change it."""
        source = source_of(self._frame)
        where = f"In {self._what}, the column {column!r}"
        lost = source.get("units", {}).get(column) if UNITS not in self._frame else None
        if lost is not None and conversion(lost, name, model_unit, where) != (1, 0):
            raise InputError(
                f"{where} was in {lost} in its file, and the model has it in {model_unit}, but the column {UNITS!r} "
                "that says so is gone. Keep that column; or, if you have converted the numbers, call "
                "table.attrs.clear()."
            )
        if lost is not None:
            return
        for file, text, unit in file_remarks(self._frame):
            if needs_conversion(unit, model_unit):
                raise InputError(
                    f"{where} has no unit, but {file} says {text!r}, and the model has {name} in {model_unit}. "
                    f"Put its unit in the heading, as in '{column} ({unit})' or '{column} ({model_unit})'."
                )
