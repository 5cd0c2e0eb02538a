from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from oracles import assert_close, dense_generator, triangular_final_size
from scipy.sparse.linalg import spsolve
from strategies import sir_models

import markovsir as ms


@given(sir_models(fewest_infected=0))
def test_generator_is_the_dense_one(model):
    generator = model.generator()
    assert isinstance(generator, scipy.sparse.csr_array)
    assert generator.has_canonical_format
    assert generator.data.all()
    assert_close(generator.toarray(), dense_generator(model), rel=1e-15)
    assert model.generator(exact=True).tolist() == dense_generator(model).tolist()


@given(sir_models())
def test_a_power_of_the_embedded_matrix_gives_the_final_size(model):
    n, start = model.population, (model.population - model.infected - model.recovered, model.infected)
    absorbed = np.linalg.matrix_power(model.embedded().toarray(), 2 * n - 1)[model.states.index(start)]
    assert_close(
        absorbed[model.recovered : n + 1], triangular_final_size(model)[: n + 1 - model.recovered], rel=1e-13
    )


def test_rows_without_moves():
    model = ms.SIR(4, beta=0, gamma=0)
    assert model.generator().nnz == 0
    assert (model.embedded().toarray() == np.identity(15)).all()


def test_matrices_are_right_across_batches():
    model = ms.SIR(600, beta=2)
    generator, (s, i) = model.generator(), model.states.to_array().T
    assert generator.nnz == 3 * 600 * 601 // 2 - 600
    assert_close(-generator.diagonal(), i + 2 * s * i / 600, rel=1e-15)
    assert_close(generator @ i, 2 * s * i / 600 - i, abs=1e-9)


@given(sir_models(largest=12))
def test_expected_durations_solve_the_duration_system(model):
    matrix, constants = model.duration_system()
    over = model.states.to_array()[:, 1] == 0
    assert constants.tolist() == np.where(over, 0, -1).tolist()
    assert (matrix.toarray()[over] == np.identity(len(over))[over]).all()
    assert (matrix.toarray()[~over] == model.generator().toarray()[~over]).all()
    for method in ("sweep", "reference"):
        assert_close(
            model.expected_durations(method=method), spsolve(matrix, constants), rel=1e-12, abs=1e-15
        )


def test_exact_durations_solve_the_exact_system():
    model = ms.SIR(3, beta=2)
    matrix, constants = model.duration_system(exact=True)
    durations = model.expected_durations(exact=True)
    assert durations.tolist() == list(matrix.solve(constants))
    assert durations[model.states.index((2, 1))] == Fraction(751, 525)


@pytest.mark.parametrize(("state", "mean"), [((99, 1), 5.25136465342612), ((95, 5), 8.60610721668251)])
def test_reference_durations(state, mean):
    model = ms.SIR(100, beta=2)
    assert_close(model.expected_durations()[model.states.index(state)], mean, rel=1e-13)
