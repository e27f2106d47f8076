"""The sheets of an Excel workbook as rows of cells."""

from __future__ import annotations

import bisect
import io
import itertools
import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from ..errors import InputError, listing
from .cells import Cell, Lines, Page, is_value, letter_of, require_size
from .formats import shown_unit
from .references import NOTES_HEADING, referred_titles
from .rig_frames import RIG
from .spelling import is_unit, trailing_unit

_logger = logging.getLogger(__name__)

#: For `sheet`: every visible one that holds a table.
ALL_SHEETS = "*"
#: A workbook is a ZIP archive, and a small one can unpack to any size. This many bytes are the most.
_MOST_UNPACKED = 2**30
#: Its members are scanned this many bytes at a time.
_PIECE = 2**22
#: Finding the table on a sheet takes some milliseconds, so more sheets than this would take minutes.
_MOST_SHEETS = 2000
#: So many rows of each sheet are searched for references, before several tables are refused. A run sheet has one in
#: every run that uses an online sensor.
_REFERENCES_WITHIN = 2000
#: So many rows are searched for a run sheet's header, which leaves room for a title and notes above it.
_HEADER_WITHIN = 20
#: A range of merged cells in a sheet's XML.
_MERGED = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})[\"']")
#: A formula over a range of one column. Its groups are the column, the first line and the last.
_STATISTIC = re.compile(
    r"(?:AVERAGE|SUM|SUBTOTAL|MEDIAN|STDEV|VAR|MIN|MAX|COUNT)[A-Z.]*\((?:\d+,)?([A-Z]+)(\d+):\1(\d+)\)"
)


def workbook_pages(content: bytes, sheet: str | int | list[str | int] | None, name: str) -> dict[str, Page]:
    """Return the sheets that are asked for, by their titles. Without `sheet`, that is the only one with a table.

    The sheets to which their rows refer come with them.
    """
    from openpyxl.reader.excel import ExcelReader

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
            raise InputError(f"{name} unpacks to more than the limit of 1 GiB. Save the table as CSV.")
        if sum("worksheets/" in member and member.endswith(".xml") for member in archive.namelist()) > _MOST_SHEETS:
            raise InputError(
                f"{name} has more than the limit of {_MOST_SHEETS:,} sheets. Divide it into several files."
            )
        scans = {member: _scan_xml(archive.open(member), name) for member in archive.namelist() if ".xml" in member}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            values, formulas = (ExcelReader(io.BytesIO(content), True, data_only=only) for only in (True, False))
            values.read()
            formulas.read()
            members = {entry.name: relation.target for entry, relation in values.parser.find_sheets()}
            titles = _choose_sheets(values.wb.worksheets, formulas.wb.worksheets, sheet, name)
            require_size(name, cells=sum(scans[members[title]].cells for title in titles))
            pages = {}
            rows = 0
            cells = 0
            while titles:
                title = titles.pop(0)
                cells += scans[members[title]].cells
                require_size(name, cells=cells)
                pages[title] = _read_sheet(values.wb[title], formulas.wb[title], name)
                _fill_merged_cells(pages[title], scans[members[title]].merged)
                rows += len(pages[title].lines)
                require_size(name, rows=rows)
                referred = referred_titles((row for _, row in pages[title].lines), values.wb.sheetnames)
                titles += [other for other in referred if other not in pages and other not in titles]
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name} is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV.") from None
    return pages


class _XmlScan(NamedTuple):
    """What the raw XML of a member of the archive shows: its merged ranges, and its number of cells."""

    merged: list[str]
    cells: int


def _scan_xml(member: IO[bytes], name: str) -> _XmlScan:
    """Find the merged ranges, which openpyxl's streaming reader leaves out, and count the cells without parsing."""
    ranges: dict[bytes, None] = {}
    cells = 0
    tail = b""
    while piece := member.read(_PIECE):
        cells += sum(map(piece.count, (b"<c ", b"<c>", b"<c/>", b"<si>")))
        require_size(name, cells=cells)
        ranges.update(dict.fromkeys(_MERGED.findall(tail + piece)))
        tail = piece[-64:]  # A range may straddle two pieces.
    return _XmlScan([reference.decode() for reference in ranges], cells)


def _choose_sheets(
    values: list[ReadOnlyWorksheet],
    formulas: list[ReadOnlyWorksheet],
    sheet: str | int | list[str | int] | None,
    name: str,
) -> list[str]:
    """Return the titles of the sheets that are named, or else of the visible ones that hold numbers.

    `values` and `formulas` are the same sheets, read with the formulas' results and with their text.
    """
    titles = [page.title for page in values]
    if sheet is not None and sheet != ALL_SHEETS:
        chosen = [_title(one, titles, name) for one in (sheet if isinstance(sheet, list) else [sheet])]
        if len(set(chosen)) < len(chosen):
            raise InputError(f"sheet= names a sheet of {name} twice, whose runs would count twice. Name each once.")
        return chosen
    filled = [
        page_of_values
        for page_of_values, written in zip(values, formulas)
        if page_of_values.sheet_state == "visible"
        and any(cell is not None for row in _rows(written, name) for cell in row)
        and not _holds_only_notes(page_of_values, name)
    ]
    with_numbers = [page for page in filled if _has_numbers(page, name)]
    chosen = [page.title for page in with_numbers or filled]
    if sheet is None and len(chosen) > 1:
        heads = (itertools.islice(_rows(page, name), _REFERENCES_WITHIN) for page in with_numbers)
        referred = referred_titles(itertools.chain.from_iterable(heads), titles)
        tables = [title for title in chosen if title not in referred]
        is_one_for_each_rig = all(_names_rigs(page, name) for page in values if page.title in tables)
        if len(tables) > 1 and not is_one_for_each_rig:
            raise InputError(
                f"{name} has tables on the sheets {listing(tables)}. Choose one, as in sheet={tables[0]!r}. If each "
                f"is a run, give sheet={ALL_SHEETS!r} or a list of them."
            )
    for title in (title for title in titles if title not in chosen):
        _logger.info("The sheet %r of %s is hidden or has no numbers, and is not read.", title, name)
    return chosen


