"""A measurement may carry a BMS's own current limits, which bind the controller."""

import numpy as np
import pytest

from packloop.components.model.battery.sharing import at_rest
from packloop.protocols import Forecast, Inputs, Plan
from support import built


def command(power_W, allowed_A):
    controller = built("controller")
    seen = at_rest(controller.context.pack, controller.context.bus.voltage_V)
    seen.allowed_A = np.array(allowed_A, float)
    forecast, plan = Forecast(np.array([0.0, 1]), np.array([power_W])), Plan(np.ones(4), np.ones(4))
    return controller.step(0, Inputs({"measurement": seen, "forecast": forecast, "plan": plan}))["command"]


@pytest.mark.parametrize(("power_W", "held_A"), [(20, 0.5), (-20, -0.25)])
def test_the_other_cells_take_what_one_is_not_allowed(power_W, held_A):
    free, bound = command(power_W, []), command(power_W, [-0.25, -9, -9, -9, 0.5, 9, 9, 9])
    assert bound.current_A[0] == pytest.approx(held_A)
    assert bound.current_A.sum() == pytest.approx(free.current_A.sum(), rel=0.03)
    assert not bound.shortfall_W


def test_what_none_is_allowed_is_a_shortfall():
    bound = command(20, [-9] * 4 + [0.5] * 4)
    assert bound.current_A == pytest.approx(0.5)
    assert (bound.shortfall_W, bound.limited_by) == (pytest.approx(20 - 4 * 0.5 * 3.8, abs=0.5), "current")


def test_limits_that_do_not_bind_change_nothing():
    assert (command(20, [-9] * 4 + [9] * 4).current_A == command(20, []).current_A).all()


def test_a_wrong_number_of_limits_is_refused():
    with pytest.raises(Exception, match="measurement"):
        command(20, [1, 1, 1, 1])
