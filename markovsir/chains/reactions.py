"""A reaction network: species, and the reactions that change their counts at rates that name parameters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.stages import Stages, find_stages
from markovsir.chains.structure import Move
from markovsir.expressions.polynomials import Polynomial, expanded
from markovsir.expressions.trees import Expression
from markovsir.runtime.thread_safety import cached_property


class Reaction(NamedTuple):
    #: The numbers of the species that it takes from and adds to. The first of each is the person who moves.
    reactants: tuple[int, ...]
    products: tuple[int, ...]
    #: The total rate in the population. It refers to counts by index, and to parameters by name.
    rate: Expression
    #: How a message names it: "The rate of S -> I, 'beta*S*I',".
    label: str

    @property
    def source(self) -> int:
        """The species that must not be empty, or -1 if it takes from none."""
        return self.reactants[0] if self.reactants else -1

    @property
    def target(self) -> int:
        return self.products[0]


class Delay(NamedTuple):
    """Everybody leaves a species for the next after exactly 1 / rate. With a delay there is no Markov chain."""

    source: int
    rate: Expression


@dataclass(frozen=True, eq=False)
class ReactionNetwork:
    """Species and reactions, without values or counts. All models of one shape share it, so a fit prepares it once."""

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    delay: Delay | None = None

    @cached_property
    def moves(self) -> tuple[Move, ...]:
        """The (source, target) species of each reaction, and then of the delay."""
        moves = tuple((reaction.source, reaction.target) for reaction in self.reactions)
        return (*moves, (self.delay.source, self.delay.source + 1)) if self.delay else moves

    @cached_property
    def changes(self) -> Ints:
        """What each reaction adds to the counts, one reaction per row: the stoichiometry."""
        changes = np.zeros((len(self.reactions), len(self.species)), np.int64)
        for change, reaction in zip(changes, self.reactions, strict=True):
            np.subtract.at(change, list(reaction.reactants), 1)
            np.add.at(change, list(reaction.products), 1)
        return changes

    @cached_property
    def polynomials(self) -> tuple[Polynomial | None, ...]:
        """Each rate that is a polynomial in the counts."""
        return tuple(expanded(reaction.rate) for reaction in self.reactions)

    @cached_property
    def stages(self) -> "Stages[Expression] | None":
        """The network as a chain of stages, if it is one."""
        rates = list(self.polynomials)
        if self.delay:
            rates.append({(self.delay.source,): self.delay.rate})
        return find_stages(self.moves, rates)

    def shown(self, state: Iterable[float]) -> str:
        """The state as text, such as "S=3, I=1"."""
        return ", ".join(f"{name}={count}" for name, count in zip(self.species, state, strict=False))
