"""Steps of a distribution by all the outcomes of each state, in logarithms. It is slow, but nothing underflows."""

from collections.abc import Callable

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains import outcomes
from markovsir.chains.chain import Transitions
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT

_BATCH, _SECONDS_PER_OUTCOME = 64, 3e-7


def advanced(
    chain: SteppedChain, steps: int, job: Job, keeps: Callable[[Ints], Mask] | None = None
) -> tuple[Ints, Floats]:
    """The states after so many steps, and the logarithms of their probabilities. Only what it `keeps` goes on."""
    states, probabilities = chain.starts(FLOAT)
    logs, work = np.log(probabilities), 0
    for step in range(steps):
        found, before = Transitions(np.zeros(0, np.int64), states[:, :0], logs[:0]), work
        for first in range(0, logs.size, _BATCH):
            source, target, weight = chain.outcomes(states[:, first : first + _BATCH], None)
            kept, work = keeps(target) if keeps else slice(None), work + weight.size
            weight = np.append(found.weight, (weight + logs[first + source])[kept])
            target = np.hstack([found.target, target[:, kept]])
            found = outcomes.merged(Transitions(np.zeros(weight.size, np.int64), target, weight), None)
            job.advance(0)
            job.check_seconds(work * _SECONDS_PER_OUTCOME)
        job.check_seconds((work + (work - before) * (steps - step - 1)) * _SECONDS_PER_OUTCOME)
        _, states, logs = found
    return states, logs
