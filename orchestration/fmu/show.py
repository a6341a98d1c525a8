"""What `packloop fmu show` prints of an FMU: its facts, its variables, and a scenario section to start from."""

import json
import re
from collections.abc import Iterator, Mapping

from ...components.fmi.component import Fmu
from ...components.fmi.model import Model, Variable
from ...components.fmi.plant import FmuPlant
from ...components.fmi.settings import Binding
from ...components.fmi.shapes import fields_without_default
from ...components.fmi.units import conversion, unit_of_field
from ...protocols import InputError, Load, Measurement
from ...protocols.errors import suggest
from ..scenario.wiring import ROLES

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
        ("Needs", "its tool, installed on this computer" * model.interface.needsExecutionTool),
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
    settings, variables = [], []
    for name, members in groups(model).items():
        first = members[0]
        note = " ".join(f"{first.unit or ''} {first.description}".split())
        if first.causality.lower().endswith("parameter"):
            start = _quoted(first.start or "") if first.type == "String" else " ".join((first.start or "0").split()[:1])
            settings.append(f"  # {_quoted(name)}: {start}" + f"    # {note}" * bool(note))
        elif ports := reads if first.causality == "input" else writes:
            fitting = _fitting(model, first, ports) or ["PORT.FIELD"]
            others = f"    # or {', '.join(fitting[1:])}" * (len(fitting) > 1)
            variables.append(f"  # {_quoted(name)}: {fitting[0]}{others}")
    optional = (FmuPlant if role == "plant" else Fmu).optional | {"Forecast": {"edges_s", "power_W"}}
    needed = [
        f"{port}.{field}"
        for port, kind in writes.items()
        for field in fields_without_default(kind)
        if field not in optional.get(kind.__name__, ())
    ]
    if settings:
        lines += ["settings:", *settings]
    if variables or needed:
        lines += ["variables:" + f"    # these must be filled: {', '.join(needed)}" * bool(needed), *variables]
    name = re.sub(r"[^A-Za-z0-9_]+", "_", model.path.stem).strip("_")[:30]
    if not name[:1].isalpha() or name.lower() in (*ROLES, "launcher", "emulator", "measures"):
        name = f"fmu_{name}"
    head = [f"{ROLES[role].key}:"] if role else ["components:", f"  {_quoted(name)}:"]
    return "\n".join([*head, *("  " * len(head) + line for line in lines)])


def _fitting(model: Model, variable: Variable, ports: Mapping[str, type]) -> list[str]:
    """The fields whose unit the variable's can be converted to."""
    found = []
    for port, kind in ports.items():
        for field in fields_without_default(kind):
            if variable.unit and (unit := unit_of_field(field)) and field != "edges_s":
                try:
                    conversion(model, variable, Binding(field=field), unit)
                    found.append(f"{port}.{field}")
                except InputError:
                    pass
    return found


def _quoted(text: str) -> str:
    plain = re.fullmatch(r"[A-Za-z_/][\w./()\[\]*-]*", text, re.ASCII)
    is_word = text.lower() in ("true", "false", "null", "yes", "no", "on", "off")
    return text if plain and not is_word else json.dumps(text, ensure_ascii=False)
