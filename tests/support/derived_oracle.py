"""Any model, and anything that is made of it, on a full list of states. It shares no code with the package.

A `Process` is written in the text of a declared model, which Python evaluates. `Paths` lists its *keys*: a state,
the counts of moves, the verdict of a condition and one number that the question remembers. The probability of an event
at the end is carried backwards and the distribution forwards, and every answer is a sum of their products.
"""

import itertools
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial  # noqa: TID251 - No thread shares these.

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply, splu

COUNTERS = "cases", "new(I)", "new(R)"
#: A counter stops at the first number if its value is read, and at the second if it is only compared.
MOST_READ, MOST_COMPARED = 63, 5
#: No move leads to more people than this.
MOST_PEOPLE = 11
#: Rates that never settle are followed so long.
HORIZON = 24
UNJUDGED, MET, FAILED = range(3)
#: A key is the state's number, the counters, the verdict and the memory.
SHAPE = 4096, *[MOST_READ + 1] * len(COUNTERS), 3, 256
FUNCTIONS = {"exp": math.exp, "sin": math.sin, "cos": math.cos, "pi": math.pi, "floor": math.floor}


@cache
def _compiled(text):
    return compile(str(text), "", "eval")


def _value(text, names):
    return eval(_compiled(text), FUNCTIONS, names)


def _compartment(species):
    """I2_0 is the second stage of I on the node 0."""
    return re.match("[A-Z]+", species)[0]


