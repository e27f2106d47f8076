"""The rows of one run after a tell: completed from what is known of the run, and joined with those told before."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Sequence

from ...errors import InputError, listing, warn
from ...tables.columns import READS, SENSOR
from ...tables.levels import EXACT_LEVELS
from ...tables.statements import UNITS
from .cells import are_same, clashes, comparable
from .coincidence import is_likely_chance, is_unmistakable, may_be_chance
from .reading import Entry, Told
from .rigs import COUNT, Rig
from .state import Row, Run


class ConflictError(InputError):
    """A table says something else of a run than was told before."""


def merged_rows(told: Told, number: int, run: Run, entries: list[Entry], replace: bool) -> tuple[Row, ...]:
    """Return the run's rows with those of the `entries`. Unless they `replace`, a cell cannot change."""
    rig = told.rig
    new = _without_copies(told, _completed(told, number, run, entries))
    rows = list(run.told)
    pairs, additional = _paired(rig, rows, new, rig.keys)
    if additional and len(pairs) < len(rows):
        are_echoes = bool(pairs) or _are_retimed(rig, run, additional, replace)
        is_whole = replace and len(new) >= len(rows)
        corrections = _corrections(rig, rows, pairs, additional, are_echoes, is_whole)
        pairs |= corrections
        correcting = set(corrections.values())
        additional = [entry for entry in additional if entry not in correcting]

    emptied = [name for name in rig.facts if replace and name in told.frame and name not in rig.groups]
    for position, entry in pairs.items():
        if not replace:
            _refuse_change(told, number, rows[position], entry, [*rig.keys, *rig.facts])
        rows[position] = _updated(rows[position], entry.cells, emptied)

    untouched = [position for position in range(len(rows)) if position not in pairs]
    shared = _constants([entry.cells for entry in new], [*rig.settings, *rig.groups])
    # What the run had alike in all its rows, it must go on having alike.
    shared = {name: shared[name] for name in _constants(run.told, list(shared))}
    for position in untouched:
        if not replace:
            _refuse_change(told, number, rows[position], new[0], list(shared))
        rows[position] = _updated(rows[position], shared, [])
    if additional and untouched and not rig.has_samples:
        _refuse_change(told, number, rows[untouched[0]], additional[0], rig.keys)
    return tuple(_with_asked_notes(rig, run, [*rows, *(entry.cells for entry in additional)]))


def _updated(row: Row, cells: Row, emptied: list[str]) -> Row:
    """Return the row with the `cells`, and without any other of the `emptied`. One that is the same keeps its bits."""
    before = {COUNT: 1, **row}
    kept = {name: cell for name, cell in row.items() if name in cells or name not in emptied}
    return kept | {name: cell for name, cell in cells.items() if not are_same(before.get(name), cell)}


def _completed(told: Told, number: int, run: Run, entries: list[Entry]) -> list[Entry]:
    """Return the entries with the settings that they lack. One without a measurement may stand for several samples."""
    rig = told.rig
    names = [name for name in (*rig.keys, *rig.groups) if any(name in row for row in (*run.told[:1], *run.asked[:1]))]
    # The samples that are back so far say nothing of when the others were taken.
    awaits_samples = rig.has_samples and bool(run.asked)
    held = [name for name in names if not (awaits_samples and name in rig.positions)]
    known = _constants(run.asked, names) | _constants(run.told, held)
    completed = []
    for entry in entries:
        cells = known | entry.cells
        missing = [name for name in names if name not in cells]
        choices = _choices(rig, run, cells, missing) if missing else [{}]
        if not choices or (len(choices) > 1 and rig.is_measured([cells])):
            raise InputError(
                f"In {rig.what}, {told.where(entry)} has no {listing(missing)}, and run {number} has several rows, so "
                "it is not known which of them this is. Fill that in."
            )
        completed += [dataclasses.replace(entry, cells=choice | cells) for choice in choices]
    return completed


def _choices(rig: Rig, run: Run, cells: Row, missing: list[str]) -> list[Row]:
    """Return the different values that the `missing` cells have in those of the run's rows that this one could be."""
    rows = [row for row in (*run.told, *run.asked) if _can_read(rig, row, cells)]
    rows = [row for row in rows if not clashes(row, cells, rig.positions)] or rows
    return list({rig.key(row, missing): {name: row[name] for name in missing if name in row} for row in rows}.values())


def _can_read(rig: Rig, row: Row, cells: Row) -> bool:
    """Say whether the sensor of a `row` could have given the measurements among the `cells`."""
    outputs = rig.outputs_by_sensor.get(row.get(SENSOR), rig.outputs)
    return all(name in outputs for name in rig.outputs if name in cells)


def _constants(rows: Sequence[Row], names: Sequence[str]) -> Row:
    """Return those of the named cells that all rows have alike."""
    first = rows[0] if rows else {}
    return {
        name: first[name]
        for name in names
        if name in first and all(row.get(name) == first[name] or are_same(row.get(name), first[name]) for row in rows)
    }


