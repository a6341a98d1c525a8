"""One cell on arrays: simulating it, and estimating its SoC."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ....components.estimation.kalman import KalmanFilter
from ....components.estimation.settings import KalmanSettings
from ....components.model.battery.simulator import PackSimulator
from ....components.model.pack.cells import CellChoice, CellType, cell_type, lone_cell
from ....protocols import Array, InputError, Settings
from ....protocols.errors import keyed
from ....protocols.settings import check_kelvin, check_soc
from ....protocols.system import REFERENCE_K
from ....protocols.validation import validate
from ...scenario.overrides import plain

CellSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


class _Chosen(Settings):
    cell: CellChoice


def load_cell(cell: CellSource) -> CellType:
    return cell_type(validate(_Chosen, {"cell": plain(cell)}).cell)


def _times(time_s: ArrayLike) -> Array:
    if np.ndim(time_s) != 1 or not np.size(time_s) or np.asarray(time_s).dtype.kind in "mM":
        raise InputError("give the times as a list or an array of seconds.", "time_s")
    times_s = _series(time_s, "time_s", np.size(time_s))
    if (falls := np.diff(times_s) < 0).any():
        raise InputError(f"the time falls after index {falls.argmax()}. Sort the rows.", "time_s")
    return times_s


def _series(given: ArrayLike, name: str, length: int, missing_allowed: bool = False) -> Array:
    with keyed(name):
        try:
            values = np.array(np.broadcast_to(np.asarray(given, float), length))
        except (TypeError, ValueError):
            raise InputError(f"give one number, or one for each of the {length} times.") from None
        finite = np.isfinite(values)
        if not (finite.any() if missing_allowed else finite.all()):
            raise InputError(f"the value at index {finite.argmin()} is {values[finite.argmin()]}. Fill it in.")
        if name.endswith("_K"):
            check_kelvin(values[finite].min())
    return values


def simulate_cell(
    cell: CellSource,
    time_s: ArrayLike,
    current_A: ArrayLike,
    ambient_K: ArrayLike = REFERENCE_K,
    initial_soc: float = 1.0,
    initial_temperature_K: float | None = None,
) -> pd.DataFrame:
    """Run a current through one cell, which starts at rest. No limit is applied.

    `cell` is what `pack.cell` takes: a name, a cell file, a mapping or the result of `fit_cell`. The current is
    positive in discharge, and each value holds until the next time. `ambient_K` is one number or one for each time,
    and the cell starts at the first unless `initial_temperature_K` is given.

    Returns a row for each time, with `time_s`, `current_A`, `soc`, `voltage_V` and `temperature_K`. Warns if the cell
    goes well beyond full, empty or the range that it was measured in.
    """
    kind, times_s = load_cell(cell), _times(time_s)
    currents_A, air_K = _series(current_A, "current_A", len(times_s)), _series(ambient_K, "ambient_K", len(times_s))
    start_K = _series(air_K[0] if initial_temperature_K is None else initial_temperature_K, "initial_temperature_K", 1)
    with keyed("initial_soc"):
        check_soc(initial_soc)
    cells = PackSimulator(lone_cell(kind, air_K[0], initial_soc, start_K[0]))
    soc, voltage_V, temperature_K = cells.follow(times_s, currents_A, air_K).T
    if (beyond := np.abs(soc - 0.5) > 0.52).any():
        warnings.warn(
            f"the cell is beyond {'full' if soc[beyond.argmax()] > 1 else 'empty'} from {times_s[beyond.argmax()]:g} s "
            "on, where its voltage means nothing. Check `initial_soc`, and that the current is positive in discharge.",
            stacklevel=2,
        )
    for text in kind.valid.exceeded(temperature_K=(temperature_K.min(), temperature_K.max())):
        warnings.warn(text, stacklevel=2)
    columns = {"soc": soc, "voltage_V": voltage_V, "temperature_K": temperature_K}
    return pd.DataFrame({"time_s": times_s, "current_A": currents_A, **columns})


def estimate_soc(
    cell: CellSource,
    time_s: ArrayLike,
    current_A: ArrayLike,
    voltage_V: ArrayLike,
    temperature_K: ArrayLike = REFERENCE_K,
    initial_soc: float | None = None,
    **settings: float,
) -> Array:
    """The SoC at each time, as the estimator `ekf` sees it from the readings up to that time.

    `cell`, `time_s` and `current_A` are as for `simulate_cell`. A voltage or a temperature that is NaN is skipped.
    `initial_soc` is a first guess, and without one the first voltage decides. Further keywords are the keys of
    `plant.estimator`, such as `ocv_error_V`.
    """
    kind, times_s = load_cell(cell), _times(time_s)
    currents_A = _series(current_A, "current_A", len(times_s))
    volts = _series(voltage_V, "voltage_V", len(times_s), missing_allowed=True)
    kelvin = _series(temperature_K, "temperature_K", len(times_s), missing_allowed=True)
    if initial_soc is None:
        initial_soc, settings = 0.5, {"initial_soc_std": 1.0} | settings
    with keyed("initial_soc"):
        pack = lone_cell(kind, REFERENCE_K, check_soc(initial_soc), kelvin[np.isfinite(kelvin)][0])
    if not 0.5 * pack.ocv_curve_V.min() < (typical_V := np.nanmedian(volts)) < 1.3 * pack.ocv_curve_V.max():
        raise InputError(f"{typical_V:g} V is far from any voltage of this cell. Give one cell's, in V.", "voltage_V")
    return KalmanFilter(validate(KalmanSettings, settings), pack).run(times_s, currents_A, volts, kelvin)[:, 0].copy()
