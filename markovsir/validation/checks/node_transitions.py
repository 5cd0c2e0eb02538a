"""Every transition of every node on a graph, held against its hazard. This needs no solve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.chains.stepping import LINEAR
from markovsir.errors import InvalidModel
from markovsir.models.interface import node_hazards
from markovsir.validation.aggregation import totals
from markovsir.validation.checks import e_values
from markovsir.validation.checks.uniforms import Uniforms
from markovsir.validation.data.nodes import NodePaths, graph_of
from markovsir.validation.evidence import LEAST_PROBABILITY, CdfComparison, Evidence, Finding, beside, shared
from markovsir.validation.hypothesis import Hypothesis, Unanswered

_SCORE_SHARE, _NEIGHBOUR_SHARE, _NODE_SHARE, _STAY_SHARE = 0.55, 0.15, 0.15, 0.15


class _Risks(NamedTuple):
    """The spells in one compartment. In steps, lengths are numbers of steps and a rate is a step's probability."""

    node: Ints
    neighbours: Ints
    row: Ints
    moves: Floats
    least: Floats
    most: Floats
    rate: Floats


class NodeTransitions(Evidence):
    def __init__(self, nodes: NodePaths, hypothesis: Hypothesis, rng: np.random.Generator) -> None:
        self._nodes, self._step, self._names = nodes, hypothesis.step, hypothesis.epidemic.compartments
        self.data = "steps" if self._step else "events"
        self._flows = dict(nodes.paths.view.flows)
        self._stays = nodes.stays()
        self._jitter = rng.random(self._stays.state.size)
        #: The compartments whose hazards the nodes' states tell. Stages hide them.
        self._told = [k for k in self._flows if self._names[k] in _hazards(hypothesis)]
        self.is_partial = len(self._told) < len(self._flows)

    @staticmethod
    def suits(nodes: NodePaths, hypothesis: Hypothesis) -> bool:
        try:
            return nodes.has_every_move and bool(_hazards(hypothesis))
        except Unanswered:
            return False

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        nodes, following = self._nodes, np.array([self._flows.get(k, -1) for k in range(len(self._names))])
        risks = {state: self._risks(hypothesis, state) for state in self._told}
        how = f"cannot go in one {'step' if self._step else 'event'}"
        found = nodes.shown(following[nodes.changes.before] != nodes.changes.after, how)
        for state, own in risks.items():
            wrong = np.flatnonzero((own.moves > 0) & (own.rate == 0))
            for k in wrong[np.argsort(own.row[wrong])][:1]:
                why = (
                    "has no infected neighbour"
                    if not (state or own.neighbours[k])
                    else f"cannot leave {self._names[state]}"
                )
                found.append(
                    nodes.paths.shown(
                        own.row[[k]], f"the node {checks.shown(nodes.labels[own.node[k]])} {why}"
                    )
                )
        return found

    def findings(self, hypothesis: Hypothesis) -> list[Finding]:
        by_score, by_neighbours, by_node = [], [], []
        for state in self._told:
            risks, name = (
                self._risks(hypothesis, state),
                f"{self._names[state]} → {self._names[self._flows[state]]}",
            )
            moves, whole = risks.moves.sum(), 0 * risks.node
            detail = f"{name} transitions: {beside(moves, moves, _expected(risks, whole)[0])}"
            by_score.append(Finding(self.data, f"rate of {name}", self._pvalue(risks, whole), 1, detail))
            seen, expected = totals(risks.node, risks.moves, 1), _expected(risks, risks.node)
            k = int(np.argmax(np.abs(np.sqrt(seen) - np.sqrt(expected))))
            node = checks.shown(self._nodes.labels[k])
            detail = f"{name} transitions of the node {node}: {beside(seen[k], seen[k], expected[k])}"
            for is_one in (True, False):
                by_node.append(
                    Finding(self.data, "rates by node", self._pvalue(risks, risks.node, is_one), 1, detail)
                )
            if not state:
                strata = e_values.octaves(risks.neighbours)
                worst = e_values.worst_octave(
                    totals(strata, risks.moves, 1), _expected(risks, strata), risks.neighbours
                )
                detail = f"{name} transitions while the number of infected neighbours is {worst}"
                by_neighbours.append(
                    Finding(self.data, "rates by neighbours", self._pvalue(risks, strata), 1, detail)
                )
        by_stay = [
            finding
            for name, stays in self._uniforms(hypothesis)
            for finding in stays.findings(self.data, "lengths of stays", f"stays in {name}")
        ]
        return [
            *shared(by_score, _SCORE_SHARE),
            *shared(by_neighbours, _NEIGHBOUR_SHARE),
            *shared(by_node, _NODE_SHARE),
            *shared(by_stay, _STAY_SHARE),
        ]

    def loglik(self, hypothesis: Hypothesis) -> float:
        total = 0.0
        for state in self._told:
            risks = self._risks(hypothesis, state)
            length = (risks.least + risks.most) / 2
            total += float(risks.moves @ np.log(np.maximum(risks.rate, LEAST_PROBABILITY)))
            if self._step:
                total += float((length - risks.moves) @ np.log(np.maximum(1 - risks.rate, LEAST_PROBABILITY)))
            else:
                total -= float(length @ risks.rate)
        return total

    def comparison(self, hypothesis: Hypothesis) -> CdfComparison:
        found = [
            stays.comparison(f"stays in {name}: the model's probability of a shorter one")
            for name, stays in self._uniforms(hypothesis)
        ]
        if not found:
            raise Unanswered
        return max(found, key=CdfComparison.misfit)

    def detectable(self, hypothesis: Hypothesis, parameter: str, level: float) -> tuple[float, float]:
        """The detectable factors, for runs in which each node is as long at risk as it was in these."""
        if 0 not in self._told:
            raise Unanswered
        risks = self._risks(hypothesis, 0)
        length = (risks.least + risks.most) / 2

        def is_caught(factor: float) -> bool:
            try:
                rate = self._risks(hypothesis.scaled({parameter: factor}), 0).rate
            except (InvalidModel, Unanswered):  # No simulator can have such a value, so none is missed.
                return True
            variance = length @ (rate * (1 - rate) if self._step else rate)
            moves = e_values.caught(float(length @ rate), float(variance), 1 if factor > 1 else -1)
            other = risks._replace(moves=np.full(rate.size, moves / max(rate.size, 1)))
            return self._pvalue(other, 0 * risks.node) <= level * _SCORE_SHARE / len(self._told)

        return e_values.least_factor(is_caught, -1), e_values.least_factor(is_caught, 1)

    def _pvalue(self, risks: _Risks, strata: Ints, is_one: bool = False) -> float:
        if self._step:
            return e_values.pvalue(
                e_values.on_chances(
                    risks.moves, risks.least, risks.rate, strata, most=risks.most, is_one=is_one
                )
            )
        moves, least, most = (
            totals(strata, each, 1)
            for each in (risks.moves, risks.rate * risks.least, risks.rate * risks.most)
        )
        return e_values.pvalue(e_values.on_rates(moves, least, most, is_one=is_one))

    def _risks(self, hypothesis: Hypothesis, state: int) -> _Risks:
        graph = graph_of(hypothesis).graph
        if graph.nodes != self._nodes.labels:
            raise Unanswered
        spells = self._nodes.spells(graph)
        kept = spells.state == state
        rate = self._rate(hypothesis, state, np.ones(kept.sum()) if state else spells.pressure[kept])
        least, most = (
            np.rint(each[kept] / self._step) if self._step else each[kept]
            for each in (spells.least, spells.most)
        )
        return _Risks(
            spells.node[kept],
            spells.neighbours[kept],
            spells.row[kept],
            spells.moves[kept],
            least,
            most,
            rate,
        )

    def _rate(self, hypothesis: Hypothesis, state: int, factors: Floats) -> Floats:
        hazard, chain = _hazards(hypothesis).get(self._names[state]), hypothesis.epidemic.chain
        if hazard is None or hypothesis.step != self._step:
            raise Unanswered
        if not isinstance(chain, SteppedChain):
            return hazard * factors
        if chain.stepping.rule != LINEAR:
            return -np.expm1(-hazard * self._step * factors)
        if (chances := hazard * self._step * factors).max(initial=0) > 1 + 1e-12:
            raise Unanswered(
                f"In these runs a node's hazard times dt reaches {chances.max():.6g}. The linear rule uses that as a "
                "probability, so it must be at most 1. Use a smaller dt, or rule='exponential'."
            )
        return np.minimum(chances, 1)

    def _uniforms(self, hypothesis: Hypothesis) -> Iterator[tuple[str, Uniforms]]:
        """A stay is exponential, or in steps geometric."""
        for state in filter(None, self._told):
            kept = self._stays.state == state
            _, length, error, has_ended = (each[kept] for each in self._stays)
            rate = self._rate(hypothesis, state, np.ones(1))
            if self._step:
                survived = np.rint(length / self._step) - has_ended
                least = most = 1 - (1 - rate) ** survived * (1 - rate * self._jitter[kept] * has_ended)
            else:
                least, most = (-np.expm1(-rate * np.maximum(length + sign * error, 0)) for sign in (-1, 1))
            if length.size:
                yield self._names[state], Uniforms(least, np.where(has_ended, most, 1))


def _expected(risks: _Risks, strata: Ints) -> Floats:
    """The expected moves in each stratum that are nearest to those seen."""
    least, most = (totals(strata, risks.rate * each, 1) for each in (risks.least, risks.most))
    return np.asarray(np.clip(totals(strata, risks.moves, 1), least, most))


def _hazards(hypothesis: Hypothesis) -> dict[str, float]:
    if hypothesis.is_conditioned or hypothesis.kept or hypothesis.is_late:
        raise Unanswered
    return hypothesis.once("node hazards", lambda: node_hazards(hypothesis.model))
