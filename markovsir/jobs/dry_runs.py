"""The largest population for which a call that was refused would fit its limits.

The call is made again on smaller populations, and is stopped just before it would solve anything. By then
every solver has estimated its own cost, so no second model of costs is needed. Where that estimate needs a long
search for the states first, it is extrapolated from smaller populations.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from markovsir.errors import InvalidData, InvalidModel, TooLarge
from markovsir.jobs.budget import Budget, listening
from markovsir.jobs.costs import Cost

#: A dry run stops before any preparatory job that needs more seconds or bytes than these.
_MOST_SECONDS, _MOST_BYTES = 0.1, 1e8
#: A question may need several solves, and a dry run sees only the first. So the advice is only this share of the
#: largest population that fits.
_MARGIN = 0.68
#: The advice where no size can be given.
ANY_SMALLER = "a smaller population"

#: How a dry run ended: the call was refused, it reached its solve, it was stopped before a long preparatory job, or
#: the model was invalid at this size.
_Outcome: TypeAlias = Literal["refused", "admitted", "unfinished", "invalid"]


class _Stop(Exception):
    pass


@dataclass
class _DryRun:
    outcome: _Outcome = "admitted"
    #: Four shares of the limits: the largest time and memory of any preparatory job, and the time and memory of the
    #: solve.
    loads: list[float] = field(default_factory=lambda: [0.0] * 4)

    def __call__(self, budget: Budget, cost: Cost, is_solve: bool) -> None:
        shares = cost.seconds / budget.max_seconds, cost.memory / budget.max_memory
        for k, share in enumerate(shares, 2 * is_solve):
            self.loads[k] = max(self.loads[k], share)
        if not budget.allows(cost):
            self.outcome = "refused"
            raise _Stop
        if is_solve or cost.seconds > _MOST_SECONDS or cost.memory > _MOST_BYTES:
            self.outcome = "admitted" if is_solve else "unfinished"
            raise _Stop


def smaller_population(call: Callable[[int], object], population: int) -> str:
    """Advice for a refusal of `call(population)`. It is empty if no smaller population would help."""

    @functools.cache
    def run(size: int) -> _DryRun:
        dry_run = _DryRun()
        try:
            with listening(dry_run):
                call(size)
        except _Stop:
            pass
        except TooLarge:
            dry_run.outcome = "refused"
        except (InvalidModel, InvalidData):
            dry_run.outcome = "invalid"
        return dry_run

    if population <= 2 or run(2).outcome == "refused":
        return ""
    if run(population).outcome == "admitted":  # It was a later solve that was refused.
        return ANY_SMALLER
    known, beyond = _last(lambda size: run(size).outcome in ("admitted", "invalid"), 2, population)
    largest, earlier = known, max(int(known / 1.5), 1)
    if run(beyond).outcome == "unfinished":
        if run(earlier).outcome != "admitted" or run(known).outcome != "admitted":
            return ANY_SMALLER
        loads = zip(run(earlier).loads, run(known).loads, strict=True)
        curves = [growth_curve(earlier, low, known, high) for low, high in loads if low and high]

        def may_fit(size: int) -> bool:
            return all(curve(size) <= 1 for curve in curves) and run(size).outcome != "refused"

        largest, beyond = _last(may_fit, known, population)
        # Here too, it was a later solve that was refused.
        if beyond == population and run(population).outcome != "refused":
            return ANY_SMALLER
    size = _round_down(max(_MARGIN * largest, 2))
    if run(size).outcome == "refused":  # A larger chain drops more by default, and so may cost less.
        return smaller_population(call, size)
    if run(size).outcome == "invalid":
        return ANY_SMALLER
    return f"a population of {size:,} or fewer"


def growth_curve(small: int, at_small: float, large: int, at_large: float) -> Callable[[int], float]:
    """The function of the population n that has these two values and is proportional to C(n + d, d), for a real d.

    C(n + d, d) is the number of ways to put n people in d + 1 compartments. A plain power of n would fit it only
    where n is far above d.
    """

    def log_ways(size: int, dimension: float) -> float:
        if size > 1e9:  # The difference of log-gammas would cancel.
            return dimension * math.log(size)
        return math.lgamma(size + dimension + 1) - math.lgamma(size + 1)

    low, high = 0.0, 2000.0
    for _ in range(40):
        dimension = (low + high) / 2
        is_steep = log_ways(large, dimension) - log_ways(small, dimension) > math.log(at_large / at_small)
        low, high = (low, dimension) if is_steep else (dimension, high)
    return lambda size: at_large * math.exp(min(log_ways(size, low) - log_ways(large, low), 500))


def _last(holds: Callable[[int], bool], low: int, high: int) -> tuple[int, int]:
    """By bisection, a size for which `holds` is true, and one at most about 10% larger for which it is false."""
    while high > max(low + 1, 1.1 * low):
        middle = max(math.isqrt(low * high), low + 1)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low, high


def _round_down(number: float) -> int:
    """Round down to two significant digits."""
    place = 10 ** max(0, math.floor(math.log10(number)) - 1)
    return int(number // place * place)
