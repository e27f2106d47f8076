"""Joining the sheets of a workbook that has one for each rig."""

from __future__ import annotations

from ..errors import InputError
from .rig_frames import RIG
from .sheets import stacked_sheets
from .source import folded
from .table import FileTable


def join_rig_sheets(tables: dict[str, FileTable], name: str) -> FileTable:
    """Return the sheets one below the other. Each names its rig in the column `RIG`, and no two the same."""
    sheet_of_rig: dict[str, str] = {}
    for title, table in tables.items():
        cells = table.frame[RIG].dropna() if RIG in table.frame else []
        if not len(cells):
            raise InputError(f"The sheet {title!r} of {name} names no rig in a column {RIG!r}. Choose one by sheet=.")
        for rig in dict.fromkeys(map(folded, cells)):
            if sheet_of_rig.setdefault(rig, title) != title:
                raise InputError(
                    f"In {name}, the sheets {sheet_of_rig[rig]!r} and {title!r} both have runs on the rig {rig}. If "
                    "one is a copy, delete it, or its runs would count twice. Otherwise list the sheets by sheet=."
                )
    return stacked_sheets(tables, name)
