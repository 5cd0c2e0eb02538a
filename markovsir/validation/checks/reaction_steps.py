"""Every step of a model made by `stepped`, where the change of the counts tells how many took each reaction."""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.chains.stepping import LINEAR, Exit
from markovsir.chains.structure import BIRTH
from markovsir.epidemic.view import View
from markovsir.numbers.arithmetic import FLOAT
from markovsir.validation.aggregation import distinct
from markovsir.validation.checks.draws import Draws, StepDraws
from markovsir.validation.data.paths import Paths
from markovsir.validation.hypothesis import Hypothesis, Unanswered, answering


class _Flow(NamedTuple):
    """All the reactions that take from one species, or from none, and make one change of the columns."""

    source: int
    change: tuple[int, ...]


class ReactionSteps(StepDraws):
    """The people who leave one species are multinomial. So each flow is binomial among those whom earlier ones left."""

    def __init__(self, paths: Paths, hypothesis: Hypothesis, rng: np.random.Generator) -> None:
        self._paths, (chain, view) = paths, _stepped(hypothesis, paths)
        self._step, self._species = chain.step, chain.continuous.network.species
        self._flows = {
            f"{view.event_name(np.array(flow.change), '→')} transitions": flow for flow in _flows(chain, view)
        }
        rows = (
            np.flatnonzero(~paths.is_first[1:] & (np.abs(np.diff(paths.time) / hypothesis.step - 1) < 1e-6))
            + 1
        )
        rows = rows[~paths.is_absorbing[paths.state[rows - 1]]]
        before, steps = (
            paths.state[rows - 1],
            np.rint(paths.time[rows - 1] / hypothesis.step).astype(np.int64),
        )
        #: The distinct states before a step, with the number of the step if the rates depend on that.
        state, each = distinct(before, steps * chain.is_timed)
        self._counts = {name: column[before[each]] for name, column in paths.counts.items()}
        self._steps, self._is_timed = steps[each], chain.is_timed

        changes = np.array([flow.change for flow in self._flows.values()]).T
        made = np.array([column[paths.state[rows]] - column[before] for column in paths.counts.values()])
        moves = np.rint(np.linalg.pinv(changes) @ made).astype(np.int64)
        is_wrong = (changes @ moves != made).any(axis=0) | (moves < 0).any(axis=0)
        left, self._draws = chain.in_full(paths.states)[:, before], {}
        for (name, flow), hits in zip(self._flows.items(), moves, strict=True):
            if flow.source == BIRTH:
                self._draws[name] = Draws.of(rows, state, None, hits, rng)
                continue
            trials = left[flow.source]
            is_wrong |= hits > trials
            kept = trials > 0
            self._draws[name] = Draws.of(
                rows[kept], state[kept], trials[kept], np.minimum(hits, trials)[kept], rng
            )
            trials -= hits
        self._wrong = rows[is_wrong]

    @staticmethod
    def suits(paths: Paths, hypothesis: Hypothesis) -> bool:
        """Whether the rows are every step from the start, and no two sets of draws make the same change."""
        try:
            changes = [flow.change for flow in _flows(*_stepped(hypothesis, paths))]
        except Unanswered:
            return False
        return bool(changes) and paths.are_single_steps and np.linalg.matrix_rank(changes) == len(changes)

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        paths, found = self._paths, []
        for name, draws in self._draws.items():
            hit, miss = self._chances(hypothesis, name)
            # Only the linear rule can make staying impossible. By the other rule a 0 has underflowed.
            is_sure = (miss == 0) & (_stepped(hypothesis, paths)[0].stepping.rule == LINEAR)
            if (is_wrong := ((hit == 0) & (draws.hits > 0)) | (is_sure & (draws.hits < draws.trials))).any():
                found.append(
                    paths.shown(
                        draws.rows[is_wrong[draws.kind]], f"one step cannot bring that number of {name}"
                    )
                )
        why = "no single step does that, as each person makes at most one transition in it"
        return [paths.shown(self._wrong, why)] if self._wrong.size else found

    def _strata(self, name: str) -> dict[str, Ints]:
        counts = self._counts | ({"the number of the step": self._steps} if self._is_timed else {})
        return {counted: column[self._draws[name].state] for counted, column in counts.items()}

    def _chances(self, hypothesis: Hypothesis, name: str) -> Floats:
        return hypothesis.once((self, "chances"), lambda: self._all_chances(hypothesis))[name][
            :, self._draws[name].state
        ]

    def _all_chances(self, hypothesis: Hypothesis) -> dict[str, Floats]:
        """For each flow and each state, its probability given none of the earlier flows, and the complement."""
        chain, view = _stepped(hypothesis, self._paths)
        is_alike = (chain.step, chain.continuous.network.species) == (self._step, self._species)
        if not (
            is_alike
            and self._is_timed >= chain.is_timed
            and set(_flows(chain, view)) <= set(self._flows.values())
        ):
            raise Unanswered
        states = chain.in_full(view.states(self._counts))
        shares = {flow: np.zeros(self._steps.size) for flow in self._flows.values()}
        rest = {flow.source: np.ones(self._steps.size) for flow in shares}
        for exit in chain.stepping.exits:
            with answering():
                *ways, stay = self._ways(chain, exit, states)
            for flow, way in zip(_flows_of(chain, view, exit), ways, strict=True):
                if flow in shares:
                    shares[flow] += way
                else:
                    stay = stay + way
            rest[exit.source] = stay
        chances = {}
        for name, flow in reversed(self._flows.items()):
            if flow.source == BIRTH:
                chances[name] = np.array([shares[flow], np.ones(self._steps.size)])
            else:
                whole = shares[flow] + rest[flow.source]
                chances[name] = np.array([shares[flow], rest[flow.source]]) / np.where(whole > 0, whole, 1)
                rest[flow.source] = whole
        return chances

    def _ways(self, chain: SteppedChain, exit: Exit, states: Ints) -> Floats:
        """For each state, the probability of each way out and then that of staying. A birth has its mean."""
        ways = np.zeros((len(exit.reactions) + 1, states.shape[1]))
        ways[-1] = 1
        asked = np.flatnonzero((exit.source == BIRTH) | (states[exit.source] > 0))
        steps = self._steps[asked] * exit.is_timed
        for step in np.unique(steps).tolist():
            now, chosen = exit.at(chain.time + step * chain.step), asked[steps == step]
            if exit.source == BIRTH:
                ways[0, chosen] = now.checked_odds(states[:, chosen]).odds[0]
            else:
                hit, miss = now.chances(states[:, chosen], FLOAT)
                ways[0, chosen], ways[1:, chosen] = 1, np.cumprod(miss, axis=0)
                ways[:-1, chosen] *= hit
        return ways


def _stepped(hypothesis: Hypothesis, paths: Paths) -> tuple[SteppedChain, View]:
    """Under a condition the draws are not binomial, and a trigger changes the counts after them."""
    epidemic = hypothesis.epidemic
    is_plain = hypothesis.follows_transitions and not (hypothesis.is_conditioned or epidemic.has_triggers)
    if not (isinstance(epidemic.chain, SteppedChain) and is_plain):
        raise Unanswered
    if not (view := View(epidemic, paths.view.names)).tells_state:
        raise Unanswered
    return epidemic.chain, view


def _flows_of(chain: SteppedChain, view: View, exit: Exit) -> list[_Flow]:
    reactions = chain.continuous.network.reactions
    return [
        _Flow(exit.source, tuple(view.reactions[reactions.index(each)].tolist())) for each in exit.reactions
    ]


def _flows(chain: SteppedChain, view: View) -> list[_Flow]:
    flows = (flow for exit in chain.stepping.exits for flow in _flows_of(chain, view, exit))
    return [flow for flow in dict.fromkeys(flows) if any(flow.change)]
