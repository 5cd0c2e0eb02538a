"""Declared and staged models, with β = 2 and γ = 1. Each job makes its model anew, so that nothing is cached."""

from functools import partial

import sir_peers as peers
from harness import Row, within

import markovsir as ms

SEIR = """
ctmc
module seir
  s : [0..{n}] init {n} - 1;
  e : [0..{n}] init 0;
  i : [0..{n}] init 1;
  <> s > 0 & i > 0 & e < {n} -> 2 * s * i / {n} : (s' = s - 1) & (e' = e + 1);
  <> e > 0 & i < {n} -> 0.5 * e : (e' = e - 1) & (i' = i + 1);
  <> i > 0 -> i : (i' = i - 1);
endmodule
"""


def sir_duration():
    model = ms.Compartmental(
        {"S": 999, "I": 1, "R": 0}, {"S -> I": "beta*S*I/N", "I -> R": "gamma*I"}, {"beta": 2, "gamma": 1}
    )
    return model.duration().mean()


def seir_duration():
    model = ms.Compartmental(
        {"S": 149, "E": 0, "I": 1, "R": 0},
        {"S -> E": "beta*S*I/N", "E -> I": "sigma*E", "I -> R": "gamma*I"},
        {"beta": 2, "sigma": 0.5, "gamma": 1},
        infected_in=["E", "I"],
    )
    return model.duration().mean()


def staged_final_size(stages):
    return ms.SIR(1000, beta=2, stages=stages).final_size().probabilities


def agrees_with_the_triangular_equations(ours, _):
    """The peer has another distribution, so this row is held against the closed form."""
    expected = ms.closed_forms.final_size_probabilities(ms.SIR(1000, beta=2, stages=20))
    return within(rtol=1e-10, atol=1e-300)(ours, expected)


ROWS = [
    Row(
        "mean duration, declared SIR, N = 1000",
        "Storm",
        sir_duration,
        partial(peers.storm, 1000, "T=? [F i=0]"),
        5,
        within(rtol=1e-6),
    ),
    Row(
        "mean duration, declared SEIR, N = 150",
        "Storm",
        seir_duration,
        partial(peers.check_with_storm, SEIR.format(n=150), "T=? [F e+i=0]"),
        5,
        within(rtol=1e-6),
    ),
    Row(
        "final size with 20 stages, N = 1000",
        "ours with one stage",
        partial(staged_final_size, 20),
        partial(staged_final_size, 1),
        1 / 100,
        agrees_with_the_triangular_equations,
    ),
]
