"""Open populations, rates in time and triggers, solved plainly. It shares no code with the package.

Every question is put in the same way. A path carries a *memory* beside its counts, and may accrue an integral Y. The
forward equations for E[Y^k; counts, memory] are then integrated on a fixed, generous list of states.
"""

import math
from collections import defaultdict, namedtuple
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

#: What happens just after a time, as by the trigger t > 1, happens this much later, and counts as at that time.
MOMENT = 1e-9


def later_than(t, times):
    """How many of the times are before t."""
    return sum(t > each + 2 * MOMENT for each in times)


def _forgets(memory, t, x, cases):
    return memory


@dataclass(frozen=True)
class Process:
    #: The names of the compartments, and the probability of each start.
    names: str
    starts: dict
    #: Each is (what it adds to the counts, its rate in the state x, a factor in the time t or None).
    reactions: list
    #: Each is (its condition in t and x, the counts that it sets in x).
    triggers: list = field(default_factory=list)
    #: The times at which a factor or a condition jumps.
    breaks: tuple = ()
    infected: str = "I"
    #: Whether infection can still come from outside, in t and x.
    is_exposed: object = lambda t, x: False
    #: A path is lost once a count passes the cap. All else is over by the horizon.
    cap: int = 20
    horizon: float = 45

    def sick(self, x):
        return sum(getattr(x, name) for name in self.infected.split())

    def follow(
        self, until=None, remember=_forgets, accrue=None, *, order=0, discount=0, breaks=(), atol=1e-17
    ):
        """For each (counts, memory) at a time, the array of E[Y^k exp(-discount Y); that] for k up to the order.

        `remember(memory, t, x, new cases)` gives the memory after each change. It is None at first. Y grows at the rate
        `accrue(memory, t, x)`, in which t is only known to lie between the same two breaks.
        """
        until, State = self.horizon if until is None else until, namedtuple("State", self.names)
        edges = sorted({0, until, *(each for each in (*self.breaks, *breaks) if each < until)})
        law = defaultdict(float)
        for counts, chance in self.starts.items():
            x, cases = self._fired(0, State(*counts), [False] * len(self.triggers))
            law[x, remember(None, 0, x, cases + self.sick(State(*counts)))] += chance * np.eye(order + 1)[0]
        for start, end in pairwise(edges):
            law = self._jumped(law, start, start + MOMENT, remember)
            law = self._flowed(law, start, end, remember, accrue, discount, atol)
            law = self._jumped(law, end - MOMENT, end, remember)
        return self._jumped(law, until, until + MOMENT, remember)

    def chances(self, read, *arguments, **options):
        """The distribution of read(x, memory), without the paths for which that is None."""
        found = defaultdict(float)
        for (x, memory), row in self.follow(*arguments, **options).items():
            if (value := read(x, memory)) is not None:
                found[value] += row
        return found

    def starting(self, starts):
        return replace(self, starts=starts)

    def _step(self, key, earlier, t, change, remember):
        x, memory = key
        moved = x._replace(**{name: getattr(x, name) + step for name, step in change.items()})
        after, cases = self._fired(t, moved, [holds(earlier, x) for holds, _ in self.triggers])
        return after, remember(memory, t, after, cases + max(self.sick(moved) - self.sick(x), 0))

    def _fired(self, t, x, held):
        cases, is_quiet = 0, False
        while not is_quiet:
            is_quiet = True
            for k, (holds, sets) in enumerate(self.triggers):
                if holds(t, x) and not held[k]:
                    before, x, is_quiet = x, x._replace(**sets(x)), False
                    cases += max(self.sick(x) - self.sick(before), 0)
                held[k] = holds(t, x)
        return x, cases

    def _jumped(self, law, earlier, t, remember):
        after = defaultdict(float)
        for key, row in law.items():
            after[self._step(key, earlier, t, {}, remember)] += row
        return after

    def _flowed(self, law, start, end, remember, accrue, discount, atol):
        keys, middle, entries = list(law), (start + end) / 2, defaultdict(list)
        numbers = {key: k for k, key in enumerate(keys)}
        for k, key in enumerate(keys):
            for change, rate, factor in self.reactions:
                if value := rate(key[0]):
                    entries[factor].append((-value, k, k))
                    if max((after := self._step(key, middle, middle, change, remember))[0]) <= self.cap:
                        if numbers.setdefault(after, len(keys)) == len(keys):
                            keys.append(after)
                        entries[factor].append((value, numbers[after], k))
        matrices = {}
        for factor, each in entries.items():
            values, rows, columns = zip(*each, strict=True)
            matrices[factor] = sparse.csr_array((values, (rows, columns)), (len(keys),) * 2, float)
        first = np.zeros((len(keys), len(next(iter(law.values())))))
        first[: len(law)] = list(law.values())
        speeds = np.array([[accrue(memory, middle, x) if accrue else 0] for x, memory in keys], float)
        orders = np.arange(1, first.shape[1])

        def slope(t, flat):
            rows, t = flat.reshape(first.shape), min(max(t, start + 1e-14), math.nextafter(end, 0))
            slopes = -discount * speeds * rows
            slopes[:, 1:] += orders * speeds * rows[:, :-1]
            for factor, matrix in matrices.items():
                slopes += (factor(t) if factor else 1) * (matrix @ rows)
            return slopes.ravel()

        solved = solve_ivp(slope, (start, end), first.ravel(), "DOP853", [end], rtol=1e-13, atol=atol)
        return dict(zip(keys, solved.y.reshape(first.shape), strict=True))


def count_cases(memory, t, x, cases):
    return min((memory or 0) + cases, 22)


def keep_peak(memory, t, x, cases):
    return max(memory or 0, x.I)


def table(chances):
    """The probabilities of 0, 1, 2 and so on."""
    return np.array([chances[k][0] if k in chances else 0 for k in range(max(chances) + 1)])


def passage(process, is_met, times, *, breaks=(), kept=None):
    """Of the first time T with is_met(t, x): P(T < inf), and given that the two moments and the cdf at the times.

    With `kept`, a pair of a memory and a test of it at the end, all is given that the test is passed.
    """
    other, passes = kept or (_forgets, lambda memory: True)

    def remember(memory, t, x, cases):
        first, rest = memory or (None, None)
        first = later_than(t, times) if first is None and is_met(t, x) else first
        return first, other(rest, t, x, cases)

    found = process.chances(
        lambda x, memory: (memory[0],) if passes(memory[1]) else None,
        remember=remember,
        accrue=lambda memory, t, x: memory[0] is None,
        order=2,
        breaks=(*times, *breaks),
    )
    never = found.pop((None,), [0])[0]
    total = sum(found.values())
    cdf = np.cumsum([found[(k,)][0] if (k,) in found else 0 for k in range(len(times))]) / total[0]
    return total[0] / (total[0] + never), total[1:] / total[0], cdf
