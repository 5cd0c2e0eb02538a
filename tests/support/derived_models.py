"""Tiny models of every kind and all that can be made of them, each beside its twin in `derived_oracle`."""

import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import sbml_text
from derived_oracle import Process

import markovsir as ms

START = {"S": 3, "I": 1, "R": 0}
SIR = {"S -> I": "beta*S*I/4", "I -> R": "I"}
SIS = {"S -> I": "beta*S*I/4", "I -> S": "2*I"}
DEATHS = {"S + I -> 2 I": "S*I/3", "I ->": "I", "S ->": "S/4"}
OPEN = {"-> S": "1/16", "S ->": "S/2", "S + I -> 2 I": "S*I/max(N, 1)", "I ->": "1.5*I"}
CULL = {"I": "I - 2", "R": "R + 2"}
PULSE = {"S": "S - floor(S/2)", "R": "R + floor(S/2)"}
#: The nodes 0 and 3 are alike, so the package counts them together.
EDGES = (0, 1), (1, 2, 0.5), (1, 3)
DT = 0.5


def declared(initial, reactions, beta="1.5", triggers=None, **twin):
    infected = [name for name in initial if name in "EIL"]
    parameters = {"beta": beta} if "beta" in str(reactions) else {}
    model = ms.Compartmental(initial, reactions, parameters, infected_in=infected, triggers=triggers or {})
    return model, Process.of(initial, reactions, beta=beta, triggers=triggers or {}, **twin)


def named(model, beta="1.5", reactions=SIR, initial=START, **twin):
    return model, Process.of(initial, reactions, beta=beta, **twin)


def random_infected():
    model, twin = named(ms.SIR(4, beta=1.5, infected={0: 0.25, 1: 0.5, 2: 0.25}))
    return model, twin.from_table([({"S": 4 - k, "I": k}, p) for k, p in enumerate([0.25, 0.5, 0.25])])


