"""All components in the launcher's process. Messages are still checked and copied, so nothing is shared."""

import copy
import dataclasses
import functools
import gc
import heapq
import threading
from collections import deque
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ...protocols import Component
from ...protocols.encoding import Frame
from ...protocols.hosting.loading import forget_own_files, load_class
from ...protocols.hosting.platforms import now_ns
from ...protocols.validation import validate
from ..scenario.wiring import Part
from .cuts import cuts_of
from .lifecycle import Life
from .progress import Progress
from .stepping import STATUS_PERIOD_S, Stepper

_GRACE_S = 1.0
_COLLECT_AFTER = 10_000  # new objects. At Python's 700, a batch of messages sets off collections that find nothing


class _Queue:
    remote = needs_bytes = False

    def __init__(self, newest_only: bool) -> None:
        frames: deque[Frame] = deque(maxlen=1 if newest_only else None)
        self.send: Any = frames.append
        # In lockstep the order of the steps sees to it that the sample is there.
        self.receive: Any = (lambda: frames.popleft() if frames else None) if newest_only else frames.popleft


def run_fused(progress: Progress, folder: Path) -> None:
    """Build every component, step them all to the end, and close them. `progress` is told how it went."""
    scenario, realtime = progress.scenario, progress.scenario.settings.mode == "realtime"
    queues = {link: _Queue(realtime) for link in scenario.links}
    lives: dict[str, Life] = {}
    thresholds = gc.get_threshold()
    try:
        steppers = {}
        for name, part in scenario.parts.items():
            context = dataclasses.replace(scenario.context(name, folder), pack=copy.deepcopy(scenario.pack))
            tell = functools.partial(progress.hear, name)
            life = lives[name] = Life(context, tell, cuts_of(scenario), progress.resumed.part_of(name))
            inlets = [(link, queue) for link, queue in queues.items() if link.reader == name]
            outlets = [(link, queue) for link, queue in queues.items() if link.writer == name]
            try:
                steppers[name] = life.build(*_as_it_is_now(part), inlets, outlets, scenario.settings.record.messages)
            except (Exception, SystemExit) as error:
                life.fail(error)
                return
        if realtime:  # a full collection over the compiler's objects would cost several deadlines
            gc.collect()  # freezing restarts the collector's counts, so earlier runs' garbage would never go
            gc.freeze()
        elif thresholds[0]:
            gc.set_threshold(max(thresholds[0], _COLLECT_AFTER))
        progress.start()
        with threadpool_limits(1, "blas"):  # as in a component's own process, for the same bits
            (_run_on_threads if realtime else _run_in_turn)(progress, lives, steppers)
    except KeyboardInterrupt:
        progress.interrupt()
    finally:
        gc.set_threshold(*thresholds)
        if realtime:
            gc.unfreeze()
        for life in lives.values():
            life.finish()
        forget_own_files()


def _as_it_is_now(part: Part) -> tuple[type[Component], Any]:
    """The class and its settings. A user's file is loaded afresh, as a process of its own would load it."""
    assert part.kind is not None
    name = part.slot.class_name or ""
    kind = load_class(name, Component) if ".py:" in name else part.kind
    if kind is part.kind:
        return kind, part.settings
    return kind, validate(kind.Settings, part.settings.model_dump(mode="json", by_alias=True))


def _run_in_turn(progress: Progress, lives: dict[str, Life], steppers: dict[str, Stepper]) -> None:
    """Step in order of time, and at one instant in the wiring's order, so that each sample is there when needed."""
    agenda, life = [], next(iter(lives.values()))
    end_ns, report_at_s = steppers["plant"].end_ns, 0.0
    try:
        for rank, (name, stepper) in enumerate(steppers.items()):
            life = lives[name]  # a failure is that of `life`
            times_ns = stepper.start()
            heapq.heappush(agenda, (next_ns := next(times_ns), rank, times_ns, stepper, life))
            life.save(next_ns)
        while agenda[0][0] <= end_ns:
            time_ns, rank, times_ns, stepper, life = agenda[0]
            now_s = stepper.step(time_ns)
            heapq.heapreplace(agenda, (next_ns := next(times_ns), rank, times_ns, stepper, life))
            if stepper.component.stop_reason:
                life.stop(time_ns, stepper.component.stop_reason)
                end_ns = time_ns
            elif next_ns >= life.cut_ns:
                life.save(next_ns)
            if now_s >= report_at_s:
                report_at_s = now_s + STATUS_PERIOD_S
                for life in lives.values():
                    life.tell(life.progress())
    except (Exception, SystemExit) as error:
        life.fail(error)


def _run_on_threads(progress: Progress, lives: dict[str, Life], steppers: dict[str, Stepper]) -> None:
    """Real time needs a thread each, or a slow planner would hold up the fast loop."""
    epoch_ns = now_ns() + 50_000_000

    def run(name: str) -> None:
        try:
            lives[name].run(epoch_ns)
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
