"""The built-in plant with PyBaMM's cells."""

from typing import Any

import numpy as np

from ....protocols import Context, InputError, Pack
from ....protocols.units import quantity
from ...plant import CellSimulator, Plant, PlantSettings, true_cells
from .circuit import circuit_of
from .settings import PybammKeys

# For each thermal key, its unit, and the power of the number of cells that a module's value is in proportion to.
_THERMAL = {"heat_capacity_J_per_K": ("J/K", 1), "thermal_resistance_K_per_W": ("K/W", -1)}


class PybammPlant(Plant):
    """A plant whose cells are PyBaMM's, with the built-in one's bus, events, sensors and measures."""

    class Settings(PybammKeys, PlantSettings):
        pass

    def make_cells(self, pack: Pack) -> CellSimulator:
        from .cells import PybammCells  # here, as it loads the compiler

        return PybammCells(true_cells(self.settings, self.context, pack), self.settings, self.context)

    @classmethod
    def check(cls, settings: Any, context: Context) -> None:
        super().check(settings, context)
        if settings.pybamm is None:
            raise InputError("missing. Name a parameter set, such as Chen2020, or a BPX file.", "pybamm")
        if settings.cell:
            raise InputError("PyBaMM's cells are the true ones. Drop this key.", "cell")
        if settings.rc_pair:
            raise InputError("PyBaMM's cells have their own polarisation. Drop this key.", "rc_pair")

    @classmethod
    def warnings(cls, settings: Any, context: Context) -> list[str]:
        cell, assumed, left_out = circuit_of(settings.pybamm)
        found, pack = super().warnings(settings, context) + left_out, context.pack
        for key in assumed:
            (unit, power), value = _THERMAL[key], getattr(cell, key)
            if np.allclose(getattr(pack, key), value * (pack.series * pack.parallel) ** power):
                found.append(
                    f"PyBaMM's parameters do not give the cell's `pack.{key}`, so it is guessed from its size as "
                    f"{value:.3g} {unit}. Give it"
                )
        if (area := pack.capacity_Ah.mean() / pack.parallel / cell.capacity_Ah) > 1.5 or area < 0.5:
            found.append(
                f"`pack.capacity_Ah` is far from the {quantity(cell.capacity_Ah, 'Ah')} of PyBaMM's cell, and the "
                "resistances that the controller believes in are those of that size. Use `pack.parallel` instead"
            )
        return found

    def save_state(self) -> dict[str, Any]:
        return super().save_state()

    def load_state(self, state: dict[str, Any]) -> None:
        super().load_state(state)
