"""The ODE, against the papers' numbers and against root finding and Taylor series in mpmath."""

import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from oracles import assert_close

import markovsir as ms

ULP = 2.3e-16
PESKIN = {"population": 1000, "infected": 3, "beta": "23/70", "gamma": "1/7"}


def wide(value):
    value = Fraction(str(value))
    return mpmath.mpf(value.numerator) / value.denominator


def size_by_bisection(model):
    """The root of Hernandez's equation 7, for scaling="N"."""
    with mpmath.workdps(80):
        s, i = model.population - model.infected - model.recovered, model.infected
        rho = wide(model.gamma) * model.population / wide(model.beta)
        low, high = mpmath.mpf(i), mpmath.mpf(s + i)
        for _ in range(200):
            size = (low + high) / 2
            low, high = (size, high) if size < i - s * mpmath.expm1(-size / rho) else (low, size)
        return float(low)


@pytest.mark.parametrize(
    ("beta", "printed"),
    [
        (0.5, [1.87, 1.97, 2.00]),
        (1, [5.74, 13.52, 44.07]),
        (2, [16.26, 80.02, 797.15]),
        (5, [19.87, 99.31, 993.03]),
        (10, [20, 100, 999.95]),
    ],
)
def test_table_1_of_hernandez(beta, printed):
    assert [round(ms.SIR(n, beta=beta).deterministic().final_size, 2) for n in (20, 100, 1000)] == printed


def test_the_final_size_of_peskin():
    ode = ms.SIR(**PESKIN).deterministic()
    assert_close([ode.final_size, ode.solve(1000).R], 863.026031, abs=5e-7)


@pytest.mark.parametrize("population", [2, 1000, 10**15])
@pytest.mark.parametrize("beta", [1e-9, 0.5, 1 - 1e-9, 1 - 1e-15, 1, 1 + 1e-15, 1 + 1e-9, 1.001, 40, 1e9])
def test_the_final_size_is_right_at_the_threshold_and_far_from_it(population, beta):
    model = ms.SIR(population, beta=beta)
    assert_close(model.deterministic().final_size, size_by_bisection(model), rel=ULP)


def test_the_immune_are_not_cases():
    model = ms.SIR(100, beta=3, gamma=0.7, infected=4, recovered=30)
    ode = model.deterministic()
    assert_close(ode.final_size, size_by_bisection(model), rel=ULP)
    assert_close([ode.solve(200).R, ode.solve(math.inf).R], 30 + ode.final_size, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "size", "peak", "r0", "threshold", "end"),
    [
        ({"beta": 0}, 2, 2, 0, math.inf, [7, 0, 3]),
        ({"gamma": 0}, 9, 9, math.inf, 0, [0, 9, 1]),
        ({"beta": 0, "gamma": 0}, 2, 2, 0, math.inf, [7, 2, 1]),
        ({"infected": 0}, 0, 0, 2, 5, [9, 0, 1]),
        ({"infected": 9}, 9, 9, 2, 5, [0, 0, 10]),
    ],
)
def test_epidemics_with_a_part_missing(changes, size, peak, r0, threshold, end):
    ode = ms.SIR(10, beta=2, infected=2, recovered=1).replace(**changes).deterministic()
    assert (ode.final_size, ode.peak, ode.r0, ode.threshold) == (size, peak, r0, threshold)
    for method in (None, "scipy"):
        course = ode.solve([1e4, 1e140, math.inf], method=method)
        assert_close(np.transpose([course.S, course.I, course.R]), [end] * 3, rel=1e-12)
    assert ode.plot().lines


def test_the_example_of_hernandez():
    ode = ms.SIR(100, beta=2).deterministic()
    assert (ode.r0, ode.replacement_number, ode.threshold) == (2, 1.98, 50)
    assert_close(ode.peak, 50 + 50 * math.log(50 / 99), rel=1e-15)
    assert_close(ode.solve(np.linspace(3, 6, 30001)).I.max(), ode.peak, rel=1e-9)
    assert ms.SIR(100, beta=0.5).deterministic().peak == 1


