"""Models in continuous time. Each is a reaction network, which a named model gives in its class statement."""

import functools
import inspect
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, Unpack, cast

from markovsir import checks
from markovsir.chains import matrices, structure
from markovsir.chains.matrices import Matrix
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import ReactionNetwork
from markovsir.checks import Real
from markovsir.deterministic.base import Deterministic
from markovsir.deterministic.flows import Flows
from markovsir.epidemic import end_checks, words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.epidemic.roles import Roles
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget, Options
from markovsir.models import declarations, fields, parameters
from markovsir.models.base import Model
from markovsir.numbers.arithmetic import as_typed
from markovsir.results.quasi_stationary import QuasiStationaryLaw
from markovsir.results.times import TimeLaw
from markovsir.runtime.thread_safety import cached_property
from markovsir.simulation import gillespie
from markovsir.simulation.record import Simulator
from markovsir.solvers.problems import QuasiStationary
from markovsir.solvers.select import solve

if TYPE_CHECKING:
    from markovsir.models.derived.in_steps import SteppedModel
    from markovsir.models.derived.on_graph import GraphModel

#: A network with the roles of its species. It holds no values, so all models of one shape share it.
Shape: TypeAlias = tuple[ReactionNetwork, Roles]
_VARYING_RATE = partial(parameters.checked, is_rate=True)


