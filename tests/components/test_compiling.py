import subprocess
import sys
from pathlib import Path

import pytest

from support import PACKLOOP, ROOT, can_unshare, lacks, scenario_file

HEAD = "from packloop.components.support.compiling import kernel\n"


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
