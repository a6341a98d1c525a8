"""A component's life from building to closing, reported as control messages. Both placements use it."""

import contextlib
import dataclasses
import logging
import pkgutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ...protocols import Component, Context, InputError
from ...protocols.clock import NS_PER_S, Clock
from ...protocols.encoding import pack_plain, unpack
from ...protocols.errors import ComponentError
from ...protocols.hosting import activity
from ...protocols.hosting.loading import own_traceback
from ...protocols.state import pack_state, state_of, unpack_state
from .cuts import Cuts, Resumed
from .message_log import MessageLog, message_log_path
from .realtime import RealtimeStepper
from .stepping import NEVER_NS, Ends, Moment, Stepper

Message: TypeAlias = dict[str, Any]
MAX_EVENTS = 200  # for each component; its log has them all
# The kinds of event that the verdict treats apart. A component gives one as `log.error(text, extra={"kind": KIND})`.
TRIP = "trip"  # a rig's safety check has ended the run
DANGER = "danger"  # a rig may still be powered
_PIECE_BYTES = 4 * 2**20  # well within what a node may relay


def log_path(folder: Path, name: str) -> Path:
    """The copies of a component, such as `agent.3`, share one."""
    return folder / "logs" / f"{name.partition('.')[0]}.log"


def failure(error: BaseException) -> Message:
    """The control message that reports this error. One that packloop foresaw needs no traceback."""
    foreseen = isinstance(error, ComponentError | InputError | OSError)
    text = str(error) if foreseen else f"{type(error).__name__}: {error}"
    with_traceback = not isinstance(error, ComponentError | InputError)
    return {
        "type": "failed",
        "error": text,
        "traceback": own_traceback(error) if with_traceback else "",
        "culprit": getattr(error, "culprit", None),
    }


def _differs(then: Any, now: Any) -> bool:
    """A key that only one of two statuses has is no difference, since a later release may report more."""
    if isinstance(then, dict) and isinstance(now, Mapping):
        return any(_differs(then[key], now[key]) for key in then if key in now)
    return pack_plain(then) != pack_plain(now)


class Recipe(NamedTuple):
    """How to build a component."""

    make: Callable[[Any, Context], Component]  # its class, as a rule
    settings: Any
    end_ns: int
    tap: str = ""  # as in `Part`
    keep_messages: bool = False


class _Log(logging.Handler):
    """Writes a component's log file if it has one, and makes an event of each warning."""

    def __init__(self, life: "Life", context: Context) -> None:
        super().__init__()
        self._life, self._path = life, (path := context.folder and log_path(context.folder, context.name))
        self._label = f"{context.name}: " if "." in context.name else ""
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()

    def emit(self, record: logging.LogRecord) -> None:
        time_s = self._life.stepper.time_ns / NS_PER_S if self._life.stepper else 0.0
        text = record.getMessage()
        if self._path:  # a full disk is reported where the record is written
            with contextlib.suppress(OSError), self._path.open("a", encoding="utf-8", errors="replace") as file:
                file.write(f"{time_s:12.4f} s  {record.levelname:<7}  {self._label}{self.format(record)}\n")
        if record.levelno >= logging.WARNING:
            kind = getattr(record, "kind", None)
            self._life.add_event(time_s, text, kind if kind in (TRIP, DANGER) else None)


