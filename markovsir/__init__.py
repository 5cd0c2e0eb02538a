"""Exact answers about stochastic epidemics, from the Markov chain instead of by simulation.

>>> import markovsir as ms
>>> ms.SIR(3, beta=2).final_size(exact=True).pmf(3)
Fraction(64, 175)
"""

from markovsir.runtime import startup  # noqa: F401

# isort: split
from markovsir import approximations, closed_forms, testing
from markovsir.descriptions.equations import Equations
from markovsir.deterministic import Deterministic
from markovsir.errors import InvalidData, InvalidModel, TooLarge
from markovsir.files import load_model, load_observation, read_runs
from markovsir.inference import Fit, Likelihood, fit, forecast, loglik
from markovsir.jobs.budget import Options
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.multitype import Multitype
from markovsir.models.reed_frost import Greenwood, ReedFrost
from markovsir.models.seir import SEIR
from markovsir.models.si import SI
from markovsir.models.sir import SIR
from markovsir.models.sis import SIS
from markovsir.models.stepped import SteppedSIR
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.observations import Observation
from markovsir.results.counts import CountLaw
from markovsir.results.quasi_stationary import QuasiStationaryLaw
from markovsir.results.runs import Runs
from markovsir.results.steps import StepLaw
from markovsir.results.times import TimeLaw
from markovsir.results.transient import Transient
from markovsir.solvers.solutions import Accuracy
from markovsir.sweeps import sweep
from markovsir.validation import ValidationReport, validate

__version__ = "0.2.0"

__all__ = [
    "SEIR",
    "SI",
    "SIR",
    "SIS",
    "Accuracy",
    "Compartmental",
    "CountLaw",
    "Deterministic",
    "Equations",
    "Fit",
    "Greenwood",
    "InvalidData",
    "InvalidModel",
    "Likelihood",
    "Model",
    "Multitype",
    "Observation",
    "Options",
    "QuasiStationaryLaw",
    "ReedFrost",
    "Runs",
    "StepLaw",
    "SteppedSIR",
    "TimeLaw",
    "TooLarge",
    "Transient",
    "TuckwellWilliams",
    "ValidationReport",
    "approximations",
    "closed_forms",
    "fit",
    "forecast",
    "load_model",
    "load_observation",
    "loglik",
    "read_runs",
    "sweep",
    "testing",
    "validate",
]


def __dir__() -> list[str]:
    """Completion offers what is public, and not the private modules."""
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
