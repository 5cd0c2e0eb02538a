"""The interface of the laws, held against SciPy's."""

import html
import math
import pickle
from fractions import Fraction

import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import assert_close, log, triangular_final_size, worst_event_error
from scipy import stats

import markovsir as ms

MODEL = ms.SIR(20, beta=2, infected=2)
POINTS = np.array([[-math.inf, -1, 0, 2, 2.5], [7, 19.99, 20, 21, math.inf]])


@pytest.fixture(params=[False, True], ids=["floats", "fractions"])
def size(request):
    return MODEL.final_size(exact=request.param)


@pytest.fixture(scope="module")
def peer():
    return stats.rv_discrete(values=(range(2, 21), [float(p) for p in triangular_final_size(MODEL)[2:]]))


@pytest.mark.parametrize("name", ["pmf", "cdf", "sf", "logpmf", "logcdf", "logsf"])
def test_curves_mean_what_they_do_in_scipy(size, peer, name):
    values = getattr(size, name)(POINTS)
    assert values.shape == POINTS.shape
    assert_close(values, getattr(peer, name)(POINTS), abs=1e-13)
    assert math.isnan(getattr(size, name)(math.nan))
    assert np.ndim(getattr(size, name)(7)) == 0
    assert getattr(size, name)([]).shape == (0,)


def test_summaries_mean_what_they_do_in_scipy(size, peer):
    q = [-0.1, 0, 1e-30, 0.2, 0.5, 0.97, 1, 1.1, math.nan]
    assert_close(size.ppf(q), peer.ppf(q))
    assert_close(size.isf([0.1, 0.6, 1]), peer.isf([0.1, 0.6, 1]))
    assert (size.support(), size.median(), size.interval(0.8)) == (
        peer.support(),
        peer.median(),
        peer.interval(0.8),
    )
    assert_close([size.mean(), size.var(), size.std()], [peer.mean(), peer.var(), peer.std()], rel=1e-13)
    assert_close(size.moment([0, 3, 20]), [1, peer.moment(3), peer.expect(lambda k: k**20.0)], rel=1e-13)
    assert_close(size.pgf([0, 0.5, 1]), [0, peer.expect(lambda k: 0.5**k), 1], rel=1e-13)
    assert_close(size.pgf(-1 + 0j).real, peer.expect(lambda k: (-1.0) ** k), rel=1e-12)
    assert size.ppf(size.cdf(range(2, 21))).tolist() == list(range(2, 21))


def test_an_exact_law_gives_fractions():
    size = ms.SIR(3, beta=2).final_size(exact=True)
    answers = [
        size.pmf(3),
        size.cdf(2),
        size.sf(9),
        size.mean(),
        size.var(),
        size.pgf("1/2"),
        size.conditional(2, 3).pmf(2),
    ]
    assert answers == [
        Fraction(x) for x in ("64/175", "111/175", "0", "339/175", "24204/30625", "109/350", "9/25")
    ]
    assert all(type(answer) is Fraction for answer in answers)


def test_a_small_sf_is_summed_from_its_own_end():
    model = ms.SIR(100, beta=0.5)
    assert_close(model.final_size().sf(95), sum(triangular_final_size(model)[96:]), rel=1e-12)
    assert_close(model.final_size().logcdf(95), -sum(triangular_final_size(model)[96:]), rel=1e-12)


def test_a_quantile_in_the_dropped_tail_is_solved_again():
    model = ms.SIR(100, beta=0.5)
    assert model.final_size(tol=1e-3).isf(1e-15) == model.final_size(exact=True).isf(1e-15)


def test_draws_are_seeded_and_follow_the_law(size):
    draws = size.rvs(20_000, random_state=3)
    assert draws.dtype.kind == "i"
    assert (draws == size.rvs(20_000, random_state=np.random.default_rng(3))).all()
    assert (
        stats.chisquare(np.bincount(draws)[2:], 20_000 * size.probabilities[2:].astype(float)).pvalue > 0.01
    )
    assert size.rvs((2, 3), np.random.RandomState(1)).shape == (2, 3)
    assert type(size.rvs()) is int


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize(("beta", "low", "high"), [(2, 20, 60), (2, 0, 5.5), (0.2, 50, None), (1e-9, 55, 58)])
def test_conditional_includes_both_ends_and_keeps_its_bound(beta, low, high, tol):
    model = ms.SIR(60, beta=beta)
    kept = [p * (low <= k <= (high or 60)) for k, p in enumerate(triangular_final_size(model))]
    exact = [p / sum(kept) for p in kept]
    law = model.final_size(tol=tol).conditional(low, high)
    assert worst_event_error(law.probabilities, exact) <= law.error_bound < 3 * (tol or 1e-11)
    assert_close(law.logpmf(law.values), [log(p) for p in exact], abs=2e-9)


