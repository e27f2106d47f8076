"""Files for `read_table`, from text or from rows."""

import io

import openpyxl

import pyomo_oed as oed


def read(tmp_path, content, **options):
    (tmp_path / "runs.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return oed.read_table(tmp_path / "runs.csv", **options)


def workbook(merged=(), **sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        for cells in merged:
            page.merge_cells(cells)
    book.save(content)
    return content.getvalue()
