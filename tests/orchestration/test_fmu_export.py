"""The exported FMU in other hosts: FMPy, libcosim, and a Windows program under wine."""

import contextlib
import importlib.util
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import types
import venv
import zipfile
from pathlib import Path

import c_fmus
import fmpy
import numpy as np
import psutil
import pytest
from fmpy import fmi2
from fmpy.logging import addLoggerProxy
from fmpy.validation import validate_fmu

import packloop
from packloop.components.model.battery.simulator import PackSimulator
from packloop.orchestration.fmu import export
from packloop.orchestration.fmu.export import export_fmu
from packloop.protocols import InputError
from support import (
    ROOT,
    SMALL,
    alive,
    cli,
    descendants,
    fused,
    lacks,
    own,
    scenario_file,
    slow,
    stand_ins,
    tool,
    wait_for,
)

HERE = Path(__file__).parent
SCENARIO = {
    "duration_s": 300,
    "pack": {"cells": 4, "initial_soc": [0.70, 0.71, 0.72, 0.73], "ambient_C": 25},
    "bus": {"voltage_V": 30, "capacitance_F": 0.47},
    "demand": {"profile": {"kind": "constant", "power_W": 30}, "forecast": {"kind": "constant", "power_W": 25}},
    "planner": {"period_s": 5},
}
QUICK = stand_ins("plant") | {"freeze_timeout_s": 2}
DEFAULT_LOGGER = fmi2.fmi2CallbackLoggerTYPE(fmi2.printLogMessage)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The FMU, a plant for it, and packloop's own run of the same scenario."""
    tool("cc")
    folder = tmp_path_factory.mktemp("export")
    cli("fmu", "export", scenario_file(name=folder / "scenario.yaml", base=SCENARIO), "--out", folder / "control.fmu")
    c_fmus.pack(folder / "plant.fmu", 2, 4, plain=True)
    fused({}, SCENARIO, out=folder / "own")
    return folder


@contextlib.contextmanager
def hosted(path, log):
    """An instance in FMPy, up to the end of its initialisation."""
    description = fmpy.read_model_description(path, validate=False)
    unpacked = fmpy.extract(path, Path(f"unpacked 100% é {Path(path).stem}").absolute())
    slave = fmi2.FMU2Slave(guid=description.guid, modelIdentifier=description.modelIdentifier, unzipDirectory=unpacked)
    logger = fmi2.fmi2CallbackLoggerTYPE(lambda *arguments: log.append(arguments[-1].decode()))
    callbacks = fmi2.fmi2CallbackFunctions(logger=logger)
    addLoggerProxy(fmi2.byref(callbacks))
    slave.instantiate(callbacks=callbacks)
    slave.setupExperiment()
    slave.enterInitializationMode()
    slave.named = lambda name: [v.valueReference for v in description.modelVariables if v.name.split("[")[0] == name]
    try:
        yield slave
    finally:
        slave.freeInstance()
        addLoggerProxy(fmi2.byref(fmi2.fmi2CallbackFunctions(logger=DEFAULT_LOGGER)))


def assert_balanced_as_in_our_own_run(folder, soc, bus_V):
    own_soc = packloop.open_run(folder / "own").cells.soc.to_numpy()[-4:]
    assert np.ptp(own_soc) < 0.02  # from 0.03, which equal sharing would leave
    np.testing.assert_allclose(soc, own_soc, atol=2e-4)
    assert bus_V == pytest.approx(30, abs=0.01)


def test_it_passes_fmpys_validator_and_has_the_promised_variables(folder):
    assert validate_fmu(str(folder / "control.fmu")) == []
    names = [each.name for each in fmpy.read_model_description(folder / "control.fmu").modelVariables]
    arrays = [f"{name}[{j}]" for name in ("soc", "temperature_K", "current_A", "voltage_V") for j in (1, 2, 3, 4)]
    assert names == [*arrays, "bus_V", "forecast_W", *(f"reference_A[{j}]" for j in (1, 2, 3, 4))]


def test_stepped_by_fmpy_it_balances_a_plant_outside_packloop(folder):
    log, time_s = [], 1000.0
    with hosted(folder / "plant.fmu", log) as plant, hosted(folder / "control.fmu", log) as control:

        def get(slave, name):
            return np.array(slave.getReal(slave.named(name)))

        def put(slave, **values):
            for name, value in values.items():
                slave.setReal(slave.named(name), np.atleast_1d(value).tolist())

        put(plant, soc0=[0.70, 0.71, 0.72, 0.73], capacitance=470, load=0.03)
        put(control, forecast_W=25)
        plant.exitInitializationMode(), control.exitInitializationMode()
        for _ in range(3000):
            put(control, soc=get(plant, "soc"), temperature_K=get(plant, "T"))
            put(control, current_A=get(plant, "flowing"), voltage_V=get(plant, "v"), bus_V=get(plant, "bus"))
            put(plant, i=get(control, "reference_A"))
            plant.doStep(time_s, 0.1), control.doStep(time_s, 0.1)
            time_s += 0.1  # drifts, as many hosts' clocks do
        assert_balanced_as_in_our_own_run(folder, get(plant, "soc"), get(plant, "bus")[0])
    assert log == []


