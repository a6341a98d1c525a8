"""A chart as the plain values that `charts.js` hands to Plotly."""

import base64
import html
from dataclasses import asdict
from typing import Any

import numpy as np

from .....protocols import Array
from .chart import Band, Chart, Line
from .layout import Scale, lay_out


def plotly_figure(chart: Chart) -> dict[str, Any]:
    layout = lay_out(chart)
    return {
        "key": layout.key,
        "title": layout.title,
        "note": layout.note,
        "x": _axis(layout.x),
        "y": _axis(layout.y),
        "data": [_band(trace) if isinstance(trace, Band) else _line(trace) for trace in layout.traces],
    }


def _axis(scale: Scale) -> dict[str, Any]:
    span = np.log10(scale.span).tolist() if scale.log else scale.span  # as Plotly takes a range
    return asdict(scale) | {"label": _plain(scale.label), "span": span}


def _plain(text: str) -> str:
    return html.escape(text, quote=False)  # Plotly reads markup in names


def _packed(values: Array) -> dict[str, str]:
    """In single precision, which halves a page, unless the values are far from zero for their range."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    dtype = "f8" if 0 < 1e3 * (high - low) < max(-low, high) else "f4"
    return {"dtype": dtype, "bdata": base64.b64encode(np.asarray(values, f"<{dtype}").tobytes()).decode()}


def _trace(curve: Line | Band, x: Array, y: Array, **style: Any) -> dict[str, Any]:
    name, points = _plain(curve.name), {"x": _packed(x), "y": _packed(y)}
    return points | {"name": name, "legendgroup": name, "showlegend": curve.legend, "mode": "lines"} | style


def _line(line: Line) -> dict[str, Any]:
    if line.dash == "points":
        return _trace(line, line.x, line.y, mode="markers", marker={"color": line.colour, "size": 3 * line.width})
    return _trace(line, line.x, line.y, line={"color": line.colour, "width": line.width, "dash": line.dash})


def _band(band: Band) -> dict[str, Any]:
    """A closed shape for each stretch between gaps, as Plotly would fill across them."""
    edges = np.flatnonzero(np.diff(np.isfinite(band.low + band.high), prepend=False, append=False)).reshape(-1, 2)
    x, y = (
        np.concatenate([[], *(np.r_[out[start:end], back[start:end][::-1], np.nan] for start, end in edges)])
        for out, back in ((band.x, band.x), (band.low, band.high))
    )
    colour = ",".join(map(str, bytes.fromhex(band.colour[1:])))
    outline = {"color": f"rgba({colour},0.45)", "width": 0.6}  # keeps a dip visible that is thinner than a pixel
    return _trace(band, x, y, line=outline, fill="toself", fillcolor=f"rgba({colour},0.2)", hoveron="points")
