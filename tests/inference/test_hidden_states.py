"""Likelihoods and forecasts with a hidden state, against a dense forward algorithm and reference values."""

import datetime
import functools
import itertools
import math
import pickle
import random

import forward_oracle as dense
import mpmath
import numpy as np
import pandas as pd
import pytest
from forward_oracle import State
from loglik_oracles import published
from scipy import stats

import markovsir as ms
from markovsir.solvers.filtering import forward

#: Each observation with the counters that it reads, and its log-probability at a time.
COLUMNS = {
    "poisson(I)": ((), lambda y, x, t: dense.poisson(y, x.I)),
    "poisson(0.5*new(I) + 0.1)": (("onsets",), lambda y, x, t: dense.poisson(y, 0.5 * x.onsets + 0.1)),
    "negbin(0.9*I, 3)": ((), lambda y, x, t: dense.negbin(y, 0.9 * x.I, 3)),
    "negbin(I + 1, 1 + S)": ((), lambda y, x, t: dense.negbin(y, x.I + 1, 1 + x.S)),
    "binomial(new(I), 0.6)": (("onsets",), lambda y, x, t: dense.binomial(y, x.onsets, 0.6)),
    "binomial(cases, 0.8 if t < 2 else 0.4)": (
        ("cases",),
        lambda y, x, t: dense.binomial(y, x.cases, 0.8 if t < 2 else 0.4),
    ),
    "normal(I/2, 0.7)": (
        (),
        lambda y, x, t: -(((y - x.I / 2) / 0.7) ** 2) / 2 - math.log(0.7 * math.sqrt(2 * math.pi)),
    ),
    "normal(I, 1 + S/4)": (
        (),
        lambda y, x, t: (
            -(((y - x.I) / (1 + x.S / 4)) ** 2) / 2 - math.log((1 + x.S / 4) * math.sqrt(2 * math.pi))
        ),
    ),
    "new(I)": (("onsets",), lambda y, x, t: dense.exactly(y, x.onsets)),
    "I": ((), lambda y, x, t: dense.exactly(y, x.I)),
}
KINDS = ["SIR", "SEIR", "SIS", "table", "seeded", "Reed-Frost", "deaths", "import"]


def random_model(kind, rng):
    """The model, its start, and a function of the counters that are needed which moves a law on."""
    n, beta, gamma = rng.randint(3, 6), rng.choice([0.01, 0.8, 2, 5]), rng.choice([0.3, 1])
    start = {State(n - 1, 0, 1, 0, 1): 1}
    if kind == "Reed-Frost":
        return (
            ms.ReedFrost(n, p=beta / 6),
            start,
            lambda _, law, a, b: dense.generations(law, b - a, beta / 6),
        )
    model, onward, rate = ms.SIR(n, beta=beta, gamma=gamma), "R", lambda t: beta
    if kind == "SEIR":
        model = ms.SEIR(n, beta=beta, gamma=gamma, sigma=1.5)
    elif kind == "SIS":
        n, beta, onward = 3, min(beta, 2), "S"
        model, start = ms.SIS(3, beta=beta, gamma=gamma), {State(2, 0, 1, 0, 1): 1}
    elif kind == "table":
        model, rate = model.replace(beta={0: beta, 1: 0, 2: 1}), lambda t: (beta, 0, 1)[min(t, 2)]
    elif kind == "seeded":
        model, start = (
            model.replace(infected={1: 0.75, 2: 0.25}),
            {State(n - k, 0, k, 0, k): p for k, p in ((1, 0.75), (2, 0.25))},
        )
    elif kind in ("deaths", "import"):
        triggers = {"t >= 2": {"I": "I + 1"}} if kind == "import" else None
        rates = {"S + I -> 2 I": f"{beta}*S*I/{n}", "I ->": f"{gamma}*I"}
        model, onward = ms.Compartmental({"S": n - 1, "I": 1}, rates, triggers=triggers), None

    def moves(t, x):
        return [
            ("S", "E" if kind == "SEIR" else "I", rate(t) * x.S * x.I / n),
            ("E", "I", 1.5 * x.E),
            ("I", onward, gamma * x.I),
        ]

    def advance(counted, law, before, time):
        for t in range(before, time):
            law = dense.evolved(law, functools.partial(moves, t), 1, counted)
            if kind == "import" and t == 1:
                law = {
                    x._replace(I=x.I + 1, cases=x.cases + 1, onsets=x.onsets + 1): mass
                    for x, mass in law.items()
                }
        return law

    return model, start, advance


