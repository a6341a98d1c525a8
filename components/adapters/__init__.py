"""Other tools' models in a run: FMUs and PyBaMM's cells."""
