"""The keys that say how a demand file is read."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from ...protocols import InputError
from ...protocols.settings import DataFile, NonNegative, Ordered, Positive
from ..support.tables.options import Columns, Sign, Subtracted, TimeOptions


class FileProfile(TimeOptions):
    kind: Literal["file"] = "file"
    path: DataFile
    """A text, xlsx, Parquet or MATLAB file of time and demand."""
    column: Columns | None = None
    """The column of the demand, by name or by number from 1. The columns of a list are added."""
    subtract: Subtracted | None = None
    """What is taken off the demand, such as a household's export: a column or a list of them, or else series, given
    as in `where`."""
    unit: str | None = None
    """The demand's unit, such as kW, Wh or A. It overrides the header's."""
    voltage_V: Positive | None = None
    """The voltage that turns a current into a power. By default it is the file's column of voltage."""
    running_total: bool | None = None
    """Give true if the energy counts up like a meter's reading, and false if each row has the energy of its own
    interval. By default packloop tells from the column's name and its values."""
    sign: Sign | None = None
    """Which direction is positive in the file. By default packloop tells from a column of step types or from a cell's
    voltage, and otherwise takes a discharge to be positive."""
    scale: float | None = None
    """A factor by which the file's power is multiplied."""
    peak_W: Positive | None = None
    """Scale the power so that its largest value, of either sign, is this. Use it instead of `scale`."""
    interpolation: Literal["linear", "hold"] = "linear"
    """Whether a power or a current runs straight from one row to the next, or holds until the next."""
    window_s: Annotated[tuple[NonNegative, Positive], Ordered] | None = None
    """Use only the part of the file between two times, given as [from, to] and counted from its first row."""
    repeat: bool = False
    """Start the profile again when it ends. Otherwise the demand is 0 from there."""
    stamps: Literal["start", "end"] | None = None
    """Whether an energy's time marks the start or the end of its interval. Only unevenly spaced rows need it."""
    gaps: Literal["refuse", "bridge", "zero"] = "refuse"
    """What to do about missing values, and about missing rows in an evenly spaced file. `refuse` stops with an error,
    `bridge` fills them in from the rows on either side, and `zero` takes the demand to be 0 there."""
    spikes: Literal["keep", "drop"] | None = None
    """What to do about a few values that are over 100 times the usual one, and ten times all the others. `drop` fills
    them in from the rows on either side. By default packloop asks or warns."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale is not None and self.peak_W is not None:
            raise InputError("`scale` is given too. Keep one of the two.", "peak_W")
        return self
