"""Final sizes in households, each of which is a small population of its own."""

from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.budget import Budget
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files.tables import Table
from markovsir.inference.observations import Observations, options_of
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.given import arguments_of

if TYPE_CHECKING:
    from pandas import DataFrame


#: Headings that may stand for `households`. To ignore one would be to take each row for a single household.
TALLIES = ("n", "no", "num", "number", "count", "counts", "observed", "total", "weight")


class Households(Observations):
    def __init__(self, model: Model[Any], table: Table) -> None:
        check_template(model, "households")
        if "cases" in table and ("susceptible" in table) != ("infected" in table):
            raise InvalidData(
                f"{table.source}: each row needs both 'susceptible' and 'infected', the numbers at the start. Add or "
                f"name a column for {'infected' if 'susceptible' in table else 'susceptible'}: the model's is not used."
            )
        table.require("susceptible", "infected", "cases")
        super().__init__(table, np.arange(len(table)), frequencies(table))
        susceptible, infected, self._cases = map(table.counts, ("susceptible", "infected", "cases"))
        table.check(
            "cases",
            self._cases <= susceptible,
            "at most the number susceptible, as it leaves out the initial cases",
        )
        table.check("susceptible", susceptible + infected > 0, "at least 1 where nobody is infected")
        self._kinds = kinds_of(susceptible, infected)

    @staticmethod
    def names(model: Model[Any]) -> list[str]:
        return ["susceptible", "infected", "cases", "households", *TALLIES]

    def check(self, model: Model[Any]) -> None:
        for kind in self._kinds:
            household(model, *kind)

    def log_chances(self, model: Model[Any], budget: Budget) -> Floats:
        logs = np.empty(self._cases.size)
        for (susceptible, infected), rows in self._kinds.items():
            law = household(model, susceptible, infected).final_size(**options_of(budget))
            logs[rows] = law.logpmf(infected + self._cases[rows])
        return logs

    def expected(self, model: Model[Any], budget: Budget) -> "DataFrame":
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


def frequencies(table: Table) -> Ints:
    """Without a column that counts them, each row is one household."""
    if "households" not in table:
        if unclear := [heading for name, heading in table.columns.items() if name in TALLIES]:
            raise InvalidData(
                f"{table.source}: {unclear[0]!r} may count the households in each row, or something else. "
                f"Say which with columns={{{unclear[0]!r}: 'households'}} or columns={{{unclear[0]!r}: None}}."
            )
        return np.ones(len(table), np.int64)
    households = table.counts("households")
    if not households.any():
        raise InvalidData(f"{table.source}: households is 0 in every row, so there are no data.")
    return households


def kinds_of(susceptible: Ints, infected: Ints) -> dict[tuple[int, int], Ints]:
    """The rows of each kind of household, in order of appearance."""
    kinds = dict.fromkeys(zip(susceptible.tolist(), infected.tolist(), strict=True))
    return {(s, i): np.flatnonzero((susceptible == s) & (infected == i)) for s, i in kinds}


def check_template(model: Model[Any], kind: str) -> None:
    if isinstance(model, Compartmental):
        cause = "a declared model does not say where they go. Use a named model, such as SIR or ReedFrost"
    elif getattr(model, "groups", None):
        cause = "they do not say who is in which of the groups. Give contacts in place of groups"
    else:
        return
    raise InvalidModel(f"Each row of {kind} sets the numbers susceptible and infected, but {cause}.")


def household(template: Model[Any], susceptible: int, infected: int) -> Model[Any]:
    nobody = {name: 0 for name in arguments_of(template) if name in ("exposed", "recovered")}
    return template.replace(population=susceptible + infected, infected=infected, **nobody)
