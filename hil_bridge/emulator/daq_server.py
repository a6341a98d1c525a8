"""PCIe-6321 cards behind NI's gRPC device service, which the unmodified nidaqmx client talks to."""

import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import grpc
import numpy as np
from nidaqmx import constants as ni
from nidaqmx._stubs import nidaqmx_pb2, nidaqmx_pb2_grpc

from ...protocols import Array
from ..settings import Wire
from .bench import Bench

pb: Any = nidaqmx_pb2  # generated code
services: Any = nidaqmx_pb2_grpc
INPUTS, AGGREGATE_RATE_HZ, RANGES_V = 16, 250_000, (0.2, 1.0, 5.0, 10.0)
_TYPE_K_V_PER_K = 40.6e-6
_SEEBECK_V_PER_K = {ni.ThermocoupleType.K.value: _TYPE_K_V_PER_K, ni.ThermocoupleType.J.value: 51.7e-6}
_TASK_NAME, _CHANNEL_COUNT = 0x1276, 0x217B
_OVERWRITE, _RELATIVE_TO, _OFFSET = 0x1211, 0x190A, 0x190B
_ABANDONED_S = 10.0  # then a killed client's cards can be had again


@dataclass
class _Input:
    wire: Wire | None
    range_V: float
    seebeck_V_per_K: float | None = None  # for a thermocouple
    zero: float = 0.0  # what it reads at 0 V


@dataclass
class _Task:
    card: str | None = None
    inputs: list[_Input] = field(default_factory=list)
    rate_Hz: float = 1000.0
    buffered: int = 1000
    attributes: dict[int, int] = field(default_factory=dict)
    started_s: float | None = None
    used_s: float = 0.0
    acquired: int = 0
    last_samples: Array | None = None


def _refuse(call: Any, code: int, text: str) -> Any:
    call.set_trailing_metadata((("ni-error", str(code)),))
    call.abort(grpc.StatusCode.UNKNOWN, text)


