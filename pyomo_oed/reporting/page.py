"""The content of a report. Every string here is plain text, so that nothing a user has named can become markup."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias


class Statement(NamedTuple):
    """A few words that a hurried reader must see, and the sentences that explain them."""

    gist: str
    explanation: str = ""


class Alert(NamedTuple):
    """A warning, which stands before all else."""

    gist: str
    explanation: str
    #: Whether the figures must not be used as they are. Otherwise they only prove less than one might think.
    is_grave: bool = False


class Answers(NamedTuple):
    """The four answers with which every report opens."""

    found: Statement
    certainty: Statement
    adequacy: Statement
    more_runs: Statement


class Column(NamedTuple):
    heading: str
    cells: Sequence[str]
    #: Numbers are set flush right, and are never broken across lines.
    is_numeric: bool = False


@dataclass(frozen=True)
class Table:
    """A table whose first column names its rows."""

    caption: str
    columns: Sequence[Column]


@dataclass(frozen=True)
class Picture:
    png: bytes
    #: The size at which it is meant to be seen, in CSS pixels.
    width: int
    height: int
    caption: str


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


#: A string is a paragraph.
Block: TypeAlias = str | Table | Picture | Bullets


class Section(NamedTuple):
    """A heading with its blocks. One without any is left out."""

    heading: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    title: str
    alerts: Sequence[Alert]
    answers: Answers
    sections: Sequence[Section]
    #: The heading of the first answer.
    first_question: str = "What was found"


def sentences(*parts: str | None) -> str:
    """Return those of the parts that say anything, as one paragraph."""
    return " ".join(filter(None, parts))


def analyst_section(notes: Sequence[str]) -> Section:
    """Return the notes of a printed summary, which name Python's calls and so come last."""
    preface = "These are the notes that pyomo_oed prints in Python, with the tests' figures and the calls that help."
    return Section("Notes for the analyst", [preface, Bullets(notes)] if notes else [])


def on_rig(rig: str) -> str:
    """Return the words that name a rig in a caption. A single model is the rig "", which needs none."""
    return f" on the rig {rig}" if rig else ""
