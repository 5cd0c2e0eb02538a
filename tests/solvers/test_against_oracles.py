"""Every solver, on every problem that it takes, against oracles that share no code with the package.

To cover a new solver, add lines to `ROWS`. A row does not name its solver. The solvers are recorded as they run, and
one test fails if a problem of a solver in `SOLVERS` is reached by no row.
"""

import copy
import functools
import math
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import births_oracle
import declared_oracle
import discrete_oracle
import numpy as np
import pandas as pd
import pytest
import random_questions
import timed_questions
from assertions import close_log
from declared_oracle import declared_sir
from loglik_oracles import log_by_matrix
from oracles import assert_close, log, recursive_peak, tails, triangular_final_size, worst_event_error
from timed_models import PAIRS

import markovsir as ms
from markovsir.solvers.select import SOLVERS

#: The most that the default `tol` drops. The default of a small chain drops less, so this is also asked for by name.
DEFAULT_TOL = 1e-12
TOLS = (None, DEFAULT_TOL, 1e-4)
#: Values of `Row.trims`.
ALWAYS, IF_ASKED, IF_LARGE = TOLS, TOLS[1:], TOLS[2:]

#: How much rounding may add to a proven `error_bound` and to an estimated one, and how much more for each person.
ROUNDING, ESTIMATED_ROUNDING, ROUNDING_PER_PERSON = 1e-11, 1e-9, 1e-15
#: A general stepped model bounds the rounding of every term of every draw, which adds up to more than in other solvers.
IN_STEPS, STEPPED_ROUNDING = ("in steps", "in steps and time"), 1e-9
#: The relative error of a probability, apart from the mass that was dropped.
RELATIVE = 1e-11
#: The relative errors that docs/accuracy.md promises for `logpmf`, and for the curves of a continuous time.
LOG_PMF, CURVE = 2e-9, 1e-7
#: The relative error of an oracle that answers in floats.
ORACLE = 1e-15
#: The precision of a matrix exponential. No row needs an entry below 1e-45.
BITS = 250


class ContinuousOracle:
    """The answers from a dense generator. SIR has faster oracles for its final size and its peak."""

    def __init__(self, model):
        self.model = model

    @functools.cached_property  # noqa: TID251
    def dense(self):
        return declared_oracle.Dense(as_declared(self.model))

    def final_size(self):
        if isinstance(self.model, ms.SIR):
            return triangular_final_size(self.model)
        return self.marginal("S", math.inf)[::-1]

    def peak(self, name):
        if isinstance(self.model, ms.SIR) and name == "I":
            return recursive_peak(self.model)
        return self.dense.largest(self.dense.count(name), self.model.population)

    def marginal(self, name, time):
        masses = self._absorbed if time == math.inf else self.dense.state_law(time, bits=BITS)
        return self._summed(name, masses)

    @functools.cached_property  # noqa: TID251
    def _absorbed(self):
        """The mean times in the transient states, multiplied by the rates from there into each absorbing state."""
        generator = self.dense.generator
        live = generator.diagonal() != 0
        start = np.array([1] + [0] * (live.sum() - 1), object)
        times = declared_oracle.solve(-generator[np.ix_(live, live)].T, start)
        masses = np.zeros(live.size, object)
        masses[~live] = times @ generator[np.ix_(live, ~live)]
        return masses

    def _summed(self, name, masses):
        counts = self.dense.count(name)
        return [sum(map(Fraction, masses[counts == k])) for k in range(self.model.population + 1)]

    def _target(self, name, count):
        return self.dense.count(name) >= count if name else self.dense.is_over

    def moments(self, name, count):
        """E[T^k; the target is reached] for k = 0, 1 and 2."""
        return [values[0] for values in self.dense.moments(self._target(name, count), 2)]

    def curves(self, name, count, times):
        dense, target = copy.copy(self.dense), self._target(name, count)
        dense.state_law = functools.partial(dense.state_law, bits=BITS)
        at_times = [dense.curves(target, time) for time in times]
        return {curve: [each[curve] for each in at_times] for curve in ("pdf", "cdf", "sf")}

    def expected_durations(self):
        """By state, for the states that can be reached from the start."""
        length = len(self.model.states[0])
        means = self.dense.moments(self.dense.is_over, 1)[1]
        return {state[:length]: mean for state, mean in zip(self.dense.states, means, strict=True)}

    def quasi_stationary(self):
        masses, rate = self.dense.quasi_stationary()
        return self._summed("I", masses), rate

    def start(self):
        return dict(zip(self.dense.names, self.dense.states[0], strict=True))

    def log_transition(self, time, counts):
        generator = self.dense.generator
        rates = {(int(i), int(j)): float(generator[i, j]) for i, j in np.argwhere(generator > 0)}
        (end,) = np.flatnonzero(np.all([self.dense.count(name) == n for name, n in counts.items()], axis=0))
        return log_by_matrix(rates, len(generator), 0, int(end), time)


