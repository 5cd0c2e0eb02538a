"""What NetLogo writes: the tables of BehaviorSpace, and exported plots."""

import csv
import io
import re
from collections.abc import Sequence

from markovsir.files.decoding import Unreadable
from markovsir.files.headings import Naming, listed
from markovsir.files.text_format import records

#: A plot's points have these four columns for each pen, and the pens' names stand in the line above.
_PEN = ["x", "y", "color", "pen down?"]
_POINTS = re.compile(rb'"?x"?([,;\t]) ?"?y"?\1 ?"?color"?\1 ?"?pen down\?')


def settings(headings: Sequence[str]) -> range:
    """The columns that hold a run's settings. BehaviorSpace puts them between [run number] and [step]."""
    if "[run number]" in headings and "[step]" in headings:
        return range(headings.index("[run number]") + 1, headings.index("[step]"))
    return range(0)


def plot_as_table(text: bytes, naming: Naming, notes: list[str]) -> bytes:
    """An exported plot as a column of times and one for each pen, on the lines that its points had.

    Any other text is left as it is. Of several plots, the one whose pens have the most known names is taken.
    """
    if not (b"export-" in text[:200] and (header := _POINTS.search(text))):
        return text
    rows = list(records(text.decode().split("\n"), header[1].decode()))
    pens = {
        k: [name.strip('"') for name in rows[k - 1][2][:: len(_PEN)] if name]
        for k, (_, _, cells) in enumerate(rows)
        if k and cells[: len(_PEN)] == _PEN
    }
    if not pens:
        return text
    best = max(pens, key=lambda k: naming.recognised(pens[k]))
    names, table = pens[best], io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    table.write("\n" * (rows[best][0] - 1))
    writer.writerow(["time", *names])
    for line, _, cells in rows[best + 1 :]:
        if not any(cells):
            break
        times, values = (cells[column :: len(_PEN)][: len(names)] for column in (0, 1))
        if len(distinct := list(dict.fromkeys(filter(None, times)))) > 1:
            raise Unreadable(
                f"has pens at different times in line {line}: {listed(distinct)}. Plot them in step."
            )
        writer.writerow([*distinct, *values])
    others = f", and not the {len(pens) - 1} other plot(s)" * (len(pens) > 1)
    notes.append(f"Read NetLogo's plot of {listed(names)}, with x as the time{others}.")
    return table.getvalue().encode()
