"""Feeds one component the inputs that it had in a run, and finds where its outputs first differ."""

import contextlib
import dataclasses
import functools
import logging
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...hil_bridge.bridge import Bridge
from ...protocols import Component, InputError, Inputs
from ...protocols.clock import NS_PER_S
from ...protocols.encoding import Codec, decode_fields
from ...protocols.errors import suggest
from ...protocols.gathering import Gathering, type_on
from ..engine.message_log import StreamReader, message_log_path
from ..results.run import Run, open_run
from ..results.stored.contents import whole_of
from ..scenario.scenario import load_scenario


@dataclasses.dataclass(frozen=True)
class Difference:
    time_s: float
    where: str  # PORT.FIELD, with an index into an array
    recorded: Any
    replayed: Any


@dataclasses.dataclass(frozen=True)
class Replay:
    steps: int  # that gave the same outputs
    difference: Difference | None


def replay(
    run: Run | str | os.PathLike[str],
    component: str,
    overrides: Mapping[str, Any] | None = None,
    *,
    tolerance: float = 0.0,
) -> Replay:
    """Feed one `component` of `run` the inputs that it had, and compare its outputs with the recorded ones.

    The run needs `record.messages`. `overrides` changes its scenario, as for `load_scenario`, and `tolerance` is the
    relative difference to let pass. The component runs in this process, where a debugger can follow it, and its
    exceptions come through. Returns the number of `steps` that agree, and the first `difference` or None.
    """
    folder = open_run(run).folder
    if whole := whole_of(folder):
        folder, component = whole, f"{folder.resolve().name}.{component}"
    # Only this component is built, so this computer needs neither the rig's drivers nor its files.
    plants = {f"{loop}.plant": f"loops.{loop}.plant" for loop in open_run(folder).loops} or {"plant": "plant"}
    without_rigs = {f"{key}.rig": None for plant, key in plants.items() if plant != component}
    scenario = load_scenario(folder / "scenario.yaml", without_rigs | dict(overrides or {}))
    if component not in scenario.parts:
        raise InputError(f"the run has no component '{component}'. {suggest(component, scenario.parts)}")
    part = scenario.parts[component]
    path = message_log_path(part.folder_in(folder), part.local_name)
    if part.kind is None or issubclass(part.kind, Bridge) or not part.outputs:
        raise InputError(f"{component} drives hardware, is a program of its own or has no outputs. Replay another.")
    if not path.exists():
        raise InputError(f"{folder} has no messages. Run it again with --set record.messages=true.")
    quiet = logging.Logger(component)
    quiet.addHandler(logging.NullHandler())
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1, "blas"):
        context = dataclasses.replace(scenario.context(component, Path(scratch)), log=quiet)
        with contextlib.closing(part.kind(part.settings, context)) as built:
            return _feed(built, path, tolerance)


def _feed(component: Component, path: Path, tolerance: float) -> Replay:
    writers = {port: Codec(kind) for port, kind in component.outputs.items()}
    reader = functools.cache(lambda port: Codec(type_on(port, component.inputs)))
    messages, stamps_ns, steps = {}, {}, 0
    component.first_outputs()  # as in the run, since it may draw random numbers
    for time_ns, arrived, ages_s, recorded in StreamReader(path).read():
        for port, frame in arrived.items():
            stamps_ns[port], messages[port] = reader(port).decode(frame)
        inputs = Gathering(component.inputs, messages).gather(
            Inputs(messages, dict.fromkeys(messages, 0.0), dict(stamps_ns))
        )
        inputs.age_s = ages_s
        outputs = component.step(time_ns, inputs)
        for port, frame in recorded.items():
            then, now = (
                writers[port].decode(each)[1] for each in (frame, writers[port].encode(time_ns, outputs[port]))
            )
            logged = decode_fields(frame)[1]  # an older log lacks the fields that came later
            for name in (field.name for field in dataclasses.fields(then) if field.compare and field.name in logged):
                if found := _differ(getattr(then, name), getattr(now, name), tolerance):
                    return Replay(steps, Difference(time_ns / NS_PER_S, f"{port}.{name}{found[0]}", *found[1:]))
        steps += 1
    return Replay(steps, None)


def _differ(then: Any, now: Any, tolerance: float) -> tuple[str, Any, Any] | None:
    """None if the two agree. Otherwise the index at which they first differ, as text, and the two values there."""
    if not isinstance(then, np.ndarray | float):
        return None if then == now else ("", then, now)
    if np.shape(then) != np.shape(now):
        return "", f"{np.size(then)} values", f"{np.size(now)} values"
    same = np.isclose(then, now, rtol=tolerance, atol=0, equal_nan=True)
    if same.all():
        return None
    if isinstance(then, float):
        return "", then, now
    at = same.argmin()
    return f"[{at}]", float(then[at]), float(now[at])
