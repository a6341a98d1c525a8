"""What a chart shows, in the units of the stored tables. Nothing here knows what will draw it."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, TypeAlias

from .....protocols import Array, InputError

# Okabe and Ito's colours, which readers with the common kinds of colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#222222")
BLUE, ORANGE, GREEN, _, _, RED, BLACK = COLOURS
GREY = "#8899AA"

Dash: TypeAlias = Literal["solid", "dash", "dot", "dashdot", "points"]
DASHES: tuple[Dash, ...] = ("solid", "dash", "dot", "dashdot")


@dataclass(frozen=True)
class Axis:
    title: str
    unit: str = ""  # as stored: see `unit_for`, which chooses the one to show
    least_span: float = 0.0  # differences far below this are noise, and are not magnified
    span: tuple[float, float] | None = None  # by default that of the values
    tick: float | None = None  # the distance between ticks, where it must not be a round number
    log: bool = False  # for the vertical axis, and values that are all positive
    names: tuple[str, ...] = ()  # for the horizontal axis: what stands at 0, 1, 2 and so on, in place of numbers


TIME = Axis("Time", "s")


@dataclass(frozen=True)
class Line:
    """`x` rises, and a NaN in `y` is a gap."""

    name: str
    x: Array
    y: Array
    colour: str = BLUE
    _: KW_ONLY
    dash: Dash = "solid"
    width: float = 1.5
    legend: bool = True
    envelope: bool = True  # whether to shade its range, where it swings too fast to draw and its mean stands for it


@dataclass(frozen=True)
class Band:
    """The shaded area between two curves."""

    name: str
    x: Array
    low: Array
    high: Array
    colour: str = GREY
    _: KW_ONLY
    legend: bool = True


@dataclass(frozen=True)
class Level:
    """Dashed lines across the chart, such as a band's edges."""

    name: str
    values: tuple[float, ...]
    colour: str = BLACK


@dataclass(frozen=True)
class Estimates:
    """A few points, each with a bar that reaches its error to either side. A NaN error has no bar."""

    name: str
    x: Array
    y: Array
    x_error: Array
    y_error: Array
    colour: str = BLUE
    _: KW_ONLY
    joined: bool = False
    shape: int = 0  # which kind of marker, where the colours have run out


Trace: TypeAlias = Line | Band | Level | Estimates


@dataclass(frozen=True)
class Chart:
    key: str  # unique in its page
    title: str
    y: Axis
    traces: list[Trace]  # the last is on top
    note: str = ""
    x: Axis = TIME

    def between(self, span_s: tuple[float, float] | None) -> "Chart":
        """The same chart over a part of the run, or over all of it for None."""
        if span_s is None:
            return self
        if self.x.unit != "s":
            raise InputError(f"'{self.key}' is not drawn over run time. Leave span_s out.")
        (start_s, end_s), (first_s, last_s) = span_s, self.x.span or span_s
        if not max(start_s, first_s) < min(end_s, last_s):
            raise InputError(f"span_s is {span_s}. Give a start and a later end, within {first_s:g} to {last_s:g} s.")
        return replace(self, x=replace(self.x, span=(start_s, end_s)))


def nth_line(n: int, name: str, x: Array, y: Array) -> Line:
    """One of several lines, each in a colour and a dash of its own."""
    return Line(name, x, y, COLOURS[n % len(COLOURS)], dash=DASHES[n // len(COLOURS) % len(DASHES)], width=1.3)
