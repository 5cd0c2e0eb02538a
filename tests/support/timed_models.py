"""Models with open populations, rates in time and triggers, each with its twin for the oracle."""

import math
import random
from dataclasses import replace

from timed_oracle import Process

import markovsir as ms

_SIR = {"S + I -> 2 I": "beta*S*I/5", "I -> R": "I"}


def _sir(factor, **more):
    infection = {"S": -1, "I": 1}, lambda x: x.S * x.I / 5, factor
    return Process("S I R", {(4, 1, 0): 1}, [infection, ({"I": -1, "R": 1}, lambda x: x.I, None)], **more)


def _declared(triggers, beta=2):
    return ms.Compartmental({"S": 4, "I": 1, "R": 0}, _SIR, {"beta": beta}, triggers=triggers)


def _ward(beta, factor, **more):
    reactions = {"-> S": "1/4", "S ->": "S/2", "S + I -> 2 I": "beta*S*I/4", "I ->": "2*I"}
    twins = [
        ({"S": 1}, lambda x: 1 / 4, None),
        ({"S": -1}, lambda x: x.S / 2, None),
        ({"S": -1, "I": 1}, lambda x: x.S * x.I / 4, factor),
        ({"I": -1}, lambda x: 2 * x.I, None),
    ]
    twin = Process("S I", {(2, 1): 1}, twins, cap=14, horizon=24, **more)
    return ms.Compartmental({"S": 2, "I": 1}, reactions, {"beta": beta}), twin


def _staged():
    reactions = [
        ({"S": -1, "A": 1}, lambda x: x.S * x.I / 4, lambda t: 2 if t < 1 else 0.5),
        ({"A": -1, "B": 1}, lambda x: 2 * x.A, None),
        ({"B": -1, "R": 1}, lambda x: 2 * x.B, None),
    ]
    reactions[0][0]["I"], reactions[2][0]["I"] = 1, -1
    twin = Process("S A B R I", {(3, 1, 0, 0, 1): 1}, reactions, breaks=(1,))
    return ms.SIR(4, beta={0: 2, 1: 0.5}, stages=2), twin


def _imported():
    twin = _sir(lambda t: 2, breaks=(2,), is_exposed=lambda t, x: t < 2 and x.S > 0)
    outside = {"S": -1, "I": 1}, lambda x: x.S / 4, lambda t: t < 2
    reactions = {"S -> I": "beta*S*I/5 + (S/4 if t < 2 else 0)", "I -> R": "I"}
    model = ms.Compartmental({"S": 5, "I": 0, "R": 0}, reactions, {"beta": 2})
    return model, replace(twin, starts={(5, 0, 0): 1}, reactions=[*twin.reactions, outside])


def _from_a_table():
    """The rows have different totals, and people only die."""
    reactions = {"S + I -> 2 I": "S*I/2", "I ->": "gamma*I"}
    model = ms.Compartmental({"S": 2, "I": 1}, reactions, {"gamma": {0: 1, 1: 2}})
    twins = [
        ({"S": -1, "I": 1}, lambda x: x.S * x.I / 2, None),
        ({"I": -1}, lambda x: x.I, lambda t: 1 + (t >= 1)),
    ]
    twin = Process("S I", {(1, 1): 0.5, (4, 2): 0.5}, twins, breaks=(1,))
    return model.starting_from({"S": [1, 4], "I": [1, 2], "probability": [0.5, 0.5]}), twin


