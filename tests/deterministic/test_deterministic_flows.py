"""The ODEs of staged and declared models, and the delay equation of a fixed period."""

import math
import pickle

import numpy as np
import pytest
import sympy
from declared_oracle import declared_seir, declared_sir
from oracles import assert_close
from scipy.integrate import solve_ivp

import markovsir as ms

TIMES = [0, 0.5, 3, 8, 30]


def test_a_declared_sir_follows_kermack_and_mckendrick():
    declared, named = declared_sir(1000).deterministic(), ms.SIR(1000, beta=2).deterministic()
    assert_close(
        [declared.r0, declared.final_size, declared.peak], [2, named.final_size, named.peak], rel=1e-9
    )
    for options in ({}, {"method": "euler", "dt": 0.01}):
        assert_close(
            declared.solve(TIMES, **options).to_frame(), named.solve(TIMES, **options).to_frame(), rel=1e-9
        )
    assert pickle.loads(pickle.dumps(declared)).solve(3).I == declared.solve(3).I


def test_stages_follow_peskins_equation_14():
    def slopes(_, y):
        cases = 2 * y[0] * (y[1:] @ [2, 0.5, 0.2]) / 100
        return [-cases, cases - 3 * y[1], 3 * (y[1] - y[2]), 3 * (y[2] - y[3])]

    expected = solve_ivp(
        slopes, (0, 200), [98, 2, 0, 0], "DOP853", dense_output=True, rtol=1e-13, atol=1e-40
    ).sol
    ode = ms.SIR(100, beta=2, infected=2, stages=3, infectivity=[2, 0.5, 0.2]).deterministic()
    assert_close(ode.solve(TIMES).I, expected(TIMES)[1:].sum(axis=0), rel=1e-8)
    assert_close(
        [ode.r0, ode.final_size, ode.solve(math.inf).R], [1.8, *[100 - expected(200)[0]] * 2], rel=1e-9
    )
    assert_close(ode.peak, expected(np.linspace(0, 10, 100_001))[1:].sum(axis=0).max(), rel=1e-8)
    with pytest.raises(ms.InvalidModel, match="no formula for the phase curve"):
        ode.phase_curve(50)


def test_seir():
    named, declared = ms.SEIR(500, beta=2, sigma=0.5).deterministic(), declared_seir(500).deterministic()
    assert_close(named.solve(TIMES).to_frame(), declared.solve(TIMES).to_frame(), rel=1e-9)
    assert_close([declared.final_size, declared.r0], [named.final_size, named.r0], rel=1e-9)
    assert named.final_size == ms.SIR(500, beta=2).deterministic().final_size
    assert named.solve(3).E == named.solve(3)["E"] > 0
    assert [line.get_label() for line in named.plot().lines] == ["S, ODE", "E, ODE", "I, ODE", "R, ODE"]


def test_the_delay_equation():
    ode = ms.SIR(1000, beta=2, gamma=0.5, infected=3, stages=math.inf).deterministic()
    # Nobody recovers in the first period, and later the infected are the cases of the last period.
    assert_close(
        ode.solve([1, 1.99]).I, ms.SI(1000, beta=2, infected=3).deterministic().solve([1, 1.99]).I, rel=1e-9
    )
    times = np.array([2, 2.5, 4, 5.7])
    assert_close(ode.solve(times).I, ode.solve(times - 2).S - ode.solve(times).S, rel=1e-9)
    assert_close(
        ode.solve(math.inf).R,
        ms.SIR(1000, beta=2, gamma=0.5, infected=3).deterministic().final_size,
        rel=1e-9,
    )
    assert_close(ode.peak, ode.solve(np.linspace(0, 8, 80_001)).I.max(), rel=1e-8)
    with pytest.raises(ms.InvalidModel, match="delay equation"):
        ode.solve(1, method="euler", dt=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ms.SIR(100, beta=2), ms.SEIR(100, beta=2, sigma=1)], ids=repr)
def test_many_stages_approach_the_delay_equation(model):
    fixed = model.replace(stages=math.inf).deterministic().solve(4.5).S
    coarse, fine = (model.replace(stages=m).deterministic().solve(4.5).S - fixed for m in (20, 40))
    assert_close(coarse / fine, 2, rel=0.05)


def test_sis_is_logistic():
    ode, times = ms.SIS(100, beta=2).deterministic(), np.array([*TIMES, 1e9, math.inf])
    assert_close(ode.solve(times).I, 50 / (1 + 49 * np.exp(-times)), rel=1e-9)
    assert_close([ode.r0, ode.peak], [2, 50], rel=1e-9)
    with pytest.raises(ms.InvalidModel, match="no final size"):
        _ = ode.final_size


def test_the_infection_comes_back_from_a_trough_of_any_depth():
    def slopes(_, y):
        s, infected = y[0], math.exp(y[1])
        return [(1000 - s - infected) / 5000 - 0.003 * s * infected, 0.003 * s - 1]

    expected = solve_ivp(slopes, (0, 1e4), [999, 0], "DOP853", rtol=1e-12, atol=1e-12, max_step=20).y
    assert expected[1].min() < -600
    assert_close(
        declared_sir(1000, beta=3, R_S="R/5000").deterministic().solve(1e4).S, expected[0, -1], rel=1e-7
    )
    end = declared_sir(1000, beta=4, R_S="0.01*R").deterministic().solve(math.inf)
    assert_close([end.S, end.I], [250, 750 * 0.01 / 1.01], rel=1e-8)


def test_a_slow_flow_is_not_taken_for_rest():
    ode = ms.SEIR(100, beta=2, sigma=1e-13).deterministic()
    assert_close(ode.solve(math.inf).R, ode.final_size, rel=1e-8)
    waning = ms.Compartmental(
        {"S": 0, "V": 999, "I": 1, "R": 0}, {"S -> I": "3*S*I/N", "I -> R": "I", "V -> S": "V/2000"}
    )
    assert waning.deterministic().final_size > 626


def test_a_flow_out_of_an_empty_compartment_is_refused():
    with pytest.raises(ms.InvalidModel, match="S -> R, '2', goes on taking people out of S"):
        declared_sir(60, S_R="2").deterministic().solve(100)


def test_a_count_that_runs_out_in_a_finite_time():
    ode = ms.Compartmental({"S": 0, "I": 9, "R": 0}, {"I -> R": "sqrt(I)"}).deterministic()
    assert_close(ode.solve([2, 5, 7, math.inf]).I, [4, 0.25, 0, 0], abs=1e-9)


def test_r0_of_two_groups_and_in_symbols():
    groups = ms.Compartmental(
        {"S1": 9, "I1": 1, "S2": 30, "I2": 0, "R": 0},
        {
            "S1 -> I1": "S1*(3*I1 + I2)/10",
            "S2 -> I2": "S2*(2*I1 + 2*I2)/30",
            "I1 -> R": "I1",
            "I2 -> R": "I2",
        },
        susceptible_in=["S1", "S2"],
        infected_in=["I1", "I2"],
    )
    assert_close(groups.deterministic().r0, 4, rel=1e-14)  # The larger eigenvalue of [[3, 1], [2, 2]].
    b, g = sympy.symbols("b g")
    assert declared_seir(5).replace(beta=b, gamma=g).deterministic().r0 == b / g
    assert declared_sir(5, S_I="S*(I + 1)").deterministic().r0 == 5
    with pytest.raises(ms.InvalidModel, match="no r0"):
        _ = declared_sir(5, S_I="S*sqrt(I)").deterministic().r0
