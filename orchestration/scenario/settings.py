"""Every key of a scenario."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ...components.adapters.electrochemical.settings import PybammKeys
from ...components.controller import ControllerSettings
from ...components.demand.settings import DemandSettings
from ...components.model.pack.settings import BusSettings, LimitSettings, PackSettings
from ...components.planner.settings import PlannerSettings
from ...components.recorder import RecorderSettings
from ...hil_bridge.devices.settings import DeviceSettings
from ...hil_bridge.settings import BridgeSettings
from ...protocols import InputError, Settings
from ...protocols.settings import Delay, Period
from .slot import Name, Slot

FORMAT = 1


class PlantSection(Slot, PybammKeys, BridgeSettings):
    pass


class ControllerSection(Slot, ControllerSettings):
    pass


class DemandSection(Slot, DemandSettings):
    @model_validator(mode="before")
    @classmethod
    def _own_demand_needs_no_profile(cls, given: Any) -> Any:
        own = isinstance(given, dict) and any(given.get(key) for key in ("class", "command", "fmu"))
        return {"profile": {"kind": "constant", "power_W": 0}, **given} if own else given


class PlannerSection(Slot, PlannerSettings):
    pass


class RecordSection(Slot, RecorderSettings):
    pass


def _count(given: Any) -> Any:
    if given in ("cells", None) or (type(given) is int and given >= 1):
        return given
    raise InputError("give a whole number from 1 up, or `cells`.")


class AddedSection(Slot):
    period_s: Period
    """The time between the component's steps."""
    count: Annotated[int | Literal["cells"] | None, BeforeValidator(_count)] = None
    """Make this many copies, up to 10,000, or with `cells` one for each cell. They are named as in `agent.0`, and the
    copies of a class share a process."""
    recorded: list[str] | None = None
    """The outputs that go into `signals.parquet`. By default all do."""

    @model_validator(mode="after")
    def _check_added(self) -> Self:
        if self.count and self.fmu:
            raise InputError("the copies of an FMU may share its state. Give each a section of its own.", "count")
        if not self.is_own:
            raise InputError("missing. Name a class as file.py:Class, or give an `fmu` or a `command`.", "class")
        return self


class RunSettings(Settings):
    """The keys that all loops share."""

    format: Literal[1] = FORMAT
    """The version of this file's keys."""
    name: str = Field(default="scenario", min_length=1)
    """The name in reports and in the run's folder. By default it is the file's name."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """The seed of all random numbers. Each component and each drawn quantity gets a stream of its own, so changing
    one does not change the others' draws. Any other number may be drawn anew for each seed: write
    `{draw: {uniform: [1, 2]}}` in its place."""
    duration_s: Period
    """The simulated time. Every component steps at time 0, and also at the very end if that is one of its steps."""
    mode: Literal["lockstep", "realtime"] = "lockstep"
    """`lockstep` runs as fast as it can and always gives the same result. `realtime` follows the wall clock."""
    placement: Literal["processes", "fused"] = "processes"
    """`processes` gives each component a process of its own. `fused` runs them all in one, which is faster for light
    components. The result is the same."""
    transport: Literal["auto", "tcp"] = "auto"
    """How processes on one host talk. `auto` uses local sockets where the system has them. `tcp` uses encrypted TCP
    on loopback."""
    freeze_timeout_s: float = Field(default=10.0, ge=0.5, le=86400)
    """The run fails if a process or a link gives no sign of life for this long. A component that is only busy with a
    long step does not count as frozen."""
    checkpoint_period_s: Delay | None = None
    """The simulated time between checkpoints, from which `packloop resume` goes on. By default it is 1,000 steps of
    the fastest component, or more if those take little time. At most one a second goes to disk. 0 turns them off."""


class ScenarioSettings(RunSettings):
    pack: PackSettings
    """The cells."""
    limits: LimitSettings = Field(default_factory=LimitSettings)
    """The hard limits of one cell, and the balancing bands. By default the limits are those of the cell's type."""
    bus: BusSettings = Field(default_factory=BusSettings)
    """The DC bus."""
    plant: PlantSection = Field(default_factory=PlantSection)
    """The simulated pack, or a rig. If you give a period for only the plant or the controller, both use it."""
    controller: ControllerSection = Field(default_factory=ControllerSection)
    """The controller, which holds the bus voltage and keeps each cell within its limits."""
    demand: DemandSection
    """The load and its forecast."""
    planner: PlannerSection = Field(default_factory=PlannerSection)
    """The planner, which chooses each cell's share of the power."""
    record: RecordSection = Field(default_factory=RecordSection)
    """What is recorded, and how often."""
    components: dict[Name, AddedSection] = {}
    """Components to add, by name."""
    devices: dict[Name, DeviceSettings] = {}
    """Real devices that a rig reads and writes, or that the simulated pack stands in for, by name."""
    loops: dict[Name, Any] | None = Field(default=None, exclude=True)
    """Several packs, by name, each with its own sections from `pack` on. The sections at the top are then every loop's
    defaults, except `components`, which belong to no loop. Loops with the same `stream`, 0 by default, draw the same
    random numbers."""
