"""Expectations of the state at a continuous time, in digits and in symbols."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from markovsir.arithmetic import RATIONAL, Arithmetic, is_zero, no_fraction
from markovsir.arrays import Ints, Number, Numbers
from markovsir.chain import ContinuousChain, Goal
from markovsir.errors import InvalidModel
from markovsir.jobs import Job
from markovsir.solvers import exponentials, taylor
from markovsir.solvers.graph import Graph
from markovsir.solvers.reference import Reference

#: Gives a function of the state, as each one's value. None stands for every state's own probability.
Weights: TypeAlias = Callable[[Graph, Job], Sequence[Number]] | None


def expectations(
    solver: Reference[ContinuousChain],
    what: str,
    time: Number,
    goal: Goal | None,
    weights: Weights,
    see_states: Callable[[Ints], None] = lambda _: None,
) -> Numbers:
    """At a finite time, which is a Fraction or a SymPy expression. The results are as laws hold them.

    `see_states` is told the states, in the order of the results.
    """
    arithmetic, has_cycles = solver.arithmetic, bool(solver.chain.elimination_work)

    def explored(arithmetic: Arithmetic, job: Job) -> Graph:
        graph = Graph.explore(solver.chain, arithmetic, job, goal)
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
    # A state has a term for each rate before it.
    size = solver.chain.states.size
    closed_form = exact.cost(min(size, 10**50) / 4)
    closed_form = closed_form._replace(
        memory=closed_form.memory * (1 + min(size, 10**50) / 20), growth=(4, 2)
    )
    if arithmetic.is_numeric:
        mean = min(solver.chain.fastest_rate * float(time), 1e200)
        series = solver.cost(
            taylor.terms_needed(mean, solver.chain.depth) + solver.chain.states.population, eliminates=False
        )
        if has_cycles or not solver.chain.is_rational or series.seconds < closed_form.seconds:
            with solver.job(what, series) as job:
                return arithmetic.solve(
                    lambda: _by_series(solver.chain, explored(arithmetic, job), time, weights, job)
                )
    with solver.job(what, closed_form) as job:
        graph = explored(exact.arithmetic, job)
        rates, laws = exponentials.expand(graph, job)
        if weights:
            laws = [exponentials.weighed(laws, weights(graph, job))]
        return arithmetic.solve(partial(_evaluated, arithmetic, rates, laws, time, job))


def _at_start(weights: Weights, graph: Graph, job: Job) -> list[Number]:
    if weights:
        return [graph.from_start(list(weights(graph, job)))]
    starts, zero = dict(graph.starts), graph.arithmetic.number(0)
    return [starts.get(state, zero) for state in range(len(graph))]


def _evaluated(
    arithmetic: Arithmetic, rates: list[Number], laws: list[exponentials.Terms], time: Number, job: Job
) -> list[Number]:
    add: Callable[[Any], Number]
    if arithmetic.is_numeric:
        import flint

        lift, add, t = flint.arb, sum, arithmetic.number(time)
        decays = [(-lift(rate) * t).exp() for rate in rates]
    else:
        import sympy

        lift, add, t = arithmetic.shown, lambda terms: sympy.Add(*terms), sympy.sympify(time, strict=True)
        decays = [sympy.exp(-lift(rate) * t) for rate in rates]
    values = []
    for law in laws:
        values.append(add(lift(c) * t**power * decays[rate] for (rate, power), c in law.items()))
        job.advance(0)
    return values


def _by_series(
    chain: ContinuousChain, graph: Graph, time: Number, weights: Weights, job: Job
) -> list[Number]:
    """The series of `taylor`, in balls. What is cut off goes into their radii."""
    import flint

    arithmetic = graph.arithmetic
    t, fastest = arithmetic.number(time), flint.arb(chain.fastest_rate * 1.001)
    stay = arithmetic.array(fastest - sum(rate for _, rate in moves) for moves in graph.moves)
    sources, targets, rates = graph.edges()

    term = total = arithmetic.array(_at_start(None, graph, job))
    mass, mean, n = flint.arb(1), fastest * t, 0
    # Once each term has at most half the mass of the one before, all the rest have less than it has.
    while (
        n < 2 * mean + chain.depth
        or n % 16
        or not mass * 2**flint.ctx.prec < min(entry.lower() for entry in total)
    ):
        n += 1
        following = term * stay
        np.add.at(following, targets, term[sources] * rates)
        term, mass = following * (t / n), mass * mean / n
        total = total + term
        job.advance(sources.size)
    law = (total + mass * flint.arb(0, 1)) * (-mean).exp()
    if not weights:
        return list(law)
    return [
        sum(p * weight for p, weight in zip(law, weights(graph, job), strict=True) if not is_zero(weight))
    ]
