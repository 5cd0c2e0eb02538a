"""Random small models for property tests."""

import math

from hypothesis import strategies as st

import markovsir as ms

RATES = st.sampled_from([0.1, 0.5, 1, 2, 3.7, 25])


@st.composite
def sir_models(draw, largest=7, fewest_infected=1):
    population = draw(st.integers(1, largest))
    infected = draw(st.integers(fewest_infected, population))
    return ms.SIR(
        population,
        beta=draw(RATES | st.just(0)),
        gamma=draw(RATES),
        infected=infected,
        recovered=draw(st.integers(0, (population - infected) // 2)),
        scaling=draw(st.sampled_from(["N", "N-1", "none"])),
    )


CHANCES = st.sampled_from([0, 0.05, 0.3, 0.5, 0.9, 1])
CONTACTS = st.sampled_from([0, 1, 3, range(3), (1, 1, 4), {0: 0.25, 2: "3/4"}])


@st.composite
def discrete_models(draw, largest=6):
    population = draw(st.integers(1, largest))
    infected = min(population, draw(st.sampled_from([1, 1, 1, 2, 3, 0])))
    kind = draw(st.sampled_from(["contacts", "contacts", "groups", "reed-frost", "greenwood", "stepped"]))
    if kind == "stepped":
        rates = {name: draw(st.sampled_from([0.5, 1, 0, 2.5])) for name in ("beta", "gamma")}
        return ms.SteppedSIR(
            population, dt=0.4, infected=infected, scaling=draw(st.sampled_from(["N", "N-1"])), **rates
        )
    p = draw(st.sampled_from([0.3, 0.5]) | CHANCES)
    if kind == "reed-frost":
        return ms.ReedFrost(population, p=p, infected=infected, community=draw(CHANCES))
    if kind == "greenwood":
        return ms.Greenwood(population, p=p, infected=infected)
    period = draw(st.sampled_from([2, 1, 3, 4, math.inf]))
    if kind == "contacts":
        return ms.TuckwellWilliams(
            population, p=p, infectious_period=period, infected=infected, contacts=draw(CONTACTS)
        )
    first = draw(st.integers(0, population - infected))
    groups = [(first, draw(CONTACTS)), (population - infected - first, draw(CONTACTS))]
    return ms.TuckwellWilliams(population, p=p, infectious_period=period, infected=infected, groups=groups)


_RATE_FORMS = [
    "{c}*{x}",
    "{c}*{x}*{y}/N",
    "{c}*min({x}, 1)",
    "{c}*{x}*(N - {y})",
    "{c}*{x}*max(0.3 - 0.1*{y}, 0)",
    "{x}*{x}/({c} + {y})",
]


@st.composite
def declared_models(draw):
    """SIR or SEIR, with up to three more transitions between any two compartments."""
    names = draw(st.sampled_from(["SIR", "SIR", "SIRV", "SEIR"]))
    initial = dict.fromkeys(names, 0) | {
        "S": draw(st.integers(1, 7 - len(names))),
        "I": draw(st.integers(1, 2)),
    }
    transitions = {f"S -> {names[1]}": "beta*S*I/N", "I -> R": "gamma*I"} | (
        {"E -> I": "0.7*E"} if "E" in names else {}
    )
    for _ in range(draw(st.integers(0, 3))):
        source, target, other = draw(st.permutations(names))[:3]
        form = draw(st.sampled_from(_RATE_FORMS))
        transitions[f"{source} -> {target}"] = form.format(
            c=draw(RATES), x=source, y=draw(st.sampled_from([other, "I"]))
        )
    parameters = {"beta": draw(RATES), "gamma": draw(RATES)}
    return ms.Compartmental(
        initial, transitions, parameters, infected_in=[name for name in "EI" if name in names]
    )
