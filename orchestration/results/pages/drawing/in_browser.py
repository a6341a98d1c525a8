"""Charts as the plain values that `charts.js` draws. They carry every recorded row, up to a page's limit."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from .....protocols import Array
from .....protocols.text import printable
from .....protocols.units import Unit
from .chart import Band, Chart, Estimates, Line
from .layout import Scale, curves_of, estimates_of, in_units, level_lines, scale_of, x_span_of, y_span_of
from .packing import Columns
from .thinning import WINDOWS_S, is_points, means, values_of, window_for

MOST_VALUES = 20_000_000  # in one page, of which that makes about 30 MB
_X_DIGITS, _Y_DIGITS = 15, 7
_COARSE_WINDOWS = 4000  # in a curve whose rows are left out
_FEW_LINES = 6  # a chart with more has one for each cell
_AS_STORED = Unit("")


def drawing(charts: Sequence[Chart], most_values: int = MOST_VALUES) -> dict[str, Any]:
    """The `figures`, whose curves name their `columns` by place, and what each size of `windows` is called."""
    curves, columns = [curves_of(chart) for chart in charts], Columns()
    coarse = _left_out(curves, most_values)
    figures = [_figure(chart, own, coarse, columns) for chart, own in zip(charts, curves, strict=True)]
    return {"figures": figures, "columns": columns.as_plain(), "windows": list(WINDOWS_S.items())}


def _left_out(charts: list[list[Line | Band]], room: int) -> set[int]:
    """The ids of the curves whose rows do not fit. Single cells give way first, and then the later charts."""
    first, last, left_out = [], [], set()
    for curves in charts:
        lines = [curve for curve in curves if isinstance(curve, Line)]
        first.append([curve for curve in curves if isinstance(curve, Band)])
        (last if len(lines) > _FEW_LINES else first).append(lines)
    for group in first + last:
        long = [curve for curve in group if len(curve.x) > _COARSE_WINDOWS]
        if (needed := sum(len(curve.x) * len(values_of(curve)) for curve in long)) <= room:
            room -= needed
        else:
            left_out.update(map(id, long))
    return left_out


def _figure(chart: Chart, curves: list[Line | Band], coarse: set[int], columns: Columns) -> dict[str, Any]:
    levels, estimates, x_span = level_lines(chart), estimates_of(chart), x_span_of(chart)
    x, y = scale_of(chart.x, *x_span), scale_of(chart.y, *y_span_of(chart.y, [*curves, *levels, *estimates]))
    is_time = chart.x.unit == "s" and not estimates  # which stays in seconds, as its unit changes with the zoom
    x_unit = _AS_STORED if is_time else x.unit

    def plain(curve: Line | Band, is_level: bool = False) -> dict[str, Any]:
        shown = in_units(curve, x_unit, y.unit)
        assert not isinstance(shown, Estimates)
        window = window_for(np.ptp(shown.x), _COARSE_WINDOWS) if id(curve) in coarse else 0
        at, values = _in_windows(shown, window) if window else (shown.x, values_of(shown))
        largest = max(map(abs, y.span)) / (1e3 if y.log else 1)
        own = max(float(np.abs(each[np.isfinite(each)]).max(initial=0.0)) for each in values.values())
        largest = min(largest, max(own, largest / 10))  # a small curve under a far limit keeps a digit more
        style = {key: getattr(shown, key, None) for key in ("name", "colour", "dash", "width", "legend", "envelope")}
        places = {name: columns.add(each, _Y_DIGITS, largest) for name, each in values.items()}
        places["x"] = columns.add(at, _X_DIGITS, float(np.abs(at).max()))
        return style | {"level": is_level, "window": window, "columns": places}

    return {
        "key": chart.key,
        "title": printable(chart.title),
        "note": chart.note,
        "x": _axis(x) | ({"span": x_span, "time": True} if is_time else {}),
        "y": _axis(y) | {"least": chart.y.least_span / y.unit.size},
        "curves": [*map(plain, curves), *(plain(level, True) for level in levels)],
        "estimates": [_estimates(in_units(each, x_unit, y.unit)) for each in estimates],
    }


def _axis(scale: Scale) -> dict[str, Any]:
    return asdict(scale) | {"label": scale.label, "unit": scale.unit.name, "size": scale.unit.size}


def _in_windows(curve: Line | Band, window: float) -> tuple[Array, dict[str, Array]]:
    """Where each window that has rows starts, their range in it, and a line's mean."""
    windows = curve.x // window
    starts = np.flatnonzero(np.diff(windows, prepend=-np.inf))
    low, high = (curve.y, curve.y) if isinstance(curve, Line) else (curve.low, curve.high)
    values = {"low": np.fmin.reduceat(low, starts), "high": np.fmax.reduceat(high, starts)}
    if isinstance(curve, Line) and not is_points(curve):
        values["y"] = means(curve.y, starts)
    return windows[starts] * window, values


def _estimates(estimates: Any) -> dict[str, Any]:
    """JSON has no NaN."""
    return {
        key: np.where(np.isfinite(value), value, None).tolist() if isinstance(value, np.ndarray) else value  # pyright: ignore
        for key, value in vars(estimates).items()
    }
