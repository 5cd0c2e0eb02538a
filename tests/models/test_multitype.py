"""Households with types: the solver against recursions that do not subtract, and the simulator against both."""

import _thread
import math
import pickle
import signal
import threading
from fractions import Fraction

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
from multitype_oracles import by_quadrature, by_stages, two_susceptibilities
from scipy import stats

import markovsir as ms

HOME = ms.Multitype(
    {"child": 2, "adult": 1},
    {"adult": 1},
    beta=1.4,
    susceptibility={"child": 0.65},
    shape=2.5,
    community=0.01,
)


def further(model, **options):
    """The joint distribution, by the further cases of each type."""
    frame = model.joint_final_size(**options)
    start = [model.infected.get(name, 0) for name in model.types]
    cases = (frame[list(model.types)].to_numpy() - start).tolist()
    return dict(zip(map(tuple, cases), frame["probability"], strict=True))


def random_household(seed):
    """A model, and the arguments of an oracle. Some factors are 0, so that some outcomes are impossible."""
    rng, types = np.random.default_rng(seed), "abc"[: 1 + seed % 3]
    susceptible, infected = rng.integers(1, 4, len(types)).tolist(), rng.integers(0, 2, len(types)).tolist()
    infected[0] += seed % 4 > 0
    sus, inf, *mix = (
        [Fraction(n, 3) for n in rng.choice(6, len(types)).tolist()] for _ in range(2 + len(types))
    )
    people = sum(susceptible) + sum(infected)
    scaling, divisor = [("N", people), ("N-1", max(people - 1, 1)), ("none", 1), (2, people**2)][
        seed // 3 % 4
    ]
    community = Fraction(seed % 2, 7) if seed % 11 else Fraction(1)
    by_type = [dict(zip(types, each, strict=True)) for each in (susceptible, infected, sus, inf)]
    model = ms.Multitype(
        *by_type[:2],
        beta="7/4",
        susceptibility=by_type[2],
        infectivity=by_type[3],
        mixing=mix,
        community=community,
        scaling=scaling,
    )
    rates = [
        [Fraction(7, 4) * i * m * s / divisor for m, s in zip(row, sus, strict=True)]
        for i, row in zip(inf, mix, strict=True)
    ]
    return model, (tuple(susceptible), tuple(infected), rates), community


def test_the_reference_values():
    found = further(HOME)
    expected = [0.482866355099, 0.137822750643, 0.119388314734]
    assert [found[0, 0], found[1, 1], found[2, 1]] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("seed", range(24))
def test_every_number_type_against_the_exact_jump_chain(seed):
    model, household, community = random_household(seed)
    model = model.replace(shape=1 + seed % 2)
    exact = by_stages(*household, model.shape, community)
    assert further(model, exact=True) == {cases: exact[cases] for cases in further(model)}
    # A float is within one rounding of the truth, and an impossible outcome is exactly 0.
    assert all(abs(Fraction(p) - exact[cases]) <= exact[cases] / 2**52 for cases, p in further(model).items())
    with mpmath.workdps(60):
        for cases, p in further(model, digits=40).items():
            assert (
                abs(p * exact[cases].denominator - exact[cases].numerator) <= exact[cases].numerator * 1e-40
            )
    for of in (None, *model.types):
        counted = [k for k, name in enumerate(model.types) if of in (None, name)]
        law = model.final_size(of=of)
        masses = [Fraction(0)] * law.values.size
        for cases, chance in exact.items():
            masses[sum(cases[k] + household[1][k] for k in counted)] += chance
        assert (
            sum(abs(Fraction(p) - q) for p, q in zip(law.probabilities, masses, strict=True))
            <= law.error_bound
        )
        assert law.certified
        assert law.error_bound < 1e-14
        assert law.support() == tuple(np.flatnonzero(masses)[[0, -1]])
        assert np.isinf(law.logpmf(law.values)).tolist() == [not mass for mass in masses]


@pytest.mark.parametrize(
    ("seed", "shape"), [(1, 0.8), (2, 2.5), (4, 50), (5, math.inf), (10, 7.25), (14, math.inf)]
)
def test_any_shape_against_quadrature(seed, shape):
    model, household, community = random_household(seed)
    expected = by_quadrature(*household, shape, float(community))
    for cases, chance in further(model.replace(shape=shape)).items():
        assert chance == pytest.approx(expected[cases], rel=1e-9, abs=0)


def test_a_fractional_power_of_the_size():
    found = further(HOME.replace(scaling=0.3))
    expected = by_quadrature((2, 1), (0, 1), [[1.4 * 0.65 / 4**0.3, 1.4 / 4**0.3]] * 2, 2.5, 0.01)
    assert found == pytest.approx(dict(expected), rel=1e-10, abs=0)
    assert further(HOME.replace(scaling=0.5, shape=1), exact=True) == further(
        HOME.replace(scaling="none", beta=0.7, shape=1), exact=True
    )


