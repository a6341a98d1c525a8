"""Co-simulation of power management for battery packs with a converter on every cell."""