def test_the_peak_just_above_the_threshold():
    # With S₀ = ρ(1 + x), the peak is I₀ + ρ(x²/2 - x³/3 + ...).
    ode = ms.SIR(10**15, beta=1, gamma=10**15 - 10**8 - 1, scaling="none").deterministic()
    rho = 10**15 - 10**8 - 1
    x = 10**8 / rho
    assert_close(ode.peak, 1 + rho * (x**2 / 2 - x**3 / 3 + x**4 / 4), rel=1e-15)


@pytest.mark.parametrize(("scaling", "beta", "r0"), [("N", 2, 2), ("N-1", 1.98, 1.98), ("none", 0.02, 2)])
def test_scalings_of_one_epidemic(scaling, beta, r0):
    ode = ms.SIR(100, beta=beta, scaling=scaling).deterministic()
    assert (ode.r0, ode.replacement_number, ode.threshold) == (r0, 1.98, 50)
    assert ode.final_size == size_by_bisection(ms.SIR(100, beta=2))


def test_the_course_agrees_with_taylor_series():
    times = [3, 0, 1e-9, 7.5, 3]
    course = ms.SIR(100, beta=2, gamma=0.5, infected=2).deterministic().solve(times)
    with mpmath.workdps(20):
        exact = mpmath.odefun(
            lambda t, y: [-y[0] * y[1] / 50, y[0] * y[1] / 50 - y[1] / 2, y[1] / 2], 0, [98, 2, 0]
        )
        s, i, r = np.array([exact(t) for t in times], float).T
    assert_close([course.S, course.I, course.R, course.incidence()], [s, i, r, s * i / 50], rel=1e-12)
    assert list(course.to_frame()["time"]) == times


@pytest.mark.parametrize(
    ("population", "beta", "end"),
    [(1000, 1e9, 50), (1000, 1e-9, 50), (10**15, 1, 3e9), (10**15, 2, 200), (10**15, 1e-100, 50)],
)
def test_stiff_and_slow_epidemics_reach_their_final_size(population, beta, end):
    model = ms.SIR(population, beta=beta)
    course = model.deterministic().solve(np.geomspace(1e-12, end, 50))
    assert_close(course.R[-1], size_by_bisection(model), rel=1e-11)
    assert_close(course.S + course.I + course.R, population, rel=1e-11)


def test_a_tiny_number_infected_is_right_relative_to_itself():
    assert_close(ms.SIR(1000, beta=1e12).deterministic().solve(500).I, 1000 * math.exp(-500), rel=1e-10)


def test_the_course_lies_on_the_phase_curve():
    ode = ms.SIR(100, beta=3, recovered=10).deterministic()
    course = ode.solve(np.linspace(0, 8, 20))
    assert_close(ode.phase_curve(course.S), course.I, rel=1e-9)
    assert_close(ode.phase_curve(ode.threshold), ode.peak, rel=ULP)
    assert ode.phase_curve(ode.solve(math.inf).S) == 0
    assert np.isnan(ode.phase_curve([-1, 0, 1, 89.5, math.nan])).all()
    assert list(ms.SI(10).deterministic().phase_curve([0, 4.5, 9])) == [10, 5.5, 1]


@pytest.mark.parametrize("method", [None, "scipy"])
@pytest.mark.parametrize(("n", "i"), [(10, 1), (20, 1), (7, 4)])
def test_equations_1_and_2_of_gani_and_swift(n, i, method):
    t = np.linspace(0, 3, 31)
    growth = np.exp((n + i) * t)
    course = ms.SI(n + i, infected=i, scaling="none").deterministic().solve(t, method=method)
    assert_close(course.S, n * (n + i) / (n + i * growth), rel=1e-11)
    assert_close(course.I, i * (n + i) * growth / (n + i * growth), rel=1e-11)
    assert_close(course.incidence(), n * i * (n + i) ** 2 * growth / (n + i * growth) ** 2, rel=1e-11)
    assert course.method == (method or "logistic formula")


