"""Running a sweep, and its table."""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ....protocols import InputError
from ....protocols.hosting.neighbours import own_search_path
from ....protocols.hosting.platforms import FileInUse
from ...engine.progress import NO_CHECKPOINTS
from ...results.measures import MEASURES, measure_rows
from ...results.statistics import Baseline, against
from ...results.stored.folder import safe_name, unwritable
from ...results.stored.lock import Lock, is_lock
from ...results.stored.sweep_folder import is_sweep
from ...results.variants import Labels
from ...scenario.scenario import Scenario, ScenarioSource, load_scenario
from ...scenario.warnings import warnings_of
from ..runner import log_warning
from .executors import STEP_TIMEOUT_S, WORKER_TIMEOUT_S, Work, run_locally, run_on_ray
from .grid import Grid, Variant, lay_out
from .ledger import Ledger
from .study import earlier_folder, finished_rows, write_study
from .task import Task

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Sweep:
    """The results of a sweep. It shows each variant's means over the seeds as a table in a notebook."""

    folder: Path
    rows: list[dict[str, Any]]  # one for each run, in the grid's order
    resumed: int  # how many runs were finished before this call

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each run. Its measures are numbers, and NaN where there is none.

        So a mean of `balanced_at_s` skips the runs that never balanced. In `compare(sweep).table` they are infinite.
        """
        import pandas as pd

        return pd.DataFrame(self.rows).astype(dict.fromkeys(MEASURES, float))

    def against(self, baseline: Baseline, labels: Labels | None = None) -> "pd.DataFrame":
        """How each variant differs from the `baseline`, which is given as in `{"planner.method": "equal"}`.

        Returns a row for each `variant` and `measure`, with the mean `difference` over the `pairs` of runs that share
        a seed, and its 95 % interval from `low` to `high`. `labels` gives the variants other names.
        """
        return against(self.rows, baseline, labels)

    def _repr_html_(self) -> str:
        from ...results.pages.drawing.page import table

        return table(*means_table(self.rows), numbers=True)


def means_table(rows: list[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a table that gives each variant's measures over its seeds."""
    variants: dict[str, list] = {}
    for row in rows:
        variants.setdefault(row["variant"], []).append(row)
    return ["mean ± standard deviation", *variants], measure_rows(list(variants.values()))


def sweep(
    scenario: ScenarioSource,
    vary: Mapping[str, Sequence[Any]] | None = None,
    seeds: int = 1,
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    ray: str | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    ray_timeout_s: float = WORKER_TIMEOUT_S,
    keep: Literal["runs", "measures"] = "runs",
    step_timeout_s: float = STEP_TIMEOUT_S,
) -> Sweep:
    """Run `scenario` with every combination of the values in `vary`, on `seeds` seeds counted from its own.

    `scenario` and `overrides` are as for `load_scenario`, and `vary` maps dotted keys to lists of values. The runs go
    into the folder `out`, by default one under runs/. The same call resumes the sweep, and the runs that were under
    way go on from their checkpoints. With `keep="measures"` a run leaves only its row, and no folder.

    Up to `jobs` runs go at a time, by default one a core. `ray` is a cluster's address, or `local` for a private
    Ray. If the cluster gives no worker for `ray_timeout_s`, the runs are done here. `on_progress` is called with the
    number of runs that have ended and the number in all. A run that ends no step for `step_timeout_s` fails.

    Returns the `Sweep`, in which a run that failed is a row like any other. Raises `InputError` if no variant is valid.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs is {jobs}. Give 1 or more.")
    if keep not in ("runs", "measures"):
        raise InputError(f"--keep is {keep!r}. Give runs or measures.")
    if not step_timeout_s > 0:
        raise InputError(f"--step-timeout is {step_timeout_s}. Give a time above 0.")
    grid = lay_out(load_scenario(scenario, {**(overrides or {}), "placement": "fused"}), vary or {}, seeds)
    folder, keeps_runs = _default_folder(grid) if out is None else Path(out), keep == "runs"
    home, search_path = folder.resolve(), own_search_path()

    def task_for(point: tuple[Variant, int]) -> Task:
        variant, seed = point
        assert variant.recipe is not None
        return Task(variant.recipe, seed, home, home / variant.folder_name(seed), keeps_runs, search_path)

    with contextlib.ExitStack() as stack:
        ledger = _open(stack, folder, grid)
        waiting = deque((variant, seed) for variant, seed in grid.points() if not ledger.get(variant.label, seed))
        resumed = sum(variant.recipe is not None for variant, _ in grid.points()) - len(waiting)
        work, warn_of = Work(waiting, task_for, jobs, step_timeout_s), _warner(grid.base)
        on_progress(len(ledger), ledger.planned)
        runs = run_on_ray(work, ray, ray_timeout_s) if ray and waiting else run_locally(work)
        for (variant, seed), outcome in stack.enter_context(contextlib.closing(runs)):
            warn_of(variant.label, outcome.pop("warnings", []))
            row = variant.row(seed) | outcome | {"folder": variant.folder_name(seed) if keeps_runs else None}
            with _writing():
                ledger.add(row)
            on_progress(len(ledger), ledger.planned)
    return Sweep(folder, ledger.rows(), resumed)


def _default_folder(grid: Grid) -> Path:
    """It is named by the sweep's inputs, so after an edit the same command begins a new sweep."""
    stem = f"{safe_name(grid.base.settings.name)}-sweep-"
    if (folder := Path("runs", stem + grid.identity[:8])).exists():
        return folder
    earlier, edited = earlier_folder(list(folder.parent.glob(stem + "?" * 8)), grid)
    if edited:
        listed = ", ".join(source.path for source in edited)
        log_warning(f"Since the last sweep like this one, {listed} changed. So a new one begins in {folder}.")
    return earlier or folder


def _open(stack: contextlib.ExitStack, folder: Path, grid: Grid) -> Ledger:
    """Take the folder for as long as `stack` is open. However that ends, the table then has all rows so far."""
    with _writing():
        folder.mkdir(parents=True, exist_ok=True)
        lock = stack.enter_context(Lock(folder, "a sweep"))
        if not is_sweep(folder) and not all(map(is_lock, folder.iterdir())):
            raise InputError(f"{folder} is not empty, and is no sweep's folder. Choose another --out.")
        ledger = Ledger(lock, grid, finished_rows(folder, grid) if is_sweep(folder) else [])
        with contextlib.suppress(FileInUse):  # the last save deals with it
            ledger.save()
        write_study(folder, grid)
    stack.callback(_writing()(ledger.save_finally))
    return ledger


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unwritable(error, "Mend that, and repeat the sweep to go on with it") from None


def _warner(base: Scenario) -> Callable[[str, list[str]], None]:
    """Logs the scenario's warnings. Returns a function that logs those which a variant adds, once for each variant."""
    common, warned = warnings_of(base), set()
    for text in common:
        log_warning(text)

    def warn_of(variant: str, warnings: list[str]) -> None:
        # A sweep does without checkpoints quietly, as it can always run a scenario again.
        added = [text for text in warnings if text not in common and not text.startswith(NO_CHECKPOINTS)]
        if added and variant not in warned:
            warned.add(variant)
            log_warning(f"{variant}: {' '.join(added)}")

    return warn_of
