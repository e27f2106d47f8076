"""All that a campaign's folder holds, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ...hints import Json

#: A row of a table by heading, in the model's units. It has no entry for an empty cell, nor for the run or the rig.
Row: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """One run: what was asked for, if anything, and what came back, if anything."""

    #: Its rig, or None unless the model is a joint one.
    rig: str | None = None
    asked: tuple[Row, ...] = ()
    told: tuple[Row, ...] = ()
    is_cancelled: bool = False
    #: What the user's tables call it, if that is not its number.
    label: str | None = None
    #: Whether only its settings have said that the told rows are those of this run.
    is_guessed: bool = False
    #: The revision that asked for it, or zero.
    asked_at: int = 0
    #: The last revision whose table held it, or zero. Runs with the same one stood in one table.
    told_at: int = 0

    @property
    def is_pending(self) -> bool:
        """Whether it is still awaited."""
        return not (self.told or self.is_cancelled)

    @property
    def is_averaged(self) -> bool:
        """Whether it was made, and its measurements are in the mean that another run with its settings holds."""
        return self.is_cancelled and self.is_guessed


@dataclass(frozen=True)
class Ask:
    """One call of `ask`."""

    #: The numbers of its runs.
    runs: list[int]
    note: dict[str, Json]
    #: The headings of its sheet.
    columns: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Correction:
    """The rows that a run had until they were replaced."""

    revision: int
    run: int
    rows: tuple[Row, ...]


@dataclass(frozen=True)
class State:
    """The content of a folder."""

    #: It grows with every change of the runs.
    revision: int = 0
    #: The runs by number. None is ever removed, so that no number is used twice.
    runs: dict[int, Run] = field(default_factory=dict)
    asks: tuple[Ask, ...] = ()
    corrections: tuple[Correction, ...] = ()
    #: The values of `Ledger.remember`, encoded.
    remembered: dict[str, Json] = field(default_factory=dict)
    #: What `recognition` keeps of each rig's model.
    models: list[Json] = field(default_factory=list)
    #: For each copy of the runs that is meant for people, the digests that it may have unless somebody has edited it.
    copies: dict[str, list[str]] = field(default_factory=dict)


def next_number(runs: dict[int, Run]) -> int:
    """Return the first number above all by which a run is known."""
    labels = [int(run.label) for run in runs.values() if run.label is not None and is_run_number(run.label)]
    return max([0, *runs, *labels]) + 1


def is_run_number(label: str) -> bool:
    """Say whether a label can be a run's number: a positive integer, in few enough digits for a spreadsheet."""
    return label.isascii() and label.isdecimal() and 0 < int(label) < 10**15
