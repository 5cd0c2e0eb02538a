"""Random small models, each beside its twin in `path_oracle`, and the checks that hold their answers against it."""

import math
import random
import re
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import pandas as pd
import path_oracle
import pytest
from oracles import assert_close, log, worst_event_error
from path_oracle import Process, State, entered, moved

import markovsir as ms

#: Where a counter can grow for ever, the oracle stops it here. Conditions compare it with smaller numbers only.
CAP = 5
#: The relative errors of a probability or a moment, of the curves of a continuous time, and of the oracle.
RELATIVE, CURVE, ORACLE = 1e-10, 1e-7, 1e-15


def function(text):
    """The test's own text as a Python function of a state, with numbers as fractions."""
    code = re.sub(r"new\((\w+) -> (\w+)\)", r"new_\1_\2", text)
    code = re.sub(r"new\((\w+)\)", r"new_\1", code)
    code = compile(re.sub(r"(?<![\w.])\d[\d.]*(e-?\d+)?", r"F('\g<0>')", code), "", "eval")
    return lambda state: eval(code, {"F": Fraction, "floor": math.floor}, state)


@dataclass(frozen=True)
class Case:
    model: ms.Model
    process: Process
    names: tuple[str, ...]
    #: The moves that are infections.
    infections: tuple[str, ...] = ("S -> I",)
    infected: tuple[str, ...] = ("I",)
    moves: tuple[str, ...] = ()
    cap: float = math.inf
    #: Whether the epidemic surely ends, and cannot start again.
    ends: bool = True

    def infections_in(self, before, after):
        if self.process.dt:
            return before.S - after.S
        return sum(moved(*move.split(" -> "))(before, after) for move in self.infections)

    def reading(self, text):
        """The process with the counters that this text needs, and the text as a function."""
        process = self.process
        for source, target in set(re.findall(r"new\((?:(\w+) -> )?(\w+)\)", text)):
            gain = moved(source, target) if source else entered(target)
            if process.dt and target == "I":
                gain = self.infections_in
            name = "_".join(filter(None, ["new", source, target]))
            process = process.counting(name, gain, cap=self.cap)
        if "cases" in text and "cases" not in process.states[0]:
            first = lambda state: sum(state[name] for name in self.infected)  # noqa: E731
            process = process.counting("cases", self.infections_in, first, self.cap)
        return process, function(text)

    def given(self, text):
        """It is None if that cannot happen."""
        process, condition = self.reading(text)
        process, probability = process.given(condition)
        if process is None:
            with pytest.raises(ms.InvalidModel, match="probability 0"):
                self.model.given(text).duration().mean()
            return None
        model = self.model.given(text)
        assert_close(model.probability, probability, rel=RELATIVE)
        return replace(self, model=model, process=process.renamed("new_", "given_"))

    def later(self, time, origin=None, **options):
        """Started from the state of the model `origin`, or of this one, at a time."""
        origin = origin or self
        process, _ = origin.reading("cases")
        kept = list(self.reading("cases")[0].states[0])
        masses = path_oracle.summed(
            (State({name: state[name] for name in kept}), mass)
            for state, mass in process.state_at(time).items()
        )
        model = self.model.starting_from(origin.model.transient(time, **options))
        return replace(self, model=model, process=self.reading("cases")[0].starting_from(masses))

    def _row(self, state):
        if "second" in state:
            return {"S": state.S, "i1": state.I - state.second, "i2": state.second, "R": state.R}
        if "inner" in state and len(cohorts := state.inner[1]) > 1:
            return {"S": state.S, "R": state.R} | {f"y{k}": count for k, count in enumerate(cohorts)}
        return {name: state[name] for name in self.names}

    def from_table(self, masses):
        rows = [self._row(state) | {"probability": p} for state, p in masses.items()]
        return replace(
            self,
            model=self.model.starting_from(pd.DataFrame(rows)),
            process=self.process.starting_from(masses),
        )


def declared(initial, rates, infected=("I",), model=None, is_over=None, **details):
    """`initial` may be pairs of counts and their probability, if `model` is given."""
    model = model or ms.Compartmental(initial, rates, infected_in=list(infected))
    functions = {move: function(rate) for move, rate in rates.items()}
    process = path_oracle.reactions(initial, functions, infected, is_over)
    infections = tuple(move for move in rates if move[0] == "S" and move.split(" -> ")[1] in infected)
    return Case(model, process, tuple(process.states[0]), infections, infected, tuple(rates), **details)


