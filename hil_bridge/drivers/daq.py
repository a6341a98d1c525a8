"""Voltages and temperatures from NI-DAQmx cards, local or over gRPC."""

import contextlib
from typing import Any

import nidaqmx
import nidaqmx.errors
import numpy as np
from nidaqmx import constants as ni
from nidaqmx.stream_readers import AnalogMultiChannelReader

from ...protocols.errors import ComponentError
from ..settings import DaqSettings, Wire
from .base import SensorReading, Sensors

_TERMINALS = {
    "rse": ni.TerminalConfiguration.RSE,
    "nrse": ni.TerminalConfiguration.NRSE,
    "differential": ni.TerminalConfiguration.DIFF,
}
_THERMOCOUPLE_RANGE_K = (223.15, 473.15)
_RESERVED = -50103


class _Card:
    """A card runs one input task at a time, so all its channels share one."""

    def __init__(self, task: Any, wires: list[Wire], settings: DaqSettings) -> None:
        self._task, self._count = task, settings.averaged_samples
        for wire in wires:
            if wire.quantity == "temperature":
                # The driver's defaults are type J and a cold junction at 25 °C.
                constant = settings.cold_junction_K is not None
                task.ai_channels.add_ai_thrmcpl_chan(
                    wire.channel,
                    min_val=_THERMOCOUPLE_RANGE_K[0],
                    max_val=_THERMOCOUPLE_RANGE_K[1],
                    units=ni.TemperatureUnits.K,
                    thermocouple_type=ni.ThermocoupleType.K,
                    cjc_source=ni.CJCSource.CONSTANT_USER_VALUE if constant else ni.CJCSource.BUILT_IN,
                    cjc_val=settings.cold_junction_K or 0.0,  # in the channel's own unit
                )
            else:
                terminals, range_V = _TERMINALS[settings.terminals], settings.range_V
                task.ai_channels.add_ai_voltage_chan(wire.channel, "", terminals, -range_V, range_V)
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


class DaqSensors(Sensors):
    def __init__(self, settings: DaqSettings, cells: int) -> None:
        super().__init__(settings, cells)
        wires = settings.wires()  # the voltages, then the temperatures, then the bus
        self._gains, self._offsets = np.array([(wire.gain, wire.offset) for wire in wires]).T
        self._cards: list[tuple[_Card, list[int]]] = []
        with contextlib.ExitStack() as opened:
            options = None
            if settings.grpc:
                import grpc

                channel = opened.enter_context(grpc.insecure_channel(settings.grpc, [("grpc.enable_http_proxy", 0)]))
                options = nidaqmx.GrpcSessionOptions(channel, "")
            # The bus's card goes last, since the fast loop wants that value freshest.
            for card in sorted({wire.card for wire in wires}, key=lambda card: (card == wires[-1].card, card)):
                places = [place for place, wire in enumerate(wires) if wire.card == card]
                try:
                    task = opened.enter_context(nidaqmx.Task(grpc_options=options))
                    self._cards.append((_Card(task, [wires[place] for place in places], settings), places))
                except nidaqmx.errors.Error as error:
                    if getattr(error, "error_code", None) == _RESERVED:
                        raise ComponentError(
                            f"{card} is reserved by another program, such as a second bridge"
                        ) from None
                    raise ComponentError(f"{card} cannot be set up: {' '.join(str(error).split())}") from None
            self._opened = opened.pop_all()

    def read(self) -> SensorReading | None:
        values = np.empty(len(self._gains))
        for card, places in self._cards:
            if (means := card.read()) is None:
                return None
            values[places] = means
        values = self._gains * values + self._offsets
        return SensorReading(values[: self.cells], values[self.cells : -1], float(values[-1]))

    def close(self) -> None:
        self._opened.close()
