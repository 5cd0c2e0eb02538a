"""A model of the outbreaks that meet a condition when they are over."""

import copy
import dataclasses
import math
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Self, cast

from markovsir.arrays import Ints, Mask, Number
from markovsir.chains.chain import Chain, Hidden
from markovsir.chains.gating import switched_off
from markovsir.chains.quantities import NEVER, Comparison, Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import Trigger
from markovsir.chains.starts import zeros
from markovsir.chains.stepped_chain import SteppedChain, reactions_of
from markovsir.chains.structure import Move
from markovsir.epidemic import end_checks, words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME, has_time
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Expression, Operation
from markovsir.jobs.budget import Budget, in_total
from markovsir.models.base import L, Model
from markovsir.models.derived.base import DerivedModel
from markovsir.numbers.arithmetic import FLOAT
from markovsir.results.counts import CountLaw
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.problems import FirstPassage
from markovsir.solvers.select import solve

#: A condition that cannot happen is refused when the model is made, if so many seconds are enough to tell.
_SECONDS_TO_CHECK = 0.2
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
    def _epidemic(self) -> Epidemic[Chain]:
        return self._conditioned[0]

    def _with_epidemic(self, epidemic: Epidemic[Chain]) -> Self:
        changed = copy.copy(self)
        changed._set(_conditioned=(epidemic, self._conditioned[1]))
        return changed

    @cached_property
    def _conditioned(self) -> tuple[Epidemic[Chain], Condition]:
        """The conditioned epidemic, and the states in which an outbreak is first over and meets the condition."""
        epidemic = self.model._epidemic
        chain, outcome = words.condition(epidemic, self.condition)
        if (late := _moves_after_the_end(epidemic, chain, outcome)) is None:
            # A failure that nothing can undo is avoided as soon as it happens, which spares many states.
            failures = (~outcome).clauses
            lasting = tuple(clause for clause in failures if _lasts(chain, clause))
            failing = Condition(tuple(clause for clause in failures if clause not in lasting))
            avoided = (epidemic.over & failing) | Condition(lasting)
            return epidemic.on(chain.avoiding(avoided)), epidemic.over & outcome
        if isinstance(chain, SteppedChain):
            return _with_verdict(epidemic, chain, outcome)
        return _with_flag(epidemic, cast(ReactionChain, chain), outcome, late)

    @cached_property
    def _tree(self) -> Expression:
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
        # With births the final size counts without end, while the condition counts only as far as it compares.
        if self._on_cases and self.model._epidemic.chain.is_finite:
            found = self.model._final_size(None, budget)._chance_of(partial(_holds, self._on_cases))
        else:
            self.model._check_chain()
            epidemic, met = self._conditioned
            passage = solve(epidemic.chain.avoiding(NEVER), FirstPassage(met, is_certain=False), budget)
            chance = passage.probability().value
            try:
                found = budget.arithmetic.shown(chance), passage.log_probability() != -math.inf
            except TooLarge:
                if chance:
                    raise
                raise TooLarge(
                    f"No outbreak meets {self.condition!r} when it is over, or so few do that they cannot be told from "
                    "what the solve leaves out. Give a condition that is more likely."
                ) from None
        if found[1] and self._beyond_floats() is None and end_checks.may_never_end(self.model._epidemic):
            # A path that never ends is never judged, so it would pass for one that meets the condition.
            epidemic, floats = self._epidemic, dataclasses.replace(budget, arithmetic=FLOAT)
            solve(epidemic.chain, FirstPassage(epidemic.over, is_certain=True), floats).probability()
        if budget.arithmetic == FLOAT:
            self._set(_float_chance=found)
        return found

    def _check_possible(self, budget: Budget) -> None:
        if not self._chance(budget)[1]:
            raise self._impossible()

    def _check_question(self, budget: Budget) -> None:
        self.model._check_ends(budget, _END)
        if self._beyond_floats() is None:
            self._check_possible(dataclasses.replace(budget, arithmetic=FLOAT))

    def _check_final_size(self, budget: Budget) -> None:
        self.model._check_final_size(budget)

    def _final_size(self, of: str | None, budget: Budget) -> CountLaw:
        if of not in (None, words.CASES) or not self._on_cases or budget.method:
            return super()._final_size(of, budget)
        law = self.model._final_size(None, budget)._given(self, partial(_holds, self._on_cases))
        if law is None:
            raise self._impossible()
        return law

    def _impossible(self) -> InvalidModel:
        return InvalidModel(
            f"No outbreak meets {self.condition!r} when it is over. That has probability 0, so there is no model "
            "given it."
        )


def _holds(condition: Condition, counts: Ints) -> Mask:
    return condition.holds(counts[None])


