"""Every kind of model, all that can be made of it, and every question: the oracle's answer, or a reason for none.

A *cell* has one value of each feature. There are too many to run, so the cells that run have between them every pair of
values that can be answered together. `REFUSALS` says which cells have no answer.
"""

import itertools
import math
import re
from functools import reduce

import derived_oracle
import numpy as np
import pytest
from derived_models import BASES, made
from derived_questions import OTHER_QUESTIONS, PARTS, TIME_QUESTIONS, assert_counts, assert_within, check

import markovsir as ms

OPTIONS = {
    "floats": {},
    "tol": {"tol": 1e-5},
    "reference": {"method": "reference"},
    "digits": {"digits": 20},
    "exact": {"exact": True},
}
#: The first five are the base model and what is done to it in turn, and "then" joins two such steps.
FEATURES = (
    tuple(BASES),
    ("mixed", "graph", "seeded graph"),
    ("continuous", "exponential", "linear"),
    ("own start", "rows", "later", "forecast", "large then later", "later then forecast"),
    ("all outbreaks", "large", "spreading"),
    (*OTHER_QUESTIONS, *TIME_QUESTIONS),
    PARTS,
    tuple(OPTIONS),
)
SHAPE = tuple(map(len, FEATURES))
AXES = range(len(SHAPE))


def having(names):
    """Whether each cell has any of these values."""
    places = [np.isin(values, names.split(", ")) for values in FEATURES]
    assert sum(map(np.sum, places)) == names.count(",") + 1
    return reduce(
        np.logical_or, (each for each in np.meshgrid(*places, indexing="ij", sparse=True) if each.any())
    )


NAMED = having("SIR, stages, SEIR, SI, SIS, random, table, fading, seasons")
TIMED = having("table, fading, seasons, late cull, pulse, import, at once, SBML")
REINFECTED = having("SIS, waning")
GRAPH, STEPPED = ~having("mixed"), ~having("continuous")
GIVEN = ~having("all outbreaks")
TIMES = having(", ".join(TIME_QUESTIONS))
ONLY_AT_A_TIME = having("state, cases so far, incidence")
AT_A_TIME = ONLY_AT_A_TIME | having("condition, nodes")
PRECISE = having("digits, exact")
LISTED = PRECISE | having("reference")
LATER = having("later, large then later, later then forecast")
#: As far as the form of the model shows.
COUNTS_CASES_FOR_EVER = REINFECTED | STEPPED & having("cull, late cull, SBML")
COUNTS_FOR_EVER = COUNTS_CASES_FOR_EVER & having("final size, final new, cases so far")
COUNTS_FOR_EVER = COUNTS_FOR_EVER | having("relapse") & having("final new")

#: The cause that an error must name, and the cells that have it.
REFUSALS = {
    "on_graph is for SI, SIS, SIR and SEIR.*Declare compartments": GRAPH & ~NAMED,
    "on_graph lists 1 infected node.*Give only one": having("random") & having("seeded graph"),
    "cannot be stepped: its reaction takes away S . S.*Write one": having("pairs") & STEPPED,
    "it has no nodes. Put it on a graph": having("nodes") & ~GRAPH,
    "does not tell who has been a case. Ask for": having("nodes") & REINFECTED,
    "does not tell which of the recovered were cases.*Ask for": (
        having("nodes") & having("stages") & ~having("own start, rows")
    ),
    "no final size: the infected can become susceptible again.*Ask for": having("final size") & REINFECTED,
    "total of I can be infinite.*Ask for": having("total") & having("SI"),
    "S can go on changing for ever.*ask for": having("final S") & having("open"),
    "(never returns to a state|A stepped model has no quasi|depends on the time has no quasi).*Ask": (
        having("quasi-stationary") & (STEPPED | ~having("SIS, waning, relapse, open"))
    ),
    "a total has only moments.*simulate": having("total") & ~having("moments") & TIMED & ~STEPPED,
    "(incidence is given .* without a condition|given a condition.* incidence).*Ask for mean": (
        having("incidence") & GIVEN & (TIMED | STEPPED & ~having("SIR, stages, SEIR, SI, random, relapse"))
    ),
    "depends? on the time": TIMED & (having("matrices") | LISTED & ~STEPPED),
    "in this model its steps depend on the time": having("seasons") & LISTED & (GIVEN | ~ONLY_AT_A_TIME),
    "no largest value|a step can bring any number of people": (
        having("open") & (LISTED | having("matrices"))
        | LISTED & STEPPED & having("at once")
        | (PRECISE | LISTED & STEPPED) & COUNTS_FOR_EVER
        | PRECISE & LATER & COUNTS_CASES_FOR_EVER & having("time to cases, large")
        | PRECISE & STEPPED & having("import") & having("peak time")
    ),
    "irrational.*digits=": having("exact")
    & (
        having("exponential, quasi-stationary")
        | having("fading")
        | ~STEPPED & (LATER | AT_A_TIME | TIMES & having("curves"))
        | STEPPED & TIMES & having("transform")
    ),
    "probabilities of the start are known in floats only": PRECISE & having("forecast, later then forecast"),
}
REFUSALS = {cause: np.broadcast_to(cells, SHAPE) for cause, cells in REFUSALS.items()}
CAUSES = sum(cells.view(np.int8) for cells in REFUSALS.values())
#: Only the distribution of a time has more than the first part. The reference solver is too slow for births.
IS_CELL = np.broadcast_to((TIMES | having(PARTS[0])) & ~(having("open") & having("reference")), SHAPE)


