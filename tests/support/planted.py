"""Small simulators as people write them, each of which can be given a fault. They share no code with the package."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import markovsir as ms


def gillespie(
    rng, n, beta, gamma=1.0, *, infected=1, sigma=None, force=None, period=None, returns=False, until=math.inf
):
    """Rows of (time, S, E, I, R). Every case draws its own periods, and infections come at the rate of the moment."""
    force = force or (lambda s, e, i: i / n)
    period = period or (lambda rng: rng.expovariate(gamma))
    now, s, onsets, recoveries = 0.0, n - infected, [], [period(rng) for _ in range(infected)]
    rows = []
    while now <= until:
        e, i = len(onsets), len(recoveries)
        rows.append((now, s, e, i, n - s - e - i))
        if not e + i:
            break
        rate = beta * s * force(s, e, i)
        infection = now + rng.expovariate(rate) if rate else math.inf
        now = min([infection, *onsets, *recoveries])
        if now == infection:
            s -= 1
            if sigma:
                onsets.append(now + rng.expovariate(sigma))
            else:
                recoveries.append(now + period(rng))
        elif now in onsets:
            onsets.remove(now)
            recoveries.append(now + period(rng))
        else:
            recoveries.remove(now)
            s += returns
    return rows


def direct(rng, n, beta, wait):
    """Gillespie's direct method, where `wait` takes the total rate."""
    now, s, i, rows = 0.0, n - 1, 1, [(0.0, n - 1, 0, 1, 0)]
    while i:
        infection = beta * s * i / n
        now += wait(infection + i)
        s, i = (s - 1, i + 1) if rng.random() * (infection + i) < infection else (s, i - 1)
        rows.append((now, s, 0, i, n - s - i))
    return rows


def one_random_number(rng, n, beta, lag=0):
    """The direct method, but a wait is made of the number that chooses its event, or that chose the one before."""
    now, s, i, rows, numbers = 0.0, n - 1, 1, [(0.0, n - 1, 0, 1, 0)], [1 - rng.random()]
    while i:
        infection = beta * s * i / n
        numbers.append(1 - rng.random())
        now -= math.log(numbers[-1 - lag]) / (infection + i)
        s, i = (s - 1, i + 1) if numbers[-1] * (infection + i) < infection else (s, i - 1)
        rows.append((now, s, 0, i, n - s - i))
    return rows


def euler(rng, n, beta, dt, gamma=1.0):
    s, i, rows = n - 1, 1, [(0.0, n - 1, 0, 1, 0)]
    while i:
        new = sum(rng.random() < beta * i / n * dt for _ in range(s))
        s, i = s - new, i + new - sum(rng.random() < gamma * dt for _ in range(i))
        rows.append((len(rows) * dt, s, 0, i, n - s - i))
    return rows


def generations(rng, n, chance):
    s, i, rows = n - 1, 1, [(0, n - 1, 0, 1, 0)]
    while i:
        i = sum(rng.random() < chance(i) for _ in range(s))
        s -= i
        rows.append((len(rows), s, 0, i, n - s - i))
    return rows


def meetings(rng, n, p, contacts, period, *, draw=None):
    """Tuckwell and Williams's model, person by person."""
    draw = draw or (lambda others: rng.choices(others, k=contacts))
    infected_on, rows = {0: 0}, []
    while True:
        day = len(rows)
        ill = {person for person, since in infected_on.items() if day - since < period}
        rows.append((day, n - len(infected_on), 0, len(ill), len(infected_on) - len(ill)))
        if not ill:
            return rows
        for person in set(range(n)) - infected_on.keys():
            met = draw([other for other in range(n) if other != person])
            if any(other in ill and rng.random() < p for other in met):
                infected_on[person] = day + 1


def reacting(rng, start, reactions, *, until=math.inf, log=math.log, divides=True, swaps=False):
    """The direct method. A reaction is a source, a target, and its rate from S, E, I and R. "" stands for nobody."""
    now, counts, rows = 0.0, dict.fromkeys("SEIR", 0) | start, []
    while now <= until:
        rows.append((now, *counts.values()))
        rates = [rate(*counts.values()) for _, _, rate in reactions]
        if not sum(rates):
            break
        now -= log(1 - rng.random()) / sum(rates)
        drawn = rng.random() * (sum(rates) if divides else 1)
        rates = rates[::-1] if swaps and all(rates) else rates
        chosen = next((k for k in range(len(rates) - 1) if drawn < sum(rates[: k + 1])), -1)
        _move(counts, *reactions[chosen][:2], 1)
    return rows


