"""The diffusion against a spectral solution and its own sample paths, and the logistic against the chain."""

import math

import mpmath
import numpy as np
import pytest
import sympy
from oracles import assert_close
from scipy import integrate, linalg, stats

import markovsir as ms
from markovsir.approximations import diffusion, diffusion_paths, logistic, logistic_time

FIGURE_4 = ms.TuckwellWilliams(200, p=0.05, contacts=4, infected=2, infectious_period=math.inf)


def by_backward_equation(model, t, order):
    """E[Y], E[Y²] and both atoms, by Chebyshev collocation of equation 13 in the paper's own units."""
    n = model.population
    theta = n * 4 * model.p
    x = np.cos(np.pi * np.arange(order + 1) / order)
    values = np.polynomial.chebyshev.chebvander(x, order)
    slopes = np.polynomial.chebyshev.chebval(x, np.polynomial.chebyshev.chebder(np.identity(order + 1))).T
    derivative, share = 2 * slopes @ np.linalg.inv(values), (x + 1) / 2
    backward = theta * (share * (1 - share))[:, None] * (derivative + derivative @ derivative / (2 * n))
    at_start = np.polynomial.chebyshev.chebvander(2 * model.infected / n - 1, order)[0] @ np.linalg.inv(
        values
    )
    weights = at_start @ linalg.expm(backward * t / n)
    return weights @ (n * share), weights @ (n * share) ** 2, weights[-1], weights[0]


@pytest.mark.parametrize(
    ("population", "infected", "t"), [(200, 2, 25), (30, 1, 10), (30, 20, 15), (2, 1, 5)]
)
def test_the_forward_equation_agrees_with_a_spectral_solution(population, infected, t):
    model = FIGURE_4.replace(population=population, infected=infected)
    # An atom starts as a jump at the end, so its error falls only as the square of the order.
    coarse, fine = (np.array(by_backward_equation(model, t, order)) for order in (80, 160))
    mean, square, at_zero, at_population = (4 * fine - coarse) / 3
    law = diffusion(model, t)
    assert 0 < law.grid_error <= 1e-3
    assert_close(
        [law.mean() / population, law.var() / population**2],
        [mean / population, (square - mean**2) / population**2],
        abs=law.grid_error / 2,
    )
    assert_close([law.atom_at_zero, law.atom_at_population], [at_zero, at_population], abs=law.grid_error)


def test_the_grid_error_covers_the_true_one():
    model, points = FIGURE_4.replace(population=30), np.linspace(0, 30, 200)
    rough, fine = (diffusion(model, [2, 12], tol=tol) for tol in (5e-3, 1e-4))
    assert rough.grid_error / 20 < np.abs(rough.cdf(points) - fine.cdf(points)).max() < rough.grid_error


@pytest.mark.parametrize(("population", "infected"), [(200, 2), (3, 1), (50, 9)])
def test_the_atoms_at_the_end(population, infected):
    law = diffusion(FIGURE_4.replace(population=population, infected=infected), math.inf)
    lost = (math.exp(-2 * infected) - math.exp(-2 * population)) / (1 - math.exp(-2 * population))
    assert_close([law.atom_at_zero, law.atom_at_population], [lost, 1 - lost], rel=1e-9)


def test_the_density_and_the_atoms_make_up_the_law():
    law, points = diffusion(FIGURE_4, [40, 0, 10]), np.linspace(1e-9, 200 - 1e-9, 20001)
    areas = integrate.cumulative_trapezoid(law.pdf(points), points)
    for row in (0, 2):
        assert_close(law.atom_at_zero[row] + areas[row], law.cdf(points[1:])[row], abs=2e-4)
        assert_close(law.atom_at_zero[row] + areas[row, -1] + law.atom_at_population[row], 1, abs=2e-4)
    assert law.cdf([-1, 1.999, 2, 200])[1].tolist() == [0, 0, 1, 1]
    assert (law.mean()[1], law.var()[1], areas[1, -1]) == (2, 0, 0)
    assert_close(law.cdf(0), law.atom_at_zero, rel=1e-15)


@pytest.mark.parametrize("model", [FIGURE_4, FIGURE_4.replace(population=5, infected=1)], ids=repr)
def test_the_paths_follow_the_law(model):
    times, runs = [30, 5], 20_000
    law, paths = diffusion(model, times), diffusion_paths(model, times, runs, rng=1).infected
    points = np.linspace(0, model.population - 1e-9, 300)
    shares = (paths[:, :, None] <= points).mean(axis=0)
    assert np.abs(shares - law.cdf(points)).max() < stats.kstwo.isf(1e-4, runs)
    assert np.all(paths[paths[:, 1] == 0, 0] == 0)
    assert paths.min() == 0
    assert paths.max() <= model.population


