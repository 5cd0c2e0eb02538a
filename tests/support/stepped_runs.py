"""Models in steps, each beside a simulator that is written by hand and shares no code with it."""
# ruff: noqa: E741

import numpy as np
import pandas as pd

import markovsir as ms


def chance(hazard, dt=0.5):
    return -np.expm1(-hazard * dt)


def seir(rng, t, beta, S, E, I, R):
    new, ill, well = (
        rng.binomial(S, chance(beta * I / 20)),
        rng.binomial(E, chance(1)),
        rng.binomial(I, chance(1)),
    )
    return S - new, E + new - ill, I + ill - well, R + well


def linear(rng, t, beta, S, I, R):
    new, well = rng.binomial(S, 0.5 * beta * I / 20), rng.binomial(I, 0.5)
    return S - new, I + new - well, R + well


def fatal(rng, t, beta, S, I, R, D):
    new, gone = rng.binomial(S, chance(beta * I / 20)), rng.binomial(I, chance(1))
    dead = rng.binomial(gone, 0.3)
    return S - new, I + new - gone, R + gone - dead, D + dead


def lockdown(rng, t, beta, S, I, R):
    new, well = rng.binomial(S, chance(beta * (1 if t < 2 else 0.25) * I / 20)), rng.binomial(I, chance(1))
    return S - new, I + new - well, R + well


def arrivals(rng, t, beta, A, B):
    done = rng.binomial(A, chance(1))
    return A - done + rng.poisson(0.5 * beta, A.size), B + done


def sis(rng, t, beta, S, I):
    change = rng.binomial(S, chance(beta * I / 20)) - rng.binomial(I, chance(1))
    return S - change, I + change


def waning(rng, t, beta, S, I, R):
    new, well, back = (
        rng.binomial(S, chance(beta * I / 20)),
        rng.binomial(I, chance(1)),
        rng.binomial(R, chance(0.3)),
    )
    return S - new + back, I + new - well, R + well - back


def declared(start, **reactions):
    return ms.Compartmental(start, reactions, {"beta": 2}).stepped(0.5)


INFECTION = {"S -> I": "beta*S*I/20"}
#: The model, its start, one step of the simulator, and whether the rows tell the draws.
KINDS = {
    "SEIR": (ms.SEIR(20, beta=2, sigma=1).stepped(0.5), {"S": 19, "E": 0, "I": 1, "R": 0}, seir, True),
    "SIR, linear rule": (
        ms.SIR(20, beta=1.5).stepped(0.5, "linear"),
        {"S": 19, "I": 1, "R": 0},
        linear,
        True,
    ),
    "two ways out": (
        declared(
            start := {"S": 19, "I": 1, "R": 0, "D": 0}, **INFECTION, **{"I -> R": "0.7*I", "I -> D": "0.3*I"}
        ),
        start,
        fatal,
        True,
    ),
    "a rate in time": (
        declared(
            start := {"S": 19, "I": 1, "R": 0},
            **{"S -> I": "beta*(1 if t < 2 else 0.25)*S*I/20", "I -> R": "I"},
        ),
        start,
        lockdown,
        True,
    ),
    "births": (declared(start := {"A": 0, "B": 0}, **{"-> A": "beta", "A -> B": "A"}), start, arrivals, True),
    "SIS": (ms.SIS(20, beta=2).stepped(0.5), {"S": 19, "I": 1}, sis, False),
    "SIRS": (
        declared(start := {"S": 19, "I": 1, "R": 0}, **INFECTION, **{"I -> R": "I", "R -> S": "0.3*R"}),
        start,
        waning,
        False,
    ),
}


def every_step(kind, runs, rng, factor=1.0, steps=24):
    model, start, step, _ = KINDS[kind]
    beta = factor * float(getattr(model, "parameters", {}).get("beta") or model.beta)
    states = [[np.full(runs, count) for count in start.values()]]
    for k in range(steps):
        states.append(step(rng, k / 2, beta, *states[-1]))
    table = pd.DataFrame(np.transpose(states, (2, 0, 1)).reshape(-1, len(start)), columns=list(start))
    return table.assign(
        run=np.repeat(np.arange(runs), steps + 1), time=np.tile(np.arange(steps + 1) / 2, runs)
    )
