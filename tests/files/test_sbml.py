"""SBML files against closed forms, declared models, and what the specification says."""

import gzip
import math
import pickle
import sys
from fractions import Fraction

import libsbml
import pytest
import sbml_suite
from sbml_text import document, event, function, initially, parameter, reaction, rule, species, tag
from sbml_text import math as mathml
from scipy import stats

import markovsir as ms

DECAY = species("X", 10), parameter("k", 0.5), reaction("decay", {"X": 1}, {}, "k*X")
#: Only events change A and B.
STILL = *DECAY, species("A", 1), species("B", 2)
OUTBREAK = (
    species("S", 19),
    species("I", 1),
    species("R", 0),
    parameter("beta", 2, constant=False),
    reaction("infection", {"S": 1, "I": 1}, {"I": 2}, "beta*S*I/20"),
    reaction("recovery", {"I": 1}, {"R": 1}, "gamma*I", {"gamma": 1}),
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.xml"


@pytest.fixture
def load(path):
    def loaded(*elements, changes=(), **attributes):
        path.write_text(document(*elements, **attributes), encoding="utf-8")
        return ms.load_model(path, **dict(changes))

    return loaded


def close(value):
    return pytest.approx(value, rel=1e-10, abs=1e-11)


def in_level(text, level, version):
    converted = libsbml.readSBMLFromString(text)
    assert converted.setLevelAndVersion(level, version, False)
    return libsbml.writeSBMLToString(converted)


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (2, 5), (3, 1), (3, 2)])
def test_an_outbreak_is_the_named_model_at_every_level(path, level):
    path.write_text(in_level(document(*OUTBREAK), *level))
    model = ms.load_model(path)
    assert type(model) is ms.Compartmental
    assert model.transitions == {"S + I -> 2 I": "infection", "I -> R": "recovery"}
    assert model.final_size(exact=True).mean() == ms.SIR(20, beta=2).final_size(exact=True).mean()
    slower = ms.SIR(20, beta=2, gamma=0.5).duration().mean()
    assert model.replace(recovery_gamma=0.5).duration().mean() == close(slower)


def test_the_file_may_have_any_name_encoding_and_compression(tmp_path):
    text = document(*DECAY, name="Île").replace("UTF-8", "UTF-16")
    (tmp_path / "model").write_bytes(gzip.compress(text.encode("utf-16")))
    assert ms.load_model(tmp_path / "model").initial == {"X": 10}


def test_changes_and_conditions_apply_as_in_any_model_file(load):
    model = load(*OUTBREAK, changes={"S": 9, "beta": "3/2", "given": "cases > 3"})
    same = ms.SIR(10, beta=0.75).given("cases > 3")
    assert model.final_size().mean() == close(same.final_size().mean())
    assert load(*DECAY, changes={"infected_in": "X"}).duration().cdf(2) == close((1 - math.exp(-1)) ** 10)
    assert load(*DECAY, changes={"k": {0: 1, 1: 0}}).transient(3).mean("X") == close(10 / math.e)


@pytest.mark.parametrize("name", ["N", "t", "pi", "lambda", "if", "not", "exp", "E", "inf", "cases", "start"])
def test_a_species_keeps_its_name(load, name):
    own = f"<ci>{name}</ci>"
    model = load(
        species(name, 10),
        parameter("same", constant=False),
        rule("same", own),
        reaction("decay", {name: 1}, {}, f"<apply><times/>{own}<apply><exp/><cn>0</cn></apply></apply>"),
    )
    state = model.transient(1)
    assert (state.mean(name), state.mean("same")) == close((10 / math.e,) * 2)


def test_a_name_that_is_needed_for_something_else_gets_an_underscore(load):
    with pytest.warns(UserWarning, match=r"is called (t|tol|population)_ here") as caught:
        model = load(
            species("t", 0),
            species("tol", 0),
            parameter("population", 3),
            reaction("arrival", {}, {"t": 1, "tol": 2}, "population*time"),
        )
    assert len(caught) == 3
    assert model.transient(2).mean("t_ + tol_") == close(18)


