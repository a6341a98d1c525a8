"""A cycler's rows made ready for a model: which current flowed between them, what gaps hide, and means over bins."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...protocols import Array, InputError
from ...protocols.units import quantity
from ..support.compiling import kernel
from .charge import by_the_counter, meter_offset_A, while_voltage_is_held

if TYPE_CHECKING:
    from ..support.tables.cycler import CyclerTest

FEWEST_ROWS = 20
_GAP_TIMES, _GAP_S = 10.0, 10.0  # a gap is this many times as long as the intervals beside it, and at least this long


@dataclass
class Recording:
    """One test. Every array has a value a row. A row whose voltage is NaN was not measured, and stands in a gap."""

    name: str
    time_s: Array
    current_A: Array  # at the row's instant
    held_A: Array  # since the row before
    voltage_V: Array
    temperature_K: Array | None
    ambient_K: Array | None
    counted_s: Array  # how much measured time the row stands for
    notes: list[str]  # how it was read
    cautions: list[str]  # what was wrong with it, and what was done about that
    initial_soc: float | None = None  # if the user knows it
    offset_A: float | None = None  # of the meter, once one has been taken off

    @property
    def drawn_Ah(self) -> Array:
        """The charge that is missing from the fullest point of the test."""
        drawn_Ah = np.cumsum(self.held_A * np.diff(self.time_s, prepend=self.time_s[0])) / 3600
        return drawn_Ah - drawn_Ah.min()

    @property
    def loaded_s(self) -> Array:
        """For how long a current has flowed."""
        return np.cumsum((self.held_A != 0) * np.diff(self.time_s, prepend=self.time_s[0]))

    def take_off(self, offset_A: float, why: str) -> None:
        """Correct the currents for a meter that adds this to each, and note `why` it must."""
        self.current_A, self.held_A = (np.where(each, each - offset_A, 0.0) for each in (self.current_A, self.held_A))
        self.offset_A = (self.offset_A or 0.0) + offset_A
        way = "discharge" if offset_A > 0 else "charge"
        self.cautions.append(
            f"{why} the meter reads {quantity(abs(offset_A), 'A', 2)} too much {way}, which is taken off"
        )


class Bins(NamedTuple):
    """Means over runs of rows. A bin reaches from the last row of the one before to its own last row."""

    starts: np.ndarray  # each bin's first row
    step_s: Array
    held_A: Array
    sampled_s: Array  # how far into the bin its rows lie, on average
    counted_s: Array

    def mean(self, rows: Array) -> Array:
        return np.add.reduceat(rows, self.starts) / np.diff(self.starts, append=len(rows))


def prepare(tests: list["CyclerTest"], offsets_A: list[float | None]) -> list[Recording]:
    """A recording for each test, less its meter's offset, which is looked for where it is None.

    Raises `InputError` for a test with too little in it, or whose gaps hide charge.
    """
    for test in tests:
        if len(np.unique(test.time_s)) < FEWEST_ROWS:
            raise InputError(f"{test.name} has too few rows to fit. Give a test with {FEWEST_ROWS} or more times.")
        if not test.current_A.any():
            raise InputError(f"{test.name}: the current is 0 throughout. Leave the file out, or set `current_column`.")
    habits = [_logs_at_the_end(test) for test in tests]
    usual = habits.count(True) > habits.count(False)  # a test that does not show it is likely from the same cycler
    return [
        _prepare(test, usual if habit is None else habit, offset_A)
        for test, habit, offset_A in zip(tests, habits, offsets_A, strict=True)
    ]


def _prepare(test: "CyclerTest", logs_at_the_end: bool, offset_A: float | None) -> Recording:
    time_s, current_A, notes = test.time_s, test.current_A, list(test.notes)
    step_s, held_A = np.diff(time_s, prepend=time_s[0]), np.append(0.0, current_A[:-1])
    held_A = current_A.copy() if logs_at_the_end else held_A
    held_A = while_voltage_is_held(step_s, current_A, held_A, test.voltage_V)
    notes.append(f"a row's current flows {'since the row before' if logs_at_the_end else 'until the next row'}")

    gaps, cautions = _gaps(step_s), list(test.cautions)
    counted_s = np.where(gaps, 0.0, step_s)
    if test.discharged_Ah is None:
        _refuse_hidden_charge(test, gaps, step_s, held_A)
        hiding = np.empty(0, int)
    else:
        moved_As = 3600 * np.diff(test.discharged_Ah, prepend=test.discharged_Ah[0])
        missed = np.abs(moved_As - held_A * step_s) > 2e-3 * 3600 * np.ptp(test.discharged_Ah)
        hiding = np.flatnonzero(gaps & missed)
        held_A[hiding] = moved_As[hiding] / step_s[hiding]
        held_A = by_the_counter(held_A, step_s, moved_As, cautions)
        held_A[hiding] = 2 * moved_As[hiding] / step_s[hiding]
        if len(hiding):
            hidden = quantity(np.abs(moved_As[hiding]).sum() / 3600, "Ah", 3)
            notes.append(f"the charge counter shows {hidden} that moved during {len(hiding)} gaps in the rows")

    def with_rows(values: Array | None, put: Array | float | None = None) -> Array:
        """A row in the middle of each such gap: the hidden charge moves before it, and the cell rests after it."""
        return values if values is None else np.insert(values, hiding, values[hiding] if put is None else put)  # pyright: ignore

    flowing_A = with_rows(held_A)
    flowing_A[hiding + 1 + np.arange(len(hiding))] = 0.0
    recording = Recording(
        test.name,
        with_rows(time_s, time_s[hiding] - step_s[hiding] / 2),
        with_rows(current_A, 0.0),
        flowing_A,
        with_rows(test.voltage_V, np.nan),
        with_rows(test.temperature_K),
        with_rows(test.ambient_K),
        with_rows(counted_s, 0.0),
        notes,
        cautions,
    )
    if offset_A is not None:
        recording.take_off(offset_A, "`current_offset_A` says that")
    elif not len(hiding) and (offset_A := meter_offset_A(step_s, held_A, test.voltage_V)):
        recording.take_off(offset_A, "the charge and the discharge meet only if")
    _leave_out_first_recovery(recording)
    return recording


def _leave_out_first_recovery(recording: Recording) -> None:
    """A voltage that creeps before any current has flowed shows an earlier test, of which no model knows."""
    first = int(np.argmax((recording.current_A != 0) | (recording.held_A != 0)))
    if first < FEWEST_ROWS:
        return
    early_V, late_V = (np.median(part) for part in np.array_split(recording.voltage_V[:first], 4)[::3])
    if abs(late_V - early_V) > 0.005 * late_V:
        recording.counted_s[:first] = 0.0
        recording.cautions.append(
            f"the first rest is left out, as the voltage still creeps by {quantity(abs(late_V - early_V), 'V', 2)} "
            "from an earlier test"
        )


def _logs_at_the_end(test: "CyclerTest") -> bool | None:
    """Whether a row's current has flowed since the row before, as most cyclers have it, or flows until the next."""
    step_s, current_A = np.diff(test.time_s, prepend=test.time_s[0]), test.current_A
    if test.discharged_Ah is not None:
        jumping = (np.abs(np.diff(current_A)) > 0.1 * np.abs(current_A).max()) & ~_gaps(step_s)[1:]
        moved_As = 3600 * np.diff(test.discharged_Ah)
        before, after = (
            np.abs(held * step_s[1:] - moved_As)[jumping].sum() for held in (current_A[:-1], current_A[1:])
        )
        if min(before, after) < max(before, after) / 3:
            return bool(after < before)
    # Otherwise it shows in whether the interval of a jump is as long as those of the old step or of the new one.
    rows = np.flatnonzero(step_s > 0)
    jumps_A, logarithms = np.abs(np.diff(current_A[rows]))[:-1], np.log(step_s[rows])
    changes = np.abs(np.diff(logarithms))
    vote = float(jumps_A @ (changes[:-1] - changes[1:]))
    return vote > 0 if abs(vote) > 0.2 * jumps_A.sum() else None


