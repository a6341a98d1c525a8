"""What the delays and the faults of a loop's links mean for its gains, its time-outs and its limits' reserve."""

from typing import Any, NamedTuple

from ...components.model.battery.bus import default_gains
from ...protocols import InputError
from ...protocols.remarks import warn
from ...protocols.units import quantity
from .settings import ScenarioSettings
from .source import Source

_PATIENCE = 10  # periods of the fast loop, for which samples may be lost in a row
_PLAN_PATIENCE = 2  # of the planner's periods


class Route(NamedTuple):
    """The way from one role's output to another's input."""

    source: Source
    delay_s: float
    period_s: float  # of the writer
    is_direct: bool  # no other component stands in between

    @property
    def latest_s(self) -> float:
        return self.delay_s + self.source.jitter_s

    def lag_s(self, usual_s: float) -> float:
        """How much older than with this usual delay its samples are, on average."""
        rate, burst = self.source.loss.rate, self.source.loss.burst
        lost = min(rate * (burst or 1 / max(1 - rate, 1e-9)), _PATIENCE)
        return max(self.delay_s + self.source.jitter_s / 2 - usual_s, 0.0) + lost * self.period_s


def route(settings: ScenarioSettings, writer: str, port: str, reader: str) -> Route:
    """`settings` has the periods and the delays filled in."""
    sender, source = getattr(settings, writer), getattr(settings, reader).inputs.get(port) or Source()
    is_direct = source.source in (None, f"{writer}.{port}")
    delay_s = source.delay_s if source.delay_s is not None and is_direct else sender.delay_s
    return Route(source, delay_s or 0.0, sender.period_s, is_direct)


def for_links(settings: ScenarioSettings) -> ScenarioSettings:
    """The settings with the default gains, and with a time-out wherever a link can lose samples."""
    plant, controller = settings.plant, settings.controller
    command, measurement = (
        route(settings, "controller", "command", "plant"),
        route(settings, "plant", "measurement", "controller"),
    )
    plan, loop_s = route(settings, "planner", "plan", "controller"), max(plant.period_s, controller.period_s)
    defaults: dict[str, Any] = {}
    if settings.bus.model != "settled":
        # Through a rig, a measurement takes twice as long to come back as a command.
        lag_s = (2 * loop_s if plant.rig else loop_s) + command.lag_s(loop_s) + measurement.lag_s(loop_s)
        defaults["kp_W_per_V"], defaults["ki_W_per_Vs"] = default_gains(settings.bus.build(), lag_s)
    if measurement.source.can_lose and not controller.is_own:
        defaults["measurement_timeout_s"] = measurement.latest_s + _PATIENCE * loop_s
    if plan.source.can_lose and not controller.is_own:
        defaults["plan_timeout_s"] = max(plan.latest_s, plan.period_s) + _PLAN_PATIENCE * plan.period_s
    controller = controller.model_copy(update={k: v for k, v in defaults.items() if getattr(controller, k) is None})
    plant = plant.model_copy(update={"command_timeout_s": _command_timeout_s(settings, command, loop_s)})
    return settings.model_copy(update={"plant": plant, "controller": controller})


def _command_timeout_s(settings: ScenarioSettings, command: Route, loop_s: float) -> float | None:
    plant, key = settings.plant, "plant.command_timeout_s"
    if (given_s := plant.command_timeout_s) is None:
        if command.source.can_lose and (plant.command or plant.fmu):
            warn("the plant's commands can be lost, so it must stop by itself when they are, or it may break a limit")
        elif command.source.can_lose and not plant.rig:
            return command.latest_s + _PATIENCE * loop_s
        return None
    if plant.rig:
        raise InputError("a rig trips when its commands stop. Give `plant.rig.trip.stale_command_s` instead.", key)
    if given_s < (least_s := command.delay_s + command.period_s - plant.period_s) - 1e-9 or given_s < command.delay_s:
        least = quantity(max(least_s, command.delay_s), "s")
        raise InputError(f"commands get older than this even when none is lost. Give at least {least}.", key)
    return given_s


def command_timing(settings: ScenarioSettings) -> dict[str, float]:
    """The fields of the controller's `Context` that say when a command may act. `settings` is filled."""
    command, plant = route(settings, "controller", "command", "plant"), settings.plant
    timeout_s = plant.rig.trip.stale_command_s if plant.rig else plant.command_timeout_s or 0.0
    if not command.is_direct and plant.command_timeout_s:  # whatever stands in between may hold a command back
        return {"delay_s": command.delay_s, "jitter_s": timeout_s - command.delay_s, "timeout_s": timeout_s}
    timing = {"delay_s": command.delay_s, "jitter_s": command.source.jitter_s}
    return timing | {"timeout_s": timeout_s if command.source.can_lose else 0.0}
