"""The earlier paths of modules. Stored scenarios, exported FMUs and users' programs still import them."""

import importlib
import importlib.util
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# A package takes its modules along, unless one of them has a line of its own.
MOVED = {
    "components.battery": "components.model.battery",
    "components.cluster": "components.support.cluster",
    "components.compiling": "components.support.compiling",
    "components.electrochemical": "components.adapters.electrochemical",
    "components.fmi": "components.adapters.fmi",
    "components.pack": "components.model.pack",
    "components.tables": "components.support.tables",
    "hil_bridge.drivers.daq": "hil_bridge.rigs.daq",
    "hil_bridge.emulator.settings": "hil_bridge.emulator_settings",
    "orchestration.cells": "orchestration.tools.cells",
    "orchestration.profile": "orchestration.tools.profile",
    "orchestration.replay": "orchestration.tools.replay",
    "orchestration.results.compare": "orchestration.results.pages.compare",
    "orchestration.results.report": "orchestration.results.pages.report",
    "orchestration.resuming": "orchestration.runs.resuming",
    "orchestration.runner": "orchestration.runs.runner",
    "orchestration.sweeps": "orchestration.runs.sweeps",
}


def present_path(name: str) -> str | None:
    """Where the module of this name is now, if it has moved."""
    path, rest = name.removeprefix("packloop."), ""
    while path and path not in MOVED:
        path, _, last = path.rpartition(".")
        rest = f".{last}{rest}"
    return f"packloop.{MOVED[path]}{rest}" if path else None


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        present = present_path(fullname) if fullname.startswith("packloop.") else None
        return ModuleSpec(fullname, self, origin=present) if present and importlib.util.find_spec(present) else None

    def exec_module(self, module: ModuleType) -> None:
        # The very same module, so that each class exists once.
        sys.modules[module.__name__] = importlib.import_module(str(present_path(module.__name__)))


def keep_importable() -> None:
    # First, or Python would find a moved package's files under the old name and run them a second time.
    sys.meta_path.insert(0, _Forwarder())
