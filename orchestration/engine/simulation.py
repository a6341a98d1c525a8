"""The one scheduler: components in one process, advanced on request."""

import contextlib
import heapq
import math
import threading
from collections.abc import Callable, Iterator

from .lifecycle import Life, Recipe
from .realtime import RealtimeStepper
from .stepping import NEVER_NS, STATUS_PERIOD_S, Ended, Ends, Moment, Stepper

_REPORT_S = 1e-3  # the least time between reports, for each component, so that many cost no more each


class Simulation(contextlib.AbstractContextManager["Simulation"]):
    """Steps in order of time, and at one instant in the order of `add`, so that each sample is there when needed.

    An exception from any method is the fault of the component `at_fault`.
    """

    at_fault: Life

    def __init__(self, reports: bool = False) -> None:
        """With `reports`, each component tells of its progress a few times a second."""
        self.lives: dict[str, Life] = {}
        self._agenda: list[tuple[int, int, Iterator[int], Stepper, Life]] = []
        self._report_at_s = 0.0 if reports else math.inf

    def add(self, life: Life, recipe: Recipe, inlets: Ends, outlets: Ends) -> None:
        self.at_fault = self.lives[life.name] = life
        life.build(recipe, inlets, outlets)

    @property
    def steppers(self) -> list[Stepper]:
        return [life.stepper for life in list(self.lives.values()) if life.stepper]

    def start(self) -> None:
        """Send the first values, and put each component's first step on the agenda."""
        for rank, (life, stepper) in enumerate(zip(self.lives.values(), self.steppers, strict=True)):
            self.at_fault = life
            times_ns = stepper.start()
            heapq.heappush(self._agenda, (next_ns := next(times_ns), rank, times_ns, stepper, life))
            life.save(next_ns)

    @property
    def next_ns(self) -> int:
        """The time of the next step, or `NEVER_NS` after the last."""
        time_ns, _, _, stepper, _ = self._agenda[0]
        return time_ns if time_ns <= stepper.end_ns else NEVER_NS

    @property
    def moment(self) -> Moment:
        time_ns = self._agenda[0][0]
        return Moment(time_ns, frozenset(life.name for next_ns, *_, life in self._agenda if next_ns > time_ns))

    def advance(self, until_ns: int = NEVER_NS, before: Life | None = None, at_once: bool = False) -> None:
        """Take the steps up to and at this time, or up to the end, or until it is the turn of `before`.

        With `at_once`, a turn of `before` that is next is taken.
        """
        agenda, life = self._agenda, self.at_fault
        try:
            while True:
                time_ns, rank, times_ns, stepper, life = agenda[0]
                if time_ns > stepper.end_ns or time_ns > until_ns or (life is before and not at_once):
                    return
                at_once = False
                now_s = stepper.step(time_ns)
                heapq.heapreplace(agenda, (next_ns := next(times_ns), rank, times_ns, stepper, life))
                if stepper.component.stop_reason:
                    life.stop(time_ns, stepper.component.stop_reason)
                    self.end_at(time_ns)
                elif next_ns >= life.cut_ns:
                    life.save(next_ns)
                if now_s >= self._report_at_s:
                    self._report_at_s = now_s + max(STATUS_PERIOD_S, _REPORT_S * len(agenda))
                    for life in self.lives.values():
                        life.tell(life.progress())
        except BaseException:
            self.at_fault = life
            raise

    def report(self) -> None:
        """Have each component tell of its progress, with its status as it is now."""
        for life, stepper in zip(self.lives.values(), self.steppers, strict=True):
            stepper.refresh_status()
            life.tell(life.progress())

    def run(self) -> None:
        """Step from the start to the end, in lockstep."""
        with contextlib.suppress(Ended):
            self.start()
            self.advance()

    def run_in_realtime(self, epoch_ns: int, meanwhile: Callable[[], bool] | None = None) -> None:
        """Give each component a thread, or a slow one would hold up the rest. Failures are told, and not raised.

        `epoch_ns` is time 0 on the monotonic clock. This thread calls `meanwhile` for as long as that returns True.
        Without it, this thread steps the first component.
        """

        def run(life: Life) -> None:
            stepper = life.stepper
            assert isinstance(stepper, RealtimeStepper)
            try:
                stepper.run(epoch_ns)
                if reason := stepper.component.stop_reason:
                    life.stop(stepper.time_ns, reason)
            except (Exception, SystemExit) as error:
                life.fail(error)

        lives = list(self.lives.values())
        own = None if meanwhile else lives.pop(0)
        threads = [threading.Thread(target=run, args=(life,), name=life.name, daemon=True) for life in lives]
        try:
            for thread in threads:
                thread.start()
            if own:
                run(own)
            while (alive := [thread for thread in threads if thread.is_alive()]) and (not meanwhile or meanwhile()):
                alive[0].join(STATUS_PERIOD_S / 4)
        finally:
            self.end_at(None)
            for thread in threads:
                thread.join(1.0)

    def end_at(self, time_ns: int | None) -> None:
        """Take no step after this time, or with None no more steps. Any thread may call this."""
        for stepper in self.steppers:
            stepper.end_at(time_ns)

    def close(self) -> list[Exception]:
        """Close every component. Returns the errors that this met, which have been told too."""
        return [error for life in self.lives.values() if (error := life.finish())]

    def __exit__(self, *_: object) -> None:
        if errors := self.close():
            raise errors[0]