def as_declared(model):
    """A named model written as its reactions, which is the form that the dense oracle reads."""
    if isinstance(model, ms.Compartmental):
        return model
    assert (model.scaling, getattr(model, "stages", 1), getattr(model, "recovered", 0)) == ("N", 1, 0)
    initial = {"S": model.population - model.infected, "I": model.infected}
    parameters = {"beta": model.beta, "gamma": model.gamma}
    if isinstance(model, ms.SIS):
        return ms.Compartmental(initial, {"S -> I": "beta*S*I/N", "I -> S": "gamma*I"}, parameters)
    assert isinstance(model, ms.SIR)
    return ms.Compartmental(initial | {"R": 0}, declared_oracle.SIR, parameters)


class DiscreteOracle:
    """The same answers from a chain that is written out in fractions."""

    def __init__(self, model):
        self.model, self.chain = model, discrete_oracle.Oracle(model)
        self.dt = Fraction(str(getattr(model, "dt", 1)))
        self.final_size, self.peak = self.chain.final_size, self.chain.peak

    def _steps(self, time):
        return int(Fraction(str(time)) / self.dt)

    def _state_at(self, time):
        return list(self.chain.laws(self._steps(time)))[-1]

    def marginal(self, name, time):
        if time == math.inf:
            return {"S": self.final_size()[::-1], "R": self.final_size()}[name]
        masses = Counter()
        for state, mass in self._state_at(time).items():
            masses[self.chain.counts(state)[name]] += mass
        return [masses[k] for k in range(self.model.population + 1)]

    def _target(self, name, count):
        return (lambda state: self.chain.counts(state)[name] >= count) if name else self.chain.is_over

    def moments(self, name, count):
        return [
            self.dt**k * each for k, each in enumerate(self.chain.partial_moments(self._target(name, count)))
        ]

    def curves(self, name, count, times):
        steps = [self._steps(time) for time in times]
        cdf = self.chain.cdf(self._target(name, count), max(steps))
        curves = {"pmf": np.diff(cdf, prepend=0), "cdf": np.array(cdf), "sf": 1 - np.array(cdf)}
        return {curve: values[steps] for curve, values in curves.items()}

    def expected_durations(self):
        chain, means = copy.copy(self.chain), {}
        for state in self.model.states:
            chain.start = {(state[:1], state[1:]): 1}
            means[state] = self.dt * chain.partial_moments(chain.is_over)[1]
        return means

    def start(self):
        (state,) = self.chain.start
        return self.chain.counts(state)

    def log_transition(self, time, counts):
        masses = self._state_at(time).items()
        return log(sum(mass for state, mass in masses if counts.items() <= self.chain.counts(state).items()))


@functools.cache
def oracle_of(model):
    if any(model is MODELS[name] for name in IN_STEPS):
        model = MODELS["stepped SIR"]
    model = model.model if hasattr(model, "nodes") else model
    return DiscreteOracle(model) if hasattr(model, "transition_matrix") else ContinuousOracle(model)


def logs(values):
    return [log(Fraction(value)) for value in values]


def assert_bound_is_within_tol(result, tol):
    rounding = ROUNDING if result.certified else ESTIMATED_ROUNDING
    if any(result.model is MODELS[name] for name in IN_STEPS):
        rounding = STEPPED_ROUNDING
    assert (
        result.error_bound <= (tol or DEFAULT_TOL) + rounding + ROUNDING_PER_PERSON * result.model.population
    )


def is_trimmed(found, exact):
    """Whether a probability that a float can hold has lost more than rounding explains."""
    return any(q > 1e-290 and p < q * (1 - RELATIVE) for p, q in zip(found, exact, strict=True))


class Question:
    """`ask` solves through the public interface, and `expect` asks the oracle.

    `check` compares the two, and returns whether the answer shows that probability was dropped.
    """

    tols = TOLS