def test_local_parameters_hide_global_ones_and_species(load):
    model = load(
        *DECAY,
        parameter("arrival_k", 100),
        reaction("arrival", {}, {"X": 1}, "k*X", {"k": 2, "X": 3}),
    )
    assert model.parameters["arrival_k_"] == 2
    assert model.transient(2).mean("X") == close(12 - 2 / math.e)


def test_reactions_with_the_same_sides_add_their_rates(load):
    model = load(*DECAY, reaction("harvest", {"X": 1}, {}, "X/4"), reaction("idle", {"X": 1}, {"X": 1}, "X"))
    assert model.transient(2).mean("X") == close(10 * math.exp(-1.5))


def test_a_negative_rate_does_not_hide_in_a_sum(load):
    model = load(*DECAY, reaction("harvest", {"X": 1}, {}, "X*(X - 5)/100"))
    with pytest.raises(ms.InvalidModel, match=r"harvest.*(negative|-0.04)"):
        model.transient(5).mean("X")


def test_a_concentration_is_the_amount_over_the_size(load):
    model = load(
        species("X", initialConcentration=2.5, hasOnlySubstanceUnits=False),
        species("Y", initialConcentration=0.5),
        species("twice", hasOnlySubstanceUnits=False),
        species("Z", hasOnlySubstanceUnits=False),
        species("food", initialConcentration=0.3, hasOnlySubstanceUnits=False, boundaryCondition=True),
        initially("Z", "X + Y"),
        rule("twice", "2*X"),
        reaction("decay", {"X": 1, "food": 1}, {}, "X*food"),
        event("refill", "time >= 1", {"Z": 3}),
        size=4,
    )
    assert model.initial == {"X": 10, "Y": 2, "Z": 18}
    state, mean = model.transient(2), 10 * math.exp(-2 * 0.3 / 4)
    assert [state.mean(name) for name in ("X", "twice", "Z", "food")] == close([mean, 2 * mean, 12, 1.2])


def test_a_concentration_may_be_rounded_to_15_digits(load):
    assert load(species("X", initialConcentration=0.333333333333333), *DECAY[1:], size=30).initial == {
        "X": 10
    }


def test_a_compartment_may_grow(load):
    model = load(
        tag("compartment", id="cell", constant=False),
        rule("cell", "2 + time"),
        species("X", initialConcentration=5, hasOnlySubstanceUnits=False),
        reaction("decay", {"X": 1}, {}, "X"),
    )
    assert model.transient(3).mean("X") == close(10 * 2 / 5)


def test_boundary_species_are_changed_by_events_only(load):
    model = load(
        species("source", 2, boundaryCondition=True),
        species("sink", 0.5, boundaryCondition=True, constant=True),
        species("X", 0),
        reaction("arrival", {"source": 1}, {"X": 1, "sink": 1}, "source"),
        event("closure", "time >= 1", {"source": 0}),
    )
    assert model.transient(4).marginal("X").pmf(3) == close(stats.poisson(2).pmf(3))


def test_conversion_factors_and_assigned_stoichiometries_scale_the_moves(load):
    model = load(
        species("X", 0),
        species("Y", 0, conversionFactor="half"),
        parameter("triple", 3),
        parameter("half", 0.5),
        initially("n", "2*3"),
        reaction("arrival", {}, {"X": 1, "Y": {"id": "n"}}, "n"),
        conversionFactor="triple",
    )
    assert model.transitions == {"-> 3 X + 3 Y": "arrival"}
    assert model.transient(1).mean("X") == close(18)
    with pytest.raises(ms.InvalidModel, match="half"):
        model.replace(half=1)


def test_level_2_has_stoichiometry_math_and_no_event_at_the_start(path):
    text = document(
        species("X", 0),
        reaction("arrival", {}, {"X": 7}, "1"),
        event("never", "time >= 0", {"X": 100}, initial=True),
    )
    formula = tag("stoichiometryMath", mathml("1 + 2"))
    path.write_text(in_level(text, 2, 4).replace('stoichiometry="7"/>', f">{formula}</speciesReference>"))
    assert ms.load_model(path).transient(2).mean("X") == close(6)


