"""Running a scenario from its check to its report."""

import contextlib
import functools
import logging
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...protocols import InputError
from ...protocols.hosting.platforms import FileInUse
from ..engine.cuts import cuts_of, programs_in
from ..engine.lifecycle import log_path
from ..engine.progress import Progress
from ..processes.gateway import Network, split_address
from ..processes.keys import Keys
from ..processes.supervisor import Supervisor, run_apart
from ..results.stored.contents import RESERVE
from ..results.stored.folder import taking_folder, unwritable
from ..results.stored.lock import Lock, LockLost
from ..results.stored.summary import SummaryWriter
from ..results.stored.writing import write_json
from ..scenario.names import MAIN_HOST
from ..scenario.scenario import Scenario, ScenarioSource, load_scenario
from ..scenario.warnings import warnings_of
from .checkpoints.files import Checkpoint, Keeper, write_checkpoint
from .checkpoints.origin import write_origin

if TYPE_CHECKING:
    from ..results.run import Run

_TICK_S = 0.25


class RunError(RuntimeError):
    """The run failed. `run` has what was recorded until then."""

    def __init__(self, run: "Run", reason: str, traceback: str = "") -> None:
        super().__init__("\n".join(filter(None, (reason, traceback, f"What was recorded is in {run.folder}"))))
        self.run, self._arguments = run, (run, reason, traceback)

    def __reduce__(self) -> tuple:  # so that it can come back from a user's process pool
        return RunError, self._arguments


def run(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    report: bool = True,
    progress: bool = False,
    arm: bool = False,
    keys: str | os.PathLike[str] | None = None,
    listen: str = "127.0.0.1",
    join_timeout_s: float = 120.0,
) -> "Run":
    """Run a scenario, and return its results.

    `scenario` and `overrides` are as for `load_scenario`. The results go into the folder `out`, by default a new one
    under runs/, and `overwrite` lets them replace an earlier run there. `report` writes report.html, `progress`
    shows the run in the terminal, and `arm` lets a real rig be powered.

    For a scenario with components on other hosts, `keys` is this host's folder from `make_keys`, `listen` is the
    ADDRESS[:PORT] at which the others join, and `join_timeout_s` is how long to wait for them.

    Raises `InputError` before anything starts, and `RunError` for a failed run. Ctrl-C ends the run in order, and
    then raises `KeyboardInterrupt`.
    """
    loaded = load_scenario(scenario, overrides)
    network = open_network(loaded, keys, listen, join_timeout_s)
    return or_raise(launch(loaded, out, overwrite, report, progress, arm, network))


def log_warning(text: str) -> None:
    logging.getLogger("packloop").warning("%s", text)


def or_raise(result: "Run") -> "Run":
    if result.status == "interrupted":
        raise KeyboardInterrupt(f"what was recorded is in {result.folder}")
    if result.status == "failed":
        raise RunError(result, result.summary["reason"], result.summary["traceback"])
    return result


def open_network(
    scenario: Scenario, keys: str | os.PathLike[str] | None, listen: str, timeout_s: float
) -> Network | None:
    """What the launcher needs to admit other hosts, or None if the run stays on this one."""
    if not scenario.hosts or scenario.settings.placement == "fused":
        return None
    if keys is None:
        hosts = " ".join(sorted(scenario.hosts))
        raise InputError(
            f"other hosts need keys. Make them with `packloop keys keys {hosts}`, then add --keys keys/main."
        )
    loaded = Keys.load(Path(keys))
    if host := min(scenario.hosts - loaded.allowed.keys(), default=None):
        raise InputError(f"{keys} has no key for the host '{host}'. Add it as allowed/{host}.key.")
    return Network(loaded, *split_address(listen, "--listen"), timeout_s)


def launch(
    scenario: Scenario,
    out: str | os.PathLike[str] | None,
    overwrite: bool = False,
    report: bool = True,
    show: bool = False,
    armed: bool = False,
    network: Network | None = None,
    warn: Callable[[str], None] = log_warning,
) -> "Run":
    """As `run`, but a failure or an interrupt raises nothing: the result's summary tells of it."""
    scenario.require_arming(MAIN_HOST, armed)
    with taking_folder(out, scenario.settings.name, overwrite) as lock:
        return conduct(Progress(scenario, warn), lock, begin(lock.folder, scenario), report, show, armed, network)


def begin(folder: Path, scenario: Scenario) -> str:
    """Write what a new run starts from into its folder. Returns the origin, which marks its checkpoints."""
    try:
        origin = write_origin(folder, scenario)
        if cuts_of(scenario):
            write_checkpoint(folder, Checkpoint(origin, 0, {}))
        (folder / "logs").mkdir(exist_ok=True)
    except OSError as error:
        raise unwritable(error) from None
    return origin


