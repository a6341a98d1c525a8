"""All components in the launcher's process. Messages are still encoded, so nothing is shared."""

import copy
import dataclasses
import functools
import gc
import heapq
import threading
import time
from collections import deque
from pathlib import Path

from threadpoolctl import threadpool_limits

from .lifecycle import Life
from .progress import Progress
from .stepping import STATUS_PERIOD_S, Stepper

_GRACE_S = 1.0


class _Queue:
    remote = False

    def __init__(self, newest_only: bool) -> None:
        self._frames: deque[bytes] = deque(maxlen=1 if newest_only else None)

    def receive(self) -> bytes | None:
        return self._frames.popleft() if self._frames else None

    def send(self, frame: bytes) -> bool:
        self._frames.append(frame)
        return True


def run_fused(progress: Progress, folder: Path) -> None:
    scenario, realtime = progress.scenario, progress.scenario.settings.mode == "realtime"
    queues = {link: _Queue(realtime) for link in scenario.links}
    lives: dict[str, Life] = {}
    try:
        steppers = {}
        for name, part in scenario.parts.items():
            assert part.kind is not None
            context = dataclasses.replace(scenario.context(name, folder), pack=copy.deepcopy(scenario.pack))
            life = lives[name] = Life(context, functools.partial(progress.hear, name))
            inlets = [(link, queue) for link, queue in queues.items() if link.reader == name]
            outlets = [(link, queue) for link, queue in queues.items() if link.writer == name]
            try:
                steppers[name] = life.build(
                    part.kind, part.settings, inlets, outlets, scenario.settings.record.messages
                )
            except (Exception, SystemExit) as error:
                life.fail(error)
                return
        if realtime:  # a full collection over the compiler's objects would cost several deadlines
            gc.collect()  # freezing restarts the collector's counts, so earlier runs' garbage would never go
            gc.freeze()
        progress.start()
        with threadpool_limits(1, "blas"):  # as in a component's own process, for the same bits
            (_run_on_threads if realtime else _run_in_turn)(progress, lives, steppers)
    except KeyboardInterrupt:
        progress.interrupt()
    finally:
        if realtime:
            gc.unfreeze()
        for life in lives.values():
            life.finish()


def _run_in_turn(progress: Progress, lives: dict[str, Life], steppers: dict[str, Stepper]) -> None:
    """By time, and at one instant in the wiring's order, so that every sample is there when it is needed."""
    agenda = [(0, rank, 0, stepper, lives[name]) for rank, (name, stepper) in enumerate(steppers.items())]
    end_ns, report_at_s, life = agenda[0][3].end_ns, 0.0, agenda[0][4]
    try:
        for *_, stepper, life in agenda:  # noqa: B007 (a failure is that of `life`)
            stepper.send_first_values()
        while agenda[0][0] <= end_ns:
            time_ns, rank, step, stepper, life = agenda[0]
            stepper.step(time_ns)
            heapq.heapreplace(agenda, (stepper.clock.time_ns(step + 1), rank, step + 1, stepper, life))
            if stepper.component.stop_reason:
                life.stop(time_ns, stepper.component.stop_reason)
                end_ns = time_ns
            if time.monotonic() >= report_at_s:
                report_at_s = time.monotonic() + STATUS_PERIOD_S
                for life in lives.values():
                    life.tell(life.progress())
    except (Exception, SystemExit) as error:
        life.fail(error)


def _run_on_threads(progress: Progress, lives: dict[str, Life], steppers: dict[str, Stepper]) -> None:
    """Real time needs a thread each, or a slow planner would hold up the fast loop."""
    epoch_ns = time.monotonic_ns() + 50_000_000

    def run(name: str) -> None:
        try:
            steppers[name].run(epoch_ns, lives[name].stop)
        except (Exception, SystemExit) as error:
            lives[name].fail(error)

    threads = [threading.Thread(target=run, args=(name,), name=name, daemon=True) for name in steppers]
    try:
        for thread in threads:
            thread.start()
        while not progress.aborting and (alive := [thread for thread in threads if thread.is_alive()]):
            alive[0].join(STATUS_PERIOD_S / 4)
            for name, life in lives.items():
                try:
                    life.tell(life.progress())
                except (TypeError, ValueError) as error:
                    life.fail(error)
                if progress.stop_ns is not None:
                    steppers[name].end_at(progress.stop_ns)
    finally:
        for stepper in steppers.values():
            stepper.end_at(None)
        for thread in threads:
            thread.join(_GRACE_S)