class Life:
    """Builds, steps, saves and closes one component. `tell` gets each message for the launcher."""

    def __init__(
        self,
        context: Context,
        tell: Callable[[Message], None],
        cuts: Cuts | None = None,
        resumed: Resumed | None = None,
    ) -> None:
        """Nothing is written if the context has no folder."""
        self.name = f"{context.loop}.{context.name}" if context.loop else context.name
        self.tell, self._cuts, self._resumed = tell, cuts, resumed
        self.component: Component | None = None
        self.stepper: Stepper | None = None
        self.cut_ns = NEVER_NS  # `save` is due before any step at or after this time
        self._stride, self._saved_at_s = 1, 0.0
        self._messages: MessageLog | None = None
        self._events: list[Message] = []
        self._failed = False
        # Outside logging's registry, which would keep every run's loggers for good.
        self.log = logging.Logger(f"packloop.{self.name}", logging.INFO)
        self.log.addHandler(_Log(self, context))
        self._context = dataclasses.replace(context, log=self.log)

    def build(self, recipe: Recipe, inlets: Ends, outlets: Ends) -> None:
        context = self._context
        self.component = component = recipe.make(recipe.settings, context)
        tap = pkgutil.resolve_name(recipe.tap)(component) if recipe.tap else None
        if recipe.keep_messages and component.outputs and context.folder:
            self._messages = MessageLog(message_log_path(context.folder, context.name))
        stepper = (RealtimeStepper if context.realtime else Stepper)(
            component, Clock.every(context.period_s), recipe.end_ns, inlets, outlets, self._messages, tap
        )
        from_ns = self._load(stepper, *self._resumed) if self._resumed else 0
        self.stepper, self._resumed = stepper, None
        if self._cuts and self._part():  # so that one which cannot save is named at the start
            self.cut_ns = self._cuts.next_ns(from_ns)
        self.log.info("%s is ready", type(component).__name__)

    def save(self, next_step_ns: int) -> None:
        """If a cut lies before the next step, send our part of it to the launcher."""
        if next_step_ns < self.cut_ns:
            return
        assert self._cuts is not None and self.stepper is not None
        began_s, self.cut_ns = time.perf_counter(), NEVER_NS
        if data := self._part():
            covers = {"after_ns": self.stepper.time_ns, "until_ns": self._cuts.latest_ns(next_step_ns)}
            for start in range(0, len(data), _PIECE_BYTES):
                end = start + _PIECE_BYTES
                self.tell({"type": "state", **covers, "data": data[start:end], "more": end < len(data)})
            now_s = time.perf_counter()
            self._stride = self._cuts.next_stride(self._stride, now_s - began_s, now_s - self._saved_at_s)
            self._saved_at_s, self.cut_ns = now_s, self._cuts.next_ns(next_step_ns, self._stride)

    def add_event(self, time_s: float, text: str, kind: str | None) -> None:
        if self._resumed:  # what a component says while it is built anew for a resume, it has said before
            return
        if len(self._events) < MAX_EVENTS or kind:  # no flood of warnings may hide a trip or a danger
            if len(self._events) == MAX_EVENTS - 1 and not kind:
                text += " (further events are in its log only)"
            self._events.append({"type": "event", "time_s": time_s, "text": text, "kind": kind})
            self.tell(self._events[-1])

    def stop(self, time_ns: int, reason: str) -> None:
        self.tell({"type": "stop", "time_ns": time_ns, "reason": str(reason)})

    def fail(self, error: BaseException) -> None:
        message = failure(error)
        self._failed = True
        self.log.info("failed: %s", message["traceback"] or message["error"])
        self.tell(message)

    def progress(self) -> Message:
        """Through msgpack in either placement, so that a status is plain and is a copy."""
        stepping = self.stepper.progress() if self.stepper else {}
        return unpack(pack_plain({"type": "progress", "compiling": activity.compiling.is_set(), **stepping}))

    def finish(self) -> Exception | None:
        """Close the component, and tell that it is done. Returns the error, if this was its first failure."""
        fault = None
        try:
            with contextlib.ExitStack() as closing:
                if self._messages:
                    closing.callback(self._messages.close)
                if self.component:
                    self.component.close()
            if self.stepper:
                self.stepper.refresh_status()
                self.tell(self.progress())
        except Exception as error:
            if not self._failed:
                self.fail(fault := error)
        # The handler closes a cycle, which would keep the component's arrays until a full collection.
        self.log.handlers = [logging.NullHandler()]
        self.tell({"type": "done"})
        return fault

    def state(self, moment: Moment | None = None) -> bytes:
        """All that a newly built component needs to go on from this moment, or from a cut before our next step."""
        stepper = self.stepper
        assert stepper is not None
        part = {"state": state_of(stepper.component), "tap": stepper.tap and stepper.tap.save_state()}
        part |= {"status": pack_plain(dict(stepper.component.status())), "events": self._events}
        part |= {"in_flight": stepper.in_flight(moment), "log_bytes": self._messages and self._messages.size_bytes}
        return pack_state(part | {"links": {port: inlet.save_state() for port, inlet in stepper.faulty.items()}})

    def _part(self) -> bytes | None:
        """Our part of a checkpoint. A component that cannot give one costs the checkpoints, and not the run."""
        try:
            return self.state()
        except Exception as error:
            foreseen = isinstance(error, NotImplementedError | TypeError | ComponentError)
            self.log.info("no checkpoints: %s", error if foreseen else own_traceback(error))
            self.tell({"type": "unsaved", "reason": str(error) if foreseen else f"{type(error).__name__}: {error}"})
            return None

    def _load(self, stepper: Stepper, moment: Moment, data: bytes) -> int:
        part = unpack_state(data)
        stepper.component.load_state(part["state"])
        if stepper.tap:
            stepper.tap.load_state(part["tap"])
        for port, inlet in stepper.faulty.items():
            inlet.load_state(part["links"][port])
        stepper.resume_at(moment, self.name, part["in_flight"])
        self._events = part["events"]
        for event in self._events:
            self.tell(event)
        then, now = unpack(part["status"]), stepper.component.status()
        if lost := [key for key in then if key in now and _differs(then[key], now[key])]:
            fault = f"after load_state, its status differs in {', '.join(lost)}. If the results depend on that"
            self.tell({"type": "warning", "text": f"{fault}, they are wrong: add what is missing to save_state."})
        return moment.time_ns
