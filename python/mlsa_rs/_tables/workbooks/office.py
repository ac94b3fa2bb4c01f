"""Excel 2007 and later. Calamine gives the values, and a scan of each sheet gives the rest.

Calamine holds a sheet as one block, so cells far from the table are taken out of it first.
"""

import io
import posixpath
import zipfile
from xml.etree import ElementTree

from mlsa_rs._errors import import_extra
from mlsa_rs._tables.workbooks import page, xlsb, xlsx
from mlsa_rs._tables.workbooks.page import Page


def _targets(archive: zipfile.ZipFile, book: str) -> dict[str, str]:
    """The part that each of the book's links leads to."""
    links = ElementTree.fromstring(archive.read(f"xl/_rels/{book}.rels"))
    return {
        each.attrib["Id"]: posixpath.join("/xl", each.attrib["Target"]).lstrip("/")
        for each in links
    }


def pages(archive: zipfile.ZipFile) -> dict[str, Page]:
    calamine, parts = import_extra("python_calamine", "tables"), archive.namelist()
    binary = "xl/workbook.bin" in parts
    if not binary and "xl/workbook.xml" not in parts:
        raise ValueError("it is not a workbook that can be opened")
    book = xlsb.Book(archive) if binary else xlsx.Book(archive)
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
