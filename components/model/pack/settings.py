"""The pack, limits and bus sections of a scenario."""

import functools
from typing import Annotated, Literal

from pydantic import Field

from ....protocols import Bus, InputError, Limits, Pack, Settings
from ....protocols.clock import to_ns
from ....protocols.component import random_stream
from ....protocols.errors import keyed
from ....protocols.remarks import Start, starts_at
from ....protocols.schedule import DAY_NS, DailyLimits, narrowest
from ....protocols.settings import Positive
from ..battery.bus import LONG_STEP_S
from .cells import CellChoice, CellLimits, CellType, cell_type, shared_fields, split_resistance
from .curves import sample_curve
from .per_cell import PerCell, draw
from .rating import rated_current_A

MAX_CELLS = 1_000_000
# The paper's converter has 10 mΩ, for a cell that gives up to 5 A and 4.15 V. The default loses the same share.
_CONVERTER_OHM, _CONVERTER_A, _CONVERTER_V = 0.01, 5.0, 4.15
_LONG_STEPS_HELD = 25  # a capacitor that bears the full power for this many long steps is meant to be simulated


class PackSettings(Settings):
    cells: int = Field(ge=1, le=MAX_CELLS)
    """The number of cells, or of modules. Each has a converter of its own, unless `plant.wiring` is given."""
    cell: CellChoice = "samsung-25r"
    """The type of cell. Name a bundled one or a cell file such as `packloop fit` writes, or write a cell file's keys
    here. `samsung-25r` is the paper's cell, and `lg-m50` has RC pairs and an OCV from 2.5 to 4.2 V."""
    series: int = Field(default=1, ge=1, le=100_000)
    """How many cells stand in series in the module behind each converter."""
    parallel: int = Field(default=1, ge=1, le=100_000)
    """How many cells stand in parallel in each module. Give all other values for one cell, and packloop scales them.
    Only `converter_resistance_ohm` is for the whole module."""
    capacity_Ah: PerCell | None = None
    """Each cell's capacity. By default it is that of the cell type."""
    resistance_ohm: PerCell | None = None
    """R0, the part of each cell's resistance that does not vary with SoC. By default it is that of the cell type."""
    heat_capacity_J_per_K: PerCell | None = None
    """Each cell's heat capacity. By default it is that of the cell type."""
    thermal_resistance_K_per_W: PerCell | None = None
    """The thermal resistance from each cell to the air. By default it is that of the cell type."""
    converter_resistance_ohm: PerCell | None = None
    """The resistance R_C that stands for a converter's loss, which is R_C·i² at its module's current i. By default a
    converter loses about 1.3 % at the rated current, which makes 0.01 Ω for one `samsung-25r`."""
    initial_soc: PerCell = 0.7
    """Each cell's state of charge (SoC) at the start, as a fraction from 0 to 1."""
    initial_temperature_K: PerCell | None = None
    """Each cell's temperature at the start. By default it is `pack.ambient_K`, even if the plant has other air."""
    ambient_K: PerCell = 298.0
    """The temperature of the air around each cell."""
    labels: list[str] | None = None
    """A name for each cell, for the report and the exports."""

    def filled(self, limits: CellLimits | None = None) -> "PackSettings":
        """With every default that depends on another key written out. `limits` are the scenario's own."""
        cell = cell_type(self.cell)
        if self.labels is not None and len(self.labels) != self.cells:
            raise InputError(f"there are {len(self.labels)} for {self.cells} cells. Give one a cell.", "labels")
        defaults = {
            "capacity_Ah": cell.capacity_Ah,
            "resistance_ohm": split_resistance(cell)[0],
            "heat_capacity_J_per_K": cell.heat_capacity_J_per_K,
            "thermal_resistance_K_per_W": cell.thermal_resistance_K_per_W,
            "converter_resistance_ohm": _converter_ohm(cell, limits) * self.series / self.parallel,
        }
        return self.model_copy(update={key: v for key, v in defaults.items() if getattr(self, key) is None})

    def build(self, seed: int) -> Pack:
        """The pack's arrays, with each value scaled from one cell to its module. `seed` decides what is drawn."""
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
        typical = {"capacity_Ah": cell.capacity_Ah, "resistance_ohm": split_resistance(cell)[0]}
        values = {
            key: factor * draw(given, key, self.cells, random_stream(seed, f"pack.{key}"), typical.get(key))
            for key, factor in module_factors.items()
            if (given := getattr(filled, key)) is not None
        }
        values.setdefault("initial_temperature_K", values["ambient_K"])
        return Pack(**values, **shared_fields(cell, series, parallel))


def _converter_ohm(cell: CellType, limits: CellLimits | None) -> float:
    """For one cell. It suits the cell type's current, unless the scenario's limits are those of a larger cell."""
    own_A, given_A = (max(map(abs, each.current_A)) if each and each.current_A else 0 for each in (cell.limits, limits))
    rated_A = given_A if given_A > 4 * own_A else own_A or _CONVERTER_A
    full_V = sample_curve(cell.ocv_V, "cell.ocv_V").max()
    return float(f"{_CONVERTER_OHM * (full_V / _CONVERTER_V) * (_CONVERTER_A / rated_A):.3g}")


class ScheduledLimits(CellLimits):
    hours: tuple[Annotated[float, Field(ge=0, lt=24)], Annotated[float, Field(ge=0, le=24)]]
    """The hours of the day between which these limits hold, as [from, until]. [22, 6] is the night. A run starts at
    midnight."""

    def covers(self, of_day_ns: int) -> bool:
        from_ns, until_ns = (to_ns(3600 * hour) for hour in self.hours)
        return (of_day_ns - from_ns) % DAY_NS < ((until_ns - from_ns) % DAY_NS or DAY_NS)


