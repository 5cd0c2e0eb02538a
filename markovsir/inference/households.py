"""Final sizes in households, each of which is a small population of its own."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.budget import Budget
from markovsir.errors import InvalidModel
from markovsir.files.tables import Table
from markovsir.inference.observations import TALLIES, AnyModel, Observations, frequencies, options_of
from markovsir.models.compartmental import Compartmental

if TYPE_CHECKING:
    from pandas import DataFrame


class Households(Observations):
    def __init__(self, model: AnyModel, table: Table) -> None:
        check_template(model, "households")
        table.require("susceptible", "infected", "cases")
        super().__init__(table, np.arange(len(table)), frequencies(table))
        susceptible, infected, self._cases = map(table.counts, ("susceptible", "infected", "cases"))
        table.check("cases", self._cases <= susceptible, "at most the number susceptible")
        table.check("susceptible", susceptible + infected > 0, "at least 1 where nobody is infected")
        self._kinds = kinds_of(susceptible, infected)

    @staticmethod
    def names(model: AnyModel) -> list[str]:
        return ["susceptible", "infected", "cases", "households", *TALLIES]

    def check(self, model: AnyModel) -> None:
        for kind in self._kinds:
            household(model, *kind)

    def log_chances(self, model: AnyModel, budget: Budget) -> Floats:
        logs = np.empty(self._cases.size)
        for (susceptible, infected), rows in self._kinds.items():
            law = household(model, susceptible, infected).final_size(**options_of(budget))
            logs[rows] = law.logpmf(infected + self._cases[rows])
        return logs

    def expected(self, model: AnyModel, budget: Budget) -> "DataFrame":
        import pandas as pd

        frames = []
        for (susceptible, infected), rows in self._kinds.items():
            law = household(model, susceptible, infected).final_size(**options_of(budget))
            observed = np.bincount(self._cases[rows], self.weights[rows], susceptible + 1).astype(np.int64)
            kind = {"susceptible": susceptible, "infected": infected, "cases": np.arange(susceptible + 1)}
            expected = observed.sum() * law.probabilities[infected:]
            frames.append(pd.DataFrame(kind | {"observed": observed, "expected": expected}))
        return pd.concat(frames, ignore_index=True)

    def _describe(self, outcome: int) -> str:
        susceptible, infected = next(kind for kind, rows in self._kinds.items() if outcome in rows)
        return f"cases={self._cases[outcome]} from susceptible={susceptible} and infected={infected}"


def kinds_of(susceptible: Ints, infected: Ints) -> dict[tuple[int, int], Ints]:
    """The rows of each kind of household, in order of appearance."""
    kinds = dict.fromkeys(zip(susceptible.tolist(), infected.tolist(), strict=True))
    return {(s, i): np.flatnonzero((susceptible == s) & (infected == i)) for s, i in kinds}


def check_template(model: AnyModel, kind: str) -> None:
    if isinstance(model, Compartmental):
        cause = "a declared model does not say where they go. Use a named model, such as SIR or ReedFrost"
    elif getattr(model, "groups", None):
        cause = "they do not say who is in which of the groups. Give contacts in place of groups"
    else:
        return
    raise InvalidModel(f"Each row of {kind} sets the numbers susceptible and infected, but {cause}.")


def household(template: AnyModel, susceptible: int, infected: int) -> AnyModel:
    nobody = {
        field.name: 0 for field in dataclasses.fields(template) if field.name in ("exposed", "recovered")
    }
    return template.replace(population=susceptible + infected, infected=infected, **nobody)
