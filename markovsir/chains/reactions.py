"""A reaction network: species, and the reactions that change their counts at rates that name parameters."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.stages import Stages, find_stages
from markovsir.chains.structure import BIRTH, DEATH, Move
from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME
from markovsir.expressions.polynomials import Polynomial, expanded
from markovsir.expressions.trees import Expression, Operation
from markovsir.runtime.thread_safety import cached_property


class Need(NamedTuple):
    """A rate must be 0 wherever a species has fewer than so many."""

    species: int
    count: int  # type: ignore[assignment]
    rate: Expression
    label: str


class Reaction(NamedTuple):
    #: The numbers of the species that it takes from and adds to, once for each person. None is in both.
    reactants: tuple[int, ...]
    products: tuple[int, ...]
    #: The total rate in the population. It refers to counts by index, and to parameters and the time by name.
    rate: Expression
    #: How a message names it: "The rate of S -> I, 'beta*S*I',".
    label: str
    #: The hidden species that it adds to.
    counters: tuple[int, ...] = ()
    #: What it needs beyond one in its source, where the form of its rate does not show that. The rate is then
    #: undefined wherever such a need is not met.
    needs: tuple[Need, ...] = ()

    @property
    def source(self) -> int:
        """The species that must not be empty, or BIRTH if it takes from none."""
        return self.reactants[0] if self.reactants else BIRTH

    @property
    def target(self) -> int:
        return self.products[0] if self.products else DEATH

    @property
    def moves(self) -> tuple[Move, ...]:
        """Reactants and products are paired in order. Those that are left over are born, or die."""
        pairs = zip_longest(self.reactants, self.products)
        return tuple((BIRTH if a is None else a, DEATH if b is None else b) for a, b in pairs)


def as_declared(rate: Expression) -> Expression:
    """The rate without the conditions that make it undefined where a need is not met."""
    match rate:
        case Operation("if", (_, own, Operation("/", (_, Operation("-", (int(a), int(b))))))) if a == b:
            return own
        case Operation("+", terms):
            return Operation("+", tuple(map(as_declared, terms)))
    return rate


def labelled(label: str, change: Callable[[Expression], Expression], expression: Expression) -> Expression:
    """The changed expression. If that is undefined, the error starts with the label."""
    try:
        return change(expression)
    except trees.Undefined as cause:
        raise InvalidModel(f"{label} {cause}.") from None


class Delay(NamedTuple):
    """Everybody leaves a species for the next after exactly 1 / rate. With a delay there is no Markov chain."""

    source: int
    rate: Expression


class Trigger(NamedTuple):
    """Each time that the condition turns true, some species are set to expressions in the state before."""

    condition: Expression
    assignments: tuple[tuple[int, Expression], ...]
    #: How a message names it: "The trigger 't >= 5'".
    label: str


@dataclass(frozen=True, eq=False)
class ReactionNetwork:
    """Species and reactions, without values or counts. All models of one shape share it, so a fit prepares it once."""

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    delay: Delay | None = None
    triggers: tuple[Trigger, ...] = ()
    #: Hidden species that are 1 while a condition on the time holds, and 0 at other times.
    indicators: tuple[tuple[int, Expression], ...] = ()
    #: Whether the number of people never changes. A rate may otherwise divide by 0 where its source is empty.
    is_conservative: bool = True

    @cached_property
    def moves(self) -> tuple[Move, ...]:
        """The (source, target) species of each reaction's moves, and then of the delay."""
        moves = tuple(move for reaction in self.reactions for move in reaction.moves)
        return (*moves, (self.delay.source, self.delay.source + 1)) if self.delay else moves

    @cached_property
    def is_open(self) -> bool:
        """Whether people can appear or vanish, by a reaction or by a trigger."""
        return bool(self.triggers) or any(min(move) < 0 for move in self.moves)

    @cached_property
    def is_timed(self) -> bool:
        """Whether anything in it depends on the time."""
        return any(TIME in trees.names_in(each) for each in self.expressions())

    @cached_property
    def is_simple(self) -> bool:
        """Whether all that happens is that one person moves between two species, at a rate that is constant in time."""
        return not (self.is_open or self.is_timed) and all(
            len(each.reactants) == 1 for each in self.reactions
        )

    @cached_property
    def assigned(self) -> set[int]:
        """The species that change otherwise than by reactions."""
        pairs = [*self.indicators, *(pair for trigger in self.triggers for pair in trigger.assignments)]
        return {species for species, _ in pairs}

    def expressions(self) -> Iterator[Expression]:
        yield from (reaction.rate for reaction in self.reactions)
        yield from (condition for _, condition in self.indicators)
        for trigger in self.triggers:
            yield from (trigger.condition, *(value for _, value in trigger.assignments))

    @cached_property
    def changes(self) -> Ints:
        """What each reaction adds to the counts, one reaction per row: the stoichiometry."""
        changes = np.zeros((len(self.reactions), len(self.species)), np.int64)
        for change, reaction in zip(changes, self.reactions, strict=True):
            net = Counter(reaction.products + reaction.counters)
            net.subtract(reaction.reactants)
            change[list(net)] = list(net.values())
        return changes

    @cached_property
    def polynomials(self) -> tuple[Polynomial | None, ...]:
        """Each rate that is a polynomial in the counts."""
        return tuple(expanded(reaction.rate) for reaction in self.reactions)

    @cached_property
    def stages(self) -> "Stages[Expression] | None":
        """The network as a chain of stages, if it is one."""
        if not self.is_simple:
            return None
        rates = list(self.polynomials)
        if self.delay:
            rates.append({(self.delay.source,): self.delay.rate})
        return find_stages(self.moves, rates)

    def shown(self, state: Iterable[float]) -> str:
        """The state as text, such as "S=3, I=1"."""
        return ", ".join(
            f"{name}={count}" for name, count in zip(self.species, state, strict=False) if name != REMOVED
        )


#: The name of a last species that holds the dead, in a network with deaths and no births. It makes the network closed.
REMOVED = "(removed)"