@dataclass(frozen=True, eq=False)
class Process:
    species: tuple
    #: A rate that has `beta` in it is proportional to that.
    reactions: dict
    #: The probability of each pair of counts and cases so far.
    start: dict
    beta: str = "1"
    triggers: dict = field(default_factory=dict)
    #: The times at which beta or a trigger's condition jumps. Beta is constant after the last, or has this period.
    breaks: tuple = ()
    period: float | None = None
    infected: str = "EIL"
    over: str = "E + I + L == 0"
    dt: float | None = None
    rule: str | None = None
    condition: str | None = None
    #: The time of the start, and whether the triggers of that time have fired.
    begun: float = 0
    has_fired: bool = False
    edges: tuple = ()

    @classmethod
    def of(cls, initial, reactions, **others):
        return cls(tuple(initial), reactions, {}, **others).from_table([(initial, 1)])

    def on_graph(self, edges, infected=None):
        """One person on each node. The rate of infection reads the weighted sum of the neighbours."""
        nodes = range(sum(next(iter(self.start))[0]))
        arcs = [(i, j, *(weight or [1])) for a, b, *weight in edges for i, j in ((a, b), (b, a))]

        def seen_from(node, is_infection, match):
            if not is_infection or match[0] == "S":
                return f"{match[0]}_{node}"
            return f"({' + '.join(f'{weight}*{match[0]}_{i}' for i, j, weight in arcs if j == node)})"

        name = re.compile(rf"\b({'|'.join(self.species)})\b")
        reactions = {
            name.sub(rf"\1_{node}", move): name.sub(partial(seen_from, node, move[0] == "S"), rate)
            for node in nodes
            for move, rate in self.reactions.items()
        }
        species = tuple(f"{each}_{node}" for node in nodes for each in self.species)
        rows = [(dict(zip(self.species, x, strict=True)), chance) for (x, _), chance in self.start.items()]
        return replace(self, species=species, reactions=reactions, edges=edges).from_table(rows, infected)

    def stepped(self, dt, rule):
        return replace(self, dt=dt, rule=rule)

    def given(self, condition):
        return replace(self, condition=f"{self.condition} and {condition}" if self.condition else condition)

    def from_table(self, rows, infected=None):
        """Each row has counts and a probability. On a graph every placing is as likely, unless nodes are named."""
        start = defaultdict(float)
        for counts, chance in rows:
            first = {
                next(s for s in self.species if s.startswith(c)).split("_")[0]: n for c, n in counts.items()
            }
            placings = [first]
            if self.edges:
                orders = set(itertools.permutations(s for s, n in first.items() for _ in range(n)))
                placings = [
                    {f"{s}_{node}": 1 for node, s in enumerate(order)}
                    for order in sorted(orders)
                    if all(order[node][0] == "I" for node in infected or ())
                ]
            for placed in placings:
                x = tuple(placed.get(each, 0) for each in self.species)
                start[x, self._total(x, self.infected)] += chance / len(placings)
        return replace(self, start=dict(start), begun=0, has_fired=False, condition=None)

    def later(self, time, reads="", weight=lambda value: 1):
        """It goes on from this time, after an observation of the quantity that it `reads` has weighted each path."""
        paths = Paths(self, f"cases {reads}")
        masses = paths.at(time) * weight(paths.read(reads or "0"))
        start, masses = defaultdict(float), masses / masses.sum()
        for k in np.flatnonzero(masses > 1e-22):
            start[self.states[paths.keys[0, k]], paths.keys[1, k]] += masses[k]
        return replace(self, start=dict(start), begun=self.begun + time, has_fired=True)

    def factor(self, t):
        return _value(self.beta, {"t": t})

    @cached_property
    def states(self):
        """Those that have been met so far, in the order of their numbers."""
        return []

    def number(self, x):
        if (number := self._numbers.setdefault(x, len(self.states))) == len(self.states):
            self.states.append(x)
        return number

    @cached_property
    def moves(self):
        """From a state's number, in a phase: rows of the next number, the counters' gains, the weight, and a flag.

        The flag says that the weight is to be multiplied by beta. A phase is a kind and the times before and after.
        """

        @cache
        def moves(number, phase):
            kind, before, after = phase
            x, found = self.states[number], defaultdict(float)
            for moved, gains, weight, varies in getattr(self, f"_{kind}")(x, before):
                y, more = self.fired(moved, after, x, before)
                if sum(y) <= MOST_PEOPLE:
                    found[self.number(y), *map(sum, zip(gains, more, strict=True)), varies] += weight
            rows = [(*key[:-1], weight, key[-1]) for key, weight in found.items()]
            return np.array(rows, float).reshape(-1, len(COUNTERS) + 3)

        return moves

    def fired(self, x, t, earlier=None, before=None):
        """The state after the triggers that have turned true since the earlier state, and the counters' gains."""
        gains = [0] * len(COUNTERS)
        for condition, sets in self.triggers.items():
            names = self._names(x, t)
            if _value(condition, names) and not (earlier and _value(condition, self._names(earlier, before))):
                y = tuple(_value(sets.get(each, each), names) for each in self.species)
                x, gains = y, [a + b for a, b in zip(gains, self._gains(x, y), strict=True)]
        return x, gains

    @cached_property
    def _numbers(self):
        return {}

    def _names(self, x, t, beta=1):
        return dict(zip(self.species, x, strict=True), N=sum(x), t=t, beta=beta)

    def _total(self, x, compartments):
        return sum(n for each, n in zip(self.species, x, strict=True) if each[0] in compartments)

    def _gains(self, x, y):
        return [max(self._total(y, each) - self._total(x, each), 0) for each in (self.infected, "I", "R")]

    @cached_property
    def _changes(self):
        """For each reaction, what it adds to the counts and to the counters."""
        changes = np.zeros((len(self.reactions), len(self.species)), int)
        for row, move in zip(changes, self.reactions, strict=True):
            for sign, side in zip((-1, 1), move.split("->"), strict=True):
                for count, name in re.findall(r"(?:(\d+) )?([A-Z]\w*)", side):
                    row[self.species.index(name)] += sign * int(count or 1)
        return np.hstack([changes, [self._gains(0 * row, row) for row in changes]])

    def _made(self, x, added):
        return tuple(a + b for a, b in zip(x, added, strict=False)), added[len(x) :]

    def _jump(self, x, t):
        yield x, [0] * len(COUNTERS), 1, False

    def _flow(self, x, t):
        names = self._names(x, t)
        for added, rate in zip(self._changes.tolist(), self.reactions.values(), strict=True):
            if value := _value(rate, names):
                yield *self._made(x, added), value, "beta" in rate

    def _step(self, x, t):
        """Each person draws for themselves, and the births are Poisson."""
        names, ways, draws = self._names(x, t, self.factor(t)), defaultdict(list), []
        nothing = (0,) * self._changes.shape[1]
        for added, rate in zip(self._changes, self.reactions.values(), strict=True):
            if not (mean := _value(rate, names) * self.dt):
                continue
            if added.min() < 0:
                ways[added.argmin()].append((tuple(added.tolist()), mean / x[added.argmin()]))
            else:
                chances = (math.exp(-mean) * mean**k / math.factorial(k) for k in range(MOST_PEOPLE))
                draws.append([(tuple((k * added).tolist()), p) for k, p in enumerate(chances)])
        for source, own in ways.items():
            total = sum(hazard for _, hazard in own)
            leaves = total if self.rule == "linear" else -math.expm1(-total)
            draws += [[(nothing, 1 - leaves), *((added, leaves * h / total) for added, h in own)]] * x[source]
        law = {nothing: 1}
        for draw in reversed(draws):
            after = defaultdict(float)
            for (so_far, p), (added, q) in itertools.product(law.items(), draw):
                if p * q > 1e-20:
                    after[tuple(map(int.__add__, so_far, added))] += p * q
            law = after
        for added, chance in law.items():
            yield *self._made(x, added), chance, False