def test_conditioning_on_the_impossible_is_refused(size):
    for law, ends in ((size, (0, 1)), (size, (2.2, 2.8)), (size, (21, None)), (MODEL.duration(), (1, 1))):
        with pytest.raises(ms.InvalidModel, match="probability 0"):
            law.conditional(*ends)
    with pytest.raises(ms.InvalidModel, match="low must be at most high"):
        size.conditional(5, 4)


def test_tables(size):
    frame = size.to_frame()
    assert frame["value"].tolist() == list(range(21))
    for name in ("pmf", "cdf", "sf"):
        assert frame[name].tolist() == getattr(size, name)(size.values).tolist()
    frame = MODEL.duration().to_frame()
    assert list(frame) == ["time", "pdf", "cdf", "sf"]
    assert_close(frame["cdf"].iloc[[0, -1]], [0, 0.999], abs=1e-9)


def test_probabilities_cannot_be_changed_by_accident(size):
    with pytest.raises(ValueError, match="read-only"):
        size.probabilities[2] = 0


def results():
    return [
        MODEL.final_size(),
        MODEL.peak(exact=True),
        MODEL.duration(),
        MODEL.transient(1),
        MODEL.transient([0, 1, 2]),
        MODEL.simulate(5, rng=1),
        MODEL.simulate(5, rng=1, events=True),
    ]


def test_every_printed_result_and_plot_names_the_scaling():
    for result in results():
        assert "scaling='N'" in repr(result)
        assert "scaling='N'" in html.unescape(result._repr_markdown_() or result._repr_html_())
        ax = result.plot()
        assert "scaling='N'" in ax.get_title()
        assert ax.get_xlabel()
        assert ax.get_ylabel()


def test_plots_draw_the_law_on_the_axes_given():
    _, ax = plt.subplots()
    assert MODEL.final_size().plot(ax, label="mine") is ax
    assert_close(ax.patches[0].get_data().values, triangular_final_size(MODEL)[2:], rel=1e-13)
    assert ax.patches[0].get_label() == "mine"
    times, heights = MODEL.duration().plot().lines[0].get_data()
    assert_close(np.trapezoid(heights, times), 0.999, abs=1e-3)


def test_titles_side_by_side_do_not_overlap():
    figure, axes = plt.subplots(1, 3, figsize=(10, 3))
    for ax in axes:
        MODEL.final_size().plot(ax)
    figure.draw_without_rendering()
    left, middle, right = (ax.title.get_window_extent() for ax in axes)
    assert left.x1 < middle.x0 < middle.x1 < right.x0
    assert "scaling='N'" in axes[0].get_title()


def test_showing_a_lazy_law_solves_nothing():
    law = ms.SIR(10**12, beta=2).duration()
    assert "on demand" in repr(law)
    assert "on demand" in law._repr_html_()


def test_results_survive_pickling():
    for result in results():
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    for options in ({}, {"method": "reference"}):
        law = MODEL.time_to(I=5, **options)
        expected = law.mean(), law.cdf(2)
        law = pickle.loads(pickle.dumps(law))
        assert (law.mean(), law.cdf(2)) == expected
    size = pickle.loads(pickle.dumps(ms.SIR(50, beta=1e-9).final_size()))
    assert size.logpmf(50) < -900


def test_a_plot_says_what_it_is_conditional_on_and_titles_its_numbers_as_typed():
    ax = ms.SIR(2, beta="2/3", gamma=1 / 3).time_to(I=2).plot()
    assert ax.get_xlabel().endswith("given that it happens (probability 0.5)")
    assert "beta=2/3, gamma=0.333333," in ax.get_title()
    assert ms.SIR(2, beta=1).duration().plot().get_xlabel() == "duration"


def test_only_a_duration_of_very_different_scales_gets_a_logarithmic_axis():
    assert ms.SIR(200, beta=0.5, gamma=0.2).duration().plot().get_xscale() == "linear"
    assert ms.SIS(40, beta=2).duration().plot().get_xscale() == "log"
