"""Reading a table of candidates or runs from CSV or Excel, as people save them."""

from __future__ import annotations

import datetime
import logging
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from ..errors import InputError, listing
from ..files import read_for_user, within_memory
from ..hints import FilePath
from .cells import (
    FORMULA,
    MOST_BYTES,
    TOO_LARGE,
    Cell,
    Lines,
    Page,
    letter_of,
)
from .columns import READS
from .conditions import add_conditions, remember_settings
from .formats import FRACTION, apply_formats, with_shown_units
from .frames import frame_of, parse_column
from .layout import PageLayout, layout_of
from .levels import RestoredLevels, remember_levels
from .numbers import parse_number
from .online_sheets import join_online_sheets, take_links
from .options import ReadOptions, check_options
from .renaming import rename
from .reshaping import adopt_settings, reshape
from .rig_frames import RIG
from .rig_sheets import join_rig_sheets
from .settings import FileSetting, settings_in
from .sheets import join_sheets
from .source import Source
from .statements import UNITS, stated_units, statement
from .summary_rows import summary_row
from .table import FileTable
from .text_files import text_page
from .workbook import ALL_SHEETS, workbook_pages

_logger = logging.getLogger(__name__)

#: Settings are read from so many lines. More comments than that are a log of their own, and none surely holds.
_MOST_SETTINGS = 5000
#: So many titles are kept, since pandas copies what a table remembers at every step.
_MOST_LABELS = 50
#: A longer title is prose, of which only the beginning is kept.
_LONGEST_LABEL = 200


