"""A model with one person on each node of a graph."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack, cast

import numpy as np

from markovsir import checks
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.checks import Real
from markovsir.epidemic import end_checks
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Options
from markovsir.models import declarations, parameters, start_tables
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.continuous import ContinuousModel
from markovsir.models.derived.base import DerivedModel
from markovsir.models.graphs import node_probabilities
from markovsir.models.graphs.classes import NodeClasses, classes_of
from markovsir.models.graphs.contact_graph import ContactGraph, contact_graph
from markovsir.models.graphs.network import shape_on
from markovsir.models.graphs.placement import placed
from markovsir.results.times import TimeLaw
from markovsir.runtime.thread_safety import cached_property

if TYPE_CHECKING:
    from pandas import DataFrame, Series


@dataclass(frozen=True, repr=False)
class GraphModel(DerivedModel[TimeLaw], ContinuousModel):
    """What `on_graph` gives. Its chain counts the people in each class of alike nodes and each compartment.

    Attributes
    ----------
    model : Model
        The model without the graph.
    infected_nodes : tuple or None
        The nodes that are infected at the start, or None if they are drawn at random.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.SIR(3, beta=2).on_graph([("a", "b"), ("b", "c")]).nodes
    ('a', 'b', 'c')
    """

    model: ContinuousModel
    _graph: ContactGraph
    infected_nodes: tuple[Hashable, ...] | None

    def __post_init__(self) -> None:
        super().__post_init__()
        model = self.model
        if isinstance(model, DerivedModel):
            raise InvalidModel(
                "on_graph comes first, and only once. The order is "
                "model.on_graph(…).stepped(…).starting_from(…).given(…)."
            )
        if isinstance(model, Compartmental):
            raise InvalidModel(
                "on_graph is for SI, SIS, SIR and SEIR, which have a rate for each pair. A declared rate is that of "
                "the whole population. Declare compartments for each node or group instead, such as S1, I1, S2, I2."
            )
        if model._shape[0].delay:
            raise InvalidModel(
                "With stages=inf the infectious period is fixed, and there is no finite chain on a graph. Take a few "
                "stages, such as stages=3."
            )
        self._set(_graph=contact_graph(self._graph, self.population))
        if self.infected_nodes is not None:
            listed = self._graph.positions("infected", self.infected_nodes)
            if model._is_seeded_at_random or model._least_infected not in (1, len(listed)):
                raise _two_starts(len(listed), vars(model)["infected"])
            nodes = tuple(self._graph.nodes[k] for k in listed)
            self._set(infected_nodes=nodes, model=model.replace(infected=len(listed)))
        self._epidemic  # noqa: B018 - This refuses a graph or a start that is too large.

    @property
    def nodes(self) -> tuple[Hashable, ...]:
        """The labels of the graph's nodes."""
        return self._graph.nodes

    def node_probabilities(
        self, times: Any = math.inf, of: str = "cases", **options: Unpack[Options]
    ) -> "Series[Any] | DataFrame":
        """The probability that each node has been infected, or that it is in a compartment.

        Parameters
        ----------
        times : float or sequence of float, default math.inf
            One time or several. The default is the end of the epidemic.
        of : str, default "cases"
            "cases" for having been infected by then, or a compartment such as "I" for being in it then.
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            For one time, a Series with an entry for each node. For several, a DataFrame with a row for each time
            and a column for each node. Its `attrs` has the `method`, the `error_bound` and `certified`.

        Examples
        --------
        >>> import markovsir as ms
        >>> chain = ms.SIR(3, beta=2, scaling="none").on_graph([("a", "b"), ("b", "c")], infected=["a"])
        >>> chain.node_probabilities(exact=True).to_dict()
        {'a': Fraction(1, 1), 'b': Fraction(2, 3), 'c': Fraction(4, 9)}
        """
        classes = cast(GraphModel, graph_model_of(self))._classes
        state = self._transient(node_probabilities.by_class(self._epidemic, classes, of), times, options)
        return node_probabilities.as_table(state, self.nodes, classes, of)

    def deterministic(self) -> None:  # type: ignore[override]
        """A model on a graph has no ODE, so this raises `InvalidModel`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(2, beta=2).on_graph([(0, 1)]).deterministic()
        Traceback (most recent call last):
        markovsir.InvalidModel: A model on a graph has no ODE...
        """
        raise InvalidModel(
            "A model on a graph has no ODE, since a node's few neighbours never average out. Ask for "
            "transient(times) or node_probabilities(times)."
        )

    def _made_from(self, model: Model[TimeLaw]) -> Self:
        if self.infected_nodes is not None and vars(model)["infected"] != len(self.infected_nodes):
            raise _two_starts(len(self.infected_nodes), vars(model)["infected"])
        return type(self)(cast(ContinuousModel, model), self._graph, self.infected_nodes)

    @property
    def _call(self) -> str:
        listed = (
            "" if self.infected_nodes is None else f", infected={checks.shown(list(self.infected_nodes))}"
        )
        return f"on_graph({self._graph}{listed})"

    @property
    def _root(self) -> Self:
        return self

    @cached_property
    def _listed(self) -> tuple[int, ...]:
        return self._graph.positions("infected", self.infected_nodes or ())

    @cached_property
    def _classes(self) -> NodeClasses:
        return classes_of(self._graph, self._listed, len(self.model._shape[0].species))

    @cached_property
    def _epidemic(self) -> Epidemic[ReactionChain]:
        model, mixed = self.model, self.model._epidemic
        network, roles = shape_on(self._classes, *model._shape)
        if forms := parameters.forms_of(model._parameters):
            network = declarations.with_forms(network, roles, forms, model._parameter_names())
        start = self._placed(mixed.chain.start_distribution, self._listed)
        chain = ReactionChain(
            Rates(network, mixed.chain.rates.values),
            tuple(start.states[:, 0].tolist()),
            is_full=False,
            random_start=None if start.is_certain else start,
        )
        return end_checks.timed_epidemic(
            Epidemic(chain, roles, mixed.parameters, definitions=mixed.definitions)
        )

    def _start_of(self, table: Mapping[str, tuple[Any, ...]]) -> Start:
        """A table gives totals, whose people are placed at random."""
        return self._placed(start_tables.start_of(table, self.model._epidemic), ())

    def _check_classes(self, other: object) -> None:
        """Refuse the state of another model as a start, unless it counts the same nodes together."""
        own, theirs = self._classes.of_node, graph_model_of(other)
        if not (theirs and theirs.nodes == self.nodes and np.array_equal(theirs._classes.of_node, own)):
            raise InvalidModel(
                "On a graph, a start is a transient of a model that has the same nodes in the same order, and the "
                "same classes of alike nodes, as it has with the same graph and the same infected. Or it is a table "
                "of totals, whose people are placed at random."
            )

    def _placed(self, start: Start, infected: tuple[int, ...]) -> Start:
        classes, roles = self._classes, self.model._shape[1]
        fixed = np.zeros((len(classes.sizes), len(roles.species)), np.int64)
        np.add.at(fixed[:, roles.compartments["I"][0]], classes.of_node[list(infected)], 1)
        return start.mapped(partial(placed, classes.sizes, fixed))

    @property
    def _symbols(self) -> list[Real]:
        return self.model._symbols + list(filter(checks.is_symbolic, self._graph.weights))

    def _beyond_floats(self) -> str | None:
        return super()._beyond_floats() or ("graph" if self._symbols else None)

    _simulator = ContinuousModel._simulator


def graph_model_of(model: object) -> GraphModel | None:
    """The model on a graph that this one is, or is made from."""
    while isinstance(model, DerivedModel) and not isinstance(model, GraphModel):
        model = model.model
    return model if isinstance(model, GraphModel) else None


def _two_starts(listed: int, infected: Any) -> InvalidModel:
    return InvalidModel(
        f"on_graph lists {listed} infected node{'s' * (listed != 1)}, so the model cannot have "
        f"infected={checks.shown(infected)} as well. Give only one of the two. Without a list, the model's initial "
        "cases are placed at random."
    )
