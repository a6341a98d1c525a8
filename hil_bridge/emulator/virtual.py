"""A PC with a virtual clock and the emulated rig plugged in. The real drivers run on it, repeatably."""

import collections
import contextlib
import errno
import functools
import math
import types
from collections.abc import Callable
from typing import Any

import can
import grpc
import serial

from ...protocols import Context
from ...protocols.errors import ComponentError
from ..devices.link import Session
from ..drivers.pc import Pc
from ..drivers.slcan import CanFrame, read_slcan, write_slcan
from ..drivers.thread import D, Device
from ..rigs.frames import CAN_FRAME_BITS
from ..settings import BridgeSettings
from .daq_server import DaqService
from .outlets import Outlet
from .rig import EmulatedRig, Profile, Tell
from .virtual_links import VirtualCable

_LONGEST_STEP_S = 0.01  # so that the DSP's timeout is seen promptly
_CAN_QUEUE = 10 + 1  # Linux's default, and one frame in the adapter
_Metadatum = collections.namedtuple("_Metadatum", "key value")


class _Blocked(BaseException):
    """A driver's call would block its thread for this long, and then fail."""

    def __init__(self, time_s: float) -> None:
        self.time_s = time_s


class VirtualPc(Pc):
    """Time passes only in `sleep`. The arguments are as for `EmulatedRig`."""

    def __init__(self, settings: BridgeSettings, context: Context, profile: Profile | None, tell: Tell) -> None:
        self._now_s = 0.0
        self.rig = EmulatedRig(settings, context, profile, tell, self.now_s)
        self.daq = DaqService(self.rig, self._hang)
        self._cables: list[tuple[Outlet, VirtualCable]] = []
        ports = {address: port for port, address in enumerate(self.rig.outlets, 1)}
        self.addresses = "virtual", "virtual", "virtual" * self.rig.has_load, ports
        self.on_the_wire: collections.deque[tuple[float, bytes]] = collections.deque()  # with the time of arrival

    def now_s(self) -> float:
        return self._now_s

    def sleep(self, time_s: float) -> None:
        end_s, wire = self._now_s + time_s, self.on_the_wire
        while self._now_s < end_s:
            self._now_s = min(end_s, self._now_s + _LONGEST_STEP_S, wire[0][0] if wire else math.inf)
            self.rig.receive(wire.popleft()[1] if wire and wire[0][0] <= self._now_s else b"")
            for outlet in self.rig.outlets.values():
                due = outlet.broadcast(self._now_s)
                for cable in (cable for own, cable in self._cables if own is outlet):
                    cable.arrived += due

    def pace(self, time_s: float) -> None:
        pass  # a driver has no thread here, and its own delays are not modelled

    def device(self, name: str, open_driver: Callable[[], D], when_idle: Callable[[D], Any] | None = None) -> Device[D]:
        return _InlineDevice(name, open_driver, self)

    def grpc_channel(self, address: str) -> Any:
        return contextlib.nullcontext(_Channel(self.daq))

    def serial_port(self, port: str, baud: int, parity: str = "none") -> Any:
        return _Port(self, 10 / baud)

    def can_bus(self, interface: str, channel: str, bitrate: int, open_delay_s: float) -> Any:
        if channel.startswith("socket://"):
            return self._cable(channel.rpartition(":")[2]).as_can_bus()
        return _SocketCan(self, CAN_FRAME_BITS / bitrate)

    def instrument(self, resource: str, library: str, timeout_s: float) -> Any:
        if resource.endswith("::SOCKET"):
            return self._cable(resource.split("::")[2]).as_instrument()

        def query(message: str) -> str:
            if (answer := self.rig.ask_load(message)) is None:
                raise _Blocked(timeout_s)
            return answer

        return types.SimpleNamespace(query=query, close=lambda: None)

    def modbus_tcp(self, host: str, port: int, timeout_s: float) -> Any:
        return self._cable(port).as_modbus_client(rtu=False)

    def modbus_rtu(self, port: str, baud: int, parity: str, timeout_s: float) -> Any:
        return self._cable(port.rpartition(":")[2]).as_modbus_client(rtu=True)

    def put_on_the_wire(self, data: bytes, takes_s: float) -> None:
        self.on_the_wire.append(((self.on_the_wire[-1][0] if self.on_the_wire else self._now_s) + takes_s, data))

    def _cable(self, port: int | str) -> VirtualCable:
        outlet = list(self.rig.outlets.values())[int(port) - 1]

        def attend(take: Session, data: bytes) -> bytes:
            with self.rig.attended():
                return take(data)

        self._cables.append((outlet, cable := VirtualCable(lambda: functools.partial(attend, outlet.session()))))
        return cable

    def _hang(self) -> None:
        raise _Blocked(math.inf)


