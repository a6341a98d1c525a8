import inspect
import runpy
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from packloop.components.support import compiling
from support import PACKLOOP, ROOT, can_unshare, lacks, scenario_file

HEAD = "from packloop.components.support.compiling import kernel\n"


@pytest.fixture
def doubling():
    """Makes a new kernel of the same file at each call, as a new process would."""
    Path("twice.py").write_text(HEAD + "@kernel\ndef f(x):\n    return 2 * x\n")
    return lambda: runpy.run_path(str(Path("twice.py").resolve()), run_name=__name__)["f"]


def broke(call):
    return f"numba {numba.__version__} has changed {call}, which components/support/compiling.py relies on"


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("__init__", ["py_func"]),
        ("load_overload", ["sig", "target_context"]),
        ("save_overload", ["sig", "data"]),
        ("flush", []),
    ],
)
def test_numbas_private_cache_has_the_methods_that_we_override_or_call(method, arguments):
    found = getattr(getattr(getattr(numba.core, "caching", None), "FunctionCache", None), method, None)
    assert found and [*inspect.signature(found).parameters][1:] == arguments, broke(f"FunctionCache.{method}")


def test_numba_still_heeds_the_private_attributes_that_we_set(doubling):
    """Setting an attribute that numba no longer reads raises nothing, and could serve old code."""
    first = doubling()
    assert hasattr(numba.njit(first.py_func), "_cache"), broke("Dispatcher._cache")
    assert first(1.0) == 2 and first.stats.cache_path, broke("Dispatcher._cache")
    again = doubling()
    assert again(1.0) == 2 and again.stats.cache_hits, broke("the calls of load_overload and save_overload")
    stale = doubling()
    stale._cache._cache_file._source_stamp = b"another version of a file that it calls"
    assert stale(1.0) == 2 and not stale.stats.cache_hits, broke("FunctionCache._cache_file._source_stamp")


def test_numba_still_compiles_without_its_runtime_and_gives_an_entry_point(doubling):
    assert compiling.pinned(doubling(), 1.0)(4.0) == 8, broke("what Dispatcher.compile returns")
    assert hasattr(numba.core.cpu.CPUTargetOptions, "_nrt"), broke("the option _nrt")


def answer():
    script = "from outer import f; print(f(1.0), sum(f.stats.cache_hits.values()))"
    return subprocess.run([sys.executable, "-Bc", script], capture_output=True, text=True, check=True).stdout.split()


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_what_it_calls_changes_or_its_cache_is_damaged():
    Path("outer.py").write_text(HEAD + "from inner import g\n@kernel\ndef f(x):\n    return g(x)\n")
    Path("inner.py").write_text(HEAD + "@kernel\ndef g(x):\n    return 2 * x\n")
    assert [answer(), answer()] == [["2.0", "0"], ["2.0", "1"]]
    Path("inner.py").write_text(HEAD + "@kernel\ndef g(x):\n    return 3 * x\n")
    assert answer() == ["3.0", "0"]
    (index,) = Path("__pycache__").glob("outer*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert answer() == ["3.0", "0"]


@pytest.mark.slow
def test_a_read_only_install_with_no_home_runs():
    if not can_unshare():
        lacks("mount namespaces (unshare -r)")
    Path("home").mkdir()
    script = """for folder in "$0" "$PWD/home"; do mount --bind "$folder" "$folder" &&
        mount -o remount,bind,ro "$folder" || exit 9; done
        exec env -u NUMBA_CACHE_DIR -u XDG_CACHE_HOME HOME="$PWD/home" "$@" """
    run = [*PACKLOOP, "run", scenario_file({"placement": "fused"})]
    done = subprocess.run(["unshare", "-rm", "sh", "-c", script, ROOT, *run], capture_output=True, text=True)
    assert done.returncode == 0 and "Report:" in done.stdout, done.stdout + done.stderr


def test_two_kinds_of_processor_keep_their_own_code(doubling, monkeypatch):
    hits = []
    for processor in ("narrow", "wide", "narrow", "wide"):
        monkeypatch.setattr(compiling, "_processor", lambda name=processor: name)
        f = doubling()
        assert f(1.0) == 2
        hits.append(bool(f.stats.cache_hits))
    assert hits == [False, False, True, True], broke("IndexDataCacheFile")


def test_a_process_that_stops_between_the_index_and_the_code_leaves_no_trap(doubling, monkeypatch):
    assert doubling()(1.0) == 2
    Path("twice.py").write_text(Path("twice.py").read_text().replace("2 * x", "30 * x"))
    compiling._digest.cache_clear()
    with monkeypatch.context() as stopped:
        stopped.setattr(compiling._Files, "_save_data", lambda *_: None)
        assert doubling()(1.0) == 30
    assert doubling()(1.0) == 30
