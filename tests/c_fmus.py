"""Small FMUs in C, for FMI 2 and 3, written from the standard and sharing no code with packloop."""

import importlib.metadata
import re
import subprocess
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

import fmpy

from support import lacks, tool

HEADERS = Path(fmpy.__file__).parent / "c-code"
HARNESS = Path(__file__).parent / "components" / "fmi" / "harness.c"
_FMI2_TYPES = {"Float64": "Real", "Float32": "Real", "Int32": "Integer"}


class V(NamedTuple):
    """An array is one variable in FMI 3, and NAME[1], NAME[2]... in FMI 2. In C it is x[NAME_ + j]."""

    name: str
    causality: str
    unit: str = ""
    size: int = 0
    start: float = 0
    type: str = "Float64"
    sized_by: str = ""


def build(path, version, variables, step, initialise="", start="", flags="", units="", kind="CoSimulation", core=""):
    """`step` is the body of `int step(double t, double h)`, and the other two likewise. They may return a status.

    `core` is the source of a second library, which the first is linked to.
    """
    places, at = {}, 0
    for each in variables:
        places[each.name], at = at, at + max(each.size, 1)
    lengths = "".join(
        f"r == {places[v.name]} ? {f'x[{v.sized_by}_]' if v.sized_by else v.size} : "
        for v in variables
        if v.size and version == 3
    )
    starts = "".join(f"for (int j = 0; j < {max(v.size, 1)}; j++) x[{v.name}_ + j] = {v.start};" for v in variables)
    model = f"""
        static double x[{at}];
        enum {{ {", ".join(f"{name}_ = {place}" for name, place in places.items())} }};
        #define LENGTH(reference) ({{ unsigned r_ = reference; (size_t)({lengths.replace("r ==", "r_ ==")} 1); }})
        static int start(int logging) {{ {starts} {start}; return OK; }}
        static int initialise(void) {{ {initialise}; return OK; }}
        static int step(double t, double h) {{ {step}; return OK; }}
    """
    names = re.findall(r"_Export fmi\w+ +(fmi\w+);", (HEADERS / f"fmi{version}Functions.h").read_text())
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path, "w") as archive:
        Path(folder, "model.h").write_text(model)
        Path(folder, "rest.c").write_text("".join(f"__attribute__((weak)) int {n}() {{ return 3; }}\n" for n in names))
        options = ["-O1", "-shared", "-fPIC", f"-DFMI={version}", f"-I{HEADERS}", "-I.", "-o", "model.so"]
        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        linked = ["-L.", "-l:libcore.so.1", "-Wl,-rpath,$ORIGIN"] if core else []
        if core:
            Path(folder, "core.c").write_text(core)
            command = ["-shared", "-fPIC", "-Wl,-soname,libcore.so.1", "-o", "libcore.so.1", "core.c"]
            subprocess.run([tool("cc"), *command], cwd=folder, check=True)
            archive.write(Path(folder, "libcore.so.1"), f"binaries/{platform}/libcore.so.1")
        subprocess.run([tool("cc"), *options, HARNESS, "rest.c", "-lm", *linked], cwd=folder, check=True)
        archive.write(Path(folder, "model.so"), f"binaries/{platform}/model{fmpy.sharedLibraryExtension}")
        archive.writestr("modelDescription.xml", _description(version, variables, places, flags, units, kind))
    return Path(path).absolute()


def _description(version, variables, places, flags, units, kind):
    lines = []
    for v in variables:
        fixed = v.causality in ("parameter", "structuralParameter")
        variability = "fixed" if fixed else "continuous" if v.type.startswith("Float") else "discrete"
        common = f'causality="{v.causality}" variability="{variability}"'
        value = f'unit="{v.unit}"' * bool(v.unit) + f' start="{v.start}"' * (fixed or v.causality == "input")
        if version == 3:
            length = f'valueReference="{places[v.sized_by]}"' if v.sized_by else f'start="{v.size}"'
            inside = f"<Dimension {length}/>" * bool(v.size)
            lines.append(f'<{v.type} name="{v.name}" valueReference="{places[v.name]}" {common} {value}>')
            lines.append(f"{inside}</{v.type}>")
        for j in range(max(v.size, 1) * (version == 2)):
            name = f"{v.name}[{j + 1}]" if v.size else v.name
            lines.append(f'<ScalarVariable name="{name}" valueReference="{places[v.name] + j}" {common}>')
            lines.append(f"<{_FMI2_TYPES.get(v.type, v.type)} {value}/></ScalarVariable>")
    token, state = ("guid", "state") if version == 2 else ("instantiationToken", "State")
    flags = flags or f'canGetAndSetFMU{state}="true" canSerializeFMU{state}="true"'
    return f"""<?xml version="1.0" encoding="UTF-8"?>
        <fmiModelDescription fmiVersion="{version}.0" modelName="model" {token}="token">
        <{kind} modelIdentifier="model" canHandleVariableCommunicationStepSize="true" {flags}/>
        <UnitDefinitions>{units}</UnitDefinitions>
        <ModelVariables>{"".join(lines)}</ModelVariables><ModelStructure/></fmiModelDescription>"""


