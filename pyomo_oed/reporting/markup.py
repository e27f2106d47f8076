"""A `Page` as HTML. All of its text passes through `_escape`."""

from __future__ import annotations

import base64
import html
import re
from collections.abc import Iterator, Sequence

from .page import Alert, Block, Bullets, Column, Page, Picture, Table
from .style import STYLE

#: The browser is told to run no script and to fetch nothing, whatever the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
#: A table shows this many rows, which fill some ten sheets of paper. The rest is folded.
_OPEN_ROWS = 500
#: Each folded part has this many rows. A browser lays out only the open ones, so 100,000 rows load in seconds.
_FOLDED_ROWS = 2000
#: So many characters of a table fit across A4 or US Letter. A wider table is cut into bands of columns.
_BAND_WIDTH = 96
#: The space between two columns, in characters.
_GUTTER = 3
#: Longer text, and a longer word of a heading, is broken across lines.
_TEXT_WIDTH = 24
#: Control characters, halves of surrogate pairs, and the marks that would reverse the text after a name.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")
#: A picture is not shrunk below this share of its size, at which its labels can just be read. It scrolls instead.
_LEAST_SCALE = 0.5


def as_html(page: Page) -> str:
    """Return the whole document."""
    text = "\n".join(_document(page))
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def _escape(text: str) -> str:
    return html.escape(text, quote=False)


def _document(page: Page) -> Iterator[str]:
    sections = [section for section in page.sections if section.blocks]
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>{_escape(page.title)}</title>\n<style>{STYLE}</style>\n</head>\n<body>"
    yield f"<header>\n<h1>{_escape(page.title)}</h1>"
    yield from map(_alert, sorted(page.alerts, key=lambda alert: not alert.is_grave))
    yield from _answers(page)
    yield "</header>\n<nav>"
    for number, section in enumerate(sections, 1):
        yield f'<a href="#section-{number}">{_escape(section.heading)}</a>'
    yield "</nav>\n<main>"
    for number, section in enumerate(sections, 1):
        yield f'<section id="section-{number}">\n<h2>{_escape(section.heading)}</h2>'
        for block in section.blocks:
            yield from _block(block)
        yield "</section>"
    yield "</main>\n</body>\n</html>\n"


def _alert(alert: Alert) -> str:
    kind = "grave" if alert.is_grave else "mild"
    return f'<p class="alert {kind}"><strong>{_escape(alert.gist)}</strong> {_escape(alert.explanation)}</p>'


def _answers(page: Page) -> Iterator[str]:
    questions = (page.first_question, "How sure is it?", "Does the model fit?", "Would more runs pay?")
    yield "<dl>"
    for question, answer in zip(questions, page.answers):
        yield f"<dt>{_escape(question)}</dt>"
        yield f"<dd><strong>{_escape(answer.gist)}</strong> {_escape(answer.explanation)}</dd>"
    yield "</dl>"


def _block(block: Block) -> Iterator[str]:
    if isinstance(block, Table):
        yield from _table(block)
    elif isinstance(block, Picture):
        yield _picture(block)
    elif isinstance(block, Bullets):
        yield "<ul>"
        yield from (f"<li>{_escape(item)}</li>" for item in block.items)
        yield "</ul>"
    else:
        yield f"<p>{_escape(block)}</p>"


def _picture(picture: Picture) -> str:
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode("ascii")
    size = f'width="{picture.width}" height="{picture.height}" style="min-width:{_LEAST_SCALE * picture.width:.0f}px"'
    image = f'<img alt="{html.escape(picture.caption)}" {size} src="{source}">'
    return f'<figure><div class="scroll">{image}</div><figcaption>{_escape(picture.caption)}</figcaption></figure>'


def _table(table: Table) -> Iterator[str]:
    """Yield all rows of a table, of which those beyond `_OPEN_ROWS` are folded."""
    count = len(table.columns[0].cells)
    bands = _bands(table.columns)
    yield f'<p class="caption">{_escape(table.caption)}</p>'
    for band in bands:
        yield from _grid(band, slice(_OPEN_ROWS))
    if count > _OPEN_ROWS:
        yield f"<p>Those are the first {_OPEN_ROWS} of {count:,} rows. The others are folded below, and are printed"
        yield "only if they are opened.</p>"
    for start in range(_OPEN_ROWS, count, _FOLDED_ROWS):
        stop = min(start + _FOLDED_ROWS, count)
        yield f"<details><summary>Rows {start + 1:,} to {stop:,}</summary>"
        for band in bands:
            yield from _grid(band, slice(start, stop))
        yield "</details>"


def _bands(columns: Sequence[Column]) -> list[list[Column]]:
    """Return groups of columns that each fit across a sheet of paper. Each begins with the first column."""
    first, *others = columns
    room = _BAND_WIDTH - _width(first)
    bands = [[first]]
    used = 0
    for column in others:
        width = _width(column)
        if used and used + width > room:
            bands.append([first])
            used = 0
        bands[-1].append(column)
        used += width
    return bands


def _width(column: Column) -> int:
    """Return about how many characters a column takes, with its gutter."""
    of_heading = min(max(map(len, column.heading.split()), default=0), _TEXT_WIDTH)
    of_cells = max(map(len, column.cells), default=0)
    return _GUTTER + max(of_heading, of_cells if column.is_numeric else min(of_cells, _TEXT_WIDTH))


def _grid(columns: Sequence[Column], rows: slice) -> Iterator[str]:
    """Yield one HTML table. The cells of numbers, which are most, have no class, so that the file stays small."""
    classes = ["" if column.is_numeric else ' class="text"' for column in columns]
    headings = "".join(f"<th{kind}>{_escape(column.heading)}</th>" for column, kind in zip(columns, classes))
    cells = [
        [f"<td{kind}>{_escape(cell)}</td>" for cell in column.cells[rows]] for column, kind in zip(columns, classes)
    ]
    yield f'<div class="scroll rows"><table>\n<thead><tr>{headings}</tr></thead>\n<tbody>'
    yield from (f"<tr>{''.join(row)}</tr>" for row in zip(*cells))
    yield "</tbody></table></div>"
