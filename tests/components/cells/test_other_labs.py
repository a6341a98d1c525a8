"""Files as other labs' cyclers log them, from a cell whose values are known."""

import math
from pathlib import Path

import numpy as np
import pytest
from cyclers import (
    AMPS,
    COUNTERS,
    KELVIN,
    STEP,
    TIME,
    VOLTS,
    Cell,
    discharge,
    flat_V,
    full_cycle,
    logged,
    pulses,
    saved,
)

from packloop import InputError, fit_cell, simulate_cell
from support import seeds


def heat_of(cell):
    return cell["heat_capacity_J_per_K"], cell["thermal_resistance_K_per_W"]


@pytest.mark.parametrize("without", [[KELVIN], [KELVIN, *COUNTERS]], ids=["counters", "none"])
def test_holds_that_are_logged_by_change_keep_their_charge(without):
    true = Cell(1.0, 0.12, ((0.06, 20), (0.06, 300)))
    rows = true.cycle(full_cycle(1.1, true) * 4)
    cell = fit_cell(saved(logged(rows, 15, change_A=0.05), without=without), rc_pairs=2)
    assert cell["capacity_Ah"] == pytest.approx(np.ptp(rows.soc), rel=0.004) and cell.errors.voltage_V.max() < 0.002


def test_a_counter_that_disagrees_with_the_current_is_named():
    rows = logged(Cell().cycle(pulses()))
    for factor, capacity_Ah, words in ((1.02, 2.04, "the counter is followed"), (1.5, 2.0, "the current is counted")):
        cell = fit_cell(saved(rows.assign(**{COUNTERS[1]: factor * rows[COUNTERS[1]]})), rc_pairs=0)
        assert (
            cell["capacity_Ah"] == pytest.approx(capacity_Ah, rel=0.003) and words in cell.errors.attrs["cautions"][0]
        )


def test_a_coarse_counter_leaves_the_current_as_it_is():
    rows = logged(Cell().cycle(pulses()), 1)
    cell = fit_cell(saved(rows.round({COUNTERS[1]: 2})), rc_pairs=2)
    assert cell.errors.voltage_V.max() < 1e-3 and not cell.errors.attrs["cautions"]


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_nameless_thermometers_the_cells_is_the_one_that_follows_the_heat(order):
    true = Cell(2.5, 0.015, ((0.0075, 20), (0.0075, 300)), K_per_W=4, J_per_K=80)
    rows = logged(true.cycle(full_cycle(4, true) * 2))
    columns = [25 + np.random.default_rng(0).normal(0, 0.03, len(rows)), rows.pop(KELVIN)][::order]
    rows["Aux_Temperature_1(C)"], rows["Aux_Temperature_2(C)"] = columns
    cell = fit_cell(saved(rows), rc_pairs=2)
    assert heat_of(cell) == pytest.approx((80, 4), rel=0.08) and cell.errors.temperature_K.max() < 0.5


@pytest.mark.parametrize("without", [[], [KELVIN]])
@pytest.mark.parametrize(("ohm", "air_C"), [(0.08, 24), (0.2, 5)])
def test_one_discharge_gives_a_cell_and_says_what_it_cannot_tell(ohm, air_C, without):
    rows = logged(Cell(1.7, ohm, ((ohm / 2, 20), (ohm / 2, 300))).cycle(discharge(0.6, 60), air_C=air_C), 6)
    cell = fit_cell(saved(rows, without=[*COUNTERS, *without]))
    assert cell["capacity_Ah"] == pytest.approx(1.7, rel=0.003) and cell.errors.voltage_V.max() < 0.01
    assert "cannot tell the resistance from the OCV" in " ".join(cell.assumed)


@pytest.mark.parametrize(("K_per_W", "stated_C"), [(4, 24), (4, 26), (12, 26)])
def test_rests_show_that_the_air_is_not_as_stated_and_the_heat_stays_right(K_per_W, stated_C):
    rows = logged(Cell(2.5, 0.03, ((0.015, 20),), K_per_W=K_per_W).cycle(pulses(), air_C=25))
    cell = fit_cell(saved(rows), ambient_C=stated_C, rc_pairs=1)
    assert heat_of(cell) == pytest.approx((50, K_per_W), rel=0.02)


def test_a_cell_that_warms_less_than_its_chamber_swings_is_taken_to_be_well_cooled():
    true = Cell(1.07, 0.018, ((0.009, 20), (0.009, 300)), K_per_W=0.6, J_per_K=40, ocv_V=flat_V)
    rows = logged(true.cycle([*discharge(4, 300), ("cc", 4, 1.0), *discharge(2, 300)], air_C=30), 2)
    rows[KELVIN] += 0.8 * np.sin(rows[TIME] / 400)
    cell = fit_cell(saved(rows), rc_pairs=2)
    assert cell["capacity_Ah"] == pytest.approx(1.07, rel=0.01) and cell["thermal_resistance_K_per_W"] < 2
    assert cell.errors.voltage_V.max() < 0.01 and "no activation energy can be found" in " ".join(cell.assumed)


def test_rate_tests_with_no_cool_down_give_the_heat_and_predict_another_rate():
    true = Cell(3.0, 0.02, ((0.008, 30), (0.008, 400)), K_per_W=25, J_per_K=80, activation_K=2400)
    random, files = np.random.default_rng(0), {}
    for rate in (0.5, 1, 2, 3):
        rows = logged(true.cycle(discharge(rate)), 2)
        rows[[VOLTS, KELVIN]] += random.normal(0, (0.001, 0.03), (len(rows), 2))
        files[rate] = saved(rows, f"{rate}C.csv")
    cell = fit_cell([files[0.5], files[1], files[3]], test=files[2])
    assert heat_of(cell) == pytest.approx((80, 25), rel=0.1)
    assert cell.errors.voltage_V["2C.csv"] < 0.02 and cell.errors.temperature_K["2C.csv"] < 1.5


