"""The connections of the virtual PC to declared devices. A lost answer fails at once, with no time-out."""

import collections
import types
from collections.abc import Callable
from typing import Any

from ..devices.link import Session
from ..drivers.slcan import SlcanReader, write_slcan


class VirtualCable:
    """One client's connection to an outlet. `arrived` has what the device has sent."""

    def __init__(self, open_session: Callable[[], Session]) -> None:
        self._open_session, self._session, self.arrived = open_session, open_session(), b""

    def send(self, data: bytes) -> None:
        self.arrived += self._session(data)

    def receive(self) -> bytes:
        data, self.arrived = self.arrived, b""
        return data

    def answer(self) -> bytes:
        if not self.arrived:
            raise TimeoutError("the time for an answer ran out")
        return self.receive()

    def close(self) -> None:
        self._session, self.arrived = self._open_session(), b""

    def as_instrument(self) -> Any:
        def query(message: str) -> str:
            self.send(f"{message}\n".encode())
            return self.answer().decode("ascii")

        return types.SimpleNamespace(query=query, close=self.close)

    def as_modbus_client(self, rtu: bool) -> Any:
        from pymodbus import FramerType
        from pymodbus.client import ModbusTcpClient

        cable = self

        class Client(ModbusTcpClient):
            def connect(self) -> Any:
                return True

            def send(self, request: bytes, addr: Any = None) -> int:
                cable.send(request)
                return len(request)

            def recv(self, size: int | None) -> bytes:
                return cable.answer()

            def close(self) -> None:
                cable.close()

        return Client("virtual", framer=FramerType.RTU if rtu else FramerType.SOCKET, retries=0)

    def as_can_bus(self) -> Any:
        import can

        reader, frames = SlcanReader(), collections.deque()

        def recv(timeout: float) -> can.Message | None:
            frames.extend(reader.feed(self.receive()))
            frame = frames.popleft() if frames else None
            return frame and can.Message(arbitration_id=frame.frame_id, data=frame.data, is_extended_id=frame.extended)

        def send(message: can.Message, timeout: float) -> None:
            self.send(write_slcan(message.arbitration_id, bytes(message.data), message.is_extended_id))

        port = types.SimpleNamespace(in_waiting=0)
        return types.SimpleNamespace(recv=recv, send=send, shutdown=self.close, serialPortOrig=port)
