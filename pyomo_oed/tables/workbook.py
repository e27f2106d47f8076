"""One sheet of an Excel workbook as rows of cells."""

from __future__ import annotations

import bisect
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from ..errors import InputError, listing
from .cells import Cell, Lines, Page, is_value, letter_of, require_size
from .spelling import is_unit, trailing_unit

_MOST_UNPACKED, _PIECE = 2**30, 2**22
#: A unit in a number format, as in 0.0 "s", is sought in so many first rows.
_FORMATS_WITHIN = 100
_MERGED = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})[\"']")
_STATISTIC = re.compile(
    r"(?:AVERAGE|SUM|SUBTOTAL|MEDIAN|STDEV|VAR|MIN|MAX|COUNT)[A-Z.]*\((?:\d+,)?([A-Z]+)(\d+):\1(\d+)\)"
)


def workbook_page(content: bytes, sheet: str | int | None, name: str) -> Page:
    from openpyxl.reader.excel import ExcelReader

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
            raise InputError(f"{name} unpacks to more than the limit of 1 GiB. Save the table as CSV.")
        merged = {member: _scanned(archive.open(member), name) for member in archive.namelist() if ".xml" in member}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            values, formulas = (ExcelReader(io.BytesIO(content), True, data_only=only) for only in (True, False))
            values.read()
            formulas.read()
            title = _chosen(values.wb.worksheets, formulas.wb.worksheets, sheet, name)
            page = _page(values.wb[title], formulas.wb[title], name) if title is not None else Page([])
        members = {found.name: relation.target for found, relation in values.parser.find_sheets()}
        _spread(page, merged.get(members.get(title, ""), []))
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name} is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV.") from None
    return page


def _scanned(member: IO[bytes], name: str) -> list[str]:
    """The merged ranges, which openpyxl's streaming reader leaves out. Counting the cells here takes no parsing."""
    ranges: dict[bytes, None] = {}
    cells, tail = 0, b""
    while piece := member.read(_PIECE):
        cells += sum(map(piece.count, (b"<c ", b"<c>", b"<c/>", b"<si>")))
        require_size(name, cells=cells)
        ranges.update(dict.fromkeys(_MERGED.findall(tail + piece)))
        tail = piece[-64:]
    return [found.decode() for found in ranges]


def _chosen(
    values: list[ReadOnlyWorksheet], formulas: list[ReadOnlyWorksheet], sheet: str | int | None, name: str
) -> str | None:
    titles = [page.title for page in values]
    if sheet is not None:
        title = titles[sheet] if isinstance(sheet, int) and 0 <= sheet < len(titles) else sheet
        if title not in titles:
            raise InputError(f"{name} has no sheet {sheet!r}; its sheets are {listing(titles)}.")
        return str(title)
    filled = [
        own
        for own, written in zip(values, formulas)
        if own.sheet_state == "visible" and any(cell is not None for row in _rows(written, name) for cell in row)
    ]
    with_numbers = [p for p in filled if any(isinstance(c, (int, float)) for row in _rows(p, name) for c in row)]
    titles = [page.title for page in with_numbers or filled]
    if len(titles) > 1:
        raise InputError(f"{name} has tables on the sheets {listing(titles)}. Choose one, as in sheet={titles[0]!r}.")
    return titles[0] if titles else None


def _rows(page: ReadOnlyWorksheet, name: str) -> Iterator[tuple[Cell, ...]]:
    page.reset_dimensions()  # Some programs write a wrong extent, which would cut the table short.
    cells = 0
    for line, row in enumerate(page.iter_rows(values_only=True), start=1):
        cells += len(row)
        require_size(name, rows=line, cells=cells)
        yield row


def _page(values: ReadOnlyWorksheet, formulas: ReadOnlyWorksheet, name: str) -> Page:
    page = Page([])
    for line, (shown, written) in enumerate(zip(_rows(values, name), _rows(formulas, name)), start=1):
        # A formula that was never calculated has no value. As text, it is refused wherever a number is needed.
        row = [formula if value is None else value for value, formula in zip(shown, written)]
        if any(cell is not None for cell in row):
            page.lines.append((line, row))
        for position, formula in enumerate(written):
            found = _STATISTIC.search(formula) if isinstance(formula, str) and formula.startswith("=") else None
            if found and found[1] == letter_of(position) and int(found[2]) < int(found[3]) < line:
                page.totals[line] = position
    page.units = _shown_units(values)
    return page


def _shown_units(values: ReadOnlyWorksheet) -> dict[int, str]:
    units = {}
    for row in values.iter_rows(max_row=_FORMATS_WITHIN):
        for position, cell in enumerate(row):
            written = cell.number_format if isinstance(cell.value, (int, float)) else ""
            if is_unit(text := re.sub(r'^[^"\\]*|["\\]|;.*', "", written).strip()):
                units[position] = text
    return units


def _spread(page: Page, ranges: list[str]) -> None:
    """A merged cell holds for all its rows. Only numbers and units hold for all its columns: the rest are titles."""
    from openpyxl.utils import range_boundaries

    lines: Lines = page.lines
    numbers = [line for line, _ in lines]
    used = sorted({i for _, row in lines for i, cell in enumerate(row) if cell is not None}) if ranges else []
    for left, top, right, bottom in map(range_boundaries, ranges):
        first, end = bisect.bisect_left(numbers, top), bisect.bisect_right(numbers, bottom)
        if first == end or numbers[first] != top or len(lines[first][1]) < left:
            continue
        cell = lines[first][1][left - 1]
        is_shared = is_value(cell) or is_unit(cell) or trailing_unit(cell)
        positions = [i for i in used if left - 1 <= i < (right if is_shared else left)]
        for _, row in lines[first:end]:
            for position in positions:
                row.extend([None] * (position + 1 - len(row)))
                row[position] = cell
        if is_value(cell) and (end - first > 1 or len(positions) > 1):
            page.merged.update(positions)
