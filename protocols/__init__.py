"""What components share: messages, their encoding, time, links and the component interface."""

from .component import Component, Context, Inputs, Outputs
from .errors import ComponentError, InputError
from .messages import Array, Command, Forecast, Load, Measurement, Plan, Telemetry
from .settings import DataFile, Settings
from .signals import Signals
from .system import Bus, Converter, Limits, Pack

__all__ = [
    "Array",
    "Bus",
    "Command",
    "Component",
    "ComponentError",
    "Context",
    "Converter",
    "DataFile",
    "Forecast",
    "InputError",
    "Inputs",
    "Limits",
    "Load",
    "Measurement",
    "Outputs",
    "Pack",
    "Plan",
    "Settings",
    "Signals",
    "Telemetry",
]
