"""The bridge that puts a rig in the plant's place. A lab with other devices subclasses one of its drivers."""

from .drivers.base import ConverterReading, Converters, SensorReading, Sensors

__all__ = ["ConverterReading", "Converters", "SensorReading", "Sensors"]
