"""What a plant advances. Each kind of hardware is one file, which `simulated_kind` or a subclass of `Plant` names."""

from typing import TYPE_CHECKING

from ....protocols import Context
from ..settings import PlantSettings
from .base import Hardware, Readings, held_back_W

if TYPE_CHECKING:
    from .simulated import SimulatedPack

__all__ = ["Hardware", "Readings", "held_back_W", "simulated_kind"]


def simulated_kind(settings: PlantSettings, context: Context) -> type["SimulatedPack"]:
    """The kind that a scenario asks for. They are imported here, so that checking one does not load the compiler."""
    if settings.wiring:
        from .wired import WiredPack

        return WiredPack
    if context.bus.settled:
        from .settled import SettledBus

        return SettledBus
    from .dynamic import DynamicBus

    return DynamicBus
