"""The keys that give a component its place in a run."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ...components.adapters.fmi.settings import FmuKeys
from ...protocols import InputError
from ...protocols.hosting.loading import ClassName
from ...protocols.settings import Delay
from .names import MAIN_HOST, check_name
from .source import Source

Name = Annotated[str, AfterValidator(check_name)]


class Slot(FmuKeys):
    """What the section of any component may say about its place in the run."""

    class_name: ClassName | None = Field(default=None, alias="class")
    """Your own component, as file.py:Class or package.module:Class."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """A program that takes this place and speaks the wire protocol, as a list of its name and its arguments. It starts
    in the scenario's folder."""
    settings: Any = None
    """The settings of your own component, or an FMU's parameters and constant inputs."""
    inputs: dict[str, Annotated[Source, BeforeValidator(lambda v: {"from": v} if isinstance(v, str) else v)]] = {}
    """The output that each input port reads. The built-in links need no entry."""
    outputs: dict[str, str] = {}
    """For a `command` or an `fmu`, the message type of each output port, such as Plan. A built-in role's
    outputs need no entry."""
    delay_s: Delay | None = None
    """The delay on the component's outputs. By default it is one period for the plant, the controller and the planner,
    and 0 for the others. It is also 0 for a rig, for the controller of a settled bus, and for a planner whose period
    was raised to the plant's."""
    host: Name = MAIN_HOST
    """The host that runs the component. Any host other than `main` joins with `packloop node`."""

    @property
    def is_own(self) -> bool:
        """Whether the user's own component stands here, and not a built-in one."""
        return bool(self.class_name or self.command or self.fmu)

    @model_validator(mode="after")
    def _check_slot(self) -> Self:
        kinds = [key for key, v in (("class", self.class_name), ("command", self.command), ("fmu", self.fmu)) if v]
        if len(kinds) > 1:
            raise InputError(f"`{kinds[0]}` is given too. Keep one of the two.", kinds[1])
        if self.settings is not None and not kinds:
            raise InputError("only your own component has these. Add `class`, or move them up a level.", "settings")
        if self.outputs and not (self.command or self.fmu):
            raise InputError("only a `command` or an `fmu` declares them here. A class has its own.", "outputs")
        for key, field in FmuKeys.model_fields.items():
            if not self.fmu and getattr(self, key) != field.default:
                raise InputError("only an FMU has this key. Add `fmu`, or drop it.", key)
        return self