@pytest.mark.parametrize("seed", range(48))
def test_random_cases_agree_with_a_dense_forward_algorithm(seed):
    rng = random.Random(seed)
    model, start, advance = random_model(KINDS[seed % len(KINDS)], rng)
    observe = {f"y{k}": text for k, text in enumerate(rng.sample(list(COLUMNS), rng.choice([1, 1, 2])))}
    times = list(itertools.accumulate([rng.choice([0, 1, 1]), *rng.choices([1, 1, 2], k=2)]))
    data = {
        name: [rng.choice([0, 1, 1, 1, 2, None][: 6 - (time == times[0])]) for time in times]
        for name in observe
    }
    counted = {"cases", *(name for text in observe.values() for name in COLUMNS[text][0])}

    def log_weight(row, state):
        cells = [(COLUMNS[text][1], data[name][row]) for name, text in observe.items()]
        return sum(logs(value, state, times[row]) for logs, value in cells if value is not None)

    terms, law = dense.forward(start, functools.partial(advance, counted), times, log_weight)
    arguments = {"counts": {"time": times, **data}, "observe": observe}
    if not law:
        try:
            assert ms.loglik(model, **arguments) == -math.inf
        except ms.InvalidData as error:
            assert "parameters" in str(error)  # noqa: PT017 - Either answer says that the data are ruled out.
        return
    likelihood = ms.Likelihood(model, **arguments)
    assert abs(likelihood() - sum(terms)) <= likelihood.accuracy().error_bound + 1e-11 < 1e-6
    now = ms.forecast(model, **arguments).transient(0)
    for name in ("I", "cases"):
        mean = float(sum(mass * getattr(state, name) for state, mass in law.items()))
        assert now.mean(name) == pytest.approx(mean, rel=1e-9, abs=1e-11)


def sir_moves(n, beta, gamma):
    return lambda x: [("S", "I", beta * x.S * x.I / n), ("I", "R", gamma * x.I)]


@pytest.mark.parametrize(
    ("beta", "gamma", "text", "values"),
    [
        (1e-40, 1, "new(I)", [11, 0]),  # One row has a probability near 1e-450.
        (2, 1, "poisson(I)", [900, 3]),
        (0.5, 60, "poisson(I + 1e-30)", [0] * 14 + [40]),  # The last row revives what was 1e-360 of the mass.
    ],
)
def test_data_beyond_the_range_of_floats(beta, gamma, text, values):
    logs = {"new(I)": COLUMNS["new(I)"][1]}.get(
        text, lambda y, x, t: dense.poisson(y, x.I + 1e-30 * ("e-" in text))
    )
    times = list(range(1, len(values) + 1))
    terms, _ = dense.forward(
        {State(11, 0, 1, 0, 1): 1},
        lambda law, a, b: dense.evolved(law, sir_moves(12, beta, gamma), 1, ["onsets"] * (text == "new(I)")),
        times,
        lambda row, x: logs(values[row], x, 0),
    )
    found = ms.loglik(
        ms.SIR(12, beta=beta, gamma=gamma), counts={"time": times, "y": values}, observe={"y": text}
    )
    assert sum(terms) < -700
    assert found == pytest.approx(sum(terms), abs=1e-6)


SEIR = ms.SEIR(16, beta=1.2, sigma=0.5, gamma=0.4)
REPORTS = {"time": range(1, 13), "y": [0, 1, 0, 2, None, 3, 1, 1, 0, 0, 0, 0]}
SEEN = ms.Observation({"y": "binomial(new(I), rho)"}, {"rho": 0.7})


