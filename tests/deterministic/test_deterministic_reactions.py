"""The ODEs of open populations, rates in time, triggers and rates that jump, against formulas and plain SciPy."""

import math
import pickle

import numpy as np
import pytest
import sympy
from oracles import assert_close
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import markovsir as ms

TIMES = np.array([0, 0.5, 3, 8, 30])
START = {"S": 99, "I": 1, "R": 0}
SIR = {"S -> I": "2*S*I/100", "I -> R": "I"}


def ode(initial, reactions, parameters=None, **options):
    return ms.Compartmental(initial, reactions, parameters, **options).deterministic()


def by_hand(slopes, start, span, **options):
    return solve_ivp(slopes, span, start, "DOP853", dense_output=True, rtol=1e-13, atol=1e-30, **options)


def sir(beta):
    return lambda t, y: [-(cases := (beta(t) if callable(beta) else beta) * y[0] * y[1] / 100), cases - y[1]]


def susceptible_left(s, i, rho):
    return brentq(lambda x: s + i - x + rho * math.log(x / s), 1e-9, min(rho, s), xtol=1e-14)


def test_births_and_deaths_with_a_live_total():
    def slopes(_, y):
        s, i, r = y
        cases = 3 * s * i / (s + i + r)
        return [10 - cases - 0.1 * s, cases - 1.6 * i, i - 0.1 * r]

    island = ode(
        {"S": 40, "I": 1, "R": 0},
        {
            "-> S": "10",
            "S + I -> 2 I": "3*S*I/N",
            "I -> R": "I",
            "S ->": "S/10",
            "I ->": "0.6*I",
            "R ->": "R/10",
        },
    )
    expected, found = by_hand(slopes, [40, 1, 0], (0, 900)).sol, island.solve(TIMES)
    assert_close([found.S, found.I, found.R], expected(TIMES), rel=1e-9)
    assert_close(found.incidence(), 3 * found.S * found.I / (found.S + found.I + found.R), rel=1e-12)
    assert_close(island.solve(math.inf).I, expected(900)[1], rel=1e-9)
    assert_close(island.peak, expected(np.linspace(0, 9, 90_001))[1].max(), rel=1e-8)
    assert_close(island.r0, 3 / 1.6, rel=1e-14)
    assert_close(island.solve(3, method="euler", dt=1e-5).I, expected(3)[1], rel=1e-4)
    with pytest.raises(ms.InvalidModel, match="new cases go on for ever"):
        _ = island.final_size


def test_deaths_only():
    deaths = ode({"S": 99, "I": 1}, {"S -> I": "2*S*I/N", "I ->": "I"})
    # S/N is logistic, and S' = -2SI/N gives S = 99 ((99 + e^t)/100)^-2.
    assert_close(deaths.solve(TIMES).S, 99 * ((99 + np.exp(TIMES)) / 100) ** -2, rel=1e-9)
    assert_close([deaths.r0, deaths.final_size], [2, 100], rel=1e-9)
    assert list(deaths.solve(1).to_frame()) == ["time", "S", "I", "incidence"]


def test_a_model_with_no_s_or_i():
    ward = ode({"X": 0, "D": 0}, {"-> 2 X": "3", "X -> D": "X/2"})
    assert_close(ward.solve(TIMES).X, -12 * np.expm1(-TIMES / 2), rel=1e-9)
    assert_close(ward.solve([1e6, math.inf]).X, [12, 12], rel=1e-9)
    assert_close(ward.solve(1e6).D, 6e6 - 12, rel=1e-9)
    assert math.inf == ward.solve(math.inf).D
    assert list(ward.solve(1).to_frame()) == ["time", "X", "D"]
    assert len(ward.plot().lines) == 2
    for question in (lambda: ward.r0, lambda: ward.peak, lambda: ward.final_size, ward.solve(1).incidence):
        with pytest.raises(ms.InvalidModel, match="who is infected"):
            question()


def test_a_reaction_that_takes_two():
    pairs = ode({"A": 10, "B": 0}, {"2 A -> B": "A*(A - 1)/2"}).solve(TIMES)
    assert_close(pairs.A, 1 / (1 - 0.9 * np.exp(-TIMES)), rel=1e-9)
    assert_close(ode({"A": 10, "B": 0}, {"2 A -> B": "A*A"}).solve(TIMES).A, 10 / (1 + 20 * TIMES), rel=1e-9)


