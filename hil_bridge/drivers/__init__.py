"""What every driver stands on: its base classes, its thread, and the PC's clock and connections."""
