"""Estimates and intervals against published values and formulas, and what a fit says when it is in trouble."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from loglik_oracles import published
from scipy import optimize, stats
from studies import intervals

import markovsir as ms
from markovsir.inference import maximisation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DROP = stats.chi2.ppf(0.95, 1) / 2
EYAM = ms.SIR(261, beta=0.02, gamma=3, scaling="none")


def pairs(infected, spared):
    """Households of two, which make the likelihood binomial."""
    return pd.DataFrame({"susceptible": 1, "infected": 1, "cases": [1, 0], "households": [infected, spared]})


def to_digits(printed):
    """Equal once rounded as the text is."""
    return pytest.approx(float(printed), abs=0.5 * 10 ** -len(printed.split(".")[1]), rel=0)


@pytest.fixture(scope="module")
def eyam():
    return ms.fit(EYAM, counts=published("eyam.csv"), free=["beta", "gamma"])


@pytest.mark.parametrize(
    ("beta", "gamma"), [(1, 1), (20, 3e3), (2e-5, 3e3), (20, 3e-3), (2e-5, 3e-3), (0, 0), (1e-30, 1e30)]
)
def test_eyam_from_any_start(beta, gamma):
    fit = ms.fit(EYAM.replace(beta=beta, gamma=gamma), counts=published("eyam.csv"), free=["beta", "gamma"])
    assert fit.estimates == {"beta": to_digits("0.019602"), "gamma": to_digits("3.2038")}
    assert fit.loglik == to_digits("-40.5179923")
    assert fit.loglik == ms.loglik(fit.model, counts=published("eyam.csv"))
    assert (fit.converged, fit.on_boundary, fit.unidentified, fit.warnings) == (True, [], [], [])


@pytest.mark.parametrize("start", [0, 1e-40, 0.9, 1 - 1e-15])
@pytest.mark.parametrize(
    ("model", "kind", "least", "figures"),
    [
        (ms.ReedFrost, "households", 3, "0.1113308 0.10201 0.12113 -802.419213 1606.84"),
        (ms.ReedFrost, "households", 4, "0.1165240 0.10625 0.12735 -710.145645 1422.29"),
        (ms.ReedFrost, "chains", 4, "0.1161669 0.10593 0.12695 -826.243759 1654.49"),
        (ms.Greenwood, "chains", 4, "0.1189794 0.10852 0.13000 -828.124871 1658.25"),
        (ms.ReedFrost, "chains", 3, "0.1109173 0.10164 0.12067 -928.072289 1858.14"),
        (ms.Greenwood, "chains", 3, "0.1208019 0.11075 0.13136 -926.077166 1854.15"),
    ],
)
def test_colds(model, kind, least, figures, start):
    data = pd.read_csv(published(f"colds-{kind}.csv")).query(f"susceptible >= {least}")
    fit = ms.fit(model(5, p=start), free=["p"], **{kind: data})
    assert [fit.estimates["p"], *fit.interval("p"), fit.loglik, fit.aic] == list(
        map(to_digits, figures.split())
    )


def test_another_confidence():
    fit = ms.fit(ms.ReedFrost(5, p=0.5), households=published("colds-households.csv"), free="p")
    assert fit.interval("p", 0.975) == (to_digits("0.10071"), to_digits("0.12258"))


@pytest.mark.parametrize(("p", "community"), [(0.5, 0), (0.999, 1e-9), (1e-9, 0.999), (1, 1)])
def test_tecumseh(p, community):
    model = ms.ReedFrost(5, p=p, community=community)
    fit = ms.fit(model, households=published("tecumseh-households.csv"), free=["p", "community"])
    escapes = 1 - fit.model.community, 1 - fit.model.p
    assert (*escapes, fit.loglik) == tuple(map(to_digits, ["0.868405", "0.839090", "-460.812678"]))


def test_an_interval_ends_where_the_profile_has_dropped(eyam):
    likelihood = ms.Likelihood(EYAM, counts=published("eyam.csv"))
    for beta in eyam.interval("beta"):
        best = optimize.minimize_scalar(
            lambda gamma, beta=beta: -likelihood(beta=beta, gamma=gamma), (2, 3, 5)
        )
        assert -best.fun == pytest.approx(eyam.loglik - DROP, abs=1e-6)
        assert eyam.profile("beta", beta).to_numpy() == pytest.approx(
            np.array([[beta, best.x, -best.fun]]), rel=1e-6, abs=0
        )


@pytest.mark.parametrize("scale", [1, 10**9])
def test_a_binomial_interval(scale):
    fit = ms.fit(ms.Greenwood(2, p=0.9), households=pairs(3 * scale, 17 * scale), free="p")
    assert fit.estimates["p"] == pytest.approx(0.15, rel=1e-7, abs=0)
    for end in fit.interval("p"):
        drop = scale * (3 * math.log(0.15 / end) + 17 * math.log(0.85 / (1 - end)))
        assert drop == pytest.approx(DROP, abs=1e-7 + 1e-12 * scale)


def test_a_declared_model_and_a_parameter_of_either_sign(eyam):
    rates = {"S -> I": "exp(a)*S*I", "I -> R": "I/period"}
    model = ms.Compartmental({"S": 254, "I": 7, "R": 0}, rates, {"a": 1, "period": 5})
    fit = ms.fit(model, counts=published("eyam.csv"), free="a, period", bounds={"a": (None, None)})
    expected = {"a": math.log(eyam.model.beta), "period": 1 / eyam.model.gamma}
    assert fit.estimates == pytest.approx(expected, rel=1e-6, abs=0)
    assert fit.expected()["expected"].to_numpy() == pytest.approx(
        eyam.expected()["expected"].to_numpy(), rel=1e-5, abs=0
    )


@pytest.mark.parametrize(
    ("model", "data", "estimate", "interval"),
    [
        (ms.ReedFrost(2, p=0.5), pairs(0, 20), {"p": 0}, (0, -math.expm1(-DROP / 20))),
        (ms.ReedFrost(2, p=0.5), pairs(20, 0), {"p": 1}, (math.exp(-DROP / 20), 1)),
        (ms.SIR(2, beta=1, scaling="none"), pairs(0, 20), {"beta": 0}, (0, math.expm1(DROP / 20))),
        (
            ms.SIR(2, beta=1, scaling="none"),
            pairs(20, 0),
            {"beta": math.inf},
            (1 / math.expm1(DROP / 20), math.inf),
        ),
        (
            ms.SteppedSIR(9, beta=1, gamma=4, dt=0.25, scaling="N-1"),
            pairs(20, 0),
            {"beta": 4},
            (4 * math.exp(-DROP / 20), 4),
        ),
    ],
)
def test_an_estimate_on_the_boundary(model, data, estimate, interval):
    with pytest.warns(UserWarning, match="on the boundary"):
        fit = ms.fit(model, households=data, free=list(estimate))
    assert (fit.estimates, fit.on_boundary, fit.converged) == (estimate, list(estimate), True)
    assert fit.loglik == pytest.approx(0, abs=1e-8)
    assert fit.interval(*estimate) == pytest.approx(interval, rel=1e-7, abs=0)
    assert "boundary" in repr(fit)
    assert np.ptp(fit.plot().lines[0].get_ydata()) > DROP


def test_bounds_hold_an_estimate():
    with pytest.warns(UserWarning, match="highest at 0.3"):
        fit = ms.fit(ms.ReedFrost(2, p=0.01), households=pairs(3, 17), free="p", bounds={"p": (0.3, 2)})
    assert fit.model.p == fit.interval("p")[0] == 0.3


def test_a_parameter_leaves_its_boundary_along_the_profile_of_another():
    data = published("colds-households.csv")
    with pytest.warns(UserWarning, match="community is on the boundary"):
        fit = ms.fit(ms.ReedFrost(5, p=0.5, community=0.5), households=data, free=["p", "community"])
    likelihood, low = ms.Likelihood(fit.model, households=data), fit.interval("p")[0]
    best = optimize.minimize_scalar(
        lambda c: -likelihood(p=low, community=c), bounds=(0, 0.1), options={"xatol": 1e-9}
    )
    assert best.x > 1e-3
    assert -best.fun == pytest.approx(fit.loglik - DROP, abs=1e-6)


def test_final_sizes_cannot_tell_beta_from_gamma():
    with pytest.warns(UserWarning, match="cannot tell beta and gamma apart"):
        fit = ms.fit(ms.SIR(2, beta=5, scaling="none"), households=pairs(30, 70), free=["beta", "gamma"])
    assert (fit.unidentified, fit.converged) == (["beta", "gamma"], True)
    assert fit.model.beta / fit.model.gamma == pytest.approx(3 / 7, rel=1e-5, abs=0)
    assert fit.interval("gamma") == (0, math.inf)


def test_an_outbreak_that_is_over_by_the_second_row_sets_only_lower_limits():
    counts = pd.DataFrame({"time": [0, 1], "S": [18, 0], "I": [2, 0]})
    with pytest.warns(UserWarning, match="boundary|cannot tell"):
        fit = ms.fit(ms.SIR(20, beta=2), counts=counts, free=["beta", "gamma"])
    assert {*fit.on_boundary, *fit.unidentified} == {"beta", "gamma"}
    # With infection at once, all 20 must recover within the time.
    assert fit.interval("gamma") == pytest.approx((-math.log(-math.expm1(-DROP / 20)), math.inf), rel=1e-6)


def test_final_sizes_say_nothing_about_the_latent_period():
    with pytest.warns(UserWarning, match="say nothing about sigma"):
        fit = ms.fit(
            ms.SEIR(2, beta=5, sigma=2, scaling="none"), households=pairs(30, 70), free=["beta", "sigma"]
        )
    assert fit.unidentified == ["sigma"]
    assert fit.estimates == pytest.approx({"beta": 3 / 7, "sigma": 2}, rel=1e-5, abs=0)
    assert fit.interval("sigma") == (0, math.inf)


def test_a_search_that_runs_out_says_so(monkeypatch):
    monkeypatch.setattr(maximisation, "_ROUNDS", 1)
    monkeypatch.setattr(maximisation, "_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        fit = ms.fit(ms.ReedFrost(2, p=0.9), households=pairs(3, 17), free="p")
    assert not fit.converged


def test_a_search_that_meets_a_negative_rate_says_so():
    model = ms.Compartmental({"S": 5, "I": 1}, {"S -> I": "(1 - e)*S*I"}, {"e": 0.5})
    counts = pd.DataFrame({"time": [0, 1], "I": [1, 1]})
    with pytest.warns(UserWarning, match="did not converge.*negative"):
        ms.fit(model, counts=counts, free="e")
    with pytest.warns(UserWarning, match="boundary"):
        assert ms.fit(model, counts=counts, free="e", bounds={"e": (0, 1)}).estimates == {"e": 1}


def test_data_that_a_fixed_parameter_rules_out():
    with pytest.raises(ms.InvalidData, match=r"line 3: .*for any p .*while community=0"):
        ms.fit(ms.ReedFrost(5, p=0.5), households=published("tecumseh-households.csv"), free="p")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "free must list the parameters to fit, of beta and gamma"),
        ({"free": 3}, "free must list"),
        ({"free": ["bta"]}, "Did you mean 'beta'"),
        ({"free": ["population"]}, "must be one of 'beta', 'gamma', not"),
        ({"free": ["dt"]}, "must be one of 'beta', 'gamma', not"),
        ({"free": "beta,beta"}, "twice"),
        ({"free": "beta", "bounds": {"gamma": (0, 1)}}, "in bounds must be one of 'beta'"),
        ({"free": "beta", "bounds": {"beta": 1}}, "must be a pair"),
        ({"free": "beta", "bounds": {"beta": (2, 1)}}, "no room"),
        ({"free": "beta", "bounds": [(0, 1)]}, "must be a dict"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ms.InvalidModel, match=message):
        ms.fit(ms.SteppedSIR(2, beta=1, dt=0.1), households=pairs(3, 17), **arguments)


def test_bad_questions(eyam):
    for ask in (
        lambda: eyam.interval("p"),
        lambda: eyam.interval("beta", 95),
        lambda: eyam.profile("beta", [-1]),
    ):
        with pytest.raises(ms.InvalidModel, match="must be"):
            ask()


def test_expected_households_and_chains_include_those_never_seen():
    households = pd.DataFrame({"susceptible": 2, "infected": 1, "cases": [0, 0, 1]})
    fit = ms.fit(ms.ReedFrost(3, p=0.5), households=households, free="p")
    p, q = fit.model.p, 1 - fit.model.p
    expected = [3 * q**2, 6 * p * q**2, 3 * p**2 + 6 * p**2 * q]
    assert fit.expected()["observed"].tolist() == [2, 1, 0]
    assert fit.expected()["expected"].tolist() == pytest.approx(expected, rel=1e-6, abs=0)
    chains = pd.DataFrame({"susceptible": 2, "chain": ["1", "1-0", "1-1"]})
    lines = ms.fit(ms.ReedFrost(3, p=0.5), chains=chains, free="p").expected()
    assert lines[["chain", "observed"]].to_numpy().tolist() == [["1", 2], ["1-1", 1], ["other", 0]]
    assert lines["expected"].tolist() == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("model", "free", "names", "path"),
    [
        (ms.SIR(5, beta=1), "beta", "S I", [(3, 1), (2, 1)]),
        (ms.SIS(5, beta=1), "beta", "S", [(3,), (2,)]),
        (ms.SEIR(4, beta=1, sigma=1), "beta", "S E I", [(2, 1, 0), (1, 0, 1)]),
        (ms.ReedFrost(5, p=0.5, community=0.3), "p", "S I", [(3, 1), (1, 1)]),
        (ms.SteppedSIR(5, beta=1, dt=0.5, rule="exponential"), "beta", "S I", [(3, 1), (2, 1)]),
        (
            ms.TuckwellWilliams(4, p=0.5, contacts=2, infectious_period=2),
            "p",
            "S y0 y1",
            [(3, 0, 1), (2, 0, 1)],
        ),
    ],
)
def test_expected_counts_are_means_given_the_row_before(model, free, names, path):
    def counts(end):
        return pd.DataFrame([path[0], end], columns=names.split()).assign(time=[3, 5])

    def chance(end):
        try:
            return math.exp(ms.loglik(fit.model, counts=counts(end)))
        except ms.InvalidData:
            return 0

    fit = ms.fit(model, counts=counts(path[1]), free=free)
    law = np.bincount([end[0] for end in model.states], [chance(end) for end in model.states])
    mean = law @ np.arange(law.size)
    std = math.sqrt(law @ (np.arange(law.size) - mean) ** 2)
    assert fit.expected().iloc[0].tolist() == [
        5,
        "S",
        path[1][0],
        pytest.approx(mean, rel=1e-9, abs=0),
        pytest.approx(std, rel=1e-9, abs=0),
    ]


@pytest.mark.slow
def test_a_fit_as_a_table_a_pickle_and_a_plot(eyam):
    low, high = eyam.interval("gamma")
    assert eyam.to_frame().iloc[1].tolist() == ["gamma", eyam.model.gamma, low, high]
    assert pickle.loads(pickle.dumps(eyam)).estimates == eyam.estimates
    assert "AIC" in eyam._repr_html_()
    gammas, heights = eyam.plot("gamma").lines[0].get_data()
    assert np.interp([low, high], gammas, heights) == pytest.approx(eyam.loglik - DROP, abs=0.01)


DATES = [
    "1966-06-18",
    "1966-07-03",
    "1966-07-18",
    "1966-08-02",
    "1966-08-17",
    "1966-09-01",
    "1966-09-16",
    "1966-10-16",
]


@pytest.mark.parametrize(
    "save",
    [
        lambda frame, path: frame.to_csv(
            path, sep=";", decimal=",", index=False, encoding="utf-8-sig", lineterminator="\r\n"
        ),
        lambda frame, path: frame.to_csv(path, sep="\t", index=False, encoding="utf-16"),
        lambda frame, path: frame.astype(float).assign(note="é").to_csv(path, encoding="cp1252", quoting=1),
        lambda frame, path: frame.set_axis(["Time (months)", " Susceptible", "Infected "], axis=1).to_csv(
            path
        ),
        lambda frame, path: path.write_text(f"# Eyam\n\n{frame.to_csv(index=False)},,\n\n"),
        lambda frame, path: path.write_text(frame.to_string(index=False)),
    ],
)
def test_counts_as_people_save_them(save, tmp_path, eyam):
    save(pd.read_csv(published("eyam.csv")), tmp_path / "eyam.csv")
    assert ms.loglik(eyam.model, counts=tmp_path / "eyam.csv") == eyam.loglik


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"])
def test_dates_become_days(style, tmp_path, eyam):
    frame = (
        pd.read_csv(published("eyam.csv"))
        .drop(columns="time")
        .assign(Date=pd.to_datetime(DATES).strftime(style))
    )
    frame.to_csv(tmp_path / "eyam.csv", index=False)
    daily = eyam.model.replace(beta=eyam.model.beta / 30, gamma=eyam.model.gamma / 30)
    assert ms.loglik(daily, counts=tmp_path / "eyam.csv") == pytest.approx(eyam.loglik, abs=1e-11)


@pytest.mark.parametrize("kind", ["households", "chains"])
@pytest.mark.parametrize(("separator", "encoding"), [(";", "utf-8-sig"), ("\t", "utf-16"), (",", "cp1252")])
def test_households_and_chains_as_people_save_them(kind, separator, encoding, tmp_path):
    model, original = ms.ReedFrost(5, p=0.1), published(f"colds-{kind}.csv")
    frame = pd.read_csv(original).rename(columns=str.title).iloc[:, ::-1]
    frame.to_csv(tmp_path / "colds.csv", sep=separator, encoding=encoding, lineterminator="\r\n")
    assert ms.loglik(model, **{kind: tmp_path / "colds.csv"}) == ms.loglik(model, **{kind: original})


def test_a_file_without_a_header_and_an_error_with_its_line(tmp_path):
    (path := tmp_path / "counts.csv").write_text("0,254,7\n0.5,235,14\n\n1,240,9\n")
    with pytest.raises(ms.InvalidData, match=r"counts\.csv, line 4, column 2: S rises from 235 to 240"):
        ms.fit(EYAM, counts=path, columns=["time", "S", "I"], free="beta")


@pytest.mark.slow
def test_intervals_cover_about_as_often_as_they_say():
    """A small run of the study. At a true 95%, this many misses or this few each have a chance of about 0.002."""
    designs = {0: 6, 2: 60, 4: 100}
    missed = [
        each
        for k, count in designs.items()
        for each in intervals.misses(intervals.DESIGNS[k], count).values()
    ]
    assert 2 <= np.sum(missed) <= 17
