"""Finds the tables in a workbook. Each cell is read as a person sees it."""

import zipfile
from collections.abc import Collection

from mlsa_rs._errors import import_extra, warn_of_input
from mlsa_rs._tables import cells, header
from mlsa_rs._tables.grid import Held
from mlsa_rs._tables.packed import Content
from mlsa_rs._tables.workbooks import ods, office, xls
from mlsa_rs._tables.workbooks.page import Page

STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _pages(content: Content) -> dict[str, Page]:
    """The visible sheets."""
    with content.seekable() as file:
        if content.start.startswith(STARTS[1]):
            return xls.pages(file)
        with zipfile.ZipFile(file) as archive:
            is_open_document = "content.xml" in archive.namelist()
            return ods.pages(archive) if is_open_document else office.pages(archive)


def _fit(page: Page, names: Collection[str]) -> tuple[int, bool]:
    """How many of the `names` a sheet's header has, and whether it holds rows of numbers."""
    head = [header.filled(row) for row in page.rows[: header.HEAD_ROWS]]
    known = max(header.known(row, names) for row in head)
    numbers = any(any(map(cells.is_number, row)) for row in head) and sum(map(bool, head)) > 2
    return known, numbers or known > 1


def _grid(page: Page, names: Collection[str], least: int) -> Held:
    rows = page.rows
    at, has_header = header.header_row(rows[: header.HEAD_ROWS], names, least)
    first = at + has_header
    for top, bottom, column in page.merged:
        if first <= top < len(rows) and column < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[column] = rows[top][column]
    for place in page.left_out[:1]:
        warn_of_input(f"The cells from {place} on lie far from the table, and are left out.")
    pandas, numbers = import_extra("pandas", "tables"), range(first + 1, len(rows) + 1)
    frame = pandas.DataFrame(rows[first:], numbers, range(len(rows[0])), dtype=object)
    titles = [cells.label(cell) if has_header and cell is not None else "" for cell in rows[at]]
    return Held(frame.mask(frame.isna() | frame.isin(["", " "])), titles, has_header)


def grids(content: Content, names: Collection[str], least: int) -> dict[str, Held]:
    """The sheets that look most like a table with these `names`."""
    pages = {
        name: page
        for name, page in _pages(content).items()
        if any(map(header.filled, page.rows[: header.HEAD_ROWS]))
    }
    fits = {name: _fit(page, names) for name, page in pages.items()}
    best = [name for name, fit in fits.items() if fit == max(fits.values())]
    return {name: _grid(pages[name], names, least) for name in best}
