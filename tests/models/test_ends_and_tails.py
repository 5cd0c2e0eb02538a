"""Conditions that a trigger changes after the end, atoms at later times, and counts that have no largest value."""

import cmath
import itertools
import math

import pytest
from scipy import stats

import markovsir as ms

#: The first event comes at the rate 2, and is an infection or the recovery with equal probability.
PAIR = {"S -> I": "S*I", "I -> R": "I"}
NO_EVENT = math.exp(-2)
BRANCHING = ms.Compartmental({"I": 1}, {"I -> 2 I": "I/2", "I ->": "I"})
IMMIGRATION = ms.Compartmental({"X": 0}, {"-> X": "2", "X ->": "X"})


def close(value):
    return pytest.approx(value, rel=1e-7, abs=0)


def vaccinated(when, **more):
    start = {"S": 1, "I": 1, "R": 0, "D": 0, "V": 0}
    return ms.Compartmental(start, PAIR | more, triggers={when: {"V": "V + S", "S": "0"}})


@pytest.mark.parametrize("when", ["t >= 1", "t > 1", "not t < 1", "t >= 1 and S > 0"])
@pytest.mark.parametrize(
    ("condition", "probability", "size"),
    [("S == 1", (1 - NO_EVENT) / 2, 1), ("V == 0", 1 - NO_EVENT, 1.5), ("V == 1", NO_EVENT, 1)],
)
def test_a_condition_is_judged_before_a_later_trigger(when, condition, probability, size):
    given = vaccinated(when).given(condition)
    assert given.probability == close(probability)
    assert given.final_size().mean() == close(size)


def test_the_course_given_a_condition_goes_on_through_a_later_trigger():
    given = vaccinated("t >= 1").given("S == 1")
    assert given.duration().mean() == close(0.5 - NO_EVENT / (1 - NO_EVENT))
    assert given.transient([0.5, 2]).mean("V").tolist() == [0, close(1)]
    assert given.transient(0.5).mean("R") == close(-math.expm1(-1) / (1 - NO_EVENT))
    assert given.final_size(of="V").mean() == close(1)
    assert given.time_to("V >= 1").mean() == close(1)


def test_a_condition_is_judged_before_a_trigger_that_a_later_reaction_fires():
    model = vaccinated("D >= 1", **{"R -> D": "R"})
    assert model.given("S == 1").probability == close(0.5)
    assert model.given("V == 0").probability == close(1)
    assert model.given("V == 0").final_size().mean() == close(1.5)
    # In each step, the infection and the recovery each happen with the probability 1/2.
    assert model.stepped(0.5, "linear").given("S == 1").probability == close(1 / 3)


def test_a_condition_in_steps_is_judged_before_a_later_trigger():
    given = vaccinated("t >= 1").stepped(0.5, "linear").given("S == 1")
    assert given.probability == close(1 / 4)
    assert given.duration().mean() == close(0.5)


@pytest.fixture(scope="module", params=[1, stats.randint(1, 2)], ids=["fixed start", "random start"])
def censored(request):
    """The lesser of 1 and an exponential time."""
    return ms.SIR(1, beta=1, infected=request.param).time_to("R >= 1 or t >= 1")


def test_a_range_includes_the_atom_at_its_lower_end():
    model = ms.Compartmental(
        {"I": 2, "R": 0}, {"I -> R": "min(I, 1)"}, triggers={"t >= 1": {"I": "max(I - 1, 0)"}}
    )
    # One recovery before the time 1 gives the atom. With none, which is as likely, an exponential time follows.
    late = model.time_to("I <= 0").conditional(low=1)
    assert (late.cdf(1), late.mean(), late.sf(2)) == (close(0.5), close(1.5), close(0.5 / math.e))
    assert late.conditional(high=1).mean() == 1


