"""The report, the comparison and the live page of runs with several loops."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from browser import browsing, drawn, visit

import packloop
from packloop.orchestration.results.pages.wiring import failing_links, wiring
from packloop.orchestration.tools.watch.follower import Follower
from packloop.orchestration.tools.watch.sweep_follower import SweepFollower
from support import cli, started, stepping

TWO = {
    "duration_s": 20,
    "placement": "fused",
    "planner": {"method": "equal"},
    "pack": {"initial_soc": {"uniform": [0.5, 0.7]}, "resistance_ohm": {"uniform": [0.03, 0.04]}},
    "loops": {
        "north": {
            "pack": {"cells": 5},
            "demand": {"profile": {"kind": "constant", "power_W": 40}, "noise_W": 3},
            "controller": {"inputs": {"measurement": {"loss": 0.3}}},
        },
        "south": {
            "pack": {"cells": 3},
            "demand": {"profile": {"kind": "constant", "power_W": 300}},
            "record": {"period_s": 2},
        },
    },
}


def table_of(page, title):
    rows = page.locator(f"section:has(h2:text-is('{title}')) tr")
    head, *body = rows.evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.textContent))")
    return {row[0]: dict(zip(head, row, strict=True)) for row in body}


@pytest.mark.isolated
def test_the_report_has_the_totals_each_loop_and_each_failing_link():
    run = packloop.run(TWO, out="out")
    with browsing(viewport={"width": 390, "height": 800}) as page:
        visit(page, "out/report.html")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        loops = table_of(page, "Loops")
        for name, each in {"All loops": run, **run.loops}.items():
            assert float(loops[name]["Loss (mWh)"]) == pytest.approx(1e3 * each.measures["loss_Wh"], rel=1e-4)
        assert drawn(page, "power")[0]["demand"][1][:-1] == pytest.approx(run.pack.demand_W[:-1], rel=1e-6)
        for name, (time_s, percent) in drawn(page, "soc_mean")[0].items():
            own = run.loops.get(name).pack
            assert time_s == pytest.approx(own.time_s) and percent == pytest.approx(100 * own.soc_mean, rel=1e-6)
        (link,) = (link for link in run.summary["links"] if "sent" in link)
        row = table_of(page, "Links that fail")["north.plant.measurement to north.controller.measurement"]
        assert (int(row["Lost"]), float(row["Oldest (s)"])) == (link["lost"], pytest.approx(link["max_age_s"]))
        page.click("a:text-is('south')")
        page.wait_for_selector("#soc-deviation")
        page.click("a:text-is('the whole run')")
        page.wait_for_selector("#soc_mean")
    assert all(run.plot(name).axes for name in run.figure_names) and "bus_V" in run.figure_names
    with pytest.raises(packloop.InputError, match=r"run\.loops\['north'\]\.plot\('theta'\)"):
        run.plot("theta")


def test_a_comparison_has_the_totals_and_each_loop_with_paired_differences():
    study = packloop.sweep(TWO, {"planner.method": ["equal", "fixed"]}, 3, out="study", jobs=1)
    found = packloop.compare(study, "page.html", baseline={"planner.method": "equal"})
    packloop.compare(study, "table.csv", baseline={"planner.method": "equal"})
    table, runs = pd.read_csv("table.csv").set_index("measure"), [f"study/{row['folder']}" for row in study.rows]
    for prefix, loop in (("", ""), ("north.", "loops/north"), ("south.", "loops/south")):
        loss_Wh = np.array([packloop.open_run(Path(run, loop)).measures["loss_Wh"] for run in runs])
        equal, fixed = (loss_Wh[study.table["planner.method"] == each] for each in ("equal", "fixed"))
        interval = scipy.stats.ttest_rel(fixed, equal).confidence_interval()
        assert table.loc[f"{prefix}loss_Wh", ["low", "high"]].tolist() == pytest.approx(interval)
    assert found.table.loss_Wh.tolist() == pytest.approx(sum(each.table.loss_Wh for each in found.loops.values()))
    shown = {row[0]: row[1] for row in found.shown_measures()}
    assert "Demand" in shown["south: Verdict"] and "Demand" not in shown["north: Verdict"]
    page = Path("page.html").read_text("utf-8")
    assert all(f"Against the baseline: {name}" in page for name in ("all loops", "north", "south"))
    assert '"key":"south.soc_spread"' in page and found.loops["south"].plot("bus_V").axes
    assert "Measures: south" in SweepFollower(Path("study")).state()["before"]


def test_single_runs_meet_a_baseline_by_a_key_of_their_loops_and_may_lack_a_loop():
    for method in ("equal", "fixed"):
        packloop.run(TWO, {"planner.method": method}, out=method, report=False)
    assert re.search(r"north: Δ Loss", cli("compare", "equal", "fixed", "--baseline", "planner.method=equal"))
    packloop.run({key: TWO[key] for key in ("duration_s", "placement")} | TWO["loops"]["north"], out="one")
    loss_Wh = packloop.compare(["equal", "one"]).loops["north"].table.loss_Wh
    assert loss_Wh.notna().tolist() == [True, False]


@pytest.mark.slow
def test_the_live_page_follows_every_loop():
    Path("two.yaml").write_text(str(TWO | {"mode": "realtime", "duration_s": 600}))
    follower = Follower(Path("out"))
    with started("run", "two.yaml", "--out", "out", "--quiet"):
        stepping(past_s=6)
        state = follower.state()
    assert all(text in state["before"] for text in ("Under way", "Now in north: power", "Now in south", "All loops"))
    curves = {each["key"]: [curve["name"] for curve in each["curves"]] for each in state["drawing"]["figures"]}
    assert curves["soc_mean"] == ["north", "south"] and "delivered" in curves["power"]
    assert "south: Demand" in follower.state()["before"]


def test_copies_share_a_box_and_each_of_their_links_has_a_row():
    names = [f"agent.{index}" for index in range(100)]
    counts = {"delay_s": 0, "sent": 10, "lost": 4, "bursts": 2, "overtaken": 0, "mean_age_s": 1.5, "max_age_s": 3}
    links = [{"from": f"{names[n - 1]}.offer", "to": f"{names[n]}.neighbours[0]", **counts} for n in range(100)]
    links.append({"from": "ems.order", "to": "agent.0.order", "delay_s": 0})
    summary = {"components": {name: {"host": "main", "period_s": 1} for name in names}, "links": links}
    texts = re.findall(r"<text.*?>(.*?)<", wiring(summary))
    assert sorted(texts) == sorted(["agent × 100", "every 1 s", "ems", "outside this loop", "offer", "order"])
    assert failing_links(summary).count("<td>10</td><td>4</td><td>40</td><td>2</td>") == 100