def named(kind, size, weights, beta="1.5"):
    """`weights` has the probability of each number infected at the start."""
    infected = next(iter(weights)) if len(weights) == 1 else weights
    contact = f"{beta}*S*I/{size}"

    def starts(*names):
        return [(dict.fromkeys(names, 0) | {"S": size - k, "I": k}, p) for k, p in weights.items()]

    if kind == "SIR":
        model = ms.SIR(size, beta=float(beta), gamma=0.5, infected=infected)
        return declared(starts(*"SIR"), {"S -> I": contact, "I -> R": "I/2"}, model=model)
    if kind == "SEIR":
        model = ms.SEIR(size, beta=float(beta), sigma=2, infected=infected)
        rates = {"S -> E": contact, "E -> I": "2*E", "I -> R": "I"}
        return declared(starts(*"SEIR"), rates, ("E", "I"), model)
    if kind == "SIS":
        model = ms.SIS(size, beta=float(beta), infected=infected)
        return declared(starts(*"SI"), {"S -> I": contact, "I -> S": "I"}, model=model, cap=CAP)
    if kind == "SI":
        model = ms.SI(size, beta=float(beta), infected=infected)
        return declared(
            starts(*"SI"), {"S -> I": contact}, model=model, is_over=lambda s: not s.S, ends=0 not in weights
        )
    if kind == "stages":
        model = ms.SIR(size, beta=float(beta), stages=2, infected=infected)

        def moves(s):
            yield s.having(S=s.S - 1, I=s.I + 1), function(contact)(s)
            yield s.having(second=s.second + 1), 2 * (s.I - s.second)
            yield s.having(second=s.second - 1, I=s.I - 1, R=s.R + 1), 2 * s.second

        start = [(State(counts), Fraction(p)) for counts, p in starts(*"SIR", "second")]
        return Case(model, Process(start, moves, lambda s: not s.I), tuple("SIR"), moves=("S -> I", "I -> R"))
    p = float(beta) / 5
    make = {
        "Reed-Frost": lambda k: ms.ReedFrost(size, p=p, infected=k),
        "community": lambda k: ms.ReedFrost(size, p=p, community=0.25, infected=k),
        "Greenwood": lambda k: ms.Greenwood(size, p=p, infected=k),
        "cohorts": lambda k: ms.TuckwellWilliams(size, p=p, contacts=2, infectious_period=2, infected=k),
        "no recovery": lambda k: ms.TuckwellWilliams(
            size, p=p, contacts=2, infectious_period=math.inf, infected=k
        ),
        "groups": lambda k: ms.TuckwellWilliams(
            size, p=p, groups=[(1, 1), (size - 2, 2)], infectious_period=1
        ),
        "stepped": lambda k: ms.SteppedSIR(size, beta=float(beta), dt=0.5, infected=k),
    }[kind]
    process = path_oracle.in_steps([(make(k), Fraction(p)) for k, p in weights.items()])
    return Case(make(infected), process, tuple("SIR"), ends=kind != "no recovery" or 0 not in weights)


NAMED = ["SIR", "SEIR", "SIS", "SI", "stages"]
NAMED += ["Reed-Frost", "community", "Greenwood", "cohorts", "no recovery", "groups", "stepped"]
#: Moves that may be added to SIR, each with whether people then can be infected again and again.
_EXTRAS = [
    ({"I -> H": "I/2", "H -> R": "H/3"}, False),
    ({"I -> H": "I", "H -> R": "min(H, 1)"}, False),
    ({"S -> R": "S/4"}, False),
    ({"I -> H": "I/4"}, False),
    ({"R -> S": "R/2"}, True),
    ({"I -> S": "I/2"}, True),
    ({"R -> H": "R", "H -> R": "2*H"}, True),
    ({"I -> L": "I", "L -> I": "L/2"}, True),
    ({"S -> I": "S*I/2 + S/5", "R -> S": "R"}, True),
    ({"S -> I": "S*I if I < 2 else S*I/4"}, False),
]


