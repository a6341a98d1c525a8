"""The scenario keys that place an FMU, and what its component is told of the messages that it reads."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ....protocols import InputError, Settings
from ....protocols.settings import DataFile, Period


class Binding(Settings):
    field: str
    """The message field that the variable reads or fills, as PORT.FIELD, or as PORT.FIELD[j] for cell j (from 0).
    `NAME: PORT.FIELD` is short for an entry with only this key."""
    unit: str | None = None
    """The variable's unit, such as degC, % or kW, if the FMU declares none."""
    sign: Literal[1, -1] = 1
    """Give -1 if the FMU counts the other way. In packloop, power and current are positive in discharge."""
    scale: float | None = None
    """A conversion for a variable whose unit packloop does not know. The field is `scale` × variable + `offset`,
    whether the FMU reads it or fills it."""
    offset: float | None = None
    """The offset in the conversion that `scale` describes."""
    reduce: Literal["mean", "sum", "min", "max"] | None = None
    """How to make one number of many, where the sender has a value for each cell and the receiver takes one."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale == 0:
            raise InputError("a scale of 0 loses the value. Give another.", "scale")
        if self.unit is not None and (self.scale, self.offset) != (None, None):
            raise InputError("`scale` and `offset` stand in place of a unit. Keep one or the other.", "unit")
        return self


_Entry = Annotated[Binding, BeforeValidator(lambda given: {"field": given} if isinstance(given, str) else given)]


class FmuKeys(Settings):
    fmu: DataFile | None = None
    """An FMI 2 or 3 co-simulation FMU to run here. Its parameters and constant inputs go under `settings`."""
    variables: Annotated[dict[str, _Entry], BeforeValidator(lambda given: {} if given is None else given)] = {}
    """The message field for each of the FMU's variables. A * in a name stands for an index, as in cell[*].T."""
    per_cell: bool = False
    """Run one instance of the FMU for each cell."""
    substep_s: Period | None = None
    """Divide each period into equal steps of the FMU that are at most this long."""
    signals: list[str] | None = None
    """The FMU's variables to record. By default they are its outputs, apart from those that fill the messages of
    a built-in role."""


class FieldShape(Settings):
    size: int | None  # 0 for a number, and None for an array whose length is not known before the run
    unit: str | None
    wire_type: Literal["float", "int", "bool", "bytes"] = "float"


class MessageShape(Settings):
    """A message type as plain values, since the FMU's process may have no way to import it."""

    name: str
    fields: dict[str, FieldShape]


class FmuSettings(FmuKeys):
    """What the wiring makes of an FMU's section."""

    settings: dict[str, Any] = Field(default_factory=dict)  # by the variables' dotted names
    reads: dict[str, MessageShape] = Field(default_factory=dict)
    writes: dict[str, str] = Field(default_factory=dict)  # each output port's built-in message type
    is_role: bool = False
