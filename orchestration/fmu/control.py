"""A scenario's estimator, controller and planner, stepped by an FMI host in place of packloop's plant and demand."""

import contextlib
import dataclasses
import logging
import math
import tempfile
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from ...components.plant.sensors import Sensors
from ...protocols import Array, Forecast, InputError, Measurement
from ...protocols.clock import NS_PER_S
from ...protocols.encoding import Codec, Snapshot, decode_fields
from ...protocols.errors import ComponentError
from ...protocols.links import Link
from ..engine.fused import Queue, fuse, own_context, recipes_of
from ..engine.lifecycle import Life
from ..engine.ports import Channel
from ..engine.simulation import Simulation
from ..engine.stepping import ENDLESS_NS
from ..scenario.scenario import Scenario, load_scenario

FROM_HOST = {("plant", "measurement"), ("demand", "forecast")}
_HOSTS_KINDS = {"measurement": Measurement, "forecast": Forecast}
_PERFECT = "Remove its jitter, loss and outages, and model them in the host."
_MOST_SOC, _LEAST_K = 1.5, 150.0  # beyond these, an input is in another unit


def control_parts(scenario: Scenario) -> list[str]:
    """The controller and all that it depends on, short of the plant and the demand, in stepping order."""
    parts = scenario.only_loop.parts
    if any(link.faults and (link.reader, link.input) == ("plant", "command") for link in scenario.links):
        raise InputError(f"the host reads this link. {_PERFECT}", "plant.inputs.command")
    needed, waiting = set(), ["controller"]
    while waiting:
        needed.add(name := waiting.pop())
        part = parts[name]
        if part.kind is None or (part.class_name or "").startswith("__main__:"):
            raise InputError("only a class in a file or a package, or an FMU, can be exported. Use one.", part.key)
        for link in (link for link in scenario.links if link.reader == name):
            if link.faults and (link.writer, link.output) in FROM_HOST:
                raise InputError(f"the host feeds this link. {_PERFECT}", f"{part.key}.inputs.{link.input}")
            if link.writer in ("plant", "demand", "recorder") and (link.writer, link.output) not in FROM_HOST:
                raise InputError(
                    f"an exported FMU has no {link.writer}.{link.output}, only plant.measurement and demand.forecast.",
                    f"{part.key}.inputs.{link.input}",
                )
            if (link.writer, link.output) not in FROM_HOST and link.writer not in needed:
                waiting.append(link.writer)
    return [name for name in parts if name in needed]


class _FromHost(Queue):
    """Carries one of the host's inputs, which is held through the host's step."""

    def __init__(self, link: Link, kind: type, control: "Control") -> None:
        self.newest_only, snapshot = True, Codec(kind).snapshot
        # Stamped as packloop's own plant would have, since the hard limits allow for a sample's age.
        self.receive = lambda: snapshot(control.given_ns - link.delay_ns, control.given[link.output])


