"""All that follows from a campaign's settings and its runs. It is computed on demand, and kept until those change."""

from __future__ import annotations

import logging
import math

import pandas as pd

from ..errors import InputError, OEDError
from ..fitting.words import with_noun
from .evidence import Evidence
from .ledger.ledger import Ledger
from .planner import Batch, NoPlanError, Planner
from .policy import Policy
from .problems import Problems
from .progress import Outcome, Progress, Standing
from .settings import Settings
from .tally import Tally

_logger = logging.getLogger(__name__)

#: The key under which the folder keeps the errors after each `tell`.
_HISTORY = "history"
_HISTORY_COLUMNS = ["runs", "failed", "error_ratio"]


class State:
    """Holds nothing that the folder and the settings do not determine, so a campaign resumes exactly where it was."""

    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self._settings = settings
        self._ledger = ledger
        self._revision: int | None = None
        self._data: pd.DataFrame | None = None
        self._standing: Standing | None = None

    def _update(self) -> None:
        """Refit if the data have changed. A new sheet changes only what is pending."""
        ledger = self._ledger
        if self._revision == ledger.revision:
            return
        settings = self._settings
        tally = Tally.of(ledger, settings.sites, settings.parameter_count)
        data = ledger.data
        if self._data is None or not data.equals(self._data):
            measured = ledger.measured
            checks = tally.planned_checks
            evidence = Evidence.of(settings, measured, checks)
            if Policy(settings, evidence, tally).calls_for_thorough_fit:
                evidence = Evidence.of(settings, measured, checks, is_thorough=True)
            self._evidence = evidence
            self._problems = Problems(settings, evidence, measured, ledger.failed, set(tally.purposes))
            self._data = data
        self._policy = Policy(settings, self._evidence, tally)
        self._planner = Planner(self._policy, self._problems, ledger.pending)
        self._standing = None
        self._revision = ledger.revision

    def evidence(self) -> Evidence:
        self._update()
        return self._evidence

    def standing(self) -> Standing:
        """Return whether the campaign goes on."""
        self._update()
        if self._standing is None:
            self._standing = self._policy.stop() or self._stop_by_plan() or self._running()
        return self._standing

    def _running(self) -> Standing:
        return Standing(Outcome.RUNNING, self._policy.lack())

    def _stop_by_plan(self) -> Standing | None:
        """Plan as many runs as were last asked for, which shows whether any can be. The next `ask` reuses that."""
        if self._policy.tally.pending:  # What those bring may change everything.
            return None
        asks = self._ledger.asks
        runs = len(asks[-1].runs) if asks else min(self._settings.block_sizes)
        try:
            self._planner.batch(min(runs, self._room))
            return self._planner.hopelessness()
        except NoPlanError as error:
            return error.standing

    @property
    def _room(self) -> int:
        return self._settings.most_runs - self._policy.tally.committed

    def next_batch(self, runs: int) -> Batch:
        """Return the next runs, or raise an InputError that says why there are none."""
        self._update()
        hint = ""
        if pending := len(self._policy.tally.pending):
            hint = (
                f" That counts {with_noun(pending, 'pending run')}. Make those in campaign.pending and tell them, or "
                "withdraw them with campaign.cancel()."
            )
        if self._room < 1:
            raise InputError(f"The limit of {self._settings.most_runs:,} runs (max_runs=) is reached.{hint}")
        try:
            return self._planner.batch(min(runs, self._room))
        except NoPlanError as error:
            is_spent = error.standing.outcome is Outcome.BUDGET_SPENT
            raise InputError(f"{error}{hint if is_spent else ''}") from error.__cause__

    def record_fit(self) -> None:
        """Refit, and write the outcome to the folder. The runs are safe already, so a failure to write is no error."""
        evidence = self.evidence()
        try:
            self._ledger.remember(_HISTORY, self._history())
            if evidence.fit is not None:
                self._ledger.save_fit(evidence.fit)
        except OEDError as error:
            _logger.warning("The runs are stored, but the copy of their fit is not: %s", error)

    def _history(self) -> list[list[float | None]]:
        """Return the stored rows before the present number of runs, and the present row."""
        tally = self._policy.tally
        ratio = self._evidence.ratio
        earlier = [row for row in self._ledger.recall(_HISTORY) or [] if row[0] < tally.back]
        if not tally.back:
            return earlier
        return [*earlier, [tally.back, len(tally.failed), ratio if math.isfinite(ratio) else None]]

    def progress(self, name: str) -> Progress:
        """Return what a summary and a report say."""
        standing = self.standing()
        ledger = self._ledger
        evidence = self._evidence
        history = pd.DataFrame(self._history(), columns=_HISTORY_COLUMNS)
        return Progress(
            name=name,
            standing=standing,
            targets=evidence.targets,
            fit=evidence.fit,
            history=history.astype({"runs": int, "failed": int, "error_ratio": float}),
            data=ledger.data,
            failed=ledger.failed,
            pending=ledger.pending,
            checks=self._policy.tally.planned_checks,
            max_runs=self._settings.max_runs,
            notes=evidence.notes,
        )
