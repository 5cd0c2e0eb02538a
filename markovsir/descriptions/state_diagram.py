"""The states that a small chain can reach, and the transitions between them."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.chain import Chain, TransitionsOf
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.states import State
from markovsir.descriptions import canvas
from markovsir.descriptions.canvas import Arrow, Label, Node, Rectangle
from markovsir.descriptions.layers import layered
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.numbers.arithmetic import FLOAT, Arithmetic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STATES, _MOST_TRANSITIONS = 70, 200
#: The outcomes of a step are not even listed if there may be more.
_MOST_OUTCOMES = 50_000


class StateNames(NamedTuple):
    of: Callable[[State], str]
    #: A sentence that says how to read one.
    meaning: str


class Reached(NamedTuple):
    """States in the order of a search, which begins with the starts. It has not left the last, from `explored` on."""

    states: list[State]
    starts: int
    explored: int
    #: The source, the target, and the rate or the probability.
    transitions: list[tuple[int, int, Any]]


def reached(
    epidemic: Epidemic[Chain], leaving: TransitionsOf, arithmetic: Arithmetic, depth: float
) -> Reached:
    chain = epidemic.chain
    if chain.is_timed:
        raise InvalidModel(
            "The transitions of this model change in time, so no one diagram shows them. Give the rates of one period "
            "as numbers, as in model.replace(beta=2), and leave out triggers on the time. Or use plot()."
        )
    first = (chain.begun if isinstance(chain, ReactionChain) else chain).start_states
    _check_size(first.shape[1], 0, 0)
    if chain.avoided.clauses:  # The condition may rule out some starts.
        moves = np.isin(np.arange(first.shape[1]), leaving(first, arithmetic).source)
        first = first[:, moves | (epidemic.over.holds(first) & ~chain.avoided.holds(first))]
    numbers = {tuple(state): k for k, state in enumerate(first.T.tolist())}
    transitions: list[tuple[int, int, Any]] = []
    explored, level = 0, 0
    while explored < len(numbers) and level < depth:
        for state in list(numbers)[explored:]:
            for target, weight in _out_of(chain, leaving, arithmetic, state, level):
                transitions.append((explored, numbers.setdefault(target, len(numbers)), weight))
            explored += 1
            _check_size(len(numbers), len(transitions), level)
        level += 1
    return Reached(list(numbers), first.shape[1], explored, transitions)


def plot(epidemic: Epidemic[Chain], names: StateNames, found: Reached, ax: "Axes | None") -> "Axes":
    from markovsir.descriptions.typesetting import Typesetter

    tex, states = Typesetter(is_for_plot=True), np.array(found.states)
    infected = epidemic.people_in(epidemic.roles.infected).of(states.T)
    arrows = [
        Arrow(
            a, b, Label(_shown(weight, tex), 9, canvas.INFECTION if infected[b] > infected[a] else canvas.INK)
        )
        for a, b, weight in found.transitions
    ]
    labels = [Label(names.of(state), 10) for state in found.states]
    size = np.array([max(0.4, *(label.size[0] + 0.2 for label in labels)), 0.36])
    widest = max((arrow.label.size[0] for arrow in arrows), default=0)
    crowding = max(1, len(arrows) / len(states) / 1.6) ** 0.7
    places = _places(states, [(a, b) for a, b, _ in found.transitions]) * crowding
    places *= [size[0] + max(widest, 0.25) + 0.5, 1.0]
    leaves = {source for source, *_ in found.transitions}
    nodes = [
        Node(
            Rectangle(place, size),
            label,
            ("white", canvas.GREY[1])
            if k >= found.explored
            else canvas.BLUE
            if k in leaves
            else ("#cfd8dc", canvas.INK),
            {"linewidth": 2.8} if k < found.starts else {"linestyle": "--"} if k >= found.explored else {},
        )
        for k, (place, label) in enumerate(zip(places, labels, strict=True))
    ]
    kind = "probability in one step" if isinstance(epidemic.chain, DiscreteChain) else "rate"
    key = [
        names.meaning,
        f"An arrow gives the {kind}.",
        "Bold: start.",
        *["Grey: absorbing."] * (len(leaves) < found.explored),
        *["Dashed: not followed further."] * (found.explored < len(states)),
        *["Red: more infected."] * any(arrow.label.colour == canvas.INFECTION for arrow in arrows),
    ]
    caption = canvas.wrapped(key, max(np.ptp(places[:, 0]) + 1, 4), between="  ")
    return canvas.drawn(nodes, arrows, caption, ax, is_dense=True)


def _out_of(
    chain: Chain, leaving: TransitionsOf, arithmetic: Arithmetic, state: State, level: int
) -> list[tuple[State, Any]]:
    """With the step that changes nothing, unless the state is absorbing."""
    column, targets = np.array([state]).T, list[State]()
    is_crowded = max(state) > _MOST_TRANSITIONS or math.prod(count + 1 for count in state) > _MOST_OUTCOMES
    if isinstance(chain, DiscreteChain) and is_crowded:
        _check_size(0, _MOST_OUTCOMES, 0)

    def weights() -> list[Any]:
        _, target, weight = leaving(column, arithmetic)
        _check_size(0, weight.size, level)
        targets[:] = map(tuple, target.T.tolist())
        if targets and isinstance(chain, DiscreteChain) and (stay := chain.stay(column, arithmetic)[0]) != 0:
            targets.append(state)
            return [*weight, stay]
        return list(weight)

    values = weights() if arithmetic == FLOAT else list(map(arithmetic.as_sympy, arithmetic.solve(weights)))
    return list(zip(targets, values, strict=True))


def _check_size(states: int, transitions: int, depth: int) -> None:
    if states > _MOST_STATES or transitions > _MOST_TRANSITIONS:
        nearest = f", or depth={depth} for the states nearest the start" * (depth > 0)
        raise InvalidModel(
            f"A diagram can show {_MOST_STATES} states and {_MOST_TRANSITIONS} transitions, and this chain has more. "
            f"Use a population such as 3 or 4{nearest}."
        )


def _places(states: Ints, edges: Sequence[tuple[int, int]]) -> Floats:
    """On a grid if one or two coordinates tell the state, and otherwise in layers."""
    moved, axes = states - states[0], list[int]()
    for k in range(states.shape[1]):
        if np.linalg.matrix_rank(moved[:, [*axes, k]]) > len(axes):
            axes.append(k)
    if len(axes) > 2:
        columns, rows = layered(len(states), [(a, b) for a, b in edges if a != b])
        return np.column_stack([columns, -0.85 * rows])
    places = np.zeros((len(states), 2))
    for j, k in enumerate(axes):
        places[:, j] = np.unique(states[:, k], return_inverse=True)[1]
    # The susceptible fall, so that an epidemic runs from left to right.
    return places * [-1 if axes and moved[:, axes[0]].sum() < 0 else 1, 1]


def _shown(weight: Any, tex: Any) -> str:
    """A simple fraction, three digits, or a formula."""
    if not isinstance(weight, float):
        return f"${tex(weight)}$"
    simple = Fraction(weight).limit_denominator(30)
    is_simple = abs(simple - weight) < 1e-13 * weight and 100 % simple.denominator != 0
    return str(simple) if is_simple else f"{weight:.3g}" if weight < 100 else f"{weight:.4g}"