def test_initial_assignments_hold_at_the_start_only(load):
    elements = (
        species("X", 1),
        parameter("size", 8),
        parameter("k"),
        parameter("first"),
        parameter("life", 2),
        initially("first", "X + time"),
        initially("X", "size + 2"),
        initially("k", "1/life"),
        reaction("decay", {"X": 1}, {}, "k*X*first/10"),
    )
    model = load(*elements)
    assert model.transient(2).mean("X") == close(10 / math.e)
    assert model.replace(life=1).transient(2).mean("X") == close(10 / math.e**2)
    assert load(*elements, changes={"size": 18}).transient(2).mean("X") == close(20 / math.e**2)
    assert "size" not in model.parameters


#: Each has the elements of a model in which a part is computed from a value, that part, and a change to that value.
COMPUTED = {
    "a start": ((*DECAY, initially("X", "4/k")), "X", {"k": 2}),
    "a start, through another constant": (
        (*DECAY, parameter("life"), initially("life", "1/k"), initially("X", "4*life")),
        "X",
        {"k": 2},
    ),
    "a start, from another": ((*DECAY, species("Y"), initially("Y", "20 - X")), "Y", {"X": 5}),
    "a total": (
        (*DECAY, parameter("N"), initially("N", "X"), reaction("arrival", {}, {"X": 1}, "N")),
        "N",
        {"X": 5},
    ),
    "a stoichiometry": (
        (*DECAY, initially("n", "1/k"), reaction("arrival", {}, {"X": {"id": "n"}}, "1")),
        "a stoichiometry",
        {"k": 1},
    ),
    "a table": (
        (
            *DECAY,
            parameter("a", 1, constant=False),
            reaction("arrival", {}, {"X": 1}, "a"),
            event("fall", "time >= 1", {"a": "k*a"}),
        ),
        "the table of a",
        {"k": 2},
    ),
}


@pytest.mark.parametrize(("elements", "part", "changes"), COMPUTED.values(), ids=COMPUTED)
def test_a_change_leaves_no_computed_number_out_of_date(load, elements, part, changes):
    model, (name,) = load(*elements), changes
    assert load(*elements, changes=changes).transient(2).mean("N") != close(model.transient(2).mean("N"))
    table = "initial" if name in model.initial else "parameters"
    copied = pickle.loads(pickle.dumps(model.replace(infected_in="X")))
    for each, change in [(model, changes), (copied, {table: getattr(model, table) | changes})]:
        with pytest.raises(
            ms.InvalidModel, match=rf"^{name} cannot .* {part} was computed .*\(path, {name}="
        ):
            each.replace(**change)
    assert model.replace(**{name: getattr(model, table)[name]}) == model


def test_a_computed_number_that_is_given_frees_its_sources(load):
    model = load(*DECAY, initially("X", "4/k"))
    assert model.replace(k=2, X=8).transient(1).mean("X") == close(8 / math.e**2)
    assert model.replace(X=3).replace(k=1).transient(1).mean("X") == close(3 / math.e)


def test_a_constant_that_is_only_reported_holds_nothing_fixed(load):
    model = load(*DECAY, parameter("flux"), initially("flux", "k*X"))
    assert model.replace(k=1, X=2).transient(1).mean("X") == close(2 / math.e)


def test_fits_and_validation_hold_a_source_fixed(load):
    model = load(*DECAY, initially("X", "4/k"), reaction("arrival", {}, {"X": 1}, "a", {"a": 2}))
    log = model.simulate(50, rng=1, times=2, events=True).paths
    assert ms.validate(model, paths=log).to_dict()["parameter"] == "arrival_a"
    with pytest.raises(ms.InvalidModel, match=r"k cannot be free, since .*X.* was computed from it"):
        ms.fit(model, events=log, free=["k"])


