"""From a chart's description to what is drawn: units, ranges, and few enough points that every peak survives."""

from dataclasses import dataclass, replace

import numpy as np

from .....protocols import Array
from .....protocols.clock import DAY_S
from .....protocols.text import printable
from .....protocols.units import Unit, quantity, unit_for
from .chart import Axis, Band, Chart, Level, Line

BUCKETS = 900  # about one for each pixel
_MOST_STROKES = 300  # a line that crosses the chart's height more often than this is a solid block
_LONG_S, _MOST_LONG_STROKES = 30 * DAY_S, 5  # over more days than these, small daily swings merge too
_MOST_WINDOWS = 400
_WINDOWS_S = {size_s: quantity(size_s, "s") for size_s in (1e-3, 1e-2, 0.1, 1, 10)} | {
    60: "minute",
    600: "10 minutes",
    3600: "hour",
    DAY_S: "day",
    7 * DAY_S: "week",
    28 * DAY_S: "four weeks",
}


@dataclass(frozen=True)
class Scale:
    label: str
    span: tuple[float, float]
    tick: float | None
    log: bool


@dataclass(frozen=True)
class Layout:
    """A chart in the units that it is shown in."""

    key: str
    title: str
    note: str
    x: Scale
    y: Scale
    traces: list[Line | Band]


def lay_out(chart: Chart) -> Layout:
    curves = [trace for trace in chart.traces if not isinstance(trace, Level)]
    x_span = chart.x.span or _extent([curve.x for curve in curves])
    x_span = x_span if x_span[1] > x_span[0] else (x_span[0], x_span[0] + 1.0)
    curves = [curve for curve in (_within(curve, *x_span) for curve in curves) if len(curve.x)]
    levels = [
        Line(level.name, np.array(x_span), np.full(2, value), level.colour, dash="dash", width=1, legend=not index)
        for level in chart.traces
        if isinstance(level, Level)
        for index, value in enumerate(level.values)
    ]
    note, (low, high) = chart.note, _y_span(chart.y, curves + levels)
    length = x_span[1] - x_span[0]
    strokes = max((_strokes(curve, high - low) for curve in curves if not _is_points(curve)), default=0.0)
    if chart.x.unit == "s" and strokes > (_MOST_LONG_STROKES if length > _LONG_S else _MOST_STROKES):
        wanted_s = length / _MOST_WINDOWS
        window_s = min((size_s for size_s in _WINDOWS_S if size_s >= wanted_s), default=max(_WINDOWS_S))
        curves = _summarised(curves, window_s)
        note = f"{note} Lines are means over each {_WINDOWS_S[window_s]}, and shading is the range within it.".strip()
        low, high = _y_span(chart.y, curves + levels)
    x_unit, y_unit = unit_for(chart.x.unit, max(map(abs, x_span))), unit_for(chart.y.unit, max(-low, high))
    return Layout(
        chart.key,
        printable(chart.title),
        note,
        _scale(chart.x, x_unit, *x_span),
        _scale(chart.y, y_unit, low, high),
        [_shown(_thinned(curve), x_unit, y_unit) for curve in curves + levels],
    )


def _ys(curve: Line | Band) -> dict[str, Array]:
    return {"y": curve.y} if isinstance(curve, Line) else {"low": curve.low, "high": curve.high}


def _is_points(curve: Line | Band) -> bool:
    return isinstance(curve, Line) and curve.dash == "points"


def _picked(curve: Line | Band, rows: slice | np.ndarray) -> Line | Band:
    return replace(curve, x=curve.x[rows], **{name: values[rows] for name, values in _ys(curve).items()})


def _within(curve: Line | Band, start: float, end: float) -> Line | Band:
    """With the nearest point beyond each end, so that the curve reaches the frame."""
    return _picked(curve, slice(max(curve.x.searchsorted(start, "right") - 1, 0), curve.x.searchsorted(end) + 1))


def _extent(arrays: list[Array]) -> tuple[float, float]:
    finite = [known for values in arrays if len(known := values[np.isfinite(values)])]
    return (float(min(map(np.min, finite))), float(max(map(np.max, finite)))) if finite else (0.0, 0.0)


