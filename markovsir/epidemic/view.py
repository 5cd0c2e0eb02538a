"""What some columns of counts tell about a chain's state."""

from collections.abc import Callable, Mapping

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.chain import Chain
from markovsir.chains.structure import Move, downstream, upstream
from markovsir.epidemic.epidemic import Epidemic
from markovsir.numbers.linear_algebra import independent
from markovsir.runtime.thread_safety import cached_property


class View:
    """A compartment's count is affine in the state's coordinates, so all of this is linear algebra."""

    def __init__(self, epidemic: Epidemic[Chain], names: tuple[str, ...]) -> None:
        self.epidemic, self.names = epidemic, names
        size = len(epidemic.chain.start)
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
        return self.is_whole or self.tells(self.epidemic.people_in(self.epidemic.roles.unfinished).of)

    @cached_property
    def tells_cases(self) -> bool:
        return self.epidemic.tells_cases and self.tells(self.epidemic.cases.of)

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
        """From which compartment to which a person can move, by their positions among the compartments."""
        roles = self.epidemic.roles
        holder = {species: k for k, members in enumerate(roles.compartments.values()) for species in members}
        flows = [(holder[source], holder[target]) for source, target in roles.moves]
        return [(source, target) for source, target in dict.fromkeys(flows) if source != target]

    def one_way_sets(self) -> list[tuple[list[str], int]]:
        """Sets of the columns whose total can only rise (1) or only fall (-1), the smallest first."""
        compartments, found = self.epidemic.compartments, []
        for sign, closure in (-1, upstream), (1, downstream):
            for compartment in range(len(compartments)):
                names = [compartments[k] for k in sorted(closure([compartment], self.flows))]
                if len(names) < len(compartments) and set(names) <= set(self.names):
                    found.append((names, sign))
        return sorted(found, key=lambda each: len(each[0]))
