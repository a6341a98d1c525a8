"""Changing a scenario's keys from Python or from the command line."""

import copy
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...protocols import InputError, yaml_text
from ...protocols.errors import keyed
from ...protocols.hosting.loading import name_of
from .names import LOOPS


def plain(value: Any, depth: int = 0) -> Any:
    """A deep copy in YAML's own types, from what Python callers may pass."""
    if depth > yaml_text.MAX_NESTING:
        raise InputError(f"it is nested more than {yaml_text.MAX_NESTING} deep. Flatten it.")
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    if hasattr(value, "__array__") and not isinstance(value, type):
        return np.asarray(value).tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else copy.copy(name_of(value))


def put(document: dict[str, Any], key: str, value: Any) -> None:
    """Replace what stands at a dotted key, making the sections on the way. `loops.*` stands for every loop."""
    steps: list[Any] = key.split(".")
    if steps[:2] == [LOOPS, "*"]:
        if not (isinstance(loops := document.get(LOOPS), dict) and loops):
            raise InputError("the scenario has no loops. Leave `loops.*` out.", key)
        for name in loops:
            put(document, ".".join([LOOPS, str(name), *steps[2:]]), copy.deepcopy(value))
        return
    node: Any = document
    for depth, step in enumerate(steps):
        if isinstance(node, list) and step.isdecimal() and int(step) < len(node):
            step = int(step)
        elif not isinstance(node, dict):
            raise InputError(f"{'.'.join(steps[:depth])} has no part '{step}'. Replace it as a whole.", key)
        elif step.endswith(("_C", "_K")):  # the same temperature on the other scale gives way
            node.pop(step[:-1] + ("K" if step.endswith("C") else "C"), None)
        if depth == len(steps) - 1:
            node[step] = value
        elif isinstance(node, dict) and node.get(step) is None:
            node[step] = {}
        node = node[step]


def parse_assignment(text: str, flag: str, as_list: bool = False) -> tuple[str, Any]:
    """KEY=VALUE from the command line, where the value is YAML."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{flag} {text}: write KEY=VALUE, such as planner.particles=100.")
    if not as_list and value.strip()[:1] in set(",%|>@`"):  # YAML has no plain text that starts so
        return key.strip(), value.strip()
    with keyed(f"{flag} {key}"):
        return key.strip(), yaml_text.parse(f"[{value}]" if as_list else value)[0]
