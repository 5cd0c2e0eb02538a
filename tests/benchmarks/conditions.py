"""Questions with a condition, and questions to a `given` model, beside the plain question.

Each job makes its model anew, so nothing is cached and the making of a `given` model is counted.
"""

from collections.abc import Callable
from typing import NamedTuple

from harness import timed

import markovsir as ms

#: The most times as long as the plain question that one with a condition may take.
TARGET = 5
COLUMNS = {
    "job": "SEIR, N = 300",
    "beside": "Plain question",
    "our_seconds": "Time",
    "plain_seconds": "Plain time",
    "ratio": "Ratio",
    "target": "At most",
    "verdict": "Verdict",
}


class Pair(NamedTuple):
    job: str
    beside: str
    ours: Callable
    plain: Callable


def seir():
    return ms.SEIR(300, beta=2, sigma=0.5)


QUESTIONS = {
    "final_size().mean()": lambda model: model.final_size().mean(),
    "duration().mean()": lambda model: model.duration().mean(),
    "duration().cdf(30)": lambda model: model.duration().cdf(30),
    "peak().mean()": lambda model: model.peak().mean(),
    "time_to(I=30).mean()": lambda model: model.time_to(I=30).mean(),
    "time_to(I=30).cdf(15)": lambda model: model.time_to(I=30).cdf(15),
    'transient(10).mean("I")': lambda model: model.transient(10).mean("I"),
}
#: The harness times a function only once, so the rows that share a plain question share its function.
PLAIN = {name: lambda ask=ask: ask(seir()) for name, ask in QUESTIONS.items()}
#: For each condition, a name, the plain question, and how it is asked.
WITH_A_CONDITION = [
    ('time_to("{}").mean()', "time_to(I=30).mean()", lambda text: seir().time_to(text).mean()),
    ('time_to("{}").cdf(15)', "time_to(I=30).cdf(15)", lambda text: seir().time_to(text).cdf(15)),
    (
        'transient(10).probability("{}")',
        'transient(10).mean("I")',
        lambda text: seir().transient(10).probability(text),
    ),
]

PAIRS = [
    *(
        Pair(name.format(text), plain, lambda ask=ask, text=text: ask(text), PLAIN[plain])
        for name, plain, ask in WITH_A_CONDITION
        for text in ("S <= 150 or I >= 30", "I >= 20 and S < 200", "cases > 100")
    ),
    *(
        Pair(
            f'given("cases > 10").{name}', name, lambda ask=ask: ask(seir().given("cases > 10")), PLAIN[name]
        )
        for name, ask in QUESTIONS.items()
    ),
]


def measured(pair):
    (_, plain, _), (_, seconds, _) = timed(pair.plain), timed(pair.ours)
    return {
        "job": pair.job,
        "beside": pair.beside,
        "our_seconds": seconds,
        "plain_seconds": plain,
        "ratio": seconds / plain,
        "target": TARGET,
        "verdict": "met" if seconds <= TARGET * plain else "MISSED",
    }
