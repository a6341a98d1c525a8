"""The simulated pack with its bus, and the ways in which it can differ from what the planner believes."""

from .cells import Cells, true_cells, true_pack
from .plant import Plant
from .settings import PlantSettings

__all__ = ["Cells", "Plant", "PlantSettings", "true_cells", "true_pack"]
