"""A scenario: its text, its settings, and the wiring that follows from them."""
