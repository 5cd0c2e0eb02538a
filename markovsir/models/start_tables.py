"""Random starts as users give them: a table of states, or a distribution of the number infected."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints, Numbers
from markovsir.chains.chain import Chain
from markovsir.chains.starts import Start
from markovsir.chains.states import summed
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.models import contacts
from markovsir.numbers.arithmetic import FLOAT, as_typed

#: A number, equally likely numbers, a dict of probabilities, or a frozen SciPy distribution. Code that needs a number
#: first refuses the others, by `Epidemic.check_fixed_start`.
Infected: TypeAlias = Any

PROBABILITY = "probability"
#: The tails of a SciPy distribution are cut here at first, and then here.
_FIRST_TAIL, _LAST_TAIL = 1e-30, 1e-300
#: The relative error that is allowed for in SciPy's probabilities.
_SCIPY_ROUNDING = 1e-13
#: In one compartment of a population that is not fixed.
_MOST_PEOPLE = 10**15


def columns_of(table: Any) -> dict[str, tuple[Any, ...]]:
    """A copy of a DataFrame or of a dict of columns, which the caller cannot change later."""
    if hasattr(table, "columns") and hasattr(table, "iloc"):
        if not table.columns.is_unique:
            raise InvalidModel(
                f"The start has the column {table.columns[table.columns.duplicated()][0]} twice."
            )
        table = {name: table[name].tolist() for name in table.columns}
    if not isinstance(table, Mapping) or not all(np.ndim(column) == 1 for column in table.values()):
        raise InvalidModel(
            f"A start is a DataFrame with a column for each compartment and one for {PROBABILITY}, or a Transient at "
            f"one time, not {checks.shown(table)}."
        )
    if len(lengths := set(map(len, table.values()))) != 1 or 0 in lengths:
        raise InvalidModel("The columns of a start must have the same number of rows, and at least one.")
    return {name: tuple(column) for name, column in table.items()}


def start_of(columns: Mapping[str, tuple[Any, ...]], epidemic: Epidemic[Chain]) -> Start:
    """Those in a compartment with stages are in its first, unless the table has a column for each stage.

    A compartment that is left out is empty, but if only one is, it holds the rest of a population that is fixed.
    """
    roles, is_fixed = epidemic.roles, epidemic.keeps_population
    population = epidemic.chain.population if is_fixed else _MOST_PEOPLE
    members = {
        name: np.flatnonzero(weights)
        for name, weights in epidemic.columns.items()
        if name not in roles.derived
    }
    if PROBABILITY not in columns or PROBABILITY in members:
        raise InvalidModel(
            f"The start needs a column {PROBABILITY}, with that of each row, and no compartment of that name."
        )
    counts = np.zeros((epidemic.coordinates + 1, len(columns[PROBABILITY])), np.int64)
    is_given = np.zeros(len(counts), bool)
    for name in columns.keys() - {PROBABILITY}:
        species = members[checks.choice("a column of the start", name, members)]
        values = [
            checks.count(f"{name} in row {row} of the start", each) for row, each in enumerate(columns[name])
        ]
        if is_given[species].any() or max(values) > population * bool(species.size):
            raise InvalidModel(
                f"The start counts some of {name} twice."
                if is_given[species].any()
                else f"The start has {max(values)} in {name}, which can hold at most {population * bool(species.size)}."
            )
        if species.size > 1 and species[0] in roles.susceptible:
            raise InvalidModel(
                f"The start needs a column for each group of {name}: {', '.join(roles.species[k] for k in species)}."
            )
        counts[species[:1]], is_given[species] = values, True
    if not is_fixed:
        return _merged_rows(_with_removed(counts, epidemic), columns)
    lacking = [each for each in roles.compartments.values() if each and not is_given[list(each)].any()]
    if len(lacking) == 1:
        counts[lacking[0][0]] = np.maximum(population - counts.sum(axis=0), 0)
    if (is_wrong := counts.sum(axis=0) != population).any():
        row = int(is_wrong.argmax())
        raise InvalidModel(
            f"Row {row} of the start has {counts[:, row].sum()} people, but the model's population is {population}."
        )
    return _merged_rows(epidemic.chain.in_full(counts[:-1]), columns)


def _with_removed(counts: Ints, epidemic: Epidemic[Chain]) -> Ints:
    """Where people only die, a last species holds the dead. It makes up the rows to the same total."""
    totals = counts[:-1].sum(axis=0)
    return np.vstack([counts[:-1], totals.max() - totals])[
        : len(epidemic.chain.initial) - len(epidemic.chain.hidden)
    ]


def _merged_rows(states: Ints, columns: Mapping[str, tuple[Any, ...]]) -> Start:
    probabilities = [
        as_typed(checks.non_negative(f"{PROBABILITY} in row {row} of the start", each, symbols=True))
        for row, each in enumerate(columns[PROBABILITY])
    ]
    return merged(states, np.array(_summing_to_one(probabilities), object))


def _summing_to_one(probabilities: list[Fraction]) -> list[Fraction]:
    total: Any = sum(probabilities)
    if checks.is_symbolic(total):
        total = total.simplify()
    if checks.is_symbolic(total) or abs(total - 1) > contacts.ROUNDING:
        shown = total if checks.is_symbolic(total) else f"{float(total):.15g}"
        raise InvalidModel(f"The probabilities of the start must add up to 1, but they add up to {shown}.")
    return probabilities if total == 1 else [each / total for each in probabilities]


def merged(states: Ints, probabilities: Numbers) -> Start:
    """With each state once, and none that has the probability 0."""
    distinct, totals = summed(states, probabilities)
    return Start(distinct, totals).part(totals != 0)


def seeded(infected: Any, room: int, start_with: Callable[[int], Start], tail: float = _FIRST_TAIL) -> Start:
    """The mixture of the starts with each number infected, of whom there can be at most `room`."""
    is_scipy = contacts.is_distribution(infected)
    law, dropped = (
        _tabulated(infected, room, tail) if is_scipy else (contacts.law_of("infected", infected), 0.0)
    )
    parts = [(start_with(count), probability) for count, probability in law.items()]
    states = np.hstack([part.states for part, _ in parts])
    probabilities = np.concatenate([part.probabilities * probability for part, probability in parts])
    if not is_scipy:
        return merged(states, probabilities)
    start = merged(states, probabilities.astype(float))
    refine = (
        partial(seeded, infected, room, start_with, _LAST_TAIL) if dropped and tail > _LAST_TAIL else None
    )
    return Start(start.states, start.probabilities, FLOAT, dropped, _SCIPY_ROUNDING, refine=refine)


def check_room(infected: Any, room: int) -> None:
    """Refuse a distribution that can give more people than there are. A tail below rounding counts as dropped."""
    if contacts.is_distribution(infected):
        beyond = float(contacts.sf_of(infected)(room))
    else:
        beyond = float(any(count > room for count in contacts.law_of("infected", infected)))
    if beyond > contacts.ROUNDING:
        raise InvalidModel(
            f"infected can be more than {room}, which is all that the population has room for. Give a distribution "
            f"that ends there, such as scipy.stats.binom({room}, p)."
        )


def _tabulated(distribution: Any, room: int, tail: float) -> tuple[dict[int, Any], float]:
    """The probability of each count between the tails, and that of all others."""
    sf, last = contacts.sf_of(distribution), 16
    while last < room and sf(last) > tail:
        last *= 2
    counts = np.arange(min(last, room) + 1)
    pmf = distribution.pmf(counts)
    is_kept = pmf > tail
    underflows = np.count_nonzero(distribution.logpmf(counts[pmf == 0]) > -np.inf)
    dropped = float(pmf[~is_kept].sum() + sf(counts[-1])) + _LAST_TAIL * (
        underflows + (distribution.support()[1] > counts[-1])
    )
    return dict(zip(counts[is_kept].tolist(), pmf[is_kept].tolist(), strict=True)), dropped
