"""Differences between a sweep's variants, and the tables, figures and page that show them."""

import json
import math
import subprocess
import threading
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browser import browsing, visit
from scipy import stats

import packloop
from packloop.orchestration.results.latex import escaped
from packloop.orchestration.results.statistics import against
from packloop.orchestration.tools.watch.server import WatchServer
from support import SMALL, cli, fused, tool

EQUAL = {"planner.method": "equal"}
HOSTILE = "=50 % & $x_1^2$ #{a} \\input{b} ~<|>\" [θ] Müller's 中"


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    vary = {"planner.method": ["enki", "equal"], "demand.profile.power_W": [20, 30]}
    return packloop.sweep(SMALL, vary, 3, out=tmp_path_factory.mktemp("sweep"), jobs=1)


def made_up(**variants):
    """A sweep's rows with these changes, one for each seed."""
    rows = [
        {"variant": f"name={name}", "name": name, "seed": seed, "status": "complete", "band_excess_s": 1.0} | changes
        for name, runs in variants.items()
        for seed, changes in enumerate(runs)
    ]
    return rows


def test_the_intervals_are_scipys_paired_ones_against_the_baseline_with_the_same_other_keys(swept):
    found = swept.against(EQUAL).set_index(["variant", "measure"])
    assert len(found.index.unique("variant")) == 2
    for power_W in (20, 30):
        ours, theirs = (
            swept.table[swept.table.variant == f"planner.method={method}, demand.profile.power_W={power_W}"]
            for method in ("enki", "equal")
        )
        for measure in ("loss_Wh", "band_excess_s"):
            row, test = found.loc[ours.variant.iloc[0], measure], stats.ttest_rel(ours[measure], theirs[measure])
            assert (row.low, row.high) == pytest.approx(tuple(test.confidence_interval()), rel=1e-9)
            assert row.difference == pytest.approx(ours[measure].mean() - theirs[measure].mean()) and row.pairs == 3
    shuffled = against(swept.rows[1::2] + swept.rows[::2], EQUAL)
    assert sorted(shuffled.low.dropna()) == pytest.approx(sorted(found.low.dropna()))


def test_failed_runs_and_what_never_happened_are_counted():
    def at(time_s):
        return {"balanced_at_s": time_s}

    failed = {"status": "failed", "balanced_at_s": 1e9}
    rows = made_up(
        a=[at(1), at(2), at(None), at(None), failed, at(5), at(6)],
        b=[at(2), at(4), at(3), at(None), at(1), at(None)],
        c=[failed] * 6,
        d=[at(7)],
    )
    a, c, d = against(rows, {"name": "b"}).query("measure == 'balanced_at_s'").itertuples()
    assert (a.difference, a.pairs, a.seeds, a.failed, a.never, a.baseline_never, a.unmeasured) == (
        -1.5,
        2,
        7,
        1,
        2,
        2,
        1,
    )
    assert math.isnan(c.difference) and (c.pairs, c.failed) == (0, 6)
    assert (d.difference, d.pairs) == (5, 1) and math.isnan(d.low)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"baseline": {"planner.method": "equl"}}, "no variant is planner.method=equl. Choose from: planner"),
        ({"baseline": {"pack.cells": 4}}, "every variant matches it"),
        ({"labels": ["a", "b"]}, "give 4 names that differ"),
        ({"labels": {"enki": "a"}}, "no variant is called 'enki'"),
        ({"measures": ["loss"]}, "Did you mean 'loss_Wh'"),
    ],
)
def test_a_wrong_option_is_refused_and_writes_nothing(swept, options, words):
    with pytest.raises(packloop.InputError, match=words):
        packloop.compare(swept, **options)
    assert not Path("runs").exists()


