"""Messages on standard error."""

import ast
import os
import re
import shlex
import sys

from markovsir.files.escaping import printable

_CLEAR_LINE = "\r\x1b[K"
#: The library's messages suggest Python code. These patterns turn that into command-line options.
_AS_TYPED_HERE = {
    r"\bmath\.inf\b": "inf",
    r"\b(exact|events)=True": r"--\1",
    r"\b(digits|tol|stages)=(\d|inf)": r"--\1 \2",
    r"\bdigits=": "--digits",
    r"\bmax_(memory|minutes)\b": r"--max-\1",
    r"\b(method|rule)='([\w-]+)'": r"--\1 \2",
    r"\btime_to\((\w+=\d+)\)": r"time-to --reach \1",
    r"\btime_to\(('[^']*')\)": r"time-to --reach \1",
    r"\btransient\(inf\)": "'transient --times inf'",
    r"\b(final|quasi|time|peak)_(size|stationary|to|time)\(\)": r"'\1-\2'",
    r"\b(duration|peak|transient|simulate)\((times)?\)": r"'\1'",
    r"\bdeterministic\(\)": "Python's deterministic()",
    r"`\.probability`": "the probability",
    r"\bcolumns=\[\.\.\.\] or ": "",
    r"\bcolumns=\{'([^']*)': '(\w+)'\}": r"--columns '\1=\2'",
    r"\bcolumns=\{'([^']*)': None\}": r"--columns '\1=-'",
    r"\bNone or '-'": "'-'",
    r"\b(with|but|in|out of) (columns|free|over)\b(?=[. ])": r"\1 --\2",
    r"\b(bounds|output)=(?=[ ,])": r"--\1",
    r"\b(counts|events|households|chains)=(?=[ .])": r"--kind \1",
    r'\bmodel\.given\(("[^"]*")\)': r"--given \1",
    r"\bload_model\(path, (\w+)=\.\.\.\)": r"--set \1=VALUE",
    r"\b(observe|until|run|times)=(?=[ ,.])": r"--\1",
    r"ms\.Observation\(\{\.\.\.\}, t0='(.*?)'\), or --t0 in the command": r"--t0 \1",
    r"ms\.Observation\(\{\.\.\.\}, \{'rho': 0\.5\}\)": "--observe-with rho=0.5",
    r"\bSet (susceptible_in|infected_in) to\b": r"Give --set \1=NAMES, with",
    r"\bthe same call\b": "the same command",
}
_OBSERVE = re.compile(r"\bobserve=(?:ms\.Observation\((\{.*?\}), t0=([^)]*)\)|(\{.*?\}))")


def _observe_options(match: re.Match[str]) -> str:
    try:
        columns, t0 = ast.literal_eval(match[1] or match[3]), match[2] and ast.literal_eval(match[2])
        options = [f"--observe {shlex.quote(f'{name}={law}')}" for name, law in columns.items()]
    except (ValueError, SyntaxError, AttributeError):
        return match[0]
    return " ".join(options + [f"--t0 {shlex.quote(str(t0))}"] * bool(match[2]))


def reworded(message: str) -> str:
    """A message from the library, on one line and with command-line options in place of Python code."""
    message = _OBSERVE.sub(_observe_options, message)
    for python, option in _AS_TYPED_HERE.items():
        message = re.sub(python, option, message)
    return " ".join(with_plain_fractions(message).split())


def with_plain_fractions(text: str) -> str:
    """Python's Fraction(1, 4) as it is typed here, 1/4."""
    return re.sub(r"\bFraction\((-?\d+), (\d+)\)", r"\1/\2", text)


def reworded_lines(note: str) -> str:
    return "\n".join(map(reworded, note.splitlines()))


def takes_ansi_codes() -> bool:
    """Whether standard error accepts ANSI codes. An old Windows console would print them as text."""
    if not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
        return False
    if sys.platform != "win32":
        return True
    from rich.console import detect_legacy_windows

    return not detect_legacy_windows()


def tell(message: str) -> None:
    over_any_bar = _CLEAR_LINE if takes_ansi_codes() else ""
    print(f"{over_any_bar}markovsir: {printable(message)}", file=sys.stderr, flush=True)
