"""Running a sweep, and its table."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ....protocols import InputError
from ....protocols.hosting.cores import usable_cores
from ....protocols.hosting.platforms import FileInUse
from ...engine.progress import NO_CHECKPOINTS
from ...results.measures import MEASURES, measure_rows, measures_of
from ...results.run import Run
from ...results.stored.folder import safe_name
from ...results.stored.lock import Lock, is_lock
from ...results.stored.sweep_folder import is_sweep, write_sweep
from ...scenario.scenario import Scenario, ScenarioSource, load_scenario
from ...scenario.warnings import warnings_of
from ..runner import log_warning
from .executors import WORKER_TIMEOUT_S, run_locally, run_on_ray
from .finished import finished_rows
from .grid import Grid, lay_out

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
) -> Sweep:
    """Run `scenario` with every combination of the values in `vary`, on `seeds` seeds counted from its own.

    `scenario` and `overrides` are as for `load_scenario`, and `vary` maps dotted keys to lists of values. The runs go
    into the folder `out`, by default one under runs/. The same call resumes the sweep, and the runs that were under
    way go on from their checkpoints.

    Up to `jobs` runs go at a time, by default one a core. `ray` is a cluster's address, or `local` for a private
    Ray. If the cluster gives no worker for `ray_timeout_s`, the runs are done here. `on_progress` is called with the
    number of runs that have ended and the number in all.

    Returns the `Sweep`, in which a run that failed is a row like any other. Raises `InputError` if no variant is valid.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs is {jobs}. Give 1 or more.")
    base = load_scenario(scenario, {**(overrides or {}), "placement": "fused"})
    grid = lay_out(base, vary or {}, seeds)
    folder = Path("runs", f"{safe_name(base.settings.name)}-sweep-{grid.identity[:8]}") if out is None else Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    with Lock(folder, "a sweep"):
        return _conduct(folder, base, grid, jobs, ray, ray_timeout_s, on_progress)


def _conduct(
    folder: Path,
    base: Scenario,
    grid: Grid,
    jobs: int | None,
    ray: str | None,
    ray_timeout_s: float,
    on_progress: Callable[[int, int], None],
) -> Sweep:
    identity, rows, tasks = grid
    if not is_sweep(folder) and not all(map(is_lock, folder.iterdir())):
        raise InputError(f"{folder} is not empty, and is no sweep's folder. Choose another --out.")
    finished = finished_rows(folder, grid) if is_sweep(folder) else {}
    rows |= {name: rows.get(name, {}) | row for name, row in finished.items()}
    todo = {(folder / name).absolute(): task for name, task in tasks.items() if name not in finished}
    warn_of = _warner(base)

    def save() -> None:
        ended = [row for row in rows.values() if row["status"]]
        with contextlib.suppress(FileInUse):  # the last save deals with it
            write_sweep(folder, identity, ended)
        on_progress(len(ended), len(rows))

    save()
    runs = run_on_ray(todo, jobs, ray, ray_timeout_s) if ray and todo else run_locally(todo, jobs or usable_cores())
    with contextlib.closing(runs):
        for path, fault in runs:
            summary: dict[str, Any] = {"status": "failed", "reason": fault} if fault else Run(path).summary
            rows[path.name] |= {key: summary.get(key) for key in ("status", "reason")} | measures_of(summary)
            warn_of(rows[path.name]["variant"], summary.get("warnings", []))
            save()
    try:
        write_sweep(folder, identity, list(rows.values()))
    except FileInUse as error:
        write_sweep(folder, identity, list(rows.values()), "results-new.csv")
        log_warning(f"{error.strerror}, so the table is in results-new.csv.")
    return Sweep(folder, list(rows.values()), len(tasks) - len(todo))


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
