"""The verdict on a simulator, as text, HTML, a table, plain data and a plot."""

import html
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass, fields
from typing import TYPE_CHECKING, Any

from markovsir import checks
from markovsir.errors import InvalidModel
from markovsir.results.display import Displayed
from markovsir.results.summaries import if_cheap
from markovsir.runtime.thread_safety import cached_property
from markovsir.validation import plots
from markovsir.validation.diagnosis.pointers import without_diagnosis
from markovsir.validation.diagnosis.ranking import UNSOLVED, Diagnosis, Explanation, diagnose
from markovsir.validation.evidence import CdfComparison, Evidence, Finding, answers
from markovsir.validation.hypothesis import Hypothesis, Unanswered
from markovsir.validation.simulator_output import SimulatorOutput

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_WIDTH = 100
#: Displaying a report runs further solves only if their estimated total is at most this many seconds.
_DISPLAY_SECONDS = 3.0
_MEANINGS = {
    "score": "(score: do the data lean towards another value of the parameter?)",
    "shape": "(shape: does any range of values hold too many or too few runs?)",
}


@dataclass(frozen=True)
class StatisticalTest:
    """The result of one statistical test: an item of `ValidationReport.tests`.

    Attributes
    ----------
    data : str
        The kind of data that was tested, such as "final size" or "events".
    test : str
        The name of the test, such as "shape".
    pvalue : float
        The p-value, adjusted for all the tests in the report, so that it can be compared directly with
        `alpha`.
    passed : bool
        Whether `pvalue` is above `alpha`.
    detail : str
        What the test saw.

    Examples
    --------
    >>> import markovsir as ms
    >>> sizes = [1] * 75 + [2] * 36 + [3] * 64  # The final sizes of 175 runs.
    >>> outcome = ms.validate(ms.SIR(3, beta=0.5), final_size=sizes).tests[0]
    >>> outcome.data, outcome.test, outcome.passed
    ('final size', 'score in beta, gamma', False)
    """

    data: str
    test: str
    pvalue: float
    passed: bool
    detail: str


