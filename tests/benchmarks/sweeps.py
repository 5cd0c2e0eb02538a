"""A sweep on two cores, beside a plain loop on one. The solves are single-threaded."""

import numpy as np
from harness import Row, within

import markovsir as ms
from markovsir.runtime.kernels import thread_share

MODEL = ms.TuckwellWilliams(500, p=0.1, contacts=range(5, 16), infectious_period=2, infected=5)
CHANCES = np.linspace(0.05, 0.2, 24)
OPTIONS = {"tol": 1e-12, "progress": False}


def on_two_cores():
    cores = thread_share.set(2)
    try:
        return ms.sweep(MODEL, "final_size", {"p": CHANCES}, **OPTIONS)["mean"].to_numpy()
    finally:
        thread_share.reset(cores)


def in_a_loop():
    return [MODEL.replace(p=p).final_size(**OPTIONS).mean() for p in CHANCES]


ROWS = [
    Row(
        "sweep of 24 final sizes on two cores, n = 500, R = 2",
        "a loop on one core",
        on_two_cores,
        in_a_loop,
        1.7,
        within(rtol=1e-15),
    )
]
