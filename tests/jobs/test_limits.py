"""Jobs that are too large, progress, and Ctrl-C."""

import gc
import os
import re
import signal
import sys
import threading
import tracemalloc

import numpy as np
import pytest

import markovsir as ms
from markovsir.jobs import running
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.solvers.reference.base import Reference
from markovsir.solvers.uniformization.layout import Layout

HUGE = ms.SIR(10**9, beta=2)


@pytest.mark.parametrize(
    "call",
    [
        HUGE.final_size,
        HUGE.peak,
        ms.SteppedSIR(10**12, beta=2, gamma=0, dt=0.1).final_size,
        ms.ReedFrost(10**12, p=0).peak,
        lambda: ms.SteppedSIR(10, beta=2, dt=0.1).duration(exact=True, max_minutes=0.05).probabilities,
        HUGE.states.to_array,
        ms.ReedFrost(10**9, p=1e-8).final_size,
        lambda: ms.ReedFrost(10**12, p=1e-8).simulate(1),
        lambda: ms.SteppedSIR(20, beta=2, dt=1e-12).transient(5),
        HUGE.generator,
        HUGE.embedded,
        HUGE.duration_system,
        HUGE.expected_durations,
        lambda: HUGE.peak("S"),
        lambda: HUGE.duration().mean(),
        lambda: HUGE.duration().cdf(30),
        lambda: HUGE.time_to(I=10**8).probability,
        lambda: HUGE.transient(30),
        lambda: HUGE.simulate(10**6),
        lambda: HUGE.replace(population=10**15).final_size(),
        lambda: HUGE.replace(population=10**15).duration().sf(30),
        lambda: HUGE.replace(population=10**15).generator(),
        lambda: ms.SIR(10**6, beta=2).transient(30),
        lambda: ms.SI(10**7).transient(12),
        lambda: ms.SIR(10**6, beta=2).transient(0.1).probabilities,
        lambda: ms.SIR(10**6, beta=2).final_size(method="reference"),
        lambda: ms.SIR(10, beta=2).simulate(10**12),
        lambda: ms.SIR(1000, beta=2).simulate(10**7, events=True),
        lambda: ms.SIR(10, beta=1e9).transient(1, method="reference"),
        lambda: ms.SIR(10**5, beta=0.5).final_size(max_minutes=0.01).logpmf(10**5),
    ],
)
def test_a_job_that_is_too_large_is_refused_with_its_cost(call):
    with pytest.raises(ms.TooLarge, match=r"would take about \d.*Try "):
        call()


def test_a_near_goal_is_cheap_in_a_large_population():
    """So few are infected that it is the gambler's ruin, at odds of 2 to 1."""
    wait = ms.SIR(10**6, beta=2).time_to(I=10, max_minutes=0.01)
    assert wait.probability == pytest.approx((1 - 2**-1) / (1 - 2**-10), rel=1e-4, abs=0)


def test_without_recovery_the_peak_is_the_final_size_and_costs_nothing():
    assert ms.SI(10**6).peak(max_minutes=0.01).pmf(10**6) == 1
    assert ms.SIR(10**6, beta=2, gamma=0, recovered=5).peak(max_minutes=0.01).pmf(10**6 - 5) == 1


def test_fractions_are_refused_in_favour_of_floats():
    with pytest.raises(ms.TooLarge, match="Try floats instead of fractions, or a population of"):
        ms.SIR(2000, beta=2).final_size(exact=True)


