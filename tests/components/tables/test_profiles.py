"""A demand file's sign, gaps, refusals, formats and last row."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from table_support import read, rows, with_cures, write

from packloop import InputError, describe_profile
from support import cli, fused


def test_the_users_sign_wins_and_a_contradiction_is_noted():
    charge = "Time (s),Step Type,Power(W)\n0,CC Chg,4\n900,CC Chg,4\n"
    assert [read(charge, **each)["energy_Wh"] for each in ({}, {"scale": -1}, {"sign": "charge_positive"})] == [-1] * 3
    found = read(charge, sign="discharge_positive")
    assert found["energy_Wh"] == 1 and "'Step Type' shows the opposite" in found["notes"][-1]
    # Neither a wallbox nor a solar panel is a cell.
    assert read(charge.replace("CC Chg", "Charging"))["energy_Wh"] == 1
    found = read("t,U (V),P (W)\n0,230,0\n1,235,7200\n")
    assert found["energy_Wh"] == 1 and "though 'U (V)' rises with it" in found["notes"][-1]


def test_every_missing_value_and_every_gap_is_counted():
    blanks = "Time,Energy (kWh)\n" + rows("2025-03-12 1{}:00,{}", range(8), ["1", "", "1", "", "", "", "1", ""])
    with pytest.raises(InputError, match=r"line 3.*5 of 8 values are missing"):
        read(blanks)
    assert "5 of 8 values are missing" in read(blanks, gaps="zero")["notes"][-1]
    with pytest.raises(InputError, match="the first of 2 gaps of 21 s in all"):
        read("t,W\n" + rows("{},1", [*range(20), *range(29, 50), *range(60, 70)]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Time,W\n0,1\n2,1\n1,1\n3,1\n", "line 4: the time runs backwards in 'Time'"),
        ("t,W\n0,1\n1,1\n,2\n3,1\n", "line 4: 't' has no finite value"),
        ("t,W\n0,1\n1,1\n2x,2\n", "line 4: '2x' in 't' is not a number. Mend the line.$"),
        ("t,W\n0,1\n1,1\nabc,def\n2,1\n3,1\n", "line 4: 'abc' in 't'"),
        ("t,W\n0,1\n#REF!,1\n2,1\n", "line 3: '#REF!' in 't'"),
        ("t,kWh\n0,1\n1,3\n1,2\n2,1\n3,1\n", "line 4: the time in 't' repeats"),
        ("Month,Day,Hour,W\n2,28,0,1\n2,30,0,1\n", "line 3: 'Month' and 'Day' give no date"),
        ('{\n  "Cell": {"OCV [V]": {"x": [0, 0.5, 1], "y": [3.0, 3.7, 4.2]}}\n}\n', "is JSON"),
        ('[{"t": 0}]'.encode("utf-16"), "is JSON"),
        ('<?xml version="1.0"?>\n<feed>1,2</feed>', "is XML"),
        (gzip.compress(b"t,W\n0,1\n", mtime=0), "compressed file. Unpack"),
        (b"MATLAB 7.3 MAT-file", "Save it again with -v7"),
        (b"MATLAB 5.0 MAT-file, cut short", "not a readable MATLAB file"),
        (b"BIO-LOGIC MODULAR FILE\x1a", r"\.mpr"),
    ],
)
def test_a_refusal_names_the_cause_and_offers_no_option_that_cannot_help(content, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(content)
    assert "`decimal`" not in str(refusal.value)


def test_a_zip_archive_is_named():
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("load.csv", "t,W\n0,1\n")
    with pytest.raises(InputError, match="is a zip archive"):
        read(packed.getvalue())


def test_cures_work_as_typed_on_the_command_line():
    name = write("t;Meter;W\n0;a;3.600\n0;b;1\n1;a;3.600\n1;b;1\n")
    assert "1 Wh" in cli("profile", name, "--set", "decimal=,", "--set", "where={Meter: a}")
    name = write("t (h),a (W),b (W),c (W)\n0,1,2,-4\n1,1,2,-4\n")
    said = cli("profile", name, "--set", "column=[a, b]", "--set", "subtract=c")
    assert "7 Wh" in said and "Warning: load.csv: what `subtract` names is negative" in said


def test_matlab_files_hold_a_matrix_a_struct_or_loose_vectors():
    time_s, power_W = np.array([0, 1, 2, 3, 4.0]), np.full(5, 900, np.int16)
    matrix, vectors = np.c_[time_s, power_W], {"time": time_s, "power_W": power_W, "gain": 2}
    for variables in ({"load": matrix}, {"load": matrix.T}, {"test": {"data": vectors}}, vectors):
        scipy.io.savemat("load.mat", variables, do_compression=True)
        assert describe_profile("load.mat", unit="W")["energy_Wh"] == 1
    scipy.io.savemat("load.mat", {"first": matrix, "second": matrix * [1, 2]})
    found, _ = with_cures(lambda options: describe_profile("load.mat", **options), {"sheet": "second", "unit": "W"})
    assert found["energy_Wh"] == 2


def test_a_parquet_file_with_categories_and_lists_names_its_series():
    meters = pd.Categorical(["a", "b"] * 2)
    pd.DataFrame({"t": [0, 0, 1, 1], "meter": meters, "state": [[1]] * 4, "W": [3600, 1] * 2}).to_parquet(
        "load.parquet"
    )
    found, asked = with_cures(lambda options: describe_profile("load.parquet", **options), {"where": "{meter: a}"})
    assert (found["energy_Wh"], asked) == (1, {"where"})


def test_a_cyclers_workbook_is_read_from_its_long_sheet():
    book = openpyxl.Workbook()
    for row in (["Cycle", "Energy (Wh)"], [1, 5], [2, 5]):
        book.active.append(row)
    record = book.create_sheet("record")
    for row in (["Total Time", "Power(W)"], *([datetime.timedelta(hours=h), 1] for h in range(31)), ["Total", 31]):
        record.append(row)
    book.save("test.xlsx")
    assert describe_profile("test.xlsx")["energy_Wh"] == 30


def day(hours, watts={18: 2, 23: 1}):  # noqa: B006
    stamps = pd.date_range("2024-06-01", periods=hours, freq="h")
    return "time,load [W]\n" + rows("{},{}", stamps, [watts.get(hour, 0) for hour in range(hours)])


@pytest.mark.parametrize("hours", [24, 25])
@pytest.mark.parametrize(
    "options", [{"interpolation": "hold"}, {"interpolation": "hold", "repeat": True}, {"repeat": True}]
)
def test_a_day_of_hourly_rows_is_a_day_with_or_without_its_closing_row(hours, options):
    found = read(day(hours), **options)
    assert (found["duration_s"], found["energy_Wh"]) == (86400, 3)


def test_the_last_row_only_marks_the_end_where_its_length_is_not_known():
    found = read("t,W\n0,3600\n1,7200\n5,9\n", interpolation="hold")
    assert found["energy_Wh"] == 9 and "only marks the end" in found["notes"][-1]
    assert read("t,W\n" + rows("{},1", range(1370)), repeat=True)["duration_s"] == 1369  # a drive cycle


def test_a_repeated_day_keeps_its_peak_at_the_same_hour():
    profile = {"kind": "file", "path": write(day(24)), "interpolation": "hold", "repeat": True}
    periods = {f"{part}.period_s": 3600 for part in ("demand", "planner", "record")} | {"plant.period_s": 600}
    run = fused({"duration_s": 4 * 86400, "demand": {"profile": profile}, "planner.method": "equal"} | periods)
    assert (run.pack.time_s[run.pack.demand_W > 1.5] / 3600).tolist() == [18, 42, 66, 90]
    assert run.summary["demand_Wh"] == pytest.approx(12)
