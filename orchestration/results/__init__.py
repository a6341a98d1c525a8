"""A run's folder: writing it, opening it, and showing what it holds."""
