"""The five roles of a loop: what each reads, and what it asks of the engine."""

from typing import Any, NamedTuple

from ...components.adapters.electrochemical.plant import PybammPlant
from ...components.controller import Controller
from ...components.demand.cycler.cycler import Cycler
from ...components.demand.demand import Demand
from ...components.demand.managed import ManagedDemand
from ...components.metering import tap_for
from ...components.planner.planner import Planner
from ...components.plant import Plant
from ...components.recorder import JOURNAL, Recorder
from ...hil_bridge.bridge import Bridge
from ...hil_bridge.emulator.process import EmulatorProcess
from ...protocols import Component
from .fast_loop import command_timing
from .names import LOOPS
from .part import Part
from .settings import ScenarioSettings


class Role(NamedTuple):
    key: str  # of its section
    built_in: type[Component]
    writers: dict[str, str]  # for each input port that it may have, the component whose output of that name it reads


ROLES = {
    "demand": Role("demand", Demand, {"measurement": "plant", "telemetry": "plant"}),
    "plant": Role("plant", Plant, {"command": "controller", "load": "demand"}),
    "controller": Role("controller", Controller, {"measurement": "plant", "forecast": "demand", "plan": "planner"}),
    "planner": Role("planner", Planner, {"measurement": "plant", "forecast": "demand"}),
    "recorder": Role(
        "record", Recorder, {"telemetry": "plant", "command": "controller", "forecast": "demand", "plan": "planner"}
    ),
}
# The other built-ins that can take a role, by the key of its section that asks for each.
ALTERNATIVES: dict[str, dict[str, type[Component]]] = {
    "plant": {"rig": Bridge, "pybamm": PybammPlant},
    "demand": {"protocol": Cycler, "soc_management": ManagedDemand},
}


def duties(settings: ScenarioSettings) -> dict[str, dict[str, Any]]:
    """For each role, the fields of `Part` that follow from it."""
    lockstep = settings.mode == "lockstep"
    plant = {"paces": True, "shares_core": lockstep, "tap": f"{tap_for.__module__}:{tap_for.__name__}"}
    return {
        "plant": plant | _rig_duties(settings),
        "controller": {"shares_core": lockstep, "timing": command_timing(settings)},
        "planner": {} if lockstep else {"outlived_by": "controller"},  # which has safe shares to fall back on
        "recorder": {"files": (JOURNAL,)},
    }


def as_if_own(part: Part, document: dict[str, Any]) -> dict[str, Any]:
    """The overrides that give a scenario the defaults that it would have with the user's own class as this part."""
    givers = (document, document[LOOPS][part.loop] or {}) if part.loop else (document,)
    may_choose = all((keys.get("bus") or {}).get("model") is None for keys in givers)
    key = f"{part.key.removesuffix(part.local_name)}bus.model"
    return {key: "dynamic"} if part.local_name in ("plant", "controller") and may_choose else {}


def _rig_duties(settings: ScenarioSettings) -> dict[str, Any]:
    if not (rig := settings.plant.rig):
        return {}
    return {
        "patience_s": max(rig.trip.stale_command_s, 1.0),
        "needs_arming": not rig.emulated,
        "companion": EmulatorProcess if rig.emulated and not settings.plant.is_own else None,
    }
