"""The options that name a file of data and its columns."""

import os
import re

from click import Option, UsageError

from markovsir.cli import values
from markovsir.cli.destination import Destination
from markovsir.files import notation
from markovsir.files.headings import Columns

#: A heading may have commas and equals signs, and a name has neither.
_PAIR = re.compile(r"(.+?)=([^,=]*)(?:,|$)", re.DOTALL)


def options(about: str, in_order: str) -> list[Option]:
    return [
        Option(["--data"], metavar="FILE", required=True, multiple=True, help=about),
        Option(
            ["--columns"],
            metavar="NAMES",
            multiple=True,
            help=f"Where the headings do not tell: every column in order, as in {in_order}, or some as "
            "HEADING=NAME. A - leaves one out.",
        ),
    ]


def path(given: tuple[str, ...], destination: Destination) -> str:
    data = values.only("--data", given) or ""
    check_is_kept(data, "data", destination)
    return data


def check_is_kept(data: str, what: str, destination: Destination) -> None:
    for option, target in (("--output", destination.output), ("--plot", destination.plot)):
        if target and target.is_file() and os.path.exists(data) and target.samefile(data):
            raise UsageError(f"{option} would replace the {what}, {data!r}. Give it a file of its own.")


def columns(given: tuple[str, ...]) -> Columns:
    text = ",".join(given)
    if "=" not in text:
        return text or None
    if rest := _PAIR.sub("", text):
        raise UsageError(
            f"--columns names every column in order, or some as HEADING=NAME, so {rest!r} needs both."
        )
    return notation.mapping(
        "--columns", ((heading.strip(), name.strip()) for heading, name in _PAIR.findall(text))
    )
