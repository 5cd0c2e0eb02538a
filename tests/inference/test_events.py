"""The likelihood of a log of events, against sums that are written out here."""

import math
import warnings

import numpy as np
import pandas as pd
import planted
import pytest
from oracles import assert_close

import markovsir as ms

SIR = ms.SIR(4, beta=1.5, gamma=0.5)
#: Two runs, of which the second has a tie.
LOG = pd.DataFrame(
    [
        *[(1, 0, 3, 1), (1, 0.5, 2, 2), (1, 1.25, 2, 1), (1, 2, 2, 0)],
        *[(2, 0, 3, 1), (2, 0.25, 2, 2), (2, 0.75, 1, 3), (2, 0.75, 1, 2), (2, 1.5, 1, 1), (2, 4, 1, 0)],
    ],
    columns=["run", "time", "S", "I"],
)
#: The integrals of S*I/N and of I over both runs.
PAIRS, INFECTIVES = (1.5 + 3 + 1.5 + 0.75 + 2 + 1.5 + 2.5) / 4, 0.5 + 1.5 + 0.75 + 0.25 + 1 + 1.5 + 2.5


def by_hand(log, rates):
    """`rates(row)` gives each event's rate by the change that it makes."""
    total = 0.0
    for _, run in log.groupby("run"):
        rows = run.drop(columns="run").to_numpy()
        for (before, *state), (after, *following) in zip(rows, rows[1:], strict=False):  # noqa: RUF007
            change, events = tuple(np.subtract(following, state)), rates(*state)
            total += (math.log(events[change]) if any(change) else 0) - sum(events.values()) * (
                after - before
            )
    return total


def sir_rates(s, i):
    return {(-1, 1): 1.5 * s * i / 4, (0, -1): 0.5 * i}


def test_the_estimates_are_events_over_exposure():
    assert_close(ms.loglik(SIR, events=LOG), by_hand(LOG, sir_rates), rel=1e-14)
    fit = ms.fit(SIR, events=LOG, free=["beta", "gamma"])
    assert_close(list(fit.estimates.values()), [3 / PAIRS, 5 / INFECTIVES], rel=1e-6)
    table = fit.expected()
    assert (table["event"].tolist(), table["observed"].tolist()) == (["S -> I", "I -> R"], [3, 5])
    assert_close(table["expected"], [3, 5], rel=1e-6)
    low, high = fit.interval("gamma")
    for end in (low, high):  # The profile is that of a Poisson count.
        assert_close(
            5 * math.log(5 / INFECTIVES / end) - 5 + end * INFECTIVES, 3.841458820694124 / 2, rel=1e-6
        )


@pytest.mark.parametrize(
    ("model", "names", "rates"),
    [
        (ms.SI(6, beta=2), "S", lambda s: {(-1,): 2 * s * (6 - s) / 6}),
        (ms.SIS(6, beta=1, gamma=2), "I", lambda i: {(1,): i * (6 - i) / 6, (-1,): 2 * i}),
        (
            ms.SEIR(9, beta=2, sigma=3, scaling="N-1"),
            "SEI",
            lambda s, e, i: {(-1, 1, 0): 2 * s * i / 8, (0, -1, 1): 3 * e, (0, 0, -1): i},
        ),
        (
            ms.Compartmental(
                {"S": 4, "I": 1, "R": 0}, {"S -> I": "S*sqrt(I)", "I -> R": "3*I", "S -> R": "S/5"}
            ),
            "SI",
            lambda s, i: {(-1, 1): s * math.sqrt(i), (0, -1): 3 * i, (-1, 0): s / 5},
        ),
    ],
    ids=["SI", "SIS", "SEIR", "declared"],
)
def test_every_continuous_model_with_exact_and_with_rounded_times(model, names, rates):
    log = model.simulate(20, rng=1, events=True).paths[["run", "time", *names]]
    for written in log, log.round(1):
        assert_close(ms.loglik(model, events=written), by_hand(written, rates), rel=1e-13)


def test_small_outbreaks_give_the_true_rates():
    """Taken for counts at chosen times, these logs give a beta of about 2.5."""
    log = planted.events(planted.runs_of(lambda rng: planted.gillespie(rng, 5, 2), 2000, seed=1))["paths"]
    fit = ms.fit(ms.SIR(5, beta=1), events=log, free=["beta", "gamma"])
    for name, truth in ("beta", 2), ("gamma", 1):
        low, high = fit.interval(name, 0.999)
        assert low < truth < high < 1.2 * low


