"""Writing a run sheet that a spreadsheet opens safely and `read_table` reads back."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..files import write_for_user

#: Text that a spreadsheet would run as a formula. In CSV it gets a leading apostrophe, which the reader removes.
FORMULA = re.compile(r"'*[=+\-@\t\r]")


def write_sheet(sheet: pd.DataFrame, path: Any) -> None:
    rows = [
        list(sheet.columns),
        *([None if pd.isna(cell) else cell for cell in row] for row in sheet.astype(object).to_numpy()),
    ]
    writers = {".csv": _as_csv, ".xlsx": _as_excel}
    if Path(path).suffix.lower() not in writers:
        raise InputError(f"A run sheet is written as .csv or .xlsx, not as {Path(path).name}.")
    write_for_user(path, writers[Path(path).suffix.lower()](rows))


def _as_csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        ["'" + cell if isinstance(cell, str) and FORMULA.match(cell) else cell for cell in row] for row in rows
    )
    return text.getvalue().encode("utf-8-sig")  # Without the mark, Excel assumes a code page.


def _as_excel(rows: list[list[Any]]) -> bytes:
    import openpyxl

    book = openpyxl.Workbook()
    page = book.active
    page.title, page.freeze_panes = "runs", "A2"
    for number, row in enumerate(rows, start=1):
        for column, value in enumerate(row, start=1):
            cell = page.cell(number, column, value)
            if isinstance(value, str):
                cell.data_type, cell.quotePrefix = "s", True
            if number == 1:
                cell.font = openpyxl.styles.Font(bold=True)
                page.column_dimensions[cell.column_letter].width = max(12, len(str(value)) + 3)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
