"""The keys that give a component its place in a run."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ...protocols import InputError, Settings
from ...protocols.hosting.loading import ClassName
from ...protocols.settings import Delay
from .names import MAIN_HOST, check_name

Name = Annotated[str, AfterValidator(check_name)]


class Source(Settings):
    source: str = Field(alias="from")
    """The output, as COMPONENT.PORT. Given alone, it stands for the whole link."""
    delay_s: Delay | None = None
    """The link's delay. By default that of the component that it comes from."""


class Slot(Settings):
    """What the section of any component may say about its place in the run."""

    class_name: ClassName | None = Field(default=None, alias="class")
    """Your own component, as file.py:Class or package.module:Class."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """Or a program that speaks the wire protocol, with its arguments. It starts in the scenario's folder."""
    settings: Any = None
    """The settings of your own component."""
    inputs: dict[str, Annotated[Source, BeforeValidator(lambda v: {"from": v} if isinstance(v, str) else v)]] = {}
    """For each input port, where it reads from. The built-in links need no entry."""
    outputs: dict[str, str] = {}
    """For a `command`, each output port's message type, such as Plan. A built-in role's need no entry."""
    delay_s: Delay | None = None
    """The delay on its outputs. By default one period for plant, controller and planner, else 0."""
    host: Name = MAIN_HOST
    """The host that runs it. Any other than `main` joins with `packloop node`."""

    @property
    def is_own(self) -> bool:
        """Whether the user's own component stands here, and not a built-in one."""
        return bool(self.class_name or self.command)

    @model_validator(mode="after")
    def _check_slot(self) -> Self:
        if self.class_name and self.command:
            raise InputError("`class` is given too. Keep one of the two.", "command")
        if self.settings is not None and not (self.class_name or self.command):
            raise InputError("only your own component has these. Add `class`, or move them up a level.", "settings")
        if self.outputs and not self.command:
            raise InputError("only a `command` declares them here. A class has its own `outputs`.", "outputs")
        return self
