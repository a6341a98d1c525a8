"""What the tests of the table reader share."""

import re
from pathlib import Path

import pytest

from packloop import InputError, describe_profile
from packloop.orchestration.scenario.overrides import parse_assignment


def write(content, name="load.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def read(content, name="load.csv", **options):
    return describe_profile(write(content, name), **options)


def rows(template, *columns):
    return "".join(template.format(*values) + "\n" for values in zip(*columns, strict=True))


def with_cures(attempt, answers):
    """Calls `attempt(options)` as a user would who knows these answers, and types one only when a refusal offers it.

    Returns the result, and the options that were asked for.
    """
    options = {}
    while True:
        try:
            return attempt(options), set(options)
        except InputError as refusal:
            message = str(refusal)
        offered = re.findall(r"[Ss]et `(\w+)`", message)
        key = next((key for key in offered if key in answers and key not in options), None)
        free = key in ("period_s", "timezone", "voltage_V") or ("[" in str(answers.get(key)) and "A list" in message)
        if key is None or not (free or str(answers[key]) in message):
            pytest.fail(f"with {options}, no cure in this helps: {message}")
        options[key] = parse_assignment(f"{key}={answers[key]}", "--set")[1]
