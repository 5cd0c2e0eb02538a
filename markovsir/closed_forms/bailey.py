"""Bailey's solution of the simple epidemic: Gani and Swift's equation 6.

With N susceptibles, I infectives, n = N + I - 1 + ε and time in units of 1/b, the number susceptible has
the generating function

    φ(z, t) = Σ_j d_j exp(-j(n+1-j)t) ₂F₁(-j, j-n-1; -n; z).

For ε = 0 the rates j(N+I-j) repeat, and the d_j from j = I on have simple poles, which cancel in the sum.
So every term is expanded about n, and the limit is the sum of the constant parts. A pole times the
derivative of its exponential leaves the terms in t exp(-λt).
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Unpack

import numpy as np

from markovsir import checks
from markovsir.arrays import Number, Numbers
from markovsir.closed_forms import arguments
from markovsir.closed_forms.arguments import Given, given
from markovsir.closed_forms.costs import FormulaSize
from markovsir.closed_forms.evaluation import Formula, FormulaOptions, WorkingArithmetic, evaluate
from markovsir.closed_forms.laurent import Laurent, near
from markovsir.errors import InvalidModel
from markovsir.jobs.public_calls import public
from markovsir.models.si import SI
from markovsir.numbers.arithmetic import log_of


@public
def bailey_pgf(model: SI, z: Any, t: Any, epsilon: Any = 0, **options: Unpack[FormulaOptions]) -> Any:
    """The generating function E[z ** S(t)] of the number susceptible in the simple epidemic, by Bailey's series.

    Parameters
    ----------
    model : SI
        The simple epidemic, in which nobody recovers.
    z : number, array_like or SymPy expression
        Where to evaluate the function. It may be complex. Arrays of `z` and `t` are broadcast together.
    t : number, sequence or SymPy expression
        One time or a flat sequence of times, from 0 up, in the model's unit of time. It may be `math.inf`.
    epsilon : number or SymPy expression, default 0
        Bailey's perturbation ε. With k of N susceptibles left and I initial infectives, the next infection
        has a rate proportional to k(N + I + ε - k). The default is the exact model.
    **options
        `exact=True` for fractions, `digits=50` for mpmath numbers, and `max_minutes`, `max_memory` and
        `progress`; see `Options`. By default the answer is in floats, or in SymPy expressions if any input is
        one.

    Returns
    -------
    number or numpy.ndarray
        One number if `z` and `t` are single values, and otherwise an array of their broadcast shape.

    Examples
    --------
    >>> import markovsir as ms
    >>> round(ms.closed_forms.bailey_pgf(ms.SI(4, scaling="none"), z=0.5, t=1), 4)
    0.7757
    """
    epidemic, times = _read("bailey_pgf", model, t, epsilon)
    points = _each(z, lambda value: arguments.given_complex("z", value))
    try:
        rows, powers = np.broadcast_arrays(np.arange(times.size).reshape(times.shape), points)
    except ValueError:
        raise InvalidModel(
            f"z and t have the shapes {points.shape} and {times.shape}, which do not match."
        ) from None

    def formula(working: WorkingArithmetic) -> list[Number]:
        laws = epidemic.laws(times.flat, working)
        return [
            sum(chance * point**k for k, chance in enumerate(laws[row]))
            for row, point in zip(rows.flat, map(working.number, powers.flat), strict=True)
        ]

    work = epidemic.size_of_laws(times.size, rows.size)
    values = epidemic.evaluate("The generating function", formula, times, work, options, points.flat)
    return values.reshape(rows.shape) if rows.ndim else values.item()


@public
def bailey_probabilities(model: SI, t: Any, epsilon: Any = 0, **options: Unpack[FormulaOptions]) -> Numbers:
    """The distribution of the number susceptible at time `t` in the simple epidemic, by Bailey's series.

    The work grows as the square of the population. For a large one, `model.transient(t)` is much faster.

    Parameters
    ----------
    model : SI
        The simple epidemic, in which nobody recovers.
    t : number, sequence or SymPy expression
        One time or a flat sequence of times, from 0 up, in the model's unit of time. It may be `math.inf`.
    epsilon : number or SymPy expression, default 0
        Bailey's perturbation ε. With k of N susceptibles left and I initial infectives, the next infection
        has a rate proportional to k(N + I + ε - k). The default is the exact model.
    **options
        `exact=True` for fractions, `digits=50` for mpmath numbers, and `max_minutes`, `max_memory` and
        `progress`; see `Options`. By default the answer is in floats, or in SymPy expressions if any input is
        one.

    Returns
    -------
    numpy.ndarray
        Entry k is P(S(t) = k), for k from 0 to the initial number susceptible. A sequence of times gives one
        row for each time.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.closed_forms.bailey_probabilities(ms.SI(4, scaling="none"), 1).round(4)
    array([0.636 , 0.2198, 0.0944, 0.0498])
    """
    epidemic, times = _read("bailey_probabilities", model, t, epsilon)

    def formula(working: WorkingArithmetic) -> list[Number]:
        return [chance for law in epidemic.laws(times.flat, working) for chance in law]

    work = epidemic.size_of_laws(times.size)
    return epidemic.evaluate("The distribution of S(t)", formula, times, work, options).reshape(
        (*times.shape, -1)
    )


@public
def bailey_mean(model: SI, t: Any, epsilon: Any = 0, **options: Unpack[FormulaOptions]) -> Any:
    """The mean number susceptible, E[S(t)], in the simple epidemic, by Bailey's series.

    Parameters
    ----------
    model : SI
        The simple epidemic, in which nobody recovers.
    t : number, sequence or SymPy expression
        One time or a flat sequence of times, from 0 up, in the model's unit of time. It may be `math.inf`.
    epsilon : number or SymPy expression, default 0
        Bailey's perturbation ε. With k of N susceptibles left and I initial infectives, the next infection
        has a rate proportional to k(N + I + ε - k). The default is the exact model.
    **options
        `exact=True` for fractions, `digits=50` for mpmath numbers, and `max_minutes`, `max_memory` and
        `progress`; see `Options`. By default the answer is in floats, or in SymPy expressions if any input is
        one.

    Returns
    -------
    number or numpy.ndarray
        A number of people, or an array with one entry for each time.

    Examples
    --------
    >>> import markovsir as ms
    >>> import sympy
    >>> household = ms.SI(4, scaling="none")
    >>> ms.closed_forms.bailey_mean(household, [0, 0.5, 1]).round(4)
    array([3.    , 1.4814, 0.558 ])
    >>> ms.closed_forms.bailey_mean(household, sympy.Symbol("t"))
    (12*t - 3)*exp(-3*t) + 6*exp(-4*t)
    """
    epidemic, times = _read("bailey_mean", model, t, epsilon)

    def formula(working: WorkingArithmetic) -> list[Number]:
        return epidemic.sums(list(epidemic.terms_of_mean(working)), times.flat, working)

    values = epidemic.evaluate("The mean", formula, times, epidemic.size_of_sums(times.size), options)
    return values if times.ndim else values.item()


@public
def bailey_epidemic_curve(model: SI, t: Any, epsilon: Any = 0, **options: Unpack[FormulaOptions]) -> Any:
    """The epidemic curve, -dE[S(t)]/dt, of the simple epidemic, by Bailey's series.

    Parameters
    ----------
    model : SI
        The simple epidemic, in which nobody recovers.
    t : number, sequence or SymPy expression
        One time or a flat sequence of times, from 0 up, in the model's unit of time. It may be `math.inf`.
    epsilon : number or SymPy expression, default 0
        Bailey's perturbation ε. With k of N susceptibles left and I initial infectives, the next infection
        has a rate proportional to k(N + I + ε - k). The default is the exact model.
    **options
        `exact=True` for fractions, `digits=50` for mpmath numbers, and `max_minutes`, `max_memory` and
        `progress`; see `Options`. By default the answer is in floats, or in SymPy expressions if any input is
        one.

    Returns
    -------
    number or numpy.ndarray
        The mean number of new cases per unit of time, or an array with one entry for each time.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.closed_forms.bailey_epidemic_curve(ms.SI(4, scaling="none"), [0, 0.5, 1]).round(4)
    array([3.    , 2.5787, 1.1864])
    """
    epidemic, times = _read("bailey_epidemic_curve", model, t, epsilon)

    def formula(working: WorkingArithmetic) -> list[Number]:
        rate = working.number(epidemic.rate)
        terms = [term.decline(rate) for term in epidemic.terms_of_mean(working)]
        return epidemic.sums(terms, times.flat, working)

    work = epidemic.size_of_sums(times.size)
    values = epidemic.evaluate("The epidemic curve", formula, times, work, options)
    return values if times.ndim else values.item()


class _Term(NamedTuple):
    """(constant + slope τ) exp(-rate τ), where τ = bt."""

    rate: Number
    constant: Number
    slope: Number

    @staticmethod
    def of(j: int, rate: Number, factor: Laurent) -> "_Term":
        """The constant part of `factor` times exp(-(rate + jδ)τ) = exp(-rate τ)(1 - jτδ + ...)."""
        return _Term(rate, factor.constant, -j * factor.residue)

    def decline(self, pair_rate: Number) -> "_Term":
        """The term's derivative with respect to t, with its sign changed."""
        rate, constant, slope = self
        return _Term(rate, pair_rate * (rate * constant - slope), pair_rate * rate * slope)


