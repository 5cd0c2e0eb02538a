"""A random start and a condition in a model file."""

import pytest
import scipy.stats

import markovsir as ms

SIR = 'model = "sir"\npopulation = 6\nbeta = 2\n'
MODEL = ms.SIR(6, beta=2)
RANDOM = MODEL.replace(infected={1: "1/3", 3: "2/3"})
DECLARED = '[initial]\nS = 5\nI = 1\nR = 0\n[transitions]\n"S -> I" = "given*S*I/N"\n"I -> R" = "start*I"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, **changes):
        (tmp_path / "start.csv").write_text("S,I,probability\n5,1,1/3\n3,3,2/3\n")
        (path := tmp_path / "model.toml").write_text(text)
        return ms.load_model(path, **changes)

    return load


def size(model):
    return model.final_size(exact=True).mean()


@pytest.mark.parametrize(
    "text",
    [
        "infected = [1, 3, 3]",
        'infected = "1:1/3,3:2/3"',
        'infected = { 1 = "1/3", 3 = "2/3" }',
        'start = "start.csv"',
        '[start]\nS = [5, 3]\nI = [1, 3]\nprobability = ["1/3", "2/3"]',
        'start = [{ S = 5, I = 1, probability = "1/3" }, { I = 3, S = 3, probability = "2/3" }]',
    ],
)
def test_a_random_start_comes_before_the_condition(load, text):
    assert size(load(SIR + text)) == size(RANDOM)
    assert size(load(f'given = "cases > 3"\n{SIR}{text}')) == size(RANDOM.given("cases > 3"))


def test_a_scipy_distribution(load):
    model = load(SIR + 'infected = { distribution = "binom", n = 6, p = 0.2 }')
    assert model.peak().mean() == MODEL.replace(infected=scipy.stats.binom(6, 0.2)).peak().mean()


def test_a_change_replaces_or_removes_the_condition(load):
    text = SIR + 'given = "cases > 3"'
    assert load(text, given="cases > 1", beta=3) == MODEL.replace(beta=3).given("cases > 1")
    assert load(text, given=None) == MODEL


def test_a_users_own_names_keep_their_meaning(load):
    text = DECLARED + '[parameters]\ngiven = 5\nstart = "1/2"'
    assert size(load(text, given=2, start=1)) == size(MODEL)
    assert size(load(f'given = "cases > 3"\n{text}', given=2, start=1)) == size(MODEL.given("cases > 3"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SIR + 'given = "cases"', "line 4: The condition 'cases'"),
        (SIR + 'gven = "cases > 1"', "Did you mean 'given'"),
        (SIR + "start = 3", "line 4: start must be the path"),
        (SIR + 'start = "none.csv"', "line 4: .*none.csv"),
        (SIR + 'start = "start.csv"\ninfected = 2', "infected cannot be set as well as a start"),
        (SIR + "start = [{ S = 5, probability = 0.5 }, { I = 3, probability = 0.5 }]", "the same keys"),
        (SIR + '[start]\nS = [5]\nI = [1]\nprobability = [1]\ngiven = "cases > 1"', "given is under .start."),
        (DECLARED + '[parameters]\ngiven = "cases > 1"', "given is under .parameters."),
    ],
)
def test_faults(load, text, cause):
    with pytest.raises(ms.InvalidModel, match=cause):
        load(text)