class ValidationReport(Displayed):
    """The verdict on a simulator's runs, which `validate` returns.

    The report is true if the runs passed. Print it to see everything. `detectable` and `diagnosis` need
    further solves, so they are computed when you first read them.

    Attributes
    ----------
    model : Model
        The model that the runs were tested against.
    passed : bool
        Whether `pvalue` is above `alpha`.
    pvalue : float
        The smallest of the tests' adjusted p-values. It is 0 if an observation is impossible.
    alpha : float
        The largest probability that a correct simulator fails.
    runs : int
        The number of runs.
    tests : tuple of StatisticalTest
        Each test's `data`, name (`test`), `pvalue`, `passed` and `detail`.
    impossible : tuple of str
        A sentence on each kind of observation that the model cannot produce. If there is one, `tests` is
        empty.
    detectable : float
        The smallest relative error in the transmission parameter that this sample would detect with
        probability 0.8.
    diagnosis : tuple of Explanation
        After a failure, the faults that fit the data, best first.
    untried : dict
        After a failure, the names of the faults that were not tried, each with the reason.
    notes : tuple of str
        How the data were read, and what could not be tested.

    Examples
    --------
    >>> import markovsir as ms
    >>> sizes = [1] * 75 + [2] * 36 + [3] * 64  # The final sizes of 175 runs.
    >>> report = ms.validate(ms.SIR(3, beta=2), final_size=sizes)
    >>> report.passed, report.runs, round(report.detectable, 1)
    (True, 175, 0.6)
    """

    def __init__(
        self,
        hypothesis: Hypothesis,
        observations: SimulatorOutput,
        alpha: float,
        impossible: Sequence[str],
        findings: Sequence[Finding],
        shares: dict[Evidence, float],
    ) -> None:
        super().__init__(hypothesis.model, "validation")
        self._hypothesis, self._observations, self._shares = hypothesis, observations, shares
        self.alpha = alpha
        self.runs = observations.runs
        self.impossible = tuple(impossible)
        self.tests = _outcomes(findings, alpha)
        #: The least alpha at which the runs would fail.
        self.pvalue = min((test.pvalue for test in self.tests), default=0.0)
        self.passed = self.pvalue > alpha
        self.notes = tuple(observations.notes)
        self._takes_long = False

    def __bool__(self) -> bool:
        return self.passed

    @property
    def detectable(self) -> float:
        """The smallest relative error in the transmission parameter that would fail with probability 0.8.

        It holds in both directions: 0.1 means that a value 10% too high or 10% too low would be detected. It
        is inf if these data would miss a value that is too high by any amount, and at least 1 if they would
        miss every value that is too low. It is NaN if it cannot be computed.
        """
        lower, higher = self._factors
        return max(higher - 1, 1 - lower)

    @property
    def diagnosis(self) -> tuple[Explanation, ...]:
        """After a failure, the faults that fit the data, best first. It is empty after a pass, or if none fits."""
        return self._diagnosis.explanations

    @property
    def untried(self) -> dict[str, str]:
        """After a failure, the names of the faults that were not tried, each with the reason.

        An empty `diagnosis` says nothing about these.

        Examples
        --------
        >>> import markovsir as ms
        >>> sizes = [1] * 75 + [2] * 36 + [3] * 64  # The final sizes of 175 runs.
        >>> ms.validate(ms.SIR(3, beta=0.5), final_size=sizes).untried["one-way-edges"]
        'not applicable to this model and these data'
        """
        return dict(self._diagnosis.untried)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return (
            Diagnosis((), {}) if self.passed else diagnose(self._hypothesis, self._observations, self.alpha)
        )

    def to_frame(self) -> "DataFrame":
        """The tests as a table.

        Returns
        -------
        pandas.DataFrame
            One row for each test, with the columns `data`, `test`, `pvalue`, `passed` and `detail`.

        Examples
        --------
        >>> import markovsir as ms
        >>> sizes = [1] * 75 + [2] * 36 + [3] * 64  # The final sizes of 175 runs.
        >>> ms.validate(ms.SIR(3, beta=2), final_size=sizes).to_frame()[["data", "test", "passed"]]
                 data                  test  passed
        0  final size  score in beta, gamma    True
        1  final size                 shape    True
        2        runs               repeats    True
        """
        import pandas as pd

        return pd.DataFrame(
            map(astuple, self.tests), columns=[field.name for field in fields(StatisticalTest)]
        )

    def to_dict(self) -> dict[str, Any]:
        """The whole report as plain data that can be written as JSON.

        This computes `detectable` and `diagnosis`, if they are not yet known.

        Returns
        -------
        dict
            The report's attributes by name, with `model` as text and None for a `detectable` that is not
            finite. `parameter` names the transmission parameter. `source`, `columns` and `start_time` say how
            a table was read, and are None if no table was given.

        Examples
        --------
        >>> import markovsir as ms
        >>> sizes = [1] * 75 + [2] * 36 + [3] * 64  # The final sizes of 175 runs.
        >>> data = ms.validate(ms.SIR(3, beta=2), final_size=sizes).to_dict()
        >>> data["passed"], data["runs"], data["parameter"]
        (True, 175, 'beta')
        """
        return {
            "model": repr(self.model),
            "runs": self.runs,
            "passed": self.passed,
            "pvalue": self.pvalue,
            "alpha": self.alpha,
            "parameter": self._hypothesis.transmission,
            "detectable": self.detectable if math.isfinite(self.detectable) else None,
            "impossible": list(self.impossible),
            "tests": [asdict(test) for test in self.tests],
            "diagnosis": [asdict(each) | {"tied_with": list(each.tied_with)} for each in self.diagnosis],
            "untried": self.untried,
            **{name: self._observations.reading.get(name) for name in ("source", "columns", "start_time")},
            "notes": list(self.notes),
        }

    def plot(self, ax: "Axes | None" = None, of: str | None = None) -> "Axes":
        """Draw the sample's distribution function against the exact one, with their difference below.

        The shaded band holds the sample of a correct simulator with a probability of about 1 - alpha.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        of : str, optional
            The kind of data to draw, as in the column `data` of `to_frame()`, such as "final size" or
            "duration". By default it is the tested kind that fits worst. Of "events" it draws what fits worst
            among all waits, the waits before or after one kind of event, and the choice of events.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        InvalidModel
            If no exact distribution can be solved for these data.

        Examples
        --------
        >>> import markovsir as ms
        >>> sizes = [1] * 75 + [2] * 36 + [3] * 64  # The final sizes of 175 runs.
        >>> ms.validate(ms.SIR(3, beta=2), final_size=sizes).plot().get_xlabel()
        'final size'
        """
        observations = self._observations
        evidence = list(self._shares)
        tested, failed = (
            {each.data for each in evidence},
            {test.data for test in self._failed},
        )
        if of not in tested and (of or self.impossible or failed - tested - {"runs"}):
            others = (each for each in observations.samples if each.data not in tested)
            evidence += [each for each in others if of or self.impossible or each.data in failed]
        if of is not None:
            checks.choice("of", of, dict.fromkeys(each.data for each in evidence))
        wanted = (each for each in evidence if of in (None, each.data))
        comparisons = answers(wanted, lambda each: each.comparison(self._hypothesis)).values()
        if not comparisons:
            raise InvalidModel(
                "No exact distribution can be solved for these data, so there is none to plot."
            )
        worst = max(comparisons, key=CdfComparison.misfit)
        failures = [*self.impossible, *(test.detail for test in self._failed)]
        return plots.against_law(self, worst, self.alpha, failures[0] if failures else "", ax)

    @property
    def _failed(self) -> list[StatisticalTest]:
        """The tests that failed, worst first."""
        return sorted((test for test in self.tests if not test.passed), key=lambda test: test.pvalue)

    def __str__(self) -> str:
        return "\n\n".join(self._blocks(solves_all=False))

    def _blocks(self, *, solves_all: bool) -> Iterator[str]:
        """Yield the paragraphs of the text. The verdict and the tests come first, before any further solve.

        Unless it `solves_all`, the text leaves out a diagnosis or a power that takes long to compute.
        """
        rows = [("data", "test", "p-value", ""), *self._rows()]
        widths = [max(len(row[k]) for row in rows) for k in range(3)]
        table = ["  ".join(map(str.ljust, row, [*widths, 0])).rstrip() for row in rows]
        yield f"{self._verdict()}\n{self.model!r}"
        if self.tests:
            yield "\n".join([*table, *self._key()])
        for heading, items in self._sections(solves_all=solves_all).items():
            lines = [
                textwrap.fill(
                    item, _WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
                )
                for item in items
            ]
            yield "\n".join([f"{heading}:", *lines])

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag} {left}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        left = 'style="text-align:left"'
        parts = [f"<p><strong>{html.escape(self._verdict())}</strong><br>{html.escape(repr(self.model))}</p>"]
        if self.tests:
            body = "".join(row("td", cells) for cells in self._rows())
            parts.append(f"<table>{row('th', ['data', 'test', 'p-value', ''])}{body}</table>")
            parts.append(f"<p>{' '.join(self._key())}</p>")
        for heading, items in self._sections(solves_all=False).items():
            parts.append(
                f"<p>{heading}:</p><ul>{''.join(f'<li>{html.escape(item)}</li>' for item in items)}</ul>"
            )
        return f"<div>{''.join(parts)}</div>"

    def _facts(self) -> dict[str, str]:
        return {
            "verdict": "passed" if self.passed else "failed",
            "p-value": _shown(self.pvalue),
            "runs": str(self.runs),
        }

    def _verdict(self) -> str:
        runs = f"{self.runs:,} run{'s' * (self.runs != 1)}"
        if self.impossible:
            return f"FAILED: the data ({runs}) hold something that is impossible in the model."
        word, found = ("PASSED", "no") if self.passed else ("FAILED", "a")
        numbers = f"p-value {_shown(self.pvalue)}, alpha = {self.alpha:g}"
        return f"{word}: {found} difference from the model was found in {runs} ({numbers})."

    def _key(self) -> list[str]:
        """What the tests ask whose names do not say so."""
        return [
            text for word, text in _MEANINGS.items() if any(test.test.startswith(word) for test in self.tests)
        ]

    def _rows(self) -> list[tuple[str, str, str, str]]:
        return [
            (test.data, test.test, _shown(test.pvalue), "" if test.passed else f"FAILED: {test.detail}")
            for test in self.tests
        ]

    def _is_explained_soon(self) -> bool:
        """Work out the power of a pass or the diagnosis of a failure, unless its solves would take long."""
        with self._lock:
            name = "_factors" if self.passed else "_diagnosis"
            if not self._takes_long:
                self._takes_long = if_cheap(lambda: getattr(self, name), _DISPLAY_SECONDS) is None
            return name in vars(self)

    def _sections(self, *, solves_all: bool) -> dict[str, Sequence[str]]:
        is_known = solves_all or self._is_explained_soon()
        later = "It takes longer to work out than the verdict. Read the report's `{}`, and then show it again.".format
        with self._lock:
            if self.passed:
                sections = {"What a pass means": [self._power() if is_known else later("detectable")]}
            else:
                explanations = self._explanations() if is_known else [later("diagnosis")]
                sections = {"Impossible": list(self.impossible), "Diagnosis": explanations}
                sections["Not tried"] = self._untried() if is_known else []
        return {
            heading: items for heading, items in (sections | {"Notes": list(self.notes)}).items() if items
        }

    def _power(self) -> str:
        (lower, higher), name = self._factors, self._hypothesis.transmission
        if math.isnan(higher):
            return "How large an error could have slipped through cannot be worked out for these data."
        down = f"{100 * (1 - lower):.2g}% lower" * (lower > 0)
        up = f"{100 * (higher - 1):,.{int(higher < 1.1)}f}% higher" * (higher < math.inf)
        caught = " or ".join(filter(None, [down, up]))
        if not caught:
            return f"Very little: these data would miss any error in {name}."
        missed = "" if lower > 0 and higher < math.inf else " An error the other way would not."
        return f"A {name} that is {caught} would have been caught four times in five.{missed}"

    def _explanations(self) -> list[str]:
        if self.diagnosis:
            return [str(each) for each in self.diagnosis]
        failed = [(test.data, test.test) for test in self._failed]
        return without_diagnosis(failed, has_every_move=bool(self._observations.direct))

    def _untried(self) -> list[str]:
        """Only the faults that the user could have tried. `untried` has the others too."""
        names = [name for name, why in self.untried.items() if why == UNSOLVED]
        return [f"{UNSOLVED.capitalize()}: {', '.join(names)}."] if names else []

    @cached_property
    def _factors(self) -> tuple[float, float]:
        """The detectable factors, below and above 1, of the most sensitive test.

        All tests together detect a little more.
        """
        hypothesis = self._hypothesis
        levels = {each: self.alpha * share for each, share in self._shares.items()}
        if (name := hypothesis.transmission) is None:
            return math.nan, math.nan
        if rough := answers(levels, lambda each: each.roughly_detectable(hypothesis, name, levels[each])):
            best = min(rough, key=rough.__getitem__)
            with suppress(Unanswered):
                return best.detectable(hypothesis, name, levels[best])
        return math.nan, math.nan


def _outcomes(findings: Sequence[Finding], alpha: float) -> tuple[StatisticalTest, ...]:
    """For each test, the finding with the smallest adjusted p-value."""
    worst: dict[tuple[str, str], Finding] = {}
    for finding in findings:
        adjusted = finding._replace(pvalue=float(finding.pvalue / finding.share))
        worst[finding[:2]] = min(worst.get(finding[:2], adjusted), adjusted, key=lambda each: each.pvalue)
    return tuple(
        StatisticalTest(each.data, each.test, min(each.pvalue, 1.0), each.pvalue > alpha, each.detail)
        for each in worst.values()
    )


def _shown(pvalue: float) -> str:
    return f"{pvalue:.2g}" if pvalue > 1e-300 else "<1e-300"
