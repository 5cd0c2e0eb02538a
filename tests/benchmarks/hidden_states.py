"""Exact likelihoods of data that hide the state, beside particle filters. The data are in ../shared/data."""

from pathlib import Path

import numpy as np
import pandas as pd
import particle_filters
from harness import Row, SelfTimed, import_seconds, within

import markovsir as ms

DATA = Path(__file__).parents[3] / "shared" / "data"


def table(name):
    return pd.read_csv(DATA / f"{name}.csv")


def school():
    seen = ms.Observation({"in_bed": "poisson(I)"}, t0="1978-01-21")
    return ms.loglik(ms.SIR(763, beta=1.8, gamma=0.48), counts=table("boarding-school"), observe=seen)


def school_by_particles():
    values = table("boarding-school").in_bed.to_numpy()
    return particle_filters.prevalence_in_sir(values, 763, 1.8, 0.48, 100_000, np.random.default_rng(1))


def abakaliki():
    model, events = ms.SIR(120, beta=0.1, gamma=0.1, scaling="N-1"), {"I -> R": table("abakaliki").day}
    fit = ms.fit(model, events=events, until=90, free=["beta", "gamma"])
    fit.to_frame()
    return fit.loglik


def five_imports():
    """With the maximum that Ball and Neal give."""
    return -60.01865, 5 * import_seconds()


def ship():
    model = ms.SEIR(3711, beta="1.2 if t < 17 else 0.1", sigma=0.2, gamma=0.25, infected=0, exposed=2)
    return ms.loglik(
        model, counts=table("diamond-princess"), observe=ms.Observation({"onsets": "new(I)"}, t0="2020-01-19")
    )


def ship_by_particles():
    values = table("diamond-princess").onsets.to_numpy()
    betas = np.where(np.arange(values.size) < 17, 1.2, 0.1)
    return particle_filters.onsets_in_seir(values, 3711, 2, betas, 0.2, 0.25, 10**6, np.random.default_rng(1))


def mcstate():
    rates = {"S -> I": "S*(1 - exp(-0.2*I/N))", "I -> R": "I*(1 - exp(-0.1))"}
    model = ms.Compartmental({"S": 1000, "I": 10, "R": 0}, rates).stepped(0.25, rule="linear")
    return ms.loglik(model, counts=table("mcstate-incidence"), observe={"cases": "poisson(new(I) + 1e-6)"})


def mcstate_by_particles():
    return particle_filters.incidence_in_steps(
        table("mcstate-incidence").cases.to_numpy(), 54_000, np.random.default_rng(1)
    )


ROWS = [
    Row(
        "Hidden state: the boarding school's likelihood",
        "a particle filter, 100,000 particles",
        school,
        school_by_particles,
        10,
        within(atol=0.2),
    ),
    Row(
        "Hidden state: Abakaliki's fit, with intervals",
        "5 times `import scipy.stats`",
        abakaliki,
        SelfTimed(five_imports),
        1,
        within(atol=1e-5),
    ),
    Row(
        "Hidden state: the Diamond Princess's likelihood",
        "a guided particle filter, 1,000,000 particles",
        ship,
        ship_by_particles,
        1,
        within(atol=1.5),
        2e9,
    ),
    Row(
        "Hidden state: mcstate's stepped SIR, 100 days",
        "a particle filter, 54,000 particles",
        mcstate,
        mcstate_by_particles,
        1,
        within(atol=0.25),
    ),
] * DATA.is_dir()
