"""How often 95% intervals hold the true value, in data from the simulators, which share no code with the solvers.

Run `python tests/studies/intervals.py [number of data sets] [part of a design's name]`.
It prints a Markdown table.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import markovsir as ms
from markovsir.inference.fitted_models import Observed, adjustable, model_of

SEED = 1666


@dataclass(frozen=True)
class Design:
    name: str
    truth: object
    free: tuple[str, ...]
    #: From the true model and a generator, the data as an argument of `ms.fit`.
    draw: Callable


def counts(model, rng):
    return {"counts": model.simulate(1, rng=rng, times=np.arange(11) / 2).paths}


def households(model, rng):
    """100 households of each size from 2 to 5."""
    frames = []
    for size in range(2, 6):
        cases = model.replace(population=size).simulate(100, rng=rng).final_size - model.infected
        frames.append(
            pd.DataFrame({"susceptible": size - model.infected, "infected": model.infected, "cases": cases})
        )
    return {"households": pd.concat(frames)}


def by_type(model, rng):
    """100 households with each of 1 to 3 children, and two adults of whom one is the initial case."""
    homes = (model.replace(susceptible={"child": children, "adult": 1}) for children in (1, 2, 3))
    return {"households": pd.concat(home.simulate(100, rng=rng).to_frame() for home in homes)}


def chains(model, rng):
    paths = model.simulate(200, rng=rng, times=np.arange(model.population)).paths
    generations = paths["I"].to_numpy().reshape(200, -1).tolist()
    written = ["-".join(map(str, cases)) for cases in generations]
    return {"chains": pd.DataFrame({"susceptible": model.population - model.infected, "chain": written})}


def observed(truth, rng):
    """One outbreak, whatever becomes of it."""
    return {"counts": truth.model.simulate(1, rng=rng).observe(truth.observation, range(1, 7), rng=rng)}


DESIGNS = [
    Design("SIR, 100 people, 11 counts", ms.SIR(100, beta=2, infected=8), ("beta", "gamma"), counts),
    Design("SIS, 40 people, 11 counts", ms.SIS(40, beta=2, infected=8), ("beta", "gamma"), counts),
    Design("SIR, 400 households", ms.SIR(5, beta=0.8), ("beta",), households),
    Design(
        "Reed–Frost, 400 households",
        ms.ReedFrost(5, p=0.16, community=0.13, infected=0),
        ("p", "community"),
        households,
    ),
    Design("Greenwood, 200 chains", ms.Greenwood(5, p=0.12), ("p",), chains),
    Design(
        "Multitype, 300 households",
        ms.Multitype({"child": 2}, {"adult": 1}, beta=1.4, susceptibility={"child": 0.65}, shape=2.5),
        ("beta", "susceptibility.child"),
        by_type,
    ),
    Design(
        "Observed: SIR, 40 people, 6 rows of `binomial(new(I), 0.7)`",
        Observed(ms.SIR(40, beta=1.2, gamma=0.5, infected=4), ms.Observation({"y": "binomial(new(I), 0.7)"})),
        ("beta",),
        observed,
    ),
    Design(
        "Observed: SIR, 40 people, 6 rows of `poisson(I)`",
        Observed(ms.SIR(40, beta=1.2, gamma=0.5, infected=4), ms.Observation({"y": "poisson(I)"})),
        ("beta",),
        observed,
    ),
]


def misses(design, data_sets):
    """For each parameter, how often its interval lay below the true value, and how often above."""
    rng = np.random.default_rng([SEED, DESIGNS.index(design)])
    missed = {name: np.zeros(2, int) for name in design.free}
    for _ in range(data_sets):
        start = design.truth.replace(**dict.fromkeys(design.free, 0.5))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # No data set is left out.
            seen = getattr(start, "observation", None)
            fit = ms.fit(model_of(start), observe=seen, free=design.free, **design.draw(design.truth, rng))
            for name in design.free:
                (low, high), true = fit.interval(name), adjustable(design.truth)[name]
                missed[name] += [high < true, low > true]
        if not fit.converged:
            print("Counted, but not converged:", fit, file=sys.stderr)
    return missed


if __name__ == "__main__":
    data_sets = int(sys.argv[1]) if sys.argv[1:] else 200
    print(f"{data_sets} data sets each, so the standard error is {(0.95 * 0.05 / data_sets) ** 0.5:.1%}.\n")
    print("| Data | Parameter | Covered | Too low | Too high |\n" + "| --- " * 5 + "|")
    for design in (each for each in DESIGNS if "".join(sys.argv[2:]) in each.name):
        for name, (low, high) in misses(design, data_sets).items():
            print(
                f"| {design.name} | `{name}` | {1 - (low + high) / data_sets:.1%} | {low} | {high} |",
                flush=True,
            )