def infecting(rng, susceptible):
    """SIR among 20 people, with another count of the susceptible in the rate of infection."""
    infection = "S", "I", lambda s, e, i, r: susceptible(s, i) * i / 10 if s else 0
    return reacting(rng, {"S": 19, "I": 1}, [infection, ("I", "R", lambda s, e, i, r: i)])


def stepping(
    rng, start, reactions, dt, *, chance=lambda x: 1 - math.exp(-x), at_once=False, skips="", until=math.inf
):
    """Person by person, with one way out of each compartment. `at_once` changes the counts after each reaction."""
    counts, rows = dict.fromkeys("SEIR", 0) | start, []
    while (now := len(rows) * dt) <= until:
        rows.append((now, *counts.values()))
        before = counts if at_once else dict(counts)
        if until == math.inf and not before["E"] + before["I"]:
            break
        for source, target, rate in reactions:
            mean, people = rate(*before.values()) * dt, before.get(source)
            if not source:
                _move(counts, source, target, _poisson(rng, mean))
            elif people:
                each = chance(mean / people)
                _move(
                    counts, source, target, sum(rng.random() < each for _ in range(source == skips, people))
                )
    return rows


def on_edges(rng, edges, beta, gamma=1.0, *, seeds=(0,), both_ways=True, skips=None, dt=0, at_once=False):
    """SIR with one person on each node, event by event or in steps of dt."""
    nodes = sorted({node for edge in edges for node in edge})
    state, now, rows = {node: "I" if node in seeds else "S" for node in nodes}, 0.0, []
    arrows = edges + [(b, a) for a, b in edges] * both_ways
    while True:
        rows.append((now, *map(list(state.values()).count, "SEIR")))
        changes = [(b, "I", beta) for a, b in arrows if (state[a], state[b]) == ("I", "S") and b != skips]
        recoveries = [(node, "R", gamma) for node in nodes if state[node] == "I"]
        if not recoveries:
            return rows
        if dt:
            now = len(rows) * dt
            infected = {node for node, _, rate in changes if rng.random() < 1 - math.exp(-rate * dt)}
            ill = [node for node, _, _ in recoveries] + sorted(infected) * at_once
            state |= dict.fromkeys(infected, "I") | {
                k: "R" for k in ill if rng.random() < 1 - math.exp(-gamma * dt)
            }
        else:
            wait, node, new = min(
                (rng.expovariate(rate), node, new) for node, new, rate in changes + recoveries
            )
            now, state[node] = now + wait, new


def _move(counts, source, target, people):
    for name, sign in (source, -1), (target, 1):
        if name:
            counts[name] += sign * people


def _poisson(rng, mean):
    count = 0
    while (mean := mean - rng.expovariate(1)) > 0:
        count += 1
    return count


def runs_of(simulate, count, seed):
    rng = random.Random(seed)
    return [simulate(rng) for _ in range(count)]


def sizes(runs):
    return {"final_size": np.array([sum(rows[-1][2:]) for rows in runs])}


def durations(runs):
    return {"duration": np.array([rows[-1][0] for rows in runs])}


def summaries(runs):
    return sizes(runs) | durations(runs) | {"peak": np.array([max(row[3] for row in rows) for rows in runs])}


def events(runs, names="SIR"):
    rows = [(run, *row) for run, path in enumerate(runs) for row in path]
    return {"paths": pd.DataFrame(rows, columns=["run", "time", *"SEIR"])[["run", "time", *names]]}


def grid(runs, names="SIR", times=range(16), *, late=False):
    def seen(rows):
        places = np.searchsorted([row[0] for row in rows], times, "right") - 1
        return [
            (t, *rows[min(k + (late and t > 0), len(rows) - 1)][1:])
            for t, k in zip(times, places, strict=True)
        ]

    return events([seen(rows) for rows in runs], names)


def early_grid(runs, names="SIR", gap=1, rows=24):
    """The loop advances by one gap and then writes a row, but it counts the rows from 0."""
    table = grid(runs, names, gap * np.arange(1, rows + 1))["paths"]
    return {"paths": table.assign(time=table["time"] - gap)}


