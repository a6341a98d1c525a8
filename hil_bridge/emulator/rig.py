"""The whole emulated rig, on any clock. `emulator` puts it behind real sockets, and `virtual` behind none."""

import contextlib
import heapq
import itertools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ...protocols import Context, InputError
from ..emulator_settings import EmulatedFault
from ..rigs.daq_settings import DaqSettings
from ..rigs.frames import TIMED_OUT, to_counts
from ..rigs.settings import DspSettings
from ..settings import BridgeSettings
from .bench import Bench
from .cards import Cards
from .dsp import DspState, SerialWire, SlcanWire
from .load import LoadInstrument
from .outlets import outlets_of
from .twin import PackView, Twins

Tell: TypeAlias = Callable[[dict[str, Any]], None]
Profile: TypeAlias = Callable[[float, float], float]  # the mean power from a time on, over a step
_BURST_S = 0.016  # an FTDI adapter's default latency
_BURST_BYTES = 62


class EmulatedRig:
    """The bench and all its devices together. `tell` is called with each event, as a dictionary.

    Until a client talks to the load, it plays `profile` from when the converters are first enabled, as a load that
    was programmed at its front panel would.
    """

    def __init__(
        self,
        settings: BridgeSettings,
        context: Context,
        profile: Profile | None,
        tell: Tell,
        clock: Callable[[], float],
    ) -> None:
        rig, cells = settings.rig, context.pack.cells
        if not rig or "own" in (each.kind for each in (rig.sensors, rig.converters) if each):
            raise InputError("the emulator cannot stand in for your own driver.", "plant.rig")
        self._profile, self._tell, self._clock = profile, tell, clock
        self.bench, self.load, self._view = Bench(settings, context), LoadInstrument(), None
        self.has_load = bool(rig.load) or not context.bus.held
        self.has_cards, self.has_dsp = bool(rig.sensors), bool(rig.converters)
        if isinstance(daq := rig.sensors, DaqSettings):
            self.cards = Cards(self.bench, daq, daq.cold_junction_K or float(context.pack.ambient_K.mean()))
        self._resolution_A = rig.converters.resolution_A if isinstance(rig.converters, DspSettings) else 0.0
        self._wire = (SlcanWire if rig.converters and rig.converters.kind == "can" else SerialWire)(cells)
        self.dsp = DspState(cells, rig.emulator.dsp_timeout_s, self._wire.SEQUENCES)
        self.twins = Twins(rig.devices, context, self._look)
        self.outlets = outlets_of(self.twins.all, context.random("cables"))
        self._lock = threading.RLock()
        self._agenda: list[tuple[float, int, bool, EmulatedFault]] = []  # when each fault begins or ends
        self._order = itertools.count()
        self._began_s = self._reached_s = self._burst_at_s = clock()
        self._state_at_s, self._load_was_on, self._unsent = 0.0, False, b""
        for fault in rig.emulator.faults:
            self._schedule(fault, fault.time_s)
        self._react()

    @contextlib.contextmanager
    def now(self) -> Iterator[float]:
        """Bring the rig up to the clock's time, and keep other threads off it."""
        with self._lock:
            now_s = self._clock()
            while self._reached_s < now_s:
                bench, step_s = self.bench, now_s - self._reached_s
                if self._agenda and bench.time_s is not None:
                    step_s = min(step_s, self._agenda[0][0] - bench.time_s)
                bench.advance(step_s, self._load_W(step_s))
                self._reached_s = now_s if step_s == now_s - self._reached_s else self._reached_s + step_s
                self._record()
                self._react(changed=False)
            yield now_s

    @contextlib.contextmanager
    def attended(self) -> Iterator[float]:
        """As `now`, for a declared device's server, whose orders take effect at once."""
        with self.now() as now_s:
            yield now_s
            self._react(changed=False)

    def inject(self, fault: EmulatedFault) -> None:
        """Begin a fault at once."""
        with self.now():
            self._schedule(fault, self.bench.time_s or 0.0)
            self._react()

    def receive(self, data: bytes) -> None:
        """Take bytes from the line to the DSP."""
        with self.now() as now_s:
            for command in [] if "dsp_deaf" in self.bench.faults else self._wire.commands(data):
                self.dsp.apply(command, now_s)
                self._react()
                self._answer()

    def transmit(self) -> bytes:
        """The bytes that the DSP's line has for the bridge now."""
        with self._lock:
            count, now_s = len(self._unsent), self._clock()
            if "dsp_bursts" in self.bench.faults:
                if now_s < self._burst_at_s:
                    return b""
                # Whole USB packets, or else half of what is there, so that frames are cut.
                self._burst_at_s, count = now_s + _BURST_S, count // _BURST_BYTES * _BURST_BYTES or -(-count // 2)
            sent, self._unsent = self._unsent[:count], self._unsent[count:]
            return sent

    def ask_load(self, message: str) -> str | None:
        """Give the load one line. Raises `ConnectionError` if it is unplugged."""
        with self.now():
            if "load_unplugged" in self.bench.faults:
                raise ConnectionResetError("the connection was reset")
            answer = self.load.answer(message)
            self._react(changed=False)
            return None if "load_silent" in self.bench.faults else answer

    def _schedule(self, fault: EmulatedFault, time_s: float) -> None:
        heapq.heappush(self._agenda, (time_s, next(self._order), True, fault))
        if fault.duration_s:
            heapq.heappush(self._agenda, (time_s + fault.duration_s, next(self._order), False, fault))

    def _record(self) -> None:
        self._view = None
        if self.has_cards:
            self.cards.record(self._reached_s)

    def _look(self) -> PackView:
        self._view = self._view or self.bench.view()
        return self._view

    def _load_W(self, step_s: float) -> float:
        if "load_off" in self.bench.faults or self.bench.time_s is None:
            return 0.0
        return self._profile(self.bench.time_s, step_s) if self._profile and not self.load.remote else self.load.power_W

    def _react(self, changed: bool = True) -> None:
        """Take up all that has happened at this instant."""
        bench, dsp = self.bench, self.dsp
        while self._agenda and self._agenda[0][0] <= (bench.time_s or 0.0) + 1e-9:
            (*_, begins, fault), changed = heapq.heappop(self._agenda), True
            if begins:
                bench.faults[fault.kind] = fault
                self._note("fault", kind=fault.kind)
                if fault.kind == "dsp_reset":
                    dsp.reset()
            else:
                bench.faults.pop(fault.kind, None)
        dsp.tick(self._reached_s, "dsp_fault" in bench.faults)
        enabled, references_A = dsp.enabled, dsp.counts * self._resolution_A
        by = "timeout" if dsp.status & TIMED_OUT else "fault" if dsp.status or dsp.locked else "command"
        if twins := self.twins.all:
            self.twins.advance(self._reached_s, bench.time_s or 0.0)
            if not self.has_dsp:
                enabled, references_A = bool(self.twins.enabled().any()), self.twins.references_A()
                by = "timeout" if any(twin.timed_out for twin in twins) else "command"
            if ((connected := self.twins.connected()) != bench.connected).any():
                if self._reached_s > self._began_s:
                    self._note("closed" if (connected > bench.connected).any() else "opened", by="contactor")
                bench.connected, changed = connected, True
            changed |= not np.array_equal(references_A, bench.references_A)
        if enabled != bench.enabled:
            bench.enabled, bench.time_s, changed = enabled, bench.time_s or 0.0, True
            self._note("enabled" if enabled else "zeroed", by=by)
        if changed:
            bench.references_A = references_A
            bench.advance(0.0, 0.0)
            self._record()
        self.load.on &= "load_off" not in bench.faults
        if self.load.on != self._load_was_on:
            self._load_was_on = self.load.on
            self._note(
                "load on" if self.load.on else "load off", by="fault" if "load_off" in bench.faults else "command"
            )
        if bench.time_s is not None and bench.time_s >= self._state_at_s:
            self._state_at_s = math.floor(bench.time_s) + 1
            self._note("state", soc=bench.cells.soc.round(6).tolist(), bus_V=bench.bus_V, load_W=self._load_W(1e-3))

    def _note(self, event: str, **details: Any) -> None:
        self._tell({"event": event, "monotonic_s": self._reached_s, "time_s": self.bench.time_s, **details})

    def _answer(self) -> None:
        bench = self.bench
        if "dsp_garbage" in bench.faults and bench.random.random() < 0.3:
            self._unsent += b"\xa5\x5a\xff" + bench.random.bytes(int(bench.random.integers(40))) + b"\r"
        if "dsp_silent" not in bench.faults:
            self._unsent += self._wire.encode(
                self.dsp.report(to_counts(bench.measured_current_A(), self._resolution_A))
            )
