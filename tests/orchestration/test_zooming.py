"""What a page draws at each zoom, against the run's own tables."""

from pathlib import Path

import numpy as np
import pytest
from browser import browsing, drawn, visit, zoom

from packloop.orchestration.results.pages.drawing import in_browser, page
from packloop.orchestration.results.pages.drawing.chart import Axis, Chart, Line
from support import fused

pytestmark = pytest.mark.isolated
DAY_S = 86_400


def assert_rows(points, time_s, values, start_s, end_s):
    """To the seventh digit of the axis, and with the nearest row beyond each end."""
    time_s, values = np.asarray(time_s), np.asarray(values)
    rows = slice(time_s.searchsorted(start_s, "right") - 1, time_s.searchsorted(end_s, "right") + 1)
    assert points[0] == pytest.approx(time_s[rows], rel=1e-14) and len(points[0]) > 2
    assert points[1] == pytest.approx(values[rows], abs=1e-6 * np.nanmax(np.abs(values)), nan_ok=True)


def test_a_zoom_into_a_load_step_shows_the_rows_and_the_dip_between_them():
    run = fused({"duration_s": 330, "planner.method": "equal"}, "rig-20", report=True)
    with browsing() as shown:
        visit(shown, run.folder / "report.html")
        lines, bands, note = drawn(shown, "bus")
        assert "Each pixel shows the range" in note and set(lines["recorded"][0]) < set(run.pack.time_s)
        lowest_V = run.summary["extremes"]["bus_V"][0]
        assert (
            np.nanmin(bands["range over every step"][1]) == pytest.approx(lowest_V) and lowest_V < run.pack.bus_V.min()
        )
        zoom(shown, "bus", 298.05, 302.05)
        lines, _, note = drawn(shown, "bus")
        assert_rows(lines["recorded"], run.pack.time_s, run.pack.bus_V, 298.05, 302.05)
        assert_rows(drawn(shown, "power")[0]["demand"], run.pack.time_s, run.pack.demand_W, 298.05, 302.05)
        assert not note


@pytest.mark.slow
def test_any_day_of_a_year_shows_its_rows_and_the_pointer_reads_them_all():
    run = fused({}, "container-year", report=True)
    assert (run.folder / "report.html").stat().st_size < 15e6
    rack, day = run.cells.query("cell == 7"), (200 * DAY_S, 201 * DAY_S)
    with browsing() as shown:
        visit(shown, run.folder / "report.html")
        lines, _, note = drawn(shown, "soc")
        daily = 100 * rack.soc[:-1].groupby(rack.time_s // DAY_S).mean()
        assert "means over each day" in note and lines["B3"][1] == pytest.approx(daily.to_numpy(), abs=1e-4)
        zoom(shown, "grid", *day)
        assert_rows(drawn(shown, "grid")[0]["site"], run.pack.time_s, run.pack.site_W / 1e6, *day)
        assert_rows(drawn(shown, "soc")[0]["B3"], rack.time_s, 100 * rack.soc, *day)
        assert_rows(drawn(shown, "current")[0]["B3"], rack.time_s, rack.current_A, *day)
        shown.hover("#soc .nsewdrag", force=True)
        noon = 100 * run.cells.query(f"time_s == {200.5 * DAY_S}").soc.to_numpy()
        rows = [row.split("\t")[1:] for row in shown.locator("#tip tr").all_inner_texts()[1:]]
        assert shown.inner_text("#tip caption") == "day 200, 12:00 (17,323,200 s)" and rows[7][0] == "B3"
        assert [float(text.removesuffix(" %")) for _, text in rows] == pytest.approx(noon, abs=1e-3)


def test_ten_years_keep_their_rows_and_what_does_not_fit_is_a_band_that_says_so(monkeypatch):
    time_s = np.arange(0, 3650 * DAY_S, 900.0) + 0.125
    noise = np.random.default_rng(0).normal(size=len(time_s))
    noise[300_010:300_020] = np.nan
    charts = [Chart(key, key, Axis("Value", "x"), [Line("<noise>", time_s, 1e9 * noise)]) for key in ("kept", "coarse")]
    monkeypatch.setattr(page, "drawing", lambda charts: in_browser.drawing(charts, len(time_s)))
    page.write_page(Path("page.html"), "", "", charts)
    day = (3125 * DAY_S + 1, 3126 * DAY_S - 1000)
    with browsing() as shown:
        visit(shown, "page.html")
        zoom(shown, "kept", *day)
        assert_rows(drawn(shown, "kept")[0]["&lt;noise>"], time_s, 1e9 * noise, *day)
        lines, bands, note = drawn(shown, "coarse")
        assert not lines and "range within each day" in note and "too large to hold the rows of <noise>" in note
        x, y = bands["&lt;noise>"]
        that_day = 1e9 * noise[time_s // DAY_S == 3125]
        assert y[x == 3125 * DAY_S] == pytest.approx([np.nanmin(that_day), np.nanmax(that_day)], rel=1e-5)
