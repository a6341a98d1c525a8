"""The report, comparisons, exports and replays, mostly through the command line."""

import csv
import os
import re
from pathlib import Path

import pandas as pd
import pytest
import scipy.io
from playwright.sync_api import sync_playwright

import packloop
from support import OFFLINE, cli, fused, own, scenario_file, tool

HOSTILE = '=1+1</script><img src=x onerror="document.title=1">[bold]\x1b[2J$body'
NAMED = {"name": HOSTILE, "pack.labels": [HOSTILE, "+b", "<b>c</b>", "@d"]}
FIGURES = [
    "power",
    "soc",
    "soc-deviation",
    "temperature",
    "temperature-deviation",
    "current",
    "voltage",
    "theta",
    "psr",
    "reference",
    "bus",
    "correction",
    "solve",
]


@pytest.mark.isolated
def test_reports_draw_offline_with_no_error_and_text_stays_text():
    run, other = fused(NAMED, report=True), fused({"planner.method": "equal"})
    comparison = packloop.compare([run, other], "comparison.html").report.absolute()
    problems = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=tool("chromium"), args=OFFLINE).new_page()
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on(
            "request",
            lambda request: request.url.startswith(("file:", "blob:", "data:")) or problems.append(request.url),
        )

        def drawn(path):
            page.goto(path.as_uri())
            page.wait_for_selector("body[data-drawn]", timeout=120_000)
            assert not page.query_selector_all("img")
            figures = page.query_selector_all(".figure")
            assert all(
                each.query_selector(".js-line[d]") and "(" in each.query_selector(".ytitle").text_content()
                for each in figures
            )
            return [each.get_attribute("id") for each in figures]

        assert len(drawn(comparison)) == 8 and "planner.method" in page.inner_text("body")
        assert drawn(run.folder / "report.html") == FIGURES
        assert page.text_content("h1") == HOSTILE and page.title().startswith("=1+1")
        assert "<b>c</b>" in page.text_content("#soc .legend")
        assert len(page.query_selector_all("#wiring .link")) == 11 and "Met throughout" in page.inner_text("#verdict")
        page.evaluate("Plotly.relayout('bus', {'xaxis.range': [2, 4]})")
        page.wait_for_function("document.getElementById('soc').layout.xaxis.range[1] == 4")
        page.dblclick("#power .nsewdrag", force=True)
        page.wait_for_function("document.getElementById('soc').layout.xaxis.range[1] == 10")
        with page.expect_download() as download:
            page.locator("#soc .modebar-btn").first.click()
        assert Path(download.value.path()).read_text().startswith("<svg")
    assert not problems


@pytest.mark.parametrize(
    "changes",
    [
        {"pack.cells": 10_000, "duration_s": 100, "plant.period_s": 1, "planner": {"method": "equal", "period_s": 50}},
        {
            "pack.cells": 20,
            "duration_s": 86_400,
            **dict.fromkeys(("plant.period_s", "demand.period_s", "record.period_s"), 20),
            "planner": {"policy": "extended", "period_s": 20, "particles": 4, "horizon": 1},
            "demand.profile.half_period_s": 600,
        },
    ],
    ids=["10,000 cells", "a day"],
)
def test_a_large_run_gives_a_small_report(changes):
    assert (fused(changes, report=True).folder / "report.html").stat().st_size < 10e6


def test_the_report_names_the_worst_cells_and_lists_each_under_its_label():
    pack = {"cells": 3, "initial_soc": [0.5, 0.9, 0.4], "initial_temperature_K": [300, 298, 297]}
    bypass = [{"time_s": 5, "cell": 2, "kind": "bypass"}]
    run = fused({"pack": pack | {"labels": ["north", "south", "7"]}, "plant.events": bypass}, report=True)
    text = (run.folder / "report.html").read_text()
    assert re.search(r"In SoC: south at \+30\.00 %.* and cell 2 \(7\) at -20.*In temperature: north at \+1.67 K", text)
    rows = re.findall("<tr><td>(.*?)</td></tr>", re.search("<h2>The cells</h2>.*?</table>", text)[0])
    names, final_soc, _, _, hottest, peak_A, _ = zip(*(row.split("</td><td>") for row in rows), strict=True)
    serving = run.cells[run.cells.in_service].groupby("cell")
    assert names == ("north", "south", "cell 2 (7) (bypassed)")
    for shown, values in (
        (final_soc, 100 * serving.soc.last()),
        (hottest, serving.temperature_K.max() - 273.15),
        (peak_A, serving.current_A.apply(lambda each: each.abs().max())),
    ):
        assert list(map(float, shown)) == pytest.approx(values.tolist(), abs=0.006)


