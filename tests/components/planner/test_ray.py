"""On real Ray clusters, each test in a network namespace that has only loopback."""

import contextlib
import logging
import signal
import socket
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
import pytest

import packloop
from packloop.components.support.cluster import ray_pool
from packloop.components.support.cluster.pool import Pool
from packloop.components.support.cluster.ray_pool import PRIVATE_VERSIONS, private_environment
from packloop.protocols.errors import ComponentError
from packloop.protocols.hosting.children import Children
from support import (
    ROOT,
    SMALL,
    alive,
    assert_same_results,
    descendants,
    fused,
    lacks,
    scenario_file,
    stand_ins,
    started,
    stepping,
    wait_for,
)

pytestmark = pytest.mark.isolated
CLUSTER = """
import sys, ray, ray.cluster_utils
ray.__version__ = sys.argv[1] or ray.__version__
cluster = ray.cluster_utils.Cluster()
cluster.add_node(num_cpus=0, include_dashboard=False, resources={"TPU": 0})
print(cluster.address, flush=True)
for order in sys.stdin:
    if order == "add\\n":
        print(cluster.add_node(num_cpus=1, resources={"TPU": 0}).all_processes["raylet"][0].process.pid, flush=True)
        continue
    ray.init(cluster.address, ignore_reinit_error=True, logging_level="CRITICAL", log_to_driver=False)
    states = [actor["State"] for actor in ray._private.state.actors().values()]
    print(states.count("ALIVE"), states.count("PENDING_CREATION"), flush=True)
"""


class Cluster:
    def __init__(self, head):
        self.head, self.address, self.nodes = head, head.stdout.readline().strip(), []

    def ask(self, order):
        print(order, file=self.head.stdin, flush=True)
        return [int(word) for word in self.head.stdout.readline().split()]

    def add_node(self):
        self.nodes.append(psutil.Process(*self.ask("add")))

    def actors(self):
        """How many hold a CPU, and how many wait for one. An autoscaler adds nodes for the latter."""
        return self.ask("actors")


@contextlib.contextmanager
def cluster(monkeypatch, nodes, ray_version="", **env):
    with Children() as children:
        secrets = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "a" * 64}
        for name, value in (private_environment(children.scratch) | secrets).items():
            monkeypatch.setenv(name, value)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        found = Cluster(children.start([sys.executable, "-c", CLUSTER, ray_version], env, **pipes))
        for _ in range(nodes):
            found.add_node()
        yield found


@pytest.fixture(params=["newest", pytest.param("oldest", marks=pytest.mark.slow)])
def either_ray(request, monkeypatch):
    """The newest is the one that is installed, and `.ci/run` puts the oldest into a folder of its own."""
    if request.param == "oldest":
        folder = ROOT / ".venv" / "oldest-ray"
        monkeypatch.syspath_prepend(folder if folder.exists() else lacks(folder))
        monkeypatch.setenv("PYTHONPATH", str(folder))
    assert version("ray").startswith("{}.{}.".format(*PRIVATE_VERSIONS[request.param == "newest"]))


def solver(scenario, **ray):
    settings = packloop.PlannerSettings(
        policy="extended", particles=48, **({"backend": "ray", "ray": ray} if ray else {})
    )
    return packloop.Solver(scenario.pack, scenario.limits, settings)


def attempts_to_leave():
    """The kernel counts each packet or connection for which this namespace has no route."""
    names, values = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    sixes = [line.split()[1] for line in Path("/proc/net/snmp6").read_text().splitlines() if "OutNoRoutes" in line]
    return int(values[names.index("OutNoRoutes")]) + sum(map(int, sixes))


@pytest.mark.slow
def test_workers_search_on_each_new_sample_as_this_process_does():
    scenario, plans = packloop.load_scenario("grid-10k"), []
    for where in ({}, {"backend": "ray", "ray": {"workers": 1}}):
        settings = packloop.PlannerSettings(sample_cells=128, **where)
        socs = np.random.default_rng(0).normal(0.7, 0.004, (3, scenario.pack.cells))
        with packloop.Solver(scenario.pack, scenario.limits, settings) as each:
            plans.append([each.solve(soc, 300.0, 1e5).discharge_shares for soc in socs])
    assert np.array_equal(*plans)


def test_a_private_ray_gives_the_same_run_stays_on_loopback_and_ends(either_ray):
    before = attempts_to_leave()
    own = {"planner.policy": f"{ROOT}/examples/own_policy.py:Gentle", "planner.warm_start": True}
    assert_same_results(packloop.run(SMALL, own | {"planner.backend": "ray", "planner.ray.workers": 2}), fused(own))
    assert attempts_to_leave() == before and not descendants()
    with socket.socket(type=socket.SOCK_DGRAM) as probe, pytest.raises(OSError):
        probe.connect(("192.0.2.1", 9))  # sends nothing, and shows that the count would have told
    assert attempts_to_leave() == before + 1


def test_a_killed_launcher_leaves_nothing_of_its_ray(either_ray):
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
    state = scenario.pack.initial_soc, 298.0, 10_000.0, 1.0
    with cluster(monkeypatch, 3) as ray, solver(scenario, address=ray.address, call_timeout_s=5) as remote:
        local, pool, nodes = solver(scenario), remote._search.rollouts.pool, ray.nodes
        pool.wait_for(3, 120)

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
        assert pool.sent_bytes - sent < 2 * 8 * 1001 + 600 + iterations * 3000  # the state once, and then only θ

        assert_same_solve(lambda: signal_node(nodes[0], signal.SIGKILL))
        assert "redone by the other 2" in caplog.text
        frozen = [nodes[1], *nodes[1].children(recursive=True)]
        try:
            assert_same_solve(lambda: signal_node(nodes[1], signal.SIGSTOP))
        finally:
            for process in frozen:
                process.kill()
        assert "no answer within" in caplog.text and "redone by the other 1" in caplog.text
        assert_same_solve(pool.line.process.kill)
        assert "redone locally" in caplog.text and not pool.workers
        assert_same_solve()


