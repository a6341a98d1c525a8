"""PyBaMM's electrochemical models as the plant's cells."""
