"""How often `validate` raises a false alarm, and how often it catches a fault: python tests/studies/validation.py

Words choose some of the parts: alarms, derived, power and faults. The exit status is 1 if a target is missed.
"""

import math
import sys
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1] / "support")  # Where the planted faults are.

import numpy as np
import planted
import reaction_models
from scipy.stats import binom

import markovsir as ms
from markovsir.validation import verdict

REPEATS = 2000


def sizes(model, runs, rng):
    return {"final_size": model.simulate(runs, rng=rng).final_size}


def drawn_sizes(model, runs, rng):
    """Drawn from the exact law, as a million simulated runs in each repeat would take too long."""
    return {"final_size": np.repeat(np.arange(21), rng.multinomial(runs, model.final_size().probabilities))}


def summaries(model, runs, rng):
    return {"paths": model.simulate(runs, rng=rng).to_frame()}


def durations(written):
    return lambda model, runs, rng: {"duration": written(model.simulate(runs, rng=rng).duration)}


def grid(times, names=None):
    def record(model, runs, rng):
        paths = model.simulate(runs, rng=rng, times=times).paths
        return {"paths": paths[["run", "time", *names]] if names else paths}

    return record


def events(edit=lambda log: log):
    return lambda model, runs, rng: {"paths": edit(model.simulate(runs, rng=rng, events=True).paths)}


def as_paths(record, model, runs, rng):
    return {"paths": record(model, runs, rng)}


def end_states(model, runs, rng):
    return {
        "paths": model.simulate(runs, rng=rng, events=True).paths.groupby("run").tail(1).drop(columns="run")
    }


def tally(model, runs, rng):
    return {
        "paths": model.simulate(runs, rng=rng).to_frame().value_counts(["final_size", "peak"]).reset_index()
    }


def totals(log):
    return log[["run", "time"]].assign(**{name: log[f"{name}1"] + log[f"{name}2"] for name in "SIR"})


def until_five_are_infected(log):
    reached = (log["I"] >= 5).groupby(log["run"]).cumsum()
    return log[reached.groupby(log["run"]).cumsum() <= 1]


@dataclass(frozen=True)
class Setting:
    model: ms.Model
    name: str
    data: str
    record: Callable
    runs: int

    def reports(self, repeats, alpha, truth=None, **limits):
        rng = np.random.default_rng(2026)
        with solving_once():
            for _ in range(repeats):
                data = self.record(truth or self.model, self.runs, rng)
                yield ms.validate(self.model, **data, alpha=alpha, rng=rng, **limits)

    def failures(self, repeats, alpha, truth=None):
        return sum(not report.passed for report in self.reports(repeats, alpha, truth))


@contextmanager
def solving_once():
    """Keep the model's laws from one repeat to the next. Nothing else is shared."""
    make, made = verdict._hypothesis, []

    def kept(*arguments):
        made[:] = made or [make(*arguments)]
        return made[0]

    with mock.patch.object(verdict, "_hypothesis", kept):
        yield


SIR = ms.SIR(20, beta=2), "SIR, N = 20"
DAYS = ms.TuckwellWilliams(20, p=0.2, contacts=4, infectious_period=2), "Tuckwell–Williams, n = 20"
SEIR = ms.SEIR(20, beta=2, sigma=1), "SEIR, N = 20"
STEPPED = ms.SteppedSIR(20, beta=2, dt=0.25), "SteppedSIR, N = 20"
GROUPS = (
    ms.Compartmental(
        {"S1": 4, "I1": 1, "R1": 0, "S2": 5, "I2": 0, "R2": 0},
        {
            "S1 -> I1": "b*S1*(3*I1 + I2)/N",
            "S2 -> I2": "b*S2*(I1 + I2)/N",
            "I1 -> R1": "I1",
            "I2 -> R2": "I2",
        },
        {"b": 1.5},
        susceptible_in=["S1", "S2"],
        infected_in=["I1", "I2"],
    ),
    "Two groups, N = 10",
)

ALARMS = [
    Setting(*SIR, "final sizes", sizes, 20),
    Setting(*SIR, "final sizes", sizes, 5000),
    Setting(*SIR, "final sizes", drawn_sizes, 10**6),
    Setting(ms.SIR(1000, beta=1.5), "SIR, N = 1000", "final sizes", sizes, 20),
    Setting(ms.ReedFrost(3, p=0.05), "Reed–Frost, N = 3", "size, duration, peak", summaries, 20),
    Setting(*SIR, "size, duration, peak", summaries, 200),
    Setting(*SIR, "durations, rounded down to 1", durations(np.floor), 2000),
    Setting(*SIR, "durations, cut off at 3", durations(lambda times: np.minimum(times, 3)), 2000),
    Setting(*SIR, "grid", grid(np.arange(21)), 20),
    Setting(*SIR, "grid, cut off at 2", grid(np.arange(5) / 2), 500),
    Setting(*SIR, "event log", events(), 20),
    Setting(*SIR, "event log, cut off at 1", events(lambda log: log[log["time"] <= 1]), 500),
    Setting(*SIR, "event log, until I = 5", events(until_five_are_infected), 200),
    Setting(*SIR, "event log, rounded to 0.1", events(lambda log: log.round(1)), 200),
    Setting(*SIR, "event log", events(), 1000),
    Setting(*SIR, "end states", end_states, 200),
    Setting(*SIR, "tally of sizes and peaks", tally, 2000),
    Setting(*GROUPS, "event log of the totals", events(totals), 100),
    Setting(*SEIR, "event log", events(), 100),
    Setting(*SEIR, "grid, S and I only", grid(np.arange(11), "SI"), 100),
    Setting(ms.SIR(12, beta=2, stages=3), "SIR in 3 stages, N = 12", "event log", events(), 100),
    Setting(
        ms.SIR(20, beta=2, stages=math.inf),
        "SIR, fixed period",
        "durations",
        durations(lambda times: times),
        100,
    ),
    Setting(ms.SIS(20, beta=1.5), "SIS, N = 20", "grid", grid(np.arange(11)), 100),
    Setting(*DAYS, "size, duration, peak", summaries, 200),
    Setting(*DAYS, "every step", events(), 200),
    Setting(*STEPPED, "every fourth step", grid(np.arange(8)), 200),
]

