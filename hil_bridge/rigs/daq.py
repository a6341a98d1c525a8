"""Voltages and temperatures from NI-DAQmx cards, local or over gRPC."""

import contextlib
from typing import Any

import nidaqmx
import nidaqmx.errors
import numpy as np
from nidaqmx import constants as ni
from nidaqmx.stream_readers import AnalogMultiChannelReader

from ...protocols.errors import ComponentError
from ..drivers.base import SensorReading, Sensors
from ..drivers.pc import Pc
from .daq_settings import DaqSettings, Wire

_TERMINALS = {
    "rse": ni.TerminalConfiguration.RSE,
    "nrse": ni.TerminalConfiguration.NRSE,
    "differential": ni.TerminalConfiguration.DIFF,
}
_THERMOCOUPLE_RANGE_K = (223.15, 473.15)
_RESERVED = -50103
_ABANDONED_S = 1.0  # a bridge that is alive reads its cards more often than this


class _Card:
    """A card runs one input task at a time, so all its channels share one, as do those of a chassis."""

    def __init__(self, task: Any, wires: list[Wire], settings: DaqSettings) -> None:
        self._task, self._count = task, settings.averaged_samples
        for place, wire in enumerate(wires):
            name = f"input{place}"  # an input that is read twice needs two names
            if wire.quantity == "temperature":
                # The driver's defaults are type J, a cold junction at 25 °C, and differential on ai0 to ai7.
                constant = settings.cold_junction_K is not None
                channel = task.ai_channels.add_ai_thrmcpl_chan(
                    wire.channel,
                    name,
                    min_val=_THERMOCOUPLE_RANGE_K[0],
                    max_val=_THERMOCOUPLE_RANGE_K[1],
                    units=ni.TemperatureUnits.K,
                    thermocouple_type=ni.ThermocoupleType.K,
                    cjc_source=ni.CJCSource.CONSTANT_USER_VALUE if constant else ni.CJCSource.BUILT_IN,
                    cjc_val=settings.cold_junction_K or 0.0,  # in the channel's own unit
                )
                channel.ai_term_cfg = _TERMINALS[wire.terminals]
            else:
                terminals, range_V = _TERMINALS[wire.terminals], settings.range_V
                task.ai_channels.add_ai_voltage_chan(wire.channel, name, terminals, -range_V, range_V)
        buffered = max(int(settings.sample_rate_Hz), 10 * self._count)
        task.timing.cfg_samp_clk_timing(
            settings.sample_rate_Hz, sample_mode=ni.AcquisitionType.CONTINUOUS, samps_per_chan=buffered
        )
        # Always the newest samples, so that a reader that lags causes no overrun and gets no backlog.
        task.in_stream.overwrite = ni.OverwriteMode.OVERWRITE_UNREAD_SAMPLES
        task.in_stream.relative_to = ni.ReadRelativeTo.MOST_RECENT_SAMPLE
        task.in_stream.offset = -self._count
        self._reader = AnalogMultiChannelReader(task.in_stream)
        self._reader.verify_array_shape = False  # which would cost a call to the driver on every read
        self._samples = np.full((len(wires), self._count), np.nan)
        self._filled = False
        task.start()

    def read(self) -> np.ndarray | None:
        self._filled = self._filled or self._task.in_stream.total_samp_per_chan_acquired >= self._count
        if not self._filled:
            return None
        before = self._samples.copy()
        self._reader.read_many_sample(self._samples, self._count, timeout=1.0)
        # A stalled card gives its last samples again. Comparing them is surer than its count, and saves a call.
        return None if np.array_equal(before, self._samples) else self._samples.mean(axis=1)


def _clear_abandoned(channel: Any, name: str, pc: Pc) -> bool:
    """NI's server keeps a killed client's task, and so its card. Clear ours unless it is being read, and say which."""
    attach = nidaqmx.SessionInitializationBehavior.ATTACH_TO_SERVER_SESSION
    try:
        task = nidaqmx.Task(
            name, grpc_options=nidaqmx.GrpcSessionOptions(channel, name, initialization_behavior=attach)
        )
    except nidaqmx.errors.Error:  # there is none
        return True
    with contextlib.suppress(nidaqmx.errors.DaqError):  # it was never started
        position = task.in_stream.curr_read_pos
        pc.sleep(_ABANDONED_S)
        if task.in_stream.curr_read_pos != position:
            return False
    task.close()
    return True


def _refusal(card: str, error: Exception | None, grpc: str | None) -> ComponentError:
    if error is None or getattr(error, "error_code", None) == _RESERVED:
        cure = ". If that program has ended, restart NI's gRPC server, which keeps its tasks" if grpc and error else ""
        return ComponentError(f"{card} is reserved by another program, such as a second bridge{cure}")
    cure = ""
    if isinstance(error, nidaqmx.errors.RpcError) and (grpc or "").startswith("127."):
        cure = ". As NI ships it, the server listens on [::1] alone, so try `grpc: localhost:31763`"
    return ComponentError(f"{card} cannot be set up: {' '.join(str(error).split())}{cure}")


class DaqSensors(Sensors):
    def __init__(self, settings: DaqSettings, cells: int, pc: Pc) -> None:
        super().__init__(settings, cells)
        wires = settings.wires()
        self._gains, self._offsets = np.array([(wire.gain, wire.offset) for wire in wires]).T
        self._cards: list[tuple[_Card, list[int], list[int]]] = []
        with contextlib.ExitStack() as opened:
            channel = settings.grpc and opened.enter_context(pc.grpc_channel(settings.grpc))
            for card, scan in settings.tasks().items():
                name = f"packloop-{card.lower()}" if channel else ""
                try:
                    if channel and not _clear_abandoned(channel, name, pc):
                        raise _refusal(card, None, settings.grpc)
                    options = nidaqmx.GrpcSessionOptions(channel, name) if channel else None
                    task = opened.enter_context(nidaqmx.Task(name, grpc_options=options))
                    rows = {wires.index(wire): row for row, wire in enumerate(scan)}  # of a repeat, the later
                    self._cards.append((_Card(task, scan, settings), list(rows), list(rows.values())))
                except nidaqmx.errors.Error as error:
                    raise _refusal(card, error, settings.grpc) from None
            self._opened = opened.pop_all()

    def read(self) -> SensorReading | None:
        values = np.empty(len(self._gains))
        for card, places, rows in self._cards:
            if (means := card.read()) is None:
                return None
            values[places] = means[rows]
        values = self._gains * values + self._offsets
        return SensorReading(values[: self.cells], values[self.cells : -1], float(values[-1]))

    def close(self) -> None:
        self._opened.close()
