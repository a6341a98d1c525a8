"""Loading, checking and saving a scenario."""

import contextlib
import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Callable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias, cast

from ...protocols import Bus, Context, InputError, Limits, Pack, yaml_text
from ...protocols.errors import keyed, suggest
from ...protocols.remarks import Remarks, collecting_remarks
from ...protocols.schedule import DailyLimits
from ...protocols.validation import validate
from .devices import check_devices_apart
from .draws import Draws
from .loop import Loop, about, site_context
from .names import LOOPS, MAIN_HOST, key_in_loop
from .overrides import plain, put
from .part import Part
from .parts import site_parts
from .placement import check_placement
from .settings import FORMAT, ScenarioSettings
from .system import SECTIONS, loop_settings, note_twins, one_loop_only, refuse_if_shadowed, system_settings
from .wiring import wire

ScenarioSource: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Scenario"


class Scenario:
    """A checked scenario with its defaults filled in. `load_scenario` makes one."""

    def __init__(self, document: dict[str, Any], folder: Path) -> None:
        """`document` has the keys as they were given, and its relative paths start at `folder`."""
        self.document, self.folder = document, folder
        self.source, self.overrides = "", {}  # the name or file that it was loaded from, and what was changed then
        if isinstance(written_as := document.get("format"), int) and written_as > FORMAT:
            raise InputError(f"{written_as} is newer than this packloop's {FORMAT}. Upgrade packloop.", "format")
        draws = Draws(document)
        self.drawn = draws.values(document.get("seed", 0))  # by dotted key
        self.loops: dict[str, Loop] = {}
        remarks = defaultdict(Remarks.none)  # by loop
        site = self._build_loops(draws.document(self.drawn), remarks)
        self._common = {name: loop.common for name, loop in self.loops.items()}
        self._common.setdefault("", site_context(self.loops, site, self.settings.seed))
        looped = [part for loop in self.loops.values() for part in loop.parts.values()]
        with collecting_remarks(remarks[""]):
            self.parts, self.links = wire([*site, *looped], self._common, self.settings.placement == "fused")
        for loop in self.loops.values():
            loop.parts.clear()
        for part in self.parts.values():  # as the wiring has left them, and in its order
            if loop := self.loops.get(part.loop):
                loop.parts[part.local_name] = part
        check_placement(self.settings, self.parts, self.links)
        for part in self.parts.values():
            with collecting_remarks(remarks[part.loop]):
                self._check_part(part)
        self.notes = [about(loop, text) for loop, made in remarks.items() for text in made.notes]  # on each file
        self.reading_warnings = [about(loop, text) for loop, made in remarks.items() for text in made.warnings]

    def __repr__(self) -> str:
        return f"<Scenario {self.settings.name!r}: {self.cells} cells, {self.settings.duration_s:g} s>"

    @property
    def cells(self) -> int:
        return sum(loop.pack.cells for loop in self.loops.values())

    @property
    def only_loop(self) -> Loop:
        """Raises `InputError` for a scenario with `loops`."""
        if "" not in self.loops:
            raise one_loop_only("one pack")
        return self.loops[""]

    @property
    def pack(self) -> Pack:
        return self.only_loop.pack

    @property
    def limits(self) -> Limits:
        return self.only_loop.limits

    @property
    def daily_limits(self) -> DailyLimits | None:
        return self.only_loop.daily_limits

    @property
    def bus(self) -> Bus:
        return self.only_loop.bus

    @property
    def hosts(self) -> set[str]:
        """The hosts that the scenario names, other than the launcher's."""
        return {part.slot.host for part in self.parts.values()} - {MAIN_HOST}

    def context(self, name: str, folder: Path | None = None, armed: bool = False) -> Context:
        """What the component `name` is told about a run that writes into `folder`."""
        part = self.parts[name]
        return part.context(self._common[part.loop], folder, armed)

    def require_arming(self, host: str, armed: bool) -> None:
        """Refuse to run a real rig on this host without --arm."""
        if not armed and any(part.needs_arming and part.slot.host == host for part in self.parts.values()):
            raise InputError(
                "this scenario powers real cells. Check the rig with `packloop rig check`, then add --arm."
            )

    def as_document(self, relocate: Callable[[Path], str] = str) -> dict[str, Any]:
        """Plain values with every default. `relocate` gives what to write for each file."""
        options: dict[str, Any] = {"mode": "json", "by_alias": True, "context": {"relocate": relocate}}
        document = self.settings.model_dump(**options)
        for name, keys in document.get(LOOPS, {}).items():
            own = self.loops[name].settings.model_dump(include=set(SECTIONS), **options)
            document[LOOPS][name] = {"stream": keys.get("stream", 0)} | own
        for part in self.parts.values():
            if part.slot.class_name and not part.index:
                put(document, f"{part.key}.settings", part.settings.model_dump(**options))
        return document

    def fingerprint(self) -> str:
        """Equal on two hosts when their settings and their files' contents are."""
        return hashlib.sha256(json.dumps(self.as_document(file_digest)).encode()).hexdigest()

    def _build_loops(self, document: dict[str, Any], remarks: dict[str, Remarks]) -> list[Part]:
        """Sets `settings` and `loops`. Returns the components that belong to no loop."""
        with collecting_remarks(remarks[""]):
            if not document.get(LOOPS):
                self.loops[""] = Loop("", validate(ScenarioSettings, document, self.folder), self.folder)
                self.settings = self.loops[""].settings
                return []
            system = system_settings(document, self.folder)
            self.settings = cast(ScenarioSettings, system)  # asking it for a loop's section raises `InputError`
            note_twins(system)
            for name in system.loops:
                with keyed(f"{LOOPS}.{name}"), collecting_remarks(remarks[name]):
                    self.loops[name] = Loop(name, loop_settings(system, name, document, self.folder), self.folder)
            check_devices_apart({name: loop.settings for name, loop in self.loops.items()})
            return site_parts(system.components, [loop.settings for loop in self.loops.values()], self.folder)

    def _check_part(self, part: Part) -> None:
        if part.kind:
            with keyed(part.settings_key), part.blamed_for("its check"):
                part.kind.check(part.settings, self.context(part.name))


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def bundled_scenarios() -> dict[str, str]:
    """The text of each bundled scenario, by name."""
    files = sorted(resources.files("packloop.scenarios").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".yaml"): file.read_text("utf-8") for file in files if file.name.endswith(".yaml")}


