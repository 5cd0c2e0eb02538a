"""The probability of crossing any bridge, by uniformization. Every term is positive, and none underflows.

With Λ above every exit rate and v_n = v_0 (I + Q / Λ)^n,

    P = sum over n of Poisson(n; Λt) v_n[end].

With cycles, v_n converges to a quasi-stationary distribution times a factor that falls geometrically. From then on
the sum has a closed form, so very large rates cost only the steps that convergence takes.
"""

import math

import numpy as np

from markovsir.arrays import Floats
from markovsir.jobs.running import Job
from markovsir.numbers import extended, poisson
from markovsir.numbers.stirling import log_poisson
from markovsir.solvers.transition_probability.bridges import Bridge
from markovsir.solvers.transition_probability.powers import StepMatrix

#: The rest of the series is cut off at e to this power, relative to its sum.
_NEGLIGIBLE = -38
#: An entry has settled when a step changes it by the same factor as the whole distribution, to within this.
_SETTLED = 2e-15


def uniform_rate(bridge: Bridge) -> float:
    """Λ, a little above the fastest exit rate, so that the uniformized chain is aperiodic."""
    return 1.03125 * float(bridge.exits.max())


def steps_needed(bridge: Bridge, time: float) -> float:
    """The approximate number of steps, if the distribution does not become quasi-stationary first."""
    return poisson.steps_needed(uniform_rate(bridge) * time)


def log_probability(bridge: Bridge, time: float, job: Job, most_steps: float = math.inf) -> float | None:
    """The log probability of crossing the bridge in this time, or None if `most_steps` are not enough."""
    rate = uniform_rate(bridge)
    steps, mean = StepMatrix.uniformized(bridge, rate), rate * time
    law, total, done = steps.certain(bridge.start), -math.inf, 0
    count = int(min(steps_needed(bridge, time), 1000))
    while done < most_steps:
        weights = log_poisson(np.arange(done, done + count + 1), mean)
        terms = weights[:-1] + steps.advance(law, count, bridge.end, job)
        total, done = extended.log_sum(np.append(terms, total)), done + count
        if done > mean:
            # No later entry exceeds the present mass, and the weights fall faster than geometrically.
            rest = extended.log_sum(extended.logs(*law)) + weights[-1] - math.log1p(-mean / (done + 1))
            if rest < total + _NEGLIGIBLE:
                return total
        elif done < mean / 2 and (settled := _settled_rest(bridge, steps, law, done, time, job)) is not None:
            return float(np.logaddexp(total, settled))
        count = min(max(done // 8, 32), 2**16)
    return None


def _settled_rest(
    bridge: Bridge, steps: StepMatrix, law: extended.ExtendedArray, done: int, time: float, job: Job
) -> float | None:
    """The logarithm of the terms from `done` on, if the distribution has settled. An absorbing end just fills up."""
    rate, moving = uniform_rate(bridge), bridge.exits > 0
    if not law[0].all():
        return None
    # The distribution shrinks at the rate at which it leaks, which unlike 1 - factor is found without cancellation.
    logs = extended.logs(law[0], law[1] - law[1][moving].max())
    log_unit, log_mass = law[1][moving].max() * math.log(2), extended.log_sum(logs[moving])
    into_end = slice(bridge.first[bridge.end], bridge.first[bridge.end + 1])
    log_filling = (
        -math.inf if moving[bridge.end] else _log_flow(logs[bridge.sources[into_end]], bridge.rates[into_end])
    )
    log_decay = float(np.logaddexp(_log_flow(logs, bridge.leaks), log_filling)) - log_mass
    # It shrinks by exp(-decay * left), where `left` is the time less what the steps so far stand for.
    part = math.exp(log_decay) / rate
    if 2 * done > (1 - part) * rate * time:
        return None
    log_shrinking = log_decay + math.log(time + done / rate * (math.log1p(-part) / part if part else -1))
    shrinking = math.exp(log_shrinking)
    log_rest = logs[bridge.end] - shrinking
    if not moving[bridge.end]:
        log_gone = math.log(-math.expm1(-shrinking)) if shrinking > 1e-20 else log_shrinking
        log_rest = np.logaddexp(logs[bridge.end], log_filling - log_decay + log_gone)

    # Far tails converge last. They are ignored if their drift over all the steps is too small to change the result.
    after = extended.copy(law)
    steps.advance(after, 1, bridge.end, job)
    drift = np.abs(extended.floats(extended.quotients(after, law)) - (1 - part)) * moving
    if _log_flow(logs, drift * (drift > _SETTLED)) + math.log(rate * time) > log_rest + _NEGLIGIBLE:
        return None
    return float(log_unit + log_rest)


def _log_flow(logs: Floats, rates: Floats) -> float:
    return extended.log_sum(logs[rates > 0] + np.log(rates[rates > 0]))