class Paths:
    """The chain of keys. `remember(memory, read)` gives the memory in new keys, whose quantities `read` gives."""

    def __init__(self, process, reads="", remember=None, *, compares=""):
        self.process, self._remember = process, remember
        compared = f"{compares} {process.condition}"
        self._caps = np.array(
            [[MOST_READ if each in reads else MOST_COMPARED * (each in compared)] for each in COUNTERS]
        )
        first = []
        for x, cases in process.start:
            y, gains = (x, [0] * len(COUNTERS)) if process.has_fired else process.fired(x, 0)
            first.append((process.number(y), cases + gains[0], *gains[1:], UNJUDGED, 0))
        first = self._entered(np.array(first).T, process.begun)
        self._codes, listed = np.unique(first), {}
        for phase, *_ in self._phases(process.begun, math.inf):
            if phase not in listed:
                listed[phase] = self._listed(phase)
        self.keys = np.array(np.unravel_index(self._codes, SHAPE))
        self.size, self.memory = self._codes.size, self.keys[-1]
        self.start = np.bincount(self._codes.searchsorted(first), list(process.start.values()), self.size)
        self._generators = {phase: self._matrices(*edges) for phase, edges in listed.items()}
        self.is_kept = self.keys[-2] == MET if process.condition else np.ones(self.size, bool)

    def read(self, text, keys=None, t=None):
        """A quantity or a condition, in each key."""
        keys, process = self.keys if keys is None else keys, self.process
        counts = np.array(process.states)
        names = {"t": t, "N": counts.sum(axis=1)[keys[0]], "E": 0, "L": 0}
        for name in set(map(_compartment, process.species)):
            names[name] = (counts @ [_compartment(each) == name for each in process.species])[keys[0]]
        for k, counter in enumerate(COUNTERS, 1):
            text, names[f"_{k}"] = text.replace(counter, f"_{k}"), keys[k]
        text = f"({text})".replace(" and ", ") & (").replace(" or ", ") | (")
        return np.broadcast_to(_value(text, names), keys[0].shape)

    def generator(self, time=0):
        """Its columns are "from". In steps it is the matrix of a step, less the identity."""
        t = self.process.begun + time
        fixed, varying = self._generators[next(self._phases(t, math.inf))[0]]
        return fixed + self.process.factor(t) * varying

    def forwards(self, times):
        """The distribution at each of these rising times."""
        law = self.start
        for begin, end in itertools.pairwise([0, *times]):
            yield (law := self._carried(law, begin, end))

    def backwards(self, times, event):
        """At each of these rising times, the probability from each key that the event holds at the end."""
        chances = [1.0 * event]
        for end, begin in itertools.pairwise([math.inf, *times[::-1]]):
            chances.append(self._carried(chances[-1], begin, end, is_backward=True))
        return chances[:0:-1]

    def at(self, time):
        """The distribution at a time, given the process's condition."""
        (law,) = self.forwards([time])
        if self.process.condition:
            law = law * self.backwards([time], self.is_kept)[0]
        return law / law.sum()

    def accrued(self, speeds, event):
        """E[f(Y); the event] for f = 1, Y, Y² and exp(-Y), where Y grows at the speed of the key."""
        start = np.concatenate([self.start, 0 * self.start, 0 * self.start, self.start])
        return self._carried(start, 0, math.inf, speeds=1.0 * speeds).reshape(4, -1) @ event

    def _entered(self, keys, t):
        """The codes of keys that have just been reached, with their verdict and their memory brought up to date."""
        keys[1:-2] = np.minimum(keys[1:-2], self._caps)
        read = partial(self.read, keys=keys, t=t)
        if self.process.condition:
            is_due = (keys[-2] == UNJUDGED) & read(self.process.over)
            keys[-2] = np.where(is_due, np.where(read(self.process.condition), MET, FAILED), keys[-2])
        if self._remember:
            keys[-1] = self._remember(keys[-1], read)
        return np.ravel_multi_index(keys, SHAPE)

    def _phases(self, t, end):
        """Each phase between these true times, with the times at which it begins and ends."""
        process = self.process
        last = max(process.breaks, default=0)
        end = min(end, HORIZON) if process.period else end
        while t < end:
            if process.dt:
                is_settled = t >= last and not process.period
                now = last if is_settled else t % (process.period or math.inf)
                until = end if is_settled else t + process.dt
                yield ("step", now, now + process.dt), t, until
            else:
                until = min([end, *(each for each in process.breaks if each > t)])
                now = max([0, *(each for each in process.breaks if each <= t)])
                yield ("flow", now, now), t, until
                if until in process.breaks:
                    yield ("jump", now, until), until, until
            t = until

    def _listed(self, phase):
        """The moves of a phase. One in which the time fires a trigger comes once, and any other again and again."""
        is_once = any(phase[1] < each <= phase[2] for each in self.process.breaks)
        found, waiting = [], self._codes
        while waiting.size:
            keys = np.array(np.unravel_index(waiting, SHAPE))
            moves = [self.process.moves(number, phase) for number in keys[0].tolist()]
            counts, moves = list(map(len, moves)), np.concatenate(moves).T
            keys = keys.repeat(counts, axis=1)
            keys[0], keys[1:-2] = moves[0], keys[1:-2] + moves[1:-2]
            targets = self._entered(keys, phase[2])
            found.append((waiting.repeat(counts), targets, moves[-2], moves[-1]))
            waiting = np.setdiff1d(targets, self._codes)
            self._codes = np.union1d(self._codes, waiting)
            if is_once:
                break
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def _matrices(self, sources, targets, weights, varies):
        weights = weights * (sources != targets)
        sources, targets = self._codes.searchsorted([sources, targets])
        where = np.concatenate([targets, sources]), np.tile(sources, 2)
        return [
            sparse.csr_array((np.concatenate([each, -each]), where), (self.size, self.size))
            for each in (weights * (1 - varies), weights * varies)
        ]

    def _carried(self, vector, begin, end, *, is_backward=False, speeds=None):
        process = self.process

        @cache
        def operators(phase):
            fixed, varying = self._generators[phase]
            if speeds is not None:
                fixed, varying = _accruing(fixed, varying, speeds * (phase[0] != "jump"), process.dt)
            return (fixed.T, varying.T) if is_backward else (fixed, varying)

        phases = list(self._phases(process.begun + begin, process.begun + end))
        for phase, t, until in phases[:: -1 if is_backward else 1]:
            fixed, varying = operators(phase)
            if until == math.inf:
                vector = limit(fixed + process.factor(t) * varying, vector)
            elif phase[0] == "flow":
                vector = _integrated(fixed, varying, process.factor, t, until, vector, is_backward)
            else:
                for _ in range(round((until - t) / process.dt) if process.dt else 1):
                    vector = vector + fixed @ vector
        return vector


