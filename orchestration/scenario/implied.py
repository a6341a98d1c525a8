"""What a wired pack and a test protocol imply for the other sections of a scenario."""

from typing import Any

from ...components.model.pack.settings import PackSettings
from ...protocols import InputError, Pack
from ...protocols.errors import keyed
from ...protocols.remarks import warn
from .settings import ScenarioSettings
from .slot import Source


def by_wiring(settings: ScenarioSettings, pack: PackSettings) -> tuple[ScenarioSettings, PackSettings]:
    """A wired pack has one converter, which follows the load at once. Nothing is left to plan or to control."""
    if not (wiring := settings.plant.wiring):
        return settings, pack
    if settings.plant.rig or settings.plant.fmu:
        raise InputError("only packloop's own plant can be wired. Remove this, or the rig or the FMU.", "plant.wiring")
    if settings.bus.model == "dynamic":
        raise InputError("a wired pack's one converter holds the bus at its rated voltage. Remove this.", "bus.model")
    if pack.converter_resistance_ohm is None:  # it loses the same share as a converter for each cell would
        with keyed("pack"):
            each_ohm: Any = pack.filled(settings.limits).converter_resistance_ohm
        pack = pack.model_copy(update={"converter_resistance_ohm": each_ohm * wiring.series / wiring.parallel})
    elif not isinstance(pack.converter_resistance_ohm, int | float):
        raise InputError("a wired pack has one converter. Give one number.", "pack.converter_resistance_ohm")
    planner, controller = settings.planner, settings.controller
    if planner.is_own or (planner.model_fields_set and planner.method != "equal"):
        warn("`planner` has no effect, since the wiring alone decides each cell's share. Remove the section")
    if controller.is_own or controller.balance_A:
        warn("`controller` cannot steer the cells of a wired pack. To balance them, give `plant.wiring.bleed`")
    bus = settings.bus.model_copy(update={"model": "settled"})
    planner = planner if planner.is_own else planner.model_copy(update={"method": "equal"})
    return settings.model_copy(update={"bus": bus, "planner": planner}), pack


def with_converter_shared(settings: ScenarioSettings, pack: Pack) -> Pack:
    """A `Pack` has a converter's resistance for each cell. Of a wired pack's one, each gets what loses as much."""
    if not (wiring := settings.plant.wiring):
        return pack
    return pack._replace(converter_resistance_ohm=pack.converter_resistance_ohm * wiring.parallel / wiring.series)


def by_protocol(settings: ScenarioSettings, filled: ScenarioSettings) -> ScenarioSettings:
    """The demand reads each of the plant's periods at once, and its load takes effect with the next."""
    given, period_s, controller = settings.demand, filled.plant.period_s, filled.controller
    if not given.protocol or given.is_own:
        return filled
    for key in ("period_s", "delay_s"):
        if key in given.model_fields_set and getattr(given, key) not in (period_s, None):
            raise InputError("a protocol is followed at each of the plant's steps. Remove this.", f"demand.{key}")
    if rig := settings.plant.rig:
        charges = any(step.action == "charge" for _, step in given.protocol.written())
        if charges and rig.load and not rig.load.bidirectional:
            fault = "the protocol charges, so the load must feed the bus. If it can, set this to true."
            raise InputError(fault, "plant.rig.load.bidirectional")
        if not (rig.load or rig.emulated or settings.devices):
            raise InputError(
                "missing. A protocol sets the load as it goes, so the rig must drive it.", "plant.rig.load"
            )
    inputs = _at_once("plant.telemetry") | given.inputs
    demand = filled.demand.model_copy(update={"period_s": period_s, "delay_s": period_s, "inputs": inputs})
    if controller.delay_s and not controller.is_own:  # its command and the load then change together
        controller = controller.model_copy(update={"inputs": _at_once("demand.forecast") | controller.inputs})
    return filled.model_copy(update={"demand": demand, "controller": controller})


def _at_once(output: str) -> dict[str, Source]:
    return {output.partition(".")[2]: Source.model_validate({"from": output, "delay_s": 0})}
