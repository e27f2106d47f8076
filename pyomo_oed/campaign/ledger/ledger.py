"""The record of a campaign's runs, which is kept in its folder."""

from __future__ import annotations

import copy
import dataclasses
import os
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError, listing, warn
from ...fitting.result import Fit
from ...hints import FilePath
from ...models.effects import RUN
from ...models.model import Model
from ...results.json_values import decode_value, encode_value
from ...results.sheet_files import MAIN_PAGE, as_csv, is_workbook, write_sheet
from .asking import state_with_sheet, state_without
from .folder import DATA, PENDING, Folder
from .reading import ASKED, Told, read_told
from .recognition import has_changed, require_readable, signatures
from .rigs import read_rigs
from .state import Ask, Run, State
from .tables import asked_pages, asked_table, failed_table, fit_table, told_csv, told_table
from .telling import state_after


class Ledger:
    """The runs that were asked for and told. Each call that changes them is one commit, or else changes nothing.

    The options are those of `fit` and `DesignProblem`, and say how tables are read. Its own tables are copies.
    """

    def __init__(
        self,
        folder: FilePath,
        model: Model,
        *,
        sampling: Any = None,
        blocks: Any = None,
        sd: Any = None,
        logged: Any = None,
    ) -> None:
        """Make the folder or resume it, and become its one writer."""
        self._rigs = read_rigs(model, sampling, blocks, sd, logged)
        #: Parallel vessels may tell from threads of their own.
        self._turn = threading.RLock()
        self._folder = Folder(folder)
        try:
            state = self._folder.state
            require_readable(state, self._rigs, self._folder.path)
            #: Whether the model differs from the one with which the folder was last opened.
            self.model_changed = has_changed(state, self._rigs)
            renewed = signatures(state, self._rigs, renew=True) if self.model_changed else None
            self._folder.take_over()
            if renewed is not None:
                self._folder.commit(dataclasses.replace(state, models=renewed), self._copies(state))
            elif not state.runs:
                self._folder.commit(state)
            else:
                self._folder.renew_copies(self._copies(state))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Free the folder for other processes. The tables can still be read."""
        self._folder.close()

    def require_writable(self) -> None:
        """Raise an OEDError if this object is closed, or another has taken over, or the folder has been changed."""
        with self._turn:
            self._folder.require_writable()

    @property
    def path(self) -> Path:
        """The folder, as an absolute path."""
        return self._folder.path

    @property
    def revision(self) -> int:
        """A number that grows with every change of the runs."""
        return self._folder.state.revision

    @property
    def asks(self) -> list[Ask]:
        """All calls of `ask`, the oldest first."""
        return copy.deepcopy(list(self._folder.state.asks))

    @property
    def data(self) -> pd.DataFrame:
        """All rows that were told, those of failed runs too, by run number and in the model's units."""
        return told_table(self._folder.state.runs, self._rigs)

    @property
    def measured(self) -> pd.DataFrame:
        """The rows of the runs that have a measurement, without their notes, as `fit` takes them."""
        return fit_table(self._told_runs(measured=True), self._rigs)

    @property
    def failed(self) -> pd.DataFrame:
        """The rows of the runs that are back without any measurement, with all their inputs."""
        return failed_table(self._told_runs(measured=False), self._rigs)

    @property
    def pending(self) -> pd.DataFrame:
        """The run sheet of the runs of which nothing is back."""
        return self._pending_sheet(self._folder.state)

    @property
    def averaged(self) -> set[int]:
        """The runs that were made, but have no rows, since another run holds their mean."""
        return {number for number, run in self._folder.state.runs.items() if run.is_averaged}

    def ask(self, sheet: pd.DataFrame, note: Mapping[str, Any]) -> pd.DataFrame:
        """Store a run sheet with a note, and return it with the campaign's numbers for its runs and blocks."""
        with self._turn:
            self._folder.require_writable()
            state = state_with_sheet(self._folder.state, self._rigs, sheet, note)
            ask = state.asks[-1]
            numbered = asked_table({number: state.runs[number] for number in ask.runs}, [ask], self._rigs)
            numbered.attrs = {**copy.deepcopy(sheet.attrs), ASKED: list(ask.runs)}
            self._commit(state)
            return numbered

    def check_sheet_path(self, path: FilePath) -> None:
        """Raise an InputError unless a run sheet may have this name."""
        is_workbook(path)
        if Path(path).expanduser().resolve() in (self.path / DATA, self.path / PENDING):
            raise InputError(f"The campaign keeps a copy of its runs in {path}. Give the sheet another name.")

    def write_sheet(self, sheet: pd.DataFrame, path: FilePath) -> None:
        """Write a sheet that `ask` has returned to a file."""
        state = self._folder.state
        runs = {number: state.runs[number] for number in sheet[RUN].tolist()}
        write_sheet(asked_pages(runs, state.asks, self._rigs) if is_workbook(path) else {MAIN_PAGE: sheet}, [], path)

    def tell(self, table: Any, replace: bool = False) -> bool:
        """Take in a table, a dict of tables by rig, or a file. Say whether anything in it was new."""
        if replace not in (True, False):
            raise InputError(f"replace= must be True or False, not {replace!r}.")
        with self._turn:
            self._folder.require_writable()
            path = Path(table).expanduser().resolve() if isinstance(table, (str, os.PathLike)) else None
            if path is not None and self._folder.is_unedited_copy(path):
                return False  # Otherwise the runs that nobody has filled in yet would all count as failed.
            state = self._folder.state
            parts = read_told(table, self._rigs, state.runs)
            updated = state_after(state, parts, replace)
            if updated is not None:
                if path is not None:
                    _warn_of_blank_sheets(parts, state, updated)
                self._commit(updated, path)
            return updated is not None

    def cancel(self, runs: Sequence[int] | None) -> None:
        """Withdraw these pending runs, or all. If one comes back after all, it can still be told."""
        with self._turn:
            self._folder.require_writable()
            updated = state_without(self._folder.state, runs)
            if updated is not None:
                self._commit(updated)

    def remember(self, key: str, value: Any) -> None:
        """Store a small value of plain data under a key. It does not count as a revision."""
        with self._turn:
            state = self._folder.state
            remembered = state.remembered | {key: encode_value(value)}
            if remembered != state.remembered:
                self._folder.commit(dataclasses.replace(state, remembered=remembered))

    def recall(self, key: str) -> Any:
        """Return the value that was stored under this key, or None."""
        return decode_value(self._folder.state.remembered.get(key))

    def save_fit(self, fit: Fit) -> None:
        """Write a copy of the fit for people. Nothing rests on it."""
        with self._turn:
            self._folder.save_fit(fit.save)

    def _told_runs(self, measured: bool) -> dict[int, Run]:
        runs = self._folder.state.runs.items()
        return {n: run for n, run in runs if run.told and self._rigs[run.rig].is_measured(run.told) == measured}

    def _pending_sheet(self, state: State) -> pd.DataFrame:
        pending = {number: run for number, run in state.runs.items() if run.is_pending}
        sheet = asked_table(pending, state.asks, self._rigs)
        sheet.attrs = {ASKED: sorted(pending)}
        return sheet

    def _copies(self, state: State) -> dict[str, bytes]:
        return {DATA: told_csv(state.runs, self._rigs), PENDING: as_csv(self._pending_sheet(state))}

    def _commit(self, state: State, told: Path | None = None) -> None:
        state = dataclasses.replace(state, models=signatures(state, self._rigs))
        self._folder.commit(state, self._copies(state), told)


def _warn_of_blank_sheets(parts: Sequence[Told], before: State, after: State) -> None:
    """Warn if a file has no measurement at all of a rig. More likely than that all runs failed, it is not filled in."""
    for told in parts:
        rig = told.rig
        pending = [number for number, run in before.runs.items() if run.rig == rig.name and run.is_pending]
        closed = [number for number in pending if after.runs[number].told]
        if closed and not rig.logs and not rig.is_measured([entry.cells for entry in told.entries]):
            warn(
                f"In {rig.what}, no measurement is filled in, so these runs count as failed: {listing(closed)}. If "
                "they are still under way, or the file was not saved, tell it again once it is filled in."
            )
