"""Households' and sites' meter files: the right energy, or a question whose answers lead to it."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from table_support import read, rows, with_cures

from packloop import InputError, describe_profile
from packloop.orchestration.scenario.warnings import warnings_of
from support import small

DAY = pd.date_range("2024-06-01", periods=96, freq="15min")
AUTUMN = pd.date_range("2024-10-25 23:00", periods=3 * 96 + 4, freq="15min", tz="UTC")
NEM12 = "200,0000000000,E1B1,{0},{0},,000000,KWH,30,\n"


def local(times, zone):
    return times.tz_convert(zone).tz_localize(None)


def nem12_days(value, days=5, quality="V"):
    return rows(
        "300,202406{:02d}," + f"{value}," * 48 + quality + ",,,20240610000000,\n400,1,48,A,,", range(1, days + 1)
    )


TWO_RESOLUTIONS = "Start,Usage,Units,Usage,Units\n" + rows(
    "{:%m/%d/%Y %H:%M},{},{}", DAY, ["2.0,kwh", "-,-", "-,-", "-,-"] * 24, ["0.5,kwh"] * 92 + ["-,-"] * 4
)
INTERVALS = sorted(zip(*(local(AUTUMN + pd.Timedelta(minutes=m), "Europe/Brussels") for m in (0, 15)), strict=True))
STEADY_KWH = 1400 + 0.1 * np.arange(97)
TARIFF_COLUMNS = "time,Import T1 kWh,Import T2 kWh,Export kWh\n" + rows(
    "{},{},{},{:.2f}",
    DAY,
    *(100 + 0.25 * np.clip(np.arange(96), *ends) for ends in ((0, 28), (28, 96))),
    np.arange(96) / 20,
)
TARIFFS = ["day" if 7 <= time.hour < 22 else "night" for time in DAY]
TARIFF_REGISTERS = "time,Register,Energy (kWh)\n" + rows("{0},import {1},0.25\n{0},export {1},0.05", DAY, TARIFFS)
SUNNY = [hour for hour in pd.date_range("2024-02-27", periods=120, freq="h") if hour.day != 29]


def total(changes, name="meter_total_kWh"):
    """A day at 400 W, with some readings changed by a function of the true one."""
    readings = [changes.get(row, float)(reading) for row, reading in enumerate(STEADY_KWH)]
    return f"time,{name}\n" + rows("{},{:.3f}", pd.date_range(DAY[0], periods=97, freq="15min"), readings)


def from_row(first, change, end=97):
    return dict.fromkeys(range(first, end), change)


# A name, the file, the answers that it must ask for, and its hours and kWh.
METERS = [
    ("a phase that drops out", total(from_row(40, lambda kWh: kWh * 2 / 3, 42)), {}, (24, 9.6)),
    ("a first reading of 0", total({0: lambda _: 0}), {}, (23.75, 9.5)),
    ("a first reading that lacks a phase", total({0: lambda _: 933}), {"spikes": "drop"}, (24, 9.6)),
    ("a last reading of 0", total({96: lambda _: 0}), {}, (23.75, 9.5)),
    ("a reading ten times too high", total({40: lambda kWh: 10 * kWh}), {}, (24, 9.6)),
    ("a reading that falls by 1 Wh", total({40: lambda kWh: kWh - 0.101}), {}, (24, 9.6)),
    ("a phase that never comes back", total(from_row(40, lambda kWh: kWh - 467)), {"gaps": "bridge"}, (24, 9.6)),
    ("a total that is put back a little", total(from_row(40, lambda kWh: kWh - 10)), {"gaps": "bridge"}, (24, 9.6)),
    ("a total that is put forward", total(from_row(40, lambda kWh: kWh + 50)), {"spikes": "drop"}, (24, 9.6)),
    ("a leap that is real", total(from_row(40, lambda kWh: kWh + 50)), {"spikes": "keep"}, (24, 59.6)),
    ("a spike", "time,kWh\n" + rows("{},{}", DAY, [0.1] * 50 + [6553.5] + [0.1] * 45), {"spikes": "drop"}, (24, 9.6)),
    (
        "a day of sun that is missing",
        "time,pv_W\n" + rows("{},{}", SUNNY, [1000 * (10 <= time.hour < 14) for time in SUNNY]),
        {"gaps": "zero"},
        (119, 16),
    ),
    ("two tariffs' columns", TARIFF_COLUMNS, {"column": "[Import T1 kWh, Import T2 kWh]"}, (23.75, 23.75)),
    ("two tariffs' registers", TARIFF_REGISTERS, {"where": "{Register: [import day, import night]}"}, (24, 24)),
    ("the hourly one of two resolutions", TWO_RESOLUTIONS, {"column": 2}, (24, 48)),
    (
        "powers sorted through the autumn",
        "Date,Time,Load (kW)\n" + rows("{:%Y/%m/%d,%H:%M},1.0", sorted(local(AUTUMN, "Europe/Lisbon"))),
        {},
        (72.75, 72.75),
    ),
    (
        "intervals sorted through the autumn",
        "From date;From time;To date;To time;Energy (kWh)\n"
        + rows("{0[0]:%d-%m-%Y;%H:%M:%S};{0[1]:%d-%m-%Y;%H:%M:%S};0,25", INTERVALS),
        {},
        (73, 73),
    ),
    ("a unit that is blank with its value", TWO_RESOLUTIONS, {"column": 4, "gaps": "zero"}, (24, 46)),
    ("that hour bridged", TWO_RESOLUTIONS, {"column": 4, "gaps": "bridge"}, (24, 48)),
    ("a unit after each value", "t,Use,Unit,Sun,Unit\n0,1,W,2,kW\n3600,1,W,2,kW\n", {"column": "Sun"}, (1, 2)),
    (
        "a unit before each value",
        "t (h),x,Unit,Use,Unit,Sun\n0,a,W,1000,MW,2\n1,a,W,1000,MW,2\n",
        {"column": "Use"},
        (1, 1),
    ),
    (
        "names two rows above the units",
        ",Total yield,AC power,DC power\n,Analog,Analog,Analog\nDD.MM.YYYY hh:mm:ss,[Wh],[W],[W]\n"
        + rows("{:%d.%m.%Y %H:%M:%S},{},1000,1040", DAY, 5000 + 250 * np.arange(96)),
        {"column": "AC power"},
        (23.75, 23.75),
    ),
    ("a closing record", "HDR,time,kW\n" + rows("P,{:%Y%m%d%H%M%S},2", DAY) + "FTR,96\n", {}, (23.75, 47.5)),
    ("NEM12", NEM12.format("E1") + nem12_days(0.5), {}, (120, 120)),
    (
        "NEM12 from a spreadsheet",
        "My meter\n\n" + (NEM12.format("E1") + nem12_days(0.5)).replace(",", ";").replace(".", ","),
        {},
        (120, 120),
    ),
    (
        "an interval's end before its start",
        "To time,kWh,From date,To date,From time\n"
        + rows("{1:%H:%M},1,{0:%F},{1:%F},{0:%H:%M}", DAY, DAY + pd.Timedelta(minutes=15)),
        {},
        (24, 96),
    ),
    (
        "NEM12 with an export",
        "100,NEM12,202406100000,A,B\n" + NEM12.format("E1") + nem12_days(0.5) + NEM12.format("B1") + nem12_days(0.1),
        {"where": "{Register: B1}"},
        (120, 24),
    ),
    ("NEM12 with no data", NEM12.format("E1") + nem12_days(0.5) + "400,1,4,N,,\n900\n", {"gaps": "zero"}, (120, 118)),
]


@pytest.mark.parametrize(("content", "answers", "expected"), [pytest.param(*case, id=name) for name, *case in METERS])
def test_a_meters_file_gives_its_energy_after_just_the_questions_that_it_needs(content, answers, expected):
    found, asked = with_cures(lambda options: read(content, **options), answers)
    assert (found["duration_s"] / 3600, found["energy_Wh"] / 1000) == pytest.approx(expected)
    assert asked == set(answers)


@pytest.mark.parametrize(
    ("content", "options", "energy_kWh"),
    [
        (TARIFF_COLUMNS, {"column": [2, 3], "subtract": "Export kWh"}, 19),
        (TARIFF_REGISTERS, {"subtract": {"Register": ["export day", "export night"]}}, 19.2),
        (TARIFF_REGISTERS, {"where": {"Register": "import day"}, "subtract": {"Register": "export day"}}, 12),
        ("t (h),use (kW),sun (W)\n0,1,0\n1,3,1000\n", {"subtract": "sun"}, 1.5),
        ("t (h),sensor,kW\n0,a,1\n0,b,0\n1,a,1\n1.5,b,4\n2,a,1\n2,b,0\n", {"where": {"sensor": ["a", "b"]}}, 6),
        (
            NEM12.format("E1") + nem12_days(0.5) + NEM12.format("B1") + nem12_days(0.1),
            {"subtract": {"Register": "B1"}},
            96,
        ),
    ],
    ids=["columns", "registers", "one register", "powers", "sensors with their own times", "NEM12"],
)
def test_terms_are_added_and_subtracted(content, options, energy_kWh):
    found = read(content, **options)
    assert (found["energy_Wh"] / 1000, found["warnings"]) == (pytest.approx(energy_kWh), [])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TARIFF_COLUMNS, {"column": [2, 3], "subtract": 3}, "'Import T2 kWh' is given twice"),
        (TARIFF_COLUMNS, {"column": []}, r"^column: \[\] is not allowed"),
        (TARIFF_REGISTERS, {"subtract": {"Register": "export"}}, "no row has 'export'"),
        (TARIFF_REGISTERS, {"where": {"Register": "import night"}}, "list its label in `where` too"),
        (
            TARIFF_REGISTERS.replace("2024-06-01 23:45:00,export night,0.05\n", ""),
            {"where": {"Register": "import night"}, "subtract": {"Register": "export night"}},
            "Fill that in",
        ),
    ],
    ids=["twice", "none", "a wrong label", "one tariff", "a lost row"],
)
def test_a_sum_that_would_be_wrong_is_refused(content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "warning"),
    [
        (TWO_RESOLUTIONS, {"column": 4, "where": {"3": "kwh"}, "gaps": "zero"}, "keeps 24 rows and passes over 72"),
        (total(from_row(10, lambda _: np.nan, 90)), {}, "only 17 rows of 97 could be used"),
        ("time,Reading (kWh)\n" + rows("{},{}", SUNNY, range(96)), {}, "line 50: no row covers the 25 h"),
        ("t,W\n" + rows("{},{}", range(99), [1] * 50 + [65535] + [1] * 48), {}, "line 52: .* 65,535 times"),
        ("t (h),a (W),b (W)\n0,1,-1\n1,1,-1\n", {"subtract": "b"}, "taking it off raises the demand"),
        (
            "t (h),Reading (kWh)\n" + rows("{},{}", range(400), [*range(50), *[50] * 200, *range(250, 400)]),
            {},
            "line 252: the total stands still for 8.3",
        ),
    ],
    ids=["rows passed over", "rows with no reading", "a day with none", "a spike in a laboratory", "signs", "stuck"],
)
def test_what_is_implausible_gets_a_warning(content, options, warning):
    assert re.search(warning, "".join(read(content, **options)["warnings"]))
    profile = {"kind": "file", "path": "load.csv", **options}
    assert re.search(warning, "".join(warnings_of(small({"demand.profile": profile}))))


def test_pulses_and_a_reading_that_slips_are_only_noted():
    assert not read("t,W\n" + rows("{},{}", range(999), [0.001] * 500 + [20] * 10 + [0.001] * 489))["warnings"]
    assert "at line 42 the total falls in 1 row, by up to 1 Wh" in str(read(total({40: lambda kWh: kWh - 0.101})))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            "HDR,FREQUENCY\n" + rows("FREQ,{:%Y%m%d%H%M%S},{:.3f}", DAY, 50 + np.sin(range(96)) / 20) + "FTR,96\n",
            "no column is a power, a current or an energy: column 3 stays near 50, as a grid's frequency does",
        ),
        (
            ",Time_s,SOC,Temperature_C\n" + rows("{0},{0}0,0.5,20", range(60)),
            "no column is a power, a current or an energy: 'SOC' is a state of charge, 'Temperature_C' is a temp",
        ),
        (NEM12.format("E1") + nem12_days(0.5).replace("0.5,V", "V"), "line 2: this NEM12 record is broken"),
        ("100,NEM13,202406100000,A,B\n250,1,2\n", "is a NEM13 file"),
        ("t," + ",".join(f"P{k} (W)" for k in range(50)) + rows("\n{}" + ",1" * 50, "01"), r"'P11 \(W\)' and 38 more"),
    ],
    ids=["a frequency", "an SoC", "a short day", "NEM13", "many columns"],
)
def test_a_refusal_names_the_true_cause_in_a_few_lines(content, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(content)
    assert len(str(refusal.value)) < 320


def test_a_number_beside_a_header_does_not_make_it_data():
    soc = np.arange(0, 101, 5)
    Path("ocv.csv").write_text(
        ",,10,20,,\nRated (Wh),,Discharge,,Charge,\n10.8,,SOC,OCV,SOC,OCV\n"
        + rows(",,{0},{1:.3f},{0},{2:.3f}", soc, 3 + soc / 90, 3.02 + soc / 90)
    )
    cell = {"resistance_ohm": 0.04, "capacity_Ah": 3, "heat_capacity_J_per_K": 70, "thermal_resistance_K_per_W": 10}
    cell |= {"ocv_V": {"file": "ocv.csv", "soc_column": 3, "column": 4}}
    pack = small({"pack.cell": cell | {"limits": {"current_A": [-3, 6], "voltage_V": [2, 4.3]}}}).pack
    assert pack.ocv_V(np.array([0, 1.0])) == pytest.approx([3, 4.111])


def test_a_sheet_with_ten_times_the_rows_of_the_others_is_chosen_however_long_they_are():
    book = openpyxl.Workbook(write_only=True)
    for name, count in (("steps", 600), ("record", 6000)):
        sheet = book.create_sheet(name)
        for row in (["time_s", "power_W"], *([k, 10] for k in range(count))):
            sheet.append(row)
    book.save("two.xlsx")
    assert describe_profile("two.xlsx")["rows"] == 6000
