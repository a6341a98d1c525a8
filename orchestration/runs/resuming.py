"""Going on with a run from its newest sound checkpoint."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ...components.recorder import JOURNAL
from ...protocols import InputError
from ...protocols.clock import NS_PER_S
from ...protocols.encoding import unpack
from ...protocols.state import unpack_state
from ..engine.cuts import Cut, last_cut_ns
from ..engine.message_log import message_log_path
from ..engine.progress import NO_CHECKPOINTS, Progress
from ..results.pages.report import write_report
from ..results.run import Run, open_run
from ..results.stored.contents import RESERVE, remove_derived
from ..results.stored.folder import lock_run, unwritable
from ..results.stored.lock import Lock
from ..results.stored.summary import versions
from ..results.stored.tables import stored_rows, write_all_tables
from ..scenario.names import MAIN_HOST, key_in_loop
from ..scenario.part import Part
from ..scenario.scenario import Scenario, load_scenario
from .checkpoints.files import Checkpoint, DamageError, checkpoint_paths, read_checkpoint
from .checkpoints.origin import change_scenario, check_origin, differences
from .runner import conduct, log_launcher, log_warning, or_raise

# The keys on which no result depends, and the duration.
_FREE_KEYS = (
    *("duration_s", "placement", "transport", "freeze_timeout_s", "checkpoint_period_s"),
    *("planner.threads", "planner.ray"),
)
_CURE = "Make room, or copy the folder to where you can write"
_SAME_BITS = ("local", "processes", "ray")  # of the planner's back ends


def resume(
    run: Run | str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    report: bool = True,
    progress: bool = False,
) -> Run:
    """Go on with a run that was interrupted, killed or out of disk, in its own folder. Returns the whole run.

    `run` is a `Run` or its folder. The tables and measures are those of a run that was left alone, bit for bit.
    `overrides` may give a longer `duration_s`, which extends a finished run too, and may change how the run is placed.
    `report` and `progress` are as for `packloop.run`.

    Raises `InputError` if the run cannot be resumed, and otherwise ends as `packloop.run` does.
    """
    return or_raise(go_on(run, overrides, report, progress))


def go_on(
    run: Run | str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    report: bool = True,
    show: bool = False,
    warn: Callable[[str], None] = log_warning,
) -> Run:
    """As `resume`, but a failure or an interrupt raises nothing: the result's summary tells of it."""
    with lock_run(open_run(run).folder, _CURE) as lock:
        return go_on_holding(lock, overrides, report, show, warn)


def go_on_holding(
    lock: Lock, overrides: Mapping[str, Any] | None, report: bool, show: bool, warn: Callable[[str], None]
) -> Run:
    """As `go_on`, for a caller who holds the folder already."""
    run = Run(lock.folder)
    folder, reached_s = run.folder, run.summary["simulated_s"]
    _check_resumable(run)
    origin = check_origin(folder)
    before = load_scenario(folder / "scenario.yaml")
    scenario = load_scenario(before, overrides)
    changed = _check_changes(before, scenario, reached_s)
    if run.status == "stopped" and "duration_s" in changed:
        raise InputError(f"{folder} stopped by itself ({run.summary['reason']}), so a longer run would too.")
    try:
        (folder / RESERVE).unlink(missing_ok=True)
        write_all_tables(folder, run.summary)  # the new journals start from the tables
        if run.status == "stopped" or (run.status == "complete" and reached_s >= scenario.settings.duration_s):
            warn("The run has ended already, so there is nothing to resume.")
            if report and not (folder / "report.html").exists():
                write_report(run)
            return run
        checkpoint = _choose(folder, origin, scenario, warn)
        _rewind(folder, checkpoint, scenario)
        if changed:
            change_scenario(folder, scenario)
    except OSError as error:
        raise unwritable(error, _CURE) from None
    if others := [f"{name} {then}" for name, then in run.summary["versions"].items() if versions().get(name) != then]:
        warn(f"The run began with {', '.join(others)}. From here on it has the versions that are installed now.")
    at_home = {f"{part.key}.host": MAIN_HOST for part in scenario.parts.values() if part.slot.host != MAIN_HOST}
    progress = Progress(load_scenario(scenario, at_home), warn)
    progress.resume(Cut(checkpoint.time_ns, checkpoint.parts), checkpoint.wall_s, checkpoint.stepping_wall_s)
    log_launcher(progress, folder, "resumed")
    return conduct(progress, lock, origin, report, show)


