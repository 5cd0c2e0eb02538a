"""Random reaction networks of some thousands of states, and an oracle for them that shares no code with markovsir.

The oracle only adds, multiplies and divides positive numbers, in long doubles.
"""

import functools
import gc
import graphlib
import math
import re
import signal
import threading
import time
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy import sparse

import markovsir as ms
from markovsir.chains.quantities import Condition, Quantity
from markovsir.chains.starts import Start
from markovsir.runtime.thread_safety import cached_property

LONG = np.longdouble

_FORMS = [
    "{c}*{x}",
    "{c}*{x}*{y}/N",
    "{c}*min({x}, 2)",
    "{c}*{x}*(N - {y})/N",
    "{c}*{x}*max(0, 0.3 - 0.1*{y})",
    "{c}*{x}*max(0, {y} - 2)/N",
    "{c}*{x}*{x}/(1.5 + {y})",
    "{c}*{x}*(1 - exp(-0.3*{y}))",
    "{c}*{x}*exp(-{y}/N)",
    "{c}*{x}**3/N**2",
    "{c}*{x}*({x} - 1)/N",
    "{c}*{x}*({y} - 3)**2/N**2",
    "zero*{x}",
]
#: The compartments in an order that no move goes against, and the most people.
_SHAPES = [("S I R", 45), ("S E I R", 18), ("S I R V", 16), ("S I Q R", 16), ("S T I J R", 12)]