@dataclass(frozen=True, repr=False)
class ContinuousModel(Model[TimeLaw]):
    """A model in continuous time."""

    _declared: ClassVar[Shape]

    def __init_subclass__(
        cls,
        reactions: Mapping[str, str] | None = None,
        infected_in: Sequence[str] = ("I",),
        also_counts: Sequence[str] = (),
        **options: Any,
    ) -> None:
        """The reactions are written as for `Compartmental`. Their rates may name the model's rate fields, and
        N.

        The first compartment in the reactions holds the susceptible. `also_counts` names compartments that
        stay empty.
        """
        super().__init_subclass__(**options)
        if reactions:
            parameters = [name for name, kind in inspect.get_annotations(cls).items() if kind is Real]
            cls._declared = declarations.named_shape(reactions, parameters, infected_in, also_counts)

    def generator(self, **options: Unpack[Options]) -> Matrix:
        """The generator matrix of the chain, which holds its transition rates.

        Parameters
        ----------
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        scipy.sparse.csr_array, shape (n, n)
            Entry (j, k) is the rate from `states[j]` to `states[k]`, per unit of time. The diagonal makes
            each row add up to 0. With fractions, digits or symbols it is a `sympy.SparseMatrix`.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SIS(2, beta=4)
        >>> list(model.states)  # The number susceptible.
        [(2,), (1,), (0,)]
        >>> model.generator(exact=True).tolist()
        [[0, 0, 0], [1, -3, 2], [0, 2, -2]]
        """
        return matrices.generator(self._chain, *self._for_matrix(options))

    def embedded(self, **options: Unpack[Options]) -> Matrix:
        """The transition matrix of the embedded jump chain, which gives the next state but not the time until
        it.

        Parameters
        ----------
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        scipy.sparse.csr_array, shape (n, n)
            Entry (j, k) is the probability that the next event leads from `states[j]` to `states[k]`. An
            absorbing state leads to itself. With fractions, digits or symbols it is a `sympy.SparseMatrix`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIS(2, beta=4).embedded(exact=True).tolist()
        [[1, 0, 0], [1/3, 0, 2/3], [0, 1, 0]]
        """
        return matrices.embedded(self._chain, *self._for_matrix(options))

    def deterministic(self) -> Deterministic:
        """The ordinary differential equations (ODE) that the model follows in a large population.

        Returns
        -------
        Deterministic
            The equations, with `r0`, `peak` and `solve(times)`. They start from the model's initial counts.

        Examples
        --------
        >>> import markovsir as ms
        >>> ode = ms.SIS(100, beta=2).deterministic()
        >>> round(ode.r0, 3), round(ode.solve(5).I, 3)
        (2.0, 37.589)
        """
        self._epidemic.check_fixed_start("An ODE")
        return Flows(self, self._epidemic)

    def on_graph(self, graph: Any, infected: Iterable[Hashable] | None = None) -> "GraphModel":
        """The same model with one person on each node of a graph, who can infect only their neighbours.

        A pair has the model's rate for a pair, times the weight of their edge. So the complete graph changes
        nothing. With `scaling="none"` an edge has the rate beta, and with the default it has beta/N.

        Parameters
        ----------
        graph : networkx.Graph, array of shape (N, N), or list of edges
            A NetworkX graph may be directed, and its edges may have a "weight". In an array, `A[i, j]` is the
            weight for i infecting j. A list has (node, node) or (node, node, weight) for each edge, which goes both
            ways, and (node,) for a node without edges. Loops are ignored, and the weights of repeated edges add up.
        infected : list of nodes, optional
            The nodes that are infectious at the start. By default the model's initial cases are placed at random.
            So are those who are exposed or immune at the start.

        Returns
        -------
        Model
            It answers every question about the totals in the compartments. It also has `nodes` and
            `node_probabilities()`.

        Raises
        ------
        InvalidModel
            If the graph has not one node for each person, a weight is negative, or `infected` has an unknown node.
        TooLarge
            If the graph has far too many nodes that are not alike.

        Examples
        --------
        >>> import markovsir as ms
        >>> ring = [(k, (k + 1) % 8) for k in range(8)]
        >>> model = ms.SIR(8, beta=2, scaling="none").on_graph(ring, infected=[0])
        >>> round(model.final_size().mean(), 3)
        4.438
        """
        from markovsir.models.derived.on_graph import GraphModel

        return GraphModel(self, graph, cast(Any, infected))

    def stepped(self, dt: Real | str, rule: str = "exponential") -> "SteppedModel":
        """The same model in steps of a fixed length, as pomp, odin and most hand-written simulators run it.

        All the draws of a step read the state and the time at its start. A person's hazard of a transition is its
        rate divided by the count of its source. A reaction that takes nobody away happens a Poisson number of times.
        Triggers are tested at the end of each step. As `dt` falls, the answers approach those of this model.

        Parameters
        ----------
        dt : number
            The length of a step, in the model's unit of time.
        rule : {"exponential", "linear"}, default "exponential"
            By the exponential rule a person leaves with the probability 1 - exp(-dt * the sum of their hazards), and
            the ways out share that in proportion to their hazards. This is the Euler-multinomial scheme. By the
            linear rule each way has the probability hazard * dt.

        Returns
        -------
        Model
            A model in discrete time. Its times are in units of time, not in steps.

        Raises
        ------
        InvalidModel
            If a reaction takes several people away at once, or if the linear rule gives a probability above 1.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SEIR(15, beta=0.6, sigma="1/3", gamma=0.25)
        >>> round(model.stepped(1).final_size().mean(), 3), round(model.final_size().mean(), 3)
        (9.146, 7.547)
        """
        from markovsir.models.derived.in_steps import SteppedModel

        return SteppedModel(self, cast(Real, dt), rule)

    @property
    def _shape(self) -> Shape:
        return self._declared

    @cached_property
    def _epidemic(self) -> Epidemic[ReactionChain]:
        if self._is_seeded_at_random:
            return cast(Epidemic[ReactionChain], self._seeded())
        network, roles = self._shape
        initial = [0] * len(network.species)
        for compartment, name in self._start_fields().items():
            initial[roles.compartments[compartment][0]] = getattr(self, name)
        initial[0] = self.population - sum(initial)
        numbers = self._numbers
        values = {name: as_typed(value) for name, value in numbers.items()}
        values["N"] = as_typed(fields.divisor(vars(self).get("scaling", "N"), self.population))
        if all(map(numbers.__contains__, self._parameter_names())):
            return Epidemic(
                ReactionChain(Rates(network, values), tuple(initial), is_full=True), roles, numbers
            )
        forms, names = parameters.forms_of(self._parameters), self._parameter_names()
        values[declarations.POPULATION] = as_typed(self.population)
        rates = Rates(declarations.with_forms(network, roles, forms, names), values)
        defined = parameters.definitions(forms, (*roles.totals, *names))
        chain = ReactionChain(rates, tuple(initial), is_full=True)
        return end_checks.timed_epidemic(Epidemic(chain, roles, numbers, definitions=defined))

    def __post_init__(self) -> None:
        super().__post_init__()
        self._complete()
        if parameters.forms_of(self._parameters):
            self._checked_at_the_start()

    def _complete(self) -> None:
        """Check the fields that depend on one another."""

    def _checked_at_the_start(self) -> Epidemic[ReactionChain]:
        """Refuse rates that are not allowed in the first state. Returns the epidemic with the rates of that time."""
        epidemic = self._epidemic
        chain = epidemic.chain
        if chain.is_timed:
            if self._symbols:
                raise checks.needs_numbers("A model that depends on the time")
            chain.schedule.piece(Fraction(0))
            epidemic = epidemic.on(chain.changed(rates=chain.schedule.rates_at(Fraction(0))))
        for reaction in epidemic.chain.rates.reactions:
            epidemic.chain.rates.checked_rate(reaction, chain.begun.initial)
        return epidemic

    @classmethod
    @functools.cache
    def _checks(cls) -> list[tuple[str, Any, fields.Check]]:
        return [
            (name, default, _VARYING_RATE if check is fields.CONSTANT_RATE else check)
            for name, default, check in super()._checks()
        ]

    @property
    def _numbers(self) -> dict[str, Real]:
        return parameters.numbers_in(self._parameters)

    def _check_chain(self) -> None:
        self._epidemic.chain.check_markov()

    def _check_final_size(self, budget: Budget) -> None:
        self._epidemic.check_cases()
        end_checks.check_immunity(self._epidemic, self)
        if self._epidemic.roles.recovers and not self._chain.is_timed:
            end_checks.check_no_restart(self._epidemic, "final size", budget)

    def _check_ends(self, budget: Budget, what: str = "duration", *, from_every_state: bool = False) -> None:
        end_checks.check_no_restart(self._epidemic, what, budget)
        end_checks.check_ends(self._epidemic, what, budget, from_every_state=from_every_state)

    def _simulator(self) -> Simulator:
        return gillespie.simulator(self._epidemic)


