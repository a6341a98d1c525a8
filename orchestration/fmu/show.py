"""What `packloop fmu show` prints of an FMU: its facts, its variables, and a scenario section to start from."""

import json
import re
from collections.abc import Iterator, Mapping

from ...components.adapters.fmi.component import Fmu
from ...components.adapters.fmi.model import Model, Variable
from ...components.adapters.fmi.plant import FmuPlant
from ...components.adapters.fmi.settings import Binding
from ...components.adapters.fmi.shapes import fields_without_default
from ...components.adapters.fmi.units import conversion, unit_of_field
from ...protocols import InputError, Load, Measurement
from ...protocols.encoding import wire_fields
from ...protocols.errors import suggest
from ..scenario.roles import ROLES

_WATCHED = {"measurement": ("plant.measurement", Measurement), "load": ("demand.load", Load)}
_INTERFACE = ("input", "output", "parameter", "structuralParameter")


def facts(model: Model) -> list[tuple[str, str]]:
    description = model.description
    try:
        model.check_platform()
        platforms = ", ".join(model.platforms)
    except InputError as error:
        platforms = error.message
    rows = [
        ("Model", ": ".join(filter(None, (description.modelName, description.description)))),
        ("FMI", f"{description.fmiVersion}, co-simulation"),
        ("Made by", description.generationTool),
        ("Platforms", platforms),
        ("Checkpoints", "yes" if model.saves_state else "no, as it cannot save its state"),
        ("Needs", "its tool, installed on this computer" if model.interface.needsExecutionTool else ""),
    ]
    return [row for row in rows if row[1]]


def groups(model: Model, everything: bool = False) -> dict[str, list[Variable]]:
    """The variables by name, with those that differ only in a bracketed index under one name with a *."""
    found: dict[str, list[Variable]] = {}
    for variable in model.variables.values():
        if everything or variable.causality in _INTERFACE:
            found.setdefault(re.sub(r"\[\d+\]", "[*]", variable.name), []).append(variable)
    return {name if len(members) > 1 else members[0].name: members for name, members in found.items()}


def variable_rows(model: Model, everything: bool) -> Iterator[tuple[str, ...]]:
    for name, members in groups(model, everything).items():
        first, count = members[0], sum(member.width for member in members)
        start = first.start or "" if len({member.start for member in members}) == 1 else "various"
        size = str(count) if count > 1 or first.size else ""
        yield name, size, first.causality, first.type, first.unit or "", start[:30], first.description


def section(model: Model, role: str | None) -> str:
    """YAML in which every guess is a comment, since a wrong one could run and give wrong numbers."""
    if role is not None and role not in ROLES:
        raise InputError(f"unknown role '{role}'. {suggest(role, ROLES)}", "--role")
    reads = ROLES[role].built_in.inputs if role else {port: kind for port, (_, kind) in _WATCHED.items()}
    writes = {p: kind for p, kind in ROLES[role].built_in.outputs.items() if p != "telemetry"} if role else {}
    lines = [f"fmu: {_quoted(str(model.path))}", "period_s: 0.1"]
    if not role:
        lines.append(f"inputs: {{{', '.join(f'{port}: {source}' for port, (source, _) in _WATCHED.items())}}}")
    if settings := list(_setting_lines(model)):
        lines += ["settings:", *settings]
    variables, needed = list(_variable_lines(model, reads, writes)), _needed_fields(role, writes)
    if variables or needed:
        lines += [_noted("variables:", needed and f"these must be filled: {', '.join(needed)}"), *variables]
    head = [f"{ROLES[role].key}:"] if role else ["components:", f"  {_quoted(_component_name(model))}:"]
    return "\n".join([*head, *("  " * len(head) + line for line in lines)])


def _setting_lines(model: Model) -> Iterator[str]:
    for name, (first, *_) in groups(model).items():
        if _is_parameter(first):
            start = _quoted(first.start or "") if first.type == "String" else " ".join((first.start or "0").split()[:1])
            note = " ".join(f"{first.unit or ''} {first.description}".split())
            yield _noted(f"  # {_quoted(name)}: {start}", note)


def _variable_lines(model: Model, reads: Mapping[str, type], writes: Mapping[str, type]) -> Iterator[str]:
    for name, (first, *more) in groups(model).items():
        ports = reads if first.causality == "input" else writes
        if ports and not _is_parameter(first):
            best, *others = _fitting(model, first, ports, is_array=bool(more or first.size)) or ["PORT.FIELD"]
            yield _noted(f"  # {_quoted(name)}: {best}", others and f"or {', '.join(others)}")


def _is_parameter(variable: Variable) -> bool:
    return variable.causality in ("parameter", "structuralParameter")


def _needed_fields(role: str | None, writes: Mapping[str, type]) -> list[str]:
    optional = (FmuPlant if role == "plant" else Fmu).optional | {"Forecast": {"edges_s", "power_W"}}
    return [
        f"{port}.{field}"
        for port, kind in writes.items()
        for field in fields_without_default(kind)
        if field not in optional.get(kind.__name__, ())
    ]


def _component_name(model: Model) -> str:
    name = re.sub(r"[^A-Za-z0-9_]+", "_", model.path.stem).strip("_")[:30]
    is_free = name[:1].isalpha() and name.lower() not in (*ROLES, "launcher", "emulator", "measures")
    return name if is_free else f"fmu_{name}"


def _noted(line: str, note: object) -> str:
    return f"{line}    # {note}" if note else line


def _fitting(model: Model, variable: Variable, ports: Mapping[str, type], is_array: bool) -> list[str]:
    """The fields whose unit the variable's can be converted to. Those of its own shape come first."""
    is_unlike = {}
    for port, kind in ports.items():
        for field in fields_without_default(kind):
            if variable.unit and (unit := unit_of_field(field)) and field != "edges_s":
                try:
                    conversion(model, variable, Binding(field=field), unit)
                    is_unlike[f"{port}.{field}"] = (wire_fields(kind)[field] is bytes) != is_array
                except InputError:
                    pass
    return sorted(is_unlike, key=is_unlike.__getitem__)


def _quoted(text: str) -> str:
    plain = re.fullmatch(r"[A-Za-z_/][\w./()\[\]*-]*", text, re.ASCII)
    is_word = text.lower() in ("true", "false", "null", "yes", "no", "on", "off")
    return text if plain and not is_word else json.dumps(text, ensure_ascii=False)