def _at_random(seed):
    """An SIR with a table of rates, some further reactions, and a trigger."""
    choose = random.Random(seed).choice
    first, second, change, pulse = (
        choose([0, 1, 3]),
        choose([0.5, 2]),
        choose([0.5, 1, 1.5]),
        choose([0, 1, 2.5]),
    )
    twin = _sir(lambda t: first if t < change else second, breaks=(change, pulse))
    text, rate, *own = choose(
        [
            ("2 I -> R", "I*(I - 1)/4", {"I": -2, "R": 1}, lambda x: x.I * (x.I - 1) / 4, None),
            ("S ->", "S*(t < 1)", {"S": -1}, lambda x: x.S, lambda t: t < 1),
            ("2 S + I -> 3 I", "S*(S - 1)*I/9", {"S": -2, "I": 2}, lambda x: x.S * (x.S - 1) * x.I / 9, None),
            ("I ->", "I*t/(1 + t)", {"I": -1}, lambda x: x.I, lambda t: t / (1 + t)),
        ]
    )
    condition, holds = choose(
        [
            (f"t >= {pulse}", lambda t, x: t >= pulse),
            (f"t > {pulse}", lambda t, x: t > pulse),
            ("I >= 2", lambda t, x: x.I >= 2),
            (f"t >= {pulse} and I >= 2", lambda t, x: t >= pulse and x.I >= 2),
        ]
    )
    counts, sets = choose(
        [
            ({"S": "floor(S/2)"}, lambda x: {"S": x.S // 2}),
            ({"I": "min(I, 1)"}, lambda x: {"I": min(x.I, 1)}),
            ({"S": "0", "R": "R + S"}, lambda x: {"S": 0, "R": x.R + x.S}),
        ]
    )
    model = ms.Compartmental(
        {"S": 4, "I": 1, "R": 0},
        _SIR | {text: rate},
        {"beta": {0: first, change: second}},
        triggers={condition: counts},
    )
    return model, replace(
        twin, reactions=[*twin.reactions, own], triggers=[(holds, sets)], breaks=(*twin.breaks, 1)
    )


#: For each name, a function that gives the model and its twin.
PAIRS = {
    "lockdown": lambda: (ms.SIR(5, beta={0: 3, 1: 0.5}), _sir(lambda t: 3 if t < 1 else 0.5, breaks=(1,))),
    "from zero": lambda: (ms.SIR(5, beta="0 if t < 1 else 3"), _sir(lambda t: 3 * (t >= 1), breaks=(1,))),
    "ramp": lambda: (ms.SIR(5, beta="min(t, 2)"), _sir(lambda t: min(t, 2), breaks=(2,))),
    "seasons": lambda: (ms.SIR(5, beta="2 + sin(t)"), _sir(lambda t: 2 + math.sin(t))),
    "stages": _staged,
    "importation": _imported,
    "imported case": lambda: (
        _declared({"t >= 1": {"I": "I + 2"}}),
        _sir(
            lambda t: 2,
            triggers=[(lambda t, x: t >= 1, lambda x: {"I": x.I + 2})],
            breaks=(1,),
            is_exposed=lambda t, x: t < 1,
        ),
    ),
    "cull": lambda: (
        _declared({"I >= 3": {"I": "1", "S": "floor(S/2)"}}),
        _sir(lambda t: 2, triggers=[(lambda t, x: x.I >= 3, lambda x: {"I": 1, "S": x.S // 2})]),
    ),
    "endemic cull": lambda: (
        ms.Compartmental(
            {"S": 4, "I": 1}, {"S -> I": "S*I/4", "I -> S": "2*I"}, triggers={"I >= 4": {"I": "1", "S": "4"}}
        ),
        Process(
            "S I",
            {(4, 1): 1},
            [
                ({"S": -1, "I": 1}, lambda x: x.S * x.I / 4, None),
                ({"S": 1, "I": -1}, lambda x: 2 * x.I, None),
            ],
            [(lambda t, x: x.I >= 4, lambda x: {"I": 1, "S": 4})],
        ),
    ),
    "table of starts": _from_a_table,
    "random infected": lambda: (
        ms.SIR(5, beta={0: 3, 1: 0.5}, infected={0: 0.25, 2: 0.75}),
        _sir(lambda t: 3 if t < 1 else 0.5, breaks=(1,)).starting({(5, 0, 0): 0.25, (3, 2, 0): 0.75}),
    ),
    "ward": lambda: _ward(2, lambda t: 2),
    "ward in lockdown": lambda: _ward({0: 3, 1: 1}, lambda t: 3 if t < 1 else 1, breaks=(1,)),
    **{f"random {seed}": lambda seed=seed: _at_random(seed) for seed in range(8)},
}
