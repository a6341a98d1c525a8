"""Figures and tables outside the report: in scripts and in notebooks."""

import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.io

import packloop
from packloop.orchestration.results.measures import measure_rows
from packloop.orchestration.results.pages.drawing.chart import Axis, Band, Chart, Line
from packloop.orchestration.results.pages.drawing.in_browser import drawing
from packloop.orchestration.results.pages.drawing.layout import lay_out
from packloop.orchestration.results.pages.drawing.on_paper import draw
from packloop.orchestration.tools.cells.report import charts as fit_charts
from support import SMALL, fused

DAY_S = 86_400
EQUAL = {"planner.method": "equal"}
FAN = """
from dataclasses import dataclass
import numpy as np
from packloop.protocols import Array, Component

@dataclass
class State:
    power_W: float
    air_K: Array
    on: bool
    mode: str

class Fan(Component):
    outputs = {"state": State}

    def step(self, time_ns, inputs):
        return {"state": State(time_ns / 1e6, np.array([300.0, 310.0]), True, "=A1")}
"""


def laid_out(*traces, unit=""):
    return lay_out(Chart("", "", Axis("Value", unit), list(traces)))


def curves(figure):
    return {line.get_label(): line.get_xydata().T for line in figure.axes[0].lines}


def test_thinning_keeps_every_peak():
    time_s, values = np.arange(864_001.0), np.zeros(864_001)
    values[[1234, 500_001, 864_000]] = 7, -9, 3
    line, band = laid_out(Line("", time_s, values), Band("", time_s, values, values)).traces
    assert set(line.y) == {0, 7, -9, 3} and (band.low.min(), band.high.max()) == (-9, 7)
    assert max(len(line.x), len(band.x)) < 2000


def test_thinning_keeps_a_gap_and_its_edges():
    time_s = np.arange(100_000.0)
    (line,) = laid_out(Line("", time_s, np.where(time_s == 5050, np.nan, time_s))).traces
    (gap,) = np.flatnonzero(np.isnan(line.y))
    assert (line.y[gap - 1], line.y[gap + 1]) == (5049, 5051)


def test_a_year_of_daily_swings_is_drawn_as_each_days_mean_and_range():
    time_s = np.arange(0, 365 * DAY_S + 1, 900.0)
    day = time_s // DAY_S
    layout = laid_out(Line("power", time_s, 1e3 * day + 2e6 * np.sin(2 * np.pi * time_s / DAY_S)), unit="W")
    band, line = layout.traces
    assert (layout.x.label, layout.y.label) == ("Time (days)", "Value (MW)") and "each day" in layout.note
    assert line.y == pytest.approx(1e-3 * np.arange(365), abs=2e-5)
    assert band.high[::2] - band.low[::2] == pytest.approx(4)


def test_small_daily_swings_on_a_season_are_drawn_as_a_range_too_and_rare_points_stay():
    time_s = np.arange(0, 365 * DAY_S, 3600.0)
    values = 10 * np.sin(time_s / 5e6) + np.sin(2 * np.pi * time_s / DAY_S)
    band, line, points = laid_out(Line("", time_s, values), Line("", time_s[:2], values[:2], dash="points")).traces
    assert isinstance(band, Band) and len(line.x) == 365 and points.y.tolist() == values[:2].tolist()


def test_rounding_noise_is_not_magnified():
    noise = 1e-13 * np.random.default_rng(0).normal(size=5000)
    layout = laid_out(Line("", np.arange(5000.0), 400 + noise), unit="V")
    assert np.ptp(layout.y.span) > 0.1 and not layout.note
    run = fused({"pack": {"cells": 4}, "demand": {"profile": {"kind": "constant", "power_W": 30}}} | EQUAL)
    for name in set(run.figure_names) - {"solve"}:
        axes = run.plot(name).axes[0]
        assert np.ptp(axes.get_ylim()) > 1e-3 and "µ" not in axes.get_ylabel(), name


