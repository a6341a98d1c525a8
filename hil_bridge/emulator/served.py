"""The components that make a run's pack into the devices that its scenario serves."""

import contextlib
import ipaddress
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...protocols import Command, Component, Context, Forecast, InputError, Inputs, Load, Outputs, Settings, Telemetry
from ...protocols.clock import NS_PER_S
from ...protocols.errors import ComponentError, keyed
from ..devices.members import members_of
from ..devices.settings import DeviceSettings
from ..drivers.pc import Pc
from ..drivers.points import REFERENCES, bus_power_W
from .outlets import Switchboard, outlets_of
from .twin import PackView, Twins


class ServedSettings(Settings):
    devices: dict[str, DeviceSettings]


class ServedDevices(Component):
    """Shows the plant's telemetry to the devices' clients, who are served on a thread and so never hold up a step."""

    Settings = ServedSettings
    inputs = {"telemetry": Telemetry}

    def __init__(self, settings: ServedSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._lock, self._clock, self._view = threading.Lock(), Pc().now_s, None
        self._twins, self._run_s = Twins(settings.devices, context, self._look), 0.0
        self._timed_out: set[str] = set()
        self._outlets = outlets_of(self._twins.all, context.random("faults"))
        self._board = Switchboard(self._outlets, self._now, context.log)

    @classmethod
    def warnings(cls, settings: ServedSettings, context: Context) -> list[str]:
        members = (member for each in members_of(settings.devices, context.pack.cells).values() for member in each)
        return [
            f"{member.name} listens on {at[0] or 'every address'}, and its protocol has no password. Anyone who can "
            "reach this PC can read and command the pack"
            for member in members
            if (at := member.link.listens_at()) and not _is_loopback(at[0])
        ]

    def step(self, time_ns: int, inputs: Inputs) -> Outputs:
        if self._board.failure:
            raise ComponentError(f"the devices' server has failed: {self._board.failure!r}")
        now, first, self._run_s = inputs["telemetry"], self._view is None, time_ns / NS_PER_S
        power_W = bus_power_W(now.current_A, now.voltage_V, self.context.pack.converter_resistance_ohm)
        power_W += (now.delivered_W - power_W.sum()) / len(power_W)  # such as what the converters draw on standby
        soc = now.soc_estimate if len(now.soc_estimate) else now.soc
        self._view = PackView(now.voltage_V, now.temperature_K, now.current_A, power_W, soc, now.in_service, now.bus_V)
        if first:  # only now, so that a client that gets through finds the run under way
            self._board.start()
            for address, outlet in self._outlets.items():
                self.context.log.info("%s is served at %s", outlet.name, address)
        with self._now():
            timed_out = {twin.member.name for twin in self._twins.all if twin.timed_out}
            outputs = self._outputs(inputs)
        for name in sorted(timed_out - self._timed_out):
            self.context.log.warning("%s has reverted, as nothing was written to it within its timer", name)
        self._timed_out = timed_out
        return outputs

    def save_state(self) -> dict[str, Any]:
        raise NotImplementedError("a served device's clients cannot be put back to an earlier state")

    def close(self) -> None:
        self._board.close()

    def _outputs(self, inputs: Inputs) -> Outputs:
        return {}

    def _look(self) -> PackView:
        assert self._view is not None
        return self._view

    @contextlib.contextmanager
    def _now(self) -> Iterator[float]:
        with self._lock:
            self._twins.advance(now_s := self._clock(), self._run_s)
            yield now_s


class ServedSetPoint(ServedDevices):
    """A client sets the whole pack's power, or only switches it. With no set-point enabled, the demand stands."""

    inputs = {"telemetry": Telemetry, "load": Load, "forecast": Forecast}
    outputs = {"load": Load, "forecast": Forecast}

    def first_outputs(self) -> Outputs:
        return self._demand(0.0)

    def _outputs(self, inputs: Inputs) -> Outputs:
        twins, set_points = self._twins, self._twins.orders("power")
        if not twins.connected().all() or not (set_points or all(on for _, on in twins.orders("enable"))):
            return self._demand(0.0)
        if set_points and twins.enabled().all():
            return self._demand(set_points[0][1])
        return {"load": inputs["load"], "forecast": inputs["forecast"]}

    def _demand(self, power_W: float) -> Outputs:
        edges_s = self._run_s + np.array([0.0, self.context.period_s])  # a forecast's last value holds beyond its end
        return {"load": Load(power_W), "forecast": Forecast(edges_s, np.array([power_W]))}


class ServedConverters(ServedDevices):
    """A client sets each converter, in the controller's place. They obey it up to their rated current."""

    outputs = {"command": Command}

    def first_outputs(self) -> Outputs:
        return {"command": Command(np.zeros(self.context.pack.cells))}

    def _outputs(self, inputs: Inputs) -> Outputs:
        asked_A = self._twins.references_A() * self._twins.connected()
        return {"command": Command(asked_A.clip(*self.context.limits.current_A))}


def serving_kind(devices: Mapping[str, DeviceSettings], cells: int) -> type[ServedDevices]:
    """The component that serves these devices. Raises `InputError` if they cannot be served."""
    references, switches = [], False
    for name, members in members_of(devices, cells).items():
        for member in members:
            with keyed(f"devices.{name}.{devices[name].protocol}"):
                member.link.listens_at()
            references += [(name, point) for point in member.written if point.quantity in REFERENCES]
            switches |= any(point.quantity in ("enable", "close", "closed") for point in member.read + member.written)
    if len(references) == 1 and references[0][1].quantity == "power" and len(references[0][1].cells) == cells:
        return ServedSetPoint
    if references and sorted(cell for _, point in references for cell in point.cells) != list(range(cells)):
        raise InputError(
            "served devices take either one `power` for the whole pack, or one reference for every cell.",
            f"devices.{references[-1][0]}.write",
        )
    return ServedConverters if references else ServedSetPoint if switches else ServedDevices


def _is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
