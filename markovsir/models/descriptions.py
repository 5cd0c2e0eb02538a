"""Each kind of model in symbols, for its equations and its diagram. This imports SymPy."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, singledispatch
from typing import Any

import sympy

from markovsir import checks
from markovsir.chains.reactions import ReactionNetwork, as_declared
from markovsir.chains.states import State
from markovsir.descriptions.description import (
    DescribedTrigger,
    Description,
    Flow,
    Formula,
    as_number,
    formula_of,
)
from markovsir.descriptions.state_diagram import StateNames
from markovsir.descriptions.typesetting import Typesetter
from markovsir.epidemic.roles import Roles
from markovsir.errors import InvalidModel
from markovsir.expressions import parsing
from markovsir.expressions.trees import names_in
from markovsir.models import reaction_text
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.continuous import ContinuousModel
from markovsir.models.derived.given import GivenModel
from markovsir.models.derived.in_steps import SteppedModel
from markovsir.models.derived.on_graph import GraphModel, graph_model_of
from markovsir.models.derived.started import StartedModel
from markovsir.models.frozen import Frozen
from markovsir.models.graphs.network import shape_on
from markovsir.models.interface import innermost
from markovsir.models.reed_frost import Greenwood, ReedFrost
from markovsir.models.stepped import SteppedSIR
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.numbers.arithmetic import as_typed


@singledispatch
def described(model: Model[Any]) -> Description:
    raise InvalidModel(
        f"{model!r} is not given by compartments and rates alone, so it has no such equations or diagram. Ask for "
        "plot_states(), or for its matrices."
    )


def coordinates(model: Model[Any]) -> list[str]:
    """The names of the counts in a state. Where the chain has them in lower case, they are as in the equations."""
    epidemic = model._epidemic
    own = epidemic.roles.species[: len(epidemic.chain.start) - len(epidemic.chain.hidden)]
    model = innermost(model)
    if not isinstance(model, Compartmental):
        own = tuple(map(_capital, own))
    if isinstance(model, ReedFrost | Greenwood):
        own = "S", "I"
    return [*own, *(each.name for each in epidemic.chain.hidden)]


def state_names(model: Model[Any]) -> StateNames:
    epidemic, names = model._epidemic, coordinates(model)
    if graph := graph_model_of(model):
        letters = list(map(_capital, graph.model._shape[0].species))
        shown = ", ".join(map(str, graph.nodes)).replace("$", "")
        alike = ", in any order among alike nodes" * (len(graph._classes.sizes) < len(graph.nodes))
        hidden = "".join(f", then {each.name}" for each in epidemic.chain.hidden)
        meaning = f"A state is the compartment of the nodes {shown}{alike}{hidden}."
        return StateNames(partial(_by_node, letters, graph._classes.of_node.tolist()), meaning)
    if len(names) == 1 and len(epidemic.roles.species) == 2 and epidemic.roles.infected == (1,):
        return StateNames(
            lambda state: f"{state[0]}, {model.population - state[0]}", f"A state is ${names[0]}$, $I$."
        )
    shown = ", ".join(f"${Typesetter().name(name)}$" if name.isidentifier() else name for name in names)
    return StateNames(lambda state: ", ".join(map(str, state)), f"A state is {shown}.")


def _by_node(letters: Sequence[str], classes: Sequence[int], state: State) -> str:
    """A state counts each compartment in each class of nodes."""
    size = len(letters)
    people = [
        Counter(dict(zip(letters, state[k * size : (k + 1) * size], strict=True))).elements()
        for k in range(max(classes) + 1)
    ]
    return " ".join([*(next(people[k]) for k in classes), *map(str, state[len(people) * size :])])


class _Names:
    """The formula for each name that a rate may use, and the values of those that it does use."""

    def __init__(self, model: Model[Any], totals: Mapping[str, Formula], population: Formula) -> None:
        self._given, self._totals, self._population = model._parameters, totals, population
        self.time = sympy.Symbol("time" if "t" in {*self._given, *totals} else "t")
        self._values: dict[Formula, Formula] = {}
        self._found = dict(totals)

    @property
    def values(self) -> dict[Formula, Formula]:
        """In the order of the model's arguments, and then the others."""
        places = {name: k for k, name in enumerate(self._given)}
        return dict(sorted(self._values.items(), key=lambda pair: places.get(pair[0].name, len(places))))

    def parsed(self, text: str, *, is_condition: bool = False) -> Formula:
        known = [*self._totals, *self._given, "N", "t"]
        tree = (parsing.parse_condition if is_condition else parsing.parse)(text, known)
        return formula_of(tree, {name: self[name] for name in names_in(tree)})

    def __getitem__(self, name: str) -> Formula:
        if name not in self._found:
            if name in self._given:
                self._found[name] = self._parameter(name, self._given[name])
            else:
                self._found[name] = self.time if name == "t" else self.named(name, self._population)
        return self._found[name]

    def named(self, name: str, value: Any) -> Formula:
        """The user's own symbol needs no other name."""
        if checks.is_symbolic(value) and value.free_symbols and value is not self._population:
            return value
        self._values[sympy.Symbol(name)] = _number(value)
        return sympy.Symbol(name)

    def _parameter(self, name: str, value: Any) -> Formula:
        if isinstance(value, Frozen):
            ends = [sympy.Lt(self.time, _number(time)) for time in list(value)[1:]]
            rows = zip(map(_number, value.values()), [*ends, True], strict=True)
            formula = sympy.Piecewise(*rows, evaluate=False) if ends else _number(*value.values())
        elif isinstance(value, str):
            formula = as_number(self.parsed(value))
        else:
            return self.named(name, value)
        varying = {self.time, *(each for total in self._totals.values() for each in total.free_symbols)}
        varying |= {sympy.Symbol("N")} if self._population.free_symbols else set()
        places = {name: k for k, name in enumerate(self._totals)}
        arguments = sorted(
            formula.free_symbols & varying, key=lambda x: (places.get(x.name, len(places)), x.name)
        )
        symbol = sympy.Function(name)(*arguments) if arguments else sympy.Symbol(name)
        self._values[symbol] = formula
        return symbol


