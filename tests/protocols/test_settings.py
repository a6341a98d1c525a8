import pytest

from packloop.protocols import InputError, Settings
from packloop.protocols.remarks import collecting_remarks
from packloop.protocols.validation import validate
from support import small


class Chiller(Settings):
    setpoint_K: float = 300.0
    alarm_temperature_K: float | None = None
    slack_K: float = 2.0
    dead_band_K: float | None = None
    mass_J_per_K: float = 4000.0
    inlet_K: float | None = None
    switches: list[bool | float] = []


@pytest.mark.parametrize(
    ("name", "expected", "is_doubted"),
    [
        ("setpoint", 298.15, False),
        ("alarm_temperature", 298.15, False),
        ("slack", 25, False),
        ("dead_band", 25, False),
        ("mass_J_per", 25, False),
        ("inlet", 25, True),
    ],
)
def test_celsius_is_shifted_for_a_temperature_and_doubted_where_nothing_tells(name, expected, is_doubted):
    with collecting_remarks() as remarks:
        settings = validate(Chiller, {f"{name}_C": 25})
    assert getattr(settings, f"{name}_K") == expected and bool(remarks.warnings) == is_doubted


@pytest.mark.parametrize(
    "changes", [{"bus.voltage_V": True}, {"pack.capacity_Ah": [1, True, 1, 1]}, {"limits.soc": [False, 0.9]}], ids=str
)
def test_true_and_false_are_no_numbers(changes):
    with pytest.raises(InputError, match=f"{next(iter(changes))}: (true|false) is not a number"):
        small(changes)
    assert validate(Chiller, {"switches": [True]}).switches == [True]
