"""The numerics of cells, their converters and the bus: functions on arrays."""
