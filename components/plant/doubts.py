"""What is valid in the plant's section, but is unlikely to be meant."""

import numpy as np

from ...protocols import Context
from ...protocols.units import quantity
from ..ageing.settings import ageing_warnings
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
    converter = settings.converter
    if converter.standby_W > 0.05 * (rated_W := converter.rated_power_W(context)):
        found.append(
            f"each converter draws {quantity(converter.standby_W, 'W')} on standby, and is rated at only "
            f"{quantity(rated_W, 'W')}. `plant.converter.standby_W` is for one converter"
        )
    if settings.estimator and settings.sensor_noise.soc_std:
        found.append("`plant.sensor_noise.soc_std` has no effect, as the SoC comes from the estimator")
    return found