@pytest.mark.parametrize("beta", [0.02, 2, 300])
def test_every_probability_in_a_household_of_80(beta):
    model = ms.Multitype({"child": 40, "adult": 39}, {"adult": 1}, beta=beta, susceptibility={"child": 0.3})
    expected = two_susceptibilities(40, 39, (0.3 * beta / 80, beta / 80))
    assert model.joint_final_size()["probability"].to_numpy() == pytest.approx(
        expected.ravel(), rel=1e-12, abs=0
    )


def test_logarithms_far_below_the_smallest_float():
    # One case infects each of two with the probability 1 - exp(-beta), or they would infect each other.
    law = ms.Multitype(2, 1, beta=1e6, shape=math.inf, scaling="none").final_size()
    assert law.logpmf([1, 2]) == pytest.approx([-2e6, math.log(2) - 2e6], rel=1e-15)
    # For a small rate, everybody is infected through one of the 80**78 trees.
    law = ms.Multitype(79, 1, beta=1e-30, shape=math.inf, scaling="none").final_size()
    assert law.logpmf(80) == pytest.approx(78 * math.log(80) + 79 * math.log(1e-30), rel=1e-14)
    assert (law.pmf(80), law.logpmf(1)) == (0, pytest.approx(-79e-30, rel=1e-14, abs=0))
    assert law.conditional(low=79).pmf(79) == pytest.approx(1)


@pytest.mark.parametrize("shape", [2, 2.5, math.inf, sympy.Symbol("k", positive=True)])
def test_symbols(shape):
    b, s, c, a, k = sympy.symbols("b s c a k", positive=True)
    model = HOME.replace(beta=b, susceptibility={"child": s}, community=c, scaling=a, shape=shape)
    values = {b: 1.4, s: 0.65, c: 0.01, a: 0.5, k: 3}
    rates = [[1.4 * 0.65 / 2, 1.4 / 2]] * 2
    expected = by_quadrature((2, 1), (0, 1), rates, 3 if shape == k else shape, 0.01)
    for cases, formula in further(model).items():
        assert float(formula.subs(values)) == pytest.approx(expected[cases], rel=1e-10)
    with pytest.raises(ms.InvalidModel, match="needs numbers"):
        model.final_size(digits=20)
    with pytest.raises(ms.InvalidModel, match="needs numbers"):
        model.simulate(1)


@pytest.mark.parametrize("changes", [{"shape": 2.5}, {"shape": math.inf}, {"shape": 1, "scaling": 0.3}])
def test_an_irrational_answer_has_no_fraction(changes):
    with pytest.raises(ms.InvalidModel, match=r"irrational.*digits"):
        HOME.replace(**changes).final_size(exact=True)


@pytest.mark.parametrize(("seed", "shape"), [(1, 0.5), (2, 2.5), (5, math.inf), (10, 1), (19, 4)])
def test_the_simulator_has_the_same_joint_distribution(seed, shape):
    model, runs = random_household(seed)[0].replace(shape=shape), 30_000
    table = model.simulate(runs, rng=seed).to_frame()
    seen = table.groupby([f"cases_{name}" for name in model.types]).size().to_dict()
    for cases, chance in further(model).items():
        assert stats.binomtest(seen.get(cases, 0), runs, chance).pvalue > 1e-5


def test_the_simulator_has_the_times_of_sir():
    model, sir = ms.Multitype(4, 2, beta=2, shape=2), ms.SIR(6, beta=2, infected=2, stages=2)
    runs = model.simulate(20_000, rng=1, times=[0, 1, math.inf])
    ill = runs.paths["I"].to_numpy().reshape(-1, 3)
    for sample, mean in [
        (runs.duration, sir.duration(exact=True).mean()),
        (runs.peak, sir.peak(exact=True).mean()),
        (ill[:, 1], sir.transient(1, method="reference").mean("I")),
    ]:
        assert abs(sample.mean() - float(mean)) < 4 * stats.sem(sample)
    assert (ill[:, [0, 2]] == [2, 0]).all()


def test_a_log_of_events_agrees_with_the_summary_of_each_run():
    runs = HOME.replace(community=0.3).simulate(200, rng=2, events=True)
    paths = runs.paths.groupby("run")
    assert (paths["time"].first() == 0).all()
    assert (paths.size() == 1 + 2 * runs.final_size - paths["I"].first()).all()
    assert (paths["I"].max() == runs.peak).all()
    assert (paths["time"].last() == runs.duration).all()
    assert (paths["R"].last() == runs.final_size).all()


