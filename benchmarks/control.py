"""How well each planner controls the pack: python control.py [PART]. No policy was tuned on the seeds 200 to 209."""

import concurrent.futures
import multiprocessing
import sys
from pathlib import Path

import numpy as np
from common import scratch, sized, table, target

import packloop
from packloop.protocols.hosting.cores import usable_cores

PLANNERS = {
    "equal": {"planner.method": "equal"},
    "paper": {"planner.method": "enki", "planner.policy": "paper"},
    "extended": {"planner.method": "enki", "planner.policy": "extended"},
    "adaptive": {"planner.method": "enki", "planner.policy": "adaptive"},
    "cell_level": {"planner.method": "cell_level", "planner.policy": "paper"},
}
FIXED = {"planner.method": "fixed"}
SEEDS = range(200, 210)
FEWER = sized(20) | {"planner.period_s": 5}  # which IPOPT gets through in a minute or two
QUICK = FEWER | {"plant.period_s": 1, "controller.period_s": 1, "record.period_s": 600}
LIGHT_LOAD = {"demand.profile.power_W": 60, "demand.noise_W": 6}
EXAMPLES = Path(__file__).parent.parent / "examples"
MISMATCH = {
    "plant.parameter_error": {"capacity": {"uniform": [0.95, 1.05]}, "resistance": {"uniform": [0.8, 1.2]}},
    "plant.rc_pair": {"resistance_ohm": 0.01, "time_constant_s": 30},
    "plant.ambient_K": {"uniform": [297.5, 298.5]},
    "plant.sensor_noise": {"soc_std": 0.0005, "temperature_std_K": 0.05},
}


def drive_cycle():
    """Made up: pulls, cruises, braking and stops of random length."""
    random = np.random.default_rng(0)
    times_s = np.cumsum([0, *random.integers(3, 25, 300)])
    powers_W = np.resize([300, 110, 170, -150, 0], 301) * random.uniform(0.3, 1, 301)
    return {"demand.profile": {"kind": "steps", "times_s": times_s, "powers_W": powers_W}}


def lfp():
    cell = packloop.load_scenario(EXAMPLES / "own_cell.yaml").as_document()["pack"]["cell"]
    return {
        "pack.cell": cell,
        "limits": {},
        "pack.resistance_ohm": {"uniform": [0.02, 0.026]},
        "demand.profile.power_W": 170,
    }


def measure(scenario, changes):
    with scratch() as folder:
        run = packloop.run(
            scenario, {"placement": "fused", "record.cells_period_s": 600, **changes}, out=folder, report=False
        )
        if failed := sum("solve failed" in event["text"] for event in run.summary["events"]):
            print(f"{failed} spells of failed solves in {scenario} with {changes['planner.method']}", flush=True)
        return run.summary | {"solve_ms": 1e3 * run.plans.solve_s.mean()}


def row(summaries):
    def mean(key, digits):
        values = [summary[key] for summary in summaries]
        return "never" if None in values else f"{np.mean(values):,.{digits}f}"

    return (
        mean("band_excess_s", 0),
        mean("balanced_at_s", 0),
        mean("peak_temperature_spread_K", 2),
        mean("loss_Wh", 3),
        mean("solve_ms", 2),
    )


def mean_of(summaries, key="band_excess_s"):
    return np.mean([summary[key] for summary in summaries])


def earns_its_place(case, ours, extended, most=1):
    ratio, loss = (mean_of(ours, key) / mean_of(extended, key) for key in ("band_excess_s", "loss_Wh"))
    target(
        f"{case}: adaptive has at most {most} of extended's band excess, and at most 1 % more loss",
        f"{ratio:.3f}, {loss - 1:+.2%}",
        ratio <= most and loss <= 1.01,
    )


