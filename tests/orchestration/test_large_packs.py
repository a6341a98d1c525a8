"""What `grid-1m` relies on. Its speed and its memory at full size are for the benchmark `grid`."""

import weakref

import numpy as np
import pytest

import packloop
from packloop.orchestration.engine.fused import Queue
from packloop.orchestration.engine.ports import Outlet
from packloop.protocols.clock import NS_PER_S, Clock
from packloop.protocols.links import FIRST_STAMP_NS, Link


@pytest.mark.parametrize("delay_s", [0, 1, 3])
def test_a_writer_holds_only_the_samples_that_are_on_their_way_and_the_one_that_is_read(delay_s):
    link, queue = Link("a", "out", "b", "in", delay_s * NS_PER_S, Clock.every(1), Clock.every(1)), Queue()
    outlet, sent = Outlet(link, queue, 100 * NS_PER_S), []
    outlet.start(0, 0, {FIRST_STAMP_NS: np.zeros(1)}, None)
    for _ in range(10):
        outlet.send(frame := np.zeros(1), None)
        sent.append(weakref.ref(frame))
        while queue.receive() is not frame:
            pass
    assert [each() is not None for each in sent] == [False] * (9 - delay_s) + [True] * (delay_s + 1)


def test_a_smaller_grid_1m_serves_its_load_and_balances_its_cells():
    changes = {"pack.cells": 5000, "demand.profile.power_W": 50_000, "demand.noise_W": 5000, "planner.period_s": 10}
    summary = packloop.run("grid-1m", changes, report=False).summary
    assert summary["unmet_Wh"] == 0 and summary["tracking_rms_W"] < 50
    assert summary["final_soc_spread"] < 0.5 * summary["peak_soc_spread"]
