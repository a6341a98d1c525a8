"""Making a scenario's estimator, controller and planner into an FMI 2 co-simulation FMU."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Mapping
from importlib import metadata, util
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ...protocols import InputError, yaml_text
from ...protocols.errors import require_extra
from ..results.stored.writing import replacing
from ..runs.checkpoints.origin import with_neighbours
from ..scenario.scenario import Scenario, ScenarioSource, load_scenario
from .control import control_parts

_SHIM = Path(__file__).with_name("shim")
# For each system: FMI's name for it, the usual compiler, its options, and the library's suffix.
_COMPILERS = {
    "linux": ("linux64", ("cc", ["-s", "-shared", "-fPIC", "-fvisibility=hidden"], ".so")),
    "darwin": ("darwin64", ("cc", ["-dynamiclib", "-fvisibility=hidden"], ".dylib")),
    "win32": ("win64", ("x86_64-w64-mingw32-gcc", ["-s", "-shared", "-static"], ".dll")),
}
_UNITS = {
    "1": {},
    "K": {"K": 1},
    "A": {"A": 1},
    "V": {"kg": 1, "m": 2, "s": -3, "A": -1},
    "W": {"kg": 1, "m": 2, "s": -3},
}
_SENSING = ("estimator", "sensor_noise", "sensor_error", "margin_factor")  # the plant's keys that go along


class ExportedFmu(NamedTuple):
    path: Path
    platforms: list[str]  # FMI's names of those that it has a library for


class _Variable(NamedTuple):
    name: str
    causality: str
    unit: str
    start: float
    description: str


def export_fmu(
    scenario: ScenarioSource, out: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> ExportedFmu:
    """Write the scenario's estimator, controller and planner as the FMU `out`, and return its path and platforms.

    `scenario` and `overrides` are as for `load_scenario`.
    It needs a C compiler now, and a Python with packloop wherever the FMU runs. Raises `InputError`.
    """
    require_extra("fmi", "Exporting an FMU", "fmpy")
    path = Path(out)
    if path.suffix != ".fmu":
        raise InputError(f"{path} does not end in .fmu, as importers need. Rename it.", "--out")
    # A settled bus leaves the currents to packloop's own plant, and here the controller must command them.
    control = _control_only(load_scenario(scenario, {**(overrides or {}), "bus.model": "dynamic"}))
    # Simulink takes the identifier for the name of a C function, and some importers expect the file's name.
    identifier = "".join(c if c.isascii() and c.isalnum() else "_" for c in path.stem)
    identifier = identifier if identifier[0].isalpha() else f"packloop_{identifier}"
    guid, variables = f"{{{uuid.uuid4()}}}", _variables(control)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _write_resources(folder / "resources", control)
        _write_sources(folder / "sources", control, guid, variables)
        platforms = _compile(folder, identifier)
        _description(control, identifier, guid, variables).write(folder / "modelDescription.xml", "UTF-8", True)
        _zip(folder, path)
    return ExportedFmu(path, platforms)


def _control_only(scenario: Scenario) -> Scenario:
    """The scenario without what the host provides, so that the FMU needs none of that part's files or libraries."""
    needed, document = control_parts(scenario), scenario.as_document()
    for key in ("plant", "demand", "record"):
        kept = ("period_s", "delay_s", *(_SENSING if key == "plant" else ()))
        document[key] = {name: value for name, value in document[key].items() if name in kept}
    document["demand"]["profile"] = {"kind": "constant", "power_W": 0}
    sections = {scenario.parts[name].section_name for name in needed}
    document["components"] = {name: section for name, section in document["components"].items() if name in sections}
    if "planner" not in needed:
        document["planner"] = {"period_s": document["planner"]["period_s"]}
    return load_scenario(document | {"mode": "lockstep", "placement": "fused"})


def _variables(scenario: Scenario) -> list[_Variable]:
    """In the order of their value references, which shim/packloop.c and `Control.step` rely on."""
    pack, zeros = scenario.pack, np.zeros(scenario.pack.cells)

    def each(name: str, causality: str, unit: str, starts: np.ndarray, text: str) -> list[_Variable]:
        return [_Variable(f"{name}[{j}]", causality, unit, start, text) for j, start in enumerate(starts.tolist(), 1)]

    soc, estimates = each("soc", "input", "1", pack.initial_soc, "State of charge, from 0 to 1"), []
    if scenario.settings.plant.estimator:
        soc = each("soc", "parameter", "1", pack.initial_soc, "First guess of the state of charge, from 0 to 1")
        estimates = each("soc_estimate", "output", "1", pack.initial_soc, "Estimated state of charge")
        estimates += each("soc_std", "output", "1", zeros, "Standard deviation of the estimate's error")
    return [
        *soc,
        *each("temperature_K", "input", "K", pack.initial_temperature_K, "Cell temperature"),
        *each("current_A", "input", "A", zeros, "Cell current, positive in discharge"),
        *each("voltage_V", "input", "V", pack.ocv_V(pack.initial_soc), "Cell terminal voltage"),
        _Variable("bus_V", "input", "V", float(scenario.bus.voltage_V), "DC bus voltage"),
        _Variable("forecast_W", "input", "W", 0.0, "Expected load, positive in discharge"),
        *each("reference_A", "output", "A", zeros, "Current to draw from the cell, positive in discharge"),
        *estimates,
    ]