def test_reported_onsets_have_the_reference_values():
    assert ms.loglik(SEIR, counts=REPORTS, observe=SEEN) == pytest.approx(-11.0486121552, abs=1e-7)
    assert ms.loglik(SEIR, counts=REPORTS, observe=SEEN, tol=1e-11) == pytest.approx(
        -11.0486121552, abs=1e-10
    )
    now = pickle.loads(pickle.dumps(ms.forecast(SEIR, counts=REPORTS, observe=SEEN)))
    assert now.duration().cdf(0) == pytest.approx(0.198029551910, rel=1e-10)
    assert now.final_size().mean() == pytest.approx(14.9591604577, rel=1e-10)


def test_the_reference_method_agrees():
    arguments = {"counts": {"time": [0.5, 2], "y": [1, 2]}, "observe": SEEN}
    model = ms.SIR(6, beta=2)
    assert ms.loglik(model, method="reference", **arguments) == pytest.approx(
        ms.loglik(model, **arguments), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "gamma", "text", "value"),
    [
        (1.8, 0.48, "poisson(I)", -60.3756298763),
        (1.8, 0.48, "negbin(0.95*I, 20)", -61.3415478290),
        (1, 1, "poisson(I)", -282.1518834688),
    ],
)
def test_the_boarding_school_has_the_reference_values(beta, gamma, text, value):
    seen = ms.Observation({"in_bed": text}, t0="1978-01-21")
    found = ms.loglik(
        ms.SIR(763, beta=beta, gamma=gamma), counts=published("boarding-school.csv"), observe=seen
    )
    assert found == pytest.approx(value, abs=5e-7)


def test_a_condition_follows_bayess_rule():
    """P(data | C) = P(data) P(C | data) / P(C)."""
    model, arguments = ms.SIR(8, beta=2), {"counts": {"time": [1, 2], "y": [1, 2]}, "observe": SEEN}
    later = ms.forecast(model, **arguments).final_size().sf(5)
    expected = ms.loglik(model, **arguments) + math.log(later / model.final_size().sf(5))
    assert ms.loglik(model.given("cases > 5"), **arguments) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ms.InvalidModel, match=r"ms.forecast\(model, ...\).given\('cases > 5'\)"):
        ms.forecast(model.given("cases > 5"), **arguments)


def test_a_forecast_goes_on_at_the_true_time_and_can_be_filtered_further():
    model, seen = ms.SIR(10, beta={0: 2, 3: 0.5}), {"y": "poisson(I*(1 + t/10))"}
    early, late = {"time": [1, 2], "y": [2, 3]}, {"time": [1.5, 2], "y": [2, 1]}
    both = {"time": [1, 2, 3.5, 4], "y": [2, 3, 2, 1]}
    parts = ms.loglik(model, counts=early, observe=seen) + ms.loglik(
        ms.forecast(model, counts=early, observe=seen), counts=late, observe=seen
    )
    assert parts == pytest.approx(ms.loglik(model, counts=both, observe=seen), abs=1e-6)


def test_the_tail_of_a_forecast_is_right_relative_to_itself():
    values = [1] + [0] * 11
    _, law = dense.forward(
        {State(9, 0, 1, 0, 1): 1},
        lambda law, a, b: dense.evolved(law, sir_moves(10, 2, 4), 1),
        list(range(1, 13)),
        lambda row, x: dense.poisson(values[row], x.I),
    )
    now = ms.forecast(
        ms.SIR(10, beta=2, gamma=4), counts={"time": range(1, 13), "y": values}, observe={"y": "poisson(I)"}
    )
    going = float(sum(mass for state, mass in law.items() if state.I))
    assert going < 1e-20
    assert now.duration().logsf(0) == pytest.approx(math.log(going), abs=1e-7)


