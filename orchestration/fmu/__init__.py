"""The `packloop fmu` commands: describing an FMU, and exporting the controller and planner as one."""
