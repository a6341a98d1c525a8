"""From a chart's description to what is drawn: its units and its ranges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from .....protocols import Array
from .....protocols.text import printable
from .....protocols.units import Unit, unit_for
from .chart import Axis, Band, Chart, Estimates, Level, Line
from .thinning import WINDOWS_S, picked, summarised, swings_too_fast, thinned, values_of, window_for

Drawn: TypeAlias = Line | Band | Estimates


@dataclass(frozen=True)
class Scale:
    """An axis in the unit that it is shown in."""

    title: str
    unit: Unit
    span: tuple[float, float]
    tick: float | None
    log: bool
    names: tuple[str, ...]

    @property
    def label(self) -> str:
        return printable(self.unit.label(self.title))


@dataclass(frozen=True)
class Layout:
    """A chart in the units that it is shown in."""

    key: str
    title: str
    note: str
    x: Scale
    y: Scale
    traces: list[Drawn]


def lay_out(chart: Chart) -> Layout:
    """For paper, which cannot zoom: with no more points than can be seen."""
    x_span = x_span_of(chart)
    curves, others = curves_of(chart), [*level_lines(chart), *estimates_of(chart)]
    note, (low, high), length = chart.note, y_span_of(chart.y, curves + others), x_span[1] - x_span[0]
    if chart.x.unit == "s" and swings_too_fast(curves, length, high - low):
        curves = summarised(curves, window_s := window_for(length))
        note = f"{note} Lines are means over each {WINDOWS_S[window_s]}, and shading is the range within it.".strip()
        low, high = y_span_of(chart.y, curves + others)
    x, y = scale_of(chart.x, *x_span), scale_of(chart.y, low, high)
    traces = [in_units(trace, x.unit, y.unit) for trace in (*map(thinned, curves), *others)]
    return Layout(chart.key, printable(chart.title), note, x, y, traces)


def curves_of(chart: Chart) -> list[Line | Band]:
    """Within the chart's span, and with the nearest point beyond each end, so that a curve reaches the frame."""
    start, end = x_span_of(chart)
    return [
        picked(each, slice(max(each.x.searchsorted(start, "right") - 1, 0), each.x.searchsorted(end) + 1))
        for each in chart.traces
        if isinstance(each, Line | Band) and len(each.x)
    ]


def level_lines(chart: Chart) -> list[Line]:
    x = np.array(x_span_of(chart))
    return [
        Line(level.name, x, np.full(2, value), level.colour, dash="dash", width=1, legend=not index)
        for level in chart.traces
        if isinstance(level, Level)
        for index, value in enumerate(level.values)
    ]


def estimates_of(chart: Chart) -> list[Estimates]:
    return [trace for trace in chart.traces if isinstance(trace, Estimates)]


def _extent(arrays: list[Array]) -> tuple[float, float]:
    finite = [known for values in arrays if len(known := values[np.isfinite(values)])]
    return (float(min(map(np.min, finite))), float(max(map(np.max, finite)))) if finite else (0.0, 0.0)


def _with_bars(values: Array, errors: Array) -> list[Array]:
    return [values, values - errors, values + errors]


def x_span_of(chart: Chart) -> tuple[float, float]:
    if points := estimates_of(chart):  # which must not sit on the frame
        return _padded(chart.x, *_extent([each for trace in points for each in _with_bars(trace.x, trace.x_error)]))
    start, end = chart.x.span or _extent([trace.x for trace in chart.traces if not isinstance(trace, Level)])
    return start, end if end > start else start + 1.0


def y_span_of(axis: Axis, traces: Sequence[Drawn]) -> tuple[float, float]:
    arrays = [
        values
        for each in traces
        for values in (_with_bars(each.y, each.y_error) if isinstance(each, Estimates) else values_of(each).values())
    ]
    return _padded(axis, *_extent(arrays))


def _padded(axis: Axis, low: float, high: float) -> tuple[float, float]:
    if axis.span:
        return axis.span
    if axis.log:
        return low / 1.2, high * 1.2
    height = max(high - low, axis.least_span, 1e-3 * max(-low, high)) or 1.0
    bottom = (low + high - height) / 2
    bottom = max(bottom, 0.0) if low > 0 else bottom  # what is positive gets no negative ticks
    return bottom - 0.05 * height, bottom + 1.05 * height


def scale_of(axis: Axis, low: float, high: float) -> Scale:
    unit = unit_for(axis.unit, max(-low, high))
    span, names = (unit.of(low), unit.of(high)), tuple(map(printable, axis.names))
    return Scale(axis.title, unit, span, axis.tick and axis.tick / unit.size, axis.log, names)


def in_units(trace: Drawn, x_unit: Unit, y_unit: Unit) -> Drawn:
    if isinstance(trace, Estimates):
        ys = {"y": y_unit.of(trace.y), "x_error": trace.x_error / x_unit.size, "y_error": trace.y_error / y_unit.size}
    else:
        ys = {name: y_unit.of(values.astype(float)) for name, values in values_of(trace).items()}
    if isinstance(trace, Line) and len(trace.x) == 1:
        trace = replace(trace, dash="points")
    return replace(trace, name=printable(trace.name), x=x_unit.of(trace.x), **ys)
