"""The runs of rows that have no run number.

Such a row may be an echo of one that was told before, as in a spreadsheet that grows; it may fill or correct one; it
may answer a pending run; or it is a run of its own. Each stored row can have one echo in a table, so replicates that
read alike count as often as they stand there. Only where a table consists of nothing but awaited runs can its echoes
be new replicates, which `_are_replicates` decides.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import NamedTuple

from ...errors import InputError, listing, warn
from .awaited import AwaitedRows, Scales
from .cells import clashes
from .coincidence import is_likely_chance, is_unmistakable, may_be_chance, may_be_chance_among
from .copies import Stored, rounded_copies, warn_of_repeated_rows
from .reading import Entry, Told
from .rigs import Rig
from .state import Row, Run

#: A table that repeats more than this share of an earlier one is a later version of it, with some rows edited.
_SHARE_OF_A_VERSION = 0.5
_NUMBER_THEM = "tell them with their numbers in a column 'run'"


class Matches(NamedTuple):
    """The rows without a number, by run."""

    known: dict[int, list[Entry]]
    new: list[list[Entry]]


class _StoredRows:
    """The rows of one rig that were told before. Each can be taken once."""

    def __init__(self, rig: Rig, runs: Mapping[int, Run], taken: Collection[Stored] = ()) -> None:
        self._rig = rig
        # Of rows that read alike, a table that is told again must find its own, and not those of an older one.
        latest_first = sorted(runs.items(), key=lambda item: (-item[1].told_at, item[0]))
        self._free = {
            Stored(number, position): row for number, run in latest_first for position, row in enumerate(run.told)
        }
        for stored in taken:
            self._free.pop(stored, None)
        self._indices: dict[tuple[str, ...], dict[Hashable, list[Stored]]] = {}

    @property
    def free(self) -> Mapping[Stored, Row]:
        """The rows that have not been taken."""
        return self._free

    def find(self, entry: Entry, names: list[str]) -> list[Stored]:
        """Return the free rows that agree with the entry in those of the `names` that it has."""
        given = tuple(name for name in names if name in entry.cells)
        if given not in self._indices:
            self._indices[given] = defaultdict(list)
            for stored, row in self._free.items():
                self._indices[given][self._rig.key(row, given)].append(stored)
        return [stored for stored in self._indices[given][self._rig.key(entry.cells, given)] if stored in self._free]

    def take(self, entries: list[Entry], names: list[str], fits: Callable[[Row, Row], bool]) -> dict[Entry, Stored]:
        """Give each entry the first of those rows that `fits` its cells, if there is one."""
        taken = {}
        for entry in entries:
            match = next((row for row in self.find(entry, names) if fits(self._free[row], entry.cells)), None)
            if match is not None:
                taken[entry] = match
                del self._free[match]
        return taken


def match_rows(told: Told, entries: list[Entry], runs: Mapping[int, Run], scales: Scales, replace: bool) -> Matches:
    """Assign the `entries` to the rig's `runs`, which are those that the table does not name."""
    rig = told.rig
    _require_settings(told, entries)
    taken = _StoredRows(rig, runs).take(entries, rig.keys, rig.reads_alike)
    are_replicates = bool(taken) and _are_replicates(told, entries, taken, runs, scales)
    if are_replicates:
        taken = {}
    else:
        free = _StoredRows(rig, runs, taken.values()).free
        taken |= rounded_copies(rig, [entry for entry in entries if entry not in taken], runs, free)
        if taken:
            taken |= _revised_rows(rig, [entry for entry in entries if entry not in taken], runs, taken.values())
        elif replace:
            taken = _corrected_rows(told, entries, runs, scales)

    known = defaultdict(list)
    unanswered = []
    rest = [entry for entry in entries if entry not in taken]
    for entry, answer in zip(rest, AwaitedRows(rig, runs, scales).take([entry.cells for entry in rest])):
        if answer is None:
            unanswered.append(entry)
        elif not answer.is_unique and rig.has_samples and rig.shares_errors:
            raise _unclear_run(told, entry)
        else:
            known[answer.run].append(entry)
    if not are_replicates:  # A measurement that answers nothing may fill a gap, as the late analysis of a run does.
        measured = [entry for entry in unanswered if rig.is_measured([entry.cells])]
        taken |= _StoredRows(rig, runs, taken.values()).take(measured, rig.keys, _agreeing_in(rig.facts))
    for entry, row in taken.items():
        known[row.run].append(entry)
    new = _further_runs(told, [entry for entry in unanswered if entry not in taken], known)
    warn_of_repeated_rows(told, entries, new)
    return Matches({number: sorted(own, key=lambda entry: entry.position) for number, own in known.items()}, new)


def _agreeing_in(names: list[str]) -> Callable[[Row, Row], bool]:
    return lambda row, cells: not clashes(row, cells, names)