def _check_resumable(run: Run) -> None:
    again = f"Start a new run with: packloop run {run.folder / 'scenario.yaml'}"
    if run.scenario.get("mode") == "realtime":
        raise InputError(f"a run in real time or on a rig is never resumed, since the world has moved on. {again}")
    unsaved = [text for text in run.summary.get("warnings", ()) if text.startswith(NO_CHECKPOINTS)]
    paths = checkpoint_paths(run.folder)
    if unsaved and not any(int(path.stem) for path in paths):
        raise InputError(f"{unsaved[0]} {again}")
    if not paths:
        raise InputError(f"{run.folder} has no checkpoints: they were off, or its packloop had none. {again}")


def _check_changes(before: Scenario, scenario: Scenario, simulated_s: float) -> list[str]:
    """Returns the keys that the overrides change, or raises `InputError` if one would change a result."""
    changes = list(differences(before.as_document(), scenario.as_document()))
    for key, then, now in changes:
        same_bits = key_in_loop(key) == "planner.backend" and then in _SAME_BITS and now in _SAME_BITS
        if not same_bits and not f"{key_in_loop(key)}.".startswith(tuple(f"{free}." for free in _FREE_KEYS)):
            raise InputError(
                f"it was {then!r}, and {now!r} would give another run. Start a new one. A resume may change only "
                f"{', '.join(_FREE_KEYS)}, and planner.backend among {', '.join(_SAME_BITS)}.",
                key,
            )
    if scenario.settings.duration_s < simulated_s:
        raise InputError(f"the run has reached {simulated_s:g} s already. Give at least that.", "duration_s")
    return [key for key, *_ in changes]


def _choose(folder: Path, origin: str, scenario: Scenario, warn: Callable[[str], None]) -> Checkpoint:
    """The newest checkpoint that is sound. The ones after it are removed."""
    faults, last_ns = {}, last_cut_ns(scenario)
    rows = {name: stored_rows(part.folder_in(folder)) for name, part in scenario.parts.items() if JOURNAL in part.files}
    for path in checkpoint_paths(folder):
        try:
            checkpoint = read_checkpoint(path)
            if checkpoint.origin != origin:
                raise DamageError("it belongs to another run")
            if checkpoint.time_ns > last_ns:
                raise DamageError("it lies past the end of the run")
            _check_records(folder, scenario, checkpoint, rows)
        except DamageError as error:
            faults[path] = f"{path.name} cannot be used, since {error}."
            continue
        for unsound, fault in faults.items():
            warn(f"{fault} The run goes on from the checkpoint at {checkpoint.time_ns / NS_PER_S:g} s.")
            unsound.unlink()
        return checkpoint
    listed = " ".join(faults.values())
    raise InputError(f"{folder} has no sound checkpoint. {listed} Restore the folder, or run its scenario.yaml again.")


def _check_records(folder: Path, scenario: Scenario, checkpoint: Checkpoint, rows: dict[str, dict[str, int]]) -> None:
    """All that was recorded before the checkpoint must still be there."""
    for name, data in checkpoint.parts.items():
        part, log = unpack_state(data), _messages_of(scenario.parts[name], folder)
        if (part["log_bytes"] or 0) > (log.stat().st_size if log.exists() else 0):
            raise DamageError(f"messages/{log.name} is cut short before it")
        if name in rows and isinstance(needed := unpack(part["status"]).get("rows"), dict):
            for table, count in needed.items():
                if count > rows[name].get(table, 0):
                    raise DamageError(f"the table '{table}' lacks rows from before it")


def _messages_of(part: Part, folder: Path) -> Path:
    return message_log_path(part.folder_in(folder), part.local_name)


def _rewind(folder: Path, checkpoint: Checkpoint, scenario: Scenario) -> None:
    """Take out of the folder what lies after the checkpoint. The recorder does so for the tables."""
    remove_derived(folder)
    for name, part in scenario.parts.items():
        if (log := _messages_of(part, folder)).exists():
            os.truncate(log, unpack_state(checkpoint.parts[name])["log_bytes"] if checkpoint.parts else 0)
