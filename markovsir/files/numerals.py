"""Numbers as they are written: with a decimal point or comma, and with or without groups of thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable

_OTHER_MARK = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+|(?=[{mark}]\d))([{mark}]\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}


def plain(cell: str) -> str:
    """The cell with ASCII digits, spaces and minus sign, and without a spreadsheet's marks for text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def value(cell: str, mark: str) -> float:
    """The cell's value with this decimal mark, or NaN if it is then not a number."""
    if not _FORMS[mark].fullmatch(cell):
        return math.inf if is_infinity(cell) else math.nan
    return float(re.sub(f"[{_OTHER_MARK[mark]} '’]", "", cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in _FORMS.values())


def is_infinity(cell: str) -> bool:
    return cell.removeprefix("+").lower() in ("inf", "infinity", "∞")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell shows without doubt, as 0,5 and 1.25 do but 1,250 does not."""
    marks: set[str] = set()
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            marks.update(fits if len(fits) == 1 else ())
    return marks
