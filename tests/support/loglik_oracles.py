"""Transition probabilities in ball arithmetic, from the definitions alone. Nothing here uses markovsir."""

import math

import flint
import pytest
from folders import SHARED

DATA = SHARED / "data"


def published(name):
    if not (DATA / name).exists():
        pytest.skip(f"the published data are not at {DATA}")
    return DATA / name


def _proven_log(compute):
    for bits in (128 * 3**k for k in range(7)):
        with flint.ctx.workprec(bits):
            value = compute()
            if value == 0:
                return -math.inf
            if value.rel_accuracy_bits() > 60:
                return float(value.log())
    raise ArithmeticError("no precision was enough")


def log_by_matrix(rates, size, start, end, time):
    """An entry of the matrix exponential, for rates by (from, to). Absorbing states that do not matter are left out."""
    kept = [k for k in range(size) if k in (start, end) or any(i == k for i, _ in rates)]
    row = {state: k for k, state in enumerate(kept)}

    def entry():
        generator = flint.arb_mat(len(kept), len(kept))
        for (i, j), rate in rates.items():
            generator[row[i], row[i]] -= rate
            if j in row:
                generator[row[i], row[j]] += rate
        return (generator * time).exp()[row[start], row[end]]

    return _proven_log(entry)


def log_by_definition(moves, start, end, time):
    """The same for a function that gives the rates out of a state, by target."""
    states, rates = [start], {}
    for i, state in enumerate(states):
        for target, rate in moves(*state).items():
            if rate > 0:
                states += [target] * (target not in states)
                rates[i, states.index(target)] = rate
    return log_by_matrix(rates, len(states), 0, states.index(end), time) if end in states else -math.inf


def log_by_residues(start, end, time, beta, gamma):
    """For SIR with the rates beta*S*I and gamma*I, by the residues of the Laplace transform, whose poles differ."""
    removed = range(sum(start), sum(end) - 1, -1)
    states = [
        (s, left - s)
        for s in range(start[0], end[0] - 1, -1)
        for left in removed
        if left > s or (s, left - s) == end
    ]

    def total():
        b, g = flint.arb(beta), flint.arb(gamma)
        exits = {(s, i): (b * s + g) * i for s, i in states}
        into = {
            (s, i): (((s + 1, i - 1), b * (s + 1) * (i - 1)), ((s, i + 1), g * (i + 1))) for s, i in states
        }
        result = 0
        for pole in states:
            transform = {}
            for s, i in states:
                # Only the paths through the pole have a residue there.
                if (s >= pole[0] and s + i >= sum(pole)) or (s <= pole[0] and s + i <= sum(pole)):
                    entering = sum(transform.get(source, 0) * rate for source, rate in into[s, i]) + (
                        (s, i) == start
                    )
                    transform[s, i] = entering if (s, i) == pole else entering / (exits[s, i] - exits[pole])
            result += transform[end] * (-exits[pole] * time).exp()
        return result

    return _proven_log(total)
