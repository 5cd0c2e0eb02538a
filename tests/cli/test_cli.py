"""The command, called in this process."""

import csv
import math
import os
import re
import stat
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Context, Decimal
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
import pytest
import scipy.io
from folders import ROOT

import markovsir as ms
from markovsir.cli import atomic_files, formats, models
from markovsir.cli.questions import QUESTIONS, Study
from markovsir.files.model_lookup import named_models
from markovsir.models.fields import parameter

SIR = "sir --population 20 --beta 2"
MODEL = ms.SIR(20, beta=2)
DOCS = ROOT / "docs" / "command-line.md"


def floats(columns):
    return {name: [float(cell) for cell in column] for name, column in columns.items()}


def chart_of(table):
    """The label, probability and bar of each row."""
    rows = re.findall(r"(?m)^ +(\S+(?: to \S+)?|over \S+) +([01]\.\d{4}) *(\S*)$", table.partition("\n\n")[2])
    return [(label, float(probability), bar) for label, probability, bar in rows]


class TestAnswers:
    @pytest.mark.parametrize(
        ("question", "solve"), [("final-size", MODEL.final_size), ("peak", MODEL.peak)], ids=["size", "peak"]
    )
    def test_a_count_keeps_every_digit(self, ask_json, ask_csv, question, solve):
        law, answer = solve(), ask_json(f"{question} {SIR}")
        assert answer["model"] == repr(MODEL)
        assert (answer["values"], answer["pmf"]) == (list(range(21)), law.probabilities.tolist())
        assert (answer["mean"], answer["std"]) == (law.mean(), law.std())
        assert (answer["method"], answer["error_bound"], answer["certified"]) == law.accuracy()
        assert floats(ask_csv(f"{question} {SIR}")) == law.to_frame().to_dict("list")

    def test_the_peak_of_another_compartment(self, ask_json):
        assert ask_json(f"peak {SIR} --of R")["pmf"] == MODEL.peak("R").probabilities.tolist()

    def test_a_duration(self, ask_json):
        answer = ask_json("duration sir --population 100 --beta 2 --times 5,0")
        assert answer["time"] == [5, 0]
        assert answer["cdf"] == pytest.approx([0.520958, 0], rel=0, abs=1e-6)

    def test_the_time_to_a_count(self, ask_json):
        answer, law = ask_json(f"time-to {SIR} --reach I=5"), MODEL.time_to(I=5)
        assert (answer["probability"], answer["mean"]) == (law.probability, law.mean())
        assert len(answer["pdf"]) == 201

    def test_a_probability_that_underflows_is_not_shown_as_zero(self, ask):
        table = ask("time-to sir --population 12 --beta 1e-40 --reach I=12 --times 1")
        expected = sum(math.log(1e-40 * s / 12) for s in range(1, 12))
        assert float(re.search(r"exp\((.*)\)", table)[1]) == pytest.approx(expected, rel=1e-9, abs=0)

    def test_a_transient(self, ask_csv):
        expected = MODEL.transient([2, 0, 1]).to_frame().to_dict("list")
        assert floats(ask_csv(f"transient {SIR} --times 2,0..1")) == expected

    def test_infinity_is_text_in_json(self, ask_json):
        assert ask_json(f"simulate {SIR} --gamma 0 --runs 2")["duration"] == ["inf", "inf"]
        assert ask_json(f"time-to {SIR} --reach I=1")["pdf"] == ["inf"]

    @pytest.mark.parametrize(
        ("option", "paths"), [("--events", {"events": True}), ("--times 1", {"times": 1})]
    )
    def test_simulated_paths(self, ask_csv, ask_json, option, paths):
        command, runs = f"simulate {SIR} --runs 5 --seed 3 {option}", MODEL.simulate(5, rng=3, **paths)
        assert floats(ask_csv(command)) == ask_json(command)["paths"] == runs.paths.to_dict("list")

    def test_a_simulation_can_be_repeated_from_the_seed_it_gives(self, ask_json):
        first = ask_json(f"simulate {SIR}")
        assert ask_json(f"simulate {SIR} --seed {first['seed']}") == first

    def test_solver_options_reach_the_solver(self, ask_json, run):
        assert ask_json(f"final-size {SIR} --method reference")["method"] == "reference"
        assert 1e-9 < ask_json("final-size sir --population 1e3 --beta 2 --tol 1e-3")["error_bound"] <= 1e-3
        status, out, err = run(f"final-size {SIR} --progress --format csv")
        assert (status, "100%" in err, "%" in out) == (0, True, False)

    def test_arrays_longer_than_one_piece(self, ask_json, ask_csv):
        command = "final-size sir --population 25000 --beta 2"
        expected = ms.SIR(25000, beta=2).final_size().probabilities.tolist()
        assert ask_json(command)["pmf"] == floats(ask_csv(command))["pmf"] == expected


