"""Plotly figures as plain values, thinned so that a page stays small and its peaks survive."""

import base64
import html
from typing import Any, TypeAlias

import numpy as np

from ...protocols import Array

Trace: TypeAlias = dict[str, Any]
BUCKETS = 900
# Okabe and Ito's colours, which readers with the common kinds of colour blindness can tell apart.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED, BLACK = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#222222",
)
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, BLACK)
DASHES = ("solid", "dash", "dot", "dashdot")


def _packed(values: Array, dtype: str) -> dict[str, str]:
    return {"dtype": dtype, "bdata": base64.b64encode(np.asarray(values, f"<{dtype}").tobytes()).decode()}


def _name(text: str) -> str:
    return html.escape(text, quote=False)  # plotly reads markup in names


def peak_indices(values: Array) -> np.ndarray:
    """The ends, and the lowest and highest point of each bucket, in order."""
    if len(values) <= 2 * BUCKETS:
        return np.arange(len(values))
    size = -(-len(values) // BUCKETS)
    buckets = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    low, high = np.where(np.isnan(buckets), np.inf, buckets), np.where(np.isnan(buckets), -np.inf, buckets)
    picked = np.stack((low.argmin(axis=1), high.argmax(axis=1))) + size * np.arange(len(buckets))
    return np.unique(np.append(picked, (0, len(values) - 1)).clip(max=len(values) - 1))


def line(
    time_s: Array, values: Array, name: str, colour: str, dash: str = "solid", width: float = 1.5, **more: Any
) -> Trace:
    kept = peak_indices(values)
    return {
        "x": _packed(time_s[kept], "f8"),
        "y": _packed(values[kept], "f4"),
        "name": _name(name),
        "mode": "lines" if len(kept) > 1 else "markers",
        "line": {"color": colour, "width": width, "dash": dash},
        **more,
    }


def envelope(
    time_s: Array, low: Array, high: Array, name: str, colour: str = "#8899AA", legend: bool = True
) -> list[Trace]:
    if len(time_s) > BUCKETS:
        starts = np.arange(0, len(time_s), -(-len(time_s) // BUCKETS))
        ends = np.append(starts[1:], len(time_s)) - 1
        time_s = np.column_stack((time_s[starts], time_s[ends])).ravel()
        low, high = np.fmin.reduceat(low, starts).repeat(2), np.fmax.reduceat(high, starts).repeat(2)
    red, green, blue = bytes.fromhex(colour[1:])
    # The outline keeps a dip visible where the band is thinner than a pixel.
    edge: Trace = {"legendgroup": _name(name), "width": 0.6, "colour": f"rgba({red},{green},{blue},0.7)"}
    fill: Trace = {"fill": "tonexty", "fillcolor": f"rgba({red},{green},{blue},0.25)"}
    return [
        line(time_s, low, name, showlegend=False, **edge),
        line(time_s, high, name, showlegend=legend, **edge, **fill),
    ]


def level(time_s: Array, value: float, name: str, legend: bool = True) -> Trace:
    ends_s = time_s[[0, -1]]
    return line(
        ends_s, np.full(2, value), name, BLACK, "dash", 1, showlegend=legend, legendgroup=name, hoverinfo="skip"
    )


def figure(key: str, title: str, axis: str, traces: list[Trace], note: str = "") -> dict[str, Any]:
    return {"key": key, "title": title, "note": note, "axis": axis, "data": traces}
