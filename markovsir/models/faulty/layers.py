"""A fault is put into one layer of a model. The graph, the steps, the start and the condition around it stay."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import Reaction
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.models.base import Model
from markovsir.models.continuous import ContinuousModel
from markovsir.models.derived.base import DerivedModel
from markovsir.models.derived.in_steps import SteppedModel
from markovsir.models.interface import arguments_of, substituted
from markovsir.models.sir import SIR
from markovsir.models.stepped import SteppedSIR
from markovsir.results.times import TimeLaw
from markovsir.runtime.thread_safety import cached_property

Reacting = Epidemic[ReactionChain]


def steps_of(model: Model[Any]) -> SteppedModel | None:
    """The model without its start and condition, if that is a model in continuous time that is run in steps."""
    root = model._root
    if isinstance(root, SteppedSIR):
        rates = {name: value for name, value in arguments_of(root).items() if name not in ("dt", "rule")}
        return SIR(**rates).stepped(root.dt, root.rule)
    return root if isinstance(root, SteppedModel) else None


def continuous_of(model: Model[Any]) -> ContinuousModel | None:
    """The model without its steps, its start and its condition, if it has reactions and no fixed period."""
    root = stepped.model if (stepped := steps_of(model)) else model._root
    return root if isinstance(root, ContinuousModel) and not root._epidemic.chain.network.delay else None


def with_changed_reactions(model: Model[Any], change: Callable[[Reacting], Reacting]) -> Model[Any]:
    """The model with a change to its reactions, of which it must have some."""
    changed: Model[Any] = WithOtherReactions(cast(ContinuousModel, continuous_of(model)), change)
    if stepped := steps_of(model):
        changed = stepped._made_from(changed)
    return substituted(model, model._root, changed)


def with_reactions(epidemic: Reacting, reactions: list[Reaction]) -> Reacting:
    chain = epidemic.chain
    network = replace(chain.network, reactions=tuple(reactions))
    return epidemic.on(chain.changed(rates=Rates(network, chain.rates.values)))


@dataclass(frozen=True, repr=False, eq=False)
class WithOtherReactions(DerivedModel[TimeLaw], ContinuousModel):
    """A model in continuous time whose reactions are changed. It makes the same change for other parameters."""

    model: ContinuousModel
    change: Callable[[Reacting], Reacting]

    def _made_from(self, model: Model[TimeLaw]) -> Self:
        return type(self)(cast(ContinuousModel, model), self.change)

    @property
    def _call(self) -> str:
        return "with_a_fault()"

    @property
    def _root(self) -> Self:
        return self

    @cached_property
    def _epidemic(self) -> Reacting:
        if self.model._epidemic.chain.network.delay:
            raise InvalidModel("A fixed period is no reaction.")
        return self.change(self.model._epidemic)

    _simulator = ContinuousModel._simulator
