"""The chance that a chain goes from one state to another in a given time, as a logarithm that cannot underflow."""

from markovsir.solvers.transition_probability.between import Bridge, Surroundings
from markovsir.solvers.transition_probability.box import box
from markovsir.solvers.transition_probability.solver import REMEDY, contour_cost, log_crossing

__all__ = ["REMEDY", "Bridge", "Surroundings", "box", "contour_cost", "log_crossing"]
