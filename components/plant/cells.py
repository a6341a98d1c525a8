"""The cells inside a plant: what it needs of them, and the built-in ones."""

from typing import TYPE_CHECKING, Any, Protocol

from ...protocols import Array, Context, Pack
from ..model.pack.per_cell import PerCell, draw
from ..model.pack.settings import PackSettings
from .settings import PlantSettings

if TYPE_CHECKING:
    from ..model.battery.simulator import Flow, PackSimulator


class CellSimulator(Protocol):
    """A simulator of cells, which `Plant.make_cells` returns. The plant adds the bus, events, sensors and measures.

    Every array is contiguous float64 with a value for each cell, and a step replaces the first three with new ones.
    """

    soc: Array
    temperature_K: Array
    voltage_V: Array  # at the end of the last step, with its current still flowing
    pack: Pack  # the circuit that describes them best. Events and ageing change its per-cell arrays in place
    pair_factors: Array  # on the resistances of the inner states, with `pack.inner_states` rows

    @property
    def pair_voltage_V(self) -> Array:
        """The block of inner states, as the circuit has it. Only the cell's model reads its rows."""
        ...

    def step(self, current_A: Array, step_s: float, time_s: float = 0.0) -> "Flow":
        """Hold the currents from `time_s` for `step_s`, which is above 0. A step is never taken back."""
        ...

    def save_state(self) -> dict[str, Any]: ...

    def load_state(self, saved: dict[str, Any], /) -> None: ...


def _drawn(value: PerCell, key: str, context: Context) -> Array:
    return draw(value, key, context.pack.cells, context.random(key))


def error_factors(settings: PlantSettings, context: Context) -> dict[str, Array]:
    """Each cell's factor for each key of `parameter_error`."""
    return {key: _drawn(value, f"parameter_error.{key}", context) for key, value in settings.parameter_error}


def _of_true_cell(settings: PlantSettings, pack: Pack) -> Pack:
    """The pack's converters, air and first state, around cells of the type `plant.cell`."""
    sizes: dict[str, Any] = {"cells": pack.cells, "series": pack.series, "parallel": pack.parallel}
    true = PackSettings.model_construct(cell=settings.cell, **sizes).build(0)
    kept = "converter_resistance_ohm", "ambient_K", "initial_soc", "initial_temperature_K"
    return true._replace(**{key: getattr(pack, key) for key in kept})


def true_pack(settings: PlantSettings, context: Context) -> tuple[Pack, Array | None]:
    """The pack as it really is, and each cell's resistance in `plant.rc_pair` if that is given."""
    pack, factors = context.pack, error_factors(settings, context)
    if settings.cell:
        pack = _of_true_cell(settings, pack)
    if settings.initial_soc is not None:
        pack = pack._replace(initial_soc=_drawn(settings.initial_soc, "initial_soc", context))
    pack = pack._replace(
        capacity_Ah=pack.capacity_Ah * factors["capacity"],
        resistance_ohm=pack.resistance_ohm * factors["resistance"],
        converter_resistance_ohm=pack.converter_resistance_ohm * factors["converter_resistance"],
        heat_capacity_J_per_K=pack.heat_capacity_J_per_K * factors["heat_capacity"],
        thermal_resistance_K_per_W=pack.thermal_resistance_K_per_W * factors["thermal_resistance"],
        ambient_K=pack.ambient_K if settings.ambient_K is None else _drawn(settings.ambient_K, "ambient_K", context),
    )
    return pack, settings.rc_pair and _drawn(settings.rc_pair.resistance_ohm, "rc_pair.resistance_ohm", context)


def true_cells(settings: PlantSettings, context: Context, pack: Pack | None = None) -> "PackSimulator":
    """The built-in simulator of `pack`, by default the true one, with the plant's RC pair and surroundings."""
    from ..model.battery.simulator import PackSimulator  # here, so that checking a scenario does not load the compiler

    true, rc_ohm = true_pack(settings, context)
    pack, thermal = pack or true, settings.thermal
    time_constant_s = settings.rc_pair.time_constant_s if settings.rc_pair else 1.0
    air_shift_K = thermal.air_shift_K(pack, context.duration_s)
    return PackSimulator(pack, rc_ohm, time_constant_s, thermal.coupling(pack), air_shift_K)
