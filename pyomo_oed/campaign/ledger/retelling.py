"""Measurements that come a second time in another guise: under other run numbers, or as their mean."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from statistics import fmean

from ...errors import listing, warn
from .cells import shared_digits
from .coincidence import is_unmistakable, may_be_chance_among
from .reading import Entry, Told
from .rigs import COUNT, Rig
from .state import Row, Run


def _measurements(rig: Rig, rows: Iterable[Row]) -> list[Hashable]:
    """Return what is equal for rows with the same settings and readings, for each row that has any."""
    return [rig.key(row, [*rig.keys, *rig.outputs]) for row in rows if rig.is_measured([row])]


def repeated_runs(rig: Rig, by_label: Mapping[str, list[Entry]], runs: Mapping[int, Run]) -> dict[str, int]:
    """Return the run whose measurements stand under each label, if there are too many of those to be replicates.

    A few such runs in a long table are chance. So they must be most of this table, or most of those that they repeat.
    """
    if not by_label:
        return {}
    stored = {number: set(_measurements(rig, run.told)) for number, run in runs.items()}
    holders = defaultdict(list)
    for number, measurements in stored.items():
        for measurement in measurements:
            holders[measurement].append(number)
    free = set(runs)
    repeated = {}
    replicates: dict[Entry, int] = {}
    for label, entries in by_label.items():
        given = _measurements(rig, [entry.cells for entry in entries])
        alike = holders[given[0]] if given else []
        # Either table may have samples that the other lacks.
        fitting = (n for n in alike if n in free and (stored[n].issuperset(given) or stored[n].issubset(given)))
        original = next(fitting, None)
        if original is not None:
            free.remove(original)
            repeated[label] = original
            echoes = [entry for entry in entries if stored[original].intersection(_measurements(rig, [entry.cells]))]
            replicates |= dict.fromkeys(echoes, len(alike))
    versions = {runs[number].told_at for number in repeated.values()}
    earlier_runs = sum(run.told_at in versions for run in runs.values())
    are_most = 2 * len(repeated) > min(len(by_label), earlier_runs)
    are_copies = any(map(is_unmistakable, replicates)) or not may_be_chance_among(replicates)
    return repeated if are_most and are_copies else {}


def warn_of_repeated_guesses(told: Told, known: Mapping[int, list[Entry]], runs: Mapping[int, Run]) -> None:
    """Warn if runs come back with the measurements that rows without a number have given to other runs."""
    answers = {str(number): entries for number, entries in known.items() if not runs[number].told}
    guessed = {number: run for number, run in runs.items() if run.is_guessed and number not in known}
    if repeated := repeated_runs(told.rig, answers, guessed):
        warn(
            f"In {told.rig.what}, the runs {listing(repeated)} read just like the runs {listing(repeated.values())}, "
            "which were told without a number. Both count. If they are the same runs, empty the measurements of the "
            "latter with replace=True."
        )


def warn_of_repeated_means(rig: Rig, before: Mapping[int, Run], updated: Mapping[int, Run], revision: int) -> None:
    """Warn if a row is the mean of single runs that count too, and the `updated` runs have brought either of them."""
    runs = {**before, **updated}
    means = [(number, row) for number, run in runs.items() for row in run.told if row.get(COUNT, 1) > 1]
    if not means:
        return
    # A run that was taken for part of a mean has a warning of its own.
    answered = {number for number, run in before.items() if run.told or run.is_averaged}
    fresh = {number for number, run in updated.items() if run.told_at == revision} - answered
    singles: dict[Hashable, dict[int, Row]] = defaultdict(dict)
    for number, run in runs.items():
        for row in run.told:
            if row.get(COUNT, 1) == 1 and rig.is_measured([row]):
                singles[rig.key(row, rig.keys)][number] = row
    doubled = []
    for number, mean in means:
        alike = singles[rig.key(mean, rig.keys)]
        tables = defaultdict(list)
        for single in alike:
            tables[runs[single].told_at].append(single)
        groups = [group for group in (list(alike), *tables.values()) if number in fresh or fresh.issuperset(group)]
        if any(_is_mean_of(rig, mean, [alike[single] for single in group]) for group in groups):
            doubled.append(number)
    if doubled:
        warn(
            f"The mean in the run {listing(doubled)} is just that of single runs with the same settings. Both count. "
            "If they are the same measurements, empty the mean with replace=True."
        )


def _is_mean_of(rig: Rig, mean: Row, rows: list[Row]) -> bool:
    """Say whether a row has the number of the `rows`, and their mean readings to its last digit."""
    names = [name for name in rig.outputs if name in mean]
    if len(rows) != mean[COUNT] or not names:
        return False
    exact = {name: fmean(row.get(name, math.nan) for row in rows) for name in names}
    return all(shared_digits(mean[name], exact[name]) is not None for name in names)
