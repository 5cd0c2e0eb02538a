"""Any question about a small chain, answered by carrying what it needs in the state. It shares no code with markovsir.

A quantity or a condition is a Python function of a `State`. Answers are fractions, except at a continuous time, where
they are sums of positive long doubles.
"""

import functools
import math
from collections import defaultdict
from fractions import Fraction

import discrete_oracle
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


class State(dict):
    __getattr__ = dict.__getitem__

    def __hash__(self):
        return hash(tuple(self.values()))

    def having(self, **changes):
        return State(self, **changes)


def summed(pairs):
    totals = defaultdict(int)
    for key, weight in pairs:
        if weight:
            totals[key] += weight
    return dict(totals)


def long_double(value):
    value = Fraction(value)
    if not value:
        return np.longdouble(0)
    shift = 63 - value.numerator.bit_length() + value.denominator.bit_length()
    return np.ldexp(np.longdouble(int(value * Fraction(2) ** shift)), -shift)


def fraction(value):
    return value if isinstance(value, Fraction | int) else Fraction(*value.as_integer_ratio())


class Process:
    """`moves` gives pairs of a next state and its rate, or with `dt` its probability in one step."""

    def __init__(self, start, moves, is_over, dt=None):
        self.start, self.is_over, self.dt = summed(start), is_over, dt
        self.moves = functools.cache(lambda state: summed(moves(state)))
        self.states = list(self.start)
        self.index = {state: k for k, state in enumerate(self.states)}
        for state in self.states:
            for target in self.moves(state):
                if target not in self.index:
                    self.index[target] = len(self.states)
                    self.states.append(target)

    def _with(self, start=None, moves=None):
        start = self.start.items() if start is None else start
        return Process(start, moves or (lambda state: self.moves(state).items()), self.is_over, self.dt)

    def _jumps(self, state):
        return {target: weight for target, weight in self.moves(state).items() if target != state}

    def carrying(self, name, first, update):
        """With one more entry in the state, which is `first(state)` and then `update(before, after)`."""

        def moves(state):
            plain = State({key: value for key, value in state.items() if key != name})
            return [(t.having(**{name: update(state, t)}), w) for t, w in self.moves(plain).items()]

        return self._with([(s.having(**{name: first(s)}), p) for s, p in self.start.items()], moves)

    def counting(self, name, gain, first=lambda state: 0, cap=math.inf):
        return self.carrying(name, first, lambda a, b: min(cap, a[name] + gain(a, b)))

    def renamed(self, old, new):
        """With other names for the entries that begin so, which frees those names."""

        def changed(state, old, new):
            return State({key.replace(old, new): value for key, value in state.items()})

        def moves(state):
            return [(changed(t, old, new), w) for t, w in self.moves(changed(state, new, old)).items()]

        return self._with([(changed(s, old, new), p) for s, p in self.start.items()], moves)

    def starting_from(self, masses):
        return self._with(masses.items())

    def stopped(self, goal):
        return self._with(moves=lambda state: [(state, 1)] if goal(state) else self.moves(state).items())

    @functools.cached_property  # noqa: TID251
    def classes(self):
        """The communicating classes, each after all that it leads to."""
        edges = np.array([(self.index[s], self.index[t]) for s in self.states for t in (s, *self.moves(s))])
        _, labels = csgraph.connected_components(
            sparse.csr_array((np.ones(len(edges)), tuple(edges.T))), connection="strong"
        )
        assert (labels[edges[:, 0]] >= labels[edges[:, 1]]).all()
        return [
            [self.states[k] for k in np.flatnonzero(labels == label)] for label in range(labels.max() + 1)
        ]

    def is_closed(self, members):
        return all(set(self.moves(state)) <= set(members) for state in members)

    def _solve(self, members, constants, known):
        """Gaussian elimination of Σ weight·(x[state] - x[target]) = constant, for the states of one class."""
        rows = {}
        for state in members:
            jumps = self._jumps(state)
            constant = constants(state) + sum(w * known[t] for t, w in jumps.items() if t in known)
            row = {t: w for t, w in jumps.items() if t not in known} | {None: constant}
            diagonal = Fraction(sum(jumps.values()))
            for earlier, other in rows.items():
                if weight := row.pop(earlier, 0):
                    for key, value in other.items():
                        row[key] = row.get(key, 0) + weight * value
            diagonal -= row.pop(state, 0)
            rows[state] = {key: value / diagonal for key, value in row.items()}
        for state in reversed(members):
            known[state] = sum(w * (1 if t is None else known[t]) for t, w in rows[state].items())

    def accrued(self, reward, last=lambda members: 0):
        """From each state, the mean reward until a closed class is entered, plus `last` of that class."""
        known = {}
        for members in self.classes:
            if self.is_closed(members):
                known |= dict.fromkeys(members, last(members))
            else:
                self._solve(members, reward, known)
        return known

    def mean_of(self, values):
        return sum(mass * values[state] for state, mass in self.start.items())

    def chances(self, goal):
        """From each state, the probability that the goal holds in the closed class that is entered."""
        return self.accrued(lambda state: 0, lambda members: int(goal(members[0])))

    def _stationary_mean(self, members, value):
        """The reward of an excursion from one state, over its length."""
        first, *others = members
        if len({value(state) for state in members}) == 1:
            return value(first)

        def excursion(reward):
            known = {first: 0}
            self._solve(others, reward, known)
            return reward(first) + sum(w * known[t] for t, w in self._jumps(first).items())

        return excursion(value) / excursion(lambda state: 1)

    def long_run(self, quantity):
        """The distribution of a quantity after infinite time."""

        def chance(value):
            last = functools.partial(self._stationary_mean, value=lambda s: int(quantity(s) == value))
            return self.mean_of(self.accrued(lambda state: 0, last))

        values = {quantity(s) for members in self.classes if self.is_closed(members) for s in members}
        return summed((value, chance(value)) for value in values)

    def settles(self, quantity):
        return all(
            len(set(map(quantity, members))) == 1 for members in self.classes if self.is_closed(members)
        )

    def _with_largest(self, quantity):
        return self.carrying("largest", quantity, lambda a, b: max(a.largest, quantity(b)))

    def peak(self, quantity):
        return self._with_largest(quantity).long_run(lambda state: state.largest)

    def _matrix(self):
        matrix = np.zeros((len(self.states),) * 2, np.longdouble)
        for state in self.states:
            for target, weight in self._jumps(state).items():
                matrix[self.index[state], self.index[target]] = long_double(weight)
        return matrix

    def state_at(self, time):
        if self.dt:
            masses = dict(self.start)
            for _ in range(math.floor(Fraction(str(time)) / self.dt)):
                masses = summed((t, p * w) for s, p in masses.items() for t, w in self.moves(s).items())
            return masses
        matrix = self._matrix()
        rate = matrix.sum(axis=1).max() + 1
        step = sparse.csr_array((matrix + np.diag(rate - matrix.sum(axis=1))).T)
        time = long_double(Fraction(str(time)))
        term = np.array([long_double(self.start.get(state, 0)) for state in self.states])
        total, k = term.copy(), 0
        while (term > total * 1e-22).any():
            k += 1
            term = step @ term * time / k
            total += term
        return summed(zip(self.states, map(fraction, total * np.exp(-rate * time)), strict=True))

    def marginal(self, quantity, time):
        if time == math.inf:
            return self.long_run(quantity)
        return summed((quantity(state), mass) for state, mass in self.state_at(time).items())

    def flow(self, gain, masses):
        """The mean gain in a unit of time, or in the next step, from these masses."""
        return sum(p * w * gain(s, t) for s, p in masses.items() for t, w in self.moves(s).items())

    def time_to(self, goal):
        stopped = self.stopped(goal)
        chances = stopped.chances(goal)
        return Time(stopped, lambda s: 0 if goal(s) else chances[s], lambda s: int(goal(s)))

    def duration(self):
        return self.time_to(self.is_over)

    def peak_time(self, quantity):
        """The peak is still to come for as long as the largest value so far is not the last."""
        process = self._with_largest(quantity)
        stays = {
            k: process.chances(lambda s, k=k: s.largest == k) for k in {s.largest for s in process.states}
        }
        return Time(process, lambda s: 1 - stays[s.largest][s], lambda s: stays[s.largest][s])

    def total_is_finite(self, quantity):
        return not any(quantity(s) for members in self.classes if self.is_closed(members) for s in members)

    def total_moments(self, quantity):
        """The mean of the integral, and of its square."""
        first = self.accrued(quantity)
        second = self.accrued(lambda s: 2 * quantity(s) * first[s] - (quantity(s) ** 2 if self.dt else 0))
        return self.mean_of(first) * (self.dt or 1), self.mean_of(second) * (self.dt or 1) ** 2

    def total_tails(self, quantity, amount):
        if self.dt:
            most = math.floor(Fraction(str(amount)) / self.dt)
            process = self.counting("total", lambda a, b: quantity(a), cap=most + 1)
            below = process.mean_of(process.chances(lambda state: state.total <= most))
            return below, sum(self.start.values()) - below
        # The clock runs at the speed of the quantity, so a state in which that is 0 takes no time.
        timed = [state for state in self.states if quantity(state)]
        waiting = Process(
            [(state, 1) for state in self.states], lambda s: self.moves(s).items(), self.is_over
        ).stopped(quantity)
        nowhere = State(nowhere=True)
        arrivals = {target: waiting.chances(lambda s, target=target: s == target) for target in timed}
        arrivals[nowhere] = waiting.chances(lambda state: not quantity(state))

        def onward(masses, scale=1):
            return [
                (t, p * each[s] / Fraction(scale)) for s, p in masses.items() for t, each in arrivals.items()
            ]

        def moves(state):
            return [] if state == nowhere else onward(self._jumps(state), quantity(state))

        masses = Process(onward(self.start), moves, None).state_at(amount)
        return masses.pop(nowhere, 0), sum(masses.values())

    def given(self, condition):
        """The paths that meet the condition when they are first over, and their probability."""
        ends = Process([(s, 1) for s in self.states], lambda s: self.moves(s).items(), self.is_over, self.dt)
        chances = ends.stopped(self.is_over).chances(lambda s: self.is_over(s) and condition(s))
        if not (probability := self.mean_of(chances)):
            return None, 0

        def moves(state):
            if self.is_over(state):
                return self.moves(state).items()
            return [(t, w * chances[t] / chances[state]) for t, w in self.moves(state).items()]

        return self._with(
            [(s, p * chances[s] / probability) for s, p in self.start.items()], moves
        ), probability

    def quasi_stationary(self, quantity):
        """The distribution given that it is not over, in floats, by squaring the matrix of a short step."""
        matrix = self._matrix().astype(float)
        live = np.array([not self.is_over(state) for state in self.states])
        generator = (matrix - np.diag(matrix.sum(axis=1)))[np.ix_(live, live)]
        power = np.eye(live.sum()) + generator / (2 * matrix.sum(axis=1).max())
        for _ in range(60):
            power = power @ power
            power /= power.max()
        states = [state for state in self.states if not self.is_over(state)]
        masses = np.array([float(self.start.get(state, 0)) for state in states]) @ power
        masses /= masses.sum()
        return summed(zip(map(quantity, states), masses, strict=True)), -(masses @ generator).sum()


