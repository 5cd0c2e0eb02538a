"""Models to sweep, and an executor that needs no other process."""

from concurrent.futures import Executor, Future

import markovsir as ms

SIR = ms.SIR(20, beta=2)


TW = ms.TuckwellWilliams(30, p=0.1, contacts=4, infectious_period=2, infected=2)


SIRS = ms.Compartmental(
    {"S": 5, "I": 1, "R": 0},
    {"S -> I": "beta*S*I/N", "I -> R": "I", "R -> S": "waning*R"},
    {"beta": 2, "waning": 0.5},
)


class Serial(Executor):
    """Solves each point as it is handed over, and keeps a list of them."""

    def __init__(self):
        self.solved = []

    def submit(self, function, task, *rest):
        self.solved.append(task.changes)
        future = Future()
        future.set_result(function(task, *rest))
        return future


def sweep(*arguments, **keywords):
    return ms.sweep(*arguments, **{"executor": Serial()} | keywords)