class TestFractions:
    def test_in_every_format(self, ask, ask_json, ask_csv):
        command = "final-size sir --population 3 --beta 2 --exact"
        assert ask_json(command)["pmf"] == ask_csv(command)["pmf"] == ["0", "3/7", "36/175", "64/175"]
        assert "64/175" in ask(command)

    def test_with_more_digits_than_python_prints(self, ask, ask_json, ask_csv):
        import flint

        command = "final-size sir --population 6 --beta 1e-400 --exact"
        text = ask_json(command)["pmf"][-1]
        assert len(text.split("/")[1]) > 4300
        exact = ms.SIR(6, beta=Fraction(1, 10**400)).final_size(exact=True).pmf(6)
        assert flint.fmpq(text) == flint.fmpq(exact.numerator, exact.denominator)
        assert ask_csv(command)["pmf"][-1] == text
        assert chart_of(ask(command))[0][:2] == ("1", 1.0)

    def test_a_duration_gives_its_moments(self, ask_json, ask_csv):
        command = "duration sir --population 1 --beta 2 --gamma 0.3 --exact"
        answer = ask_json(command)
        assert (answer["mean"], answer["var"], "cdf" in answer) == ("10/3", "100/9", False)
        assert ask_csv(command)["mean"] == ["10/3"]


class TestDigits:
    SIZE = "final-size sir --population 3 --beta 2"
    #: One person, who recovers at rate 1.
    ALONE = "sir --population 1 --beta 0"

    @staticmethod
    def decay(time, digits):
        """exp(-time), by an arithmetic that the library does not use."""
        wide = Context(digits + 20)
        return str(Context(digits).plus(wide.exp(wide.divide(-time.numerator, time.denominator))))

    def test_in_every_format(self, ask, ask_json, ask_csv):
        command = f"{self.SIZE} --digits 30"
        expected = ["0", "0." + "428571" * 5, "0.205714285714285714285714285714"]
        assert ask_json(command)["pmf"][:3] == ask_csv(command)["pmf"][:3] == expected
        mean = str(Context(30).divide(339, 175))
        assert ask_json(command)["mean"] == mean == re.search(r"mean +(\d\S+)", ask(command))[1]

    @pytest.mark.parametrize("digits", [1, 2, 17, 5000])
    def test_the_bounds_cover_the_rounding_to_decimals(self, ask_json, digits):
        answer = ask_json(f"{self.SIZE} --digits {digits}")
        assert len(Decimal(answer["pmf"][1]).as_tuple().digits) == digits
        assert 0 < abs(Fraction(Decimal(answer["pmf"][1])) - Fraction(3, 7)) <= answer["error_bound"]
        assert 0 < abs(Fraction(Decimal(answer["mean"])) - Fraction(339, 175)) <= answer["mean_error"]

    def test_the_precision_of_mpmath_is_neither_used_nor_changed(self, ask):
        commands = [f"{self.SIZE} --digits 30 --format {name}" for name in ("csv", "json")]
        expected = list(map(ask, commands))
        with mpmath.workprec(8):
            assert (list(map(ask, commands)), mpmath.mp.prec) == (expected, 8)

    @pytest.mark.parametrize(("question", "column"), [("duration", "sf"), ("transient", "mean_I")])
    def test_times_are_read_as_typed(self, ask_csv, question, column):
        answer = ask_csv(f"{question} {self.ALONE} --digits 40 --times 1/3,0.1,0:1/7:1/7")
        assert answer["time"] == ["1/3", "0.1", "0", "1/7"]
        del answer["time"][2], answer[column][2]
        assert answer[column] == [self.decay(Fraction(time), 40) for time in answer["time"]]

    def test_a_value_below_the_range_of_floats(self, ask, ask_csv):
        command = f"duration {self.ALONE} --digits 20 --times 1000"
        assert ask_csv(command)["sf"] == [self.decay(Fraction(1000), 20).lower()]
        assert "5.07596e-435" in ask(command)

    def test_a_matrix(self, ask, ask_json, ask_csv):
        command, third = "matrix si --population 3 --beta 1/2 --digits 30", "0." + "3" * 30
        assert ask_json(command)["value"] == ask_csv(command)["value"]
        assert third in ask_csv(command)["value"]
        assert f" {third}\n" in ask(f"{command} --format mtx")
        ask(f"{command} --kind duration-system --output m.mtx")
        expected = ms.SI(3, beta=0.5).duration_system()[0].toarray()
        np.testing.assert_allclose(scipy.io.mmread("m.mtx").toarray(), expected, rtol=1e-15, atol=0)


