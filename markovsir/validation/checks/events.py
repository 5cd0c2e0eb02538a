"""Event logs, tested event by event. This needs the rates in the states that were visited, and no solve."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.epidemic.view import View
from markovsir.errors import InvalidData
from markovsir.numbers.arithmetic import FLOAT
from markovsir.validation.aggregation import totals
from markovsir.validation.checks import e_values
from markovsir.validation.checks.uniforms import Uniforms
from markovsir.validation.data.paths import Paths
from markovsir.validation.evidence import LEAST_PROBABILITY, CdfComparison, Evidence, Finding, beside, shared
from markovsir.validation.hypothesis import Hypothesis, Unanswered, answering

ORDER = "order of events"

_SCORE_SHARE, _ORDER_SHARE, _STATE_SHARE, _WAIT_SHARE, _KIND_SHARE = 0.5, 0.2, 0.1, 0.1, 0.1
#: About this many states are used to find which flows a parameter changes.
_PROBES = 2000
#: Rates are computed for this many states at a time, so that the arrays fit in the CPU cache.
_BATCH = 20_000
#: If rounded times can change the expected events by at most this share, a rough bound on that change is enough.
_NEGLIGIBLE = 1e-6


class _HoldingTimes(NamedTuple):
    """Holding times in states. Each is known only to lie between `least` and `most`."""

    state: Ints
    least: Floats
    most: Floats


class Events(Evidence):
    data = "events"
    #: Whether the probability of each kind of event is known well enough to test their order.
    _tells_order = True

    def __init__(self, paths: Paths, hypothesis: Hypothesis) -> None:
        self._paths, self._hypothesis, view = paths, hypothesis, paths.view
        #: A flow is all the events that make one change of the counts. The last may be all that fire a trigger.
        self._flows = [view.event_name(change, "→") for change in view.events] + [
            "triggering"
        ] * paths.epidemic.has_triggers
        #: The counts in each state.
        self._counts = paths.counts
        time, size = paths.time, paths.is_ended.size
        is_entry = paths.is_first.copy()
        is_entry[paths.changes] = True
        entries = np.flatnonzero(is_entry)
        is_final = np.append(paths.is_first[entries[1:]], True)
        lengths = time[paths.changes] - time[entries[~is_final]]
        widths = paths.resolution.widths(time[paths.changes])
        self._waits = _HoldingTimes(
            paths.state[paths.changes - 1], np.maximum(lengths - widths, 0), lengths + widths
        )
        self._entries, self._is_final = entries, is_final
        self._open, self._open_since = self._open_waits(entries[is_final])

        #: `_events` counts the events by flow and state. `_rounding` sums the rounding errors of their times by
        #: pair of states.
        is_event = (paths.flow >= 0) & (paths.flow < len(self._flows))
        cells = (paths.flow * size + paths.before)[is_event]
        counts = totals(cells, np.bincount(paths.pair)[is_event], len(self._flows) * size)
        self._events = counts.reshape(-1, size)
        self._rounding = totals(paths.pair, widths)
        #: For each state, the least and the most time spent in it, apart from that rounding.
        spent = totals(self._waits.state, lengths, size)
        self._least = spent + totals(self._open.state, self._open.least, size)
        self._most = spent + totals(self._open.state, self._open.most, size)

    @staticmethod
    def suits(paths: Paths, hypothesis: Hypothesis) -> bool:
        """Whether the rows are every event, and the rates in their states can be had."""
        if not (paths.is_event_log and paths.view.tells_state and hypothesis.follows_transitions):
            return False
        try:
            hypothesis.transitions()
        except Unanswered:
            return False
        return True

    @property
    def has_coarse_times(self) -> bool:
        """Whether rounding and censoring make the expected number of events more uncertain than sampling error does."""
        least, most = self._expected(self._rates(self._hypothesis).sum(axis=0))
        return bool(most[0] - least[0] > math.sqrt(self._events.sum()))

    def waits_are_means(self, hypothesis: Hypothesis) -> bool:
        """Whether every wait equals 1 / (total rate) to within 0.1%, which random waits would not do."""
        leaving = self._rates(hypothesis).sum(axis=0)[self._waits.state]
        lengths = (self._waits.least + self._waits.most) / 2
        return leaving.size > 2 and bool(np.all(np.abs(leaving * lengths - 1) < 1e-3))

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        paths = self._paths
        is_event = (paths.flow >= 0) & (paths.flow < len(self._flows))
        rates = self._rates(hypothesis)[paths.flow * is_event, paths.before]
        rows = paths.rows_of((rates == 0) & is_event & ~paths.is_absorbing[paths.before])
        return [paths.shown(rows, "that event has the rate 0 there")] if rows.size else []

    def findings(self, hypothesis: Hypothesis) -> list[Finding]:
        rates = self._rates(hypothesis)
        by_score = [self._by_rate(rates, name, flows) for flows, name in self._groups(hypothesis).items()]
        waits = self._uniforms(rates)
        return [
            *shared(by_score, _SCORE_SHARE),
            *shared([self._by_order(rates, flow) for flow in self._ordered(rates)], _ORDER_SHARE),
            *shared(list(self._by_state(rates)), _STATE_SHARE),
            *shared(waits.findings(self.data, "waiting times", "waits"), _WAIT_SHARE),
            *shared(list(self._by_kind(waits)), _KIND_SHARE),
        ]

    def loglik(self, hypothesis: Hypothesis) -> float:
        """The log-likelihood. If the times are too coarse, it uses only the order of the events."""
        rates = self._rates(hypothesis)
        leaving = rates.sum(axis=0)
        if self._hypothesis.once(self, lambda: self.has_coarse_times):
            rates, waiting = rates / np.maximum(leaving, LEAST_PROBABILITY), 0.0
        else:
            waiting = leaving @ (self._least + self._most) / 2
        return float(np.sum(self._events * np.log(np.maximum(rates, LEAST_PROBABILITY))) - waiting)

    def comparison(self, hypothesis: Hypothesis) -> CdfComparison:
        rates = self._rates(hypothesis)
        waits = self._uniforms(rates)
        samples = {"waits": waits}
        for things, kinds in self._kinds_of_waits():
            samples |= {name: waits.of_kind(kinds, k) for k, name in enumerate(things) if k in kinds}
        found = [
            each.comparison(f"{name}: the model's probability of a shorter one")
            for name, each in samples.items()
        ]
        if self._tells_order and len(self._live(rates)) > 1:
            found += self._choices(rates)
        return max(found, key=CdfComparison.misfit)

    def _choices(self, rates: Floats) -> Iterator[CdfComparison]:
        """The uniform number that would choose each event, if the flows took their parts of [0, 1] in turn.

        Each event is spread evenly over its part. That varies less than the number itself, so the band still holds.
        """
        chances = rates / np.maximum(rates.sum(axis=0), LEAST_PROBABILITY)
        is_made, points = (self._events > 0) & (chances > 0), np.linspace(0, 1, 51)
        starts, widths, events = (
            each[is_made] for each in (chances.cumsum(axis=0) - chances, chances, self._events)
        )
        if size := int(events.sum()):
            shares = np.array([events @ np.clip((point - starts) / widths, 0, 1) for point in points]) / size
            name = f"choice of event: the random number that it implies, with {self._flows[0]} lowest"
            yield CdfComparison(name, points, points, shares, shares, size, is_discrete=False)

    def detectable(self, hypothesis: Hypothesis, parameter: str, level: float) -> tuple[float, float]:
        """The detectable factors, for runs that spend as long in each state as these runs did."""
        all_rates, groups = self._rates(hypothesis), self._groups(hypothesis)
        flows, power = self._action(hypothesis, parameter)
        # Under a condition, a parameter does not act as one factor on some rates.
        if not flows or hypothesis.is_conditioned:
            raise Unanswered
        rates = all_rates[list(flows)].sum(axis=0)
        least, most = self._expected(rates)
        chances = rates / np.maximum(all_rates.sum(axis=0), LEAST_PROBABILITY)
        # The order of the events has as much Fisher information about the log-odds as this many trials with p = 1/2.
        fair_trials = 4 * float(self._events.sum(axis=0) @ (chances * (1 - chances)))
        rate_level = level * _SCORE_SHARE / len(groups)
        order_level = level * _ORDER_SHARE / len(self._ordered(all_rates))

        def is_caught(factor: float) -> bool:
            sign, chance = (1 if factor > 1 else -1), factor / (1 + factor)
            expected = factor * max(float((least if sign > 0 else most)[0]), 0)
            by_rate = e_values.on_rates(np.array([e_values.caught(expected, expected, sign)]), least, most)
            hits = e_values.caught(fair_trials * chance, fair_trials * chance * (1 - chance), sign)
            by_order = e_values.on_count(min(hits, fair_trials), min(hits, fair_trials), fair_trials, 0.5)
            return e_values.pvalue(by_rate) <= rate_level or e_values.pvalue(by_order) <= order_level

        lower, higher = (e_values.least_factor(is_caught, sign) ** (1 / abs(power)) for sign in (-1, 1))
        return lower, higher

    def _open_waits(self, entries: Ints) -> tuple[_HoldingTimes, Floats]:
        """The last stay of each run that was cut off, and when it began.

        A log cut at some time seldom says so, and leaving out its last stay would make events seem
        frequent. So the stay may have lasted until the latest time in any run.
        """
        paths = self._paths
        is_open = ~paths.is_absorbing[paths.state[entries]]
        if not paths.is_cut_off.any() and np.array_equal(paths.end_rows, entries):
            # A run whose last row is an event was stopped at the epidemic's end.
            is_open &= paths.time[paths.last] > paths.time[entries]
        state = paths.state[entries[is_open]]
        since, until = paths.time[entries[is_open]], paths.time[paths.last[is_open]]
        if (
            state.size >= 10
            and paths.is_cut_off.all()
            and np.all(paths.counts.get("I", 0 * paths.is_ended)[state] == 1)
        ):
            raise InvalidData(
                f"{paths.where(int(paths.last[0]))}: every run stops with one infective left, so its last "
                "event seems to be missing. Record the state after each event, and not before it."
            )
        if np.all(until > since) and np.all(until == until[:1]):
            return _HoldingTimes(state, until - since, until - since), since
        widths = paths.resolution.widths(since)
        return _HoldingTimes(state, -widths, paths.time.max() - since + widths), since

    def _rates(self, hypothesis: Hypothesis) -> Floats:
        """The rates, with shape (flows, states)."""
        batches = [slice(first, first + _BATCH) for first in range(0, self._least.size, _BATCH)]
        return hypothesis.once(
            (self, "rates"), lambda: np.hstack([self._rates_in(hypothesis, batch) for batch in batches])
        )

    def _rates_in(self, hypothesis: Hypothesis, which: slice) -> Floats:
        epidemic = hypothesis.epidemic
        if not (hypothesis.follows_transitions and isinstance(epidemic.chain, ReactionChain)):
            raise Unanswered
        view = View(epidemic, self._paths.view.names)
        if not view.tells_state:
            raise Unanswered
        with answering():
            return self._rates_at(
                hypothesis,
                view,
                view.states({name: column[which] for name, column in self._counts.items()}),
                which,
            )

    def _rates_at(self, hypothesis: Hypothesis, view: View, states: Ints, which: slice) -> Floats:
        source, target, rate = hypothesis.transitions()(states, FLOAT)
        count = view.epidemic.count
        changes = np.array([count(name, target) - count(name, states)[source] for name in view.names])
        are_made = [(changes == change[:, None]).all(axis=0) for change in self._paths.view.events]
        are_made += [~np.any(are_made, axis=0)] * self._paths.epidemic.has_triggers
        return np.array([totals(source, rate * is_made, states.shape[1]) for is_made in are_made])

    def _action(self, hypothesis: Hypothesis, parameter: str) -> tuple[tuple[int, ...], float]:
        """The flows whose rates depend on a parameter, and the exponent d log(rate) / d log(parameter)."""
        probes = slice(None, None, self._least.size // _PROBES + 1)
        try:
            with answering():
                perturbed, change = hypothesis.perturbed(parameter)
                before, after = self._rates(hypothesis)[:, probes], self._rates_in(perturbed, probes)
        except Unanswered:
            return (), 0.0
        flows = np.flatnonzero((before != after).any(axis=1))
        is_known = after[flows].any() and before[flows].any()
        power = math.log(after[flows].sum() / before[flows].sum()) / change if is_known else 0.0
        return (tuple(flows.tolist()), power) if abs(power) > 1e-3 else ((), 0.0)

    def _groups(self, hypothesis: Hypothesis) -> dict[tuple[int, ...], str]:
        """The sets of flows whose events are counted together, with the name of each test.

        The flows that depend on one parameter form a set, which gives its score test. Each flow is also a set
        alone.
        """
        names: dict[tuple[int, ...], list[str]] = {}
        for parameter in hypothesis.parameters:
            if flows := self._action(hypothesis, parameter)[0]:
                names.setdefault(flows, []).append(parameter)
        alone = {(flow,): f"rate of {self._named([flow])}" for flow in self._live(self._rates(hypothesis))}
        return alone | {flows: f"score in {', '.join(parameters)}" for flows, parameters in names.items()}

    def _live(self, rates: Floats) -> list[int]:
        return np.flatnonzero(rates.any(axis=1)).tolist() or [0]

    def _ordered(self, rates: Floats) -> list[int]:
        """The flows whose share of the events is tested. With only two flows, one share determines the other."""
        live = self._live(rates)
        return live[:1] if len(live) == 2 else live

    def _named(self, flows: list[int]) -> str:
        return " and ".join(self._flows[flow] for flow in flows)

    def _expected(self, rates: Floats, strata: Ints | None = None) -> tuple[Floats, Floats]:
        """The least and the most that the integral of a rate over the runs can be, in each stratum of states.

        An error in an event's time lengthens one stay and shortens the next, so within a stratum it counts
        only by the difference of their rates.
        """
        size = 1 if strata is None else int(strata.max()) + 1
        least, most = (
            np.array([rates @ time]) if strata is None else totals(strata, rates * time)
            for time in (self._least, self._most)
        )
        uncertainty = rates.max() * self._rounding.sum()
        if uncertainty > _NEGLIGIBLE * self._waits.state.size:
            strata = np.zeros(rates.size, np.int64) if strata is None else strata
            before, after = rates[self._paths.before], rates[self._paths.after]
            left, entered = strata[self._paths.before], strata[self._paths.after]
            common = np.minimum(before, after) * (left == entered)
            uncertainty = totals(left, (before - common) * self._rounding, size)
            uncertainty += totals(entered, (after - common) * self._rounding, size)
        return np.maximum(least - uncertainty, 0), most + uncertainty

    def _by_rate(self, rates: Floats, test: str, flows: tuple[int, ...]) -> Finding:
        events = self._events[list(flows)].sum()
        least, most = self._expected(rates[list(flows)].sum(axis=0))
        expected = np.clip(events, least[0], most[0])
        detail = f"{self._named(list(flows))} events: {beside(events, events, expected)}"
        log_e_value = e_values.on_rates(np.array([events]), least, most)
        return Finding(self.data, test, e_values.pvalue(log_e_value), 1, detail)

    def _by_order(self, rates: Floats, flow: int) -> Finding:
        """Test which event comes next. This does not use the times, so rounding cannot affect it."""
        hits, trials = self._events[flow], self._events.sum(axis=0)
        chances = rates[flow] / np.maximum(rates.sum(axis=0), LEAST_PROBABILITY)
        log_e_value = e_values.on_chances(hits, trials, chances, np.zeros(hits.size, np.int64))
        detail = f"events that are {self._named([flow])}: {beside(hits.sum(), hits.sum(), trials @ chances)}"
        return Finding(
            self.data, ORDER, e_values.pvalue(log_e_value) if self._tells_order else 1.0, 1, detail
        )

    def _by_state(self, rates: Floats) -> Iterator[Finding]:
        for name, counts in self._strata().items():
            strata = e_values.octaves(counts)
            for flow in self._live(rates):
                events = totals(strata, self._events[flow])
                least, most = self._expected(rates[flow], strata)
                worst = e_values.worst_octave(events, np.clip(events, least, most), counts)
                detail = f"{self._named([flow])} events while {name} is {worst}"
                log_e_value = e_values.on_rates(events, least, most)
                yield Finding(self.data, "rates by state", e_values.pvalue(log_e_value), 1, detail)

    def _strata(self) -> dict[str, Ints]:
        return self._counts

    def _by_kind(self, waits: Uniforms) -> Iterator[Finding]:
        for things, kinds in self._kinds_of_waits():
            yield from waits.findings_by_kind(self.data, "waits by event", things, kinds)

    def _kinds_of_waits(
        self, whens: tuple[str, ...] = ("before", "after")
    ) -> Iterator[tuple[list[str], Ints]]:
        """In a given state, a wait is independent of the event that ends it, and of the one that began it."""
        paths, unfinished = self._paths, np.full(self._open.state.size, -1)
        ending = paths.flow[paths.pair]
        # The first wait of a run, which no event began, is of a further kind that is not tested.
        beginning, firsts = np.roll(ending, 1), np.searchsorted(paths.changes, paths.first)
        beginning[firsts[firsts < beginning.size]] = len(self._flows)
        for when in whens:
            things = [f"waits {when} {self._named([flow])}" for flow in range(len(self._flows))]
            yield things, np.append(ending if when == "before" else beginning, unfinished)

    def _uniforms(self, rates: Floats) -> Uniforms:
        leaving, done, unfinished = rates.sum(axis=0), self._waits, self._open
        least = np.concatenate(
            [leaving[done.state] * done.least, leaving[unfinished.state] * unfinished.least]
        )
        most = np.concatenate([leaving[done.state] * done.most, np.full(unfinished.state.size, np.inf)])
        for waits in (np.maximum(least, 0, out=least), most):  # In place, as there is one for every event.
            np.negative(np.expm1(np.negative(waits, out=waits), out=waits), out=waits)
        return Uniforms(least, most)