def covering(cells):
    """Greedily, cells that have every pair of values that any of these has. Ties go to the earlier, simpler values."""
    lacking = {
        pair: cells.any(axis=tuple(set(AXES) - set(pair)), keepdims=True)
        for pair in sorted(itertools.combinations(AXES, 2), key=lambda pair: -SHAPE[pair[0]] * SHAPE[pair[1]])
    }
    for pair, own in lacking.items():
        while own.any():
            first = np.unravel_index(own.argmax(), own.shape)
            where = tuple(first[k] if k in pair else slice(None) for k in AXES)
            gains = sum(np.broadcast_to(each, SHAPE)[where].view(np.int8) for each in lacking.values())
            rest = iter(np.unravel_index((gains * cells[where]).argmax(), gains.shape))
            yield (cell := tuple(first[k] if k in pair else next(rest) for k in AXES))
            for each in lacking.values():
                each[tuple(np.minimum(cell, np.subtract(each.shape, 1)))] = False


def refused():
    """For each cause, the simplest cell of each base model that has no other."""
    for cells in REFUSALS.values():
        for base, own in enumerate(cells & IS_CELL & (CAUSES == 1)):
            if own.any():
                yield base, *np.unravel_index(own.argmax(), own.shape)


def values_of(cell):
    return [values[k] for values, k in zip(FEATURES, cell, strict=True)]


def each_cell(cells):
    slow = ("fading", "seasons", "open")
    cases = [(cell, values_of(cell)) for cell in cells]
    return pytest.mark.parametrize(
        "cell",
        [
            pytest.param(cell, id="/".join(names), marks=[pytest.mark.slow] * (names[0] in slow))
            for cell, names in cases
        ],
    )


def put(cell):
    base, *steps, question, part, way = values_of(cell)
    steps = [name for k, step in zip(cell[1:], steps, strict=False) if k for name in step.split(" then ")]
    # A start is known only in the number type in which it was solved.
    precision = OPTIONS[way] if way in ("digits", "exact") and "later" in steps else {}
    check(question, part, *made(base, *steps, **precision), OPTIONS[way])


@each_cell(covering(IS_CELL & (CAUSES == 0)))
def test_an_answer_is_the_oracles(cell):
    put(cell)


@each_cell(refused())
def test_a_refusal_names_its_cause(cell):
    (cause,) = (cause for cause, cells in REFUSALS.items() if cells[cell])
    with pytest.raises(ms.InvalidModel, match=re.compile(cause, re.IGNORECASE)):
        put(cell)


def test_every_cause_and_every_value_is_met():
    assert all(any(cells[cell] for cell in refused()) for cells in REFUSALS.values())
    chosen = np.array(list(covering(IS_CELL & (CAUSES == 0))))
    assert tuple(np.unique(values).size for values in chosen.T) == SHAPE


HOME = ms.Multitype(
    {"child": 2, "adult": 1}, {"adult": 1}, beta=2, susceptibility={"child": 0.5}, infectivity={"child": 3}
)
HOME_TWIN = derived_oracle.Process.of(
    {"SC": 2, "SA": 1, "IC": 0, "IA": 1},
    {"SC -> IC": "SC*(3*IC + IA)/4", "SA -> IA": "SA*(3*IC + IA)/2", "IC ->": "IC", "IA ->": "IA"},
)


@pytest.mark.parametrize("way", ["floats", "digits", "exact"])
def test_the_final_sizes_of_a_household_with_types(way):
    options = OPTIONS[way]
    for of, cases in {None: "cases", "child": "2 - SC", "adult": "2 - SA"}.items():
        assert_counts(
            HOME.final_size(of, **options), *derived_oracle.values_at(HOME_TWIN, math.inf, cases), options
        )
    joint = HOME.joint_final_size(**options)
    expected = np.bincount(*derived_oracle.values_at(HOME_TWIN, math.inf, "3*(2 - SC) + 2 - SA"))
    assert_within(
        joint.probability, expected[3 * joint.child + joint.adult], joint.attrs["error_bound"], options
    )


@pytest.mark.parametrize(
    "question",
    [
        *("peak", "peak_time", "duration", "time_to", "total", "transient", "quasi_stationary"),
        *("generator", "transition_matrix", "on_graph", "stepped", "starting_from", "given"),
    ],
)
def test_a_household_with_types_says_that_it_has_only_final_sizes(question):
    with pytest.raises(ms.InvalidModel, match=rf"Multitype has no {question}.*final_size"):
        getattr(HOME, question)
