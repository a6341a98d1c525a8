"""The interface that built-in components and users' own share."""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np

from .schedule import DailyLimits
from .settings import Settings as BaseSettings
from .system import Bus, Converter, Limits, Pack

Outputs: TypeAlias = Mapping[str, Any]


def random_stream(seed: int, name: str) -> np.random.Generator:
    """A generator of its own for each name, so that one draw never shifts another."""
    return np.random.default_rng([seed, int.from_bytes(hashlib.sha256(name.encode()).digest()[:16])])


class Inputs(dict[str, Any]):
    """The message on each input port.

    `stamp_ns[port]` is the time of the step that sent the message, and `age_s[port]` the time since then.
    Both are 0 unless they are given. A port of type `list[Message]` has a list in all three.
    """

    __slots__ = ("age_s", "stamp_ns")

    def __init__(
        self, messages: Mapping[str, Any], age_s: dict[str, float] | None = None, stamp_ns: dict[str, int] | None = None
    ) -> None:
        dict.__init__(self, messages)
        self.age_s: dict[str, Any] = age_s or dict.fromkeys(messages, 0.0)
        self.stamp_ns: dict[str, Any] = stamp_ns or dict.fromkeys(messages, 0)


@dataclass(frozen=True, kw_only=True)
class Context:
    """What a component is told of the run."""

    pack: Pack
    limits: Limits
    bus: Bus
    period_s: float
    name: str = "component"
    delay_s: float = 0.0  # from a step until its outputs take effect
    jitter_s: float = 0.0  # for a controller: how much later than that a command may take effect
    timeout_s: float = 0.0  # and, if commands can be lost, the age up to which the plant follows the last one
    duration_s: float = float("inf")
    periods_s: Mapping[str, float] = field(default_factory=dict)  # of every component in its loop, by name
    seed: int = 0
    realtime: bool = False
    armed: bool = False  # the user has allowed real hardware to be powered
    folder: Path | None = None  # the run's folder, or its loop's, on this host
    # Goes to logs/NAME.log. Warnings and errors also become events in the run's summary and report.
    log: logging.Logger = field(default=logging.getLogger("packloop"), compare=False)
    daily_limits: DailyLimits | None = None  # narrower limits for some hours of each day, if the scenario has any
    converter: Converter = field(default_factory=Converter)
    index: int = 0  # of this copy, among the `count` of its section. Copies share one `pack`, which is read-only
    count: int = 1
    loop: str = ""  # the name of the component's loop, in a scenario with `loops`
    loops: Mapping[str, "Context"] = field(default_factory=dict)  # for one outside the loops, each loop's plant's

    def random(self, purpose: str = "") -> np.random.Generator:
        """A new generator that depends only on the seed, this component's name and the purpose."""
        return random_stream(self.seed, f"{self.name}.{purpose}")


class Component:
    """One part of the loop. It holds no socket, clock or process, so plain calls can drive it.

    A subclass maps its ports to message types in `inputs` and `outputs`, and writes `step`.
    """

    Settings: ClassVar[type[BaseSettings]] = BaseSettings
    inputs: ClassVar[Mapping[str, type]] = {}
    outputs: ClassVar[Mapping[str, type]] = {}

    stop_reason: str | None = None
    """Set this in `step` to end the run after that instant, with the status `stopped`."""

    def __init__(self, settings: Any, context: Context) -> None:
        """`settings` is an instance of the class's `Settings`, and `context` describes the run.

        Do slow set-up here, such as compiling: the clock starts when every component is built.
        """
        self.settings = settings
        self.context = context

    @classmethod
    def check(cls, settings: Any, context: Context) -> None:
        """Raise `InputError` for settings that do not suit the run. Called before any process starts."""

    @classmethod
    def warnings(cls, settings: Any, context: Context) -> list[str]:
        """Return a sentence for each setting that is valid but implausible.

        `packloop check` prints them, and the run repeats them.
        """
        return []

    def first_outputs(self) -> Outputs:
        """Return the message, by port, that each delayed link carries until the first step's output arrives."""
        return {}

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        """Take the step at `time_ns`, in nanoseconds from the run's start, with the message on each input port.

        Return a message for every output port, by its name. In real time, steps that were missed are skipped.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(self, time_ns, inputs)")

    def status(self) -> Mapping[str, Any]:
        """Return plain values for the live view and `summary.json`. Called between steps, and after `close`."""
        return {}

    def save_state(self) -> dict[str, Any]:
        """Return all that later steps and `status` depend on, for a checkpoint. Called between steps, and before any.

        The values are numbers, text, bytes, None, NumPy arrays, NumPy random generators, and lists, tuples and
        dicts of these. They are encoded at once, so there is no need to copy them. A component that cannot save its
        state raises `NotImplementedError` with the reason, and the run goes on without checkpoints.

        A subclass that adds or overrides a method must define both state methods again, if only to call `super()`.
        Otherwise it is taken to have state that they miss.
        """
        raise NotImplementedError("it has no save_state and load_state")

    def load_state(self, state: dict[str, Any]) -> None:
        """Take up what `save_state` returned, bit for bit. Called once on a newly built component, before any step."""
        raise NotImplementedError("it has no save_state and load_state")

    def close(self) -> None:
        """Release what the component holds. Called however the run ends, unless the process is killed."""