def test_a_figure_holds_the_runs_values_and_is_saved_with_no_browser():
    labels = ["$\\frac{a$", "_b", "<c>", "d\x1b"]
    run = fused({"pack.labels": labels})
    figure = run.plot("temperature")
    time_s, shown = curves(figure)["_b"]
    assert shown == pytest.approx(run.cells.query("cell == 1").temperature_K - 273.15, abs=1e-4)
    assert time_s.tolist() == run.pack.time_s.tolist() and figure.axes[0].get_ylabel() == "Temperature (°C)"
    assert [each.get_text() for each in figure.axes[0].get_legend().get_texts()][1:] == [*labels[:3], "d\\x1b"]
    for suffix, start in (("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")):
        figure.savefig(f"figure.{suffix}")
        assert Path(f"figure.{suffix}").read_bytes().startswith(start)
    assert b"/Type3" not in Path("figure.pdf").read_bytes() and figure._repr_png_().startswith(b"\x89PNG")
    assert run.plot("soc", span_s=(2, 4)).axes[0].get_xlim() == (2, 4)
    assert list(curves(run.plot("theta"))) == ["θ1 SoC", "θ2 temperature", "θ3 resistance"]
    with pytest.raises(packloop.InputError, match=r"no figure called 'health'\. Choose from: power, soc, "):
        run.plot("health")
    with pytest.raises(packloop.InputError, match="within 0 to 10 s"):
        run.plot("soc", span_s=(20, 30))


def test_a_figure_says_when_its_rows_miss_the_peaks():
    pulse = {"profile": {"kind": "steps", "times_s": [0, 4, 6], "powers_W": [10, 50, 10]}}
    seen, missed = (fused({"demand": pulse, "record.period_s": period_s} | EQUAL) for period_s in (0.1, 10))
    highest_A = missed.summary["extremes"]["current_A"][1]
    assert missed.plot("current").get_supxlabel().endswith(f"to {highest_A:.4g} A.")
    assert missed.cells.current_A.max() < highest_A / 2 and "miss" not in seen.plot("current").get_supxlabel()


def test_a_large_parameter_does_not_flatten_the_others():
    run = fused({"planner.policy": "extended"})
    theta, drawn = np.stack(run.plans.theta), curves(run.plot("theta"))
    assert drawn["θ4 SoC edge ÷ 10"][1] == pytest.approx(theta[:, 3] / 10)
    assert drawn["θ1 SoC"][1] == pytest.approx(theta[:, 0])


def test_a_fits_figures_show_a_wide_range_an_untested_temperature_and_a_gap_in_the_log():
    resistance = {"soc": [0, 1], "temperature_C": [0, 40], "values": [[5.0, 0.05], [0.1, 0.02]]}
    keys = {"ocv_V": {"soc": [0, 1], "values": [3, 4]}, "resistance_ohm": resistance, "rc_pairs": []}
    time_s, volts = np.r_[0:100.0, 5000:5100.0], np.full(200, 3.7)
    trial = SimpleNamespace(
        name="a", fitted=True, time_s=time_s, measured_V=volts, model_V=volts + 0.2, measured_K=None
    )
    fit = SimpleNamespace(keys=keys | {"valid": {"soc": [0, 1], "temperature_C": [0, 25]}}, trials=[trial])
    _, ohms, _, error = fit_charts(fit)
    figure, in_page = draw(ohms), drawing([ohms])["figures"][0]["y"]
    assert figure.axes[0].get_yscale() == "log" and curves(figure)["40 °C, extrapolated"][1].tolist() == [100, 20]
    assert in_page["log"] and in_page["span"] == pytest.approx(figure.axes[0].get_ylim())
    assert curves(draw(error))["model − measured"][1][99:102] == pytest.approx([200, np.nan, 200], nan_ok=True)