def test_compare_shows_measures_and_what_differs():
    runs = [fused({"planner.method": method}, out=method) for method in ("enki", "equal")]
    lines = cli("compare", "enki", "equal").splitlines()
    assert ["Loss", "(mWh)", *(f"{1e3 * run.summary['loss_Wh']:.5g}" for run in runs)] in [
        each.split() for each in lines
    ]
    assert [each.split() for each in lines if each.startswith(("planner", "pack"))] == [
        ["planner.method", "enki", "equal"]
    ]


def test_compare_shows_a_file_that_changed_under_one_name_and_lists_that_differ_only_far_in():
    def run(power_W, last_soc):
        Path("load.csv").write_text(f"time_s,power_W\n0,{power_W}\n20,{power_W}\n")
        pack = {"cells": 9, "initial_soc": [0.5] * 8 + [last_soc]}
        return fused({"demand.profile": {"kind": "file", "path": "load.csv"}, "pack": pack, "planner.method": "equal"})

    rows = packloop.compare([run(10, 0.5), run(30, 0.6), run(10, 0.5)]).differences
    assert [row[0] for row in rows] == ["pack.initial_soc", "contents of load.csv (SHA-256)"]
    assert all(first == third != second for _, first, second, third in rows)


def test_exports_hold_the_same_values_and_text_stays_text():
    run = fused(NAMED, out="out")
    cli("export", "out")
    cells, plans = (pd.read_csv(f"out/export/{name}.csv") for name in ("cells", "plans"))
    assert cells.soc.equals(run.cells.soc) and plans.theta_2.tolist() == [theta[1] for theta in run.plans.theta]
    assert cells.label[:4].tolist() == [f"'{HOSTILE}", "'+b", "<b>c</b>", "'@d"]
    assert dict(csv.reader(Path("out/export/summary.csv").read_text().splitlines()))["name"] == f"'{HOSTILE}"
    matlab = scipy.io.loadmat(*packloop.export(run, "mat"), simplify_cells=True)
    assert (matlab["cells"]["current_A"].ravel() == run.cells.current_A).all() and matlab["cells"]["soc"].shape == (
        11,
        4,
    )
    assert (
        matlab["plans"]["theta_covariance"].shape == (11, 3, 3)
        and matlab["summary"]["loss_Wh"] == run.summary["loss_Wh"]
    )


def test_piped_output_is_plain_lines_and_a_terminal_gets_the_live_view():
    name = scenario_file(NAMED | {"placement": "fused", "mode": "realtime", "duration_s": 1.5})
    piped = cli("run", name)
    assert "\x1b" not in piped and "\r" not in piped and r"[bold]\x1b[2J" in piped
    shown = cli("run", name, env=os.environ | {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "200"})
    assert "\x1b[2J" not in shown and all(
        text in shown for text in ("━", "× real time", "SoC spread", "θ", "running", "missed")
    )
    assert cli("run", name, "--quiet") == ""


def test_replay_finds_the_first_difference():
    fused({"record.messages": True, "plant.sensor_noise": {"bus_std_V": 0.01}}, out="out")
    assert [packloop.replay("out", name).difference for name in ("demand", "plant", "planner")] == [None] * 3
    assert "same outputs in all 101 steps" in cli("replay", "out", "controller")
    difference = packloop.replay(
        "out", "plant", {"plant.events": [{"time_s": 2.5, "cell": 2, "kind": "bypass"}]}
    ).difference
    assert (difference.time_s, difference.where, difference.replayed != difference.recorded) == (
        2.5,
        "measurement.soc[2]",
        True,
    )
    assert "first differs at 0 s" in cli("replay", "out", "controller", "--set", "controller.kp_W_per_V=1", status=1)
    with pytest.raises(ZeroDivisionError):
        packloop.replay("out", "planner", own("planner", "FaultyPlanner", how="raise", when=3.0))
    with pytest.raises(packloop.InputError, match=r"record\.messages=true"):
        packloop.replay(fused(), "planner")
