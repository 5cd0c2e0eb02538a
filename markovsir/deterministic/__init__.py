"""The ODE that a chain follows in a large population. It takes plain numbers, and knows no model."""

from markovsir.deterministic.ode import Deterministic
from markovsir.deterministic.trajectory import Trajectory

__all__ = ["Deterministic", "Trajectory"]
