"""Which files in a run's folder are packloop's own. No others are ever removed or replaced.

A feature that adds a file to the folder adds its name to `RECORDS` or to `DERIVED`.
"""

import contextlib
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import psutil

from ....components.recorder import JOURNAL
from ...engine.lifecycle import log_path
from ...engine.message_log import message_log_path
from ...scenario.names import LOOPS

TABLES = ("pack", "cells", "plans", "signals")
RESERVE = ".reserve"  # space that is given back at the end, so that a full disk still takes the summary
CHECKPOINTS = "checkpoints"
CHECKPOINT_PATTERN = f"{CHECKPOINTS}/{'[0-9]' * 19}.checkpoint"
ORIGIN = "origin.json"
SUMMARY = "summary.json"

RECORDS = (
    *(JOURNAL, RESERVE, "processes.json", CHECKPOINT_PATTERN),
    *(f"{table}.parquet" for table in TABLES),
)
"""What a run writes besides its summary and its components' logs, as glob patterns. Each loop's folder has the same."""

DERIVED = (
    "report.html",
    *("export/results.mat", *(f"export/{table}.csv" for table in ("summary", "years", *TABLES))),
)
"""What is made from the record, and so is out of date once the run is resumed."""

_OTHER_LOGS = ("launcher", "emulator")
_SUBFOLDERS = ("logs", "messages", CHECKPOINTS, "export")


def is_run(folder: Path) -> bool:
    """Whether packloop has begun a run here. The names of files prove nothing, so this reads what they hold."""
    return bool(_summary(folder)) or {"id", "scenarios", "files"} <= _mapping(folder / ORIGIN).keys()


def run_around(folder: Path) -> Path | None:
    """The run of which this folder holds one loop."""
    above = folder.resolve().parent
    return above.parent if above.name == LOOPS and is_run(above.parent) else None


def whole_of(folder: Path) -> Path | None:
    """The run whose summary tells of the loop in this folder."""
    whole = None if (folder / SUMMARY).exists() else run_around(folder)
    return whole if whole and folder.resolve().name in _summary(whole).get(LOOPS, ()) else None


def record_folders(folder: Path) -> list[Path]:
    """Where a run's journals and tables are: in its own folder, and in that of each loop."""
    return [folder, *_loop_folders(folder)]


def unlocked_launcher(folder: Path) -> int | None:
    """The process of a release that took no lock, if that may be running here. Its id is all there is to go by."""
    summary = _summary(folder)
    if summary.get("status") == "running" and "lock" not in summary:
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(summary["launcher_pid"])
            # One that started after the summary was written has only been given the same id.
            if (
                process.status() != psutil.STATUS_ZOMBIE
                and process.create_time() <= (folder / SUMMARY).stat().st_mtime + 2
            ):
                return process.pid
    return None


def copied_inputs(folder: Path) -> dict[str, str]:
    """The files in inputs/ that packloop put there, with their digests. Older runs did not note which those are."""
    return _mapping(folder / ORIGIN).get("copies", {})


def remove_derived(folder: Path) -> None:
    """Remove the reports and the exports, which would show rows that the tables no longer have."""
    for each in record_folders(folder):
        remove(_matching(each, DERIVED))
        _remove_if_empty([each / "export"])


def remove_checkpoints(folder: Path) -> None:
    remove(_matching(folder, [CHECKPOINT_PATTERN]))
    _remove_if_empty([folder / CHECKPOINTS])


def remove_results(folder: Path) -> None:
    """Remove all that a run has written, but for its scenario, origin and inputs, which the next run replaces."""
    loops = _loop_folders(folder)
    names, in_loops = {*_mapping(folder / "processes.json"), *_summary(folder).get("components", ())}, defaultdict(list)
    for loop, _, name in (name.partition(".") for name in names):
        in_loops[loop].append(name)
    for each, own in (*((each, in_loops[each.name]) for each in loops), (folder, names)):
        safe = [name for name in (*_OTHER_LOGS, *own) if Path(name).name == name]  # a damaged one must not lead outside
        remove({path(each, name) for name in safe for path in (log_path, message_log_path)})
        # The summary goes last, so that a folder in which we are killed is still known as ours.
        remove(_matching(each, (*DERIVED, *RECORDS, SUMMARY)))
        _remove_if_empty(each / name for name in _SUBFOLDERS)
    _remove_if_empty([*loops, folder / LOOPS] if loops else [])


def remove(paths: Iterable[Path]) -> None:
    for path in list(paths):
        if not path.is_dir():
            path.unlink(missing_ok=True)


def _matching(folder: Path, patterns: Iterable[str]) -> Iterator[Path]:
    """With the halves of such files that a kill has left."""
    for pattern in map(Path, patterns):
        for name in (f".{pattern.name}.partial", f".{pattern.stem}.partial", pattern.name):
            yield from folder.glob(pattern.with_name(name).as_posix())


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):  # it stays if the user has put other files there
            folder.rmdir()


def _loop_folders(folder: Path) -> list[Path]:
    """Only those that the run's own scenario names: another folder there is the user's, even if it holds a run."""
    scenarios = _mapping(folder / ORIGIN).get("scenarios", ())
    names = {name for scenario in scenarios for name in scenario.get(LOOPS) or ()}
    return [path for path in sorted(folder.glob(f"{LOOPS}/*")) if path.name in names and path.is_dir()]


def _summary(folder: Path) -> dict[str, Any]:
    summary = _mapping(folder / SUMMARY)
    versions = summary.get("versions")
    return summary if isinstance(versions, dict) and "packloop" in versions and "launcher_pid" in summary else {}


def _mapping(path: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError):
        if isinstance(found := json.loads(path.read_text("utf-8-sig")), dict):
            return found
    return {}
