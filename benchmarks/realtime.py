"""The emulated rig at 100 Hz.

realtime.py                    lateness over five minutes, and the time from a fault to zero references
realtime.py balance            the whole half hour, with cells unlike the model and the adaptive policy
realtime.py balance virtual    the same on the virtual clock. A period and a policy may follow, such as 0.05 paper
realtime.py packs              the half hour at 2 Hz on the virtual clock, for six random packs unlike the model
realtime.py faults [KIND...]   each fault at several times, on the virtual clock
"""

import contextlib
import json
import logging
import sys
import typing

import numpy as np
import psutil
from common import scratch, table, target

import packloop
from packloop.hil_bridge.emulator_settings import FaultKind
from packloop.orchestration.rehearsal import Rehearsal

PERIOD_S = 0.01
BAND = 0.005
# The time for which each must last before it can be told from a healthy rig, with the default trip settings.
FAULTS = {
    "over_voltage": 0,
    "over_current": 0,
    "open_thermocouple": 0,
    "daq_removed": 0,
    "daq_hang": 0.25,
    "dsp_silent": 0.25,
}
UNTIDY = {"plant.rig.emulator.hum_V": 3e-4, "plant.rig.emulator.converter_lag_s": 0.002}
UNLIKE_THE_MODEL = UNTIDY | {
    "plant.rc_pair": {"resistance_ohm": 0.01, "time_constant_s": 30},
    "plant.parameter_error.capacity": [0.95, 1.05] * 10,
    "plant.rig.emulator.current_offset_A": 0.02,
}


def emulator_events(folder):
    return [
        json.loads(line) for line in (folder / "logs/emulator.log").read_text().splitlines() if line.startswith("{")
    ]


def true_soc(events):
    return {round(event["time_s"]): np.array(event["soc"]) for event in events if event["event"] == "state"}


def estimated_soc(run):
    return {round(time_s): rows.soc.to_numpy() for time_s, rows in run.cells.groupby("time_s")}


def spread(soc):
    return np.abs(soc - soc.mean()).max()


def worst_error(estimates, truth):
    return max(np.abs(soc - truth[time_s]).max() for time_s, soc in estimates.items() if time_s in truth)


def lateness():
    with scratch() as folder:
        spell = {"kind": "steps", "times_s": [0, 100, 200], "powers_W": [90, 120, 90]}
        psutil.cpu_times_percent()
        run = packloop.run("rig-20-hil", {"duration_s": 300, "demand.profile": spell}, out=folder, report=False)
        deadlines(run)
        print(f"The hypervisor withheld {psutil.cpu_times_percent().steal:.0f} % of the CPU time.")
        back_s = run.pack.time_s[(run.pack.bus_V < 29.7) & (run.pack.time_s < 150)].max() + 0.1 - 100
        print(f"After the step the bus dips to {run.pack.bus_min_V.min():.2f} V, and is within 1 % by {back_s:.1f} s.")
        error = worst_error(estimated_soc(run), true_soc(emulator_events(folder)))
        print(f"The SoC estimate is at most {100 * error:.3f} % from the emulator's truth.\n")


def deadlines(run):
    late = {name: run.summary["components"][name]["lateness"] for name in ("plant", "controller")}
    table(
        ("Component", "Missed", "Median (ms)", "99th percentile (ms)", "Worst (ms)"),
        [
            (
                name,
                f"{each['missed']} of {each['deadlines']:,}",
                *(f"{1e3 * each[key]:.2f}" for key in ("median_s", "p99_s", "worst_s")),
            )
            for name, each in late.items()
        ],
    )
    missed = max(each["missed"] / each["deadlines"] for each in late.values())
    target("under 1 % of deadlines missed", f"{100 * missed:.2f} %", missed < 0.01)


def trips():
    logging.getLogger("packloop").disabled = True
    delays_s = {}
    for kind, detectable_s in FAULTS.items():
        for at_s in (0.502, 0.507):
            with scratch() as folder:
                changes = {
                    "duration_s": 5,
                    "plant.rig.trip": {},
                    "plant.rig.emulator.faults": [{"kind": kind, "time_s": at_s}],
                }
                with contextlib.suppress(packloop.RunError):
                    packloop.run("rig-20-hil", changes, out=folder, report=False)
                seen_s = {event["event"]: event["monotonic_s"] for event in emulator_events(folder)}
                delays_s[kind] = max(delays_s.get(kind, -1), seen_s["zeroed"] - seen_s["fault"] - detectable_s)
    table(
        ("Fault", "Detectable after (ms)", "Zero references a further (ms)"),
        [(kind, f"{1e3 * FAULTS[kind]:.0f}", f"{1e3 * s:.0f}") for kind, s in delays_s.items()],
    )
    worst_s = max(delays_s.values())
    target("zero references within three periods", f"{worst_s / PERIOD_S:.1f} periods", worst_s <= 3 * PERIOD_S)


