"""Who infected whom, and when. With no recoveries, they tell only when each node became a case."""

import math
from collections.abc import Iterator

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints
from markovsir.errors import InvalidData
from markovsir.files.node_tables import NodeRecords
from markovsir.files.time_resolution import SAME, TimeResolution
from markovsir.validation.checks.node_shares import CASES, NodeShares
from markovsir.validation.data.nodes import graph_of
from markovsir.validation.evidence import Evidence
from markovsir.validation.hypothesis import Hypothesis

#: Cases are counted at these multiples of the model's time scale.
_TIME_MULTIPLES = np.exp2(np.arange(5))


class Transmissions(Evidence):
    """As evidence, they are checked for those that cannot happen."""

    data = "rows"

    def __init__(self, records: NodeRecords, hypothesis: Hypothesis) -> None:
        self._records, self._size = records, hypothesis.model.population
        if not hypothesis.epidemic.tells_cases:
            raise InvalidData(
                f"{records.source}: in this model a node can be infected again, so transmissions alone cannot be "
                "tested. Give the recoveries too, in a table of run, time, node and state, or as EoN's full data."
            )
        runs, is_initial = records.run.max() + 1, records.value < 0
        for k in np.flatnonzero(~np.isin(records.run, records.run[is_initial]))[:1]:
            raise InvalidData(
                f"{records.where(k)}: this run has no initial case. Give each a row with no infector, or a run in "
                "which nobody else is infected would be missing."
            )
        self._has_times = "time" in records.tables[0]
        starts = np.full(runs, math.inf)
        np.minimum.at(starts, records.run[is_initial], records.time[is_initial])
        self._time = records.time - starts[records.run] if self._has_times else np.where(is_initial, 0.0, 1.0)
        checks.fits_in_memory(f"{records.source}, with every node of every run,", runs * self._size)
        #: When each node (the column) became a case in each run.
        self._since = np.full((runs, self._size), math.inf)
        np.minimum.at(self._since, (records.run, records.node), self._time)

    @property
    def final_sizes(self) -> Ints:
        return np.asarray((self._since < math.inf).sum(axis=1))

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        records, graph = self._records, graph_of(hypothesis).graph
        is_later, is_again = records.value >= 0, np.ones(records.run.size, bool)
        is_again[np.unique(records.run * self._size + records.node, return_index=True)[1]] = False
        is_edge = np.isin(
            records.value * self._size + records.node, graph.sources * self._size + graph.targets
        )
        faults = {
            "is infected a second time": is_again,
            "is infected by a node from which no edge leads to it": is_later & ~is_edge,
            "is infected by a node that is no case by then": is_later
            & (self._since[records.run, records.value] > self._time),
        }
        return [
            f"{records.where(k)}: the node {checks.shown(graph.nodes[records.node[k]])} {why}."
            for why, is_so in faults.items()
            for k in np.flatnonzero(is_so)[:1]
        ]

    def shares(self, hypothesis: Hypothesis) -> Iterator[NodeShares]:
        """Who is a case at the start, at a few times, and at the end."""
        records, is_case = self._records, self._since < math.inf
        is_initial = np.zeros_like(is_case)
        is_initial[records.run[records.value < 0], records.node[records.value < 0]] = True
        yield NodeShares.of(CASES, (0.0,), [is_initial], [is_initial])
        yield NodeShares.of(CASES, (math.inf,), [is_case], [is_case])
        if self._has_times:
            times, step = hypothesis.time_scale * _TIME_MULTIPLES, hypothesis.step
            times = step * np.rint(times / step) if step else times
            widths = 0 * times if step else TimeResolution.of(self._time).widths(times)
            surely, possibly = (
                [self._since <= time for time in times * (1 + SAME) + step / 100 + sign * widths]
                for sign in (-1, 1)
            )
            yield NodeShares.of(CASES, tuple(times.tolist()), surely, possibly)