class CountQuestion(Question):
    def check(self, law, exact, tol):
        found, exact = law.probabilities.copy(), list(map(Fraction, exact))
        assert (found >= 0).all()
        assert worst_event_error(found, exact) <= law.error_bound + ORACLE
        assert_bound_is_within_tol(law, tol)
        if law.certified:
            # Trimming only takes mass away, so no entry may be too large, however small it is.
            assert (found <= np.array(exact, float) * (1 + RELATIVE) + 1e-300).all()

        assert_close(law.logpmf(law.values), logs(exact), abs=LOG_PMF)
        below, above = tails(exact)
        assert_close(law.logcdf(law.values), logs(below), abs=LOG_PMF)
        assert_close(law.logsf(law.values), logs(above), abs=LOG_PMF)
        return is_trimmed(found, exact)


@dataclass(frozen=True)
class FinalSize(CountQuestion):
    def ask(self, model, **options):
        return model.final_size(**options)

    def expect(self, oracle):
        return oracle.final_size()


@dataclass(frozen=True)
class FinalSizeInFractions(FinalSize):
    tols = (None,)

    def ask(self, model, **options):
        return model.final_size(exact=True, **options)

    def check(self, law, exact, tol):
        assert (law.probabilities.tolist(), law.error_bound) == (list(exact), 0)


@dataclass(frozen=True)
class Peak(CountQuestion):
    name: str = "I"

    def ask(self, model, **options):
        return model.peak(self.name, **options)

    def expect(self, oracle):
        return oracle.peak(self.name)


@dataclass(frozen=True)
class CountAt(CountQuestion):
    name: str
    time: float

    def ask(self, model, **options):
        return model.transient(self.time, **options).marginal(self.name)

    def expect(self, oracle):
        return oracle.marginal(self.name, self.time)


@dataclass(frozen=True)
class Time(Question):
    """The time until a compartment holds at least `count`, or by default the duration."""

    #: Where the curves are compared.
    times: tuple[float, ...]
    name: str | None = None
    count: int = 0

    def ask(self, model, **options):
        law = model.time_to(**{self.name: self.count}, **options) if self.name else model.duration(**options)
        law.mean()  # The distribution is lazy, and this makes it choose a solver.
        return law

    def expect(self, oracle):
        return oracle.moments(self.name, self.count), oracle.curves(self.name, self.count, self.times)

    def check(self, law, expected, tol):
        (probability, first, second), curves = expected
        mean, mean_bound = first / probability, law.accuracy("mean").error_bound
        assert_close(law.probability, probability, rel=RELATIVE + 10 * (tol or 0))
        assert abs(Fraction(law.mean()) - mean) <= mean_bound
        if tol is None:
            assert_close([law.mean(), law.moment(2)], [mean, second / probability], rel=RELATIVE)

        found = {curve: getattr(law, curve)(self.times) for curve in curves}
        assert_bound_is_within_tol(law, tol)
        for curve in curves.keys() - {"pdf"}:
            assert_close(found[curve], curves[curve], rel=ORACLE, abs=law.error_bound)
        is_discrete = "pmf" in curves
        for curve, exact in curves.items():
            assert_close(
                getattr(law, f"log{curve}")(self.times), logs(exact), abs=LOG_PMF if is_discrete else CURVE
            )
        if is_discrete:
            return is_trimmed(found["pmf"], curves["pmf"])
        for curve, exact in curves.items():
            assert_close(found[curve], exact, rel=CURVE)
        return False


@dataclass(frozen=True)
class ExpectedDurations(Question):
    tols = (None,)

    def ask(self, model, **options):
        return dict(zip(model.states, model.expected_durations(**options), strict=True))

    def expect(self, oracle):
        return oracle.expected_durations()

    def check(self, found, exact, tol):
        assert_close([found[state] for state in exact], list(exact.values()), rel=RELATIVE)


@dataclass(frozen=True)
class QuasiStationary(Question):
    tols = (None,)

    def ask(self, model, **options):
        return model.quasi_stationary(**options)

    def expect(self, oracle):
        return oracle.quasi_stationary()

    def check(self, law, expected, tol):
        """The oracle is LAPACK's eigenvector in floats, which is right only to about 1e-14."""
        exact, rate = expected
        assert worst_event_error(law.probabilities, exact) <= law.error_bound + 1e-14
        assert_bound_is_within_tol(law, tol)
        assert_close([*law.probabilities, law.decay_rate], [*exact, rate], rel=1e-10)
        assert_close(law.logpmf(law.values), logs(exact), abs=LOG_PMF)


