"""A plant's life: cells that start with an age, repairs, the auxiliary load, and the table of years."""

import pytest

from support import fused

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
