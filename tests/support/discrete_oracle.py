"""The discrete-time chains written out from their definitions, in fractions. It shares no code with markovsir."""

import functools
import itertools
import math
from collections import Counter, defaultdict
from fractions import Fraction

import markovsir as ms


def _binomial(n, p):
    law = {k: math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)}
    return {k: chance for k, chance in law.items() if chance}


def _contact_law(contacts):
    if isinstance(contacts, dict):
        return {count: Fraction(str(chance)) for count, chance in contacts.items()}
    counts = [contacts] if isinstance(contacts, int) else list(contacts)
    return {count: Fraction(times, len(counts)) for count, times in Counter(counts).items()}


class Oracle:
    """A state is (susceptible by group, infected by cohort). Times are in steps."""

    def __init__(self, model):
        self.model, n = model, model.population
        self.n, self.period, self.recover = n, 1, None
        sizes, community = (n - model.infected,), Fraction(str(getattr(model, "community", 0)))
        if isinstance(model, ms.SteppedSIR):
            beta, gamma, dt = (Fraction(str(x)) for x in (model.beta, model.gamma, model.dt))
            divisor = {"N": n, "N-1": n - 1, "none": 1}[model.scaling] or 1
            self.catch, self.recover = [lambda y: beta * dt * y / divisor], gamma * dt
        elif isinstance(model, ms.TuckwellWilliams):
            groups = model.groups or [(sizes[0], model.contacts)]
            sizes, self.catch = tuple(size for size, _ in groups), [self._meeting(c) for _, c in groups]
            self.period, self.recover = (
                (1, Fraction(0)) if model.infectious_period == math.inf else (model.infectious_period, None)
            )
        else:
            p = Fraction(str(model.p))
            self.catch = [lambda y: 1 - (1 - p) ** (y if isinstance(model, ms.ReedFrost) else 1)]
        older = (0,) * (self.period - 1)
        self.start = {
            ((sizes[0] - k, *sizes[1:]), (model.infected + k, *older)): chance
            for k, chance in _binomial(sizes[0], community).items()
        }
        self.successors = functools.cache(self._successors)

    def _meeting(self, contacts):
        p, law = Fraction(str(self.model.p)), _contact_law(contacts)
        return lambda y: (
            1 - sum(chance * (1 - p * y / (self.n - 1 or 1)) ** count for count, chance in law.items())
        )

    def _successors(self, state):
        xs, ys = state
        if not sum(ys):
            return {state: Fraction(1)}
        law = defaultdict(Fraction)
        draws = [_binomial(x, catch(sum(ys))).items() for x, catch in zip(xs, self.catch, strict=True)]
        for outcome in itertools.product(*draws):
            new, chance = [k for k, _ in outcome], math.prod(c for _, c in outcome)
            left = tuple(x - k for x, k in zip(xs, new, strict=True))
            if self.recover is None:
                law[left, (sum(new), *ys[:-1])] += chance
            else:
                for r, also in _binomial(ys[0], self.recover).items():
                    law[left, (ys[0] + sum(new) - r,)] += chance * also
        return law

    def counts(self, state):
        s, i = map(sum, state)
        return {"S": s, "I": i, "R": self.n - s - i}

    def is_over(self, state):
        return self.counts(state)["S" if self.recover == 0 else "I"] == 0

    def _jumps(self, state):
        others = {target: p for target, p in self.successors(state).items() if target != state}
        return {target: p / sum(others.values()) for target, p in others.items()}

    def largest(self, value):
        """The law of the largest value along the path."""

        @functools.cache
        def onward(state):
            law = Counter()
            for target, p in self._jumps(state).items():
                for later, q in onward(target).items():
                    law[max(later, value(state))] += p * q
            return law or {value(state): 1}

        return [
            sum(p * onward(state).get(k, 0) for state, p in self.start.items()) for k in range(self.n + 1)
        ]

    def final_size(self):
        return self.largest(lambda state: self.n - sum(state[0]))

    def peak(self, name="I"):
        return self.largest(lambda state: self.counts(state)[name])

    def laws(self, steps, stop=lambda state: False):
        """The law of the state after 0 to so many steps."""
        law = self.start
        for _ in range(steps + 1):
            yield law
            law, before = defaultdict(Fraction), law
            for state, mass in before.items():
                for target, p in ({state: 1} if stop(state) else self.successors(state)).items():
                    law[target] += mass * p

    def partial_moments(self, goal):
        """E[T^k; the goal is reached] for k = 0, 1 and 2."""

        @functools.cache
        def moments(state):
            if goal(state):
                return 1, 0, 0
            if not (jumps := self._jumps(state)):
                return 0, 0, 0
            leave = 1 - self.successors(state).get(state, 0)
            wait, square = 1 / Fraction(leave), (2 - leave) / Fraction(leave) ** 2
            h, m1, m2 = (sum(p * moments(target)[k] for target, p in jumps.items()) for k in range(3))
            return h, wait * h + m1, square * h + 2 * wait * m1 + m2

        return [sum(p * moments(state)[k] for state, p in self.start.items()) for k in range(3)]

    def cdf(self, goal, steps):
        chance = self.partial_moments(goal)[0]
        return [
            sum(mass for state, mass in law.items() if goal(state)) / chance for law in self.laws(steps, goal)
        ]