@pytest.mark.parametrize("offset_A", [0.0036, -0.0036, 0.0])
def test_a_slow_cycle_is_closed(offset_A):
    true = Cell(3.0)
    slow = true.cycle([*discharge(0.04, 3600), ("cc", 0.04, 1.0)], step_s=60)
    slow[AMPS] += offset_A * (slow[AMPS] != 0)
    cell = fit_cell([saved(slow, "slow.csv", COUNTERS), saved(logged(true.cycle(pulses())))], rc_pairs=2)
    assert cell["capacity_Ah"] == pytest.approx(3.0, rel=0.003) and cell.errors.voltage_V.max() < 0.002
    assert ["3.6 mA" in text for text in cell.errors.attrs["cautions"]] == [True] * bool(offset_A)


def test_a_negative_voltage_and_a_current_in_brackets_are_named_and_a_dropout_is_left_out():
    rows = logged(Cell().cycle(pulses())).reset_index(drop=True)
    with pytest.raises(InputError, match=r"test\.csv, line 42: 'Voltage\(V\)' is negative, at -3\.9"):
        fit_cell(saved(rows.assign(**{VOLTS: rows[VOLTS].where(rows.index != 40, -rows[VOLTS])})))
    with pytest.raises(InputError, match=r"'Current\(A\)' has numbers in brackets, such as \(2\.0\)"):
        fit_cell(saved(rows.assign(**{AMPS: [f"({-each})" if each else "0" for each in rows[AMPS]]})))
    cell = fit_cell(saved(rows.assign(**{VOLTS: rows[VOLTS] * (rows.index != 20)})), rc_pairs=0)
    assert cell["limits"]["voltage_V"][0] > 2.5
    assert "with a voltage of 0" in Path(cell.write_report("cell.html")).read_text("utf-8")


def as_some_cycler_logs(rows, random, name, size_Ah):
    """By time or by change, with noise, and perhaps with counters, a gap at rest and more thermometers."""
    rows = logged(rows, random.integers(1, 8), size_Ah * 0.03 if random.random() < 0.5 else None)
    rows[[VOLTS, KELVIN]] += random.normal(0, (random.uniform(0, 0.001), 0.03), (len(rows), 2))
    resting = (rows[AMPS] == 0) & (rows[STEP] == 4) & (rows.groupby(STEP).cumcount() > 8)
    rows = rows[~(resting & (rows[STEP].diff(-2) == 0) & (random.random() < 0.3))].copy()
    kelvin, air = rows.pop(KELVIN), 25 + random.normal(0, 0.03, len(rows)) + random.uniform(-0.3, 0.3)
    for number, values in enumerate(random.permutation([kelvin, air, (kelvin + air) / 2][: random.integers(1, 4)])):
        rows[f"Aux_Temperature_{number + 1}(C)"] = values
    return saved(rows, name, COUNTERS if random.random() < 0.5 else ())


@pytest.mark.parametrize("seed", seeds(12, 2))
def test_a_random_cell_comes_back_from_random_tests_or_a_note_says_what_they_cannot_tell(seed):
    random = np.random.default_rng(seed)
    size_Ah = 10 ** random.uniform(-0.3, 2)
    ohm, bend = random.uniform(0.04, 0.12) / size_Ah, random.uniform(0, 0.3)
    true = Cell(
        size_Ah,
        ohm,
        ((random.uniform(0.2, 0.8) * ohm, random.uniform(15, 200)),),
        K_per_W=random.uniform(15, 50) / size_Ah,
        J_per_K=random.uniform(15, 30) * size_Ah,
        ocv_V=lambda soc: 3.4 + 0.5 * soc + bend * soc**3 - 0.4 * math.exp(-soc / 0.05),
        activation_K=random.uniform(1500, 4000),
    )
    rate = random.uniform(0.7, 2)
    plans = [pulses(rate), full_cycle(rate, true) * 2, discharge(rate, 600)]
    chosen = [plans[each] for each in random.permutation(3)[: random.integers(1, 3)]]
    files = [as_some_cycler_logs(true.cycle(plan), random, f"{n}.csv", size_Ah) for n, plan in enumerate(chosen)]
    if random.random() < 0.5:
        slow = true.cycle([*discharge(0.05, 3600), ("cc", 0.05, 1.0)], step_s=60)
        slow[AMPS] += random.uniform(-0.001, 0.001) * size_Ah * (slow[AMPS] != 0)
        files.append(saved(slow, "slow.csv", [*COUNTERS, KELVIN]))
    cell = fit_cell(files, ambient_C=25) if "slow.csv" in files else fit_cell(files)
    notes = " ".join(cell.assumed)

    assert cell["capacity_Ah"] == pytest.approx(size_Ah, rel=0.01)
    if "cannot tell the resistance" in notes:
        assert chosen == plans[2:]
        return
    other = true.cycle([("rest", 20), ("cc", -0.6 * rate, 0.6), ("rest", 300), ("cc", 0.5, 0.7), ("cc", -rate, 0.15)])
    model = simulate_cell(cell, np.arange(len(other)) * 2.0, -other[AMPS].to_numpy())[1:]
    steady = (other[AMPS].diff(-1) == 0).to_numpy()[:-1]
    assert np.sqrt(np.mean((model.voltage_V.to_numpy() - other[VOLTS][:-1])[steady] ** 2)) < 0.01
    if "that of a typical cell" not in notes:
        assert heat_of(cell) == pytest.approx((true.J_per_K, true.K_per_W), rel=0.2)
