"""Whatever features a scenario mixes, its summary and its verdict agree with what can be worked out from its tables."""

import numpy as np
import pytest
from mixtures import CAPACITY_AH, OCV_V, mixture

import packloop
from packloop.orchestration.results.steps import protocol_has_ended
from packloop.orchestration.results.verdict import verdict
from support import assert_same_results, fused, seeds

LIMITED = ("soc", "temperature_K", "current_A", "voltage_V")
COLUMNS = (*LIMITED, "power_W", "in_service", "soh")


class Accounts:
    """Of one pack, from tables that have a row for each of the plant's steps."""

    def __init__(self, run, mix):
        self.mix, self.keys, self.summary = mix, mix.keys, run.summary
        self.marks = {finding.topic: finding.mark for finding in verdict(run)}
        shortfall, end_s = self.summary["shortfall"], run.pack.time_s.iloc[-1]
        self.stopped_short = bool(shortfall) and "plant.on_shortfall" in self.keys
        if self.stopped_short:  # at that moment, which may lie within its last step
            end_s = shortfall["time_s"]
        elif protocol_has_ended(self.summary):  # another loop may have gone on
            end_s = run.steps.end_s.iloc[-1]
        elif run.status == "stopped":  # by another loop, once this one's step was taken
            end_s = min(end_s + mix.step_s, mix.duration_s)
            assert "Measures" in self.marks or end_s <= 1.01 * self.summary["simulated_s"]
        assert self.summary["measured_s"] == pytest.approx(end_s)
        self.pack, cells = (table[table.time_s <= end_s] for table in (run.pack, run.cells))
        cells = cells if "soh" in cells else cells.assign(soh=1.0)
        self.cells = {name: cells[name].to_numpy(float).reshape(-1, mix.cells) for name in COLUMNS}
        self.time_s = self.pack.time_s.to_numpy()
        self.held_s = np.diff(self.time_s, append=end_s)
        self.flowing = self.held_s > 0
        # On a settled bus a row holds the means of several parts, so the summary may have seen more than the rows show.
        self.is_whole = run.scenario["bus"]["model"] == "dynamic"
        self.tiny_Wh = 1e-9 * mix.cells * mix.duration_s / 3600

    def Wh(self, power_W):
        return np.asarray(power_W) @ self.held_s / 3600

    def rms(self, power_W):
        return np.sqrt(3600 * self.Wh(power_W**2) / self.held_s.sum()) if self.flowing.any() else 0.0

    def assert_reaches(self, reported, found, name):
        """The summary has at least what the rows show, and just that where they show all."""
        slack = 1e-9 * abs(found) + self.tiny_Wh
        assert found - slack <= reported <= (found + slack if self.is_whole else np.inf), name

    def assert_marked(self, topic, is_kept):
        """No tick is false. Where the rows show all, no cross is either."""
        assert self.marks[topic] == ("good" if is_kept else "bad") or (is_kept and not self.is_whole), topic

    def check_charge(self):
        factor = self.keys.get("plant.parameter_error", {}).get("capacity", 1)
        capacity_As = 3600 * CAPACITY_AH * factor * self.cells["soh"]
        drawn = (self.cells["current_A"] * self.held_s[:, None] / capacity_As)[:-1]
        slack = 1e-3 * np.abs(drawn).max(initial=0) if "plant.ageing" in self.keys else 0
        assert -np.diff(self.cells["soc"], axis=0) == pytest.approx(drawn, abs=1e-12 + slack)

        soc = self.cells["soc"]
        given_Wh = (drawn * capacity_As[:-1] * np.interp((soc[1:] + soc[:-1]) / 2, [0, 1], OCV_V)).sum(1) / 3600
        booked_Wh = ((self.pack.delivered_W + self.pack.loss_W) * self.held_s).to_numpy()[:-1] / 3600
        passed_Wh = self.Wh(np.abs(self.cells["power_W"]).sum(1))
        assert booked_Wh.sum() == pytest.approx(given_Wh.sum(), abs=self.tiny_Wh + 1e-3 * passed_Wh)

    def check_energy(self):
        pack, summary = self.pack, self.summary
        for name in ("demand", "delivered", "loss"):
            assert summary[f"{name}_Wh"] == pytest.approx(self.Wh(pack[f"{name}_W"]), rel=1e-9, abs=self.tiny_Wh), name
        self.assert_reaches(summary["discharged_Wh"], self.Wh(pack.delivered_W.clip(lower=0)), "discharged")
        self.assert_reaches(summary["unmet_Wh"], self.Wh(pack.unmet_W.abs()), "unmet")
        net_Wh = summary["discharged_Wh"] - summary["charged_Wh"]
        assert net_Wh == pytest.approx(summary["delivered_Wh"], abs=self.tiny_Wh)
        assert -self.tiny_Wh <= summary["converter_loss_Wh"] <= summary["loss_Wh"] + self.tiny_Wh
        assert summary["round_trip_efficiency"] is None or 0 < summary["round_trip_efficiency"] < 1
        if not self.is_whole:
            served_W = (pack.demand_W - pack.unmet_W)[self.flowing].to_numpy()
            assert pack.delivered_W[self.flowing].to_numpy() == pytest.approx(served_W, abs=0.02 * self.mix.cells)

    def check_tracking(self):
        pack, summary = self.pack, self.summary
        error_W, demand_W = self.rms(pack.delivered_W - pack.demand_W), self.rms(pack.demand_W)
        self.assert_reaches(summary["tracking_rms_W"], error_W, "tracking")
        is_short = (pack.unmet_W.abs() > 1e-9 * pack.demand_W.abs())[self.flowing].any()
        assert self.stopped_short or is_short == bool(summary["shortfall"])
        is_followed = error_W <= (0.1 * demand_W or 1e-3 * self.mix.cells * 4 * 4.15)
        self.assert_marked("Demand", is_followed and not is_short and self.flowing.any())

    def check_limits(self):
        is_kept = self._keeps_schedule()
        for name, (lowest, highest) in self.keys["pack.cell"]["limits"].items():
            values = self.cells[name][self.flowing if name in LIMITED[2:] and self.flowing.any() else slice(None)]
            low, high = self.summary["extremes"][name]
            self.assert_reaches(-low, -values.min(), f"lowest {name}")
            self.assert_reaches(high, values.max(), f"highest {name}")
            noise = 1e-9 * max(-lowest, highest)
            is_kept &= lowest - noise <= values.min() and values.max() <= highest + noise
        self.assert_marked("Limits", is_kept)

    def check_bands(self):
        serving = self.cells["in_service"] > 0
        soc, kelvin = (np.ma.array(self.cells[name], mask=~serving) for name in LIMITED[:2])
        soc, kelvin = (np.abs(each - each.mean(1)[:, None]).max(1).filled(0) for each in (soc, kelvin))
        self.assert_reaches(self.summary["peak_soc_spread"], soc.max(), "SoC spread")
        self.assert_reaches(self.summary["peak_temperature_spread_K"], kelvin.max(), "temperature spread")
        self.assert_marked("Temperatures", kelvin.max() <= 1)
        within = soc <= 0.005
        if within.any() or self.is_whole:
            self.assert_marked("SoC balance", within.any() and within[within.argmax() :].all())
        self.assert_marked("Bus", (self.pack.bus_V / self.pack.bus_V[0] - 1).abs().max() <= 0.05)

    def _keeps_schedule(self):
        """A cell that a window finds outside it breaks it only by moving further out."""
        for entry in self.keys.get("limits.schedule", ()):
            from_s, until_s = np.round(3600 * np.array(entry["hours"]), 6)
            during = (from_s <= self.time_s) & (self.time_s < until_s) & self.flowing
            if "current_A" in entry:
                return not (np.abs(self.cells["current_A"][during]) > 1 + 1e-8).any()
            (lowest, highest), soc = entry["soc"], self.cells["soc"]
            outside = np.maximum(np.maximum(lowest - soc, soc - highest), 1e-9)
            return not (np.diff(outside, axis=0)[during[:-1]] > 1e-12).any()
        return True

    def check(self):
        for part in (self.check_charge, self.check_energy, self.check_tracking, self.check_limits, self.check_bands):
            part()


