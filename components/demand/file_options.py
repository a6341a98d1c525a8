"""The keys that say how a demand file is read."""

import zoneinfo
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, model_validator

from ...protocols import InputError
from ...protocols.settings import DataFile, NonNegative, Ordered, Positive
from ..tables.options import Column, TableOptions


def _check_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"unknown time zone '{name}'. Give one such as Europe/Vienna or UTC.") from None
    return name


class FileProfile(TableOptions):
    kind: Literal["file"] = "file"
    path: DataFile
    """A CSV, TSV, xlsx or Parquet file of time and demand."""
    time_column: Column | None = None
    """The time's column, by name or by number from 1."""
    column: Column | None = None
    """The demand's column."""
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh", "J", "A", "mA"] | None = None
    """The demand's unit, in place of the header's. An energy is that of the row's interval."""
    voltage_V: Positive | None = None
    """Turns a current into a power."""
    sign: Literal["discharge_positive", "charge_positive"] = "discharge_positive"
    """The file's convention."""
    scale: float | None = None
    """A factor on the power."""
    peak_W: Positive | None = None
    """Instead of `scale`: the largest power, of either sign, after scaling."""
    interpolation: Literal["linear", "hold"] = "linear"
    """Between two rows of power or current."""
    window_s: Annotated[tuple[NonNegative, Positive], Ordered] | None = None
    """Use only [from, to], counted from the first row."""
    repeat: bool = False
    """Start again at the end. Otherwise the demand is 0 from there."""
    time_unit: Literal["ms", "s", "min", "h", "d"] | None = None
    """The unit of a plain time, in place of the header's or seconds; or of the first field in 12:30."""
    period_s: Positive | None = None
    """The time between the rows of a file that has no time column."""
    day_first: bool | None = None
    """Whether 01/02/2024 is the first of February."""
    timezone: Annotated[str, AfterValidator(_check_zone)] | None = None
    """The zone of local times, such as Europe/Vienna, or UTC for clocks that never change."""
    stamps: Literal["start", "end"] | None = None
    """Which end of its interval an energy's time marks. Needed only where rows are unevenly spaced."""
    gaps: Literal["refuse", "bridge", "zero"] = "refuse"
    """What to do about missing values, and missing rows in an evenly spaced file."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale is not None and self.peak_W is not None:
            raise InputError("`scale` is given too. Keep one of the two.", "peak_W")
        return self