def test_functions_take_their_arguments_by_position(load):
    model = load(
        function("less", "lambda(X, k, X - k)"),
        function("swapped", "lambda(k, X, 2*less(X, k))"),
        *DECAY,
        species("Y", 0),
        reaction("count", {}, {"Y": 1}, "swapped(1 - k, 3) + 0*decay"),
    )
    assert model.transient(1).mean("Y") == close(5)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("a - (b - a) - -b", 14),
        ("a/(b*a)/b", 1 / 4),
        ("(-b)^2 - b^2 + b^-1 + (b^b)^3 + -(a + b)*b", 46.5),
        ("root(3, 8) + sqrt(a + b) + log(2, 8) + log10(1000) + ln(exponentiale)", 12),
        ("ceil(a/b) + 10*floor(-a/b) + abs(-a)", -29),
        ("10*quotient(-a, b) + rem(-a, b) + 100*rem(a, -b)", 69),
        ("min(a, b, 5) + max(a)", 9),
        ("piecewise(1, a < b, piecewise(2, false, 3), b < a < 8, 4)*2", 6),
        ("piecewise(piecewise(1, a > b, 2), a < b, 5, a)", 5),
        ("xor(a > b, true, b) + 2*implies(a < b, false) + 4*(!(a == 7) || (a != b && b >= 3))", 3),
        ("(a > b) == (b > a)", 0),
        ("tan(b) + cot(b) + sec(b)*csc(b) + sin(pi/b)", 2 / math.sin(2) / math.cos(2) + 1),
        ("sinh(b) + 2*cosh(-b) + tanh(-b)", math.sinh(2) + 2 * math.cosh(2) - math.tanh(2)),
        ("avogadro/1e23", 6.02214179),
        ('<cn type="rational">1<sep/>3</cn>', 1 / 3),
        (f"<apply><plus/>{'<ci>a</ci>' * 80}<apply><times/></apply></apply>", 561),
    ],
    ids=lambda value: str(value)[:20],
)
def test_mathml_keeps_its_value(load, formula, value):
    model = load(
        *DECAY, parameter("a", 7), parameter("b", 2), parameter("y", constant=False), rule("y", formula)
    )
    assert model.transient(0).mean("y") == close(value)


def test_numbers_are_the_decimals_in_the_file(load):
    model = load(*DECAY, parameter("y"), initially("y", '<cn type="e-notation">1.1<sep/>-5</cn>'))
    assert model.transient(0, exact=True).mean("y") == Fraction(11, 10**6)


def test_events_on_dates_make_a_table_of_a_parameter(load):
    elements = (
        *OUTBREAK,
        parameter("cut", 0.25),
        event("reopening", "time > 3", {"beta": "2*beta"}),
        event("lockdown", "1 <= time", {"beta": "cut*beta"}),
    )
    model = load(*elements)
    assert model.parameters["beta"] == {0: 2, 1: 0.5, 3: 1}
    assert model.final_size().mean() == close(ms.SIR(20, beta={0: 2, 1: 0.5, 3: 1}).final_size().mean())
    assert load(*elements, changes={"beta": 4, "cut": 0.5}).parameters["beta"] == {0: 4, 1: 2, 3: 4}


def test_an_event_on_the_state_fires_each_time(load):
    model = load(species("X", 0), reaction("arrival", {}, {"X": 1}, "1"), event("reset", "X > 1", {"X": 0}))
    assert model.transient(0.7).mean("X") == close((1 - math.exp(-1.4)) / 2)


@pytest.mark.parametrize(
    ("events", "counts"),
    [
        ([event("swap", "time >= 1", {"A": "B", "B": "A"})], (2, 1)),
        ([event("first", "time >= 0", {"A": 5})], (5, 2)),
        ([event("never", "time >= 0", {"A": 5}, initial=True)], (1, 2)),
        ([event("soon", "time > 0", {"A": 5}, initial=True)], (5, 2)),
        ([event("a", "time >= 1", {"A": 5}), event("b", "time >= 1", {"B": 6})], (5, 6)),
        ([event("a", "time >= 1.5", {"A": "2*A"}), event("b", "time >= 1", {"A": "A + B"})], (6, 2)),
        (
            [event("a", "time >= 1", {"A": 5}, priority=1), event("b", "time >= 1", {"A": 6}, priority=2)],
            (5, 2),
        ),
        ([event("a", "time >= 1", {"B": "A"}), event("b", "time >= 1", {"A": 6})], (6, 1)),
        (
            [
                event("a", "time >= 1", {"B": "A"}, early=False, priority=1),
                event("b", "time >= 1", {"A": 6}, priority=2),
            ],
            (6, 6),
        ),
        (
            [
                event("a", "time >= 1", {"A": 9}),
                event("b", "A > 5", {"A": 1}),
                event("c", "A == 1", {"B": "B + 1"}),
            ],
            (1, 4),
        ),
    ],
)
def test_events_follow_the_specification(load, events, counts):
    state = load(*STILL, *events).transient(2)
    assert (state.mean("A"), state.mean("B")) == close(counts)