@pytest.mark.parametrize("seed", seeds(100, 10))
def test_the_summary_and_the_verdict_agree_with_the_tables_also_after_a_resume(seed):
    mix = mixture(seed)
    print(mix.keys)
    whole = fused(mix.keys | {"duration_s": mix.duration_s, "seed": seed}, {})
    Accounts(whole, mix).check()

    begun = fused(mix.keys | {"duration_s": 19 * mix.step_s, "seed": seed}, {})
    if begun.status == "complete" and begun.summary["simulated_s"] == 19 * mix.step_s:
        resumed = packloop.resume(begun, {"duration_s": mix.duration_s}, report=False)
        assert_same_results(resumed, whole)
        Accounts(resumed, mix).check()


@pytest.mark.parametrize("seed", seeds(20, 3))
def test_and_so_do_those_of_each_loop_and_their_totals(seed):
    north = mixture(1000 + seed)
    mixes = {"north": north, "south": mixture(2000 + seed, north.step_s)}
    keys = {f"loops.{name}.{key}": value for name, mix in mixes.items() for key, value in mix.keys.items()}
    print(keys)
    run = fused(keys | {"duration_s": north.duration_s, "seed": seed}, {})
    loops = [Accounts(run.loops[name], mix) for name, mix in mixes.items()]
    for loop in loops:
        loop.check()
    for name in ("delivered", "loss"):
        total_Wh = sum(loop.Wh(loop.pack[f"{name}_W"]) for loop in loops)
        assert run.summary[f"{name}_Wh"] == pytest.approx(total_Wh, rel=1e-9, abs=1e-9)
    crosses = [sum(finding.mark == "bad" for finding in verdict(each)) for each in (run, *run.loops.values())]
    assert crosses[0] >= sum(crosses[1:])
