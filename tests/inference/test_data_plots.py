"""`Fit.plot_data` draws the data and the numbers of `expected`, for each kind of data."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import markovsir as ms

SIR = ms.SIR(10, beta=2, infected=2)
SEEN = {"ill": "poisson(I)", "new": "binomial(new(I), 0.7)"}


def drawn(ax):
    """Each line's heights, by its label."""
    return {line.get_label(): np.asarray(line.get_ydata(), float) for line in ax.lines}


@pytest.fixture(scope="module")
def observed():
    return ms.fit(
        SIR, counts=SIR.simulate(2, rng=3).observe(SEEN, [1, 2, 3], rng=1), observe=SEEN, free="beta"
    )


def test_each_column_of_each_run_has_its_data_its_mean_and_its_band(observed):
    axes, groups = observed.plot_data().figure.axes, observed.expected().groupby(["run", "column"])
    for ax, ((run, name), rows) in zip(axes, groups, strict=True):
        assert (ax.get_title(), ax.get_ylabel()) == (f"run {run}", name)
        assert np.array_equal(drawn(ax)["observed"], rows["observed"])
        assert np.array_equal(drawn(ax)["mean, given the rows before"], rows["expected"])
        assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*rows["low"], *rows["high"]}


def test_the_axes_and_the_run_can_be_chosen(observed):
    _, (one, *two) = plt.subplots(3)
    assert observed.plot_data(one, run=1) is one
    assert {"ill: observed", "new: observed"} <= drawn(one).keys()
    observed.plot_data(two, run=0)
    assert [ax.get_ylabel() for ax in two] == ["ill", "new"]
    with pytest.raises(ms.InvalidModel, match="need 4 panels"):
        observed.plot_data(two)
    with pytest.raises(ms.InvalidModel, match="Say which to draw"):
        observed.plot_data(run=7)


def test_dates_and_empty_cells():
    table = {"date": ["2024-03-01", "2024-03-02", "2024-03-04"], "ill": [3, None, 1]}
    ax = ms.fit(
        SIR, counts=table, observe=ms.Observation({"ill": "I"}, t0="2024-02-29"), free="beta"
    ).plot_data()
    assert list(pd.DatetimeIndex(ax.lines[0].get_xdata()).day) == [1, 2, 4]
    assert np.isnan(drawn(ax)["observed"]).tolist() == [False, True, False]


def test_of_many_runs_the_first_are_drawn():
    fit = ms.fit(SIR, counts=SIR.simulate(9, rng=1, times=[0, 1]).paths, free="beta")
    axes = fit.plot_data().figure.axes
    assert [ax.get_ylabel() for ax in axes] == [*"SIR"] * 4
    assert axes[-1].get_title() == "run 3 (of 9)"


def test_a_log_has_each_kind_of_event_beside_the_integral_of_its_rate():
    log = {"run": [*"aaabb"], "time": [1, 1.5, 3, 0, 2], "S": [2, 1, 1, 2, 2], "I": [1, 2, 1, 1, 0]}
    fit = ms.fit(ms.SIR(3, beta=3), events=log, free="gamma")
    infections, removals, _, second = map(drawn, fit.plot_data().figure.axes)
    assert (infections["observed"].tolist(), removals["observed"].tolist()) == ([0, 1, 1], [0, 0, 1])
    assert infections["integral of the fitted rate"] == pytest.approx([0, 2 * 0.5, 2 * 0.5 + 2 * 1.5])
    assert second["integral of the fitted rate"] == pytest.approx([0, 2 * fit.estimates["gamma"]])


def test_the_integral_of_the_rate_of_one_kind_of_event():
    """Nobody is susceptible, so the rate of removals is known: gamma times the number who are left."""
    fit = ms.fit(ms.SIR(4, beta=1, infected=4), events={"I -> R": [0, 1, 3]}, free="gamma")
    integral = drawn(fit.plot_data())["integral of the fitted rate"]
    assert integral == pytest.approx(1 + fit.estimates["gamma"] * np.array([3, 3 + 2 * 2]), rel=1e-6)


def test_households_have_a_panel_for_each_kind():
    table = {"susceptible": [1, 1, 2, 2], "infected": 1, "cases": [0, 1, 0, 2], "households": [9, 3, 5, 4]}
    axes = ms.fit(ms.ReedFrost(3, p=0.5), households=table, free="p").plot_data().figure.axes
    assert [[bar.get_height() for bar in ax.patches] for ax in axes] == [[9, 3], [5, 0, 4]]
    assert [drawn(ax)["expected"].sum() for ax in axes] == pytest.approx([12, 9])


def test_households_with_types_are_added_up():
    home = ms.Multitype({"child": 2, "adult": 1}, {"adult": 1}, beta=1.4)
    table = home.simulate(40, rng=1).to_frame()
    _, children, _ = axes = ms.fit(home, households=table, free="beta").plot_data().figure.axes
    assert [bar.get_height() for bar in children.patches] == np.bincount(table["cases_child"]).tolist()
    assert [drawn(ax)["expected"].sum() for ax in axes] == pytest.approx([40] * 3)


def test_chains():
    ax = ms.fit(ms.ReedFrost(3, p=0.5), chains={"chain": ["1", "1", "1-2"]}, free="p").plot_data()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "1-2", "other"]
    assert [bar.get_height() for bar in ax.patches] == [2, 1, 0]
