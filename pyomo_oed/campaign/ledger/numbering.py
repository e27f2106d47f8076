"""The runs of rows that have a run number or a label, and the signs that those numbers are not the campaign's."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from ...errors import InputError, listing, warn
from .awaited import AwaitedRows, Scales
from .cells import clashes
from .coincidence import is_unmistakable
from .reading import Entry, Told
from .retelling import repeated_runs, warn_of_repeated_guesses
from .rigs import Rig
from .state import Run, is_run_number

#: A run that misses a setting by this share of the range that the runs cover is hardly the one that was asked for.
_FAR = 0.25
_OWN_NUMBERS = "If the table numbers its own runs, drop its column 'run', or give them numbers that are not in use"


class Labelled(NamedTuple):
    """The rows with a label, by run."""

    known: dict[int, list[Entry]]
    #: The rows of runs that the campaign does not know, by label.
    new: dict[str, list[Entry]]


def find_labelled(told: Told, runs: Mapping[int, Run], scales: Scales) -> Labelled:
    """Assign the rows that have a label to the campaign's `runs`."""
    rig = told.rig
    by_label = defaultdict(list)
    for entry in told.entries:
        if entry.label is not None:
            by_label[entry.label].append(entry)
    own_runs = {number: run for number, run in runs.items() if run.rig == rig.name}
    numbers = {str(number): number for number in own_runs}
    numbers |= {run.label: number for number, run in own_runs.items() if run.label is not None}
    known: dict[int, list[Entry]] = {}
    new = {}
    for label, entries in by_label.items():
        _refuse_reuse(told, label, entries)
        if label in numbers:
            known.setdefault(numbers[label], []).extend(entries)
        else:
            new[label] = entries
    _doubt_numbers(told, known, new, own_runs, scales)
    _doubt_further_samples(told, known, own_runs)
    warn_of_repeated_guesses(told, known, own_runs)
    numbered = {number: run for number, run in own_runs.items() if number not in known and not run.is_guessed}
    if repeated := repeated_runs(rig, new, numbered):
        warn(
            f"In {rig.what}, the runs {listing(repeated)} have the very settings and readings of the runs "
            f"{listing(repeated.values())}. They are taken for those under other names, and are not counted again."
        )
        known |= {number: new.pop(label) for label, number in repeated.items()}
    unnamed = {number: run for number, run in own_runs.items() if number not in known and run.label is None}
    for label, number in _recognised(rig, new, unnamed, scales).items():
        known[number] = new.pop(label)
    return Labelled(known, new)


def _refuse_reuse(told: Told, label: str, entries: list[Entry]) -> None:
    """Raise if a number comes again further down with other inputs or readings, as where two sheets were joined."""
    rig = told.rig
    first = entries[0]
    for before, entry in zip(entries, entries[1:]):
        if entry.position == before.position + 1:
            continue
        differing = clashes(first.cells, entry.cells, [*rig.settings, *rig.groups])
        if not rig.has_samples and not clashes(first.cells, entry.cells, rig.positions):
            differing += clashes(first.cells, entry.cells, rig.outputs)
        if differing:
            raise InputError(
                f"In {rig.what}, run {label} stands at {told.where(first)}, and again with another {differing[0]} at "
                f"{told.where(entry)}, as where two sheets were joined. Give each run a number of its own."
            )


def _doubt_numbers(
    told: Told, known: dict[int, list[Entry]], new: dict[str, list[Entry]], runs: Mapping[int, Run], scales: Scales
) -> None:
    """Raise or warn if rows have the numbers of pending runs, but look like other runs."""
    rig = told.rig
    names = rig.settings if rig.has_samples else rig.inputs
    answers = {number: entries[0] for number, entries in known.items() if not runs[number].told}
    far = [n for n, entry in answers.items() if scales.distance(entry.cells, runs[n].asked[0], names) > _FAR]
    if not far:
        return
    absent = [run for number, run in runs.items() if run.is_pending and number not in known]
    misses = [[clashes(answers[number].cells, run.asked[0], names) for run in absent] for number in answers]
    are_other_runs = all([] in differing for differing in misses)
    # One stray run is plausible only beside others, which show that the numbers are the campaign's.
    is_mostly_far = 2 * len(far) > len(answers) and (len(far) > 1 or len(known) == 1)
    subject = f"the runs {listing(far)} have" if len(far) > 1 else f"run {far[0]} has"
    doubt = f"In {rig.what}, {subject} quite other settings than were asked for"
    if are_other_runs and len(answers) > 1:
        raise InputError(f"{doubt}, and just those of other pending runs. {_OWN_NUMBERS}.")
    if is_mostly_far and any(map(is_run_number, new)):
        raise InputError(
            f"{doubt}, and run {listing(new, 3)} was never asked for. {_OWN_NUMBERS}. If these are the runs that were "
            "asked for, tell them without the others."
        )
    if is_mostly_far and not set(far) <= set(told.sheet_runs):
        warn(
            f"{doubt}. Such a run counts with the settings that were told, and is no longer pending. If the table "
            "numbers its own runs, tell those that were asked for without their numbers, when they are back."
        )