def _gaps(step_s: Array) -> np.ndarray:
    rows = np.flatnonzero(step_s > 0)
    around_s = np.pad(step_s[rows], 1, mode="reflect")
    gaps = np.zeros(len(step_s), bool)
    gaps[rows] = step_s[rows] > np.maximum(_GAP_TIMES * np.maximum(around_s[:-2], around_s[2:]), _GAP_S)
    return gaps


def _refuse_hidden_charge(test: "CyclerTest", gaps: np.ndarray, step_s: Array, held_A: Array) -> None:
    current_A, voltage_V = test.current_A, test.voltage_V
    span_As = np.ptp(np.cumsum(held_A * np.where(gaps, 0.0, step_s)))
    loaded = np.flatnonzero(np.abs(current_A) > 0.01 * np.abs(current_A).max())
    for row in np.flatnonzero(gaps):
        amperes, fall_V = np.abs(current_A[row - 1 : row + 1]).max(), voltage_V[row - 1] - voltage_V[row]
        if row in loaded or row - 1 in loaded:
            hides = amperes * step_s[row] > 0.005 * span_As
            sign = f"{quantity(amperes, 'A', 3)} flows at its edge"
        else:  # a resting cell's voltage creeps on the way that it has gone since the last load, and ever less
            last = loaded[max(loaded.searchsorted(row) - 1, 0)]
            recovered_V = abs(voltage_V[row - 1] - voltage_V[last]) if last < row else 0.0
            creep_V, margin_V = -fall_V * np.sign(current_A[last]), 0.002 * voltage_V[row]
            hides = not -margin_V < creep_V < recovered_V + margin_V
            sign = f"the voltage at rest moves by {quantity(abs(fall_V), 'V', 2)} across it"
        if hides:
            raise InputError(
                f"{test.name}, line {test.lines[row]}: a gap of {quantity(step_s[row], 's', 3)} hides charge, as "
                f"{sign}. Give the file's charge counter as `charge_column`, export the missing rows, or split the "
                "file there."
            )