def lagging_grid(runs, step=0.2):
    """After each event, `if now >= due` writes one row, however many times of the grid the event has passed."""

    def seen(rows):
        written = rows[:1]
        for now, *counts in rows[1:]:
            if now >= len(written) * step or now == rows[-1][0]:
                written.append((len(written) * step, *counts))
        return written

    return events([seen(rows) for rows in runs])


def only(keep, simulate):
    """Tries again until a run is kept."""

    def kept(rng):
        while not keep(rows := simulate(rng)):
            pass
        return rows

    return kept


def reseeded(every, simulate):
    """As when each of several workers starts from the same seed."""
    seeds = {}

    def repeating(rng):
        first, count = seeds.setdefault(rng, [rng.random(), 0])
        seeds[rng][1] += 1
        return simulate(random.Random(first + count % every))

    return repeating


@dataclass(frozen=True)
class Fault:
    name: str
    what: str
    model: Callable
    simulate: Callable
    data: str
    record: Callable
    #: Enough to catch it and name it first nearly every time.
    runs: int
    values: dict = field(default_factory=dict)

    def report(self, seed, runs=None):
        return ms.validate(self.model(), **self.record(runs_of(self.simulate, runs or self.runs, seed)))


def sir():
    return ms.SIR(20, beta=2)


def correct(rng):
    return gillespie(rng, 20, 2)


def reed_frost():
    return ms.ReedFrost(20, p=0.1)


def days():
    return ms.TuckwellWilliams(8, p=0.5, contacts=4, infectious_period=2)


def seir(size=12):
    return ms.SEIR(size, beta=1.2, sigma=0.7, gamma=0.5)


def declared():
    rates = {"S -> E": "b*S*I/N", "E -> I": "s*E", "I -> R": "g*I"}
    start = {"S": 11, "E": 0, "I": 1, "R": 0}
    return ms.Compartmental(start, rates, {"b": 1.2, "s": 0.7, "g": 0.5}, infected_in=["E", "I"])


def latent(size=12, recovery=lambda s, e, i, r: 0.5 * i):
    """The reactions of `seir` and `declared`."""
    infection = "S", "E", lambda s, e, i, r: 1.2 * s * i / size
    return [infection, ("E", "I", lambda s, e, i, r: 0.7 * e), ("I", "R", recovery)]


def ward():
    rates = {"-> S": "a", "S -> I": "b*S*I/5", "I ->": "g*I"}
    return ms.Compartmental({"S": 4, "I": 2}, rates, {"a": 0.6, "b": 1, "g": 0.7})


def admissions(discharge=lambda s, e, i, r: 0.7 * i):
    """The reactions of `ward`."""
    return [("", "S", lambda *_: 0.6), ("S", "I", lambda s, e, i, r: s * i / 5), ("I", "", discharge)]


def ring(infected=(0,)):
    return ms.SIR(6, beta=1.5, scaling="none").on_graph(RING, infected)


def every_step(runs):
    return events(runs, "SEIR")


def seir_grid(runs):
    return grid(runs, "SEIR", range(41))


def ward_grid(runs):
    return grid(runs, "SI", range(5))


def each_seeded(rng, size, chance):
    return [k for k in range(size) if rng.random() < chance]


def start_with(infected):
    return {"S": 12 - infected, "I": infected}


def took_off(simulate):
    return only(lambda rows: rows[-1][4] >= 4, simulate)


RING, ONE, BEDS = [(k, (k + 1) % 6) for k in range(6)], start_with(1), {"S": 4, "I": 2}
SIR_REACTIONS = [("S", "I", lambda s, e, i, r: 2 * s * i / 20), ("I", "R", lambda s, e, i, r: i)]
SIZES, DURATIONS, SUMMARIES = (
    ("final sizes", sizes),
    ("durations", durations),
    ("size, duration, peak", summaries),
)
GRID, EVENTS = ("grid", grid), ("event log", events)

