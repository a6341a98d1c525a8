import contextlib
import datetime
import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from table_support import read

from packloop import InputError, describe_profile
from packloop.components.support.tables import sources
from support import ROOT, real_file, small

CLEAN = "time_s,power_W\n0,1500.5\n60,-2250.25\n120,3000\n"
ENERGY_WH = (1500.5 - 2 * 2250.25 + 3000) / 120


def assert_is_the_clean_reading(found):
    assert (found["rows"], found["duration_s"], found["peak_W"]) == pytest.approx((3, 120, 3000))
    assert found["energy_Wh"] == pytest.approx(ENERGY_WH)


def with_times(*times):
    return "Time;Power (W)\n" + "".join(f"{t};{p}\n" for t, p in zip(times, (1500.5, -2250.25, 3000), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Zähler Süd\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", " \n")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", "   ", " , ")),
        *(CLEAN.replace(",", separator).replace(".", ",") for separator in (";", "\t", " ")),
        CLEAN.upper(),
        "t,Power (k W)\n0,1.5005\n60,-2.25025\n120,3",
        "sep=,\n" + CLEAN,
        "Meter,12345\nExported,2024-01-01\n\n" + CLEAN + ",\n# end\n",
        "# a cycle, measured\n# time [s],Power [kW]\n0,1.5005\n# a remark\n60,-2.25025\n120,3",
        "time,power\nmin,MW\n0,1.5005e-3\n1,-2.25025E-3\n2,0.003\n",
        '"t","P (W)"\n"0","1,500.5"\n"60","−2,250.25"\n"120","3,000"\n',
        "t;P (W);note\n0;1.500,5;a, b\n60;-2 250,25\n120;3.000;\n",
        "Power (W),Voltage (V),Time (ms)\n1500.5,3,5000\n-2250.25,3,65000\n3000,3,125000\n",
        with_times("23:59:00", "24:00:00", "24:01:00"),
        with_times("2024-12-31T23:59:00Z", "2025-01-01T01:00:00+01:00", "2024-12-31T19:01:00.000-0500"),
        with_times("31.12.24 23:59", "31.12.24 24:00", "01.01.25 00:01"),
        with_times("12/31/2024 11:59 PM", "1/1/2025", "1/1/2025 12:01 AM"),
        with_times("31-Dec-2024 23:59:00", "01-Jan-2025 00:00:00", "01-Jan-2025 00:01:00"),
        "Date,Time,P (W)\n2024-12-31,23:59,1500.5\n2025-01-01,00:00,-2250.25\n2025-01-01,00:01,3000\n",
    ],
)
def test_an_ordinary_file_reads_as_a_clean_one(content):
    assert_is_the_clean_reading(read(content))


def test_workbooks_and_parquet_read_the_same():
    times, powers_W = pd.date_range("2024-05-01", periods=3, freq="min"), [1500.5, -2250.25, 3000]
    for column in (times, times.tz_localize("Europe/Vienna"), times - times[0], [0, 60, 120]):
        pd.DataFrame({"time": column, "power_W": powers_W}).to_parquet("load.parquet")
        assert_is_the_clean_reading(describe_profile("load.parquet"))
    for column in (times.to_pydatetime(), [datetime.time(0, m) for m in range(3)], [0, 60, 120]):
        book = openpyxl.Workbook()
        for row in (["A title"], [], ["Time", "Power (W)"], *zip(column, powers_W, strict=True)):
            book.active.append(row)
        book.save("load.xlsx")
        assert_is_the_clean_reading(describe_profile("load.xlsx"))
    book.create_sheet("Notes", 0).append(["Exported by", 7])
    book.save("load.xlsx")
    assert_is_the_clean_reading(describe_profile("load.xlsx"))
    book["Notes"].append([1, 2])
    book.save("load.xlsx")
    with pytest.raises(InputError, match="Set `sheet`"):
        describe_profile("load.xlsx")
    assert_is_the_clean_reading(describe_profile("load.xlsx", sheet="Sheet"))


GAP = "t,W\n" + "".join(f"{t},3600\n" for t in [*range(20), *range(29, 41)])


