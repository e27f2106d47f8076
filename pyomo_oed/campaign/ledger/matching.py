"""The runs of rows that have no run number.

Such a row may be an echo of one that was told before, as in a spreadsheet that grows; it may fill or correct one; it
may answer a pending run; or it is a run of its own. Each stored row can have one echo in a table, so replicates that
read alike count as often as they stand there. Only where a table consists of nothing but awaited runs can its echoes
be new replicates, which `_are_replicates` decides.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

from ...errors import InputError, listing, warn
from .awaited import AwaitedRows, Scales
from .cells import clashes
from .coincidence import is_unmistakable, may_be_chance
from .reading import Entry, Told
from .rigs import Rig
from .state import Row, Run

_NUMBER_THEM = "tell them with their numbers in a column 'run'"


class _Stored(NamedTuple):
    """A row that was told before."""

    run: int
    position: int


class Matches(NamedTuple):
    """The rows without a number, by run."""

    known: dict[int, list[Entry]]
    new: list[list[Entry]]


class _StoredRows:
    """The rows of one rig that were told before. Each can be taken once."""

    def __init__(self, rig: Rig, runs: Mapping[int, Run]) -> None:
        self._rig = rig
        self.free = {
            _Stored(number, position): row
            for number, run in sorted(runs.items())
            for position, row in enumerate(run.told)
        }
        self._indices: dict[tuple[str, ...], dict[Hashable, list[_Stored]]] = {}

    def find(self, entry: Entry, names: list[str], fits: Callable[[_Stored, Row], bool]) -> list[_Stored]:
        """Return the free rows that fit, and that agree with the entry in those of the `names` that it has."""
        given = tuple(name for name in names if name in entry.cells)
        if given not in self._indices:
            self._indices[given] = defaultdict(list)
            for stored, row in self.free.items():
                self._indices[given][self._rig.key(row, given)].append(stored)
        alike = self._indices[given].get(self._rig.key(entry.cells, given), [])
        return [stored for stored in alike if stored in self.free and fits(stored, self.free[stored])]

    def take(self, entries: list[Entry], names: list[str], fits: Callable[..., bool]) -> dict[Entry, _Stored]:
        """Give each entry the first row for which `fits(stored, row, entry)` holds, if there is one."""
        taken = {}
        for entry in entries:
            matches = self.find(entry, names, lambda stored, row, entry=entry: fits(stored, row, entry))  # type: ignore[misc]
            if matches:
                taken[entry] = matches[0]
                del self.free[matches[0]]
        return taken


def match_rows(told: Told, entries: list[Entry], runs: Mapping[int, Run], scales: Scales, replace: bool) -> Matches:
    """Assign the `entries` to the rig's `runs`, which are those that the table does not name."""
    rig = told.rig
    _require_settings(told, entries)
    names = [*rig.inputs, *rig.positions]
    stored = _StoredRows(rig, runs)
    taken = stored.take(entries, names, lambda _, row, entry: rig.reads_alike(row, entry.cells))
    if taken and _are_replicates(told, entries, taken, runs, scales):
        stored = _StoredRows(rig, {})
        taken = {}

    def rest() -> list[Entry]:
        return [entry for entry in entries if entry not in taken]

    # A table that repeats rows of an earlier one is a later version of it, so it may also fill or change its others.
    versions = {runs[row.run].told_at for row in taken.values()}

    def is_in_version(row: _Stored) -> bool:
        return runs[row.run].told_at in versions

    def fills(row: Row, entry: Entry) -> bool:
        return not clashes(row, entry.cells, rig.facts)

    taken |= stored.take(rest(), names, lambda key, row, entry: is_in_version(key) and fills(row, entry))
    taken |= stored.take(
        rest(), names, lambda key, row, entry: is_in_version(key) and not clashes(row, entry.cells, rig.groups)
    )
    measured = [entry for entry in rest() if rig.is_measured([entry.cells])]
    taken |= stored.take(
        measured, rig.outputs, lambda key, row, entry: is_in_version(key) or (replace and is_unmistakable(entry))
    )
    if replace:
        taken |= _corrected_rows(told, rest(), stored)

    known = defaultdict(list)
    unanswered = []
    for entry, answer in zip(rest(), AwaitedRows(rig, runs, scales).take([entry.cells for entry in rest()])):
        if answer is None:
            unanswered.append(entry)
            continue
        if not answer.is_unique and rig.has_samples and rig.shares_errors:
            raise _unclear_run(told, entry)
        known[answer.run].append(entry)
    measured = [entry for entry in unanswered if rig.is_measured([entry.cells])]
    taken |= stored.take(measured, names, lambda key, row, entry: fills(row, entry))
    for entry, row in taken.items():
        known[row.run].append(entry)
    new = _further_runs(told, [entry for entry in unanswered if entry not in taken], known)
    return Matches({number: sorted(own, key=lambda entry: entry.position) for number, own in known.items()}, new)