def ten_seeds(pool):
    planners = {name: PLANNERS[name] for name in ("equal", "paper", "extended", "adaptive")}
    planners |= {f"{name}, θ fixed": PLANNERS[name] | FIXED for name in ("paper", "extended", "adaptive")}
    planners["paper, θ = (1, 0, 0)"] = PLANNERS["paper"] | FIXED | {"planner.theta": [1, 0, 0]}
    planners["paper, warm start"] = PLANNERS["paper"] | {"planner.warm_start": True}
    jobs = [
        {name: pool.submit(measure, "paper-200", changes | {"seed": seed}) for name, changes in planners.items()}
        for seed in SEEDS
    ]
    found = {name: [each[name].result() for each in jobs] for name in planners}
    table(("Planner", *HEADER), [(name, *row(summaries)) for name, summaries in found.items()])

    def of(name, key):
        return np.array([summary[key] for summary in found[name]], float)

    for key, limit in (
        ("balanced_at_s", 600),
        ("peak_soc_spread_once_balanced", 0.007),
        ("peak_temperature_spread_K", 1.45),
        ("band_excess_s", 1300),
    ):
        target(
            f"paper, {key} at most {limit} on every seed",
            f"{of('paper', key).max():.4g}",
            of("paper", key).max() <= limit,
        )
    excess, loss, solve = (
        of("extended", key).mean() / of("paper", key).mean() for key in ("band_excess_s", "loss_Wh", "solve_ms")
    )
    worst = (of("extended", "band_excess_s") / of("paper", "band_excess_s")).max()
    hotter_K = (of("extended", "peak_temperature_spread_K") - of("paper", "peak_temperature_spread_K")).mean()
    latest_s = of("extended", "balanced_at_s").max()
    target(
        "extended, at most half the band excess",
        f"{excess:.3f}, and {worst:.2f} on the worst seed",
        excess <= 0.5 and worst < 1,
    )
    target("extended, balanced by 200 s on every seed", f"{latest_s:.0f} s", latest_s <= 200)
    target("extended, temperature spread at most 0.05 K higher", f"{hotter_K:+.3f} K", hotter_K <= 0.05)
    target("extended, at most 0.75 % more loss", f"{100 * (loss - 1):+.2f} %", loss <= 1.0075)
    target("extended, at most three times the solve time", f"{solve:.2f}×", solve <= 3)
    earns_its_place("paper-200", found["adaptive"], found["extended"])
    change = of("paper, warm start", "band_excess_s").mean() / of("paper", "band_excess_s").mean() - 1
    target("a warm start changes the band excess by under 2 %", f"{change:+.1%}", abs(change) < 0.02)
    print()


def other_scenarios(pool):
    cases = {
        "paper-200, the first 300 s": ("paper-200", {"duration_s": 300}),
        "20 cells": ("paper-200", FEWER),
        "rig-20": ("rig-20", {}),
        "LFP": ("paper-200", FEWER | lfp()),
        "drive cycle": ("paper-200", FEWER | drive_cycle()),
        "plant unlike the model": ("paper-200", FEWER | MISMATCH),
        "second-life, 20 cells": ("second-life", FEWER | {"demand.profile.power_W": 150, "demand.noise_W": 0}),
    }
    jobs = {
        (case, name): pool.submit(measure, scenario, changes | planner)
        for case, (scenario, changes) in cases.items()
        for name, planner in PLANNERS.items()
    }
    table(
        ("Scenario", "Planner", *HEADER[:-1]),
        [(case * (name == "equal"), name, *row([job.result()])[:-1]) for (case, name), job in jobs.items()],
    )
    for case in cases:
        earns_its_place(case, *([jobs[case, name].result()] for name in ("adaptive", "extended")))
    worn = {name: pool.submit(measure, "second-life", PLANNERS[name]) for name in PLANNERS if name != "cell_level"}
    energies_Wh = {
        name: (job.result()["first_empty"]["delivered_Wh"], job.result()["delivered_Wh"]) for name, job in worn.items()
    }
    table(
        ("Planner", "Until a cell is empty (Wh)", "Until the demand is not met (Wh)"),
        [(name, *(f"{e:,.0f}" for e in each)) for name, each in energies_Wh.items()],
    )
    gain = energies_Wh["extended"][0] / energies_Wh["equal"][0] - 1
    target("second-life, 18 % more before the first cell is empty", f"{100 * gain:+.1f} %", gain >= 0.18)


def racks():
    """Ten LFP racks of 80 to 100 % health, at 0.3C each way."""
    cell = lfp()["pack.cell"] | {"capacity_Ah": 280, "resistance_ohm": 0.0004, "heat_capacity_J_per_K": 5500}
    cell |= {"thermal_resistance_K_per_W": 1.5, "limits": {"current_A": [-140, 140], "voltage_V": [2.5, 3.65]}}
    spreads = {"capacity_Ah": {"uniform": [224, 280]}, "initial_soc": {"uniform": [0.7, 0.75]}}
    demand = {"profile": {"kind": "square", "power_W": 1e6, "half_period_s": 3600}, "noise_W": 1e5}
    pack = {"cells": 10, "series": 416, "cell": cell, "resistance_ohm": {"uniform": [0.0004, 0.0005]}, **spreads}
    return {"pack": pack, "limits": {}, "demand": demand, "duration_s": 7200, "planner.period_s": 10}


