"""What the terminal says while a run goes on."""

import pytest

from packloop.orchestration.display.live import live_view
from packloop.orchestration.engine.progress import Progress
from packloop.orchestration.results.pages.under_way import pace, readings
from support import small


def printed(progress, capsys):
    with live_view(progress) as update:
        update()
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("times_s", "may_stop", "text"),
    [
        ((900, 3600, 10), False, "15 of 60 min (25 %), 90 × real time, about 30 s left"),
        ((900, 3600, 900), True, "15 of 60 min (25 %), 1 × real time, at most 45 min left"),
        ((8.64e6, 3.1536e7, 20), False, "100 of 365 days (27 %), 432,000 × real time, about 53 s left"),
        ((0, 10, 0), False, "0 of 10 s (0 %)"),
    ],
)
def test_the_time_remaining_follows_from_the_speed(times_s, may_stop, text):
    assert pace(*times_s, may_stop) == text


def test_the_readings_show_the_power_and_skip_what_is_no_number():
    status = {"delivered_W": -623_000.0, "soc_spread": 1e-17, "bus_V": "?"}
    assert readings(status, {}) == "power -623 kW, SoC spread 0 %"
    assert readings({"delivered_W": -2e-13}, {}) == "power 0 W"


def test_compiling_is_spoken_of_only_while_it_goes_on(capsys):
    progress = Progress(small())
    assert printed(progress, capsys) == "starting\n"
    progress.hear("planner", {"type": "progress", "compiling": True})
    assert printed(progress, capsys).startswith("compiling")


def test_a_trip_is_left_to_the_outcome(capsys):
    progress = Progress(small())
    progress.add_event("plant", "the rig is armed", 0.5)
    progress.add_event("plant", "cell 2: over-temperature", 1.0, kind="trip")
    assert printed(progress, capsys) == "At 0.5 s, plant: the rig is armed\nstarting\n"
