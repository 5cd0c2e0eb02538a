"""Expectations of the state at a continuous time, in digits and in symbols."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from markovsir.arrays import Ints, Number, Numbers
from markovsir.chains.chain import Size
from markovsir.chains.quantities import Condition
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.errors import InvalidModel
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import RATIONAL, Arithmetic, is_zero, no_fraction
from markovsir.solvers.reference import exponential_sums, taylor
from markovsir.solvers.reference.base import Reference
from markovsir.solvers.reference.graph import Graph

#: A function that returns one weight for each state. None asks for the probabilities of all states.
Weights: TypeAlias = Callable[[Graph, Job], Sequence[Number]] | None

#: In a product of matrices, flint does this many multiplications in the time that Python takes for one.
_PRODUCTS_PER_OPERATION = 10
#: The most states for squaring. Ctrl-C cannot interrupt a matrix product, and a larger one takes over a second.
_MOST_STATES_SQUARED = 250


def expectations(
    solver: Reference[ReactionChain],
    what: str,
    time: Number,
    stop: Condition,
    weights: Weights,
    see_states: Callable[[Ints], None] = lambda _: None,
) -> Numbers:
    """The expectation of the weights at a finite time, which is a Fraction or a SymPy expression.

    The results are held numbers (see `Arithmetic`). `see_states` is called with the states, in the order of the
    results.
    """
    arithmetic, has_cycles = solver.arithmetic, bool(solver.size.elimination_work)

    def explored(arithmetic: Arithmetic, job: Job) -> Graph:
        graph = solver.graph(arithmetic, job, stop)
        see_states(graph.states)
        return graph

    if time == 0:
        with solver.job(what, solver.cost(1)) as job:
            return arithmetic.solve(lambda: _at_start(weights, explored(arithmetic, job), job))
    if arithmetic == RATIONAL:
        raise no_fraction(f"{what}, a sum of exponentials,")
    if has_cycles and not arithmetic.is_numeric:
        raise InvalidModel(
            f"{what} has no formula, as the chain has cycles: its exponents are the roots of a polynomial. "
            "Give numbers and digits=, or ask for the moments or laplace(s) of a time."
        )
    exact = (
        solver
        if not arithmetic.is_numeric
        else replace(solver, budget=replace(solver.budget, arithmetic=RATIONAL))
    )
    # In the closed form, a state has one term for each exit rate on the paths that lead to it.
    size = solver.size.states
    closed_form = exact.cost(min(size, 10**50) / 4)
    closed_form = closed_form._replace(memory=closed_form.memory * (1 + min(size, 10**50) / 20))
    if arithmetic.is_numeric:
        mean = min(solver.size.fastest_rate * float(time), 1e200)
        series = solver.cost(
            taylor.terms_needed(mean, solver.size.depth) + solver.chain.population, eliminates=False
        )
        law_by, dense = _by_series, _squaring_cost(solver, mean)
        if dense.seconds < series.seconds:
            law_by, series = _by_squaring, dense
        if (
            has_cycles
            or not solver.chain.rates.is_rational
            or solver.clock
            or series.seconds < closed_form.seconds
        ):

            def means(job: Job) -> list[Number]:
                graph = explored(arithmetic, job)
                law = law_by(graph, arithmetic.number(time), solver.size, job)
                if not weights:
                    return law
                return [sum(p * w for p, w in zip(law, weights(graph, job), strict=True) if not is_zero(w))]

            with solver.job(what, series) as job:
                return arithmetic.solve(partial(means, job))
    with solver.job(what, closed_form) as job:
        graph = explored(exact.arithmetic, job)
        rates, laws = exponential_sums.expand(graph, job)
        if weights:
            laws = [exponential_sums.expectation(laws, weights(graph, job), job)]
        return arithmetic.solve(partial(_evaluated, arithmetic, rates, laws, time, job))


def _at_start(weights: Weights, graph: Graph, job: Job) -> list[Number]:
    if weights:
        return [graph.from_start(list(weights(graph, job)))]
    starts, zero = dict(graph.starts), graph.arithmetic.number(0)
    return [starts.get(state, zero) for state in range(len(graph))]


def _evaluated(
    arithmetic: Arithmetic, rates: list[Number], laws: list[exponential_sums.Terms], time: Number, job: Job
) -> list[Number]:
    t = arithmetic.number(time)
    if arithmetic.is_numeric:
        import flint

        lift, decays = flint.arb, [(-flint.arb(rate) * t).exp() for rate in rates]
    else:
        from markovsir.numbers.exponentials import ExponentialSum

        lift, decays = (
            arithmetic.tidy,
            [ExponentialSum([(-rate * t, arithmetic.number(1))]) for rate in rates],
        )
    values = []
    for law in laws:
        values.append(sum(lift(c) * t**power * decays[rate] for (rate, power), c in law.items()))
        job.advance(0)
    return values


def _uniformized(graph: Graph) -> tuple[Number, Callable[[Numbers], Numbers]]:
    """The rate Λ, and a function that multiplies a distribution by A = Q + ΛI. It also takes one per column."""
    import flint

    exit_rates = [sum(rate for _, rate in transitions) for transitions in graph.transitions]
    fastest = flint.arb(1.001 * max(map(float, exit_rates)) or 1)
    stay = graph.arithmetic.array(fastest - each for each in exit_rates)
    sources, targets, rates = graph.edges()

    def step(law: Numbers) -> Numbers:
        following = (law.T * stay).T
        np.add.at(following, targets, (law[sources].T * rates).T)
        return np.asarray(following)

    return fastest, step


def _by_series(graph: Graph, time: Number, bounds: Size, job: Job) -> list[Number]:
    """The series of `taylor`, in ball arithmetic. A bound on the terms that are cut off is added to the radii."""
    import flint

    fastest, step = _uniformized(graph)
    term = total = graph.arithmetic.array(_at_start(None, graph, job))
    mass, mean, n, transitions = flint.arb(1), fastest * time, 0, sum(map(len, graph.transitions))
    # Once each term has at most half the mass of the one before, all later terms together have less mass than it.
    while (
        n < 2 * mean + bounds.depth
        or n % 16
        or not mass * 2**flint.ctx.prec < min(entry.lower() for entry in total)
    ):
        n += 1
        term, mass = step(term) * (time / n), mass * mean / n
        total = total + term
        job.advance(transitions)
    return list((total + mass * flint.arb(0, 1)) * (-mean).exp())


def _by_squaring(graph: Graph, time: Number, bounds: Size, job: Job) -> list[Number]:
    """exp(Qt) as exp(Qh) squared again and again, which costs only the logarithm of t.

    Any walk is a path that repeats no state, with loops added. So the series for exp(Ah), cut off r terms after
    the longest such path, misses at most 2 (Λh)^r / r! of each entry, relative to that entry.
    """
    import flint

    (fastest, step), size = _uniformized(graph), len(graph)
    squarings = _squarings(float(fastest * time))
    h, term = time / 2**squarings, np.identity(size, object) * flint.arb(1)
    total, missed, n = term, flint.arb(2), 0
    while not missed * 2**flint.ctx.prec < 1:
        n += 1
        term = step(term) * (h / n)
        total, missed = total + term, missed * fastest * h / (n - size) if n > size else missed
        job.advance(size * sum(map(len, graph.transitions)))
    matrix = flint.arb_mat((total * (1 + missed * flint.arb(0, 1)) * (-fastest * h).exp()).tolist())
    for _ in range(squarings):
        matrix *= matrix
        job.advance(size**3 / _PRODUCTS_PER_OPERATION)
    return [graph.from_start(row) for row in matrix.tolist()]


def _squarings(mean: float) -> int:
    """The number of squarings for which Λh is at most 1/16."""
    return max(math.ceil(math.log2(mean + 1e-300)) + 4, 0)


def _squaring_cost(solver: Reference[ReactionChain], mean: float) -> Cost:
    size = float(min(solver.size.states, 10**20))
    if size > _MOST_STATES_SQUARED or mean >= 1e200:
        return Cost(0, math.inf, 0)
    products = _squarings(mean) * size**3 / _PRODUCTS_PER_OPERATION
    cost = solver.cost((size + 30) * size + products / solver.transition_count, eliminates=False)
    return cost._replace(memory=cost.memory * size)
