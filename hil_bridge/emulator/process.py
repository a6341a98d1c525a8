"""The process in which a run keeps its rig's emulator."""

import json
import pickle
import subprocess
import sys
import threading
from pathlib import Path

from ...protocols import Context
from ...protocols.hosting.children import Children, python_module
from ..settings import BridgeSettings


class EmulatorProcess:
    """Starts the process, which prints its addresses as one line of JSON and writes its events to its log."""

    name = "emulator"

    def __init__(self, children: Children, settings: BridgeSettings, context: Context, logs: Path) -> None:
        self._settings, self._log = settings, logs / f"{self.name}.log"
        job = children.scratch / "emulator.pickle"  # in a folder that only we can write to
        job.write_bytes(pickle.dumps((settings, context)))
        with self._log.open("ab") as errors:
            self._process = children.start([*python_module(__name__), str(job)], stdout=subprocess.PIPE, stderr=errors)
        self.pid = self._process.pid

    def attached(self) -> BridgeSettings:
        assert self._process.stdout is not None and self._settings.rig is not None
        if not (addresses := self._process.stdout.readline()):
            raise ChildProcessError(f"its emulator did not start. See {self._log}")
        return self._settings.model_copy(update={"rig": self._settings.rig.attached_to(*json.loads(addresses))})


def _serve(job: Path) -> None:
    from .emulator import Emulator

    settings, context = pickle.loads(job.read_bytes())
    with Emulator(settings, context, None, lambda event: print(json.dumps(event), file=sys.stderr)) as emulator:
        print(json.dumps(emulator.addresses), flush=True)
        threading.Event().wait()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