@described.register
def _declared(model: Compartmental) -> Description:
    compartments, roles = tuple(model.initial), model._epidemic.roles
    counts = {name: sympy.Symbol(name) for name in compartments}
    is_open = not model._epidemic.chain.network.is_conservative
    names = _Names(model, counts, sympy.Add(*counts.values()) if is_open else sympy.Integer(model.population))
    flows = []
    for key, rate in model.transitions.items():
        taken, given = reaction_text.sides_of(key, {name: k for k, name in enumerate(compartments)})
        sides = (Counter({compartments[k]: n for k, n in side.items()}) for side in (taken, given))
        # A rate that is only the name of a formula, as in SBML, is written out.
        text = formula if isinstance(formula := model._parameters.get(rate), str) else rate
        flows.append(Flow(next(sides), next(sides), as_number(names.parsed(text))))
    triggers = tuple(
        DescribedTrigger(
            names.parsed(condition, is_condition=True),
            {name: as_number(names.parsed(str(value))) for name, value in assigned.items()},
        )
        for condition, assigned in (model.triggers or {}).items()
    )
    is_total = is_open and "N" not in {*compartments, *model._parameters}
    susceptible, infected = (
        frozenset(compartments[k] for k in each) for each in (roles.susceptible, roles.infected)
    )
    total = sympy.Symbol("N") if is_total else None
    return Description(
        compartments, susceptible, infected, tuple(flows), names.time, names.values, total, triggers
    )


@described.register
def _named(model: ContinuousModel) -> Description:
    return _of_network(model, *model._shape)


@described.register
def _on_graph(model: GraphModel) -> Description:
    description = _of_network(model.model, *shape_on(model._classes, *model.model._shape))
    return replace(description, no_ode="A node's few neighbours never average out. Ask for forward.")


