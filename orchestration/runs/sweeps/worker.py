"""One run of a sweep, in a process of its own so that a crash costs only its row. That process runs this module."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from ....protocols.errors import InputError
from ....protocols.hosting.children import Children, describe_exit, python_module
from ....protocols.hosting.neighbours import own_search_path


class Attempt:
    """Starts the run, or resumes what `out` holds of it. The relative paths in `document` start at `base`."""

    def __init__(self, children: Children, document: dict[str, Any], base: Path, out: Path) -> None:
        self._children, self._job = children, children.scratch / f"{out.name}.json"
        self._job.write_text(json.dumps([document, str(base), str(out), own_search_path()]), "utf-8")
        with self._job.with_suffix(".log").open("wb") as log:
            self._process = children.start([*python_module(_MODULE), str(self._job)], stdout=log, stderr=log)

    def outcome(self, wait_s: float) -> str | None:
        """None while the run goes on. Then an empty text if its folder tells how it went, or else why it does not."""
        try:
            code = self._process.wait(wait_s)
        except subprocess.TimeoutExpired:
            return None
        self._children.end(self._process)
        last_words = self._job.with_suffix(".log").read_text(errors="replace").strip().splitlines()[-1:]
        return ": ".join([describe_exit(code), *last_words]) if code else ""


def _work(document: dict[str, Any], base: Path, folder: Path) -> None:
    from ...engine.progress import Progress
    from ...results.stored.contents import remove_results
    from ...results.stored.folder import UnwritableError, lock_run
    from ...scenario.scenario import Scenario
    from ..checkpoints.origin import restate_origin
    from ..resuming import go_on_holding
    from ..runner import begin, conduct, log_warning

    scenario = Scenario(document, base)
    folder.mkdir(exist_ok=True)
    with lock_run(folder) as lock:
        try:
            # The folder is named by all of the run's inputs, so they are the same, though maybe at other paths.
            restate_origin(folder, scenario)
            go_on_holding(lock, None, False, False, log_warning)
        except UnwritableError:
            raise
        except InputError:  # it has no checkpoint to go on from
            remove_results(folder)
            conduct(Progress(scenario, log_warning), lock, begin(folder, scenario), report=False, show=False)


_MODULE = f"{__package__}.worker"

if __name__ == "__main__":
    document, base, out, python_path = json.loads(Path(sys.argv[1]).read_text("utf-8"))
    sys.path += [entry for entry in python_path if entry not in sys.path]
    try:
        _work(document, Path(base), Path(out))
    except InputError as error:
        sys.exit(str(error))
