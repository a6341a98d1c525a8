"""What the bridge takes from the PC that it runs on: its clock, its threads and its connections to the devices.

The emulator has a virtual one, on which the same bridge and drivers run with no thread, socket or wall clock.
The libraries are imported on use, since they come with an extra.
"""

import logging
import socket
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from ...protocols.hosting.platforms import now_ns
from .thread import D, Device, ThreadedDevice

WRITE_TIMEOUT_S = 0.1


class Pc:
    def now_s(self) -> float:
        return now_ns() / 1e9

    def sleep(self, time_s: float) -> None:
        time.sleep(time_s)

    def pace(self, time_s: float) -> None:
        """Hold back one driver's thread, if the time is above 0."""
        if time_s > 0:
            time.sleep(time_s)

    def device(self, name: str, open_driver: Callable[[], D], when_idle: Callable[[D], Any] | None = None) -> Device[D]:
        return ThreadedDevice(name, open_driver, when_idle)

    def grpc_channel(self, address: str) -> Any:
        import grpc

        return grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])

    def serial_port(self, port: str, baud: int, parity: str = "none") -> Any:
        import serial

        options: dict[str, Any] = {"timeout": 0, "write_timeout": WRITE_TIMEOUT_S, "exclusive": True}
        return _prompt(serial.serial_for_url(port, baud, parity=parity[0].upper(), **options))

    def can_bus(self, interface: str, channel: str, bitrate: int, open_delay_s: float) -> Any:
        import can

        slcan = interface == "slcan"
        options: dict[str, Any] = {"sleep_after_open": open_delay_s, "timeout": 0} if slcan else {}
        bus: Any = can.Bus(channel, interface, bitrate=bitrate, ignore_config=True, **options)
        if slcan:
            # python-can drains the port after every frame, which on Windows sleeps for 50 ms. Nothing is cut off
            # without that, since the bridge waits for the answer to its last command before it closes.
            _prompt(bus.serialPortOrig).flush = lambda: None
        return bus

    def instrument(self, resource: str, library: str, timeout_s: float) -> Any:
        import pyvisa

        timeout_ms = round(1000 * timeout_s)
        return pyvisa.ResourceManager(library).open_resource(
            resource,
            open_timeout=timeout_ms,
            timeout=timeout_ms,
            read_termination="\n",
            write_termination="\n",
        )

    def modbus_tcp(self, host: str, port: int, timeout_s: float) -> Any:
        return _pymodbus().ModbusTcpClient(host, port=port, timeout=timeout_s, retries=0)

    def modbus_rtu(self, port: str, baud: int, parity: str, timeout_s: float) -> Any:
        if port.startswith("socket://"):
            address = urlsplit(port)
            options = {"port": address.port, "framer": "rtu", "timeout": timeout_s, "retries": 0}
            return _pymodbus().ModbusTcpClient(address.hostname, **options)
        options = {"baudrate": baud, "parity": parity[0].upper(), "timeout": timeout_s, "retries": 0}
        return _pymodbus().ModbusSerialClient(port, **options)


def _pymodbus() -> Any:
    from pymodbus import client

    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it logs each error that it also raises
    return client


def _prompt(port: Any) -> Any:
    """A `socket://` port would hold each small write back for up to 40 ms."""
    if connection := getattr(port, "_socket", None):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return port
