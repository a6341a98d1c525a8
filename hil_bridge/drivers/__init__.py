"""Drivers for a rig's sensors and converters."""
