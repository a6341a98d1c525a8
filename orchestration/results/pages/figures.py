"""The charts of one run, each under the name that `Run.plot` takes."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from ....protocols import InputError
from . import cell_charts, pack_charts
from .drawing.chart import Chart, Level
from .overlays import CURVES, MOST_DRAWN, overlaid
from .recorded import Contents, Recorded

CHARTS: dict[str, tuple[str, Callable[[Recorded], Contents]]] = {
    "power": ("Demand and delivered power", pack_charts.power),
    "grid": ("The site's load and the grid's power", pack_charts.grid),
    "typical-day": ("Power on a typical day", pack_charts.typical_power),
    "typical-day-soc": ("SoC on a typical day", pack_charts.typical_soc),
    "soc": ("State of charge", cell_charts.soc),
    "soc-deviation": ("SoC against the pack's mean", cell_charts.soc_deviation),
    "soc-error": ("The error of the SoC estimate", cell_charts.soc_error),
    "health": ("State of health", cell_charts.health),
    "temperature": ("Temperature", cell_charts.temperature),
    "temperature-deviation": ("Temperature against the pack's mean", cell_charts.temperature_deviation),
    "current": ("Current", cell_charts.current),
    "voltage": ("Terminal voltage", cell_charts.voltage),
    "theta": ("Policy parameters θ", pack_charts.theta),
    "psr": ("Power-sharing ratios", cell_charts.psr),
    "reference": ("Reference powers", cell_charts.reference),
    "bus": ("Bus voltage", pack_charts.bus),
    "correction": ("The controller's correction", pack_charts.correction),
    "solve": ("Solve time", pack_charts.solve),
}
# Those of a run with loops. The first is of their sum, and the others have a line for each loop.
LOOP_CHARTS = ("power", "delivered_W", "grid_W", "soc_mean", "soc_spread", "temperature_max_K", "bus_V")
MOST_SIGNAL_CHARTS = 24


def charts(data: Recorded, names: Iterable[str] | None = None) -> list[Chart]:
    """Of these charts, or of the report's, those that apply to the run."""
    if names is None:
        names = [*(LOOP_CHARTS if data.loops else CHARTS), *list(pack_charts.signal_groups(data))[:MOST_SIGNAL_CHARTS]]
    return [chart for name in names if (chart := _chart(data, name))]


def chart_named(data: Recorded, name: str) -> Chart:
    if chart := _chart(data, name):
        return chart
    names = ", ".join(each.key for each in charts(data))
    cure = f"Choose from: {names}." if names else "It recorded no rows."
    if data.loops:
        cure += f" A loop has more, as in run.loops[{next(iter(data.loops))!r}].plot({name!r})."
    raise InputError(f"this run has no figure called '{name}'. {cure}")


def _chart(data: Recorded, name: str) -> Chart | None:
    if not len(data.pack["time_s"]):
        return None
    if data.loops and name in CURVES:
        return _of_each_loop(data, name)
    own = {"power": ("Demand and delivered power of all loops", pack_charts.power)} if data.loops else CHARTS
    title, make = own.get(name) or (name, partial(pack_charts.signal, name=name))
    y, traces, note, x = make(data)
    if all(isinstance(trace, Level) for trace in traces):
        return None
    return Chart(name, title, y, traces, note, x or data.time)


def _of_each_loop(data: Recorded, column: str) -> Chart | None:
    note = f"Only the first {MOST_DRAWN} loops are drawn." * (len(data.loops) > MOST_DRAWN)
    chart = overlaid([(name, [loop]) for name, loop in data.loops.items()][:MOST_DRAWN], column, note)
    return chart and replace(chart, x=data.time)
