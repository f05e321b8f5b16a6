"""A simulated battery behind real SunSpec registers, for tests and rehearsals."""

from connectors.equipment.simulator.plant import FAULTS
from connectors.equipment.simulator.server import Simulator

__all__ = ["FAULTS", "Simulator"]
