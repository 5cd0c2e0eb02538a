"""An epidemic on a graph, with the stage of each node in the state. It shares no code with the package."""

import itertools
import math
from fractions import Fraction

import numpy as np
from scipy.linalg import expm


class NodeChain:
    """A node is "S", "R", or a stage such as "E0" or "I1". `weights[i][j]` is for i infecting j.

    `start` has the probability of each tuple of stages. Without `gamma` nobody recovers.
    """

    def __init__(
        self, weights, start, beta, gamma=None, sigma=None, infectivity=(1,), latent_stages=1, immune=True
    ):
        latent = [f"E{k}" for k in range(latent_stages)] if sigma is not None else []
        infectious = [f"I{k}" for k in range(len(infectivity))]
        path = ["S", *latent, *infectious, "R" if immune else "S"]
        after, force = dict(itertools.pairwise(path)), dict(zip(infectious, infectivity, strict=True))
        leaving = {each: sigma * len(latent) for each in latent}
        leaving |= {each: (gamma or 0) * len(infectious) for each in infectious}
        self.start, self.states, self.moves = start, list(start), {}
        seen = set(start)
        for state in self.states:
            self.moves[state] = {}
            for j, stage in enumerate(state):
                pressure = sum(weights[i][j] * force.get(other, 0) for i, other in enumerate(state) if i != j)
                if rate := beta * pressure if stage == "S" else leaving.get(stage, 0):
                    target = (*state[:j], after[stage], *state[j + 1 :])
                    self.moves[state][target] = rate
                    if target not in seen:
                        seen.add(target)
                        self.states.append(target)

    def generator(self):
        rows = {state: k for k, state in enumerate(self.states)}
        matrix = np.zeros((len(rows), len(rows)))
        for state, moves in self.moves.items():
            for target, rate in moves.items():
                matrix[rows[state], rows[target]] = rate
        return matrix - np.diag(matrix.sum(axis=1))

    def at(self, time):
        start = np.array([float(self.start.get(state, 0)) for state in self.states])
        return dict(zip(self.states, start @ expm(self.generator() * time), strict=True))

    def ends(self, stop=lambda state: False):
        """The exact probability of each last state, if there are no cycles."""
        waiting, ended = dict(self.start), {}
        while waiting:
            later = {}
            for state, mass in waiting.items():
                moves = {} if stop(state) else self.moves[state]
                if not moves:
                    ended[state] = ended.get(state, 0) + mass
                for target, rate in moves.items():
                    later[target] = later.get(target, 0) + mass * Fraction(rate) / sum(moves.values())
            waiting = later
        return ended

    def stepped(self, state, chance):
        """The next states and their probabilities, if each node moves by itself with the `chance` of its rate."""
        options = [{stage: 1} for stage in state]
        for target, rate in self.moves[state].items():
            (k,) = (k for k in range(len(state)) if state[k] != target[k])
            options[k] = {state[k]: 1 - chance(rate), target[k]: chance(rate)}
        return {
            target: math.prod(each[stage] for each, stage in zip(options, target, strict=True))
            for target in itertools.product(*options)
        }

    def after_steps(self, steps, chance):
        """The distribution after each step from 0 on. Every state of the steps is one of continuous time too."""
        laws, table = [self.start], {state: self.stepped(state, chance) for state in self.states}
        for _ in range(steps):
            laws.append(dict.fromkeys(self.states, 0))
            for state, mass in laws[-2].items():
                for target, probability in table[state].items():
                    laws[-1][target] += mass * probability
        return laws

    def final_size(self):
        """Those who are immune from the start are "V"."""
        law = [Fraction(0)] * (len(self.states[0]) + 1)
        for state, mass in self.ends().items():
            law[len(state) - count(state, "SV")] += mass
        return law

    def mean_time(self):
        """Until nothing can happen."""
        matrix = self.generator()
        live = matrix.diagonal() < 0
        start = np.array([float(self.start.get(state, 0)) for state in self.states])
        return start[live] @ np.linalg.solve(-matrix[np.ix_(live, live)], np.ones(live.sum()))


def count(state, letters):
    return sum(stage[0] in letters for stage in state)


def by_node(distribution, letters):
    """For each node, the probability that its stage starts with one of the letters."""
    nodes = range(len(next(iter(distribution))))
    return [sum(mass for state, mass in distribution.items() if state[k][0] in letters) for k in nodes]


def anywhere(stages, size, fixed=()):
    """The start in which the nodes `fixed` are infectious, and these stages are on any of the others."""
    others = [k for k in range(size) if k not in fixed]
    start, chosen = {}, list(itertools.permutations(others, len(stages)))
    for nodes in chosen:
        placed = dict(zip(nodes, stages, strict=True)) | dict.fromkeys(fixed, "I0")
        state = tuple(placed.get(k, "S") for k in range(size))
        start[state] = start.get(state, 0) + Fraction(1, len(chosen))
    return start


def random_weights(seed, sizes):
    """A directed graph with whole weights, in which the nodes of groups of these sizes are alike, in any order."""
    rng = np.random.default_rng(seed)
    between = rng.integers(0, 4, (len(sizes), len(sizes)))
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return between[np.ix_(group, group)]