def test_the_tables_keep_users_text_as_text_and_the_latex_compiles(swept):
    labels = [HOSTILE, "*b, c", "[d]", "e--f"]
    options = [f"--labels={label}" for label in labels] + ["--baseline", "planner.method=equal"]
    assert "Δ Loss (mWh)" in cli("compare", swept.folder, *options, "--out", "new/all.tex")
    packloop.compare(swept, "new/few.tex", labels=labels[::-1], measures=["loss_Wh"])
    Path("paper.tex").write_text(r"\documentclass{article}\begin{document}\input{new/all}\input{new/few}\end{document}")
    done = subprocess.run([tool("pdflatex"), "-halt-on-error", "paper"], capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0 and b"Missing character" not in Path("paper.log").read_bytes(), done.stdout
    assert escaped("5 % of a_b [-1, θ] é") == r"5 \% of a\_b {[}$-$1, $\theta$] \'{e}"
    assert "never in the baseline" in Path("new/all.tex").read_text()

    packloop.compare(swept, "paired.csv", baseline=EQUAL, labels=labels)
    written, expected = pd.read_csv("paired.csv"), swept.against(EQUAL, labels)
    assert set(written.variant) == {f"'{HOSTILE}", "*b, c"} and set(expected.baseline) == {"[d]", "e--f"}
    assert written.high.to_numpy() == pytest.approx(expected.high.to_numpy(), nan_ok=True)
    means = pd.read_csv(packloop.compare(swept, "means.csv", measures=["loss_Wh"]).report)
    assert means["mean"].to_numpy() == pytest.approx(swept.table.groupby("variant").loss_Wh.mean().to_numpy())


def test_a_measure_is_drawn_against_a_swept_key_and_against_another(swept):
    comparison = packloop.compare(swept, "table.csv")
    seeds = 1e3 * swept.table.loss_Wh.to_numpy().reshape(4, 3)
    axes = comparison.plot("loss_Wh", against="demand.profile.power_W").axes[0]
    line, _, (_, bars) = axes.containers[1]
    assert line.get_xydata() == pytest.approx(np.c_[[20, 30], seeds[2:].mean(axis=1)])
    assert bars.get_segments()[0][:, 1] == pytest.approx(tuple(stats.ttest_1samp(seeds[2], 0).confidence_interval()))
    assert [each.get_text() for each in axes.get_legend().get_texts()] == [
        "planner.method=enki",
        "planner.method=equal",
    ]
    axes = comparison.plot("band_excess_s", against="loss_Wh").axes[0]
    assert [each[0].get_xdata()[0] for each in axes.containers] == pytest.approx(seeds.mean(axis=1))
    assert "3 never of 3" in comparison.plot("balanced_at_s").get_supxlabel()
    with pytest.raises(packloop.InputError, match=r"Did you mean 'planner\.method'"):
        comparison.plot("loss_Wh", against="planner.metod")


def test_single_runs_show_their_verdicts_and_no_rounding_noise():
    cold = fused({"limits.temperature_K": [299, 330], "limits.soc_band": 0.3} | EQUAL, out="cold")
    fine = fused({"limits.soc_band": 0.1 + 0.2} | EQUAL, out="fine")
    comparison = packloop.compare([cold, fine], "table.csv", baseline="fine")
    assert comparison.shown_measures()[1] == ["Verdict", "✗ Demand, Limits", "✓ no cross"]  # cold cells do not charge
    assert [row[0] for row in comparison.differences] == ["limits.temperature_K"]
    assert set(comparison.against({"limits.temperature_K": [299, 330]}).variant) == {"fine"}


@pytest.mark.isolated
def test_a_sweeps_page_sorts_links_to_each_report_and_fits_a_dark_phone(swept):
    assert "report.html" in cli("report", swept.folder)
    with browsing(viewport={"width": 390, "height": 800}, color_scheme="dark") as page:
        visit(page, swept.folder / "report.html")
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(22, 24, 28)"
        assert page.locator("#loss_Wh-planner\\.method .point").count() == 4
        by_loss = swept.table.groupby("variant").loss_Wh.mean().sort_values().index.tolist()
        for expected in (by_loss, by_loss[::-1]):
            page.locator("th >> text=Loss (mWh)").dispatch_event("click")
            assert page.locator("table").first.locator("td:first-child").all_inner_texts() == expected
        assert page.locator("a >> text=report").count() == 12
        page.locator("a >> text=report").last.click()
        page.wait_for_selector(f"text={swept.rows[-1]['variant']}, seed {swept.rows[-1]['seed']}")


def test_a_sweep_is_watched(swept):
    with WatchServer(swept.folder) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{server.url}state") as answer:
            state = json.load(answer)
    assert "Complete: 12 of 12 runs ended, and none failed." in state["before"] and state["drawing"]["figures"]


def test_a_report_says_where_it_is_and_what_was_overridden_also_after_a_resume():
    run = fused({"duration_s": 2, "pack.labels": list("<bcd"), "pack.cells": 4} | EQUAL, "paper-200", out="out")
    text = (packloop.resume(run, {"duration_s": 3}).folder / "report.html").read_text()
    assert f"Folder: {Path('out').absolute()}" in text and "Scenario: paper-200, with " in text
    assert all(words in text for words in ("duration_s=3", "planner.method=equal", "pack.labels=[&quot;&lt;"))
