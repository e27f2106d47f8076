"""Joining the sheets of a workbook, each of which is a run."""

from __future__ import annotations

import itertools

import pandas as pd

from ..errors import InputError, listing
from .cells import require_size
from .settings import FileSetting
from .source import folded
from .statements import UNITS
from .table import FileTable, name_and_unit

#: The heading of the column that names each row's sheet.
RUN = "run"


def join_sheets(tables: dict[str, FileTable], name: str) -> FileTable:
    """Return the sheets one below the other, with their titles in the column "run"."""
    for title, table in tables.items():
        _label_runs(table, title)
    _require_alike(tables, name)
    return stacked_sheets(tables, name)


def stacked_sheets(tables: dict[str, FileTable], name: str) -> FileTable:
    """Return the sheets one below the other, with the columns of all."""
    parts = list(tables.values())
    headings = list(dict.fromkeys(heading for table in parts for heading in table.frame.columns))
    require_size(name, columns=len(headings), cells=len(headings) * sum(len(table.frame) for table in parts))
    # pandas would let a column that is empty in one sheet decide the type.
    frames = [table.frame.dropna(axis=1, how="all") for table in parts]
    frame = pd.concat(frames, ignore_index=True).reindex(columns=headings)
    letters: dict[str, set[str]] = {}
    for heading, letter in (item for table in parts for item in table.letters.items()):
        letters.setdefault(heading, set()).add(letter)
    starts = itertools.accumulate((len(table.frame) for table in parts), initial=0)
    return FileTable(
        name,
        frame,
        letters={heading: min(of_sheets) for heading, of_sheets in letters.items() if len(of_sheets) == 1},
        lines=[line for table in parts for line in table.lines],
        merged=list(dict.fromkeys(heading for table in parts for heading in table.merged)),
        remarks=list(dict.fromkeys(remark for table in parts for remark in table.remarks)),
        settings=_settings(parts),
        conditions={heading: source for table in parts for heading, source in table.conditions.items()},
        nameable=_nameable(parts),
        labels=list(dict.fromkeys(label for table in parts for label in table.labels)),
        sheets=[
            (start + row, sheet)
            for start, (title, table) in zip(starts, tables.items())
            for row, sheet in table.sheets or [(0, title)]
        ],
        letters_by_sheet={title: of_sheet for table in parts for title, of_sheet in table.letters_by_sheet.items()},
    )


def _label_runs(table: FileTable, title: str) -> None:
    """Add the column "run". Runs that a sheet numbers itself stay apart, also from those on another sheet."""
    run_column = next((heading for heading in table.frame.columns if folded(heading) == RUN), None)
    labels: str | list[str] = title
    if run_column is not None:
        cells = table.frame.pop(run_column).convert_dtypes().ffill()
        labels = [title if pd.isna(cell) or str(cell) == title else f"{title}: {cell}" for cell in cells]
        table.letters.pop(run_column, None)
    table.frame.insert(0, RUN, labels)


def _require_alike(tables: dict[str, FileTable], name: str) -> None:
    """Refuse a sheet without a shared column, which is no run; and a unit on some sheets only, which may be for all."""
    columns = {title: _has_unit(table) for title, table in tables.items()}
    first = next(iter(columns))
    for title, of_sheet in columns.items():
        if not of_sheet.keys() & columns[first].keys():
            raise InputError(
                f"The sheets {first!r} and {title!r} of {name} have no column in common: one has "
                f"{listing(columns[first])}, and the other {listing(of_sheet)}. List the sheets that hold runs, as in "
                "sheet=[...]; or give their columns the same names by columns=."
            )
    seen: dict[tuple[str, bool], str] = {}
    for title, of_sheet in columns.items():
        for heading, has_unit in of_sheet.items():
            seen.setdefault((heading, has_unit), title)
            if (heading, not has_unit) in seen:
                raise InputError(
                    f"In {name}, the column {heading!r} has a unit on the sheet {seen[heading, True]!r}, and none on "
                    f"{seen[heading, False]!r}. Write it on both."
                )


def _has_unit(table: FileTable) -> dict[str, bool]:
    """Return whether each of the sheet's own columns has a unit, by its name without that."""
    stated = {name for units in table.units_by_row() for name in units}
    has_unit = {}
    for heading in table.frame.columns:
        if heading not in (RUN, UNITS, *table.conditions):
            name, unit = name_and_unit(heading)
            has_unit[name if len(name) == 1 else folded(name)] = unit is not None or heading in stated
    return has_unit


def _nameable(tables: list[FileTable]) -> list[str]:
    """Return the settings that can become a column on every sheet that states them."""
    names = {name for table in tables for name in table.nameable}
    unclear = {setting.name for table in tables for setting in table.settings if setting.name not in table.nameable}
    return sorted(names - unclear)


def _settings(tables: list[FileTable]) -> list[FileSetting]:
    """Return each setting once. It holds for the whole table only if every sheet states it."""
    by_sheet = [
        {(setting.name, setting.value, setting.unit): setting for setting in table.settings} for table in tables
    ]
    distinct = {key: setting for of_sheet in reversed(by_sheet) for key, setting in of_sheet.items()}
    return [
        setting._replace(holds=all(key in of_sheet and of_sheet[key].holds for of_sheet in by_sheet))
        for key, setting in distinct.items()
    ]
