"""A sweep: the grid, what is left of it to do, and its table."""

import contextlib
import hashlib
import itertools
import json
import math
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...protocols import InputError
from ...protocols.hosting.cores import usable_cores
from ..results.folder import safe_name
from ..results.run import Run
from ..results.sweep_folder import MEASURES, is_sweep, read_sweep, write_sweep
from ..scenario.scenario import Scenario, ScenarioSource, load_scenario, plain
from .executors import run_locally, run_on_ray

if TYPE_CHECKING:
    import pandas as pd

MAX_RUNS = 100_000


@dataclass(frozen=True)
class Sweep:
    folder: Path
    rows: list[dict[str, Any]]  # one a run, in the grid's order
    resumed: int  # how many were finished already

    @property
    def table(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.rows)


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
) -> Sweep:
    """Run every combination of the values in `vary`, on `seeds` seeds counted from the scenario's.

    The same call resumes the sweep. `ray` is a cluster's address, or `local` for a private Ray.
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

    identity = _digest([base.fingerprint(), grid])
    folder = Path("runs", f"{safe_name(base.settings.name)}-sweep-{identity[:8]}") if out is None else Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    if not is_sweep(folder) and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty, and is no sweep's folder. Choose another --out.")
    earlier = {row["folder"]: row for row in (read_sweep(folder, identity) if is_sweep(folder) else ())}
    # A run whose process or worker was lost has no measures, and deserves another try.
    finished = {name: row for name, row in earlier.items() if row["simulated_s"] is not None}
    rows = {name: finished.get(name, row) for name, row in rows.items()}
    rows |= {
        name: row for name, row in finished.items() if row["seed"] >= base.settings.seed + seeds
    }  # of a longer sweep
    todo = {(folder / name).absolute(): task for name, task in tasks.items() if name not in finished}

    def save() -> None:
        ended = [row for row in rows.values() if row["status"]]
        write_sweep(folder, identity, ended)
        on_progress(len(ended), len(rows))

    save()
    for path in todo:
        shutil.rmtree(path, ignore_errors=True)  # what an interrupted run left
    runs = run_on_ray(todo, jobs, ray) if ray and todo else run_locally(todo, jobs or usable_cores())
    with contextlib.closing(runs):
        for path, fault in runs:
            summary = {"status": "failed", "reason": fault} if fault else Run(path).summary
            rows[path.name] |= {key: summary.get(key) for key in ("status", "reason", *MEASURES)}
            save()
    return Sweep(folder, list(rows.values()), len(tasks) - len(todo))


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
            if task.settings.planner.backend == "ray":  # the same bits, and the runs are what is spread
                task = load_scenario(task, {"planner.backend": "local"})
            # Named by content, so that a run is redone when a file that it reads has changed.
            name = f"run-{_digest([variant, task.fingerprint()])[:10]}"
            tasks[name] = task
        except InputError as error:
            errors.append(error)
            name, row = (f"run-{_digest([variant, seed])[:10]}", row | {"status": "failed", "reason": str(error)})
        rows[name] = row | {"folder": name}
    if not tasks:
        raise errors[0]
    return rows, tasks
