"""The summary for a person: a few facts, then a small chart. It is plain text, with no markup."""

import itertools
import math
import sys
import textwrap
from collections.abc import Iterator, Sequence
from decimal import Decimal

from markovsir.arrays import Number
from markovsir.cli.number_text import brief, in_full, is_short_fraction
from markovsir.cli.reports.base import Facts, Histogram, Prose, Report, ShownTable, View
from markovsir.cli.terminal import with_plain_fractions
from markovsir.files.escaping import printable
from markovsir.results.display import accuracy_facts
from markovsir.solvers.solutions import Accuracy

_SCREEN_WIDTH, _LONGEST_BAR, _SHORTEST_BAR = 80, 44, 8
_MOST_ROWS, _LONGEST_CONDITION, _LEAST_FLOAT = 40, 24, 1e-290
_DECIMALS, _LEAST_WRITTEN = 4, 1e-12
_SOLVED_DIGITS, _SIMULATED_DIGITS, _ERROR_DIGITS = 10, 5, 2
_EIGHTHS = " ▏▎▍▌▋▊▉█"
_IN_ASCII = str.maketrans({"≥": ">="} | dict(zip(_EIGHTHS, " ...#####", strict=True)))


def as_table(report: Report, encoding: str) -> Iterator[str]:
    view = report.view()
    lines = _lines(report, view) if isinstance(view, Prose) else _summary(report, view)
    has_blocks = _EIGHTHS.encode(encoding, "replace").decode(encoding) == _EIGHTHS
    for line in map(with_plain_fractions, lines):
        yield printable(line if has_blocks else line.translate(_IN_ASCII)).rstrip() + "\n"


def _lines(report: Report, prose: Prose) -> Iterator[str]:
    for number, paragraph in enumerate(prose.paragraphs):
        yield from [""] * bool(number) + paragraph.split("\n")
    for name, text in _condition(report.about()).items():
        yield from ["", f"In the model, {name} is {text}."]


def _summary(report: Report, view: View) -> list[str]:
    about = report.about()
    facts = {"model": about["model"]} | _condition(about) | _worded(report.summary())
    width = max(map(len, facts))
    lines = [report.name, *(f"  {name:{width}}  {text}" for name, text in facts.items())]
    for part in view if isinstance(view, list) else [view]:
        if isinstance(part, Histogram | ShownTable):
            lines += ["", *(_histogram(part) if isinstance(part, Histogram) else _listing(part))]
    for note in [*report.notes(), *report.advice()]:
        lines.append("")
        for line in note.splitlines():
            lines += textwrap.wrap(line, _SCREEN_WIDTH, initial_indent="  ", subsequent_indent="  ")
    return lines


def _condition(about: Facts) -> dict[str, str]:
    """The probability of the condition that the model is given."""
    if (probability := about.get("given_probability")) is None:
        return {}
    label = about["given"] if len(about["given"]) <= _LONGEST_CONDITION else "given"
    # As a float, so small a number has lost digits or become 0.
    is_lost = isinstance(probability, float) and probability < _LEAST_FLOAT
    return {f"P({label})": f"below {_LEAST_FLOAT:g}" if is_lost else _number(probability, _SOLVED_DIGITS)}


def _worded(facts: Facts) -> dict[str, str]:
    is_solved = "method" in facts
    digits = _SOLVED_DIGITS if is_solved else _SIMULATED_DIGITS
    worded = {
        name.replace("_", " "): _number(value, _ERROR_DIGITS if name == "mean_error" else digits)
        for name, value in facts.items()
        if name not in ("var", "unlisted", "mean_certified", *Accuracy._fields)
        and not name.startswith("log_")
    }
    for name in ("probability", "decay_rate"):
        # As a float, so small a number has lost digits or become 0.
        if isinstance(facts.get(name), float) and facts[name] < sys.float_info.min:
            worded[name.replace("_", " ")] = f"exp({facts[f'log_{name}']:.{digits}g})"
    if "mean_error" in facts and not facts.get("mean_certified", facts["certified"]):
        worded["mean error"] += " (estimated)"
    if is_solved:
        worded |= accuracy_facts(Accuracy(*(facts[name] for name in Accuracy._fields)))
    return worded


def _number(value: Number, digits: int) -> str:
    if isinstance(value, Decimal):
        return in_full(value)
    if is_short_fraction(value) and value.denominator > 1:
        return f"{value} = {float(value):.{digits}g}"
    return brief(value, digits)


def _histogram(histogram: Histogram) -> list[str]:
    labels, chances = zip(*itertools.chain(*histogram.groups), strict=True)
    exact = all(map(is_short_fraction, chances))
    # Even the rarest mode is given to two digits, and has a bar.
    tallest = [max(float(each.probability) for each in group) for group in histogram.groups]
    decimals = max([_DECIMALS, *(1 - math.floor(math.log10(p)) for p in tallest if p > _LEAST_WRITTEN)])
    texts = [str(p) if exact else f"{float(p):z.{decimals}f}" for p in chances]
    least = min(tallest) / 2 if len(tallest) > 1 else math.inf
    return _charted([histogram.headings, *zip(labels, texts, strict=True)], "", chances, least)


def _listing(listing: ShownTable) -> list[str]:
    total = len(next(iter(listing.columns.values())))
    most = total if listing.is_whole else _MOST_ROWS
    # Times are sampled evenly over the whole table, so that the chart keeps its shape.
    stride = math.ceil(total / most) if next(iter(listing.columns)) in ("time", "total") else 1
    shown = {name: column[::stride][:most] for name, column in listing.columns.items()}
    rows = [[brief(value) for value in row] for row in zip(*shown.values(), strict=True)]
    drawn = listing.drawn if listing.drawn in shown else None
    lines = _charted(
        [list(shown), *rows],
        f"bars: {drawn}" if drawn else "",
        [height or 0 for height in shown[drawn]] if drawn else [0] * len(rows),
    )
    if len(rows) < total:
        lines.append(f"  {len(rows)} of {total:,} rows. For all of them, use --format csv.")
    return lines


def _charted(
    rows: Sequence[Sequence[str]], heading: str, heights: Sequence[Number], least: float = math.inf
) -> list[str]:
    """Aligned columns, with a bar beside each row but the first. A height of `least` or more always shows."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["".join(f"  {cell:>{width}}" for cell, width in zip(row, widths, strict=True)) for row in rows]
    room = min(max(_SCREEN_WIDTH - len(lines[0]) - 2, _SHORTEST_BAR), _LONGEST_BAR)
    tallest = max((height for height in heights if height < math.inf), default=0) or 1
    lengths = (room * float(h / tallest if h < tallest else 1) for h in heights)
    bars = [heading, *(_bar(max(n, (h >= least) / 8)) for n, h in zip(lengths, heights, strict=True))]
    return [f"{line}  {bar}" for line, bar in zip(lines, bars, strict=True)]


def _bar(length: float) -> str:
    whole, part = divmod(round(8 * length), 8)
    return _EIGHTHS[-1] * whole + _EIGHTHS[part]
