"""From rows of power or energy to straight segments of power: their gaps, and the length of the last row."""

from typing import NamedTuple

import numpy as np

from ...protocols import Array
from ...protocols.units import counted
from ..support.tables.numbers import bridged
from ..support.tables.spacing import last_row_lasts, usual_step
from ..support.tables.table import Table
from ..support.tables.timeline import Timeline
from . import plausible
from .file_options import FileProfile

_UNKNOWN_GAIN = "the total jumps to another level, or resets while its readings are missing"


class Segments(NamedTuple):
    times_s: Array  # one more than there are segments
    start_W: Array
    end_W: Array


def from_powers(table: Table, options: FileProfile, timeline: Timeline, powers_W: Array) -> Segments:
    times_s = timeline.starts_s
    powers_W = plausible.without_spikes(table, options, times_s, powers_W, metered=bool(timeline.calendar))
    powers_W = _fill_missing(table, options, times_s, powers_W)
    if timeline.ends_s is not None:
        return _from_intervals(table, options, timeline, powers_W)
    steps_s, usual_s, even = _spacing(table, timeline)
    gaps = np.flatnonzero(steps_s > 5 * usual_s) if even else np.empty(0, int)  # a few missing samples do no harm
    # A run of equal steps is a slower rate of logging.
    beside = (np.clip(gaps + side, 0, len(steps_s) - 1) for side in (-1, 1))
    slower = np.any([(other != gaps) & (np.abs(steps_s[other] / steps_s[gaps] - 1) < 0.1) for other in beside], axis=0)
    gaps = gaps[~slower & ~_is_idle(times_s, powers_W, gaps)]
    plausible.warn_of_missing_days(table, steps_s, usual_s, gaps)
    _settle_gaps(table, options, gaps + 1, steps_s[gaps], f" in rows {usual_s:g} s apart")

    held = options.interpolation == "hold"
    if held or options.repeat:
        if even and last_row_lasts(times_s[-1] - times_s[0], usual_s, held):
            table.notes.append(f"the last row {'holds for' if held else 'leads back to the first in'} {usual_s:g} s")
            times_s, powers_W = np.append(times_s, times_s[-1] + usual_s), np.append(powers_W, powers_W[0])
        else:
            table.notes.append("the last row only marks the end (add a later row if it should last)")
    start_W, end_W = powers_W[:-1], powers_W[:-1] if held else powers_W[1:]
    if options.gaps == "zero":
        start_W, end_W = start_W.copy(), end_W.copy()
        start_W[gaps] = end_W[gaps] = 0
    return Segments(times_s, start_W, end_W)


def _is_idle(times_s: Array, powers_W: Array, steps: np.ndarray) -> np.ndarray:
    """Between two zeros there is nothing to fill, unless the logger writes its zeros and other days have power then."""
    idle = (powers_W[steps] == 0) & (powers_W[steps + 1] == 0)
    if idle.any() and ((powers_W[:-1] == 0) & (powers_W[1:] == 0)).sum() > 3 * idle.sum():
        idle[idle] = ~(plausible.busy_on_other_days(times_s, powers_W[:-1], steps[idle]) > 0.5)
    return idle


def from_energies(table: Table, options: FileProfile, timeline: Timeline, energies_J: Array) -> Segments:
    starts_s, ends_s, label = timeline[:3]
    if ends_s is None and (finer := _between_coarser_values(energies_J)).any():
        table.notes.append("the column has a value only in every few rows, and each is the energy of that longer time")
        return from_energies(table.part(~finer), options, timeline.part(~finer), energies_J[~finer])
    if ends_s is None:
        lengths_s, usual_s, even = _spacing(table, timeline)
        twice = np.append(False, (lengths_s == 0) & (np.diff(energies_J) == 0))
        if twice.any() and usual_s not in (0, 3600):  # an hourly row also repeats when the clocks go back
            table.leave_out(twice, "with the time and the value of the row before")
            return from_energies(table, options, timeline.part(~twice), energies_J[~twice])
        if (repeats := lengths_s == 0).any():
            raise table.error(
                int(repeats.argmax()) + 1,
                f"the time in {label} repeats, in {counted(repeats.sum(), 'row')}, and an energy needs an interval. "
                "Delete the repeats. If the clocks change here, set `timezone` to the place, such as Europe/Vienna.",
            )
        if even:
            lengths_s[lengths_s > 1.5 * usual_s] = usual_s  # the rest of such a step is a gap
        if options.stamps is None and (uneven := np.abs(lengths_s - usual_s) > 0.01 * usual_s).any():
            raise table.error(
                int(uneven.argmax()) + 1,
                f"the times in {label} are unevenly spaced, so it matters whether a time starts or ends its energy's "
                "interval. Set `stamps` to start or end.",
            )
        if options.stamps == "end":
            starts_s, ends_s = starts_s - np.insert(lengths_s, 0, lengths_s[0]), starts_s
        else:
            ends_s = starts_s + np.append(lengths_s, lengths_s[-1])
    powers_W = plausible.without_spikes(table, options, starts_s, energies_J / (ends_s - starts_s), metered=True)
    powers_W = _fill_missing(table, options, starts_s, powers_W)
    return _from_intervals(table, options, Timeline(starts_s, ends_s, label), powers_W)


