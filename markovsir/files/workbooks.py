"""The sheets of a spreadsheet file, each as comma-separated text with a line for every row."""

import csv
import io
import re
import struct
import zipfile
import zlib
from datetime import date

from markovsir.files.decoding import Unreadable

_XLSX_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt=)["']e["']""")
_ODS_ERROR = re.compile(rb'<table:table-cell [^<>]*value-type="error"[^<>]*>')
_ODS_VALUE = rb' (?:office:string-value=""|calcext:value-type="error")'
#: The records BoolErr and Formula of [MS-XLS], each with one of the seven error codes.
_CODE = rb"[\x00\x07\x0f\x17\x1d\x24\x2a]"
_XLS_ERROR = re.compile(
    rb"\x05\x02\x08\x00(....)..%s\x01|\x06\x00..(....)..\x02\x00%s\x00{3}\xff\xff" % (_CODE, _CODE), re.DOTALL
)


def sheets(data: bytes) -> dict[str, bytes]:
    """The text of each sheet that is visible and not empty, by name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(_with_errors_as_text(data)))
        tables = {
            sheet.name: book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise Unreadable(f"cannot be read as a workbook: {error}.") from None
    texts, errors = {}, _errors_in_xls(data)
    for name, rows in tables.items():
        for row, column in errors:
            if row < len(rows) and column < len(rows[row]) and rows[row][column] == "":
                rows[row][column] = "#ERROR!"
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(cell_text, row) for row in rows)
        if rows:
            texts[name] = text.getvalue().encode()
    return texts


def _with_errors_as_text(data: bytes) -> bytes:
    """Turn error values such as #N/A into text. calamine reads them as empty cells, so a row of them would vanish."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    changed = {}
    for name, xml in members.items():
        if name == "content.xml" and b'"error"' in xml:
            changed[name] = _ODS_ERROR.sub(lambda cell: re.sub(_ODS_VALUE, b"", cell[0]), xml)
        elif "worksheets/" in name and (b't="e"' in xml or b"t='e'" in xml):
            changed[name] = _XLSX_ERROR.sub(rb'\1"str"', xml)
    if not changed:
        return data
    with zipfile.ZipFile(rewritten := io.BytesIO(), "w") as archive:
        for name, xml in (members | changed).items():
            archive.writestr(name, xml)
    return rewritten.getvalue()


def _errors_in_xls(data: bytes) -> list[tuple[int, int]]:
    """The row and column of each error value, on whichever sheet."""
    if zipfile.is_zipfile(io.BytesIO(data)):
        return []
    return [struct.unpack("<HH", found[1] or found[2]) for found in _XLS_ERROR.finditer(data)]


def cell_text(cell: object) -> str:
    """A cell as text on one line. A whole number has no decimal point."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else str(cell)
    return cell.isoformat() if isinstance(cell, date) else " ".join(str(cell).split())
