"""A scenario with `loops`: its own keys, and how the sections at its top become each loop's defaults."""

import hashlib
from pathlib import Path
from typing import Any

from pydantic import Field

from ...protocols import InputError, Settings
from ...protocols.errors import keyed
from ...protocols.remarks import note
from ...protocols.validation import validate
from .roles import ROLES
from .settings import AddedSection, RunSettings, ScenarioSettings
from .slot import Name

MAX_LOOPS = 1000
SECTIONS = [key for key in ScenarioSettings.model_fields if key not in (*RunSettings.model_fields, "loops")]
_INHERITED = [key for key in SECTIONS if key != "components"]
_OWN = ("class", "command", "fmu")
_WHOLE_VALUES = {"uniform", "normal", "spaced"}  # the ways to give a value for each cell


class SystemSettings(RunSettings):
    """The keys that belong to no one loop."""

    components: dict[Name, AddedSection] = {}
    loops: dict[Name, dict[str, Any]] = Field(max_length=MAX_LOOPS)

    def __getattr__(self, key: str) -> Any:
        if key in SECTIONS:
            raise one_loop_only(f"a `{key}` of the whole scenario")
        return super().__getattr__(key)  # pyright: ignore


class _Stream(Settings):
    stream: int = Field(default=0, ge=0, lt=2**63)


def one_loop_only(wish: str) -> InputError:
    return InputError(f"this needs {wish}, but each loop has its own. Use a scenario of one loop.", "loops")


def system_settings(document: dict[str, Any], folder: Path) -> SystemSettings:
    given = {key: value for key, value in document.items() if key not in _INHERITED}
    if isinstance(loops := given["loops"], dict):  # a loop may have nothing but the defaults
        given["loops"] = {name: {} if keys is None else keys for name, keys in loops.items()}
    settings = validate(SystemSettings, given, folder)
    taken = {*ROLES, *map(str.lower, settings.components)}
    for name in settings.loops:
        if name.lower() in taken:  # some file systems ignore case
            raise InputError("another loop or a component has this name. Choose another.", f"loops.{name}")
        taken.add(name.lower())
    added = {
        name: section if section.delay_s is not None else section.model_copy(update={"delay_s": 0.0})
        for name, section in settings.components.items()
    }
    return settings.model_copy(update={"components": added})


def loop_settings(system: SystemSettings, name: str, document: dict[str, Any], folder: Path) -> ScenarioSettings:
    """The settings that the loop would have as a scenario of its own."""
    own = dict(system.loops[name])
    stream = validate(_Stream, {"stream": own.pop("stream", 0)}).stream
    for key in own:
        if key in ScenarioSettings.model_fields and key not in SECTIONS:
            with keyed(key):
                raise InputError("all loops share this key. Move it to the top.")
    shared = {key: getattr(system, key) for key in RunSettings.model_fields} | {"seed": _seed(system.seed, stream)}
    sections = _merged({key: document[key] for key in _INHERITED if key in document}, own)
    return validate(ScenarioSettings, shared | sections, folder)


def refuse_if_shadowed(key: str, document: dict[str, Any]) -> None:
    """An override of a default that no loop takes would change nothing, with no word."""
    loops, steps = document.get("loops"), key.split(".")
    if not loops or steps[0] not in _INHERITED:
        return
    given, without = {steps[0]: document[steps[0]]}, _without(document, steps)
    without = {steps[0]: without[steps[0]]} if steps[0] in without else {}
    if all(_merged(given, own or {}) == _merged(without, own or {}) for own in loops.values()):
        raise InputError(f"every loop has its own value for this. To change them all, set loops.*.{key}", key)


def note_twins(system: SystemSettings) -> None:
    """Copies of one pack would pass for a fleet, whose noise and peaks they overstate."""
    firsts: dict[str, str] = {}
    for name, keys in system.loops.items():
        if (first := firsts.setdefault(repr(keys), name)) != name:
            note(f"the loops {first} and {name} are alike down to their random numbers. Give each its own `stream`")
            return


def _seed(seed: int, stream: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {stream}".encode()).digest()[:7]) if stream else seed


def _merged(default: Any, own: Any) -> Any:
    """Key by key, unless the two are different kinds of thing, whose keys do not mix."""
    if not (isinstance(default, dict) and isinstance(own, dict)) or _is_another_kind(default, own):
        return own
    other_scale = {key[:-1] + "CK"[key[-1] == "C"] for key in map(str, own) if key.endswith(("_C", "_K"))}
    kept = {key: value for key, value in default.items() if key not in other_scale}
    return kept | {key: _merged(default.get(key), value) for key, value in own.items()}


def _is_another_kind(default: dict[str, Any], own: dict[str, Any]) -> bool:
    if any(default.get(key) for key in _OWN) and any(key in own and own[key] != default.get(key) for key in _OWN):
        return True
    return own.get("kind", default.get("kind")) != default.get("kind") or bool(_WHOLE_VALUES & own.keys())


def _without(node: Any, steps: list[str]) -> Any:
    """A copy that lacks what stands at these steps. A list on the way goes as a whole, as loops replace it whole."""
    step, *rest = steps
    others = {key: value for key, value in node.items() if key != step}
    inner = _without(node[step], rest) if rest and isinstance(node.get(step), dict) else None
    return others | {step: inner} if inner else others