def _names_rigs(page: ReadOnlyWorksheet, name: str) -> bool:
    """Return whether the sheet has the heading `RIG`, as the sheets of a plan for several rigs have."""
    return any(RIG in row for row in itertools.islice(_rows(page, name), _HEADER_WITHIN))


def _title(sheet: str | int, titles: list[str], name: str) -> str:
    """Return the title of the sheet that is given by its title or its position."""
    title = titles[sheet] if isinstance(sheet, int) and 0 <= sheet < len(titles) else sheet
    if title not in titles:
        raise InputError(f"{name} has no sheet {sheet!r}; its sheets are {listing(titles)}.")
    return str(title)


def _holds_only_notes(page: ReadOnlyWorksheet, name: str) -> bool:
    """Return whether this is a run sheet's sheet of notes. It may have been signed and dated, but has no table."""
    rows = _rows(page, name)
    if NOTES_HEADING not in next(rows, ()):
        return False
    return sum(sum(map(is_value, row)) > 1 for row in rows) < 2


def _has_numbers(page: ReadOnlyWorksheet, name: str) -> bool:
    """Return whether a sheet has numbers. Those pasted as text count, if they are more than a version and a year."""
    rows_of_text = 0
    for row in _rows(page, name):
        if any(isinstance(cell, (int, float)) for cell in row):
            return True
        if sum(isinstance(cell, str) and is_value(cell.strip()) for cell in row) > 1:
            rows_of_text += 1
        if rows_of_text > 1:
            return True
    return False


def _rows(page: ReadOnlyWorksheet, name: str, values_only: bool = True) -> Iterator[tuple[Cell, ...]]:
    """Yield all rows of a sheet, within the limits on a table's size."""
    page.reset_dimensions()  # Some programs write a wrong extent, which would cut the table short.
    cells = 0
    for line, row in enumerate(page.iter_rows(values_only=values_only), start=1):
        cells += len(row)
        require_size(name, rows=line, cells=cells)
        yield row


def _read_sheet(values: ReadOnlyWorksheet, formulas: ReadOnlyWorksheet, name: str) -> Page:
    """Return a sheet's cells, with the units of their number formats and the lines whose formulas sum up others."""
    page = Page([])
    for line, (cells, written) in enumerate(zip(_rows(values, name, False), _rows(formulas, name)), start=1):
        shown = [cell.value for cell in cells]
        for position, cell in enumerate(cells):
            is_formatted_number = type(shown[position]) in (int, float) and cell.has_style
            unit = shown_unit(cell.number_format) if is_formatted_number else None
            if unit:
                page.formats.setdefault(position, {})[line] = unit
        # A formula that was never calculated has no value. As text, it is refused wherever a number is needed.
        row = [formula if value is None else value for value, formula in zip(shown, written)]
        if any(cell is not None for cell in row):
            page.lines.append((line, row))
        for position, formula in enumerate(written):
            match = _STATISTIC.search(formula) if isinstance(formula, str) and formula.startswith("=") else None
            if match and match[1] == letter_of(position) and int(match[2]) < int(match[3]) < line:
                page.totals[line] = position
    return page


def _fill_merged_cells(page: Page, ranges: list[str]) -> None:
    """Copy each merged cell to all its rows. Only numbers and units go to all its columns too: the rest are titles."""
    from openpyxl.utils import range_boundaries

    lines: Lines = page.lines
    numbers = [line for line, _ in lines]
    used = sorted({i for _, row in lines for i, cell in enumerate(row) if cell is not None}) if ranges else []
    for left, top, right, bottom in map(range_boundaries, ranges):
        first = bisect.bisect_left(numbers, top)
        end = bisect.bisect_right(numbers, bottom)
        if first == end or numbers[first] != top or len(lines[first][1]) < left:
            continue
        cell = lines[first][1][left - 1]
        is_shared = is_value(cell) or is_unit(cell) or trailing_unit(cell)
        positions = [i for i in used if left - 1 <= i < (right if is_shared else left)]
        for line, row in lines[first:end]:
            for position in positions:
                row.extend([None] * (position + 1 - len(row)))
                row[position] = cell
                if unit := page.formats.get(left - 1, {}).get(top):
                    page.formats.setdefault(position, {})[line] = unit
        if is_value(cell) and (end - first > 1 or len(positions) > 1):
            page.merged.update(positions)