def test_linear_birth_and_death():
    fading, growing = (ode({"I": 5}, {"I -> 2 I": f"{b}*I", "I ->": "I"}) for b in (0.5, 2))
    assert_close([fading.r0, fading.final_size, fading.peak, growing.r0], [0.5, 10, 5, 2], rel=1e-9)
    assert_close(growing.solve(TIMES).I, 5 * np.exp(TIMES), rel=1e-9)
    with pytest.raises(ms.TooLarge, match="grows without end: I"):
        _ = growing.peak


@pytest.mark.parametrize("beta", [{0: 2, 3: 0.5}, "2 if t < 3 else 0.5"], ids=str)
def test_a_lockdown(beta):
    lockdown = ms.SIR(100, beta=beta).deterministic()
    s, i = by_hand(sir(2), [99, 1], (0, 3)).y[:, -1]
    assert_close(lockdown.solve([3, 8]).I, by_hand(sir(0.5), [s, i], (3, 8)).sol([3, 8])[1], rel=1e-9)
    assert_close([lockdown.peak, lockdown.final_size], [i, 100 - susceptible_left(s, i, 200)], rel=1e-9)
    assert_close(lockdown.solve(3).incidence(), s * i / 200, rel=1e-9)
    assert pickle.loads(pickle.dumps(lockdown)).peak == lockdown.peak
    with pytest.raises(ms.InvalidModel, match=r"changes in time.*replace\(beta=2\)"):
        _ = lockdown.r0
    with pytest.raises(ms.InvalidModel, match="Leave method out"):
        lockdown.solve(1, method="euler", dt=0.1)


def test_named_models_take_rates_in_time():
    assert_close(ms.SI(100, beta="2*t").deterministic().solve(2).I, 100 / (1 + 99 * math.exp(-4)), rel=1e-9)
    timed, plain = (ms.SEIR(100, beta=b, sigma=1, stages=2).deterministic() for b in ({0: 2, 5: 2}, 2))
    assert_close([timed.final_size, timed.peak], [plain.final_size, plain.peak], rel=1e-9)


@pytest.mark.parametrize(
    ("text", "beta", "end"),
    [
        ("2*(1 + cos(pi*t)/2)", lambda t: 2 + math.cos(math.pi * t), 100),
        ("0.5 + 2*exp(-t/3)", lambda t: 0.5 + 2 * math.exp(-t / 3), 100),
    ],
)
def test_smooth_rates_in_time(text, beta, end):
    smooth, expected = ms.SIR(100, beta=text).deterministic(), by_hand(sir(beta), [99, 1], (0, end)).sol
    assert_close(smooth.solve(TIMES).I, expected(TIMES)[1], rel=1e-9)
    assert_close(smooth.final_size, 100 - expected(end)[0], rel=1e-9)


def test_a_weekly_pattern_has_a_final_size():
    state = [99, 1]
    for _ in range(15):
        state = by_hand(sir(1), by_hand(sir(2), state, (0, 5)).y[:, -1], (0, 2)).y[:, -1]
    assert_close(
        ms.SIR(100, beta="2 if t % 7 < 5 else 1").deterministic().final_size, 100 - state[0], rel=1e-9
    )


def test_a_late_change_is_not_missed():
    # The infected fall to about 1e-435 before the rate rises.
    late = ms.SIR(100, beta={0: 0, 1000: 2}).deterministic()
    assert_close(late.final_size, 100 - susceptible_left(99, 0, 50), rel=1e-9)
    assert ms.SIR(100, beta="2/(1 + exp(200 - t))").deterministic().final_size > 79
    slow = ode({"X": 5}, {"-> X": "exp(-(t - 12)**2)"})
    assert_close(slow.solve(math.inf).X, 5 + math.sqrt(math.pi), rel=1e-9)
    pulse = ode({"X": 5}, {"-> X": "exp(-100*(t - 300)**2)"})
    assert_close(pulse.solve(400).X, 5 + math.sqrt(math.pi) / 10, rel=1e-9)


def test_a_periodic_course_is_not_taken_for_rest():
    seasons = ode({"X": 0}, {"-> X": "1 + sin(2*pi*t)", "X ->": "X"})
    t, w = 200.25, 2 * math.pi
    assert_close(seasons.solve(t).X, 1 + (math.sin(w * t) - w * math.cos(w * t)) / (1 + w * w), rel=1e-8)


