"""In how many runs each node is in a compartment at a time. Runs are independent, so each such number is binomial."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask
from markovsir.files.time_resolution import SAME
from markovsir.validation.checks import path_samples, tails
from markovsir.validation.data.nodes import NodePaths, graph_of, start_shares
from markovsir.validation.evidence import LEAST_PROBABILITY, Evidence, Finding, beside
from markovsir.validation.hypothesis import Hypothesis, Unanswered

CASES = "cases"
#: A bound on the rounding error in a node's probability at the start.
_START_ERROR = 1e-9


@dataclass(eq=False)
class NodeShares(Evidence):
    #: A compartment, or "cases" for having been infected.
    name: str
    times: tuple[float, ...]
    #: For each time (the row) and each node, the runs in which it surely is so, and those in which it may be.
    fewest: Ints
    most: Ints
    runs: int
    data: str = "nodes"

    @classmethod
    def of(
        cls, name: str, times: tuple[float, ...], surely: list[Mask], possibly: list[Mask]
    ) -> "NodeShares":
        """There is a mask for each time, with a row for each run and a column for each node."""
        fewest, most = (np.array([each.sum(axis=0) for each in masks]) for masks in (surely, possibly))
        return cls(name, times, fewest, most, len(surely[0]), "nodes" if any(times) else "start")

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        if any(self.times) or hypothesis.epidemic.chain.start_distribution.dropped:
            return []
        labels = graph_of(hypothesis).graph.nodes
        how = "as a case" if self.name == CASES else f"in {self.name}"
        return [
            f"The node {checks.shown(labels[k])} starts {how} in {self.fewest[0, k]:,} of "
            f"{self.runs:,} runs, but in the model it never does."
            for k in np.flatnonzero((self.fewest[0] > 0) & (self._at_start(hypothesis) == 0))[:1]
        ]

    def findings(self, hypothesis: Hypothesis) -> list[Finding]:
        (chances, error), labels = self._chances(hypothesis), graph_of(hypothesis).graph.nodes
        found = []
        for time, fewest, most, own in zip(self.times, self.fewest, self.most, chances, strict=True):
            pvalues = tails.binomial_pvalues(fewest, most, self.runs, own, error)
            k, when = int(pvalues.argmin()), "at the end" if time == math.inf else f"at t = {time:.6g}"
            what = "has been infected" if self.name == CASES else f"is in {self.name}"
            detail = f"runs in which the node {checks.shown(labels[k])} {what} {when}: "
            detail += beside(fewest[k], most[k], self.runs * own[k])
            found.append(Finding(self.data, "each node", min(1.0, pvalues[k] * pvalues.size), 1, detail))
        return found

    def loglik(self, hypothesis: Hypothesis) -> float:
        """The nodes and the times depend on each other, so this is their mean. Its exponential is then an e-value."""
        chances = self._chances(hypothesis)[0]
        hits = np.clip(self.runs * chances, self.fewest, self.most)
        hit, miss = np.log(np.maximum([chances, 1 - chances], LEAST_PROBABILITY))
        return float(np.mean(hits * hit + (self.runs - hits) * miss))

    def _at_start(self, hypothesis: Hypothesis) -> Floats:
        shares = hypothesis.once("start shares", lambda: start_shares(hypothesis))
        counted = ("E", "I") if self.name == CASES else self.name
        return np.asarray(shares[np.isin(hypothesis.epidemic.compartments, counted)].sum(axis=0))

    def _chances(self, hypothesis: Hypothesis) -> tuple[Floats, float]:
        graph_of(hypothesis)
        if hypothesis.kept or hypothesis.is_late:
            raise Unanswered
        if not (any(self.times) or hypothesis.is_conditioned):
            return self._at_start(hypothesis)[None], _START_ERROR
        table = hypothesis.once(
            ("nodes", self.name, self.times),
            lambda: cast(Any, hypothesis.model).node_probabilities(
                list(self.times), self.name, **hypothesis.limits
            ),
        )
        return table.to_numpy(float), table.attrs["error_bound"] + 1e-15


def in_states(states: Ints, time: float, hypothesis: Hypothesis) -> Iterator[NodeShares]:
    """From each node's compartment in each run, at the start or at the end."""
    for k, name in enumerate(hypothesis.epidemic.compartments):
        if time == 0 or (name == "S" and hypothesis.epidemic.tells_cases):
            yield NodeShares.of(name, (time,), [states == k], [states == k])


def course(nodes: NodePaths, hypothesis: Hypothesis) -> Iterator[NodeShares]:
    """Who is in S and who is in I at a few times, and who is in S at the end."""
    paths = nodes.paths
    if times := path_samples.times_of_course(paths, hypothesis):
        states = [nodes.states_in(paths.rows_up_to(time * (1 + SAME))) for time in times]
        are_unknown = [np.not_equal(*paths.ranges_at(time)["S"])[:, None] for time in times]
        for name in "SI":
            k, pairs = paths.epidemic.compartments.index(name), list(zip(states, are_unknown, strict=True))
            yield NodeShares.of(
                name, times, [(s == k) & ~u for s, u in pairs], [(s == k) | u for s, u in pairs]
            )
    if paths.epidemic.tells_cases and not paths.is_cut_off.all():
        is_left = nodes.states_in(paths.last) == 0
        yield NodeShares.of("S", (math.inf,), [is_left & ~paths.is_cut_off[:, None]], [is_left])