class TestTables:
    ONE = functools.partial(ms.loglik, observe={"y": "poisson(I)"})

    def test_runs_of_different_sizes_and_starts_add_up(self):
        table = {
            "run": list("abab"),
            "population": [6, 9, 6, 9],
            "t0": [0, 10, 0, 10],
            "time": [2, 11, 1, 11.5],
            "y": [1, 2, 3, 4],
        }
        parts = [(6, {"time": [1, 2], "y": [3, 1]}), (9, {"time": [1, 1.5], "y": [2, 4]})]
        total = sum(TestTables.ONE(ms.SIR(n, beta=2), counts=each) for n, each in parts)
        declared = ms.Compartmental({"S": 3, "I": 1, "R": 0}, {"S -> I": "2*S*I/N", "I -> R": "I"})
        for model in ms.SIR(4, beta=2), declared:
            assert TestTables.ONE(model, counts=table) == pytest.approx(total, abs=1e-6)
        assert ms.forecast(declared, counts=table, observe={"y": "poisson(I)"}, run="b").population == 9
        with pytest.raises(ms.InvalidModel, match="Say which to forecast"):
            ms.forecast(declared, counts=table, observe={"y": "poisson(I)"})

    @pytest.mark.parametrize(
        "t0",
        ["2024-02-28", datetime.date(2024, 2, 28), pd.Timestamp("2024-02-28"), np.datetime64("2024-02-28")],
    )
    def test_dates_count_days_from_t0(self, t0, tmp_path):
        (path := tmp_path / "ward.csv").write_text("Date;y\n2024-02-29;2\n2024-03-01;NA\n2024-03-03;1\n")
        found = ms.loglik(ms.SIR(6, beta=2), counts=path, observe=ms.Observation({"y": "poisson(I)"}, t0=t0))
        assert found == pytest.approx(
            TestTables.ONE(ms.SIR(6, beta=2), counts={"time": [1, 4], "y": [2, 1]}), abs=1e-6
        )

    @pytest.mark.parametrize(
        ("text", "observe", "message"),
        [
            ("time,z\n1,2\n", "poisson(I)", "cannot find a column for y"),
            ("time,y\n1,2\n2,-1\n", "poisson(I)", "line 3, column 'y': y must be a whole number from 0 up"),
            ("time,y\n1,2.5\n", "new(I)", "line 2, column 'y': y must be a whole number"),
            (
                "time,y\n1,few\n",
                "normal(I, 1)",
                "line 2, column 'y': y must be a number, or empty, not 'few'",
            ),
            ("time,y\n1,2\n", "poison(I)", "unknown distribution poison"),
            ("time,y\n1,2\n", "2*poisson(I)", "one distribution with nothing around it"),
            ("time,y\n1,2\n", "negbin(I)", r"the form negbin\(mean, size\)"),
            ("time,y\n1,2\n", "poisson(rho*I)", "unknown name 'rho'"),
            ("time,y\n1,2\n", "binomial(I, 1.2)", "p = 1.2, but that must be a probability"),
            ("time,y\n1,2\n", "binomial(I, S/2)", "line 2, column 'y': .* must be a probability"),
            (
                "date,y\n2024-01-05,2\n",
                "poisson(I)",
                "line 2, column 'date': the times are dates.*t0='2024-01-04'",
            ),
            ("time,y\n-1,2\n", "poisson(I)", "line 2, column 'time': this is before t0"),
            ("time,y\n1,2\n1,3\n", "poisson(I)", "line 3, column 'time': this time is there twice"),
            ("time,y\n1,3\n2,4\n", "new(I)", "line 3, column 'y': y adds up to 7 here"),
            (
                "time,y\n1,0\n2,2\n",
                "I",
                "line 3.*cannot produce y=2 after the rows before with any parameters",
            ),
            ("time,y\n1,\n2,\n", "I", "nothing is observed"),
        ],
    )
    def test_bad_input_is_named(self, text, observe, message, tmp_path):
        (path := tmp_path / "data.csv").write_text(text)
        with pytest.raises((ms.InvalidData, ms.InvalidModel), match=message):
            ms.loglik(ms.SIR(6, beta=2), counts=path, observe={"y": observe})

    def test_minus_infinity_is_for_what_these_parameters_rule_out(self):
        assert ms.loglik(ms.SIR(6, beta=0), counts={"time": [1], "y": [2]}, observe={"y": "I"}) == -math.inf


