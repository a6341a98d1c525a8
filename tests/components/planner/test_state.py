import copy

import numpy as np
import pytest

from packloop.protocols import Forecast, Inputs, Measurement
from support import built


def plans(planner, steps):
    found = []
    for step in steps:
        random = np.random.default_rng(step)
        soc, kelvin = random.uniform(0.6, 0.62, 4), random.uniform(300, 302, 4)
        seen = Measurement(soc, kelvin, np.zeros(4), np.full(4, 3.8), np.ones(4), 12.0)
        forecast = Forecast(np.array([0.0, 1]), np.array([30.0 if step < 5 else -30.0]))
        plan = planner.step(step * 10**9, Inputs({"measurement": seen, "forecast": forecast}))["plan"]
        found.append(b"".join(part.tobytes() for part in (plan.discharge_shares, plan.charge_shares, plan.theta)))
    return found


@pytest.mark.parametrize(
    "settings", [{}, {"warm_start": True}, {"policy": "adaptive"}, {"method": "cell_level", "horizon": 2}]
)
def test_a_planner_goes_on_from_its_saved_state_bit_for_bit(settings):
    first, second, fresh = (built("planner", {"planner": settings}) for _ in range(3))
    plans(first, range(3))
    second.load_state(copy.deepcopy(first.save_state()))
    assert second.status()["theta"].tolist() == first.status()["theta"].tolist()
    assert plans(first, range(3, 7)) == plans(second, range(3, 7)) != plans(fresh, range(3, 7))