def _between_coarser_values(energies_J: Array) -> np.ndarray:
    """The blank rows of an hourly column, say, in a table of quarter hours. None, for any other column."""
    blank = np.isnan(energies_J)
    strides = np.diff(np.flatnonzero(~blank)) if 2 * blank.sum() >= len(blank) - 1 else np.empty(0)
    stride = usual_step(strides)
    regular = len(strides) > 4 and stride > 1 and not (strides % stride).any() and np.mean(strides == stride) >= 0.9
    if not regular:
        return np.zeros(len(blank), bool)
    return np.arange(len(blank)) % int(stride) != blank.argmin() % int(stride)


def from_gains(table: Table, options: FileProfile, timeline: Timeline, gains_J: Array) -> Segments:
    """`gains_J` is what a running total gained up to each row, so a long step between two readings is no gap."""
    steps_s, usual_s, _ = _spacing(table, timeline)
    plausible.warn_of_missing_days(table, steps_s, usual_s, np.empty(0, int))
    advances = np.flatnonzero(steps_s > 0)
    times_s = np.append(timeline.starts_s[advances], timeline.starts_s[-1])
    powers_W = np.add.reduceat(gains_J[1:], np.append(0, advances[1:])) / np.diff(times_s)
    powers_W = _fill_missing(table, options, times_s[1:], powers_W, advances + 1, _UNKNOWN_GAIN)
    return Segments(times_s, powers_W, powers_W)


def _spacing(table: Table, timeline: Timeline) -> tuple[Array, float, bool]:
    """The steps, the usual one, and whether nearly all are that long."""
    if timeline.starts_s[-1] == timeline.starts_s[0]:
        raise table.error(
            None, f"a profile needs two times or more, and {timeline.label} has one. Use `kind: constant`."
        )
    steps_s = np.diff(timeline.starts_s)
    usual_s = usual_step(steps_s)
    return steps_s, usual_s, bool(usual_s > 0 and np.mean(np.abs(steps_s - usual_s) <= 0.01 * usual_s) >= 0.9)


def _from_intervals(table: Table, options: FileProfile, timeline: Timeline, powers_W: Array) -> Segments:
    """Each row's power holds over its interval."""
    starts_s, ends_s = timeline.starts_s, timeline.ends_s
    assert ends_s is not None
    after = np.flatnonzero(starts_s[1:] - ends_s[:-1] > 1e-3 * (ends_s - starts_s)[:-1]) + 1
    _settle_gaps(table, options, after, starts_s[after] - ends_s[after - 1])
    kept = options.gaps == "bridge"
    return Segments(
        np.append(np.insert(starts_s, after, ends_s[after - 1]), ends_s[-1]),
        np.insert(powers_W, after, kept * powers_W[after - 1]),
        np.insert(powers_W, after, kept * powers_W[after]),
    )


def settle(table: Table, options: FileProfile, row: int, fault: str) -> None:
    if options.gaps == "refuse":
        raise table.error(int(row), f"{fault}. Fill that in, or set `gaps` to bridge or zero.")
    table.notes.append(f"at line {table.lines[row]} {fault}: filled by `gaps: {options.gaps}`")


def _settle_gaps(table: Table, options: FileProfile, rows: np.ndarray, lengths_s: Array, among: str = "") -> None:
    if len(rows):
        others = f", the first of {len(rows):,} gaps of {lengths_s.sum():g} s in all" if len(rows) > 1 else ""
        fault = f"there is a gap of {lengths_s[0]:g} s{among}{others}"
        if options.where and options.gaps == "refuse":
            fault += ". If another tariff counts then, list its label in `where` too. If not, rows are missing"
        settle(table, options, rows[0], fault)


def _fill_missing(
    table: Table,
    options: FileProfile,
    times_s: Array,
    powers_W: Array,
    rows: np.ndarray | None = None,
    fault: str = "the demand is missing",
) -> Array:
    missing = np.isnan(powers_W)
    if missing.any():
        first, count = int(missing.argmax()), int(missing.sum())
        share = f"{count:,} of {len(missing):,} values {'is' if count == 1 else 'are'} missing in all"
        settle(table, options, first if rows is None else rows[first], f"{fault}, and {share}")
        if options.gaps == "bridge" and not missing.all():
            return bridged(times_s, powers_W)
        powers_W[missing] = 0
    return powers_W