def test_replace_and_the_forms_of_the_arguments():
    changed = HOME.replace(**{"mixing.child.adult": 2, "susceptibility.adult": 3, "infected.child": 1})
    assert changed.mixing == {"child": {"adult": 2}}
    assert (changed.susceptibility, changed.population) == ({"child": 0.65, "adult": 3}, 5)
    assert (HOME.mixing, HOME.susceptibility) == (None, {"child": 0.65})
    assert {pickle.loads(pickle.dumps(HOME)), HOME.replace()} == {HOME}
    frame = pd.DataFrame([[1, 1], [2, 1]], index=["adult", "child"], columns=["adult", "child"])
    for mixing in (frame, np.array([[1, 2], [1, 1]])):
        assert further(HOME.replace(mixing=mixing)) == further(HOME.replace(mixing=changed.mixing))
    assert ms.Multitype(2, 1, beta=1).replace(**{"susceptible.all": 3}) == ms.Multitype(3, 1, beta=1)
    assert HOME.joint_final_size().attrs["certified"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"susceptibility": {"chlid": 1}}, "not 'chlid'. Did you mean 'child'"),
        ({"susceptibility.chlid": 1}, "Did you mean 'susceptibility.child'"),
        ({"infectivity": {"child": -1}}, "infectivity.child must be 0 or more"),
        ({"infectivity": 2}, "must be a dict by type"),
        ({"mixing": {"child": {"teen": 1}}}, "mixing.child must name only"),
        ({"mixing": [[1, 2]]}, "a row and a column"),
        ({"susceptible": {"child": 1.5}}, "susceptible.child must be a whole number"),
        ({"susceptible": {"a.b": 1}}, "no dot"),
        ({"susceptible": [1, 2]}, "or a dict by type"),
        ({"infected": 1}, "both as numbers"),
        ({"susceptible": 0, "infected": 0}, "nobody"),
        ({"shape": 0}, "shape must be above 0"),
        ({"shape": math.nan}, "shape must be a finite"),
        ({"community": 1.5}, "from 0 to 1"),
        ({"scaling": "n"}, "scaling must be"),
        ({"scaling": 11}, "scaling must be"),
    ],
)
def test_bad_arguments_are_named(changes, words):
    with pytest.raises(ms.InvalidModel, match=words):
        HOME.replace(**changes)


def test_other_questions_say_why_they_have_no_answer():
    assert not hasattr(HOME, "peak")
    with pytest.raises(ms.InvalidModel, match=r"no duration\(\): it has no Markov chain"):
        HOME.duration()
    with pytest.raises(ms.InvalidModel, match="of must be one of 'child', 'adult'"):
        HOME.final_size(of="teen")
    with pytest.raises(ms.InvalidModel, match="gamma"):
        ms.Multitype(2, 1, beta=1, gamma=1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ms.Multitype(dict.fromkeys("abcdef", 40), {"a": 1}, beta=2).joint_final_size(),
        lambda: ms.Multitype(10**12, 1, beta=2).final_size(),
        lambda: ms.Multitype(1, 10**12, beta=2).final_size(),
        lambda: ms.Multitype(3, 1, beta=2, shape=10**12).final_size(exact=True),
        lambda: ms.Multitype(10**9, 1, beta=2).simulate(10),
        lambda: HOME.final_size(max_memory=100),
    ],
)
def test_a_large_job_is_refused(call):
    with pytest.raises(ms.TooLarge):
        call()


def test_the_population_that_a_refusal_suggests_fits():
    with pytest.raises(ms.TooLarge, match="a population of") as refusal:
        ms.Multitype(5000, 1, beta=2).final_size(max_minutes=0.002)
    people = int(str(refusal.value).split("a population of ")[1].split()[0])
    assert ms.Multitype(people - 1, 1, beta=2).final_size(max_minutes=0.002).support() == (1, people)


def test_ctrl_c_stops_a_solve_of_hours():
    timer = threading.Timer(0.3, _thread.interrupt_main)
    model = ms.Multitype(dict.fromkeys("abcd", 28), {"a": 1}, beta=2)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            model.final_size(max_minutes=math.inf)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert HOME.final_size().pmf(1) == pytest.approx(0.482866355099)


def test_its_tables_cannot_be_changed():
    home = ms.Multitype({"child": 2}, {"adult": 1}, beta=2, infectivity={"child": 2}, mixing=[[1, 2], [3, 4]])
    for table in home.susceptible, home.infected, home.infectivity, home.mixing, home.mixing["child"]:
        with pytest.raises(TypeError, match="cannot be changed"):
            table["child"] = 3
    assert len({home, home.replace(), home.replace(**{"mixing.child.adult": 5})}) == 2