def _of_network(model: ContinuousModel, network: ReactionNetwork, roles: Roles) -> Description:
    compartments = tuple(map(_capital, network.species))
    counts = list(map(sympy.Symbol, compartments))
    totals = {name: sympy.Add(*(counts[k] for k in members)) for name, members in roles.totals.items()}
    names = _Names(model, totals, sympy.Integer(model.population))
    rates = [each.rate for each in network.reactions] + ([network.delay.rate] if network.delay else [])
    used = [name for rate in rates for name in names_in(rate)]
    meanings = {
        name: names.named(f"f{int(stage[1]) + 1}", model._numbers[name])
        if (stage := re.fullmatch(r"infectivity\[(\d+)\]", name))
        else names[name]
        for name in used
        if name != "N"
    }
    flows = _flows(network, compartments, meanings | {"N": _divisor(model, names)})
    susceptible, infected = (
        frozenset(compartments[k] for k in each) for each in (roles.susceptible, roles.infected)
    )
    description = Description(compartments, susceptible, infected, flows, names.time, names.values)
    if not network.delay:
        return description
    reason = (
        "The infectious period is fixed, so there is no finite chain, and the ODE becomes a delay equation."
    )
    refusal = f"{reason} Take many stages, such as stages=8."
    return replace(description, notes=(reason,), no_forward=refusal, no_ode=refusal)


def _flows(
    network: ReactionNetwork, names: Sequence[str], meanings: Mapping[str, Formula]
) -> tuple[Flow, ...]:
    def side(species: Iterable[int]) -> Counter[str]:
        return Counter(names[k] for k in species)

    counts = list(map(sympy.Symbol, names))
    flows = [
        Flow(side(each.reactants), side(each.products), formula_of(as_declared(each.rate), meanings, counts))
        for each in network.reactions
    ]
    if delay := network.delay:
        flows.append(
            Flow(side([delay.source]), side([delay.source + 1]), formula_of(delay.rate, meanings), True)
        )
    return tuple(flows)


@described.register
def _stepped_sir(model: SteppedSIR) -> Description:
    names = _Names(model, {}, sympy.Integer(model.population))
    rates = names["beta"] * sympy.Symbol("I"), names["gamma"]
    step, divisor = names.named("dt", model.dt), _divisor(model, names)
    hazards = [rates[0] * step / divisor, rates[1] * step]
    infection, recovery = hazards if model.rule == "linear" else (1 - sympy.exp(-each) for each in hazards)
    return _in_steps(names, {"S": infection}, {"I": recovery}, step)


@described.register
def _generations(model: ReedFrost | Greenwood) -> Description:
    names, infected = _Names(model, {}, sympy.Integer(model.population)), sympy.Symbol("I")
    if isinstance(model, Greenwood):
        return _in_steps(names, {"S": names["p"] * sympy.Min(infected, 1)}, {"I": 1})
    description = _in_steps(names, {"S": 1 - (1 - names["p"]) ** infected}, {"I": 1})
    outside = (
        f"At the start, each susceptible is infected from outside with the probability {model.community}."
    )
    return replace(description, notes=(outside,) * (model.community != 0))


@described.register
def _contacts(model: TuckwellWilliams) -> Description:
    names, chain = _Names(model, {}, sympy.Integer(model.population)), model._epidemic.roles
    groups = [_capital(chain.species[k]) for k in chain.susceptible]
    cohorts = [_capital(chain.species[k]) for k in chain.infected] if chain.recovers else ["Y"]
    risk = (
        names["p"] * sympy.Add(*map(sympy.Symbol, cohorts)) / (names["N"] - 1 if model.population > 1 else 1)
    )
    chances, functions = {}, {}
    for name, (_, contacts) in zip(groups, model._groups, strict=True):
        if len(contacts) == 1:
            chances[name] = 1 - (1 - risk) ** next(iter(contacts))
            continue
        generating, z = sympy.Function("G" + name[1:]), sympy.Symbol("z")
        chances[name] = 1 - generating(1 - risk)
        terms = (_number(chance) * z**count for count, chance in contacts.items())
        functions[generating] = sympy.Lambda(z, sympy.Add(*terms))
    description = _in_steps(names, chances, dict.fromkeys(cohorts, 1 if chain.recovers else None))
    notes = ("G is the generating function of the number of contacts in a day.",) * bool(functions)
    return replace(description, parameters=names.values | functions, notes=notes)


