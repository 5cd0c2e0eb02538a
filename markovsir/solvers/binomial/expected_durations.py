"""The expected durations τ from all states of an acyclic chain, by back substitution in the system Dτ = d."""

from functools import partial

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains import matrices
from markovsir.chains.binomial_chain import BinomialChain
from markovsir.chains.quantities import Condition
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import interrupted, kernel


def expected_steps(chain: BinomialChain, end: Condition, budget: Budget) -> Floats:
    matrix, constants = matrices.duration_system(chain, chain.transitions, end, budget)
    order = np.argsort(chain.rank(chain.states.to_array().T), kind="stable")
    steps = np.zeros(order.size)
    with Job(budget, "The expected durations", Cost.of(matrix.nnz, 3e-9)) as job:
        job.run(partial(_substitute, matrix.indptr, matrix.indices, matrix.data, constants, order, steps))
    return steps


@kernel
def _substitute(
    row_starts: Ints,
    columns: Ints,
    entries: Floats,
    constants: Floats,
    order: Ints,
    solution: Floats,
    watch: Floats,
) -> None:
    """In `order`, each row depends only on rows that are already solved. All terms of a sum have the same sign."""
    for row in order:
        onward, diagonal = -constants[row], 0.0
        for k in range(row_starts[row], row_starts[row + 1]):
            if columns[k] == row:
                diagonal = entries[k]
            else:
                onward += entries[k] * solution[columns[k]]
        solution[row] = onward / -diagonal if constants[row] else 0.0
        if interrupted(watch, row_starts[row + 1] - row_starts[row]):
            break
