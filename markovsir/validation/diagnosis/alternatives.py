"""The usual faults of a simulator, each as a hypothesis that can be tested in its turn."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.models import faulty_variants
from markovsir.models.base import Model
from markovsir.models.interface import arguments_of, derived_alike, has_own_start, original_of, step_of
from markovsir.models.reed_frost import ReedFrost
from markovsir.models.si import SI
from markovsir.models.sir import SIR
from markovsir.models.stepped import SteppedSIR
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.numbers.arithmetic import as_typed
from markovsir.validation.checks.samples import Sample
from markovsir.validation.hypothesis import DURATION, FINAL_SIZE, PEAK, Hypothesis, Unanswered
from markovsir.validation.simulator_output import SimulatorOutput

_STAGES = (2, 3, 4, 5, 6, 8, 10, 20)
#: The numbers of simulator steps per recorded time step that are tried.
_STEPS_PER_ROW = (1, 2, 3, 4, 5, 8, 10, 16, 20, 25, 50, 100)
_DIVISORS = {"N": "N", "N-1": "N-1", "none": "nothing"}
_RULES = {"linear": "rate*dt", "exponential": "1 - exp(-rate*dt)"}


class Alternative(NamedTuple):
    name: str
    #: What the simulator seems to do, and what to look for in its code.
    finding: str
    advice: str
    hypothesis: Hypothesis
    values: dict[str, Any]
    #: How many numbers were fitted to the data.
    fitted: int = 0


class Fitter(Protocol):
    """Finds the likeliest of a family of hypotheses. The family may raise `InvalidModel` for some."""

    def factors(self, family: Callable[[list[float]], Hypothesis], count: int) -> list[float]:
        """The `count` positive factors that maximise the likelihood, by a search that starts from 1."""

    def whole(self, family: Callable[[int], Hypothesis], low: int, high: int) -> int: ...


@dataclass(frozen=True)
class Alternatives:
    hypothesis: Hypothesis
    observations: SimulatorOutput
    fitter: Fitter

    def all(self) -> Iterator[Alternative]:
        """Yield every alternative. Refitted parameters come first, since their likelihoods rule out poor ones early."""
        families: list[Callable[[], Iterator[Alternative]]] = [
            *(partial(self._parameters, [name]) for name in self.hypothesis.parameters),
            self._scaling,
            self._initial_cases,
            self._random_start,
            self._rate_for_period,
            self._variants,
            self._infection_chance,
            self._step_count,
            self._conditioning,
            self._late_recording,
            self._time_step,
            self._period_shape,
        ]
        for family in families:
            with suppress(Unanswered, InvalidModel):
                yield from family()

    def last_resort(self) -> Iterator[Alternative]:
        if 1 < len(names := list(self.hypothesis.parameters)) <= 3:
            with suppress(Unanswered, InvalidModel):
                yield from self._parameters(names)

    @property
    def _model(self) -> Any:
        """The model without its condition and its other start. `_as` puts those back."""
        return original_of(self.hypothesis.model)

    def _as(self, original: Model[Any]) -> Hypothesis:
        return self.hypothesis.but(model=derived_alike(self.hypothesis.model, original))

    def _has(self, field: str) -> bool:
        return field in arguments_of(self._model)

    def _with(self, **changes: Any) -> Hypothesis:
        return self._as(self._model.replace(**changes))

    def _changed(
        self, name: str, finding: str, advice: str, fitted: int = 0, **changes: Any
    ) -> Iterator[Alternative]:
        """Yield the alternative with these fields of the model changed, or nothing if that model is not valid."""
        with suppress(InvalidModel):
            yield Alternative(name, finding, advice, self._with(**changes), changes, fitted)

    def _parameters(self, names: list[str]) -> Iterator[Alternative]:
        def family(factors: list[float]) -> Hypothesis:
            return self.hypothesis.scaled(dict(zip(names, factors, strict=True)))

        fitted, own = family(self.fitter.factors(family, len(names))), self.hypothesis.parameters
        values = {name: fitted.parameters[name] for name in names}
        finding = " and ".join(f"{name} = {values[name]:.4g} in place of {own[name]:.4g}" for name in names)
        advice = (
            "Check the value that reaches the simulator, its unit of time, and any factor on the rate. "
            "Another formula can look the same until there are more data."
        )
        yield Alternative("parameter", f"use {finding}", advice, fitted, values, len(names))

    def _scaling(self) -> Iterator[Alternative]:
        advice = "Look at what the infection rate is divided by, or give the model that scaling."
        model, size = self._model, self._model.population
        if self._has("scaling"):
            for scaling in sorted(_DIVISORS.keys() - {model.scaling}):
                finding = (
                    f"divide the infection rate by {_DIVISORS[scaling]}, not by {_DIVISORS[model.scaling]}"
                )
                yield from self._changed("scaling", finding, advice, scaling=scaling)
        elif isinstance(model, TuckwellWilliams):
            finding = "draw contacts from all N people, not the other N-1"
            diluted = self._with(p=model.p * Fraction(size - 1, size))
            yield Alternative(
                "scaling", finding, "See whether one can meet oneself.", diluted, {"scaling": "N"}
            )
        for scaling, variant in faulty_variants.rescaled(model):
            finding = f"divide the infection rate by {_DIVISORS[scaling]}, unlike the model"
            yield Alternative("scaling", finding, advice, self._as(variant), {"scaling": scaling})

    def _initial_cases(self) -> Iterator[Alternative]:
        name, epidemic, paths = "initial-cases", self.hypothesis.epidemic, self.observations.paths
        advice = (
            "Look at the initial state. The population counts everybody, the initial infectives included."
        )
        if not has_own_start(self.hypothesis.model):
            return
        if paths:
            if (start := paths.start) and (
                variant := faulty_variants.starting_with(self._model, start, epidemic)
            ):
                own, other = self.hypothesis, self._as(variant)
                # The paths' final sizes were counted from the model's own start.
                shift = other.infected_at_start[0] - own.infected_at_start[0]
                if "S" in epidemic.totals:
                    shift += other.epidemic.at_start("S") - epidemic.at_start("S")
                finding = f"start with {', '.join(f'{each}={count}' for each, count in start.items())}"
                yield Alternative(name, finding, advice, other.but(uncounted=shift), dict(start))
            return
        if "final_size" in self.observations.summaries and (cases := self.hypothesis.infected_at_start[0]):
            finding = "leave the initial infectives out of the final size"
            uncounted = self.hypothesis.but(uncounted=cases)
            remedy = f"Add {cases} to each, or count N - S at the end."
            yield Alternative(name, finding, remedy, uncounted, {"uncounted": cases})
        if self._has("infected"):
            size, own = self._model.population, self._model.infected
            finding = f"start with {size} susceptibles beside the infectives"
            yield from self._changed(name, finding, advice, population=size + own)
            infected = self.fitter.whole(
                lambda count: self._with(infected=count), 1, min(size, 100 * max(own, 1))
            )
            if infected != own:
                yield from self._changed(
                    name, f"start with {infected} infected, not {own}", advice, 1, infected=infected
                )

    def _random_start(self) -> Iterator[Alternative]:
        name, finding = "random-start", "start with a random number of initial cases"
        advice = "Look at how the first cases are drawn, or give the model that distribution as infected=."
        if not (has_own_start(self.hypothesis.model) and self._has("infected")):
            return
        size, paths = self._model.population, self.observations.paths
        if paths and "I" in paths.counts and not paths.time[paths.first].any():
            counts, runs = np.unique(paths.counts["I"][paths.state[paths.first]], return_counts=True)
            if counts.size > 1:
                law = {
                    int(count): Fraction(int(each), len(paths))
                    for count, each in zip(counts, runs, strict=True)
                }
                finding += f", from {counts[0]} to {counts[-1]}"
                values = {"infected": {count: float(share) for count, share in law.items()}}
                yield Alternative(name, finding, advice, self._with(infected=law), values, counts.size - 1)
            return

        def independent(factors: list[float]) -> Hypothesis:
            from scipy.stats import binom

            return self._with(infected=binom(size, min(factors[0] / size, 1)))

        # Seeding each person independently gives runs without a case. Without those, a uniform number is tried.
        if any(each.floor == 0 for each in self.observations.samples if each.statistic in (FINAL_SIZE, PEAK)):
            (mean,) = self.fitter.factors(independent, 1)
            found = f"{finding}, infecting each person with the probability {mean / size:.3g}"
            yield Alternative(name, found, advice, independent([mean]), {"mean": mean}, 1)
        else:
            most = self.fitter.whole(lambda most: self._with(infected=range(1, most + 1)), 2, min(size, 100))
            other = self._with(infected=range(1, most + 1))
            yield Alternative(name, f"{finding}, from 1 to {most}", advice, other, {"most": most}, 1)

    def _rate_for_period(self) -> Iterator[Alternative]:
        advice = "NumPy's exponential takes the mean, and random.expovariate the rate."
        rates = {
            name: value for name, value in self.hypothesis.parameters.items() if name in ("gamma", "sigma")
        }
        rates = {name: value for name, value in rates.items() if value != 1}
        for names in [[name] for name in rates] + [list(rates)] * (len(rates) > 1):
            finding = f"use {' and '.join(f'{name} where 1/{name} belongs' for name in names)}"
            yield from self._changed(
                "rate-for-period", finding, advice, 0, **{name: 1 / rates[name] for name in names}
            )

    def _variants(self) -> Iterator[Alternative]:
        kinds: list[tuple[Callable[[Model[Any]], Model[Any] | None], str, str, str]] = [
            (
                faulty_variants.among_the_living,
                "living-denominator",
                "divide the infection rate by those not yet removed, as in S + I, and not by N",
                "The recovered stay in the population.",
            ),
            (
                faulty_variants.exposed_infectious,
                "exposed-infectious",
                "let the exposed transmit",
                "The force of infection must count I alone, and not E + I.",
            ),
            (
                faulty_variants.distinct_contacts,
                "distinct-contacts",
                "draw a day's contacts without replacement",
                "Look for random.sample or replace=False: in the model one person may be met twice.",
            ),
        ]
        for variant, name, finding, advice in kinds:
            if model := variant(self._model):
                yield Alternative(name, finding, advice, self._as(model), {})

    def _infection_chance(self) -> Iterator[Alternative]:
        advice = "Reed and Frost's chance is 1 - (1 - p)^I, and Greenwood's is p however many are infected."
        for chance, variant in faulty_variants.other_chances(self._model):
            finding, other = (
                f"infect a susceptible with the chance {chance}",
                self._as(variant),
            )
            yield Alternative("infection-chance", finding, advice, other, {"chance": chance})

    def _step_count(self) -> Iterator[Alternative]:
        name, model = "step-count", self._model
        if isinstance(model, SteppedSIR) and model.dt != 1:
            finding = "write the number of the step in place of the time"
            dt = step_of(model)
            in_steps = self._with(beta=as_typed(model.beta) * dt, gamma=as_typed(model.gamma) * dt, dt=1)
            yield Alternative(name, finding, f"Multiply it by dt = {float(dt):g}.", in_steps, {"dt": 1})
        if self.hypothesis.step and not self.observations.paths:
            advice = (
                "The duration is the time of the first row in which nobody is infected, where the start is 0."
            )
            for steps, what in [(1, "few"), (-1, "many")]:
                other = self.hypothesis.but(uncounted_steps=steps)
                yield Alternative(
                    name, f"count one step too {what} in the duration", advice, other, {"uncounted": steps}
                )

    def _conditioning(self) -> Iterator[Alternative]:
        advice = (
            "Look for a filter on the runs, or a loop that tries again until an outbreak takes off. If that is meant, "
            "validate against model.given(…)."
        )
        highest = {FINAL_SIZE: 0.75 * self._model.population, DURATION: math.inf}
        for sample in self.observations.samples:
            if 0 < sample.floor <= highest.get(sample.statistic, 0):
                finding = "keep only the runs that took off, and drop the runs whose "
                finding += f"{sample.statistic} is below {sample.floor:.3g}"
                if sample.statistic == FINAL_SIZE:
                    kept = self.hypothesis.but(model=self.hypothesis.model.given(f"cases >= {sample.floor}"))
                else:
                    kept = self.hypothesis.but(kept=(sample.statistic, sample.floor))
                yield Alternative("conditioning", finding, advice, kept, {"least": sample.floor}, 1)
                if sample.statistic == FINAL_SIZE:
                    yield from self._fewer_minor_outbreaks(sample, advice)

    def _fewer_minor_outbreaks(self, sample: Sample, advice: str) -> Iterator[Alternative]:
        """A filter on the duration or the peak leaves some small outbreaks in."""
        law = self.hypothesis.law(FINAL_SIZE)
        least = int(np.argmax(law.probabilities > 0))
        rises = np.flatnonzero(np.diff(law.probabilities[least:]) > 0)
        if rises.size and rises[0]:
            trough = least + int(rises[0]) + 1
            minor = np.bincount(sample.first[sample.first < trough], minlength=trough) / sample.size
            if 0 < minor.sum() < law.cdf(trough - 1) / 2 and not minor[:least].any():
                finding = f"drop most of the runs that die out early, with fewer than {trough} cases"
                kept = self.hypothesis.but(kept=(FINAL_SIZE, trough), others=minor)
                yield Alternative(
                    "conditioning", finding, advice, kept, {"least": trough}, 1 + int(np.count_nonzero(minor))
                )

    def _late_recording(self) -> Iterator[Alternative]:
        if self.observations.paths and not self.observations.paths.is_event_log:
            finding = "record the state after the next event, not the state at the time of the row"
            advice = "Write down the grid times that an event passes before you apply it."
            yield Alternative("late-recording", finding, advice, self.hypothesis.but(is_late=True), {})

    def _time_step(self) -> Iterator[Alternative]:
        model, advice = self._model, "Take shorter steps or exact events, or validate against SteppedSIR."
        if isinstance(model, SteppedSIR):
            advice = (
                "Look at the step and at how a rate becomes a chance, or give the model that dt and rule."
            )
            (rule,) = _RULES.keys() - {model.rule}
            finding = f"turn a rate into the chance {_RULES[rule]}, not {_RULES[model.rule]}"
            remedy = f"Change that, or give the model the {rule} rule."
            yield Alternative("time-step", finding, remedy, self._stepped(rule, model.dt), {"rule": rule})
        if isinstance(model, SIR | SI | SteppedSIR) and getattr(model, "stages", 1) == 1:
            for rule, chance in _RULES.items():
                with suppress(Unanswered, InvalidModel):
                    step = self._likeliest_step(partial(self._stepped, rule))
                    finding = f"take steps of dt = {step:.3g}, with the chance {chance}"
                    yield Alternative(
                        "time-step", finding, advice, self._stepped(rule, step), {"dt": step, "rule": rule}, 1
                    )

    def _likeliest_step(self, family: Callable[[float], Hypothesis]) -> float:
        """The simulator's likeliest time step. If there are recorded times, it must divide their step."""
        written, scale = self.observations.time_step, self.hypothesis.time_scale
        if written is None:
            return scale / 4 * self.fitter.factors(lambda factors: family(scale / 4 * factors[0]), 1)[0]
        steps = [written / count for count in _STEPS_PER_ROW if written / count > scale / 200]
        if not steps:
            raise Unanswered
        return steps[self.fitter.whole(lambda k: family(steps[k]), 0, len(steps) - 1)]

    def _stepped(self, rule: str, step: Real) -> Hypothesis:
        model = self._model
        if getattr(model, "recovered", 0) or getattr(model, "infectivity", None):
            raise Unanswered
        given = {name: getattr(model, name) for name in ("beta", "infected", "scaling")}
        gamma = getattr(model, "gamma", 0)
        return self._as(
            faulty_variants.CappedSteps(model.population, gamma=gamma, dt=step, rule=rule, **given)
        )

    def _period_shape(self) -> Iterator[Alternative]:
        name, model = "period-shape", self._model
        advice = "Look at when an infective recovers: on the day of infection, or a day after the period."
        if isinstance(model, TuckwellWilliams) and model.infectious_period < math.inf:
            for period in (model.infectious_period - 1, model.infectious_period + 1):
                finding = f"keep people infectious for {period} days, not {model.infectious_period}"
                yield from self._changed(name, finding, advice, infectious_period=period)
        elif isinstance(model, ReedFrost) and not model.community:
            longer = self._as(faulty_variants.two_generations(model))
            yield Alternative(
                name, "keep people infectious for 2 steps, not 1", advice, longer, {"infectious_period": 2}
            )
        elif self._has("stages"):
            advice = "Look at how the infectious period is drawn, or give the model those stages."
            plain = {"infectivity": None} if self._has("infectivity") else {}
            for stages, shape, value in [(1, "an exponential", 1), (math.inf, "a fixed", "inf")]:
                if stages != model.stages:
                    other = self._with(stages=stages, **plain)
                    yield Alternative(
                        name, f"use {shape} infectious period", advice, other, {"stages": value}
                    )

            def staged(k: int) -> Hypothesis:
                """Under this shorter limit, most numbers of stages are tested on the final size alone.

                Other distributions would be slow, because the chain grows fast with the stages.
                """
                return self._with(stages=candidates[k], **plain).with_time_share(0.6)

            candidates = [count for count in _STAGES if count != model.stages]
            k = self.fitter.whole(staged, 0, len(candidates) - 1)
            finding = f"use an infectious period in {candidates[k]} stages"
            yield Alternative(name, finding, advice, staged(k), {"stages": candidates[k]}, 1)