def test_a_long_run_has_a_typical_day():
    periods = dict.fromkeys(("plant.period_s", "demand.period_s", "record.period_s", "planner.period_s"), 1800)
    demand = {"profile": {"kind": "square", "power_W": 0.5, "half_period_s": DAY_S / 2}}
    run = fused({"duration_s": 4 * DAY_S, "demand": demand} | periods | EQUAL)
    hours, power_W = curves(run.plot("typical-day"))["delivered by the pack"]
    assert hours.tolist() == (np.arange(48) / 2).tolist()
    assert power_W[[6, 18, 30, 42]] == pytest.approx([0.5, 0.5, -0.5, -0.5], abs=0.02)
    assert run.plot("soc").axes[0].get_xlabel() == "Time (days)" and "typical-day" not in fused(EQUAL).figure_names


def test_a_comparison_tells_never_from_not_measured_and_keeps_equal_curves_visible():
    emptied = fused({"pack.initial_soc": 0.0525, "name": "<i>"} | EQUAL, out="emptied")
    full, same = fused(EQUAL, out="<full>"), fused(EQUAL, out="same")
    same.summary = {key: value for key, value in same.summary.items() if key not in ("discharged_Wh", "first_empty")}
    comparison = packloop.compare([emptied, full, same])
    row = next(row for row in comparison.shown_measures() if row[0].startswith("Delivered until the first cell"))
    until_Wh = emptied.summary["first_empty"]["delivered_Wh"]
    assert row == [
        "Delivered until the first cell is empty, net (mWh)",
        f"{1e3 * until_Wh:.5g}",
        "never",
        "not measured",
    ]
    table = comparison.table
    assert (table.dtypes == "float64").all() and table.first_empty_Wh["emptied"] == until_Wh
    assert table.first_empty_s["<full>"] == full.measures["first_empty_s"] == math.inf
    assert math.isnan(table.first_empty_s["same"])
    assert ["Loss (Wh)", f"{emptied.summary['loss_Wh']:.5g}"] in [row[:2] for row in comparison.measures]
    _, under, over = comparison.plot("delivered_W").axes[0].lines
    assert under.get_linewidth() > over.get_linewidth() and under.get_linestyle() != over.get_linestyle()
    assert "<th>&lt;full&gt;</th>" in comparison._repr_html_() and "&lt;i&gt;" in emptied._repr_html_()
    full.summary["status"] = "interrupted"
    with pytest.warns(UserWarning, match="'<full>' has the status 'interrupted', so its row covers only a part"):
        assert len(comparison.table) == 3


def test_seeds_are_shown_as_a_mean_and_its_spread():
    seeds = [
        {"band_excess_s": 0, "loss_Wh": Wh, "balanced_at_s": at_s} for Wh, at_s in ((1_234_000, 5), (1_234_500, None))
    ]
    group = [row | {"status": "complete"} for row in seeds] + [{"status": "failed", "loss_Wh": 1}]
    rows = dict(measure_rows([group]))
    assert rows["Loss (MWh)"] == "1.2342 ± 0.00035" and rows["Balanced at (s)"] == "5, never in 1 of 2"
    assert dict(measure_rows([group], scaled=False))["Loss (Wh)"] == "1,234,200 ± 350"
    hour = {"status": "complete", "simulated_s": 3600, "discharged_Wh": 1500, "tracking_rms_W": 1e-6}
    rows = dict(measure_rows([[hour | {"loss_Wh": 8 + noise} for noise in (0, 1e-10)]]))
    assert (rows["Loss (Wh)"], rows["Tracking error, RMS (W)"]) == ("8 ± 0", "0 ± 0")


def test_an_earlier_run_never_shows_a_later_runs_tables():
    def run(power_W):
        demand = {"profile": {"kind": "constant", "power_W": power_W}}
        return fused({"duration_s": 3, "demand": demand} | EQUAL, out="out", overwrite=True)

    first = run(10)
    assert first.pack.demand_W.mean() == 10 and run(30).pack.demand_W.mean() == 30 and first.pack.demand_W.mean() == 10
    for use in (lambda: first.cells, first.plot, lambda: packloop.write_report(first), lambda: packloop.export(first)):
        with pytest.raises(packloop.InputError, match="overwritten or resumed"):
            use()
    assert packloop.open_run("out").summary["demand_Wh"] == pytest.approx(30 * 3 / 3600)


