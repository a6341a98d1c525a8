"""Scenarios, wiring, stepping, supervision, results and the command line."""
