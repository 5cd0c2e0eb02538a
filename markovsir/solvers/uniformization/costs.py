"""What the cells and the rows of a window take."""

from markovsir.chains.rates import Rates

#: For each reaction and for the exit rate, in one step. A row costs something even while it is empty.
_SECONDS_PER_CELL, _SECONDS_PER_ROW = 3e-10, 6e-9
#: For each row and reaction of a new layout. The search for the row that it leads to also reads every count.
_SECONDS_PER_LINK, _SECONDS_PER_COUNT = 4e-8, 1e-9


def seconds(rates: Rates, cells: float, rows: float) -> float:
    """On one core, with these numbers summed over the steps."""
    return (len(rates.possible) + 1) * (cells * _SECONDS_PER_CELL + rows * _SECONDS_PER_ROW)


def layout_seconds(rates: Rates, rows: float) -> float:
    """Of making a layout and its rates."""
    return rows * len(rates.possible) * (_SECONDS_PER_LINK + _SECONDS_PER_COUNT * len(rates.network.species))


def memory(rates: Rates, rows: float, cells: float) -> float:
    """Of a layout and its three buffers."""
    return 24 * cells + rows * (160 * (len(rates.possible) + 1) + 48 * len(rates.network.species))
