"""The state after a table has been told. Nothing here writes, so an error leaves everything as it was."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace as changed

import pandas as pd

from ...errors import InputError, ModelError, listing, warn, withheld_warnings
from ...fitting.measurements import read_measurements
from ...models.effects import RUN
from ...models.rigs.declaration import RIG
from ...sensitivities.reasons import Cause, cause_of
from ...tables.columns import READS, SENSOR
from .awaited import Scales
from .cells import frame_of
from .matching import match_rows
from .merging import ConflictError, merged_rows
from .numbering import find_labelled
from .reading import Entry, Told
from .retelling import warn_of_repeated_means
from .rigs import COUNT, Rig
from .state import Correction, Row, Run, State, is_run_number, next_number
from .tables import fit_table, told_table


def state_after(state: State, parts: Sequence[Told], replace: bool) -> State | None:
    """Return the state with the rows of these tables, or None if they say nothing new."""
    revision = state.revision + 1
    runs = dict(state.runs)
    own_numbers = {entry.label for told in parts for entry in told.entries if entry.label is not None}
    first_free = max([next_number(runs), *(int(label) + 1 for label in own_numbers if is_run_number(label))])
    is_new = False
    for told in parts:
        telling = _Telling(told, runs, revision, replace, max(first_free, next_number(runs)))
        updated = telling.updated_runs()
        news = {number: run for number, run in updated.items() if run.told != runs.get(number, Run()).told}
        runs |= updated
        if news:
            is_new = True
            _check_as_a_fit(told.rig, news, runs)
            _try_new_levels(told.rig, news, state.runs)
    if not is_new:
        return None
    corrections = [
        Correction(revision, number, run.told)
        for number, run in state.runs.items()
        if runs[number] is not run and not _are_kept(run.told, runs[number].told)
    ]
    return changed(state, revision=revision, runs=runs, corrections=(*state.corrections, *corrections))


def _are_kept(old: Sequence[Row], new: Sequence[Row]) -> bool:
    """Say whether every cell of the `old` rows is still there."""
    return len(new) >= len(old) and all(before.items() <= after.items() for before, after in zip(old, new))


def _run_count(run: Run) -> int:
    """Return the number of runs of which this one's rows are the mean."""
    return max((row.get(COUNT, 1) for row in run.told), default=1)