class _InlineDevice(Device[D]):
    def __init__(self, name: str, open_driver: Callable[[], D], pc: VirtualPc) -> None:
        super().__init__(name)
        self._pc, self._result = pc, None
        self._blocked_s: tuple[float, float] | None = None  # from when, and until when
        self._driver = self._attempt(open_driver)

    @property
    def busy_s(self) -> float:
        return self._pc.now_s() - self._blocked_s[0] if self._blocked_s else 0.0

    def submit(self, job: Callable[[D], Any]) -> None:
        if self._is_free() and (result := self._attempt(job, self._driver)) is not None:
            self._result = result

    def wait(self, timeout_s: float) -> bool:
        if self._blocked_s:
            self._pc.sleep(min(timeout_s, max(self._blocked_s[1] - self._pc.now_s(), 0.0)))
        return self._is_free()

    def take(self) -> Any:
        result, self._result = self._result, None
        return result

    def close(self) -> None:
        if self._driver:
            with contextlib.suppress(Exception):
                self._driver.close()

    def _is_free(self) -> bool:
        if self._blocked_s and self._pc.now_s() >= self._blocked_s[1]:
            self._blocked_s = None
            self.note(ComponentError("it did not answer in time"))
        return not self._blocked_s

    def _attempt(self, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except _Blocked as blocked:
            self._blocked_s = self._pc.now_s(), self._pc.now_s() + blocked.time_s
        except Exception as error:
            self.note(error)


class _Call(grpc.RpcError):
    """One call: the server's context, and the client's error if the server aborts it."""

    _metadata: Any = ()

    def set_trailing_metadata(self, metadata: Any) -> None:
        self._metadata = tuple(_Metadatum(*pair) for pair in metadata)

    def abort(self, code: grpc.StatusCode, details: str) -> None:
        self.code, self.details, self.trailing_metadata = lambda: code, lambda: details, lambda: self._metadata
        raise self


class _Channel:
    def __init__(self, service: DaqService) -> None:
        self._service = service

    def unary_unary(self, path: str, **_: Any) -> Callable[..., Any]:
        return lambda request, **_: getattr(self._service, path.rpartition("/")[2])(request, _Call())

    unary_stream = unary_unary


class _Port:
    def __init__(self, pc: VirtualPc, byte_s: float) -> None:
        self._pc, self._byte_s = pc, byte_s

    def write(self, data: bytes) -> None:
        self._check()
        self._pc.put_on_the_wire(data, len(data) * self._byte_s)

    def read(self, size: int) -> bytes:
        self._check()
        return self._pc.rig.transmit()

    def reset_output_buffer(self) -> None:
        self._pc.on_the_wire.clear()

    def close(self) -> None:
        self._pc.on_the_wire.clear()

    def _check(self) -> None:
        if "dsp_unplugged" in self._pc.rig.bench.faults:
            raise serial.SerialException("[Errno 5] Input/output error")


class _SocketCan:
    """As Linux's CAN sockets: a short queue that refuses a frame at once when it is full, and cannot be flushed."""

    def __init__(self, pc: VirtualPc, frame_s: float) -> None:
        self._pc, self._frame_s, self._partial = pc, frame_s, b""
        self._arrived: collections.deque[CanFrame] = collections.deque()
        pc.rig.receive(b"O\r")  # the emulated DSP's frames go as slcan's text

    def send(self, message: can.Message, timeout: float) -> None:
        if "dsp_unplugged" in self._pc.rig.bench.faults:
            raise can.CanOperationError("Failed to transmit: Network is down", errno.ENETDOWN)
        if len(self._pc.on_the_wire) >= _CAN_QUEUE:
            raise can.CanOperationError("Failed to transmit: No buffer space available", errno.ENOBUFS)
        self._pc.put_on_the_wire(write_slcan(message.arbitration_id, bytes(message.data)), self._frame_s)

    def recv(self, timeout: float) -> can.Message | None:
        *lines, self._partial = (self._partial + self._pc.rig.transmit()).split(b"\r")
        self._arrived.extend(filter(None, map(read_slcan, lines)))
        if not self._arrived:
            return None
        frame_id, data, _ = self._arrived.popleft()
        return can.Message(arbitration_id=frame_id, data=data, is_extended_id=False)

    def flush_tx_buffer(self) -> None:
        raise NotImplementedError

    def shutdown(self) -> None:
        self._pc.on_the_wire.clear()
