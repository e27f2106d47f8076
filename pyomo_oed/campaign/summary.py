"""What a campaign shows of itself."""

from __future__ import annotations

import pandas as pd

from ..fitting.words import with_noun
from ..summary import Summary
from .progress import Progress
from .tally import run_numbers


def summary_of(progress: Progress) -> Summary:
    """Return the status, the targets with their errors, and the reason for the status."""
    heading = f"Campaign {progress.name}: {progress.standing.outcome.value}"
    runs = f"Runs: {len(run_numbers(progress.data))} back"
    if failed := len(run_numbers(progress.failed)):
        runs += f", of which {failed} failed"
    if pending := len(run_numbers(progress.pending)):
        runs += f"; {pending} pending"
    if progress.checks:
        runs += f"; {with_noun(len(progress.checks), 'check')} for lack of fit"
    return Summary(heading, _table(progress), [progress.standing.reason, f"{runs}.", *progress.notes])


def _table(progress: Progress) -> pd.DataFrame:
    targets = progress.targets
    if targets is None:
        return pd.DataFrame({"target": ["no fit yet"]})
    labels = [f"{label} [{unit}]" if unit else label for label, unit in targets["unit"].items()]
    table = targets[["estimate", "standard_error", "allowed"]].reset_index(drop=True)
    table.insert(0, "target", labels)
    return table
