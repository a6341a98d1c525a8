"""Which of a sweep's runs its folder has already, whichever release made them."""

import contextlib
from pathlib import Path

import numpy as np

from ....protocols import InputError
from ...results.measures import MEASURES, measures_of
from ...results.run import Run
from ...results.stored.sweep_folder import read_stored
from ...scenario.scenario import Scenario, file_digest, load_scenario
from ..checkpoints.origin import code_behind, differences, named_files
from .grid import Grid, Row

_SIGNS = ("demand.profile.sign", "demand.forecast.sign")


def finished_rows(folder: Path, grid: Grid) -> dict[str, Row]:
    """The folder's rows that need not be run again, by the names that the grid has for them.

    Raises `InputError` if the folder holds another sweep.
    """
    stored_identity, stored = read_stored(folder)
    names = {(row["variant"], row["seed"]): name for name, row in grid.rows.items()}
    last_seed, found, has_others = max(seed for _, seed in names), {}, False
    for row in stored:
        if _deserves_another_try(row):
            continue
        name = row["folder"] if row["folder"] in grid.tasks else names.get((row["variant"], row["seed"]), "")
        if name in grid.tasks and (name == row["folder"] or _is_run_of(folder / row["folder"], grid.tasks[name])):
            found[name] = _with_every_measure(row, folder)
        elif row["seed"] > last_seed:  # of a sweep with more seeds
            found[row["folder"]] = row
        else:
            has_others = True
    if stored_identity != grid.identity and (has_others or not found.keys() & grid.tasks.keys()):
        raise InputError(f"{folder} holds a sweep of another scenario or grid. Choose another --out.")
    return found


def _deserves_another_try(row: Row) -> bool:
    """Whether the run lost its process or its disk, and did not end by its own doing."""
    return row["simulated_s"] is None or row["status"] == "interrupted" or "cannot be written" in row["reason"]


def _with_every_measure(row: Row, folder: Path) -> Row:
    """An earlier release listed fewer, and the run's own summary has the rest."""
    if MEASURES.keys() - row.keys():
        with contextlib.suppress(InputError):
            return measures_of(Run(folder / row["folder"]).summary) | row
    return row


def _is_run_of(folder: Path, task: Scenario) -> bool:
    """A packloop with more keys gives the same scenario another fingerprint, so this looks at the run's own copy."""
    try:
        stored = load_scenario(folder / "scenario.yaml")
    except InputError:
        return False
    # A file outside the folder may have changed since.
    copied = not code_behind(stored) and all(path.is_relative_to(folder.resolve()) for path in named_files(stored))
    changes = differences(stored.as_document(file_digest), task.as_document(file_digest))
    keys = [key for key, *_ in changes]
    return copied and all(key in _SIGNS for key in keys) and all(_reads_alike(key, stored, task) for key in keys)


def _reads_alike(key: str, *scenarios: Scenario) -> bool:
    """packloop 0.1 wrote out a file's sign, which is now inferred. That is no change if the file reads the same."""
    from ....components.demand.profile_file import read_profile

    edges_s = np.linspace(0.0, scenarios[0].settings.duration_s, 10_001)
    files = (getattr(scenario.settings.demand, key.split(".")[1]) for scenario in scenarios)
    then_W, now_W = (read_profile(file).series.mean_power_W(edges_s) for file in files)
    return np.array_equal(then_W, now_W)