def random_case(rng, beta="1.5"):
    size = rng.randint(3, 4)
    if rng.random() < 0.55:
        weights = rng.choice([{1: 1}, {1: 1}, {2: 1}, {0: 0.25, 1: 0.25, 2: 0.5}, {1: 0.75, size: 0.25}])
        case = named(rng.choice(NAMED), size, weights, beta)
    else:
        extras, cycles = rng.choice(_EXTRAS)
        rates = {"S -> I": f"{beta}*S*I/3", "I -> R": "I"} | extras
        names = dict.fromkeys(name for move in rates for name in move.split(" -> "))
        initial = dict.fromkeys(names, 0) | {"S": size - 1, "I": 1}
        infected = ("I", "L") if "L" in names else ("I",)
        case = declared(
            initial, rates, infected, cap=CAP if cycles else math.inf, ends="+" not in rates["S -> I"]
        )
    plain, kind = case, rng.random()
    if kind < 0.2 and len(case.process.states) > 2 and "groups=(" not in repr(case.model):
        states = rng.sample(case.process.states, 3)
        case = case.from_table(dict(zip(states, map(Fraction, ["1/2", "1/3", "1/6"]), strict=True)))
    elif kind < 0.4:
        origin = case.given(random_condition(rng, case)) if case.ends and rng.random() < 0.4 else None
        case = plain.later(
            rng.choice([0, 1, 1, 2]),
            origin,
            **({"exact": True} if case.process.dt and rng.random() < 0.5 else {}),
        )
    if case.ends and rng.random() < 0.5:
        case = case.given(random_condition(rng, case)) or case
    return case


def _counters(rng, case):
    return rng.choice(["cases", "cases", *(f"new({each})" for each in (*case.names[1:], *case.moves))])


def random_quantity(rng, case):
    """A whole number that is never negative."""
    a, b = rng.sample(case.names, 2)
    forms = [
        "I",
        a,
        f"{a} + {b}",
        f"2*{a} + {b}",
        f"{a}*{b}",
        f"max({a} - 1, 0)",
        f"abs({a} - {b})",
        f"{a} % 2",
    ]
    forms += [f"{a} - {b} + {case.model.population}", "2*I", f"(1 if {a} == 1 else 0)", f"{a} + 1", "I*I"]
    if case.cap == math.inf:
        forms += [
            _counters(rng, case),
            _counters(rng, case),
            f"{_counters(rng, case)} + {a}",
            f"I*{_counters(rng, case)}",
        ]
    return rng.choice(forms)


def random_condition(rng, case):
    def comparison():
        left = _counters(rng, case) if rng.random() < 0.35 else random_quantity(rng, case)
        return f"{left} {rng.choice(['>=', '>=', '>', '<=', '<', '==', '!='])} {rng.choice([0, 1, 1.5, 2, 2, 3])}"

    a, b = comparison(), comparison()
    return rng.choice([a, a, a, f"{a} and {b}", f"{a} or {b}", f"not {a}"])


def _floats(values):
    return np.array([float(each) for each in np.ravel(values)])


def _is_floats(options):
    return not options.keys() & {"exact", "digits"}


def assert_counts(law, exact, options, *, is_tight=True):
    size = len(law.probabilities)
    assert law.values[0] == 0
    table = [Fraction(exact.get(k, 0)) for k in range(max(size, int(max(exact)) + 1))]
    found = np.pad(_floats(law.probabilities), (0, len(table) - size))
    low, high = law.support()
    assert (low, high) == (min(exact), max(exact)) if is_tight else low <= min(exact) <= max(exact) <= high
    assert worst_event_error(found, table) <= law.error_bound + ORACLE
    assert law.error_bound <= options.get("tol", 0) + 1e-10
    if "tol" not in options:
        assert_close(found, table, rel=RELATIVE, abs=1e-12)
        assert_close(float(law.mean()), sum(k * p for k, p in exact.items()), rel=RELATIVE, abs=1e-11)
    if _is_floats(options):
        assert_close(law.logpmf(np.arange(len(table))), [log(p) for p in table], abs=2e-9)


def assert_time(law, moments, tails, options, times=(0, 0.5, 2, 7)):
    """`tails` gives the cdf and the survival function at a time."""
    first, second = moments
    assert abs(Fraction(float(law.mean())) - first) <= Fraction(
        law.accuracy("mean").error_bound
    ) + first * Fraction(ORACLE)
    if "tol" not in options:
        assert_close(_floats([law.mean(), law.moment(2)]), [first, second], rel=RELATIVE)
        assert_close(float(law.var()), second - first**2, rel=1e-8, abs=1e-13 * float(second))
    if "exact" in options and isinstance(law, ms.TimeLaw):
        return
    below, above = zip(*map(tails, times), strict=True)
    found = _floats([law.cdf(list(times)), law.sf(list(times))])
    assert_close(found, below + above, rel=ORACLE, abs=law.error_bound + 1e-17)
    assert law.error_bound <= options.get("tol", 0) + 1e-8
    low, high = law.support()
    assert all(p == 0 for time, p in zip(times, below, strict=True) if time < low)
    assert all(p < 1e-17 for time, p in zip(times, above, strict=True) if time >= high)
    if _is_floats(options):
        assert_close(law.logcdf(times), [log(Fraction(p)) for p in below], abs=CURVE)
        assert_close(law.logsf(times), [log(Fraction(p)) for p in above], abs=CURVE)
    if not options and first < 1e6:
        for level in (0.05, 0.61):
            quantile = float(law.ppf(level))
            assert tails(quantile * (1 + 1e-6))[0] >= level - 1e-9
            assert quantile == 0 or tails(quantile * (1 - 1e-6))[0] <= level + 1e-9


