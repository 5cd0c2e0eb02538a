"""R₀ as the spectral radius of the next-generation matrix FV⁻¹ (van den Driessche and Watmough, 2002)."""

import math
from fractions import Fraction

import numpy as np

from markovsir.arrays import Number
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.structure import downstream
from markovsir.deterministic.continuity import check_continuous
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.expressions import trees


def basic_reproduction_number(epidemic: Epidemic[ReactionChain]) -> Number:
    """The spectral radius of FV⁻¹ at the disease-free state.

    F is the Jacobian of the flows into the infected compartments, and V that of the flows out of and among
    them.
    """
    import sympy

    counts = [sympy.Dummy(positive=True) for _ in epidemic.roles.species]
    free = dict(zip(counts, map(sympy.Rational, _free_of_infection(epidemic)), strict=True))
    row = {compartment: k for k, compartment in enumerate(epidemic.roles.infected)}
    new, onward = sympy.zeros(len(row)), sympy.zeros(len(row))
    for reaction in epidemic.chain.rates.reactions:
        (source,), (target,), rate, label, *_ = reaction
        if source not in row and target not in row:
            continue
        check_continuous(reaction, "r0")
        flow = trees.symbolic_value(rate, counts)
        slopes = sympy.Matrix([[flow.diff(counts[compartment]) for compartment in row]])
        # abs has no slope at 0, where SymPy would give it the slope 0.
        kinks = {each: sympy.Dummy() for each in slopes.atoms(sympy.sign) if each.xreplace(free) == 0}
        slopes = slopes.xreplace(kinks).subs(free)
        if slopes.has(*kinks.values()):
            raise InvalidModel(
                f"{label} takes abs of 0 when nobody is infected, so it has no slope, and no r0."
            )
        if slopes.has(sympy.nan, sympy.zoo, sympy.oo) or flow.subs(free) != 0:
            raise InvalidModel(
                f"{label} is not in proportion to the infected when they are few, so there is no r0."
            )
        if source not in row:
            new[row[target], :] += slopes
            continue
        onward[row[source], :] += slopes
        if target in row:
            onward[row[target], :] -= slopes
    if new.is_zero_matrix or onward.det() == 0:
        return 0.0 if new.is_zero_matrix else math.inf
    generations = new * onward.inv()
    if not epidemic.chain.rates.is_symbolic:
        return float(np.abs(np.linalg.eigvals(np.array(generations, float))).max())
    if generations.rank() == 1:
        return sympy.factor(generations.trace())
    return sympy.Max(*map(sympy.Abs, generations.eigenvals()), evaluate=False)


def _free_of_infection(epidemic: Epidemic[ReactionChain]) -> list[Fraction]:
    """The disease-free state: the start, with the infected put back in the compartments they could have come from."""
    counts = list(map(Fraction, epidemic.chain.initial))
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