@dataclass(frozen=True)
class _Epidemic:
    susceptibles: int
    infectives: int
    rate: Given
    epsilon: Given

    @property
    def spreads(self) -> bool:
        return bool(self.rate and (self.infectives or self.epsilon))

    def n(self, working: WorkingArithmetic) -> Number:
        return self.susceptibles + self.infectives - 1 + working.number(self.epsilon)

    def modes(self, working: WorkingArithmetic) -> Iterator[tuple[int, Number, Laurent]]:
        """Yield j, the decay rate j(n+1-j), and the coefficient d_j.

        Each d_j / (n+1-2j) follows from the one before by a ratio of four factors.
        """
        size, n = self.susceptibles, self.n(working)
        weight = Laurent(working.number(1), working.number(0)) / near(n + 1)
        for j in range(size + 1):
            if j:
                weight = weight.scaled(j - size - 1, j) * near(n + 2 - j) / near(n + 1 - j - size)
            yield j, j * (n + 1 - j), weight * near(n + 1 - 2 * j)

    def terms_of_mean(self, working: WorkingArithmetic) -> Iterator[_Term]:
        """By Chu and Vandermonde, the slope of ₂F₁ at z = 1 is -(n+1-j) j! / (n(n-1)...(n+1-j))."""
        if not self.spreads:
            yield _Term(0, working.number(self.susceptibles), 0)
            return
        n, ratio = self.n(working), Laurent(working.number(-1), working.number(0))
        for j, rate, weight in self.modes(working):
            if j:
                ratio = ratio.scaled(j, 1) / near(n + 1 - j)
                yield _Term.of(j, rate, weight * ratio * near(n + 1 - j))

    def terms_of_laws(self, working: WorkingArithmetic) -> Iterator[list[_Term]]:
        """For each j, yield the terms that it adds to the coefficients of 1, z, ..., z^j."""
        n = self.n(working)
        for j, rate, coefficient in self.modes(working):
            terms = [_Term.of(j, rate, coefficient)]
            for k in range(j):
                coefficient = coefficient.scaled(k - j, k + 1) * near(n + 1 - j - k) / near(n - k)
                terms.append(_Term.of(j, rate, coefficient))
            yield terms

    def laws(self, times: Iterable[Given], working: WorkingArithmetic) -> list[list[Number]]:
        """The distribution of S at each time.

        At t = 0 and t = ∞ it is set directly, because ball arithmetic cannot prove that a sum is exactly 0.
        """
        laws, running, size = [], [], self.susceptibles
        for time in times:
            certain = size if time == 0 or not self.spreads else 0 if time == math.inf else None
            laws.append([working.number(int(k == certain)) for k in range(size + 1)])
            if certain is None:
                running.append((laws[-1], working.number(self.rate * time)))
        for terms in self.terms_of_laws(working) if running else ():
            for law, clock in running:
                decay = working.exp(-terms[0].rate * clock)
                for k, (_, constant, slope) in enumerate(terms):
                    law[k] += (constant + slope * clock) * decay
            working.advance(len(terms) * (20 + 4 * len(running)))
        return [list(map(working.gathered, law)) for law in laws]

    def sums(self, terms: list[_Term], times: Iterable[Given], working: WorkingArithmetic) -> list[Number]:
        totals, zero = [], working.number(0)
        for time in times:
            if time == math.inf:
                totals.append(sum((term.constant for term in terms if term.rate == 0), zero))
                continue
            clock = working.number(self.rate * time)
            parts = (
                (constant + slope * clock) * working.exp(-rate * clock) for rate, constant, slope in terms
            )
            totals.append(working.gathered(sum(parts, zero)))
            working.advance(30 * len(terms))
        return totals

    def size_of_laws(self, times: int, points: int = 0) -> FormulaSize:
        count = self.susceptibles + 1
        return FormulaSize(count * (self.susceptibles * (10 + 2 * times) + 5 * points), count * times)

    def size_of_sums(self, times: int) -> FormulaSize:
        count = self.susceptibles + 1
        return FormulaSize(count * (60 + 30 * times), count * 3)

    def evaluate(
        self,
        what: str,
        formula: Formula,
        times: Numbers,
        size: FormulaSize,
        options: FormulaOptions,
        points: Iterable[Given] = (),
    ) -> Numbers:
        # At early times, a few bits per susceptible are lost to cancellation. A small ε adds terms as large as 1/ε.
        lost = 3.5 * self.susceptibles
        if isinstance(self.epsilon, Fraction) and 0 < self.epsilon < 1:
            lost -= 2 * log_of(self.epsilon) / math.log(2)
        bits = self.susceptibles * (4 + arguments.total_bits(self.epsilon))
        size = size._replace(lost_bits=lost, fraction_bits=bits)
        inputs = [self.rate, self.epsilon, *times.flat, *points]
        return evaluate(what, formula, inputs, size, self.susceptibles + self.infectives, options)


def _read(function: str, model: SI, t: Any, epsilon: Any) -> tuple[_Epidemic, Numbers]:
    arguments.check_kind(function, model, SI)
    epidemic = _Epidemic(
        arguments.susceptibles(model), model.infected, arguments.pair_rate(model), given("epsilon", epsilon)
    )
    times = _each(t, lambda time: math.inf if _is_infinite(time) else given("t", time))
    if times.ndim > 1 or not times.size:
        raise InvalidModel(f"t must be one time or a flat sequence of times, not {checks.shown(t)}.")
    return epidemic, times


def _is_infinite(time: Any) -> bool:
    return not np.ndim(time) and bool(time == math.inf)


def _each(values: Any, read: Callable[[Any], Given]) -> Numbers:
    array = np.array(checks.sized("An argument", values), object)
    return np.fromiter(map(read, array.flat), object).reshape(array.shape)
