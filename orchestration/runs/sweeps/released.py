"""The runs of a sweep that a release made, which kept no copy of what it began with."""

import contextlib
from pathlib import Path

import numpy as np

from ....protocols import InputError
from ...results.measures import MEASURES, measures_of
from ...results.run import Run
from ...scenario.scenario import Scenario, file_digest, load_scenario
from ..checkpoints.origin import check_origin, code_behind, differences, named_files
from .grid import Row

_SIGNS = ("demand.profile.sign", "demand.forecast.sign")


def with_every_measure(row: Row, folder: Path) -> Row:
    """An earlier release listed fewer, and the run's own summary has the rest."""
    if MEASURES.keys() - row.keys():
        with contextlib.suppress(InputError):
            return measures_of(Run(folder / row["folder"]).summary) | row
    return row


def is_run_of(folder: Path, task: Scenario) -> bool:
    """A packloop with more keys gives the same scenario another fingerprint, so this looks at the run's own copy."""
    try:
        stored = load_scenario(folder / "scenario.yaml")
        if code_behind(stored) or not all(path.is_relative_to(folder.resolve()) for path in named_files(stored)):
            check_origin(folder)  # a file outside the folder may have changed since
    except InputError:
        return False
    changes = differences(stored.as_document(file_digest), task.as_document(file_digest))
    keys = [key for key, *_ in changes]
    return all(key in _SIGNS for key in keys) and all(_reads_alike(key, stored, task) for key in keys)


def _reads_alike(key: str, *scenarios: Scenario) -> bool:
    """packloop 0.1 wrote out a file's sign, which is now inferred. That is no change if the file reads the same."""
    from ....components.demand.profile_file import read_profile

    edges_s = np.linspace(0.0, scenarios[0].settings.duration_s, 10_001)
    files = (getattr(scenario.settings.demand, key.split(".")[1]) for scenario in scenarios)
    then_W, now_W = (read_profile(file).series.mean_power_W(edges_s) for file in files)
    return np.array_equal(then_W, now_W)
