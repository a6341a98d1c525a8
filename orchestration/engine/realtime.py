"""Stepping by the wall clock: on absolute deadlines, with the newest sample of each input."""

import threading
import time
from collections.abc import Callable
from typing import Any

from ...protocols.clock import NS_PER_S
from ...protocols.encoding import Frame
from ...protocols.hosting.platforms import now_ns, wait
from ...protocols.links import FIRST_STAMP_NS
from .lateness import Lateness
from .stepping import Ended, Inlet, Outlet, Stepper


class RealtimeStepper(Stepper):
    """Every inlet and outlet stays due, so each step reads and sends on all of them."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._ending = threading.Event()
        self._lateness = Lateness()

    def end_at(self, time_ns: int | None) -> None:
        self.end_ns = min(self.end_ns, -1 if time_ns is None else time_ns)
        self._ending.set()

    def progress(self) -> dict[str, Any]:
        return super().progress() | {"lateness": self._lateness.summary()}

    def run(self, epoch_ns: int, before_step: Callable[[int], None]) -> None:
        firsts = self._first_values(also_undelayed=True)  # no reader should wait for a first step that may be slow
        for outlet in self._outlets:
            if outlet.link.name in firsts:
                self._send(outlet, firsts[outlet.link.name][FIRST_STAMP_NS])
        try:
            step = 0
            while self.clock.time_ns(step) <= self.end_ns and not self.component.stop_reason:
                step = self._step_on_deadline(step, epoch_ns) + 1
        except Ended:
            pass

    def _step_on_deadline(self, step: int, epoch_ns: int) -> int:
        """Sleep until the step is due, and take the latest that is. Returns the one taken."""
        deadline_ns = self.clock.time_ns(step)
        while (early_ns := epoch_ns + deadline_ns - now_ns()) > 0:
            if wait(self._ending, early_ns / NS_PER_S):
                self._ending.clear()
            if deadline_ns > self.end_ns:
                raise Ended
        taken = max(step, self.clock.last_step(min(deadline_ns - early_ns, self.end_ns)))
        self.step(self.clock.time_ns(taken))
        overran = now_ns() - epoch_ns > self.clock.time_ns(taken + 1)
        self._lateness.add(-early_ns, skipped=taken - step, overran=overran)
        return taken

    def _read(self, inlet: Inlet) -> None:
        frame = inlet.channel.receive()
        if frame is None and inlet.port not in self._messages:
            frame = self._wait(inlet.link.writer, lambda: inlet.channel.receive() or time.sleep(1e-3))
        if frame is not None:
            stamp_ns = self._accept(inlet, frame)
            # Another host's clock drifts from ours, so its samples age from when we first see them.
            inlet.born_ns = self.time_ns if inlet.channel.remote else min(max(stamp_ns, 0), self.time_ns)

    def _send(self, outlet: Outlet, frame: Frame) -> None:
        outlet.channel.send(frame)  # a reader that has gone must not hold the loop up
