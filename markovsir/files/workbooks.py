"""The sheets of a spreadsheet file, each as comma-separated text with a line for every row."""

import csv
import io
from datetime import date

from markovsir.files.text import Unreadable


def sheets(data: bytes) -> dict[str, bytes]:
    """Those that can be seen and are not empty, by name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        tables = {
            sheet.name: book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        }
    except CalamineError as error:
        raise Unreadable(f"cannot be read as a workbook: {error}.") from None
    texts = {}
    for name, rows in tables.items():
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(cell_text, row) for row in rows)
        if rows:
            texts[name] = text.getvalue().encode()
    return texts


def cell_text(cell: object) -> str:
    """On one line, and a whole number without its decimal point."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else str(cell)
    return cell.isoformat() if isinstance(cell, date) else " ".join(str(cell).split())
