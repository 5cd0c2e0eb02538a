"""Random small models for property tests."""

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
