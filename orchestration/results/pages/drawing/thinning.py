"""Few enough points to draw, among which every peak survives. In a page, `rows.js` does this anew at each zoom."""

from dataclasses import replace

import numpy as np

from .....protocols import Array
from .....protocols.clock import DAY_S
from .....protocols.units import quantity
from .chart import Band, Line

BUCKETS = 900  # about one for each pixel
_MOST_STROKES = 300  # a line that crosses the chart's height more often than this is a solid block
_LONG_S, _MOST_LONG_STROKES = 30 * DAY_S, 5  # over more days than these, small daily swings merge too
_MOST_WINDOWS = 400
WINDOWS_S = {size_s: quantity(size_s, "s") for size_s in (1e-3, 1e-2, 0.1, 1, 10)} | {
    60: "minute",
    600: "10 minutes",
    3600: "hour",
    DAY_S: "day",
    7 * DAY_S: "week",
    28 * DAY_S: "four weeks",
}


def values_of(curve: Line | Band) -> dict[str, Array]:
    return {"y": curve.y} if isinstance(curve, Line) else {"low": curve.low, "high": curve.high}


def is_points(curve: Line | Band) -> bool:
    return isinstance(curve, Line) and curve.dash == "points"


def picked(curve: Line | Band, rows: slice | np.ndarray) -> Line | Band:
    return replace(curve, x=curve.x[rows], **{name: values[rows] for name, values in values_of(curve).items()})


def window_for(length_s: float, most: int = _MOST_WINDOWS) -> float:
    """The shortest of the windows of which no more than `most` cover this length."""
    return min((size_s for size_s in WINDOWS_S if size_s * most >= length_s), default=max(WINDOWS_S))


def swings_too_fast(curves: list[Line | Band], length_s: float, height: float) -> bool:
    strokes = max((_strokes(curve, height) for curve in curves if not is_points(curve)), default=0.0)
    return strokes > (_MOST_LONG_STROKES if length_s > _LONG_S else _MOST_STROKES)


def _strokes(curve: Line | Band, height: float) -> float:
    """How many times the curve's ups and downs add up to the chart's height."""
    return max(float(np.nansum(np.abs(np.diff(values)))) for values in values_of(curve).values()) / height


def summarised(curves: list[Line | Band], window_s: float) -> list[Line | Band]:
    """Each line as its mean over each window, and each band or envelope as its range there."""
    bands, lines = [], []
    for curve in curves:
        if is_points(curve):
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
        lines.append(replace(curve, x=means(curve.x, starts), y=means(curve.y, starts)))
    return bands + lines


def means(values: Array, starts: np.ndarray) -> Array:
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(np.where(known, values, 0), starts, dtype=float) / np.add.reduceat(known, starts)


def _ranges(band: Band, starts: np.ndarray) -> Band:
    """The lowest and the highest value from each of these rows to the next."""
    ends = np.append(starts[1:], len(band.x)) - 1
    low, high = np.fmin.reduceat(band.low, starts).repeat(2), np.fmax.reduceat(band.high, starts).repeat(2)
    return replace(band, x=np.column_stack((band.x[starts], band.x[ends])).ravel(), low=low, high=high)


def thinned(curve: Line | Band) -> Line | Band:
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
    kept = [(0, rows - 1), starts + low.argmin(axis=1), starts + high.argmax(axis=1), gaps - 1, gaps, gaps + 1]
    return picked(curve, np.unique(np.concatenate(kept).clip(0, rows - 1)))
