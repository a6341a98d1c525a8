"""The message that tells a component's process all that it needs: made by its host, read by the worker."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...protocols import Bus, Context, Converter, Limits, Pack
from ...protocols.clock import Clock, to_ns
from ...protocols.hosting.neighbours import own_search_path
from ...protocols.links import Faults, Link
from ...protocols.schedule import DailyLimits
from ..engine.cuts import cuts_of
from ..engine.lifecycle import Message
from ..scenario.names import MAIN_HOST
from .keys import Keys

if TYPE_CHECKING:
    from ..scenario.scenario import Scenario

_CONTEXT_FIELDS = (
    "name",
    "index",
    "count",
    "loop",
    "period_s",
    "delay_s",
    "jitter_s",
    "timeout_s",
    "duration_s",
    "periods_s",
    "seed",
    "realtime",
    "armed",
)


def describe_link(scenario: "Scenario", link: Link, name: str, writing: bool, local: str, address: str) -> Message:
    """One end of a link. `local` is where to bind for a peer on this host, `address` for one on another."""
    own_host, peer_host = (scenario.parts[end].slot.host for end in (name, link.reader if writing else link.writer))
    remote = own_host != peer_host
    # The launcher's host listens where it can, so that a node's firewall need let nothing in.
    binds = own_host == MAIN_HOST if remote and MAIN_HOST in (own_host, peer_host) else not writing
    # A program that writes a faulty link must send every sample, as it does for a reader that steps at every instant.
    for_program = {"reader_clock": Clock(1)} if link.faults and scenario.parts[name].kind is None else {}
    return link._asdict() | {
        **for_program,
        "name": link.name,
        "queue": 2 * link.samples_in_flight + 8,
        "bind": (f"tcp://{address}:*" if remote else local) if binds else None,
        "peer_host": peer_host,
        "remote": remote,
        "inside": scenario.parts[link.writer].process == scenario.parts[link.reader].process
        and bool(scenario.parts[name].kind),
    }


def setup_message(scenario: "Scenario", name: str, context: Context, own: Any, keys: Keys | None) -> Message:
    part, settings = scenario.parts[name], scenario.settings
    if part.kind:
        own = own.model_dump(mode="json", by_alias=True, include=set(part.kind.Settings.model_fields))
    return {
        "type": "setup",
        **_described(context),
        "clock": part.clock,
        "end_ns": to_ns(settings.duration_s),
        "settings": own,
        "keys": keys and asdict(keys),
        "freeze_timeout_s": settings.freeze_timeout_s,
        "keep_messages": part.keeps_messages,
        "class": part.class_name,
        "tap": part.tap,
        "python_path": own_search_path(),
        "cuts": cuts_of(scenario),
    }


def _described(context: Context) -> Message:
    return {field: getattr(context, field) for field in _CONTEXT_FIELDS} | {
        "pack": {field: values.astype("<f8").tobytes() for field, values in context.pack._asdict().items()},
        "limits": context.limits._asdict(),
        "daily_limits": context.daily_limits,
        "bus": context.bus._asdict(),
        "converter": context.converter._asdict() | {"efficiency": context.converter.efficiency.astype("<f8").tobytes()},
        "folder": context.folder and str(context.folder),
        "loops": {name: _described(each) for name, each in context.loops.items()},
    }


def _limits(values: Iterable[Any]) -> Limits:
    return Limits._make(tuple(value) if isinstance(value, list) else value for value in values)


def read_context(setup: Message) -> Context:
    daily, converter = setup["daily_limits"], setup["converter"]
    return Context(
        **{field: setup[field] for field in _CONTEXT_FIELDS},
        pack=Pack(**{field: np.frombuffer(data, "<f8").copy() for field, data in setup["pack"].items()}),
        limits=_limits(setup["limits"].values()),
        daily_limits=daily and DailyLimits(tuple(daily[0]), tuple(map(_limits, daily[1]))),
        bus=Bus(**setup["bus"]),
        converter=Converter(**converter | {"efficiency": np.frombuffer(converter["efficiency"], "<f8").copy()}),
        folder=setup["folder"] and Path(setup["folder"]),
        loops={name: read_context(each) for name, each in setup["loops"].items()},
    )


def read_link(end: Message) -> Link:
    link = Link._make(Clock(*end[field]) if field.endswith("clock") else end[field] for field in Link._fields)
    faults = link.faults and Faults(*link.faults)
    return link._replace(faults=faults and faults._replace(outages_ns=tuple(map(tuple, faults.outages_ns))))
