"""A rig's whole loop on a virtual clock: the real components and drivers against the emulator, repeatably."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

from ..hil_bridge.bridge import Bridge
from ..hil_bridge.emulator.virtual import VirtualPc
from ..protocols.clock import NS_PER_S, to_ns
from ..protocols.encoding import Snapshot
from ..protocols.errors import ComponentError
from .engine.fused import fuse, own_context, recipes_of
from .engine.lifecycle import Life
from .engine.simulation import Simulation
from .engine.stepping import ENDLESS_NS
from .rig import panel_profile, rig_of
from .scenario.scenario import Scenario


class _Line:
    """A link as between processes: a sample is read only by steps after its instant, unless it is the very first."""

    remote = needs_bytes = False
    newest_only = True

    def __init__(self, now_ns: Callable[[], int]) -> None:
        self._now_ns, self._is_first = now_ns, True
        self._frames: list[Snapshot] = []

    def send(self, frame: Snapshot) -> None:
        self._frames = [*self._frames[-1:], frame]

    def receive(self) -> Snapshot | None:
        earlier = [frame for frame in self._frames if frame[0] < self._now_ns()]
        ready, self._is_first = earlier or (self._frames if self._is_first else []), False
        self._frames = self._frames[len(ready) :]
        return ready[-1] if ready else None


class Rehearsal(contextlib.ExitStack):
    """Runs a rig's scenario with no threads, sockets or waiting. The tests and the benchmarks use it.

    Steps take no time. `events` has the emulator's events, and `trip` the cause of a trip.
    With `driven=False` the load plays the demand's profile by itself.
    """

    def __init__(self, scenario: Scenario, driven: bool = True) -> None:
        super().__init__()
        self.events, self.trip = [], ""
        loop, rig = rig_of(scenario)
        plant, self._bridge = loop.settings.plant, loop.parts["plant"].name
        self.pc = VirtualPc(plant, loop.context("plant"), panel_profile(loop), self.events.append)
        rig = rig.attached_to(*self.pc.addresses)
        # The virtual PC's bus is one of Linux's, whatever the scenario names.
        if rig.converters and rig.converters.kind == "can":
            rig = rig.model_copy(update={"converters": rig.converters.model_copy(update={"interface": "socketcan"})})
        plant = plant.model_copy(update={"rig": rig if driven else rig.model_copy(update={"load": None})})
        self._simulation = simulation = self.enter_context(Simulation())
        names = [name for name, part in scenario.parts.items() if part.kind and part.outputs]
        recipes = recipes_of(scenario, names, ENDLESS_NS)
        recipes[self._bridge] = recipes[self._bridge]._replace(make=lambda _, context: Bridge(plant, context, self.pc))

        def life_of(name: str) -> Life:
            life = Life(own_context(scenario, name, None, armed=True), lambda message: None)
            life.log.parent = logging.getLogger("packloop")
            return life

        lines = {link: _Line(lambda: simulation.next_ns) for link in scenario.links if link.reader in names}
        fuse(simulation, recipes, lines, life_of)
        simulation.start()
        self.components = dict(zip(recipes, (stepper.component for stepper in simulation.steppers), strict=True))
        self._epoch_s = self.pc.now_s()

    @property
    def outputs(self) -> dict[str, Any]:
        """Each component's newest messages."""
        return dict(zip(self.components, (stepper.outputs for stepper in self._simulation.steppers), strict=True))

    def run(self, until_s: float) -> "Rehearsal":
        """Go on to this time of the run, or to a trip."""
        end_ns = to_ns(until_s)
        while (time_ns := self._simulation.next_ns) <= end_ns and not self.trip:
            self.pc.sleep(self._epoch_s + time_ns / NS_PER_S - self.pc.now_s())
            try:
                self._simulation.advance(time_ns)
            except ComponentError:
                if not (trip := self.components[self._bridge].status()["trip"]):
                    raise
                self.trip = trip["cause"]
        return self

    def times_s(self, event: str) -> list[float]:
        """When the emulator saw this happen, counted from when the converters were first enabled."""
        return [each["time_s"] for each in self.events if each["event"] == event]
