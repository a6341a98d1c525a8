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
from ..protocols import Context, InputError
from ..protocols.errors import require_extra, suggest
from .scenario.loop import Loop
from .scenario.scenario import Scenario, ScenarioSource, load_scenario

if TYPE_CHECKING:
    from ..hil_bridge.emulator.emulator import Emulator
    from ..hil_bridge.emulator.rig import Profile


def rig_of(scenario: Scenario, name: str | None = None) -> tuple[Loop, RigSettings]:
    """The loop of this name, or else the only one that has a rig, and its rig."""
    rigs = {each: (loop, rig) for each, loop in scenario.loops.items() if (rig := loop.settings.plant.rig)}
    if not rigs:
        raise InputError("the scenario has no rig. For an example: packloop init rig-20-hil", "plant.rig")
    if name is None and len(rigs) > 1:
        raise InputError(f"several loops have a rig. Name one with --loop: {', '.join(rigs)}.")
    if name is not None and name not in rigs:
        raise InputError(f"no loop '{name}' has a rig. {'Leave --loop out.' if '' in rigs else suggest(name, rigs)}")
    return next(iter(rigs.values())) if name is None else rigs[name]


@contextlib.contextmanager
def emulate_rig(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    tell: Callable[[dict[str, Any]], None] = lambda event: None,
    *,
    loop: str | None = None,
) -> Iterator[dict[str, Any]]:
    """Emulate a scenario's rig on threads of this process, for as long as the `with` block lasts.

    Yields the overrides that make a run drive the emulator as it would a real rig. `tell` is called with a dictionary
    for each event on the rig, such as a fault or the converters being enabled. `loop` chooses among several rigs.
    """
    loaded = load_scenario(scenario, overrides)
    own, rig = rig_of(loaded, loop)
    for other in loaded.loops.values():
        if other is not own and other.parts["plant"].needs_arming:
            key = f"{other.parts['plant'].key}.rig.emulated"
            raise InputError("the run that drives the emulator would arm this real rig too. Set this to true.", key)
    with open_emulator(loaded, tell, loop) as emulator:
        changes = {"plant.rig.emulated": False} | rig.emulator_changes(*emulator.addresses)
        yield {own.parts["plant"].key.removesuffix("plant") + key: value for key, value in changes.items()}


def panel_profile(loop: Loop) -> "Profile | None":
    """What the emulated load plays for a client that does not drive it."""
    part = loop.parts["demand"]
    return Demand(part.settings, loop.context("demand")).mean_load_W if part.kind is Demand else None


def open_emulator(scenario: Scenario, tell: Callable[[dict[str, Any]], None], name: str | None = None) -> "Emulator":
    loop, _ = rig_of(scenario, name)
    require_extra("hil", "the rig emulator", "nidaqmx", "grpc", "cantools")
    from ..hil_bridge.emulator.emulator import Emulator

    return Emulator(loop.settings.plant, loop.context("plant"), panel_profile(loop), tell)


def check_rig(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    guided: bool = False,
    arm: bool = False,
    warm: Callable[[int], None] | None = None,
    loop: str | None = None,
) -> list[ChannelCheck | SignalCheck]:
    """Read every channel of the scenario's rig with the converters disabled, and return a result for each.

    A result's `fault` is empty if the channel passes. That of a declared signal also has its `age_s`.
    If all pass, two more tests can follow.
    `guided` pulses each cell at low power, to find voltage inputs that are swapped, open or ghosting. On a real rig it
    needs `arm`. `warm` is called with each cell's number in turn, and must have somebody warm that cell's thermocouple.
    `loop` chooses among several rigs.
    """
    loaded = load_scenario(scenario, overrides)
    if guided and not (arm or rig_of(loaded, loop)[1].emulated):
        raise InputError("the guided test powers real cells, at a tenth of their current limit. Add --arm.")
    with _opened(loaded, loop) as (devices, rig, context, emulator):
        warm = warm and emulator.rig.bench.warm if emulator else warm
        inspection = inspect(devices, rig, context)
        if inspection.faults or not (guided or warm):
            return inspection.channels
        from ..hil_bridge.safety.guided import GuidedTest  # loads the compiler

        test = GuidedTest(devices, rig, context, inspection.rest)
        pulsed = test.pulse_each_cell() if guided else []
        return inspection.channels + pulsed + (test.warm_each_thermocouple(warm) if warm else [])


def watch_rig(scenario: Scenario, loop: str | None) -> Generator[list[ChannelCheck | SignalCheck], None, None]:
    """The check at rest, again and again."""
    with _opened(scenario, loop) as (devices, rig, context, _):
        while True:
            yield inspect(devices, rig, context).channels


@contextlib.contextmanager
def _opened(scenario: Scenario, name: str | None) -> Iterator[tuple[Devices, RigSettings, Context, "Emulator | None"]]:
    loop, rig = rig_of(scenario, name)
    context = loop.context("plant")
    with open_emulator(scenario, lambda event: None, name) if rig.emulated else contextlib.nullcontext() as emulator:
        rig = rig.attached_to(*emulator.addresses) if emulator else rig
        with contextlib.closing(Devices(rig, context, Pc())) as devices:
            yield devices, rig, context, emulator