# fmt: off
FAULTS = [
    Fault("scaling", "divides by N-1", sir, lambda rng: gillespie(rng, 20, 2, force=lambda s, e, i: i / 19),
          *SIZES, 5000, {"scaling": "N-1"}),
    Fault("scaling", "does not divide", sir, lambda rng: gillespie(rng, 20, 2, force=lambda s, e, i: i),
          *GRID, 20, {"scaling": "none"}),
    Fault("living-denominator", "divides by S + I", sir,
          lambda rng: gillespie(rng, 20, 2, force=lambda s, e, i: i / (s + i)), *SIZES, 200),
    Fault("living-denominator", "divides by S + I", sir,
          lambda rng: gillespie(rng, 20, 2, force=lambda s, e, i: i / (s + i)), *EVENTS, 100),
    Fault("initial-cases", "leaves out the first case", sir, correct,
          "final sizes", lambda runs: {"final_size": sizes(runs)["final_size"] - 1}, 20, {"uncounted": 1}),
    Fault("initial-cases", "starts with 3", sir, lambda rng: gillespie(rng, 20, 2, infected=3),
          *SIZES, 200, {"infected": 3}),
    Fault("initial-cases", "starts with 3", sir, lambda rng: gillespie(rng, 20, 2, infected=3),
          *GRID, 20, {"I": 3}),
    Fault("rate-for-period", "mean period γ = 0.5", lambda: ms.SIR(20, beta=1, gamma=0.5),
          lambda rng: gillespie(rng, 20, 1, period=lambda rng: 0.5 * rng.expovariate(1)), *SUMMARIES, 50, {"gamma": 2}),
    Fault("period-shape", "fixed period", sir, lambda rng: gillespie(rng, 20, 2, period=lambda rng: 1),
          *SIZES, 500, {"stages": "inf"}),
    Fault("period-shape", "3 stages", sir,
          lambda rng: gillespie(rng, 20, 2, period=lambda rng: rng.gammavariate(3, 1 / 3)),
          *EVENTS, 1000, {"stages": 3}),
    Fault("period-shape", "one day too long", days, lambda rng: meetings(rng, 8, 0.5, 4, 3),
          "every step", events, 20, {"infectious_period": 3}),
    Fault("time-step", "steps of 0.25", sir, lambda rng: euler(rng, 20, 2, 0.25), *GRID, 2000, {"dt": 0.25}),
    Fault("time-step", "steps of 0.5", sir, lambda rng: euler(rng, 20, 2, 0.5), *SIZES, 5000, {"dt": 0.5}),
    Fault("time-step", "the other rule", lambda: ms.SteppedSIR(20, beta=2, dt=0.25, rule="exponential"),
          lambda rng: euler(rng, 20, 2, 0.25), "every step", events, 500, {"rule": "linear"}),
    Fault("step-count", "writes steps for times", lambda: ms.SteppedSIR(20, beta=2, dt=0.25),
          lambda rng: euler(rng, 20, 0.5, 1, 0.25), "every step", events, 50, {"dt": 1}),
    Fault("step-count", "one generation short", reed_frost, lambda rng: generations(rng, 20, lambda i: 1 - 0.9**i),
          "durations", lambda runs: {"duration": durations(runs)["duration"] - 1}, 100, {"uncounted": 1}),
    Fault("step-count", "counts the rows", reed_frost, lambda rng: generations(rng, 20, lambda i: 1 - 0.9**i),
          "durations", lambda runs: {"duration": list(map(len, runs))}, 200, {"uncounted": -1}),
    Fault("infection-chance", "p*I", reed_frost, lambda rng: generations(rng, 20, lambda i: 0.1 * i),
          "every step", events, 200, {"chance": "p*I"}),
    Fault("infection-chance", "Greenwood's", reed_frost, lambda rng: generations(rng, 20, lambda i: 0.1),
          *SIZES, 100, {"chance": "p"}),
    Fault("waiting-time", "waits 1/rate", sir, lambda rng: direct(rng, 20, 2, lambda rate: 1 / rate), *EVENTS, 50),
    Fault("waiting-time", "the rate for the mean", sir,
          lambda rng: direct(rng, 20, 2, lambda rate: rng.expovariate(1 / rate)), *EVENTS, 100),
    Fault("waiting-time", "one random number for the wait and the event", sir,
          lambda rng: one_random_number(rng, 20, 2), *EVENTS, 100),
    Fault("lagging-recording", "one row for each event at most", sir, correct, "grid", lagging_grid, 300),
    Fault("conditioning", "drops sizes below 5", sir, only(lambda rows: rows[-1][4] >= 5, correct),
          *SIZES, 100, {"least": 5}),
    Fault("conditioning", "drops runs over by t = 1.5", sir, only(lambda rows: rows[-1][0] > 1.5, correct),
          *SUMMARIES, 200),
    Fault("late-recording", "records after the next event", sir, correct,
          "grid", lambda runs: grid(runs, late=True), 1000),
    Fault("exposed-infectious", "counts E + I", lambda: ms.SEIR(20, beta=2, sigma=1),
          lambda rng: gillespie(rng, 20, 2, sigma=1, force=lambda s, e, i: (e + i) / 20),
          "grid", lambda runs: grid(runs, "SEIR"), 100),
    Fault("distinct-contacts", "`random.sample`", days,
          lambda rng: meetings(rng, 8, 0.5, 4, 2, draw=lambda others: rng.sample(others, 4)),
          "every step", events, 2000),
    Fault("repeated-seed", "100 seeds in turn", sir, reseeded(100, correct), *SIZES, 200),
    Fault("repeated-seed", "10 seeds in turn", sir, reseeded(10, correct), *DURATIONS, 20),
    Fault("time-step", "daily SEIR, declared", declared, lambda rng: stepping(rng, ONE, latent(), 1, chance=float),
          *SUMMARIES, 1000, {"dt": 1, "rule": "linear"}),
    Fault("random-start", "1 to 3 cases, declared", declared,
          lambda rng: reacting(rng, start_with(rng.randint(1, 3)), latent()), *SIZES, 2000, {"most": 3}),
    Fault("conditioning", "drops sizes below 4, on a ring", ring, took_off(lambda rng: on_edges(rng, RING, 1.5)),
          *SUMMARIES, 200, {"least": 4}),
    Fault("early-rows", "first row after a step of 1", sir, correct, "grid", early_grid, 100, {"shift": 1}),
    Fault("same-step-exit", "recovers the newly infected", lambda: ms.SteppedSIR(20, beta=2, dt=0.25),
          lambda rng: stepping(rng, {"S": 19, "I": 1}, SIR_REACTIONS, 0.25, chance=float, at_once=True),
          "every step", events, 300, {"compartments": ["I"]}),
    Fault("missing-count", "γ for γI", seir,
          lambda rng: reacting(rng, ONE, latent(recovery=lambda s, e, i, r: 0.5 * (i > 0))),
          *SUMMARIES, 200, {"transition": "I -> R", "count": "I"}),
    Fault("event-choice", "`random() < infection`", lambda: ms.SIR(20, beta=0.5, gamma=0.25),
          lambda rng: reacting(rng, {"S": 19, "I": 1}, [("S", "I", lambda s, e, i, r: s * i / 40),
                                                        ("I", "R", lambda s, e, i, r: i / 4)], divides=False),
          *EVENTS, 100),
    Fault("swapped-events", "`>` for `<`", sir, lambda rng: reacting(rng, {"S": 19, "I": 1}, SIR_REACTIONS, swaps=True),
          *EVENTS, 100),
    Fault("wrong-count", "S is never updated", sir, lambda rng: infecting(rng, lambda s, i: 19),
          *EVENTS, 100, {"used": "the initial S"}),
    Fault("wrong-count", "N - I for S", sir, lambda rng: infecting(rng, lambda s, i: 20 - i),
          *SIZES, 500, {"used": "N - I"}),
    Fault("rate-factor", "`log10`, declared", declared, lambda rng: reacting(rng, ONE, latent(), log=math.log10),
          "event log", every_step, 100, {"factor": math.log(10)}),
    Fault("rate-or-probability", "1 - exp(-γ) for γ", sir, lambda rng: gillespie(rng, 20, 2, 1 - math.exp(-1)),
          *EVENTS, 100, {"gamma": 0.632}),
    Fault("missed-person", "`range(1, S)`, in Reed–Frost", lambda: ms.ReedFrost(8, p=0.4),
          lambda rng: [(t, s + 1, *rest) for t, s, *rest in generations(rng, 7, lambda i: 1 - 0.6**i)],
          "every step", events, 200, {"compartment": "S"}),
    Fault("one-way-edges", "as listed, on a ring", ring, lambda rng: on_edges(rng, RING, 1.5, both_ways=False),
          *SUMMARIES, 500),
    Fault("parameter", "β = 2.4", sir, lambda rng: gillespie(rng, 20, 2.4), *EVENTS, 1000, {"beta": 2.4}),
    Fault("parameter", "γ = 1.3", sir, lambda rng: gillespie(rng, 20, 2, 1.3), *GRID, 1000, {"gamma": 1.3}),
]