def _accruing(fixed, varying, speeds, dt):
    """The generator of E[f(Y); key] for the four functions f of `Paths.accrued`."""
    fixed, varying = (sparse.block_diag([each] * 4, "csr") for each in (fixed, varying))
    y, n, none = speeds * (dt or 1), speeds.size, 0 * speeds
    diagonals = [none, none, none, np.expm1(-y) if dt else -y], [y, 2 * y, none], [y * y * bool(dt), none]
    gain = sparse.diags_array(list(map(np.concatenate, diagonals)), offsets=[0, -n, -2 * n])
    return (fixed + gain + fixed @ gain if dt else fixed + gain), varying


def _integrated(fixed, varying, factor, begin, end, vector, is_backward):
    def slope(elapsed, y):
        t = min(max(end - elapsed if is_backward else begin + elapsed, begin), math.nextafter(end, 0))
        return fixed @ y + factor(t) * (varying @ y)

    span = end - begin
    return solve_ivp(slope, (0, span), vector, "DOP853", [span], rtol=1e-13, atol=1e-16).y[:, 0]


def limit(generator, vector):
    """Long implicit Euler steps have the same limit as the chain, also where it never comes to rest."""
    matrix = sparse.csc_array(sparse.eye_array(generator.shape[0]) - 16 * generator)
    # Without pivoting, the rounding of one key's large value cannot reach a key that it does not lead to.
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    for _ in range(64):
        vector = factors.solve(vector)
    return vector


def _running_peak(of):
    return lambda memory, read: np.maximum(memory, read(of))


def probability(process):
    """That of the process's condition."""
    paths = Paths(process)
    return paths.start @ paths.backwards([0], paths.is_kept)[0]