def conduct(
    progress: Progress,
    lock: Lock,
    origin: str,
    report: bool,
    show: bool,
    armed: bool = False,
    network: Network | None = None,
) -> "Run":
    """Take a new or a resumed run to its end, in the folder that `lock` holds. `origin` marks its checkpoints."""
    with attending(progress, lock, origin, show) as conclude:
        _run_components(progress, lock.folder, armed, network)
    return conclude(report)


@contextlib.contextmanager
def attending(progress: Progress, lock: Lock, origin: str, show: bool) -> Iterator[Callable[[bool], "Run"]]:
    """Keeps the summary and the checkpoints while the components step.

    Yields what to call after the block, to write the results with or without a report.
    """
    scenario, folder = progress.scenario, lock.folder
    summary = SummaryWriter(progress, folder, lock)
    keeper = Keeper(progress, lock, origin) if cuts_of(scenario) else None
    for text in warnings_of(scenario):
        progress.warn(text)
    if scenario.settings.mode == "lockstep" and scenario.settings.checkpoint_period_s != 0:
        for name in programs_in(scenario):
            progress.warn_unsaved(name, "it is a program of its own")
    try:
        (folder / RESERVE).write_bytes(bytes(2**18))
        summary.write(final=False)
    except OSError as error:
        raise unwritable(error) from None

    with contextlib.ExitStack() as watching:
        watching.enter_context(_ticking(summary.write_if_due))
        if keeper:
            # Put back afterwards, as it closes a cycle that would keep the run's arrays.
            watching.callback(setattr, progress, "on_state", progress.on_state)
            progress.on_state = keeper.hear
            watching.enter_context(_ticking(keeper.write_if_due))
        watching.enter_context(_ticking(_StallLog(progress, folder).check))
        if show:
            from ..display.live import live_view

            update_view = watching.enter_context(live_view(progress))
            watching.enter_context(_ticking(update_view))
        yield functools.partial(_conclude, progress, lock, summary, keeper)


def _run_components(progress: Progress, folder: Path, armed: bool, network: Network | None) -> None:
    try:
        if progress.scenario.settings.placement == "fused":
            from ..engine.fused import run_fused

            write_json(folder / "processes.json", dict.fromkeys(progress.scenario.parts, os.getpid()))
            run_fused(progress, folder)
        else:
            run_apart(Supervisor(progress, folder, armed, network).run, progress.interrupt)
    except KeyboardInterrupt:
        progress.interrupt()
    except OSError as error:
        progress.fail(f"the launcher failed: {error}")
    progress.finish()


def _conclude(progress: Progress, lock: Lock, summary: SummaryWriter, keeper: Keeper | None, report: bool) -> "Run":
    """Write the results. The summary goes first, as it is small and says what happened."""
    from ..results.pages.report import write_report
    from ..results.run import Run
    from ..results.stored.tables import write_all_tables

    folder = lock.folder
    try:
        lock.require()
        (folder / RESERVE).unlink(missing_ok=True)
        summary.write(final=True)
        if keeper:
            keeper.finish()
        result = Run(folder)
        write_all_tables(folder, result.summary)
        if report:
            write_report(result)
        return result
    except LockLost as error:
        raise unwritable(error, "This process has left it as it is") from None
    except OSError as error:
        if progress.status != "failed":
            progress.status = "failed"
            cure = "Close it" if isinstance(error, FileInUse) else "Make room"
            progress.reason = (
                f"the results cannot be written: {error.strerror or error}. {cure}, then run: packloop report"
            )
        with contextlib.suppress(OSError):
            summary.write(final=True)
        result = Run(folder)
        result.summary |= {"status": "failed", "reason": progress.reason}
        return result


def log_launcher(progress: Progress, folder: Path, text: str) -> None:
    with contextlib.suppress(OSError), log_path(folder, "launcher").open("a", encoding="utf-8") as file:
        file.write(f"{progress.simulated_s:12.4f} s  {text}\n")


class _StallLog:
    def __init__(self, progress: Progress, folder: Path) -> None:
        self._progress, self._folder, self._last = progress, folder, ""

    def check(self) -> None:
        stall = self._progress.stall()
        if stall and stall != self._last:
            log_launcher(self._progress, self._folder, f"stalled: {stall}")
        self._last = stall


@contextlib.contextmanager
def _ticking(job: Callable[[], None]) -> Iterator[None]:
    """Do this a few times a second on a thread of its own, where nothing waits for it."""
    over = threading.Event()

    def tick() -> None:
        while not over.wait(_TICK_S):
            with contextlib.suppress(OSError):  # a closed terminal or a full disk is not ours to report
                job()

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
