"""Under Ray's own autoscaler and as a Ray Job, each in a network namespace that has only loopback.

The autoscaler's fake provider starts real nodes on this machine. Ray's `AutoscalingCluster` is not used, since it
calls `ray stop`, which ends every Ray process on the machine.
"""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import packloop
from packloop.components.support.cluster.ray_pool import private_environment
from packloop.protocols.hosting.children import Children
from support import ROOT, SMALL, assert_same_results, descendants, fused, kill_all, lacks, wait_for

pytestmark = [pytest.mark.isolated, pytest.mark.slow, pytest.mark.timeout(900)]
RAY = [sys.executable, "-m", "ray.scripts.scripts"]
HEAD = "127.0.0.1:6379"
AUTOSCALING = {
    "cluster_name": "test",
    "provider": {
        "type": "fake_multinode",
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
    },
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "one-core": {"resources": {"CPU": 1, "object_store_memory": 2**27}, "node_config": {}, "max_workers": 2},
    },
    "head_node_type": "ray.head.default",
    "max_workers": 2,
    "upscaling_speed": 10,
    "idle_timeout_minutes": 0.1,
    "auth": {},
    "docker": {},
    "file_mounts": {},
    **{f"{step}_commands": [] for step in ("initialization", "setup", "head_setup", "worker_setup")},
    **{f"{step}_commands": [] for step in ("head_start_ray", "worker_start_ray")},
    "cluster_synced_files": [],
}
SHORT = {"duration_s": 360, "plant.period_s": 60, "planner.method": "equal"}


@contextlib.contextmanager
def head(monkeypatch, *options, **env):
    """Yields a function that counts the cluster's other nodes."""
    with Children() as children, Path("head.log").open("wb") as log:
        secrets = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "a" * 64}
        for name, value in (private_environment(children.scratch) | secrets).items():
            monkeypatch.setenv(name, value)
        command = [*RAY, "start", "--head", "--block", f"--object-store-memory={2**27}", '--resources={"TPU": 0}']
        env |= {"PYTHONUNBUFFERED": "1"}
        process = children.start([*command, *options], env, stdout=log, stderr=log)

        def nodes():
            with contextlib.suppress(psutil.NoSuchProcess):
                family = map(psutil.Process, descendants(process.pid))
                return sum(each.name() == "raylet" and each.status() != psutil.STATUS_ZOMBIE for each in family) - 1

        try:
            wait_for(lambda: re.search("Ray runtime started|Traceback", Path("head.log").read_text()), 400)
            assert nodes() == 0, Path("head.log").read_text()
            yield nodes
        finally:
            kill_all(process)


def test_an_autoscaler_grows_from_nothing_for_a_sweep_and_for_a_planner_and_shrinks_after_each(monkeypatch, caplog):
    Path("autoscaling.yaml").write_text(json.dumps(AUTOSCALING))
    options = "--num-cpus=0", "--include-dashboard=false", f"--autoscaling-config={Path('autoscaling.yaml').resolve()}"
    with head(monkeypatch, *options, RAY_FAKE_CLUSTER="1", AUTOSCALER_UPDATE_INTERVAL_S="1") as nodes:

        def on_progress(done, total):
            if done == 1:
                wait_for(lambda: nodes() == 2)

        swept = packloop.sweep(SMALL, seeds=6, overrides=SHORT, ray=HEAD, on_progress=on_progress)
        wait_for(lambda: nodes() == 0)

        scenario = packloop.load_scenario(SMALL)
        ray = {"address": HEAD, "workers": 1, "connect_timeout_s": 300, "call_timeout_s": 300}
        settings = packloop.PlannerSettings(), packloop.PlannerSettings(backend="ray", ray=ray)
        with contextlib.ExitStack() as stack:
            near, far = (stack.enter_context(packloop.Solver(scenario.pack, scenario.limits, s)) for s in settings)
            plans = [each.solve(scenario.pack.initial_soc, 298, 30) for each in (near, far)]
            assert far._search.rollouts.pool.received_bytes and nodes() == 1
        wait_for(lambda: nodes() == 0)
    assert plans[0].theta.tobytes() == plans[1].theta.tobytes()
    assert [row["status"] for row in swept.rows] == ["complete"] * 6 and "on this machine" not in caplog.text
    assert_same_results(swept.folder / swept.rows[5]["folder"], fused(SHORT | {"seed": 5}))


def test_a_sweep_runs_as_a_ray_job_and_a_second_job_goes_on_with_it(monkeypatch):
    extras = ROOT / ".venv" / "ray-jobs"
    found = [str(extras if extras.exists() else lacks(extras)), os.environ.get("PYTHONPATH")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, found)))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    Path("project").mkdir()
    shutil.copy(ROOT / "examples/own_policy.py", "project")
    Path("project/load.csv").write_text("t,W\n0,10\n10,30\n")
    own = {"demand": {"profile": {"kind": "file", "path": "load.csv"}}, "planner": {"policy": "own_policy.py:Gentle"}}
    Path("project/study.yaml").write_text(json.dumps(SMALL | own))
    out = Path("study").resolve()

    def submit(seeds):
        command = [*RAY, "job", "submit", "--address", "http://127.0.0.1:8265", "--working-dir", "project", "--"]
        command += ["packloop", "sweep", "study.yaml", "--seeds", str(seeds), "--ray", "auto", "--out", str(out)]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0 and "on this machine" not in done.stdout, done.stdout + done.stderr
        return done.stdout

    with head(monkeypatch, "--num-cpus=1", "--include-dashboard=true"):
        submit(2)
        Path("project/notes.txt").write_text("With this, Ray unpacks the project into another folder.")
        assert "2 runs were finished already" in submit(3)
    rows = json.loads((out / "sweep.json").read_text())["rows"]
    assert [row["status"] for row in rows] == ["complete"] * 3
    assert_same_results(out / rows[2]["folder"], fused({"seed": 2}, "project/study.yaml"))