def _require_settings(told: Told, entries: list[Entry]) -> None:
    """Raise if nothing but a number could say to which run these rows belong."""
    rig = told.rig
    for entry in entries:
        if rig.logs:
            raise InputError(
                f"In {rig.what}, {told.where(entry)} has no run number. With logged=, each row needs one, in a column "
                "'run'. Take those of the run sheet, or new ones for runs that were not asked for."
            )
        if rig.inputs and not entry.cells.keys() & set(rig.inputs):
            raise InputError(f"In {rig.what}, {told.where(entry)} has neither a run number nor settings. Fill them in.")


def _are_replicates(
    told: Told, entries: list[Entry], echoes: dict[Entry, _Stored], runs: Mapping[int, Run], scales: Scales
) -> bool:
    """Say whether the `echoes` are new runs that happen to read like old ones. Warn where that cannot be known."""
    if any(map(is_unmistakable, echoes)):
        return False
    others = [entry for entry in entries if entry not in echoes]
    versions = {runs[row.run].told_at for row in echoes.values()}
    repeated_share = len(echoes) / sum(len(run.told) for run in runs.values() if run.told_at in versions)
    repeats_a_table = repeated_share == 1
    if others and repeats_a_table and not may_be_chance(echoes):
        return False

    awaited = AwaitedRows(told.rig, runs, scales)
    awaited.take([entry.cells for entry in others])
    answers = awaited.take([entry.cells for entry in echoes])
    numbers = sorted({answer.run for answer in answers if answer is not None})
    repeated = listing(sorted({row.run for row in echoes.values()}))
    doubt = f"In {told.rig.what}, rows without a run number, such as {told.where(next(iter(echoes)))}, read just like "
    doubt += f"those of the run {repeated}"
    if None in answers:
        if others and repeated_share <= 1 / 2 and may_be_chance(echoes):
            warn(f"{doubt}, and are not counted again. If they are replicates, tell them with new numbers under 'run'.")
        return False

    were_asked_since = all(runs[number].asked_at > max(versions) for number in numbers)
    if were_asked_since and others and not repeats_a_table:
        return True
    if were_asked_since and not others and may_be_chance(echoes):
        warn(
            f"{doubt}. They count as the pending replicates {listing(numbers)}. If they are the old rows again, empty "
            f"those runs with replace=True. To leave no doubt, {_NUMBER_THEM}."
        )
        return True
    is_growing = bool(others) and repeats_a_table
    if were_asked_since or (may_be_chance(echoes) and not is_growing):
        warn(
            f"{doubt}, and are not counted again. If they are the pending replicates {listing(numbers)}, "
            f"{_NUMBER_THEM}."
        )
    return False


def _corrected_rows(told: Told, entries: list[Entry], stored: _StoredRows) -> dict[Entry, _Stored]:
    """Return the one stored row with the settings of each entry that has any, for replace=True."""
    rig = told.rig
    names = [*rig.inputs, *rig.positions, *rig.groups]
    for entry in entries:
        matches = stored.find(entry, names, lambda *_: True)
        if len(matches) > 1:
            raise InputError(
                f"In {rig.what}, {told.where(entry)} has the settings of the runs "
                f"{listing(row.run for row in matches)}. Which does it correct? Give its number in a column 'run'."
            )
    return stored.take(entries, names, lambda *_: True)


def _further_runs(told: Told, entries: list[Entry], known: dict[int, list[Entry]]) -> list[list[Entry]]:
    """Return the new runs of rows that answer nothing. Further samples of a `known` run are added to that."""
    rig = told.rig
    if not rig.has_samples:
        return [[entry] for entry in entries]
    names = [*rig.settings, *rig.groups]
    runs = defaultdict(list)
    for own in known.values():
        runs[rig.key(own[0].cells, names)].append(own)
    samples = Counter(rig.key(entry.cells, [*names, *rig.positions]) for own in known.values() for entry in own)
    new = []
    for entry in entries:
        # The second sample at one time belongs to a second run with these settings, and so on.
        sample = rig.key(entry.cells, [*names, *rig.positions])
        alike = runs[rig.key(entry.cells, names)]
        if samples[sample] >= len(alike):
            alike.append([])
            new.append(alike[-1])
        if len(alike) > 1 and rig.shares_errors:
            raise _unclear_run(told, entry)
        position = rig.key(entry.cells, rig.positions)
        lacking = (
            own for own in alike if len(alike) == 1 or all(rig.key(e.cells, rig.positions) != position for e in own)
        )
        next(lacking).append(entry)
        samples[sample] += 1
    return new


def _unclear_run(told: Told, entry: Entry) -> InputError:
    return InputError(
        f"In {told.rig.what}, {told.where(entry)} could be a sample of several runs with these settings, and the "
        "samples of a run share errors. Say to which run each row belongs, in a column 'run'."
    )
