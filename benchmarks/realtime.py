"""The emulated rig at 100 Hz: lateness over five minutes, and the time from a fault to zero references."""

import contextlib
import json

import numpy as np
import psutil
from common import scratch, table, target

import packloop

PERIOD_S = 0.01
# The time for which each must last before it can be told from a healthy rig, with the default trip settings.
FAULTS = {
    "over_voltage": 0,
    "over_current": 0,
    "open_thermocouple": 0,
    "daq_removed": 0,
    "daq_hang": 0.25,
    "dsp_silent": 0.25,
}


def emulator_events(folder):
    return [
        json.loads(line) for line in (folder / "logs/emulator.log").read_text().splitlines() if line.startswith("{")
    ]


with scratch() as folder:
    spell = {"kind": "steps", "times_s": [0, 100, 200], "powers_W": [90, 120, 90]}
    psutil.cpu_times_percent()
    run = packloop.run("rig-20-hil", {"duration_s": 300, "demand.profile": spell}, out=folder, report=False)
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
    print(f"The hypervisor withheld {psutil.cpu_times_percent().steal:.0f} % of the CPU time.")
    back_s = run.pack.time_s[(run.pack.bus_V < 29.7) & (run.pack.time_s < 150)].max() + 0.1 - 100
    print(f"After the step the bus dips to {run.pack.bus_min_V.min():.2f} V, and is within 1 % by {back_s:.1f} s.")
    truth = {round(event["time_s"]): event["soc"] for event in emulator_events(folder) if event["event"] == "state"}
    error = max(
        np.abs(rows.soc.to_numpy() - truth[round(t)]).max()
        for t, rows in run.cells.groupby("time_s")
        if round(t) in truth
    )
    print(f"The SoC estimate is at most {100 * error:.3f} % from the emulator's truth.\n")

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
