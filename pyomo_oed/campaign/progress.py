"""Where a campaign stands, as plain data from which its summary and its report are made."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import pandas as pd

from ..fitting.result import Fit


class Outcome(Enum):
    """Whether a campaign goes on, and if not, why. The values are those of `Campaign.status`."""

    RUNNING = "running"
    #: The errors are within the goal, and the model has passed a test that it could have failed.
    GOAL_MET = "goal met"
    MISFIT = "model does not fit"
    #: The data cannot test the model, however the runs are chosen.
    UNTESTABLE = "model cannot be tested"
    #: The estimates are precise only on paper: the fit has a second minimum, or a wrong prior holds them.
    AMBIGUOUS = "estimates are ambiguous"
    NO_FIT = "fit fails"
    #: No runs that are allowed would meet the goal, or only far more than may be made.
    OUT_OF_REACH = "goal is out of reach"
    RUNS_FAIL = "runs fail"
    RUNS_SPENT = "runs are spent"
    BUDGET_SPENT = "budget is spent"


class Standing(NamedTuple):
    """An outcome with its reason, in whole sentences for the user."""

    outcome: Outcome
    reason: str


@dataclass(frozen=True, eq=False)
class Progress:
    """All that is to be said of a campaign."""

    #: The name of its folder.
    name: str
    standing: Standing
    #: The table of `goal_errors`. It is None before the first fit.
    targets: pd.DataFrame | None
    fit: Fit | None
    #: A row for each `tell` that brought news: the ``runs`` that were back, how many of them had ``failed``, and the
    #: ``error_ratio``, which is the largest standard error over its allowed one. That is NaN without a fit.
    history: pd.DataFrame
    #: All rows that were told, those of the runs that failed, and those that are not back. Each has a column ``run``.
    data: pd.DataFrame
    failed: pd.DataFrame
    pending: pd.DataFrame
    #: The numbers of the runs that were made to show a lack of fit.
    checks: list[int]
    max_runs: int | None
    #: Further sentences for the user.
    notes: list[str]
