"""The column of a run sheet that states each level which a file or a spreadsheet would change.

A cell of that column reads ``lot is text "01"; day is date "2024-03-01"``. It stays with its row through Excel, pandas
and joins. The input's own cell still says what was run: the statement only settles how that cell is spelt and typed.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from ..errors import InputError, listing
from .cells import Cell, Lines, letter_of
from .level_kinds import KINDS, WrittenLevel, is_plain_text, may_mean, new_level, survives_a_file
from .source import folded, place

#: The heading of that column.
EXACT_LEVELS = "exact levels"
#: The key of a table's ``attrs`` under which `read_table` lists the columns and levels that it has restored.
_RESTORED = "levels"
#: One statement in a cell. Its groups are the column's name, the kind of level, and the level as quoted text.
_STATEMENT = re.compile(rf'\s*(.+?) is ({"|".join(KINDS)}) ("(?:[^"\\]|\\.)*")\s*(?:;|$)')

#: Gives the start of a message about the cell in a row.
_Place = Callable[[int], str]


def level_statements(
    settings: pd.DataFrame, inputs: Collection[Hashable], always: Collection[Hashable] = ()
) -> list[str | None] | None:
    """Return the cells of the column `EXACT_LEVELS`, or None if every level comes back from a file by itself.

    The columns `always` are stated even if theirs would.
    """
    fragile = [
        name for name, column in settings.items() if name in always or not survives_a_file(column, name in inputs)
    ]
    if not fragile:
        return None
    statements = []
    for row in settings[fragile].to_dict("records"):
        levels = {name: WrittenLevel.of(cell) for name, cell in row.items()}
        parts = [f"{name} is {level.kind} {_quote(level.text)}" for name, level in levels.items() if level is not None]
        statements.append("; ".join(parts) or None)
    return statements


def confusable_texts(column: pd.Series) -> set[str]:
    """Return the text levels that a spreadsheet would make equal to another level, as "1.10" to "1.1"."""
    levels = {WrittenLevel.of(cell) for cell in column} - {None}
    meanings = {level: may_mean(level.value()) for level in levels if level is not None}
    counts = Counter(meaning for possible in meanings.values() for meaning in possible)
    return {
        level.text
        for level, possible in meanings.items()
        if level.kind == "text"
        and level.text
        and not is_plain_text(level.text)
        and any(counts[m] > 1 for m in possible)
    }


def stated_columns(frame: pd.DataFrame) -> set[str]:
    """Return the folded headings of the columns whose levels the table states."""
    cells = frame[EXACT_LEVELS].dropna().unique() if EXACT_LEVELS in frame else []
    return {folded(match[1]) for cell in cells for match in _STATEMENT.finditer(str(cell))}


@dataclass(frozen=True)
class RestoredLevels:
    """The columns of a file whose levels it states, by heading."""

    columns: dict[str, pd.Series]

    @staticmethod
    def take_from(header: list[Cell], body: Lines, name: str) -> RestoredLevels:
        """Read the stated columns, and empty their cells in `body` so that nothing takes them for numbers."""
        headings = [" ".join(str(cell).split()) for cell in header]
        if EXACT_LEVELS not in headings:
            return RestoredLevels({})

        def cells_at(position: int) -> list[Cell]:
            return [row[position] if position < len(row) else None for _, row in body]

        def where(position: int, row: int) -> str:
            return f"Cell {letter_of(position)}{body[row][0]} of {name}, in column {headings[position]!r},"

        columns = {}
        of_statements = headings.index(EXACT_LEVELS)
        for heading, stated in _read_statements(cells_at(of_statements), partial(where, of_statements)).items():
            position = _position(heading, headings)
            if position is None:
                continue
            columns[headings[position]] = _restore_column(cells_at(position), stated, heading, partial(where, position))
            for _, row in body:
                if position < len(row):
                    row[position] = None
        return RestoredLevels(columns)

    def put_into(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return `frame`, which has the file's rows and headings, with the stated columns filled in."""
        return frame.assign(**self.columns) if self.columns else frame


def remember_levels(frame: pd.DataFrame) -> None:
    """Note what a table that was just read states, since its columns may be renamed or dropped later."""
    cells = frame[EXACT_LEVELS].dropna().unique() if EXACT_LEVELS in frame else []
    if statements := [parts for cell in cells for parts in _STATEMENT.findall(str(cell))]:
        frame.attrs[_RESTORED] = {
            "columns": sorted({name for name, _, _ in statements if name in frame}),
            "texts": sorted({json.loads(text) for _, _, text in statements}),
        }