def test_a_last_row_without_an_event_is_a_time_in_which_nothing_happened():
    cut = LOG[LOG["time"] <= 1]
    watched = pd.concat([cut, cut.groupby("run").tail(1).assign(time=1.0)])
    assert_close(
        ms.loglik(SIR, events=watched),
        by_hand(watched.sort_values("run", kind="stable"), sir_rates),
        rel=1e-14,
    )
    assert "2 run(s) stop at an event" in ms.fit(SIR, events=cut, free="beta").notes[-1]
    assert not any("stop at an event" in note for note in ms.fit(SIR, events=watched, free="beta").notes)


def test_a_log_that_lacks_its_start_is_given_the_models():
    whole = SIR.simulate(200, rng=1, events=True).paths[["run", "time", "S", "I"]]
    rounded, is_event = whole.round(1), whole["time"] > 0
    assert (rounded["time"][is_event] == 0).any()
    assert_close(ms.loglik(SIR, events=rounded[is_event]), by_hand(rounded, sir_rates), rel=1e-13)
    assert ms.validate(SIR, paths=rounded[is_event]).passed


def test_outbreaks_that_begin_alike_on_different_days_are_given_no_start():
    later = LOG[LOG["time"] > 0]
    dated = later.assign(time=later["time"] + 100 * later["run"])
    assert_close(ms.loglik(SIR, events=dated), by_hand(later, sir_rates), rel=1e-14)


def test_a_path_a_list_and_a_likelihood(tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    runs = [run.drop(columns="run") for _, run in LOG.groupby("run")]
    for source in tmp_path / "log.csv", runs:
        assert_close(
            ms.Likelihood(SIR.replace(beta=9), events=source)(beta=1.5), by_hand(LOG, sir_rates), rel=1e-14
        )
    assert ms.loglik(SIR.replace(beta=0), events=LOG) == -math.inf


def test_counts_keep_their_meaning_and_warn_of_a_log():
    one = LOG[LOG["run"] == 1]
    with pytest.warns(UserWarning, match="looks like a log of events.*events=") as caught:
        value = ms.loglik(SIR, counts=one)
    assert caught[0].filename == __file__
    chances = [
        SIR.replace(infected=i, recovered=4 - s - i).transient(gap).probability(S=2, I=after)
        for s, i, gap, after in [(3, 1, 0.5, 2), (2, 2, 0.75, 1), (2, 1, 0.75, 0)]
    ]
    assert_close(value, np.log(chances).sum(), rel=1e-10)
    with pytest.raises(ms.InvalidData, match=r"row 7.*times must rise.*give them as events="):
        ms.loglik(SIR, counts=LOG)
    with warnings.catch_warnings(action="error"):
        ms.loglik(SIR, counts=one.assign(time=range(4)))


@pytest.mark.parametrize(
    ("model", "log", "error", "cause"),
    [
        (SIR, LOG.drop(index=6), ms.InvalidData, "row 7: no single event leads to S=1, I=2.*as counts="),
        (SIR, LOG.assign(S=LOG["S"].mask(LOG.index == 3, 3)), ms.InvalidData, "S rises from 2 to 3"),
        (SIR, LOG.drop(columns="S"), ms.InvalidData, "I cannot determine the state"),
        (SIR.replace(stages=2), LOG, ms.InvalidData, "i1 or i2"),
        (ms.ReedFrost(4, p=0.5), LOG, ms.InvalidModel, "moves in steps.*counts="),
        (
            ms.SEIR(4, beta=1, sigma=1),
            pd.DataFrame({"time": [0, 1], "S": [3, 2], "E": [1, 2], "I": 0}),
            ms.InvalidData,
            "row 1: SEIR cannot produce S=2, E=2, I=0.*with any parameters",
        ),
    ],
)
def test_what_is_no_log_of_this_model_is_refused(model, log, error, cause):
    with pytest.raises(error, match=cause):
        ms.loglik(model, events=log)


def test_a_report_shows_no_start_that_played_no_part():
    later = LOG[(LOG["run"] == 2) & (LOG["time"] > 0)]
    fit = ms.fit(SIR, events=later, free="beta")
    assert fit.model.infected == 1
    for text in repr(fit), fit._repr_html_():
        assert "infected=1" not in text
        assert "model.replace(infected=2)" in text
    assert "infected" not in fit.plot().get_title()
    assert "infected=1" in repr(ms.fit(SIR, events=LOG, free="beta"))
