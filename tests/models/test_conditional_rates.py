"""Models whose rates have conditions, against a dense generator that is built from plain Python functions."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import sympy

import markovsir as ms

POPULATION = 12
#: The rates of infection and of recovery, as text and as functions of S and I.
RATES = {
    "lockdown": (
        ("(2 if I < 3 else 0.5)*S*I/N", "I"),
        lambda s, i: ((2 if i < 3 else 0.5) * s * i / 12, i),
    ),
    "ties in decimals": (
        ("S*I/4*(0.1*I <= 0.3)", "I*(1 + (2 <= I < 4 or not S > 6))"),
        lambda s, i: (s * i / 4 * (i <= 3), i * (1 + (2 <= i < 4 or s <= 6))),
    ),
    "guarded division": (
        ("3*S*I/(S + I) if S + I > 0 else 0", "floor((I + 1)/2) + I % 3 + abs(S - 5)*I/10"),
        lambda s, i: (3 * s * i / max(s + i, 1), (i + 1) // 2 + i % 3 + abs(s - 5) * i / 10),
    ),
    "periodic": (
        ("S*I*(1 + cos(pi*S/4))/5", "I*(2 + sin(I))"),
        lambda s, i: (s * i * (1 + math.cos(math.pi * s / 4)) / 5, i * (2 + math.sin(i))),
    ),
    "ties that floats cannot decide": (
        ("S*I/3 if I > 0 and S/I >= 7/3 else S*I/20", "I*(1 + (sqrt(I) >= 2))"),
        lambda s, i: (s * i / 3 if 3 * s >= 7 * i else s * i / 20, i * (1 + (i >= 4))),
    ),
}


def sir(infection, recovery="I", population=POPULATION, **parameters):
    return ms.Compartmental(
        {"S": population - 1, "I": 1, "R": 0}, {"S -> I": infection, "I -> R": recovery}, parameters
    )


class Dense:
    def __init__(self, rates, population=POPULATION):
        states = [(s, i) for s in range(population) for i in range(population + 1 - s)]
        self.generator = np.zeros((len(states), len(states)))
        for row, (s, i) in enumerate(states):
            for rate, target in zip(rates(s, i), [(s - 1, i + 1), (s, i - 1)], strict=True):
                if rate:
                    self.generator[row, states.index(target)] += rate
                    self.generator[row, row] -= rate
        self.s, self.i = np.array(states).T
        self.start = 1.0 * ((self.s == population - 1) & (self.i == 1))

    def until(self, stops):
        """The distribution of the state in which it stops, and the mean time."""
        stays = np.linalg.solve(-self.generator[~stops][:, ~stops].T, self.start[~stops])
        return (stays @ self.generator[~stops]) * stops, stays.sum()

    def at(self, time):
        return self.start @ scipy.linalg.expm(time * self.generator)


def close(expected):
    return pytest.approx(expected, rel=1e-10, abs=2e-12)


@pytest.mark.parametrize("options", [{}, {"digits": 20}], ids=["floats", "digits"])
@pytest.mark.parametrize("name", RATES)
def test_questions(name, options):
    model, dense = sir(*RATES[name][0]), Dense(RATES[name][1])
    end, duration = dense.until(dense.i == 0)
    sizes = model.final_size(**options)
    assert [float(sizes.pmf(k)) for k in range(13)] == close(np.bincount(POPULATION - dense.s, end))
    assert float(model.duration(**options).mean()) == close(duration)
    assert float(model.duration(**options).cdf(2)) == close(dense.at(2) @ (dense.i == 0))
    assert float(model.transient(1.5, **options).mean("I")) == close(dense.at(1.5) @ dense.i)
    reaches = dense.until((dense.i == 0) | (dense.i == 4))[0] @ (dense.i == 4)
    assert float(model.peak(**options).sf(3)) == close(reaches)
    assert float(model.time_to(I=4, **options).probability) == close(reaches)


def test_a_population_with_long_rows():
    model = sir("(3 if I < 9 else 0.7)*S*I/N", "I + I % 2", 45)
    dense = Dense(lambda s, i: ((3 if i < 9 else 0.7) * s * i / 45, i + i % 2), 45)
    assert model.duration().mean() == close(dense.until(dense.i == 0)[1])
    assert model.transient(2).mean("I") == close(dense.at(2) @ dense.i)


@pytest.mark.parametrize("name", [name for name in RATES if name != "periodic"])
def test_fractions(name):
    dense, mean = Dense(RATES[name][1]), sir(*RATES[name][0]).duration(exact=True).mean()
    assert isinstance(mean, Fraction)
    assert float(mean) == close(dense.until(dense.i == 0)[1])


@pytest.mark.parametrize("name", RATES)
def test_simulation(name):
    dense, sizes = Dense(RATES[name][1]), sir(*RATES[name][0]).simulate(20_000, rng=1).final_size
    expected = dense.until(dense.i == 0)[0] @ (POPULATION - dense.s)
    assert abs(sizes.mean() - expected) < 4 * sizes.std() / math.sqrt(sizes.size)


def test_symbols():
    b = sympy.Symbol("b", positive=True)
    mean = sir("(b if I < 2 else b/4)*S*I", population=4, b=b).final_size().mean()
    dense = Dense(lambda s, i: ((2 if i < 2 else 0.5) * s * i, i), 4)
    assert float(mean.subs(b, 2)) == close(dense.until(dense.i == 0)[0] @ (4 - dense.s))
    for rate in ["S*I*(I < b)", "S*I*(2 if b > 1 else 1)", "floor(b)*S*I"]:
        with pytest.raises(ms.InvalidModel, match="needs numbers, not symbols"):
            sir(rate, population=4, b=b).final_size().mean()
    decided = sir("(2 if b > 0 else 1)*S*I", population=2, b=b).final_size().mean()
    assert float(decided) == close(5 / 3)


def test_a_branch_is_refused_only_where_it_is_taken():
    rate = "S*I/k if I > limit else S*I"
    assert sir(rate, k=0, limit=20).duration().mean() == close(sir("S*I").duration().mean())
    with pytest.raises(ms.InvalidModel, match=r"divides by zero where S=.*I=3"):
        sir(rate, k=0, limit=2).duration().mean()


def test_a_kink_where_nobody_is_infected_leaves_no_r0():
    with pytest.raises(ms.InvalidModel, match="no slope"):
        _ = sir("S*abs(I + S - 12)").deterministic().r0


def test_the_ode_takes_continuous_rates_and_conditions_on_parameters():
    ode = sir("(4*sin(pi/6) if k > 1 else 9)*abs(-S)*I/N", k=2).deterministic()
    plain = ms.SIR(POPULATION, beta=2).deterministic()
    assert (ode.r0, ode.solve(3).I) == pytest.approx((2, plain.solve(3).I), rel=1e-8, abs=0)
