"""What some columns of counts tell about a chain's state."""

from collections.abc import Callable, Mapping

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.chain import Chain
from markovsir.chains.reaction_chain import DeclaredChain
from markovsir.expressions import trees
from markovsir.numbers.linear_algebra import independent
from markovsir.runtime.thread_safety import cached_property


class View:
    """A compartment's count is affine in the state's coordinates, so all of this is linear algebra."""

    def __init__(self, chain: Chain, names: tuple[str, ...]) -> None:
        self.chain, self.names = chain, names
        size = len(chain.start)
        self._basis = np.hstack([np.zeros((size, 1), np.int64), np.eye(size, dtype=np.int64)])
        counts = np.array([chain.count(name, self._basis) for name in names])
        self._at_zero, self._slopes = counts[:, :1], counts[:, 1:] - counts[:, :1]
        #: Coordinates that can give any counts. Of an infection's stages that is the first.
        self._used = independent(self._slopes.T)

    def states(self, counts: Mapping[str, Ints]) -> Ints:
        """A state with these counts, one per column."""
        rows = independent(self._slopes[:, self._used])
        inverse = np.rint(np.linalg.inv(self._slopes[np.ix_(rows, self._used)])).astype(np.int64)
        given = np.array([counts[self.names[row]] for row in rows]) - self._at_zero[rows]
        states = np.zeros((len(self.chain.start), given.shape[1]), np.int64)
        states[self._used] = np.einsum("ij,jk->ik", inverse, given)  # For whole numbers, faster than @.
        return states

    @property
    def is_whole(self) -> bool:
        return self.names == self.chain.compartments

    @property
    def tells_state(self) -> bool:
        return len(self._used) == len(self.chain.start)

    @cached_property
    def tells_end(self) -> bool:
        return self.is_whole or self.tells(
            lambda states: np.asarray(self.chain.reached(None, states), np.int64)
        )

    @cached_property
    def tells_cases(self) -> bool:
        if isinstance(self.chain, DeclaredChain) and self.chain.scheme.case_weights is None:
            return False
        return self.tells(self.chain.cases)

    @property
    def end_is_still(self) -> bool:
        """Whether it is sure that nothing happens once the epidemic is over, as in the named models."""
        if not isinstance(self.chain, DeclaredChain):
            return True
        scheme = self.chain.scheme
        return all(
            t.source in scheme.unfinished or trees.is_zero(t.rate, scheme.unfinished)
            for t in scheme.transitions
        )

    def tells(self, count: Callable[[Ints], Ints]) -> bool:
        """Whether the columns determine a number that is affine in the state."""
        values = count(self._basis)
        return not independent([values[1:] - values[0]], self._slopes)

    @cached_property
    def flows(self) -> list[tuple[int, int]]:
        """From which compartment to which a person can move, by their places in the chain's."""
        if not isinstance(self.chain, DeclaredChain):
            return [(0, 1), (1, 2)]
        scheme = self.chain.scheme
        holder = {place: k for k, places in enumerate(scheme.compartments.values()) for place in places}
        flows = [(holder[each.source], holder[each.target]) for each in scheme.transitions]
        return [(source, target) for source, target in dict.fromkeys(flows) if source != target]

    def one_way_sets(self) -> list[tuple[list[str], int]]:
        """Sets of the columns whose total can only rise (1) or only fall (-1), the smallest first."""
        compartments, found = self.chain.compartments, []
        for sign in (-1, 1):
            for compartment in range(len(compartments)):
                reached, flows = {compartment}, [flow[::sign] for flow in self.flows]
                while more := {to for source, to in flows if source in reached} - reached:
                    reached |= more
                names = [compartments[k] for k in sorted(reached)]
                if len(names) < len(compartments) and set(names) <= set(self.names):
                    found.append((names, sign))
        return sorted(found, key=lambda each: len(each[0]))
