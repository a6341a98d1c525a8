"""The links between a scenario's components, and the order in which they step."""

import functools
import graphlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from ...components.adapters.fmi import placing
from ...components.adapters.fmi.component import SIGNALS
from ...protocols import Component, Context, InputError
from ...protocols.clock import to_ns
from ...protocols.errors import keyed, suggest
from ...protocols.gathering import gathers, message_type
from ...protocols.links import Link
from .addresses import Addresses
from .part import Part
from .roles import ROLES
from .source import Source

MAX_LINKS = 200_000
MAX_SAMPLES_HELD = 100_000


class Wiring(NamedTuple):
    parts: dict[str, Part]  # each after those that it reads without delay
    links: list[Link]


def wire(given: Iterable[Part], common: Mapping[str, Context], is_fused: bool) -> Wiring:
    """`common` has what the parts of each loop are told, by the loop's name."""
    parts = {part.name: part for part in given}
    addresses, links = Addresses(parts.values()), []
    one_host = is_fused or len({part.slot.host for part in parts.values()}) == 1
    for part in list(parts.values()):
        with keyed(part.key):
            links += (inlets := list(_links_into(part, addresses, common[part.loop].seed)))
            if len(links) > MAX_LINKS:
                raise InputError(f"a scenario may have {MAX_LINKS:,} links. Let each copy read only its `neighbours`.")
            if part.slot.fmu:
                parts[part.name] = _bound(part, inlets, parts, common[part.loop].pack.cells, one_host)
    links += _signal_links(parts)
    return Wiring({name: parts[name] for name in _stepping_order(parts, links)}, links)


def _bound(fmu: Part, inlets: list[Link], parts: dict[str, Part], cells: int, one_host: bool) -> Part:
    """An FMU that knows what its inputs are linked to, which only the links can say."""
    sent = {link.input: (parts[link.writer].outputs[link.output], parts[link.writer].settings) for link in inlets}
    bound = replace(fmu, settings=placing.reading(fmu.settings, sent, cells))
    if one_host:  # else it is for the host that runs it to say
        placing.check_platform(fmu.settings)
    return bound


def _links_into(reader: Part, addresses: Addresses, seed: int) -> Iterator[Link]:
    for port in reader.slot.inputs:
        if port not in reader.inputs:
            raise InputError(f"{reader.name} has no such input. {suggest(port, reader.inputs)}", f"inputs.{port}")
    for port, expected in reader.inputs.items():
        with keyed(f"inputs.{port}"):
            source = _source(reader, port)
            if gathers(expected):
                ends = {f"{port}[{place}]": each for place, each in enumerate(addresses.several(source, reader))}
            else:
                ends = {port: addresses.one(source, reader)}
            for end, (writer, output) in ends.items():
                yield _link(writer, output, reader, end, message_type(expected), source, seed)


def _source(reader: Part, port: str) -> Source:
    """The input's keys, with the output that its role reads if they name none."""
    source, role = reader.slot.inputs.get(port) or Source(), ROLES.get(reader.local_name)
    if source.source is None and role and port in role.writers:
        # The recorder notes things as they happen, whenever they take effect.
        delay_s = 0.0 if reader.local_name == "recorder" and source.delay_s is None else source.delay_s
        return source.model_copy(update={"source": f"{role.writers[port]}.{port}", "delay_s": delay_s})
    return source


def _link(writer: Part, output: str, reader: Part, port: str, expected: type | None, source: Source, seed: int) -> Link:
    sent, address = writer.outputs[output], f"{writer.name}.{output}"
    if expected and sent.__name__ != expected.__name__:
        raise InputError(f"it takes {expected.__name__}, and {address} sends {sent.__name__}.")
    delay_ns = to_ns((writer.slot.delay_s or 0.0) if source.delay_s is None else source.delay_s)
    if delay_ns and writer.kind and writer.kind.first_outputs is Component.first_outputs:
        raise InputError(
            f"the link from {address} is delayed, so it needs a first value. Give "
            f"{writer.kind.__name__} a first_outputs method, or set {writer.key}.delay_s to 0."
        )
    # Named as within its loop, so that a loop loses the same samples alone as among others.
    stream = (
        f"{writer.local_name if writer.loop == reader.loop else writer.name}.{output} -> {reader.local_name}.{port}"
    )
    faults = source.faults(seed, stream)
    link = Link(writer.name, output, reader.name, port, delay_ns, writer.clock, reader.clock, faults)
    _check_faults(link, reader)
    return link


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


def _signal_links(parts: dict[str, Part]) -> Iterator[Link]:
    """A loop's recorder also hears every output of its added components, and any FMU's signals."""
    for part in parts.values():
        recorder = parts.get(part.sibling("recorder"))
        if recorder and getattr(recorder.kind, "takes_signals", False):
            for port in filter(functools.partial(_is_signal, part), part.outputs):
                yield Link(part.name, port, recorder.name, f"{part.local_name}.{port}", 0, part.clock, recorder.clock)


def _is_signal(part: Part, port: str) -> bool:
    if (recorded := getattr(part.slot, "recorded", None)) is not None and port not in recorded:
        return False
    return placing.has_signals(part.settings) if part.slot.fmu and port == SIGNALS else part.local_name not in ROLES


def _stepping_order(parts: dict[str, Part], links: list[Link]) -> list[str]:
    needs = defaultdict(list, {name: [] for name in parts})
    for link in links:
        needs[link.reader] += [] if link.delay_ns else [link.writer]
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise InputError(
            f"{' -> '.join(cycle)} is a cycle without delay, so none of them can step first. Give one a delay.",
            f"{parts[cycle[0]].key}.delay_s",
        ) from None