MODEL = """
import numpy as np, packloop, helper
from packloop.protocols import DataFile, Settings
class FromFile(packloop.RolloutModel):
    class Settings(Settings):
        file: DataFile
    def __init__(self, settings, problem):
        self.best = np.loadtxt(settings.file)
    def residuals(self, theta):
        return helper.WEIGHT * (theta - self.best) * self.start.soc.mean()
"""


def test_an_empty_cluster_is_asked_for_workers_and_late_ones_get_the_users_files(either_ray, monkeypatch, caplog):
    monkeypatch.setattr(Pool, "wait_for", lambda *_: None)  # as if the time for the first worker were up
    files = {Path("model.py"): MODEL, Path("helper.py"): "WEIGHT = 100", Path("best.txt"): "0.2 0.3 0.5"}
    for path, text in files.items():
        path.write_text(text)
    with cluster(monkeypatch, 0) as ray:
        model = {"rollout": "model.py:FromFile", "rollout_settings": {"file": "best.txt"}, "particles": 6}
        scenario = packloop.load_scenario(
            SMALL, {"planner": model | {"backend": "ray", "ray": {"address": ray.address}}}
        )
        local = packloop.Solver(
            scenario.pack, scenario.limits, scenario.settings.planner.model_copy(update={"backend": "local"})
        )
        with packloop.Solver(scenario.pack, scenario.limits, scenario.settings.planner) as remote:
            pool = remote._search.rollouts.pool

            def solves_on_ray():
                received = pool.received_bytes
                assert remote.solve(0.6, 298, 30).theta.tobytes() == local.solve(0.6, 298, 30).theta.tobytes()
                return pool.received_bytes > received

            assert not solves_on_ray() and "done locally until it has" in caplog.text
            wait_for(lambda: ray.actors() == [0, 6])
            for path in files:
                path.unlink()
            ray.add_node()
            wait_for(solves_on_ray)
            (first,) = pool.workers
            next(child for child in ray.nodes[0].children() if child.name().startswith("ray::Actor")).kill()
            wait_for(lambda: solves_on_ray() and pool.workers and first not in pool.workers)
        wait_for(lambda: ray.actors() == [0, 0])


def test_a_users_cluster_serves_an_inversion_and_then_a_sweep_which_releases_idle_workers(monkeypatch):
    Path("load.csv").write_text("t,W\n0,10\n10,30\n")
    changes, prior = {"demand.profile": {"kind": "file", "path": "load.csv"}}, np.linspace(0, 1, 20)[:, None]
    with cluster(monkeypatch, 2) as ray:
        monkeypatch.setenv("RAY_ADDRESS", ray.address)
        far, near = (packloop.invert(lambda x: 9 * x**2 - 3, prior, backend=each) for each in ("ray", "local"))
        assert far.ensemble.tobytes() == near.ensemble.tobytes()

        def on_progress(done, total):
            if done == 1:
                wait_for(lambda: ray.actors()[0] == 2)
                family = [psutil.Process(pid) for node in ray.nodes for pid in descendants(node.pid)]
                next(child for child in family if child.name().startswith("ray::Actor")).kill()
            if done == 4:
                wait_for(lambda: ray.actors() == [1, 0])

        swept = packloop.sweep(SMALL, seeds=4, overrides=changes, ray=ray.address, on_progress=on_progress)
        assert len(alive(node.pid for node in ray.nodes)) == 2
    assert [row["status"] for row in swept.rows] == ["complete"] * 4
    assert_same_results(fused(changes), swept.folder / swept.rows[0]["folder"])


def test_a_dashboards_address_and_an_untested_private_ray_are_refused(monkeypatch):
    with pytest.raises(ComponentError, match="is a dashboard's address"):
        solver(packloop.load_scenario(SMALL), address="http://127.0.0.1:8265")
    monkeypatch.setattr(ray_pool, "version", lambda name: "2.99.0")
    with pytest.raises(ComponentError, match=r"starts no private Ray 2\.99\.0"):
        solver(packloop.load_scenario(SMALL), workers=1)
    assert not descendants()


def test_an_unreachable_or_silent_cluster_is_named(monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "a" * 64)
    with pytest.raises(ComponentError, match=r"no Ray cluster answers at 127\.0\.0\.1:6000"):
        solver(packloop.load_scenario(SMALL), address="127.0.0.1:6000")
    with socket.create_server(("127.0.0.1", 6000)), pytest.raises(ComponentError, match="not reached within 3 s"):
        solver(packloop.load_scenario(SMALL), address="127.0.0.1:6000", connect_timeout_s=3)
    assert not descendants()


def test_another_version_of_ray_is_named(monkeypatch):
    with (
        cluster(monkeypatch, 0, "2.0.0") as ray,
        pytest.raises(ComponentError, match=r"Version mismatch.*2\.0\.0"),
    ):
        solver(packloop.load_scenario(SMALL), address=ray.address)


def test_another_version_of_packloop_is_named(monkeypatch):
    Path("old/packloop-0.0.1.dist-info").mkdir(parents=True)
    Path("old/packloop-0.0.1.dist-info/METADATA").write_text("Name: packloop\nVersion: 0.0.1\n")
    with (
        cluster(monkeypatch, 1, PYTHONPATH=str(Path("old").resolve())) as ray,
        pytest.raises(ComponentError, match=r"has packloop 0\.0\.1"),
    ):
        solver(packloop.load_scenario(SMALL), address=ray.address)
