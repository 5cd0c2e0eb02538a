"""The quasi-stationary distribution ν and its decay rate α, which solve νA = αν, in ball arithmetic.

A is minus the generator on the transient states. α is the smallest decay rate of any strongly connected component.
For any λ below a component's rate and any positive x, the smallest and largest ratio of x to y = x(A - λ)⁻¹ enclose
that rate minus λ (Collatz and Wielandt). Moving λ up to the lower end converges quadratically (Noda, 1971). Once α is
enclosed and one state's ν is set to 1, the rest of ν solves a linear system.
"""

from markovsir.arrays import Number
from markovsir.errors import InvalidModel
from markovsir.jobs.running import Job
from markovsir.numbers.balls import Ball
from markovsir.solvers.reference.elimination import Diverges, Elimination
from markovsir.solvers.reference.graph import Graph

#: The typical number of eliminations, for the cost estimate.
ITERATIONS = 15


def solve(graph: Graph, job: Job) -> tuple[dict[int, Ball], Ball] | None:
    """Returns ν, not normalised, and α. Returns None if the working precision is too low."""
    import flint

    rates = [
        (_decay_rate(graph, component, job), component)
        for component in graph.components
        if graph.transitions[component[0]]
    ]
    (rate, heaviest), slowest = min(rates, key=lambda pair: pair[0][0].mid())
    if sum(not other > rate for (other, _), _ in rates) > 1:
        if rate.rel_accuracy_bits() < 300 and not rate.is_exact():
            return None
        raise InvalidModel(
            f"Two parts of the chain decay at the same slowest rate, {float(rate):.6g}, so no one distribution is "
            "quasi-stationary. Ask for transient(times)."
        )
    law: dict[int, Number] = {heaviest: flint.arb(1)}
    entering = dict(graph.transitions[heaviest])
    try:
        for component in graph.components[graph.components.index(slowest) :]:
            states = set(component) - {heaviest}
            if graph.transitions[component[0]] and any(state in entering for state in states):
                law |= Elimination(graph, states, job, -rate).occupation(entering)
                for state in states:
                    for target, weight in graph.transitions[state]:
                        entering[target] = entering.get(target, 0) + law[state] * weight
    except Diverges:
        return None
    return law, rate


def _decay_rate(graph: Graph, component: range, job: Job) -> tuple[Ball, int]:
    """The decay rate of one component on its own, and the state that has the most quasi-stationary mass."""
    import flint

    if len(component) == 1:
        return sum(rate for _, rate in graph.transitions[component[0]]), component[0]
    shift, mass = flint.arb(0), dict.fromkeys(component, flint.arb(1))
    rate = flint.arb("nan")
    # The shifted system loses as many bits as the shift has correct, so only half the precision can be reached.
    while not rate.rel_accuracy_bits() > flint.ctx.prec // 2:
        try:
            following = Elimination(graph, component, job, -shift).occupation(mass)
        except Diverges:
            break
        ratios = [mass[state] / following[state] for state in component]
        if not all(ratio.rel_accuracy_bits() > 10 for ratio in ratios):
            break
        least, most = min(ratio.lower() for ratio in ratios), max(ratio.upper() for ratio in ratios)
        rate = shift + least.union(most)
        # The shift stays a little below the lower end, so that the next system is not singular.
        shift = (shift + least - min(least, most - least) / 1024).lower()
        mass = {state: value.mid() for state, value in following.items()}
    return rate, max(mass, key=mass.__getitem__)