#: The same faults in further kinds of model. They take longer, so only the study plants them.
FURTHER_FAULTS = [
    Fault("time-step", "daily SEIR", seir, lambda rng: stepping(rng, ONE, latent(), 1),
          "every step", every_step, 300, {"dt": 1, "rule": "exponential"}),
    Fault("time-step", "daily, with admissions", ward, lambda rng: stepping(rng, BEDS, admissions(), 1, until=4),
          "grid", ward_grid, 500, {"dt": 1}),
    Fault("time-step", "steps of 0.5 on a ring", ring, lambda rng: on_edges(rng, RING, 1.5, dt=0.5),
          *GRID, 2000, {"dt": 0.5}),
    Fault("time-step", "the other rule, in daily SEIR", lambda: seir().stepped(1),
          lambda rng: stepping(rng, ONE, latent(), 1, chance=float), "every step", every_step, 300, {"rule": "linear"}),
    Fault("random-start", "each by chance, in daily SEIR", lambda: seir().stepped(1),
          lambda rng: stepping(rng, start_with(len(each_seeded(rng, 12, 0.1))), latent(), 1),
          "every step", every_step, 100),
    Fault("random-start", "each by chance, on a ring", ring,
          lambda rng: on_edges(rng, RING, 1.5, seeds=each_seeded(rng, 6, 0.25)), *SIZES, 500, {"mean": 1.5}),
    Fault("conditioning", "drops sizes below 4, in daily SEIR", lambda: seir().stepped(1),
          took_off(lambda rng: stepping(rng, ONE, latent(), 1)), *SIZES, 200, {"least": 4}),
    Fault("early-rows", "the same, with admissions", ward, lambda rng: reacting(rng, BEDS, admissions(), until=5),
          "grid", lambda runs: early_grid(runs, "SI", rows=5), 300, {"shift": 1}),
    Fault("late-recording", "rows one step early, in daily SEIR", lambda: seir().stepped(1),
          lambda rng: stepping(rng, ONE, latent(), 1), "grid", lambda runs: early_grid(runs, "SEIR", rows=40), 200),
    Fault("same-step-exit", "updates daily SEIR in place", lambda: seir().stepped(1),
          lambda rng: stepping(rng, ONE, latent(), 1, at_once=True),
          "every step", every_step, 200, {"compartments": ["E", "I"]}),
    Fault("same-step-exit", "recovers the newly infected, on a ring", lambda: ring().stepped(0.5),
          lambda rng: on_edges(rng, RING, 1.5, dt=0.5, at_once=True), *SUMMARIES, 1000, {"compartments": ["I"]}),
    Fault("missing-count", "γ for γI, with admissions", ward,
          lambda rng: reacting(rng, BEDS, admissions(lambda s, e, i, r: 0.7 * (i > 0)), until=4),
          "event log", lambda runs: events(runs, "SI"), 100, {"transition": "I ->", "count": "I"}),
    Fault("rate-factor", "weeks for days, on a ring", ring, lambda rng: on_edges(rng, RING, 1.5 * 7, 7),
          *SUMMARIES, 200, {"factor": 7}),
    Fault("rate-or-probability", "γ as a probability, in daily SEIR", lambda: seir().stepped(1),
          lambda rng: stepping(rng, ONE, latent(recovery=lambda s, e, i, r: math.log(2) * i), 1),
          "every step", every_step, 500, {"gamma": 0.693}),
    Fault("missed-person", "`range(1, S)`, in daily SEIR", lambda: seir().stepped(1),
          lambda rng: stepping(rng, ONE, latent(), 1, skips="S"), *SIZES, 300, {"compartment": "S"}),
    Fault("missed-person", "the last node of a ring", ring, lambda rng: on_edges(rng, RING, 1.5, skips=5),
          *SIZES, 1000, {"node": 5}),
]
# fmt: on
