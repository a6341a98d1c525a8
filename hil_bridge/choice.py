"""Which drivers a rig description names. Their libraries are imported on opening, since they come with an extra."""

import functools
from collections.abc import Callable

from ..protocols.hosting.loading import load_class
from .devices.members import members_of
from .drivers.base import Converters, Sensors
from .drivers.pc import Pc
from .drivers.station import Declared
from .rigs.daq_settings import DaqSettings
from .rigs.settings import CanSettings, SerialSettings
from .settings import ConverterSettings, RigSettings, SensorSettings


def sensor_opener(settings: SensorSettings, cells: int, pc: Pc) -> Callable[[], Sensors]:
    if isinstance(settings, DaqSettings):
        from .rigs.daq import DaqSensors

        return lambda: DaqSensors(settings, cells, pc)
    return lambda: load_class(settings.class_name, Sensors)(settings.settings, cells)


def converter_opener(settings: ConverterSettings, cells: int, pc: Pc) -> Callable[[], Converters]:
    if isinstance(settings, SerialSettings):
        from .rigs.serial_link import SerialConverters

        return lambda: SerialConverters(settings, cells, pc)
    if isinstance(settings, CanSettings):
        from .rigs.can_link import CanConverters

        return lambda: CanConverters(settings, cells, pc)
    return lambda: load_class(settings.class_name, Converters)(settings.settings, cells)


def declared_devices(rig: RigSettings, cells: int) -> list[Declared]:
    members = (member for each in members_of(rig.devices, cells).values() for member in each)
    return [
        Declared(
            m.name,
            m.cells,
            m.read,
            m.written,
            m.period_s,
            m.watchdog_s,
            m.link.patience_s,
            functools.partial(m.link.client, m),
        )
        for m in members
    ]