def test_with_an_estimator_it_needs_only_what_a_pack_can_measure_and_keeps_the_true_soc_within_its_limit(folder):
    changes = {"plant.estimator": "ekf", "limits.soc": [0.6, 0.95], "controller.period_s": 1, "bus.capacitance_F": 5}
    path, log = export_fmu(SCENARIO, "estimating.fmu", changes | {"planner.method": "equal"}).path, []
    assert validate_fmu(str(path)) == []
    inputs = {v.name.split("[")[0] for v in fmpy.read_model_description(path).modelVariables if v.causality == "input"}
    assert inputs == {"temperature_K", "current_A", "voltage_V", "bus_V", "forecast_W"}
    pack = packloop.load_scenario(SCENARIO).pack
    cells, current_A = PackSimulator(pack._replace(initial_soc=np.array([0.85, 0.8, 0.75, 0.9]))), np.zeros(4)
    with hosted(path, log) as control:
        control.setReal(control.named("soc") + control.named("forecast_W"), [0.5] * 4 + [50.0])
        control.exitInitializationMode()
        for time_s in range(900):
            readings = {"temperature_K": cells.temperature_K, "current_A": current_A, "voltage_V": cells.voltage_V}
            for name, values in readings.items():
                control.setReal(control.named(name), values.tolist())
            current_A = np.array(control.getReal(control.named("reference_A")))
            cells.step(current_A, 1.0), control.doStep(time_s, 1.0)
        estimate, std = (np.array(control.getReal(control.named(name))) for name in ("soc_estimate", "soc_std"))
    assert log == [] and (np.abs(estimate - cells.soc) < std).all() and std.max() < 0.03
    assert cells.soc == pytest.approx(0.6 + 3 * std, abs=0.015)


def test_stepped_by_libcosim_it_balances_a_plant_outside_packloop(folder):
    if not importlib.util.find_spec("libcosimpy"):
        lacks("libcosimpy")
    done = subprocess.run([sys.executable, HERE / "in_libcosim.py", folder], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_balanced_as_in_our_own_run(folder, *json.loads(Path("result.json").read_text()))


def test_it_takes_its_own_classes_along_and_none_of_the_hosts_part():
    tool("cc")
    shutil.copytree(ROOT / "examples", "mine")
    Path("mine/gains").mkdir()
    Path("mine/gains/__init__.py").touch()
    with Path("mine/own_planner.py").open("a") as file:
        file.write("\nimport gains\n")  # a package beside it
    changes = own("controller", "PlainController") | {"demand.profile": {"kind": "file", "path": "meter.csv"}}
    export_fmu("mine/own_planner.yaml", "2 cells.fmu", changes)
    shutil.rmtree("mine")
    assert not any(name.endswith(".csv") for name in zipfile.ZipFile("2 cells.fmu").namelist())
    assert len(fmpy.simulate_fmu("2 cells.fmu", stop_time=1)) == 11


@pytest.mark.parametrize(("python", "words"), [("nowhere", "No such file"), ("bare", "No module named 'packloop'")])
def test_a_missing_python_or_packloop_is_an_fmi_error(folder, monkeypatch, python, words):
    venv.create("bare", symlinks=True)
    monkeypatch.setenv("PACKLOOP_PYTHON", str(Path(python, "bin", "python").absolute()))
    monkeypatch.delenv("PYTHONPATH", raising=False)
    with hosted(folder / "control.fmu", log := []) as control, pytest.raises(Exception, match=r"status 3"):
        control.exitInitializationMode()
    assert words in log[0] and "PACKLOOP_PYTHON" in log[0]


@pytest.mark.parametrize(
    ("how", "words"),
    [("kill", "killed by signal 9"), slow("freeze", "no sign of life"), ("raise", "planner failed at 1 s.*on purpose")],
)
def test_a_python_that_dies_freezes_or_fails_is_an_fmi_error(how, words):
    tool("cc")
    path = export_fmu(SMALL, "faulty.fmu", QUICK | own("planner", "FaultyPlanner", how=how, when=1.0)).path
    before, previous = descendants(), signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # as in a host that is not Python
    try:
        with hosted(path, log := []) as control:
            control.exitInitializationMode()
            for step in range(10):
                control.doStep(step / 10, 0.1)
            for _ in range(2):
                with pytest.raises(Exception, match="status 3"):
                    control.doStep(1.0, 0.1)
            assert descendants() == before
    finally:
        signal.signal(signal.SIGPIPE, previous)
    assert re.search(f"(?s){words}", log[0])


@pytest.mark.slow
def test_a_slow_step_is_waited_for_and_the_python_ends_with_its_host():
    tool("cc")
    export_fmu(SMALL, "slow.fmu", QUICK | own("planner", "FaultyPlanner", how="wait", when=0.0))
    script = "import fmpy; fmpy.simulate_fmu('slow.fmu', stop_time=1)"
    with subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"TMPDIR": str(Path.cwd())}) as host:
        try:
            (server,) = wait_for(lambda: [p for p in psutil.Process(host.pid).children() if "-P" in p.cmdline()])
            wait_for(lambda: list(Path().glob("packloop-*")))
            with pytest.raises(subprocess.TimeoutExpired):
                host.wait(3)
        finally:
            host.kill()
    wait_for(lambda: not alive([server.pid]))


