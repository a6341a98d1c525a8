"""The emulated rig by the wall clock, with its DAQ on loopback and its DSP on a pseudo-terminal."""

import contextlib
import os
import select
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from ...components.demand.demand import Demand
from ...protocols import Array, Context, InputError
from ..drivers.frames import TIMED_OUT, to_counts
from ..settings import BridgeSettings, DaqSettings, DspSettings, EmulatedFault
from .bench import Bench
from .daq_server import DaqServer
from .dsp import DspState, SerialWire, SlcanWire

_TICK_S = 0.005
_BURST_S = 0.016  # an FTDI adapter's default latency
_BURST_BYTES = 62


class Emulator(contextlib.AbstractContextManager):
    """`tell` gets what really happens on the rig, as plain values with the monotonic time."""

    def __init__(
        self, settings: BridgeSettings, context: Context, demand: Demand, tell: Callable[[dict[str, Any]], None]
    ) -> None:
        rig, cells = settings.rig, context.pack.cells
        if not (rig and isinstance(rig.sensors, DaqSettings) and isinstance(rig.converters, DspSettings)):
            raise InputError(
                "the emulator needs a rig with nidaqmx sensors, and serial or can converters.", "plant.rig"
            )
        if sys.platform == "win32":
            raise InputError("the emulator needs a pseudo-terminal, which Windows lacks. Run it under WSL.")
        import tty

        self.bench, self._tell = Bench(settings, context, demand.mean_load_W), tell
        self._wire = (SerialWire if rig.converters.kind == "serial" else SlcanWire)(cells)
        self.dsp = DspState(cells, rig.emulator.dsp_timeout_s, self._wire.SEQUENCES)
        self._resolution_A = rig.converters.resolution_A
        self._scheduled = sorted(rig.emulator.faults, key=lambda fault: fault.time_s)
        self._lock = threading.RLock()
        self._reached_s = self._burst_at_s = time.monotonic()
        self._state_at_s, self._was_enabled, self._unsent = 0.0, False, b""
        self.unplugged = False
        self._line, self._far_end = os.openpty()
        tty.setraw(self._far_end)
        os.set_blocking(self._line, False)
        self.port = os.ttyname(self._far_end)
        self._catch_up()
        junction_K = rig.sensors.cold_junction_K or float(context.pack.ambient_K.mean())
        self.daq = DaqServer(self.bench, rig.sensors.wires(), junction_K, self._signals)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve_dsp, daemon=True)
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        self.daq.close()
        os.close(self._far_end)

    def inject(self, fault: EmulatedFault) -> None:
        with self._lock:
            self.bench.faults[fault.kind] = fault
            self._note("fault", kind=fault.kind)

    def _note(self, event: str, **details: Any) -> None:
        self._tell({"event": event, "monotonic_s": time.monotonic(), "time_s": self.bench.time_s, **details})

    def _signals(self) -> dict[str, Array]:
        with self._lock:
            if time.monotonic() - self._reached_s > 1e-3:
                self._catch_up()
            return self.bench.signals()

    def _catch_up(self) -> None:
        bench, now_s = self.bench, time.monotonic()
        bench.advance(now_s - self._reached_s)
        self._reached_s = now_s
        while self._scheduled and self._scheduled[0].time_s <= (bench.time_s or 0.0):
            self.inject(self._scheduled.pop(0))
        if bench.time_s is not None and bench.time_s >= self._state_at_s:
            self._state_at_s = bench.time_s // 1 + 1
            self._note("state", soc=bench.cells.soc.round(6).tolist(), bus_V=bench.bus_V)

    def _drive(self) -> None:
        self.bench.references_A = self.dsp.counts * self._resolution_A
        if self.dsp.enabled != self._was_enabled:
            self._was_enabled, self.bench.time_s = self.dsp.enabled, self.bench.time_s or 0.0
            by = "timeout" if self.dsp.status & TIMED_OUT else "fault" if self.dsp.status else "command"
            self._note("enabled" if self.dsp.enabled else "zeroed", by=by)

    def _serve_dsp(self) -> None:
        faults, line = self.bench.faults, self._line
        while not self._closing.is_set():
            if "dsp_unplugged" in faults and line is not None:
                line, self.unplugged = os.close(line), True
            listening = [] if line is None or "dsp_deaf" in faults else [line]
            readable = select.select(listening, [], [], _TICK_S)[0]
            with self._lock:
                self._catch_up()
                self.dsp.tick(self._reached_s, "dsp_fault" in faults)
                self._drive()
                for command in self._wire.commands(os.read(self._line, 65536)) if readable else ():
                    self.dsp.apply(command, self._reached_s)
                    self._drive()
                    self._answer()
            if line is not None:
                self._transmit()
        if line is not None:
            os.close(line)

    def _answer(self) -> None:
        bench = self.bench
        if "dsp_garbage" in bench.faults and bench.random.random() < 0.3:
            self._unsent += b"\xa5\x5a\xff" + bench.random.bytes(int(bench.random.integers(40))) + b"\r"
        if "dsp_silent" not in bench.faults:
            self._unsent += self._wire.encode(
                self.dsp.report(to_counts(bench.measured_current_A(), self._resolution_A))
            )

    def _transmit(self) -> None:
        count = len(self._unsent)
        if "dsp_bursts" in self.bench.faults:
            if self._reached_s < self._burst_at_s:
                return
            # Whole USB packets, or else half of what is there, so that frames are cut.
            self._burst_at_s, count = (
                self._reached_s + _BURST_S,
                count // _BURST_BYTES * _BURST_BYTES or -(-count // 2),
            )
        if count:
            with contextlib.suppress(BlockingIOError):  # nobody reads, and a UART would not wait either
                os.write(self._line, self._unsent[:count])
            self._unsent = self._unsent[count:]
