"""On real Ray clusters, each test in a network namespace that has only loopback."""

import contextlib
import logging
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import packloop
from packloop.components.cluster.pool import private_environment
from packloop.protocols.errors import ComponentError
from packloop.protocols.hosting.children import Children
from support import (
    SMALL,
    alive,
    assert_same_results,
    descendants,
    fused,
    scenario_file,
    stand_ins,
    started,
    stepping,
    wait_for,
)

pytestmark = pytest.mark.isolated
CLUSTER = """
import sys, ray, ray.cluster_utils
ray.__version__ = sys.argv[2] or ray.__version__
cluster = ray.cluster_utils.Cluster()
cluster.add_node(num_cpus=0, include_dashboard=False, resources={"TPU": 0})
nodes = [cluster.add_node(num_cpus=1, resources={"TPU": 0}) for _ in range(int(sys.argv[1]))]
print(cluster.address, *(node.all_processes["raylet"][0].process.pid for node in nodes), flush=True)
input()
"""


@contextlib.contextmanager
def cluster(monkeypatch, nodes, ray_version="", **env):
    """Yields its address, and each worker node's process."""
    with Children() as children:
        for name, value in (
            private_environment(children.scratch) | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "a" * 64}
        ).items():
            monkeypatch.setenv(name, value)
        head = children.start(
            [sys.executable, "-c", CLUSTER, str(nodes), ray_version],
            env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        address, *pids = head.stdout.readline().split()
        yield address, [psutil.Process(int(pid)) for pid in pids]


def solver(scenario, **ray):
    settings = packloop.PlannerSettings(policy="extended", **({"backend": "ray", "ray": ray} if ray else {}))
    return packloop.Solver(scenario.pack, scenario.limits, settings)


def attempts_to_leave():
    """The kernel counts each packet or connection for which this namespace has no route."""
    names, values = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    sixes = [line.split()[1] for line in Path("/proc/net/snmp6").read_text().splitlines() if "OutNoRoutes" in line]
    return int(values[names.index("OutNoRoutes")]) + sum(map(int, sixes))


def test_a_private_ray_gives_the_same_run_stays_on_loopback_and_ends():
    before = attempts_to_leave()
    assert_same_results(packloop.run(SMALL, {"planner.backend": "ray", "planner.ray.workers": 2}), fused())
    assert attempts_to_leave() == before and not descendants()
    with socket.socket(type=socket.SOCK_DGRAM) as probe, pytest.raises(OSError):
        probe.connect(("192.0.2.1", 9))  # sends nothing, and shows that the count would have told
    assert attempts_to_leave() == before + 1


def test_a_killed_launcher_leaves_nothing_of_its_ray():
    changes = stand_ins("planner") | {"planner.backend": "ray", "planner.ray.workers": 1, "duration_s": 1e7}
    with started("run", scenario_file(changes), "--out", "out") as launcher:
        stepping()
        family = [psutil.Process(pid) for pid in descendants(launcher.pid)]
        raylet = next(process for process in family if process.name() == "raylet")
        listening = {
            each.laddr.ip for process in family for each in process.net_connections() if each.status == "LISTEN"
        }
        assert listening and all(address.endswith("127.0.0.1") for address in listening)
        scratch = Path(raylet.environ()["RAY_TMPDIR"])
        launcher.kill()
        wait_for(lambda: not alive(process.pid for process in family) and not scratch.exists())


def test_nodes_that_die_or_freeze_in_mid_solve_cost_only_time(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    scenario = packloop.load_scenario("paper-200", {"pack.cells": 1001})
    state = scenario.pack.initial_soc, 298.0, 10_000.0, np.arange(1001) != 5
    with cluster(monkeypatch, 3) as (address, nodes), solver(scenario, address=address, call_timeout_s=5) as remote:
        local, pool = solver(scenario), remote._rollouts.pool

        def assert_same_solve(blow=None):
            def call(*arguments):
                """The blow falls in the solve's second iteration, when the workers hold its state."""
                if blow and calls.append(None) is None and len(calls) == workers + 1:
                    blow()
                return real_call(*arguments)

            calls, real_call, workers = [], pool.call, len(pool.workers)
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(pool, "call", call)
                found, expected = remote.solve(*state), local.solve(*state)
            for field in ("theta", "theta_covariance", "discharge_shares"):
                assert getattr(found, field).tobytes() == getattr(expected, field).tobytes()
            return found

        def signal_node(node, number):
            for process in (node, *node.children(recursive=True)):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.send_signal(number)

        assert_same_solve()
        sent = pool.sent_bytes
        iterations = assert_same_solve().iterations
        assert pool.sent_bytes - sent < 3 * 8 * 1001 + 200 + iterations * 2500  # the state once, and then only θ

        assert_same_solve(lambda: signal_node(nodes[0], signal.SIGKILL))
        assert "redone by the other 2" in caplog.text
        frozen = [nodes[1], *nodes[1].children(recursive=True)]
        try:
            assert_same_solve(lambda: signal_node(nodes[1], signal.SIGSTOP))
        finally:
            for process in frozen:
                process.kill()
        assert "no answer within" in caplog.text and "redone by the other 1" in caplog.text
        assert_same_solve(pool._driver.kill)
        assert "redone locally" in caplog.text and not pool.workers
        assert_same_solve()


def test_a_users_cluster_serves_a_run_and_then_a_sweep(monkeypatch):
    Path("load.csv").write_text("t,W\n0,10\n10,30\n")
    changes = {"demand.profile": {"kind": "file", "path": "load.csv"}}
    with cluster(monkeypatch, 2) as (address, nodes):
        monkeypatch.setenv("RAY_ADDRESS", address)
        run = fused(changes | {"planner.backend": "ray"})
        assert (
            f"2 of 2 workers started on the Ray cluster at {address}" in (run.folder / "logs/planner.log").read_text()
        )

        def lose_a_worker(done, total):
            if done == 1:
                next(child for child in nodes[0].children() if child.name().startswith("ray::Actor")).kill()

        swept = packloop.sweep(SMALL, seeds=4, overrides=changes, ray=address, on_progress=lose_a_worker)
        assert len(alive(node.pid for node in nodes)) == 2
    assert [row["status"] for row in swept.rows] == ["complete"] * 4
    assert_same_results(run, swept.folder / swept.rows[0]["folder"])


def test_an_unreachable_or_silent_cluster_is_named(monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "a" * 64)
    with pytest.raises(ComponentError, match=r"no Ray cluster answers at 127\.0\.0\.1:6000"):
        solver(packloop.load_scenario(SMALL), address="127.0.0.1:6000")
    with socket.create_server(("127.0.0.1", 6000)), pytest.raises(ComponentError, match="not reached within 3 s"):
        solver(packloop.load_scenario(SMALL), address="127.0.0.1:6000", connect_timeout_s=3)
    assert not descendants()


def test_another_version_of_ray_is_named(monkeypatch):
    with (
        cluster(monkeypatch, 0, "2.0.0") as (address, _),
        pytest.raises(ComponentError, match=r"Version mismatch.*2\.0\.0"),
    ):
        solver(packloop.load_scenario(SMALL), address=address)


def test_another_version_of_packloop_is_named(monkeypatch):
    Path("old/packloop-0.0.1.dist-info").mkdir(parents=True)
    Path("old/packloop-0.0.1.dist-info/METADATA").write_text("Name: packloop\nVersion: 0.0.1\n")
    with (
        cluster(monkeypatch, 1, PYTHONPATH=str(Path("old").resolve())) as (address, _),
        pytest.raises(ComponentError, match=r"has packloop 0\.0\.1"),
    ):
        solver(packloop.load_scenario(SMALL), address=address)
