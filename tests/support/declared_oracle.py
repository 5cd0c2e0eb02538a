"""A second route to the laws of a declared model: a dense generator in fractions. It shares no code with markovsir."""

import functools
import re
from fractions import Fraction

import flint
import numpy as np

import markovsir as ms

SIR = {"S -> I": "beta*S*I/N", "I -> R": "gamma*I"}


def declared_sir(n, beta=2, gamma=1, **more):
    """More transitions are given as S_R="0.1*S"."""
    transitions = SIR | {key.replace("_", " -> "): rate for key, rate in more.items()}
    return ms.Compartmental({"S": n - 1, "I": 1, "R": 0}, transitions, {"beta": beta, "gamma": gamma})


def declared_seir(n):
    return ms.Compartmental(
        {"S": n - 1, "E": 0, "I": 1, "R": 0},
        {"S -> E": "beta*S*I/N", "E -> I": "sigma*E", "I -> R": "gamma*I"},
        {"beta": 2, "sigma": 0.5, "gamma": 1},
        infected_in=["E", "I"],
    )


def _exact(matrix):
    return flint.fmpq_mat([[flint.fmpq(*Fraction(x).as_integer_ratio()) for x in row] for row in matrix])


def solve(matrix, constants):
    if not len(matrix):
        return np.empty(0, object)
    solution = _exact(matrix).solve(_exact(constants[:, None]))
    return np.array([Fraction(int(x.p), int(x.q)) for x in solution.entries()])


class Dense:
    """With `counting`, a state has one more entry, the number of new cases."""

    def __init__(self, model, counting=False):
        self.names = list(model.initial)
        self.infected, self.susceptible = (
            [self.names.index(name) for name in ([names] if isinstance(names, str) else names)]
            for names in (model.infected_in, model.susceptible_in)
        )
        values = {name: Fraction(str(value)) for name, value in model.parameters.items()}
        values |= {"N": Fraction(model.population), "F": Fraction}
        moves = [
            (
                *(self.names.index(end.strip()) for end in key.split("->")),
                re.sub(r"(?<![\w.])[\d.]+", r"F('\g<0>')", rate),
            )
            for key, rate in model.transitions.items()
        ]
        self.recovers = any(a in self.infected and b not in self.infected for a, b, _ in moves)
        self.states, rates = [(*model.initial.values(), *[0] * counting)], {}
        for state in self.states:
            for source, target, text in moves:
                if rate := eval(text, values | dict(zip(self.names, map(Fraction, state), strict=False))):
                    after = list(state)
                    after[source], after[target] = after[source] - 1, after[target] + 1
                    after[-1] += counting and source in self.susceptible and target in self.infected
                    if tuple(after) not in self.states:
                        self.states.append(tuple(after))
                    rates[self.states.index(state), self.states.index(tuple(after))] = rate
        self.counts = np.array(self.states)
        self.generator = np.full((len(self.states),) * 2, Fraction(0))
        for (row, column), rate in rates.items():
            self.generator[row, column] += rate
            self.generator[row, row] -= rate
        self.is_over = self.counts[:, self.infected if self.recovers else self.susceptible].sum(axis=1) == 0

    def count(self, name):
        return self.counts[:, self.names.index(name)]

    def can_reach(self, goal):
        found = goal.copy()
        while (more := found | (self.generator[:, found] > 0).any(axis=1)).sum() > found.sum():
            found = more
        return found

    def moments(self, goal, order, s=0):
        """E[T^k exp(-sT); the goal is reached] from each state, for k up to the order."""
        live = self.can_reach(goal) & ~goal
        inner = s * np.identity(live.sum(), object) - self.generator[np.ix_(live, live)]
        values = [goal.astype(object) * Fraction(1)]
        values[0][live] = solve(inner, self.generator[np.ix_(live, goal)].sum(axis=1))
        for k in range(1, order + 1):
            values.append(values[0] * 0)
            values[k][live] = solve(inner, k * values[k - 1][live])
        return values

    def largest(self, counts, population):
        at_least = [self.moments(counts >= count, 0)[0][0] for count in range(population + 2)]
        return -np.diff(at_least)

    def state_law(self, time, stop=None, bits=1200):
        generator = self.generator if stop is None else self.generator * ~stop[:, None]
        with flint.ctx.workprec(bits):
            exponential = flint.arb_mat(_exact(generator * Fraction(str(time)))).exp()
            law = [exponential[0, k] for k in range(len(generator))]
            return np.array([0.0 if abs(entry) < 1e-300 else float(entry) for entry in law])

    def curves(self, goal, time):
        law, chances = self.state_law(time, goal), self.moments(goal, 0)[0].astype(float)
        to_goal = self.generator[:, goal].sum(axis=1).astype(float)
        sums = {"pdf": law[~goal] @ to_goal[~goal], "cdf": law[goal].sum(), "sf": law[~goal] @ chances[~goal]}
        return {name: value / chances[0] for name, value in sums.items()}

    def quasi_stationary(self):
        """The law over the states and its decay rate, or None if there is no such law or more than one."""
        leads = (self.generator > 0) & ~self.is_over[:, None]
        for _ in range(len(leads).bit_length()):
            leads = leads | leads @ leads
        live = (leads[0] | (np.arange(len(leads)) == 0)) & ~self.is_over
        if (
            self.is_over[0]
            or not leads.diagonal()[live].any()
            or not leads[live][:, self.is_over].any(axis=1).all()
        ):
            return None
        generator = self.generator[np.ix_(live, live)].astype(float)
        rates = np.linalg.eigvals(-generator)
        if np.count_nonzero(rates.real < rates.real.min() * (1 + 1e-6)) > 1:
            return None
        # LAPACK's eigenvectors can be wrong by 1e-12, but powers of a matrix with no negative entry lose nothing.
        power = np.eye(len(generator)) - generator / (2 * generator.min())
        for _ in range(60):
            power = power @ power
            power /= power.max()
        law = np.zeros(len(self.states))
        law[live] = power.sum(axis=0)
        return law / law.sum(), rates.real.min()


dense = functools.cache(Dense)
