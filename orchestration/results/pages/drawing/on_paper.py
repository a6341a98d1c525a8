"""A chart as a Matplotlib figure, for a notebook or a paper. It needs no screen and leaves pyplot's state alone."""

import io
import itertools
import math
import textwrap
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from .chart import Band, Chart, Estimates
from .layout import Drawn, lay_out

_STYLES = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-.", "points": "o"}
_MARKERS = "osD^"
_POINTS_PER_PIXEL = 0.75
_LEGEND_CHARACTERS = 95  # what fits in one row
_MARK_CHARACTERS = 9  # the room that a sample of the line takes, with its gaps


class ChartFigure(Figure):
    """A figure that shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=110)
        return image.getvalue()

    def savefig(self, fname: Any, **options: Any) -> None:
        with mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # journals refuse the default Type 3 fonts
            super().savefig(fname, **options)


def draw(chart: Chart) -> Figure:
    """The chart on one pair of axes, `figure.axes[0]`, with its title, legend and note."""
    layout = lay_out(chart)
    with mpl.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):  # users' text stays text
        figure = ChartFigure(figsize=(7.2, 3.2), dpi=200, layout="constrained")
        axes = figure.add_subplot(xlabel=layout.x.label, ylabel=layout.y.label, xlim=layout.x.span, ylim=layout.y.span)
        drawn = [(trace, _draw(axes, trace)) for trace in layout.traces]
        for axis, scale in ((axes.xaxis, layout.x), (axes.yaxis, layout.y)):
            if scale.tick:
                axis.set_major_locator(MultipleLocator(scale.tick))
        axes.ticklabel_format(style="plain", useOffset=False)
        if layout.x.names:
            axes.set_xticks(range(len(layout.x.names)), [textwrap.fill(name, 24) for name in layout.x.names])
        if layout.y.log:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:,g}")
        axes.grid(color="#e3e6ea", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
        figure.suptitle(layout.title, x=0.01, ha="left", weight="bold", size=10)
        if named := {trace.name: artist for trace, artist in drawn if getattr(trace, "legend", True)}:
            place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
            axes.legend(
                named.values(), named.keys(), ncols=_legend_columns(list(named)), frameon=False, fontsize=8, **place
            )
        if layout.note:
            figure.supxlabel(textwrap.fill(layout.note, 125), x=0.01, ha="left", size=7.5, color="#555555")
    return figure


def _legend_columns(names: list[str]) -> int:
    """As few rows as fit the axes' width, filled evenly."""
    widths = sorted((len(name) + _MARK_CHARACTERS for name in names), reverse=True)
    most = max(sum(total <= _LEGEND_CHARACTERS for total in itertools.accumulate(widths)), 1)
    return math.ceil(len(names) / math.ceil(len(names) / most))


def _draw(axes: Axes, trace: Drawn) -> Any:
    if isinstance(trace, Estimates):
        form = _MARKERS[trace.shape % len(_MARKERS)] + "-" * trace.joined
        sizes = {"linewidth": 1, "markersize": 4.5, "capsize": 2}
        return axes.errorbar(
            trace.x, trace.y, trace.y_error, trace.x_error, form, color=trace.colour, label=trace.name, **sizes
        )
    if isinstance(trace, Band):
        face, edge = to_rgba(trace.colour, 0.2), to_rgba(trace.colour, 0.45)
        return axes.fill_between(
            trace.x, trace.low, trace.high, facecolor=face, edgecolor=edge, linewidth=0.45, label=trace.name
        )
    width = _POINTS_PER_PIXEL * trace.width
    style = {"color": trace.colour, "linewidth": width, "markersize": 3 * width, "label": trace.name}
    return axes.plot(trace.x, trace.y, _STYLES[trace.dash], **style)[0]
