"""What some columns of counts tell about a chain's state."""

from collections.abc import Callable, Mapping
from typing import cast

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.chains import siphons
from markovsir.chains.chain import Chain
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.states import numbered
from markovsir.chains.stepped_chain import reactions_of
from markovsir.chains.structure import BIRTH, DEATH, Move, downstream, upstream
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.expressions.pieces import has_time
from markovsir.expressions.signs import Sign, sign_of
from markovsir.numbers.linear_algebra import independent
from markovsir.runtime.thread_safety import cached_property


class View:
    """A compartment's count is affine in the state's coordinates, so all of this is linear algebra."""

    def __init__(self, epidemic: Epidemic[Chain], names: tuple[str, ...]) -> None:
        self.epidemic, self.names = epidemic, names
        size = epidemic.coordinates
        self._basis = np.hstack([np.zeros((size, 1), np.int64), np.eye(size, dtype=np.int64)])
        counts = np.array([epidemic.count(name, self._basis) for name in names])
        self._at_zero, self._slopes = counts[:, :1], counts[:, 1:] - counts[:, :1]
        #: A smallest set of coordinates that can produce any counts. Among an infection's stages it has the first.
        self._used = independent(self._slopes.T)

    def states(self, counts: Mapping[str, Ints]) -> Ints:
        """A state with these counts, one per column."""
        rows = independent(self._slopes[:, self._used])
        inverse = np.rint(np.linalg.inv(self._slopes[np.ix_(rows, self._used)])).astype(np.int64)
        given = np.array([counts[self.names[row]] for row in rows]) - self._at_zero[rows]
        states = np.zeros((len(self._basis), given.shape[1]), np.int64)
        states[self._used] = np.einsum("ij,jk->ik", inverse, given)  # For whole numbers, faster than @.
        return states

    @property
    def is_whole(self) -> bool:
        return self.names == self.epidemic.compartments

    @property
    def tells_state(self) -> bool:
        return len(self._used) == len(self._basis)

    @cached_property
    def tells_end(self) -> bool:
        if not self._has_end:
            return False
        return self.is_whole or self.tells(self.epidemic.people_in(self.epidemic.roles.unfinished).of)

    @cached_property
    def tells_cases(self) -> bool:
        return (
            _passes(self.epidemic.check_cases)
            and self.epidemic.tells_cases
            and self.tells(self.epidemic.cases.of)
        )

    @cached_property
    def _has_end(self) -> bool:
        """Whether the state tells that the epidemic is over. It does not if arrivals or triggers can restart that."""
        epidemic, chain = self.epidemic, reactions_of(self.epidemic.chain)
        if not _passes(lambda: epidemic.over):
            return False
        if chain is None or chain.network.is_simple:
            return True
        return siphons.is_siphon(chain, frozenset(epidemic.roles.unfinished))

    def is_still(self, states: Ints) -> Mask:
        """Whether the form of the rates shows that nothing can ever happen in each state."""
        chain = cast(ReactionChain, reactions_of(self.epidemic.chain))
        if any(has_time(each.condition) for each in chain.network.triggers):
            return np.zeros(states.shape[1], bool)
        patterns, which = numbered((states == 0).astype(np.int64))
        empties = (np.flatnonzero(pattern).tolist() for pattern in patterns.T)
        is_still = [all(sign_of(rate, empty) == Sign.ZERO for rate in chain.rates.forms) for empty in empties]
        return np.array(is_still, bool)[which]

    @property
    def end_is_still(self) -> bool:
        """Whether it is sure that nothing happens once the epidemic is over, as in the named models."""
        return self.epidemic.stops_without(self.epidemic.roles.unfinished)

    def tells(self, count: Callable[[Ints], Ints]) -> bool:
        """Whether the columns determine a number that is affine in the state."""
        values = count(self._basis)
        return not independent([values[1:] - values[0]], self._slopes)

    @cached_property
    def flows(self) -> list[Move]:
        """From which compartment to which a person can move, by their positions. BIRTH and DEATH are none."""
        roles = self.epidemic.roles
        holder = {species: k for k, members in enumerate(roles.compartments.values()) for species in members}
        flows = [(holder.get(source, BIRTH), holder.get(target, DEATH)) for source, target in roles.moves]
        chain = reactions_of(self.epidemic.chain)
        for species in chain.network.assigned.intersection(holder) if chain else ():
            flows += [(BIRTH, holder[species]), (holder[species], DEATH)]
        return [(source, target) for source, target in dict.fromkeys(flows) if source != target]

    @cached_property
    def reactions(self) -> Ints:
        """What each reaction, one per row, adds to the columns."""
        changes = cast(ReactionChain, reactions_of(self.epidemic.chain)).network.changes
        return np.asarray(changes[:, : len(self._basis)] @ self._slopes.T)

    @cached_property
    def events(self) -> Ints:
        """The distinct changes of the columns that one reaction makes, one per row. A log can tell no more apart."""
        distinct = dict.fromkeys(tuple(change) for change in self.reactions.tolist() if any(change))
        return np.array(list(distinct), np.int64).reshape(-1, len(self.names))

    def event_name(self, change: Ints, arrow: str) -> str:
        """Such as "S -> I", "2 P -> D" or "-> S"."""
        sides = (
            " + ".join(
                f"{count} {name}".removeprefix("1 ")
                for name, count in zip(self.names, side, strict=True)
                if count > 0
            )
            for side in (-change, change)
        )
        return f" {arrow} ".join(sides).strip()

    def one_way_sets(self) -> list[tuple[list[str], int]]:
        """Sets of the columns whose total can only rise (1) or only fall (-1), the smallest first."""
        compartments, found = self.epidemic.compartments, []
        for sign, closure in (-1, upstream), (1, downstream):
            for compartment in range(len(compartments)):
                members = sorted(closure([compartment], self.flows))
                names = [compartments[k] for k in members if k >= 0]
                is_everybody = len(names) == len(compartments) and self.epidemic.keeps_population
                if members[0] >= 0 and not is_everybody and set(names) <= set(self.names):
                    found.append((names, sign))
        return sorted(found, key=lambda each: len(each[0]))


def _passes(check: Callable[[], object]) -> bool:
    try:
        check()
    except InvalidModel:
        return False
    return True
