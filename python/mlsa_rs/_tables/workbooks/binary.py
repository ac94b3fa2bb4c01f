"""Excel's binary formats: xls, which xlrd reads, and xlsb, by Microsoft's [MS-XLSB]."""

import io
import struct
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from mlsa_rs._errors import import_extra
from mlsa_rs._tables.workbooks import page
from mlsa_rs._tables.workbooks.page import Page, Place, Scan

_ROW, _FORMAT, _STYLE, _SHEET, _MERGED, _CELL_STYLES = 0, 44, 47, 156, 176, 617
_CELLS, _ERRORS = range(2, 12), (3, 11)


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
    xlrd = import_extra("xlrd", "tables")
    found = {}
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


def _number(content: bytes, at: int) -> tuple[int, int]:
    """A number of seven bits to a byte, and the place after it."""
    value = shift = 0
    while True:
        value = value | (content[at] & 127) << shift
        shift = shift + 7
        at = at + 1
        if content[at - 1] < 128:
            return value, at


def _records(content: bytes) -> Iterator[tuple[int, bytes, slice]]:
    """Each record's kind, its fields, and its bytes in all."""
    start = 0
    while start < len(content):
        kind, at = _number(content, start)
        size, at = _number(content, at)
        yield kind, content[at : at + size], slice(start, at + size)
        start = at + size


def _text(fields: bytes, at: int) -> tuple[str, int]:
    end = at + 4 + 2 * int.from_bytes(fields[at : at + 4], "little")
    return fields[at + 4 : end].decode("utf-16-le"), end


class Book:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._book = archive.read("xl/workbook.bin")
        self._scales = []
        formats = dict(page.PERCENT_FORMATS)
        of_cells = False
        styles = archive.read("xl/styles.bin") if "xl/styles.bin" in archive.namelist() else b""
        for kind, fields, _ in _records(styles):
            of_cells |= kind == _CELL_STYLES
            if kind == _FORMAT:
                formats[int.from_bytes(fields[:2], "little")] = _text(fields, 2)[0]
            elif kind == _STYLE and of_cells:
                code = formats.get(int.from_bytes(fields[2:4], "little"), "")
                self._scales.append(page.percent_scale(code))

    def visible(self) -> dict[str, str]:
        """Each visible sheet's link."""
        found = {}
        for kind, fields, _ in _records(self._book):
            if kind == _SHEET and not any(fields[:4]):
                link, at = _text(fields, 8)
                found[_text(fields, at)[0]] = link
        return found

    def scan(self, content: bytes) -> Scan:
        scan = Scan(content)
        row = 0
        spans: dict[Place, slice] = {}
        for kind, fields, span in _records(content):
            if kind == _ROW:
                row = int.from_bytes(fields[:4], "little")
            elif kind == _MERGED:
                scan.merged.append(struct.unpack_from("<3I", fields))
            elif kind in _CELLS:
                place = row, int.from_bytes(fields[:4], "little")
                spans[place] = span
                style = int.from_bytes(fields[4:7], "little")
                if kind in _ERRORS:
                    scan.unreadable[place] = page.ERRORS.get(fields[8], page.ERROR)
                elif style < len(self._scales) and self._scales[style]:
                    scan.percents[place] = self._scales[style]
        last = page.extent({row for row, _ in spans}, {column for _, column in spans})
        scan.far = [place for place in spans if place[0] > last[0] or place[1] > last[1]]
        kept = bytearray(content)
        for place in reversed(scan.far):
            del kept[spans[place]]
            scan.unreadable.pop(place, None)
        scan.content = bytes(kept)
        return scan
