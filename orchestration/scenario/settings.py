"""Every key of a scenario."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ...components.battery.bus import default_gains
from ...components.controller import ControllerSettings
from ...components.demand.settings import DemandSettings
from ...components.pack.settings import BusSettings, LimitSettings, PackSettings
from ...components.planner.settings import PlannerSettings
from ...components.recorder import RecorderSettings
from ...hil_bridge.settings import BridgeSettings
from ...protocols import InputError, Settings
from ...protocols.errors import keyed
from ...protocols.loading import ClassName
from ...protocols.settings import Delay, Period
from ..names import MAIN_HOST, check_name

FORMAT = 1
CELL_ROWS_BY_DEFAULT = 2_000_000


Name = Annotated[str, AfterValidator(check_name)]


class Source(Settings):
    source: str = Field(alias="from")
    """The output, as COMPONENT.PORT. Given alone, it stands for the whole link."""
    delay_s: Delay | None = None
    """The link's delay. By default that of the component that it comes from."""


class Slot(Settings):
    """What the section of any component may say about its place in the run."""

    class_name: ClassName | None = Field(default=None, alias="class")
    """Your own component, as file.py:Class or package.module:Class."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """Or a program that speaks the wire protocol, with its arguments. It starts in the scenario's folder."""
    settings: Any = None
    """The settings of your own component."""
    inputs: dict[str, Annotated[Source, BeforeValidator(lambda v: {"from": v} if isinstance(v, str) else v)]] = {}
    """For each input port, where it reads from. The built-in links need no entry."""
    outputs: dict[str, str] = {}
    """For a `command`, each output port's message type, such as Plan. A built-in role's need no entry."""
    delay_s: Delay | None = None
    """The delay on its outputs. By default one period for plant, controller and planner, else 0."""
    host: Name = MAIN_HOST
    """The host that runs it. Any other than `main` joins with `packloop node`."""

    @model_validator(mode="after")
    def _check_slot(self) -> Self:
        if self.class_name and self.command:
            raise InputError("`class` is given too. Keep one of the two.", "command")
        if self.settings is not None and not (self.class_name or self.command):
            raise InputError("only your own component has these. Add `class`, or move them up a level.", "settings")
        if self.outputs and not self.command:
            raise InputError("only a `command` declares them here. A class has its own `outputs`.", "outputs")
        return self


class PlantSection(Slot, BridgeSettings):
    pass


class ControllerSection(Slot, ControllerSettings):
    pass


class DemandSection(Slot, DemandSettings):
    @model_validator(mode="before")
    @classmethod
    def _own_demand_needs_no_profile(cls, given: Any) -> Any:
        own = isinstance(given, dict) and (given.get("class") or given.get("command"))
        return {"profile": {"kind": "constant", "power_W": 0}, **given} if own else given


class PlannerSection(Slot, PlannerSettings):
    pass


class RecordSection(Slot, RecorderSettings):
    pass


class AddedSection(Slot):
    period_s: Period
    """The time between its steps."""

    @model_validator(mode="after")
    def _check_added(self) -> Self:
        if not (self.class_name or self.command):
            raise InputError("missing. Name a class as file.py:Class, or give a `command`.", "class")
        return self


class ScenarioSettings(Settings):
    format: Literal[1] = FORMAT
    """The version of this file's keys."""
    name: str = Field(default="scenario", min_length=1)
    """By default the file's name."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """Each component and each drawn quantity has its own random stream from it."""
    duration_s: Period
    """The simulated time. Components step at its start and, if it falls on their period, at its end."""
    mode: Literal["lockstep", "realtime"] = "lockstep"
    """As fast as possible with one possible result, or by the wall clock."""
    placement: Literal["processes", "fused"] = "processes"
    """A process for each component, or all in the launcher's. The result is the same."""
    transport: Literal["auto", "tcp"] = "auto"
    """Between processes on one host: local sockets where the system has them, or encrypted TCP on loopback."""
    freeze_timeout_s: float = Field(default=10.0, ge=0.5, le=86400)
    """A process or a link that gives no sign of life for this long ends the run. A slow step is no freeze."""
    pack: PackSettings
    """The cells."""
    limits: LimitSettings = Field(default_factory=LimitSettings)
    """One cell's hard limits, by default those of its type, and the balancing bands."""
    bus: BusSettings = Field(default_factory=BusSettings)
    """The DC bus."""
    plant: PlantSection = Field(default_factory=PlantSection)
    """The simulated pack, or a rig. If only one of it and the controller has a period, both use that."""
    controller: ControllerSection = Field(default_factory=ControllerSection)
    """The fast loop."""
    demand: DemandSection
    """The load and its forecast."""
    planner: PlannerSection = Field(default_factory=PlannerSection)
    """What chooses the shares."""
    record: RecordSection = Field(default_factory=RecordSection)
    """The recorder."""
    components: dict[Name, AddedSection] = {}
    """Components to add, by name."""

    def filled(self) -> "ScenarioSettings":
        """With every default that depends on another key written out."""
        with keyed("pack"):
            pack = self.pack.filled()
        with keyed("limits"):
            limits = self.limits.filled(pack)
        plant, controller = self.plant, self.controller
        plant_s = (plant if "period_s" in plant.model_fields_set else controller).period_s
        controller_s = (controller if "period_s" in controller.model_fields_set else plant).period_s
        loop_s = max(plant_s, controller_s)
        bus = self.bus.filled(pack, limits.build(pack), loop_s)
        # Through a rig, a measurement takes twice as long to come back as a command.
        kp, ki = default_gains(bus.build(), 2 * loop_s if plant.rig else loop_s)
        plant = _with_defaults(plant, delay_s=0.0 if plant.rig else plant_s)
        controller = _with_defaults(controller, delay_s=controller_s, kp_W_per_V=kp, ki_W_per_Vs=ki)
        row_s, plan_s = self.record.period_s, self.planner.period_s
        rows_apart = math.ceil(pack.cells * self.duration_s / row_s / CELL_ROWS_BY_DEFAULT)
        sections = {
            "pack": pack,
            "limits": limits,
            "bus": bus,
            "plant": plant.model_copy(update={"period_s": plant_s}),
            "controller": controller.model_copy(update={"period_s": controller_s}),
            "demand": _with_defaults(self.demand, delay_s=0.0),
            "planner": _with_defaults(self.planner.filled(), delay_s=plan_s),
            "record": _with_defaults(self.record, delay_s=0.0, cells_period_s=min(rows_apart * row_s, 3e9)),
            "components": {name: _with_defaults(added, delay_s=0.0) for name, added in self.components.items()},
        }
        return self.model_copy(update=sections)


def _with_defaults(section: Slot, **defaults: float) -> Any:
    return section.model_copy(update={key: value for key, value in defaults.items() if getattr(section, key) is None})
