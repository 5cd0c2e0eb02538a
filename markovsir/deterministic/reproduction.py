"""R₀ as the spectral radius of the next-generation matrix FV⁻¹ (van den Driessche and Watmough, 2002)."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Number
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import Reaction, as_declared
from markovsir.chains.structure import BIRTH, downstream
from markovsir.deterministic.orbits import Orbit
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions import trees
from markovsir.expressions.pieces import has_time
from markovsir.expressions.trees import Expression, Operation

#: A rate that jumps is taken as it is with so many infected.
_FEW = Fraction(1, 10**30)


def has_symbols(chain: ReactionChain) -> bool:
    in_period = chain.network.delay is not None and trees.has_symbols(chain.rates.fixed_stay)
    return in_period or any(map(trees.has_symbols, chain.schedule.network.expressions()))


def basic_reproduction_number(epidemic: Epidemic[ReactionChain]) -> Number:
    """The spectral radius of FV⁻¹ at the disease-free state.

    F is the Jacobian of the flows into the infected compartments, and V that of the flows out of and among
    them. What remains of a flow when nobody is infected is importation, and is no part of F.
    """
    import sympy

    epidemic.check_cases()
    row = {compartment: k for k, compartment in enumerate(epidemic.roles.infected)}
    reactions = [
        each._replace(rate=as_declared(each.rate)) for each in epidemic.chain.schedule.network.reactions
    ]
    involved = [each for each in reactions if row.keys() & {*each.reactants, *each.products}]
    read = set().union(*(trees.counts_in(each.rate) for each in involved))
    state = _disease_free(
        epidemic,
        [each for each in reactions if not any(each is other for other in involved)],
        read - row.keys(),
    )
    new, onward = sympy.zeros(len(row)), sympy.zeros(len(row))
    for reaction in involved:
        slopes = _slopes(epidemic, reaction, state)
        for source, target in reaction.moves:
            if source in row:
                onward[row[source], :] += slopes
            if target in row and source in row:
                onward[row[target], :] -= slopes
            elif target in row:
                new[row[target], :] += slopes
    if new.is_zero_matrix or onward.det() == 0:
        return 0.0 if new.is_zero_matrix else math.inf
    generations = new * onward.inv()
    if not generations.free_symbols and not has_symbols(epidemic.chain):
        return float(np.abs(np.linalg.eigvals(np.array(generations, float))).max())
    if generations.rank() == 1:
        return sympy.factor(generations.trace())
    return sympy.Max(*map(sympy.Abs, generations.eigenvals()), evaluate=False)


def _slopes(epidemic: Epidemic[ReactionChain], reaction: Reaction, state: Sequence[Any]) -> Any:
    """The derivatives of a rate by each infected species, as a row."""
    import sympy

    roles, label = epidemic.roles, reaction.label
    counts = [sympy.Dummy(positive=True) for _ in state]
    free = dict(zip(counts, map(sympy.sympify, state), strict=True))
    near = [
        each + _FEW * ((k in roles.infected) - (k in roles.susceptible and each != 0))
        for k, each in enumerate(state)
    ]
    flow, in_time = _formula(reaction.rate, counts, near)
    is_imported = flow.subs(free) != 0
    if is_imported:
        # Importation may be divided by N. That the infected are part of N does not make it depend on them.
        everybody = range(len(roles.compartments))
        rate = _with_total(reaction.rate, everybody, sympy.Add(*(free[counts[k]] for k in everybody)))
        flow, in_time = _formula(rate, counts, near)
    slopes = sympy.Matrix([[flow.diff(counts[compartment]) for compartment in roles.infected]])
    # abs has no slope at 0, where SymPy would give it the slope 0.
    kinks = {each: sympy.Dummy() for each in slopes.atoms(sympy.sign) if each.xreplace(free) == 0}
    slopes = slopes.xreplace(kinks).subs(free)
    if slopes.has(*kinks.values()):
        raise InvalidModel(f"{label} takes abs of 0 when nobody is infected, so it has no slope, and no r0.")
    takes_infected = any(species in roles.infected for species in reaction.reactants)
    if (
        slopes.has(sympy.nan, sympy.zoo, sympy.oo)
        or (is_imported and takes_infected)
        or any(each.is_negative for each in slopes)
    ):
        raise InvalidModel(
            f"{label} is not in proportion to the infected when they are few, so there is no r0."
        )
    if slopes.has(*in_time) and (slopes := slopes.expand()).has(*in_time):
        raise _timed(label)
    return slopes


def _formula(rate: Expression, counts: Sequence[Any], near: Sequence[Any]) -> tuple[Any, list[Any]]:
    """A rate in SymPy, as it is around the state `near`, and the symbols that stand for its functions of the time."""
    import sympy

    in_time: list[Any] = []

    def smooth(part: Expression) -> Any:
        if has_time(part) and not trees.counts_in(part):
            in_time.append(sympy.Dummy(positive=True))
            return in_time[-1]
        if not isinstance(part, Operation):
            return part
        name, operands = part
        if name in ("if", "and", "or", "not") and has_time(operands[0] if name == "if" else part):
            in_time.append(share := sympy.Dummy(positive=True))
            if name != "if":
                return share
            return trees.total(
                trees.product(share, smooth(operands[1])), trees.product(1 - share, smooth(operands[2]))
            )
        if name == "if":
            return smooth(operands[1 if trees.symbolic_value(operands[0], near) else 2])
        if name == "%":
            whole = Operation("floor", (Operation("/", operands),))
            return smooth(Operation("-", (operands[0], trees.product(operands[1], whole))))
        if name in trees.JUMPS | trees.CONDITIONS:
            return trees.symbolic_value(part, near)
        return Operation(name, tuple(map(smooth, operands)))

    return trees.symbolic_value(smooth(rate), counts), in_time


def _with_total(rate: Expression, species: range, total: Any) -> Expression:
    """The rate with a constant in place of the sum of these species."""
    if not isinstance(rate, Operation):
        return rate
    if rate.name == "+" and sorted(map(repr, rate.operands)) == sorted(map(repr, species)):
        return cast(Expression, total)
    return Operation(rate.name, tuple(_with_total(each, species, total) for each in rate.operands))


def _timed(label: str) -> InvalidModel:
    return InvalidModel(
        f"{label} changes in time, so there is no single r0. For the r0 of one period, give the rates of that period "
        "as numbers, as in model.replace(beta=2).deterministic().r0."
    )


def _disease_free(
    epidemic: Epidemic[ReactionChain], reactions: Sequence[Reaction], needed: set[int]
) -> list[Any]:
    """The start without infection or, if there are births, the equilibrium that these reactions lead to from there.

    Only the `needed` species, and those that they depend on, are brought to equilibrium.
    """
    import sympy

    roles, state = epidemic.roles, list[Any](_free_of_infection(epidemic))
    nobody: dict[int, Expression] = dict.fromkeys(roles.infected, Fraction(0))
    reactions = [each._replace(rate=trees.substituted(each.rate, nobody)) for each in reactions]
    acting: list[Reaction] = []
    for _ in roles.species:
        acting = [each for each in reactions if needed & {*each.reactants, *each.products}]
        needed = needed.union(*(trees.counts_in(each.rate) for each in acting))
    counts = [sympy.Dummy(positive=True) for _ in state]
    flows = [_formula(each.rate, counts, state)[0] for each in acting]
    if not any(flow != 0 and BIRTH in dict(each.moves) for each, flow in zip(acting, flows, strict=True)):
        return state
    for each in acting:
        if has_time(each.rate):
            raise _timed(each.label)
    network = replace(epidemic.chain.network, reactions=tuple(acting), triggers=(), indicators=())
    species = sorted(needed)
    unknowns, start = sympy.Matrix([counts[k] for k in species]), sympy.Matrix([state[k] for k in species])
    slopes = sympy.Matrix(network.changes[:, species].T.tolist()) * sympy.Matrix(flows)
    jacobian = slopes.jacobian(unknowns)
    is_smooth = not any(trees.has_jumps(each.rate) for each in acting)
    is_linear, is_symbolic = is_smooth and not jacobian.has(*counts), slopes.free_symbols - set(counts)
    found: list[Any] = []
    if is_linear or (is_symbolic and is_smooth):
        # Where births balance deaths, the equilibrium keeps the totals of the start.
        conserved = (
            jacobian if is_linear else sympy.Matrix(network.changes[:, species].T.tolist())
        ).T.nullspace()
        equations = [*slopes, *(weights.dot(unknowns - start) for weights in conserved)]
        plain = {each: sympy.Dummy() for each in unknowns}
        solutions = sympy.solve([each.xreplace(plain) for each in equations], list(plain.values()), dict=True)
        found = [[each.get(unknown, unknown) for unknown in plain.values()] for each in solutions]
        if not is_linear:
            found = [each for each in found if any(each) and not any(count.is_negative for count in each)]
            if len(found) != 1 or sympy.Matrix(found[0]).has(*plain.values()):
                raise checks.needs_numbers("The disease-free equilibrium of these equations")
        elif not is_symbolic:
            rates = np.linalg.eigvals(np.array(jacobian, float))
            found *= bool(rates.real.max() <= 1e-12 * np.abs(rates).max())
    elif is_symbolic:
        raise checks.needs_numbers("The disease-free equilibrium of these equations")
    else:
        with suppress(TooLarge):
            end = Orbit(Rates(network, {}), roles, tuple(map(float, state))).at(np.array([math.inf]))[
                species, 0
            ]
            found = [list(map(Fraction, end))] if np.isfinite(end).all() else []
    if not found:
        raise InvalidModel(
            "Without infection this population reaches no equilibrium, so there is no r0. Let deaths balance the "
            "births, or leave the births out for the r0 at the start."
        )
    for k, count in zip(species, found[0], strict=True):
        state[k] = count
    return state


def _free_of_infection(epidemic: Epidemic[ReactionChain]) -> list[Fraction]:
    """The disease-free state: the start, with the infected put back in the compartments they could have come from."""
    counts = list(map(Fraction, epidemic.chain.initial[: len(epidemic.roles.species)]))
    infecting = [move for move in epidemic.roles.moves if move[1] in epidemic.roles.infected]
    for compartment in epidemic.roles.infected:
        origins = [
            s for s in epidemic.roles.susceptible if compartment in downstream([s], infecting)
        ] or epidemic.roles.susceptible
        total = sum(epidemic.chain.initial[s] for s in origins)
        for s in origins:
            counts[s] += counts[compartment] * (
                Fraction(epidemic.chain.initial[s], total) if total else Fraction(1, len(origins))
            )
        counts[compartment] = Fraction(0)
    return counts
