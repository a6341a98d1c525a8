"""The description of the link to a rig's DSP, and of its electronic load."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from ...protocols import InputError, Settings
from ...protocols.settings import NonNegative, Positive


class DspSettings(Settings):
    resolution_A: Positive = 0.001
    """The current that one count stands for on the link. A current is sent as up to ±32,767 counts."""


class SerialSettings(DspSettings):
    kind: Literal["serial"] = "serial"
    port: str
    """The serial port, such as /dev/ttyUSB0 or COM3, or one of pyserial's URLs."""
    baud: int = Field(default=460_800, gt=0)
    """The port's baud rate. The line has 8 data bits, no parity and one stop bit."""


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
    setup: list[str] = ["FUNC POW"]
    """Commands to send once, with the load off. They must select constant power."""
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
