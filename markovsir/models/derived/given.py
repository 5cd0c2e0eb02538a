"""A model of the outbreaks that meet a condition when they are over."""

import dataclasses
import math
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Self, cast

import numpy as np

from markovsir.arrays import Ints, Mask, Number
from markovsir.chains.chain import Chain, Hidden
from markovsir.chains.gating import switched_off
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import zeros
from markovsir.chains.stepped_chain import SteppedChain, reactions_of
from markovsir.checks import Real
from markovsir.epidemic import words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions import trees
from markovsir.expressions.signs import Sign, sign_of
from markovsir.jobs.budget import Budget, in_total
from markovsir.models.base import L, Model
from markovsir.models.derived.base import DerivedModel
from markovsir.numbers.arithmetic import FLOAT
from markovsir.results.counts import CountLaw, Support
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.conditioning import conditioned
from markovsir.solvers.problems import FirstPassage
from markovsir.solvers.select import solve

#: A condition that cannot happen is refused when the model is made, if so many seconds are enough to tell.
_SECONDS_TO_CHECK = 0.2
#: A condition on a count with no largest value is tried on so many counts beyond its table.
_FAR_COUNTS = 10**6
_END = "end at which a condition could be judged"


@dataclass(frozen=True, repr=False)
class GivenModel(DerivedModel[L]):
    """What `Model.given` gives: a model of only the outbreaks that meet a condition when they are over."""

    condition: str

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._tree  # A condition that cannot be read is refused at once.
        if self._beyond_floats() is None:
            with suppress(TooLarge), in_total(_SECONDS_TO_CHECK, TooLarge):
                self._check_possible(Budget.by_default())

    @property
    def probability(self) -> Number:
        """The probability that an outbreak of the original model meets the condition."""
        return self._chance(self._budget({}))[0]

    def _made_from(self, model: Model[L]) -> Self:
        return type(self)(model, self.condition)

    @property
    def _call(self) -> str:
        return f"given({self.condition!r})"

    @property
    def _symbols(self) -> list[Real]:
        return self.model._symbols

    @property
    def _epidemic(self) -> Epidemic[Chain]:
        return self._conditioned[0]

    @cached_property
    def _conditioned(self) -> tuple[Epidemic[Chain], Condition]:
        """The conditioned epidemic, and the states in which an outbreak is first over and meets the condition."""
        epidemic = self.model._epidemic
        chain, outcome = words.condition(epidemic, self.condition)
        if not (late := _moves_after_the_end(epidemic, chain, outcome)):
            # A failure that nothing can undo is avoided as soon as it happens, which spares many states.
            is_lasting = [
                all(
                    not (chain.can_fall if each.sign > 0 else chain.can_rise)(each.quantity)
                    for each in clause
                )
                for clause in (~outcome).clauses
            ]
            lasting = tuple(
                clause for clause, lasts in zip((~outcome).clauses, is_lasting, strict=True) if lasts
            )
            failing = Condition(tuple(clause for clause in (~outcome).clauses if clause not in lasting))
            avoided = (epidemic.over & failing) | Condition(lasting)
            return epidemic.on(chain.avoiding(avoided)), epidemic.over & outcome
        if isinstance(chain, SteppedChain):
            return _with_verdict(epidemic, chain, outcome)
        # The condition may change after the end. A flag marks the paths that have gone on from there, and those that
        # have failed go no further.
        start = chain.start_distribution.extended(zeros)
        flagged = cast(ReactionChain, chain).started_from(
            start, Hidden("after the end", late, 1), only_where=epidemic.over
        )
        size = len(flagged.start)
        ending = epidemic.over & Condition.from_expression(
            trees.Operation("<=", (size - 1, Fraction(0))), "", size
        )
        avoided = ending & ~outcome
        flagged = flagged.changed(rates=switched_off(flagged.rates, avoided), avoided=avoided)
        return epidemic.on(flagged), ending & outcome

    @cached_property
    def _tree(self) -> trees.Expression:
        return words.parsed(self.model._epidemic, self.condition, is_condition=True)

    @cached_property
    def _on_cases(self) -> Condition | None:
        """The condition as one on the final size, if it is that. It then needs only the original model's final size."""
        tree = self._tree
        if (
            trees.names_in(tree) != [words.CASES]
            or words.CASES in self.model._epidemic.totals
            or trees.has_symbols(tree)
        ):
            return None
        try:
            self.model._check_final_size(Budget.by_default())
        except InvalidModel:
            return None
        return Condition.from_expression(trees.bound(tree, {words.CASES: 0}), self.condition, 1)

    def _chance(self, budget: Budget) -> tuple[Number, bool]:
        """The probability of the condition, and whether it is above 0."""
        if budget.arithmetic == FLOAT and (kept := vars(self).get("_float_chance")):
            return cast(tuple[Number, bool], kept)
        budget = dataclasses.replace(budget, method=None, tol=None)
        self.model._check_ends(budget, _END)
        if self._on_cases:
            found = self.model._final_size(None, budget)._chance_of(partial(_holds, self._on_cases))
        else:
            self.model._check_chain()
            epidemic, met = self._conditioned
            passage = solve(epidemic.chain.avoiding(NEVER), FirstPassage(met, is_certain=False), budget)
            found = (
                budget.arithmetic.shown(passage.probability().value),
                passage.log_probability() != -math.inf,
            )
        if budget.arithmetic == FLOAT:
            self._set(_float_chance=found)
        return found

    def _check_possible(self, budget: Budget) -> None:
        if not self._chance(budget)[1]:
            raise InvalidModel(
                f"No outbreak meets {self.condition!r} when it is over. That has probability 0, so there is no model "
                "given it."
            )

    def _check_question(self, budget: Budget) -> None:
        self.model._check_ends(budget, _END)
        if self._beyond_floats() is None:
            self._check_possible(dataclasses.replace(budget, arithmetic=FLOAT))

    def _check_final_size(self, budget: Budget) -> None:
        self.model._check_final_size(budget)

    def _final_size(self, of: str | None, budget: Budget) -> CountLaw:
        if of not in (None, words.CASES) or not self._on_cases or budget.method:
            return super()._final_size(of, budget)
        whole, holds = self.model._final_size(None, budget), partial(_holds, self._on_cases)
        if (masses := conditioned(whole._masses, holds)) is None:
            self._check_possible(budget)
        assert masses is not None
        return CountLaw(self, "final size", budget.arithmetic, masses, partial(_support_within, whole, holds))


