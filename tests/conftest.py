import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import hypothesis
import pytest
from hypothesis.internal.conjecture import providers

from support import can_unshare, lacks

# Seeded and quick by default. PACKLOOP_FUZZ=100 tries a hundred times as many cases, and new ones each time.
_FUZZ = int(os.environ.get("PACKLOOP_FUZZ", 0))
hypothesis.settings.register_profile(
    "packloop",
    max_examples=100 * (_FUZZ or 1),
    derandomize=not _FUZZ,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("packloop")
if not _FUZZ:
    # Hypothesis also draws the literals of whichever of our modules are imported, which depends on the tests that ran
    # before. It has no setting for that. patch.object fails if a new version renames the function.
    mock.patch.object(providers, "_get_local_constants", providers.Constants).start()


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Runs an `isolated` test again by itself, where nothing that it starts can reach a network."""
    if not pyfuncitem.get_closest_marker("isolated") or os.environ.get("PACKLOOP_ISOLATED"):
        return None
    if not can_unshare():
        lacks("network namespaces (unshare -rn, and ip)")
    again = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--basetemp", Path("inner").resolve()]
    done = subprocess.run(
        ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", *again, pyfuncitem.nodeid],
        cwd=pyfuncitem.config.rootpath,
        env=os.environ | {"PACKLOOP_ISOLATED": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "1 passed" in done.stdout, done.stdout + done.stderr
    return True
