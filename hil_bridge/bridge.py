"""The bridge: the plant whose hardware is a rig."""

from typing import Any

from ..components.plant import Plant, PlantSettings
from ..components.plant.hardware import Hardware
from ..protocols import Context, InputError, Inputs, Outputs
from ..protocols.errors import keyed
from .checks import check_settings, rig_warnings
from .declared import declared_warnings
from .drivers.pc import Pc
from .hardware import Rig
from .settings import BridgeSettings


class Bridge(Plant):
    Settings = BridgeSettings

    def __init__(self, settings: BridgeSettings, context: Context, pc: Pc | None = None) -> None:
        self._pc = pc or Pc()
        super().__init__(settings, context)

    @classmethod
    def check(cls, settings: PlantSettings, context: Context) -> None:
        assert isinstance(settings, BridgeSettings) and settings.rig
        if not context.realtime:
            raise InputError("a rig runs by the wall clock. Set mode to realtime.", "rig")
        if settings.events:
            raise InputError("a rig cannot be given these. To rehearse faults, use rig.emulator.faults.", "events")
        for key in ("converter", "ageing", "auxiliary"):
            if getattr(settings, key) != getattr(Plant.Settings(), key):
                raise InputError("this is for the simulated plant, and a rig has its own. Remove it.", key)
        super().check(settings, context)  # the emulator takes its true pack from the same keys
        with keyed("rig"):
            check_settings(settings.rig, context)

    @classmethod
    def warnings(cls, settings: PlantSettings, context: Context) -> list[str]:
        assert isinstance(settings, BridgeSettings) and settings.rig
        return [
            *super().warnings(settings, context),
            *rig_warnings(settings.rig, context),
            *declared_warnings(settings.rig, context),
        ]

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        self._rig.admit(time_ns, inputs)
        outputs = super().step(time_ns, inputs)
        if self.stop_reason:
            self._rig.stop()
        return outputs

    def save_state(self) -> dict[str, Any]:
        raise NotImplementedError("real cells cannot be put back to an earlier state, so a rig is never resumed")

    def close(self) -> None:
        self._rig.close()

    def _make_hardware(self) -> Hardware:
        self._rig = Rig(self.settings.rig, self.settings.estimator, self.context, self._pc)
        return self._rig