def _doubt_further_samples(told: Told, known: dict[int, list[Entry]], runs: Mapping[int, Run]) -> None:
    """Raise or warn if runs that are back get only rows that nobody asked of them, and these look like other runs."""
    rig = told.rig
    awaited = {
        frozenset(rig.key(row, rig.keys) for row in run.asked): number
        for number, run in runs.items()
        if run.is_pending and number not in known
    }
    strangers = []
    for number, entries in known.items():
        run = runs[number]
        expected = {rig.key(row, rig.positions) for row in (*run.asked, *run.told)}
        samples = {rig.key(entry.cells, rig.positions) for entry in entries}
        if not (rig.has_samples and run.told) or samples <= expected or any(None in sample for sample in samples):
            continue
        other = awaited.get(frozenset(rig.key(run.told[0] | entry.cells, rig.keys) for entry in entries))
        if other is not None and len(samples) > 1:
            raise InputError(
                f"In {rig.what}, run {number} is back already, and its rows are just those of the pending run {other}. "
                f"{_OWN_NUMBERS}."
            )
        readings = {rig.key(row, rig.outputs) for row in run.told}
        are_old_readings = all(rig.key(entry.cells, rig.outputs) in readings for entry in entries)
        if len(samples) > 1 and samples.isdisjoint(expected) and not are_old_readings:
            strangers.append(number)
    # Settings that differ from run to run, and are told again, would show that the numbers are right.
    settings = {rig.key(known[number][0].cells, rig.settings) for number in strangers}
    if len(strangers) > 1 and 1 in strangers and len(settings) == 1:
        warn(
            f"In {rig.what}, the runs {listing(strangers)} are back already, and nothing but their numbers says that "
            "these rows are theirs. They count as further samples. If they are other runs, empty them with "
            "replace=True, and tell them with numbers that are not in use."
        )


def _recognised(rig: Rig, new: dict[str, list[Entry]], runs: Mapping[int, Run], scales: Scales) -> dict[str, int]:
    """Return the runs that the table knows by labels of its own: those told without a number, and pending ones."""
    numbers = {}
    unlabelled = {number: run for number, run in runs.items() if run.is_guessed}
    for label, entries in new.items():
        for number, run in unlabelled.items():
            if any(
                not clashes(row, entry.cells, rig.keys) and rig.reads_alike(row, entry.cells)
                for row in run.told[:1]
                for entry in entries
            ):
                numbers[label] = number
                del unlabelled[number]
                break
    is_relabelled = len(numbers) > 1 or any(is_unmistakable(entry) for label in numbers for entry in new[label])
    numbers = numbers if is_relabelled else {}

    labels = [label for label in new if label not in numbers]
    pending = {number: _without_samples(rig, run) for number, run in runs.items() if run.is_pending}
    answers = AwaitedRows(rig, pending, scales).take([new[label][0].cells for label in labels])
    # Old data may meet a pending setting by chance, but then they also have runs that do not.
    has_settings = all(new[label][0].cells.keys() & set(rig.inputs) for label in labels)
    if has_settings and None not in answers:
        numbers |= {label: answer.run for label, answer in zip(labels, answers) if answer is not None}
    return numbers


def _without_samples(rig: Rig, run: Run) -> Run:
    """Return a pending run with one row, which says nothing of the times of its samples."""
    if not rig.has_samples:
        return run
    return replace(run, asked=({name: cell for name, cell in run.asked[0].items() if name not in rig.positions},))