def values_at(process, time, of):
    """The values of a quantity or a condition, and their probabilities. A value may come several times."""
    paths = Paths(process, of)
    return paths.read(of), paths.at(time)


def peaks(process, of):
    paths = Paths(process, of, _running_peak(of))
    return paths.memory, paths.at(math.inf)


def incidence(process, time):
    paths = Paths(process, "cases")
    (law,), generator, cases = paths.forwards([time]), paths.generator(time), paths.read("cases")
    now, then = (paths.backwards([time + lag], paths.is_kept)[0] for lag in (0, process.dt or 0))
    gained = (cases * then) @ (generator @ law) - then @ (generator @ (cases * law))
    return gained / (now @ law) / (process.dt or 1)


def node_probabilities(process, time, of):
    paths = Paths(process)
    is_counted = [_compartment(each) in of for each in process.species]
    counts = paths.at(time) @ np.array(process.states)[paths.keys[0]] * is_counted
    return np.bincount([int(each.split("_")[1]) for each in process.species], counts)


def quasi_stationary(process, of):
    """The values, their probabilities and the rate of decay, by squaring the matrix of the outbreaks that go on."""
    paths = Paths(process)
    (chances,) = paths.backwards([0], paths.is_kept)
    alive = np.flatnonzero(~paths.read(process.over, t=math.inf) & (chances > 0))
    generator = paths.generator().toarray()[np.ix_(alive, alive)]
    power = np.eye(alive.size) - generator / (2 * generator.min())
    for _ in range(50):
        power = power @ power
        power /= power.max()
    law = power @ paths.start[alive]
    law /= law @ chances[alive]
    return paths.read(of)[alive], law * chances[alive], -chances[alive] @ generator @ law


@dataclass
class Time:
    """A random time, given that it is finite. In steps the density is None, and so are curves that are not known."""

    probability: float
    #: E[T], E[T²] and E[exp(-T)].
    moments: np.ndarray
    cdf: np.ndarray | None
    pdf: np.ndarray | None = None


def _arrival(paths, levels, times):
    """The time at which the memory comes to its last value, given that this is one of the levels."""
    laws, generators = list(paths.forwards(times)), list(map(paths.generator, times))
    sums, cdf, pdf = np.zeros(4), np.zeros(len(times)), np.zeros(len(times))
    for level in levels:
        is_below, is_there = paths.memory < level, paths.memory == level
        sums += paths.accrued(is_below, is_there & paths.is_kept)
        for k, chances in enumerate(paths.backwards(times, is_there & paths.is_kept)):
            cdf[k] += (chances * is_there) @ laws[k]
            pdf[k] += (chances * is_there) @ (generators[k] @ (laws[k] * is_below))
    if not (chance := sums[0]):
        return Time(0, None, None)
    whole = probability(paths.process) if paths.process.condition else 1
    return Time(chance / whole, sums[1:] / chance, cdf / chance, None if paths.process.dt else pdf / chance)


def passage(process, goal, times):
    return _arrival(Paths(process, remember=lambda met, read: met | read(goal), compares=goal), [1], times)


def peak_time(process, of, times):
    paths = Paths(process, of, _running_peak(of))
    return _arrival(paths, np.unique(paths.memory), times)


def total(process, of, amounts):
    paths = Paths(process, of)
    sums, speeds = paths.accrued(paths.read(of), paths.is_kept), paths.read(of)
    found = Time(1, sums[1:] / sums[0], None)
    if process.dt:
        most = round(max(amounts) / process.dt) + 1
        summed = Paths(process, of, lambda memory, read: np.minimum(memory + read(of), most))
        law = summed.at(math.inf)
        found.cdf = np.array([law @ (summed.memory * process.dt <= each) for each in amounts])
    elif not (process.breaks or process.period):
        # The chain is watched only while something accrues, on a clock that runs at that speed.
        generator, on = paths.generator(), np.flatnonzero(speeds)
        waiting = generator @ sparse.diags_array(1.0 * (speeds == 0))
        entered = limit(waiting, np.column_stack([paths.start, generator.toarray()[:, on] / speeds[on]]))[on]
        chances = paths.backwards([0], paths.is_kept)[0][on] / sums[0]
        laws = np.array([expm_multiply(each * entered[:, 1:], entered[:, 0]) for each in amounts])
        found.cdf, found.pdf = 1 - laws @ chances, -laws @ entered[:, 1:].T @ chances
    return found