class TestSteps:
    #: Its number of steps is geometric, with a chance of 1/3.
    ALONE = "duration stepped-sir --population 1 --beta 0 --dt 1/3"

    def test_a_duration_is_in_units_of_time(self, ask_json):
        answer = ask_json(self.ALONE)
        assert answer["values"][:4] == [0, 1 / 3, 2 / 3, 1]
        assert answer["pmf"][:4] == pytest.approx([0, 1 / 3, 2 / 9, 4 / 27], rel=1e-14, abs=0)

    def test_on_and_between_steps(self, ask_csv):
        assert ask_csv(f"{self.ALONE} --exact --times 2/3,0.5") == {
            "time": ["2/3", "0.5"],
            "pmf": ["2/9", "0"],
            "cdf": ["5/9", "1/3"],
            "sf": ["4/9", "2/3"],
        }

    def test_an_endless_law_says_what_lies_beyond_its_list(self, run, ask, ask_json):
        command = f"{self.ALONE} --exact --tol 0.3"
        answer = ask_json(command)
        assert (answer["values"], answer["unlisted"]) == ([0, "1/3", "2/3", 1], "8/27")
        assert "8/27 of the probability lies beyond" in " ".join(ask(command).split())
        status, out, err = run(f"{command} --format csv")
        assert (status, out.splitlines()[-1]) == (0, "1,4/27,19/27,8/27")
        assert "8/27 of the probability lies beyond" in err

    def test_a_law_with_an_end_is_whole(self, ask_json):
        answer = ask_json("duration reed-frost --population 2 --p 0.1 --exact")
        assert (answer["pmf"][:3], "unlisted" in answer) == (["0", "9/10", "1/10"], False)

    @pytest.mark.parametrize(
        ("form", "nobody_else"),
        [
            ("--contacts 2", "1/16"),
            ("--contacts 1..2", "9/64"),
            ("--contacts 0:0.5,1:0.5", "9/16"),
            ("--groups 1:1,1:1..2", "3/16"),
        ],
    )
    def test_the_forms_of_contacts(self, ask_json, form, nobody_else):
        command = f"final-size tuckwell-williams --population 3 --p 1 --infectious-period 1 {form} --exact"
        assert ask_json(command)["pmf"][1] == nobody_else

    def test_the_transition_matrix(self, ask_csv):
        columns = ask_csv("matrix greenwood --population 3 --p 0.1 --kind transition --exact")
        names = ("from_x", "from_y0", "to_x", "to_y0", "value")
        assert ("2", "1", "1", "1", "9/50") in zip(*(columns[name] for name in names), strict=True)


@pytest.mark.parametrize(
    ("question", "model"),
    [
        (question, model)
        for question in ("final-size", "peak", "duration", "time-to --reach I=2")
        for model in named_models()
        if (question, model) != ("final-size", "sis")
    ],
)
def test_every_model_gives_one_mean_in_every_arithmetic(ask, ask_json, model, question):
    name, _, own = question.partition(" ")
    small = models.example(named_models()[model]).replace("30", "3").replace("--dt 0.1", "--dt 0.5")
    command = f"{name} {model} {small} {own}"
    exact = Fraction(ask_json(f"{command} --exact")["mean"])
    shown = re.search(r"mean +(\d\S+)", ask(f"{command} --digits 25"))[1]
    assert Decimal(shown) == Context(25).divide(exact.numerator, exact.denominator)
    assert ask_json(command)["mean"] == pytest.approx(exact, rel=1e-11, abs=0)


