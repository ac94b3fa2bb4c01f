"""Excel 97 to 2003, which xlrd reads."""

import io
from typing import IO, Any

from mlsa_rs._errors import import_extra
from mlsa_rs._tables.workbooks import page
from mlsa_rs._tables.workbooks.page import Page, Place


def _value(xlrd: Any, book: Any, cell: Any, place: Place, scales: list[float]) -> Any:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return page.unreadable(page.ERRORS.get(cell.value, page.ERROR), place)
    if cell.ctype == xlrd.XL_CELL_DATE and 0 < cell.value < 2.9e6:
        return xlrd.xldate_as_datetime(cell.value, book.datemode)
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    # A library that writes a formula gives it an empty text for a value, and names no author.
    if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value and not book.user_name:
        return page.unreadable(page.NO_VALUE, place)
    return page.as_shown(cell.value, scales[cell.xf_index]) if cell.value != "" else None


def pages(file: IO[bytes]) -> dict[str, Page]:
    xlrd, found = import_extra("xlrd", "tables"), {}
    options = {"formatting_info": True, "ragged_rows": True, "logfile": io.StringIO()}
    try:
        book = xlrd.open_workbook(file_contents=file.read(), **options)
    except Exception as error:
        raise ValueError(
            f"it is not a workbook that can be opened, or it has a password ({error})"
        ) from None
    formats = {key: each.format_str or "" for key, each in book.format_map.items()}
    scales = [page.percent_scale(formats.get(each.format_key, "")) for each in book.xf_list]
    for sheet in (each for each in book.sheets() if not each.visibility):
        values = {
            (row, column): _value(xlrd, book, cell, (row, column), scales)
            for row in range(sheet.nrows)
            for column, cell in enumerate(sheet.row(row))
        }
        merged = [(top, below - 1, left) for top, below, left, _ in sheet.merged_cells]
        found[sheet.name] = Page.of_cells(values, merged)
    return found