def rehearsed(changes, period_s):
    """The estimated and the true SoCs at each second of the half hour, on the virtual clock."""
    loop = {"plant.period_s": period_s, "controller.period_s": period_s}
    if period_s > PERIOD_S:
        loop |= {
            "bus.capacitance_F": 0.047 * period_s / PERIOD_S,
            "plant.rig.sensors.averaged_samples": 200,  # with gaps between them, each must span a cycle of the mains
            "plant.rig.trip": {"stale_data_s": 2, "stale_command_s": 2},
            "plant.rig.emulator.dsp_timeout_s": 4,
        }
    with Rehearsal(packloop.load_scenario("rig-20-hil", changes | loop)) as rig:
        estimates = {time_s: rig.run(time_s).outputs["plant"]["measurement"].soc for time_s in range(1801)}
    assert not rig.trip, rig.trip
    return estimates, true_soc(rig.events)


def within_from_s(truth, level):
    """The time from which the spread stays within this level, or None if it ends outside."""
    outside_s = max(time_s for time_s, soc in truth.items() if spread(soc) > level)
    return min((time_s for time_s in truth if time_s > outside_s), default=None)


def packs():
    logging.getLogger("packloop").disabled = True
    rows, spreads = [], []
    for seed, time_constant_s in enumerate((10, 20, 30, 60, 100, 200), 300):  # the filter was tuned on 100 to 105
        random = np.random.default_rng(seed)
        pair = {"resistance_ohm": random.uniform(0.005, 0.015), "time_constant_s": time_constant_s}
        errors = {"capacity": random.choice([0.95, 1.05], 20), "resistance": random.uniform(0.9, 1.1, 20)}
        offset_A = random.uniform(-0.03, 0.03)
        cells = {
            "plant.rc_pair": pair,
            "plant.parameter_error": errors,
            "plant.rig.emulator.current_offset_A": offset_A,
        }
        _, truth = rehearsed(UNTIDY | cells | {"seed": seed, "planner.policy": "adaptive"}, 0.5)
        spreads.append(spread(truth[max(truth)]))
        label = f"{1e3 * pair['resistance_ohm']:.0f} mΩ, {time_constant_s} s"
        rows.append((label, f"{1e3 * offset_A:+.0f}", str(within_from_s(truth, BAND)), f"{100 * spreads[-1]:.2f}"))
    table(("RC pair", "Offset (mA)", "Within the band from (s)", "Final spread (%)"), rows)
    target("every pack's true SoC ends within the band of 0.5 %", f"{100 * max(spreads):.2f} %", max(spreads) <= BAND)


def balance(clock="wall", period_s=PERIOD_S, policy="adaptive"):
    changes = UNLIKE_THE_MODEL | {"planner.policy": policy}
    if clock == "virtual":
        estimates, truth = rehearsed(changes, float(period_s))
    else:
        with scratch() as folder:
            run = packloop.run("rig-20-hil", changes, out=folder, report=False)
            estimates, truth = estimated_soc(run), true_soc(emulator_events(folder))
            deadlines(run)
    last = spread(truth[max(truth)])
    print(f"The true SoC starts up to {100 * spread(truth[0]):.1f} % from its mean.")
    print(
        f"It stays within 1 % from {within_from_s(truth, 0.01)} s, and in the band from {within_from_s(truth, BAND)} s."
    )
    apart = max(spread(soc - truth[time_s]) for time_s, soc in estimates.items() if time_s in truth)
    print(f"The estimate is at most {100 * worst_error(estimates, truth):.2f} % from the truth.")
    print(f"Of that, at most {100 * apart:.2f} % differs from cell to cell.")
    with scratch() as folder:
        simulated = {"plant.rig": None, "mode": "lockstep", "placement": "fused"}
        cells = {key: value for key, value in changes.items() if not key.startswith("plant.rig")}
        ideal = packloop.run("rig-20-hil", simulated | cells, out=folder, report=False).summary["final_soc_spread"]
    print(f"Told the true SoC but not the true capacities, the planner would end at {100 * ideal:.2f} %.")
    target("the true SoC ends within the band of 0.5 %", f"{100 * last:.2f} %", last <= BAND)


def faults(*kinds):
    logging.getLogger("packloop").disabled = True
    rows = []
    for kind in kinds or typing.get_args(FaultKind):
        delays_s = []
        # The last time is just after the probe has tried the one pattern that tells cell 8 from cell 7.
        for time_s in (0.101, 0.106, 1.501) if "voltage" in kind or "taps" in kind else (0.101, 0.106):
            fault = {"plant.rig.emulator.faults": [{"kind": kind, "time_s": time_s, "cell": 8}]}
            changes = {"plant.rig.trip": {}, "plant.rig.emulator": {}} | UNTIDY | fault
            with Rehearsal(packloop.load_scenario("rig-20-hil", changes)) as rig:
                tripped = rig.run(time_s + 8).trip
                rig.pc.sleep(0.6)
                flowing = np.abs(rig.pc.rig.bench.current_A).max() > 0.01
                delays_s.append(np.inf if flowing else rig.times_s("zeroed")[0] - time_s)
            if not tripped:
                break
        rows.append((kind, f"{max(delays_s):.3f}" if tripped else "no trip"))
    table(("Fault", "Longest time to zero references (s)"), rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        {"balance": balance, "packs": packs, "faults": faults}[sys.argv[1]](*sys.argv[2:])
    else:
        lateness()
        trips()
