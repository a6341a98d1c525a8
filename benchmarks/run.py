"""Runs the benchmarks that are named, or all, each in a fresh interpreter. Keep the machine otherwise idle."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ALL = (
    "hour",
    "year",
    "table_two",
    "avx2",
    "scaling",
    "sampling",
    "grid",
    "peers",
    "cluster",
    "studies",
    "realtime",
    "endurance",
    "models",
    "cells",
    "control",
    "storage",
    "staging",
    "life",
    "wired",
    "systems",
)
LOOPBACK_ONLY = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]

if __name__ == "__main__":
    isolating = shutil.which("unshare") and subprocess.run([*LOOPBACK_ONLY, "true"]).returncode == 0
    failed = []
    for name in sys.argv[1:] or ALL:
        print(f"\n## {name}\n", flush=True)
        command = [*LOOPBACK_ONLY * bool(isolating), sys.executable, Path(__file__).with_name(f"{name}.py")]
        if subprocess.run(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}).returncode:
            failed.append(name)
    sys.exit(f"These did not finish: {', '.join(failed)}" if failed else 0)
