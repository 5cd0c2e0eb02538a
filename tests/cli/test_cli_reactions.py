"""The command with rates in time, and with models that have no S or I, no fixed population and no end."""

import math
from pathlib import Path

import numpy as np
import pytest

import markovsir as ms

QUEUE = '[initial]\nX = 0\n[transitions]\n"-> X" = "k"\n"X ->" = "X"\n[parameters]\nk = 3\n'


@pytest.fixture(autouse=True)
def queue(run):
    Path("queue.toml").write_text(QUEUE)


@pytest.mark.parametrize(
    ("options", "integral"),
    [
        ("--beta '2*(1 + 0.5*cos(2*pi*t/4))'", 6 - 2 / math.pi),
        ("--beta 'max(2 - t, 0)'", 2),
        ("--beta 0:2,1:1/2", 3),
        ("--beta '{0: 2, 1: 0.5}' --set 'beta[1]=0.25'", 2.5),
        ("--beta 0:2,0.1:1 --set 'beta[1e-1]=0'", 0.2),
    ],
)
def test_a_rate_in_time(ask_json, options, integral):
    """The one susceptible escapes with the probability exp(-integral of beta)."""
    answer = ask_json(f"transient si --population 2 --scaling none --times 3 {options}")
    assert answer["mean_S"] == pytest.approx([math.exp(-integral)], rel=1e-7, abs=0)


def test_an_open_model_is_answered_and_drawn_and_its_mean_has_an_estimated_bound(ask, ask_json):
    answer = ask_json("transient queue.toml --times 1,2 --set k=0:3,1:0 --plot course.png")
    mean = 3 * (1 - math.exp(-1))
    assert answer["mean_X"] == pytest.approx([mean, mean / math.e], rel=1e-9, abs=0)
    assert (answer["certified"], answer["mean_certified"]) == (True, False)
    assert Path("course.png").stat().st_size
    lines = ask("transient queue.toml --times 1,2").splitlines()
    assert [line.split()[-1] for line in lines if " error " in line] == ["(estimated)", "(proven)"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("final-size queue.toml", "no compartment I"),
        ("duration queue.toml", "no compartment I"),
        ("peak queue.toml", "Give --of, with a count such as X"),
        ("quasi-stationary queue.toml", "Give --of"),
        ("peak-time queue.toml --of X", "for ever"),
        ("total queue.toml --of X", "for ever"),
        ("simulate queue.toml --runs 2", "Say what to record"),
        ("simulate queue.toml --events --times 1,2", "the one time at which the runs stop"),
        ("total sir --population 3 --beta 0:2,1:1 --of I --at 1", "only moments"),
        ("matrix queue.toml", "cannot be listed"),
        ("matrix sir --population 3 --beta 0:2,1:1", "depend on the time"),
        ("peak sir --population 3 --beta 0:2,1", "a time and a value in each row"),
        ("peak sir --population 3 --beta 2 --set gamma=2", "Give gamma by its own option"),
        ("peak sir --population 3 --beta 2 --set 'beta[1]=2'", "but beta is 2"),
        ("sweep sir --population 3 --over 'beta=2*t,3*t'", "square brackets"),
        ("simulate sir --population 3 --beta 2 --total I --events", "one or the other"),
    ],
)
def test_what_has_no_answer_is_explained(run, command, cause):
    status, out, err = run(command)
    assert (status, out) == (2, "")
    assert cause in err


def test_a_total_with_rates_in_time_has_its_moments(ask, ask_json):
    """One infective, who cannot recover before the time 1, is ill for 1 plus an exponential time."""
    command = "total sir --population 2 --beta 0 --gamma 0:0,1:2 --of I"
    answer = ask_json(command)
    assert (answer["mean"], answer["std"]) == pytest.approx((1.5, 0.5), rel=1e-7, abs=0)
    assert "only moments" in ask(command)


def test_the_events_of_a_model_without_end_stop_at_a_time(ask_csv):
    log = ask_csv("simulate queue.toml --runs 3 --seed 1 --events --times 2")
    own = ms.load_model("queue.toml").simulate(3, rng=1, times=2, events=True).paths
    assert list(map(float, log["time"])) == own["time"].tolist()


def test_simulate_gives_other_quantities_of_each_run(ask, ask_csv):
    command = "simulate sir --population 9 --beta 2 --runs 50 --seed 1 --time-to 'I >= 3'"
    columns = ask_csv(f"{command} --total I --total 2*I --peak-time I --peak I+R --final-size S")
    runs = ms.SIR(9, beta=2).simulate(50, rng=1)
    expected = {
        "time_to(I >= 3)": runs.time_to("I >= 3"),
        "total(I)": runs.total("I"),
        "total(2*I)": 2 * runs.total("I"),
        "peak_time(I)": runs.peak_time(),
        "peak(I+R)": runs.final_size,
        "final_size(S)": 9 - runs.final_size,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(np.array(columns[name], float), values, rtol=1e-12)
    assert f"{(runs.peak >= 3).sum()} of 50 runs" in ask(command)


def test_validate_and_fit_give_the_probability_of_the_condition(ask, ask_json):
    model = "sir --population 2 --gamma 1 --scaling none --given 'cases > 1'"
    ask(f"simulate {model} --beta 3 --runs 40 --seed 1 --times 0,0.3,1 --output runs.csv")
    assert "P(cases > 1) is 0.75" in ask(f"validate {model} --beta 3 --data runs.csv")
    fit = ask_json(f"fit {model} --data runs.csv --free beta --no-intervals")
    beta = fit["estimates"]["beta"]
    assert fit["given_probability"] == pytest.approx(beta / (beta + 1), rel=1e-9, abs=0)


def test_a_started_model_does_not_show_the_counts_that_it_replaces(ask_json):
    Path("start.csv").write_text("S,I,probability\n1,2,1\n")
    text = ask_json("peak sir --population 3 --beta 2 --start start.csv")["model"]
    assert text == "SIR(population=3, beta=2, gamma=1, scaling='N').starting_from(1 state)"


def test_given_is_not_suggested_where_infection_keeps_coming_in(ask):
    Path("ward.toml").write_text('[initial]\nS = 9\nI = 0\n[transitions]\n"S -> I" = "S/9"\n"I -> S" = "I"')
    assert "--given" not in ask("transient ward.toml --times 1,5")
