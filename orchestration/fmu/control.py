"""A scenario's controller and planner, stepped by an FMI host in place of packloop's plant and demand."""

import contextlib
import dataclasses
import logging
import math
import tempfile
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from ...protocols import Array, Component, Forecast, InputError, Inputs, Measurement
from ...protocols.clock import NS_PER_S
from ...protocols.encoding import Codec
from ...protocols.errors import ComponentError
from ...protocols.links import FIRST_STAMP_NS, Link
from ..scenario.scenario import Scenario, load_scenario

FROM_HOST = {("plant", "measurement"), ("demand", "forecast")}
_MOST_SOC, _LEAST_K = 1.5, 150.0  # beyond these, an input is in another unit


def control_parts(scenario: Scenario) -> list[str]:
    """The controller and all that it depends on, short of the plant and the demand, in stepping order."""
    needed, waiting = set(), ["controller"]
    while waiting:
        needed.add(name := waiting.pop())
        part = scenario.parts[name]
        if part.kind is None or (part.class_name or "").startswith("__main__:"):
            raise InputError("only a class in a file or a package, or an FMU, can be exported. Use one.", part.key)
        for link in (link for link in scenario.links if link.reader == name):
            if link.writer in ("plant", "demand", "recorder") and (link.writer, link.output) not in FROM_HOST:
                raise InputError(
                    f"an exported FMU has no {link.writer}.{link.output}, only plant.measurement and demand.forecast.",
                    f"{part.key}.inputs.{link.input}",
                )
            if (link.writer, link.output) not in FROM_HOST and link.writer not in needed:
                waiting.append(link.writer)
    return [name for name in scenario.parts if name in needed]


class _Samples:
    """What one link carries. As in a run, the reader gets a decoded copy."""

    def __init__(self, link: Link, kind: type) -> None:
        self.link, self._codec, self._queue = link, Codec(kind), deque[tuple[int, Any]]()

    def add(self, stamp_ns: int, message: Any) -> None:
        self._queue.append(self._codec.decode(self._codec.encode(stamp_ns, message)))

    def read(self, time_ns: int) -> tuple[int, Any]:
        """The newest sample that has arrived by then, with its stamp."""
        queue = self._queue
        while len(queue) > 1 and queue[1][0] + self.link.delay_ns <= time_ns:
            queue.popleft()
        return queue[0]


