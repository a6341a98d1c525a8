"""The place of a scenario's `devices`: in its rig, or in a component that serves them."""

from collections.abc import Mapping
from typing import Any

from ...hil_bridge.declared import check_declared
from ...hil_bridge.devices.members import members_of
from ...hil_bridge.emulator.served import ServedDevices, serving_kind
from ...protocols import Component, InputError
from ...protocols.errors import keyed
from ...protocols.hosting.loading import load_class, name_of
from .names import LOOPS
from .roles import ROLES
from .settings import AddedSection, ScenarioSettings
from .source import Source

SERVER = "devices"
_SOURCES = {"telemetry": "plant.telemetry", "load": "demand.load", "forecast": "demand.forecast"}


def with_driven_devices(settings: ScenarioSettings) -> ScenarioSettings:
    """Filled settings whose rig has the devices that are not served, and trips that suit its pace and its size."""
    driven, rig = {name: each for name, each in settings.devices.items() if not each.serve}, settings.plant.rig
    if rig and rig.devices:
        raise InputError("move them to `devices` at the top level.", "plant.rig.devices")
    if not driven:
        return settings
    if not rig:
        raise InputError(
            "only a rig drives a device. Add `plant: {rig: {emulated: true}}` to rehearse it, or `serve: true` to "
            "make the simulated pack the device.",
            f"devices.{next(iter(driven))}",
        )
    loop_s, limits = max(settings.plant.period_s, settings.controller.period_s), settings.limits.build(settings.pack)
    least = {
        "stale_data_s": 5 * loop_s,
        "stale_command_s": 5 * loop_s,
        "voltage_margin_V": rig.trip.voltage_margin_V * settings.pack.series,
        "current_margin_A": 0.05 * max(map(abs, limits.current_A)),
    }
    trip = {
        key: max(value, getattr(rig.trip, key)) for key, value in least.items() if key not in rig.trip.model_fields_set
    }
    rig = rig.model_copy(update={"devices": driven, "trip": rig.trip.model_copy(update=trip)})
    check_declared(rig, settings.pack.cells, limits, settings.plant.period_s, settings.bus.held)
    return settings.model_copy(update={"plant": settings.plant.model_copy(update={"rig": rig})})


def with_served_devices(settings: ScenarioSettings, cells: int, period_s: float) -> ScenarioSettings:
    """The settings with a component that serves devices, if any are. The roles read its outputs in place of others'."""
    if not (served := {name: each for name, each in settings.devices.items() if each.serve}):
        return settings
    if settings.mode != "realtime":
        key = f"devices.{next(iter(served))}.serve"
        raise InputError("a device lives by the wall clock. Set mode to realtime.", key)
    for name, section in settings.components.items():  # a run's stored scenario has ours
        if name.lower() == SERVER and not (section.class_name or "").startswith(f"{ServedDevices.__module__}:"):
            raise InputError("the name is taken by the served devices.", f"components.{name}")
    kind = serving_kind(served, cells)
    if "command" in kind.outputs and settings.bus.model == "settled":
        raise InputError("converters that a client sets need their currents stepped. Set this to dynamic.", "bus.model")
    server = {
        "class": name_of(kind),
        "settings": {"devices": served},
        "period_s": period_s,
        "delay_s": period_s,
        "host": settings.plant.host,
        "inputs": {port: {"from": _SOURCES[port], "delay_s": 0} for port in kind.inputs},
    }
    changes: dict[str, Any] = {"components": settings.components | {SERVER: AddedSection.model_validate(server)}}
    for role in ROLES.values():
        section = getattr(settings, role.key)
        with keyed(f"{role.key}.class"):
            reader = load_class(section.class_name, Component) if section.class_name else role.built_in
        inputs = dict(section.inputs)
        for port in (port for port in kind.outputs if port in reader.inputs and port in role.writers):
            source = inputs.get(port, Source())
            inputs[port] = source.model_copy(update={"source": source.source or f"{SERVER}.{port}"})
        if inputs != section.inputs:
            changes[role.key] = section.model_copy(update={"inputs": inputs})
    return settings.model_copy(update=changes)


def check_devices_apart(loops: Mapping[str, ScenarioSettings]) -> None:
    """Loops inherit the `devices` at the top, but no two may command one real device, or serve at one address."""
    owners: dict[tuple[Any, ...], str] = {}
    for loop, settings in loops.items():
        real = settings.plant.rig and not settings.plant.rig.emulated
        devices = {name: each for name, each in settings.devices.items() if each.serve or real}
        for name, members in members_of(devices, settings.pack.cells).items():
            for member in members:
                link, serves = member.link, devices[name].serve
                places = [()] if serves else [(getattr(link, "unit", 0), each.place.name) for each in member.written]
                for place in places:
                    if (other := owners.setdefault((settings.plant.host, link.address, *place), loop)) != loop:
                        raise InputError(
                            f"loop {other} {'serves' if serves else 'commands'} {link.address} too. Give each its own.",
                            f"{LOOPS}.{loop}.devices.{name}",
                        )