def _revised_rows(
    rig: Rig, entries: list[Entry], runs: Mapping[int, Run], echoed: Collection[Stored]
) -> dict[Entry, Stored]:
    """Return the rows that a later version of a table has filled in, given other readings, or given other settings.

    They are those that stood in one table with the `echoed` ones, and have no echo themselves.
    """
    versions = {runs[row.run].told_at for row in echoed}
    stored = _StoredRows(rig, {number: run for number, run in runs.items() if run.told_at in versions}, echoed)
    taken = stored.take(entries, rig.keys, _agreeing_in(rig.facts))
    taken |= stored.take([entry for entry in entries if entry not in taken], rig.keys, _agreeing_in(rig.groups))
    measured = [entry for entry in entries if entry not in taken and rig.is_measured([entry.cells])]
    return taken | stored.take(measured, rig.outputs, _agreeing_in([]))


def _require_settings(told: Told, entries: list[Entry]) -> None:
    """Raise if nothing but a number could say to which run these rows belong."""
    rig = told.rig
    for before, entry in itertools.pairwise(told.entries if rig.has_samples else []):
        if before.label is not None and entry.label is None and not clashes(before.cells, entry.cells, rig.settings):
            raise InputError(
                f"In {rig.what}, {told.where(entry)} has no run number, and may be a further sample of run "
                f"{before.label}, which stands above it. Fill in the column 'run' in every row."
            )
    for entry in entries:
        if rig.logs:
            raise InputError(
                f"In {rig.what}, {told.where(entry)} has no run number. With logged=, each row needs one, in a column "
                "'run'. Take those of the run sheet, or new ones for runs that were not asked for."
            )
        if rig.inputs and not entry.cells.keys() & set(rig.inputs):
            raise InputError(f"In {rig.what}, {told.where(entry)} has neither a run number nor settings. Fill them in.")


def _are_replicates(
    told: Told, entries: list[Entry], echoes: dict[Entry, Stored], runs: Mapping[int, Run], scales: Scales
) -> bool:
    """Say whether the `echoes` are new runs that happen to read like old ones. Warn where that cannot be known."""
    others = [entry for entry in entries if entry not in echoes]
    versions = {runs[row.run].told_at for row in echoes.values()}
    repeated_share = len(echoes) / sum(len(run.told) for run in runs.values() if run.told_at in versions)
    are_coarse = may_be_chance(echoes)
    is_chance = are_coarse
    if len(versions) > 1 or repeated_share <= _SHARE_OF_A_VERSION:  # The echoes are not those of one table.
        stored = _StoredRows(told.rig, runs)
        is_chance |= may_be_chance_among({entry: len(stored.find(entry, told.rig.keys)) for entry in echoes})
    has_grown = bool(others) and repeated_share == 1
    is_another_table = bool(others) and repeated_share <= _SHARE_OF_A_VERSION
    are_copies = any(map(is_unmistakable, echoes))
    if (are_copies and repeated_share > _SHARE_OF_A_VERSION) or (has_grown and not is_chance):
        return False

    awaited = AwaitedRows(told.rig, runs, scales)
    awaited.take([entry.cells for entry in others])
    answers = awaited.take([entry.cells for entry in echoes])
    doubt = (
        f"In {told.rig.what}, rows without a run number, such as {told.where(next(iter(echoes)))}, read just like "
        f"those of the run {listing(sorted({row.run for row in echoes.values()}))}"
    )
    if None in answers:
        if (is_another_table and is_chance) or (has_grown and is_likely_chance(echoes)):
            warn(f"{doubt}, and are not counted again. If they are replicates, tell them with new numbers under 'run'.")
        return False

    numbers = sorted({answer.run for answer in answers if answer is not None})
    were_asked_since = all(runs[number].asked_at > max(versions) for number in numbers)
    if were_asked_since:
        are_new = not are_copies and (awaited.are_all_taken if has_grown else bool(others) or is_chance)
        is_sure = are_new and is_another_table and are_coarse
    else:
        are_new = is_another_table and is_chance
        is_sure = not is_chance
    if are_new and not is_sure:
        warn(
            f"{doubt}. They count as the pending replicates {listing(numbers)}. If they are the old rows again, empty "
            f"those runs with replace=True. To leave no doubt, {_NUMBER_THEM}."
        )
    elif not is_sure:
        warn(f"{doubt}, and are not counted again. If they are the pending runs {listing(numbers)}, {_NUMBER_THEM}.")
    return are_new


def _corrected_rows(told: Told, entries: list[Entry], runs: Mapping[int, Run], scales: Scales) -> dict[Entry, Stored]:
    """Return the row that each entry replaces: the one with its unmistakable readings, or else with its settings."""
    rig = told.rig
    stored = _StoredRows(rig, runs)
    taken = stored.take(list(filter(is_unmistakable, entries)), rig.outputs, _agreeing_in([]))
    entries = [entry for entry in entries if entry not in taken]
    names = [*rig.keys, *rig.groups]
    for entry, answer in zip(entries, AwaitedRows(rig, runs, scales).take([entry.cells for entry in entries])):
        numbers = [row.run for row in stored.find(entry, names)]
        if numbers and answer is not None:
            numbers.append(answer.run)
        if len(numbers) > 1:
            raise InputError(
                f"In {rig.what}, {told.where(entry)} has the settings of the runs {listing(numbers)}, so it is not "
                "known what replace=True is to do with it. Give its number in a column 'run'."
            )
    return taken | stored.take(entries, names, _agreeing_in([]))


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
