"""Turns plain NumPy arithmetic over the cells into machine code that serves many particles at once."""
