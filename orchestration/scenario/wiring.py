"""From a scenario's sections to its components and the links between them."""

import graphlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...components.adapters.electrochemical.plant import PybammPlant
from ...components.adapters.fmi import placing
from ...components.adapters.fmi.component import SIGNALS
from ...protocols import Component, InputError
from ...protocols.clock import Clock, to_ns
from ...protocols.encoding import wire_fields
from ...protocols.errors import keyed, suggest
from ...protocols.hosting.loading import load_class
from ...protocols.links import Link
from ...protocols.messages import BUILT_IN_MESSAGES
from ...protocols.signals import Signals
from ...protocols.validation import validate
from .part import Part
from .roles import ALTERNATIVES, ROLES, Role, duties
from .settings import ScenarioSettings
from .slot import Slot
from .source import Source

MAX_SAMPLES_HELD = 100_000


class Wiring(NamedTuple):
    parts: dict[str, Part]  # each after those that it reads without delay
    links: list[Link]


def wire(settings: ScenarioSettings, folder: Path) -> Wiring:
    sections = {name: (role.key, getattr(settings, role.key)) for name, role in ROLES.items()}
    taken = {*ROLES, "launcher", "emulator"}
    for name, section in settings.components.items():
        if name.lower() in taken:  # some file systems ignore case
            raise InputError("the name is taken. To replace a built-in, use its own section.", f"components.{name}")
        taken.add(name.lower())
        sections[name] = f"components.{name}", section
    parts, asked = {}, duties(settings)
    for name, (key, section) in sections.items():
        with keyed(key):
            parts[name] = replace(_part(name, key, section, folder), **asked.get(name, {}))
    links = []
    for part in parts.values():
        with keyed(part.key):
            links += _links_into(part, parts, settings.seed)
    _bind_fmus(settings, parts, links)
    links += _signal_links(parts)
    return Wiring({name: parts[name] for name in _stepping_order(parts, links)}, links)


def _bind_fmus(settings: ScenarioSettings, parts: dict[str, Part], links: list[Link]) -> None:
    """Tell each FMU in `parts` what its inputs are linked to, which only the links can say."""
    one_host = settings.placement == "fused" or len({part.slot.host for part in parts.values()}) == 1
    for part in [part for part in parts.values() if part.slot.fmu]:
        with keyed(part.key):
            sources = {link.input: (parts[link.writer], link.output) for link in links if link.reader == part.name}
            sent = {port: (writer.outputs[output], writer.settings) for port, (writer, output) in sources.items()}
            parts[part.name] = replace(part, settings=placing.reading(part.settings, sent, settings.pack.cells))
            if one_host:  # else it is for the host that runs it to say
                placing.check_platform(part.settings)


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
        for message in (*kind.inputs.values(), *kind.outputs.values()):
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


def _links_into(reader: Part, parts: dict[str, Part], seed: int) -> list[Link]:
    for port in reader.slot.inputs:
        if port not in reader.inputs:
            raise InputError(f"{reader.name} has no such input. {suggest(port, reader.inputs)}", f"inputs.{port}")
    writers = ROLES[reader.name].writers if reader.name in ROLES else {}
    outputs = {f"{part.name}.{port}": (part, port) for part in parts.values() for port in part.outputs}
    links = []
    for port, expected in reader.inputs.items():
        with keyed(f"inputs.{port}"):
            source = reader.slot.inputs.get(port) or Source()
            if source.source is None and port in writers:
                # The recorder notes things as they happen, whenever they take effect.
                delay_s = 0.0 if reader.name == "recorder" and source.delay_s is None else source.delay_s
                source = source.model_copy(update={"source": f"{writers[port]}.{port}", "delay_s": delay_s})
            if source.source is None:
                raise InputError(f"this input is not wired. Give the output that it reads. {suggest('', outputs)}")
            if source.source not in outputs:
                raise InputError(f"there is no output '{source.source}'. {suggest(source.source, outputs)}")
            writer, output = outputs[source.source]
            sent = writer.outputs[output]
            if expected and sent.__name__ != expected.__name__:
                raise InputError(f"it takes {expected.__name__}, and {source.source} sends {sent.__name__}.")
            delay_ns = to_ns((writer.slot.delay_s or 0.0) if source.delay_s is None else source.delay_s)
            link = Link(writer.name, output, reader.name, port, delay_ns, writer.clock, reader.clock)
            link = link._replace(faults=source.faults(seed, link.name))
            _check_faults(link, reader)
            if delay_ns and writer.kind and writer.kind.first_outputs is Component.first_outputs:
                raise InputError(
                    f"the link from {source.source} is delayed, so it needs a first value. Give "
                    f"{writer.kind.__name__} a first_outputs method, or set {writer.key}.delay_s to 0."
                )
        links.append(link)
    return links


def _check_faults(link: Link, reader: Part) -> None:
    if not link.faults:
        return
    if reader.kind is None:
        raise InputError(
            "a program reads its links by itself, so packloop cannot lose or jitter their samples. Put a Python "
            "component that passes the message on in between, and give its input these keys."
        )
    if (held := link.samples_in_flight + link.faults.jitter_ns // link.writer_clock.time_ns(1)) > MAX_SAMPLES_HELD:
        raise InputError(
            f"this link would hold {held:,} samples at a time, and one that can fail holds at most "
            f"{MAX_SAMPLES_HELD:,}. Lengthen the period of {link.writer}, or shorten the delay, the jitter or the "
            f"period of {link.reader}."
        )


def _signal_links(parts: dict[str, Part]) -> list[Link]:
    """The recorder also hears every output of an added component, and any FMU's signals."""
    recorder = parts["recorder"]
    if not getattr(recorder.kind, "takes_signals", False):
        return []
    return [
        Link(part.name, port, recorder.name, f"{part.name}.{port}", 0, part.clock, recorder.clock)
        for part in parts.values()
        for port in part.outputs
        if (placing.has_signals(part.settings) if part.slot.fmu and port == SIGNALS else part.name not in ROLES)
    ]


def _stepping_order(parts: dict[str, Part], links: list[Link]) -> list[str]:
    needs = {name: [link.writer for link in links if link.reader == name and not link.delay_ns] for name in parts}
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise InputError(
            f"{' -> '.join(cycle)} is a cycle without delay, so none of them can step first. Give one a delay.",
            f"{parts[cycle[0]].key}.delay_s",
        ) from None
