"""Model files. The stored texts here are version 1 of the format, and must load as they do now for good."""

import math
import re
from fractions import Fraction
from pathlib import Path

import pytest
import scipy.stats

import markovsir as ms
from markovsir.files.model_lookup import all_models

SIR = 'model = "sir"\npopulation = 100\nbeta = 2\n'
DAILY = 'model = "tuckwell-williams"\npopulation = 12\np = 0.1\ninfectious_period = 2\n'
DECLARED = """\
version = 1
model = "compartmental"
susceptible_in = "Well"
infected_in = ["E", "Ill"]

[initial]
Well = 5
E = 0
Ill = 1
R = 0

[transitions]
"Well -> E" = "beta * Well * Ill / N"  # Épidémie
"E -> Ill" = "lambda * E"
"Ill -> R" = "gamma * Ill"

[parameters]
beta = 2
lambda = 0.1
gamma = "1/7"
"""


def daily(**contacts):
    return ms.TuckwellWilliams(12, p=0.1, infectious_period=2, **contacts)


def declared(well=5, infected_in=("E", "Ill"), **changes):
    return ms.Compartmental(
        {"Well": well, "E": 0, "Ill": 1, "R": 0},
        {"Well -> E": "beta * Well * Ill / N", "E -> Ill": "lambda * E", "Ill -> R": "gamma * Ill"},
        {"beta": 2, "lambda": 0.1, "gamma": Fraction(1, 7)} | changes,
        susceptible_in="Well",
        infected_in=infected_in,
    )


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(content, /, **changes):
        Path("m.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return ms.load_model("m.toml", **changes)

    return load


STORED = {
    SIR: ms.SIR(100, beta=2),
    'version = 1\nmodel = "SIR"\npopulation = 1e4\n[parameters]\nbeta = 0.3\ngamma = "1/7"': ms.SIR(
        10000, beta=0.3, gamma=Fraction(1, 7)
    ),
    SIR + 'infected = 2\nrecovered = 3\nscaling = "N-1"\nstages = 3\ninfectivity = [2, 0.5, "1/2"]': ms.SIR(
        100, beta=2, infected=2, recovered=3, scaling="N-1", stages=3, infectivity=[2, 0.5, Fraction(1, 2)]
    ),
    SIR + "stages = inf": ms.SIR(100, beta=2, stages=math.inf),
    SIR + 'stages = "inf"': ms.SIR(100, beta=2, stages=math.inf),
    SIR.replace("sir", "seir") + "sigma = 0.5\nexposed = 2\nlatent-stages = 2": ms.SEIR(
        100, beta=2, sigma=0.5, exposed=2, latent_stages=2
    ),
    SIR.replace("sir", "sis"): ms.SIS(100, beta=2),
    SIR.replace("sir", "si"): ms.SI(100, beta=2),
    SIR.replace("sir", "stepped_sir") + 'dt = "1/24"\nrule = "exponential"': ms.SteppedSIR(
        100, beta=2, dt=Fraction(1, 24), rule="exponential"
    ),
    'model = "ReedFrost"\npopulation = 5\np = 0.2\ninfected = 0\ncommunity = 0.1': ms.ReedFrost(
        5, p=0.2, infected=0, community=0.1
    ),
    'model = "greenwood"\npopulation = 5\np = 0.10000000000000000001': ms.Greenwood(
        5, p=Fraction(10**19 + 1, 10**20)
    ),
    DAILY + "contacts = 4": daily(contacts=4),
    DAILY + "contacts = [2, 3, 7]": daily(contacts=[2, 3, 7]),
    DAILY + 'contacts = "5..15"': daily(contacts=range(5, 16)),
    DAILY + 'contacts = { 2 = 0.25, 6 = "3/4" }': daily(contacts={2: 0.25, 6: Fraction(3, 4)}),
    DAILY + '[contacts]\ndistribution = "nbinom"\nn = 2\np = "1/2"': daily(
        contacts=scipy.stats.nbinom(n=2, p=0.5)
    ),
    DAILY + 'groups = [[6, 2], [5, "4..8"]]': daily(groups=[(6, 2), (5, range(4, 9))]),
    DAILY
    + "[[groups]]\nsusceptibles = 6\ncontacts = 2\n[[groups]]\ncontacts = {1 = 1}\nsusceptibles = 5": daily(
        groups=[(6, 2), (5, {1: 1})]
    ),
    DAILY.replace("= 2", "= inf") + "contacts = 4": daily(contacts=4).replace(infectious_period=math.inf),
    DECLARED: declared(),
    DECLARED.split("\n", 2)[2]: declared(),
}


@pytest.mark.parametrize("text", STORED)
def test_a_stored_file_gives_its_model(load, text):
    assert repr(load(text)) == repr(STORED[text])


def test_the_models_of_files_are_the_public_ones():
    public = {kind for kind in vars(ms).values() if isinstance(kind, type) and issubclass(kind, ms.Model)}
    assert set(all_models().values()) == public - {ms.Model} == set(map(type, STORED.values()))


def test_a_decimal_is_read_as_typed(load):
    model = load('model = "sir"\npopulation = 2\nbeta = 0.1\ngamma = 0.3')
    assert model.final_size(exact=True).pmf(2) == Fraction(1, 7)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_it_may_be_saved_in_any_way(load, encoding, end):
    assert load(DECLARED.replace("\n", end).encode(encoding)) == declared()


def test_it_may_be_pasted_from_a_web_page(load):
    assert load(DECLARED.replace(" ", "\xa0")) == declared()


class TestChanges:
    def test_of_a_named_model(self, load):
        assert load(SIR, beta=3, gamma="1/7") == ms.SIR(100, beta=3, gamma=Fraction(1, 7))

    def test_of_a_declared_one(self, load):
        assert load(DECLARED, beta=3, Well=9) == declared(well=9, beta=3)
        assert load(DECLARED, infected_in="Ill, E") == declared(infected_in=("Ill", "E"))

    def test_they_may_complete_the_file(self, load):
        assert load('model = "sir"\nbeta = 2', population=5) == ms.SIR(5, beta=2)
        assert load(DECLARED.replace("beta = 2", ""), beta=2)._parameters == declared()._parameters

    def test_groups_may_take_the_place_of_contacts(self, load):
        assert load(DAILY + "contacts = 4", contacts=None, groups=[(11, 2)]) == daily(groups=[(11, 2)])

    @pytest.mark.parametrize("text", [SIR, DECLARED])
    def test_an_unknown_one_is_refused(self, load, text):
        with pytest.raises(ms.InvalidModel, match=r"m\.toml .* Did you mean 'beta'"):
            load(text, bta=3)

    def test_a_bad_one_is_not_blamed_on_a_line(self, load):
        with pytest.raises(ms.InvalidModel, match=r"^m\.toml: beta must be 0 or more"):
            load(SIR, beta=-1)


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        ("", ":", 'no line such as model = "sir"'),
        (
            "version = 2\nfuture = true",
            ", line 1:",
            "version 2 of the format, and this markovsir reads version 1",
        ),
        ("version = 1.5\n" + SIR, ", line 1:", "version must be a whole number"),
        (SIR.replace("sir", "sirr"), ", line 1:", "Did you mean 'sir'"),
        (SIR + "gama = 1", ", line 4:", "Did you mean 'gamma'"),
        (SIR + "[parameters]\ngama = 1", ", line 5:", "Did you mean 'gamma'"),
        (SIR + "[parameters]\nbeta = 1", ":", "beta is given twice"),
        (SIR + "[transitions]", ", line 4:", "not 'transitions'"),
        (SIR + "beta = 3\n", ", line 4,", "not valid TOML"),
        (SIR + "gamma = 1/7\n", ", line 4,", "'gamma = 1/7' is not valid TOML"),
        (SIR + "gamma = 0,5\n", ", line 4,", "Decimals take a point"),
        (SIR + "gamma =", " is not valid TOML", "end of document"),
        (SIR + "gamma = " + "[" * 5000, " is not valid TOML", ""),
        (SIR + "gamma = -1", ", line 4:", "gamma must be 0 or more, not -1"),
        *(
            (SIR + f"gamma = {bad}", ", line 4:", "gamma must be a")
            for bad in ("nan", "true", "[1]", "2024-01-01")
        ),
        ('model = "sir"', ":", "needs population and beta"),
        (DAILY + "contacts = {2 = 0.5, 02 = 0.5}", ", line 5", "lists 2 twice"),
        (DAILY + 'contacts = {distribution = "poison", mu = 2}', ":", "Did you mean 'poisson'"),
        (DAILY + 'contacts = {distribution = "poisson", mean = 2}', ":", "'mu', 'loc', not 'mean'"),
        (DAILY + 'contacts = {distribution = "poisson"}', ":", "poisson needs mu"),
        (DAILY + 'contacts = {distribution = "poisson", mu = -1}', ":", "invalid parameters"),
        (DAILY + "[[groups]]\nsusceptible = 11", ":", "Did you mean 'susceptibles'"),
        (DAILY + "[[groups]]\nsusceptibles = 11", ":", "needs both"),
        (DECLARED + 'infected_in = "E"', ":", "infected_in is under [parameters]. Move it"),
        (DECLARED.replace("[initial]", "[initials]"), ", line 6:", "Did you mean 'initial'"),
        (DECLARED.replace("* E", "* EE"), ", line 14:", "E -> Ill"),
        ("transitions = 1", ", line 1:", "must be a table"),
        (b"\0\1\2" * 9, " is not a text file", ""),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_an_error_names_the_file_the_line_and_the_cause(load, text, place, cause):
    with pytest.raises(ms.InvalidModel, match=f"^m.toml{place}.*{re.escape(cause)}"):
        load(text)


@pytest.mark.parametrize(("path", "cause"), [("no.toml", "no.toml cannot be opened"), (3, "not 3")])
def test_what_is_no_file(path, cause):
    with pytest.raises(ms.InvalidModel, match=cause):
        ms.load_model(path)


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "beta = {{ {} = 1 }}"])
def test_a_key_of_very_many_parts_is_refused_before_it_is_parsed(form, tmp_path):
    path, dots = tmp_path / "model.toml", "." * 500
    start = f'model = "sir"  # {dots}\npopulation = 5\nstages = 200\ninfectivity = [{"1.5, " * 200}]\n'
    path.write_text(f"{start}beta = 2")
    assert len(ms.load_model(path).infectivity) == 200
    path.write_text(start + form.format(".".join(["a", '"b"'] * 10_000)))
    with pytest.raises(ms.InvalidModel, match="more than 100 dotted parts in line 5"):
        ms.load_model(path)
