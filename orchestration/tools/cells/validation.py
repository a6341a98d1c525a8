"""Checking any cell against any tests, with no fitting."""

from typing import Any, Literal

import pandas as pd

from ....components.fitting.judgement import AXES, Axis, Band, judge
from ....components.fitting.trial import Trial, try_unseen
from ....protocols import InputError
from .arrays import CellSource, load_cell
from .sources import TestSources, named_files, recordings_of


def validate_cell(
    cell: CellSource, files: TestSources, *, by: Literal["file"] | Axis = "file", **options: Any
) -> pd.DataFrame:
    """Run a cell on the current and the air's temperature of each cycler file, and compare it with what was measured.

    `cell` is what `pack.cell` takes. `files` and further keywords are as for `fit_cell`, and `initial_soc` places a
    test whose voltage does not, as on an LFP cell's plateau.

    Returns a row for each file, with the RMS errors `voltage_V` and `temperature_K`. With `by` set to `soc`,
    `temperature` or `current` there is a row for each range of that, which also has its `time_share`, its `error_share`
    and the mean error `bias_V`. The frame's `attrs` hold a `grade` (good, fair or poor), a `summary`, `where` the error
    lies, the `next_test` that would help most, and any `cautions` about the files.
    """
    if by not in ("file", *AXES):
        raise InputError(f"the errors cannot be given by '{by}'. Give file, {', '.join(AXES)}.", "by")
    return errors_frame(*try_files(cell, files, options), by)


def try_files(cell: CellSource, files: Any, options: dict[str, Any]) -> tuple[list[Trial], float]:
    """A trial for each file, and the cell's capacity in Ah."""
    kind, tests = load_cell(cell), list(named_files(files, options))
    if not tests:
        raise InputError("there is no file to check the cell against. Give one or more cycler files.")
    return [try_unseen(kind, recording) for recording in recordings_of(tests)], kind.capacity_Ah


def errors_frame(trials: list[Trial], capacity_Ah: float, by: Literal["file"] | Axis = "file") -> pd.DataFrame:
    words = judge(trials, capacity_Ah)._asdict()
    bands = words.pop("bands")
    if by == "file":
        rows = [(trial.name, trial.fitted, trial.error_V, trial.error_K) for trial in trials]
        frame = pd.DataFrame(rows, columns=["file", "fitted", "voltage_V", "temperature_K"]).set_index("file")
    else:
        frame = pd.DataFrame(bands[by], columns=[by, *Band._fields[1:]]).set_index(by)
    cautions = [f"In {trial.name}, {text}." for trial in trials for text in trial.cautions]
    frame.attrs.update(words, cautions=cautions)
    return frame