class _Telling:
    """The assignment of one rig's rows to runs."""

    def __init__(self, told: Told, runs: Mapping[int, Run], revision: int, replace: bool, first_free: int) -> None:
        self._told = told
        self._runs = runs
        self._revision = revision
        self._replace = replace
        self._next_number = first_free
        self._updated: dict[int, Run] = {}
        self._own_runs = {number: run for number, run in runs.items() if run.rig == told.rig.name}
        self._asked_inputs = {name for run in self._own_runs.values() for row in run.asked[:1] for name in row}

    def updated_runs(self) -> dict[int, Run]:
        """Return each run of which the table has rows."""
        told = self._told
        scales = Scales(told.rig, self._runs)
        labelled = find_labelled(told, self._runs, scales)
        mistaken = self._mistaken_guesses(labelled.known)
        for number, entries in labelled.known.items():
            run = self._runs[number]
            if run.is_averaged:
                if not told.rig.is_measured([entry.cells for entry in entries]):
                    continue
                warn(
                    f"In {told.rig.what}, run {number} has measurements of its own, but had been taken for part of a "
                    f"mean of several runs. Both count. If it is in that mean, correct the mean and its '{COUNT}' with "
                    "replace=True."
                )
            if number in mistaken:
                self._updated[self._fresh_number()] = Run(run.rig, told=run.told, is_guessed=True, told_at=run.told_at)
                run = changed(run, told=())
            label = next((entry.label for entry in entries if entry.label != str(number)), run.label)
            self._add(number, changed(run, label=label, is_guessed=False), entries)
        for label, entries in labelled.new.items():
            if is_run_number(label) and int(label) not in self._runs:
                self._add(int(label), Run(told.rig.name), entries)
            else:
                self._add(self._fresh_number(), Run(told.rig.name, label=label), entries)

        if entries := [entry for entry in told.entries if entry.label is None]:
            unnamed = {number: run for number, run in self._own_runs.items() if number not in labelled.known}
            matches = match_rows(told, entries, unnamed, scales, self._replace)
            for number, entries in matches.known.items():
                run = self._runs[number]
                self._add(number, changed(run, is_guessed=run.is_guessed or not run.told), entries)
            for entries in matches.new:
                self._add(self._fresh_number(), Run(told.rig.name, is_guessed=True), entries)
        self._close_averaged_runs()
        self._warn_of_reused_blocks()
        warn_of_repeated_means(told.rig, self._own_runs, self._updated, self._revision)
        return self._updated

    def _fresh_number(self) -> int:
        self._next_number += 1
        return self._next_number - 1

    def _add(self, number: int, run: Run, entries: list[Entry]) -> None:
        rig = self._told.rig
        if not (run.asked or run.told):
            entries = [self._of_a_new_run(entry) for entry in entries]
        rows = merged_rows(self._told, number, run, entries, self._replace)
        for row in rows:
            missing = [name for name in rig.inputs if name not in row and name not in rig.model.inputs.defaults]
            if missing:
                raise InputError(f"In {rig.what}, run {number} has no value of {listing(missing)}. Fill it in.")
        self._updated[number] = changed(run, told=rows, is_cancelled=False, told_at=self._revision)

    def _of_a_new_run(self, entry: Entry) -> Entry:
        """Check that a row which answers no ask has all its settings. If there is only one sensor, it is that one's."""
        rig = self._told.rig
        needed = self._asked_inputs | {name for name in self._told.frame if self._told.frame[name].notna().any()}
        defaults = rig.model.inputs.defaults
        missing = [name for name in rig.inputs if name not in entry.cells and (name in needed or name not in defaults)]
        if missing:
            raise InputError(
                f"In {rig.what}, {self._told.where(entry)} has no value of {listing(missing)}, and it is not clearly "
                "one of the runs that were asked for. Fill that in, or give the number of its run in a column 'run'."
            )
        if len(rig.outputs_by_sensor) == 1 and SENSOR not in entry.cells:
            return changed(entry, cells=entry.cells | {SENSOR: next(iter(rig.outputs_by_sensor))})
        return entry

    def _mistaken_guesses(self, known: dict[int, list[Entry]]) -> list[int]:
        """Return the runs that rows without a number were taken for, and whose own sheet has now come back.

        That sheet is known by holding all runs of its ask, or a pending one, and by contradicting every such guess.
        """
        guessed = [number for number in known if self._runs[number].is_guessed and self._runs[number].asked]
        guessed = [number for number in guessed if not self._runs[number].is_averaged]
        if self._replace or not guessed or not all(self._conflicts(number, known[number]) for number in guessed):
            return []
        asks = {self._runs[number].asked_at for number in guessed}
        siblings = [number for number, run in self._own_runs.items() if run.asked_at in asks]
        is_sheet = set(siblings) <= set(known) or any(n in known and self._runs[n].is_pending for n in siblings)
        if not is_sheet:
            return []
        warn(
            f"Rows without a number had been taken for the runs {listing(guessed)} by their settings, and these runs "
            "are now told with other values. Both count: the earlier rows get new numbers. If they were wrong, empty "
            "their measurements with replace=True."
        )
        return guessed

    def _conflicts(self, number: int, entries: list[Entry]) -> bool:
        try:
            merged_rows(self._told, number, self._runs[number], entries, replace=False)
        except ConflictError:
            return True
        return False

    def _close_averaged_runs(self) -> None:
        """Let a row that is the mean of several runs answer as many pending replicates, those of its own ask first."""
        rig = self._told.rig

        def experiment(run: Run) -> list[Hashable]:
            return [rig.key(row, [*rig.keys, *rig.groups]) for row in run.asked]

        for number, mean in list(self._updated.items()):
            further = _run_count(mean) - _run_count(self._runs.get(number, Run()))
            if further <= 0:
                continue
            pending = {n: run for n, run in self._own_runs.items() if run.is_pending and n not in self._updated}
            replicates = [n for n, run in pending.items() if experiment(run) == experiment(mean)]
            replicates.sort(key=lambda n: (pending[n].asked_at != mean.asked_at, n))
            for replicate in replicates[:further]:
                self._updated[replicate] = changed(pending[replicate], is_cancelled=True, is_guessed=True)

    def _warn_of_reused_blocks(self) -> None:
        """Warn if runs that were not asked for have the number of a block of which the table has no other run."""
        rig = self._told.rig
        if rig.blocks is None:
            return
        name = rig.blocks.name
        planned = {run.asked[0].get(name) for run in self._own_runs.values() if run.asked}
        told = {number: run.told[0].get(name) for number, run in self._updated.items() if run.told}
        answered = {block for number, block in told.items() if number in self._runs}
        of_new_runs = {block for number, block in told.items() if number not in self._runs}
        if reused := (of_new_runs & planned) - answered - {None}:
            blocks = listing(sorted(reused, key=str))
            warn(
                f"In {rig.what}, runs that were not asked for are in the {name} {blocks}, which the "
                f"campaign has given to others. They count as one {name} with those. If they were not made together, "
                "tell them again with other names in that column, and replace=True."
            )


