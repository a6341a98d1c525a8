"""The analog side of multiplexed cards such as the PCIe-6321, by NI's X Series manual and its notes on ghosting."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from ...protocols import Array
from ..rigs.daq_settings import PCIE_6321_RATE_HZ, DaqSettings
from .bench import Bench

INPUTS, RANGES_V = 16, (0.2, 1.0, 5.0, 10.0)
TYPE_K_V_PER_K = 40.6e-6
_OVER_RANGE = 1.05
_SETTLING_S = 7e-6 / math.log(2**16)  # NI gives 7 µs to settle within one count, for a card of this speed
_LONGEST_GAP_S = 1 / PCIE_6321_RATE_HZ + 10e-6  # the driver pads each conversion by 10 µs where there is room
_PULL_UP_V = 5.0


@dataclass
class Input:
    """One place in a scan, as the client has set it up."""

    name: str
    card: str
    number: int
    differential: bool
    range_V: float
    per_V: float = 1.0  # what it reads is this times the voltage, plus `zero`
    zero: float = 0.0


class Cards:
    """The wires that the scenario describes, and what a scan of their pins gives."""

    def __init__(self, bench: Bench, settings: DaqSettings, junction_K: float) -> None:
        self._bench, self.junction_K, wires = bench, junction_K, settings.wires()
        self._cells, self._memory_s = len(bench.current_A), settings.averaged_s
        thermal = np.array([wire.quantity == "temperature" for wire in wires])
        self._volts_per = np.where(thermal, TYPE_K_V_PER_K, 1.0) / [wire.gain for wire in wires]
        self._zero = np.array([w.offset + w.gain * junction_K * hot for w, hot in zip(wires, thermal, strict=True)])
        noise = bench.settings
        self._noise_V = np.where(thermal, noise.temperature_noise_K * TYPE_K_V_PER_K, noise.voltage_noise_V)
        # For each pin that is wired, its place among the voltages. The last place is the ground.
        self._pins = {(w.card.lower(), w.number + 8): len(wires) for w in wires if w.terminals == "differential"}
        self._pins |= {(wire.card.lower(), wire.number): place for place, wire in enumerate(wires)}
        self.names = {card for card, _ in self._pins}
        self._random = bench.random.spawn(1)[0]
        self._hum_phases = self._random.uniform(0, 2 * np.pi, (len(wires) + 1, 1))
        self._history: deque[tuple[float, Array]] = deque()

    def record(self, now_s: float) -> None:
        """Note the pins' voltages, from which samples of the recent past are drawn."""
        volts, faults = np.append((self._bench.signals() - self._zero) * self._volts_per, 0.0), self._bench.faults
        for kind, level_V in (("open_voltage", 0.0), ("open_bus", 0.0), ("open_thermocouple", _PULL_UP_V)):
            if kind in faults:  # with a pull-down, a divider or a pull-up to hold the input
                volts[self._place(kind)] = level_V
        self._history.append((now_s, volts))
        while len(self._history) > 2 and self._history[1][0] < now_s - self._memory_s:
            self._history.popleft()

    def block_K(self, card: str) -> float:
        """The terminal block's temperature, from its sensor of 10 mV a degree on ai0, or from whatever is there."""
        place = self._pins.get((card, 0))
        return self.junction_K if place is None else 273.15 + self._history[-1][1][place] / 0.01

    def scan(self, card: str, inputs: list[Input], rate_Hz: float, count: int) -> Array:
        """The newest samples, with a row for each input."""
        faults, settings, ground = self._bench.faults, self._bench.settings, len(self._zero)
        plus = [self._pins.get((card, each.number)) for each in inputs]
        minus = [self._pins.get((card, each.number + 8)) if each.differential else ground for each in inputs]
        ghost = self._place("ghost_voltage") if "ghost_voltage" in faults else None
        floating = [row for row, pins in enumerate(zip(plus, minus, strict=True)) if {None, ghost} & set(pins)]
        plus, minus = ([ground if pin is None else pin for pin in pins] for pins in (plus, minus))

        times_s, levels_V = (np.array(column) for column in zip(*self._history, strict=True))
        sampled_s = times_s[-1] - np.arange(count)[::-1] / rate_Hz
        place = np.interp(sampled_s, times_s, np.arange(len(times_s)))
        levels_V, before = (levels_V[:, plus] - levels_V[:, minus]).T, place.astype(int)
        volts = levels_V[:, before] + (place - before) * np.diff(levels_V, append=levels_V[:, -1:])[:, before]
        if settings.hum_V:
            volts += settings.hum_V * np.sin(2 * np.pi * settings.mains_Hz * sampled_s + self._hum_phases[plus])
        for row in floating:  # an open input keeps the charge of the one before it
            volts[row] = volts[row - 1]
        unsettled = math.exp(-min(1 / (rate_Hz * len(inputs)), _LONGEST_GAP_S) / _SETTLING_S)
        volts += unsettled * (volts[np.arange(len(inputs)) - 1] - volts)
        volts += np.append(self._noise_V, 0.0)[plus, None] * self._random.standard_normal(volts.shape)
        for kind, value in (("stuck_sensor", 0.0), ("nan", np.nan)):
            if kind in faults:
                volts[np.equal(plus, self._place(kind))] = value

        reach_V, per_V, zero = np.array([(_OVER_RANGE * i.range_V, i.per_V, i.zero) for i in inputs]).T[..., None]
        step_V = 2 * reach_V / 2**16
        return np.rint(volts.clip(-reach_V, reach_V) / step_V) * step_V * per_V + zero

    def _place(self, kind: str) -> int:
        if kind == "open_bus":
            return 2 * self._cells
        return self._bench.faults[kind].cell + self._cells * (kind in ("open_thermocouple", "stuck_sensor"))
