"""A scenario's rig on its own: the check of its channels, and its emulator. As a module, the emulator's process."""

import contextlib
import json
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..components.demand.demand import Demand
from ..hil_bridge.devices import Devices
from ..hil_bridge.inspection import ChannelCheck, inspect
from ..hil_bridge.settings import RigSettings
from ..protocols import InputError
from ..protocols.errors import require_extra
from ..protocols.hosting.children import Children, python_module
from .scenario.scenario import Scenario, ScenarioSource, load_scenario

if TYPE_CHECKING:
    from ..hil_bridge.emulator.emulator import Emulator


def _rig_of(scenario: Scenario) -> RigSettings:
    if scenario.settings.plant.rig is None:
        raise InputError("the scenario has no rig. For an example: packloop init rig-20-hil", "plant.rig")
    return scenario.settings.plant.rig


def require_arming(scenario: Scenario, host: str, armed: bool) -> None:
    plant = scenario.settings.plant
    if plant.rig and not plant.rig.emulated and plant.host == host and not armed:
        raise InputError("this scenario powers real cells. Check the rig with `packloop rig check`, then add --arm.")


def launcher_patience_s(scenario: Scenario, name: str) -> float:
    """For how long this component may go on while its launcher is suspended. 0 stands for no limit."""
    rig = scenario.settings.plant.rig
    return max(rig.trip.stale_command_s, 1.0) if rig and name == "plant" else 0.0


@contextlib.contextmanager
def emulate_rig(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    tell: Callable[[dict[str, Any]], None] = lambda event: None,
) -> Iterator[dict[str, Any]]:
    """Emulate a scenario's rig on threads of this process. Yields the overrides that point a run at it."""
    loaded = load_scenario(scenario, overrides)
    with open_emulator(loaded, tell) as emulator:
        link = {"port": emulator.port}
        if _rig_of(loaded).converters.kind == "can":
            link = {"interface": "slcan", "channel": emulator.port}
        changes = {"emulated": False, "sensors.grpc": emulator.daq.address} | {
            f"converters.{k}": v for k, v in link.items()
        }
        yield {f"plant.rig.{key}": value for key, value in changes.items()}


def open_emulator(scenario: Scenario, tell: Callable[[dict[str, Any]], None]) -> "Emulator":
    _rig_of(scenario)
    require_extra("hil", "the rig emulator", "nidaqmx", "grpc", "cantools")
    from ..hil_bridge.emulator.emulator import Emulator

    demand = Demand(scenario.settings.demand, scenario.context("demand"))
    return Emulator(scenario.settings.plant, scenario.context("plant"), demand, tell)


def check_rig(scenario: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> list[ChannelCheck]:
    """Read every channel with the converters disabled. Each result's `fault` is empty if it passes."""
    loaded = load_scenario(scenario, overrides)
    rig = _rig_of(loaded)
    with contextlib.ExitStack() as stack:
        if rig.emulated:
            emulator = stack.enter_context(open_emulator(loaded, lambda event: None))
            rig = rig.attached_to(emulator.daq.address, emulator.port)
        devices = stack.enter_context(contextlib.closing(Devices(rig, loaded.pack.cells)))
        return inspect(devices, rig, loaded.context("plant")).channels


def start_emulator(children: Children, scenario: Scenario, log: Path) -> subprocess.Popen:
    """Its output is one line of JSON, the arguments of `attached_to`. What happens on the rig goes to the log."""
    job = children.scratch / "emulator.json"
    job.write_text(json.dumps([scenario.as_document(), str(scenario.folder)]), "utf-8")
    with log.open("ab") as errors:
        return children.start([*python_module(__name__), str(job)], stdout=subprocess.PIPE, stderr=errors)


def _serve(job: Path) -> None:
    document, folder = json.loads(job.read_text("utf-8"))
    # Only the rig matters here, and users' classes may not be importable in this process.
    kept = {key: document[key] for key in ("seed", "duration_s", "mode", "pack", "limits", "bus", "plant", "demand")}
    for section in ("plant", "demand"):
        kept[section] |= {"class": None, "command": None, "settings": None, "inputs": {}, "outputs": {}}
    with open_emulator(
        Scenario(kept, Path(folder)), lambda event: print(json.dumps(event), file=sys.stderr)
    ) as emulator:
        print(json.dumps([emulator.daq.address, emulator.port]), flush=True)
        threading.Event().wait()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
