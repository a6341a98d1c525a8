"""Running a cell through a test, from its current and the air's temperature alone, to see how far off it is."""

from dataclasses import dataclass

import numpy as np

from ...protocols import Array
from ...protocols.system import CURVE_SOC
from ..model.battery.simulator import PackSimulator
from ..model.pack.cells import CellType, lone_cell
from ..model.pack.curves import sample_curve
from .heat import air_K
from .placing import fullest_soc
from .recording import Recording, in_bins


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
    return try_cell(cell, recording, top, False)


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
