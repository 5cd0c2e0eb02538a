"""The model of Tuckwell and Williams (2007)."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from itertools import islice
from typing import Any, Self

from markovsir import checks
from markovsir.arrays import Number
from markovsir.chains.binomial_chain import CERTAIN, IMPOSSIBLE, BinomialChain
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.models import contacts as contact_distributions
from markovsir.models import fields
from markovsir.models.contacts import Contacts
from markovsir.models.discrete import DiscreteModel
from markovsir.models.fields import apportioned
from markovsir.models.start_tables import Infected
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, as_typed, bits_of
from markovsir.runtime.thread_safety import cached_property
from markovsir.simulation.contacts import tuckwell_williams
from markovsir.simulation.record import Simulator

#: Each step of the period is a coordinate of the state.
_LONGEST_PERIOD = 1000


@dataclass(frozen=True, eq=False)
class ContactInfection:
    """The probability of infection in one day (equation 5 of the paper).

    Each contact is a random one of the other people. With y infectives, it infects with probability p * y /
    others.
    """

    p: Fraction
    others: int
    pmf: dict[int, Fraction]

    def chances(self, infectives: int, arithmetic: Arithmetic) -> tuple[Number, Number]:
        # With everybody infected there is nobody to infect, so at most n - 1 infectives count.
        safe = arithmetic.number(1 - self.p * Fraction(min(infectives, self.others), max(self.others, 1)))
        infection = escape = arithmetic.number(0)
        for probability, counts in self._counts_by_probability.items():
            weight, escapes = arithmetic.number(probability), [safe**count for count in counts]
            infection, escape = (
                infection + weight * sum(1 - each for each in escapes),
                escape + weight * sum(escapes),
            )
        return infection, escape

    @cached_property
    def _counts_by_probability(self) -> dict[Fraction, list[int]]:
        counts = defaultdict(list)
        for count, probability in self.pmf.items():
            counts[probability].append(count)
        return counts

    @property
    def is_possible(self) -> bool:
        return self.p != 0 and any(self.pmf) and self.others > 0

    @property
    def size(self) -> tuple[float, float]:
        return len(self.pmf), max(self.pmf) * (bits_of(self.p) + math.log2(self.others + 1)) + bits_of(
            *self.pmf.values()
        )


@dataclass(frozen=True, repr=False, eq=False)
class TuckwellWilliams(DiscreteModel):
    """Each day everybody meets some others at random, and the infected are infectious for a fixed number of
    days.

    This is the model of Tuckwell and Williams (2007). Contacts are drawn with replacement from the other N -
    1 people. A state is (x, y0, ..., y_(R-1)), where x people are susceptible, y_j were infected j days ago,
    and R is the infectious period. With `groups`, x is split into x0, x1 and so on.

    A number may be an int, a float, a Fraction, text such as "1/7", or a SymPy expression. `Model` lists the
    questions that you can ask.

    Parameters
    ----------
    population : int
        The number of people, N, including those infected at the start.
    p : number
        The probability that a contact with an infective infects a susceptible.
    infectious_period : int or math.inf
        The number of days for which a case is infectious, from 1 to 1000. With `math.inf` nobody recovers, a
        state has no y, and the epidemic is over when nobody is susceptible.
    contacts : int, sequence of int, dict or frozen SciPy distribution, optional
        The number of contacts, which is drawn anew for each person and day. Give a fixed number such as 4,
        equally likely numbers such as `range(5, 16)`, probabilities such as `{2: 0.5, 6: 0.5}`, or a
        distribution such as `scipy.stats.poisson(4)`. Give either this or `groups`.
    groups : sequence of (int, contacts), optional
        For people who differ in their contacts: each group's number of susceptibles, and its `contacts`. The
        groups must add up to `population - infected`.
    infected : int or distribution, default 1
        The number infected at the start.
        A random number is given as equally likely numbers, as a dict of probabilities, or as a SciPy
        distribution.

    Examples
    --------
    >>> import markovsir as ms
    >>> model = ms.TuckwellWilliams(10, p=0.1, contacts=4, infectious_period=2)
    >>> round(model.final_size().mean(), 3)
    2.573
    >>> round(model.duration().mean(), 3)  # In days.
    3.715
    """

    _: KW_ONLY
    p: Real = fields.probability("The probability that a contact with an infective infects.")
    infectious_period: int | float = fields.parameter(
        "R, the number of days for which a case is infectious, or inf."
    )
    contacts: Contacts | None = fields.parameter(
        "Contacts a day: 4, equally likely counts 5..15, or probabilities 2:0.5,6:0.5.", None
    )
    groups: Sequence[tuple[int, Contacts]] | None = fields.parameter(
        "In place of contacts, for people who differ: susceptibles:contacts for each group, as in 6:2,5:6.",
        None,
    )
    infected: Infected = fields.infected()

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.limit("infectious_period", self.infectious_period) == math.inf:
            self._set(infectious_period=math.inf)
        else:
            self._set(infectious_period=checks.count("infectious_period", self.infectious_period, least=1))
            if self.infectious_period > _LONGEST_PERIOD:
                raise InvalidModel(
                    f"infectious_period must be at most {_LONGEST_PERIOD} or math.inf, not {self.infectious_period}."
                )
        if (self.contacts is None) == (self.groups is None):
            given = "neither was" if self.groups is None else "both were"
            raise InvalidModel(f"Give either contacts, or groups for people who differ; {given} given.")
        if self.groups is None:
            self._set(contacts=contact_distributions.checked("contacts", self.contacts))
        elif self._is_seeded_at_random:
            raise InvalidModel(
                "The groups are those who are not infected, so infected cannot be random. Give a table of starts to "
                "starting_from, with a column for each group."
            )
        else:
            self._set(groups=self._checked_groups(self.groups))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity[:-1])

    @property
    def _identity(self) -> tuple[Any, ...]:
        """SciPy's distributions are equal only to themselves, so contacts are compared by their probabilities."""
        return (
            self.population,
            self.p,
            self.infectious_period,
            self.infected,
            self.groups is None,
            self._groups,
        )

    def _checked_groups(self, groups: Any) -> tuple[tuple[int, Contacts], ...]:
        pairs = list(checks.sized("groups", groups)) if isinstance(groups, Iterable) else []
        if not pairs or not all(
            isinstance(pair, Iterable) and len(list(islice(pair, 3))) == 2 for pair in pairs
        ):
            raise InvalidModel(
                f"groups must be a list of (susceptibles, contacts) pairs, not {checks.shown(groups)}."
            )
        checked = tuple(
            (
                checks.count(f"the size of groups[{k}]", size),
                contact_distributions.checked(f"the contacts of groups[{k}]", contacts),
            )
            for k, (size, contacts) in enumerate(pairs)
        )
        if (total := sum(size for size, _ in checked)) != (susceptible := self.population - self.infected):
            raise InvalidModel(
                f"groups add up to {total} people, but must add up to the {susceptible} susceptibles "
                f"(population={self.population} less infected={self.infected})."
            )
        return checked

    def _resized(self, population: int) -> Self:
        if self.groups is None:
            return super()._resized(population)
        infected, *sizes = apportioned([self.infected, *(size for size, _ in self.groups)], population)
        groups = [(size, contacts) for size, (_, contacts) in zip(sizes, self.groups, strict=True)]
        return self.replace(population=population, infected=infected, groups=groups)

    @property
    def _given(self) -> Sequence[tuple[int, Any]]:
        return self.groups or [(self.population - self._least_infected, self.contacts)]

    @cached_property
    def _groups(self) -> tuple[tuple[int, dict[int, Fraction]], ...]:
        """Each group's number of susceptibles, and the distribution of a member's contacts in a day."""
        return tuple(
            (size, contact_distributions.law_of("contacts", contacts)) for size, contacts in self._given
        )

    def _binomial_chain(self) -> BinomialChain:
        period = 0 if self.infectious_period == math.inf else int(self.infectious_period)
        susceptible = ["x"] if self.groups is None else [f"x{k}" for k in range(len(self.groups))]
        names = (*susceptible, *(f"y{k}" for k in range(period)))
        start = (*(size for size, _ in self._groups), *[self.infected, *[0] * period][:period])
        infection = tuple(
            ContactInfection(as_typed(self.p), self.population - 1, pmf) for _, pmf in self._groups
        )
        return BinomialChain(
            self.population, names, start, infection, period, CERTAIN if period else IMPOSSIBLE
        )

    def _check_arithmetic(self, arithmetic: Arithmetic) -> None:
        super()._check_arithmetic(arithmetic)
        if arithmetic == FLOAT:
            return
        # SciPy's probabilities are rounded, unless they are all the same.
        for (_, given), (_, pmf) in zip(self._given, self._groups, strict=True):
            if contact_distributions.is_distribution(given) and len(set(pmf.values())) > 1:
                raise InvalidModel(
                    f"SciPy gives the probabilities of contacts as floats, so there is no answer in {arithmetic.name}. "
                    "Give them as a dict, such as {2: '1/3', 6: '2/3'}."
                )

    def _simulator(self) -> Simulator:
        return tuckwell_williams(self.population, self._groups, float(self.p), self.infectious_period)

    def _check_ends(self, budget: Budget, what: str = "duration", *, from_every_state: bool = False) -> None:
        if self.infectious_period < math.inf:
            return
        plain = (
            self.replace(infected=0)._binomial_chain()
            if self._is_seeded_at_random
            else self._binomial_chain()
        )
        for chain in map(plain.started_at, map(tuple, self._chain.start_states.T.tolist())):
            if chain.at_risk < chain.susceptible.at(chain.start):
                has_cases = chain.infected.at(chain.start)
                cause = (
                    "infected=0" if not has_cases else "p=0" if self.p == 0 else "people who have no contacts"
                )
                raise InvalidModel(
                    f"With {cause}, some are never infected. As nobody recovers, the epidemic never ends, "
                    f"and it has no {what}."
                )
