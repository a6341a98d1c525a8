"""The charts of one run, each under the name that `Run.plot` takes."""

from collections.abc import Callable, Iterable
from functools import partial

from ....protocols import InputError
from . import cell_charts, pack_charts
from .drawing.chart import Chart, Level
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
MOST_SIGNAL_CHARTS = 24


def charts(data: Recorded, names: Iterable[str] | None = None) -> list[Chart]:
    """Of these charts, or of the report's, those that apply to the run."""
    if names is None:
        names = [*CHARTS, *list(pack_charts.signal_groups(data))[:MOST_SIGNAL_CHARTS]]
    return [chart for name in names if (chart := _chart(data, name))]


def chart_named(data: Recorded, name: str) -> Chart:
    if chart := _chart(data, name):
        return chart
    names = ", ".join(each.key for each in charts(data))
    cure = f"Choose from: {names}." if names else "It recorded no rows."
    raise InputError(f"this run has no figure called '{name}'. {cure}")


def _chart(data: Recorded, name: str) -> Chart | None:
    if not len(data.pack["time_s"]):
        return None
    title, make = CHARTS.get(name) or (name, partial(pack_charts.signal, name=name))
    y, traces, note, x = make(data)
    if all(isinstance(trace, Level) for trace in traces):
        return None
    return Chart(name, title, y, traces, note, x or data.time)