class TestRicherModels:
    SIRS = """
        susceptible_in = "Well"
        infected_in = "Ill"
        initial = { Well = 3, Ill = 1, Safe = 0 }
        parameters = { beta = 2, waning = 0.5 }
        [transitions]
        "Well -> Ill" = "beta*Well*Ill/N"
        "Ill -> Safe" = "Ill"
        "Safe -> Well" = "waning*Safe"
    """
    #: Each model, and the questions that it has no answer to.
    UNANSWERED = (
        ("sir --population 4 --beta 2 --stages 3 --infectivity 2,0.5,0.5", "quasi-stationary"),
        (
            "sir --population 4 --beta 2 --stages inf",
            "duration peak peak-time total time-to transient quasi-stationary matrix",
        ),
        ("seir --population 4 --beta 2 --sigma 1/2", "quasi-stationary"),
        ("sis --population 4 --beta 2", "final-size"),
        ("sirs.toml", "final-size"),
        ("sirs.toml --set waning=0", "quasi-stationary"),
    )

    @pytest.fixture(autouse=True)
    def _files(self, run):
        Path("sirs.toml").write_text(self.SIRS)
        Path("sir.toml").write_text('model = "sir"\npopulation = 20\nbeta = 1')

    @pytest.mark.parametrize(
        "question", [q for q in QUESTIONS if not isinstance(q, Study)], ids=lambda question: question.name
    )
    @pytest.mark.parametrize(("model", "unanswered"), UNANSWERED)
    def test_every_question_in_every_format(self, run, question, model, unanswered):
        own = {"time-to": "--reach I=2", "transient": "--times 0,1", "simulate": "--runs 5 --events"}
        own["total"] = "--of I"
        for form in question.formats:
            status, out, err = run(f"{question.name} {model} {own.get(question.name, '')} --format {form}")
            if question.name in ("node-probabilities", *unanswered.split()):
                assert (status, out, err.count("\n")) == (2, "", 1)
                assert re.search("has no|there is no finite chain|--graph FILE", err)
            else:
                assert (status, err, "nan" in out) == (0, "", False)

    @pytest.mark.filterwarnings("default")
    def test_a_warning_is_one_line(self, run):
        Path("latent.toml").write_text(
            'initial = { S = 3, E = 0, I = 1 }\n[transitions]\n"S -> E" = "S*I"\n"E -> I" = "E"'
        )
        status, _, err = run("peak latent.toml")
        assert (status, err.count("\n"), err.startswith("markovsir: E looks latent")) == (0, 1, True)

    def test_a_file_answers_as_its_options_do(self, ask):
        changed = ask("final-size sir.toml --set beta=2 --set gamma=1/7 --format json")
        assert changed == ask(f"final-size {SIR} --gamma 1/7 --format json")

    def test_a_declared_model_has_its_own_names(self, ask, ask_json, ask_csv):
        declared, named = "sirs.toml --set waning=0 --set Well=19", f"{SIR} --exact"
        assert (
            ask_json(f"peak {declared} --of Safe --exact")["pmf"] == ask_json(f"peak {named} --of R")["pmf"]
        )
        chance = ask_json(f"time-to {declared} --reach Ill=3 --exact")["probability"]
        assert chance == ask_json(f"time-to {named} --reach I=3")["probability"]
        assert list(ask_csv(f"simulate {declared} --times 1")) == ["run", "time", "Well", "Ill", "Safe"]
        assert "█" in ask(f"transient {declared} --times 1")

    def test_the_quasi_stationary_law(self, ask_json):
        """Among two people the rates are 1 up, 1 and 2 down, so the decay rate solves (2 - x)² = 2."""
        answer = ask_json("quasi-stationary sis --population 2 --beta 2")
        assert answer["decay_rate"] == pytest.approx(2 - math.sqrt(2), rel=1e-12, abs=0)
        assert answer["pmf"] == pytest.approx([0, 2 - math.sqrt(2), math.sqrt(2) - 1], rel=1e-12, abs=0)

    def test_a_decay_rate_that_underflows_is_not_shown_as_zero(self, ask):
        assert re.search(r"decay rate +exp\(-\d{3}", ask("quasi-stationary sis --population 600 --beta 10"))

    def test_runs_that_are_cut_off_have_no_means(self, ask_json):
        answer = ask_json("simulate sis --population 200 --infected 100 --beta 3 --runs 5 --times 1 --seed 1")
        assert (answer["cut_off"], "mean_peak" in answer) == (5, False)

    def test_the_help_offers_only_models_that_answer(self, ask):
        assert re.findall(r"(?m)^  ([a-z-]+)  ", ask("quasi-stationary --help")) == ["sis"]
        assert "compartmental" not in ask("duration --help")

    def test_the_help_leaves_out_the_sections_of_a_docstring(self, ask, monkeypatch):
        monkeypatch.setattr(ms.SIR, "__doc__", "The summary.\n\nParameters\n----------\nbeta : float\n")
        for level in ("duration", "duration sir"):
            text = ask(f"{level} --help")
            assert "The summary." in text
            assert "Parameters" not in text

    def test_a_distribution_is_given_in_json_as_in_the_file(self, ask_json):
        Path("days").write_text(
            'model = "tuckwell-williams"\npopulation = 3\np = 0.1\ninfectious_period = 1\n'
            'contacts = { distribution = "poisson", mu = 4 }'
        )
        assert ask_json("peak days")["parameters"]["contacts"] == {"distribution": "poisson", "mu": 4}

    @pytest.mark.parametrize(
        ("model", "cause"),
        [
            ("missing.toml", "missing.toml cannot be opened"),
            ("compartmental", "goes in a file"),
            ("sir.toml --beta 3", "write --set beta=VALUE"),
            ("sir.toml --set beta", "as in beta=3"),
            ("sir.toml --set beta=1 --set beta=2", "beta twice"),
            ("sir.toml --set bta=1", "Did you mean 'beta'"),
            ("sirs.toml --set waning=fast", "waning must be a number"),
            ("sirs.toml --set N=9", "not 'N'"),
        ],
    )
    def test_bad_input_gets_one_line(self, run, model, cause):
        status, out, err = run(f"peak {model}")
        assert (status, out, err.count("\n"), cause in err) == (2, "", 1, True)

    def test_the_examples_of_model_files_run(self, ask):
        page = DOCS.with_name("model-files.md").read_text("utf-8")
        for text, name in re.findall(r"(?s)```toml\n(# (\S+).*?)```", page):
            Path(name).write_text(text)
        commands = re.findall(r"(?m)^markovsir (.*)", page)
        assert commands
        assert all(map(ask, commands))