def read_table(
    path: FilePath,
    *,
    sheet: str | int | Sequence[str | int] | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    long: tuple[str, str] | None = None,
    start: str | datetime.time | datetime.datetime | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table of candidates or of runs from a text or Excel file, as people and instruments save them.

    The separator or the blanks between the columns, the decimal mark, the encoding, a title or settings above the
    header, notes below the table and merged cells are recognised. A condition above the header, such as ``T = 60 °C``,
    becomes a column. Where the file is ambiguous, an error names the option that settles it.

    The numbers stay as they are written. They are converted to a model's units when the table is used with one, by the
    units in the headings, such as ``T (°C)``, or in the column ``units``. A row of units becomes that column.

    A run sheet that was written with ``separate_online=True`` comes back as one table, with all its sensors' readings.
    So does a workbook with a sheet for each rig, each of which has a column ``rig``.

    Parameters
    ----------
    path : str or Path
        A text file, or an ``.xlsx`` workbook.
    sheet : str, int or list of them, optional
        The sheet's name, or its position from 0. It is needed if several hold tables. A list reads several sheets, and
        ``"*"`` all visible ones with numbers. Each is then a run, and the column ``run`` holds its name.
    columns : dict or list of str, optional
        A dict renames columns and keeps their units: ``{"Zeit": "t"}`` also finds ``Zeit (min)``. It can name a
        setting above the header too, which then becomes a column. A list names all columns in their order, for a file
        without a header.
    long : (str, str), optional
        For a table with a row for each species: the column that names the species, and the column of values. Each
        species gets a column, and each replicate keeps a row. `columns` can rename the species too.
    start : str, datetime.time or datetime.datetime, optional
        When the run began, for a table with clock times: a time such as ``"9:15"``, the name of a column or a setting
        that holds it, or ``"first"`` for the first row of each run. All times then become durations (``timedelta64``).
    decimal : {".", ","}, optional
        The decimal mark. It is needed if the file has only numbers such as ``1,250``.
    encoding : str, optional
        The code page of a text file, such as ``"cp1251"``, if it is neither Unicode nor Windows-1252.

    Returns
    -------
    pandas.DataFrame
        Ready to serve as data for `fit`, as a space, as ``previous=``, or as a design to evaluate. It remembers where
        its cells came from, so that later errors can name them.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in more than one way, or has a row that sums up the others. The
        message names the line or the cell. Also beyond 256 MiB, 2.1 million rows, 25 million cells or 2,000 sheets.

    Examples
    --------
    ``read_table("run.dat", columns=["t (min)", "c"])`` reads bare numbers.
    ``read_table("runs.xlsx", sheet="*", long=("compound", "value"), columns={"parent": "c"})`` reads a long table from
    each sheet.
    """
    options = check_options(sheet, columns, long, start, decimal)
    with within_memory(path):
        content = read_for_user(path, MOST_BYTES, TOO_LARGE)
        name = Path(path).name
        pages = _pages(content, options, encoding, name)
        references = take_links(pages, options, name)
        tables = {}
        renamed: set[str] = set()
        for title, page in pages.items():
            is_one_of_sheets = (options.has_runs or references or len(pages) > 1) and title and page.separator is None
            page_name = f"the sheet {title!r} of {name}" if is_one_of_sheets else name
            tables[title], marks = _read_page(page, title, options, page_name)
            read_column = partial(parse_column, marks=marks, decimal=decimal, separator=page.separator)
            used_keys = reshape(tables[title], options, read_column)
            renamed |= used_keys
            given = {options.renames[key] for key in used_keys}
            adopt_settings(tables[title], [new for new in options.renames.values() if new not in given])
        _require_renamed(options.renames.keys() - renamed, list(tables.values()), name)
        tables = join_online_sheets(tables, references)
        if options.has_runs:
            table = join_sheets(tables, name)
        else:
            table = join_rig_sheets(tables, name) if len(tables) > 1 else tables.popitem()[1]
    frame = table.frame
    remember_settings(table, frame)
    remember_levels(frame)
    source = Source(name, table.letters, table.lines, table.merged, _units_throughout(frame), table.remarks)
    frame = source.attached_to(frame)
    if len(table.sheets) > 1:
        frame.attrs["source"]["sheets"] = [list(sheet) for sheet in table.sheets]
    if table.letters_by_sheet:
        frame.attrs["source"]["letters by sheet"] = table.letters_by_sheet
    return frame


def _read_page(page: Page, title: str, options: ReadOptions, name: str) -> tuple[FileTable, set[str]]:
    """Return the table on a page as it stands there, and the decimal marks that it shows."""
    layout = layout_of(page, options.names, name)
    for line, _ in layout.notes:
        _logger.info("Line %d of %s is a note, and no part of the table.", line, name)
    levels = RestoredLevels.take_from(layout.header, layout.body, name)
    shown = apply_formats(layout.header, layout.body, layout.units, page.formats, name)
    frame, positions, marks = frame_of(page, layout, options.decimal, name)
    lines = [line for line, _ in layout.body]
    _refuse_summaries(frame, positions, lines, page, name)
    _refuse_commented_out(layout.body, name)
    frame = levels.put_into(frame)
    letters = {heading: letter_of(position) for heading, position in positions.items()}
    merged = [heading for heading, position in positions.items() if position in page.merged]
    table = FileTable(name, frame, letters, lines, merged, layout.remarks, _settings(page, title, layout, marks))
    table.labels = _labels(title, layout, table.settings)
    add_conditions(table)
    if not table.can_state_units():
        if options.long is not None and "unit" not in frame:
            rename(table, {UNITS: "unit"})
        elif FRACTION in shown.values():
            table.remarks.append(("a percentage by its number format", FRACTION))
            shown = {position: unit for position, unit in shown.items() if unit != FRACTION}
    stated = {**shown, **layout.units}
    _add_units_column(frame, {heading: stated[i] for heading, i in positions.items() if i in stated}, name)
    if options.names is not None and layout.header_line:
        named = {position for position, cell in enumerate(layout.header) if cell is not None}
        headings = [heading for heading, position in positions.items() if position in named]
        rename(table, dict(zip(headings, options.names)))
    return table, marks


def _settings(page: Page, title: str, layout: PageLayout, marks: set[str]) -> list[FileSetting]:
    """Return what the page states outside its table. Only what is stated above the first row surely holds."""

    def read_number(text: str) -> float | None:
        parsed = {mark: parse_number(text, mark) for mark in ".,"}
        readings = {mark: value for mark, value in parsed.items() if value is not None}
        if len(set(readings.values())) > 1:
            known = marks or ({"."} if page.separator in (",", " ") else set())
            return next((readings[mark] for mark in readings if known == {mark} and mark in text), None)
        return next(iter(readings.values()), None)

    first_row = layout.body[0][0] if layout.body else 0
    settings = settings_in(with_shown_units(layout.preamble[:_MOST_SETTINGS], page.formats), read_number)
    above = {setting.name for setting in settings if setting.line < first_row}
    is_complete = len(layout.preamble) <= _MOST_SETTINGS
    settings = [setting._replace(holds=setting.holds and is_complete and setting.name in above) for setting in settings]
    elsewhere = with_shown_units(layout.notes[:_MOST_SETTINGS], page.formats)
    if page.separator is None:
        elsewhere.append((0, [title]))
    return settings + [setting._replace(holds=False) for setting in settings_in(elsewhere, read_number)]


def _labels(title: str, layout: PageLayout, settings: list[FileSetting]) -> list[str]:
    """Return the texts with digits, such as "T60", that only a model's names can explain."""
    read = {setting.line for setting in settings}
    lines = [(0, [title]), *layout.preamble[:_MOST_LABELS], *layout.notes[:_MOST_LABELS]]
    texts = (cell for line, row in lines if line not in read for cell in row if isinstance(cell, str))
    return [text[:_LONGEST_LABEL] for text in texts if re.search(r"\d", text)][:_MOST_LABELS]


def _require_renamed(unknown: Collection[str], tables: list[FileTable], name: str) -> None:
    """Raise `InputError` if some keys of ``columns=``, the `unknown` ones, have found no column on any page."""
    if unknown:
        headings = dict.fromkeys(heading for table in tables for heading in table.frame.columns)
        raise InputError(
            f"columns= names {listing(map(repr, sorted(unknown)))}, which {name} does not have. Its columns are "
            f"{listing(headings, 30)}. The file's heading comes first, as in columns={{'Zeit': 't'}}."
        )


def _pages(content: bytes, options: ReadOptions, encoding: str | None, name: str) -> dict[str, Page]:
    """Return the pages by their titles, with their cells cleaned, and only the lines that hold anything."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls workbook, or has a password. Save it as .xlsx or CSV, without one.")
    is_workbook = content.startswith(b"PK\x03\x04")
    if is_workbook:
        pages = workbook_pages(content, options.sheet, name) or {"": Page([])}
    elif options.has_runs and options.sheet != ALL_SHEETS:
        raise InputError(f"{name} is a text file, which has no sheets. Leave out sheet=.")
    else:
        pages = {Path(name).stem: text_page(content, encoding, name, len(options.names) if options.names else None)}
    for page in pages.values():
        for _, row in page.lines:
            row[:] = [_clean_cell(cell, not is_workbook) for cell in row]
        page.lines = [(line, row) for line, row in page.lines if any(cell is not None for cell in row)]
    return pages


def _refuse_summaries(frame: pd.DataFrame, positions: dict[str, int], lines: list[int], page: Page, name: str) -> None:
    """Raise `InputError` for a row that sums up the others, by its formula, its label or its numbers."""
    line = min(page.totals.keys() & set(lines), default=None)
    if line is not None:
        raise InputError(
            f"Cell {letter_of(page.totals[line])}{line} of {name} has a formula over the cells above it, so its row "
            "seems to sum up the others, and is no run. Delete it."
        )
    # A run sheet states each sensor's noise as in "y: sd 0.1", which is no label of a statistic.
    summary = summary_row(frame.drop(columns=READS, errors="ignore") if frame.shape[1] > 1 else frame, lines)
    if summary is not None:
        row, title = summary
        cell = f"Cell {letter_of(positions[title])}{lines[row]} of {name}, in column {title!r},"
        label = frame[title].iloc[row]
        if not isinstance(label, str):
            raise InputError(
                f"Line {lines[row]} of {name} stands apart, and holds the means or the sums of the rows above it. "
                "Delete it if it sums up the runs. If it is a run, write it like the others, right below them."
            )
        raise InputError(f"{cell} holds {label!r}, so its row seems to sum up the others, and is no run. Delete it.")


def _refuse_commented_out(body: Lines, name: str) -> None:
    """Ask about a few runs that start with "#". If most do, that is only how the runs are numbered."""
    marked = [line for line, row in body if isinstance(row[0], str) and re.match(r"#\s*[\da-z]", row[0])]
    if 0 < 2 * len(marked) < len(body):
        raise InputError(f"Line {marked[0]} of {name} seems to be commented out. Delete it, or else its '#'.")


def _add_units_column(frame: pd.DataFrame, units: dict[str, str], name: str) -> None:
    """State the units in a column, as a run sheet does. A column stays with its rows when tables are joined."""
    statements = frame[UNITS].dropna().unique().tolist() if UNITS in frame else []
    are_statements = all(stated_units(cell) is not None for cell in statements)
    if units:
        if not are_statements or len(statements) > 1:
            raise InputError(f"{name} has both a row of units and a column {UNITS!r}. Keep one of them.")
        frame[UNITS] = "; ".join([*statements, statement(units)])
    elif are_statements and statements and RIG in frame and frame[RIG].nunique() > 1:
        # Each rig has its own units, or none.
        by_rig = frame[UNITS].groupby(frame[RIG])
        frame[UNITS] = frame[UNITS].mask(by_rig.transform("nunique") == 1, by_rig.transform("first"))
    elif are_statements and len(statements) == 1 and frame[UNITS].isna().any():
        # One statement holds for the whole file, also for rows that were added below it.
        frame[UNITS] = statements[0]


def _units_throughout(frame: pd.DataFrame) -> dict[str, str]:
    """Return what the column of units says, if it says the same in every row."""
    cells = frame[UNITS].unique() if UNITS in frame else []
    return dict(stated_units(cells[0]) or []) if len(cells) == 1 else {}


def _clean_cell(cell: Cell, from_text: bool) -> Cell:
    """Return a cell without the spaces around it or the apostrophe that guards a formula, and None for no text."""
    if not isinstance(cell, str):
        return cell
    cell = cell.strip().strip("\u200b\ufeff\0")
    if from_text and cell.startswith("'") and FORMULA.match(cell):
        cell = cell[1:]
    return cell or None
