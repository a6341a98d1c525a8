"""Whole runs, each with a folder: starting one, resuming one, and sweeping over many."""