class TestMatrices:
    COMMAND, MODEL = "matrix sir --population 4 --beta 1/7", ms.SIR(4, beta="1/7")

    @pytest.mark.parametrize(
        ("kind", "expected"),
        [
            ("generator", MODEL.generator),
            ("embedded", MODEL.embedded),
            ("duration-system", lambda: TestMatrices.MODEL.duration_system()[0]),
        ],
    )
    def test_scipy_reads_every_digit(self, ask, kind, expected):
        ask(f"{self.COMMAND} --kind {kind} --output m.mtx")
        assert np.array_equal(scipy.io.mmread("m.mtx").toarray(), expected().toarray())

    def test_comments_hold_the_states_and_the_right_side(self, ask):
        text = ask(f"{self.COMMAND} --kind duration-system")
        labels = np.loadtxt(re.findall(r"(?m)^% (\d.*)", text))
        assert labels.tolist() == [[k + 1, s, i, -(i > 0)] for k, (s, i) in enumerate(self.MODEL.states)]

    def test_csv_labels_each_entry(self, ask_csv):
        columns = ask_csv(f"{self.COMMAND} --exact")
        names = ("from_s", "from_i", "to_s", "to_i", "value")
        assert ("3", "1", "2", "2", "3/28") in zip(*(columns[name] for name in names), strict=True)

    def test_json_holds_the_whole_system(self, ask_json):
        answer = ask_json(f"{self.COMMAND} --kind duration-system")
        matrix = np.zeros((answer["size"], answer["size"]))
        matrix[answer["row"], answer["column"]] = answer["value"]
        durations = np.linalg.solve(matrix, answer["d"])
        np.testing.assert_allclose(durations, self.MODEL.expected_durations(), rtol=1e-13, atol=1e-15)
        assert list(zip(*answer["states"].values(), strict=True)) == list(self.MODEL.states)

    @pytest.mark.parametrize("exact", ["", "--exact"])
    def test_a_matrix_of_zeros(self, ask_json, exact):
        assert ask_json(f"matrix sir --population 2 --beta 0 --gamma 0 {exact}")["value"] == []


