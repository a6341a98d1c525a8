"""A sweep's run on another host: what is sent there, the worker that runs it, and what comes back."""

import hashlib
import shutil
import sys
from pathlib import Path

from ....protocols.encoding import pack_plain, unpack
from ....protocols.hosting.children import Children
from ...results.stored.contents import ORIGIN
from ...scenario.scenario import Scenario
from ..checkpoints.origin import restate_origin, with_neighbours
from .mirror import Changes, Mirror, apply_changes
from .worker import Attempt


def request_for(scenario: Scenario, folder: Path) -> bytes:
    """The scenario, the files that it reads, and what there is of its run so far."""
    inputs: Changes = {}

    def relocate(path: Path) -> str:
        home = hashlib.sha256(bytes(path.parent)).hexdigest()[:12]
        inputs.update({f"{home}/{name}": (0, data) for name, data in with_neighbours(path).items()})
        return f"{home}/{path.name}"

    return pack_plain([scenario.as_document(relocate), inputs, Mirror(folder).changes()])


def take_answer(result: bytes, folder: Path, scenario: Scenario) -> str | None:
    """Bring the run's folder up to date. Returns None while the run goes on, and then its fault."""
    fault, changes = unpack(result, sys.maxsize)
    apply_changes(folder, changes)
    if fault is not None and (folder / ORIGIN).exists():
        restate_origin(folder, scenario)
    return fault


class SweepWorker:
    """On a Ray node, which need share no files with the launcher. No call takes long, so each can have a deadline."""

    def __init__(self) -> None:
        self._children = Children()
        self._base, self._out = self._children.scratch / "files", self._children.scratch / "run"

    def call(self, request: bytes) -> bytes:
        """A request starts a run. The answer is `Attempt.outcome`, and what has changed in the run's folder."""
        if request:
            document, inputs, earlier = unpack(request, sys.maxsize)
            for folder, files in ((self._base, inputs), (self._out, earlier)):
                shutil.rmtree(folder, ignore_errors=True)
                apply_changes(folder, files)
            self._mirror = Mirror(self._out, earlier)
            self._attempt = Attempt(self._children, document, self._base, self._out)
        return pack_plain([self._attempt.outcome(1.0), self._mirror.changes()])

    def close(self) -> None:
        self._children.close()
