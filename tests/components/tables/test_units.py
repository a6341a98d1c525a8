import pytest

from packloop.components.support.tables.units import parse_unit


@pytest.mark.parametrize(
    ("spellings", "quantity", "factor"),
    [
        ("kWh|kW h|kW.h|kW·h|kW*h|KWH|k Wh|kilowatt-hours|kW_hr", "energy", 3.6e6),
        ("Watt-hr|W.h|Whr|watt hours|V.A.h", "energy", 3600),
        ("mAh|mA.h|mAmp-hr|MAH|milliampere hour", "charge", 3.6),
        ("MW|mw|megawatts|MWh/h", "power", 1e6),
        ("mW|mWatt|milliwatt|mJ/s", "power", 1e-3),
        ("mOhm|mΩ|m\u2126|MOHM|milli ohm|mV/A", "resistance", 1e-3),
        ("MOhm", "resistance", 1e6),
        ("µs|μs|us|microseconds", "time", 1e-6),
        ("hrs|Hour|h|hr.", "time", 3600),
        ("J/K|J per K|J.K-1|J K^-1|J/°C|W.s/(K)", "heat capacity", 1),
        ("%|percent", "fraction", 0.01),
        ("1", "fraction", 1),
    ],
)
def test_spellings_of_one_unit_agree(spellings, quantity, factor):
    for spelling in spellings.split("|"):
        unit = parse_unit(spelling)
        assert (unit.quantity, unit.factor, unit.offset) == (quantity, pytest.approx(factor), 0), spelling


def test_temperatures_keep_their_zero():
    for spelling in ("C", "°C", "degC", "deg C", "℃", "ºC", "Â°C", "\ufffdC", "degrees Celsius"):
        assert parse_unit(spelling).convert(25, parse_unit("K")) == pytest.approx(298.15), spelling
    assert parse_unit("degF").convert(212, parse_unit("C")) == pytest.approx(100)


def test_a_unit_is_understood_as_a_whole_or_not_at_all():
    assert [parse_unit(text) for text in ("", "kW foo", "10 kW", "BTU/h", "Watt-", "kW/", "WS")] == [None] * 7
    assert {parse_unit(text).quantity for text in ("W/m²", "mAh/g", "EUR/kWh", "kVA", "kWp", "m/s")} == {""}