REACTION_ALARMS = [
    Setting(model, kind.capitalize(), data, partial(as_paths, record), 100)
    for kind, (model, _) in reaction_models.KINDS.items()
    for data, record in [
        ("grid", reaction_models.on_grid),
        ("event log", reaction_models.as_log),
        ("event log, rounded to 0.01", reaction_models.as_rounded_log),
    ]
]

DERIVED_ALARMS = [
    Setting(model, name, data, record, 100)
    for model, name in [
        (planted.seir().stepped(1), "Daily SEIR, N = 12"),
        (planted.ring(), "SIR on a ring of 6"),
        (planted.ring(None), "SIR on a ring of 6, from a random node"),
        (planted.ring().stepped(0.5), "SIR on a ring of 6, in steps"),
    ]
    for data, record in [
        ("size, duration, peak", summaries),
        ("grid", grid(np.arange(0, 13, 2))),
        ("every event or step", events()),
    ]
] + [Setting(planted.ward().stepped(1), "Admissions, in steps", "every step", grid(np.arange(5)), 100)]

N_MINUS_1 = Setting(*SIR, "final sizes", sizes, 5000), ms.SIR(20, beta=2, scaling="N-1")

POWERS = [
    Setting(*SIR, "final sizes", sizes, 20),
    Setting(*SIR, "final sizes", sizes, 1000),
    Setting(*SIR, "durations", durations(lambda times: times), 1000),
    Setting(*SIR, "grid", grid(np.arange(21)), 1000),
    Setting(*SIR, "event log", events(), 1000),
    Setting(*DAYS, "every step", events(), 1000),
]


def most_alarms(repeats, alpha):
    """More would be seen with a chance below 0.001, if the rate were just alpha."""
    return binom.isf(0.001, repeats, alpha)


def power_at_detectable(setting, repeats):
    """The median `detectable` of correct samples, and how often errors of that size, down and up, are caught."""
    error = float(np.median([report.detectable for report in setting.reports(5, 0.001)]))
    name = "beta" if hasattr(setting.model, "beta") else "p"
    wrong = [
        setting.model.replace(**{name: getattr(setting.model, name) * max(1 + sign * error, 0)})
        for sign in (-1, 1)
    ]
    return error, [setting.failures(repeats, 0.001, truth) / repeats for truth in wrong]


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def alarms(settings=ALARMS + REACTION_ALARMS, repeats=REPEATS):
    heading("Model", "Data", "Runs", f"False alarms in {repeats} repeats at `alpha=0.05`")
    for setting in settings:
        count = setting.failures(repeats, 0.05)
        row(setting.name, setting.data, f"{setting.runs:,}", f"{count / repeats:.2%}")
        yield count <= most_alarms(repeats, 0.05)


def derived():
    return alarms(DERIVED_ALARMS, REPEATS // 10)


def power():
    setting, truth = N_MINUS_1
    caught = setting.failures(REPEATS, 0.001, truth)
    print(f"\nDividing by N-1 is caught from 5000 final sizes in {caught} of {REPEATS} repeats.")
    yield caught >= 0.95 * REPEATS
    heading("Model", "Data", "Runs", "`detectable`", "Caught, that much lower", "Caught, that much higher")
    for setting in POWERS:
        error, powers = power_at_detectable(setting, REPEATS // 10)
        row(
            setting.name,
            setting.data,
            f"{setting.runs:,}",
            f"{error:.1%}",
            *(f"{each:.0%}" for each in powers),
        )
        yield min(powers) >= 0.7


def faults(chosen=planted.FAULTS + planted.FURTHER_FAULTS):
    heading("`name`", "Planted", "Data", "Runs", "Caught and named first")
    for fault in chosen:
        diagnoses = [fault.report(seed).diagnosis for seed in range(10)]
        named = sum(bool(found) and found[0].name == fault.name for found in diagnoses)
        row(f"`{fault.name}`", fault.what, fault.data, f"{fault.runs:,}", f"{named} of 10")
        yield named >= 9


if __name__ == "__main__":
    parts = [
        part for part in (alarms, derived, power, faults) if part.__name__ in sys.argv or not sys.argv[1:]
    ]
    outcomes = [is_met for part in parts for is_met in part()]
    sys.exit(not all(outcomes))
