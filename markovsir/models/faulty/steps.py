"""Any model with reactions, run in steps as a simulator's loop may run it."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any, cast

from markovsir.chains.reactions import Reaction
from markovsir.chains.stepping import LINEAR, Exit, Stepping
from markovsir.chains.structure import BIRTH, Move
from markovsir.checks import Real
from markovsir.epidemic.epidemic import Epidemic
from markovsir.epidemic.roles import Roles
from markovsir.expressions.trees import Expression, Operation, product, total
from markovsir.models.base import Model
from markovsir.models.continuous import ContinuousModel
from markovsir.models.derived.in_steps import SteppedModel
from markovsir.models.faulty.layers import Reacting, WithOtherReactions, continuous_of, with_reactions
from markovsir.models.interface import substituted
from markovsir.models.si import SI
from markovsir.models.sir import SIR
from markovsir.models.stepped import SteppedSIR
from markovsir.numbers.arithmetic import as_typed

_ZERO, _ONE = Fraction(0), Fraction(1)

#: A reaction, with one person's probability of taking it in a step. For a birth that is the mean number.
_Way = tuple[Reaction, Expression]


def in_steps(model: Model[Any], dt: Real, rule: str, passed: Collection[str] = ()) -> Model[Any]:
    """The model in steps of `dt`. It must have reactions.

    A probability above 1 counts as 1, as in the test `random() < rate*dt`. Somebody who arrives in one of the
    compartments `passed` takes part in the draws that come later in the same step.
    """
    own: Any = continuous_of(model)
    stepped: Model[Any]
    if not (passed or isinstance(model._root, SteppedModel)) and _is_plain_sir(own):
        given = {name: getattr(own, name) for name in ("beta", "infected", "scaling")}
        stepped = _CappedSteps(own.population, gamma=getattr(own, "gamma", 0), dt=dt, rule=rule, **given)
    elif not passed and rule != LINEAR:
        stepped = own.stepped(dt, rule)
    else:
        stepped = WithOtherReactions(own, partial(_by_chances, as_typed(dt), rule, passed)).stepped(
            dt, LINEAR
        )
    return substituted(model, model._root, stepped)


def passable(model: Model[Any]) -> list[str]:
    """The compartments that one reaction leads into, and a later one out of."""
    epidemic = cast(ContinuousModel, continuous_of(model))._epidemic
    reactions = [epidemic.chain.network.reactions[k] for k in epidemic.chain.rates.possible]
    species = {
        each.source
        for k, each in enumerate(reactions)
        if any(one.products == (each.source,) for one in reactions[:k])
    }
    return [name for name, members in epidemic.roles.compartments.items() if species.intersection(members)]


def _is_plain_sir(model: Any) -> bool:
    """`SteppedSIR` gives the same steps, and its solver is the fastest."""
    return (
        type(model) in (SIR, SI)
        and len(model._epidemic.roles.infected) == 1
        and not (
            model._epidemic.definitions or vars(model).get("recovered") or vars(model).get("infectivity")
        )
    )


class _CappedSteps(SteppedSIR):
    def _check_probability(self, what: str, name: str, rate: Fraction) -> None:
        pass


@dataclass(frozen=True, eq=False)
class _PassingRoles(Roles):
    """Somebody who is infected and recovers within one step is a case too."""

    passing: frozenset[Move]

    def is_case(self, move: Move) -> bool:
        return move in self.passing or super().is_case(move)


def _by_chances(dt: Fraction, rule: str, passed: Collection[str], epidemic: Reacting) -> Reacting:
    """The reactions whose steps by the linear rule are those of `in_steps`. Each goes from start to end of a step."""
    chain, roles = epidemic.chain, epidemic.roles
    exits = Stepping(chain.rates, len(chain.initial) - len(chain.hidden), dt, rule, frozenset()).exits
    ways = [way for exit in exits for way in zip(exit.reactions, _chances(exit, rule), strict=True)]
    members = {k for name in passed for k in roles.compartments[name]}
    ways.sort(key=lambda way: chain.network.reactions.index(way[0]))
    merged: defaultdict[Reaction, list[Expression]] = defaultdict(list)
    passing: set[Move] = set()
    for k, (reaction, chance) in enumerate(ways):
        for products, share in _ends(reaction.products, ways[k + 1 :], members):
            if products != reaction.reactants:
                whole = Reaction(
                    reaction.reactants, products, _ZERO, "The probability of a transition in one step"
                )
                merged[whole].append(product(chance, *share))
                passing.update(whole.moves * any(map(roles.is_case, reaction.moves)))
    reactions = [
        each._replace(rate=product(*each.reactants, 1 / dt, total(*terms))) for each, terms in merged.items()
    ]
    changed = with_reactions(epidemic, reactions).chain
    parts = roles.species, changed.network.moves, roles.compartments, roles.susceptible, roles.infected
    cast_anew = Epidemic(
        epidemic.plain,
        _PassingRoles(*parts, frozenset(passing)),
        epidemic.parameters,
        definitions=epidemic.definitions,
    )
    cast_anew.is_shut = epidemic.is_shut
    return cast_anew.on(changed)


def _chances(exit: Exit, rule: str) -> list[Expression]:
    hazards, whole = list(exit.hazards), total(*exit.hazards)
    if exit.source == BIRTH:
        return hazards
    leaving = Operation("min", (whole, _ONE))
    if rule != LINEAR:
        leaving = Operation("-", (_ONE, Operation("exp", (product(-_ONE, whole),))))
    if len(hazards) == 1:
        return [leaving]
    is_left = Operation("<", (_ZERO, whole))
    return [
        Operation("if", (is_left, Operation("/", (product(leaving, each), whole)), _ZERO)) for each in hazards
    ]


def _ends(
    products: tuple[int, ...], later: list[_Way], passed: Collection[int]
) -> Iterator[tuple[tuple[int, ...], list[Expression]]]:
    """Where somebody who has just arrived is at the end of the step, with the factors of that probability."""
    is_drawn = len(products) == 1 and products[0] in passed
    onward = [(k, *way) for k, way in enumerate(later) if is_drawn and way[0].reactants == products]
    yield products, [Operation("-", (_ONE, total(*(chance for *_, chance in onward))))] if onward else []
    for k, reaction, chance in onward:
        for end, share in _ends(reaction.products, later[k + 1 :], passed):
            yield end, [chance, *share]
