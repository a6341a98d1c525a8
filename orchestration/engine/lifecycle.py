"""A component's life from building to closing, told as control messages. Both placements use it."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

from ...protocols import Component, Context, InputError
from ...protocols.clock import NS_PER_S, Clock, to_ns
from ...protocols.encoding import pack_plain, unpack
from ...protocols.errors import ComponentError
from ...protocols.hosting.loading import own_traceback
from ...protocols.links import Link
from .message_log import MessageLog, message_log_path
from .stepping import Channel, Stepper

Message: TypeAlias = dict[str, Any]
MAX_EVENTS = 200  # for each component; its log has them all


def log_path(folder: Path, name: str) -> Path:
    return folder / "logs" / f"{name}.log"


def failure(error: BaseException) -> Message:
    foreseen = isinstance(error, ComponentError | InputError | OSError)
    text = str(error) if foreseen else f"{type(error).__name__}: {error}"
    with_traceback = not isinstance(error, ComponentError | InputError)
    return {
        "type": "failed",
        "error": text,
        "traceback": own_traceback(error) if with_traceback else "",
        "culprit": getattr(error, "culprit", None),
    }


class _Log(logging.Handler):
    def __init__(self, life: "Life", path: Path) -> None:
        super().__init__()
        self._life, self._path, self._events = life, path, 0
        path.touch()

    def emit(self, record: logging.LogRecord) -> None:
        time_s = self._life.stepper.time_ns / NS_PER_S if self._life.stepper else 0.0
        text = record.getMessage()
        # A full disk is the recorder's to report.
        with contextlib.suppress(OSError), self._path.open("a", encoding="utf-8", errors="replace") as file:
            file.write(f"{time_s:12.4f} s  {record.levelname:<7}  {self.format(record)}\n")
        if record.levelno >= logging.WARNING:
            self._events += 1
            if self._events <= MAX_EVENTS:
                more = " (further events are in its log only)" if self._events == MAX_EVENTS else ""
                self._life.tell({"type": "event", "time_s": time_s, "text": text + more})


class Life:
    def __init__(self, context: Context, tell: Callable[[Message], None]) -> None:
        assert context.folder is not None
        self.tell, self._folder = tell, context.folder
        self.component: Component | None = None
        self.stepper: Stepper | None = None
        self._messages: MessageLog | None = None
        self._failed = False
        # Outside logging's registry, which would keep every run's loggers for good.
        self.log = logging.Logger(f"packloop.{context.name}", logging.INFO)
        self.log.addHandler(_Log(self, log_path(context.folder, context.name)))
        self._context = dataclasses.replace(context, log=self.log)

    def build(
        self,
        kind: type[Component],
        settings: Any,
        inlets: Iterable[tuple[Link, Channel]],
        outlets: Iterable[tuple[Link, Channel]],
        keep_messages: bool,
    ) -> Stepper:
        context = self._context
        self.component = kind(settings, context)
        if keep_messages and kind.outputs:
            self._messages = MessageLog(message_log_path(self._folder, context.name))
        timing = Clock.every(context.period_s), to_ns(context.duration_s), context.realtime
        self.stepper = Stepper(self.component, *timing, inlets, outlets, self._messages)
        self.log.info("%s is ready", kind.__name__)
        return self.stepper

    def stop(self, time_ns: int, reason: str) -> None:
        self.tell({"type": "stop", "time_ns": time_ns, "reason": str(reason)})

    def fail(self, error: BaseException) -> None:
        message = failure(error)
        self._failed = True
        self.log.info("failed: %s", message["traceback"] or message["error"])
        self.tell(message)

    def progress(self) -> Message:
        """Through msgpack in either placement, so that a status is plain and is a copy."""
        return unpack(pack_plain({"type": "progress", **(self.stepper.progress() if self.stepper else {})}))

    def finish(self) -> None:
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
                self.fail(error)
        # The handler closes a cycle, which would keep the component's arrays until a full collection.
        self.log.handlers = [logging.NullHandler()]
        self.tell({"type": "done"})
