"""One entry of a device's `read` or `write`, and the units that it may be in."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ...protocols import InputError, Settings
from ...protocols.errors import suggest
from ...protocols.settings import ZERO_CELSIUS_K, Positive

_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "M": 1e6}
_CELSIUS, _FAHRENHEIT = (1.0, ZERO_CELSIUS_K), (5 / 9, ZERO_CELSIUS_K - 160 / 9)
# For each of packloop's units, the gain and the offset from a device's. The first is the default.
_UNITS = {
    **{unit: {prefix + unit: (size, 0.0) for prefix, size in _PREFIXES.items()} for unit in "VAW"},
    "K": {"C": _CELSIUS, "degC": _CELSIUS, "°C": _CELSIUS, "K": (1.0, 0.0), "F": _FAHRENHEIT, "degF": _FAHRENHEIT},
    "fraction": {"%": (0.01, 0.0), "Pct": (0.01, 0.0), "%WHRtg": (0.01, 0.0), "fraction": (1.0, 0.0)},
    "s": {"s": (1.0, 0.0), "Secs": (1.0, 0.0), "ms": (1e-3, 0.0)},
}


def conversion(own_unit: str, device_unit: str) -> tuple[float, float]:
    """The gain and the offset that turn a number in the device's unit into one in packloop's."""
    if not (units := _UNITS.get(own_unit)):
        return 1.0, 0.0
    if device_unit and device_unit not in units:
        raise InputError(f"it is in '{device_unit}', which does not fit. Check the signal, or give its `unit`. "
                         f"{suggest('', units)}")  # fmt: skip
    return units[device_unit or next(iter(units))]


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def spelt_out(value: Any) -> Any:
    return value if value is None or isinstance(value, Mapping | Settings) else {"at": value}


Values = Annotated[list[float | str], BeforeValidator(listed)]


class Spot(Settings):
    at: str
    """Where the value is: a DBC file's signal, a register's number, a SunSpec point such as 701.W, or a SCPI command.
    `{n}` or `{n:03}` in it counts through the cells. If the entry needs no other key, write only this."""
    first: int = 0
    """The first `n` of a pattern."""
    stride: int | None = Field(default=None, ge=1)
    """On Modbus, the distance from one cell's register to the next one's."""
    type: Literal["uint16", "int16", "uint32", "int32", "float32"] | None = None
    """On Modbus, the register's type. By default it is `int16` for a current, a power or a temperature, and otherwise
    `uint16`."""
    table: Literal["holding", "input", "coil", "discrete"] | None = None
    """On Modbus, the table. By default it is `holding`."""
    bit: int | None = Field(default=None, ge=0, le=31)
    """On Modbus, the one bit of the register that is read, with 0 for the lowest."""
    active: Values = []
    """The numbers, or the names from a value table, for which a flag is true. By default any but 0 is."""
    inactive: Values = []
    """The same for false. A flag is written as the first of its `active` or its `inactive` values."""

    @property
    def is_pattern(self) -> bool:
        return self.stride is not None or "{n" in self.at

    def nth(self, n: int) -> str:
        """`at` for the `n`th value, from 0. A `{value}` in it stays."""
        try:
            return self.at.format(n=self.first + n, value=_Unfilled())
        except (KeyError, IndexError, ValueError, AttributeError, TypeError):
            raise InputError(f"'{self.at}' has braces other than {{n}} and {{value}}.", "at") from None


class _Unfilled:
    def __format__(self, spec: str) -> str:
        format(1.0, spec)
        return f"{{value:{spec}}}" if spec else "{value}"


class Signal(Spot):
    count: int | None = Field(default=None, ge=1)
    """How many values a pattern has. By default there is one for each cell. Fewer share the cells out in order."""
    unit: str | None = None
    """The device's unit, such as mV, kW, K or fraction. By default it is the one in the DBC file or the SunSpec model,
    or else V, A, W, C, % or s."""
    scale: float = 1.0
    """The factor on the device's number, such as 0.1. Make it negative if the device counts a charge as positive."""
    offset: float = 0.0
    """What is added after the scale, in the device's unit."""
    valid: Annotated[Spot | None, BeforeValidator(spelt_out)] = None
    """A flag that is true while the value is valid. If its value table has a `Valid`, that is its `active` value."""
    invalid: float | None = None
    """A number that the device sends when it has no value, such as 65535."""
    resolution: Positive | None = None
    """The value's smallest step, in the device's unit. By default it is one count."""
    period_s: Positive | None = None
    """The time between its readings. By default it is the DBC file's cycle time, or else the device's `period_s`."""
    stale_s: Positive | None = None
    """The bridge trips when the value is older than this. By default it is 2.5 periods, plus the device's `timeout_s`
    and `trip.stale_data_s`."""
    stuck_s: Positive | None = None
    """The bridge trips when the value stays exactly the same for this long. By default it may."""
    value: float | str = 0.0
    """The number or the name that an entry of `setup` writes."""

    @model_validator(mode="after")
    def _check_signal(self) -> Self:
        self.nth(0)
        if not self.scale:
            raise InputError("with 0 the signal would say nothing. Give the size of one count.", "scale")
        if (self.count or 1) > 1 and not self.is_pattern:
            raise InputError("only a pattern has several values. Put {n} in `at`, or give a `stride`.", "count")
        if self.valid and self.valid.is_pattern and not self.is_pattern:
            raise InputError("this is a pattern, and its signal is none.", "valid")
        return self


Signals = Annotated[list[Signal], BeforeValidator(lambda value: [spelt_out(each) for each in listed(value)])]
