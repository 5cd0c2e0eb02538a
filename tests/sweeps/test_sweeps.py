"""What a sweep's table holds, for each model and question."""

import math
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
import sympy
from scipy import stats
from sweeping import SIR, SIRS, TW, Serial, sweep

import markovsir as ms
from markovsir.sweeps.canonical_text import spelled

RESULTS = ["mean", "mean_error", "std", "error_bound", "method", "certified", "error"]


def test_hernandezs_table_comes_in_the_order_of_nested_loops():
    table = sweep(SIR, "final_size", over={"population": [20, 100], "beta": np.array([0.5, 2, 10])})
    assert list(table) == ["population", "beta", *RESULTS]
    assert table.population.tolist() == [20, 20, 20, 100, 100, 100]
    assert table.beta.tolist() == [0.5, 2, 10] * 2
    assert table["mean"].tolist() == pytest.approx(
        [1.7572, 8.1179, 17.9762, 1.9313, 38.3432, 89.98], abs=5e-5
    )
    assert table.error.isna().all()
    assert table.certified.all()


@pytest.mark.parametrize(
    ("question", "arguments"),
    [("final_size", {}), ("duration", {}), ("peak", {}), ("peak", {"of": "R"}), ("time_to", {"I": 3})],
)
@pytest.mark.parametrize(
    ("model", "name", "values"),
    [
        (SIR, "scaling", ["N", "N-1"]),
        (ms.SIR(8, beta=2), "stages", [1, 3]),
        (ms.SEIR(8, beta=2, sigma=1), "sigma", [0.5, 2]),
        (SIRS.replace(transitions={"S -> I": "beta*S*I/N", "I -> R": "waning*I"}), "S", [4, 6]),
        (ms.SI(8), "infected", [1, 2]),
        (TW, "contacts", [3, range(2, 6), {2: "1/3", 6: "2/3"}, stats.poisson(4)]),
        (TW, "infectious_period", [1, 3, math.inf]),
        (ms.ReedFrost(10, p=0.1), "community", [0, "1/7"]),
        (ms.Greenwood(10, p=0.1), "p", [0.1, 0.5]),
        (ms.SteppedSIR(10, beta=2, dt=0.25), "rule", ["linear", "exponential"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_row_is_what_the_model_answers(model, name, values, question, arguments):
    table = sweep(model, question, {name: values}, **arguments)
    assert table[name].tolist() == values
    for value, row in zip(values, table.itertuples(), strict=True):
        law = getattr(model.replace(**{name: value}), question)(**arguments)
        assert (row.mean, row.std) == pytest.approx((law.mean(), law.std()), rel=1e-13, abs=0)
        assert 0 <= row.error_bound < 1e-10
        assert row.method == law.accuracy("mean").method
        if question == "time_to":
            assert row.probability == law.probability


@pytest.mark.parametrize("question", ["final_size", "duration", "peak"])
def test_the_bounds_hold_under_a_tol_and_show_it(question):
    model = TW.replace(population=16)
    table = sweep(model, question, {"tol": [0, 1e-2]})
    exact = getattr(model, question)(exact=True).mean()
    assert all(abs(Fraction(row.mean) - exact) <= row.mean_error for row in table.itertuples())
    assert table.error_bound[0] < 1e-11 < 1e-6 < table.error_bound[1] <= 2e-2


def test_a_duration_does_not_pay_for_its_cdf(monkeypatch):
    for law in ms.TimeLaw, ms.StepLaw:
        monkeypatch.delattr(law, "_curve")
        monkeypatch.delattr(law, "_accuracy")
    assert sweep(SIR, "duration", {"beta": [2]})["mean"][0] == pytest.approx(
        2.84971500758016, rel=1e-13, abs=0
    )
    assert sweep(TW, "duration", {"p": [0.1]})["mean"][0] == pytest.approx(5.27874759401, rel=1e-11, abs=0)


def test_a_transient_has_a_row_for_each_time_and_compartment():
    table = sweep(SIR, "transient", {"beta": [0, 2]}, times=[2, math.inf, 0])
    assert list(table) == ["beta", "time", "compartment", *RESULTS]
    assert table.time.tolist()[:9] == [2] * 3 + [math.inf] * 3 + [0] * 3
    mean = table.set_index(["beta", "time", "compartment"])["mean"]
    assert mean[0, 2, "I"] == pytest.approx(math.exp(-2), rel=1e-11, abs=0)
    assert mean[2, 2, "I"] == pytest.approx(2.07665274480631, rel=1e-11, abs=0)
    assert mean[2, math.inf, "R"] == pytest.approx(8.11794374140305, rel=1e-11, abs=0)
    assert sweep(SIR, "transient", {"beta": [0, 2]}, times=2, of="I")["mean"].tolist() == pytest.approx(
        [math.exp(-2), 2.07665274480631], rel=1e-11, abs=0
    )


def test_a_goal_can_be_swept_and_one_out_of_reach_has_probability_zero():
    table = sweep(ms.SIR(3, beta=2), "time_to", {"I": [1, 2, 4]}, exact=True)
    assert table.probability.tolist() == [1, Fraction(4, 7), 0]
    assert table["mean"].tolist()[:2] == [0, Fraction(3, 7)]
    assert table.error[2].startswith("InvalidModel: I never reaches 4")


def test_stages_reach_the_fixed_period_and_a_question_without_a_chain_fails_there():
    stages = {"stages": [2, 4, math.inf]}
    sizes = [9.54253305787651, 10.5505206245699, 11.8765250921171]
    assert sweep(SIR, "final_size", stages)["mean"].tolist() == pytest.approx(sizes, rel=1e-12, abs=0)
    assert sweep(SIR, "peak", {"stages": [1, math.inf]}).error.notna().tolist() == [False, True]


def test_the_quasi_stationary_law_comes_with_its_decay_rate():
    # Of two people, the rates 1 -> 0, 1 -> 2 and 2 -> 1 are 1, β/2 and 2. For β = 2, α² - 4α + 2 = 0.
    row = sweep(ms.SIS(9, beta=2), "quasi_stationary", {"population": [2], "of": ["I", "S"]})
    assert row.decay_rate.tolist() == pytest.approx([2 - math.sqrt(2)] * 2, rel=1e-12, abs=0)
    assert row["mean"].tolist() == pytest.approx([math.sqrt(2), 2 - math.sqrt(2)], rel=1e-12, abs=0)


def test_a_declared_compartment_is_the_goal_unless_there_is_one():
    as_goal = sweep(SIRS, "time_to", {"I": [3], "waning": [0]})
    assert as_goal.probability[0] == pytest.approx(
        ms.SIR(6, beta=2).time_to(I=3).probability, rel=1e-13, abs=0
    )
    as_count = sweep(SIRS, "time_to", {"I": [2], "waning": [0]}, I=3)
    expected = ms.SIR(7, beta=2, infected=2).time_to(I=3).probability
    assert as_count.probability[0] == pytest.approx(expected, rel=1e-13, abs=0)


def test_names_in_a_tuple_change_together():
    table = sweep(TW, "final_size", {("population", "tol"): [(30, 0), (200, 1e-12)], "p": [0, 0.1]})
    assert table.population.tolist() == [30, 30, 200, 200]
    assert table["mean"].tolist() == pytest.approx([2, 5.8844281346686, 2, 8.328963972], rel=1e-9, abs=0)


def test_fractions_digits_and_symbols_stay_what_they_are():
    model, mean = ms.SIR(3, beta=2), Fraction(3, 7) + 2 * Fraction(36, 175) + 3 * Fraction(64, 175)
    assert sweep(model, "final_size", {"beta": [2]}, exact=True)["mean"][0] == mean
    in_digits = sweep(model, "final_size", {"beta": [2]}, digits=40)["mean"][0]
    assert abs(Fraction(int(in_digits.man)) * Fraction(2) ** int(in_digits.exp) - mean) < 1e-40
    b = sympy.Symbol("b", positive=True)
    assert sweep(model.replace(beta=b), "final_size", {"population": [3]})["mean"][0].subs(b, 2) == mean


def test_a_point_that_fails_gets_its_message_and_the_rest_go_on():
    table = sweep(SIR, "final_size", {"population": [0, 10**12, 20]})
    assert table.error[0] == "InvalidModel: population must be at least 1, not 0."
    assert table.error[1].startswith("TooLarge: The final size would take about")
    assert table["mean"].isna().tolist() == table.error.notna().tolist() == [True, True, False]


def test_a_repeated_point_is_solved_once():
    serial = Serial()
    table = sweep(SIR, "final_size", {"beta": iter([0.5, 2, "1/2", 2.0])}, executor=serial)
    assert serial.solved == [{"beta": 0.5}, {"beta": 2}]
    assert table["mean"].tolist()[2:] == table["mean"].tolist()[:2]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("2", [2, 2.0, "2", np.int8(2), Fraction(2), np.array(2.0)]),
        ("0.1", [0.1, "1/10", np.float64(0.1)]),
        ("1/3", ["1/3", Fraction(2, 6)]),
        ("0.3333333333333333", [1 / 3]),
        ("inf", [math.inf]),
        ('"inf"', ["inf"]),
        ("N-1", ["N-1"]),
        ("5..15", [range(5, 16), np.arange(5, 16), list(range(5, 16))]),
        ('"5..15"', ["5..15"]),
        ("[5, 7, 6]", [(5, 7, 6)]),
        ("[[6, 2], [5, 1..3]]", [[(6, 2), (5, range(1, 4))]]),
        ("{2: 0.5, 6: 0.5}", [{6: 0.5, 2: "1/2"}, stats.rv_discrete(values=([2, 6], [0.5, 0.5]))]),
        ("poisson(mu=4, loc=0)", [stats.poisson(4), stats.poisson(mu=4.0)]),
        ("binom(n=9, p=0.5, loc=1)", [stats.binom(9, 0.5, 1), stats.binom(9, loc=1, p=0.5)]),
    ],
)
def test_equal_values_are_spelled_alike_and_others_are_not(text, values):
    assert {spelled(value) for value in values} == {text}


@pytest.mark.parametrize(
    ("question", "over", "arguments", "message"),
    [
        ("final-size", {"beta": [1]}, {}, "Did you mean 'final_size'"),
        ("quasi_stationary", {"beta": [1]}, {}, "SIR has no quasi_stationary"),
        ("peak", {"betta": [1]}, {}, "Did you mean 'beta'"),
        ("peak", {}, {}, "over must give the values"),
        ("peak", [1, 2], {}, "over must give the values"),
        ("peak", {"beta": 2}, {}, r"over\['beta'\] must be a list of values, not 2"),
        ("peak", {"scaling": "N-1"}, {}, "must be a list of values"),
        ("peak", {"beta": []}, {}, "is empty"),
        ("peak", {("beta", "gamma"): [(1, 2), (3,)]}, {}, "must have 2 parts"),
        ("peak", {("beta", "gamma"): [(1, 2)], "beta": [3]}, {}, "names beta twice"),
        ("peak", {"tol": [0.1]}, {"tol": 0.1}, "both in over and as an argument"),
        ("peak", {"beta": [1]}, {"of": "E"}, "unknown name 'E'"),
        ("peak", {"beta": [1]}, {"toll": 0.1}, "Did you mean 'tol'"),
        ("peak", {"beta": [1]}, {"tol": 2}, "must be below 1"),
        ("time_to", {"beta": [1]}, {}, "needs one compartment"),
        ("time_to", {"I": [1]}, {"R": 3}, "needs one compartment"),
        ("transient", {"beta": [1]}, {}, "needs times"),
        ("transient", {"beta": [1]}, {"times": [1, -1]}, "times must be 0 or more"),
        ("peak", {"beta": [1]}, {"executor": ThreadPoolExecutor}, "executor must be"),
        ("peak", {"beta": [1]}, {"executor": "tcp://127.0.0.1:8786"}, "executor must be"),
        ("peak", {"beta": [1]}, {"output": 3}, "output must be the path"),
        ("peak", {"beta": [sympy.Symbol("b")]}, {"output": "unused.csv"}, "needs numbers"),
    ],
)
def test_what_is_wrong_at_every_point_is_refused_at_once(question, over, arguments, message):
    with pytest.raises(ms.InvalidModel, match=message):
        sweep(SIR, question, over, **arguments)


def test_a_grid_that_is_too_large_is_refused():
    with pytest.raises(ms.TooLarge, match="4,000,000 rows"):
        sweep(SIR, "peak", {"beta": range(2000), "gamma": range(2000)})


def test_one_bar_counts_the_points(capsys):
    sweep(SIR, "final_size", {"beta": [1, 2]})
    assert capsys.readouterr() == ("", "")
    sweep(SIR, "final_size", {"beta": [1, -1, 2]}, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith("3 of 3 points, 1 failed")
    assert err.count("100%") == 1


def test_a_time_whose_variance_is_beyond_the_floats_keeps_its_row():
    with ThreadPoolExecutor(1) as executor:
        table = ms.sweep(ms.SIS(600, beta=5), "duration", {"beta": [5]}, executor=executor)
    assert table["error"].isna().all()
    assert table["std"][0] > table["mean"][0] > 1e200