def _without_copies(told: Told, entries: list[Entry]) -> list[Entry]:
    """Drop the rows that stand twice, as where a table was joined to itself. Rounded readings may be true repeats."""
    rig = told.rig
    seen: dict[Hashable, Entry] = {}
    kept: list[Entry] = []
    for entry in entries:
        first = seen.setdefault(rig.key(entry.cells, [*rig.keys, *rig.facts]), entry)
        if first is not entry and (is_unmistakable(entry) or not rig.is_measured([entry.cells])):
            continue
        if first is not entry and entry.label is not None and entry.position != kept[-1].position + 1:
            warn(
                f"In {rig.what}, {told.where(entry)} repeats {told.where(first)}, of run {entry.label}, and counts as "
                "a second reading. If it is a copy, correct that run with replace=True."
            )
        kept.append(entry)
    return kept


def _paired(rig: Rig, rows: list[Row], entries: list[Entry], names: list[str]) -> tuple[dict[int, Entry], list[Entry]]:
    """Return the entry for each of the `rows` that has one with the same named cells, and the entries without a row."""
    free = defaultdict(list)
    for position, row in enumerate(rows):
        free[rig.key(row, names)].append(position)
    pairs = {}
    # Of several readings at one time, each first finds its own again, then one that it can fill, and then any.
    for fits in (rig.reads_alike, lambda row, cells: not clashes(row, cells, rig.facts), lambda row, cells: True):
        rest = []
        for entry in entries:
            positions = free[rig.key(entry.cells, names)]
            match = next((position for position in positions if fits(rows[position], entry.cells)), None)
            if match is None:
                rest.append(entry)
            else:
                positions.remove(match)
                pairs[match] = entry
        entries = rest
    return pairs, entries


def _are_retimed(rig: Rig, run: Run, entries: list[Entry], replace: bool) -> bool:
    """Say whether the entries are readings of the run again, with other times, as when the true ones are filled in."""
    names = [SENSOR, *rig.outputs]
    # Readings on a plateau repeat, so each value is evidence only once.
    by_reading = {rig.key(entry.cells, names): entry for entry in entries if rig.is_measured([entry.cells])}
    if not by_reading.keys() <= {rig.key(row, names) for row in run.told}:
        return False
    asked = {rig.key(row, rig.positions) for row in run.asked}
    are_off_plan = bool(asked) and asked.isdisjoint(rig.key(entry.cells, rig.positions) for entry in entries)
    if are_off_plan:
        return replace or not is_likely_chance(by_reading.values())
    return not may_be_chance(by_reading.values())


def _corrections(
    rig: Rig, rows: list[Row], pairs: dict[int, Entry], additional: list[Entry], are_echoes: bool, is_whole: bool
) -> dict[int, Entry]:
    """Return the entries that restate one of the `rows` with other inputs, and so are no further samples.

    A reading at another time may be the same by chance, unless the rest of the table shows that such `are_echoes`.
    If the table `is_whole`, it gives the run anew, so that none of the old rows stays beside the new ones.
    """
    free = [position for position in range(len(rows)) if position not in pairs]
    by_position, rest = _paired(rig, [rows[position] for position in free], additional, rig.positions)
    corrections = {free[index]: entry for index, entry in by_position.items()}
    by_reading = defaultdict(list)
    for position in free:
        if position not in corrections and rig.is_measured([rows[position]]):
            by_reading[rig.key(rows[position], [SENSOR, *rig.outputs])].append(position)
    for entry in rest:
        positions = by_reading[rig.key(entry.cells, [SENSOR, *rig.outputs])]
        if positions and (are_echoes or is_unmistakable(entry)):
            corrections[positions.pop(0)] = entry
    if is_whole:
        left = [entry for entry in rest if entry not in corrections.values()]
        corrections.update(zip([position for position in free if position not in corrections], left))
    return corrections


def _refuse_change(told: Told, number: int, row: Row, entry: Entry, names: Sequence[str]) -> None:
    """Raise a ConflictError if the entry has another cell than the row, under any of these names."""
    before = {**told.rig.model.inputs.defaults, COUNT: 1, **row}
    for name in clashes(before, entry.cells, names):
        other_run = "give it a new number, or none" if entry.label else "give it a new number in a column 'run'"
        raise ConflictError(
            f"In {told.rig.what}, {told.where(entry)} gives run {number} the value {_shown(entry.cells[name])} of "
            f"{name}, but {_shown(before[name])} was told before. If that was wrong, tell the table with replace=True. "
            f"If this is another run, as in a table that numbers its own runs from 1, {other_run}."
        )


def _shown(cell: object) -> str:
    return repr(comparable(cell) if isinstance(cell, float) else cell)


def _with_asked_notes(rig: Rig, run: Run, rows: list[Row]) -> list[Row]:
    """Return the rows with the sheet's other cells that they lack, such as a sample's id, and what a sensor reads."""
    spent = {UNITS, EXACT_LEVELS, READS, *rig.keys, *rig.facts}
    names = list(dict.fromkeys(name for row in run.asked for name in row if name not in spent))
    notes = _constants(run.asked, names)
    by_position = {rig.key(row, rig.positions): {name: row[name] for name in names if name in row} for row in run.asked}
    reads = {row.get(SENSOR): {READS: row[READS]} for row in run.asked if READS in row}
    result = []
    for row in rows:
        asked = by_position.get(rig.key(row, rig.positions), notes) | reads.get(row.get(SENSOR), {})
        result.append(row | {name: cell for name, cell in asked.items() if name not in row})
    return result
