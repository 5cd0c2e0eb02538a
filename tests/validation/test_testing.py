"""`assert_matches`, on small simulators and on three from PyPI, each of which has its own rate convention."""

import random

import EoN
import gillespy2
import networkx
import numpy as np
import pandas as pd
import pytest
import rebop
from planted import gillespie

import markovsir as ms

N, BETA = 20, 2
MODEL = ms.SIR(N, beta=BETA)


def rows(seed, beta=BETA):
    return [(t, s, i, r) for t, s, _, i, r in gillespie(random.Random(seed), N, beta)]


def eon(rate):
    """Its rate is for each edge of a network."""
    everybody = networkx.complete_graph(N)

    def run(seed):
        path = EoN.fast_SIR(everybody, rate, 1, initial_infecteds=[0], rng=np.random.default_rng(seed))
        return dict(zip(["time", "S", "I", "R"], path, strict=True))

    return run


def with_rebop(rate):
    """Its rate is multiplied by S*I."""
    system = rebop.Gillespie()
    system.add_reaction(rate, ["S", "I"], ["I", "I"])
    system.add_reaction(1, ["I"], ["R"])
    return lambda seed: system.run({"S": N - 1, "I": 1}, tmax=15, nb_steps=15, rng=seed).to_dataframe()


def with_gillespy2(rate):
    """Its rate is multiplied by S*I and divided by the volume."""
    system = gillespy2.Model(volume=N)
    counts = {"S": N - 1, "I": 1, "R": 0}
    system.add_species(
        [gillespy2.Species(name=name, initial_value=n, mode="discrete") for name, n in counts.items()]
    )
    system.add_parameter(
        [gillespy2.Parameter(name="beta", expression=rate), gillespy2.Parameter(name="gamma", expression=1)]
    )
    system.add_reaction(gillespy2.Reaction(reactants={"S": 1, "I": 1}, products={"I": 2}, rate="beta"))
    system.add_reaction(gillespy2.Reaction(reactants={"I": 1}, products={"R": 1}, rate="gamma"))
    system.timespan(np.arange(16.0))
    solver = gillespy2.NumPySSASolver(model=system)
    return lambda seed: solver.run(seed=seed)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "right", "wrong", "seems"),
    [
        (eon, BETA / N, BETA, {"scaling": "none"}),
        (with_rebop, BETA / N, BETA, {"scaling": "none"}),
        (with_gillespy2, BETA, BETA / N, {"beta": BETA / N}),
    ],
)
def test_a_real_simulator_passes_with_its_own_convention_and_fails_with_another(
    simulator, right, wrong, seems
):
    assert ms.testing.assert_matches(MODEL, simulator(right), runs=500).detectable < 0.13
    with pytest.raises(AssertionError, match=f"- {'scaling' if 'scaling' in seems else 'parameter'}:"):
        ms.testing.assert_matches(MODEL, simulator(wrong), runs=100)


def column(seed, position):
    return [row[position] for row in rows(seed)]


@pytest.mark.parametrize(
    ("simulator", "columns", "data"),
    [
        (lambda seed: rows(seed)[-1][3], None, "final size"),
        (lambda seed: {"duration": rows(seed)[-1][0]}, None, "duration"),
        (lambda seed: MODEL.simulate(1, rng=seed), None, "final size"),
        (lambda seed: pd.DataFrame(rows(seed), columns=["t", "S", "I", "R"]), None, "events"),
        (lambda seed: pd.DataFrame(rows(seed), columns=["t", "a", "b", "c"]), {"a": "S", "b": "I"}, "events"),
        (lambda seed: (column(seed, 0), {"S": column(seed, 1), "I": column(seed, 2)}), None, "events"),
        (lambda seed: (column(seed, 0), np.array(rows(seed))[:, 1:]), ["time", "S", "I", "R"], "events"),
        (lambda seed: [column(seed, 0), {"S": column(seed, 1), "I": column(seed, 2)}], None, "events"),
        (rows, ["time", "S", "I", "R"], "events"),
        (lambda seed: tuple(np.transpose(rows(seed))), ["time", "S", "I", None], "events"),
    ],
)
def test_a_run_may_come_in_many_forms(simulator, columns, data):
    report = ms.testing.assert_matches(MODEL, simulator, runs=60, columns=columns)
    assert (report.runs, report.tests[0].data) == (60, data)


def test_a_failure_carries_the_report():
    with pytest.raises(AssertionError, match=r"(?s)FAILED.*score in beta.*beta = 2\.[4-8]"):
        ms.testing.assert_matches(MODEL, lambda seed: rows(seed, 2.6)[-1][3], runs=1000)


def test_seeds_are_distinct_and_follow_from_rng():
    def seeds(**options):
        seen = []
        ms.testing.assert_matches(
            MODEL, lambda seed: seen.append(seed) or rows(seed)[-1][3], runs=50, **options
        )
        return seen

    assert seeds() == seeds() != seeds(rng=1)
    assert len(set(seeds())) == 50


def test_a_simulator_that_ignores_its_seed_is_told_so():
    with pytest.raises(AssertionError, match="repeated-seed"):
        ms.testing.assert_matches(MODEL, lambda seed: rows(5)[-1][3], runs=50)


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda seed: [1, 2, 3], "must give one run"),
        (lambda seed: None, "final_size"),
        (lambda seed: {"time": [0, 1], "I": [1]}, "equal length"),
        (lambda seed: {["peak", "final_size"][seed % 2]: 1}, "but with"),
        (rows, "columns have no names"),
    ],
)
def test_what_is_not_a_run_is_named(simulator, message):
    with pytest.raises(ms.InvalidData, match=message):
        ms.testing.assert_matches(MODEL, simulator, runs=20)


def test_an_error_in_the_simulator_names_its_seed():
    with pytest.raises(ZeroDivisionError, match="called with the seed"):
        ms.testing.assert_matches(MODEL, lambda seed: 1 / 0)


@pytest.mark.parametrize(
    ("run", "cause"),
    [([[0, 9, 1], [1, 9]], "It must give one run"), (([0, 1], {"x": [9, 9]}), "Name its 2 columns")],
)
def test_a_run_that_cannot_be_read_is_described_as_the_simulator_gave_it(run, cause):
    with pytest.raises(ms.InvalidData, match=cause):
        ms.testing.assert_matches(MODEL, lambda seed: run, runs=3)