class Control:
    """Each component steps at its own instants within the host's step, with the host's inputs held."""

    def __init__(self, scenario_file: Path, warnings: logging.Handler) -> None:
        self._scenario = scenario = load_scenario(scenario_file)
        self.reference_A = np.zeros(scenario.pack.cells)
        self._in_service = np.ones(scenario.pack.cells)
        self._closing = contextlib.ExitStack()
        folder = Path(self._closing.enter_context(tempfile.TemporaryDirectory(prefix="packloop-")))
        self._components: dict[str, Component] = {}
        for name in control_parts(scenario):
            part, log = scenario.parts[name], logging.Logger(name)
            assert part.kind is not None
            log.addHandler(warnings)
            built = part.kind(part.settings, dataclasses.replace(scenario.context(name, folder), log=log))
            self._components[name] = self._closing.enter_context(contextlib.closing(built))
        self._due_ns = dict.fromkeys(self._components, 0)
        self._inlets = {name: [link for link in scenario.links if link.reader == name] for name in self._components}
        self._command = next(link for link in scenario.links if (link.reader, link.input) == ("plant", "command"))
        self._samples = {
            link: _Samples(link, self._components[link.writer].outputs[link.output])
            for link in scenario.links
            if link.writer in self._components and (link.reader in self._components or link == self._command)
        }
        for name, component in self._components.items():
            self._send(name, FIRST_STAMP_NS, component.first_outputs())
        self._start_s: float | None = None
        self._reached_s = 0.0
        self._warned: set[str] = set()

    def step(self, time_s: float, step_s: float, inputs: Array) -> str | None:
        """Leaves in `reference_A` the command that stands at the step's end. Returns the reason, if it is to stop."""
        controller = self._components["controller"].context
        if self._start_s is None:
            self._start_s = self._reached_s = time_s
        # A host that adds up its time in floats is a little off each instant, on either side.
        slack_s = 1e-3 * min(step_s, controller.period_s) + 4 * math.ulp(time_s)
        self._check_step(time_s, step_s, slack_s)
        self._reached_s = time_s + step_s
        began_ns, slack_ns = round((time_s - self._start_s) * NS_PER_S), math.ceil(slack_s * NS_PER_S)
        end_ns = round((self._reached_s - self._start_s) * NS_PER_S)
        soc, temperature_K, current_A, voltage_V = inputs[:-2].reshape(4, -1)
        self._check_units(soc, temperature_K)
        given = {
            "measurement": Measurement(soc, temperature_K, current_A, voltage_V, self._in_service, float(inputs[-2])),
            "forecast": Forecast(began_ns / NS_PER_S + np.array([0.0, controller.period_s]), inputs[-1:]),
        }
        while True:
            # At one instant `min` takes the first, and they are in stepping order.
            name, due_ns = min(self._due_ns.items(), key=lambda item: item[1])
            if due_ns >= end_ns - slack_ns:
                break
            self._step(name, due_ns, given, min(due_ns, began_ns + slack_ns))
            self._due_ns[name] = self._scenario.parts[name].clock.next_ns(due_ns)
        if step_s:
            self._take(self._samples[self._command].read(end_ns + slack_ns)[1].current_A)
        return next((f"{name}: {c.stop_reason}" for name, c in self._components.items() if c.stop_reason), None)

    def close(self) -> None:
        self._closing.close()

    def _check_step(self, time_s: float, step_s: float, slack_s: float) -> None:
        period_s = self._components["controller"].context.period_s
        if not (0 <= step_s < math.inf and abs(time_s - self._reached_s) <= max(slack_s, 1e-9)):
            raise ComponentError(
                f"the host asks for a step of {step_s:g} s from {time_s:g} s, and the last one ended at "
                f"{self._reached_s:g} s. This FMU cannot go back or skip time."
            )
        if step_s > 1.5 * period_s:
            self._warn_once(
                "step",
                f"the host's step of {step_s:g} s is longer than the period of {period_s:g} s that the bus loop is "
                f"tuned for, so it may ring. Export the FMU with --set controller.period_s={step_s:g}",
            )

    def _check_units(self, soc: Array, temperature_K: Array) -> None:
        """Many hosts ignore an FMU's units. An input of 0 may only not be connected yet."""
        if (highest := soc.max()) > _MOST_SOC:
            self._warn_once(
                "soc", f"the host gives an SoC of {highest:g}. Give a fraction from 0 to 1, and not per cent"
            )
        if 0 < (warmest := temperature_K.max()) < _LEAST_K:
            self._warn_once("temperature", f"the host gives a temperature of {warmest:g} K. Give kelvin, and not °C")

    def _warn_once(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            self._components["controller"].context.log.warning("%s", text)

    def _step(self, name: str, time_ns: int, given: dict[str, Any], given_ns: int) -> None:
        messages, stamps_ns = {}, {}
        for link in self._inlets[name]:
            if link in self._samples:
                stamps_ns[link.input], messages[link.input] = self._samples[link].read(time_ns)
            else:  # stamped as packloop's own plant would have, since the hard limits allow for a sample's age
                stamps_ns[link.input], messages[link.input] = given_ns - link.delay_ns, given[link.output]
        ages_s = {port: (time_ns - max(stamp_ns, 0)) / NS_PER_S for port, stamp_ns in stamps_ns.items()}
        try:
            self._send(name, time_ns, self._components[name].step(time_ns, Inputs(messages, ages_s, stamps_ns)))
        except Exception as error:
            error.add_note(f"{name} failed at {time_ns / NS_PER_S:g} s:")
            raise

    def _send(self, name: str, stamp_ns: int, outputs: Any) -> None:
        for link, samples in self._samples.items():
            if link.writer == name and (stamp_ns >= 0 or link.delay_ns):
                samples.add(stamp_ns, outputs[link.output])

    def _take(self, current_A: Array) -> None:
        if len(current_A) != len(self.reference_A) or not np.isfinite(current_A).all():
            raise ComponentError(f"the controller must command {len(self.reference_A)} finite currents, and did not")
        self.reference_A = current_A
