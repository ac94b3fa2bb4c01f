"""Scans the XML of an xlsx or xlsm workbook."""

import functools
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from mlsa_rs._tables.workbooks import page
from mlsa_rs._tables.workbooks.page import Place, Scan

_PLACE = rb'\br="([A-Z]+)(\d+)"'
#: The start of a cell that is not empty; and any cell, or the start of a row.
_FILLED = re.compile(rb"<(?:\w+:)?c [^>]*?" + _PLACE + rb"[^>]*(?<!/)>")
_CELL = re.compile(rb"<(?:\w+:)?(?:c\b([^>]*?)(?:/>|>(.*?)</(?:\w+:)?c>)|row\b([^>]*)>)", re.S)
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_FORMULA, _VALUE = re.compile(rb"<(?:\w+:)?f[ >/]"), re.compile(rb"<(?:\w+:)?v>([^<]+)")
_STYLE = re.compile(rb'\bs="(\d+)"')


@functools.cache
def _column(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - 64, letters, 0) - 1


def _cells(content: bytes) -> Iterator[tuple[Place, re.Match[bytes]]]:
    """Each cell that is not empty. One with no address follows the one before."""
    row = column = -1
    for cell in _CELL.finditer(content):
        if cell[3] is not None:
            number = re.search(rb'\br="(\d+)"', cell[3])
            row, column = int(number[1]) - 1 if number else row + 1, -1
            continue
        place = re.search(_PLACE, cell[1])
        row, column = (int(place[2]) - 1, _column(place[1])) if place else (row, column + 1)
        if cell[2]:
            yield (row, column), cell


def _trimmed(content: bytes) -> Scan:
    places = _FILLED.findall(content)
    rows, columns = {row for _, row in places}, {column for column, _ in places}
    numbers = {int(row) - 1 for row in rows}, set(map(_column, columns))
    last = page.extent(*numbers)
    if not places or last == (max(numbers[0]), max(numbers[1])):
        return Scan(content)
    scan, kept, start = Scan(b""), [], 0
    for place, cell in _cells(content):
        if place[0] > last[0] or place[1] > last[1]:
            kept.append(content[start : cell.start()])
            scan.far.append(place)
            start = cell.end()
    scan.content = b"".join([*kept, content[start:]])
    return scan


class Book:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        #: A library that writes a formula stores 0 for it, and asks Excel to calculate on opening.
        self._stale = any(
            each.get("fullCalcOnLoad") in ("1", "true") for each in self._book.iterfind("{*}calcPr")
        )
        self._scales: dict[bytes, float] = {}
        if "xl/styles.xml" in archive.namelist():
            styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
            formats = page.PERCENT_FORMATS | {
                int(each.attrib["numFmtId"]): each.get("formatCode", "")
                for each in styles.iterfind("{*}numFmts/{*}numFmt")
            }
            for at, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
                if scale := page.percent_scale(formats.get(int(style.get("numFmtId", 0)), "")):
                    self._scales[b"%d" % at] = scale

    def visible(self) -> dict[str, str]:
        """Each visible sheet's link."""
        return {
            sheet.attrib["name"]: next(it for key, it in sheet.items() if key.endswith("}id"))
            for sheet in self._book.iterfind(".//{*}sheet")
            if sheet.get("state", "visible") == "visible"
        }

    def scan(self, content: bytes) -> Scan:
        scan = _trimmed(content)
        found = _MERGED.findall(content)
        scan.merged = [(int(top) - 1, int(end) - 1, _column(left)) for left, top, end in found]
        if not (self._scales or b't="e"' in content or _FORMULA.search(content)):
            return scan
        for place, cell in _cells(scan.content):
            value = found_value[1] if (found_value := _VALUE.search(cell[2])) else b""
            if b't="e"' in cell[1]:
                scan.unreadable[place] = value.decode() or page.ERROR
            elif _FORMULA.search(cell[2]) and (
                (value == b"0" and self._stale) or not (value or b't="str"' in cell[1])
            ):
                scan.unreadable[place] = page.NO_VALUE
            elif (style := _STYLE.search(cell[1])) and style[1] in self._scales:
                scan.percents[place] = self._scales[style[1]]
        return scan