@pytest.mark.parametrize(
    ("content", "message", "options", "energy_Wh"),
    [
        ("0,3600\n1,3600\n", "column 2 has no unit. Set `unit`", {"unit": "kW"}, 1000),
        ("t,I (A)\n0,10\n1,10\n", "Set `voltage_V`", {"voltage_V": 360}, 1),
        ("t,a (W),b (W)\n0,1,3600\n1,1,3600\n", r"Set `column`.*'a \(W\)', 'b \(W\)'", {"column": "B"}, 1),
        ("x,P (W)\n0,3600\n1,3600\n", "Set `time_column`", {"time_column": 1}, 1),
        ("d,W\n01/02/2024,1\n02/02/2024,1\n", "line 2.*Set `day_first`", {"day_first": True}, 24),
        ("t,W\n0:00,60\n1:00,60\n", "line 2.*Set `time_unit`", {"time_unit": "min"}, 1),
        ("t;W\n0;3,600\n1;3,600\n", "line 2.*Set `decimal`", {"decimal": "."}, 1),
        ("t;W\n0;3.600\n1;3.600\n", "line 2.*Set `decimal`", {"decimal": ","}, 1),
        (GAP, "line 22: there is a gap of 10 s.*`gaps`", {"gaps": "zero"}, 30),
        ("Time,W\n45000.25,1\n45000.291666667,1\n", "Set `time_unit` to s or d", {"time_unit": "d"}, 1),
        (GAP, "gap", {"gaps": "bridge"}, 40),
        (GAP.replace("W", "Wh"), "gap", {"gaps": "zero"}, 32 * 3600),
        ("t,W\n0,\n1,3600\n2,NaN\n3,3600\n", "line 2: the demand is missing", {"gaps": "bridge"}, 3),
        ("t,Wh\n0,1\n10,2\n30,3\n", "Set `stamps`", {"stamps": "end", "window_s": [0, 20]}, 3),
        ("P (W)\n3600\n3600\n", "`period_s`|no row of numbers", {"period_s": 2}, 4),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, message, options, energy_Wh):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options)["energy_Wh"] == pytest.approx(energy_Wh)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,W\n0,1\n\n# note\n2,1\n1,1\n", "line 6: the time runs backwards"),
        ("t,W\n0,1\n1,abc\n2,1\n3,1\n", "line 3: 'abc' in 'W' is not a number"),
        ("t,W\nzero,1\n1,1\n2,1\n3,1\n", "line 2: 'zero'"),
        ("t,W\n0,1\n1,1,5\n2,1\n3,1\n", "line 3: there are more than the 2 columns"),
        ("t,W\n0,1\n1,1e999\n", "line 3.*no finite value"),
        ("d,W\n2024-02-28,1\n2024-02-30,1\n", "line 3: '2024-02-30' is not a date"),
        ("t,W\n0,1\n", "two times or more"),
        ("", "no row of numbers"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
        (b"PAR1junk", "cannot be read"),
    ],
)
def test_a_broken_file_is_refused_with_its_line(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"interpolation": "hold"}, {"energy_Wh": (1500.5 - 2250.25 + 3000) / 60}),
        ({"sign": "charge_positive", "scale": 2}, {"energy_Wh": -2 * ENERGY_WH, "min_W": -6000}),
        ({"peak_W": 30}, {"max_W": 30, "min_W": -22.5025}),
        ({"window_s": [90, 500]}, {"duration_s": 30, "min_W": 374.875, "energy_Wh": (374.875 + 3000) / 240}),
    ],
)
def test_options_shape_the_profile(options, expected):
    found = read(CLEAN, **options)
    assert {key: found[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize("zone", ["Europe/Vienna", "Europe/London", "America/Chicago", "America/Havana"])
@pytest.mark.parametrize("step", ["15min", "60min"])
def test_a_year_of_local_time_is_even(zone, step):
    stamps = pd.date_range("2023-01-01", "2024-01-01", freq=step, tz=zone, inclusive="left")
    content = "time,kWh\n" + "".join(f"{stamp},1\n" for stamp in stamps.tz_localize(None))
    for options in [{"timezone": zone}] + [{}] * (zone != "America/Havana"):
        found = read(content, **options)
        assert (found["duration_s"], found["min_W"]) == (365 * 86400, found["max_W"])
        assert sum("clocks change" in note for note in found["notes"]) == 2
    with pytest.raises(InputError, match="`timezone`"):
        read(content, timezone="UTC")


def test_a_file_past_a_limit_is_refused_at_once(monkeypatch):
    with Path("huge.csv").open("wb") as file:
        os.truncate(file.fileno(), sources.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="bytes, and the limit is"):
        describe_profile("huge.csv")
    with pytest.raises(InputError, match="columns, and the limit is"):
        read(",".join(["1"] * 3000))
    monkeypatch.setattr(sources, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="rows, and the limit is"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        (
            "pybamm_WLTC.csv",
            {},
            {"rows": 18001, "duration_s": 1800, "energy_Wh": 2947.4, "min_W": -26440, "peak_W": 43250},
        ),
        ("evtol_joby_s4_30mi.csv", {}, {"rows": 1018, "duration_s": 1017, "energy_Wh": 44120, "peak_W": 525800}),
        ("pybamm_US06.csv", {"voltage_V": 3.6}, {"duration_s": 600}),
        ("pybamm_car_current.csv", {"voltage_V": 3.6}, {"rows": 14}),
        ("pybop_drive_cycle.xlsx", {"unit": "W"}, {"rows": 3601}),
        (
            "netznoe_household_spring_dst.csv",
            {},
            {"rows": 9404, "duration_s": 9404 * 900, "energy_Wh": 1727462, "peak_W": 9920},
        ),
        (
            "vorarlberg_household_utf16.csv",
            {},
            {"rows": 192, "duration_s": 48 * 3600, "energy_Wh": 9472, "peak_W": 1820},
        ),
    ],
)
def test_real_demand_files(name, options, expected):
    found = describe_profile(real_file(f"demand/{name}"), **options)
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=2e-4)
    for option in options:
        with pytest.raises(InputError, match=f"Set `{option}`"):
            describe_profile(real_file(f"demand/{name}"))


