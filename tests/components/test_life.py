"""A plant's life: cells that start with an age, repairs, the auxiliary load, and the table of years."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

import packloop
from packloop import InputError
from support import assert_same_results, fused, small

DAY_S = 86400
YEAR_S = 365 * DAY_S
CYCLING = {
    "demand": {"profile": {"kind": "daily", "hours": [0, 6, 12, 18], "powers_W": [-3.0, 0, 3.0, 0]}},
    "pack.initial_soc": 0.2,
    "plant.period_s": 6 * 3600,
    "planner.method": "equal",
}
AT_REST = CYCLING | {"demand": {"profile": {"kind": "constant", "power_W": 0}}, "pack.initial_soc": 0.5}


def event(day, kind, **more):
    return {"time_s": day * DAY_S, "cell": 1, "kind": kind, **more}


def by_cell(run, column):
    return run.cells[column].to_numpy().reshape(-1, 4)


def test_each_year_has_a_row_and_the_rows_add_up():
    pulse = {"kind": "square", "power_W": 0.01, "half_period_s": 10 * DAY_S}
    changes = {"duration_s": 2.2 * YEAR_S, "plant.period_s": DAY_S, "plant.ageing": "schmalstieg-nmc"}
    run = fused(AT_REST | changes | {"demand.profile": pulse, "plant.events": [event(365 + 292, "bypass")]})
    years = run.years
    assert years.year.tolist() == [1, 2, 3] and years.days.tolist() == pytest.approx([365, 365, 73])
    assert years.availability.tolist() == pytest.approx([1, 1 - 0.2 / 4, 0.75]) and (years.met == 1).all()
    assert years.discharged_Wh[0] == pytest.approx(0.01 * 24 * 185, rel=1e-4)
    for name in ("discharged_Wh", "charged_Wh", "loss_Wh"):
        assert years[name].sum() == pytest.approx(run.summary[name])
    assert years.soh_mean.tolist() == pytest.approx(by_cell(run, "soh").mean(1)[[365, 730, -1]])
    assert years.round_trip_efficiency.between(0.999, 1).all() and fused().years.empty
    page = packloop.write_report(run).read_text("utf-8").partition("<h2>The years</h2>")[2].partition("</section>")[0]
    assert "<tr><td>3</td><td>73</td>" in page and "<td>95.00</td></tr>" in page and "auxiliary" not in page


@pytest.mark.parametrize("power_W", [0.01, 0])  # at rest, no year has a round trip
def test_the_years_are_exported_and_a_resume_removes_that_file(power_W):
    pulse = {"kind": "square", "power_W": power_W, "half_period_s": 10 * DAY_S}
    run = fused(AT_REST | {"duration_s": 1.2 * YEAR_S, "plant.period_s": DAY_S, "demand.profile": pulse}, out="life")
    assert "years.csv" in [path.name for path in packloop.export(run)]
    matlab = scipy.io.loadmat(*packloop.export(run, "mat"), simplify_cells=True)["years"]
    for exported in (pd.read_csv("life/export/years.csv"), pd.DataFrame(matlab)):
        pd.testing.assert_frame_equal(exported.astype(float), run.years.astype(float))
    packloop.resume("life", {"duration_s": 1.3 * YEAR_S}, report=False)
    assert not (run.folder / "export").exists()
    assert "years.csv" not in [path.name for path in packloop.export(fused())]


@pytest.mark.parametrize("law", ["schmalstieg-nmc", "naumann-lfp"])
def test_a_run_from_cells_given_their_age_ends_where_one_run_does(law):
    changes = CYCLING | {"plant.ageing": law, "duration_s": 100 * DAY_S}
    whole, first = fused(changes | {"duration_s": 200 * DAY_S}), fused(changes)
    second = fused(changes | {"plant.age": first.age})
    assert by_cell(second, "soh")[0].tolist() == first.age["soh"] == by_cell(first, "soh")[-1].tolist()
    for key in ("soh", "resistance_factor"):
        assert second.age[key] == pytest.approx(whole.age[key], abs=5e-4)
    assert "capacity when new" in second._repr_html_() and "initial capacity" in first._repr_html_()
    assert whole.age["soh"][0] - first.age["soh"][0] ** 2 > 0.01  # starting anew would be far off


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"plant.age.soh": 0.9}, "needs a law"),
        ({"plant.age.soh": 90, "plant.ageing": "naumann-lfp"}, r"plant\.age\.soh: it comes to 90"),
        ({"plant.age.soh": [0.9, 0.8], "plant.ageing": "naumann-lfp"}, r"plant\.age\.soh"),
        ({"plant.age.resistance_factor": 0.2, "plant.ageing": "naumann-lfp"}, "1.2 for 20 % more"),
    ],
)
def test_an_age_that_cannot_be_meant_is_refused(changes, fault):
    with pytest.raises(InputError, match=fault):
        small(changes)


def test_a_replaced_cell_ages_as_a_new_one_and_a_restored_one_keeps_its_age():
    changes = AT_REST | {"plant.ageing": "schmalstieg-nmc", "duration_s": 30 * DAY_S}
    worn = changes | {"plant.age": {"soh": 0.9, "resistance_factor": 1.3}}
    replaced, restored = (
        fused(worn | {"plant.events": [event(5, "bypass"), event(10, kind)]}) for kind in ("replace", "restore")
    )
    new = fused(changes | {"duration_s": 20 * DAY_S})
    for key, values in fused(worn).age.items():
        assert restored.age[key] == pytest.approx(values)
        assert replaced.age[key] == pytest.approx([values[0], new.age[key][1], *values[2:]])
    assert by_cell(replaced, "in_service")[::20, 1].tolist() == [1, 0, 1, 1, 1, 1, 1]


@pytest.mark.parametrize(
    "plant", [{"period_s": 0.5}, {"period_s": 10}, {"period_s": 10, "wiring": {"series": 1, "parallel": 4}}]
)
def test_a_restored_cell_is_as_if_it_had_never_had_its_faults(plant):
    faults = [event(10 / DAY_S, kind) for kind in ("open", "resistance_jump", "cooling_lost")]
    profile = {"kind": "steps", "times_s": [60], "powers_W": [30]}
    changes = {"plant": plant, "demand": {"profile": profile}, "duration_s": 200, "pack.initial_soc": 0.6}
    mended, sound = fused(changes | {"plant.events": [*faults, event(30 / DAY_S, "restore")]}), fused(changes)
    assert by_cell(mended, "in_service").min() == 0
    for column in ("current_A", "voltage_V", "temperature_K"):
        assert by_cell(mended, column)[-1] == pytest.approx(by_cell(sound, column)[-1], abs=0.01)


def test_a_life_goes_on_across_a_resume_with_the_same_bits():
    events = [event(1.3, "cooling_lost"), event(1.4, "bypass"), event(2.6, "replace")]
    changes = CYCLING | {"plant.ageing": "schmalstieg-nmc", "plant.age.soh": 0.9, "plant.events": events}
    changes["plant.auxiliary.cop"] = 3
    whole = fused(changes | {"duration_s": 5 * DAY_S}, out="whole")
    fused(changes | {"duration_s": 2 * DAY_S}, out="parts")
    for days in (3, 5):
        parts = packloop.resume("parts", {"duration_s": days * DAY_S}, report=False)
    assert_same_results(whole, parts)
    assert parts.age == whole.age


@pytest.mark.parametrize(
    "plant",
    [
        {"period_s": 1},
        {"period_s": 60},
        {"period_s": 900, "converter": {"efficiency": 0.97, "standby_W": 0.1, "sleep_W": 0}},
        {"period_s": 60, "wiring": {"series": 4, "parallel": 1}},
    ],
)
def test_the_auxiliary_load_is_its_base_and_the_cells_heat_over_the_cop(plant):
    profile = {"kind": "steps", "times_s": [0, 900], "powers_W": [40, 0]}
    changes = {"plant": plant | {"auxiliary": {"base_W": 0.05, "cop": 2.5}}, "demand": {"profile": profile}}
    changes |= {"duration_s": 3600, "pack.initial_soc": 0.8, "planner.policy": "efficient", "bus.held": True}
    run, pack = fused(changes), small().pack
    summary, soc = run.summary, np.linspace(*by_cell(run, "soc")[[-1, 0]], 2001)
    heat_Wh = summary["loss_Wh"] - summary["converter_loss_Wh"] - summary["auxiliary_Wh"]
    assert heat_Wh > 0.1 and summary["auxiliary_Wh"] == pytest.approx(0.05 + heat_Wh / 2.5, rel=2e-3)
    given_Wh = np.trapezoid(pack.ocv_V(soc), soc, axis=0) @ pack.capacity_Ah
    assert given_Wh == pytest.approx(summary["delivered_Wh"] + summary["loss_Wh"], rel=1e-3)
    assert summary["delivered_Wh"] == pytest.approx(10, rel=2e-3) and summary["unmet_Wh"] == 0
    assert "% in the auxiliary load" in run._repr_html_()


def test_an_empty_pack_feeds_no_auxiliary_load():
    run, pack = fused(AT_REST | {"plant.auxiliary.base_W": 1, "duration_s": 3 * DAY_S}), small().pack
    held_Wh = pack.ocv_V(np.linspace(0.05, 0.5, 1001)).mean() * 0.45 * pack.capacity_Ah.sum()
    assert run.summary["auxiliary_Wh"] == pytest.approx(held_Wh, rel=0.01)
    assert by_cell(run, "soc").min() == pytest.approx(0.05, abs=1e-4)
