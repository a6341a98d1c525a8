"""The pack, limits and bus sections of a scenario."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from ...protocols import Bus, InputError, Limits, Pack, Settings
from ...protocols.component import random_stream
from ...protocols.settings import Positive, tagged
from .cells import CellLimits, CellType, cell_type, sample_curve, split_resistance
from .per_cell import PerCell, draw

MAX_CELLS = 1_000_000

if TYPE_CHECKING:
    CellChoice = str | CellType
else:
    CellChoice = tagged({"name": str, "own": CellType}, lambda cell: "name" if isinstance(cell, str) else "own")


class PackSettings(Settings):
    cells: int = Field(ge=1, le=MAX_CELLS)
    """How many cells, each with its own converter."""
    cell: CellChoice = "samsung-25r"
    """The bundled `samsung-25r`, or your own type of cell."""
    series: int = Field(default=1, ge=1, le=100_000)
    """Behind each converter stands a module of this many cells in series."""
    parallel: int = Field(default=1, ge=1, le=100_000)
    """And this many in parallel. The values below stay those of one cell, apart from the converter's."""
    capacity_Ah: PerCell | None = None
    """By default the cell's."""
    resistance_ohm: PerCell | None = None
    """R0, the part that does not vary with SoC. By default the cell's."""
    heat_capacity_J_per_K: PerCell | None = None
    """By default the cell's."""
    thermal_resistance_K_per_W: PerCell | None = None
    """By default the cell's."""
    converter_resistance_ohm: PerCell | None = None
    """R_C. By default 0.01 Ω × series / parallel."""
    initial_soc: PerCell = 0.7
    """The SoC at the start."""
    initial_temperature_K: PerCell | None = None
    """By default the ambient temperature."""
    ambient_K: PerCell = 298.0
    """The air's temperature."""
    labels: list[str] | None = None
    """A name for each cell, for the report and the exports."""

    def filled(self) -> "PackSettings":
        """With every default that depends on another key written out."""
        cell = cell_type(self.cell)
        if self.labels is not None and len(self.labels) != self.cells:
            raise InputError(f"there are {len(self.labels)} for {self.cells} cells. Give one a cell.", "labels")
        defaults = {
            "capacity_Ah": cell.capacity_Ah,
            "resistance_ohm": split_resistance(cell)[0],
            "heat_capacity_J_per_K": cell.heat_capacity_J_per_K,
            "thermal_resistance_K_per_W": cell.thermal_resistance_K_per_W,
            "converter_resistance_ohm": 0.01 * self.series / self.parallel,
        }
        return self.model_copy(update={key: v for key, v in defaults.items() if getattr(self, key) is None})

    def build(self, seed: int) -> Pack:
        filled, cell = self.filled(), cell_type(self.cell)
        series, parallel = self.series, self.parallel
        module_factors = {
            "capacity_Ah": parallel,
            "resistance_ohm": series / parallel,
            "converter_resistance_ohm": 1,
            "heat_capacity_J_per_K": series * parallel,
            "thermal_resistance_K_per_W": 1 / (series * parallel),
            "ambient_K": 1,
            "initial_soc": 1,
            "initial_temperature_K": 1,
        }
        values = {
            key: factor * draw(given, key, self.cells, random_stream(seed, f"pack.{key}"))
            for key, factor in module_factors.items()
            if (given := getattr(filled, key)) is not None
        }
        values.setdefault("initial_temperature_K", values["ambient_K"])
        return Pack(
            **values,
            ocv_curve_V=series * sample_curve(cell.ocv_V, "cell.ocv_V"),
            resistance_curve_ohm=series / parallel * split_resistance(cell)[1],
        )


class LimitSettings(CellLimits):
    soc_band: float = Field(default=0.005, gt=0, le=1)
    """Δq: how far a cell's SoC may be from the pack's mean, as a fraction."""
    temperature_band_K: Positive = 1.0
    """ΔT: the same for its temperature."""

    def filled(self, pack: PackSettings) -> "LimitSettings":
        own = cell_type(pack.cell).limits
        update = {
            "soc": self.soc or own.soc or (0.05, 0.95),
            "current_A": self.current_A or own.current_A,
            "voltage_V": self.voltage_V or own.voltage_V,
            "temperature_K": self.temperature_K or own.temperature_K or (273.15, 318.15),
        }
        for key, value in update.items():
            if value is None:
                raise InputError("your own cell has no default for this. Give [lowest, highest].", key)
        return self.model_copy(update=update)

    def build(self, pack: PackSettings) -> Limits:
        """The limits of a whole module."""
        values = dict(self.filled(pack))
        for key, factor in (("current_A", pack.parallel), ("voltage_V", pack.series)):
            values[key] = tuple(float(factor * value) for value in values[key])
        return Limits(**values)


class BusSettings(Settings):
    voltage_V: Positive | None = None
    """The rated voltage. By default 2 V for each cell of the pack, from 12 to 1500 V."""
    capacitance_F: Positive | None = None
    """By default such that the pack's full power moves the voltage by about 1 % in one step of the fast loop."""
    load: Literal["constant_power", "resistive"] = "constant_power"
    """A resistive load draws the demand at the rated voltage. Charging is at constant power either way."""

    def filled(self, pack: PackSettings, limits: Limits, period_s: float) -> "BusSettings":
        voltage_V = self.voltage_V or min(max(2.0 * pack.cells * pack.series, 12.0), 1500.0)
        full_W = pack.cells * max(limits.current_A[1], -limits.current_A[0]) * limits.voltage_V[1]
        capacitance_F = self.capacitance_F or float(f"{100 * full_W * period_s / voltage_V**2:.3g}")
        return self.model_copy(update={"voltage_V": voltage_V, "capacitance_F": capacitance_F})

    def build(self) -> Bus:
        assert self.voltage_V and self.capacitance_F, "fill the defaults first"
        return Bus(self.voltage_V, self.capacitance_F, self.load == "resistive")