def _assert_passage(law, time, options):
    slack = options.get("tol", 0)
    assert_close(float(law.probability), time.probability, rel=RELATIVE + 10 * slack)
    if time.probability:
        assert_time(law, time.moments(), time.tails, options)
        if isinstance(law, ms.TimeLaw) and not options and law.mean():
            assert_close(law.pdf([0, 1]), [time.density(0), time.density(1)], rel=CURVE, abs=1e-17)


def check_time_to(case, text, options):
    process, goal = case.reading(text)
    _assert_passage(case.model.time_to(text, **options), process.time_to(goal), options)


def check_duration(case, text, options):
    if case.ends:
        _assert_passage(case.model.duration(**options), case.process.duration(), options)


def check_peak_time(case, text, options):
    process, quantity = case.reading(text)
    _assert_passage(case.model.peak_time(text, **options), process.peak_time(quantity), options)


def check_peak(case, text, options):
    process, quantity = case.reading(text)
    assert_counts(case.model.peak(text, **options), process.peak(quantity), options, is_tight=False)


def check_final_size(case, text, options):
    process, quantity = case.reading(text)
    if process.settles(quantity):
        assert_counts(
            case.model.final_size(text, **options), process.long_run(quantity), options, is_tight=False
        )
    else:
        with pytest.raises(ms.InvalidModel, match="changing for ever"):
            case.model.final_size(text, **options).mean()


def check_total(case, text, options):
    process, quantity = case.reading(text)
    if not process.total_is_finite(quantity):
        with pytest.raises(ms.InvalidModel, match="infinite"):
            case.model.total(text, **options).mean()
        return

    def tails(amount):
        return process.total_tails(quantity, amount)

    assert_time(case.model.total(text, **options), process.total_moments(quantity), tails, options)


def check_transient(case, text, options):
    process, quantity = case.reading(text)
    for time in [math.inf] if "exact" in options and not process.dt else [0, 1.5, math.inf]:
        state, exact = case.model.transient(time, **options), process.marginal(quantity, time)
        assert_counts(state.marginal(text), exact, options, is_tight=False)
        slack = 1e-10 + 1e3 * options.get("tol", 0)
        mean = sum(k * p for k, p in exact.items())
        expected = [mean, sum((k - mean) ** 2 * p for k, p in exact.items()), exact.get(1, 0)]
        assert_close(
            _floats([state.mean(text), state.var(text), state.probability(f"{text} == 1")]),
            expected,
            abs=slack,
        )
        if time < math.inf and not process.dt:
            assert_close(
                float(state.incidence()), process.flow(case.infections_in, process.state_at(time)), abs=slack
            )


def check_quasi_stationary(case, text, options):
    process, quantity = case.reading(text)
    if (
        case.ends
        and "exact" not in options
        and {"R -> S", "I -> S"} & set(case.moves)
        and "given" not in repr(case.model)
    ):
        law, (exact, rate) = case.model.quasi_stationary(text, **options), process.quasi_stationary(quantity)
        assert_close(
            _floats([*law.pmf(list(map(int, exact))), law.decay_rate]),
            [*exact.values(), rate],
            rel=1e-8,
            abs=1e-12,
        )


CHECKS = [
    check_time_to,
    check_duration,
    check_peak_time,
    check_peak,
    check_final_size,
    check_total,
    check_transient,
]
CHECKS += [check_quasi_stationary]
OPTIONS = [{}, {}, {}, {"method": "reference"}, {"exact": True}, {"digits": 20}, {"tol": 1e-3}]


def questions(seed, beta="1.5"):
    """Each check once, with its arguments."""
    rng = random.Random(seed)
    case = random_case(rng, beta)
    is_in_floats = "the state at" in repr(case.model)
    for check in CHECKS:
        text = (random_condition if check is check_time_to else random_quantity)(rng, case)
        options = rng.choice(OPTIONS)
        yield check, case, text, {} if is_in_floats and not _is_floats(options) else options