def test_a_fit_finds_the_maximum_over_the_model_and_the_observation():
    data = {"time": range(1, 7), "y": [1, 2, 3, 1, 1, 0], "ill": [2, 5, 6, 4, 2, 1]}
    seen = ms.Observation({"y": "binomial(new(I), rho)", "ill": "I"}, {"rho": 0.5})
    fit = ms.fit(ms.SIR(20, beta=1), counts=data, observe=seen, free=["beta", "rho"])
    likelihood = ms.Likelihood(fit.model, counts=data, observe=fit.observation)
    assert fit.converged
    assert likelihood() == pytest.approx(fit.loglik, abs=1e-9)
    for name, factor in itertools.product(fit.estimates, (0.99, 1.01)):
        assert likelihood(**{name: factor * fit.estimates[name]}) < fit.loglik
    assert fit.loglik_by_row().loglik.sum() == pytest.approx(fit.loglik, abs=1e-9)
    first, law = fit.expected().iloc[1], fit.model.transient(1).marginal("I")
    assert [first.expected, first["std"], first.high] == pytest.approx(
        [law.mean(), law.std(), law.ppf(0.975)], rel=1e-8
    )


class TestTimesOfOneKind:
    @staticmethod
    def by_dense(moves, start, kind, times, until):
        """A stretch of 200 stands for all time."""
        counted, has_happened = [kind], lambda x: getattr(x, kind) > 0
        ends = {"removals": ("I", "R"), "onsets": ("E", "I")}[kind]

        def wait(law, time, happened=False):
            found = dense.evolved(law, moves, min(time, 200), counted, has_happened)
            return {State(*x[:5]): mass for x, mass in found.items() if has_happened(x) == happened}

        law = wait({start: 1}, math.inf, happened=True)
        first = sum(law.values())
        for before, time in itertools.pairwise(times):
            law = {
                dense.moved(x, *ends): mass * rate
                for x, mass in wait(law, time - before).items()
                for *move, rate in moves(x)
                if tuple(move) == ends and rate
            }
        return float(np.log(sum(wait(law, until - times[-1]).values()) / first))

    @pytest.mark.parametrize("until", [None, 6, math.inf])
    @pytest.mark.parametrize(("key", "kind"), [("I -> R", "removals"), ("new(I)", "onsets")])
    def test_against_a_dense_algorithm(self, key, kind, until):
        times = [1, 1.5, 1.5, 4]

        def moves(x):
            return [("S", "E", 2 * x.S * x.I / 6), ("E", "I", 0.5 * x.E), ("I", "R", x.I)]

        found = ms.loglik(ms.SEIR(6, beta=2, sigma=0.5), events={key: times[::-1]}, until=until)
        assert found == pytest.approx(
            self.by_dense(moves, State(5, 0, 1, 0, 1), kind, times, until or 4), abs=1e-6
        )

    @pytest.mark.parametrize(
        ("beta", "gamma", "value"), [(0.0889, 0.0761, -60.0186539469), (0.1628, 0.00382, -59.0140457729)]
    )
    def test_abakaliki_has_the_reference_values(self, beta, gamma, value):
        model, days = (
            ms.SIR(120, beta=beta, gamma=gamma, scaling="N-1"),
            pd.read_csv(published("abakaliki.csv")).day,
        )
        assert ms.loglik(model, events={"I -> R": days}, until=90) == pytest.approx(value, abs=1e-8)

    def test_it_is_over_with_the_ratio_of_two_likelihoods(self):
        model, events = ms.SIR(9, beta=1.5), {"I -> R": ["2024-01-01", "2024-01-02", "2024-01-04"]}
        ratio = math.exp(
            ms.loglik(model, events=events, until=math.inf)
            - ms.loglik(model, events=events, until="2024-01-05")
        )
        assert ms.forecast(model, events=events, until="2024-01-05").duration().cdf(0) == pytest.approx(
            ratio, rel=1e-6
        )

    def test_the_probability_of_an_event_by_its_time(self):
        """With no infection, the second removal of three comes after an exponential time at the rate 2γ."""
        fit = ms.fit(ms.SIR(3, beta=0, infected=3), events={"I -> R": [0, 0.5, 1.5]}, free="gamma")
        assert fit.estimates["gamma"] == pytest.approx(1, rel=1e-6)
        assert fit.expected().probability_by_then.tolist() == pytest.approx([1 - math.exp(-1)] * 2, rel=1e-5)

    @pytest.mark.parametrize(
        ("model", "events", "until", "message"),
        [
            (ms.SIR(5, beta={0: 1, 2: 2}), {"I -> R": [0, 1]}, None, "depends on the time since its start"),
            (ms.ReedFrost(5, p=0.5), {"I -> R": [0, 1]}, None, "moves in steps"),
            (ms.SIR(5, beta=1), {"R -> S": [0, 1]}, None, "no transition from R to S"),
            (ms.SIR(5, beta=1), {"I -> R": [0, 1], "S -> I": [0]}, None, "only one kind of event"),
            (ms.SIR(5, beta=1), {"I -> R": [0, 2]}, 1, "before the last event"),
            (ms.SIR(2, beta=1), {"I -> R": [0, 1, 2]}, None, "with any parameters"),
            (
                ms.SIR(2, beta=1),
                {"time": [0, 1], "S": [1, 0], "I": [1, 2]},
                3,
                "until= is for the times of one kind",
            ),
        ],
    )
    def test_bad_input_is_named(self, model, events, until, message):
        with pytest.raises((ms.InvalidData, ms.InvalidModel), match=message):
            ms.loglik(model, events=events, until=until)


