"""The description of the link to a rig's DSP, and of its electronic load."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ...protocols import InputError, Settings
from ...protocols.settings import NonNegative, Positive

BAUD_RULE = "a C2000 makes only LSPCLK / (8 × (BRR + 1)) baud, which must come within 2 % of the port's rate"
_BAUD_TOLERANCE = 0.02
_BAUD_RATES = (9600, 19_200, 38_400, 57_600, 115_200, 230_400, 250_000, 460_800, 500_000, 625_000, 921_600)


def baud_error(baud: int, clock_Hz: float) -> float:
    """By what fraction the nearest rate that the DSP can make misses this one."""
    return clock_Hz / (8 * max(round(clock_Hz / (8 * baud)), 2)) / baud - 1


class DspSettings(Settings):
    resolution_A: Positive = 0.001
    """The current that one count stands for on the link. A current is sent as up to ±32,767 counts."""


class SerialSettings(DspSettings):
    kind: Literal["serial"] = "serial"
    port: str
    """The serial port, such as /dev/ttyUSB0 or COM3, or one of pyserial's URLs."""
    baud: int = Field(default=460_800, gt=0)
    """The port's baud rate. The line has 8 data bits, no parity and one stop bit."""
    clock_Hz: Positive | None = None
    """The DSP's low-speed peripheral clock, LSPCLK. With it, a baud rate that the DSP cannot make is refused."""

    @model_validator(mode="after")
    def _check_baud(self) -> Self:
        if self.clock_Hz and abs(error := baud_error(self.baud, self.clock_Hz)) > _BAUD_TOLERANCE:
            fits = [rate for rate in _BAUD_RATES if abs(baud_error(rate, self.clock_Hz)) <= _BAUD_TOLERANCE]
            cure = f"Use {fits[-1]}, or change" if fits else "Change"
            raise InputError(f"the DSP would be {abs(error):.1%} off, as {BAUD_RULE}. {cure} its clock.", "baud")
        return self


class CanSettings(DspSettings):
    kind: Literal["can"] = "can"
    interface: str
    """One of python-can's interfaces, such as socketcan, pcan or slcan."""
    channel: str
    """The channel, such as can0. For slcan it is the adapter's port with its baud rate, such as COM3@2000000."""
    bitrate: int = Field(default=1_000_000, gt=0)
    """The CAN bus's rate in bit/s."""
    open_delay_s: NonNegative = 2.0
    """The time that an slcan adapter is given after its port is opened, since some restart then."""


def _check_template(text: str) -> str:
    try:
        if text.format(power_W=1.0) != text.format(power_W=2.0):
            return text
    except (KeyError, IndexError, ValueError, AttributeError, TypeError):
        pass
    raise InputError(f"'{text}' has no place for the power. Write it as: POW {{power_W:.3f}}")


class LoadSettings(Settings):
    resource: str
    """The instrument's VISA address, such as TCPIP::192.168.0.5::5025::SOCKET."""
    library: str = ""
    """PyVISA's back end. Give `@py` for pyvisa-py. By default it is the installed VISA library, or else pyvisa-py."""
    bidirectional: bool = False
    """Whether the instrument can also feed the bus. If not, it is set to 0 W for a negative demand."""
    timeout_s: Positive = 1.0
    """The bridge trips when an answer takes longer than this."""
    gap_s: NonNegative = 0.005
    """The least time from an answer to the next message."""
    setup: list[str] = ["FUNC POW"]
    """Commands to send once, with the load off. They must select constant power. If the instrument must be put under
    remote control, as with SYST:LOCK ON, list that first."""
    set_power: Annotated[str, AfterValidator(_check_template)] = "POW {power_W:.3f}"
    """The command that sets the power, with `{power_W}` where the number goes."""
    switch_on: str = "INP ON"
    """The command that switches the input on."""
    switch_off: str = "INP OFF"
    """The command that switches the input off."""
    ask_state: str = "INP?"
    """The query that answers 0 or OFF when the input is off."""
    ask_power: str = "MEAS:POW?"
    """The query for the measured power, in W."""
    ask_error: str = "SYST:ERR?"
    """The query for the oldest error. Its answer starts with 0 if there is none."""
