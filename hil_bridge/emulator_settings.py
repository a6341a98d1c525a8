"""How the emulated rig behaves, and what can go wrong with it."""

from typing import Literal, get_args

from pydantic import Field

from ..protocols import Settings
from ..protocols.settings import Delay, NonNegative, Positive

FaultKind = Literal[
    "over_voltage",
    "under_voltage",
    "over_temperature",
    "over_current",
    "stuck_converter",
    "welded_converter",
    "open_thermocouple",
    "swapped_thermocouples",
    "stuck_sensor",
    "open_voltage",
    "ghost_voltage",
    "swapped_voltages",
    "stacked_taps",
    "nan",
    "open_bus",
    "bus_over_voltage",
    "supply_on",
    "daq_frozen",
    "daq_removed",
    "daq_hang",
    "dsp_fault",
    "dsp_reset",
    "dsp_silent",
    "dsp_deaf",
    "dsp_unplugged",
    "dsp_garbage",
    "dsp_bursts",
    "load_off",
    "load_silent",
    "load_unplugged",
]
_OF_THE_CARDS = ("daq_", "open_", "ghost_", "stuck_sensor", "nan")
# The section of the rig without which a fault would do nothing.
NEEDS = {kind: "sensors" for kind in get_args(FaultKind) if kind.startswith(_OF_THE_CARDS)}
NEEDS |= {kind: "converters" for kind in get_args(FaultKind) if kind.startswith("dsp_")}


class EmulatedFault(Settings):
    kind: FaultKind
    """What goes wrong. docs/rig.md describes each kind."""
    time_s: Delay = 0.0
    """When the fault begins, counted from when the converters are first enabled. With 0 it is there from the start."""
    cell: int = Field(default=0, ge=0)
    """The cell that has the fault, if it concerns one. A swap is between this cell and the next."""
    duration_s: Positive | None = None
    """How long the fault lasts. By default it lasts until the end."""


class EmulatorSettings(Settings):
    voltage_noise_V: NonNegative = 0.001
    """The standard deviation of one sample at a card's voltage input."""
    temperature_noise_K: NonNegative = 0.5
    """The standard deviation of one sample of a thermocouple."""
    hum_V: NonNegative = 0.0
    """The amplitude of the mains hum at every input of the cards. On a thermocouple, 0.04 mV looks like 1 K."""
    mains_Hz: Positive = 50.0
    """The frequency of the mains hum."""
    current_noise_A: NonNegative = 0.005
    """The standard deviation of a current that the DSP reports."""
    current_offset_A: float = 0.0
    """An error in every reported current. It appears only while the converters are enabled, so zeroing the sensors
    at rest cannot remove it."""
    converter_lag_s: NonNegative = 0.0
    """The time constant with which a converter follows its reference."""
    dsp_timeout_s: Positive = 0.5
    """The DSP disables the converters when no command has come for this long."""
    faults: list[EmulatedFault] = []
    """Faults to inject, to rehearse trips."""
