"""The files in a run's or a sweep's folder: writing them, and reading those of any release."""
