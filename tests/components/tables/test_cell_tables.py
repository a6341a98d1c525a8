import numpy as np
import pytest
from table_support import rows, with_cures, write

from packloop import InputError
from packloop.components.plant import true_pack
from packloop.components.support.tables.cell_data import read_air, read_curves_by_temperature
from packloop.components.support.tables.cycler import read_cycler_file
from packloop.components.support.tables.options import CurveFile, CyclerFile, TimedFile
from packloop.orchestration.scenario.warnings import warnings_of
from support import real_file, small

CELL = {
    "ocv_V": {"polynomial": [3, 1]},
    "resistance_ohm": 0.02,
    "capacity_Ah": 3,
    "heat_capacity_J_per_K": 80,
    "thermal_resistance_K_per_W": 20,
    "limits": {"current_A": [-3, 3], "voltage_V": [2, 4.3]},
}


def per_cell(key, content, **options):
    pack = small({f"pack.{key}": {"file": write(content, "cells.csv"), **options}}).pack
    return getattr(pack, key.replace("_C", "_K"))


def curve(key, content, **options):
    """Its values at SoC 0, 0.5 and 1."""
    cell = CELL | {key: {"file": write(content, "curve.csv"), **options}}
    pack, soc = small({"pack": {"cells": 3, "cell": cell}}).pack, np.array([0, 0.5, 1])
    return pack.ocv_V(soc) if key == "ocv_V" else pack.resistance_ohm + pack.resistance_curve_ohm[[0, 2000, 4000]]


@pytest.mark.parametrize(
    ("key", "content", "answers", "first"),
    [
        ("capacity_Ah", "Cell,Capacity/mA.h\n1,290\n2,300\n3,280\n4,295\n", {}, 0.29),
        ("capacity_Ah", "Cell,Capacity (Ah)\n#1,2.9\n#2,3.0\n# checked\n#3,2.8\n#4,2.95\n", {}, 2.9),
        ("capacity_Ah", "Batch,7\n\nCell,Capacity (25 °C)\nA,2.9\nB,3\nC,3\nD,3\nMean,2.975\n", {}, 2.9),
        ("capacity_Ah", "Cell,Capacity (Wh),Capacity (Ah)\n" + "Cell 100,10,3\n" * 4, {}, 3),
        ("capacity_Ah", "Cell,Capacity\n" + "1,290\n" * 4, {"unit": "mAh"}, 0.29),
        ("capacity_Ah", "Cell,Capacity (mAh/g)\n" + "1,290\n" * 4, {"unit": "mAh"}, 0.29),
        ("resistance_ohm", "Cell,DCIR (MOhm)\n" + "1,20\n" * 4, {"unit": "mOhm"}, 0.02),
        ("converter_resistance_ohm", "Cell,R_C\n" + "1,0.02\n" * 4, {}, 0.02),
        ("heat_capacity_J_per_K", "Cell,Heat capacity (kJ/K)\n" + "1,0.04\n" * 4, {}, 40),
        ("initial_soc", "SoC\n" + "70 %\n" * 4, {}, 0.7),
        ("ambient_C", "Air (°F)\n" + "77\n" * 4, {}, 298.15),
    ],
)
def test_a_value_for_each_cell(key, content, answers, first):
    values, asked = with_cures(lambda options: per_cell(key, content, **options), answers)
    assert values[0] == pytest.approx(first) and asked == set(answers)


def test_an_energy_is_no_capacity():
    with pytest.raises(InputError, match=r"'Capacity \(Wh\)' is in Wh, which is no unit of charge"):
        per_cell("capacity_Ah", "Cell,Capacity (Wh)\n1,10.9\n2,11.0\n3,10.8\n4,10.7\n")


def test_a_quoted_celsius_figure_is_converted():
    assert small({"pack.ambient_C": "22.5"}).pack.ambient_K == pytest.approx(295.65)
    assert small({"pack.ambient_C": ["200", 0, 0, 0]}).pack.ambient_K[0] == pytest.approx(473.15)


BRANCHES = "Step,SoC,OCV\n" + rows(
    "{},{},{}", ["up"] * 3 + ["down"] * 3, [0, 50, 100, 100, 50, 0], [3, 3.8, 4, 4, 3.6, 3]
)