def test_a_host_that_steps_too_coarsely_goes_back_or_mistakes_a_unit_is_told():
    tool("cc")
    with hosted(export_fmu(SMALL, "quick.fmu", QUICK).path, log := []) as control:
        control.exitInitializationMode()
        control.doStep(0, 1), control.doStep(1, 1)
        with pytest.raises(Exception, match="status 3"):
            control.doStep(1, 1)
        control.reset()
        control.exitInitializationMode()
        control.doStep(0, 0.1)
        control.setReal(control.named("soc") + control.named("temperature_K"), [70.0] * 4 + [25.0] * 4)
        control.doStep(0.1, 0.1), control.doStep(0.2, 0.1)
    assert len(log) == 4 and "controller.period_s=1" in log[0] and "cannot go back" in log[1]
    assert "SoC of 70" in log[2] and "25 K" in log[3]


def test_what_cannot_be_exported_is_refused(monkeypatch):
    with pytest.raises(InputError, match="planner: only a class"):
        export_fmu(SMALL, "a.fmu", {"planner.command": ["planner"]})
    with pytest.raises(InputError, match=r"does not end in \.fmu"):
        export_fmu(SMALL, "a.zip")
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(InputError, match="needs the C compiler no-such-compiler"):
        export_fmu(SMALL, "a.fmu")
    assert not list(Path().iterdir())


def test_on_macos_the_export_builds_a_dylib_with_the_systems_compiler(monkeypatch):
    """A script stands in for Apple's compiler. It hides the two flags that are Linux's own, as macOS's headers do."""
    Path("mac.h").write_text("#define _GNU_SOURCE\n#include <sys/socket.h>\n#undef SOCK_CLOEXEC\n#undef MSG_NOSIGNAL\n")
    script = f'[ "$2" = -dynamiclib ] && shift 2 && exec {tool("cc")} -shared -fPIC -include {Path.cwd()}/mac.h "$@"'
    Path("apple-cc").write_text(script)
    with monkeypatch.context() as patch:
        patch.setenv("CC", f"sh {Path.cwd()}/apple-cc")
        patch.setattr(export, "sys", types.SimpleNamespace(platform="darwin", executable=sys.executable))
        assert export_fmu(SMALL, "mac.fmu", QUICK).platforms[0] == "darwin64"
    library = {"binaries/darwin64/mac.dylib": "binaries/linux64/mac.so"}
    here = c_fmus.rewritten("mac.fmu", "here.fmu", lambda name, data: (library.get(name, name), data))
    assert fmpy.simulate_fmu(here, stop_time=0.3)["time"][-1] == pytest.approx(0.3)


@pytest.mark.slow
@pytest.mark.isolated
def test_the_windows_library_works_under_wine():
    """With a stand-in for Python that speaks the same frames, since there is no Python for Windows here."""
    compiler, wine = tool("x86_64-w64-mingw32-gcc"), tool("wine")
    assert export_fmu(SMALL, "control.fmu", QUICK).platforms == ["linux64", "win64"]
    fmpy.extract("control.fmu", Path("fmu").absolute())
    subprocess.run(
        [compiler, f"-I{c_fmus.HEADERS}", "-Ifmu/sources", HERE / "windows_host.c", "-o", "host.exe"], check=True
    )
    env = os.environ | {"WINEPREFIX": str(Path("wine").absolute()), "WINEDEBUG": "-all"}
    env["WINEDLLOVERRIDES"] = "mscoree,mshtml,winemenubuilder.exe="
    try:
        with Path("said").open("w") as said:
            subprocess.run([wine, "host.exe"], env=env, stdout=said, check=True, timeout=240)
    finally:
        subprocess.run([tool("wineserver"), "-k"], env=env)  # only the server of this test's own prefix
    lines = Path("said").read_text().splitlines()
    assert [line for line in lines if not line.startswith("log")] == [
        "missing: start 3",
        "dies: start 0, step 0, reference 2.5, step 3",
        "freezes: start 0, step 0, reference 2.5, step 3",
    ]
    assert all(words in "".join(lines) for words in ("No such file", "status 7", "last words", "no sign of life"))
