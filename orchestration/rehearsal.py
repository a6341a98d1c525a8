"""A rig's whole loop on a virtual clock: the real components and drivers against the emulator, repeatably."""

import contextlib
import heapq
from typing import Any

from ..hil_bridge.bridge import Bridge
from ..hil_bridge.emulator.virtual import VirtualPc
from ..protocols import Component, Inputs
from ..protocols.clock import NS_PER_S, to_ns
from ..protocols.errors import ComponentError
from .rig import panel_profile, rig_of
from .scenario.scenario import Scenario


class Rehearsal(contextlib.ExitStack):
    """Runs a rig's scenario with no threads, sockets or waiting. The tests and the benchmarks use it.

    Steps take no time. As between processes, a message is read only by steps after the instant at which it was sent.
    `events` has the emulator's events, `outputs` each component's newest messages, and `trip` the cause of a trip.
    With `driven=False` the load plays the demand's profile by itself.
    """

    def __init__(self, scenario: Scenario, driven: bool = True) -> None:
        super().__init__()
        self._scenario, self.events, self.trip = scenario, [], ""
        rig, plant = rig_of(scenario).attached_to("virtual", "virtual", "virtual"), scenario.settings.plant
        if rig.converters.kind == "can":  # the virtual PC's bus is one of Linux's, whatever the scenario names
            rig = rig.model_copy(update={"converters": rig.converters.model_copy(update={"interface": "socketcan"})})
        self.pc = VirtualPc(plant, scenario.context("plant"), panel_profile(scenario), self.events.append)
        plant = plant.model_copy(update={"rig": rig if driven else rig.model_copy(update={"load": None})})
        self.components: dict[str, Component] = {}
        for name, part in scenario.parts.items():
            if part.kind and part.outputs:
                context = scenario.context(name, armed=True)
                built = Bridge(plant, context, self.pc) if name == "plant" else part.kind(part.settings, context)
                self.components[name] = self.enter_context(contextlib.closing(built))
        self.outputs = {name: dict(built.first_outputs()) for name, built in self.components.items()}
        self._stamps_ns = dict.fromkeys(self.components, 0)
        self._agenda = [(0, rank, 0, name) for rank, name in enumerate(self.components)]
        self._epoch_s = self.pc.now_s()

    def run(self, until_s: float) -> "Rehearsal":
        """Go on to this time of the run, or to a trip."""
        agenda, end_ns = self._agenda, to_ns(until_s)
        while (time_ns := agenda[0][0]) <= end_ns and not self.trip:
            self.pc.sleep(self._epoch_s + time_ns / NS_PER_S - self.pc.now_s())
            sent = {}
            while agenda[0][0] == time_ns and not self.trip:
                _, rank, step, name = agenda[0]
                heapq.heapreplace(agenda, (self._scenario.parts[name].clock.time_ns(step + 1), rank, step + 1, name))
                try:
                    sent[name] = self.components[name].step(time_ns, self._inputs(name, time_ns, sent))
                except ComponentError:
                    if not (trip := self.components["plant"].status()["trip"]):
                        raise
                    self.trip = trip["cause"]
            self.outputs |= sent
            self._stamps_ns |= dict.fromkeys(sent, time_ns)
        return self

    def times_s(self, event: str) -> list[float]:
        """When the emulator saw this happen, counted from when the converters were first enabled."""
        return [each["time_s"] for each in self.events if each["event"] == event]

    def _inputs(self, name: str, time_ns: int, sent: dict[str, Any]) -> Inputs:
        links = [link for link in self._scenario.links if link.reader == name]
        # A port with no first value makes its reader wait for the first step.
        messages = {k.input: self.outputs[k.writer].get(k.output) or sent[k.writer][k.output] for k in links}
        stamps_ns = {link.input: self._stamps_ns[link.writer] for link in links}
        return Inputs(messages, {port: (time_ns - ns) / NS_PER_S for port, ns in stamps_ns.items()}, stamps_ns)
