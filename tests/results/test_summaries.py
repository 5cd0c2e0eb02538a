"""Modes, quantiles and quantile bands, against mixtures whose parts are known and against simulation."""

import math

import numpy as np
import pytest
from oracles import assert_close, triangular_final_size
from scipy import stats

import markovsir as ms
from markovsir.jobs.budget import listening
from markovsir.results import fade_out, summaries
from markovsir.results.modes import mode_starts

SCHOOL = ms.SIR(763, beta=1.8, gamma=0.48)
K = np.arange(1001.0)
SMALL, LARGE = stats.geom(0.5).pmf(K), stats.binom(1000, 0.7).pmf(K)
NOISE = np.random.default_rng(1).random(K.size)


def spread(masses, period):
    """The distribution of `period` times the count."""
    return np.kron(masses, np.eye(period)[0])


@pytest.mark.parametrize(
    ("masses", "expected"),
    [
        (LARGE, [1]),
        (np.full(50, 0.02), [1]),
        (np.ones(1), [1]),
        (LARGE * (1 + 1e-9 * NOISE) + 1e-17 * (NOISE > 0.8), [1]),
        (LARGE * (1 + 0.9 * (-1) ** K), [1]),
        (spread(LARGE, 2), [1]),
        (spread(LARGE, 7), [1]),
        (1e-5 * SMALL + (1 - 1e-5) * LARGE, [1]),
        (0.5 * LARGE + 0.5 * np.roll(LARGE, 32), [1]),
        (0.3 * SMALL + 0.7 * LARGE, [0.3, 0.7]),
        (0.3 * SMALL + 0.7 * LARGE + 1e-17 * (NOISE > 0.8), [0.3, 0.7]),
        (spread(0.3 * SMALL + 0.7 * LARGE, 5), [0.3, 0.7]),
        (0.002 * SMALL + 0.998 * LARGE, [0.002, 0.998]),
        ((1 - 1e-4) * SMALL + 1e-4 * LARGE, [1 - 1e-4, 1e-4]),  # The rare mode gives 3% of the mean.
        (np.array([0.4, 0, 0, 0, 0, 0.6]), [0.4, 0.6]),
        (0.2 * SMALL + 0.3 * np.roll(LARGE, -400) + 0.5 * LARGE, [0.2, 0.3, 0.5]),
    ],
)
def test_the_modes_of_a_mixture_are_its_parts(masses, expected):
    starts = mode_starts(np.arange(float(masses.size)), masses)
    assert_close(np.add.reduceat(masses, starts), expected, abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"digits": 20}])
def test_the_modes_of_a_final_size_agree_with_the_triangular_equations(options):
    model = ms.SIR(40, beta=3)
    exact = np.array(triangular_final_size(model), float)
    valley = 2 + exact[2:35].argmin()
    summary = model.final_size(**options)._summary
    assert summary.quantiles == np.searchsorted(exact.cumsum(), summaries.LEVELS).tolist()
    assert summary.modes[0].up_to == valley
    for mode, sizes in zip(summary.modes, np.split(np.arange(41), [valley + 1]), strict=True):
        part = stats.rv_discrete(values=(sizes, exact[sizes] / exact[sizes].sum()))
        assert_close(mode[:4], [exact[sizes].sum(), part.mean(), *part.interval(0.9)], rel=1e-12)


@pytest.mark.parametrize(
    ("model", "question"),
    [
        (SCHOOL, "final_size"),
        (SCHOOL, "peak"),
        (SCHOOL, "duration"),
        (ms.SteppedSIR(100, beta=3, dt=0.25), "duration"),
        (ms.SIS(15, beta=3), "duration"),
    ],
)
def test_the_modes_agree_with_simulation(model, question):
    sample = getattr(model.simulate(4000, rng=1), question)
    small, large = getattr(model, question)()._summary.modes
    # Each tolerance is four standard errors.
    for mode, part in ((small, sample[sample <= small.up_to]), (large, sample[sample > small.up_to])):
        assert_close(mode.probability, part.size / 4000, abs=4 * 0.5 / math.sqrt(4000))
        assert_close(mode.mean, part.mean(), abs=4 * part.std() / math.sqrt(part.size))
        slack = 4 * math.sqrt(0.05 * 0.95 / part.size)
        for end, level in ((mode.low, 0.05), (mode.high, 0.95)):
            assert np.mean(part < end) - slack < level < np.mean(part <= end) + slack