class LimitSettings(CellLimits):
    soc_band: float = Field(default=0.005, gt=0, le=1)
    """The pack counts as balanced while every cell's SoC is within this of the mean. It is a fraction, and is the
    paper's Δq."""
    temperature_band_K: Positive = 1.0
    """The planner tries to keep every cell's temperature within this of the mean. It is the paper's ΔT."""
    schedule: list[ScheduledLimits] = Field(default_factory=list)
    """Narrower limits for some hours of each day, such as a reserve of charge for the evening. A limit that an entry
    leaves out stays as it is."""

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
        return Limits(**{key: values[key] for key in Limits._fields})

    def daily(self, pack: PackSettings) -> DailyLimits | None:
        """The limits of a whole module over a day, if there is a schedule."""
        if not self.schedule:
            return None
        starts_at(Start("`limits.schedule`", 0, None))
        always, entries = self.filled(pack), []
        for index, entry in enumerate(self.schedule):
            given = {key: value for key in CellLimits.model_fields if (value := getattr(entry, key))}
            with keyed(f"schedule.{index}"):
                _check_narrower(entry, given, always)
            entries.append((entry, always.model_copy(update=given).build(pack)))
        starts_ns = sorted({0} | {to_ns(3600 * hour) % DAY_NS for entry in self.schedule for hour in entry.hours})
        found = []
        for start_ns in starts_ns:
            in_force = [own for entry, own in entries if entry.covers(start_ns)]
            found.append(limits := functools.reduce(narrowest, in_force, self.build(pack)))
            for key in CellLimits.model_fields:
                low, high = getattr(limits, key)
                if low > high:
                    fault = f"no value of {key} keeps all the entries that cover hour {start_ns / 3600e9:g}."
                    raise InputError(f"{fault} Change their hours or their limits.", "schedule")
        return DailyLimits(tuple(starts_ns), tuple(found))


def _check_narrower(entry: ScheduledLimits, given: dict[str, tuple[float, float]], always: LimitSettings) -> None:
    if entry.hours[0] == entry.hours[1]:
        raise InputError("the two times are the same. For the whole day, write [0, 24].", "hours")
    if not given:
        raise InputError(f"it limits nothing. Give one of {', '.join(CellLimits.model_fields)}.")
    for key, (low, high) in given.items():
        lowest, highest = getattr(always, key)
        if low < lowest or high > highest:
            raise InputError(f"a schedule can only narrow a limit. Keep this within [{lowest:g}, {highest:g}].", key)


class BusSettings(Settings):
    voltage_V: Positive | None = None
    """The voltage at which the controller holds the bus. By default it is 2 V times `pack.cells` times `pack.series`,
    but at least 12 V and at most 1500 V."""
    capacitance_F: Positive | None = None
    """The bus's capacitance. By default it is so large that the pack's full power moves the voltage by about 1 % in
    one step of the plant or the controller. A settled bus does not use it."""
    load: Literal["constant_power", "resistive"] = "constant_power"
    """A `constant_power` load draws the demand at any voltage. A `resistive` one draws it at the rated voltage, and
    less when the bus sags. Charging is at constant power either way."""
    model: Literal["dynamic", "settled"] | None = None
    """`dynamic` simulates the bus's capacitor and the PI loop. `settled` assumes that the loop holds the bus at its
    rated voltage within every step. By default the bus is settled if the plant's step is too long to follow the
    capacitor, which for the default capacitor means over 1 s. It stays dynamic if you give the controller's gains, a
    rig, or a plant or a controller of your own."""
    held: bool = False
    """Something else holds the bus's voltage, such as the grid or a power supply. The controller then has no PI loop,
    and follows the forecast's present value as a set-point of power."""

    def filled(self, pack: PackSettings, limits: Limits, period_s: float, plant_s: float = 0.0) -> "BusSettings":
        """With the defaults written out.

        `period_s` is the fast loop's. `plant_s` is the plant's, or 0 if the loop is not known to settle.
        """
        voltage_V = self.voltage_V or min(max(2.0 * pack.cells * pack.series, 12.0), 1500.0)
        full_W, too_long = full_power_W(pack.cells, limits), plant_s > LONG_STEP_S
        if self.capacitance_F:
            held_s = _LONG_STEPS_HELD * plant_s if too_long else plant_s
            too_long = drains(self.capacitance_F, voltage_V, full_W, held_s)
        model = self.model or ("settled" if too_long else "dynamic")
        period_s = min(period_s, LONG_STEP_S) if model == "settled" else period_s
        capacitance_F = self.capacitance_F or float(f"{100 * full_W * period_s / voltage_V**2:.3g}")
        return self.model_copy(update={"voltage_V": voltage_V, "capacitance_F": capacitance_F, "model": model})

    def build(self) -> Bus:
        assert self.voltage_V and self.capacitance_F, "fill the defaults first"
        return Bus(self.voltage_V, self.capacitance_F, self.load == "resistive", self.model == "settled", self.held)


def full_power_W(cells: int, limits: Limits) -> float:
    """A bound on the pack's power: every cell at its highest current and voltage."""
    return cells * rated_current_A(limits) * limits.voltage_V[1]


def drains(capacitance_F: float, voltage_V: float, power_W: float, step_s: float) -> bool:
    """Whether this power would empty the bus within a step, so that the step cannot resolve it."""
    return power_W * step_s > 0.5 * capacitance_F * voltage_V**2