@pytest.mark.parametrize(
    ("key", "content", "answers", "expected"),
    [
        ("resistance_ohm", "SOC,R_Dch\n0,0.91\n0.5,0.72\n1,0.70\n", {"unit": "mOhm"}, [0.91e-3, 0.72e-3, 0.7e-3]),
        ("ocv_V", "SoC,OCV (V)\n0,3000\n1,4000\n", {"unit": "mV"}, [3, 3.5, 4]),
        ("ocv_V", "SoC,OCV (mV)\n0,3\n1,4\n", {"unit": "V"}, [3, 3.5, 4]),
        ("ocv_V", BRANCHES, {"where": "{Step: down}"}, [3, 3.6, 4]),
        ("ocv_V", "Cell type,X\n\nSoC,10,25\n0,2.9,3\n1,3.9,4\n", {"column": "25"}, [3, 3.5, 4]),
        (
            "ocv_V",
            "Temperature [degC],SoC,OCV [V]\n10,0,2.9\n10,1,3.9\n25,0,3\n25,1,4\n",
            {"where": "{Temperature: 25}"},
            [3, 3.5, 4],
        ),
    ],
)
def test_a_curve(key, content, answers, expected):
    values, asked = with_cures(lambda options: curve(key, content, **options), answers)
    assert values == pytest.approx(expected) and asked == set(answers)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("SoC,OCV (V)\n#DIV/0!,3.0\n0.1,3.4\n0.5,3.7\n1,4.2\n", "line 2: '#DIV/0!'"),
        ("SoC,OCV (V)\n0,3.0\n0.5,3.7\n#DIV/0!,4.2\n", "line 4: '#DIV/0!'"),
        ("SoC,OCV (V)\n0,3.0\n0.5,3.7\n,4.2\n", "line 4: the SoC or its value is missing"),
        ("SoC,OCV (V)\n0,3.0\n0.5,3.7\nfull,4.2\n", "line 4: 'full' in 'SoC' is not a number"),
        ("Capacity (Ah),Voltage (V)\n0,3.0\n1.5,3.7\n3.0,4.2\n", "is in Ah, and an SoC is a fraction"),
        ("Q,Voltage (V)\n0,3.0\n1.5,3.7\n3.0,4.2\n", "ends at 3, so it is no SoC"),
        ("Discharged (%),Voltage (V)\n0,4.2\n50,3.7\n100,3.0\n", "an OCV rises with the SoC"),
        ("SoC,OCV\n0,3\n0.6,3.7\n0.5,3.6\n1,4\n", "line 4: the SoC in 'SoC' repeats or turns back"),
    ],
)
def test_a_curve_that_makes_no_sense_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        curve("ocv_V", content, soc_column=1)


def test_resistances_over_soc_temperature_and_current():
    def curves(content, options):
        found = read_curves_by_temperature(CurveFile(file=write(content), **options), "resistance_ohm", 3)
        return [(level, values.tolist()) for level, _, values in found]

    two = "Temperature [degC],SoC,R0 [Ohm]\n10,0,0.05\n10,1,0.04\n25,0,0.03\n25,1,0.02\n"
    expected = [(283.15, [0.05, 0.04]), (298.15, [0.03, 0.02])]
    assert curves(two, {}) == expected
    assert curves(two, {"where": {"Temperature": 25}}) == [(None, [0.03, 0.02])]
    header, *lines = two.splitlines()
    three = f"Current [A],{header}\n" + "".join(f"{current},{line}\n" for current in (-5, 5) for line in lines)
    assert with_cures(lambda options: curves(three, options), {"where": "{Current: 5}"}) == (expected, {"where"})


def test_the_airs_temperature_over_time():
    weather = "Year,Month,Day,Hour,Minute,Temperature,Wind Speed\n" + rows("2020,1,1,{},30,{},2", range(3), [-5, "", 5])
    (time_s, air_K), asked = with_cures(
        lambda options: read_air(TimedFile(file=write(weather), **options)), {"unit": "C"}
    )
    assert (time_s.tolist(), air_K.tolist(), asked) == ([0, 3600, 7200], [268.15, 273.15, 278.15], {"unit"})


def with_air(values_C):
    """The scenario, and a function from the hour to the air's temperature, for hourly rows that repeat."""
    path = write("time [h],air [degC]\n" + rows("{},{}", range(len(values_C)), values_C), "air.csv")
    scenario = small({"plant.thermal.air": {"file": path, "repeat": True}, "pack.ambient_C": 0})
    shift_K = scenario.settings.plant.thermal.air_shift_K(scenario.pack, 10)
    return scenario, lambda hour: shift_K(3600 * hour, 3600 * hour)


@pytest.mark.parametrize("last_hour", [23, 24])
def test_a_day_of_air_repeats_daily_with_or_without_its_closing_row(last_hour):
    _, air_C = with_air([30 - abs(hour - 12) for hour in range(last_hour + 1)])
    assert [air_C(24 * 300 + hour) for hour in (0, 12, 23.5)] == pytest.approx([18, 30, 18.5])


def test_blank_rows_at_the_ends_of_the_air_keep_their_time_and_get_the_nearest_value():
    scenario, air_C = with_air([""] * 8 + [20, 22, 24, 26] + [""] * 12)
    assert [air_C(hour) for hour in (0, 9, 20, 24 + 9)] == pytest.approx([20, 22, 26, 22])
    assert "missing in 20 rows of air.csv, from line 2" in " ".join(warnings_of(scenario))


@pytest.mark.parametrize(
    ("header", "value", "options"),
    [("Capacity (%)", 80, {}), ("SoH", 80, {"unit": "%"}), ("Capacity (relative)", 0.8, {}), ("Capacity", 0.8, {})],
)
def test_a_factor_is_a_fraction_or_a_percentage(header, value, options):
    def with_factors(content):
        return small({"plant.parameter_error.capacity": {"file": write(content), **options}})

    scenario = with_factors(f"{header}\n" + f"{value}\n" * 4)
    assert true_pack(scenario.settings.plant, scenario.context("plant"))[0].capacity_Ah == pytest.approx(2.0)
    if not options:
        with pytest.raises(InputError, match="is in Ah, which is no unit of fraction"):
            with_factors("Capacity (Ah)\n" + "2.4\n" * 4)


