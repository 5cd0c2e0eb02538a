"""Every question, held against `derived_oracle`: whole distributions, within the bounds that they state."""

import math
from fractions import Fraction
from functools import cache, partial

import derived_oracle as oracle
import mpmath
import numpy as np
from oracles import assert_close
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

#: The oracle's own error in a probability, and relative to a moment.
ORACLE_ERROR = 5e-12
TIMES = 0, 0.5, 1.5, 3
#: No rate jumps at these times, whatever the start.
DENSITY_TIMES = 0.3, 2.2


def floats(values):
    return np.array(values.toarray() if sparse.issparse(values) else values, float)


def assert_type(answer, options):
    kind = Fraction if "exact" in options else mpmath.mpf if "digits" in options else float
    assert isinstance(answer, kind)


def assert_within(actual, expected, bound, options):
    """The stated bound holds, and is small enough to mean something."""
    scale = max(1, np.abs(expected).max())
    assert_close(floats(actual), expected, abs=float(bound) + ORACLE_ERROR * scale)
    assert bound <= 1000 * options.get("tol", 1e-9) * scale


def assert_near(actual, expected, options):
    """For what states no bound."""
    assert_close(floats(actual), expected, rel=1e-7, abs=1000 * options.get("tol", 1e-13))


def assert_counts(law, values, chances, options):
    expected = np.bincount(values, chances, law.values.size)
    errors = floats(law.pmf(np.arange(expected.size))) - expected
    assert_within(max(errors[errors > 0].sum(), -errors[errors < 0].sum()), 0, law.error_bound, options)
    assert_within(law.mean(), values @ chances, law.accuracy("mean").error_bound, options)
    assert_near(law.sf(1), expected[2:].sum(), options)
    assert_type(law.mean(), options)
    least, most = law.support()
    assert chances[(values < least) | (values > most)].sum() <= ORACLE_ERROR


def assert_moments(law, expected, options):
    assert_near(law.probability, expected.probability, options)
    if expected.probability:
        assert_within(law.mean(), expected.moments[0], law.accuracy("mean").error_bound, options)
        assert_near(law.moment(2), expected.moments[1], options)
        assert_type(law.mean(), options)


def assert_curves(law, expected, times, options):
    if not expected.probability:
        assert law.probability == 0
        return
    cdf, sf = law.cdf(times), law.sf(times)
    assert_within([cdf, sf], [expected.cdf, 1 - expected.cdf], law.error_bound, options)
    if expected.pdf is None:
        assert_near(law.pmf(times), np.diff(expected.cdf, prepend=0), options)
    else:
        assert_near(law.pdf(DENSITY_TIMES), expected.pdf[np.isin(times, DENSITY_TIMES)], options)


def assert_transform(law, expected, options):
    if expected.probability:
        assert_near(law.laplace(1), expected.moments[2], options)


def final_size(of, model, twin, options):
    law = model.final_size(of, **options)
    assert_counts(law, *oracle.values_at(twin, math.inf, of or "cases"), options)


def peak(of, model, twin, options):
    assert_counts(model.peak(of, **options), *oracle.peaks(twin, of), options)


@cache
def _expected_time(question, argument, twin):
    times = tuple(np.arange(7) * twin.dt) if twin.dt else tuple(sorted(TIMES + DENSITY_TIMES))
    solver = {"peak_time": oracle.peak_time, "total": oracle.total}.get(question, oracle.passage)
    return solver(twin, argument or twin.over, times), times


def random_time(part, question, argument, model, twin, options):
    law = getattr(model, question)(*[argument] * bool(argument), **options)
    expected, times = _expected_time(question, argument, twin)
    if part == "curves":
        assert_curves(law, expected, times, options)
    else:
        (assert_moments if part == "moments" else assert_transform)(law, expected, options)


def state(at, of, model, twin, options):
    found = model.transient(at, **options)
    values, chances = oracle.values_at(twin, at, of)
    assert_counts(found.marginal(of), values, chances, options)
    mean = values @ chances
    assert_near([found.mean(of), found.var(of)], [mean, (values - mean) ** 2 @ chances], options)


def condition(times, text, model, twin, options):
    found = model.transient(times, **options)
    expected = [np.dot(*oracle.values_at(twin, each, text)) for each in times]
    assert_within(found.probability(text), expected, found.error_bound, options)


def incidence(model, twin, options):
    assert_near(model.transient(2, **options).incidence(), oracle.incidence(twin, 2), options)


def quasi_stationary(model, twin, options):
    law = model.quasi_stationary(**options)
    values, chances, rate = oracle.quasi_stationary(twin, "I")
    assert_counts(law, values, chances, options)
    assert_near(law.decay_rate, rate, options)


def nodes(model, twin, options):
    found = model.node_probabilities(1.5, of="I", **options)
    assert_within(found, oracle.node_probabilities(twin, 1.5, "I"), found.attrs["error_bound"], options)
    found = model.node_probabilities(**options)
    bound = found.attrs["error_bound"]
    assert_within(
        found.sum(), np.dot(*oracle.values_at(twin, math.inf, "cases")), found.size * bound, options
    )
    if not getattr(model, "recovered", 0):
        assert_within(found, oracle.node_probabilities(twin, math.inf, "EIR"), bound, options)


def matrices(model, twin, options):
    """The order of the states is the package's own, so the matrices are held to the duration that they imply."""
    matrix = floats((model.transition_matrix if twin.dt else model.generator)(**options))
    system, constants = (floats(each) for each in model.duration_system(**options))
    durations = floats(model.expected_durations(**options))
    start, later = model.transient([0, 3]).probabilities
    moved = (
        start @ np.linalg.matrix_power(matrix, round(3 / twin.dt))
        if twin.dt
        else expm_multiply(3 * matrix.T, start)
    )
    expected, _ = _expected_time("duration", None, twin)
    assert_near(moved, later, options)
    assert_near(moved @ (constants.ravel() == 0), expected.cdf[-1], options)
    assert_near(start @ durations, expected.moments[0], options)
    assert_near(system @ durations, constants.ravel(), options)


TIME_QUESTIONS = {
    "duration": ("duration", None),
    "time to": ("time_to", "I >= 2 and S <= 1"),
    "time to cases": ("time_to", "cases >= 3 or I == 0"),
    "peak time": ("peak_time", "I"),
    "total": ("total", "I"),
}
PARTS = "moments", "curves", "transform"
OTHER_QUESTIONS = {
    "final size": partial(final_size, None),
    "final S": partial(final_size, "S"),
    "final new": partial(final_size, "new(I)"),
    "peak": partial(peak, "I"),
    "peak of a product": partial(peak, "I*S"),
    "state": partial(state, 1.5, "S + 2*I"),
    "cases so far": partial(state, 1.5, "cases"),
    "long run": partial(state, math.inf, "S"),
    "condition": partial(condition, [2, 0, math.inf], "new(I) >= 2 and S >= 1"),
    "incidence": incidence,
    "quasi-stationary": quasi_stationary,
    "nodes": nodes,
    "matrices": matrices,
}


def check(question, part, model, twin, options):
    """Only the distribution of a time is checked in parts."""
    if question in TIME_QUESTIONS:
        random_time(part, *TIME_QUESTIONS[question], model, twin, options)
    else:
        OTHER_QUESTIONS[question](model, twin, options)
