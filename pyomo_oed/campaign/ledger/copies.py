"""Rows without a run number that are copies, although they are no exact echo of a row that was told before."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

from ...errors import warn
from .cells import LEAST_DIGITS, shared_digits
from .coincidence import is_unmistakable, may_be_chance
from .reading import Entry, Told
from .rigs import Rig
from .state import Row, Run


class Stored(NamedTuple):
    """A row that was told before."""

    run: int
    position: int


class _ReadingIndex:
    """Rows by the leading digits of their readings, so that a long table is not compared row by row."""

    def __init__(self, rig: Rig, rows: Mapping[Stored, Row]) -> None:
        self._outputs = rig.outputs
        self._taken: set[Stored] = set()
        self._rows = defaultdict(list)
        for stored, row in rows.items():
            for name in row.keys() & set(rig.outputs):
                self._rows[name, f"{row[name]:.{LEAST_DIGITS}g}"].append(stored)

    def near(self, cells: Row) -> list[Stored]:
        """Return the rows that may have the first reading of the `cells` with other digits, and are not taken."""
        name = next((name for name in self._outputs if name in cells), None)
        if name is None:
            return []
        # The rounding of a later digit can carry into the leading ones.
        carry = 0.5 * 10.0**-LEAST_DIGITS
        leading = dict.fromkeys(f"{cells[name] * factor:.{LEAST_DIGITS}g}" for factor in (1, 1 - carry, 1 + carry))
        return [stored for digits in leading for stored in self._rows[name, digits] if stored not in self._taken]

    def take(self, stored: Stored) -> None:
        """Leave this row out from now on."""
        self._taken.add(stored)


def rounded_copies(
    rig: Rig, entries: list[Entry], runs: Mapping[int, Run], free: Mapping[Stored, Row]
) -> dict[Entry, Stored]:
    """Return the `free` rows that the entries repeat with other digits, as a spreadsheet's export does.

    A few such rows in a long table are chance. So they must be most of this table, or most of those that they repeat.
    """
    index = _ReadingIndex(rig, free)
    copies = {}
    evidence = []
    for entry in entries:
        for stored in index.near(entry.cells):
            names = [name for name in (*rig.keys, *rig.outputs) if name in entry.cells and name in free[stored]]
            digits = {name: shared_digits(entry.cells[name], free[stored][name]) for name in names}
            if None not in digits.values():
                copies[entry] = stored
                evidence.append(replace(entry, digits=tuple(digits.get(name) or 0 for name in rig.outputs)))
                index.take(stored)
                break
    versions = {runs[stored.run].told_at for stored in copies.values()}
    earlier_rows = sum(len(run.told) for run in runs.values() if run.told_at in versions)
    are_most = 2 * len(copies) > min(len(entries), earlier_rows)
    return copies if are_most and not may_be_chance(evidence) else {}


def warn_of_repeated_rows(told: Told, entries: list[Entry], new: list[list[Entry]]) -> None:
    """Warn if the rows of `new` runs repeat others of the `entries`, as where a table was joined to itself."""
    rig = told.rig
    unasked = {entry for run in new for entry in run}
    seen: dict[Hashable, Entry] = {}
    repeats = []
    for entry in entries:
        first = seen.setdefault(rig.key(entry.cells, [*rig.keys, *rig.facts]), entry)
        if first is not entry and entry in unasked and rig.is_measured([entry.cells]):
            repeats.append(entry)
    is_doubled = 2 * len(repeats) >= len(entries) and not may_be_chance(repeats)
    repeats = [entry for entry in repeats if is_doubled or is_unmistakable(entry)]
    if repeats:
        others = f", and so do {len(repeats) - 1} more rows" if len(repeats) > 1 else ""
        warn(
            f"In {rig.what}, {told.where(repeats[0])} repeats an earlier row to the last digit{others}. Each counts as "
            "a further run. If it is a copy, empty its measurements with replace=True."
        )
