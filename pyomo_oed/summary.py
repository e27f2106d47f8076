"""A heading, a table and notes, for the terminal and for notebooks."""

from __future__ import annotations

import html
import textwrap
from typing import NamedTuple

import pandas as pd

from .console import printable


def shown(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


class Summary(NamedTuple):
    heading: str
    table: pd.DataFrame
    #: A note's further lines are a list under its first.
    notes: list[str]

    def text(self) -> str:
        # The headings are spelled out first, so that the columns stay aligned.
        table = self.table.rename(columns=lambda name: printable(str(name))).to_string(
            index=False, max_rows=40, float_format=shown
        )
        lines = [(bool(i), line) for note in self.notes for i, line in enumerate(note.split("\n"))]
        notes = (
            textwrap.fill(line, 110, initial_indent="  " * is_item, subsequent_indent="  ") for is_item, line in lines
        )
        return printable("\n".join([self.heading, "", textwrap.indent(table, "  "), "", *notes]))

    def html(self) -> str:
        table = self.table.to_html(index=False, max_rows=60, float_format=shown)
        notes = html.escape("\n".join(self.notes)).replace("\n", "<br>")
        return f"<p><b>{html.escape(self.heading)}</b></p>{table}<p>{notes}</p>"
