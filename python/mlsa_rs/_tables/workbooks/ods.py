"""OpenDocument sheets. No reader tells their formats and errors in a time that suits a table."""

import datetime as dt
import itertools
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from mlsa_rs._tables import cells
from mlsa_rs._tables.packed import check_size
from mlsa_rs._tables.workbooks import page
from mlsa_rs._tables.workbooks.page import Page, Place

#: The bytes that a cell takes while its sheet is read.
_CELL_BYTES = 200


def _name(tag: str) -> str:
    return tag.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """By their plain names. LibreOffice's own kind of value comes last, and so it wins."""
    return {
        _name(key): value for key, value in sorted(element.items(), key=lambda it: "calc" in it[0])
    }


def _value(cell: ElementTree.Element, own: dict[str, str], place: Place) -> Any:
    lines = ["".join(each.itertext()) for each in cell.findall("{*}p")]
    kind, text = own.get("value-type"), "\n".join(lines) or own.get("string-value", "")
    if kind == "error" or ("formula" in own and text.startswith(("#", "Err:"))):
        return page.unreadable(text or page.ERROR, place)
    if "value" in own and kind != "string":
        if text.endswith("%") and kind != "percentage":
            return cells.Percent(float(own["value"]) / 100)
        return page.as_shown(float(own["value"]), float(kind == "percentage"))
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
    found, hidden, number = {}, set(), 0
    values: dict[Place, Any] = {}
    merged: list[tuple[int, int, int]] = []
    with archive.open("content.xml") as file:
        for _, element in ElementTree.iterparse(file):
            if (tag := _name(element.tag)) not in ("style", "table-row", "table"):
                continue
            own = _attributes(element)
            if tag == "table-row":
                count, row = int(own.get("number-rows-repeated", 1)), list(_filled(element, number))
                check_size((len(values) + count * len(row)) * _CELL_BYTES)
                rows = range(number, number + count * bool(row))
                values |= {(at, it[0]): it[1] for at, it in itertools.product(rows, row)}
                merged += [(number, number + span - 1, at) for at, _, span in row if span > 1]
                number += count
            elif tag == "table":
                if own.get("style-name") not in hidden:
                    found[own.get("name", "")] = Page.of_cells(values, merged)
                values, merged, number = {}, [], 0
            elif any(_attributes(each).get("display") == "false" for each in element):
                hidden.add(own.get("name"))
            element.clear()
    return found