@dataclass(frozen=True)
class Transition(Question):
    """The log-likelihood of seeing these counts at this time, given the model's start."""

    time: float
    S: int
    I: int  # noqa: E741

    tols = (None,)

    def ask(self, model, **options):
        start = oracle_of(model).start()
        counts = pd.DataFrame({"time": [0, self.time], "S": [start["S"], self.S], "I": [start["I"], self.I]})
        return ms.loglik(model, counts=counts, **options)

    def expect(self, oracle):
        return oracle.log_transition(self.time, {"S": self.S, "I": self.I})

    def check(self, found, exact, tol):
        assert math.isfinite(exact)
        assert found == close_log(exact)


@dataclass(frozen=True)
class OnPaths(Question):
    """One of the checks in `random_questions`, which has its own oracle and holds the bounds against it."""

    name: str
    text: str

    def ask(self, model, **options):
        options = {name: value for name, value in options.items() if value is not None}
        getattr(random_questions, f"check_{self.name}")(TWINS[model], self.text, options)

    def check(self, found, exact, tol):
        return False


@dataclass(frozen=True)
class Unbounded(Question):
    """A count in the small SIS that has no largest value. The oracle stops it at a cap, and is exact below that."""

    name: str
    text: str

    times = {"state": 1, "long_run": math.inf}  # noqa: RUF012

    def ask(self, model, **options):
        if self.name in self.times:
            return model.transient(self.times[self.name], **options).marginal(self.text)
        return getattr(model, self.name)(self.text, **options)

    def check(self, law, _, tol):
        process, quantity = PATH_CASES["small SIS"].reading(self.text)
        exact = (
            process.peak(quantity)
            if self.name == "peak"
            else process.marginal(quantity, self.times.get(self.name, math.inf))
        )
        values = range(random_questions.CAP)
        exact = [Fraction(exact.get(value, 0)) for value in values]
        assert worst_event_error(law.pmf(values), exact) <= law.error_bound + ORACLE
        assert_bound_is_within_tol(law, tol)
        assert_close(law.logpmf(np.flatnonzero(exact)), logs(filter(None, exact)), abs=LOG_PMF)


@dataclass(frozen=True)
class RefusedIfInfinite(Question):
    """A problem that a solver takes only to say why an infinite chain has no answer."""

    name: str

    tols = (None,)

    def ask(self, model, **options):
        with pytest.raises((ms.InvalidModel, ms.TooLarge), match=r"no largest value|without end"):
            {
                "durations": lambda: model.given("cases % 2 == 0").expected_durations(),
                "quasi-stationary": lambda: model.quasi_stationary("cases", max_memory="200MB"),
            }[self.name]()

    def check(self, found, exact, tol):
        return False


@dataclass(frozen=True)
class InTime(Question):
    """One of the checks in `timed_questions`, which has its own oracle and holds the bounds against it."""

    name: str

    tols = (None,)

    def ask(self, model, **options):
        twin = next(twin for own, twin in TIMED_CASES.values() if own is model)
        getattr(timed_questions, f"check_{self.name}")(model, twin)

    def check(self, found, exact, tol):
        return False


TIMED_CASES = {name: PAIRS[name]() for name in ("lockdown", "cull", "endemic cull", "ward in lockdown")}
SEEDS = {0: 0.25, 1: 0.25, 2: 0.5}
PATH_CASES = {
    "SEIR from a random start": random_questions.named("SEIR", 4, SEEDS),
    "SIR given its size": random_questions.named("SIR", 4, {1: 1}).given("cases > 2"),
    "small SIS": random_questions.named("SIS", 3, {1: 1}),
    "Greenwood from a random start": random_questions.named("Greenwood", 4, SEEDS),
    "cohorts from a later day": random_questions.named("cohorts", 4, {1: 1}).later(1),
    "small Greenwood": random_questions.named("Greenwood", 5, {1: 1}),
}
TWINS = {each.model: each for each in PATH_CASES.values()}