def test_a_long_series_of_a_large_chain_gets_an_estimate_that_holds(monkeypatch):
    model, times = ms.SIS(40, beta=2, infected=20), np.arange(1, 46) / 4
    arguments = {
        "counts": {"time": times, "y": np.random.default_rng(1).poisson(20, 45)},
        "observe": {"y": "poisson(I)"},
    }
    proven = ms.loglik(model, tol=1e-13, **arguments)
    monkeypatch.setattr(forward, "_MANY_STATES", 10)
    likelihood = ms.Likelihood(model, **arguments)
    _, bound, certified = likelihood.accuracy()
    assert not certified
    assert abs(likelihood() - proven) <= bound < 1e-6


def test_a_stepped_model_agrees_with_its_own_transient():
    model = ms.SEIR(12, beta=1.5, sigma=0.8).stepped(0.5)
    law = model.transient(2).marginal("new(I)")
    expected = math.log(sum(law.pmf(k) * math.exp(dense.binomial(2, k, 0.7)) for k in range(13)))
    assert ms.loglik(model, counts={"time": [2], "y": [2]}, observe=SEEN) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ms.InvalidData, match=r"whole steps of 0\.5"):
        ms.loglik(model, counts={"time": [2.2], "y": [2]}, observe=SEEN)


@pytest.mark.parametrize("options", [{"exact": True}, {"digits": 30}])
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (ms.SIR(4, beta=2), {"counts": {"time": [1, 2], "y": [1, 1]}, "observe": {"y": "poisson(I)"}}),
        (ms.SIR(4, beta=2), {"events": {"I -> R": [0, 1]}}),
        # The rows tell the state, but not who was infected and who was vaccinated.
        (
            ms.Compartmental({"S": 4, "I": 1, "R": 0}, {"S -> I": "S*I/2", "I -> R": "I", "S -> R": "S/3"}),
            {"counts": {"time": [0, 1], "S": [4, 2], "I": [1, 1], "R": [0, 2]}},
        ),
    ],
)
def test_a_filtered_forecast_claims_no_more_digits_than_floats_have(model, data, options):
    with pytest.raises(ms.InvalidModel, match=r"forecast .* floats only"):
        ms.forecast(model, **data).final_size(**options)