def load_scenario(source: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Check a scenario and fill in its defaults, without running it. Returns the `Scenario`, or raises `InputError`.

    `source` is a bundled scenario's name, a YAML file, a mapping with the same keys, or another `Scenario`.
    `overrides` maps dotted keys to the values that replace what stands there, as in `{"pack.cells": 20}`.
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
        scenario = Scenario(document, folder)
        for key in overrides:
            refuse_if_shadowed(key, document)
        scenario.source, earlier = (source.source, source.overrides) if isinstance(source, Scenario) else (label, {})
        scenario.overrides = earlier | {key: plain(value) for key, value in overrides.items()}
        if _has_edited_copy(label):
            scenario.reading_warnings.append(
                f"this is the bundled {label}, and not your edited copy. To run the copy, give {label}.yaml"
            )
        return scenario
    except InputError as error:
        place = _place(label, error.key, lines, overrides)
        error.args = (f"{place}: {error}",) if place else error.args
        raise error from None


def _read(name: str) -> tuple[dict[str, Any], dict[str, int], Path]:
    """The keys, the line of each, and the folder at which relative paths start."""
    path, bundled = Path(name), bundled_scenarios()
    if name not in bundled and not os.path.isfile(name):  # noqa: PTH113 (Path raises on an overlong name)
        raise InputError(f"no such file or bundled scenario. {suggest(name, bundled)}")
    document, lines = yaml_text.parse(bundled.get(name) or yaml_text.read_text(path))
    if not isinstance(document, dict):
        raise InputError("it holds no keys. Start from a copy: packloop init paper-200")
    return {"name": path.stem} | document, lines, Path.cwd() if name in bundled else path.absolute().parent


def _has_edited_copy(name: str) -> bool:
    """Whether this is a bundled scenario, and the working directory has another version of it, as after `init`."""
    text = bundled_scenarios().get(name) if name else None
    with contextlib.suppress(OSError, UnicodeError):
        return text is not None and Path(f"{name}.yaml").read_text("utf-8-sig") != text
    return False


def _place(label: str, key: str, lines: dict[str, int], overrides: Mapping[str, Any]) -> str:
    """Where a faulty key was written: among the overrides, on a line of the file, or in a section that has one."""
    if any(f"{each}.".startswith(f"{changed}.") for changed in overrides for each in (key, key_in_loop(key))):
        return f"{label} (as overridden)".lstrip()
    while key:
        # A loop's key may have been given at the top, and one in kelvin in °C.
        for written in (each for key in (key, key_in_loop(key)) for each in (key, key[:-1] + "C")):
            if written in lines:
                return f"{label}, line {lines[written]}"
        key = key.rpartition(".")[0]
    return label
