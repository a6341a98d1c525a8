"""A scenario's rig outside a run: the check of its channels, and its emulator."""

import contextlib
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..components.demand.demand import Demand
from ..hil_bridge.drivers.pc import Pc
from ..hil_bridge.safety.connection import Devices
from ..hil_bridge.safety.inspection import ChannelCheck, inspect
from ..hil_bridge.safety.signal_checks import SignalCheck
from ..hil_bridge.settings import RigSettings
from ..protocols import InputError
from ..protocols.errors import require_extra
from .scenario.scenario import Scenario, ScenarioSource, load_scenario

if TYPE_CHECKING:
    from ..hil_bridge.emulator.emulator import Emulator
    from ..hil_bridge.emulator.rig import Profile


def rig_of(scenario: Scenario) -> RigSettings:
    if scenario.settings.plant.rig is None:
        raise InputError("the scenario has no rig. For an example: packloop init rig-20-hil", "plant.rig")
    return scenario.settings.plant.rig


@contextlib.contextmanager
def emulate_rig(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    tell: Callable[[dict[str, Any]], None] = lambda event: None,
) -> Iterator[dict[str, Any]]:
    """Emulate a scenario's rig on threads of this process, for as long as the `with` block lasts.

    Yields the overrides that make a run drive the emulator as it would a real rig. `tell` is called with a dictionary
    for each event on the rig, such as a fault or the converters being enabled.
    """
    loaded = load_scenario(scenario, overrides)
    with open_emulator(loaded, tell) as emulator:
        yield {"plant.rig.emulated": False} | rig_of(loaded).emulator_changes(*emulator.addresses)


def panel_profile(scenario: Scenario) -> "Profile | None":
    """What the emulated load plays for a client that does not drive it."""
    part = scenario.parts["demand"]
    return Demand(part.settings, scenario.context("demand")).mean_load_W if part.kind is Demand else None


def open_emulator(scenario: Scenario, tell: Callable[[dict[str, Any]], None]) -> "Emulator":
    rig_of(scenario)
    require_extra("hil", "the rig emulator", "nidaqmx", "grpc", "cantools")
    from ..hil_bridge.emulator.emulator import Emulator

    return Emulator(scenario.settings.plant, scenario.context("plant"), panel_profile(scenario), tell)


def check_rig(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    guided: bool = False,
    arm: bool = False,
    warm: Callable[[int], None] | None = None,
) -> list[ChannelCheck | SignalCheck]:
    """Read every channel of the scenario's rig with the converters disabled, and return a result for each.

    A result's `fault` is empty if the channel passes. That of a declared signal also has its `age_s`.
    If all pass, two more tests can follow.
    `guided` pulses each cell at low power, to find voltage inputs that are swapped, open or ghosting. On a real rig it
    needs `arm`. `warm` is called with each cell's number in turn, and must have somebody warm that cell's thermocouple.
    """
    loaded = load_scenario(scenario, overrides)
    rig, context = rig_of(loaded), loaded.context("plant")
    if guided and not (arm or rig.emulated):
        raise InputError("the guided test powers real cells, at a tenth of their current limit. Add --arm.")
    with _opened(loaded) as (devices, rig, emulator):
        warm = warm and emulator.rig.bench.warm if emulator else warm
        inspection = inspect(devices, rig, context)
        if inspection.faults or not (guided or warm):
            return inspection.channels
        from ..hil_bridge.safety.guided import GuidedTest  # loads the compiler

        test = GuidedTest(devices, rig, context, inspection.rest)
        pulsed = test.pulse_each_cell() if guided else []
        return inspection.channels + pulsed + (test.warm_each_thermocouple(warm) if warm else [])


def watch_rig(scenario: Scenario) -> Generator[list[ChannelCheck | SignalCheck], None, None]:
    """The check at rest, again and again."""
    with _opened(scenario) as (devices, rig, _):
        while True:
            yield inspect(devices, rig, scenario.context("plant")).channels


@contextlib.contextmanager
def _opened(scenario: Scenario) -> Iterator[tuple[Devices, RigSettings, "Emulator | None"]]:
    rig = rig_of(scenario)
    with open_emulator(scenario, lambda event: None) if rig.emulated else contextlib.nullcontext() as emulator:
        rig = rig.attached_to(*emulator.addresses) if emulator else rig
        with contextlib.closing(Devices(rig, scenario.context("plant"), Pc())) as devices:
            yield devices, rig, emulator
