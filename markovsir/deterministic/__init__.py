"""The ODE that a chain follows in a large population. It takes numbers or a reaction network, and knows no model."""

from markovsir.deterministic.base import Deterministic
from markovsir.deterministic.flows import Flows, StagedFlows
from markovsir.deterministic.kermack import KermackMcKendrick
from markovsir.deterministic.trajectory import Trajectory

__all__ = ["Deterministic", "Flows", "KermackMcKendrick", "StagedFlows", "Trajectory"]