@kernel
def _bin_starts(
    time_s: Array, held_A: Array, alone: Array, width_s: float, growth: float, most_As: float
) -> np.ndarray:
    starts, steady_A, steady_s, start_s = np.zeros(len(time_s), np.bool_), held_A[0], time_s[0], time_s[0]
    noticeable_A = 0.005 * np.abs(held_A).max()
    starts[:2] = True
    for row in range(1, len(time_s)):
        if abs(held_A[row] - steady_A) > noticeable_A:
            steady_A, steady_s = held_A[row], time_s[row - 1]
        longest_s = max(width_s, min(growth * (start_s - steady_s), most_As / max(abs(steady_A), 1e-30)))
        if time_s[row] - start_s > 1.05 * longest_s or alone[row] or alone[row - 1]:
            starts[row], start_s = True, time_s[row - 1]
    return np.flatnonzero(starts)


def in_bins(recording: Recording, width_s: float = 1.0, growth: float = 0.0) -> Bins:
    """Bins of `width_s`, or of `growth` times as long as the current has been steady, if that is longer."""
    time_s, held_A = recording.time_s, recording.held_A
    most_As = 2e-3 * 3600 * recording.drawn_Ah.max()
    starts = _bin_starts(time_s, held_A, np.isnan(recording.voltage_V), width_s, growth, most_As)
    row_s = np.diff(time_s, prepend=time_s[0])
    step_s, moved_As = np.add.reduceat(row_s, starts), np.add.reduceat(held_A * row_s, starts)
    bins = Bins(
        starts, step_s, moved_As / np.maximum(step_s, 1e-30), step_s, np.add.reduceat(recording.counted_s, starts)
    )
    return bins._replace(sampled_s=bins.mean(time_s) - time_s[np.maximum(starts - 1, 0)])
