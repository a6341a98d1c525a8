"""Stepping by the wall clock: on absolute deadlines."""

import threading
from typing import Any

from ...protocols.clock import NS_PER_S
from ...protocols.hosting.platforms import now_ns, wait
from .lateness import Lateness
from .stepping import Ended, Stepper


class RealtimeStepper(Stepper):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._ending = threading.Event()
        self._lateness = Lateness()

    def end_at(self, time_ns: int | None) -> None:
        self.end_ns = min(self.end_ns, -1 if time_ns is None else time_ns)
        self._ending.set()

    def progress(self) -> dict[str, Any]:
        return super().progress() | {"lateness": self._lateness.summary()}

    def run(self, epoch_ns: int) -> None:
        """Step until the end, or until the component stops the run. `epoch_ns` is time 0 on the monotonic clock."""
        self.start()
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