def _write_resources(folder: Path, scenario: Scenario) -> None:
    homes: dict[Path, Path] = {}

    def relocate(path: Path) -> str:
        home = homes.setdefault(path.parent, Path(f"inputs-{len(homes)}"))
        for name, data in with_neighbours(path).items():
            (folder / home / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / home / name).write_bytes(data)
        return (home / path.name).as_posix()

    folder.mkdir()
    (folder / "scenario.yaml").write_text(yaml_text.dump(scenario.as_document(relocate)), "utf-8")
    (folder / "python.txt").write_text(f"{sys.executable}\n", "utf-8")


def _write_sources(folder: Path, scenario: Scenario, guid: str, variables: list[_Variable]) -> None:
    shutil.copytree(_SHIM, folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)  # the copy of a read-only install is read-only
    defined = {
        "CELLS": scenario.pack.cells,
        "RESULTS": sum(variable.causality == "output" for variable in variables),
        "MODEL_GUID": f'"{guid}"',
        "SILENCE_MS": round(1000 * scenario.settings.freeze_timeout_s),
        "START_VALUES": ", ".join(repr(variable.start) for variable in variables),
    }
    (folder / "model.h").write_text("".join(f"#define {name} {value}\n" for name, value in defined.items()))


def _compile(folder: Path, identifier: str) -> list[str]:
    spec = util.find_spec("fmpy")
    assert spec and spec.origin
    headers = Path(spec.origin).with_name("c-code")
    own = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    compilers = dict(_COMPILERS[each] for each in (sys.platform, "win32") if each in _COMPILERS)
    built = []
    for name, (usual, options, suffix) in compilers.items():
        compiler = own if own and not built else [usual]
        if shutil.which(compiler[0]):
            library = folder / "binaries" / name / f"{identifier}{suffix}"
            library.parent.mkdir(parents=True)
            command = [*compiler, "-O2", *options, f"-I{headers}", "-o", library, "sources/packloop.c"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
            if done.returncode:
                raise InputError(f"{compiler[0]} cannot build the FMU's library:\n{done.stderr[-2000:]}")
            built.append(name)
        elif not built:
            raise InputError(
                f"exporting an FMU on {platform.system()} needs the C compiler {compiler[0]}, which is not on the "
                "PATH. Install gcc (on Windows, MinGW-w64, and on macOS, `xcode-select --install`), or name one in the "
                "environment variable CC."
            )
    return built


def _description(scenario: Scenario, identifier: str, guid: str, variables: list[_Variable]) -> Any:
    def add(parent: Any, tag: str, **attributes: Any) -> Any:
        return ElementTree.SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})

    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        description=f"packloop's controller and planner for {scenario.pack.cells} cells. Needs Python with packloop.",
        generationTool=f"packloop {metadata.version('packloop')}",
        variableNamingConvention="structured",
    )
    flags = ("needsExecutionTool", "canHandleVariableCommunicationStepSize", "canNotUseMemoryManagementFunctions")
    interface = add(root, "CoSimulation", modelIdentifier=identifier, **dict.fromkeys(flags, "true"))
    add(add(interface, "SourceFiles"), "File", name="packloop.c")
    units, categories = add(root, "UnitDefinitions"), add(root, "LogCategories")
    for name, powers in _UNITS.items():
        add(add(units, "Unit", name=name), "BaseUnit", **powers)
    for name in ("logStatusWarning", "logStatusError"):
        add(categories, "Category", name=name)
    period_s = scenario.parts["controller"].clock.period_s
    add(root, "DefaultExperiment", startTime=0, stopTime=scenario.settings.duration_s, stepSize=period_s)
    listed, outputs = add(root, "ModelVariables"), add(add(root, "ModelStructure"), "Outputs")
    for reference, (name, causality, unit, start, text) in enumerate(variables):
        element = add(listed, "ScalarVariable", name=name, valueReference=reference, causality=causality)
        element.set("description", text)
        add(element, "Real", unit=unit, start=start)
        if causality == "parameter":
            element.set("variability", "fixed")
        if causality == "output":  # it depends on no input at the same instant, so it closes no algebraic loop
            element.set("initial", "exact")
            add(outputs, "Unknown", index=reference + 1, dependencies="")
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)


def _zip(folder: Path, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as target, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in sorted(filter(Path.is_file, folder.rglob("*"))):
                archive.write(file, file.relative_to(folder))
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another file.", "--out") from None