#: Its weights differ by less than floats can tell. So no nodes are alike, yet the well-mixed model is its oracle.
NEARLY_COMPLETE = [(i, j, 1 + Fraction(9 * i + j, 10**40)) for i in range(9) for j in range(i)]
MODELS = {
    "births": births_oracle.MODEL,
    "graph": ms.SIR(9, beta=2).on_graph(NEARLY_COMPLETE, [0]),
    **{name: model for name, (model, _) in TIMED_CASES.items()},
    **{name: each.model for name, each in PATH_CASES.items()},
    "SIR": ms.SIR(8, beta=2),
    "large SIR": ms.SIR(60, beta=0.5),
    # Its largest outbreaks are far too rare for a float.
    "SIR that underflows": ms.SIR(14, beta=1e-30),
    "SIS": ms.SIS(14, beta=1.5),
    "SIRS": declared_sir(6, R_S="R/2"),
    "SEIR": declared_oracle.declared_seir(5),
    "SEIR with rare outbreaks": declared_oracle.declared_seir(5).replace(beta=0.001),
    "vaccination": declared_sir(6, S_R="S/4"),
    "saturating": declared_sir(12, S_I="S*I/(100 + 100*I)"),
    "larger SIRS": declared_sir(16, R_S="R/2"),
    "two stages": ms.Compartmental(
        {"S": 7, "I": 1, "J": 0, "R": 0},
        {"S -> I": "S*(I + 2*J)/2000", "I -> J": "2*I", "J -> R": "3*J"},
        infected_in=["I", "J"],
    ),
    "relapse": ms.Compartmental(
        {"S": 3, "I": 1, "L": 0, "R": 0},
        {"S -> I": "2*S*I/N", "I -> L": "I", "L -> I": "L/2", "I -> R": "I"},
        infected_in=["I", "L"],
    ),
    "Reed-Frost": ms.ReedFrost(14, p=0.02, community=0.01),
    "small Reed-Frost": ms.ReedFrost(6, p=0.25),
    # These two have so many states that the default `tol` trims.
    "large Greenwood": ms.Greenwood(15_000, p=0.01, infected=14_988),
    "four cohorts": ms.TuckwellWilliams(14, p=0.01, contacts=2, infectious_period=4),
    "two cohorts": ms.TuckwellWilliams(9, p=0.02, contacts=2, infectious_period=2),
    "two groups": ms.TuckwellWilliams(7, p=0.01, groups=[(3, 1), (3, 2)], infectious_period=2),
    "stepped SIR": ms.SteppedSIR(6, beta=0.06, dt=0.5),
    # These are that model again. Their factors hide it, and are 1 wherever the rest of the rate is not 0.
    "in steps": declared_sir(6, S_I="0.01*S*I*min(I, 1)").stepped(0.5, rule="linear"),
    "in steps and time": declared_sir(6, S_I="0.01*S*I*(1 if t < 1 else min(I, 1))").stepped(
        0.5, rule="linear"
    ),
}


@dataclass(frozen=True)
class RefusedInTime(Question):
    """The mean duration from a state depends on when the chain is there."""

    tols = (None,)

    def ask(self, model, **options):
        with pytest.raises(ms.InvalidModel) as refusal:
            model.expected_durations(**options)
        return str(refusal.value)

    def expect(self, oracle):
        return "the time"

    def check(self, message, words, tol):
        assert words in message


@dataclass(frozen=True)
class WithBirths(Question):
    """The oracle's function of this name asks the question, and checks the answer."""

    name: str
    tols = (None,)

    def ask(self, model, **options):
        getattr(births_oracle, self.name)()

    def check(self, *_):
        return False


class Row(NamedTuple):
    model: str
    question: Any
    #: Each is given as `method=` in turn.
    methods: tuple[str | None, ...] = (None,)
    #: The values of `tol` at which each method but the reference must be seen to drop probability.
    trims: tuple[float | None, ...] = ()


BOTH = (None, "reference")
DURATION, STEPS = Time((0.01, 3, 40)), Time(tuple(range(13)))