class Control:
    """A simulation whose plant and demand are the host's. Each component steps at its own instants."""

    def __init__(self, scenario_file: Path, warnings: logging.Handler) -> None:
        scenario = load_scenario(scenario_file)
        self.reference_A = np.zeros(scenario.pack.cells)
        self.given: dict[str, Any] = {}
        self.given_ns = 0
        self._in_service = np.ones(scenario.pack.cells)
        self._closing = contextlib.ExitStack()
        folder = Path(self._closing.enter_context(tempfile.TemporaryDirectory(prefix="packloop-")))
        self._simulation = self._closing.enter_context(Simulation())
        self._plant = scenario.parts["plant"].settings, own_context(scenario, "plant", folder)
        self._sensors: Sensors | None = None  # made at the first step, when the first guess of the SoC is known
        self._estimate = scenario.pack.initial_soc, np.zeros(scenario.pack.cells)
        self._read_s = 0.0
        names = control_parts(scenario)
        channels: dict[Link, Channel] = {
            link: Queue() if link.writer in names else _FromHost(link, _HOSTS_KINDS[link.output], self)
            for link in scenario.links
            if link.reader in names
        }
        self._command = next(link for link in scenario.links if (link.reader, link.input) == ("plant", "command"))
        self._commands: deque[Snapshot] = deque()
        channels[self._command] = to_host = Queue(newest_only=True)
        to_host.send = self._commands.append

        def life_of(name: str) -> Life:
            life = Life(own_context(scenario, name, folder), lambda message: None)
            life.log.addHandler(warnings)
            return life

        fuse(self._simulation, recipes_of(scenario, names, ENDLESS_NS), channels, life_of)
        self._simulation.start()
        self._log = self._simulation.lives["controller"].log
        self._period_s = scenario.parts["controller"].clock.period_s
        self._start_s: float | None = None
        self._reached_s = 0.0
        self._warned: set[str] = set()

    @property
    def outputs(self) -> Array:
        return np.concatenate([self.reference_A, *(self._estimate if self._plant[0].estimator else ())])

    def step(self, time_s: float, step_s: float, inputs: Array) -> str | None:
        """Leaves in `reference_A` the command that stands at the step's end. Returns the reason, if it is to stop."""
        if self._start_s is None:
            self._start_s = self._reached_s = time_s
        # A host that adds up its time in floats is a little off each instant, on either side.
        slack_s = 1e-3 * min(step_s, self._period_s) + 4 * math.ulp(time_s)
        self._check_step(time_s, step_s, slack_s)
        self._reached_s = time_s + step_s
        began_ns, slack_ns = round((time_s - self._start_s) * NS_PER_S), math.ceil(slack_s * NS_PER_S)
        end_ns = round((self._reached_s - self._start_s) * NS_PER_S)
        soc, temperature_K, current_A, voltage_V = inputs[:-2].reshape(4, -1)
        self._check_units(soc, temperature_K)
        measured = Measurement(soc, temperature_K, current_A, voltage_V, self._in_service, float(inputs[-2]))
        self.given = {
            "measurement": self._read(measured, time_s),
            "forecast": Forecast(began_ns / NS_PER_S + np.array([0.0, self._period_s]), inputs[-1:]),
        }
        while (due_ns := self._simulation.next_ns) < end_ns - slack_ns:
            self.given_ns = min(due_ns, began_ns + slack_ns)
            try:
                self._simulation.advance(due_ns)
            except Exception as error:
                error.add_note(f"{self._simulation.at_fault.name} failed at {due_ns / NS_PER_S:g} s:")
                raise
        if step_s:
            self._take(end_ns + slack_ns - self._command.delay_ns)
        built = (stepper.component for stepper in self._simulation.steppers)
        return next((f"{each.context.name}: {each.stop_reason}" for each in built if each.stop_reason), None)

    def close(self) -> None:
        self._closing.close()

    def _read(self, measured: Measurement, time_s: float) -> Measurement:
        """With the estimate and the margins that packloop's own plant would add."""
        if self._sensors is None:
            settings, context = self._plant
            first = {"initial_soc": measured.soc.clip(0, 1), "initial_temperature_K": measured.temperature_K.copy()}
            context = dataclasses.replace(context, pack=context.pack._replace(**first))
            self._sensors, self._read_s = Sensors(settings, context, simulated=False), time_s
        seen = self._sensors.read(measured, max(time_s - self._read_s, 0.0))
        self._estimate, self._read_s = self._sensors.estimate, time_s
        return seen

    def _check_step(self, time_s: float, step_s: float, slack_s: float) -> None:
        period_s = self._period_s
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
            self._log.warning("%s", text)

    def _take(self, sent_by_ns: int) -> None:
        """Take up the newest command that was sent by then."""
        commands = self._commands
        while len(commands) > 1 and commands[1][0] <= sent_by_ns:
            commands.popleft()
        current_A = decode_fields(commands[0])[1]["current_A"]
        if len(current_A) != len(self.reference_A) or not np.isfinite(current_A).all():
            raise ComponentError(f"the controller must command {len(self.reference_A)} finite currents, and did not")
        self.reference_A = current_A
