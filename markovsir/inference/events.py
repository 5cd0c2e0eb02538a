"""A log of every event. Its likelihood needs the rates in the states that were visited, and no solve.

A stay of length t in a state that is left at the total rate q, and that ends with an event of rate r, has the density
r exp(-q t). A stay that no event ends has the probability exp(-q t). Times are taken as they are written, so events
whose rounded times are tied follow each other after stays of length 0, in the order of their rows.

Where rates change in time, q t is the integral of q over the stay, and r is the rate at its end. What the triggers of a
time do is certain, so it adds no factor.
"""

from collections import Counter
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.chains import stays
from markovsir.chains.chain import TransitionsOf
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import REMOVED, Reaction
from markovsir.epidemic.view import View
from markovsir.errors import InvalidModel
from markovsir.files import recording
from markovsir.files.headings import Columns
from markovsir.files.time_resolution import TimeResolution
from markovsir.inference import conditions
from markovsir.inference.fitted_models import name_of
from markovsir.inference.trajectories import KnownStates, Trajectories, plain_chain
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.interface import clock_of, condition_of
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.rounding import LARGEST_PARAMETER
from markovsir.solvers.reductions.transitions import ConditionedTransitions

if TYPE_CHECKING:
    from pandas import DataFrame


class EventLog(Trajectories):
    has_every_event = True

    def __init__(self, model: Model[Any], source: Any, columns: Columns) -> None:
        import pandas as pd

        if clock_of(model):
            raise InvalidModel(
                f"{name_of(model)} moves in steps, so it has no times of events. Give its rows as counts=."
            )
        rows = KnownStates(model, source, columns)
        if (
            rows.epidemic.has_triggers
            and (kept := recording.after_triggers(np.cumsum(rows.is_first), rows.times)) is not None
        ):
            rows = KnownStates(model, rows.table.only(kept), columns)
        start = np.array([cast(ReactionChain, rows.chain).begun.start]).T
        first = np.flatnonzero(rows.is_first)
        # If all runs begin in the same state, that may be their true start, each at its own time.
        #: Whether each run begins with the event that follows the model's own start, which was at time 0.
        self._lacks_start = bool(
            not rows.chain.random_start
            and rows.times[first].min() >= 0
            and np.median(rows.times[first]) > 0
            and np.ptp(rows.states[:, first], axis=1).any()
            and (rows.moves(start, rows.states[:, first]) >= 0).all()
        )
        outcomes = np.arange(len(rows.table)) if self._lacks_start else rows.later
        super().__init__(model, rows, outcomes)

        is_first = rows.is_first[outcomes]
        before = np.where(is_first, start, rows.states[:, outcomes - 1])
        with np.errstate(over="ignore"):
            since, until = np.where(is_first, 0, rows.times[outcomes - 1]), rows.times[outcomes]
            self._stays = until - since
        self._check_gaps(
            self._stays[~is_first] <= LARGEST_PARAMETER, "floats cannot solve that. Use another unit."
        )
        self._moves = rows.moves(before, rows.states[:, outcomes])
        self._before, self._after, is_unexplained = before, rows.states[:, outcomes], self._moves < -1
        self._is_constant = not (rows.chain.is_timed or rows.epidemic.has_triggers)
        if not self._is_constant:
            self._since, self._until = since + float(rows.origin), until + float(rows.origin)
            self._resolution = TimeResolution.of(until[self._moves != -1])
            is_unexplained &= ~np.logical_or(*self._by_triggers(cast(ReactionChain, plain_chain(model))))
        for outcome in np.flatnonzero(is_unexplained)[:1]:
            problem = (
                f"no single event leads to {self._describe(outcome)}. A log has a row for each event, also where "
                "times are tied. If these are counts at times that were chosen beforehand, give them as counts=."
            )
            raise rows.table.error(outcomes[outcome], None, problem)
        #: `_states` holds the distinct states that were visited, and `_state` the index of each outcome's state
        #: in it.
        self._state = pd.DataFrame(before.T).groupby(list(range(len(before))), sort=False).ngroup().to_numpy()
        self._states = before[:, np.unique(self._state, return_index=True)[1]]
        self.notes += self._notes_on_the_ends()

    def log_chances(self, model: Model[Any], budget: Budget) -> Floats:
        if not self._is_constant:
            return self._log_chances_in_time(cast(ReactionChain, plain_chain(model)))
        rates = self._rates(plain_chain(model).transitions)
        factors = conditions.log_factors(model, self._before, self.rows.states[:, self._rows], budget)
        with np.errstate(divide="ignore"):
            by_event = np.where(self._moves >= 0, np.log(rates)[self._moves, self._state], 0)
        return np.asarray(by_event - rates.sum(axis=0)[self._state] * self._stays + factors)

    def expected(self, model: Model[Any], budget: Budget) -> "DataFrame":
        """For each kind of event, how many there were, and the integral of its rate over the runs."""
        import pandas as pd

        names, observed, expected = self._by_stay(model, budget)
        return pd.DataFrame(
            {"event": names, "observed": observed.sum(axis=1), "expected": expected.sum(axis=1)}
        )

    def to_draw(self, model: Model[Any], budget: Budget) -> "DataFrame":
        """The same numbers up to the start and the end of each stay, for each run."""
        import pandas as pd

        names, observed, expected = self._by_stay(model, budget)
        runs, ends = self.rows.table.frame["run"].to_numpy()[self._rows], self.rows.times[self._rows]
        firsts = np.flatnonzero(np.append(True, runs[1:] != runs[:-1]))
        keys = {
            "run": np.insert(runs, firsts, runs[firsts]),
            "time": np.insert(ends, firsts, (ends - self._stays)[firsts]),
        }
        frames = []
        for name, own, integrals in zip(names, observed, expected, strict=True):
            steps = {
                "observed": np.insert(own.astype(int), firsts, 0),
                "expected": np.insert(integrals, firsts, 0),
            }
            frames.append(pd.DataFrame(steps).groupby(keys["run"]).cumsum().assign(**keys, event=name))
        return pd.concat(frames)

    def _by_stay(self, model: Model[Any], budget: Budget) -> tuple[list[str], Mask, Floats]:
        """The kinds of event. For each kind and stay, whether it ends the stay, and the integral of its rate."""
        network, moves = cast(ReactionChain, self.rows.chain).network, self._moves
        names = list(map(self._event_name, network.reactions))
        if self._is_constant:
            transitions = plain_chain(model).transitions
            if condition_of(model):
                transitions = ConditionedTransitions(conditions.started_at_each(model, self._states), budget)
            rates = self._rates(transitions)[:, self._state]
        else:
            chain = cast(ReactionChain, plain_chain(model))
            plain, triggered, _ = stays.mean_rates(chain, self._before, self._since, self._until)
            names += ["any that fires a trigger"] * bool(triggered.any())
            rates = np.vstack([plain, triggered])[: len(names)]
            moves = np.where(
                self._by_triggers(chain)[1], -1, np.where(moves < -1, len(network.reactions), moves)
            )
        return names, moves == np.arange(len(names))[:, None], rates * self._stays

    def unused_fields(self, model: Model[Any]) -> Collection[str]:
        return () if self._lacks_start else super().unused_fields(model)

    def _event_name(self, reaction: Reaction) -> str:
        epidemic = self.rows.epidemic
        units, species = np.eye(epidemic.coordinates + 1, dtype=np.int64), epidemic.roles.species
        sides = (
            " + ".join(
                f"{count} {epidemic.name_of(units[k])}".removeprefix("1 ")
                for k, count in Counter(side).items()
                if species[k] != REMOVED
            )
            for side in (reaction.reactants, reaction.products)
        )
        return " -> ".join(sides).strip()

    def _by_triggers(self, chain: ReactionChain) -> tuple[Mask, Mask]:
        widths = self._resolution.widths(self._until)
        is_fired, is_scheduled = stays.by_triggers(chain, self._before, self._after, self._until, widths)
        return is_fired, is_scheduled & (self._moves != -1)

    def _log_chances_in_time(self, chain: ReactionChain) -> Floats:
        since, until, widths = self._since, self._until, self._resolution.widths
        plain, triggered, _ = stays.mean_rates(chain, self._before, since, until)
        rates = stays.mean_rates(chain, self._before, until, until, self._after).leading
        is_event = self._moves != -1
        if chain.network.triggers:
            is_event &= ~self._by_triggers(chain)[1]
        # Rounding may have moved an event across a breakpoint, to where it cannot happen.
        if (moved := np.flatnonzero(is_event & (rates == 0))).size:
            window = np.maximum(until - widths(until), 0)[moved], (until + widths(until))[moved]
            rates[moved] = stays.mean_rates(
                chain, self._before[:, moved], *window, self._after[:, moved]
            ).leading
        with np.errstate(divide="ignore"):
            logs = np.where(is_event, np.log(rates), 0) - (plain.sum(axis=0) + triggered) * self._stays
        return np.where(
            stays.are_overdue(chain, self._before, since + widths(since), until - widths(until)),
            -np.inf,
            logs,
        )

    def _rates(self, transitions: TransitionsOf) -> Floats:
        """The rate of each transition in each distinct state, with shape (transitions, states)."""
        source, target, rate = transitions(self._states, FLOAT)
        rates = np.zeros((len(cast(ReactionChain, self.rows.chain).network.reactions), self._states.shape[1]))
        rates[self.rows.moves(self._states[:, source], target), source] = rate
        return rates

    def _notes_on_the_ends(self) -> list[str]:
        rows, notes = self.rows, []
        if self._lacks_start:
            notes.append(
                "The log begins with each run's first event, so the model's start was put before it, at time 0."
            )
        is_last = np.append(rows.is_first[1:], True)[self._rows] & (self._moves >= 0)
        view, last = View(rows.epidemic, rows.epidemic.compartments), rows.states[:, self._rows[is_last]]
        if going := int(
            np.count_nonzero(~(rows.epidemic.is_over(last) if view.tells_end else view.is_still(last)))
        ):
            end = "the epidemic is over" if view.tells_end else "nothing more can happen"
            notes.append(
                f"{going:,} run(s) stop at an event before {end}, and are taken to be watched until "
                "then. If one was watched for longer, add a row with the same counts at the time when that stopped."
            )
        return notes