ROWS = [
    # No solve is needed.
    Row("vaccination", Peak("S")),
    Row("SIR", Time((1,), "I", 1)),
    # SIR, and the chains that have its final size.
    Row("large SIR", FinalSize(), trims=IF_ASKED),
    Row("large SIR", FinalSizeInFractions()),
    Row("SIR that underflows", FinalSize(), BOTH),
    Row("large SIR", Peak(), trims=IF_ASKED),
    Row("SIR that underflows", Peak(), BOTH),
    Row("SIR", CountAt("I", 0.01), BOTH, IF_ASKED),
    Row("SIR", CountAt("R", 2), BOTH),
    Row("SIR", CountAt("R", math.inf), BOTH),
    Row("SIR", DURATION, (*BOTH, "inversion", "uniformization")),
    Row("SIR", Time((0.05, 2), "I", 5), (*BOTH, "uniformization")),
    Row("SIR", ExpectedDurations(), BOTH),
    Row("SIR", Transition(0.5, S=3, I=2), BOTH),
    Row("two stages", FinalSize(), BOTH, IF_ASKED),
    Row("two stages", FinalSizeInFractions(), BOTH),
    Row("SEIR with rare outbreaks", FinalSize(), BOTH),
    # Declared models without cycles.
    Row("saturating", FinalSize(), BOTH, IF_ASKED),
    Row("SEIR", Peak(), (*BOTH, "elimination")),
    Row("SEIR with rare outbreaks", Peak(), BOTH),
    Row("SEIR with rare outbreaks", CountAt("I", 2), BOTH, IF_ASKED),
    Row("SEIR", CountAt("E", 3), (*BOTH, "implicit steps")),
    Row("SEIR", DURATION, (*BOTH, "inversion", "uniformization")),
    Row("SEIR", Time((0.1, 5), "R", 3), BOTH),
    Row("SEIR", ExpectedDurations(), BOTH),
    Row("vaccination", CountAt("R", math.inf), BOTH),
    Row("vaccination", Transition(1, S=1, I=2), BOTH),
    # Models with cycles.
    Row("relapse", FinalSize(), BOTH),
    Row("SIS", Peak(), BOTH),
    Row("SIS", CountAt("I", 0.3), BOTH, IF_ASKED),
    Row("SIRS", CountAt("I", 3), (*BOTH, "implicit steps")),
    Row("SIRS", CountAt("S", math.inf), BOTH),
    Row("SIS", DURATION, BOTH),
    Row("SIRS", Time((0.1, 5), "I", 4), BOTH),
    Row("SIRS", ExpectedDurations(), BOTH),
    Row("SIS", QuasiStationary(), BOTH),
    Row("SIRS", Transition(1, S=2, I=3), BOTH),
    Row("larger SIRS", Transition(1, S=9, I=4), BOTH),
    # Discrete time.
    Row("Reed-Frost", FinalSize(), BOTH, IF_ASKED),
    Row("large Greenwood", FinalSize(), trims=ALWAYS),
    Row("two cohorts", FinalSize(), BOTH, IF_LARGE),
    Row("two groups", FinalSize(), BOTH, IF_LARGE),
    Row("stepped SIR", FinalSizeInFractions()),
    Row("Reed-Frost", Peak(), BOTH, IF_ASKED),
    Row("two cohorts", Peak(), BOTH, IF_ASKED),
    Row("stepped SIR", Peak(), BOTH, IF_LARGE),
    Row("four cohorts", CountAt("I", 2), trims=ALWAYS),
    Row("stepped SIR", CountAt("I", 1.5), BOTH, IF_LARGE),
    Row("Reed-Frost", CountAt("R", math.inf), BOTH, IF_ASKED),
    Row("two cohorts", STEPS, BOTH, IF_LARGE),
    Row("stepped SIR", Time((0, 0.5, 1, 3, 6)), BOTH, IF_LARGE),
    Row("Reed-Frost", Time(tuple(range(6)), "R", 4), BOTH),
    Row("small Reed-Frost", ExpectedDurations(), BOTH),
    Row("small Reed-Frost", Transition(3, S=1, I=1), BOTH),
    Row("stepped SIR", Transition(2, S=2, I=2), BOTH),
    *(
        Row(model, question, (*BOTH, "thinning"))
        for model in IN_STEPS
        for question in (
            FinalSize(),
            Peak(),
            CountAt("I", 1.5),
            CountAt("R", math.inf),
            Time((0, 0.5, 1, 3, 6)),
        )
    ),
    Row("in steps", Transition(2, S=2, I=2), BOTH),
    Row("in steps and time", RefusedInTime()),
    # Many small groups.
    Row("graph", FinalSize()),
    Row("graph", CountAt("R", math.inf)),
    Row("graph", CountAt("I", 1)),
    # Any quantity or condition, given an outcome, from a random start.
    *(
        Row(model, OnPaths(name, text))
        for model in PATH_CASES
        for name, text in [
            ("final_size", "R" if "SIS" not in model else "S"),
            ("peak", "I"),
            ("duration", ""),
            ("peak_time", "I"),
            ("total", "I*S"),
            ("transient", "S"),
        ]
    ),
    # Rates in time, triggers and open populations.
    *(
        Row(model, InTime(name))
        for model in ("lockdown", "cull")
        for name in ("state", "end", "peak", "peak_time", "duration", "total")
    ),
    *(Row("endemic cull", InTime(name)) for name in ("quasi_stationary", "expected_durations")),
    *(Row(model, InTime("state_given")) for model in ("lockdown", "ward in lockdown")),
    *(Row("births", WithBirths(name)) for name in ("duration", "final_size", "peak", "large_outbreaks")),
    Row("small Greenwood", OnPaths("final_size", "S*R")),
    Row("small SIS", Unbounded("final_size", "cases")),
    Row("small SIS", Unbounded("peak", "cases*I")),
    Row("small SIS", Unbounded("long_run", "cases")),
    Row("small SIS", Unbounded("state", "cases"), BOTH),
    Row("small SIS", OnPaths("time_to", "cases % 2 == 0")),
    *(Row("small SIS", RefusedIfInfinite(name)) for name in ("durations", "quasi-stationary")),
    Row("small Greenwood", OnPaths("peak", "S*I")),
    Row("Greenwood from a random start", OnPaths("final_size", "cases")),
]


