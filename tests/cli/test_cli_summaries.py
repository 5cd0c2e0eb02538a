"""Quantiles, modes, charts and risk tables in the command."""

import math
import re

import numpy as np
import pytest
from commands import is_refused
from oracles import assert_close, triangular_final_size
from scipy import stats

import markovsir as ms
from markovsir.cli.reports import histograms, sweep_plots
from markovsir.results import summaries

SCHOOL = "sir --population 763 --beta 1.8 --gamma 0.48"


def blocks(table, chance):
    """The probabilities and the bars of a chart's rows, parted where they add up most nearly to `chance`."""
    rows = [(float(p), bar) for p, bar in re.findall(r"(?m) (\d\.\d{4,}) *(\S*)$", table.split("\n\n")[1])]
    split = np.abs(np.cumsum([p for p, _ in rows]) - chance).argmin() + 1
    return rows[:split], rows[split:]


@pytest.mark.parametrize(
    ("command", "fades"),
    [
        (f"final-size {SCHOOL}", 0.48 / 1.8),
        (f"peak {SCHOOL} --infected 5", (0.48 / 1.8) ** 5),
        (f"duration {SCHOOL}", 0.48 / 1.8),
        ("duration sis --population 60 --beta 3", 1 / 3),
        ("duration reed-frost --population 300 --p 0.01", 0.0595),  # This solves q = exp(3 (q - 1)).
    ],
)
def test_each_mode_has_its_own_numbers_and_bars(ask, command, fades):
    """A branching process gives the probability of fading out, to within 6% in these populations."""
    table = ask(command)
    stated = [float(p) for p in re.findall(r"mode \d +probability ([\d.]+), mean", table)]
    assert_close(stated, [fades, 1 - fades], rel=0.06)
    assert "50%: " in table
    for chance, block in zip(stated, blocks(table, stated[0]), strict=True):
        assert_close(sum(p for p, _ in block), chance, abs=5e-4)
        assert any(bar for _, bar in block)
        assert len(block) > 1


def test_json_has_quantiles_and_modes(ask_json):
    answer = ask_json("final-size sir --population 40 --beta 3")
    exact = np.array(triangular_final_size(ms.SIR(40, beta=3)), float)
    assert answer["quantiles"]["0.75"] == np.searchsorted(exact.cumsum(), 0.75)
    small, large = answer["modes"]
    assert_close(small["probability"], exact[: int(small["up_to"]) + 1].sum(), rel=1e-12)
    assert large["up_to"] == "inf"
    assert ask_json("final-size sir --population 40 --beta 0.5")["modes"] == []


def test_a_few_times_start_no_long_solve_and_keep_their_own_bound(ask_json):
    assert ask_json("duration sir --population 8000 --beta 2 --times 0.1")["quantiles"] is None
    answer, law = ask_json(f"duration {SCHOOL} --times 0.1"), ms.SIR(763, beta=1.8, gamma=0.48).duration()
    law.pdf(0.1), law.cdf(0.1), law.sf(0.1)
    assert (answer["error_bound"], len(answer["modes"])) == (law.error_bound, 2)


class WithAtom:
    """0 with probability 0.3, and otherwise exponential."""

    def support(self):
        return 0.0, math.inf

    def mean(self):
        return 0.7

    def cdf(self, t):
        return 0.3 + 0.7 * stats.expon.cdf(t)

    def ppf(self, q):
        return stats.expon.ppf((q - 0.3) / 0.7)


def test_an_atom_has_a_row_of_its_own():
    law = WithAtom()
    (atom,), rest = histograms.of_density(law, summaries.of_density(law).modes)
    assert (atom, rest[0].label) == (("0", 0.3), "0 to 0.5")
    assert_close([rest[0].probability, sum(p for _, p in rest)], [-0.7 * math.expm1(-0.5), 0.7], rel=1e-12)


def test_a_course_gives_quantiles_and_suggests_a_condition(ask, ask_json):
    assert '--given "cases > 10"' in ask(f"transient {SCHOOL} --times 0,6")
    assert "S mode 2" in ask(f"transient {SCHOOL} --times 7")
    # Without infection, the number still ill is binomial.
    command = "transient sir --population 30 --beta 0 --infected 20 --times 1,2"
    assert "--given" not in ask(command)
    assert ask_json(command)["quantile_0.95_I"] == stats.binom(20, np.exp([-1, -2])).ppf(0.95).tolist()


class TestRiskTables:
    SWEEP = "sweep sir --population 10 --over beta=2,1"

    def test_every_format_has_the_columns(self, ask, ask_csv, ask_json):
        command = f"{self.SWEEP} --above 2..3 --above 8 --at-most 1 --quantiles 0.5 --exact"
        exact = triangular_final_size(ms.SIR(10, beta=2))
        assert ask_csv(command)["above_8"][0] == str(sum(exact[9:]))
        assert ask_json(command)["rows"][0]["at_most_1"] == str(exact[1])
        assert re.search("above_2 +above_3 +above_8 +at_most_1 +quantile_0.5", ask(command))

    def test_a_file_resumes_only_with_its_columns(self, run, ask):
        ask(f"{self.SWEEP} --above 3 --output risks.csv")
        ask(f"{self.SWEEP},3 --above 3 --output risks.csv")
        is_refused(run(f"{self.SWEEP},3 --above 4 --output risks.csv"), "above is [3]; in this one it is [4]")

    @pytest.mark.parametrize(
        ("options", "words"),
        [
            ("--quantiles 95", "such as 0.95"),
            ("--above many", "must be a number"),
            ("--question duration --above 3 --exact", "--digits 50"),
            ("--above 1..30 --plot risks.png", "at most 24"),
        ],
    )
    def test_bad_input(self, run, options, words):
        is_refused(run(f"{self.SWEEP} {options}"), words)

    def test_the_plot_has_a_line_for_each_other_value(self, run, monkeypatch, tmp_path):
        figures, draw = [], sweep_plots.figure
        monkeypatch.setattr(sweep_plots, "figure", lambda *all: figures.append(draw(*all)) or figures[-1])
        assert (
            run(f"{self.SWEEP},3 --over infected=1,2,99 --above 8 --quantiles 0.5 --plot a.png").status == 0
        )
        assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
        tails, medians = figures[0].axes
        assert (tails.get_title(), medians.get_title()) == ("final size > 8", "50% quantile")
        assert [line.get_label() for line in tails.lines] == [f"infected = {k}" for k in (1, 2, 99)]
        expected = [(b, sum(triangular_final_size(ms.SIR(10, beta=b, infected=2))[9:])) for b in (1, 2, 3)]
        assert_close(tails.lines[1].get_xydata(), expected, rel=1e-12)
        assert np.isnan(tails.lines[2].get_ydata()).all()
