"""Loading, checking and saving a scenario."""

import copy
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ...protocols import Context, InputError, yaml_text
from ...protocols.errors import keyed, suggest
from ...protocols.hosting.loading import name_of, own_traceback
from ...protocols.validation import validate
from .defaults import filled
from .names import MAIN_HOST
from .settings import FORMAT, ScenarioSettings
from .wiring import wire

ScenarioSource: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Scenario"


class Scenario:
    """A checked scenario with its defaults filled in. `load_scenario` makes one."""

    def __init__(self, document: dict[str, Any], folder: Path) -> None:
        self.document, self.folder = document, folder
        if isinstance(document.get("format"), int) and document["format"] > FORMAT:
            raise InputError(
                f"{document['format']} is newer than this packloop's {FORMAT}. Upgrade packloop.", "format"
            )
        self.settings = settings = filled(validate(ScenarioSettings, document, folder))
        with keyed("pack"):
            self.pack = settings.pack.build(settings.seed)
        self.limits, self.bus = settings.limits.build(settings.pack), settings.bus.build()
        with keyed("limits"):
            self.daily_limits = settings.limits.daily(settings.pack)
        self.parts, self.links = wire(settings, folder)
        self._check_placement()
        for name, part in self.parts.items():
            with keyed(part.settings_key):
                try:
                    if part.kind:
                        part.kind.check(part.settings, self.context(name))
                except Exception as error:
                    if isinstance(error, InputError) or not part.is_own:
                        raise
                    raise InputError(f"its check failed:\n{own_traceback(error)}") from None

    def __repr__(self) -> str:
        return f"<Scenario {self.settings.name!r}: {self.pack.cells} cells, {self.settings.duration_s:g} s>"

    @property
    def hosts(self) -> set[str]:
        """Those other than the launcher's."""
        return {part.slot.host for part in self.parts.values()} - {MAIN_HOST}

    def context(self, name: str, folder: Path | None = None, armed: bool = False) -> Context:
        return Context(
            pack=self.pack,
            limits=self.limits,
            daily_limits=self.daily_limits,
            bus=self.bus,
            name=name,
            period_s=self.parts[name].clock.period_s,
            delay_s=self.parts[name].slot.delay_s or 0.0,
            duration_s=self.settings.duration_s,
            periods_s={other: part.clock.period_s for other, part in self.parts.items()},
            seed=self.settings.seed,
            realtime=self.settings.mode == "realtime",
            armed=armed,
            folder=folder,
        )

    def as_document(self, relocate: Callable[[Path], str] = str) -> dict[str, Any]:
        """Plain values with every default. `relocate` gives what to write for each file."""
        options: dict[str, Any] = {"mode": "json", "by_alias": True, "context": {"relocate": relocate}}
        document = self.settings.model_dump(**options)
        for part in self.parts.values():
            if part.slot.class_name:
                put(document, f"{part.key}.settings", part.settings.model_dump(**options))
        return document

    def fingerprint(self) -> str:
        """Equal on two hosts when their settings and their files' contents are."""
        return hashlib.sha256(json.dumps(self.as_document(file_digest)).encode()).hexdigest()

    def _check_placement(self) -> None:
        fused = self.settings.placement == "fused"
        for part in self.parts.values():
            if fused and part.slot.command:
                raise InputError("a program cannot be fused. Set placement to processes.", f"{part.key}.command")
            for key, value in part.slot:
                if not fused and isinstance(value, str) and value.startswith("__main__:"):
                    raise InputError(
                        "another process cannot import a class from a script or a notebook. Move it to a file of its "
                        "own, or set placement to fused.",
                        f"{part.key}.{key.removesuffix('_name')}",
                    )
        if fused and self.settings.plant.rig:
            raise InputError("a rig's bridge needs a process of its own. Set this to processes.", "placement")


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def bundled_scenarios() -> dict[str, str]:
    """The text of each bundled scenario, by name."""
    files = sorted(resources.files("packloop.scenarios").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".yaml"): file.read_text("utf-8") for file in files if file.name.endswith(".yaml")}


def load_scenario(source: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Check a bundled scenario by name, a YAML file, or a mapping with the same keys. Starts no process.

    `overrides` maps dotted keys to the values that replace what stands there. Raises `InputError`.
    """
    if isinstance(source, Scenario) and not overrides:
        return source
    label, lines, overrides = "", {}, overrides or {}
    try:
        if isinstance(source, Scenario):
            document, folder = source.document, source.folder
        elif isinstance(source, Mapping):
            document, folder = source, Path.cwd()
        else:
            label = os.fspath(source)
            document, lines, folder = _read(label)
        document = plain(document)
        for key, value in overrides.items():
            put(document, key, plain(value))
        return Scenario(document, folder)
    except InputError as error:
        place = _place(label, error.key, lines, overrides)
        error.args = (f"{place}: {error}",) if place else error.args
        raise error from None


def _read(name: str) -> tuple[dict[str, Any], dict[str, int], Path]:
    path, bundled = Path(name), bundled_scenarios()
    if name not in bundled and not os.path.isfile(name):  # noqa: PTH113 (Path raises on an overlong name)
        raise InputError(f"no such file or bundled scenario. {suggest(name, bundled)}")
    document, lines = yaml_text.parse(bundled.get(name) or yaml_text.read_text(path))
    if not isinstance(document, dict):
        raise InputError("it holds no keys. Start from a copy: packloop init paper-200")
    return {"name": path.stem} | document, lines, Path.cwd() if name in bundled else path.absolute().parent


def _place(label: str, key: str, lines: dict[str, int], overrides: Mapping[str, Any]) -> str:
    if any(f"{key}.".startswith(f"{changed}.") for changed in overrides):
        return f"{label} (as overridden)".lstrip()
    while key and key not in lines and (key := key[:-1] + "C" if key[:-1] + "C" in lines else key) not in lines:
        key = key.rpartition(".")[0]
    return f"{label}, line {lines[key]}" if key else label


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
    """Replace what stands at a dotted key, making the sections on the way."""
    steps: list[Any] = key.split(".")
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