class Time:
    """From a state, the time is still to come with the probability `pending`, and has come with `passed`."""

    def __init__(self, process, pending, passed):
        self.process, self.pending, self.passed = process, pending, passed
        self.probability = sum(p * (pending(s) + passed(s)) for s, p in process.start.items())

    def moments(self):
        """The mean of the time, and of its square."""
        process, dt = self.process, self.process.dt
        first = process.accrued(self.pending)
        second = process.accrued(lambda s: 2 * first[s] - (self.pending(s) if dt else 0))
        return [
            process.mean_of(each) * (dt or 1) ** k / self.probability for k, each in [(1, first), (2, second)]
        ]

    def tails(self, time):
        """The cdf and the survival function."""
        masses = self.process.state_at(time).items()
        return [
            sum(p * part(s) for s, p in masses) / self.probability for part in (self.passed, self.pending)
        ]

    def density(self, time):
        rise = self.process.flow(lambda a, b: self.passed(b) - self.passed(a), self.process.state_at(time))
        return rise / self.probability


def reactions(initial, rates, infected=("I",), is_over=None):
    """`initial` is the counts, or pairs of counts and their probability. `rates` are functions, by "S -> I"."""

    def moves(state):
        for move, rate in rates.items():
            source, target = move.split(" -> ")
            if state[source]:
                yield state.having(**{source: state[source] - 1, target: state[target] + 1}), rate(state)

    start = [(initial, 1)] if isinstance(initial, dict) else initial
    return Process(
        [(State(counts), Fraction(mass)) for counts, mass in start],
        moves,
        is_over or (lambda state: not any(state[name] for name in infected)),
    )


def in_steps(weighted_models):
    """A mixture of discrete models that differ only in their starts."""
    chains = [(discrete_oracle.Oracle(model), weight) for model, weight in weighted_models]
    chain = chains[0][0]

    def named(inner):
        return State(chain.counts(inner), inner=inner)

    return Process(
        [(named(inner), weight * p) for each, weight in chains for inner, p in each.start.items()],
        lambda state: [(named(inner), p) for inner, p in chain.successors(state.inner).items()],
        lambda state: chain.is_over(state.inner),
        Fraction(str(getattr(chain.model, "dt", 1))),
    )


def moved(source, target):
    """The gain of a counter of one move in continuous time."""
    return lambda a, b: int(b[source] < a[source] and b[target] > a[target])


def entered(name):
    return lambda a, b: max(0, b[name] - a[name])
