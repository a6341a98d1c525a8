"""The defaults that follow from other keys."""

import math
from typing import Any

from ...components.adapters.electrochemical.circuit import with_derived_cell
from ...components.controller import Controller
from ...components.demand.powers import default_period_s
from ...components.metering import Listener
from ...components.plant import Plant
from ...protocols import Component, InputError
from ...protocols.errors import keyed
from ...protocols.hosting.loading import load_class, name_of
from .devices import with_driven_devices, with_served_devices
from .fast_loop import for_links
from .implied import by_protocol, by_wiring
from .settings import AddedSection, ScenarioSettings
from .slot import Slot
from .source import Source

CELL_ROWS_BY_DEFAULT = 2_000_000


def filled(settings: ScenarioSettings) -> ScenarioSettings:
    """The settings with every default that depends on another key written out."""
    settings, pack = by_wiring(settings, with_derived_cell(settings.pack, settings.plant.pybamm))
    with keyed("pack"):
        pack = pack.filled(settings.limits)
    with keyed("limits"):
        limits = settings.limits.filled(pack)
    module = limits.build(pack)
    settings = with_served_devices(
        settings, pack.cells, _with_period(settings.plant, settings.controller.period_s).period_s
    )
    plant = _with_period(settings.plant, settings.controller.period_s)
    controller = _with_period(settings.controller, plant.period_s)
    loop_s = max(plant.period_s, controller.period_s)
    bus = settings.bus.filled(pack, module, loop_s, plant.period_s if _may_settle(settings) else 0.0)
    settled = bus.model == "settled"
    if settled and plant.rig:
        raise InputError("a rig has a real bus. Remove this key.", "bus.model")

    # Nothing is gained by stepping more often than the plant. A planner that would do so has no delay to speak of.
    planner = _with_period(settings.planner, max(settings.planner.period_s, plant.period_s))
    plan_delay_s = 0.0 if planner.period_s > settings.planner.period_s else planner.period_s
    planner = _with_defaults(planner.filled(module, pack.series * pack.parallel), delay_s=plan_delay_s)
    if settled and "period_s" not in settings.controller.model_fields_set and _plans_arrive_on_time(settings, planner):
        # On a settled bus the controller only passes each plan on, so it need step no more often than the planner.
        controller = controller.model_copy(update={"period_s": max(planner.period_s, plant.period_s)})
    record = _with_period(settings.record, max(settings.record.period_s, plant.period_s))
    rows_apart = math.ceil(pack.cells * settings.duration_s / record.period_s / CELL_ROWS_BY_DEFAULT)
    added = settings.components | _listener(settings, plant.period_s)
    sections = {
        "pack": pack,
        "limits": limits,
        "bus": bus,
        "plant": _with_defaults(plant, delay_s=0.0 if plant.rig else plant.period_s),
        "controller": _with_defaults(controller, delay_s=0.0 if settled else controller.period_s),
        "demand": _with_defaults(_demand(settings, plant.period_s), delay_s=0.0),
        "planner": planner,
        "record": _with_defaults(record, delay_s=0.0, cells_period_s=min(rows_apart * record.period_s, 3e9)),
        "components": {name: _with_defaults(section, delay_s=0.0) for name, section in added.items()},
    }
    return with_driven_devices(for_links(by_protocol(settings, settings.model_copy(update=sections))))


def _may_settle(settings: ScenarioSettings) -> bool:
    """Only the built-in fast loop is known to settle. Whatever the user has put into it must be stepped through."""
    plant, controller = settings.plant, settings.controller
    has_gains = controller.kp_W_per_V is not None or controller.ki_W_per_Vs is not None
    if has_gains or plant.rig or _is_rewired(plant, "command") or _is_rewired(controller, "measurement"):
        return False
    return _steps_as(plant, "plant", Plant) and _steps_as(controller, "controller", Controller)


def _is_rewired(section: Slot, port: str) -> bool:
    source = section.inputs.get(port)
    return source is not None and source != Source()


def _steps_as(section: Slot, key: str, built_in: type[Component]) -> bool:
    """Whether the section's component is the built-in one, or a subclass that leaves its step alone."""
    if not section.class_name:
        return not section.is_own
    with keyed(f"{key}.class"):
        return load_class(section.class_name, Component).step is built_in.step


def _plans_arrive_on_time(settings: ScenarioSettings, planner: Any) -> bool:
    """Whether each plan reaches the controller just at one of the planner's own steps."""
    undisturbed = settings.mode == "lockstep" and not settings.controller.inputs and not settings.controller.delay_s
    return undisturbed and planner.delay_s in (0.0, planner.period_s)


def _demand(settings: ScenarioSettings, plant_s: float) -> Any:
    if "period_s" in (demand := settings.demand).model_fields_set:
        return demand
    if demand.is_own:
        return _with_period(demand, max(demand.period_s, plant_s))
    with keyed("demand"):
        return _with_period(demand, default_period_s(demand, plant_s))


def _listener(settings: ScenarioSettings, plant_s: float) -> dict[str, AddedSection]:
    """A plant that is a program has its measures taken by an added component."""
    added, class_name = settings.components, name_of(Listener)
    if not settings.plant.command or any(section.class_name == class_name for section in added.values()):
        return {}
    name = "measures"
    while name in map(str.lower, added):
        name += "_"
    inputs = {"telemetry": {"from": "plant.telemetry", "delay_s": 0}, "command": "controller.command"}
    return {name: AddedSection.model_validate({"class": class_name, "period_s": plant_s, "inputs": inputs})}


def _with_period(section: Any, period_s: float) -> Any:
    """The section with this period, unless the user has written one."""
    return section if "period_s" in section.model_fields_set else section.model_copy(update={"period_s": period_s})


def _with_defaults(section: Slot, **defaults: float) -> Any:
    """The section with these values for the keys that are None."""
    return section.model_copy(update={key: value for key, value in defaults.items() if getattr(section, key) is None})
