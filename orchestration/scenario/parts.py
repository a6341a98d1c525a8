"""From a scenario's sections to its components."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...components.adapters.electrochemical.plant import PybammPlant
from ...components.adapters.fmi import placing
from ...components.adapters.fmi.component import SIGNALS
from ...components.demand.cycler.finish import Finish
from ...components.recorder import JOURNAL
from ...components.site_recorder import SiteRecorder
from ...protocols import Component, InputError
from ...protocols.clock import Clock
from ...protocols.encoding import wire_fields
from ...protocols.errors import keyed, suggest
from ...protocols.gathering import message_type
from ...protocols.hosting.loading import load_class
from ...protocols.messages import BUILT_IN_MESSAGES
from ...protocols.signals import Signals
from ...protocols.validation import validate
from .part import Part
from .roles import ALTERNATIVES, ROLES, Role, duties
from .settings import AddedSection, RecordSection, ScenarioSettings
from .slot import Slot

MAX_COPIES = 10_000
MAX_PROGRAM_COPIES = 100  # since each is a process


def parts_of(settings: ScenarioSettings, loop: str, folder: Path) -> Iterator[Part]:
    """The components of one loop."""
    asked, parts = duties(settings), []
    for name, role in ROLES.items():
        with keyed(role.key):
            parts.append(replace(_part(name, role.key, getattr(settings, role.key), folder), **asked.get(name, {})))
    for part in (*parts, *_added(settings.components, folder, settings.pack.cells)):
        yield replace(part, keeps_messages=settings.record.messages).in_loop(loop)


def site_parts(sections: Mapping[str, AddedSection], loops: list[ScenarioSettings], folder: Path) -> list[Part]:
    """The components that belong to no loop, with a recorder of their own that keeps up with every loop's."""
    records = [loop.record for loop in loops]
    keeps_messages = any(record.messages for record in records)
    parts = [replace(part, keeps_messages=keeps_messages) for part in _added(sections, folder, None)]
    if any(part.outputs and getattr(part.slot, "recorded", None) != [] for part in parts):
        record = RecordSection(period_s=min(record.period_s for record in records))
        clock = Clock.every(record.period_s)
        parts.append(Part("recorder", "record", record, clock, SiteRecorder, record, {}, {}, files=(JOURNAL,)))
    if all(loop.demand.protocol and not loop.demand.is_own for loop in loops):
        parts.append(_finish(sections, min(loop.demand.period_s for loop in loops)))
    return parts


def _finish(sections: Mapping[str, AddedSection], period_s: float) -> Part:
    name = "finish"
    while name in map(str.lower, sections):
        name += "_"
    slot = Slot.model_validate({"inputs": {"loads": "*.demand.load"}})
    return Part(name, "demand", slot, Clock.every(period_s), Finish, Finish.Settings(), Finish.inputs, {})


def _added(sections: Mapping[str, AddedSection], folder: Path, cells: int | None) -> Iterator[Part]:
    taken = {*ROLES, "launcher", "emulator"}
    for name, section in sections.items():
        with keyed(key := f"components.{name}"):
            if name.lower() in taken:  # some file systems ignore case
                raise InputError("the name is taken. To replace a built-in, use its own section.")
            taken.add(name.lower())
            part = _part(name, key, section, folder)
            for port in set(section.recorded or ()) - part.outputs.keys():
                raise InputError(f"{name} has no output '{port}'. {suggest(port, part.outputs)}", "recorded")
            with keyed("count"):
                count = _count(section, cells)
        yield from [replace(part, name=f"{name}.{index}", index=index, count=count) for index in range(count)] or [part]


def _count(section: AddedSection, cells: int | None) -> int:
    if section.count == "cells" and cells is None:
        raise InputError("this component is in no loop, so it has no cells. Give a number, or move it into a loop.")
    count = (cells if section.count == "cells" else section.count) or 0
    most, what = (MAX_PROGRAM_COPIES, "program") if section.command else (MAX_COPIES, "class")
    if count > most:
        raise InputError(f"{count:,} copies of a {what} are too many. The limit is {most:,}.")
    return count


def _part(name: str, key: str, section: Any, folder: Path) -> Part:
    clock, role = Clock.every(section.period_s), ROLES.get(name)
    others = ALTERNATIVES.get(name, {})
    asked = [each for each in ("command", "fmu", *others) if getattr(section, each, None)]
    if len(asked) > 1 and asked != ["command", "rig"]:  # a program may take a rig's place, and leave its keys
        raise InputError(f"`{asked[0]}` is given too. Keep one of the two.", asked[-1])
    if section.command:
        return Part(name, key, section, clock, None, section.settings, *_declared_ports(section, role))
    if section.fmu:
        inputs, outputs = _declared_ports(section, role)
        kind, settings = placing.place(section, name if role else None, outputs)
        return Part(name, key, section, clock, kind, settings, inputs, outputs | {SIGNALS: Signals})
    if role and not section.class_name:
        kind, settings = others[asked[0]] if asked else role.built_in, section
    else:
        kind = _own_class(section)
        settings = _own_settings(kind, section, role, folder)
    return Part(name, key, section, clock, kind, settings, kind.inputs, kind.outputs)


def _declared_ports(section: Slot, role: Role | None) -> tuple[dict[str, Any], dict[str, type]]:
    """The inputs and outputs of a program or an FMU: those that its section declares, and those of its role."""
    for port, message in section.outputs.items():
        if message not in BUILT_IN_MESSAGES:
            raise InputError(f"unknown message type. {suggest(message, BUILT_IN_MESSAGES)}", f"outputs.{port}")
    inputs = dict.fromkeys(section.inputs)
    outputs = {port: BUILT_IN_MESSAGES[message] for port, message in section.outputs.items()}
    return (inputs | dict(role.built_in.inputs), dict(role.built_in.outputs) | outputs) if role else (inputs, outputs)


def _own_class(section: Any) -> type[Component]:
    with keyed("class"):
        kind = load_class(section.class_name, Component)
        for message in (*map(message_type, kind.inputs.values()), *kind.outputs.values()):
            wire_fields(message)  # refuses a type that cannot be sent
    if getattr(section, "pybamm", None) and not issubclass(kind, PybammPlant):
        raise InputError("`class` is given too. Keep one of the two, or subclass PybammPlant.", "pybamm")
    return kind


def _own_settings(kind: type[Component], section: Slot, role: Role | None, folder: Path) -> Any:
    """A subclass of a built-in also takes that one's keys from the section, as the built-in would."""
    given = section.settings or {}
    if role and isinstance(given, dict):
        built_in = PybammPlant if issubclass(kind, PybammPlant) else role.built_in
        if issubclass(kind.Settings, built_in.Settings):
            given = {key: getattr(section, key) for key in built_in.Settings.model_fields} | given
    with keyed("settings"):
        return validate(kind.Settings, given, folder)
