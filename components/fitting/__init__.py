"""Finding a cell's parameters from measured tests."""
