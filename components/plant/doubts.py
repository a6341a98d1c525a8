"""What is valid in the plant's section, but is unlikely to be meant."""

from collections.abc import Iterator

import numpy as np

from ...protocols import Context, Converter
from ...protocols.units import quantity
from ..ageing.settings import ageing_warnings
from ..model.pack.converter import ConverterSettings
from .cells import error_factors
from .settings import PlantSettings


def plant_warnings(settings: PlantSettings, context: Context) -> list[str]:
    found = ageing_warnings(settings.ageing, context) if settings.ageing else []
    if late := [event for event in settings.events if event.time_s >= context.duration_s]:
        more = f", and so do {len(late) - 1} more" if len(late) > 1 else ""
        found.append(
            f"the event on cell {late[0].cell} at {quantity(late[0].time_s, 's', 6)} has no effect, as it comes at or "
            f"after the run's end{more}. Move it, or raise `duration_s`"
        )
    for key, factors in error_factors(settings, context).items():
        if not 0.2 < (typical := float(np.median(factors))) <= 10:
            found.append(
                f"`plant.parameter_error.{key}` makes the true value {typical:.3g} times the believed one. It is a "
                "factor, so write 0.9 for 10 % less"
            )
    found += _converter_doubts(settings.converter, settings.converter_of(context))
    return found + list(_belief_doubts(settings, context))


def _belief_doubts(settings: PlantSettings, context: Context) -> Iterator[str]:
    noise, error, pack = settings.sensor_noise, settings.sensor_error, context.pack
    for key, given in (("sensor_noise.soc_std", noise.soc_std), ("sensor_error.soc_offset", error.soc_offset)):
        if settings.estimator and given:
            yield f"`plant.{key}` has no effect, as the SoC comes from the estimator"
    if settings.initial_soc is not None and not (settings.estimator or getattr(settings, "rig", None)):
        yield (
            "with no `plant.estimator` the controller is told the true SoC, so `plant.initial_soc` only replaces "
            "`pack.initial_soc`. For a wrong first guess, set the estimator to ekf"
        )
    for key in ("capacity", "resistance") if settings.cell else ():
        believed = pack.capacity_Ah if key == "capacity" else pack.resistance_ohm
        if np.ptp(believed) and getattr(settings.parameter_error, key) == 1:
            yield (
                f"the cells of `pack` differ in {key}, but the true ones all have that of `plant.cell`. To spread "
                f"them, give `plant.parameter_error.{key}`"
            )


def _converter_doubts(settings: ConverterSettings, converter: Converter) -> Iterator[str]:
    standby_W = settings.standby_W
    if standby_W > 0.05 * converter.rated_W:
        yield (
            f"each converter draws {quantity(standby_W, 'W')} on standby, and is rated at only "
            f"{quantity(converter.rated_W, 'W')}. `plant.converter.standby_W` is for one converter"
        )
    if settings.efficiency and (drawn_W := standby_W or converter.sleep_W):
        cell_W = np.geomspace(drawn_W, 10 * drawn_W, 200)  # no curve is below 0.1
        taken_W = cell_W[np.argmax(cell_W - converter.loss_W(cell_W) >= 0.999 * drawn_W)]
        if taken_W > 1.25 * drawn_W:
            yield (
                f"the efficiency curve already holds a no-load loss, so at rest the {quantity(drawn_W, 'W')} that a "
                f"converter draws takes {quantity(taken_W, 'W', 2)} from a cell. To count that loss once, give "
                "`plant.converter.loss` in place of the curve"
            )
    if converter.sleep_W > converter.awake_W:
        yield (
            f"a converter draws {quantity(converter.sleep_W, 'W')} asleep, and only "
            f"{quantity(converter.awake_W, 'W')} while it is awake and idle. Give `plant.converter.standby_W` too"
        )
