"""Test protocols as they are written: their wording and their keys."""
