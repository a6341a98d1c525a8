"""A component as a scenario places it. The parts and their links are all that the engine and the processes see."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

from ...protocols import Component, Context, InputError
from ...protocols.clock import Clock
from ...protocols.hosting.children import Children
from ...protocols.hosting.loading import name_of, own_traceback
from .names import LOOPS
from .slot import Slot


class Companion(Protocol):
    """A process that runs beside a component's own, and takes the place of the devices that it drives."""

    name: str
    pid: int

    def attached(self) -> Any:
        """Wait until it is up, and return the component's settings with every address changed to its own."""


@dataclass(frozen=True)
class Part:
    name: str  # in the whole run, as in north.plant
    key: str
    slot: Slot
    clock: Clock
    kind: type[Component] | None  # None for a program of its own
    settings: Any
    inputs: Mapping[str, Any]  # None takes whatever it is linked to
    outputs: Mapping[str, type]

    loop: str = ""
    index: int = 0
    count: int = 0  # of the copies of its section, if it is one
    keeps_messages: bool = False
    timing: Mapping[str, float] = field(default_factory=dict)  # fields of its `Context`, if its links change them
    paces: bool = False  # the run has come as far as the slowest of such parts
    tap: str = ""  # module:function, which gives the built component something to watch its steps
    files: tuple[str, ...] = ()  # that it writes in its folder, besides its logs
    outlived_by: str = ""  # a part that carries on without this one, once it has stepped
    shares_core: bool = False  # with the other such parts, if their steps prove short
    patience_s: float = 0.0  # for how long it may go on while its launcher is suspended. 0 stands for no limit
    needs_arming: bool = False
    companion: Callable[[Children, Any, Context, Path], Companion] | None = None  # the path is the logs' folder

    def in_loop(self, loop: str) -> "Part":
        """This part of a scenario of one loop, as a part of the loop with this name."""
        if not loop:
            return self
        names = {"name": f"{loop}.{self.name}", "outlived_by": self.outlived_by and f"{loop}.{self.outlived_by}"}
        # Several loops have other work for a core while one of them waits.
        return replace(self, loop=loop, key=f"{LOOPS}.{loop}.{self.key}", shares_core=False, **names)

    def sibling(self, local_name: str) -> str:
        """The whole name of something in this part's loop."""
        return f"{self.loop}.{local_name}" if self.loop else local_name

    @property
    def local_name(self) -> str:
        return self.name.removeprefix(self.sibling(""))

    @property
    def section_name(self) -> str:
        """As in `agent`, for `north.agent.3`."""
        return self.local_name.partition(".")[0]

    @property
    def process(self) -> str:
        """The copies of a class share one."""
        return self.sibling(self.section_name) if self.kind else self.name

    def folder_in(self, run: Path) -> Path:
        """Where its files go, within the run's folder."""
        return run / LOOPS / self.loop if self.loop else run

    def context(self, common: Context, run: Path | None = None, armed: bool = False) -> Context:
        """What it is told about a run that writes into the folder `run`."""
        timing = {"period_s": self.clock.period_s, "delay_s": self.slot.delay_s or 0.0, **self.timing}
        folder = run and self.folder_in(run)
        if self.count:
            common = replace(common, index=self.index, count=self.count, pack=common.pack.read_only())
        return replace(common, name=self.local_name, loop=self.loop, armed=armed, folder=folder, **timing)

    @property
    def is_own(self) -> bool:
        return self.slot.is_own

    @property
    def settings_key(self) -> str:
        """The key that the errors of its `check` are reported under."""
        return f"{self.key}.settings" if self.slot.class_name else self.key

    @property
    def class_name(self) -> str | None:
        return self.slot.class_name or name_of(self.kind)

    @contextlib.contextmanager
    def blamed_for(self, what: str, key: str = "") -> Iterator[None]:
        """An exception in a user's component becomes an `InputError`, with the user's part of the traceback."""
        try:
            yield
        except Exception as error:
            if isinstance(error, InputError) or not self.is_own:
                raise
            raise InputError(f"{what} failed:\n{own_traceback(error)}", key) from None
