"""Other people's simulators, on graphs and in steps. Each passes as it comes, and fails with a rate that is 25% off."""

import EoN
import epydemic
import epydemix
import networkx as nx
import numpy as np
import pytest
from scipy.stats import binom

import markovsir as ms

pytestmark = pytest.mark.slow

RING, STAR = nx.cycle_graph(8), nx.star_graph(9)


def check(model, simulator_with, runs, **options):
    """`simulator_with(factor)` is the simulator with its infection rate multiplied by that."""
    report = ms.testing.assert_matches(model, simulator_with(1), runs=runs, **options)
    with pytest.raises(AssertionError, match="FAILED"):
        ms.testing.assert_matches(model, simulator_with(1.25), runs=runs, **options)
    return {test.data for test in report.tests}


def with_eon(graph, *, is_full, read=lambda run: run):
    def simulator_with(factor):
        return lambda seed: read(
            EoN.fast_SIR(
                graph,
                factor,
                1,
                initial_infecteds=[0],
                rng=np.random.default_rng(seed),
                return_full_data=is_full,
            )
        )

    return ms.SIR(len(graph), beta=1, scaling="none").on_graph(graph, infected=[0]), simulator_with


@pytest.mark.parametrize("graph", [RING, STAR], ids=["ring", "star"])
def test_eon_totals(graph):
    assert "course" in check(*with_eon(graph, is_full=False), 2500, columns=["time", "S", "I", "R"])


@pytest.mark.parametrize("graph", [RING, STAR], ids=["ring", "star"])
def test_eon_full_data(graph):
    assert "events" in check(*with_eon(graph, is_full=True), 700)


def test_eon_transmissions():
    pair = with_eon(STAR, is_full=True, read=lambda run: run.transmissions())
    assert "nodes" in check(*pair, 2000, columns=["time", "infector", "infectee"])


def test_a_list_of_eon_full_data_with_tuples_for_nodes():
    lattice, rng = nx.grid_2d_graph(2, 3), np.random.default_rng(1)
    runs = [
        EoN.fast_SIS(lattice, 0.5, 1, [(0, 0)], tmax=3, rng=rng, return_full_data=True) for _ in range(200)
    ]
    assert ms.validate(ms.SIS(6, beta=0.5, scaling="none").on_graph(lattice, [(0, 0)]), paths=runs).passed


class Logged(epydemic.SIR):
    def reset(self):
        super().reset()
        self.log = []

    def changeCompartment(self, node, compartment):
        super().changeCompartment(node, compartment)
        self.log.append((self.currentSimulationTime(), node, compartment))


def test_epydemic_with_its_own_seeding():
    def simulator_with(factor):
        def simulator(seed):
            epydemic.rng.bit_generator.state = np.random.default_rng(seed).bit_generator.state
            process = Logged()
            values = {process.P_INFECTED: 0.2, process.P_INFECT: factor, process.P_REMOVE: 1}
            epydemic.StochasticDynamics(process, RING).set(values).run(fatal=True)
            return process.log

        return simulator

    model = ms.SIR(8, beta=1, scaling="none", infected=binom(8, 0.2)).on_graph(RING)
    assert {"events", "start"} <= check(model, simulator_with, 700, columns=["time", "node", "state"])


def test_epydemix_in_steps():
    start = {name: np.array([count]) for name, count in zip("SEIR", [57, 0, 3, 0], strict=True)}

    def simulator_with(factor):
        # Any population but the default one would be downloaded.
        seir = epydemix.EpiModel(
            compartments=list("SEIR"), use_default_population=True, default_population_size=60
        )
        seir.add_transition("S", "E", kind="mediated", params=(factor, "I"))
        seir.add_transition("E", "I", kind="spontaneous", params=0.7)
        seir.add_transition("I", "R", kind="spontaneous", params=0.4)

        def simulator(seed):
            run = epydemix.simulate(seir, "2020-01-01", "2020-01-15", start, rng=seed)
            # Its first row is the state after one step.
            return np.arange(1, 16), {name: run.compartments[f"{name}_total"] for name in "SEIR"}

        return simulator

    model = ms.SEIR(60, beta=1, sigma=0.7, gamma=0.4, infected=3).stepped(1)
    assert "steps" in check(model, simulator_with, 60, max_minutes=0.005)