def decay(rate="k*X", taken=1, **attributes):
    return *DECAY[:2], reaction("decay", {"X": taken}, {}, rate, **attributes)


VARIABLE = parameter("y", 1, constant=False)
DOUBLING = [function(f"f{k + 1}", f"lambda(x, f{k}(f{k}(x)))") for k in range(40)]
GROWING = [
    each
    for k in range(40)
    for each in (parameter(f"y{k}", constant=False), rule(f"y{k}", f"y{k + 1} + y{k + 1}"))
]


@pytest.mark.parametrize(
    ("elements", "words"),
    [
        (decay("-X"), "'decay'.*(negative|-10)"),
        (decay("1", taken=11), "'decay'"),
        ((species("X", 2.5), *DECAY[1:]), r"species X \(line 4\) starts with an amount that is 2.5"),
        ((species("X", -1), *DECAY[1:]), "species X .* is -1"),
        ((species("X"), *DECAY[1:]), "species X .* has no value"),
        ((species("X", "INF"), *DECAY[1:]), "species X .* not finite"),
        ((species("X", 1, hasOnlySubstanceUnits=False), *DECAY[1:]), "compartment cell .* has no size"),
        ((species("X", 1, constant=True), *DECAY[1:]), "reaction decay .* changes X, which is constant"),
        ((species("X", 1, boundaryCondition=True), *DECAY[1:]), "no reaction that changes"),
        ((*decay("y*X"), parameter("y")), "parameter y .* has no value"),
        ((*DECAY, parameter("X", 1)), "parameter X .* already taken"),
        (decay(reversible=True), "reaction decay .* is reversible.* Split it"),
        (decay(None), "reaction decay .* no kinetic law"),
        (decay(taken=1.5), "reaction decay .* stoichiometry of X that is 1.5"),
        (decay(taken=1e30), "reaction decay .* above 10,000"),
        ((*STILL, event("e", "time >= 0", {"A": "1/(B - 2)"})), "divides by zero where X=10, A=1, B=2"),
        ((*DECAY, *(event(f"e{k}", f"X == {k}", {"X": 0}) for k in range(51))), "More than 50 events"),
        (decay(taken={}), "reaction decay .* stoichiometry of X"),
        ((*decay(taken={"id": "n"}), initially("n", "1/0")), "species reference n .* divides by zero"),
        (decay("kk*X"), "reaction decay .* uses kk.* 'k'"),
        (decay("delay(X, 1)"), "reaction decay .* uses a delay"),
        (decay("rateOf(X)"), "reaction decay .* uses rateOf"),
        (decay("factorial(X)"), "reaction decay .* uses factorial"),
        (decay("f(X)"), "reaction decay .* calls f, which has no"),
        ((function("f", "lambda(x, f(x))"), *decay("f(X)")), "reaction decay .* calls itself"),
        ((function("f", "lambda(x, k*x)"), *decay("f(X)")), "calls f, which uses k"),
        ((function("f0", "lambda(x, x)"), *DOUBLING, *decay("f40(X)")), "reaction decay .* limit"),
        ((*DECAY, *GROWING, species("y40", 1)), "parameter y.* too long"),
        ((*DECAY, VARIABLE, rule("y", "y + 1")), "parameter y .* defined by itself"),
        ((*DECAY, VARIABLE, rule("y", 1, "rate")), "rate rule for y"),
        ((*DECAY, VARIABLE, rule(None, "y - 1", "algebraic")), r"algebraic rule \(line"),
        ((*DECAY, rule("k", "time")), "assignment rule for k .* changes a constant"),
        ((*DECAY, rule("X", "time")), "reaction decay .* set by a rule"),
        ((*DECAY, event("late", "time >= 1", {"X": 1}, delay=1)), "event late .* has a delay"),
        ((*DECAY, event("e", "X > 1", {"X": 1}, initial=True)), "event e .* holds at the start"),
        ((*DECAY, VARIABLE, event("e", "X < 5", {"y": 2})), "event e .* sets y, which is no species"),
        ((*DECAY, VARIABLE, event("e", "time > 5", {"y": "X"})), "event e .* depends on X"),
        ((*DECAY, VARIABLE, event("e", "time > 5", {"y": 2, "X": "y"})), "event e .* reads y"),
        (
            (*DECAY, VARIABLE, event("a", "time > 5", {"y": 2}), event("b", "time > 5", {"y": 3})),
            "event a .* event b .* both use y",
        ),
        (
            (
                *STILL,
                event("a", "time > 1", {"A": 2}, priority=1),
                event("b", "time > 1", {"A": 3}, priority=1),
            ),
            "event a .* event b .* order matters for A",
        ),
        (
            (*STILL, event("a", "X < 5", {"A": "B"}), event("b", "X < 5", {"B": "A"})),
            "event a .* event b .* needs A from before",
        ),
        (
            (
                *STILL,
                event("a", "time > 1", {"A": 2}, priority=2),
                event("b", "time >= 1", {"A": 3}, priority=1),
            ),
            "event a .* event b .* simulators differ",
        ),
        (
            (*STILL, event("a", "X < 5", {"X": 9}), event("b", "X == 4", {"B": 0})),
            "event a .* event b .* trigger of another",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_translated_is_refused_by_name(load, elements, words):
    with pytest.raises(ms.InvalidModel, match=f"model.xml: .*{words}"):
        load(*elements)


def test_a_rate_that_goes_wrong_later_names_its_reaction(load):
    with pytest.raises(ms.InvalidModel, match="'decay'"):
        load(*decay("1")).transient(20).mean("X")


PLAIN = document(*DECAY)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            PLAIN.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY rate "0.5">]><sbml').replace(
                '"0.5"', '"&rate;"'
            ),
            "XML",
        ),
        (
            PLAIN.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY rate "1">]><sbml'),
            "Line 2 has a DOCTYPE.* entities",
        ),
        (PLAIN[:-20], "not valid XML: .*line"),
        ("<html></html>", "not SBML"),
        (PLAIN.replace(' reversible="false"', ""), "Line 6 is not valid SBML.*reversible"),
        (PLAIN.replace("level=", 'xmlns:comp="c" comp:required="true" level='), "package comp"),
        (in_level(PLAIN, 3, 1).replace('fast="false"', 'fast="true"'), "reaction decay .* is fast"),
        (in_level(document(*DECAY, size=1), 1, 2), "Level 1"),
        (
            document(*decay("<apply><minus/>" * 5000 + "<cn>1</cn>" + "</apply>" * 5000)),
            "nested more than 150",
        ),
        (document(*decay(f"<apply><plus/>{'<cn>1</cn>' * 50_000}</apply>")), "more than 1,000 terms"),
    ],
    ids=range(10),
)
def test_bad_xml_is_refused(path, text, words):
    path.write_text(text)
    with pytest.raises(ms.InvalidModel, match=words):
        ms.load_model(path)


def test_a_file_beyond_the_stated_size_is_refused(path):
    path.write_text(PLAIN + " " * 10**7)
    with pytest.raises(ms.TooLarge, match="10 MB"):
        ms.load_model(path)


def test_moles_and_constraints_get_a_warning(load):
    with pytest.warns(UserWarning, match="unit mole, and are not converted"):
        load(*DECAY, substanceUnits="mole")
    with pytest.warns(UserWarning, match=r"constraint .* is not checked"):
        load(*DECAY, tag("constraint", mathml("X > 2")))


def test_without_the_extra_the_error_says_how_to_install_it(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ms.InvalidModel, match=r'pip install "python-libsbml'):
        load(*DECAY)


@pytest.mark.slow
@pytest.mark.skipif(not sbml_suite.FOLDER.is_dir(), reason="The SBML test suite is not in ../shared.")
@pytest.mark.parametrize("level", sbml_suite.LEVELS)
@pytest.mark.parametrize("case", sbml_suite.CASES)
def test_the_stochastic_test_suite_agrees_with_its_tables(case, level):
    assert sbml_suite.largest_difference(case, level) <= sbml_suite.TOLERANCE
