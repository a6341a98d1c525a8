"""Pools of workers on a cluster that loses some, and the helpers' ends under a scheduler."""

import contextlib
import importlib.util
import logging
import signal
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from packloop.components.support.cluster.pool import Pool
from packloop.components.support.cluster.ray_pool import RayPool
from packloop.protocols.errors import ComponentError
from packloop.protocols.hosting.children import Children
from support import lacks, wait_for


class Preempted(Pool):
    def __init__(self, losses):
        super().__init__(logging.getLogger("test"))
        self.losses = losses

    def _send(self, worker, order, *_):
        if order == "add":
            self._inbox.put(("lost", worker, "preempted") if worker < self.losses else ("joined", worker, ""))

    def close(self):
        self._children.close()


@pytest.mark.parametrize(("wanted", "losses"), [(1, 1), (1, 3), (32, 32)])
def test_first_workers_that_are_lost_while_they_start_are_replaced(wanted, losses):
    with contextlib.closing(Preempted(losses)) as pool:
        pool.want(wanted)
        pool.wait_for(wanted, 60)
        assert len(pool.workers) == wanted


def test_workers_that_always_die_are_given_up():
    with contextlib.closing(Preempted(10**9)) as pool, pytest.raises(ComponentError, match="preempted"):
        pool.want(4)
        pool.wait_for(1, 60)


def test_a_python_without_ray_is_told_so(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ComponentError, match="Ray is not installed"):
        RayPool(b"", "local", 1, 1, 1.0, logging.getLogger("test"))


def test_a_jobs_own_temporary_folder_is_used_and_is_cleared_after_sigterm(tmp_path, monkeypatch):
    if sys.platform != "linux":
        lacks("/proc")
    (job := tmp_path / "scratch-of-job-1234567").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(job))
    with Children() as children:
        assert children.scratch.resolve().parent == job and len(str(children.scratch)) < 20
        janitor = psutil.Process(children._janitor.pid)

        def ignored():
            return int(Path(f"/proc/{janitor.pid}/status").read_text().split("SigIgn:")[1].split()[0], 16)

        wait_for(lambda: ignored() >> (signal.SIGTERM - 1) & 1, 20)
        janitor.terminate()
    assert not list(job.iterdir()) and not children.scratch.is_symlink()
