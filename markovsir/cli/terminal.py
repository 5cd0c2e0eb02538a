"""Messages on standard error."""

import sys

from markovsir.cli.text import printable

_CLEAR_LINE = "\r\x1b[K"


def tell(message: str) -> None:
    over_any_bar = _CLEAR_LINE if sys.stderr.isatty() else ""
    print(f"{over_any_bar}markovsir: {printable(message)}", file=sys.stderr, flush=True)
