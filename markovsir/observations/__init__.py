"""How data arise from the state of an epidemic."""

from markovsir.observations.observation import Observation

__all__ = ["Observation"]
