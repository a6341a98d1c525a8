import pytest

from packloop.protocols.units import quantity, quantity_range


@pytest.mark.parametrize(
    ("value", "stored", "text"),
    [
        (679_140_000, "Wh", "679.1 MWh"),
        (2.8461e7, "s", "329.4 days"),
        (20 * 365 * 86_400, "s", "20 years"),
        (999_999, "Wh", "1 MWh"),
        (470, "s", "470 s"),
        (3600, "s", "60 min"),
        (14_400, "s", "4 h"),
        (1e-4, "s", "0.1 ms"),
        (0, "s", "0 s"),
        (-0.0, "W", "0 W"),
        (-623_000, "W", "-623 kW"),
        (1.781e-5, "Wh", "17.81 µWh"),
        (1500, "V", "1,500 V"),
        (298.15, "K", "25 °C"),
        (1.13, "ΔK", "1.13 K"),
        (0.005, "fraction", "0.5 %"),
        (3, "rpm", "3 rpm"),
        (float("nan"), "W", "nan W"),
    ],
)
def test_a_quantity_is_shown_in_the_unit_that_suits_it(value, stored, text):
    assert quantity(value, stored) == text


def test_a_range_has_one_unit_and_no_rounding_noise():
    assert quantity_range(-500, 1250, "W") == "-0.5 to 1.25 kW"
    assert quantity_range(-1e-13, 5, "A") == "0 to 5 A"
    assert quantity_range(0, 0, "A") == "0 A"
    assert quantity_range(0.99991, 0.99993, "fraction") == "99.99 %"