def with_exact_levels(frame: pd.DataFrame, inputs: Collection[str], what: str) -> pd.DataFrame:
    """Return a table with the inputs' levels as it states them, for a sheet that another program has read."""
    if EXACT_LEVELS not in frame:
        return frame

    def where(column: Hashable, row: int) -> str:
        return f"In {what}, {place(frame, column, row)}"

    columns = {}
    for name, stated in _read_statements(frame[EXACT_LEVELS].tolist(), partial(where, EXACT_LEVELS)).items():
        if name in inputs and name in frame and name not in frame.attrs.get(_RESTORED, {}).get("columns", []):
            column = _restore_column(frame[name].tolist(), stated, name, partial(where, name))
            columns[name] = column.set_axis(frame.index)
    return frame.assign(**columns)


def holds_stated_levels(frame: pd.DataFrame, name: str) -> bool:
    """Return whether the column holds levels that its sheet stated, even if it has been renamed since."""
    if folded(name) in stated_columns(frame):
        return True
    return not set(map(str, frame[name])).isdisjoint(frame.attrs.get(_RESTORED, {}).get("texts", []))


def refuse_objects(frame: pd.DataFrame, inputs: Collection[str]) -> None:
    """Refuse data in which an input's objects have become text. Without a space, nothing can turn them back."""
    cells = frame[EXACT_LEVELS].tolist() if EXACT_LEVELS in frame else []
    for row, cell in enumerate(cells):
        for name, kind, text in _STATEMENT.findall(str(cell)):
            if kind == "object" and name in inputs and name in frame and type(frame[name].iloc[row]) is str:
                raise InputError(
                    f"In the data, {place(frame, name, row)} holds the text {text}, where the plan had a Python "
                    "object, which a file cannot hold. Put the objects back, as in "
                    f"data[{name!r}] = data[{name!r}].map({{str(level): level for level in levels}})."
                )


def _quote(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _position(name: str, headings: list[str]) -> int | None:
    """Return the position of the heading `name`, or of the only one that differs from it in case and spaces."""
    if name in headings:
        return headings.index(name)
    fitting = [position for position, heading in enumerate(headings) if folded(heading) == folded(name)]
    return fitting[0] if len(fitting) == 1 else None


def _read_statements(cells: Sequence[Cell], where: _Place) -> dict[str, list[WrittenLevel | None]]:
    """Return each stated column's level in each row, or None in a row that states none."""
    stated: dict[str, list[WrittenLevel | None]] = {}
    for row, cell in enumerate(cells):
        if pd.isna(cell):
            continue
        try:
            if _STATEMENT.sub("", str(cell)).strip():
                raise ValueError(cell)
            for name, kind, text in _STATEMENT.findall(str(cell)):
                level = WrittenLevel(kind, json.loads(text))
                level.value()  # This fails if the text is not of its kind.
                if name not in stated:
                    stated[name] = [None] * len(cells)
                stated[name][row] = level
        except (ValueError, SyntaxError):
            raise InputError(
                f"{where(row)} holds {cell!r}, which cannot be read. Write it as the run sheet had it, such as "
                "'lot is text \"01\"', and put remarks in another column."
            ) from None
    return stated


def _restore_column(cells: Sequence[Cell], stated: list[WrittenLevel | None], name: str, where: _Place) -> pd.Series:
    """Return the level that each cell of the column `name` stands for."""
    levels = [level for level in dict.fromkeys(stated) if level is not None]
    meanings = {level: may_mean(level.value()) for level in levels}
    values = []
    for row, (cell, planned) in enumerate(zip(cells, stated)):
        if planned is not None and planned.is_written_as(cell):
            values.append(cell if planned.kind == "object" else planned.value())
            continue
        if planned is None and pd.api.types.is_scalar(cell) and pd.isna(cell):
            values.append(float("nan"))
            continue
        meant = may_mean(cell)
        fitting = [level for level in levels if meanings[level] & meant]
        exact = [level for level in fitting if level.is_written_as(cell)]
        # A spreadsheet turns "01" into 1, which looks just like the level "1". Only a word or a mark is then sure.
        if exact and (planned not in fitting or is_plain_text(cell) or str(cell).startswith("'")):
            fitting = exact
        if len(fitting) > 1:
            raise InputError(
                f"{where(row)} holds {cell!r}, which may stand for any of the levels "
                f"{listing(repr(level.value()) for level in fitting)}: a spreadsheet or another program may have "
                f"rewritten it. The column {EXACT_LEVELS!r} shows what was planned. Type the level that was run as "
                "text, after an apostrophe."
            )
        try:
            values.append(fitting[0].value() if fitting else new_level(cell, levels))
        except ValueError:
            raise InputError(
                f"{where(row)} holds {cell!r}, which is none of the planned levels "
                f"{listing(repr(level.value()) for level in levels)}, and may have been rewritten by a spreadsheet. "
                f"Correct it. If it is a new level, state it in that row of the column {EXACT_LEVELS!r} too, as in "
                f"'{name} is {levels[0].kind} {_quote(levels[0].text)}'."
            ) from None
    return pd.Series(values)
