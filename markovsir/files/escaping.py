"""Text that stays text, on a terminal and in a spreadsheet."""

import re

#: Where a formula would start. Some spreadsheets split a line at semicolons, whatever the quotes say.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-+=@])')
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?")


def printable(text: str) -> str:
    """With control characters spelled out, so that a name cannot drive the terminal or start a new line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def harmless(text: str) -> str:
    """On one line, and no formula."""
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub("'", printable(text))


def csv_cell(text: str) -> str:
    text = harmless(text)
    return '"{}"'.format(text.replace('"', '""')) if re.search('[",;]', text) else text
