"""Parsing of dates. The order of day and month is deduced from the column, and never assumed."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"(?P<day>\d\d?)(st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(,?[ T](?P<hour>\d\d?)(?P<minutes>:\d\d(:\d\d([.,]\d+)?)?)( ?(?P<half>[AP])M)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(:?\d\d)?)?)?"
)
_EITHER_ORDER, *_ONE_ORDER = (
    re.compile(form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        rf"(?P<day>\d\d?)([-/.]) ?(?P<month>\d\d?)\2 ?{_YEAR}",
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<year>(1[5-9]|20)\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>0[1-9]|[12]\d|3[01])",
        rf"([a-z]+,? )?{_DAY}[- /]?{_MONTH},?[- /]?{_YEAR}",
        rf"([a-z]+,? )?{_MONTH}[- ]{_DAY},?[- ]{_YEAR}",
    )
)
_REMEDY = "Write the dates as year-month-day, such as 2024-03-31."


class UnclearDate(Exception):
    """Its arguments are the position of a cell, and what is wrong with it."""


def is_date(cell: str) -> bool:
    """Whether the cell has the form of a date. The date need not exist."""
    return _parts(cell) is not None


def _parts(cell: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(cell) for form in (*_ONE_ORDER, _EITHER_ORDER))), None)


def moments(cells: Sequence[str]) -> list[datetime]:
    """Parse the cells as dates and times. Cells with a time zone are converted to UTC."""
    day_first = _day_first(cells)
    found = []
    for k, cell in enumerate(cells):
        try:
            found.append(_moment(cell, day_first))
        except (ValueError, OverflowError):
            raise UnclearDate(k, f"{cell!r} is not a date such as 2024-03-31.") from None
        if (found[k].tzinfo is None) != (found[0].tzinfo is None):
            raise UnclearDate(k, f"of {cell!r} and {cells[0]!r}, only one has a time zone.")
    _check_year_is_last(cells, found)
    return [moment.astimezone(UTC) if moment.tzinfo else moment for moment in found]


def _moment(cell: str, day_first: bool) -> datetime:
    parts = _parts(cell)
    if parts is None:
        raise ValueError(cell)
    day, month = parts["day"], parts["month"]
    if parts.re is _EITHER_ORDER and not day_first:
        day, month = month, day
    if not month.isdigit():
        month = str(1 + _MONTHS.index(month.lower()))
    year = parts["year"] if len(parts["year"]) == 4 else datetime.strptime(parts["year"], "%y").year
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "P")
    zone = (parts["zone"] or "").upper().replace("UTC", "Z")
    return datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{hour:02}{parts['minutes'] or ':00'}{zone}")


def _check_year_is_last(cells: Sequence[str], found: Sequence[datetime]) -> None:
    """Refuse dates such as 24-03-30 and 24-03-31, which lie closer together if the year comes first."""
    forms = list(map(_EITHER_ORDER.fullmatch, cells))
    with suppress(ValueError):
        if all(forms) and all(len(parts["day"]) == len(parts["year"]) for parts in forms if parts):
            days = [
                date(2000 + int(each["day"]), int(each["month"]), int(each["year"])) for each in forms if each
            ]
            if max(days) - min(days) < max(found).date() - min(found).date():
                raise UnclearDate(
                    len(cells) - 1,
                    f"the year in {cells[-1]!r} could be the first number or the last. {_REMEDY}",
                )


def _day_first(cells: Sequence[str]) -> bool:
    dates = {k: parts for k, cell in enumerate(cells) if (parts := _EITHER_ORDER.fullmatch(cell))}
    day_first = next((k for k, parts in dates.items() if int(parts["day"]) > 12), None)
    month_first = next((k for k, parts in dates.items() if int(parts["month"]) > 12), None)
    if day_first is not None and month_first is not None:
        raise UnclearDate(
            max(day_first, month_first),
            f"{cells[day_first]!r} has the day first, but {cells[month_first]!r} the month. {_REMEDY}",
        )
    if day_first is None and month_first is None:
        for k, parts in dates.items():
            if int(parts["day"]) != int(parts["month"]):
                raise UnclearDate(k, f"the order of day and month in {cells[k]!r} cannot be told. {_REMEDY}")
    return month_first is None
