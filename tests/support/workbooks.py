"""Writes one small sheet in each format of workbook, with the cells that readers get wrong."""

import struct
import zipfile
from typing import NamedTuple

import openpyxl
import xlsxwriter
import xlwt
from odf import opendocument, table, text


class Percent(NamedTuple):
    value: float


class Merged(NamedTuple):
    """A cell that also covers the one below it."""

    value: str


ERROR, FORMULA = "#N/A", "=50*2"


def placed(rows, far):
    cells = {(r, c): it for r, row in enumerate(rows) for c, it in enumerate(row) if it is not None}
    return [(*place, it) for place, it in sorted({**cells, **far}.items())]


def xlsx(path, cells):
    sheet = (book := openpyxl.Workbook()).active
    for row, column, it in cells:
        cell = sheet.cell(row + 1, column + 1, getattr(it, "value", it))
        if isinstance(it, Percent):
            cell.number_format = "0.0%"
        if isinstance(it, Merged):
            sheet.merge_cells(None, row + 1, column + 1, row + 2, column + 1)
    book.save(path)


def xlsx_with_zeros_for_formulas(path, cells):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for row, column, it in cells:
            if isinstance(it, Merged):
                sheet.merge_range(row, column, row + 1, column, it.value)
            elif isinstance(it, Percent):
                sheet.write(row, column, 100 * it.value, book.add_format({"num_format": '0"%"'}))
            elif it == ERROR:
                sheet.write_formula(row, column, "=NA()", None, ERROR)
            else:
                sheet.write(row, column, it)


def xls(path, cells):
    sheet = (book := xlwt.Workbook()).add_sheet("Positions")
    for row, column, it in cells:
        row, column = min(row, 65535), min(column, 255)
        if isinstance(it, Merged):
            sheet.write_merge(row, row + 1, column, column, it.value)
        elif isinstance(it, Percent):
            sheet.write(row, column, it.value, xlwt.easyxf(num_format_str="0%"))
        elif it == ERROR:
            sheet.row(row).set_cell_error(column, "#N/A!")
        else:
            sheet.write(row, column, xlwt.Formula(it[1:]) if it == FORMULA else it)
    book.save(path)


def _ods_cell(it):
    if it == FORMULA:
        return table.TableCell(formula=f"of:{it}")
    if isinstance(it, Percent):
        return table.TableCell(valuetype="percentage", value=it.value)
    if isinstance(it, int | float):
        return table.TableCell(valuetype="float", value=it)
    more = (
        {"formula": "of:=NA()"}
        if it == ERROR
        else {"numberrowsspanned": 1 + isinstance(it, Merged)}
    )
    (cell := table.TableCell(valuetype="string", **more)).addElement(
        text.P(text=getattr(it, "value", it))
    )
    return cell


def ods(path, cells):
    book, sheet, last = (
        opendocument.OpenDocumentSpreadsheet(),
        table.Table(name="Positions"),
        (-1, -1),
    )
    for row, column, it in cells:
        if row > last[0] + 1:
            sheet.addElement(table.TableRow(numberrowsrepeated=row - last[0] - 1), False)
        if row > last[0]:
            sheet.addElement(line := table.TableRow())
        if gap := column - (last[1] + 1) * (row == last[0]):
            line.addElement(table.TableCell(numbercolumnsrepeated=gap))
        line.addElement(_ods_cell(it))
        last = row, column
    book.spreadsheet.addElement(sheet)
    book.save(str(path))


def _record(kind, fields=b""):
    numbers = (
        bytes([it]) if it < 128 else bytes([it & 127 | 128, it >> 7]) for it in (kind, len(fields))
    )
    return b"".join([*numbers, fields])


def _wide(words):
    return struct.pack("<I", len(words)) + words.encode("utf-16-le")


def xlsb(path, cells):
    """No library writes this format. Excel, which does, always stores a formula's value."""
    data, merged, last = [], [], -1
    for row, column, it in cells:
        data += [_record(0, struct.pack("<I13x", row))] * (row > last)
        start, value, last = (
            struct.pack("<II", column, isinstance(it, Percent)),
            getattr(it, "value", it),
            row,
        )
        merged += [_record(176, struct.pack("<4I", row, row + 1, column, column))] * isinstance(
            it, Merged
        )
        if it in (ERROR, FORMULA):
            data.append(_record(3, start + b"\x2a"))
        else:
            data.append(
                _record(6, start + _wide(value))
                if isinstance(value, str)
                else _record(5, start + struct.pack("<d", value))
            )
    styles = [
        _record(617, struct.pack("<I", 2)),
        *(_record(47, struct.pack("<HH12x", 0, it)) for it in (0, 10)),
    ]
    sheet = _record(156, struct.pack("<II", 0, 1) + _wide("rId1") + _wide("Positions"))
    link = '<Relationships><Relationship Id="rId1" Target="worksheets/sheet1.bin"/></Relationships>'
    head = _record(148, struct.pack("<4I", 0, 9, 0, 9)) + _record(145)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
        archive.writestr("xl/workbook.bin", sheet + _record(144) + _record(132))
        archive.writestr("xl/_rels/workbook.bin.rels", link)
        archive.writestr("xl/styles.bin", b"".join(styles))
        archive.writestr("xl/worksheets/sheet1.bin", b"".join([head, *data, _record(146), *merged]))


WRITERS = {each.__name__: each for each in (xlsx, xlsx_with_zeros_for_formulas, xls, ods, xlsb)}