def _with_verdict(
    epidemic: Epidemic[Chain], chain: SteppedChain, outcome: Condition
) -> tuple[Epidemic[Chain], Condition]:
    """A mark is 0 until the first step at which the outbreak is over. It is then 1 if that meets the outcome, or 2."""
    size, when = len(chain.initial), partial(Operation, "if")
    verdict = Quantity((0,) * size + (1,))
    judged = when((epidemic.over.tree, when((outcome.tree, Fraction(1), Fraction(2))), Fraction(0)))
    marked = chain.marked("verdict", when((verdict.at_least(1).tree, size, judged)), 2, verdict.at_least(1))
    return epidemic.on(marked.avoiding(verdict.at_least(2))), verdict.at_least(1) & verdict.at_most(1)


def _with_flag(
    epidemic: Epidemic[Chain], chain: ReactionChain, outcome: Condition, late: frozenset[Move]
) -> tuple[Epidemic[Chain], Condition]:
    """A flag marks the paths that have gone on from the end, and those that have failed there go no further."""
    start = chain.start_distribution.extended(zeros)
    flagged = chain.started_from(start, Hidden("after the end", late, 1), only_where=epidemic.over)
    flag = Quantity((0,) * (len(flagged.start) - 1) + (1,))
    ending, rates = epidemic.over & flag.at_most(0), flagged.rates
    if _can_trigger_change(epidemic, chain, outcome):
        # The time can fire a trigger without any reaction, so the flag is set first whenever that may happen.
        value = Operation("if", (epidemic.over.tree, Fraction(1), flag.tree))
        has_begun = Operation("<", (Fraction(0), TIME))
        setting = tuple(
            Trigger(Operation("and", (has_begun, turn)), ((len(flagged.start) - 1, value),), each.label)
            for each in rates.network.triggers
            for comparison in _comparisons_of_time(each.condition, each.label)
            for turn in (comparison, Operation("not", (comparison,)))
        )
        network = dataclasses.replace(rates.network, triggers=setting + rates.network.triggers)
        rates = Rates(network, rates.values)
    avoided = ending & ~outcome
    return epidemic.on(flagged.changed(rates=switched_off(rates, avoided), avoided=avoided)), ending & outcome


def _comparisons_of_time(part: Expression, label: str) -> list[Expression]:
    """The comparisons in a trigger's condition that read the time and no count."""
    if not has_time(part):
        return []
    if not isinstance(part, Operation):
        raise InvalidModel(
            f"{label} compares the time with a count, and can change the condition of given after the end. Use a "
            "condition on what no trigger sets, such as cases."
        )
    if part.name in trees.COMPARISONS and not trees.counts_in(part):
        return [part]
    return [each for operand in part.operands for each in _comparisons_of_time(operand, label)]


def _lasts(chain: Chain, clause: tuple[Comparison, ...]) -> bool:
    return not any((chain.can_fall if each.sign > 0 else chain.can_rise)(each.quantity) for each in clause)


def _moves_after_the_end(
    epidemic: Epidemic[Chain], chain: Chain, outcome: Condition
) -> frozenset[Move] | None:
    """The moves that can be made once the epidemic is over, or None if nothing can then change the outcome."""
    if (reacting := reactions_of(chain)) is None:
        return None
    network, unfinished = reacting.network, epidemic.roles.unfinished
    late = [
        k
        for k, (reaction, form) in enumerate(zip(network.reactions, reacting.rates.forms, strict=True))
        if reaction.source not in unfinished and sign_of(form, unfinished) != Sign.ZERO
    ]
    changes = network.changes[late].T
    can_react = any(
        (each.quantity.of(changes) != each.quantity.constant).any()
        if each.quantity.is_linear
        else changes[list(trees.counts_in(each.quantity.tree))].any()
        for each in outcome.comparisons
    )
    can_fire = bool(late) or any(has_time(each.condition) for each in network.triggers)
    if not (can_react or (can_fire and _can_trigger_change(epidemic, reacting, outcome))):
        return None
    return frozenset(move for k in late for move in network.reactions[k].moves)


def _can_trigger_change(epidemic: Epidemic[Chain], chain: ReactionChain, outcome: Condition) -> bool:
    """Whether the outcome reads a count that a trigger sets, other than those that stay 0 after the end."""
    assigned = {k for each in chain.network.triggers for k, _ in each.assignments} - {
        *epidemic.roles.unfinished
    }
    counters = enumerate(chain.hidden, len(chain.start) - len(chain.hidden))
    changed = assigned | {k for k, each in counters if assigned.intersection(each.entered)}
    return not changed.isdisjoint(trees.counts_in(outcome.tree))
