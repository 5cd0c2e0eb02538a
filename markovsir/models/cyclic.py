"""What the models whose chains can have cycles share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Unpack

import numpy as np

from markovsir import checks
from markovsir.chains.reaction_chain import DeclaredChain
from markovsir.deterministic import Deterministic, Flows
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Options
from markovsir.models.continuous import ContinuousModel, declared_solver
from markovsir.results.quasi_stationary import QuasiStationaryLaw


@dataclass(frozen=True, repr=False)
class CyclicModel(ContinuousModel):
    """A model in which people may come back to a compartment."""

    @property
    @abstractmethod
    def _chain(self) -> DeclaredChain: ...

    def quasi_stationary(self, of: str = "I", **options: Unpack[Options]) -> QuasiStationaryLaw:
        """The law of a compartment after a long time, given that the epidemic has never been over."""
        chain = self._chain
        checks.choice("of", of, chain.totals)
        budget = self._budget("quasi_stationary", options)
        if chain.is_met_at_start(None):
            raise InvalidModel("The epidemic is over at the start, so it has no quasi-stationary law.")
        chain = chain.while_lasting(budget)
        if not chain.network.has_cycles:
            raise InvalidModel(
                "This chain never returns to a state while the epidemic lasts, so it has no quasi-stationary law. "
                "Ask for transient(times)."
            )
        check_can_end(chain, "quasi-stationary law", "transient(math.inf)")
        solved = declared_solver(chain, budget).quasi_stationary(of)
        return QuasiStationaryLaw(self, f"quasi-stationary {of}", budget.arithmetic, solved)

    def deterministic(self) -> Deterministic:
        """The ODE that the chain follows in a large population."""
        return Flows(self, self._chain.scheme, self._check_immunity)

    @abstractmethod
    def _check_immunity(self) -> None:
        """Refuse a final size where a person can be a case twice."""


def check_can_end(chain: DeclaredChain, what: str, instead: str) -> None:
    network = chain.network
    if (stuck := network.is_closed & ~network.over_blocks(np.logical_or, chain.is_over)).any():
        state = chain.scheme.shown(network.states[stuck.argmax()])
        who = "infected" if chain.recovers else "susceptible, while nobody recovers"
        raise InvalidModel(
            f"The epidemic can go on for ever, so it has no {what}: once {state}, somebody is always "
            f"{who}. Ask for {instead}."
        )