def ocv_V(curve, soc):
    cell = {"resistance_ohm": 0.02, "capacity_Ah": 3, "heat_capacity_J_per_K": 80, "thermal_resistance_K_per_W": 20}
    limits = {"current_A": [-3, 3], "voltage_V": [2, 4.3]}
    return small({"pack.cell": cell | {"ocv_V": curve, "limits": limits}}).pack.ocv_V(np.array(soc))


def test_real_ocv_tables():
    assert np.ptp(ocv_V({"file": real_file("ocv/lfp_sony_us26650.csv")}, [0.4, 0.6])) == pytest.approx(0.011, abs=5e-4)
    assert ocv_V({"file": real_file("ocv/pybamm_ecm_example.csv")}, [0, 0.01]) == pytest.approx([3.2, 3.287757])
    several = {"file": real_file("ocv/nmc_samsung_percent_4temps.csv")}
    with pytest.raises(InputError, match=r"'SOC \(T=278.15K\)', 'SOC \(T=288.15K\)'"):
        ocv_V(several, 0)
    assert ocv_V(several | {"soc_column": "SOC (T=298.15K)", "column": 7}, [0.001]) == pytest.approx([3.2415])


def test_a_curve_in_every_form():
    Path("ocv.csv").write_text("OCV [mV];SoC\n4000;100 %\n3000;0 %\n")
    for curve in ({"polynomial": [3, 1]}, {"soc": [0, 1], "values": [3, 4]}, {"file": "ocv.csv"}):
        assert ocv_V(curve, [0, 0.3, 1]) == pytest.approx([3, 3.3, 4])
    with pytest.raises(InputError, match=r"the curve is 0 at SoC 0\.5"):
        ocv_V({"polynomial": [1, -2]}, 0)


def test_graded_cells_come_with_their_units():
    graded = {"file": ROOT / "examples/graded_cells.csv"}
    Path("start.csv").write_text("SoC (%);Temp\n" + "70,5;21\n" * 8)
    Path("one.csv").write_text("0,011\n" * 8)
    start = {
        "initial_soc": {"file": "start.csv"},
        "initial_temperature_C": {"file": "start.csv"},
        "converter_resistance_ohm": {"file": "one.csv"},
    }
    pack = small({"pack": {"cells": 8, "capacity_Ah": graded, "resistance_ohm": graded, **start}}).pack
    found = [values[2] for values in (*pack[:3], pack.initial_soc, pack.initial_temperature_K)]
    assert found == pytest.approx([2.875, 0.0229, 0.011, 0.705, 294.15])
    with pytest.raises(InputError, match="8 values for 4 cells"):
        small({"pack.capacity_Ah": graded})


cell_text = st.sampled_from(
    [
        "0",
        "1",
        "2,5",
        "-3.5",
        "1e9",
        "",
        "t",
        "P (W)",
        "kWh",
        "end",
        "1:00:00",
        "1.2.2024",
        "2024-03-31 03:00",
        '"',
        "#",
    ]
)
tables = st.tuples(
    st.sampled_from(",;\t "), st.lists(st.lists(cell_text | st.text(max_size=3), max_size=4), max_size=6)
)


@given(
    st.binary(max_size=60)
    | tables.map(lambda table: "\n".join(table[0].join(row) for row in table[1]))
    | st.tuples(st.integers(0, len(CLEAN)), st.text(max_size=3) | cell_text).map(
        lambda c: CLEAN[: c[0]] + c[1] + CLEAN[c[0] + 1 :]
    ),
    st.sampled_from(
        [
            {},
            {"unit": "Wh", "gaps": "zero", "stamps": "end"},
            {"unit": "W", "period_s": 1},
            {"time_column": 1, "column": 2, "unit": "W"},
        ]
    ),
)
def test_any_file_gives_a_sound_profile_or_a_refusal(content, options):
    with contextlib.suppress(InputError):
        found = read(content, **options)
        assert found["duration_s"] > 0 and abs(found["energy_Wh"]) * 3600 <= found["peak_W"] * found["duration_s"] * (
            1 + 1e-9
        )


@pytest.mark.parametrize("change_at", [5, 4990])
def test_a_column_of_units_may_change_its_spelling_but_not_its_unit(change_at):
    def content(later):
        return "time_s,value,unit\n" + "".join(f"{k},2,{'kW' if k < change_at else later}\n" for k in range(5000))

    assert read(content("kilowatt"))["peak_W"] == 2000
    with pytest.raises(InputError, match=f"line {change_at + 2}: the unit in 'unit' changes from kW to W"):
        read(content("W"))
