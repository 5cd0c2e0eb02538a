import numpy as np
import pytest
from hypothesis import given
from oracles import assert_close, log, recursive_peak, triangular_final_size, worst_event_error
from strategies import sir_models

import markovsir as ms


@pytest.mark.parametrize(("n", "mean"), [(20, 4.33670962465097), (100, 11.7167415968376)])
def test_reference_means(n, mean):
    assert_close(ms.SIR(n, beta=2).peak().mean(), mean, rel=1e-13)


@given(sir_models(largest=14, fewest_infected=0))
def test_every_solver_agrees_with_the_recursion(model):
    exact = recursive_peak(model)
    assert model.peak(exact=True).probabilities.tolist() == exact
    for method in ("sweep", "reference"):
        peak = model.peak(method=method)
        assert_close(peak.probabilities, exact, rel=1e-13)
        assert worst_event_error(peak.probabilities, exact) <= peak.error_bound < 1e-12


@pytest.mark.parametrize("tol", [None, 1e-6, 0.5])
@pytest.mark.parametrize("beta", [1e-30, 0.5, 3, 1e30])
def test_bound_and_tails(beta, tol):
    model = ms.SIR(22, beta=beta, infected=2)
    peak, exact = model.peak(tol=tol), recursive_peak(model)
    assert worst_event_error(peak.probabilities, exact) <= peak.error_bound <= (tol or 0) + 1e-12
    assert_close(peak.logpmf(peak.values), [log(p) for p in exact], rel=1e-13, abs=2e-9)


def test_runs_of_caps_on_threads_join_up():
    model = ms.SIR(600, beta=3, infected=2)
    peak = model.peak()
    assert_close(peak.probabilities.sum(), 1, abs=peak.error_bound)
    # Everybody is infected at once only if nobody recovers first.
    s = np.arange(1, 599)
    assert_close(peak.pmf(600), np.prod(s / (s + 200)), rel=1e-12)
    for cap in (3, 40, 180, 181, 400):
        assert_close(peak.sf(cap - 1), model.time_to(I=cap).probability, rel=1e-11)


@pytest.mark.parametrize("options", [{}, {"method": "reference"}, {"exact": True}], ids=str)
def test_peaks_of_the_other_compartments(options):
    model = ms.SIR(12, beta=1e-40, infected=2, recovered=1)
    assert model.peak("S", **options).pmf(9) == 1
    recovered = model.peak(of="R", **options)
    assert_close(
        recovered.logpmf(range(1, 13)),
        [log(p) for p in triangular_final_size(model)[:12]],
        rel=1e-13,
        abs=1e-15,
    )
    assert model.replace(gamma=0).peak("R", **options).pmf(1) == 1