def from_sbml():
    """One event sets a parameter, and another sets counts."""
    text = sbml_text.document(
        *(sbml_text.species(*each) for each in START.items()),
        sbml_text.parameter("beta", 1.5, constant=False),
        sbml_text.reaction("infection", {"S": 1, "I": 1}, {"I": 2}, "beta*S*I/4"),
        sbml_text.reaction("recovery", {"I": 1}, {"R": 1}, "I"),
        sbml_text.event("lockdown", "time >= 1.5", {"beta": 0.5}),
        sbml_text.event("cull", "I >= 3", CULL),
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.xml")).write_text(text, encoding="utf-8")
        return named(ms.load_model(path), "1.5 if t < 1.5 else 0.5", triggers={"I >= 3": CULL}, breaks=(1.5,))


BASES = {
    "SIR": lambda: named(ms.SIR(4, beta=1.5)),
    "stages": lambda: named(
        ms.SIR(4, beta=1.5, gamma=0.75, stages=2, infectivity=[1, 0.5], recovered=1),
        reactions={"S -> I1": "beta*S*(I1 + I2/2)/4", "I1 -> I2": "1.5*I1", "I2 -> R": "1.5*I2"},
        initial={"S": 2, "I1": 1, "I2": 0, "R": 1},
    ),
    "SEIR": lambda: named(
        ms.SEIR(4, beta=1.5, sigma=1.25),
        reactions={"S -> E": "beta*S*I/4", "E -> I": "1.25*E", "I -> R": "I"},
        initial={"S": 3, "E": 0, "I": 1, "R": 0},
    ),
    "SI": lambda: named(
        ms.SI(4, beta=1.5), reactions={"S -> I": "beta*S*I/4"}, initial={"S": 3, "I": 1}, over="S == 0"
    ),
    "SIS": lambda: named(ms.SIS(4, beta=1, gamma=2), "1", SIS, {"S": 3, "I": 1}),
    "random": random_infected,
    "table": lambda: named(
        ms.SIR(4, beta={0: 2, 0.75: 0.5, 1.5: 1}),
        "2 if t < 0.75 else 0.5 if t < 1.5 else 1",
        breaks=(0.75, 1.5),
    ),
    "fading": lambda: named(ms.SIR(4, beta=(beta := "2*exp(-t)*(t < 2.5)")), beta, breaks=(2.5,)),
    "seasons": lambda: named(
        ms.SIR(4, beta=(beta := "2 + cos(pi*t)/2"), gamma=1.75), beta, SIR | {"I -> R": "1.75*I"}, period=2
    ),
    "waning": lambda: declared(START, {"S -> I": "beta*S*I/4", "I -> R": "1.5*I", "R -> S": "R/2"}),
    "relapse": lambda: declared(
        {"S": 2, "I": 1, "L": 0, "R": 0}, SIR | {"I -> L": "I/2", "L -> I": "L"}, "2"
    ),
    "vaccination": lambda: declared(START, SIR | {"S -> R": "S/4"}),
    "pairs": lambda: declared(START, {"2 S + I -> 3 I": "S*(S - 1)*I/8"} | SIR),
    "deaths": lambda: declared({"S": 3, "I": 1}, DEATHS),
    "open": lambda: declared({"S": 2, "I": 1}, OPEN),
    "cull": lambda: declared(START, SIR, triggers={"I >= 3": CULL}),
    "late cull": lambda: declared(START, SIR, triggers={"t >= 0.75 and I >= 3": CULL}, breaks=(0.75,)),
    "pulse": lambda: declared(START, SIR, triggers={"t >= 1": PULSE}, breaks=(1,)),
    "import": lambda: declared(
        START, SIR, triggers={"t >= 1.5": {"I": "I + 1"}}, breaks=(1.5,), over="I == 0 and t >= 1.5"
    ),
    "at once": lambda: declared(
        {"S": 2, "I": 1, "R": 0}, SIR, triggers={"t >= 0": {"I": "I + 2"}, "I >= 3": CULL}
    ),
    "SBML": from_sbml,
}


def _alike(method, *arguments):
    return lambda *both: tuple(getattr(each, method)(*arguments) for each in both)


def _from_table(model, twin):
    rest = model.population - 3
    rows = [({"S": 2 + rest, "I": 1}, 0.5), ({"S": rest, "I": 3}, 0.25), ({"S": 1 + rest, "I": 2}, 0.25)]
    table = {name: [row[name] for row, _ in rows] for name in "SI"} | {"probability": [p for _, p in rows]}
    return model.starting_from(table), twin.from_table(rows)


def _later(model, twin, **options):
    start = model.transient(1, **options)
    model = model.model if twin.condition else model
    return model.starting_from(start), replace(twin.later(1), condition=None)


def _forecast(model, twin):
    """The first row counts what happens after the triggers of the start."""
    observe = {"seen": "binomial(new(I), 0.7)"}
    seen = twin.later(0).later(1, "new(I)", lambda n: n * 0.7 * 0.3 ** (n - 1.0))
    return ms.forecast(model, counts={"time": [1], "seen": [1]}, observe=observe), seen


#: Each takes a model and its twin, and gives the two that are made of them.
DERIVATIONS = {
    "graph": _alike("on_graph", EDGES),
    "seeded graph": _alike("on_graph", EDGES, [0]),
    "exponential": _alike("stepped", DT, "exponential"),
    "linear": _alike("stepped", DT, "linear"),
    "rows": _from_table,
    "later": _later,
    "forecast": _forecast,
    "large": _alike("given", "cases > 2"),
    "spreading": _alike("given", "S != 2 and new(I) >= 1"),
}


@cache
def made(*names, **options):
    """A base model and its twin, after each derivation in turn. A `Transient` that is a start takes the options."""
    *earlier, last = names
    if not earlier:
        return BASES[last]()
    return DERIVATIONS[last](*made(*earlier, **options), **options if last == "later" else {})