@pytest.mark.parametrize(
    "limit", [{"max_minutes": 0.002}, {"max_memory": "3 MB"}, {"max_memory": 3e6}], ids=str
)
@pytest.mark.parametrize("question", ["final_size", "generator", "expected_durations"])
def test_the_population_that_is_suggested_fits(question, limit):
    with pytest.raises(ms.TooLarge) as refusal:
        getattr(HUGE, question)(**limit)
    fits = int(re.search(r"population of ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert fits > 100
    getattr(HUGE.replace(population=fits), question)(**limit)


def sirs(n):
    return ms.Compartmental({"S": n - 1, "I": 1, "R": 0}, {"S -> I": "3*S*I/N", "I -> R": "I", "R -> S": "R"})


@pytest.mark.parametrize(
    "ask",
    [
        lambda n: ms.SIR(n, beta=2, stages=12).duration(max_memory="20MB").mean(),
        lambda n: ms.SEIR(n, beta=2, sigma=1).peak(max_memory="5MB"),
        lambda n: ms.SIR(n, beta=2).transient(10, max_minutes=0.002),
        lambda n: ms.SIR(n, beta=2).duration(max_minutes=0.001).median(),
        lambda n: ms.SIR(n, beta=2).final_size(exact=True, max_minutes=0.002),
        lambda n: ms.ReedFrost(n, p=0.01).time_to(I=4, max_memory="5MB").mean(),
        lambda n: sirs(n).duration(max_memory="4MB").mean(),
        lambda n: ms.closed_forms.final_size_probabilities(model=ms.SIR(n, beta=2), max_minutes=0.002),
    ],
)
def test_the_population_that_is_suggested_fits_and_twice_as_many_do_not(ask):
    with pytest.raises(ms.TooLarge) as refusal:
        ask(10**7)
    fits = int(re.search(r"population of ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    ask(fits)
    with pytest.raises(ms.TooLarge):
        ask(2 * fits + 1)


def test_no_population_is_suggested_where_none_would_help():
    with pytest.raises(ms.TooLarge, match="Try fewer times, or a higher max_memory"):
        ms.SIR(100, beta=2).transient(range(10**4), max_memory="1MB")


SMALL, MANY = ms.SIR(3, beta=2), range(10**11)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ms.ReedFrost(10**9, p=0.02).peak(max_memory="2GB"),
        lambda: ms.TuckwellWilliams(10**9, p=0.1, contacts=4, infectious_period=2).peak(),
        lambda: ms.SteppedSIR(10**10, beta=2, dt=0.1).transient(1),
        lambda: SMALL.final_size().rvs(10**12),
        lambda: SMALL.duration().rvs((10**6, 10**6)),
        lambda: SMALL.transient(MANY),
        lambda: SMALL.transient(MANY, digits=20),
        lambda: SMALL.simulate(1, times=MANY),
        lambda: SMALL.final_size().cdf([MANY]),
        lambda: SMALL.final_size().pgf(np.broadcast_to(0.5, 10**11)),
        lambda: SMALL.duration(digits=20).cdf(MANY),
        lambda: SMALL.duration().ppf(MANY),
        lambda: SMALL.deterministic().solve(MANY),
        lambda: ms.closed_forms.bailey_mean(ms.SI(3), MANY),
        lambda: ms.validate(SMALL, final_size=MANY),
        lambda: ms.testing.assert_matches(SMALL, int, runs=10**9),
    ],
)
def test_nothing_large_is_allocated_before_the_refusal(call):
    tracemalloc.start()
    try:
        with pytest.raises(ms.TooLarge, match="would take about"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


def test_a_lack_of_memory_is_a_refusal(monkeypatch):
    monkeypatch.setattr(Reference, "absorption", lambda *_: np.empty(2**58))
    with pytest.raises(ms.TooLarge, match="Memory ran out in final_size"):
        SMALL.final_size(method="reference")


def test_a_job_that_outruns_its_estimate_is_stopped(monkeypatch):
    monkeypatch.setattr(running, "_OVERRUN_FACTOR", 0)
    monkeypatch.setattr(running, "_COMPILE_SECONDS", 0.05)
    with pytest.raises(ms.TooLarge, match="was stopped after"):
        ms.SIR(10**7, beta=2).final_size()


def test_a_job_is_stopped_when_the_process_outgrows_max_memory(monkeypatch):
    monkeypatch.setattr(Reference, "cost", lambda *_: Cost(1, 1, 0))
    monkeypatch.setattr(running, "_COMPILE_BYTES", 0)
    with pytest.raises(ms.TooLarge, match="outgrew max_memory, which is 20 MB"):
        ms.SIR(10_000, beta=2).final_size(method="reference", max_memory="20MB")


def test_progress_goes_to_standard_error_when_asked_for(capsys):
    ms.SIR(20_000, beta=2).final_size(progress=True)
    printed = capsys.readouterr()
    assert re.search(r"The final size.*100%", printed.err)
    assert printed.out == ""


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"), [(True, None, True), (False, None, False), (True, False, False)]
)
def test_by_default_progress_shows_only_on_a_terminal(capsys, monkeypatch, terminal, progress, shown):
    monkeypatch.setattr(running, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    ms.SIR(20_000, beta=2).final_size(progress=progress)
    assert ("The final size" in capsys.readouterr().err) == shown


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="a process cannot send itself Ctrl-C on Windows")
@pytest.mark.parametrize(
    ("solve", "population"),
    [
        (lambda model: model.final_size(tol=0), 5 * 10**6),
        (lambda model: model.peak(), 10**5),
        (lambda model: model.duration().mean(), 5 * 10**6),
        (lambda model: model.duration().cdf(20), 2 * 10**5),
        (lambda model: model.transient(20), 10**4),
        (lambda model: model.final_size(exact=True), 400),
        (lambda model: model.transient(20, method="reference"), 200),
        (lambda model: model.simulate(10_000), 10**6),
        (lambda model: ms.ReedFrost(model.population, p=2 / model.population).final_size(), 10**4),
        (lambda model: ms.SteppedSIR(model.population, beta=2, dt=0.001).transient(20), 500),
        (
            lambda model: ms.TuckwellWilliams(model.population, p=0.1, contacts=9, infectious_period=3).peak(
                tol=1e-6
            ),
            500,
        ),
    ],
)
def test_ctrl_c_stops_the_solve_and_its_threads(solve, population):
    """Each of these would run for a minute or more."""
    solve(ms.SIR(5, beta=2))
    # Hypothesis leaves a callback on the garbage collector, in which Python would ignore the interrupt.
    callbacks, gc.callbacks[:] = list(gc.callbacks), []
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.7, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(ms.SIR(population, beta=2))
    finally:
        timer.cancel()
        gc.callbacks[:] = callbacks
        signal.signal(signal.SIGINT, previous)
    for thread in threading.enumerate():
        if thread.name.startswith("markovsir"):
            thread.join(5)
            assert not thread.is_alive()


@pytest.mark.parametrize(
    ("cause", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (ValueError, SystemError)]
)
def test_a_ctrl_c_that_numba_has_wrapped_is_still_one(monkeypatch, cause, raised):
    def solve(*_):
        wrapped = SystemError()
        wrapped.__cause__ = cause()
        raise SystemError from wrapped

    monkeypatch.setattr("markovsir.solvers.protocol.Solver.solve", solve)
    with pytest.raises(raised):
        ms.SIR(5, beta=2).final_size()


def test_a_sweep_that_outgrows_its_forecast_is_charged_for_it(monkeypatch):
    """At the threshold the forecast sees only small outbreaks, and is too low by many orders of magnitude."""
    check_seconds = Job.check_seconds

    def checked(job, seconds):
        check_seconds(job, seconds)
        assert seconds < 1, "The sweep went on beyond its limit."

    monkeypatch.setattr(Job, "check_seconds", checked)
    model = ms.SEIR(3000, beta=1, sigma=1, stages=3).given("S < 5")
    with pytest.raises(ms.TooLarge, match="outgrew max_minutes"):
        model.final_size(max_minutes=0.005)


def test_the_layouts_of_a_window_count_against_its_time(monkeypatch):
    sizes, around = [], Layout.around
    monkeypatch.setattr(Layout, "around", lambda *given: sizes.append(len(made := around(*given))) or made)
    ring = ms.SIR(6, beta=2, stages=10).on_graph([(k, (k + 1) % 6) for k in range(6)], infected=[0])
    with pytest.raises(ms.TooLarge, match="max_minutes"):
        ring.transient(2, max_minutes=0.002).marginal("I")
    assert 0 < sum(sizes) < 30_000
