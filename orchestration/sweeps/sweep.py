"""A sweep: the grid, what is left of it to do, and its table."""

import contextlib
import hashlib
import itertools
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...protocols import InputError
from ...protocols.hosting.cores import usable_cores
from ...protocols.hosting.platforms import FileInUse
from ..checkpoints.origin import code_behind, differences, named_classes, named_files
from ..results.folder import safe_name
from ..results.measures import MEASURES, measure_rows, measures_of
from ..results.run import Run
from ..results.sweep_folder import is_sweep, read_stored, write_sweep
from ..runner import log_warning
from ..scenario.overrides import plain
from ..scenario.scenario import Scenario, ScenarioSource, file_digest, load_scenario
from ..scenario.warnings import warnings_of
from .executors import WORKER_TIMEOUT_S, run_locally, run_on_ray

if TYPE_CHECKING:
    import pandas as pd

MAX_RUNS = 100_000
_SIGNS = ("demand.profile.sign", "demand.forecast.sign")


@dataclass(frozen=True)
class Sweep:
    folder: Path
    rows: list[dict[str, Any]]  # one a run, in the grid's order
    resumed: int  # how many were finished already

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each run. Its measures are numbers, and NaN where there is none."""
        import pandas as pd

        return pd.DataFrame(self.rows).astype(dict.fromkeys(MEASURES, float))

    def _repr_html_(self) -> str:
        from ..results.drawing.page import table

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
    """Run every combination of the values in `vary`, on `seeds` seeds counted from the scenario's.

    The same call resumes the sweep, and its runs that were under way go on from their checkpoints. `ray`
    is a cluster's address, or `local` for a private Ray. If the cluster gives no worker for `ray_timeout_s`, the
    runs are done here. Returns the folder and a row for each run.
    """
    base = load_scenario(scenario, {**(overrides or {}), "placement": "fused"})
    grid = {key: plain(list(values)) for key, values in (vary or {}).items()}
    if not 1 <= seeds * math.prod(map(len, grid.values())) <= MAX_RUNS or (jobs is not None and jobs < 1):
        raise InputError(
            f"a sweep has 1 to {MAX_RUNS:,} runs. Give each key a value, and --seeds and --jobs 1 or more."
        )
    if "seed" in grid:
        raise InputError("use --seeds for this, which counts on from the scenario's.", "seed")
    rows, tasks = _lay_out(base, grid, seeds)
    for task in tasks.values():
        _refuse_script_classes(task)

    identity = _digest([_fingerprint(base), grid])
    folder = Path("runs", f"{safe_name(base.settings.name)}-sweep-{identity[:8]}") if out is None else Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    if not is_sweep(folder) and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty, and is no sweep's folder. Choose another --out.")
    finished = _finished(folder, identity, rows, tasks) if is_sweep(folder) else {}
    rows |= {name: rows.get(name, {}) | row for name, row in finished.items()}
    todo = {(folder / name).absolute(): task for name, task in tasks.items() if name not in finished}
    for text in warnings_of(base):  # each run's summary has its own
        log_warning(text)

    def save() -> None:
        ended = [row for row in rows.values() if row["status"]]
        with contextlib.suppress(FileInUse):  # the last save deals with it
            write_sweep(folder, identity, ended)
        on_progress(len(ended), len(rows))

    save()
    runs = run_on_ray(todo, jobs, ray, ray_timeout_s) if ray and todo else run_locally(todo, jobs or usable_cores())
    with contextlib.closing(runs):
        for path, fault in runs:
            summary = {"status": "failed", "reason": fault} if fault else Run(path).summary
            rows[path.name] |= {key: summary.get(key) for key in ("status", "reason")} | measures_of(summary)
            save()
    try:
        write_sweep(folder, identity, list(rows.values()))
    except FileInUse as error:
        write_sweep(folder, identity, list(rows.values()), "results-new.csv")
        log_warning(f"{error.strerror}, so the table is in results-new.csv.")
    return Sweep(folder, list(rows.values()), len(tasks) - len(todo))


def _finished(folder: Path, identity: str, rows: dict[str, dict], tasks: dict[str, Scenario]) -> dict[str, dict]:
    """The rows in the folder that need not be run again, by the names that `rows` has for them."""
    stored_identity, stored = read_stored(folder)
    names = {(row["variant"], row["seed"]): name for name, row in rows.items()}
    last_seed, found, stale = max(seed for _, seed in names), {}, False
    for row in stored:
        # A run that lost its process or its disk deserves another try.
        if row["simulated_s"] is None or row["status"] == "interrupted" or "cannot be written" in row["reason"]:
            continue
        name = row["folder"] if row["folder"] in tasks else names.get((row["variant"], row["seed"]), "")
        if name in tasks and (name == row["folder"] or _is_run_of(folder / row["folder"], tasks[name])):
            found[name] = row
            if MEASURES.keys() - row.keys():  # an earlier packloop listed fewer
                with contextlib.suppress(InputError):
                    found[name] = measures_of(Run(folder / row["folder"]).summary) | row
        elif row["seed"] > last_seed:  # of a longer sweep
            found[row["folder"]] = row
        else:
            stale = True
    if stored_identity != identity and (stale or not found.keys() & tasks.keys()):
        raise InputError(f"{folder} holds a sweep of another scenario or grid. Choose another --out.")
    return found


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
    from ...components.demand.profile_file import read_profile

    edges_s = np.linspace(0.0, scenarios[0].settings.duration_s, 10_001)
    files = (getattr(scenario.settings.demand, key.split(".")[1]) for scenario in scenarios)
    then_W, now_W = (read_profile(file).series.mean_power_W(edges_s) for file in files)
    return np.array_equal(then_W, now_W)


def _fingerprint(scenario: Scenario) -> str:
    return scenario.fingerprint() + "".join(map(file_digest, code_behind(scenario)))


def _refuse_script_classes(scenario: Scenario) -> None:
    for name in (name for module, name in named_classes(scenario) if module == "__main__"):
        raise InputError(
            f"a sweep's runs are processes of their own, which cannot import {name} from a script or a notebook. "
            f"Move it to a file, and name it as file.py:{name}."
        )


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()


def _lay_out(base: Scenario, grid: dict[str, list[Any]], seeds: int) -> tuple[dict[str, dict], dict[str, Scenario]]:
    """An empty row for each run, and the scenario of each that is valid, by the name of its folder."""
    rows, tasks, errors = {}, {}, []
    for values, seed in itertools.product(
        itertools.product(*grid.values()), range(base.settings.seed, base.settings.seed + seeds)
    ):
        changes = dict(zip(grid, values, strict=True))
        variant = ", ".join(f"{key}={v if isinstance(v, str) else json.dumps(v)}" for key, v in changes.items())
        row = {
            "variant": variant or base.settings.name,
            **changes,
            "seed": seed,
            **dict.fromkeys(("status", "reason", *MEASURES)),
        }
        try:
            task = load_scenario(base, changes | {"seed": seed, "placement": "fused"})
            if task.settings.planner.backend in ("ray", "processes"):  # the same bits, and the runs are what is spread
                task = load_scenario(task, {"planner.backend": "local"})
            # Named by content, so that a run is redone when a file that it reads has changed.
            name = f"run-{_digest([variant, _fingerprint(task)])[:10]}"
            tasks[name] = task
        except InputError as error:
            errors.append(error)
            name, row = (f"run-{_digest([variant, seed])[:10]}", row | {"status": "failed", "reason": str(error)})
        rows[name] = row | {"folder": name}
    if not tasks:
        raise errors[0]
    return rows, tasks
