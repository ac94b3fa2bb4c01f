"""Scans the XML of OpenDocument sheets, and of xlsx or xlsm workbooks.

No reader tells the formats and errors of OpenDocument cells in a time that suits a table.
"""

import datetime as dt
import functools
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from mlsa_rs._tables import cells
from mlsa_rs._tables.packed import check_size
from mlsa_rs._tables.workbooks import page
from mlsa_rs._tables.workbooks.page import Page, Place, Scan

#: The bytes that a cell takes while its sheet is read.
_CELL_BYTES = 200
_PLACE = rb'\br="([A-Z]+)(\d+)"'
#: The start of a cell that is not empty; and any cell, or the start of a row.
_FILLED = re.compile(rb"<(?:\w+:)?c [^>]*?" + _PLACE + rb"[^>]*(?<!/)>")
_CELL = re.compile(rb"<(?:\w+:)?(?:c\b([^>]*?)(?:/>|>(.*?)</(?:\w+:)?c>)|row\b([^>]*)>)", re.S)
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_FORMULA, _VALUE = re.compile(rb"<(?:\w+:)?f[ >/]"), re.compile(rb"<(?:\w+:)?v>([^<]+)")
_STYLE = re.compile(rb'\bs="(\d+)"')


def _name(tag: str) -> str:
    return tag.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """By their plain names. LibreOffice's own kind of value comes last, and so it wins."""
    return {
        _name(key): value for key, value in sorted(element.items(), key=lambda it: "calc" in it[0])
    }


def _value(cell: ElementTree.Element, own: dict[str, str], place: Place) -> Any:
    lines = ["".join(each.itertext()) for each in cell.findall("{*}p")]
    kind = own.get("value-type")
    text = "\n".join(lines) or own.get("string-value", "")
    if kind == "error" or ("formula" in own and text.startswith(("#", "Err:"))):
        return page.unreadable(text or page.ERROR, place)
    if "value" in own and kind != "string":
        stored = float(own["value"])
        if kind == "percentage" or "%" not in text:
            return page.as_shown(stored, float(kind == "percentage"))
        # A format may multiply by 100, or only print the sign. The text shows which.
        shown = [100 * abs(it) for it in cells.readings(text).values()] or [100 * abs(stored)]
        scale = min(
            (1.0, 0.01), key=lambda it: min(abs(100 * it * abs(stored) - each) for each in shown)
        )
        return page.as_shown(stored, scale)
    if "date-value" in own:
        return dt.datetime.fromisoformat(own["date-value"][:19])
    if "boolean-value" in own:
        return own["boolean-value"] == "true"
    if "formula" in own and not lines and "string-value" not in own:
        return page.unreadable(page.NO_VALUE, place)
    return text


def _filled(row: ElementTree.Element, number: int) -> Iterator[tuple[int, Any, int]]:
    """Each cell that is not blank: its column, its value, and the rows that it spans."""
    column = 0
    for cell in row:
        own = _attributes(cell)
        count = int(own.get("number-columns-repeated", 1))
        if not cells.is_blank(value := _value(cell, own, (number, column))):
            check_size(count * _CELL_BYTES)
            span = int(own.get("number-rows-spanned", 1))
            yield from ((at, value, span) for at in range(column, column + count))
        column += count


def pages(archive: zipfile.ZipFile) -> dict[str, Page]:
    found = {}
    hidden = set()
    number = 0
    values: dict[Place, Any] = {}
    merged: list[tuple[int, int, int]] = []
    with archive.open("content.xml") as file:
        for _, element in ElementTree.iterparse(file):
            if (tag := _name(element.tag)) not in ("style", "table-row", "table"):
                continue
            own = _attributes(element)
            if tag == "table-row":
                count = int(own.get("number-rows-repeated", 1))
                row = list(_filled(element, number))
                check_size((len(values) + count * len(row)) * _CELL_BYTES)
                rows = range(number, number + count * bool(row))
                values |= {(at, it[0]): it[1] for at, it in itertools.product(rows, row)}
                merged += [(number, number + span - 1, at) for at, _, span in row if span > 1]
                number += count
            elif tag == "table":
                if own.get("style-name") not in hidden:
                    found[own.get("name", "")] = Page.of_cells(values, merged)
                values = {}
                merged = []
                number = 0
            elif any(_attributes(each).get("display") == "false" for each in element):
                hidden.add(own.get("name"))
            element.clear()
    return found


@functools.cache
def _column(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - 64, letters, 0) - 1


def _cells(content: bytes) -> Iterator[tuple[Place, re.Match[bytes]]]:
    """Each cell that is not empty. One with no address follows the one before."""
    row = column = -1
    for cell in _CELL.finditer(content):
        if cell[3] is not None:
            number = re.search(rb'\br="(\d+)"', cell[3])
            row = int(number[1]) - 1 if number else row + 1
            column = -1
            continue
        place = re.search(_PLACE, cell[1])
        row, column = (int(place[2]) - 1, _column(place[1])) if place else (row, column + 1)
        if cell[2]:
            yield (row, column), cell


def _trimmed(content: bytes) -> Scan:
    places = _FILLED.findall(content)
    rows = {row for _, row in places}
    columns = {column for column, _ in places}
    numbers = {int(row) - 1 for row in rows}, set(map(_column, columns))
    last = page.extent(*numbers)
    if not places or last == (max(numbers[0]), max(numbers[1])):
        return Scan(content)
    scan = Scan(b"")
    kept = []
    start = 0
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
