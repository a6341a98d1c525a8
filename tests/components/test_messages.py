import numpy as np
import pytest

from packloop.protocols import Forecast


@pytest.mark.parametrize("start_s", [0, 2**23 - 600, 2**23 + 600, 20 * 365 * 86400])
@pytest.mark.parametrize("step_ns", [10**5, 10**8, 300 * 10**9])
def test_an_instant_on_a_forecasts_edge_reads_the_interval_that_starts_there(start_s, step_ns):
    step_s = step_ns / 1e9
    forecast = Forecast(start_s + step_s * np.arange(51), np.arange(50.0))
    # As the controller works it out: its own time, and then its delay.
    read = [forecast.power_at_W((start_s * 10**9 + k * step_ns) / 1e9 + step_s) for k in range(49)]
    assert read == list(range(1, 50))
    assert forecast.power_at_W(start_s + 0.98 * step_s) == 0