def _holds(condition: Condition, counts: Ints) -> Mask:
    return condition.holds(counts[None])


def _support_within(whole: CountLaw, holds: partial[Mask]) -> Support:
    least, most = whole.support()
    counts = np.arange(least, int(most) + 1 if most < math.inf else whole.values.size + _FAR_COUNTS)
    met = counts[holds(counts)]
    is_endless = most == math.inf and met[-1] >= counts[-_FAR_COUNTS // 2]
    return int(met[0]), math.inf if is_endless else int(met[-1])


def _with_verdict(
    epidemic: Epidemic[Chain], chain: SteppedChain, outcome: Condition
) -> tuple[Epidemic[Chain], Condition]:
    """A mark is 0 until the first step at which the outbreak is over. It is then 1 if that meets the outcome, or 2."""
    size, when = len(chain.initial), partial(trees.Operation, "if")
    verdict = Quantity((0,) * size + (1,))
    judged = when((epidemic.over.tree, when((outcome.tree, Fraction(1), Fraction(2))), Fraction(0)))
    marked = chain.marked("verdict", when((verdict.at_least(1).tree, size, judged)), 2, verdict.at_least(1))
    return epidemic.on(marked.avoiding(verdict.at_least(2))), verdict.at_least(1) & verdict.at_most(1)


def _moves_after_the_end(
    epidemic: Epidemic[Chain], chain: Chain, outcome: Condition
) -> frozenset[tuple[int, int]]:
    """The moves that can be made once the epidemic is over, if one of them can change the outcome. Otherwise none."""
    if (reacting := reactions_of(chain)) is None:
        return frozenset()
    chain = reacting
    unfinished = epidemic.roles.unfinished
    late = [
        k
        for k, (reaction, form) in enumerate(zip(chain.network.reactions, chain.rates.forms, strict=True))
        if reaction.source not in unfinished and sign_of(form, unfinished) != Sign.ZERO
    ]
    changes = chain.network.changes[late].T
    matters = any(
        (each.quantity.of(changes) != each.quantity.constant).any()
        if each.quantity.is_linear
        else changes[list(trees.counts_in(each.quantity.tree))].any()
        for each in outcome.comparisons
    )
    return frozenset(move for k in late if matters for move in chain.network.reactions[k].moves)
