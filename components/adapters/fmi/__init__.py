"""Other tools' models as components: FMI 2 and FMI 3 co-simulation FMUs, on FMPy."""
