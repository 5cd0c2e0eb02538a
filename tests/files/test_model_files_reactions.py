"""Model files with any reactions, rates in time and triggers."""

import re

import pytest

import markovsir as ms

WARD = """[initial]
S = 3
I = 1
[transitions]
"0 --> S" = "a"
"S ->" = "S"
"S+I → 2*I" = "beta*S*I/4"
"I -> ∅" = "I"
[parameters]
a = "2 if t < 3 else 0"
beta = [[0, 2], [0.5, 1]]
[triggers]
"t >= 1.5" = { I = "I + 1" }
[triggers."S > 9"]
S = 9
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, /, **changes):
        (tmp_path / "m.toml").write_text(text, encoding="utf-8")
        return ms.load_model("m.toml", **changes)

    return load


@pytest.mark.parametrize("table", ['[[0, 2], ["5/2", "1/2"]]', '{ 0 = 2, "2.5" = 0.5 }', '"0:2, 2.5:1/2"'])
def test_the_forms_of_a_table(load, table):
    assert load(f'model = "sir"\npopulation = 5\nbeta = {table}').beta == {0: 2, 2.5: 0.5}
    assert load(WARD.replace("[[0, 2], [0.5, 1]]", table)).parameters["beta"] == {0: 2, 2.5: 0.5}


def test_changes_to_entries_tables_and_expressions(load):
    assert load(WARD, **{"beta[1/2]": "3"}).parameters["beta"] == {0: 2, 0.5: 3}
    assert load(WARD, **{"beta[4]": 0, "beta": "0:1,4:2"}).parameters["beta"] == {0: 1, 4: 0}
    assert load(WARD, beta="max(2 - t, 0)").parameters["beta"] == "max(2 - t, 0)"
    with pytest.raises(ms.InvalidModel, match=r"no entry beta\[1\]. Its times are \[0, 0.5\]"):
        load(WARD, **{"beta[1]": 3})
    with pytest.raises(ms.InvalidModel, match=r"a\[3\] names an entry of a table, but a is '2 if"):
        load(WARD, **{"a[3]": 3})


def test_a_name_in_a_trigger_or_a_parameter_may_get_its_value_on_loading(load):
    model = load(WARD.replace("t < 3", "t < stop").replace("I + 1", "I + k"), stop=2, k=3)
    assert (model.parameters["stop"], model.parameters["k"]) == (2, 3)


def test_a_file_whose_t_is_a_parameter_keeps_its_meaning(load):
    model = load('[initial]\nS = 0\nI = 1\nR = 0\n[transitions]\n"I -> R" = "t*I"', t=4)
    assert model.duration().mean() == pytest.approx(0.25, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ('S" = "a"', 'S" = "aa"', 5, "unknown name 'aa'"),
        ('" = "S"', '" = "-S"', 6, "rate of S ->"),
        ("beta*S*I/4", "bta*S*I", 7, "unknown name 'bta'"),
        ("2*I", "2*J", 7, "unknown compartment 'J'"),
        ('" = "I"', '" = "I +"', 8, "rate of I ->"),
        ("t < 3 else 0", "t < 3", 10, "if and else"),
        ("2 if t < 3 else 0", "2*a", 10, "defined by itself"),
        ("[0, 2], ", "", 11, "needs one at the time 0"),
        ("[0.5, 1]", "[-1, 1]", 11, "a time in the table"),
        ("[0.5, 1]", '[1, "x"]', 11, "from the time 1"),
        ("[[0, 2], [0.5, 1]]", "[0, 2]", 11, "pairs of a time and a value"),
        ("[[0, 2], [0.5, 1]]", "{ 0 = 2, 1.5 = 1 }", 11, "a key with a point"),
        ("t >= 1.5", "t + 1.5", 13, "not a condition"),
        ("I + 1", "J + 1", 13, "unknown name 'J'"),
        ("S = 9", "X = 9", 14, "not 'X'"),
        ("[triggers]", '[triggers]\ninfected_in = "I"', 13, "Move it above"),
    ],
)
def test_an_error_names_the_line(load, old, new, line, cause):
    with pytest.raises(ms.InvalidModel, match=f"^m.toml, line {line}: .*{re.escape(cause)}"):
        load(WARD.replace(old, new))