class TestTable:
    def test_both_modes_fit_on_one_screen(self, ask):
        table, law = ask("final-size sir --population 1000 --beta 2"), ms.SIR(1000, beta=2).final_size()
        assert len(table.splitlines()) <= 23
        for fact in ("beta=2,", "scaling='N'", law.method, f"{law.error_bound:.2g} (proven)"):
            assert fact in table
        for label, probability, _ in chart_of(table):
            low, high = map(int, label.split(" to "))
            assert probability == pytest.approx(law.cdf(high) - law.cdf(low - 1), rel=0, abs=1e-4)
        assert re.fullmatch(
            "#[.]+#+[.]+", "".join("#" if len(bar) > 5 else "." for *_, bar in chart_of(table))
        )

    def test_a_density_is_charted_by_the_probability_of_each_range(self, ask):
        *ranges, (tail, beyond, _) = chart_of(ask("duration sir --population 1 --beta 0"))
        assert len(ranges) >= 5
        for label, probability, _ in ranges:
            low, high = map(float, label.split(" to "))
            assert probability == pytest.approx(math.exp(-low) - math.exp(-high), rel=0, abs=1e-4)
        assert beyond == pytest.approx(math.exp(-float(tail.removeprefix("over "))), rel=0, abs=1e-4)

    @pytest.mark.parametrize("question", ["final-size", "peak", "duration", "simulate"])
    @pytest.mark.parametrize(
        "model",
        ["1 --beta 2", "9 --beta 2 --infected 0", "9 --beta 0", "50 --beta 1e9", "9 --beta 1 --gamma 1e12"],
    )
    def test_the_chart_of_an_edge_case_holds_all_the_probability(self, ask, question, model):
        chart = chart_of(ask(f"{question} sir --population {model}"))
        assert sum(probability for _, probability, _ in chart) == pytest.approx(1, rel=0, abs=1e-3)

    def test_rows_that_are_left_out_are_counted(self, ask):
        assert "34 of 101 rows" in ask(f"transient {SIR} --times 0:10:0.1")


@dataclass(frozen=True, kw_only=True)
class ToySIRModel(ms.SIR):
    """Has fields of every form, and a result that the user names."""

    label: str = parameter("Any text.", "")
    contact_law: int | Sequence[int] | Mapping[int, float] | None = parameter("Whom one meets.", None)
    groups: Sequence[tuple[int, int]] | None = parameter("Who differs.", None)

    def final_size(self, **options):
        law = super().final_size(**options)
        law._name = self.label
        return law

    def transition_matrix(self, **options):
        return self.embedded(**options)


class TestANewModel:
    TOY = "toy-sir-model --population 3 --beta 2"

    @pytest.fixture(autouse=True)
    def _published(self, monkeypatch):
        monkeypatch.setattr(ToySIRModel, "__module__", "markovsir.models.toy")

    def test_its_fields_are_options(self, ask, ask_json):
        assert re.search(r"--contact-law VALUE +Whom one meets", ask("peak toy-sir-model --help"))
        given = ask_json(f"peak {self.TOY} --contact-law 2:0.5,6:1/2 --groups 1:2,1:6")["parameters"]
        assert (given["contact_law"], given["groups"]) == ({"2": 0.5, "6": "1/2"}, [[1, 2], [1, 6]])

    def test_its_matrices_are_offered(self, ask):
        assert "transition matrix" in ask(f"matrix {self.TOY} --kind transition")

    def test_a_name_is_only_text_on_the_terminal(self, ask):
        assert ask(f"final-size {self.TOY} --label '[red]\x1b[2J'").startswith("[red]\\x1b[2J\n")