def test_signals_are_plotted_and_exported_and_their_text_stays_text():
    Path("fan.py").write_text(FAN)
    run = fused({"components.fan": {"class": "fan.py:Fan", "period_s": 1}} | EQUAL, report=True)
    power, air, *_ = names = [name for name in run.figure_names if name.startswith("fan.")]
    assert [name.rpartition(".")[2] for name in names] == ["power_W", "air_K", "on"]
    assert curves(run.plot(power))[power][1].tolist() == list(range(11))
    assert [run.plot(name).axes[0].get_ylabel() for name in (power, air)] == ["Value (kW)", "Value (°C)"]
    assert list(curves(run.plot(air))) == [f"{air}[0]", f"{air}[1]"] and len(curves(run.plot(f"{air}[1]"))) == 1
    assert f'"key":"{air}"' in (run.folder / "report.html").read_text()
    exported = pd.read_csv(packloop.export(run)[-1])
    assert exported[power].tolist() == run.signals[power].tolist() and set(exported.iloc[:, -1]) == {"'=A1"}
    matlab = scipy.io.loadmat(*packloop.export(run, "mat"), simplify_cells=True)["signals"]
    assert set(matlab[f"{air}_1".replace(".", "_")]) == {310} and fused(EQUAL).signals.empty


def test_a_sites_peak_the_cells_health_and_the_estimates_error_show():
    profile = {"kind": "steps", "times_s": [0, 36_000, 39_600], "powers_W": [10, 18, 10]}
    demand = {"profile": profile, "site": {"discharge_above_W": 12, "charge_below_W": 11}}
    plant = {"period_s": 600, "ageing": "schmalstieg-nmc", "estimator": "ekf", "sensor_noise": {"voltage_std_V": 0.005}}
    changes = {"duration_s": 2 * DAY_S, "demand": demand, "plant": plant, "record.period_s": 600}
    run = fused(changes | {"planner": {"method": "equal", "period_s": 600}}, report=True)
    cell, grid = run.cells.query("cell == 2"), curves(run.plot("grid"))
    assert (np.nanmax(grid["site"][1]), np.nanmax(grid["grid"][1])) == pytest.approx((18, 12))
    assert curves(run.plot("health"))["cell 2"][1] == pytest.approx(100 * cell.soh, abs=1e-4) and cell.soh.min() < 1
    error = 100 * (cell.soc_estimate - cell.soc)
    assert curves(run.plot("soc-error"))["cell 2"][1] == pytest.approx(error, abs=1e-4) and error.abs().max() > 0.01
    report = (run.folder / "report.html").read_text()
    assert "peaked at 18 W and the grid&#x27;s at 12 W, so the pack cut it by 6 W" in report
    assert all(words in report for words in (">Health<", ">SoC estimate<", "Final health (%)", "Worst SoC estimate"))
    assert run.measures["peak_cut_W"] == pytest.approx(6) and run.measures["first_worn_out_s"] == math.inf


def test_a_sweep_shows_as_a_table_and_its_measures_are_numbers():
    sweep = packloop.sweep(SMALL | {"planner": {"method": "equal"}}, {"name": ["<a>"]}, jobs=1)
    assert "<th>name=&lt;a&gt;</th>" in sweep._repr_html_() and "<td>never</td>" in sweep._repr_html_()
    assert sweep.table.loss_Wh[0] > 0 and sweep.table.balanced_at_s.dtype == float
    assert packloop.compare([sweep]).table.loss_Wh["name=<a>"] == sweep.table.loss_Wh[0]
    for alone in (sweep, sweep.folder, str(sweep.folder)):
        assert packloop.compare(alone).table.balanced_at_s.tolist() == [math.inf]
