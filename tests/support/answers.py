"""A grid of models and questions, and the answers that the installed package gives to them.

`python tests/support/answers.py FILE` stores the answers. `tests/released_answers.json` was stored so with commit
391f54d, and every later version must stay within the two error bounds of it.
"""

import json
import math
import sys
import warnings
from pathlib import Path

import numpy as np

import markovsir as ms

SEIR = {"S -> E": "beta*S*I/N", "E -> I": "sigma*E", "I -> R": "I"}
MODELS = {
    "SIR": lambda: ms.SIR(150, beta=2, infected=2, recovered=10),
    "SIR that dies out": lambda: ms.SIR(40, beta=0.5, gamma=1.5, scaling="N-1"),
    "SIR without infection": lambda: ms.SIR(12, beta=0, infected=5),
    "SIR without recovery": lambda: ms.SIR(12, beta=1, gamma=0, recovered=2),
    "SIR without cases": lambda: ms.SIR(12, beta=2, infected=0),
    "SIR in stages": lambda: ms.SIR(16, beta=2, stages=3, infectivity=[2, 0, 0.5]),
    "SIR with a fixed period": lambda: ms.SIR(60, beta=2, stages=math.inf),
    "SEIR": lambda: ms.SEIR(40, beta=2, sigma=0.5, exposed=1),
    "SEIR in stages": lambda: ms.SEIR(9, beta=2, sigma=2, stages=2, latent_stages=2),
    "SEIR without onset": lambda: ms.SEIR(12, beta=2, sigma=0),
    "SI": lambda: ms.SI(150, infected=2),
    "SIS": lambda: ms.SIS(60, beta=1.6),
    "declared SIR": lambda: ms.Compartmental(
        {"R": 3, "I": 2, "S": 75}, {"I -> R": "gamma*I", "S -> I": "I*S*beta/N"}, {"beta": 2, "gamma": 0.7}
    ),
    "declared SI": lambda: ms.Compartmental({"S": 30, "I": 1}, {"S -> I": "S*I/N"}),
    "declared SEIR": lambda: ms.Compartmental(
        {"S": 29, "E": 0, "I": 1, "R": 0}, SEIR, {"beta": 3, "sigma": 2}, infected_in=["E", "I"]
    ),
    "SIRS": lambda: ms.Compartmental(
        {"S": 24, "I": 1, "R": 0}, {"S -> I": "3*S*I/N", "I -> R": "I", "R -> S": "R/2"}
    ),
    "vaccination": lambda: ms.Compartmental(
        {"S": 24, "I": 1, "R": 0}, {"S -> I": "3*S*I/N", "I -> R": "I", "S -> R": "S/10"}
    ),
    "importation": lambda: ms.Compartmental(
        {"S": 15, "I": 0, "R": 0}, {"S -> I": "S*(I + 0.1)/5", "I -> R": "I"}
    ),
    "saturation": lambda: ms.Compartmental(
        {"S": 28, "I": 2, "R": 0}, {"S -> I": "S*(1 - exp(-I/9))", "I -> R": "min(I, 6)"}
    ),
    "Reed-Frost": lambda: ms.ReedFrost(40, p=0.05, community=0.01),
    "Greenwood": lambda: ms.Greenwood(30, p=0.1),
    "Tuckwell-Williams": lambda: ms.TuckwellWilliams(16, p=0.1, contacts=range(3, 9), infectious_period=3),
    "Tuckwell-Williams in groups": lambda: ms.TuckwellWilliams(
        14, p=0.2, groups=[(6, 2), (7, 5)], infectious_period=2
    ),
    "Tuckwell-Williams without recovery": lambda: ms.TuckwellWilliams(
        30, p=0.1, contacts=4, infectious_period=math.inf
    ),
    "stepped SIR": lambda: ms.SteppedSIR(30, beta=2, dt=0.25),
}


def _count(law):
    low, high = law.support()
    points = np.unique(np.linspace(low, high, 4).round())
    return {
        "support": [low, high],
        "probabilities": law.cdf(points).tolist(),
        "logarithms": law.logpmf(points).tolist(),
        "bound": law.error_bound,
    }


def _time(law):
    if not law.probability:
        return {"probabilities": [0.0], "bound": 0.0}
    mean = law.mean()
    return {
        "support": list(law.support()),
        "probabilities": [law.probability, *law.cdf([float(f"{k * mean:.2g}") for k in (0.3, 1, 2)])],
        "moments": [mean, law.moment(2), law.laplace(0.5)],
        "logarithms": [law.logsf(float(f"{6 * mean:.2g}"))],
        "bound": law.error_bound,
    }


QUESTIONS = {
    "final size": lambda model: _count(model.final_size()),
    "peak": lambda model: _count(model.peak()),
    "peak of S": lambda model: _count(model.peak("S")),
    "peak of R": lambda model: _count(model.peak("R")),
    "duration": lambda model: _time(model.duration()),
    "time to I": lambda model: _time(model.time_to(I=6)),
    "time to R": lambda model: _time(model.time_to(R=8)),
    "I at 2": lambda model: _count(model.transient(2).marginal("I")),
    "S at the end": lambda model: _count(model.transient(math.inf).marginal("S")),
    "quasi-stationary": lambda model: _count(model.quasi_stationary()),
    "states": lambda model: {"support": [len(model.states), *model.states[len(model.states) // 3]]},
}


def answer(model, question):
    """None where the model has no answer to the question."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            return QUESTIONS[question](MODELS[model]())
        except ms.InvalidModel:
            return None


if __name__ == "__main__":
    lines = [
        f"{json.dumps(f'{model}: {question}')}: {json.dumps(answer(model, question))}"
        for model in MODELS
        for question in QUESTIONS
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