def test_a_name_is_never_a_formula_in_csv():
    class Named:
        def columns(self):
            return {name: np.array([-1.5]) for name in ("=1+1", " @a", '-a,"b', "\t+a", "a;=b")}

    assert list(csv.reader(formats.as_csv(Named()))) == [
        ["'=1+1", "' @a", "'-a,\"b", "\\t+a", "a;'=b"],
        ["-1.5"] * 5,
    ]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"final-sise {SIR}", "Did you mean 'final-size'"),
        ("final-size reedfrost --population 3", "Did you mean 'reed-frost'"),
        (f"final-size {SIR} --gama 1", "--gamma"),
        ("final-size", "Name a model: "),
        ("final-size --population 3 sir", "Name a model before --population"),
        ("final-size sir --population 3", "--beta"),
        ("final-size sir --population 2.5 --beta 2", "population must be a whole number, not 2.5"),
        ("final-size sir --population 3 --beta -1", "beta must be 0 or more, not -1"),
        ("final-size sir --population 3 --beta nan", "beta must be"),
        ("final-size sir --population 3 --beta inf", "beta must be a finite number"),
        ("final-size sir --population 3 --beta 1e-400", "--exact or --digits."),
        ("final-size sir --population 1e9 --beta 2", "would take about"),
        (f"final-size {SIR} --infected 21", "more than population"),
        (f"final-size {SIR} --scaling n", "Did you mean 'N'"),
        (f"final-size {SIR} --max-memory 1B", "--max-memory is 1 B"),
        (f"final-size {SIR} --max-minutes 0", "--max-minutes must be above 0"),
        (f"final-size {SIR} --format xml", "--format"),
        (f"final-size {SIR} '\x1b[2J\nmore'", "\\x1b[2J more"),
        (f"duration {SIR} --gamma 0", "time-to --reach I=20"),
        (f"duration {SIR} --times -1", "times must be 0 or more"),
        (f"duration {SIR} --exact --times 1", "--digits 50 in place of --exact"),
        (f"duration {SIR} --exact --digits 5", "--exact for fractions or --digits for decimals"),
        (f"duration {SIR} --digits 0", "digits must be at least 1"),
        (f"duration {SIR} --digits 2.5", "digits must be a whole number"),
        (f"duration {SIR} --digits 9 --times 1,-1/3", "times must be 0 or more"),
        (f"simulate {SIR} --digits 9", "--digits"),
        ("peak stepped-sir --population 3 --beta 1 --dt 2", "or --rule exponential"),
        ("matrix greenwood --population 3 --p 0.1 --kind generator", "--kind"),
        (f"time-to {SIR} --reach 5", "as in I=50"),
        (f"time-to {SIR} --reach i=5", "Did you mean 'I'"),
        (f"time-to {SIR} --reach tol=0.1 --tol 0.1", "compartment to reach must be"),
        (f"time-to {SIR} --reach I=21", "never reaches 21"),
        (f"matrix {SIR} --kind transition", "--kind"),
        (f"matrix {SIR} --exact", "cannot hold fractions"),
        ("final-size reed-frost --population 5 --beta 2", "has no --beta. It takes --population, --p,"),
        ("final-size reed-frost --population 5 --q 0.9", "--p, which is 1 - q"),
        ("final-size sir --population 1,000 --beta 2", "whole number, not '1,000'"),
        ("sir final-size", "question comes before the model"),
        ("duration sirs", "Declare it in a model file"),
        (f"transient {SIR} --times 0-10", "written 0..10"),
        (
            "peak tuckwell-williams --population 9 --p 1 --infectious-period 1 --contacts poisson:4",
            "model file",
        ),
        (f"simulate {SIR} --seed -1", "seed must be"),
        (f"simulate {SIR} --times 1,2 --events", "With --events, --times is the one time"),
    ],
)
def test_bad_input_gets_one_line(run, command, cause):
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