def _y_span(axis: Axis, curves: list[Line | Band]) -> tuple[float, float]:
    if axis.span:
        return axis.span
    low, high = _extent([values for curve in curves for values in _ys(curve).values()])
    if axis.log:
        return low / 1.2, high * 1.2
    height = max(high - low, axis.least_span, 1e-3 * max(-low, high)) or 1.0
    bottom = (low + high - height) / 2
    bottom = max(bottom, 0.0) if low > 0 else bottom  # what is positive gets no negative ticks
    return bottom - 0.05 * height, bottom + 1.05 * height


def _scale(axis: Axis, unit: Unit, low: float, high: float) -> Scale:
    tick = axis.tick and axis.tick / unit.size
    return Scale(printable(unit.label(axis.title)), (unit.of(low), unit.of(high)), tick, axis.log)


def _strokes(curve: Line | Band, height: float) -> float:
    """How many times the curve's ups and downs add up to the chart's height."""
    return max(float(np.nansum(np.abs(np.diff(values)))) for values in _ys(curve).values()) / height


def _summarised(curves: list[Line | Band], window_s: float) -> list[Line | Band]:
    """Each line as its mean over each window, and each band or envelope as its range there."""
    bands, lines = [], []
    for curve in curves:
        if _is_points(curve):
            lines.append(curve)
            continue
        # The run's last instant would be a window of its own, whose mean is not one.
        windows = np.minimum(curve.x // window_s, max(round(curve.x[-1] / window_s) - 1, 0))
        starts = np.flatnonzero(np.diff(windows, prepend=-np.inf))
        if isinstance(curve, Band):
            bands.append(_ranges(curve, starts))
            continue
        if curve.envelope:
            bands.append(_ranges(Band(curve.name, curve.x, curve.y, curve.y, curve.colour, legend=False), starts))
        lines.append(replace(curve, x=_means(curve.x, starts), y=_means(curve.y, starts)))
    return bands + lines


def _means(values: Array, starts: np.ndarray) -> Array:
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(np.where(known, values, 0), starts, dtype=float) / np.add.reduceat(known, starts)


def _ranges(band: Band, starts: np.ndarray) -> Band:
    """The lowest and the highest value from each of these rows to the next."""
    ends = np.append(starts[1:], len(band.x)) - 1
    low, high = np.fmin.reduceat(band.low, starts).repeat(2), np.fmax.reduceat(band.high, starts).repeat(2)
    return replace(band, x=np.column_stack((band.x[starts], band.x[ends])).ravel(), low=low, high=high)


def _thinned(curve: Line | Band) -> Line | Band:
    """The ends, and of each bucket the lowest and the highest point, and the first gap with its edges."""
    rows, size = len(curve.x), -(-len(curve.x) // BUCKETS)
    if rows <= 2 * BUCKETS:
        return curve
    if isinstance(curve, Band):
        return _ranges(curve, np.arange(0, rows, size))
    buckets = np.pad(curve.y, (0, -rows % size), "edge").reshape(-1, size)
    low, high = np.where(np.isnan(buckets), np.inf, buckets), np.where(np.isnan(buckets), -np.inf, buckets)
    starts = size * np.arange(len(buckets))
    gaps = (starts + np.isnan(buckets).argmax(axis=1))[np.isnan(buckets).any(axis=1)]
    picked = [(0, rows - 1), starts + low.argmin(axis=1), starts + high.argmax(axis=1), gaps - 1, gaps, gaps + 1]
    return _picked(curve, np.unique(np.concatenate(picked).clip(0, rows - 1)))


def _shown(curve: Line | Band, x_unit: Unit, y_unit: Unit) -> Line | Band:
    if isinstance(curve, Line) and len(curve.x) == 1:
        curve = replace(curve, dash="points")
    ys = {name: y_unit.of(values) for name, values in _ys(curve).items()}
    return replace(curve, name=printable(curve.name), x=x_unit.of(curve.x), **ys)
