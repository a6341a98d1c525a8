"""Devices that a scenario declares. Each protocol has a file, with its settings, its client and its server."""
