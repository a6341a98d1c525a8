"""The probe, which finds a voltage that is plausible but wrong: a cell's voltage must respond to its own current."""

import math

import numpy as np

from ...components.model.battery.cell import reduced
from ...protocols import Array, Context
from ..rigs.daq_settings import DaqSettings
from ..settings import RigSettings
from .connection import Readings

LEAST_RESPONSE = 0.25  # of what the model's resistance predicts
_PROBE_SAG = 4e-4  # of the voltage: over 1 mV on a cell, which is some thirty times the noise of a mean
_STRIKES = 4  # failures in a row that trip
_MOST_TRIES = 8  # of one pattern
_UNPROVEN_ROUNDS = 3  # a cell that passes in none of this many rounds gets a warning


def brief_resistance_ohm(context: Context, soc: Array, temperature_K: Array) -> Array:
    """What the model expects a cell's voltage to show at once, for each ampere."""
    return reduced(context.pack, soc, temperature_K, 0.0).cell_resistance_ohm(soc)


def settling_s(rig: RigSettings, context: Context) -> float:
    """The time after which a change of the references shows in full, both in the currents and in the voltages."""
    return max(0.05, 3 * context.period_s, 2 * rig.sensors.averaged_s if isinstance(rig.sensors, DaqSettings) else 0.0)


def _sign_patterns(cells: int) -> Array:
    """A row of ±1 for each pattern. Each row sums to about zero, and any two cells differ in some row."""
    pair, second = np.divmod(np.arange(cells), 2)
    bits = np.arange(int(pair[-1]).bit_length() + 1)[:, None]
    return np.where((pair >> bits & 1) ^ second, -1.0, 1.0)


class Probe:
    """Adds a small square wave to the references, and judges each voltage's response to it.

    In a run all currents move together, so an open input that reads its neighbour would pass. The probe's signs
    therefore differ between cells, and cancel on the bus. A round tries each pattern of signs, first one way and then
    the other. A pattern that a cell fails is repeated with its signs turned, so that a drifting voltage passes.
    """

    def __init__(self, rig: RigSettings, context: Context, resistance_ohm: Array) -> None:
        self._context, self._resistance_ohm, limits = context, resistance_ohm, context.limits
        self._probe_A = min(
            _PROBE_SAG * np.mean(limits.voltage_V) / max(np.median(resistance_ohm), 1e-9),
            0.05 * max(map(abs, limits.current_A)),
        )
        self._patterns, self._settling_s = _sign_patterns(context.pack.cells), settling_s(rig, context)
        # A fault that has just missed its pattern must be confirmed in time, even if a pattern or two is repeated.
        self._round_s = (rig.trip.response_s or 0.0) - (_STRIKES + 3) * 4 * self._settling_s
        # We know how soon NI's cards see a change. A logger of the user's own may simply be too slow for the probe.
        self._prompt = isinstance(rig.sensors, DaqSettings)
        self._next_round_s: float | None = None if rig.trip.response_s and rig.sensors and rig.converters else math.inf
        self._pattern: int | None = None  # None between rounds
        self._tries = self._half = 0
        self._half_began_s = 0.0
        self._rows: tuple[list[Array], list[Array]] = ([], [])
        self._strikes, self._unproven = np.zeros(context.pack.cells, int), np.zeros(context.pack.cells, int)
        self._warned = False

    def offsets_A(self, time_s: float) -> Array | float:
        """What to add to the references now."""
        if self._next_round_s is None:  # the loop's own start comes first
            self._next_round_s = time_s + 10 * self._settling_s
        if self._pattern is None and time_s >= self._next_round_s:
            self._pattern, self._half_began_s, self._next_round_s = 0, time_s, time_s + self._round_s
            self._unproven += 1
        return 0.0 if self._pattern is None else self._probe_A * self._signs() * (-1) ** self._half

    def check(self, time_s: float, readings: Readings, current_A: Array) -> dict[int, str]:
        """Take the readings that followed `offsets_A`. Returns what is wrong, by cell."""
        if self._pattern is None:
            return {}
        # Half a period keeps rounding from deciding which step is the first or the last.
        held_s = time_s - self._half_began_s + self._context.period_s / 2
        if readings.sensors and held_s >= self._settling_s:
            self._rows[self._half].append(np.array([readings.sensors.voltage_V, current_A]))
        if held_s + self._context.period_s < 2 * self._settling_s:
            return {}
        self._half, self._half_began_s = 1 - self._half, time_s + self._context.period_s
        return {} if self._half else self._conclude()

    def _signs(self) -> Array:
        return self._patterns[self._pattern] * (-1) ** self._tries

    def _conclude(self) -> dict[int, str]:
        assert self._pattern is not None
        passed, failed = self._judge()
        self._strikes = (self._strikes + failed) * ~passed
        self._unproven *= ~passed
        fault = (
            "its voltage does not respond to its own current, so its lead is open or reads another cell. "
            "`packloop rig check --guided` tells which"
        )
        found = dict.fromkeys(np.flatnonzero(self._strikes >= _STRIKES).tolist(), fault)
        self._tries, self._rows = self._tries + 1, ([], [])
        disturbed = self._tries < 2 and (passed | failed).mean() < 0.5
        if self._tries >= _MOST_TRIES or not (self._strikes.any() or disturbed):
            self._pattern = self._pattern + 1 if self._pattern + 1 < len(self._patterns) else None
            self._tries, self._strikes = 0, np.zeros_like(self._strikes)
        if not self._warned and self._unproven.max() > _UNPROVEN_ROUNDS:
            self._warned = True
            self._context.log.warning(
                "the voltage of cell %d cannot be checked against its current, as the readings are too noisy, coarse "
                "or slow, or the demand too restless. An open lead may go unnoticed (see plant.rig.trip.response_s)",
                self._unproven.argmax(),
            )
        return found

    def _judge(self) -> tuple[np.ndarray, np.ndarray]:
        """Which cells surely responded, and which surely did not."""
        if min(map(len, self._rows)) < 3:
            return (nobody := np.zeros(len(self._strikes), bool)), nobody
        halves = [np.array(rows) for rows in self._rows]
        rise_V, swing_A = (halves[0].mean(axis=0) - halves[1].mean(axis=0)) * self._signs()
        variance = sum(
            (half[:, 0] + self._resistance_ohm * half[:, 1]).var(axis=0, ddof=1) / len(half) for half in halves
        )
        spare_V, doubt_V = -rise_V - LEAST_RESPONSE * self._resistance_ohm * swing_A, 3 * np.sqrt(variance)
        # A limit may have cut the probe, the controller may have swamped it, and a coarse sensor shows nothing.
        telling = (swing_A > 0.5 * self._probe_A) & (swing_A < 3.5 * self._probe_A) & (np.abs(rise_V) > 1e-9)
        passed, failed = telling & (spare_V > doubt_V), telling & (spare_V < -doubt_V)
        return passed, failed & (self._prompt or passed.mean() >= 0.5)
