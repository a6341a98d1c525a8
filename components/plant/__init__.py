"""The plant: its books, the hardware that it advances, and how that differs from what the planner believes."""

from .cells import CellSimulator, true_cells, true_pack
from .plant import Plant
from .settings import PlantSettings

Cells = CellSimulator  # its name in 0.1.0

__all__ = ["CellSimulator", "Cells", "Plant", "PlantSettings", "true_cells", "true_pack"]