def test_a_rate_that_turns_negative_is_refused():
    with pytest.raises(ms.InvalidModel, match="is negative at t = 2"):
        ms.SIR(100, beta="2 - t").deterministic().solve(5)


def test_triggers_on_a_time():
    imported = ode(START | {"I": 0}, SIR, triggers={"t >= 5": {"I": "I + 1"}})
    plain = ms.SIR(100, beta=2).deterministic()
    assert_close(imported.solve([4.9, 5, 8]).I, [0, 1, plain.solve(3).I], rel=1e-9)
    assert_close(
        [imported.final_size, imported.peak, imported.r0], [plain.final_size, plain.peak, 1.98], rel=1e-9
    )
    doses = ode({"X": 8}, {"X ->": "X"}, triggers={"t % 2 == 0": {"X": "X + 1"}, "t > 3": {"X": "2*X"}})
    at_3 = (9 * math.exp(-2) + 1) / math.e
    assert_close(doses.solve([0, 3, 4]).X, [9, at_3, 2 * at_3 / math.e + 1], rel=1e-9)


@pytest.mark.parametrize("condition", ["X >= 20", "X > 20", "X == 20", "X*X/4 >= 100"])
def test_a_trigger_on_the_state_fires_each_time(condition):
    culled = ode({"X": 10}, {"X -> 2 X": "X"}, triggers={condition: {"X": "X - floor(X/2)"}})
    assert_close(culled.solve(TIMES[:4]).X, 10 * np.exp(TIMES[:4] % math.log(2)), rel=1e-9)


@pytest.mark.parametrize("level", [10, 15.8])
def test_a_lockdown_that_the_state_starts(level):
    # Without it the peak is 15.845, so the second level is passed for less than a step.
    rates = SIR | {"S -> I": "(2 if L == 0 else 0.5)*S*I/100"}
    locked = ode(START | {"L": 0}, rates, triggers={f"I > {level}": {"L": "L + 1"}})
    s = brentq(lambda s: 100 - s + 50 * math.log(s / 99) - level, 50, 99, xtol=1e-14)
    assert_close([locked.peak, locked.final_size], [level, 100 - susceptible_left(s, level, 200)], rel=1e-8)
    assert locked.solve(math.inf)["L"] == 1


def test_a_trigger_that_holds_a_count_at_its_threshold_is_refused():
    with pytest.raises(ms.InvalidModel, match="firing for ever"):
        ode(START, SIR, triggers={"I > 10": {"I": 10}}).solve(9)


def test_a_count_that_only_tends_to_zero_fires_no_trigger():
    fading = ode({"X": 1, "Y": 0, "Z": 0}, {"X ->": "X", "-> Z": "1"}, triggers={"X == 0": {"Y": 1}})
    assert fading.solve(2000).Y == 0


def test_a_rate_that_jumps():
    crossing = ode({"X": 1}, {"X -> 2 X": "X if X < 20 else X/2"})
    assert_close(crossing.solve(5).X, 20 * math.exp((5 - math.log(20)) / 2), rel=1e-9)
    stairs = ode({"X": 1}, {"-> X": "floor(X)"})
    assert_close(stairs.solve([1.25, 1 + 1 / 2 + 1 / 3 + 0.1]).X, [2.5, 4.4], rel=1e-9)


@pytest.mark.parametrize("condition", ["I < 10", "I/N <= 0.1", "sqrt(I) < sqrt(10)"])
def test_sliding_along_a_threshold(condition):
    held = ode(START, SIR | {"S -> I": f"(2 if {condition} else 0.5)*S*I/N"})
    first = by_hand(sir(2), [99, 1], (0, 9), events=lambda _, y: y[1] - 10)
    (time, *_), ((s, _), *_) = first.t_events[0], first.y_events[0]
    # The infected stay at 10, so 10 are infected per unit of time, until S is down to 50.
    found = held.solve(time + 1)
    assert_close([found.I, found.S, found.incidence(), held.peak, held.r0], [10, s - 10, 10, 10, 2], rel=1e-9)
    assert_close(held.final_size, 100 - susceptible_left(50, 10, 50), rel=1e-9)


def test_a_queue_empties_and_fills_again():
    queue = ode({"X": 2}, {"-> X": "1 if t < 5 else 3", "X ->": "2 if X > 0 else 0"})
    assert_close(queue.solve([1, 3, 7]).X, [1, 0, 2], rel=1e-9)


