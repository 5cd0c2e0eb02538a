"""One model of each kind that is not a closed population with constant rates, and a parameter to get wrong."""

import markovsir as ms

_SIR = {"S -> I": "beta*S*I/12", "I -> R": "I"}


def _sir(triggers):
    return ms.Compartmental({"S": 11, "I": 1, "R": 0}, _SIR, {"beta": 2.5}, triggers=triggers)


KINDS = {
    "birth and death": (ms.Compartmental({"X": 10}, {"X -> 2 X": "b*X", "X ->": "0.5*X"}, {"b": 0.4}), "b"),
    "dimerisation": (
        ms.Compartmental({"P": 20, "D": 0}, {"2 P -> D": "k*P*(P - 1)/2", "D -> 2 P": "0.3*D"}, {"k": 0.05}),
        "k",
    ),
    "batches": (ms.Compartmental({"X": 0}, {"-> 5 X": "a", "X ->": "X"}, {"a": 1}), "a"),
    "deaths": (ms.Compartmental({"S": 9, "I": 2}, {"S + I -> 2 I": "b*S*I/N", "I ->": "I"}, {"b": 2}), "b"),
    "ward": (
        ms.Compartmental(
            {"S": 6, "I": 1}, {"-> S": "2", "S ->": "S/3", "S -> I": "b*S*I/6", "I ->": "I"}, {"b": 2}
        ),
        "b",
    ),
    "lockdown": (ms.SIR(15, beta={0: 3, 1: 0.8}), "beta[0]"),
    "seasons": (ms.Compartmental({"X": 2}, {"-> X": "a*(1 + sin(3*t))", "X ->": "X"}, {"a": 3}), "a"),
    "import": (_sir({"t >= 2": {"I": "I + 2"}}), "beta"),
    "cull": (_sir({"I >= 3": {"S": "floor(S/2)"}, "R == 0": {"I": "I + 1"}}), "beta"),
}


def changed(kind, factor):
    model, name = KINDS[kind]
    value = model.beta[0] if name == "beta[0]" else model.parameters[name]
    return model.replace(**{name: factor * value})


def on_grid(model, runs, rng):
    return model.simulate(runs, rng=rng, times=[k / 2 for k in range(9)]).paths


def as_log(model, runs, rng):
    return model.simulate(runs, rng=rng, times=4, events=True).paths


def as_rounded_log(model, runs, rng):
    return as_log(model, runs, rng).round({"time": 2})
