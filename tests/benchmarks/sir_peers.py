"""SIR with one infective, β = 2 and γ = 1, solved as a skilled user of other tools would."""

import tempfile
from pathlib import Path

import numba
import numpy as np

BETA, GAMMA = 2.0, 1.0

PRISM = """
ctmc
{constants}
module sir
  s : [0..{n}] init {n} - 1;
  i : [0..{n}] init 1;
  <> s > 0 & i > 0 & i < {n} -> {beta} * s * i / {n} : (s' = s - 1) & (i' = i + 1);
  <> i > 0 -> {gamma} * i : (i' = i - 1);
endmodule
"""


def _moves(n):
    """States by s falling and then i falling, so that every move leads to a later one."""
    infections, recoveries = np.tril_indices(n + 1)
    s, i = n - infections, infections - recoveries
    source = np.flatnonzero(i > 0)
    can_infect = source[s[source] > 0]
    sources = np.concatenate([source, can_infect])
    targets = np.concatenate([source + 1, can_infect + infections[can_infect] + 1])
    rates = np.concatenate([GAMMA * i[source], BETA / n * s[can_infect] * i[can_infect]])
    return s, i, sources, targets, rates


def scipy_final_size(n):
    from scipy import sparse
    from scipy.sparse.linalg import spsolve_triangular

    s, i, sources, targets, rates = _moves(n)
    chances = rates / np.bincount(sources, rates)[sources]
    system = sparse.eye_array(s.size, format="csr") - sparse.csr_array(
        (chances, (targets, sources)), (s.size,) * 2
    )
    start = ((s == n - 1) & (i == 1)).astype(float)
    return spsolve_triangular(system, start, unit_diagonal=True, overwrite_A=True, overwrite_b=True)[i == 0]


def scipy_state_law(n, t):
    """In Hernandez's order."""
    from scipy import sparse
    from scipy.sparse.linalg import expm_multiply

    s, i, sources, targets, rates = _moves(n)
    forward = sparse.csr_array((rates, (targets, sources)), (s.size,) * 2)
    forward = forward - sparse.diags_array(np.bincount(sources, rates, s.size))
    return expm_multiply(forward * t, ((s == n - 1) & (i == 1)).astype(float))[np.lexsort((-s, i))]


@numba.njit(fastmath={"contract"})
def row_by_row(n):
    """The recursion of Black and Ross (2015), with subnormals flushed to zero."""
    visits, law = np.zeros(n + 1), np.zeros(n + 1)
    visits[0] = 1
    for cases in range(1, n + 1):
        pressure = BETA * (n - cases) / n
        recover, infect = GAMMA / (GAMMA + pressure), pressure / (GAMMA + pressure)
        carried = 0.0
        for recovered in range(cases):
            # The floor and the flush stay off the chain of dependent operations, which sets the speed.
            carried = carried * recover + (visits[recovered] + 1e-300)
            visits[recovered] = carried * infect if carried > 1e-290 else 0.0
        law[cases] = carried * recover
    return law


def storm(n, formula):
    return check_with_storm(PRISM.format(n=n, beta=BETA, gamma=GAMMA, constants=""), formula)


def storm_everybody_infected(n, *, symbolic):
    """P(size = n), as a fraction or as a function of beta.

    Storm's default solver is its fastest here: the acyclic one ties, and elimination and Eigen are slower.
    Giving it the jump chain gains nothing.
    """
    import stormpy

    constants = "const double beta;" if symbolic else f"const double beta = {BETA:g};"
    text = PRISM.format(n=n, beta="beta", gamma=f"{GAMMA:g}", constants=constants)
    return check_with_storm(text, "P=? [F s=0]", stormpy.RationalFunction if symbolic else stormpy.Rational)


def check_with_storm(text, formula, numbers=float):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sir.prism")
        path.write_text(text)
        program = stormpy.parse_prism_program(str(path))
    properties = stormpy.parse_properties(formula, program)
    model = stormpy.build_model[numbers](program, properties)
    result = stormpy.model_checking(model, properties[0], only_initial_states=True)
    return result.get_value(model.initial_states[0])
