"""Work on one cell, outside a run: fitting it to its tests, simulating it and estimating its SoC."""
