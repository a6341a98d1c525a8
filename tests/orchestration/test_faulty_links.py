"""Links with jitter, loss and outages."""

import sys
from dataclasses import dataclass

import numpy as np
import pytest

import packloop
from packloop.orchestration.results.links import link_findings
from packloop.protocols import Component, InputError, Plan
from support import ROOT, SMALL, assert_same_results, fused, kill_all, scenario_file, small, started, stepping, wait_for

BAD = {
    "controller.inputs.plan": {"loss": {"rate": 0.3, "burst": 2}, "jitter_s": 2.5},
    "controller.inputs.measurement": {"delay_s": 0.2, "jitter_s": 0.25, "outages_s": [[3, 4]]},
    "controller.inputs.forecast": {"loss": 0.2},
    "planner.inputs.measurement": {"loss": 0.5, "jitter_s": 0.4},
    "plant.inputs.command": {"loss": 0.1},
}


@dataclass
class Tick:
    time_ns: int


class Sender(Component):
    outputs = {"tick": Tick}

    def first_outputs(self):
        return {"tick": Tick(-1)}

    def step(self, time_ns, inputs):
        return {"tick": Tick(time_ns)}


class Reader(Component):
    inputs = {"tick": Tick}


def heard(link, samples, period_s=1, seed=0):
    """The times of a reader's steps, the stamps that it read there, and the link's entry in the summary."""
    quiet = {"plant.period_s": samples, "planner.method": "equal", "demand.period_s": samples, "duration_s": samples}
    components = {
        "sender": {"class": Sender, "period_s": 1},
        "reader": {"class": Reader, "period_s": period_s, "inputs": {"tick": {"from": "sender.tick", **link}}},
    }
    with packloop.simulation(SMALL, quiet | {"components": components}, outside="reader") as sim:
        inputs, rows = sim.reset(seed), []
        while not sim.done:
            stamp_ns = inputs.stamp_ns["tick"]
            assert inputs["tick"].time_ns == stamp_ns
            assert inputs.age_s["tick"] == pytest.approx(sim.time_s - max(stamp_ns, 0) / 1e9)
            rows.append((sim.time_s, stamp_ns / 1e9))
            inputs = sim.step()
        return *np.transpose(rows), next(each for each in sim.summary["links"] if each["to"] == "reader.tick")


@pytest.mark.parametrize(
    ("loss", "burst"), [(0.2, 1.25), ({"rate": 0.2, "burst": 5}, 5), ({"rate": 0.5, "burst": 1}, 1)]
)
def test_the_measured_loss_and_bursts_match_the_settings(loss, burst):
    times_s, stamps_s, link = heard({"loss": loss}, 20_000)
    lost = (times_s != stamps_s)[1:]
    bursts = np.sum(np.diff(lost.astype(int), prepend=0) == 1)
    assert (link["sent"], link["lost"], link["bursts"]) == (20_000, lost.sum(), bursts)
    assert (link["mean_age_s"], link["max_age_s"]) == pytest.approx(
        [np.mean(times_s - stamps_s), np.max(times_s - stamps_s)]
    )
    # Four standard deviations, of the chain's mean and of the geometric lengths.
    rate = loss if isinstance(loss, float) else loss["rate"]
    assert lost.mean() == pytest.approx(rate, abs=4 * np.sqrt(rate * (1 - rate) * (2 * burst - 1) / len(lost)))
    assert lost.sum() / bursts == pytest.approx(burst, abs=4 * np.sqrt(burst * (burst - 1) / bursts))


def test_jitter_is_even_above_the_delay_and_a_late_sample_never_replaces_a_newer_one():
    times_s, stamps_s, link = heard({"delay_s": 2, "jitter_s": 0.8}, 400, period_s=0.02)
    came = np.flatnonzero(np.diff(stamps_s)) + 1
    late_s = times_s[came] - stamps_s[came] - 2
    assert late_s.min() >= 0 and late_s.max() <= 0.8 + 1e-9 and link["lost"] == link["overtaken"] == 0
    assert np.quantile(late_s, [0.25, 0.5, 0.75]) == pytest.approx([0.2, 0.4, 0.6], abs=0.08)
    times_s, stamps_s, link = heard({"delay_s": 2, "jitter_s": 6}, 400, period_s=0.5)
    assert np.diff(stamps_s).min() >= 0 and link["overtaken"] > 100 and (times_s - stamps_s).max() <= 9


