"""The classical approximations, each a function of a model. None of them is the model's exact answer.

What they return has a `plot(ax)` that draws it beside the exact distribution or course, on the same scale.
"""

from markovsir.approximations.binomial_process import binomial
from markovsir.approximations.branching import outbreak_probability
from markovsir.approximations.diffusion_distribution import diffusion
from markovsir.approximations.diffusion_sampling import diffusion_paths
from markovsir.approximations.durations import binomial_duration, gani_swift_duration, kendall_duration
from markovsir.approximations.logistic_growth import logistic, logistic_time

__all__ = [
    "binomial",
    "binomial_duration",
    "diffusion",
    "diffusion_paths",
    "gani_swift_duration",
    "kendall_duration",
    "logistic",
    "logistic_time",
    "outbreak_probability",
]


def __dir__() -> list[str]:
    return __all__
