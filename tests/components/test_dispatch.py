"""One site's demand, split among several packs."""

import numpy as np
import pytest

import packloop
from packloop import InputError

QUICK = {"plant.period_s": 1, "bus.model": "settled", "planner": {"method": "equal"}}
SITE = "components.site.settings.profile"


def test_the_loops_demands_add_up_to_the_sites_and_follow_the_energy_left():
    run = packloop.run("two-packs", QUICK | {"duration_s": 60, f"{SITE}.half_period_s": 30}, out="run")
    assert run.pack.demand_W.to_numpy()[:60] == pytest.approx(np.repeat([300, -300], 30))
    assert run.pack.demand_W.to_numpy() == pytest.approx(run.signals["site.dispatch.power_W"].to_numpy())
    assert run.measures["unmet_Wh"] == 0 and not run.signals.filter(like="forecast").size
    left_Wh = {}
    for name, loop in packloop.load_scenario("two-packs").loops.items():
        cells = run.loops[name].cells.query("time_s == 20")
        left_Wh[name] = (loop.pack.capacity_Ah * (cells.soc - 0.05) * cells.voltage_V).sum()
    assert run.loops["used"].pack.demand_W[20] == pytest.approx(300 * left_Wh["used"] / sum(left_Wh.values()), rel=2e-3)


def test_what_one_pack_cannot_give_goes_to_the_other_until_both_are_empty():
    keys = QUICK | {"loops.used.limits.current_A": [-1, 1], "duration_s": 30}
    run = packloop.run("two-packs", keys, report=False)
    assert run.loops["used"].pack.demand_W[5:].between(50, 16 * 1 * 3.9).all() and run.measures["unmet_Wh"] < 0.05
    keys = QUICK | {SITE: {"kind": "constant", "power_W": 100}, "duration_s": 9000, "plant.period_s": 10}
    run = packloop.run("two-packs", keys | {"components.site.period_s": 10}, report=False)
    ends = [loop.pack.soc_mean.iloc[-1] for loop in run.loops.values()]
    first_short_s = min(loop.summary["shortfall"]["time_s"] for loop in run.loops.values())
    assert ends == pytest.approx([0.05, 0.05], abs=1e-3)
    assert all(np.interp(first_short_s, each.pack.time_s, each.pack.soc_mean) < 0.06 for each in run.loops.values())


@pytest.mark.slow
def test_a_site_gives_the_same_bits_in_processes_and_after_a_resume():
    fused = packloop.run("two-packs", QUICK | {"duration_s": 20}, report=False)
    packloop.run("two-packs", QUICK | {"duration_s": 10, "placement": "processes"}, out="apart", report=False)
    apart = packloop.resume("apart", {"duration_s": 20, "placement": "fused"}, report=False)
    assert apart.signals.equals(fused.signals) and apart.loops["used"].cells.equals(fused.loops["used"].cells)


def test_a_loop_that_would_miss_the_dispatchers_steps_is_refused():
    with pytest.raises(InputError, match=r"components\.site\.settings: used\.demand would miss .* at least 5 s"):
        packloop.load_scenario("two-packs", {"loops.used.demand.period_s": 5})
