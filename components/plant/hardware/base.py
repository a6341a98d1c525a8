"""What a plant needs of its hardware, and what it gets back."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ....protocols import Array, Command, Load, Measurement


@dataclass(slots=True)
class Readings:
    """A stretch of time through which the hardware's currents held."""

    until_ns: int  # the hardware is asked again from here, if that is before the step's end
    held_s: float
    start: Measurement  # the state as the stretch began
    current_A: Array
    voltage_V: Array
    power_W: Array  # open-circuit voltage times current
    reference_W: Array  # the same for the commanded current
    delivered_W: float
    loss_W: float
    soh: Array  # empty unless the cells age
    unmet_W: float = 0.0  # what a simulated bus shed of the load, and otherwise `held_back_W`
    limited_by: str = ""  # the limit behind that
    auxiliary_W: float = 0.0  # the part of the loss that the controls and the cooling drew


class Hardware:
    """Takes a command and a load, and returns readings. The plant that owns it keeps the books."""

    simulated: ClassVar[bool] = True
    """Whether its time passes only when it is advanced. Real hardware reports the time since it was last read."""

    state: Measurement
    """The cells and the bus as they are now. Each change makes a new one."""

    def advance(self, time_ns: int, until_ns: int, command: Command, load: Load, seen: Measurement) -> Readings:
        """Serve the load from `time_ns` to `until_ns`, or to an earlier time at which the currents must change.

        `seen` is what the sensors and the estimator make of `state`.
        """
        raise NotImplementedError

    def status(self) -> dict[str, Any]:
        """Plain values to add to the plant's status."""
        return {}

    def save_state(self) -> dict[str, Any]:
        raise NotImplementedError("its hardware cannot save its state")

    def load_state(self, state: dict[str, Any]) -> None:
        raise NotImplementedError("its hardware cannot save its state")


def held_back_W(demand_W: float, delivered_W: float, shortfall_W: float) -> float:
    """The demand that goes unmet: what is missing of it, while a limit holds the cells back in its direction."""
    missing_W = demand_W - delivered_W
    return missing_W if shortfall_W * missing_W > 0 and demand_W * missing_W > 0 else 0.0
