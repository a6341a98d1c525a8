"""Running a cell through a test, from its current and the air's temperature alone, to see how far off it is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ...protocols import Array
from ...protocols.system import CURVE_SOC
from ...protocols.units import quantity
from ..model.battery.simulator import PackSimulator
from ..model.pack.cells import CellType, lone_cell
from ..model.pack.curves import sample_curve
from .heat import air_K
from .placing import fullest_soc
from .recording import Recording, in_bins

_WORTH_EXPLAINING = 0.005  # an error of this share of the voltage
_MOST_MISCOUNT = 0.06  # of the capacity


@dataclass(frozen=True)
class Trial:
    """Measured against simulated, as means over each second, or over each row where rows are further apart."""

    name: str
    fitted: bool  # else the fit has not seen this test
    notes: list[str]
    cautions: list[str]
    time_s: Array
    counted_s: Array
    current_A: Array
    soc: Array
    measured_V: Array
    model_V: Array
    measured_K: Array | None
    model_K: Array

    def rms(self, values: Array) -> float:
        """The root of the mean square over time, without gaps and what else the fit leaves out."""
        counted = self.counted_s > 0
        return float(np.sqrt(np.average(values[counted] ** 2, weights=self.counted_s[counted])))

    @property
    def error_V(self) -> float:
        return self.rms(self.model_V - self.measured_V)

    @property
    def error_K(self) -> float:
        return np.nan if self.measured_K is None else self.rms(self.model_K - self.measured_K)


def try_unseen(cell: CellType, recording: Recording) -> Trial:
    """A test that the cell was not fitted to. Unless its first SoC is known, its voltage places it."""
    if recording.initial_soc is None:
        top = min(fullest_soc(recording, CURVE_SOC, np.maximum.accumulate(sample_curve(cell.ocv_V, "ocv_V"))), 1.0)
    else:
        top = recording.initial_soc + recording.drawn_Ah[0] / cell.capacity_Ah
    trial = try_cell(cell, recording, top, False)
    if trial.error_V > _WORTH_EXPLAINING * np.nanmean(trial.measured_V):
        trial.cautions.extend(_miscount(cell, recording, trial))
    return trial


def _miscount(cell: CellType, recording: Recording, trial: Trial) -> Iterator[str]:
    """Says so if a few percent of charge explain most of the error, as they do where the OCV is steep."""
    whole_A = 3600 * cell.capacity_Ah / recording.loaded_s[-1]

    def error_V(share: float) -> float:
        other = replace(recording, cautions=[])
        other.take_off(share * whole_A, "")
        return try_cell(cell, other, trial.soc[0] + other.drawn_Ah[0] / cell.capacity_Ah, False).error_V

    found: Any = minimize_scalar(error_V, bounds=(-_MOST_MISCOUNT, _MOST_MISCOUNT), options={"xatol": 1e-4})
    if found.fun < 0.6 * trial.error_V:
        yield (
            f"the error would be {quantity(found.fun, 'V', 3)} if the test drew {100 * abs(found.x):.1f} % of the "
            f"capacity {'less' if found.x > 0 else 'more'}. Either the capacity is that far off, or the meter is: for "
            f"that, set `current_offset_A` to {(recording.offset_A or 0.0) + found.x * whole_A:.2g}"
        )


def try_cell(cell: CellType, recording: Recording, top_soc: float, fitted: bool) -> Trial:
    air, measured_K = air_K(recording), recording.temperature_K
    soc = top_soc - recording.drawn_Ah[0] / cell.capacity_Ah
    cells = PackSimulator(lone_cell(cell, air[0], soc, (air if measured_K is None else measured_K)[0]))
    # Each row is two steps: one of no length with the current that was read, and one with what then flowed.
    currents_A = np.column_stack([recording.current_A, np.roll(recording.held_A, -1)]).ravel()
    rows, bins = cells.follow(recording.time_s.repeat(2), currents_A, air.repeat(2))[::2], in_bins(recording)
    return Trial(
        recording.name,
        fitted,
        recording.notes,
        recording.cautions,
        bins.mean(recording.time_s),
        bins.counted_s,
        bins.mean(recording.current_A),
        bins.mean(rows[:, 0]),
        bins.mean(recording.voltage_V),
        bins.mean(rows[:, 1]),
        None if measured_K is None else bins.mean(measured_K),
        bins.mean(rows[:, 2]),
    )
