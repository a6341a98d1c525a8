"""Frequency response: the power that a droop makes of a file of the grid's frequency."""

import re
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...protocols import Array, InputError
from ...protocols.settings import DataFile, NonNegative, Positive
from ..support.tables.options import Column, TimeOptions
from .file_options import FileProfile
from .series import Series

if TYPE_CHECKING:
    from ..support.tables.table import Table

_NAMES = r"freq|hz\b|\bd?f\b|deviation"
_MOST_OFF = 0.1  # of the nominal frequency. No grid runs further off, so such a value is a logger's dropout


class FrequencyResponse(TimeOptions):
    kind: Literal["frequency"] = "frequency"
    path: DataFile
    """A table of time and the grid's frequency, or its deviation from nominal. Each row holds until the next."""
    power_W: Positive
    """The most that the pack is asked for, in either direction. It discharges while the frequency is low."""
    droop: float = Field(default=0.004, gt=0, le=_MOST_OFF)
    """The deviation at which the pack gives `power_W`, as a fraction of the nominal frequency. With 0.004 that is
    200 mHz in a 50 Hz grid."""
    dead_band_Hz: NonNegative = 0.01
    """The pack rests while the deviation is no more than this."""
    from_dead_band: bool = False
    """Let the power rise from 0 at the dead band's edge. Otherwise it jumps there onto the droop's line."""
    nominal_Hz: Positive | None = None
    """The grid's nominal frequency. By default it is 50 or 60 Hz, whichever the file is near, and 50 Hz for a file of
    deviations."""
    column: Column | None = None
    """The column of the frequency, by name or by number from 1."""
    unit: Literal["Hz", "mHz"] | None = None
    """The column's unit, `Hz` or `mHz`. It overrides the header's."""
    repeat: bool = False
    """Start the file again when it ends. Otherwise the demand is 0 from there."""
    gaps: Literal["refuse", "bridge", "zero"] = "refuse"
    """What to do about missing rows and values. `refuse` stops with an error, `bridge` fills them in, and `zero` lets
    the pack rest there. A value that is over 10 % off counts as missing."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.dead_band_Hz >= self.droop * (self.nominal_Hz or 50):
            raise InputError("it reaches the full power's deviation. Give it in Hz: 0.01 for 10 mHz.", "dead_band_Hz")
        if any(isinstance(labels, list) for labels in (self.where or {}).values()):
            raise InputError("frequencies cannot be added. Give one value, not a list.", "where")
        return self

    def _response_W(self, deviation_Hz: Array, nominal_Hz: float) -> Array:
        size_Hz, start_Hz = np.abs(deviation_Hz), self.dead_band_Hz * self.from_dead_band
        share = np.minimum((size_Hz - start_Hz) / (self.droop * nominal_Hz - start_Hz), 1.0)
        # 49.99 is a little more than 0.01 below 50 as a float, and is meant to be on the edge.
        return np.where(size_Hz <= self.dead_band_Hz + 1e-9, 0.0, -np.sign(deviation_Hz) * share * self.power_W)

    def read(self) -> tuple[Series, list[str]]:
        """The power over time, and how the file was understood."""
        from ..support.tables.numbers import numbers  # these load pyarrow
        from ..support.tables.sources import read_table
        from ..support.tables.time_columns import timelike
        from ..support.tables.timeline import read_timeline
        from .segments import from_powers

        table = read_table(self.path, self, single_column_allowed=self.period_s is not None)
        numeric, times = table.of_kind("number"), [] if self.period_s else timelike(table)
        numeric = [column for column in numeric if column not in times] or numeric
        column = table.choose(self.column, table.named(numeric, _NAMES) or numeric, "the frequency", "column")
        timeline = read_timeline(table, self, [column])
        deviation_Hz, nominal_Hz = self._deviation_Hz(table, column, numbers(table, column, missing_allowed=True))
        held = FileProfile.model_construct(path=self.path, interpolation="hold", repeat=self.repeat, gaps=self.gaps)
        # Gaps are found in the frequency, since one between two powers of 0 would pass for a rest.
        times_s, *ends_Hz = from_powers(table, held, timeline, nominal_Hz + deviation_Hz)
        start_W, end_W = (self._response_W(np.where(Hz > 0, Hz - nominal_Hz, 0.0), nominal_Hz) for Hz in ends_Hz)
        timeline.publish_start(table.path.name, times_s[0])
        return Series(times_s - times_s[0], start_W, end_W, self.repeat), table.notes

    def _deviation_Hz(self, table: "Table", column: int, values: Array) -> tuple[Array, float]:
        """The deviations, with NaN for a dropout, and the nominal frequency."""
        label, stated = table.label(column), re.search(r"(?i)(?<![a-z])(m?)hz\b", table.names[column])
        if np.isnan(values).all():
            raise table.error(None, f"{label} has no values. Set `column` to another.")
        typical, grids_Hz = float(np.nanmedian(values)), [self.nominal_Hz] if self.nominal_Hz else [50.0, 60.0]
        unit = self.unit or (stated and ("mHz" if stated[1] else "Hz"))
        factors = {"Hz": [1.0], "mHz": [1e-3]}.get(unit or "", [1.0, 1e-3])
        # A deviation of 50 mHz with no unit would pass for 50 Hz, but is never the middle of a file.
        near = [(factor, grid) for factor in factors for grid in grids_Hz if abs(typical * factor / grid - 1) < 0.05]
        if near:
            (factor, nominal_Hz), what = near[0], "frequency"
            deviation_Hz = values * factor - nominal_Hz
        elif unit and abs(typical * factors[0]) < 0.05 * grids_Hz[0]:
            factor, nominal_Hz, what = factors[0], grids_Hz[0], "deviation"
            deviation_Hz = values * factor
        else:
            raise table.error(
                None,
                f"{label} is mostly near {typical:g}, which is not {' or '.join(f'{each:g}' for each in grids_Hz)} Hz. "
                "If it is a deviation, set `unit` to Hz or mHz. Otherwise set `column` or `nominal_Hz`.",
            )
        table.notes.append(f"{what} from {label}, in {'Hz' if factor == 1 else 'mHz'}, in a {nominal_Hz:g} Hz grid")
        return np.where(np.abs(deviation_Hz) <= _MOST_OFF * nominal_Hz, deviation_Hz, np.nan), nominal_Hz
