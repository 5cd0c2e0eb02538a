"""A model's reactions, forward equation and ODE, in SymPy and typeset."""

from collections import Counter
from contextlib import suppress
from typing import Any

from markovsir.descriptions.description import Description, Flow, Formula
from markovsir.errors import InvalidModel
from markovsir.jobs.public_calls import Public

#: The display of a model with more reactions leaves its equations out.
_MOST_SHOWN = 40


class Equations(Public):
    """The equations of a model. `model.equations()` gives them, and a notebook shows them typeset.

    Compartments and parameters are SymPy symbols with the same names and no assumptions, so `sympy.Symbol("beta")`
    is the beta in them. A parameter that changes is a function, such as beta(t).

    Attributes
    ----------
    model : Model
        The model that was asked.

    Examples
    --------
    >>> import markovsir as ms
    >>> equations = ms.SIS(100, beta=2).equations()
    >>> equations.reactions
    {'S -> I': I*S*beta/N, 'I -> S': I*gamma}
    >>> equations.with_values().ode[1]
    Eq(Derivative(I(t), t), I(t)*S(t)/50 - I(t))
    """

    def __init__(self, model: object, description: Description) -> None:
        self.model, self._description = model, description

    @property
    def reactions(self) -> dict[str, Formula]:
        """The rate of each reaction in the whole population.

        In discrete time it is the probability that one person makes the transition in a step, or the mean number of
        births. For a fixed infectious period it is one over that period.
        """
        return {_text(each): each.rate for each in self._description.flows}

    @property
    def parameters(self) -> dict[Formula, Formula]:
        """The value of each parameter, and of N."""
        return dict(self._description.parameters)

    @property
    def forward(self) -> Formula:
        """The forward (master) equation, as a `sympy.Eq`.

        P(S, I, R, t) is the probability of those counts at the time t. A term whose P has a negative count is 0.
        The equation leaves out triggers.

        It raises `InvalidModel` for a conditioned model, and for a fixed infectious period.
        """
        import sympy

        left, terms = self._forward()
        return sympy.Eq(left, sympy.Add(*(sympy.Mul(*each) for each in terms)), evaluate=False)

    @property
    def ode(self) -> list[Formula]:
        """The differential equation of each compartment in a large population, as a `sympy.Eq`.

        It raises `InvalidModel` in discrete time, on a graph, under a condition, and for a fixed infectious period.
        """
        import sympy

        time = self._description.time
        courses = {each: sympy.Function(each.name)(time) for each in self._counts}
        return [
            sympy.Eq(course.diff(time), sympy.Add(*terms).xreplace(courses), evaluate=False)
            for course, terms in zip(courses.values(), self._slopes(), strict=True)
        ]

    def with_values(self) -> "Equations":
        """The same equations, with the value of each parameter in place of its name.

        Returns
        -------
        Equations

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(100, beta=2).equations().with_values().reactions
        {'S -> I': I*S/50, 'I -> R': I}
        """
        return Equations(self.model, self._description.with_values())

    def latex(self) -> str:
        r"""All the equations as LaTeX, for a paper. It needs the package amsmath, and goes inside an equation.

        Returns
        -------
        str

        Examples
        --------
        >>> import markovsir as ms
        >>> print(ms.SI(100).equations().latex())  # doctest: +ELLIPSIS
        \begin{aligned}
        &\textbf{Reactions and their rates} \\
        ...
        """
        lines = [
            line
            for title, rows in self._sections()
            for line in (rf"&\textbf{{{title}}}", *(rf"&\quad {row}" for row in rows))
        ]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str | None:
        return f"$\\displaystyle {self.latex()}$" if len(self._description.flows) <= _MOST_SHOWN else None

    def __repr__(self) -> str:
        from markovsir.descriptions.typesetting import PlainPrinter

        description = self._description
        if len(description.flows) > _MOST_SHOWN:
            return f"<equations of {self.model}; reactions: {len(description.flows)}>"
        plain = PlainPrinter(description)
        lines = [self._heading]
        lines += [
            f"  {_text(each)}: {f'after {plain(1 / each.rate)}' if each.is_delay else plain(each.rate)}"
            for each in description.flows
        ]
        for condition, counts in description.triggers:
            changes = ", ".join(f"{name} = {plain(each)}" for name, each in counts.items())
            lines.append(f"  when {plain(condition)}: {changes}")
        if description.parameters:
            lines.append(
                "  where " + ", ".join(f"{name} = {plain(each)}" for name, each in self.parameters.items())
            )
        with suppress(InvalidModel):
            left, terms = self._forward()
            products = ("*".join(map(plain.factor, term)) for term in terms)
            change = f"dP/d{description.time}" if description.step is None else plain(left)
            lines += ["Forward equation", f"  {change} = " + "\n    + ".join(products).replace("+ -1*", "- ")]
        with suppress(InvalidModel):
            slopes = zip(description.compartments, self._slopes(), strict=True)
            lines += [
                "ODE",
                *(f"  d{name}/d{description.time} = {plain(sum(terms))}" for name, terms in slopes),
            ]
        return "\n".join([*lines, *self._notes])

    @property
    def _counts(self) -> list[Formula]:
        import sympy

        return list(map(sympy.Symbol, self._description.compartments))

    @property
    def _heading(self) -> str:
        if self._description.step is None:
            return "Reactions and their rates"
        births = ", or mean births" * any(not each.taken for each in self._description.flows)
        return f"Transitions and their probabilities for one person in one step{births}"

    @property
    def _notes(self) -> list[str]:
        between = ["The equations hold as long as no trigger fires."] * bool(self._description.triggers)
        return [*self._description.notes, *between]

    def _sections(self) -> list[tuple[str, list[str]]]:
        from markovsir.descriptions.typesetting import Typesetter

        description = self._description
        tex = Typesetter(description)
        rows = [
            "&" + r" \to ".join(tex.sides(each)) + r" &&\quad " + tex.rate(each) for each in description.flows
        ]
        table = r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"
        sections = [(self._heading, [table])]
        if description.triggers:
            sections.append(("Triggers", list(map(tex.trigger, description.triggers))))
        if values := [tex.definition(*each) for each in description.parameters.items()]:
            sections.append(
                ("Parameters", [r",\quad ".join(values[k : k + 6]) for k in range(0, len(values), 6)])
            )
        with suppress(InvalidModel):
            left, terms = self._forward()
            summed = r" \\ &".join(tex.term(each, is_first=not k) for k, each in enumerate(terms))
            left = (
                tex(left)
                if description.step is not None
                else rf"\frac{{d}}{{d{tex(description.time)}}}{tex(left.expr)}"
            )
            sections.append(
                ("Forward equation", [rf"\begin{{aligned}}{left} = {{}}&{summed}\end{{aligned}}"])
            )
        with suppress(InvalidModel):
            rows = [
                rf"\frac{{d{tex(count)}}}{{d{tex(description.time)}}} = "
                + (" ".join(tex.term([each], is_first=not k) for k, each in enumerate(terms)) or "0")
                for count, terms in zip(self._counts, self._slopes(), strict=True)
            ]
            sections.append(("ODE", rows))
        if self._notes:
            sections.append(("Notes", [rf"\text{{{note}}}" for note in self._notes]))
        return sections

    def _slopes(self) -> list[list[Formula]]:
        """The terms of each compartment's derivative."""
        description = self._description
        if description.no_ode or description.step is not None:
            reason = (
                description.no_ode
                or "Time is discrete. Ask for forward, or ask the model in continuous time."
            )
            raise InvalidModel(f"These equations have no ODE. {reason}")
        return [
            [flow.change(name) * flow.rate for flow in description.flows if flow.change(name)]
            for name in description.compartments
        ]

    def _forward(self) -> tuple[Formula, list[list[Formula]]]:
        """The left side, and the factors of each term on the right."""
        import sympy

        if reason := self._description.no_forward:
            raise InvalidModel(f"These equations have no forward equation. {reason}")
        description, counts = self._description, self._counts
        now = sympy.Function("P")(*counts, description.time)
        if description.step is not None:
            return now.func(*counts, description.time + description.step), [[self._step(now)]]
        gains = [
            [each.xreplace(self._before([flow], [1])) for each in (flow.rate, now)]
            for flow in description.flows
        ]
        loss = sympy.Add(*(flow.rate for flow in description.flows))
        return sympy.Derivative(now, description.time), [*gains, [sympy.Integer(-1), loss, now]]

    def _before(self, flows: Any, numbers: Any) -> dict[Formula, Formula]:
        """The counts before each of these reactions happened so many times."""
        description = self._description
        changes = {
            count: sum(n * flow.change(count.name) for flow, n in zip(flows, numbers, strict=True))
            for count in self._counts
        }
        if description.total is not None:
            changes[description.total] = sum(changes.values())
        return {count: count - change for count, change in changes.items()}

    def _step(self, now: Formula) -> Formula:
        """The sum, over how many made each move, of the probability of the state before and of those moves."""
        import sympy

        flows, used = self._description.flows, {*self._description.compartments, *map(str, self.parameters)}
        letter = next(
            each for each in ("k", "j", "m", "drawn") if not any(name.startswith(each) for name in used)
        )
        draws = [sympy.Symbol(f"{letter}{k + 1}", integer=True) for k in range(len(flows))]
        before = self._before(flows, draws)
        leaving = [flow.taken - flow.given for flow in flows]
        factors, certain = [now.xreplace(before)], []
        for count in self._counts:
            ways = [
                (draw, flow.rate)
                for draw, flow, own in zip(draws, flows, leaving, strict=True)
                if own[count.name]
            ]
            left = before[count]
            if ways and ways[0][1] == 1:
                certain.append(ways[0][0] - left)
                continue
            for draw, chance in ways:
                factors += [sympy.binomial(left, draw), chance.xreplace(before) ** draw]
                left -= draw
            factors.append(sympy.sympify(1 - sum(chance for _, chance in ways)).xreplace(before) ** left)
        for draw, flow, own in zip(draws, flows, leaving, strict=True):
            if not own:
                mean = flow.rate.xreplace(before)
                factors.append(sympy.exp(-mean) * mean**draw / sympy.factorial(draw))
        # Where everybody moves on, the count after the step tells how many came in.
        known = sympy.solve(certain, draws, dict=True)[0] if certain else {}
        limits = [
            (draw, 0, next(map(sympy.Symbol, flow.given - flow.taken), sympy.oo))
            for draw, flow in zip(draws, flows, strict=True)
            if draw not in known
        ]
        product = sympy.Mul(*factors).xreplace(known)
        return sympy.Sum(product, *reversed(limits)) if limits else product


def _text(flow: Flow) -> str:
    def side(counts: Counter[str]) -> str:
        return " + ".join(f"{n} " * (n > 1) + name for name, n in counts.items())

    return f"{side(flow.taken)} -> {side(flow.given)}".strip()