def test_an_outage_loses_what_is_sent_in_it_and_a_slow_reader_gets_the_newest_survivor():
    _, stamps_s, link = heard({"delay_s": 1, "outages_s": [[0, 3], [8, 15]]}, 20, period_s=2.5)
    assert stamps_s.tolist() == [-1e-9, -1e-9, 4, 6, 7, 7, 7, 16, 19] and (link["lost"], link["bursts"]) == (10, 2)
    assert set(heard({"loss": 1}, 20)[1]) == {0}  # with no delay, the sample of time 0 is the first value


def test_each_link_and_each_seed_has_draws_of_its_own():
    first, again, other = (heard({"loss": 0.5}, 200, seed=seed)[1] for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    both = {f"{name}.inputs.forecast.loss": 0.5 for name in ("controller", "planner")}
    streams = [link.faults.stream for link in small(both).links if link.faults]
    assert len(set(streams)) == 2


def test_the_bits_are_the_same_fused_in_processes_and_when_extended():
    whole = fused(BAD | {"duration_s": 12})
    apart = packloop.run(SMALL, BAD | {"duration_s": 6.35}, report=False)
    extended = packloop.resume(apart, {"duration_s": 12}, report=False)
    assert_same_results(whole, extended)
    assert whole.summary["links"] == extended.summary["links"]
    rows = [each.text for each in link_findings(whole.summary)]
    assert len(rows) == 5 and any("plant.measurement to controller.measurement lost 10 of 119" in row for row in rows)


@pytest.mark.slow
def test_the_bits_are_the_same_after_a_kill():
    changes = BAD | {"duration_s": 600, "checkpoint_period_s": 7.77, "demand.profile.half_period_s": 20}
    with started("run", scenario_file(changes), "--out", "out") as launcher:
        stepping(past_s=20)
        wait_for(lambda: any(int(path.stem) for path in packloop.open_run("out").folder.glob("checkpoints/0*")))
        kill_all(launcher)
    assert packloop.open_run("out").status == "failed"
    resumed, whole = packloop.resume("out", {"placement": "fused"}, report=False), fused(changes)
    assert_same_results(resumed, whole)
    assert resumed.summary["links"] == whole.summary["links"]


def test_a_stepped_simulation_goes_back_with_its_links():
    def rest(inputs):
        while not sim.done:
            inputs = sim.step({"plan": Plan(inputs["measurement"].soc, np.ones(4))})
        return sim.summary["links"], sim.measures["loss_Wh"]

    with packloop.simulation(SMALL, BAD, outside="planner") as sim:
        inputs = sim.reset()
        for _ in range(3):
            saved = sim.save_state()
            assert rest(inputs) == rest(sim.load_state(saved))
            sim.load_state(saved)
            inputs = sim.step({"plan": Plan(np.ones(4), np.ones(4))})


def test_a_link_fails_in_real_time_too():
    run = fused({"mode": "realtime", "duration_s": 2, "controller.inputs.forecast.loss": 1, "demand.period_s": 0.1})
    link = next(each for each in run.summary["links"] if "sent" in each)
    assert link["lost"] == link["sent"] > 0 and link["max_age_s"] > 0.1


def test_a_program_can_write_such_a_link_and_cannot_read_one():
    program = {"planner": {"command": [sys.executable, str(ROOT / "examples/foreign_planner.py")], "period_s": 0.05}}
    run = packloop.run(SMALL, program | {"duration_s": 3, "controller.inputs.plan.loss": 0.5}, report=False)
    link = next(each for each in run.summary["links"] if "sent" in each)
    assert link["sent"] == 60 and 0 < link["lost"] < 60
    with pytest.raises(InputError, match=r"planner.inputs.measurement: a program reads its links by itself"):
        small(program | {"planner.inputs.measurement.loss": 0.1})


@pytest.mark.parametrize(
    ("link", "words"),
    [
        ({"loss": 20}, "loss.rate: 20 is not allowed"),
        ({"loss": {"rate": 0.9, "burst": 2}}, "loss.burst: .* Give at least 9"),
        ({"outages_s": [60, 90]}, "outages_s.0"),
        ({"outages_s": [[90, 60]]}, "outages_s.0"),
        ({"jitter_s": -1}, "jitter_s"),
        ({"jitter_s": 1e6}, "at most 100,000"),
    ],
)
def test_a_wrong_key_is_refused(link, words):
    with pytest.raises(InputError, match=f"controller.inputs.measurement.*{words}"):
        small({"controller.inputs.measurement": link})


def test_an_exported_fmu_refuses_faults_on_the_hosts_links():
    for key in ("plant.inputs.command", "controller.inputs.measurement"):
        with pytest.raises(InputError, match=f"{key}: the host"):
            packloop.export_fmu(SMALL, "out.fmu", {f"{key}.loss": 0.1})