@dataclass(frozen=True, repr=False)
class CyclicModel(ContinuousModel):
    """A model in continuous time in which people may come back to a compartment."""

    def quasi_stationary(self, of: str = "I", **options: Unpack[Options]) -> QuasiStationaryLaw:
        """The distribution of a compartment after a long time, given that the epidemic has not yet been over.

        It describes the endemic level of an infection that lasts long but dies out in the end.

        Parameters
        ----------
        of : str, default "I"
            A compartment, or a quantity in the compartments that is a whole number, such as "E + I".
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        QuasiStationaryLaw
            The probability of each count from 0 to the population, and the rate of extinction, `decay_rate`.

        Raises
        ------
        InvalidModel
            If the chain never returns to a state while the epidemic lasts, or if the epidemic is over at the
            start or can go on for ever. Also with `exact=True` if the answer is irrational.

        Examples
        --------
        >>> import markovsir as ms
        >>> endemic = ms.SIS(20, beta=2).quasi_stationary()
        >>> round(endemic.mean(), 3)
        8.868
        """
        epidemic = self._epidemic
        chain, quantity = words.quantity(epidemic, of)
        problem = QuasiStationary(quantity, self.population + 1, epidemic.over)
        budget = self._asked(options, problem, chain)
        if epidemic.chain.is_met_at_start(epidemic.over):
            raise InvalidModel(
                "The epidemic is over at the start, so it has no quasi-stationary distribution."
            )
        has_cycles = structure.has_cycles(epidemic.chain.rates.possible_moves)
        if epidemic.chain.is_timed:
            raise InvalidModel(
                "A model that depends on the time has no quasi-stationary distribution. Ask for transient(times)."
            )
        if (finite := epidemic.chain.if_finite(budget)) and not (
            (has_cycles or epidemic.chain.is_open) and finite.explored(budget, epidemic.over).graph.has_cycles
        ):
            raise InvalidModel(
                "This chain never returns to a state while the epidemic lasts, so it has no "
                "quasi-stationary distribution. Ask for transient(times)."
            )
        if not epidemic.chain.avoided.clauses:
            end_checks.check_ends(epidemic, "quasi-stationary distribution", budget, "transient(math.inf)")
        solved = solve(chain, problem, budget)
        return QuasiStationaryLaw(self, f"quasi-stationary {of}", budget.arithmetic, solved)
