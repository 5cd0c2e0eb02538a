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
    Fault("parameter", "β = 2.4", sir, lambda rng: gillespie(rng, 20, 2.4), *EVENTS, 1000, {"beta": 2.4}),
    Fault("parameter", "γ = 1.3", sir, lambda rng: gillespie(rng, 20, 2, 1.3), *GRID, 1000, {"gamma": 1.3}),
]
# fmt: on
