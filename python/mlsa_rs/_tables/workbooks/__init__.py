"""Finds the tables in a workbook. Each cell is read as a person sees it.

For Excel 2007 and later, Calamine gives the values, and a scan of each sheet gives the rest.
Calamine holds a sheet as one block, so cells far from the table are taken out of it first.
"""

import io
import posixpath
import zipfile
from collections.abc import Collection
from xml.etree import ElementTree

from mlsa_rs._errors import import_extra, warn_of_input
from mlsa_rs._tables import cells, grid
from mlsa_rs._tables.grid import Held
from mlsa_rs._tables.packed import Content
from mlsa_rs._tables.workbooks import binary as xlsb
from mlsa_rs._tables.workbooks import page, xml
from mlsa_rs._tables.workbooks.page import Page

STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _targets(archive: zipfile.ZipFile, book: str) -> dict[str, str]:
    """The part that each of the book's links leads to."""
    links = ElementTree.fromstring(archive.read(f"xl/_rels/{book}.rels"))
    return {
        each.attrib["Id"]: posixpath.join("/xl", each.attrib["Target"]).lstrip("/")
        for each in links
    }


def pages(archive: zipfile.ZipFile) -> dict[str, Page]:
    calamine = import_extra("python_calamine", "tables")
    parts = archive.namelist()
    binary = "xl/workbook.bin" in parts
    if not binary and "xl/workbook.xml" not in parts:
        if any(posixpath.basename(part).startswith("workbook.") for part in parts):
            raise ValueError(
                "its parts are not in the folder xl, where Excel puts them. Open it in a "
                "spreadsheet, and save it again"
            )
        raise ValueError("it is not a workbook that can be opened")
    book = xlsb.Book(archive) if binary else xml.Book(archive)
    targets = _targets(archive, "workbook.bin" if binary else "workbook.xml")
    sheets = {name: targets[link] for name, link in book.visible().items()}
    scans = {it: book.scan(archive.read(it)) for it in sheets.values() if "chartsheets/" not in it}
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as trimmed:
        for part in parts:
            trimmed.writestr(part, scans[part].content if part in scans else archive.read(part))
    copy.seek(0)
    found = {}
    try:
        opened = calamine.CalamineWorkbook.from_filelike(copy)
        for name, scan in ((name, scans[part]) for name, part in sheets.items() if part in scans):
            rows = opened.get_sheet_by_name(name).to_python(skip_empty_area=False)
            found[name] = sheet = Page(rows, scan.merged, page.tables_among(scan.far))
            for place, scale in scan.percents.items():
                if (value := sheet.get(place)) is not None:
                    sheet.put(place, page.as_shown(value, scale))
            for place, what in scan.unreadable.items():
                sheet.put(place, page.unreadable(what, place))
    except calamine.CalamineError as error:
        raise ValueError(f"it is not a workbook that can be opened ({error})") from None
    return found


def _pages(content: Content) -> dict[str, Page]:
    """The visible sheets."""
    with content.seekable() as file:
        if content.start.startswith(STARTS[1]):
            return xlsb.pages(file)
        with zipfile.ZipFile(file) as archive:
            is_open_document = "content.xml" in archive.namelist()
            return xml.pages(archive) if is_open_document else pages(archive)


def _fit(page: Page, names: Collection[str]) -> tuple[int, bool]:
    """How many of the `names` a sheet's header has, and whether it holds rows of numbers."""
    head = [grid.filled(row) for row in page.rows[: grid.HEAD_ROWS]]
    known = max(grid.known(row, names) for row in head)
    numbers = any(any(map(cells.is_number, row)) for row in head) and sum(map(bool, head)) > 2
    return known, numbers or known > 1


def _grid(page: Page, names: Collection[str], least: int) -> Held:
    rows = page.rows
    at, has_header = grid.header_row(rows[: grid.HEAD_ROWS], names, least)
    first = at + has_header
    for top, bottom, column in page.merged:
        if first <= top < len(rows) and column < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[column] = rows[top][column]
    for place in page.left_out[:1]:
        warn_of_input(f"The cells from {place} on lie far from the table, and are left out.")
    pandas = import_extra("pandas", "tables")
    numbers = range(first + 1, len(rows) + 1)
    frame = pandas.DataFrame(rows[first:], numbers, range(len(rows[0])), dtype=object)
    titles = [cells.label(cell) if has_header and cell is not None else "" for cell in rows[at]]
    return Held(frame.mask(frame.isna() | frame.isin(["", " "])), titles, has_header)


def grids(content: Content, names: Collection[str], least: int) -> dict[str, Held]:
    """The sheets that look most like a table with these `names`."""
    pages = {
        name: page
        for name, page in _pages(content).items()
        if any(map(grid.filled, page.rows[: grid.HEAD_ROWS]))
    }
    fits = {name: _fit(page, names) for name, page in pages.items()}
    best = [name for name, fit in fits.items() if fit == max(fits.values())]
    return {name: _grid(pages[name], names, least) for name in best}