def test_euler_takes_the_steps_of_the_model():
    s, i, r, steps = Fraction(18), Fraction(2), Fraction(0), []
    for _ in range(8):
        steps.append((s, i, r))
        s, i, r = s - s * i / 100, i + s * i / 100 - i / 10, r + i / 10
    ode = ms.SteppedSIR(20, beta=2, dt=0.1, infected=2).deterministic()
    course = ode.solve([0.7, 0.3, 0, 0.399], method="euler")
    assert_close(np.transpose([course.S, course.I, course.R]), [steps[k] for k in (7, 3, 0, 3)], rel=1e-14)
    assert course.method == "euler, dt=0.1"
    assert ode.final_size == size_by_bisection(ms.SIR(20, beta=2, infected=2))


def test_the_error_of_euler_halves_with_its_step():
    ode = ms.SIR(**PESKIN).deterministic()
    coarse, fine = (ode.solve(15, method="euler", dt=dt).I - ode.solve(15).I for dt in ("1/24", "1/48"))
    assert_close(coarse / fine, 2, rel=0.01)


def test_symbols_give_formulas():
    b = sympy.Symbol("b", positive=True)
    ode = ms.SIR(100, beta=b).deterministic()
    assert (ode.r0, ode.threshold, ode.replacement_number) == (b, 100 / b, 99 * b / 100)
    for beta in (sympy.Rational(1, 2), 2):
        numeric = ms.SIR(100, beta=beta).deterministic()
        assert_close(
            [ode.final_size.subs(b, beta), ode.peak.subs(b, beta)],
            [numeric.final_size, numeric.peak],
            rel=1e-13,
        )
    for needs_numbers in (lambda: ode.solve(1), ode.plot, lambda: ode.phase_curve(50)):
        with pytest.raises(ms.InvalidModel, match="Substitute"):
            needs_numbers()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"times": -1}, ms.InvalidModel, "times must be 0 or more"),
        ({"times": 1, "method": "Euler"}, ms.InvalidModel, "Did you mean 'euler'"),
        ({"times": 1, "method": "euler"}, ms.InvalidModel, "needs a step"),
        ({"times": 1, "dt": 0.1}, ms.InvalidModel, "Add method='euler'"),
        ({"times": 1, "method": "euler", "dt": 0}, ms.InvalidModel, "dt must be above 0"),
        ({"times": math.inf, "method": "euler", "dt": 1}, ms.InvalidModel, "never reaches"),
        ({"times": 90, "method": "euler", "dt": 3}, ms.InvalidModel, "negative at t = .*dt=0.1 or less"),
        ({"times": 1, "method": "euler", "dt": 1e-14}, ms.TooLarge, "a larger dt"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        ms.SIR(100, beta=2).deterministic().solve(**arguments)


def test_the_plot_lies_over_the_exact_course():
    model = ms.SIR(30, beta=2)
    ax = model.transient(np.linspace(0, 6, 7)).plot()
    assert model.deterministic().plot(ax) is ax
    assert [line.get_color() for line in ax.lines[3:]] == ["C0", "C1", "C2"]
    assert_close(ax.lines[4].get_xydata()[-1], [6, model.deterministic().solve(6).I], rel=1e-12)
    infected = model.deterministic().plot().lines[1].get_ydata()
    assert 0.001 < infected[-1] / infected.max() < 0.01


def test_it_prints_and_pickles():
    ode = pickle.loads(pickle.dumps(ms.SIR(100, beta=2).deterministic()))
    assert "final size: 80.02" in repr(ode)
    assert "scaling='N'" in repr(ode.solve(0))
