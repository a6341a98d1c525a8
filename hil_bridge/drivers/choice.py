"""Which drivers a rig description names. Their libraries are imported on opening, since they come with an extra."""

from collections.abc import Callable

from ...protocols.hosting.loading import load_class
from ..daq_settings import DaqSettings
from ..pc import Pc
from ..settings import CanSettings, ConverterSettings, SensorSettings, SerialSettings
from .base import Converters, Sensors


def sensor_opener(settings: SensorSettings, cells: int, pc: Pc) -> Callable[[], Sensors]:
    if isinstance(settings, DaqSettings):
        from .daq import DaqSensors

        return lambda: DaqSensors(settings, cells, pc)
    return lambda: load_class(settings.class_name, Sensors)(settings.settings, cells)


def converter_opener(settings: ConverterSettings, cells: int, pc: Pc) -> Callable[[], Converters]:
    if isinstance(settings, SerialSettings):
        from .serial_link import SerialConverters

        return lambda: SerialConverters(settings, cells, pc)
    if isinstance(settings, CanSettings):
        from .can_link import CanConverters

        return lambda: CanConverters(settings, cells, pc)
    return lambda: load_class(settings.class_name, Converters)(settings.settings, cells)
