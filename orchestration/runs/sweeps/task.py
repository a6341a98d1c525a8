"""One run of a sweep, as a worker carries it out."""

import contextlib
import sys
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ....protocols import InputError
from ...engine.progress import Progress
from ...results.measures import measures_of
from ...results.run import Run
from ...results.stored.contents import remove_results
from ...results.stored.folder import UnwritableError
from ...results.stored.lock import Lock
from ...results.variants import crosses_of
from ...scenario.scenario import Scenario
from ..checkpoints.origin import restate_origin
from ..resuming import go_on_holding
from ..runner import begin, conduct
from .grid import Recipe
from .sources import Source, changed, from_copies, search_path

_PATIENCE_S = 5.0  # for the workers of a sweep that has just been killed to follow it

Outcome: TypeAlias = dict[str, Any]
"""The columns that a run adds to its row, and its `warnings`."""


class Task(NamedTuple):
    recipe: Recipe
    seed: int
    home: Path  # the folder whose inputs/ has the copies of the recipe's sources
    out: Path
    keeps_run: bool  # if not, `out` is removed once the outcome is known
    search_path: list[str] | None  # the launcher's, if this is its host

    def scenario(self) -> Scenario:
        with from_copies(self.home, self._copied()):
            return self.recipe.scenario(self.seed, **({} if self.keeps_run else {"checkpoint_period_s": 0}))

    def carry_out(self) -> Outcome:
        """Start the run, or resume what `out` holds of it. A run that cannot begin is an outcome too."""
        sys.path[:] = search_path(self.home, self._copied(), self.search_path or sys.path)
        try:
            self._require_sources()
            scenario = self.scenario()
            self.out.mkdir(exist_ok=True)
            with Lock(self.out, "a sweep's run", patience_s=_PATIENCE_S) as lock:
                run = _resumed(lock, scenario) or _begun(lock, scenario)
                self._require_sources(lock)
        except InputError as error:
            return failure(str(error))
        summary = run.summary
        ending = {"status": run.status, "reason": summary["reason"], "warnings": summary.get("warnings", [])}
        return ending | measures_of(summary) | {"crosses": _crosses(run)}

    def _copied(self) -> list[Source]:
        return [source for source in self.recipe.sources if not (source.in_place and self.search_path)]

    def _require_sources(self, ran: Lock | None = None) -> None:
        """A run does not count if a file that it reads in place has been edited."""
        if edited := changed(source for source in self.recipe.sources if source.in_place and self.search_path):
            if ran:
                remove_results(ran.folder)
            raise InputError(f"{edited[0].path} has changed since the sweep began. Put it back, and repeat the sweep.")


def failure(reason: str) -> Outcome:
    return {"status": "failed", "reason": reason}


def _resumed(lock: Lock, scenario: Scenario) -> Run | None:
    if not (lock.folder / "summary.json").exists():
        return None
    try:
        # The folder is named by all of the run's inputs, so they are the same, though maybe at other paths.
        restate_origin(lock.folder, scenario)
        return go_on_holding(lock, None, report=False, show=False, warn=_in_the_summary)
    except UnwritableError:
        raise
    except InputError:  # it has no checkpoint to go on from
        remove_results(lock.folder)
        return None


def _begun(lock: Lock, scenario: Scenario) -> Run:
    return conduct(Progress(scenario, _in_the_summary), lock, begin(lock.folder, scenario), report=False, show=False)


def _in_the_summary(warning: str) -> None:
    """The launcher takes a run's warnings from there."""


def _crosses(run: Run) -> str | None:
    with contextlib.suppress(LookupError, TypeError):  # a user's plant may report measures of its own making
        return crosses_of(run)
    return None