def random_model(seed, *, cycles=False, spread=0, size=1.0):
    """An epidemic with up to three more transitions. Its constants range over 10**-spread to 10**spread."""
    rng = np.random.default_rng(seed)
    shape, most = _SHAPES[rng.integers(len(_SHAPES))]
    names, people = shape.split(), max(int(most * size * rng.uniform(0.5, 1)), 3)
    parameters = {"zero": 0}

    def constant():
        name = f"c{len(parameters)}"
        parameters[name] = float(f"{rng.choice([0.2, 0.5, 1, 2, 3.7])}e{rng.integers(-spread, spread + 1)}")
        return name

    initial = dict.fromkeys(names, 0) | {"S": people, "I": int(rng.integers(1, 3))}
    infected = [name for name in names if name in "EIQJ"]
    transitions = {f"S -> {infected[0]}": f"{constant()}*S*I/N"}
    transitions |= {f"{name} -> {'I' if name == 'E' else 'R'}": f"{constant()}*{name}" for name in infected}
    if "T" in names:
        initial |= {"S": people // 2, "T": people - people // 2}
        transitions["T -> J"] = f"{constant()}*T*(I + 2*J)/N"
    for _ in range(rng.integers(4)):
        source, target = (names[k] for k in sorted(rng.choice(len(names), 2, replace=False)))
        form = _FORMS[rng.integers(len(_FORMS))].format(c=constant(), x=source, y=rng.choice(names))
        is_case = source in "ST" and target in infected
        transitions[f"{source} -> {target}"] = form + "*I" * is_case
    if cycles:
        transitions[f"{rng.choice(['R', 'I'])} -> S"] = constant()
        key = next(reversed(transitions))
        transitions[key] += f"*{key[0]}"
    used = re.findall(r"\w+", " ".join(transitions.values()))
    moved = re.findall(r"\w+", " ".join(transitions))
    return ms.Compartmental(
        {name: count for name, count in initial.items() if name in moved + used},
        transitions,
        {name: value for name, value in parameters.items() if name in used},
        infected_in=infected,
        susceptible_in=[name for name in names if name in "ST"],
    )


def started_at_random(model, starts):
    """A declared model's chain, from these states with these probabilities."""
    return model._chain.started_from(Start(np.array(list(starts)).T, np.array(list(starts.values()))))


def random_starts(seed, model):
    """A few states near the model's start. With an odd seed their totals differ."""
    rng, first = np.random.default_rng(seed), np.array(list(model.initial.values()))
    states = set()
    for _ in range(rng.integers(2, 7)):
        state = first.copy()
        for _ in range(rng.integers(8)):
            state[rng.choice(np.flatnonzero(state))] -= 1
            state[rng.integers(state.size)] += not (seed % 2 and state.sum() > 2 and rng.random() < 0.4)
        states.add(tuple(state.tolist()))
    return dict(zip(sorted(states), rng.dirichlet(np.ones(len(states))).tolist(), strict=True))


def random_condition(seed, starts):
    """One to three comparisons of weighted sums, none of which holds in a start."""
    rng, states = np.random.default_rng(seed), np.array(list(starts))
    condition = Condition(())
    for _ in range(rng.integers(1, 4)):
        quantity = Quantity(tuple(rng.integers(-1, 3, states.shape[1]).tolist()), int(rng.integers(-2, 3)))
        values, gap = quantity.of(states.T), int(rng.choice([1, 2, 5, 9, 1000]))
        condition |= (
            quantity.at_least(int(values.max()) + gap)
            if rng.random() < 0.5
            else quantity.at_most(int(values.min()) - gap)
        )
    return condition


def _exp(x):
    with mpmath.workdps(60):
        return Fraction(str(mpmath.exp(mpmath.mpf(x.numerator) / x.denominator)))


class Listed:
    """The states that can be reached, where `stop` tells of a state whether paths end there."""

    def __init__(self, model, starts=None, stop=lambda state: False, also=()):
        self.model, self.names = model, list(model.initial)
        starts = starts or {tuple(model.initial.values()): 1}
        values = {name: Fraction(str(value)) for name, value in model.parameters.items()}
        values |= {"N": Fraction(model.population), "F": functools.cache(Fraction)}
        values["exp"] = functools.cache(_exp)
        moves = [
            (
                *(self.names.index(end.strip()) for end in key.split("->")),
                compile(re.sub(r"(?<![\w.])[\d.]+", r"F('\g<0>')", rate), "rate", "eval"),
            )
            for key, rate in model.transitions.items()
        ]
        self.states = list(dict.fromkeys([*starts, *also]))
        self.number, self.edges = {state: k for k, state in enumerate(self.states)}, []
        for state in self.states:
            self.edges.append([])
            counts = dict(zip(self.names, map(Fraction, state), strict=True))
            for source, target, code in [] if stop(state) else moves:
                if state[source] and (rate := eval(code, values, counts)):
                    after = tuple(n - (k == source) + (k == target) for k, n in enumerate(state))
                    if self.number.setdefault(after, len(self.states)) == len(self.states):
                        self.states.append(after)
                    move = self.names[source], self.names[target]
                    self.edges[-1].append((self.number[after], LONG(float(rate)), move))
        self.counts = np.array(self.states)
        self.exit_rates = np.array([sum(rate for _, rate, _ in each) for each in self.edges], LONG)
        self.start = np.array([starts.get(state, 0) for state in self.states], LONG)

    def count(self, *names):
        return self.counts[:, [self.names.index(name) for name in names]].sum(axis=1)

    @cached_property
    def last_to_first(self):
        graph = {k: [target for target, _, _ in each] for k, each in enumerate(self.edges)}
        return list(graphlib.TopologicalSorter(graph).static_order())

    def _carried(self, masses, moved):
        """The mass that ends in each state. `moved` changes a state's row of masses along a transition."""
        for k in reversed(self.last_to_first):
            for target, rate, move in self.edges[k]:
                masses[target] += moved(masses[k] * (rate / self.exit_rates[k]), target, move)
        masses[self.exit_rates > 0] = 0
        return masses

    def _started(self, counts):
        return self.start[:, None] * (counts[:, None] == np.arange(self.counts.sum(axis=1).max() + 1))

    def ends(self):
        return self._carried(self.start.copy(), lambda mass, *_: mass)

    def final_size(self):
        susceptible, infected = self.model.susceptible_in, self.model.infected_in

        def moved(masses, _, move):
            return np.append(0, masses[:-1]) if move[0] in susceptible and move[1] in infected else masses

        return self._carried(self._started(self.count(*infected)), moved).sum(axis=0)

    def peak(self, counts):
        def moved(masses, target, _):
            masses[counts[target]] += masses[: counts[target]].sum()
            masses[: counts[target]] = 0
            return masses

        return self._carried(self._started(counts), moved).sum(axis=0)

    def moments(self, goal, order=0, s=0):
        """E[T^k exp(-sT); the goal is reached] from each state, with a column for each k up to the order."""
        values = np.zeros((len(self.states), order + 1), np.clongdouble if isinstance(s, complex) else LONG)
        values[goal, 0] = 1
        for k in self.last_to_first:
            if self.edges[k] and not goal[k]:
                onward = sum(rate * values[target] for target, rate, _ in self.edges[k])
                for j in range(order + 1 if onward.any() else 0):
                    values[k, j] = (onward[j] + j * values[k, j - 1]) / (self.exit_rates[k] + s)
        return values

    @cached_property
    def rates(self):
        entries = [(rate, k, target) for k, each in enumerate(self.edges) for target, rate, _ in each]
        rates, *places = zip(*entries or [(0, 0, 0)], strict=True)
        return sparse.csr_array((np.array(rates, LONG), tuple(places)), shape=(len(self.states),) * 2)

    def evolved(self, time):
        """The distribution at a time."""
        rate = self.exit_rates.max() or LONG(1)
        step = (self.rates + sparse.diags_array(rate - self.exit_rates)) / rate
        step, vector = step.T.tocsr(), self.start
        pieces = math.ceil(rate * time / 500) or 1
        mean = rate * LONG(time) / pieces
        for _ in range(pieces):
            term = vector = vector * np.exp(-mean)
            for n in range(1, int(mean + 25 * mean**0.5) + 150):
                term = step @ term * (mean / n)
                vector = vector + term
        return vector

    def curves(self, goal, time, chances=None):
        """Given that the goal is reached, as it is with these chances. The paths must stop there."""
        law, chances = self.evolved(time), self.moments(goal)[:, 0] if chances is None else chances
        sums = {"pdf": law @ (self.rates @ goal), "cdf": law[goal].sum(), "sf": law[~goal] @ chances[~goal]}
        return {name: value / (self.start @ chances) for name, value in sums.items()}

    def spread_over(self, states, values):
        """Values in some states, which are columns, with 0 in the others. Only 0 may lie on no listed state."""
        spread = np.zeros(len(self.states), LONG)
        for state, value in zip(map(tuple, states.T.tolist()), values, strict=True):
            if value:
                spread[self.number[state]] += value
        return spread


def event_error(found, exact):
    """The largest error in the probability of an event."""
    errors = np.asarray(found, LONG) - exact
    return float(max(errors[errors > 0].sum(), -errors[errors < 0].sum()))


def logs_of(values):
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(values, LONG)).astype(float)


def seconds_to_stop(solve):
    """From Ctrl-C until the solve has raised and its threads have ended.

    The solve must be one that takes many seconds, so that no machine finishes it before the signal.
    """
    # Hypothesis leaves a callback on the garbage collector, in which Python would ignore the interrupt.
    callbacks, gc.callbacks[:] = list(gc.callbacks), []
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer, due = threading.Timer(0.4, signal.raise_signal, [signal.SIGINT]), time.monotonic() + 0.4
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            solve()
    finally:
        timer.cancel()
        gc.callbacks[:] = callbacks
        signal.signal(signal.SIGINT, previous)
    for thread in threading.enumerate():
        if thread.name.startswith("markovsir"):
            thread.join(5)
    return time.monotonic() - due
