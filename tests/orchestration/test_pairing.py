import pytest

from packloop.orchestration.processes.pairing import Pairing


@pytest.mark.parametrize(
    ("steps_per_s", "controller_step_s", "times"),
    [(2000, 50e-6, 1), (2000, 400e-6, 0), (300, 50e-6, 0)],
    ids=["light", "one is heavy", "waiting for the planner"],
)
def test_only_a_light_and_brisk_fast_loop_shares_a_core(steps_per_s, controller_step_s, times):
    pairing = Pairing(["plant", "controller"])
    due = [
        pairing.is_due(name, {"steps": steps_per_s * now_s, "busy_s": steps_per_s * now_s * step_s}, now_s)
        for now_s in range(5)
        for name, step_s in {"plant": 50e-6, "controller": controller_step_s, "demand": 1e-6}.items()
    ]
    assert sum(due) == times
