"""Counts a campaign's runs by what they were made for, and by what became of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import pandas as pd

from ..models.effects import RUN
from ..spaces.budget import Budget
from .ledger.ledger import Ledger
from .sites import Site

#: Runs that nobody asked for count as different if they lie this far apart, in units of the inputs' ranges.
_APART = 0.2
#: Beyond the number of parameters, so many such runs are worth one that was planned to show a lack of fit.
_UNPLANNED_FOR_A_CHECK = 2
#: The keys of the note that is stored with each sheet.
PURPOSES = "purposes"
SPENT = "spent"


class Purpose(Enum):
    """What a run is made for. The values are stored in the folder."""

    GOAL = "goal"
    #: A check where the fitted model would most likely miss, and one where no run has been.
    CHECK = "lack of fit"
    GAP = "gap"
    REPLICATE = "replicate"


def run_numbers(table: pd.DataFrame) -> set[int]:
    return set(table[RUN].tolist()) if len(table) else set()


def budget_keys(budgets: Sequence[Budget]) -> list[str]:
    """Return the name under which the spending on each budget is stored. Functions are known only by their order."""
    functions = [budget for budget in budgets if callable(budget.cost)]
    return [
        budget.cost if isinstance(budget.cost, str) else f"function {functions.index(budget) + 1}" for budget in budgets
    ]


@dataclass(frozen=True)
class Tally:
    """The numbers of the runs of each kind."""

    measured: set[int]
    failed: set[int]
    pending: set[int]
    #: The runs whose measurements are in the mean that another run holds.
    averaged: set[int]
    #: What each run that was asked for is to serve.
    purposes: dict[int, Purpose]
    #: What the runs that nobody asked for are worth, in planned checks.
    unplanned_checks: int
    #: By the key of a budget, what the runs that were asked for and not cancelled cost.
    spent: dict[str, float]

    @staticmethod
    def of(ledger: Ledger, sites: Sequence[Site], parameter_count: int) -> Tally:
        data = ledger.measured
        measured = run_numbers(data)
        failed = run_numbers(ledger.failed)
        pending = run_numbers(ledger.pending)
        purposes: dict[int, Purpose] = {}
        spent: dict[str, float] = {}
        for ask in ledger.asks:
            purposes.update(zip(ask.runs, map(Purpose, ask.note[PURPOSES])))
            share = len((measured | failed | pending | ledger.averaged).intersection(ask.runs)) / len(ask.runs)
            for key, cost in ask.note[SPENT].items():
                spent[key] = spent.get(key, 0.0) + share * cost
        unplanned = data[~data[RUN].isin(purposes)] if len(data) else data
        apart = sum(site.coordinates.count_apart(site.runs_in(unplanned), _APART) for site in sites)
        unplanned_checks = max(0, math.floor((apart - parameter_count) / _UNPLANNED_FOR_A_CHECK))
        return Tally(measured, failed, pending, ledger.averaged, purposes, unplanned_checks, spent)

    @property
    def back(self) -> int:
        return len(self.measured) + len(self.failed) + len(self.averaged)

    @property
    def committed(self) -> int:
        """The number of runs that are back or pending."""
        return self.back + len(self.pending)

    def made_for(self, purpose: Purpose) -> list[int]:
        """Return the runs of this purpose that are back with measurements."""
        return sorted(run for run in self.measured if self.purposes.get(run) is purpose)

    def pending_for(self, purpose: Purpose) -> int:
        return sum(self.purposes.get(run) is purpose for run in self.pending)

    @property
    def planned_checks(self) -> list[int]:
        """The runs of both kinds of check that are back with measurements."""
        return sorted(self.made_for(Purpose.CHECK) + self.made_for(Purpose.GAP))

    @property
    def checks(self) -> int:
        """The number of runs that could have shown a lack of fit."""
        return len(self.planned_checks) + self.unplanned_checks

    @property
    def failed_in_a_row(self) -> int:
        """The number of runs that have failed since the last that did not."""
        latest = max(self.measured, default=0)
        return sum(run > latest for run in self.failed)