def test_paths_are_repeatable_and_end():
    first, again = (diffusion_paths(FIGURE_4, [10, math.inf], 50, rng=3) for _ in range(2))
    assert first.to_frame().equals(again.to_frame())
    assert list(first.to_frame().iloc[2]) == [1, 10, first.infected[1, 0]]
    assert set(first.infected[:, 1]) <= {0, 200}
    assert diffusion_paths(FIGURE_4, 10, 50, rng=3).infected.tolist() == first.infected[:, 0].tolist()


@pytest.mark.parametrize("changes", [{"p": 0}, {"contacts": 0}, {"infected": 0}, {"infected": 200}], ids=str)
def test_where_nothing_happens(changes):
    model, times = FIGURE_4.replace(**changes), [0, 3, math.inf]
    for course in (
        diffusion(model, times).mean(),
        diffusion_paths(model, times, 2).infected,
        logistic(model, times).I,
    ):
        assert_close(course, model.infected)


def test_the_diffusion_is_near_the_chain_where_days_are_short():
    model = FIGURE_4.replace(p=0.005, infected=20, population=100)
    exact, law = model.transient(60), diffusion(model, 60)
    assert_close([law.mean(), law.std()], [exact.mean("I"), exact.std("I")], rel=0.02)


@pytest.mark.parametrize("contacts", [5, range(2, 9)])
def test_the_logistic_is_equation_17_and_t_alpha_inverts_it(contacts):
    model, times = FIGURE_4.replace(population=500, p=0.1, contacts=contacts), np.array([9, 0, 30])
    assert_close(logistic(model, times).I, 500 / (1 + 249 * np.exp(-0.5 * times)), rel=1e-14)
    for fraction in (0.004, 0.5, 0.999):
        assert_close(logistic(model, logistic_time(model, fraction)).I, 500 * fraction, rel=1e-14)
    assert_close(
        logistic_time(model, 0.8, few_infected=True), 2 * (mpmath.log(250) - mpmath.log(0.25)), rel=1e-15
    )


def test_t_alpha_is_near_the_exact_time_where_days_are_short():
    model = FIGURE_4.replace(p=0.005, infected=40)
    assert_close(logistic_time(model, 0.5), model.time_to(I=100).mean(), rel=0.02)


def test_t_alpha_in_symbols():
    p, alpha = sympy.symbols("p alpha", positive=True)
    model = FIGURE_4.replace(p=p)
    assert logistic_time(model, alpha) == sympy.log(99 * alpha / (1 - alpha)) / (4 * p)
    for function in (logistic, diffusion):
        with pytest.raises(ms.InvalidModel, match="Substitute"):
            function(model, 1)


def test_plots_share_the_scale_of_the_exact_answer():
    times = [0, 10, 20, 30]
    ax = FIGURE_4.transient(times).plot()
    for course in (
        diffusion(FIGURE_4, times),
        diffusion_paths(FIGURE_4, times, 3, rng=0),
        logistic(FIGURE_4, times),
    ):
        assert course.plot(ax) is ax
        assert f"I, {course._name}" in ax.get_legend_handles_labels()[1]
        assert "approximation" in repr(course)
    density, atoms = diffusion(FIGURE_4, 20).plot().lines
    assert_close(
        np.trapezoid(density.get_ydata(), density.get_xdata()) + atoms.get_ydata().sum(), 1, abs=1e-3
    )
    assert diffusion_paths(FIGURE_4, 20, 100, rng=0).plot().patches


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: diffusion(FIGURE_4.replace(infectious_period=2), 1), ms.InvalidModel, "math.inf, not 2"),
        (lambda: diffusion(ms.SI(5), 1), ms.InvalidModel, "TuckwellWilliams, not SI"),
        (lambda: diffusion(FIGURE_4, -1), ms.InvalidModel, "times must be 0 or more"),
        (lambda: diffusion(FIGURE_4, 1, tol=0), ms.InvalidModel, "tol must be above 0"),
        (lambda: diffusion(FIGURE_4, 30, tol=1e-12), ms.TooLarge, "a larger tol"),
        (lambda: diffusion(FIGURE_4.replace(population=10**14), 99), ms.TooLarge, "diffusion_paths"),
        (lambda: diffusion_paths(FIGURE_4, 30, 10**12), ms.TooLarge, "fewer runs"),
        (lambda: diffusion_paths(FIGURE_4, 30, 0), ms.InvalidModel, "runs must be at least 1"),
        (
            lambda: logistic(FIGURE_4.replace(contacts=None, groups=[(98, 1), (100, 2)]), 1),
            ms.InvalidModel,
            "alike",
        ),
        (lambda: logistic_time(FIGURE_4, 1), ms.InvalidModel, "from 0.01.*below 1"),
        (lambda: logistic_time(FIGURE_4, 0.001), ms.InvalidModel, "from 0.01.*below 1"),
        (lambda: logistic_time(FIGURE_4.replace(p=0), 0.5), ms.InvalidModel, "never reaches"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