def test_the_scenario_notes_how_each_table_was_read():
    cells = write("Cell,Capacity\nA,2.9\nB,3\nC,3\nD,3\nMean,2.975\n", "cells.csv")
    cell = CELL | {"ocv_V": {"file": write("SoC,OCV (mV)\n10,3000\n90,4000\n", "ocv.csv")}}
    ocv, capacity = small({"pack": {"cells": 4, "cell": cell, "capacity_Ah": {"file": cells}}}).notes
    assert ocv.startswith("ocv.csv") and "from 10 to 90 %" in ocv and "'OCV (mV)', in mV" in ocv
    assert "left out 1 line of totals, from line 6" in capacity and "in Ah, since it has no unit" in capacity
    assert small().notes == []


# A rest, a discharge, a rest and a charge, logged at the end of each minute.
CURRENT_A = np.repeat([0, 3, 0, -1.5], 10)
TIME_S = 60 * np.arange(40)
OUT_AH = np.cumsum(CURRENT_A) / 60
VOLTAGE_V = 4 - 0.5 * OUT_AH - 0.03 * CURRENT_A
STEP_AH = np.abs(CURRENT_A).reshape(4, 10).cumsum(axis=1).ravel() / 60


@pytest.mark.parametrize(
    ("header", "columns", "answers"),
    [
        ("Time,Current,Voltage,Ah", [-CURRENT_A, VOLTAGE_V, 5 - OUT_AH], {}),
        ("time/s,I/mA,Ecell/mV,Capacity/mA.h", [1e3 * CURRENT_A, 1e3 * VOLTAGE_V, 1e3 * STEP_AH], {}),
        ("Test (Sec),Amps,Volts,Amp-hr,State", [abs(CURRENT_A), VOLTAGE_V, STEP_AH, np.repeat([*"RDRC"], 10)], {}),
        (
            "Test_Time(s),Current(A),Voltage(V),Charge_Capacity(Ah),Discharge_Capacity(Ah),Aux_Voltage(V)",
            [-CURRENT_A, VOLTAGE_V, *(np.cumsum(np.maximum(way * CURRENT_A, 0)) / 60 for way in (-1, 1)), 0 * TIME_S],
            {},
        ),
        ("Time,I,U,Ah", [1e3 * CURRENT_A, 1e3 * VOLTAGE_V, OUT_AH], {"current_unit": "mA", "voltage_unit": "mV"}),
    ],
)
def test_every_cyclers_way_gives_the_same_record(header, columns, answers):
    content = f"{header},Temp,Chamber (K)\n" + rows("{}," * (1 + len(columns)) + "21,290", TIME_S, *columns)
    test, asked = with_cures(lambda options: read_cycler_file(CyclerFile(file=write(content), **options)), answers)
    assert asked == set(answers)
    expected = np.broadcast_arrays(TIME_S, CURRENT_A, VOLTAGE_V, 294.15, 290, OUT_AH)
    assert np.array(test[1:7]) == pytest.approx(np.array(expected))


def test_a_sign_that_nothing_settles_is_asked_for():
    path = write("t,I (A),U (V)\n" + rows("{},{},3.7", TIME_S, -CURRENT_A))
    test, asked = with_cures(
        lambda options: read_cycler_file(CyclerFile(file=path, **options)), {"sign": "charge_positive"}
    )
    assert asked == {"sign"} and test.current_A == pytest.approx(CURRENT_A)
    assert (test.temperature_K, test.discharged_Ah) == (None, None)


def test_a_current_that_has_lost_its_sign_is_refused():
    path = write("t,I (A),U (V)\n" + rows("{},{},{}", TIME_S, abs(CURRENT_A), VOLTAGE_V))
    with pytest.raises(InputError, match="has no sign"):
        read_cycler_file(CyclerFile(file=path))


@pytest.mark.parametrize(
    ("name", "peak_A", "swing_Ah"),
    [
        ("panasonic/fit/C20_OCV_Test_C20_25dC.mat", 0.145, 2.995),
        ("panasonic/fit/10degC_5Pulse_HPPC_Pan18650PF.mat", 17.4, 2.622),  # more than half of it in gaps
        ("panasonic/fit/0degC_Cycle_1_Pan18650PF.mat", 12.56, 2.61),  # it only discharges
        ("panasonic/test/0degC_US06_Pan18650PF.mat", 13.44, 2.32),
        ("leaf/cell-discharge-bitrode-2c.csv", 61.2, 30),
    ],
)
def test_real_cycler_files(name, peak_A, swing_Ah):
    test = read_cycler_file(CyclerFile(file=real_file(f"cells/{name}")))
    assert (test.current_A.max(), test.discharged_Ah.max()) == pytest.approx((peak_A, swing_Ah), rel=5e-3)
