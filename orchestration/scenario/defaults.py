"""The defaults that follow from other keys."""

import math
from typing import Any

from ...components.battery.bus import default_gains
from ...protocols.errors import keyed
from .settings import ScenarioSettings
from .slot import Slot

CELL_ROWS_BY_DEFAULT = 2_000_000


def filled(settings: ScenarioSettings) -> ScenarioSettings:
    """The settings with every default that depends on another key written out."""
    with keyed("pack"):
        pack = settings.pack.filled()
    with keyed("limits"):
        limits = settings.limits.filled(pack)
    plant, controller = settings.plant, settings.controller
    plant_s = (plant if "period_s" in plant.model_fields_set else controller).period_s
    controller_s = (controller if "period_s" in controller.model_fields_set else plant).period_s
    loop_s = max(plant_s, controller_s)
    bus = settings.bus.filled(pack, limits.build(pack), loop_s)
    # Through a rig, a measurement takes twice as long to come back as a command.
    kp, ki = default_gains(bus.build(), 2 * loop_s if plant.rig else loop_s)
    plant = _with_defaults(plant, delay_s=0.0 if plant.rig else plant_s)
    controller = _with_defaults(controller, delay_s=controller_s, kp_W_per_V=kp, ki_W_per_Vs=ki)
    row_s, plan_s = settings.record.period_s, settings.planner.period_s
    rows_apart = math.ceil(pack.cells * settings.duration_s / row_s / CELL_ROWS_BY_DEFAULT)
    sections = {
        "pack": pack,
        "limits": limits,
        "bus": bus,
        "plant": plant.model_copy(update={"period_s": plant_s}),
        "controller": controller.model_copy(update={"period_s": controller_s}),
        "demand": _with_defaults(settings.demand, delay_s=0.0),
        "planner": _with_defaults(settings.planner.filled(), delay_s=plan_s),
        "record": _with_defaults(settings.record, delay_s=0.0, cells_period_s=min(rows_apart * row_s, 3e9)),
        "components": {name: _with_defaults(added, delay_s=0.0) for name, added in settings.components.items()},
    }
    return settings.model_copy(update=sections)


def _with_defaults(section: Slot, **defaults: float) -> Any:
    return section.model_copy(update={key: value for key, value in defaults.items() if getattr(section, key) is None})