def case(row, method, tol):
    return pytest.param(row, method, tol, id=f"{row.model}, {row.question}, method={method}, tol={tol}")


CASES = [
    case(row, method, tol)
    for row in ROWS
    for method in row.methods
    for tol in ((None,) if method == "reference" else row.question.tols)
]


def answer(row, method, tol=None):
    options = {"method": method} | ({} if tol is None else {"tol": tol})
    return row.question.ask(MODELS[row.model], **options)


@functools.cache
def expected(model, question):
    return (
        None if model in {*PATH_CASES, *TIMED_CASES, "births"} else question.expect(oracle_of(MODELS[model]))
    )


@pytest.fixture
def solved(monkeypatch):
    """The (solver, problem) classes of every solve so far."""
    pairs = []

    def recorded(solver, solve, problem):
        pairs.append((type(solver), type(problem)))
        return solve(solver, problem)

    for kind, solve in [(kind, kind.solve) for kind in SOLVERS]:
        monkeypatch.setattr(kind, "solve", functools.partialmethod(recorded, solve))
    return pairs


@pytest.mark.parametrize(("row", "method", "tol"), CASES)
def test_a_solver_agrees_with_the_oracle(row, method, tol):
    has_trimmed = row.question.check(answer(row, method, tol), expected(row.model, row.question), tol)
    if method == "reference":
        assert not has_trimmed
    elif tol in row.trims:
        assert has_trimmed, "nothing was dropped, so this row does not test the error bound"


def test_every_problem_of_every_solver_has_a_row(solved):
    for row in ROWS:
        for method in row.methods:
            answer(row, method)
    missing = {(solver, problem) for solver in SOLVERS for problem in solver.methods} - set(solved)
    assert not sorted(f"{solver.__name__}: {problem.__name__}" for solver, problem in missing)


def test_a_declared_sir_gets_the_solver_of_the_named_one(solved):
    named, declared = ms.SIR(20_000, beta=2).final_size(), declared_sir(20_000).final_size()
    assert solved[: len(solved) // 2] == solved[len(solved) // 2 :] != []
    assert declared.method == named.method
    assert_close(declared.probabilities, named.probabilities, rel=1e-13)


def test_asking_for_a_duration_lists_no_states():
    """The chain has 1.3e9 states, so any list of them would be refused within this memory."""
    law = ms.SEIR(2000, beta=2, sigma=0.5).duration(max_memory="1MB")
    assert law.support() == (0, math.inf)


def test_infections_from_the_community_are_part_of_the_start():
    assert ms.ReedFrost(3, p=0.3, community=0.25).transient(0).mean("new(I)") == 0


def test_a_table_that_cannot_fit_is_refused():
    with pytest.raises((ms.TooLarge, ms.InvalidModel)):
        ms.SIR(6, beta=2).peak("I**40").mean()
