"""Chains of infection: the cases in each generation of an outbreak in a household."""

import re
from collections import Counter
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.binomial_chain import BinomialChain
from markovsir.chains.draws import BinomialDraws
from markovsir.errors import InvalidModel
from markovsir.files.headings import Columns
from markovsir.files.tables import DataTable, read_table
from markovsir.files.tallies import TALLIES
from markovsir.inference.household_tables import check_one_size, frequencies, kinds_of
from markovsir.inference.households import PEOPLE, check_template, household
from markovsir.inference.observed_data import ObservedData
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.interface import condition_of, epidemic_of

if TYPE_CHECKING:
    from pandas import DataFrame

NAMES = ("susceptible", "chain", "households", *TALLIES)
_SEPARATOR = r"\s*(?:->|[-‐‑–—−→>,;_ ])\s*"
#: A spreadsheet turns 1-2 into 2-Jan or 01-02. Leading zeros are refused so that such dates are noticed.
_CHAIN = re.compile(rf"(?:0|[1-9]\d{{0,8}})(?:{_SEPARATOR}(?:0|[1-9]\d{{0,8}}))*", re.ASCII)


class Chains(ObservedData):
    """Chains that were observed to their end. The likelihood is conditional on the first generation."""

    def __init__(self, model: Model[Any], source: Any, columns: Columns) -> None:
        if condition := condition_of(model):
            raise InvalidModel(
                f"chains= cannot be conditioned on {condition!r}. Give their final sizes as households=, or the "
                "states of each generation as counts=."
            )
        check_template(model, "chains")
        if not (isinstance(own := epidemic_of(model).chain, BinomialChain) and own.period):
            raise InvalidModel(
                f"The cases by generation do not determine the state of this {type(model).__name__}. chains= needs "
                "ReedFrost, Greenwood, or TuckwellWilliams with a finite infectious period. Give their final "
                "sizes as households=."
            )
        table = read_table(source, NAMES, columns)
        table.require("chain")
        super().__init__(table, np.arange(len(table)), frequencies(table))
        self.sets_people = "susceptible" in table
        most = table.counts("susceptible") if self.sets_people else np.full(len(table), model.population)
        self._chains = _read(table, most)
        infected = np.array([chain[0] for chain in self._chains])
        susceptible = most if self.sets_people else most - infected
        for row, chain in enumerate(self._chains):
            if (cases := sum(chain[1:])) > susceptible[row]:
                room = (
                    f"susceptible is {most[row]}"
                    if self.sets_people
                    else f"the population is {model.population}"
                )
                raise table.error(row, "chain", f"the chain has {cases} further cases, but {room}.")
        if self.sets_people:
            table.check("susceptible", susceptible + infected > 0, "at least 1 where nobody is infected")
        else:
            check_one_size(table, infected)
            self.notes.append(f"Each household has the model's {model.population} people.")
        self._kinds = kinds_of(susceptible, infected)
        self._steps = {kind: self._steps_of(model, *kind) for kind in self._kinds}

    def unused_fields(self, model: Model[Any]) -> Collection[str]:
        is_own = not getattr(model, "community", 0) and all(
            household(model, *kind) == model for kind in self._kinds
        )
        return () if is_own else (*PEOPLE[not self.sets_people :], "community")

    def log_chances(self, model: Model[Any], budget: Budget) -> Floats:
        logs = np.zeros(len(self._chains))
        for kind, (rows, draws) in self._steps.items():
            np.add.at(
                logs, rows, draws.log_chances(cast(BinomialChain, epidemic_of(household(model, *kind)).chain))
            )
        return logs

    def expected(self, model: Model[Any], budget: Budget) -> "DataFrame":
        import pandas as pd

        chances, lines = np.exp(self.log_chances(model, budget)), []
        for (susceptible, infected), rows in self._kinds.items():
            observed: Counter[str] = Counter()
            for row in rows:
                observed[self._text(row)] += int(self.weights[row])
            chance = {self._text(row): chances[row] for row in rows}
            if (unlisted := 1 - sum(chance.values())) > 1e-9:
                chance["other"] = unlisted
            total = observed.total()
            lines += [
                (susceptible, infected, text, observed[text], total * each) for text, each in chance.items()
            ]
        return pd.DataFrame(lines, columns=["susceptible", "infected", "chain", "observed", "expected"])

    def _describe(self, outcome: int) -> str:
        return f"the chain {self._text(outcome)}"

    def _text(self, row: int) -> str:
        return "-".join(map(str, self._chains[row]))

    def _steps_of(self, model: Model[Any], susceptible: int, infected: int) -> tuple[Ints, BinomialDraws]:
        """Every step of the chains of one kind of household, and the row that each belongs to."""
        chain = cast(BinomialChain, epidemic_of(household(model, susceptible, infected)).chain)
        rows, before, after = [], [], []
        for row in self._kinds[susceptible, infected]:
            state = chain.start
            for cases in (*self._chains[row][1:], *[0] * chain.period):
                rows.append(row)
                before.append(state)
                state = (state[0] - cases, cases, *state[1:-1])
                after.append(state)
        return np.array(rows), BinomialDraws.between(chain, np.array(before).T, np.array(after).T)


def _read(table: DataTable, susceptible: Ints) -> list[list[int]]:
    """Parse the column of chains into lists of cases, without the trailing zeros."""
    texts = [text.strip("'()[]{}").rstrip(",") for text in table.text("chain")]
    chains = [
        [int(cases) for cases in re.findall(r"\d+", text)] if _CHAIN.fullmatch(text) else [] for text in texts
    ]
    # A number far larger than the household is a year, or a spreadsheet's serial number for a date, such as 45293.
    is_chain = [
        len(chain) > 0 and max(chain) < 1900 + 10 * s for chain, s in zip(chains, susceptible, strict=True)
    ]
    expected = (
        "the cases in each generation, such as 1-2-1 (a spreadsheet turns chains into dates, "
        "unless the column is formatted as text)"
    )
    table.check("chain", np.array(is_chain), expected)
    for chain in chains:
        while len(chain) > 1 and not chain[-1]:
            chain.pop()
    return chains
