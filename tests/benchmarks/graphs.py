"""SIR on graphs, beside simulation and beside the general solvers. Each job makes its model anew."""

import functools
from unittest import mock

import numba
import numpy as np
from harness import Row, within

import markovsir as ms
from markovsir.solvers import select
from markovsir.solvers.groups.solver import GroupCourseSolver

RUNS, MEMORY = 10**6, 2e9
GILLESPIE = "a million Gillespie runs in numba"


@functools.cache
def random_graph(size):
    """With the mean degree 4."""
    rows, columns = np.triu_indices(size, 1)
    chosen = np.random.default_rng(1).choice(rows.size, 2 * size, replace=False)
    graph = np.zeros((size, size))
    graph[rows[chosen], columns[chosen]] = 1
    return graph + graph.T


def sir(size):
    """One case is placed at random."""
    return ms.SIR(size, beta=1, scaling="none").on_graph(random_graph(size))


def star(size):
    return ms.SIR(size, beta=1, scaling="none").on_graph([(0, leaf) for leaf in range(1, size)], [1])


@numba.njit
def simulated(graph, runs, rng):
    """The mean final size and the mean duration."""
    size, cases, time = len(graph), 0, 0.0
    rates, stage = np.empty(size), np.empty(size, np.int64)
    for _ in range(runs):
        rates[:] = 0
        stage[:] = 0
        node = int(rng.random() * size)
        while True:
            stage[node] += 1
            sign = 1 if stage[node] == 1 else -1
            cases, rates[node] = cases + (sign > 0), 1.0 * (sign > 0)
            for other in range(size):
                rates[other] += sign * graph[node, other] * (stage[other] == 0)
            total = rates.sum()
            if total == 0:
                break
            time += rng.standard_exponential() / total
            node, left = 0, rng.random() * total - rates[0]
            while left >= 0:
                node += 1
                left -= rates[node]
    return cases / runs, time / runs


@numba.njit
def simulated_star(size, runs, rng):
    """The same from a leaf. It counts the leaves together too."""
    cases, time = runs, 0.0
    for _ in range(runs):
        hub, susceptible, infected = 0, size - 2, 1
        while infected or hub == 1:
            at_hub, spreading = (infected if hub == 0 else 2 - hub), susceptible * (hub == 1)
            total = at_hub + spreading + infected
            time, draw = time + rng.standard_exponential() / total, rng.random() * total
            if draw < at_hub:
                hub, cases = hub + 1, cases + (hub == 0)
            elif draw < at_hub + spreading:
                susceptible, infected, cases = susceptible - 1, infected + 1, cases + 1
            else:
                infected -= 1
    return cases / runs, time / runs


def on_random_graph(size, runs=RUNS):
    return simulated(random_graph(size), runs, np.random.default_rng(1))


def size_and_duration(model):
    return model.final_size().mean(), model.duration().mean()


def course(size=12):
    return sir(size).transient([1, 2, 3]).mean("I")


def course_in_a_window(size=12):
    with mock.patch.object(
        select, "SOLVERS", tuple(each for each in select.SOLVERS if each is not GroupCourseSolver)
    ):
        return course(size)


# A simulated mean is allowed about five standard errors.
ROWS = [
    Row(
        "Graph of 16 nodes and mean degree 4, final size",
        GILLESPIE,
        lambda: sir(16).final_size().mean(),
        lambda: on_random_graph(16)[0],
        1,
        within(atol=0.035),
        MEMORY,
    ),
    Row(
        "Graph of 12 nodes and mean degree 4, mean duration",
        GILLESPIE,
        lambda: sir(12).duration().mean(),
        lambda: on_random_graph(12)[1],
        1,
        within(atol=0.012),
        MEMORY,
    ),
    Row(
        "Graph, a star of 1000, final size and mean duration",
        GILLESPIE,
        lambda: size_and_duration(star(1000)),
        lambda: simulated_star(1000, RUNS, np.random.default_rng(1)),
        1,
        within(rtol=0.007),
        MEMORY,
    ),
    Row(
        "Graph of 12 nodes, final size",
        "the general solver",
        lambda: sir(12).final_size().probabilities,
        lambda: sir(12).final_size(method="elimination").probabilities,
        2,
        within(atol=1e-12),
    ),
    Row(
        "Graph of 12 nodes, state at three times",
        "the general solver",
        course,
        course_in_a_window,
        2,
        within(atol=1e-9),
    ),
]
