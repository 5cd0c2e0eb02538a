"""The report of a sweep's table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from markovsir.cli.reports import digits, sweep_plots
from markovsir.cli.reports.base import Columns, Facts, Report, ShownTable, derivation_of
from markovsir.cli.reports.sweep_plots import Curve
from markovsir.epidemic.text_kinds import is_condition
from markovsir.files import notation
from markovsir.models.base import Model
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.interface import described, epidemic_of, start_fields
from markovsir.runtime.thread_safety import cached_property
from markovsir.sweeps.canonical_text import spelled
from markovsir.sweeps.fixed_values import fixed_arguments
from markovsir.sweeps.questions import QUESTIONS
from markovsir.sweeps.risks import Risk

_MOST_FAILURES_TOLD = 10


def _in_full(label: Any) -> str:
    return label if isinstance(label, str) else spelled(label)


def _label(value: Any) -> Any:
    """A quantity or a condition stays as it was typed, where a sweep's file would put it in quotes."""
    label = notation.scalar(spelled(value))
    return value if isinstance(value, str) and isinstance(label, str) else label


@dataclass
class SweepReport(Report):
    result: Any
    #: The model at any one point of the grid.
    source: Model[Any]
    question: str
    swept: list[str]
    arguments: dict[str, Any]
    risks: tuple[Risk, ...]
    saved_in: Path | None
    has_one_model = False

    @property
    def name(self) -> str:
        return f"sweep of {self.question}"

    def about(self) -> Facts:
        """The model and its parameters, without those that are swept."""
        original, derivation = taken_apart(self.source)
        is_goal_swept = self.question == "time-to" and not self._asked and "condition" not in self.swept
        goals = epidemic_of(original).totals if is_goal_swept else ()
        fixed = fixed_arguments(original, [name for name in self.swept if name not in goals])
        unused = start_fields(original).values() if derivation.start is not None else ()
        shown = ", ".join(
            f"{name}={spelled(value)}"
            for name, value in fixed.items()
            if value is not None and name not in unused
        )
        calls = repr(self.source).removeprefix(described(original, unused))
        about = {"model": f"{type(original).__name__}({shown}){calls}", "parameters": fixed}
        return about | derivation_of(self.source)

    def columns(self) -> Columns:
        return self._columns

    def arrays(self) -> dict[str, Any]:
        rows = zip(*self._columns.values(), strict=True)
        return {"rows": [dict(zip(self._columns, row, strict=True)) for row in rows]}

    def view(self) -> ShownTable:
        names = [
            *self._labels,
            "given_probability",
            "probability",
            "decay_rate",
            "mean",
            "std",
            *(risk.column for risk in self.risks),
        ]
        shown = {name: column for name, column in self._columns.items() if name in names}
        shown |= {name: np.array(list(map(_in_full, shown[name])), object) for name in self._labels}
        if self._failures:
            shown["error"] = np.array([(error or "").partition(":")[0] for error in self._columns["error"]])
        tails = [risk.column for risk in self.risks if not risk.is_quantile]
        return ShownTable(shown, tails[0] if tails else "mean", is_whole=True)

    def figure(self) -> Any:
        labels = {name: self._columns[name] for name in self._labels}
        asked = "".join(f", {name}={spelled(value)}" for name, value in self._asked.items())
        return sweep_plots.figure(labels, self._curves(), f"{self.about()['model']}: {self.question}{asked}")

    def notes(self) -> list[str]:
        if self._has_conditions:
            return ["The mean of a condition is its probability."]
        if not (self.risks and self._has_goal):
            return []
        return ["The tail probabilities and the quantiles are conditional on reaching the goal."]

    def facts(self) -> Facts:
        asked = {"question": self.question, "arguments": self._asked, "over": self.swept}
        return asked | {"points": len(set(self._points)), "failed": len(self._failures)} | self._accuracy

    def summary(self) -> Facts:
        asked = {name: _in_full(value) for name, value in self._asked.items()}
        if asked and self.question == "time-to":
            ((name, goal),) = asked.items()
            asked = {"reach": goal if isinstance(self._asked[name], str) else f"{name}={goal}"}
        failed = {"failed": len(self._failures)} if self._failures else {}
        return asked | {"points": len(set(self._points))} | failed | self._accuracy

    def warnings(self) -> list[str]:
        told = []
        for point, error in list(self._failures.items())[:_MOST_FAILURES_TOLD]:
            where = ", ".join(map("{} = {}".format, self.swept, map(_in_full, point)))
            told.append(f"At {where}: {re.sub('^(InvalidModel|TooLarge): ', '', error)}")
        count = f"{len(self._failures):,} of {len(set(self._points)):,} points failed."
        rest = " CSV and JSON give each one's error." * (len(told) < len(self._failures))
        return [*told, count + rest] if told else []

    def _curves(self) -> list[Curve]:
        """The columns to draw. The mean stands in if no further column was asked for."""

        def heights(column: str) -> Any:
            return self.result[column].to_numpy().astype(float)

        name = {"transient": "people", "time-to": "time"}.get(self.question, self.question.replace("-", " "))
        if isinstance(of := self._asked.get("of"), str) and self.question in ("final-size", "total"):
            name = f"{self.question.removesuffix('-size')} {of}"
        elif self.question == "transient" and not set(of or ()) <= epidemic_of(self.source).totals.keys():
            name = "value"
        given = ", given that it is reached" if self._has_goal else ""
        curves = []
        if condition := taken_apart(self.source)[1].condition:
            curves.append(Curve(f"probability of {condition}", condition, heights("given_probability"), True))
        if self._has_goal:
            curves.append(Curve("probability", "the goal is reached", heights("probability"), True))
        for risk in self.risks:
            if risk.is_quantile:
                axis, label = name, f"{100 * float(risk.value):.10g}% quantile"
            else:
                axis, label = "probability", f"{name} {'>' if risk.argument == 'above' else '≤'} {risk.value}"
            curves.append(Curve(axis + given, label, heights(risk.column), not risk.is_quantile))
        return curves if self.risks else [*curves, Curve(name + given, "mean", heights("mean"), False)]

    @property
    def _has_goal(self) -> bool:
        return QUESTIONS[self.question.replace("-", "_")].has_goal

    @property
    def _has_conditions(self) -> bool:
        asked = self._asked.get("of", ()) if self.question == "transient" else ()
        return any(is_condition(epidemic_of(self.source), text) for text in asked)

    @property
    def _asked(self) -> dict[str, Any]:
        """The question's own arguments: its compartments, or its goal."""
        names = [*epidemic_of(self.source).totals, "condition"] if self.question == "time-to" else ["of"]
        return {name: value for name, value in self.arguments.items() if name in names}

    @property
    def _accuracy(self) -> Facts:
        """The worst accuracy among the rows that were solved."""
        solved = {name: column[self.result["error"].isna()] for name, column in self._columns.items()}
        if not solved["mean"].size:
            return {}
        return {
            "mean_error": max(solved["mean_error"]),
            "method": ", ".join(dict.fromkeys(solved["method"])),
            "error_bound": max(solved["error_bound"]),
            "certified": all(solved["certified"]),
        }

    @property
    def _labels(self) -> list[str]:
        return [*self.swept, *(["time", "compartment"] if self.question == "transient" else [])]

    @property
    def _points(self) -> Iterator[tuple[Any, ...]]:
        return zip(*(self._columns[name] for name in self.swept), strict=True)

    @cached_property
    def _failures(self) -> dict[tuple[Any, ...], str]:
        return {
            point: error for point, error in zip(self._points, self._columns["error"], strict=True) if error
        }

    @cached_property
    def _columns(self) -> Columns:
        """The table's columns. Labels are written as in a sweep's file, and a missing value is None."""
        frame = self.result.astype(object).where(self.result.notna(), None)
        columns = {name: frame[name].to_numpy() for name in frame}
        for name in self._labels:
            columns[name] = np.array(list(map(_label, self.result[name])), object)
        if "digits" in self.arguments:
            return digits.rows_in(int(self.arguments["digits"]), columns)
        return columns