@pytest.mark.parametrize(
    ("name", "value"), [pytest.param("gamma", 100, marks=pytest.mark.slow), ("beta", 1e7)]
)
def test_a_profile_is_right_far_from_the_maximum(name, value):
    """A search drops the states that give these data at such a gamma, and goes nowhere near such a beta."""
    data = {"counts": {"time": range(1, 7), "ill": [3, 12, 30, 25, 14, 6]}, "observe": {"ill": "poisson(I)"}}
    model = ms.SIR(60, beta=2)
    profile = ms.fit(model, **data, free=name).profile(name, [value])
    assert profile["loglik"][0] == pytest.approx(ms.loglik(model.replace(**{name: value}), **data), abs=1e-6)


def test_a_profile_far_from_the_maximum_has_the_best_of_the_other_parameters():
    seen = ms.Observation({"ill": "poisson(rho*I)"}, {"rho": 1})
    data = {"counts": {"time": [1, 2], "ill": [4, 3]}, "observe": seen}
    found = ms.fit(ms.SIR(5, beta=2), **data, free=["beta", "rho"]).profile("beta", [1e9])
    # Everybody is infected at once, and each of them is still ill at t with the probability exp(-t).
    first, second, rho = (
        np.arange(6)[:, None, None],
        np.arange(6)[:, None],
        found["rho"][0] * np.array([1, 0.99, 1.01]),
    )
    paths = stats.binom.pmf(first, 5, math.exp(-1)) * stats.binom.pmf(second, first, math.exp(-1))
    logs = np.log(
        (paths * stats.poisson.pmf(4, rho * first) * stats.poisson.pmf(3, rho * second)).sum(axis=(0, 1))
    )
    assert (found["loglik"][0], logs.argmax()) == (pytest.approx(logs[0], abs=1e-6), 0)


def test_a_condition_below_the_range_of_floats():
    """Nothing happens by time 1, which leaves the probability of the condition, about 1e-480, as it was."""
    model = ms.SIR(200, beta=0.001).given("cases > 150")
    found = ms.loglik(
        model, counts={"time": [1], "ill": [1], "well": [199]}, observe={"ill": "I", "well": "S"}
    )
    assert found == pytest.approx(-(1 + 0.001 * 199 / 200), abs=1e-9)


def test_a_stepped_population_with_births_may_be_seen_to_grow():
    model = ms.Compartmental({"X": 1}, {"-> X": "5"}).stepped(0.5)
    found = ms.loglik(model, counts={"time": [1], "seen": [4]}, observe={"seen": "X"})
    assert found == pytest.approx(dense.poisson(3, 5), abs=1e-6)


@pytest.mark.parametrize(("text", "count"), [("poisson(1e8*I)", 10**8 + 77), ("binomial(1e7*I, 1e-5)", 90)])
def test_the_bound_covers_the_rounding_of_large_counts(text, count):
    likelihood = ms.Likelihood(
        ms.SIR(1, beta=0, gamma=0), counts={"time": [1], "y": [count]}, observe={"y": text}
    )
    with mpmath.workdps(40):
        if text.startswith("poisson"):
            exact = count * mpmath.log(10**8) - 10**8 - mpmath.loggamma(count + 1)
        else:
            p = mpmath.mpf(10) ** -5
            exact = mpmath.log(mpmath.binomial(10**7, count) * p**count * (1 - p) ** (10**7 - count))
    assert abs(likelihood() - exact) <= likelihood.accuracy().error_bound < 1e-5


def test_an_interval_that_is_flat_into_stiff_rates_has_no_end():
    data = {"counts": {"time": [1, 2], "ill": [2, 3]}, "observe": {"ill": "poisson(I)"}}
    fit = ms.fit(ms.SIR(9, beta=1), **data, free="beta")
    assert ms.loglik(ms.SIR(9, beta=2000), **data) > fit.loglik - 1.92
    assert fit.interval("beta")[1] == math.inf
