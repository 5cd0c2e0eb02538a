"""A stepped model by brute force, from rates that are Python functions. It shares no code with the package.

A state is a tuple of counts. A path's memory is anything hashable, which `remember` updates after each step.
"""

import functools
import itertools
import math
from collections import defaultdict

#: A Poisson draw is followed up to this count.
MOST_BIRTHS = 10


class Oracle:
    def __init__(self, start, moves, dt, rule="exponential", triggers=()):
        """Each move is (source, target, rate(state, t)), with None for outside. A trigger is (holds(state, t), set)."""
        self.start, self.moves, self.dt, self.rule, self.triggers = start, moves, dt, rule, triggers
        self._draws = functools.cache(self._draws)

    def step(self, state, number):
        """Each outcome: the new state, how many made each move, and its probability."""
        time, later = number * self.dt, (number + 1) * self.dt
        hazards = tuple(
            rate(state, time) * self.dt / (1 if source is None else state[source] or math.inf)
            for source, _, rate in self.moves
        )
        for after, counts, probability in self._draws(state, hazards):
            for holds, change in self.triggers:
                after = change(after) if holds(after, later) and not holds(state, time) else after
            yield after, counts, probability

    def walk(self, steps, memory=None, remember=lambda *_: None, stops=lambda *_: False):
        """The probability of each (state, memory). Paths stay where `stops(state, memory, steps)` first holds."""
        going, stopped = {(self.start, memory): 1.0}, defaultdict(float)
        for number in range(steps):
            following = defaultdict(float)
            for (state, memory), mass in going.items():
                if stops(state, memory, number):
                    stopped[state, memory] += mass
                elif mass > 1e-19:
                    for after, counts, probability in self.step(state, number):
                        following[after, remember(memory, after, counts)] += mass * probability
            going = following
        for key, mass in going.items():
            stopped[key] += mass
        return stopped

    def _draws(self, state, hazards):
        groups = defaultdict(list)
        for k, (source, _, _) in enumerate(self.moves):
            groups[(None, k) if source is None else (source, None)].append(k)
        choices = []
        for (source, _), ways in groups.items():
            own = [hazards[k] for k in ways]
            outcomes = _poisson(*own) if source is None else _multinomial(state[source], own, self.rule)
            choices.append([(dict(zip(ways, counts, strict=True)), p) for counts, p in outcomes if p > 0])
        found = []
        for parts in itertools.product(*choices):
            counts, after = dict(pair for part, _ in parts for pair in part.items()), list(state)
            for k, (source, target, _) in enumerate(self.moves):
                for species, sign in (source, -1), (target, 1):
                    if species is not None:
                        after[species] += sign * counts[k]
            found.append((tuple(after), counts, math.prod(p for _, p in parts)))
        return found


def table(paths, value):
    """The probability of each value from 0 up. Paths whose value is None are left out."""
    values = {key: value(*key) for key in paths}
    probabilities = [0.0] * (1 + max(each for each in values.values() if each is not None))
    for key, each in values.items():
        if each is not None:
            probabilities[each] += paths[key]
    return probabilities


def _poisson(mean):
    return [((k,), math.exp(-mean) * mean**k / math.factorial(k)) for k in range(MOST_BIRTHS + 1)]


def _multinomial(people, hazards, rule):
    total = sum(hazards)
    stay = 1 - total if rule == "linear" else math.exp(-total)
    chances = hazards if rule == "linear" or not total else [-math.expm1(-total) * h / total for h in hazards]
    for counts in itertools.product(range(people + 1), repeat=len(hazards)):
        if (rest := people - sum(counts)) >= 0:
            ways = math.factorial(people) // math.prod(map(math.factorial, (*counts, rest)))
            yield counts, ways * stay**rest * math.prod(p**k for p, k in zip(chances, counts, strict=True))