def test_a_range_includes_the_atoms_within_it(censored):
    assert censored.conditional(0.5, 3).mean() == close(1.5 - math.exp(-0.5))
    assert censored.conditional(0.5, 1).sf(0.75) == close(math.exp(-0.25))
    only = censored.conditional(1, 1)
    assert (only.mean(), only.var(), only.cdf(1), only.median()) == (1, 0, 1, 1)
    with pytest.raises(ms.InvalidModel, match="probability 0"):
        censored.conditional(0.5, 0.5)


def test_an_atom_counts_where_a_difference_of_tails_cancels():
    wait = ms.SIR(1, beta=1).time_to("R >= 1 or t >= 6").conditional(4, 7)
    assert wait.cdf(6.5) == close(1)
    early = ms.Compartmental({"I": 2}, {"I ->": "min(I, 1)"}, triggers={"t >= 0.01": {"I": "max(I - 1, 0)"}})
    # The rate is 1 throughout, and the atom is the probability of one event by the time 0.01.
    atom, before, after = (
        stats.poisson.pmf(1, 0.01),
        stats.gamma(2).cdf,
        math.exp(-0.01) * -math.expm1(-0.001),
    )
    total = before(0.01) - before(0.009) + atom + after
    assert early.time_to("I <= 0").conditional(0.009, 0.011).sf(0.01) == close(after / total)


def test_a_plot_names_a_later_atom(censored):
    assert censored.plot().get_legend().get_texts()[0].get_text() == "exactly 1 with probability 0.368"


def test_a_condition_beyond_the_first_table_is_not_called_impossible():
    # By the hitting time theorem, k cases need k - 1 births among 2k - 1 events.
    rare = sum(stats.binom.pmf(k - 1, 2 * k - 1, 1 / 3) / (2 * k - 1) for k in range(301, 1000))
    assert BRANCHING.given("cases > 300").probability == close(rare)
    with pytest.raises(ms.InvalidModel, match="No outbreak"):
        BRANCHING.given("cases < 0")


def test_a_count_with_no_largest_value_has_no_impossible_tail():
    endemic, settled = BRANCHING.quasi_stationary(), IMMIGRATION.transient(math.inf).marginal("X")
    assert endemic.support() == (1, math.inf)
    assert endemic.logpmf(300) == close(-300 * math.log(2))
    assert settled.logsf(100) == close(stats.poisson(2).logsf(100))
    for law in endemic, settled:
        with pytest.raises(ms.TooLarge):
            law.logpmf(100_000)


def test_a_model_without_infection_starts_from_its_own_state():
    later = IMMIGRATION.starting_from(IMMIGRATION.transient(1))
    assert later.transient(1).mean("X") == close(2 * -math.expm1(-2))


def test_a_steep_mean_counts_the_tail_that_was_dropped():
    mean = 2 * -math.expm1(-1)
    count = IMMIGRATION.transient(1).marginal("X")
    assert count.pgf(10) == close(math.exp(9 * mean))
    assert count.pgf(2j) == close(cmath.exp((2j - 1) * mean))
    assert count.moment(40) == close(sum(stats.poisson.pmf(k, mean) * float(k) ** 40 for k in range(200)))
    steps = ms.SteppedSIR(1, beta=1, dt=0.25).duration().conditional(low=0)
    assert steps.moment(20) == close(sum(0.25 * 0.75 ** (k - 1) * (k / 4) ** 20 for k in range(1, 2000)))


def test_a_range_of_times_may_hold_many_jumps_of_a_rate():
    rates = {k / 4: 3 if k % 2 else 1 for k in range(24)}
    # One person recovers, so the survival function falls at the rate of each quarter.
    hazards = list(itertools.accumulate((rate / 4 for rate in rates.values()), initial=0))
    area = sum(
        math.exp(-hazard) * -math.expm1(-rate / 4) / rate
        for hazard, rate in zip(hazards, rates.values(), strict=False)
    )
    left = math.exp(-hazards[-1])
    assert ms.SIR(1, beta=1, gamma=rates).duration().conditional(high=6).mean() == close(
        (area - 6 * left) / (1 - left)
    )
