import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packloop.protocols import Forecast
from packloop.protocols.clock import Clock, to_ns
from packloop.protocols.links import Link

periods = st.fractions(1, 40, max_denominator=7) | st.sampled_from([1, 2, 6, 12, 36])
clocks = periods.map(lambda period: Clock(period.numerator, period.denominator))


@pytest.mark.parametrize(
    ("period_s", "exact_s"),
    [
        (0.1, "1/10"),
        (1 / 60, "1/60"),
        (1 / 3, "1/3"),
        (1e-9, "1e-9"),
        (86400.0, "86400"),
        (0.123456789, "0.123456789"),
        (3 * 0.1, "3/10"),
    ],
)
def test_a_billion_steps_do_not_drift(period_s, exact_s):
    assert Clock.every(period_s).time_ns(3 * 10**9) == Fraction(exact_s) * 3 * 10**18


def test_a_delay_of_one_odd_period_reads_the_previous_step():
    clock = Clock.every(1 / 60)
    link = Link("a", "out", "b", "in", to_ns(1 / 60), clock, clock)
    assert all(link.stamp_read_at_ns(clock.time_ns(k)) == clock.time_ns(k - 1) for k in range(1, 1000))


@given(clocks, clocks, st.integers(0, 90), st.integers(0, 300))
def test_the_writer_sends_just_what_the_reader_needs(writer, reader, delay_ns, end_ns):
    link = Link("a", "out", "b", "in", delay_ns, writer, reader)
    stamps, reads = ([t for k in range(301) if (t := clock.time_ns(k)) <= end_ns] for clock in (writer, reader))
    needed = [max((stamp for stamp in stamps if stamp + delay_ns <= t), default=-1) for t in reads]
    assert [link.stamp_read_at_ns(t) for t in reads] == needed
    assert link.last_stamp_read_ns(end_ns) == needed[-1]
    for start in (0, len(reads) // 2):
        sent = itertools.takewhile(lambda stamp: stamp <= needed[-1], link.stamps_read_ns(reads[start]))
        assert list(sent) == sorted(set(needed[start:]))


def test_a_forecast_keeps_its_energy_on_other_edges_and_holds_its_ends():
    forecast = Forecast(np.array([10.0, 11, 13]), np.array([4.0, -2]))
    assert forecast.mean_power_W(np.array([8, 10.5, 12, 20])) == pytest.approx([4, 0, -2])
    assert [forecast.power_at_W(t) for t in (0, 10.9 + 0.1 - 1e-13, 99)] == [4, -2, -2]