def test_sliding_without_a_unique_solution_is_refused():
    both = ode({"X": 0, "Y": 0}, {"-> X": "2*(X < 1)", "X ->": "X", "-> Y": "2*(Y < 1)", "Y ->": "Y"})
    fired = ode({"X": 0, "Y": 0}, {"-> X": "2*(X < 1)", "X ->": "X"}, triggers={"X >= 1": {"Y": "Y + 1"}})
    for model, where in ((both, "two thresholds"), (fired, "a trigger's threshold")):
        with pytest.raises(ms.InvalidModel, match=f"{where}.*sliding mode"):
            model.solve(5)


B, G, M, K, A = sympy.symbols("b g m k a", positive=True)
DEATHS = {"S ->": "m*S", "I ->": "m*I", "R ->": "m*R", "I -> R": "g*I"}


@pytest.mark.parametrize(
    ("reactions", "expected"),
    [
        ({"-> S": "k", "S + I -> 2 I": "b*S*I"}, B * K / M / (G + M)),
        ({"-> S": "m*N", "S -> I": "b*S*I"}, 15 * B / (G + M)),
        ({"-> S": "k", "S -> R": "a*S", "S -> I": "b*S*I/N"}, B * M / (A + M) / (G + M)),
        ({"-> S": "k", "S -> I": "(b*I + a)*S/N", "-> I": "a*N"}, B / (G + M)),
        ({"-> S": "k", "S -> I": "b*S*I/N", "I -> 2 I": "a*I"}, (A + B) / (G + M)),
        ({"S -> 2 S": "k*S", "2 S -> S": "a*S*S", "S -> I": "b*S*I"}, B * (K - M) / A / (G + M)),
        ({"S -> I": "b*S*I"}, 10 * B / (G + M)),
    ],
    ids=["births", "balance", "vaccination", "importation", "vertical", "logistic", "deaths"],
)
def test_r0_of_open_populations(reactions, expected):
    values = {B: 3, G: 1, M: sympy.Rational(1, 4), K: 7, A: sympy.Rational(1, 2)}
    model = ms.Compartmental(
        {"S": 9, "I": 1, "R": 5}, reactions | DEATHS, {each.name: each for each in values}
    )
    assert sympy.simplify(model.deterministic().r0 - expected) == 0
    numbers = model.replace(**{each.name: float(value) for each, value in values.items()})
    assert_close(numbers.deterministic().r0, float(expected.subs(values)), rel=1e-9)


def test_r0_of_a_branching_process_and_with_importation_in_time():
    reactions = {
        "I -> I + E": "3*I",
        "E -> I": "2*E",
        "E ->": "E",
        "I ->": "I/2",
        "-> E": "1 if t < 5 else 0",
    }
    branching = ode({"E": 0, "I": 1}, reactions | {"I -> I + E": "I/2"}, infected_in=["E", "I"])
    # The first case causes 1 on average, and 5 are imported. Each of those 6 starts 1/(1 - r0) cases.
    assert_close([branching.r0, branching.final_size], [2 / 3, 1 + 6 * 3], rel=1e-9)


@pytest.mark.parametrize("births", ["2*N", "S*S/(1 + S) + 1"])
def test_r0_needs_an_equilibrium(births):
    with pytest.raises(ms.InvalidModel, match="no equilibrium"):
        _ = ode(START, SIR | {"-> S": births, "S ->": "S/2"}).r0


@pytest.mark.parametrize("centre", [5, 50.3])
@pytest.mark.parametrize("shape", ["exp(-((t - {})/w)**2)", "exp(-((t - {})/w)**2*(A + B)/100)"])
def test_a_short_smooth_pulse_is_not_missed(centre, shape):
    model = ode({"A": 100, "B": 0}, {"A -> B": f"A/w*{shape.format(centre)}"}, {"w": 1e-4})
    assert_close(model.solve([2 * centre]).A, [100 * math.exp(-math.sqrt(math.pi))], rel=1e-6)


def test_the_ode_does_not_rest_before_a_late_pulse():
    model = ode({"A": 100, "B": 0}, {"A -> B": "A*(exp(-t) + 100*exp(-(100*(t - 5000.3))**2))"})
    assert_close(model.solve([math.inf]).A, [100 * math.exp(-1 - math.sqrt(math.pi))], rel=1e-7)