class Mixture:
    """An atom at 0, an exponential time, and a narrow gamma time."""

    parts = (stats.expon(), stats.gamma(40_000, scale=0.001))

    def __init__(self, atom):
        self.weights = np.array([atom, 0.6 - atom, 0.4])

    def support(self):
        return 0.0, math.inf

    def mean(self):
        return self.weights @ [0, 1, 40]

    def cdf(self, t):
        return self.weights[0] + self.weights[1] * self.parts[0].cdf(t) + 0.4 * self.parts[1].cdf(t)

    def ppf(self, q):
        early = self.parts[0].ppf((q - self.weights[0]) / self.weights[1])
        return np.where(q < 0.6, early, self.parts[1].ppf((q - 0.6) / 0.4))


@pytest.mark.parametrize("atom", [0, 0.3])
def test_an_atom_and_a_narrow_density_are_modes(atom):
    law = Mixture(atom)
    summary = summaries.of_density(law)
    expected = [
        (p, part.mean(), *part.interval(0.9)) for p, part in zip(law.weights[1:], law.parts, strict=True)
    ]
    expected = [(atom, 0, 0, 0)] * bool(atom) + expected
    assert_close([mode[:4] for mode in summary.modes], expected, rel=1e-5)
    assert (summary.quantiles[1] == 0) == bool(atom)


@pytest.mark.parametrize(
    "law",
    [
        ms.SIR(100, beta=0.5).final_size(),
        ms.SIR(100, beta=3, infected=20).peak(),
        ms.SIR(100, beta=0.5).duration(),
        ms.SIR(5, beta=2).time_to(I=1),
        ms.SI(20).duration(),
        ms.ReedFrost(4, p=0.2).duration(exact=True),
        ms.ReedFrost(4, p=0.2).time_to(I=1),
        ms.SIR(5, beta=2).duration(exact=True),
    ],
    ids=lambda law: law._name,
)
def test_one_mode_gets_only_quantiles(law):
    shown = law._repr_markdown_() or law._repr_html_()
    assert "50%: " in shown
    assert "mode 1" not in shown


def test_a_notebook_shows_the_modes():
    for result in SCHOOL.final_size(), SCHOOL.peak(), SCHOOL.duration(), SCHOOL.transient(7):
        assert "mode 2" in result._repr_html_()
        # A branching process fades out with probability gamma / beta = 0.2667.
        assert "probability 0.267" in result._repr_html_()
    assert "mode 2" in repr(SCHOOL.final_size())
    assert "given that it happens" in ms.SIR(20, beta=2).time_to(I=5)._repr_html_()
    assert "95%: " in SCHOOL.simulate(10, rng=1)._repr_html_()


def test_a_display_starts_no_long_solve():
    assert "on demand" in ms.SIR(100_000, beta=2).duration()._repr_html_()
    costs = []
    with listening(lambda _, cost, is_solve: costs.append(cost)):
        repr(SCHOOL.duration())
    assert not costs


def test_a_course_is_drawn_as_quantiles():
    model, times = ms.SIR(30, beta=3), [0, 1, 2, 3]
    course = model.transient(times)
    ax = course.plot()
    infected = np.array([state[1] for state in model.states])
    below = np.array([np.bincount(infected, row).cumsum() for row in course.probabilities])
    lowest, low, median, high, highest = ((below < q).sum(axis=1) for q in (0.05, 0.25, 0.5, 0.75, 0.95))
    assert ax.lines[1].get_ydata().tolist() == median.tolist()
    for band, ends in zip(ax.collections[2:4], [(lowest, highest), (low, high)], strict=True):
        corners = {point for end in ends for point in zip(times, end, strict=True)}
        assert set(map(tuple, band.get_paths()[0].vertices)) == corners


@pytest.mark.parametrize("model", [SCHOOL, ms.SIS(400, beta=3), ms.SEIR(60, beta=4, sigma=2)], ids=repr)
def test_the_suggested_condition_separates_the_outbreaks_that_fade_out(model):
    (note,) = model.transient([0, 2, 5]).plot().texts
    cases = int(note.get_text().partition('given("cases >')[2].partition('"')[0])
    sizes = model.simulate(2000, rng=1, times=[0, 40]).final_size
    assert_close(np.mean(sizes <= cases), float(model.gamma / model.beta), abs=0.045)


def test_no_condition_is_suggested_without_fade_out_or_for_a_conditioned_model():
    for model in ms.SIR(100, beta=4, infected=10), ms.SIR(100, beta=0.5), ms.SI(20):
        assert not model.transient([0, 1, 2]).plot().texts
    course = ms.SIR(30, beta=3).transient([0, 1, 2])
    assert fade_out.advice(course)
    course.model = type("Conditioned", (), {"probability": 0.6})()
    assert fade_out.advice(course) is None
