"""Second routes to SIR's laws. They read a model's fields, and share no code with markovsir."""

import functools
import itertools
import math
from fractions import Fraction

import flint
import numpy as np


def assert_close(actual, expected, *, rel=0.0, abs=0.0):
    """Both tolerances are 0 unless stated."""
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol=rel, atol=abs)


def worst_event_error(probabilities, exact):
    """The largest error in the probability of any event."""
    errors = [Fraction(p) - q for p, q in zip(probabilities, exact, strict=True)]
    return max(sum(e for e in errors if e > 0), -sum(e for e in errors if e < 0))


def log(fraction):
    if not fraction:
        return -math.inf
    return float(flint.arb(flint.fmpq(fraction.numerator, fraction.denominator)).log())


def tails(probabilities):
    """P(X <= k) and P(X > k) for each k, from fractions."""
    below = list(itertools.accumulate(probabilities))
    return below, [below[-1] - each for each in below]


def rates(model):
    divisor = {"N": model.population, "N-1": model.population - 1, "none": 1}[model.scaling]
    return Fraction(str(model.beta)) / (divisor or 1), Fraction(str(model.gamma))


def start(model):
    return model.population - model.infected - model.recovered, model.infected


@functools.cache
def triangular_final_size(model):
    """The alternating equations of Whittle (1955) and Ball (1986), in fractions."""
    (n, m), (pair, gamma) = start(model), rates(model)
    new_cases = []
    for k in range(n + 1):
        ratio = gamma / (gamma + pair * (n - k))
        escape = flint.fmpq(ratio.numerator, ratio.denominator)
        earlier = sum(math.comb(n - j, k - j) * p * escape ** (k - j) for j, p in enumerate(new_cases))
        new_cases.append(math.comb(n, k) * escape ** (k + m) - earlier)
    inside = [Fraction(int(p.numerator), int(p.denominator)) for p in new_cases]
    return [Fraction(0)] * m + inside + [Fraction(0)] * model.recovered


def recursive_peak(model):
    """Differences of P(I never passes c), each by recursion in fractions."""
    pair, gamma = rates(model)

    @functools.cache
    def stays_below(s, i, cap):
        if i > cap or i == 0:
            return Fraction(i <= cap)
        recover = gamma / (gamma + pair * s)
        onward = (1 - recover) * stays_below(s - 1, i + 1, cap) if s else 0
        return recover * stays_below(s, i - 1, cap) + onward

    return [
        stays_below(*start(model), c) - stays_below(*start(model), c - 1) for c in range(model.population + 1)
    ]


def listed_states(n):
    return [(s, i) for i in range(n + 1) for s in range(n - i, -1, -1)]


def dense_generator(model, stop=lambda s, i: False):
    """In fractions, with no moves out of the states at which to stop."""
    states, (pair, gamma) = listed_states(model.population), rates(model)
    generator = np.full((len(states),) * 2, Fraction(0))
    for row, (s, i) in enumerate(states):
        for target, rate in (((s - 1, i + 1), pair * s * i), ((s, i - 1), gamma * i)):
            if rate and not stop(s, i):
                generator[row, states.index(target)] += rate
                generator[row, row] -= rate
    return generator


def _ball(fraction):
    return flint.arb(flint.fmpq(fraction.numerator, fraction.denominator))


def _as_fraction(ball):
    mantissa, exponent = ball.mid().man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent) if exponent > -100_000 else Fraction(0)


def state_law(model, time, stop=lambda s, i: False, bits=600):
    """A row of the dense matrix exponential, to an absolute error near 2**-bits."""
    generator = dense_generator(model, stop) * Fraction(time)
    row = listed_states(model.population).index(start(model))
    with flint.ctx.workprec(bits):
        exponential = flint.arb_mat([[_ball(entry) for entry in line] for line in generator]).exp()
        return np.array([_as_fraction(exponential[row, k]) for k in range(len(generator))])


class Passage:
    """The time until `goal(s, i)` holds, given that it does, by dense linear algebra in fractions."""

    def __init__(self, model, goal=lambda s, i: i == 0):
        self.model, self.goal = model, goal
        states = listed_states(model.population)
        self.met = np.array([goal(*state) for state in states])
        generator = dense_generator(model, goal)
        self.live = np.flatnonzero(generator.diagonal() != 0)
        self.first = list(self.live).index(states.index(start(model)))
        self.inner = generator[np.ix_(self.live, self.live)]
        self.into_goal = generator[np.ix_(self.live, self.met)].sum(axis=1)
        self.chances = self._solve(self.into_goal)
        self.probability = self.chances[self.first]

    def _solve(self, constants, s=0):
        matrix = s * np.identity(len(self.live), object) - self.inner
        left, right = (
            [[flint.fmpq(x.numerator, x.denominator) for x in row] for row in m]
            for m in (matrix, constants[:, None])
        )
        solution = flint.fmpq_mat(left).solve(flint.fmpq_mat(right))
        return np.array([Fraction(int(x.numerator), int(x.denominator)) for x in solution.entries()])

    def moment(self, order):
        values = self.chances
        for k in range(1, order + 1):
            values = self._solve(k * values)
        return values[self.first] / self.probability

    def laplace(self, s):
        return self._solve(self.into_goal, s)[self.first] / self.probability

    def curves(self, time, bits=600):
        law = state_law(self.model, time, self.goal, bits)
        sums = {
            "pdf": law[self.live] @ self.into_goal,
            "cdf": law[self.met].sum(),
            "sf": law[self.live] @ self.chances,
        }
        return {name: value / self.probability for name, value in sums.items()}