def adaptive(pool):
    """Means over ten seeds, with a fast loop of 1 s."""
    quarter_hours = {"plant.period_s": 60, "controller.period_s": 60, "planner.period_s": 900, "demand.period_s": 60}
    days = {"duration_s": 4 * 86_400, "demand.profile": {"kind": "square", "power_W": 3e5, "half_period_s": 14_400}}
    cases = {
        "10 W a cell": ("paper-200", {}),
        "3 W a cell": ("paper-200", LIGHT_LOAD),
        "drive cycle": ("paper-200", drive_cycle()),
        "LFP": ("paper-200", lfp()),
        "plant unlike the model": ("paper-200", MISMATCH),
        "second-life": ("second-life", {"demand.profile.power_W": 150, "demand.noise_W": 0}),
        "ten racks": ("paper-200", racks()),
        "ten racks, a plan every 15 minutes": ("paper-200", racks() | quarter_hours | days | {"demand.noise_W": 0}),
    }
    planners = {name: PLANNERS[name] for name in ("extended", "adaptive", "cell_level")}
    planners["fixed"] = PLANNERS["adaptive"] | FIXED
    planners["no turns"] = PLANNERS["adaptive"] | {"planner.policy_settings.take_turns": False}
    jobs = {
        (case, name): [pool.submit(measure, scenario, QUICK | changes | planner | {"seed": seed}) for seed in SEEDS]
        for case, (scenario, changes) in cases.items()
        for name, planner in planners.items()
        if name != "cell_level" or case in ("10 W a cell", "drive cycle")
    }
    found = {key: [job.result() for job in each] for key, each in jobs.items()}

    def excess(case, name):
        return f"{mean_of(found[case, name]):,.0f}" if (case, name) in found else ""

    def more_loss(case, name):
        if (case, name) not in found:
            return ""
        return f"{mean_of(found[case, name], 'loss_Wh') / mean_of(found[case, 'extended'], 'loss_Wh') - 1:+.2%}"

    names, losers = ("extended", "fixed", "no turns", "adaptive", "cell_level"), ("adaptive", "cell_level")
    table(
        ("Case", *(f"{name} (s)" for name in names), *(f"{name}, more loss" for name in losers)),
        [(case, *(excess(case, n) for n in names), *(more_loss(case, n) for n in losers)) for case in cases],
    )
    for case in cases:
        most = 0.65 if case in ("3 W a cell", "drive cycle") else 1
        earns_its_place(case, found[case, "adaptive"], found[case, "extended"], most)
        if (case, "cell_level") in found:
            ratio = mean_of(found[case, "adaptive"]) / mean_of(found[case, "cell_level"])
            target(f"{case}: adaptive is within 1.15 of cell_level", f"{ratio:.3f}", ratio <= 1.15)


def least_excess_s(changes):
    """The band excess of the emptiest cell if it rests from when the first plan acts. No planner can have less."""
    short = {"placement": "fused", "planner.method": "equal", "record.period_s": 1, "duration_s": 600}
    with scratch() as folder:
        soc = packloop.run("paper-200", changes | short, out=folder, report=False).cells.soc.to_numpy().reshape(-1, 20)
    resting = soc[np.minimum(np.arange(len(soc)), changes["planner.period_s"]), soc[0].argmin()]
    return np.maximum((soc.mean(axis=1) - resting) / 0.005 - 1, 0).sum()


def more_seeds(pool):
    """How much the gain depends on the pack."""
    rows, seeds = [], range(210, 240)
    for case, changes in {"10 W a cell": {}, "3 W a cell": LIGHT_LOAD, "drive cycle": drive_cycle()}.items():
        packs = [QUICK | changes | {"seed": seed} for seed in seeds]
        ours, extended = (
            list(pool.map(measure, ["paper-200"] * len(packs), [each | PLANNERS[name] for each in packs]))
            for name in ("adaptive", "extended")
        )
        losses = np.divide(*([summary["loss_Wh"] for summary in each] for each in (ours, extended))) - 1
        least = ""
        if changes is LIGHT_LOAD:
            least = f"{np.mean([*pool.map(least_excess_s, packs)]) / mean_of(extended):.2f}"
        ratio = mean_of(ours) / mean_of(extended)
        rows.append((case, f"{ratio:.2f}", least, f"{losses.mean():+.2%}", f"{losses.max():+.2%}"))
    table(("Case", "Against `extended`", "The least possible", "More loss", "On the worst seed"), rows)


HEADER = "Band excess (s)", "Balanced at (s)", "Temperature spread (K)", "Loss (Wh)", "Solve (ms)"

if __name__ == "__main__":
    with concurrent.futures.ProcessPoolExecutor(
        usable_cores(), mp_context=multiprocessing.get_context("spawn")
    ) as workers:
        for benchmark in (ten_seeds, other_scenarios, adaptive, more_seeds):
            if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                benchmark(workers)
