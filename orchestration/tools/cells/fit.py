"""Fitting a cell to a lab's files."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ....components.fitting.fit import Fit, fit_recordings
from ....protocols import InputError
from . import cell_file, report
from .sources import TestSources, named_files, recordings_of
from .validation import errors_frame

_MOST_PAIRS = 6


class FittedCell(dict[str, Any]):
    """The keys of a cell file, so it can stand wherever `pack.cell` can. `fit_cell` makes one."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit.keys)
        self._fit = fit

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedCell, (self._fit._replace(keys=dict(self)),)

    @property
    def assumed(self) -> list[str]:
        """What the tests could not determine, and what was assumed in its place."""
        return list(self._fit.assumed.values())

    @property
    def errors(self) -> pd.DataFrame:
        """A row for each file: whether it was `fitted`, and the RMS errors `voltage_V` and `temperature_K`.

        Its `attrs` hold the judgement, as those of `validate_cell`'s frame do.
        """
        return errors_frame(self._fit.trials, self._fit.keys["capacity_Ah"])

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the commented cell file, and return its path. A cell file that is there is kept as `NAME.old`."""
        return cell_file.write(Path(path), self._fit._replace(keys=dict(self)))

    def write_report(self, path: str | os.PathLike[str]) -> Path:
        """Write a web page of the measured and the fitted curves, and return its path."""
        return report.write(Path(path), self._fit)

    def _repr_html_(self) -> str:
        return report.overview(self._fit._replace(keys=dict(self)))


def fit_cell(
    files: TestSources,
    test: TestSources = (),
    *,
    rc_pairs: int | None = None,
    capacity_Ah: float | None = None,
    hysteresis: bool | None = None,
    **options: Any,
) -> FittedCell:
    """Fit a cell to cycler files: slow discharges, pulse tests or drive cycles, at one temperature or several.

    Each of `files` is a path, a folder of such files, or a mapping with the path under `file` and options for that
    file alone. Further keywords, such as `current_unit="mA"` or `ambient_C=10`, are options for every file. The files
    in `test` are not fitted, and only show the cell's error.

    By default the cell gets as many `rc_pairs` as improve the fit, up to three, `hysteresis` if the tests show it, and
    the capacity that they span. Raises `InputError` for a file that cannot be used, and if no sound cell comes out.
    """
    return FittedCell(fit_files(files, test, rc_pairs, capacity_Ah, hysteresis, options))


def fit_files(
    files: Any,
    test: Any,
    rc_pairs: int | None,
    capacity_Ah: float | None,
    hysteresis: bool | None,
    options: dict[str, Any],
) -> Fit:
    if rc_pairs is not None and rc_pairs not in range(_MOST_PAIRS + 1):
        raise InputError(f"a cell can be fitted with 0 to {_MOST_PAIRS} RC pairs, and not {rc_pairs}.")
    if capacity_Ah is not None and not 0 < capacity_Ah < np.inf:
        raise InputError(f"the capacity is {capacity_Ah} Ah. Give a positive number.")
    fitted, unseen = (list(named_files(given, options)) for given in (files, test))
    if not fitted:
        raise InputError("there is no file to fit. Give one or more cycler files.")
    if both := [each.file.name for each in unseen if each in fitted]:
        raise InputError(f"{both[0]} is given both to fit and to test on. Keep one of the two.")
    if placed := [each.file.name for each in fitted if each.initial_soc is not None]:
        raise InputError(f"{placed[0]} is fitted, so the fit finds its SoC. Give `initial_soc` only for other tests.")
    recordings = recordings_of(fitted + unseen)
    return fit_recordings(recordings[: len(fitted)], recordings[len(fitted) :], rc_pairs, capacity_Ah, hysteresis)