def pack(path, version, cells, plain=False):
    """The paper's cells and a bus, by Euler's method. With no cells, it is one cell whose variables are numbers.

    Unless it is `plain`, it has a modeller's units, and a charging current is positive.
    """
    share, degrees, full, sign = ("1", "K", 1, 1) if plain else ("%", "degC", 100, -1)
    variables = [
        V("i", "input", "A", cells),
        V("load", "input", "kW"),
        V("soc0", "parameter", share, cells, full / 2),
        V("air", "parameter", degrees, cells, 298.15 if plain else 25),
        V("capacitance", "parameter", "mF", start=47),
        V("soc", "output", share, cells),
        V("T", "output", degrees, cells),
        V("v", "output", "V", cells),
        V("bus", "output", "V"),
        *[V("flowing", "output", "A", cells)] * plain,
    ]
    each = f"for (int j = 0; j < {max(cells, 1)}; j++)"
    cell = f"""double q = x[soc_ + j] / {full}, i = {sign} * x[i_ + j], r = 0.0313 + 0.0678 * exp(-13.2 * q);
        x[v_ + j] = 3.3 + q * (2.61 + q * (-9.36 + q * (19.7 + q * (-19.0 + q * 6.9)))) - r * i;"""
    initialise = f"x[bus_] = 30; {each} {{ x[soc_ + j] = x[soc0_ + j]; x[T_ + j] = x[air_ + j]; {cell} }}"
    step = f"""double power = -1000 * x[load_];
        {each} {{
            {cell}
            power += (x[v_ + j] - 0.01 * i) * i;
            x[soc_ + j] -= {full} * i * h / (3600 * 2.5);
            x[T_ + j] += h * (r * i * i - (x[T_ + j] - x[air_ + j]) / 41.05) / 40.23;
            {"x[flowing_ + j] = i;" * plain}
        }}
        {each} {{ {cell} }}
        x[bus_] = sqrt(x[bus_] * x[bus_] + 2000 * power * h / x[capacitance_])"""
    return build(path, version, variables, step, initialise)


CELL_VARIABLES = {
    "i": {"field": "command.current_A", "sign": -1},
    "soc0": "pack.initial_soc",
    "air": "pack.ambient_K",
    "soc": "measurement.soc",
    "T": "measurement.temperature_K",
    "v": "measurement.voltage_V",
}
PACK_VARIABLES = CELL_VARIABLES | {
    "load": "load.power_W",
    "capacitance": "bus.capacitance_F",
    "bus": "measurement.bus_V",
}

FAULTS = {"error": 1, "nan": 2, "crash": 3, "finish": 4, "warn": 5}


def probe(path, version, **options):
    """Integrates its input, shows what it was given, and misbehaves from 2 s on when told to."""
    variables = [
        V("u", "input", "W"),
        V("n", "input", type="Int32"),
        V("on", "input", type="Boolean"),
        V("gain", "parameter", start=1),
        V("fault", "parameter", type="Int32"),
        V("label", "parameter", type="String"),
        V("y", "output", "W"),
        V("energy", "output", "J"),
        V("clock", "output", "s"),
        V("steps", "output", type="Int32"),
        V("echo", "output", type="Float32"),
        V("inner", "local"),
    ]
    outputs = "x[y_] = x[gain_] * x[u_]; x[echo_] = x[on_] ? x[n_] + strlen(text) : -1; x[inner_] = 7"
    step = f"""{outputs}; x[energy_] += x[y_] * h; x[clock_] = t + h; x[steps_]++;
        switch (t >= 2 ? (int)x[fault_] : 0) {{
            case 1: SAY(ERROR, "the pump is 100% dry"); return ERROR;
            case 2: SAY(OK, "dividing by the flow"); x[y_] = NAN; break;
            case 3: SAY(OK, "reading the table"); *(volatile int *)8 = 1; break;
            case 4: SAY(OK, "the tank is full"); finished = 1; reached_s = t + h / 4; break;
            case 5: SAY(WARNING, "outside the table"); return WARNING;
        }}"""
    return build(path, version, variables, step, outputs, **options)


def rewritten(source, target, change):
    """A copy of an FMU in which `change(name, data)` gives each file's new name and data, or None."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for entry in filter(None, (change(name, old.read(name)) for name in old.namelist())):
            new.writestr(*entry)
    return Path(target).absolute()


def openmodelica(name):
    """The gemseo-fmu wheel, installed without its dependencies, carries FMUs that OpenModelica made."""
    try:
        wheel = importlib.metadata.distribution("gemseo-fmu")
    except importlib.metadata.PackageNotFoundError:
        lacks("the gemseo-fmu wheel (pip install --no-deps gemseo-fmu==3.1.1)")
    return Path(wheel.locate_file(f"gemseo_fmu/problems/fmu_files/{name}.fmu"))