def _check_as_a_fit(rig: Rig, news: Mapping[int, Run], runs: Mapping[int, Run]) -> None:
    """Raise what a fit would: of the `news` with their notes, and of all the rig's measured runs together."""
    own_runs = {number: run for number, run in runs.items() if run.rig == rig.name}
    measured = {number: run for number, run in own_runs.items() if rig.is_measured(run.told)}
    if news.keys() & measured.keys():
        # A failed run may have no log. Otherwise it is kept, since its measurements may stand under another heading.
        table = told_table({n: run for n, run in news.items() if n in measured or not rig.logs}, {rig.name: rig})
        stated = {row[READS] for run in own_runs.values() for row in run.asked if READS in row}
        if READS in table and SENSOR in table:  # The sensors' noise may have been restated since the ask.
            table[READS] = table[READS].mask(table[READS].isin(stated) & table[SENSOR].isin(rig.outputs_by_sensor))
        _read_as_a_fit(rig, table)
    if measured.keys() - news.keys():
        with withheld_warnings():  # The fit itself will give them.
            _read_as_a_fit(rig, fit_table(measured, {rig.name: rig}))


def _try_new_levels(rig: Rig, news: Mapping[int, Run], earlier: Mapping[int, Run]) -> None:
    """Call a function at each text that it has not been given yet. One that it cannot take would stop every fit."""
    inputs = rig.model.inputs
    if inputs.numeric:
        return

    def texts(row: Row) -> set[tuple[str, str]]:
        return {(name, row[name]) for name in inputs.names if isinstance(row.get(name), str)}

    tried = {text for run in earlier.values() for row in run.asked for text in texts(row)}
    for number, run in news.items():
        for row in run.told:
            if texts(row) <= tried:
                continue
            tried |= texts(row)
            table = frame_of([row], inputs.names)
            try:
                reason = rig.model.predict(table, rig.model.parameters.nominal).reasons[0]
                if cause_of(reason) is Cause.FUNCTION_RAISED:
                    raise ModelError(f"At {inputs.describe(table)}, it {reason}.")
            except ModelError as error:
                raise InputError(
                    f"In {rig.what}, the model cannot take the settings of run {number}. {error}"
                ) from None


def _read_as_a_fit(rig: Rig, table: pd.DataFrame) -> None:
    """Check one rig's rows. Messages name them by their runs."""
    places = table.groupby(RUN).cumcount() + 1
    table = table.set_axis([f"{place} of run {run}" for run, place in zip(table[RUN], places)])
    if rig.name is not None:
        table = table.drop(columns=RIG)
    read_measurements(rig.model, table, [rig.model.parameters.nominal], rig.sampling, rig.logged, rig.sd_of(table))