class TestFiles:
    @pytest.mark.parametrize(
        ("options", "start"),
        [
            ("--output a.csv", b"value,pmf"),
            ("--output a.JSON", b"{"),
            ("--output a.txt", b"final size"),
            ("--format json --output a.csv", b"{"),
            ("--plot a.png", b"\x89PNG"),
            ("--plot a.svg", b"<?xml"),
            ("--plot a.pdf", b"%PDF"),
        ],
    )
    def test_the_extension_decides_the_format(self, ask, tmp_path, options, start):
        out = ask(f"final-size {SIR} {options}")
        (written,) = tmp_path.iterdir()
        assert written.read_bytes().startswith(start)
        assert bool(out) == ("--output" not in options)

    @pytest.mark.parametrize(
        ("options", "cause"),
        [
            ("--output missing/a.csv", "folder does not exist"),
            ("--plot missing/a.png", "folder does not exist"),
            ("--output .", "is a folder"),
            ("--output a.xlsx", "give --format"),
            ("--plot a.gif", ".png, .svg, .pdf"),
            ("--plot a.png --output ./a.png --format csv", "its own file"),
        ],
    )
    def test_paths_are_checked_before_solving(self, run, monkeypatch, tmp_path, options, cause):
        monkeypatch.setattr(ms.SIR, "final_size", lambda *_: pytest.fail("it solved"))
        status, _, err = run(f"final-size {SIR} {options}")
        assert (status, err.count("\n"), list(tmp_path.iterdir())) == (2, 1, [])
        assert cause in err

    def test_a_half_written_file_replaces_nothing(self, run, monkeypatch, tmp_path):
        def fill_the_disk(_):
            yield "value,"
            raise OSError(28, "No space left on device")

        monkeypatch.setattr(formats, "as_csv", fill_the_disk)
        Path("a.csv").write_text("whole")
        status, _, err = run(f"final-size {SIR} --output a.csv")
        assert (status, "No space left" in err) == (2, True)
        assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]

    def test_permissions_are_the_usual_ones_or_those_of_the_old_file(self, tmp_path):
        usual, new, old = (tmp_path / name for name in ("usual", "new", "old"))
        usual.touch()
        old.touch(0o600)
        for path in (new, old):
            with atomic_files.replacing(path) as file:
                file.write(b"text")
        assert (new.stat().st_mode, stat.S_IMODE(old.stat().st_mode)) == (usual.stat().st_mode, 0o600)

    def test_a_link_stays_a_link(self, ask):
        Path("link.csv").symlink_to("target")
        ask(f"final-size {SIR} --output link.csv")
        assert Path("link.csv").is_symlink()
        assert Path("target").read_text().startswith("value,pmf")

    def test_a_named_pipe_stays_a_pipe(self, ask):
        os.mkfifo("pipe")
        with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
            ask(f"final-size {SIR} --format csv --output pipe")
            assert reader.read().startswith("value,pmf")
        assert Path("pipe").is_fifo()


def write_data(ask, question=None, model="sir"):
    """The files that the examples name."""
    Path("edges.csv").write_text("".join(f"0,{leaf}\n" for leaf in range(1, 30)))
    Path("reports.csv").write_text("time,ill\n1,2\n2,4\n3,3\n")
    Path("removals.csv").write_text("time\n0\n1\n1.5\n3\n")
    if question in (None, "validate", "fit"):
        example = f"simulate {model} {models.example(named_models()[model])} --seed 1"
        ask(f"{example} --runs 10 --times 0..3 --output runs.csv")
        ask(f"{example} --runs 1 --times 0..2 --output outbreak.csv")
        Path("households.csv").write_text(
            "susceptible,infected,cases,households\n2,1,0,9\n2,1,1,5\n2,1,2,3\n"
        )
        if model == "tuckwell-williams":  # Its counts do not tell its state.
            Path("households.csv").replace("outbreak.csv")


class TestExamples:
    def test_version(self, ask):
        assert ask("--version") == f"markovsir {ms.__version__}\n"

    def test_no_arguments_give_the_help(self, ask):
        assert ask("") == ask("--help")
        assert "names below" not in ask("")

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "level",
        [
            "",
            *(
                f"{q.name} {model}"
                for q in QUESTIONS
                for model, kind in named_models().items()
                if q.suits(kind)
            ),
        ],
    )
    def test_those_in_the_help_run(self, ask, level):
        write_data(ask, *level.split())
        examples = re.findall(r"(?m)^ +markovsir (.*)", ask(f"{level} --help").partition("Examples:")[2])
        assert examples
        for example in examples:
            assert ask(example) or "--output" in example

    @pytest.mark.parametrize("question", [question.name for question in QUESTIONS])
    def test_a_question_shows_those_of_sir_or_sis(self, ask, question):
        model = "sis" if question == "quasi-stationary" else "sir"
        examples = ask(f"{question} {model} --help").partition("Examples:")[2]
        assert ask(f"{question} --help").endswith(f"Examples:{examples}")

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "line", "".join(re.findall(r"(?s)```sh\n(.*?)```", DOCS.read_text("utf-8"))).splitlines()
    )
    def test_those_in_the_docs_run(self, ask, line):
        assert line.startswith("markovsir ")
        write_data(ask, *line.split()[1:3])
        assert ask(line.removeprefix("markovsir ")) or "--output" in line
