"""The flows between two events. An event is a breakpoint in time, or the state's arrival on a surface.

A state is the count of each species, and then the new cases so far. Where the flows on both sides of a surface point
towards it, the state slides along it with the mixture of the two flows that keeps it there (Filippov, 1988). The chain
does the same, by crossing back and forth.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.reactions import ReactionNetwork, Trigger
from markovsir.deterministic.surfaces import SwitchingSurface, frozen
from markovsir.epidemic.roles import Roles
from markovsir.errors import InvalidModel
from markovsir.expressions import programs, trees
from markovsir.expressions.pieces import TIME
from markovsir.expressions.programs import Program
from markovsir.expressions.trees import Expression
from markovsir.runtime.kernels import kernel

#: A surface is crossed once it is passed by this fraction of its size, and by so many people. Less may be noise.
_MARGIN, _FEW = 1e-11, 1e-30
#: A speed across a surface is 0 if it is below this fraction of the flows that cancel in it.
_CANCELLED = 1e-12
_MOST_ROUNDS = 100


class OdeSystem:
    """What all vector fields of a network share."""

    def __init__(self, network: ReactionNetwork, roles: Roles) -> None:
        self.network, self.roles, self.size = network, roles, len(roles.species)
        cases = [sum(map(roles.is_case, each.moves)) for each in network.reactions]
        self.changes = np.column_stack([network.changes[:, : self.size], cases]).astype(float)
        #: A population that can change can die out. A rate that is then undefined is 0 if this species is empty.
        self.sources = np.array([-1 if network.is_conservative else k.source for k in network.reactions])

    def timed(self, expression: Expression) -> Expression:
        """No rate reads the last entry of a state, so the time is put there."""
        return trees.bound(expression, {TIME: self.size})

    def shown(self, state: Floats) -> str:
        return self.network.shown(state[: self.size].round(6))


class Slide(NamedTuple):
    surface: SwitchingSurface
    #: The flow on the surface points to this side, and the flow on this side points back.
    side: int


@dataclass
class Position:
    """A state, with what must be remembered to go on from it."""

    system: OdeSystem
    state: Floats
    #: Whether the condition of each trigger holds.
    held: list[bool]
    #: The side of each surface that is watched. Near a surface, rounding errors would hide it.
    sides: dict[str, tuple[SwitchingSurface, int]] = field(default_factory=dict)
    #: The species that were set otherwise than by the flows.
    assigned: set[int] = field(default_factory=set)

    def side_of(self, surface: SwitchingSurface) -> int:
        return self.sides.setdefault(surface.key, (surface, surface.side(self.state)))[1]

    def value(self, expression: Expression) -> float:
        return float(trees.float_values(frozen(expression, self.state, self.side_of), self.state))

    def fire(self, triggers: Sequence[Trigger]) -> bool:
        """Fire the triggers that have turned true, as the chain does. Returns whether any had."""
        for rounds in range(_MOST_ROUNDS):
            has_fired = False
            for k, trigger in enumerate(triggers):
                was_held, self.held[k] = self.held[k], bool(self.value(trigger.condition))
                if self.held[k] and not was_held:
                    self._assign(trigger)
                    # A condition that has turned false fires again even if the very next trigger makes it true.
                    self.held = [
                        holds and bool(self.value(each.condition))
                        for holds, each in zip(self.held, triggers, strict=True)
                    ]
                    has_fired = True
            if not has_fired:
                return rounds > 0
        raise self._endless()

    def vector_field(
        self, rates: Sequence[Expression], triggers: Sequence[Trigger], time: float
    ) -> "VectorField":
        """Fire the triggers, and find to which side the state leaves each surface that it is on."""
        slide = None
        for _ in range(_MOST_ROUNDS):
            slide = None if self.fire(triggers) else slide
            build = partial(VectorField, self, rates, triggers)
            flow = build(slide)
            ways = ((each, flow.direction(each, time, self.state)) for each in flow.resting_on)
            if (leaving := next((Slide(*way) for way in ways if way[1]), None)) is None:
                return flow
            surface, side = leaving
            self.sides[surface.key] = leaving
            if build(slide).direction(surface, time, self.state) != -side:
                slide = None
                continue
            self.sides[surface.key] = surface, 0
            if slide:
                raise self._sliding("two thresholds at once")
            beyond, on, across = (flow.on_side(surface, each) for each in (side, 0, -side))
            if on[: len(rates)] != across[: len(rates)]:
                raise self._sliding("a threshold on which the rates differ from those on both sides")
            if on[len(rates) :] != beyond[len(rates) :]:
                raise self._sliding("a trigger's threshold, where the trigger would fire without end")
            slide = leaving
        raise self._endless()

    def _assign(self, trigger: Trigger) -> None:
        after, system = self.state.copy(), self.system
        for species, expression in trigger.assignments:
            value = self.value(expression)
            if not -_MARGIN * self.state.sum() <= value < math.inf:
                raise InvalidModel(
                    f"{trigger.label} sets {system.network.species[species]} to {value:g} where the ODE has "
                    f"{system.shown(self.state)}. A count is a number from 0 up, so use max(…, 0)."
                )
            after[species] = max(value, 0)
            self.assigned.add(species)
        after[-1] += max((after - self.state)[list(system.roles.infected)].sum(), 0)
        # A count that is set to its threshold is on it, whichever side it came from.
        changed = {species for species, _ in trigger.assignments}
        self.sides = {
            key: each
            for key, each in self.sides.items()
            if not changed & trees.counts_in(trees.total(*each[0]))
        }
        self.state = after

    def _endless(self) -> InvalidModel:
        return InvalidModel(
            f"The triggers go on firing for ever where the ODE has {self.system.shown(self.state)}. Let each take the "
            "counts away from its threshold, or ask the stochastic model for transient(times)."
        )

    def _sliding(self, where: str) -> InvalidModel:
        return InvalidModel(
            f"Where the ODE has {self.system.shown(self.state)}, the rates jump so as to hold it on {where}. Such a "
            "sliding mode has no unique solution. Make a rate continuous, with min, max or exp, or ask the stochastic "
            "model: transient(times).mean(...) gives its mean counts."
        )


class VectorField:
    """Smooth rates, and the guards that say how long they hold."""

    def __init__(
        self,
        position: Position,
        rates: Sequence[Expression],
        triggers: Sequence[Trigger],
        slide: Slide | None,
    ) -> None:
        self.system, self._position, self._slide = position.system, position, slide
        self._expressions = [*rates, *(each.condition for each in triggers)]
        self._watched: dict[str, tuple[SwitchingSurface, int]] = {}
        forms = self._frozen(None)[: len(rates)]
        if slide:
            forms += self._frozen(slide)[: len(rates)]
        self.program = Program.of(list(map(self.system.timed, forms)))
        self._stack, self._sources = self.program.new_stack(), np.tile(self.system.sources, 1 + bool(slide))
        state, changes = position.state, self.system.changes
        #: The surfaces that the state is on, and could leave.
        self.resting_on = [
            surface
            for surface, side in self._watched.values()
            if not side
            and not (slide and slide.surface.key == surface.key)
            and (trees.counts_in(trees.total(*surface)) & set(np.flatnonzero(changes.any(axis=0)).tolist()))
        ]
        #: Each other surface, the side of the state, and how far rounding errors have left it on the wrong side.
        self._apart = [
            (surface, side, max(-side * surface.gap(state)[0], 0))
            for surface, side in self._watched.values()
            if side and not (slide and slide.surface.key == surface.key)
        ]

    def on_side(self, surface: SwitchingSurface, side: int) -> list[str]:
        """The form of each rate and condition on one side of a surface."""
        return list(map(repr, self._frozen(Slide(surface, side))))

    def rates(self, time: float, state: Floats) -> Floats:
        rates = self.raw_rates(time, state)
        if not math.isfinite(rates.sum()):
            label = self.system.network.reactions[
                np.argmin(np.isfinite(rates)) % len(self.system.changes)
            ].label
            raise InvalidModel(
                f"{label} is not a finite number where the ODE has {self.system.shown(state)}."
            )
        if not self._slide:
            return rates
        on, beyond = both = rates.reshape(2, -1)
        out, back = both @ self._slide.surface.slopes(state, self.system.changes)
        return np.asarray(on + (beyond - on) * (out / (out - back) if out != back else 0))

    def raw_rates(self, time: float, state: Floats) -> Floats:
        """Without checks. In a slide, those on the surface are followed by those beyond it."""
        counts, rates = np.maximum(state, 0), np.empty(self._sources.size)
        counts[-1] = time
        fill_rates(self.program, self._sources, counts, self._stack, rates)
        return rates

    def slopes(self, time: float, state: Floats) -> Floats:
        slopes: Floats = self.rates(time, state) @ self.system.changes
        if self._slide and (level := self._slide.surface.level):
            slopes[level[0]] = 0  # It would be a rounding error.
        return slopes

    def direction(self, surface: SwitchingSurface, time: float, state: Floats) -> int:
        """The side of a surface to which the flow points, or 0."""
        speed, size = self._speed(surface, self.rates(time, state), state)
        return 0 if abs(speed) <= _CANCELLED * size else 1 if speed > 0 else -1

    def guards(self, time: float, state: Floats) -> Floats:
        """The vector field holds while none of these is negative."""
        guards = []
        for surface, side, behind in self._apart:
            gap, size = surface.gap(state)
            guards.append(side * gap + behind + _MARGIN * size)
        for surface in self.resting_on:
            speed, size = self._speed(surface, self.rates(time, state), state)
            guards.append(_MARGIN * size - abs(speed))
        if self._slide:
            surface, side = self._slide
            for sign, rates in zip((side, -side), self.raw_rates(time, state).reshape(2, -1), strict=True):
                speed, size = self._speed(surface, rates, state)
                guards.append(sign * speed + _MARGIN * size)
        return np.array([each + _FEW for each in guards])

    def left_at(self, time: float, state: Floats) -> Position:
        """The position at the vector field's end. It is on each surface that it has just passed."""
        position = Position(self.system, state.copy(), self._position.held.copy(), self._watched.copy())
        if self._slide:
            position.sides[self._slide.surface.key] = self._slide.surface, 0
        for (surface, *_), guard in zip(self._apart, self.guards(time, state), strict=False):
            if guard < 0:
                position.sides[surface.key] = surface, 0
                if level := surface.level:
                    position.state[level[0]] = level[1]
                    position.assigned.add(level[0])
        return position

    def _speed(self, surface: SwitchingSurface, rates: Floats, state: Floats) -> tuple[float, float]:
        flows = rates * surface.slopes(state, self.system.changes)
        return float(flows.sum()), float(np.abs(flows).sum())

    def _frozen(self, moved: Slide | None) -> list[Expression]:
        def side_of(surface: SwitchingSurface) -> int:
            if moved and surface.key == moved.surface.key:
                return moved.side
            return self._watched.setdefault(surface.key, (surface, self._position.side_of(surface)))[1]

        return [frozen(each, self._position.state, side_of) for each in self._expressions]


@kernel
def fill_rates(program: Program, sources: Ints, state: Floats, stack: Floats, rates: Floats) -> None:
    for kind in range(rates.size):
        rate = programs.run(program, kind, state, stack)[0]
        is_empty = sources[kind] >= 0 and state[sources[kind]] == 0
        rates[kind] = 0.0 if is_empty and not math.isfinite(rate) else rate
