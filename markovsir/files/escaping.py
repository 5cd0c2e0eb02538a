"""Escaping of text, so that neither a terminal nor a spreadsheet can take it for a command."""

import re

#: Where a formula would start. Some spreadsheets split a line at semicolons, whatever the quotes say.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-+=@])')
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?")


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot control the terminal or start a new line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def harmless(text: str) -> str:
    """The text on one line, and escaped so that a spreadsheet does not take it for a formula."""
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub("'", printable(text))


def csv_cell(text: str) -> str:
    text = harmless(text)
    return '"{}"'.format(text.replace('"', '""')) if re.search('[",;]', text) else text