class DaqServer(services.NiDAQmxServicer):
    def __init__(
        self, bench: Bench, wires: list[Wire], junction_K: float, signals: Callable[[], dict[str, Array]]
    ) -> None:
        self._bench, self._junction_K, self._signals = bench, junction_K, signals
        self._wires = {wire.channel: wire for wire in wires}
        self._tasks: dict[str, _Task] = {}
        self._numbers = itertools.count()
        self._random = bench.random.spawn(1)[0]
        self._stopping = threading.Event()
        self._server = grpc.server(ThreadPoolExecutor(8))
        services.add_NiDAQmxServicer_to_server(self, self._server)
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def close(self) -> None:
        self._stopping.set()
        self._server.stop(0).wait()

    def _task(self, request: Any, call: Any) -> _Task:
        task = self._tasks.get(request.task.name) or _refuse(call, -200088, "The task is invalid or does not exist.")
        task.used_s = time.monotonic()
        return task

    def _add_input(self, request: Any, call: Any, differential: bool, *input_details: Any) -> None:
        task, (card, _, number) = self._task(request, call), request.physical_channel.partition("/ai")
        if card not in {wire.card for wire in self._wires.values()} or task.card not in (None, card):
            _refuse(call, -200220, f"The device identifier {card} is invalid.")
        if not number.isdigit() or int(number) >= (INPUTS // 2 if differential else INPUTS):
            _refuse(call, -200170, f"The physical channel {request.physical_channel} does not exist on this device.")
        task.card = card
        task.inputs.append(_Input(self._wires.get(request.physical_channel), *input_details))

    def GetSystemInfoAttributeUInt32(self, request: Any, context: Any) -> Any:
        return pb.GetSystemInfoAttributeUInt32Response(value=0)  # the driver's version: none

    def CreateTask(self, request: Any, context: Any) -> Any:
        name = request.session_name or f"task{next(self._numbers)}"
        self._tasks[name] = _Task()
        return pb.CreateTaskResponse(task={"name": name}, new_session_initialized=True)

    def GetTaskAttributeString(self, request: Any, context: Any) -> Any:
        return pb.GetTaskAttributeStringResponse(value=request.task.name if request.attribute_raw == _TASK_NAME else "")

    def CreateAIVoltageChan(self, request: Any, context: Any) -> Any:
        fitting = [range_V for range_V in RANGES_V if range_V >= max(request.max_val, -request.min_val)]
        if not fitting:
            _refuse(context, -200077, "The requested range is more than the device's ±10 V.")
        self._add_input(
            request, context, request.terminal_config_raw == ni.TerminalConfiguration.DIFF.value, fitting[0]
        )
        return pb.CreateAIVoltageChanResponse()

    def CreateAIThrmcplChan(self, request: Any, context: Any) -> Any:
        # Scaled as the client asks, so that a wrong type, unit or cold junction reads wrong.
        constant = request.cjc_source_raw == ni.CJCSource.CONSTANT_USER_VALUE.value
        built_in = self._junction_K - (0 if request.units_raw == ni.TemperatureUnits.K.value else 273.15)
        seebeck = _SEEBECK_V_PER_K.get(request.thermocouple_type_raw, 60e-6)
        self._add_input(request, context, False, RANGES_V[0], seebeck, request.cjc_val if constant else built_in)
        return pb.CreateAIThrmcplChanResponse()

    def CfgSampClkTiming(self, request: Any, context: Any) -> Any:
        task = self._task(request, context)
        task.rate_Hz, task.buffered = request.rate, request.samps_per_chan
        return pb.CfgSampClkTimingResponse()

    def SetReadAttributeInt32(self, request: Any, context: Any) -> Any:
        self._task(request, context).attributes[request.attribute_raw] = request.value_raw
        return pb.SetReadAttributeInt32Response()

    def StartTask(self, request: Any, context: Any) -> Any:
        task = self._task(request, context)
        if task.rate_Hz * len(task.inputs) > AGGREGATE_RATE_HZ:
            _refuse(context, -200081, "The sample rate is more than the device allows for this many channels.")
        for other in list(self._tasks.values()):
            if other.card == task.card and other.started_s and task.used_s - other.used_s < _ABANDONED_S:
                _refuse(context, -50103, "The specified resource is reserved.")
        task.started_s = time.monotonic()
        return pb.StartTaskResponse()

    def GetReadAttributeUInt32(self, request: Any, context: Any) -> Any:
        count = len(self._task(request, context).inputs)
        return pb.GetReadAttributeUInt32Response(value=count if request.attribute_raw == _CHANNEL_COUNT else 0)

    def GetReadAttributeUInt64(self, request: Any, context: Any) -> Any:
        return pb.GetReadAttributeUInt64Response(value=self._acquire(self._task(request, context), context))

    def ReadAnalogF64(self, request: Any, context: Any) -> Any:
        task, count = self._task(request, context), request.num_samps_per_chan
        acquired = self._acquire(task, context)
        newest = task.attributes.get(_RELATIVE_TO) == ni.ReadRelativeTo.MOST_RECENT_SAMPLE.value
        overwriting = task.attributes.get(_OVERWRITE) == ni.OverwriteMode.OVERWRITE_UNREAD_SAMPLES.value
        if acquired > task.buffered and not (newest and overwriting):
            _refuse(context, -200279, "The application is not able to keep up with the acquisition.")
        if acquired + task.attributes.get(_OFFSET, 0) < 0:
            _refuse(context, -200277, "The offset is before the first sample.")
        if task.last_samples is None or "daq_frozen" not in self._bench.faults:
            task.last_samples = self._sample(task.inputs, count)
        return pb.ReadAnalogF64Response(read_array=task.last_samples.ravel().tolist(), samps_per_chan_read=count)

    def StopTask(self, request: Any, context: Any) -> Any:
        self._task(request, context).started_s = None
        return pb.StopTaskResponse()

    def ClearTask(self, request: Any, context: Any) -> Any:
        self._tasks.pop(request.task.name, None)
        return pb.ClearTaskResponse()

    def _acquire(self, task: _Task, call: Any) -> int:
        if "daq_hang" in self._bench.faults:
            self._stopping.wait()
        if "daq_removed" in self._bench.faults:
            _refuse(call, -88709, "The device was removed from the system.")
        if task.started_s and "daq_frozen" not in self._bench.faults:
            task.acquired = int((time.monotonic() - task.started_s) * task.rate_Hz)
        return task.acquired

    def _sample(self, inputs: list[_Input], count: int) -> Array:
        """Each input's voltage with noise, clipped to its range and rounded to 16 bits, then scaled."""
        signals, noise, stuck = self._signals(), self._bench.settings, self._bench.faults.get("stuck_sensor")
        rows = []
        for each in inputs:
            level_V, noise_V, wire = 0.0, noise.voltage_noise_V, each.wire
            if wire:
                level_V = (signals[wire.quantity][wire.cell] - wire.offset) / wire.gain
            if wire and wire.quantity == "temperature":
                level_V, noise_V = (
                    (level_V - self._junction_K) * _TYPE_K_V_PER_K,
                    noise.temperature_noise_K * _TYPE_K_V_PER_K,
                )
            if wire and stuck and (wire.quantity, wire.cell) == ("temperature", stuck.cell):
                level_V = noise_V = 0.0
            rows.append((level_V, noise_V, each.range_V, 1 / (each.seebeck_V_per_K or 1), each.zero))
        level_V, noise_V, range_V, scale, zero = np.array(rows).T[..., None]
        volts = (level_V + noise_V * self._random.standard_normal((len(inputs), count))).clip(-range_V, range_V)
        step_V = 2 * range_V / 2**16
        return np.rint(volts / step_V) * step_V * scale + zero
