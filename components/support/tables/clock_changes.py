"""Jumps in a calendar that are no jumps in time: summer time, midnight, and the months of a typical year."""

import datetime
import zoneinfo

import numpy as np

from ....protocols import Array
from ....protocols.clock import DAY_S
from ....protocols.units import counted
from .spacing import usual_step
from .stamps import EPOCH

# One zone for each set of dates on which clocks commonly change.
_USUAL_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_YEAR_S = 365.25 * DAY_S


def _zones(timezone: str | None) -> dict[str, zoneinfo.ZoneInfo]:
    return {name: zoneinfo.ZoneInfo(name) for name in ([timezone] if timezone else _USUAL_ZONES)}


def _change_s(zone: zoneinfo.ZoneInfo, before_s: float, after_s: float) -> float:
    try:
        before, after = (EPOCH + datetime.timedelta(seconds=seconds) for seconds in (before_s, after_s))
    except OverflowError:
        return 0.0
    return (zone.utcoffset(after.replace(fold=1)) - zone.utcoffset(before)).total_seconds()  # pyright: ignore


def undo_clock_changes(local_s: Array, timezone: str | None, lines: np.ndarray, notes: list[str]) -> Array:
    """Even time from local time. With no zone given, only a jump of an hour on a usual date counts."""
    steps_s = np.diff(local_s)
    usual_s = usual_step(steps_s if len(steps_s) > 9 else np.sort(steps_s[steps_s > 0])[:1])  # the jump sways a few
    if timezone:
        suspects = np.flatnonzero((steps_s > 3600) | (steps_s < 0) | ((steps_s == 0) & (usual_s == 3600)))
    else:
        back = (steps_s < 0) & (steps_s > -3600)  # by less than the hour, if rows are missing there
        suspects = np.flatnonzero((np.abs(np.abs(steps_s - usual_s) - 3600) < 1e-3) | back)
    zones, even_s = _zones(timezone), local_s.copy() if len(suspects) else local_s
    for row in suspects:
        for name, zone in zones.items():
            change_s = _change_s(zone, local_s[row] - 1, local_s[row + 1] + 1)
            # A row inside the skipped or repeated hour looks like a change too, so the jump must agree.
            if change_s and (steps_s[row] > change_s > 0 or (change_s < 0 and steps_s[row] < usual_s)):
                even_s[row + 1 :] -= change_s
                notes.append(
                    f"the clocks change by {change_s / 3600:+g} h at line {lines[row + 1]}, as in {name} "
                    "(set `timezone` to UTC if they do not)"
                )
                break
    return even_s


def second_passes(sorted_s: Array, timezone: str | None) -> list[np.ndarray]:
    """For each hour that the clocks repeat, the rows of its second pass, where sorting has mixed the two passes."""
    repeats = np.flatnonzero(np.diff(sorted_s) == 0) + 1
    if not len(repeats) or np.mean(np.diff(repeats) == 1 if len(repeats) > 1 else 0) > 0.1:  # stamps are rounded
        return []
    found = []
    for rows in np.split(repeats, np.flatnonzero(np.diff(sorted_s[repeats]) >= 3600) + 1):
        first_s, last_s = sorted_s[rows[[0, -1]]]
        if 1800 <= last_s - first_s < 3600 and 4 * len(rows) > rows[-1] - rows[0]:
            middle_s = (first_s + last_s) / 2
            found += [rows] * any(_change_s(zone, middle_s, middle_s) < 0 for zone in _zones(timezone).values())
    return found


def in_skipped_hour(local_s: Array, blank: np.ndarray, timezone: str | None) -> np.ndarray:
    """The blank rows that some exports write for the hour that the clocks skip."""
    skipped = np.zeros(len(blank), bool)
    edges = np.flatnonzero(np.diff(blank, prepend=False, append=False))
    for first, after in zip(edges[::2], edges[1::2], strict=True):
        if after < len(blank) and local_s[after] - local_s[first] == 3600:
            inside = local_s[[first, after]] - (0, 1)  # the two readings of a skipped time differ
            zones = _zones(timezone).values()
            skipped[first:after] = any(all(_change_s(zone, at, at) > 0 for at in inside) for zone in zones)
    return skipped


def join_years(seconds: Array, notes: list[str]) -> Array:
    """A typical year takes each month from another year, and a date with no year starts again in January."""
    steps_s = np.diff(seconds)
    usual_s, rows = usual_step(steps_s), np.flatnonzero(np.abs(steps_s) > 360 * DAY_S)
    jumps_s = steps_s[rows] - usual_s
    whole_years = (jumps_s % DAY_S == 0) & (np.abs(jumps_s - _YEAR_S * np.rint(jumps_s / _YEAR_S)) < 2 * DAY_S)
    if not (0 < usual_s <= DAY_S and whole_years.all() and (jumps_s < 0).any()):
        return seconds
    notes.append(f"the year jumps in {counted(len(rows), 'place')} and the rows run on, as in a typical year")
    steps_s[rows] = usual_s
    return seconds[0] + np.append(0, steps_s.cumsum())


def cross_midnight(of_day_s: Array, notes: list[str]) -> Array:
    """Times with no date start again at 0:00, each day or, where a spreadsheet has cut off the hours, each hour."""
    steps_s, lap_s = np.diff(of_day_s), DAY_S if of_day_s.max() >= 3600 else 3600
    crosses = (steps_s < 0) & (steps_s + lap_s <= min(5 * usual_step(steps_s), lap_s / 4)) & (steps_s >= -lap_s)
    if not crosses.any():
        return of_day_s
    notes.append(f"the clock passes 0:00 {counted(crosses.sum(), 'time')}, and the time runs on")
    return of_day_s + lap_s * np.append(0, crosses.cumsum())
