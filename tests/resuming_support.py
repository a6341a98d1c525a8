"""What the tests of checkpoints and of resuming share."""

from pathlib import Path

import pandas as pd

import packloop
from packloop.orchestration.runs.checkpoints.files import checkpoint_paths
from support import PARTS, assert_same_results, stand_ins

GAUGE = {"class": f"{PARTS}:Gauge", "period_s": 0.9, "inputs": {"seen": {"from": "plant.measurement", "delay_s": 2.3}}}
LIGHT = stand_ins() | {"components.gauge": GAUGE, "checkpoint_period_s": 2, "record.cells_period_s": 1}


def assert_same_run(first, second):
    first, second = packloop.open_run(first), packloop.open_run(second)
    assert_same_results(first, second)
    pd.testing.assert_frame_equal(first.signals, second.signals, check_exact=True)
    by_the_wall = dict.fromkeys(("wall_s", "stepping_wall_s", "launcher_pid"))
    assert first.summary | by_the_wall == second.summary | by_the_wall


def newest_s(folder="out"):
    return max((int(path.stem) / 1e9 for path in checkpoint_paths(Path(folder))), default=-1)