def _in_steps(
    names: _Names, susceptible: Mapping[str, Formula], infected: Mapping[str, Formula], step: Formula = 1
) -> Description:
    """From the probability of leaving each compartment, which is None if nobody does."""
    onward = [*infected, *["R"] * (None not in infected.values())]
    moves = [(name, onward[0], chance) for name, chance in susceptible.items()]
    moves += [(name, target, infected[name]) for name, target in zip(infected, onward[1:], strict=False)]
    flows = tuple(
        Flow(Counter([a]), Counter([b]), sympy.sympify(chance, strict=True)) for a, b, chance in moves
    )
    compartments, roles = (*susceptible, *onward), (frozenset(susceptible), frozenset(infected))
    return Description(
        compartments, *roles, flows, names.time, names.values, step=sympy.sympify(step, strict=True)
    )


@described.register
def _stepped(model: SteppedModel) -> Description:
    """A person's hazard is a reaction's rate over its source's count. The ways out of a compartment compete."""
    description, length = described(model.model), _number(model.dt)
    taken = {*description.compartments, *(each.name for each in description.parameters)}
    step = length if length.free_symbols or "dt" in taken else sympy.Symbol("dt")
    sources = [next(iter(each.taken - each.given), None) for each in description.flows]
    hazards = [
        _per_person(each.rate, sympy.Symbol(source)) if source else each.rate
        for each, source in zip(description.flows, sources, strict=True)
    ]
    flows = []
    for flow, source, hazard in zip(description.flows, sources, hazards, strict=True):
        total = sympy.Add(*(each for each, own in zip(hazards, sources, strict=True) if own == source))
        is_linear = model.rule == "linear" or not source or total == 0
        chance = hazard * step if is_linear else hazard / total * (1 - sympy.exp(-(total * step)))
        flows.append(flow._replace(rate=chance))
    values = {**description.parameters, **({} if step is length else {step: length})}
    return replace(description, flows=tuple(flows), parameters=values, step=step)


def _per_person(rate: Formula, count: Formula) -> Formula:
    """The count is cancelled where it is a factor, so that the result has a value in an empty compartment too."""
    if rate.is_Add:
        return sympy.Add(*(_per_person(term, count) for term in rate.args))
    if isinstance(rate, sympy.Piecewise):
        return sympy.Piecewise(*((_per_person(value, count), condition) for value, condition in rate.args))
    return rate / count


@described.register(StartedModel)
def _started(model: StartedModel[Any]) -> Description:
    return described(model.model)


@described.register(GivenModel)
def _given(model: GivenModel[Any]) -> Description:
    description = described(model.model)
    note = "This is the original model. The condition changes the values on its transitions in each state."
    refusal = (
        "The condition changes the rates in each state. Ask for the matrices, or for .model.equations()."
    )
    return replace(description, notes=(*description.notes, note), no_forward=refusal, no_ode=refusal)


def _divisor(model: Model[Any], names: _Names) -> Formula:
    scaling = vars(model).get("scaling", "N")
    return (
        sympy.Integer(1) if scaling == "none" else names["N"] - int(scaling == "N-1" and model.population > 1)
    )


def _number(value: Any) -> Formula:
    return sympy.sympify(value if checks.is_symbolic(value) else as_typed(value), strict=True)


def _capital(name: str) -> str:
    return name[0].upper() + name[1:]
